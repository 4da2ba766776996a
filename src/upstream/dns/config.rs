//! The system's configuration for names: resolv.conf, the hosts file and the machine's own name.

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::server::NameServer;
use crate::net::{host, is_out_of_descriptors};

/// The limit on what is read of a file, in bytes.
const MAX_FILE_SIZE: u64 = 16 << 20;
/// The limit on search domains. Each can cost a query for every name that does not exist.
const MAX_SEARCH_DOMAINS: usize = 32;
// These four limits are glibc's.
const MAX_SERVERS: usize = 3;
const MAX_TIMEOUT_SECONDS: u32 = 30;
const MAX_ATTEMPTS: u32 = 5;
const MAX_NDOTS: u32 = 15;
/// The C library's options that change nothing here.
const IGNORED_OPTIONS: &str = "debug edns0 inet6 ip6-bytestring ip6-dotint no-check-names \
    no-ip6-dotint no-reload no-tld-query single-request-reopen strict-error trust-ad";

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

/// What resolv.conf says. The `resolv-conf` crate is not used, since it refuses zones such as `%br-lan`.
pub(super) struct ResolvConf {
    /// Each with the zone of a link-local address.
    servers: Vec<(IpAddr, Option<String>)>,
    /// `None` if no line sets it.
    pub(super) search: Option<Vec<String>>,
    pub(super) ndots: usize,
    pub(super) timeout: Duration,
    pub(super) attempts: u32,
    pub(super) rotate: bool,
    pub(super) tcp_only: bool,
    pub(super) ipv4_only: bool,
    /// Whether the two families are asked for in turn.
    pub(super) single_request: bool,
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
        let servers: Vec<_> = conf
            .servers
            .iter()
            .map(|(address, zone)| {
                NameServer::new(SocketAddr::new(*address, self.port), zone.clone())
            })
            .collect();
        warnings.extend(servers.iter().filter_map(NameServer::check_zone));
        let hostname = read(&self.hostname)?.trim().to_ascii_lowercase();
        let own_domain = match hostname.trim_end_matches('.').split_once('.') {
            Some((_, domain)) if host::is_name(domain) => Some(domain.to_owned()),
            _ => None,
        };
        Ok(DnsConfig {
            conf,
            servers,
            own_domain,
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
        let line = line.split('#').next().unwrap_or(line);
        let mut words = line.split_ascii_whitespace();
        if let Some(Ok(address)) = words.next().map(str::parse) {
            for name in words {
                let name = name.trim_end_matches('.').to_ascii_lowercase();
                hosts.entry(name).or_default().push(address);
            }
        }
    }
    hosts
}

impl ResolvConf {
    /// Takes all that it can use, and gives a message for each line that has anything else.
    fn parse(text: &str) -> (Self, Vec<String>) {
        let mut conf = Self {
            servers: Vec::new(),
            search: None,
            ndots: 1,
            timeout: Duration::from_secs(5),
            attempts: 2,
            rotate: false,
            tcp_only: false,
            ipv4_only: false,
            single_request: false,
        };
        let mut warnings = Vec::new();
        for (number, line) in (1..).zip(text.trim_start_matches('\u{feff}').lines()) {
            let line = line.split(['#', ';']).next().unwrap_or(line);
            let words: Vec<_> = line.split_ascii_whitespace().collect();
            if let [keyword, values @ ..] = &words[..]
                && let Err(cause) = conf.apply(keyword, values)
            {
                warnings.push(format!("line {number}: {cause}"));
            }
        }
        (conf, warnings)
    }

    fn apply(&mut self, keyword: &str, values: &[&str]) -> Result<(), String> {
        match (keyword, values) {
            ("nameserver", [_, ..]) if self.servers.len() == MAX_SERVERS => {
                Err(format!("only {MAX_SERVERS} name servers are used"))
            }
            ("nameserver", [server, ..]) => {
                let parsed = parse_server(server).ok_or(format!("{server:?} is no address"))?;
                self.servers.push(parsed);
                Ok(())
            }
            ("nameserver" | "domain", []) => Err(format!("{keyword} has no value")),
            ("domain", [domain, ..]) => self.set_search(&[domain]),
            ("search", domains) => self.set_search(domains),
            ("options", options) => {
                let mut outcome = Ok(());
                for option in options {
                    if self.set(option).is_none() && outcome.is_ok() {
                        outcome = Err(format!("the option {option:?} is not understood"));
                    }
                }
                outcome
            }
            ("sortlist" | "lookup" | "family", _) => Ok(()),
            _ => Err(format!("{keyword:?} is no keyword")),
        }
    }

