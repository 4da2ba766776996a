//! Making a connection: the route to an origin, the dial, any tunnel, and TLS.
//!
//! This is where the SSRF guard and the listed addresses meet names. A [`Route`] holds only addresses
//! that both permit, and nothing but a route can be dialled.

mod socket;
mod stream;
mod tunnel;

use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use tracing::trace;
use url::{Host, Url};

use super::dns::{Resolved, Resolver};
use super::egress::Egress;
use super::metrics::UpstreamMetrics;
use super::tls::{self, ConnectError, TlsClient};
use super::{failure, race};
use crate::admission::{Admission, Admitted, trace_address};
use crate::net::DescriptorBudget;
use crate::refusal::Refusal;
use socket::OriginSocket;
pub(super) use stream::OriginStream;

/// The limit on the addresses of each family that one dial tries.
const MAX_TRIED_PER_FAMILY: usize = 4;
/// How long an address has before the next is tried beside it (RFC 8305, section 5).
const HEAD_START: Duration = Duration::from_millis(250);
/// The limit on a dial under `--timeout 0`.
const DEFAULT_DIAL_TIMEOUT: Duration = Duration::from_secs(120);

/// The maker of connections to origins.
pub(super) struct Connector {
    pub(super) admission: Arc<Admission>,
    pub(super) egress: Egress,
    pub(super) resolver: Resolver,
    pub(super) tls: TlsClient,
    pub(super) timeout: Option<Duration>,
    pub(super) descriptors: Arc<DescriptorBudget>,
    pub(super) metrics: UpstreamMetrics,
}

/// The way to an origin.
pub(super) struct Route {
    origin: Endpoint,
    proxy: Option<(Url, Endpoint)>,
    /// The proxy's addresses if there is one, or else the origin's, in the order to try them.
    addresses: Vec<IpAddr>,
    /// The origin's name with its search domain, if it took one.
    pub(super) full_name: Option<Arc<str>>,
}

/// A server that a connection is made to.
struct Endpoint {
    host: Host,
    port: u16,
    is_tls: bool,
}

/// A new connection.
pub(super) struct Dialled {
    pub(super) stream: OriginStream,
    /// The origin's address, unless an egress proxy hides it.
    pub(super) address: Option<IpAddr>,
    pub(super) full_name: Option<Arc<str>>,
}

impl Connector {
    pub(super) async fn route(&self, target: &Admitted) -> Result<Route, Refusal> {
        let url = target.target().url();
        let origin = Endpoint::of(url)?;
        let Some(proxy) = self.egress.proxy_for(url) else {
            let Resolved {
                addresses,
                full_name,
            } = self.resolve(&origin.host).await?;
            let (mut permitted, mut first_refusal) = (Vec::new(), None);
            for &address in addresses.iter() {
                let verdict = self.admission.check_address(target.target(), address);
                trace_address(address, verdict.as_ref().err());
                match verdict {
                    Ok(()) => permitted.push(address),
                    Err(refusal) => first_refusal = first_refusal.or(Some(refusal)),
                }
            }
            return match first_refusal {
                Some(refusal) if permitted.is_empty() => Err(refusal),
                _ => Ok(Route {
                    origin,
                    proxy: None,
                    addresses: in_dial_order(&permitted),
                    full_name,
                }),
            };
        };
        // The operator has named the proxy, so it may be in a private network.
        let endpoint = Endpoint::of(proxy)?;
        trace!(
            step = "egress",
            "through the proxy at {}:{}, which resolves and guards names",
            endpoint.host,
            endpoint.port
        );
        let resolved = self
            .resolve(&endpoint.host)
            .await
            .map_err(blame_the_proxy)?;
        Ok(Route {
            origin,
            proxy: Some((proxy.clone(), endpoint)),
            addresses: in_dial_order(&resolved.addresses),
            full_name: None,
        })
    }

    pub(super) async fn dial(self: Arc<Self>, route: Route) -> Result<Dialled, ConnectError> {
        self.metrics.dials.inc();
        let limit = self.timeout.unwrap_or(DEFAULT_DIAL_TIMEOUT);
        let stream = tokio::time::timeout(limit, self.open(&route)).await;
        let mut stream = stream.map_err(|_| Refusal::Timeout)??;
        Ok(Dialled {
            address: route.proxy.is_none().then(|| stream.socket().peer.ip()),
            stream,
            full_name: route.full_name,
        })
    }

