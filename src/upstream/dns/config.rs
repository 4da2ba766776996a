//! The system's configuration for names: resolv.conf, the hosts file and the machine's own name.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};

use super::resolv_conf::ResolvConf;
use super::server::NameServer;
use crate::net::{host, is_out_of_descriptors};

/// The limit on what is read of a file, in bytes.
const MAX_FILE_SIZE: u64 = 16 << 20;

/// Where the configuration is, and the port of the name servers in it.
pub(crate) struct ConfigFiles {
    pub(crate) resolv_conf: PathBuf,
    pub(crate) hosts: PathBuf,
    pub(crate) hostname: PathBuf,
    pub(crate) port: u16,
}

/// What the files say.
pub(super) struct DnsConfig {
    pub(super) conf: ResolvConf,
    /// Never empty: with none named, it is this machine, and never a public resolver.
    pub(super) servers: Vec<NameServer>,
    /// The domain of the machine's own name, which other programs search if resolv.conf names none.
    pub(super) own_domain: Option<String>,
    pub(super) hosts: HashMap<String, Vec<IpAddr>>,
    /// What could not be used of resolv.conf.
    pub(super) warnings: Vec<String>,
}

impl ConfigFiles {
    pub(crate) fn of_system() -> Self {
        Self {
            resolv_conf: "/etc/resolv.conf".into(),
            hosts: "/etc/hosts".into(),
            hostname: "/proc/sys/kernel/hostname".into(),
            port: 53,
        }
    }

    /// Reads the files. It fails only for lack of a descriptor: like the C library, it takes any
    /// other file that cannot be read for an empty one.
    pub(super) fn read(&self) -> io::Result<DnsConfig> {
        let (mut conf, mut warnings) = ResolvConf::parse(&read(&self.resolv_conf)?);
        if conf.servers.is_empty() {
            let local = [Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()];
            conf.servers = local.map(|address| (address, None)).into();
        }
        let servers = Vec::from_iter(conf.servers.iter().map(|(address, zone)| {
            NameServer::new(SocketAddr::new(*address, self.port), zone.clone())
        }));
        warnings.extend(servers.iter().filter_map(NameServer::check_zone));
        let hostname = read(&self.hostname)?.trim().to_ascii_lowercase();
        let own_domain = hostname.trim_end_matches('.').split_once('.');
        Ok(DnsConfig {
            conf,
            servers,
            own_domain: own_domain
                .map(|(_, domain)| domain.to_owned())
                .filter(|domain| host::is_name(domain)),
            hosts: parse_hosts(&read(&self.hosts)?),
            warnings,
        })
    }
}

fn read(path: &Path) -> io::Result<String> {
    let mut content = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_SIZE).read_to_end(&mut content)) {
        Err(error) if is_out_of_descriptors(&error) => Err(error),
        _ => Ok(String::from_utf8_lossy(&content).into_owned()),
    }
}

fn parse_hosts(text: &str) -> HashMap<String, Vec<IpAddr>> {
    let mut hosts = HashMap::<_, Vec<_>>::new();
    for line in text.lines() {
        let mut words = line
            .split('#')
            .next()
            .unwrap_or(line)
            .split_ascii_whitespace();
        if let Some(Ok(address)) = words.next().map(str::parse) {
            for name in words {
                let name = name.trim_end_matches('.').to_ascii_lowercase();
                hosts.entry(name).or_default().push(address);
            }
        }
    }
    hosts
}
