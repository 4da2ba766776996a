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
static FORWARDING_HEADERS: [HeaderName; 3] = [
    X_FORWARDED_FOR,
    header::FORWARDED,
    HeaderName::from_static("x-real-ip"),
];

/// The load balancers whose `X-Forwarded-For` is believed.
pub(crate) struct TrustedProxies {
    networks: Vec<Network>,
    next_warning: AtomicI64,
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

    /// The client's address: the last hop that is no trusted proxy. Earlier hops may be forged.
    pub(super) fn client(&self, headers: &HeaderMap, peer: Option<IpAddr>) -> Option<IpAddr> {
        let mut client = peer.map(|peer| peer.to_canonical());
        if self.include(on_the_network(peer)) {
            for hop in list::members(headers, &X_FORWARDED_FOR)
                .rev()
                .map_while(parse_hop)
            {
                client = Some(hop);
                if !self.include(hop) {
                    break;
                }
            }
        }
        client
    }

    pub(super) fn warn_of_unlisted(&self, headers: &HeaderMap, peer: Option<IpAddr>) {
        let peer = on_the_network(peer);
        if !self.include(peer)
            && headers.keys().any(|name| FORWARDING_HEADERS.contains(name))
            && self.next_warning.load(Relaxed) <= now()
        {
            self.next_warning.store(from_now(WARNING_INTERVAL), Relaxed);
            warn!(
                "{peer} looks like a load balancer, but is not in --trusted-proxy: --robot-ban cannot tell its readers apart"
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
                proxies.client(&headers, peer.parse().ok()),
                client.parse().ok(),
                "{lines:?}"
            );
        }
    }
}
