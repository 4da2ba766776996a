//! The SSRF guard, which keeps the proxy from being led into a private network: it says which
//! addresses and ports may be dialled. Pure: no sockets and no names.

mod nat64;
mod network;
mod ports;
mod registry;

use std::net::IpAddr;

pub(crate) use nat64::Nat64Prefix;
pub(crate) use network::{BadNetwork, Network};
pub(crate) use ports::is_bad_port;

/// The SSRF guard. It permits public addresses, and follows the operator's exceptions.
#[derive(Debug, Default)]
pub(crate) struct Guard {
    pub(crate) allowed: Vec<Network>,
    /// Wins over `allowed`.
    pub(crate) denied: Vec<Network>,
    pub(crate) nat64_prefixes: Vec<Nat64Prefix>,
}

impl Guard {
    pub(crate) fn permits(&self, address: IpAddr) -> bool {
        let address = address.to_canonical();
        let embedded = || registry::embedded_ipv4(address).map(IpAddr::V4);
        let is_denied = |address| self.denied.iter().any(|network| network.contains(address));
        if is_denied(address) || embedded().any(is_denied) {
            return false;
        }
        // Opening a gateway's prefix must not open the private networks behind the gateway.
        let translations = nat64::translations(address, &self.nat64_prefixes);
        if !translations
            .into_iter()
            .all(|inner| self.permits(inner.into()))
        {
            return false;
        }
        self.is_opened(address)
            || registry::is_global(address) && embedded().all(|inner| self.permits(inner))
    }

    /// Whether a port may be dialled at an address even if that is this machine's own. A firewall that
    /// hides its other services from the world does not hide them from the machine itself.
    pub(crate) fn permits_own(&self, address: IpAddr, port: u16) -> bool {
        matches!(port, 80 | 443) || self.is_opened(address.to_canonical())
    }

    fn is_opened(&self, address: IpAddr) -> bool {
        self.allowed.iter().any(|network| network.contains(address))
    }

    /// An address, and each IPv4 address that a tunnel or a gateway would take it for.
    pub(crate) fn with_embedded(&self, address: IpAddr) -> impl Iterator<Item = IpAddr> + use<> {
        let address = address.to_canonical();
        let inner = registry::embedded_ipv4(address)
            .chain(nat64::translations(address, &self.nat64_prefixes));
        [address].into_iter().chain(inner.map(IpAddr::V4))
    }
}

/// Whether the address is public, whatever the operator has opened or closed.
pub(crate) fn is_public(address: IpAddr) -> bool {
    Guard::default().permits(address)
}

/// Whether the address is one that a network inside uses. The ranges for documentation are not public
/// either, but stand for addresses that are.
pub(crate) fn is_private(address: IpAddr) -> bool {
    !is_public(address) && !registry::is_for_documentation(address.to_canonical())
}

#[cfg(test)]
mod tests;
