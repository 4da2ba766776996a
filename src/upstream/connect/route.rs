//! The way to an origin: directly or through an egress proxy, and by which addresses.
//!
//! This is where the SSRF guard and the listed addresses meet names. A [`Router`] puts only addresses
//! that both permit into a [`Route`], and nothing but a route can be dialled. Only the download of a
//! list makes its own, since its host may be private.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, timeout};
use tracing::trace;
use url::{Host, Url};

use crate::admission::{Admission, Admitted, Peer};
use crate::net::DescriptorBudget;
use crate::refusal::Refusal;
use crate::upstream::dns::{NameKind, Resolver};
use crate::upstream::egress::{Egress, judge_destination};

/// The limit on the addresses of each family that one dial tries.
const MAX_TRIED_PER_FAMILY: usize = 4;
/// The limit on the wait for a slow family once the other has led nowhere. Some servers never respond
/// for IPv6, and the client should then learn what was wrong with IPv4.
const MAX_WAIT_FOR_LATE_FAMILY: Duration = Duration::from_millis(2500);

/// The maker of routes.
pub(crate) struct Router {
    pub(crate) admission: Arc<Admission>,
    pub(crate) egress: Egress,
    pub(crate) resolver: Arc<Resolver>,
    pub(crate) descriptors: Arc<DescriptorBudget>,
}

/// The way to an origin.
pub(crate) struct Route {
    pub(super) origin: Endpoint,
    pub(super) proxy: Option<(Url, Endpoint)>,
    /// The proxy's addresses if there is one, or else the origin's, in the order to try them.
    pub(super) addresses: Vec<IpAddr>,
    /// The origin's name with its search domain, if it took one.
    pub(crate) full_name: Option<Arc<str>>,
    /// When the name's TTL ends. `None` if the host is an address.
    pub(crate) expires: Option<Instant>,
    /// The means to ask again, if the addresses are of one family and the other has not come.
    pub(super) partial: Option<(Arc<Router>, Admitted)>,
}

/// A server that a connection is made to.
pub(super) struct Endpoint {
    pub(super) host: Host,
    pub(super) port: u16,
    pub(super) is_tls: bool,
}

/// What a name last said of the address that a connection was made to.
pub(crate) enum AddressCheck {
    HoldsUntil(Instant),
    Moved,
    /// The look-up is under way, or has failed.
    Unknown,
}

impl Router {
    pub(crate) async fn route(self: &Arc<Self>, target: &Admitted) -> Result<Route, Refusal> {
        self.find(target, false).await
    }

    /// Where an egress proxy would take a target, if one carries it and may be asked for it.
    pub(crate) async fn judge_proxied(&self, hop: &Admitted) -> Result<Option<Peer>, Refusal> {
        if self.egress.proxy_for(hop.target().url()).is_none() {
            return Ok(None);
        }
        let look_up = |name| self.resolver.resolve(name, NameKind::Proxied);
        let peer = judge_destination(hop.target(), &self.admission, &self.descriptors, look_up);
        Ok(Some(Box::pin(peer).await?))
    }

    /// Whether the name that is dialled for a target still has an address. It never waits, so an open
    /// connection outlasts a slow or failing name server.
    pub(crate) fn check(&self, target: &Admitted, address: IpAddr) -> AddressCheck {
        let url = target.target().url();
        let (dialled, kind) = match self.egress.proxy_for(url) {
            Some(proxy) => (proxy, NameKind::of_configured(proxy)),
            None => (url, NameKind::Target),
        };
        let Ok(Host::Domain(name)) = Endpoint::of(dialled).map(|endpoint| endpoint.host) else {
            return AddressCheck::Unknown;
        };
        let Some(found) = self.resolver.latest(&name, kind) else {
            return AddressCheck::Unknown;
        };
        let is_of_other_family = |other: &IpAddr| other.is_ipv4() != address.is_ipv4();
        let is_family_missing = found.is_partial && found.addresses.iter().all(is_of_other_family);
        if found.addresses.contains(&address) || is_family_missing {
            AddressCheck::HoldsUntil(found.expires)
        } else {
            AddressCheck::Moved
        }
    }

    async fn find_whole(self: &Arc<Self>, target: &Admitted) -> Option<Route> {
        let whole = timeout(MAX_WAIT_FOR_LATE_FAMILY, Box::pin(self.find(target, true)));
        whole.await.ok()?.ok()
    }

