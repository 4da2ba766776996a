//! What IANA's special-purpose address registries say.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{Ipv4Net, Ipv6Net};

const fn v4([a, b, c, d]: [u8; 4], length: u8) -> Ipv4Net {
    Ipv4Net::new_assert(Ipv4Addr::new(a, b, c, d), length)
}

const fn v6([a, b, c]: [u16; 3], length: u8) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, 0, 0, 0, 0, 0), length)
}

const fn ietf_anycast(last: u16) -> Ipv6Net {
    Ipv6Net::new_assert(Ipv6Addr::new(0x2001, 1, 0, 0, 0, 0, 0, last), 128)
}

/// The well-known prefix of NAT64 (RFC 6052).
pub(super) const NAT64: Ipv6Net = v6([0x64, 0xff9b, 0], 96);
/// The range from which a network may take NAT64 prefixes of its own (RFC 8215).
pub(super) const NAT64_LOCAL_USE: Ipv6Net = v6([0x64, 0xff9b, 1], 48);
/// The prefix of 6to4 tunnels (RFC 3056).
const SIX_TO_FOUR: Ipv6Net = v6([0x2002, 0, 0], 16);
/// The prefix of Teredo tunnels (RFC 4380).
const TEREDO: Ipv6Net = v6([0x2001, 0, 0], 32);

const TEST_NET_1: Ipv4Net = v4([192, 0, 2, 0], 24);
const TEST_NET_2: Ipv4Net = v4([198, 51, 100, 0], 24);
const TEST_NET_3: Ipv4Net = v4([203, 0, 113, 0], 24);
/// The IPv6 ranges for documentation (RFC 3849 and RFC 9637).
const DOCUMENTATION: [Ipv6Net; 2] = [v6([0x2001, 0xdb8, 0], 32), v6([0x3fff, 0, 0], 20)];

/// The IPv4 ranges, and whether each is global. The first that holds an address decides.
const IPV4: &[(Ipv4Net, bool)] = &[
    (v4([0, 0, 0, 0], 8), false),        // this network
    (v4([10, 0, 0, 0], 8), false),       // private
    (v4([100, 64, 0, 0], 10), false),    // carrier-grade NAT
    (v4([127, 0, 0, 0], 8), false),      // loopback
    (v4([168, 63, 129, 16], 32), false), // Azure's host agent, which IANA does not list
    (v4([169, 254, 0, 0], 16), false),   // link-local, and cloud metadata
    (v4([172, 16, 0, 0], 12), false),    // private
    (v4([192, 0, 0, 9], 32), true),      // PCP anycast
    (v4([192, 0, 0, 10], 32), true),     // TURN anycast
    (v4([192, 0, 0, 0], 24), false),     // IETF protocols
    (TEST_NET_1, false),                 // documentation
    (v4([192, 88, 99, 0], 24), false),   // retired 6to4 relays
    (v4([192, 168, 0, 0], 16), false),   // private
    (v4([198, 18, 0, 0], 15), false),    // benchmarking
    (TEST_NET_2, false),                 // documentation
    (TEST_NET_3, false),                 // documentation
    (v4([224, 0, 0, 0], 4), false),      // multicast
    (v4([240, 0, 0, 0], 4), false),      // reserved, and broadcast
    (v4([0, 0, 0, 0], 0), true),
];

/// The IPv6 ranges, read as [`IPV4`] is. Loopback, unique-local, link-local and multicast lie in
/// none of them, and so are not global.
const IPV6: &[(Ipv6Net, bool)] = &[
    (NAT64, true),
    (TEREDO, true),
    (ietf_anycast(1), true),            // PCP
    (ietf_anycast(2), true),            // TURN
    (ietf_anycast(3), true),            // DNS-SD registration
    (v6([0x2001, 3, 0], 32), true),     // AMT
    (v6([0x2001, 4, 0x112], 48), true), // AS112
    (v6([0x2001, 0x20, 0], 28), true),  // ORCHIDv2
    (v6([0x2001, 0x30, 0], 28), true),  // drone identifiers
    (v6([0x2001, 0, 0], 23), false),    // IETF protocols
    (DOCUMENTATION[0], false),
    (DOCUMENTATION[1], false),
    (v6([0x2000, 0, 0], 3), true), // global unicast
];

/// Whether the address is globally reachable unicast, leaving aside what it embeds.
pub(super) fn is_global(address: IpAddr) -> bool {
    let verdict = match address {
        IpAddr::V4(address) => IPV4
            .iter()
            .find(|row| row.0.contains(&address))
            .map(|row| row.1),
        IpAddr::V6(address) => IPV6
            .iter()
            .find(|row| row.0.contains(&address))
            .map(|row| row.1),
    };
    verdict.unwrap_or(false)
}

pub(super) fn is_for_documentation(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => [TEST_NET_1, TEST_NET_2, TEST_NET_3]
            .iter()
            .any(|range| range.contains(&address)),
        IpAddr::V6(address) => DOCUMENTATION.iter().any(|range| range.contains(&address)),
    }
}

/// The IPv4 addresses to which a tunnel would carry packets for `address`.
pub(super) fn embedded_ipv4(address: IpAddr) -> impl Iterator<Item = Ipv4Addr> {
    let at_bit = |address: Ipv6Addr, offset: u32| {
        Ipv4Addr::from_bits((address.to_bits() >> (96 - offset)) as u32)
    };
    let embedded = match address {
        IpAddr::V6(a) if SIX_TO_FOUR.contains(&a) => [Some(at_bit(a, 16)), None],
        // A Teredo address holds its server's address, and its client's with every bit inverted.
        IpAddr::V6(a) if TEREDO.contains(&a) => [Some(at_bit(a, 32)), Some(!at_bit(a, 96))],
        _ => [None, None],
    };
    embedded.into_iter().flatten()
}
