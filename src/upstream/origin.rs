//! Where a fetch goes: its origin, and the site that it counts toward when the slots are shared out.

use std::net::{IpAddr, Ipv6Addr};

use http::HeaderValue;
use parking_lot::Mutex;
use url::{Position, Url};

use crate::net::host::registered_domain;
use crate::refusal::Refusal;

/// An origin (RFC 9110, section 4.3.1). A connection is reused only for an equal one.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Origin {
    pub(super) is_https: bool,
    /// The host, and the port unless it is the scheme's default: the value of `Host`.
    pub(super) authority: HeaderValue,
}

/// One thing that fetches can have in common.
///
/// Subdomains cost nothing, and neither do names for one address. So a fetch counts toward its
/// registered domain and toward its address, and a site is as large as the larger of those counts.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum SiteKey {
    Domain(String),
    /// An IPv4 address, or the /64 of an IPv6 one, which is what one machine is given.
    Address(IpAddr),
}

/// Where a fetch has gone so far. Its keys are worked out only when the slots are all taken.
#[derive(Default)]
pub(super) struct FetchSite(Mutex<Visits>);

/// The first and the latest hop of a fetch. Both count, so that a site gains nothing by
/// redirecting, or by being redirected to.
#[derive(Default)]
struct Visits {
    first: Option<(Origin, Option<IpAddr>)>,
    latest: Option<(Origin, Option<IpAddr>)>,
}

impl Origin {
    pub(super) fn of(url: &Url) -> Result<Self, Refusal> {
        let authority = &url[Position::BeforeHost..Position::AfterPort];
        Ok(Self {
            is_https: url.scheme() == "https",
            authority: authority.try_into().map_err(|_| Refusal::BadHost)?,
        })
    }

    /// The name or the address, with no port and no brackets.
    pub(super) fn host(&self) -> &str {
        let authority = self.authority.to_str().unwrap_or_default();
        let (host, end) = match authority.strip_prefix('[') {
            Some(address) => (address, ']'),
            None => (authority, ':'),
        };
        host.split(end).next().unwrap_or(host)
    }
}

impl SiteKey {
    pub(super) fn of_host(host: &str) -> Self {
        match host.parse() {
            Ok(address) => Self::of_address(address),
            Err(_) => Self::Domain(registered_domain(host.trim_end_matches('.')).into()),
        }
    }

    pub(super) fn of_address(address: IpAddr) -> Self {
        Self::Address(match address.to_canonical() {
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64).into(),
            ipv4 => ipv4,
        })
    }
}

impl FetchSite {
    pub(super) fn note(&self, origin: &Origin, address: Option<IpAddr>) {
        let visit = Some((origin.clone(), address));
        let mut visits = self.0.lock();
        match &visits.first {
            Some((first, _)) if first != origin => visits.latest = visit,
            _ => visits.first = visit,
        }
    }

    pub(super) fn keys(&self) -> Vec<SiteKey> {
        let visits = self.0.lock();
        let mut keys = Vec::new();
        for (origin, address) in visits.first.iter().chain(&visits.latest) {
            let of_host = SiteKey::of_host(origin.host());
            let of_address = address.map(SiteKey::of_address);
            for key in [of_host].into_iter().chain(of_address) {
                if !keys.contains(&key) {
                    keys.push(key);
                }
            }
        }
        keys
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn subdomains_and_neighbouring_ipv6_addresses_are_one_site() {
        for (one, other, is_same) in [
            ("a.b.example.com", "example.com.", true),
            ("example.com", "example.net", false),
            ("a.example.co.uk", "b.example.co.uk", true),
            ("example.co.uk", "other.co.uk", false),
            ("a.duckdns.org", "x.b.duckdns.org", true),
            ("a.duckdns.org", "example.org", false),
            ("a.s3.amazonaws.com", "b.compute.amazonaws.com", true),
            ("a.one.test", "b.one.test", true),
            ("one.test", "two.test", false),
            ("files", "images", false),
            ("2001:db8::1", "2001:db8::2:1", true),
            ("2001:db8::1", "2001:db8:0:1::1", false),
            ("192.0.2.1", "::ffff:192.0.2.1", true),
            ("192.0.2.1", "192.0.2.2", false),
        ] {
            assert_eq!(
                SiteKey::of_host(one) == SiteKey::of_host(other),
                is_same,
                "{one} {other}"
            );
        }
    }
}
