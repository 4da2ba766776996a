//! Finding the client's address behind load balancers.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use tracing::warn;

use super::clock::{from_now, now};
use crate::headers::{X_FORWARDED_FOR, list};
use crate::net::Network;

/// The shortest time between two warnings of an unlisted load balancer. Anybody can send the
/// headers that cause one.
const WARNING_INTERVAL: Duration = Duration::from_secs(600);
/// The headers that show that a request came through a load balancer.
static FORWARDING_HEADERS: [HeaderName; 9] = [
    X_FORWARDED_FOR,
    header::FORWARDED,
    header::VIA,
    HeaderName::from_static("cdn-loop"),
    HeaderName::from_static("cf-connecting-ip"),
    HeaderName::from_static("true-client-ip"),
    HeaderName::from_static("x-forwarded-host"),
    HeaderName::from_static("x-forwarded-proto"),
    HeaderName::from_static("x-real-ip"),
];

/// The load balancers whose `X-Forwarded-For` is believed.
pub(crate) struct TrustedProxies {
    networks: Vec<Network>,
    next_warning: AtomicI64,
}

/// Where a request comes from.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Client {
    pub(super) address: Option<IpAddr>,
    pub(super) role: Role,
}

/// For whom an address asks.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Role {
    Itself,
    /// A peer that forwards for others, and is not listed.
    UnlistedProxy,
    /// Behind a listed proxy, an address that has named an earlier hop. It may be a CDN, or lie.
    MayForward,
}

impl TrustedProxies {
    pub(crate) fn new(networks: Vec<Network>) -> Self {
        Self {
            networks,
            next_warning: 0.into(),
        }
    }

    pub(super) fn include(&self, address: IpAddr) -> bool {
        self.networks
            .iter()
            .any(|network| network.contains(address))
    }

    /// The client: the last hop that is no trusted proxy. Earlier hops may be forged.
    pub(super) fn client(&self, headers: &HeaderMap, peer: Option<IpAddr>) -> Client {
        let mut client = Client {
            address: peer.map(|peer| peer.to_canonical()),
            role: Role::Itself,
        };
        if !self.include(on_the_network(peer)) {
            if FORWARDING_HEADERS
                .iter()
                .any(|name| headers.contains_key(name))
            {
                client.role = Role::UnlistedProxy;
            }
            return client;
        }
        let mut hops = list::members(headers, &X_FORWARDED_FOR).rev();
        while let Some(hop) = hops.next().and_then(parse_hop) {
            client.address = Some(hop);
            if !self.include(hop) {
                break;
            }
        }
        if hops.next().is_some() {
            client.role = Role::MayForward;
        }
        client
    }

    pub(super) fn warn_of_unlisted(&self, peer: Option<IpAddr>) {
        if self.next_warning.load(Relaxed) <= now() {
            self.next_warning.store(from_now(WARNING_INTERVAL), Relaxed);
            warn!(
                "{} looks like a load balancer, but is not in --trusted-proxy: --robot-ban bans nobody behind it",
                on_the_network(peer)
            );
        }
    }
}

/// The peer's address, with loopback standing for a Unix socket.
fn on_the_network(peer: Option<IpAddr>) -> IpAddr {
    peer.map_or(Ipv4Addr::LOCALHOST.into(), |peer| peer.to_canonical())
}

/// Parses a member of `X-Forwarded-For`, to which some load balancers add the port.
fn parse_hop(hop: &[u8]) -> Option<IpAddr> {
    let hop = str::from_utf8(hop).ok()?;
    let bare = hop.trim_matches(['[', ']']).parse().ok();
    let address = bare.or_else(|| Some(hop.parse::<SocketAddr>().ok()?.ip()))?;
    Some(address.to_canonical())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_client_is_the_last_hop_that_is_not_trusted() {
        let proxies = TrustedProxies::new(vec![
            "10.0.0.0/8".parse().unwrap(),
            "127.0.0.1".parse().unwrap(),
        ]);
        for (peer, lines, client) in [
            ("192.0.2.9", &["192.0.2.1"][..], "192.0.2.9"),
            ("::ffff:10.0.0.1", &["192.0.2.1"], "192.0.2.1"),
            (
                "10.0.0.1",
                &["192.0.2.66, 192.0.2.1, 10.0.0.2"],
                "192.0.2.1",
            ),
            ("10.0.0.1", &["192.0.2.66", "192.0.2.1:4711,"], "192.0.2.1"),
            ("10.0.0.1", &["é, [2001:db8::1]:80"], "2001:db8::1"),
            ("10.0.0.1", &["[::ffff:192.0.2.1]"], "192.0.2.1"),
            ("10.0.0.1", &["192.0.2.66, unknown"], "10.0.0.1"),
            ("10.0.0.1", &[], "10.0.0.1"),
            ("a Unix socket", &["192.0.2.1"], "192.0.2.1"),
            ("a Unix socket", &[], "none"),
        ] {
            let headers = lines
                .iter()
                .map(|line| (X_FORWARDED_FOR, line.as_bytes().try_into().unwrap()))
                .collect();
            assert_eq!(
                proxies.client(&headers, peer.parse().ok()).address,
                client.parse().ok(),
                "{lines:?}"
            );
        }
    }
}
