//! The SSRF guard, which keeps the proxy from being led into a private network: it says which
//! addresses may be dialled. Pure: no sockets and no names.

mod nat64;
mod network;
mod registry;

use std::net::IpAddr;

pub(crate) use nat64::Nat64Prefix;
pub(crate) use network::{BadNetwork, Network};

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
        self.allowed.iter().any(|network| network.contains(address))
            || registry::is_global(address) && embedded().all(|inner| self.permits(inner))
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

#[cfg(test)]
mod tests;
