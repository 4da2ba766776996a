//! Which egress proxy, if any, a URL goes through, and whether the proxy may be asked for it. The
//! variables are read as Go reads them.

use std::env;
use std::net::IpAddr;

use tracing::trace;
use url::Url;

use super::dns::Resolved;
use crate::admission::{Admission, Peer};
use crate::net::{DescriptorBudget, Network, ParsedHost, host};
use crate::refusal::Refusal;
use crate::target::Target;

/// The default port of a SOCKS proxy.
const SOCKS_PORT: u16 = 1080;

/// The egress proxies for http and for https, and the hosts that bypass them.
pub(crate) struct Egress {
    http: Option<Url>,
    https: Option<Url>,
    exemptions: Vec<Exemption>,
}

/// An entry of `NO_PROXY`: its hosts, and the port that it is limited to.
type Exemption = (HostPattern, Option<u16>);

/// The hosts that one entry of `NO_PROXY` covers.
enum HostPattern {
    All,
    Network(Network),
    Address(IpAddr),
    Within(String),
    Below(String),
}

/// The error for a proxy variable that cannot be used. The value is left out, as it may hold a
/// password.
#[derive(Debug, thiserror::Error)]
#[error(
    "cannot use {0}: expected an http, https or socks5 URL, such as http://user:password@proxy.example:3128"
)]
pub(crate) struct BadProxy(String);

impl Egress {
    pub(crate) fn from_environment() -> Result<Self, BadProxy> {
        Self::from_variables(|name| Some(env::var_os(name)?.to_string_lossy().into_owned()))
    }

    pub(crate) fn from_variables(
        lookup: impl Fn(&str) -> Option<String>,
    ) -> Result<Self, BadProxy> {
        // The spelling that is set, and its value.
        let variable = |name: &str| {
            let spellings = [name.to_owned(), name.to_lowercase()];
            spellings.into_iter().find_map(|name| match lookup(&name) {
                Some(value) if !value.is_empty() => Some((name, value)),
                _ => None,
            })
        };
        let proxy = |name| match variable(name) {
            Some((name, value)) => parse_proxy(value.trim()).map(Some).ok_or(BadProxy(name)),
            None => Ok(None),
        };
        let (_, no_proxy) = variable("NO_PROXY").unwrap_or_default();
        Ok(Self {
            http: proxy("HTTP_PROXY")?,
            https: proxy("HTTPS_PROXY")?,
            exemptions: no_proxy.split(',').filter_map(parse_exemption).collect(),
        })
    }

    /// The proxy that carries a URL, if one does.
    pub(crate) fn proxy_for(&self, url: &Url) -> Option<&Url> {
        let proxy = match url.scheme() {
            "https" => self.https.as_ref()?,
            _ => self.http.as_ref()?,
        };
        if self.exempts(url) {
            return None;
        }
        Some(proxy)
    }

    pub(crate) fn proxies(&self) -> impl Iterator<Item = &Url> {
        self.http.iter().chain(&self.https)
    }

    fn exempts(&self, url: &Url) -> bool {
        let name = host::of(url);
        let address = host::address_of(url);
        if address.is_some_and(|address| address.is_loopback()) {
            return true;
        }
        self.exemptions.iter().any(|(hosts, port)| {
            let has_host = match hosts {
                HostPattern::All => true,
                HostPattern::Network(network) => address.is_some_and(|ip| network.contains(ip)),
                HostPattern::Address(listed) => address == Some(*listed),
                HostPattern::Within(domain) => host::is_within(&name, domain),
                HostPattern::Below(domain) => host::is_within(&name, domain) && name != *domain,
            };
            has_host && (port.is_none() || *port == url.port_or_known_default())
        })
    }
}

fn parse_proxy(text: &str) -> Option<Url> {
    let scheme = if text.contains("://") { "" } else { "http://" };
    let mut url = Url::parse(&format!("{scheme}{text}")).ok()?;
    match url.scheme() {
        "http" | "https" => {}
        // Go leaves names to a SOCKS proxy under either spelling.
        "socks5" | "socks5h" => {
            url.set_scheme("socks5h").ok()?;
            url.set_port(url.port().or(Some(SOCKS_PORT))).ok()?;
        }
        _ => return None,
    }
    let is_usable = url.has_host() && url.as_str().parse::<http::Uri>().is_ok();
    is_usable.then_some(url)
}

/// An entry that means nothing to Go is skipped, as other programs share the variable.
fn parse_exemption(entry: &str) -> Option<Exemption> {
    let entry = entry.trim();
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

/// What is known of a target's server, if an egress proxy may be asked for it.
///
/// The proxy picks the address, so one that is refused refuses the name. A name that does not resolve
/// here may still be a public one, since a closed network's DNS knows none of those.
pub(crate) async fn judge_destination<'a, F: Future<Output = Result<Resolved, Refusal>>>(
    target: &'a Target,
    admission: &Admission,
    descriptors: &DescriptorBudget,
    look_up: impl FnOnce(&'a str) -> F,
) -> Result<Peer, Refusal> {
    let url = target.url();
    let mut peer = Peer::default();
    if let Some(name) = url.domain() {
        match look_up(name).await {
            Ok(found) => {
                found.trace(name);
                peer.address = found.addresses.first().copied();
                peer.choices = Some(found.addresses);
                peer.full_name = found.full_name;
            }
            Err(Refusal::Dns(_)) if host::is_public_name(&host::of(url)) => trace!(
                step = "dns",
                "{name} does not resolve here, and is left to the egress proxy"
            ),
            Err(Refusal::Dns(cause)) => {
                return Err(Refusal::Dns(format!(
                    "{cause}; only a name under a public suffix is left to the egress proxy"
                )));
            }
            Err(other) => return Err(other),
        }
    } else {
        peer.address = host::address_of(url);
    }
    admission.check_proxied(target, &peer, descriptors)?;
    Ok(peer)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn egress(variables: &[(&str, &str)]) -> Result<Egress, BadProxy> {
        Egress::from_variables(|name| Some(variables.iter().find(|pair| pair.0 == name)?.1.into()))
    }

    #[test]
    fn reads_the_variables_as_go_does() {
        for (upper, lower, wanted) in [
            ("a.test:3128", "b.test", Some("http://a.test:3128/")),
            ("", "me:p@ss@b.test", Some("http://me:p%40ss@b.test/")),
            ("socks5://a.test", "", Some("socks5h://a.test:1080")),
            ("", "", None),
        ] {
            let egress = egress(&[("HTTP_PROXY", upper), ("http_proxy", lower)]).unwrap();
            assert_eq!(egress.http.as_ref().map(Url::as_str), wanted);
            assert_eq!(egress.proxy_for(&"https://c.test".parse().unwrap()), None);
        }
    }

    #[test]
    fn a_bad_value_is_named_but_not_shown() {
        for value in ["ftp://me:hush@a.test", "me:hush@a.test:port", "http://"] {
            let message = egress(&[("https_proxy", value)]).err().unwrap().to_string();
            assert!(message.contains("https_proxy") && !message.contains("hush"));
        }
    }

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
            let egress = egress(&[("NO_PROXY", list)]).unwrap();
            let covers = |host| egress.exempts(&format!("http://{host}").parse().unwrap());
            assert!(covered.split_whitespace().all(covers), "{list}");
            assert!(!not_covered.split_whitespace().any(covers), "{list}");
        }
    }
}
