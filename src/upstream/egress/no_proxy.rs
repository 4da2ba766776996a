//! `NO_PROXY`, by Go's rules.

use std::net::IpAddr;

use url::Url;

use crate::net::{Network, ParsedHost, host};

/// The entries of `NO_PROXY`, each with the port that it is limited to.
pub(super) struct NoProxy(Vec<(HostPattern, Option<u16>)>);

/// The hosts that one entry of `NO_PROXY` covers.
enum HostPattern {
    All,
    Network(Network),
    Address(IpAddr),
    Within(String),
    Below(String),
}

impl NoProxy {
    /// An entry that means nothing to Go is skipped, as other programs share the variable.
    pub(super) fn parse(list: &str) -> Self {
        Self(
            list.split(',')
                .filter_map(|entry| parse_entry(entry.trim()))
                .collect(),
        )
    }

    pub(super) fn covers(&self, url: &Url) -> bool {
        let (name, address) = (host::of(url), host::address_of(url));
        let includes = |hosts: &HostPattern| match hosts {
            HostPattern::All => true,
            HostPattern::Network(network) => {
                address.is_some_and(|address| network.contains(address))
            }
            HostPattern::Address(listed) => address == Some(*listed),
            HostPattern::Within(domain) => host::is_within(&name, domain),
            HostPattern::Below(domain) => host::is_within(&name, domain) && name != *domain,
        };
        let is_our_port = |port| Some(port) == url.port_or_known_default();
        address.is_some_and(|address| address.is_loopback())
            || self
                .0
                .iter()
                .any(|(hosts, port)| includes(hosts) && port.is_none_or(is_our_port))
    }
}

fn parse_entry(entry: &str) -> Option<(HostPattern, Option<u16>)> {
    if entry == "*" {
        return Some((HostPattern::All, None));
    }
    if let Ok(network) = entry.parse() {
        return Some((HostPattern::Network(network), None));
    }
    let (hosts, port) = match entry.rsplit_once(':') {
        Some((hosts, port)) => (hosts, Some(port.parse().ok()?)),
        None => (entry, None),
    };
    let parent = hosts.strip_prefix("*.").or(hosts.strip_prefix('.'));
    let hosts = match host::parse(parent.unwrap_or(hosts))? {
        ParsedHost::Address(address) => HostPattern::Address(address),
        ParsedHost::Name(name) if parent.is_some() => HostPattern::Below(name.into_owned()),
        ParsedHost::Name(name) => HostPattern::Within(name.into_owned()),
    };
    Some((hosts, port))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_form_covers_what_it_does_in_go() {
        for (list, covered, not_covered) in [
            ("", "127.0.0.9 [::1]", "a.test"),
            ("x, *", "a.test 192.0.2.1", ""),
            (" A.test ,<local>", "a.test x.a.test:81", "xa.test"),
            (".a.test,*.b.test", "x.a.test x.b.test", "a.test b.test"),
            (
                "a.test:80,b.test:81",
                "a.test b.test:81",
                "a.test:81 b.test",
            ),
            ("bücher.test", "xn--bcher-kva.test", ""),
            (
                "192.0.2.0/24,2001:db8::1",
                "192.0.2.7 [2001:db8::1]:81",
                "192.0.3.7 a.test",
            ),
            (
                "192.0.2.1:81,[2001:db8::1]:81",
                "192.0.2.1:81 [2001:db8::1]:81",
                "192.0.2.1",
            ),
        ] {
            let covers =
                |host| NoProxy::parse(list).covers(&format!("http://{host}").parse().unwrap());
            assert!(covered.split_whitespace().all(covers), "{list}");
            assert!(!not_covered.split_whitespace().any(covers), "{list}");
        }
    }
}
