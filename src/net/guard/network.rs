//! A range of addresses as an operator writes it.

use std::net::IpAddr;
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net};

/// The length of the prefix that maps IPv4 into IPv6, `::ffff:0:0/96`.
const MAPPED_PREFIX_LENGTH: u8 = 96;

/// A range of IPv4 or IPv6 addresses.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Network(IpNet);

/// The error for text that is no [`Network`].
#[derive(Debug, PartialEq, thiserror::Error)]
#[error("expected a network such as 192.0.2.0/24 or 2001:db8::/32, or one address")]
pub(crate) struct BadNetwork;

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address)
    }

    /// Its first and its last address.
    pub(crate) fn ends(&self) -> (IpAddr, IpAddr) {
        (self.0.network(), self.0.broadcast())
    }
}

impl From<IpAddr> for Network {
    fn from(address: IpAddr) -> Self {
        Self(address.to_canonical().into())
    }
}

impl From<Ipv4Net> for Network {
    fn from(network: Ipv4Net) -> Self {
        Self(network.into())
    }
}

impl FromStr for Network {
    type Err = BadNetwork;

    // `IpNet`'s own parser reads `010` as ten, where other tools read eight.
    fn from_str(text: &str) -> Result<Self, BadNetwork> {
        let address = |text: &str| text.parse::<IpAddr>().map_err(|_| BadNetwork);
        let Some((base, length)) = text.split_once('/') else {
            return Ok(address(text)?.into());
        };
        let base = address(base)?;
        let length: u8 = length.parse().map_err(|_| BadNetwork)?;
        // The guard sees a mapped address as IPv4, so a mapped range must be IPv4 too.
        let network = match length.checked_sub(MAPPED_PREFIX_LENGTH) {
            Some(length) if base.to_canonical() != base => IpNet::new(base.to_canonical(), length),
            _ => IpNet::new(base, length),
        };
        network.map(Self).map_err(|_| BadNetwork)
    }
}
