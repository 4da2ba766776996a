//! Which site a fetch counts toward, when the slots are shared out.
//!
//! Subdomains cost nothing, and neither do names for one address. So a fetch counts toward its
//! registered domain and toward its address, and a site is as large as the larger of those counts.

use std::net::{IpAddr, Ipv6Addr};

use parking_lot::Mutex;

use super::origin::Origin;
use crate::net::host::registered_domain;

/// One thing that fetches can have in common.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) enum SiteKey {
    Domain(String),
    /// An IPv4 address, or the /64 of an IPv6 one, which is what one machine is given.
    Address(IpAddr),
}

/// Where a fetch has gone so far. Its keys are worked out only when the slots are all taken.
#[derive(Default)]
pub(super) struct FetchSite(Mutex<Hops>);

/// The first and the latest hop of a fetch. Both count, so that a site gains nothing by
/// redirecting, or by being redirected to.
#[derive(Default)]
struct Hops {
    first: Option<(Origin, Option<IpAddr>)>,
    latest: Option<(Origin, Option<IpAddr>)>,
}

impl FetchSite {
    pub(super) fn note(&self, origin: &Origin, address: Option<IpAddr>) {
        let Hops { first, latest } = &mut *self.0.lock();
        let is_first = first.as_ref().is_none_or(|first| first.0 == *origin);
        *if is_first { first } else { latest } = Some((origin.clone(), address));
    }

    pub(super) fn keys(&self) -> Vec<SiteKey> {
        let hops = self.0.lock();
        let mut keys = Vec::new();
        for (origin, address) in hops.first.iter().chain(&hops.latest) {
            for key in [SiteKey::of_host(origin.host())]
                .into_iter()
                .chain(address.map(SiteKey::of_address))
            {
                if !keys.contains(&key) {
                    keys.push(key);
                }
            }
        }
        keys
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
