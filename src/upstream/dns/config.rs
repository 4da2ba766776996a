//! The system's configuration for names: resolv.conf and the hosts file.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::{self, Read};
use std::net::{IpAddr, SocketAddr, SocketAddrV6};
use std::path::{Path, PathBuf};
use std::time::Duration;

use resolv_conf::ScopedIp;

use crate::net::{host, is_out_of_descriptors};

/// The limit on what is read of either file, in bytes.
const MAX_FILE_SIZE: u64 = 16 << 20;
/// The limit on search domains. Each can cost a query for every name that does not exist.
const MAX_SEARCH_DOMAINS: usize = 32;
// These three limits are glibc's.
const MAX_SERVERS: usize = 3;
const MAX_TIMEOUT_SECONDS: u32 = 30;
const MAX_ATTEMPTS: u32 = 5;

/// Where the configuration is, and the port of the name servers in it.
pub(crate) struct ConfigFiles {
    pub(crate) resolv_conf: PathBuf,
    pub(crate) hosts: PathBuf,
    pub(crate) port: u16,
}

/// What the files say.
pub(super) struct DnsConfig {
    /// Never empty: with none named, it is this machine, and never a public resolver.
    pub(super) servers: Vec<SocketAddr>,
    pub(super) search: Vec<String>,
    /// How long each server has, over all attempts.
    pub(super) timeout: Duration,
    pub(super) rotate: bool,
    pub(super) tcp_only: bool,
    pub(super) ipv4_only: bool,
    pub(super) hosts: HashMap<String, Vec<IpAddr>>,
}

impl ConfigFiles {
    pub(crate) fn of_system() -> Self {
        Self {
            resolv_conf: "/etc/resolv.conf".into(),
            hosts: "/etc/hosts".into(),
            port: 53,
        }
    }

    /// Reads both files. It fails only for lack of a descriptor: like the C library, it takes any
    /// other file that cannot be read for an empty one, and skips a line that it cannot parse.
    pub(super) fn read(&self) -> io::Result<DnsConfig> {
        let (parsed, _) = resolv_conf::Config::parse_with_errors(&read(&self.resolv_conf)?);
        let servers = parsed.get_nameservers_or_local().into_iter();
        let search = parsed.get_last_search_or_domain();
        let search = search.map(|domain| domain.trim_end_matches('.').to_ascii_lowercase());
        let seconds =
            parsed.timeout.clamp(1, MAX_TIMEOUT_SECONDS) * parsed.attempts.clamp(1, MAX_ATTEMPTS);
        Ok(DnsConfig {
            servers: Vec::from_iter(
                servers
                    .take(MAX_SERVERS)
                    .map(|server| self.address_of(server)),
            ),
            search: Vec::from_iter(
                search
                    .filter(|domain| host::is_name(domain))
                    .take(MAX_SEARCH_DOMAINS),
            ),
            timeout: Duration::from_secs(seconds.into()),
            rotate: parsed.rotate,
            tcp_only: parsed.use_vc,
            ipv4_only: parsed.no_aaaa,
            hosts: parse_hosts(&String::from_utf8_lossy(&read(&self.hosts)?)),
        })
    }

    fn address_of(&self, server: ScopedIp) -> SocketAddr {
        match server {
            ScopedIp::V6(address, Some(interface)) => {
                let by_name =
                    || fs::read_to_string(format!("/sys/class/net/{interface}/ifindex")).ok();
                let scope = interface
                    .parse()
                    .ok()
                    .or_else(|| by_name()?.trim().parse().ok());
                SocketAddrV6::new(address, self.port, 0, scope.unwrap_or(0)).into()
            }
            other => (IpAddr::from(other), self.port).into(),
        }
    }
}

fn read(path: &Path) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    match File::open(path).and_then(|file| file.take(MAX_FILE_SIZE).read_to_end(&mut content)) {
        Err(error) if is_out_of_descriptors(&error) => Err(error),
        _ => Ok(content),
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