    fn set_search(&mut self, domains: &[&str]) -> Result<(), String> {
        let domains = domains.iter().map(|domain| domain.trim_matches('.'));
        let (mut good, bad): (Vec<_>, Vec<_>) = domains
            .filter(|domain| !domain.is_empty())
            .map(str::to_ascii_lowercase)
            .partition(|domain| host::is_name(domain));
        let is_too_long = good.len() > MAX_SEARCH_DOMAINS;
        good.truncate(MAX_SEARCH_DOMAINS);
        self.search = Some(good);
        match bad.first() {
            Some(domain) => Err(format!("{domain:?} is no domain")),
            None if is_too_long => Err(format!("only {MAX_SEARCH_DOMAINS} domains are used")),
            None => Ok(()),
        }
    }

    /// `None` for an option that is not known, or has a bad value.
    fn set(&mut self, option: &str) -> Option<()> {
        let (name, value) = option.split_once(':').unwrap_or((option, ""));
        let number = |min, max| Some(value.parse::<u32>().ok()?.clamp(min, max));
        match name {
            "ndots" => self.ndots = number(0, MAX_NDOTS)? as usize,
            "timeout" => self.timeout = Duration::from_secs(number(1, MAX_TIMEOUT_SECONDS)?.into()),
            "attempts" => self.attempts = number(1, MAX_ATTEMPTS)?,
            "rotate" => self.rotate = true,
            "use-vc" | "usevc" | "tcp" => self.tcp_only = true,
            "no-aaaa" => self.ipv4_only = true,
            "single-request" => self.single_request = true,
            _ if IGNORED_OPTIONS.split(' ').any(|known| known == name) => {}
            _ => return None,
        }
        Some(())
    }
}

fn parse_server(text: &str) -> Option<(IpAddr, Option<String>)> {
    match text.split_once('%') {
        None => Some((text.parse().ok()?, None)),
        Some((_, "")) => None,
        Some((address, zone)) => Some((IpAddr::V6(address.parse().ok()?), Some(zone.into()))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_systems_write_is_read_without_a_warning() {
        let (conf, warnings) = ResolvConf::parse(
            "\u{feff}# generated\r\nnameserver fe80::1%br-lan ; the router\r\n\
             \tnameserver fe80::2%eth0.7\nnameserver 192.0.2.1\ndomain old.example\n\
             search A.example. .\nsortlist 192.0.2.0\n\
             options edns0 trust-ad ndots:99 timeout:0 single-request-reopen",
        );
        assert_eq!(warnings, [""; 0]);
        let zones: Vec<_> = conf
            .servers
            .iter()
            .map(|(_, zone)| zone.as_deref())
            .collect();
        assert_eq!(zones, [Some("br-lan"), Some("eth0.7"), None]);
        assert_eq!(conf.search.unwrap(), ["a.example"]);
        assert_eq!((conf.ndots, conf.timeout.as_secs()), (15, 1));
    }

    #[test]
    fn a_line_that_cannot_be_used_is_named_and_spoils_no_other() {
        let (conf, warnings) = ResolvConf::parse(
            "nameserver dns.example\nnameserver\nnamesrever \x1b[0m\nsearch a.example,b c.example\n\
             options ndots:many rotate\nnameserver ::1\nnameserver ::2\nnameserver ::3\nnameserver ::4",
        );
        assert_eq!(
            warnings,
            [
                r#"line 1: "dns.example" is no address"#,
                "line 2: nameserver has no value",
                r#"line 3: "namesrever" is no keyword"#,
                r#"line 4: "a.example,b" is no domain"#,
                r#"line 5: the option "ndots:many" is not understood"#,
                "line 9: only 3 name servers are used",
            ]
        );
        assert_eq!((conf.servers.len(), conf.ndots, conf.rotate), (3, 1, true));
        assert_eq!(conf.search.unwrap(), ["c.example"]);
    }
}