    async fn resolve(&self, host: &Host) -> Result<Resolved, Refusal> {
        let address: IpAddr = match host {
            Host::Domain(name) => {
                let found = self.resolver.resolve(name).await?;
                trace!(
                    step = "dns",
                    "{} has {}",
                    found.full_name.as_deref().unwrap_or(name),
                    Vec::from_iter(found.addresses.iter().map(IpAddr::to_string)).join(", ")
                );
                return Ok(found);
            }
            Host::Ipv4(address) => (*address).into(),
            Host::Ipv6(address) => (*address).into(),
        };
        Ok(Resolved {
            addresses: [address].into(),
            full_name: None,
        })
    }

    async fn open(&self, route: &Route) -> Result<OriginStream, ConnectError> {
        let origin = &route.origin;
        let Some((proxy, endpoint)) = &route.proxy else {
            let stream = self.connect(&route.addresses, origin.port).await?;
            return self.secure(stream, origin).await;
        };
        let stream = self.connect(&route.addresses, endpoint.port).await;
        let stream = self
            .secure(stream.map_err(blame_the_proxy)?, endpoint)
            .await?;
        if !needs_tunnel(origin.is_tls, proxy) {
            return Ok(stream);
        }
        let stream = tunnel::open(stream, proxy, &origin.host, origin.port).await?;
        self.secure(stream, origin).await
    }

    async fn connect(&self, addresses: &[IpAddr], port: u16) -> Result<OriginStream, Refusal> {
        let attempts = Vec::from_iter(addresses.iter().map(|&address| {
            OriginSocket::connect(SocketAddr::new(address, port), &self.descriptors)
        }));
        let errors = match race::first_success(attempts, HEAD_START, &self.descriptors).await {
            Ok(socket) => return Ok(Box::new(socket)),
            Err(errors) => errors,
        };
        // That this machine has no route for one of the families says the least.
        let causes = errors.iter().map(failure::of_connect);
        let most_telling = causes.min_by_key(|cause| match cause {
            Refusal::OutOfDescriptors => 0,
            Refusal::Connect(ErrorKind::NetworkUnreachable | ErrorKind::AddrNotAvailable, _) => 2,
            _ => 1,
        });
        Err(most_telling.unwrap_or_else(|| Refusal::Dns("the name has no address".into())))
    }

    /// Adds TLS, if the endpoint speaks it.
    async fn secure(
        &self,
        stream: OriginStream,
        endpoint: &Endpoint,
    ) -> Result<OriginStream, ConnectError> {
        if !endpoint.is_tls {
            return Ok(stream);
        }
        let server = (tls::server_name(&endpoint.host)?, endpoint.port);
        Ok(self.tls.connect(server, stream).await?)
    }
}

impl Route {
    /// The origin's addresses. Behind an egress proxy, none is known.
    pub(super) fn origin_addresses(&self) -> &[IpAddr] {
        match self.proxy {
            Some(_) => &[],
            None => &self.addresses,
        }
    }
}

impl Endpoint {
    fn of(url: &Url) -> Result<Self, Refusal> {
        // Under a scheme such as socks5, the url crate leaves a host as it was typed.
        let host = Host::parse(url.host_str().unwrap_or_default());
        Ok(Self {
            host: host.map_err(|_| Refusal::BadHost)?,
            port: url.port_or_known_default().ok_or(Refusal::BadUrl)?,
            is_tls: url.scheme() == "https",
        })
    }
}

/// Whether a proxy carries bytes to the origin. Otherwise it takes the request itself.
pub(super) fn needs_tunnel(is_https: bool, proxy: &Url) -> bool {
    is_https || proxy.scheme() == "socks5h"
}

/// A few addresses of each family, in turn. IPv4 is first, since more origins and more networks
/// have a broken IPv6, and a machine with no IPv4 route learns so at once.
fn in_dial_order(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let nth = |is_ipv4, index| {
        addresses
            .iter()
            .filter(move |address| address.is_ipv4() == is_ipv4)
            .nth(index)
    };
    let pairs = (0..MAX_TRIED_PER_FAMILY).flat_map(|index| [nth(true, index), nth(false, index)]);
    pairs.flatten().copied().collect()
}

/// The cause for a failure to find or to reach an egress proxy.
fn blame_the_proxy(cause: Refusal) -> Refusal {
    match cause {
        Refusal::Dns(detail) | Refusal::Connect(_, detail) => Refusal::Egress(detail),
        other => other,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_few_addresses_of_each_family_are_tried_in_turn() {
        let ipv4 = |last| IpAddr::from([192, 0, 2, last]);
        let ipv6 = |last| IpAddr::from([0x2001, 0xdb8, 0, 0, 0, 0, 0, last]);
        let addresses = Vec::from_iter((1..=2).map(ipv6).chain((1..=9).map(ipv4)));
        assert_eq!(
            in_dial_order(&addresses),
            [ipv4(1), ipv6(1), ipv4(2), ipv6(2), ipv4(3), ipv4(4)]
        );
    }
}