    async fn find(self: &Arc<Self>, target: &Admitted, needs_both: bool) -> Result<Route, Refusal> {
        let url = target.target().url();
        let mut route = Route::new(url, self.egress.proxy_for(url), &[])?;
        let (host, kind) = match &route.proxy {
            None => (&route.origin.host, NameKind::Target),
            Some((proxy, Endpoint { host, port, .. })) => {
                trace!(step = "egress", "through the proxy at {host}:{port}");
                (host, NameKind::of_configured(proxy))
            }
        };
        let addresses = match host {
            Host::Ipv4(address) => [(*address).into()].into(),
            Host::Ipv6(address) => [(*address).into()].into(),
            Host::Domain(name) => {
                let found = if needs_both {
                    self.resolver.resolve_fully(name, kind).await
                } else {
                    self.resolver.resolve(name, kind).await
                };
                let found = match found {
                    Err(cause) if route.proxy.is_some() => return Err(blame_the_proxy(cause)),
                    found => found?,
                };
                found.trace(name);
                route.expires = Some(found.expires);
                if route.proxy.is_none() {
                    route.full_name = found.full_name;
                }
                if found.is_partial && !needs_both {
                    route.partial = Some((Arc::clone(self), target.clone()));
                }
                found.addresses
            }
        };
        // The operator has named the proxy, so it may be in a private network.
        let permitted = if route.proxy.is_some() {
            Ok(addresses.to_vec())
        } else {
            self.admission
                .permitted(target.target(), &addresses, &self.descriptors)
        };
        route.addresses = match permitted {
            Err(refusal) if route.partial.is_some() => {
                return self.find_whole(target).await.ok_or(refusal);
            }
            permitted => in_dial_order(&permitted?),
        };
        Ok(route)
    }
}

impl Route {
    /// The way to a URL by addresses that the caller has judged: the proxy's, or else the origin's.
    pub(crate) fn new(
        url: &Url,
        proxy: Option<&Url>,
        addresses: &[IpAddr],
    ) -> Result<Self, Refusal> {
        Ok(Self {
            origin: Endpoint::of(url)?,
            proxy: match proxy {
                Some(proxy) => Some((proxy.clone(), Endpoint::of(proxy)?)),
                None => None,
            },
            addresses: in_dial_order(addresses),
            full_name: None,
            expires: None,
            partial: None,
        })
    }

    /// The origin's addresses. Behind an egress proxy, none is known.
    pub(crate) fn origin_addresses(&self) -> &[IpAddr] {
        match self.proxy {
            Some(_) => &[],
            None => &self.addresses,
        }
    }

    /// The origin's server, once a connection has been made to `dialled`.
    pub(crate) fn peer(&self, dialled: IpAddr) -> Peer {
        let mut peer = Peer {
            full_name: self.full_name.clone(),
            ..Peer::default()
        };
        if self.proxy.is_none() {
            peer.address = Some(dialled);
            if self.addresses.len() > 1 {
                peer.choices = Some(self.addresses.as_slice().into());
            }
        }
        peer
    }

    /// The addresses that it has missed since one family was slow.
    pub(super) async fn late_addresses(&self) -> Option<Vec<IpAddr>> {
        let (router, target) = self.partial.as_ref()?;
        let whole = router.find_whole(target).await?;
        // Under another name, the rules have yet to judge them.
        if whole.full_name != self.full_name {
            return None;
        }
        let mut late = whole.addresses;
        late.retain(|address| !self.addresses.contains(address));
        Some(late)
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

/// A few addresses of each family, in turn. IPv4 is first, since more origins and more networks
/// have a broken IPv6, and a machine with no IPv4 route learns so at once.
fn in_dial_order(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let mut ipv4 = addresses.iter().filter(|address| address.is_ipv4());
    let mut ipv6 = addresses.iter().filter(|address| address.is_ipv6());
    let pairs = (0..MAX_TRIED_PER_FAMILY).flat_map(|_| [ipv4.next(), ipv6.next()]);
    pairs.flatten().copied().collect()
}

/// The cause for a failure to find or to reach an egress proxy.
pub(super) fn blame_the_proxy(cause: Refusal) -> Refusal {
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
        let addresses: Vec<_> = (1..=2).map(ipv6).chain((1..=9).map(ipv4)).collect();
        assert_eq!(
            in_dial_order(&addresses),
            [ipv4(1), ipv6(1), ipv4(2), ipv6(2), ipv4(3), ipv4(4)]
        );
    }
}
