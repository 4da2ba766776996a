//! The IPv4 address that a NAT64 gateway would read out of an IPv6 one (RFC 6052).

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::Ipv6Net;

use super::registry::{NAT64, NAT64_LOCAL_USE};

/// The lengths that a prefix may have.
const PREFIX_LENGTHS: [u8; 6] = [32, 40, 48, 56, 64, 96];

/// The prefix under which a gateway translates to IPv4.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Nat64Prefix(Ipv6Net);

impl FromStr for Nat64Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let prefix = text.parse::<Ipv6Net>().ok();
        let prefix = prefix.filter(|prefix| PREFIX_LENGTHS.contains(&prefix.prefix_len()));
        prefix.map(Self).ok_or(
            "expected an IPv6 prefix of length 32, 40, 48, 56, 64 or 96, such as 2001:db8:64::/96",
        )
    }
}

/// Each IPv4 address that `address` may be translated to. Empty if it is under no NAT64 prefix.
pub(super) fn translations(address: IpAddr, named: &[Nat64Prefix]) -> Vec<Ipv4Addr> {
    let IpAddr::V6(address) = address else {
        return Vec::new();
    };
    let known = named.iter().map(|prefix| &prefix.0).chain([&NAT64]);
    let known = known.filter(|prefix| prefix.contains(&address));
    let mut found = Vec::from_iter(known.map(|prefix| embedded(address, prefix.prefix_len())));
    if found.is_empty() && NAT64_LOCAL_USE.contains(&address) {
        // A network may use a prefix of any length in this range, so every length counts. One in
        // 0.0.0.0/8 leads nowhere, and is what the wrong length most often finds.
        let lengths = PREFIX_LENGTHS.into_iter().filter(|&length| length >= 48);
        found.extend(lengths.map(|length| embedded(address, length)));
        if found.iter().any(|inner| inner.octets()[0] != 0) {
            found.retain(|inner| inner.octets()[0] != 0);
        }
    }
    found
}

/// The 32 bits after the prefix. Bits 64 to 71 of the address are skipped.
fn embedded(address: Ipv6Addr, prefix_length: u8) -> Ipv4Addr {
    let octets = address.octets().into_iter().enumerate();
    let after_prefix = octets.skip(usize::from(prefix_length / 8));
    let wanted = after_prefix.filter(|&(index, _)| index != 8).take(4);
    Ipv4Addr::from_bits(wanted.fold(0, |bits, (_, octet)| bits << 8 | u32::from(octet)))
}
