//! The SSRF guard, which keeps the proxy from being led into a private network: it says which
//! addresses and ports may be dialled. Pure: no sockets and no names.
//!
//! [`Guard::permits`] decides. Below it are the bad ports, IANA's special-purpose address registries, the
//! IPv4 addresses that tunnels and gateways read out of IPv6 ones, and ranges as an operator writes them.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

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
        let tunnelled = || tunnel_ends(address).map(IpAddr::V4);
        let is_denied = |address| self.denied.iter().any(|network| network.contains(address));
        if is_denied(address) || tunnelled().any(is_denied) {
            return false;
        }
        // Opening a gateway's prefix must not open the private networks behind the gateway.
        for translated in nat64_translations(address, &self.nat64_prefixes) {
            if !self.permits(translated.into()) {
                return false;
            }
        }
        if self.is_opened(address) {
            return true;
        }
        is_global(address) && tunnelled().all(|inner| self.permits(inner))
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
        let inner = tunnel_ends(address).chain(nat64_translations(address, &self.nat64_prefixes));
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
    !is_public(address) && !is_for_documentation(address.to_canonical())
}

/// The Fetch standard's bad ports. Their services, such as mail and IRC, can take the
/// lines of an HTTP request for commands.
const BAD_PORTS: &[u16] = &[
    0, 1, 7, 9, 11, 13, 15, 17, 19, 20, 21, 22, 23, 25, 37, 42, 43, 53, 69, 77, 79, 87, 95, 101,
    102, 103, 104, 109, 110, 111, 113, 115, 117, 119, 123, 135, 137, 139, 143, 161, 179, 389, 427,
    465, 512, 513, 514, 515, 526, 530, 531, 532, 540, 548, 554, 556, 563, 587, 601, 636, 989, 990,
    993, 995, 1719, 1720, 1723, 2049, 3659, 4045, 4190, 5060, 5061, 6000, 6566, 6665, 6666, 6667,
    6668, 6669, 6679, 6697, 10080,
];

pub(crate) fn is_bad_port(port: u16) -> bool {
    BAD_PORTS.contains(&port)
}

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
const NAT64: Ipv6Net = v6([0x64, 0xff9b, 0], 96);
/// The range from which a network may take NAT64 prefixes of its own (RFC 8215).
const NAT64_LOCAL_USE: Ipv6Net = v6([0x64, 0xff9b, 1], 48);
/// The prefix of 6to4 tunnels (RFC 3056).
const SIX_TO_FOUR: Ipv6Net = v6([0x2002, 0, 0], 16);
/// The prefix of Teredo tunnels (RFC 4380).
const TEREDO: Ipv6Net = v6([0x2001, 0, 0], 32);

const TEST_NET_1: Ipv4Net = v4([192, 0, 2, 0], 24);
const TEST_NET_2: Ipv4Net = v4([198, 51, 100, 0], 24);
const TEST_NET_3: Ipv4Net = v4([203, 0, 113, 0], 24);
/// The IPv6 ranges for documentation (RFC 3849 and RFC 9637).
const DOCUMENTATION: [Ipv6Net; 2] = [v6([0x2001, 0xdb8, 0], 32), v6([0x3fff, 0, 0], 20)];

/// IANA's IPv4 ranges, and whether each is global. The first that holds an address decides.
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

/// IANA's IPv6 ranges, read as [`IPV4`] is. Loopback, unique-local, link-local and multicast lie in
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
fn is_global(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            let row = IPV4.iter().find(|(range, _)| range.contains(&address));
            matches!(row, Some((_, true)))
        }
        IpAddr::V6(address) => {
            let row = IPV6.iter().find(|(range, _)| range.contains(&address));
            matches!(row, Some((_, true)))
        }
    }
}

fn is_for_documentation(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => [TEST_NET_1, TEST_NET_2, TEST_NET_3]
            .iter()
            .any(|range| range.contains(&address)),
        IpAddr::V6(address) => DOCUMENTATION.iter().any(|range| range.contains(&address)),
    }
}

/// The IPv4 addresses to which a tunnel would carry packets for `address`.
fn tunnel_ends(address: IpAddr) -> impl Iterator<Item = Ipv4Addr> {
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

/// The lengths that a NAT64 prefix may have.
const NAT64_PREFIX_LENGTHS: [u8; 6] = [32, 40, 48, 56, 64, 96];

/// The prefix under which a NAT64 gateway translates to IPv4 (RFC 6052).
#[derive(Clone, Copy, Debug)]
pub(crate) struct Nat64Prefix(Ipv6Net);

impl FromStr for Nat64Prefix {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.parse::<Ipv6Net>() {
            Ok(prefix) if NAT64_PREFIX_LENGTHS.contains(&prefix.prefix_len()) => Ok(Self(prefix)),
            _ => Err(
                "expected an IPv6 prefix of length 32, 40, 48, 56, 64 or 96, such as 2001:db8:64::/96",
            ),
        }
    }
}

/// Each IPv4 address that `address` may be translated to. Empty if it is under no NAT64 prefix.
fn nat64_translations(address: IpAddr, named: &[Nat64Prefix]) -> Vec<Ipv4Addr> {
    let IpAddr::V6(address) = address else {
        return Vec::new();
    };
    let mut found = Vec::new();
    for prefix in named.iter().map(|prefix| prefix.0).chain([NAT64]) {
        if prefix.contains(&address) {
            found.push(nat64_embedded(address, prefix.prefix_len()));
        }
    }
    if found.is_empty() && NAT64_LOCAL_USE.contains(&address) {
        // A network may use a prefix of any length in this range, so every length counts. One in
        // 0.0.0.0/8 leads nowhere, and is what the wrong length most often finds.
        let lengths = NAT64_PREFIX_LENGTHS
            .into_iter()
            .filter(|&length| length >= 48);
        found.extend(lengths.map(|length| nat64_embedded(address, length)));
        if found.iter().any(|inner| inner.octets()[0] != 0) {
            found.retain(|inner| inner.octets()[0] != 0);
        }
    }
    found
}

/// The 32 bits after the prefix. Bits 64 to 71 of the address are skipped.
fn nat64_embedded(address: Ipv6Addr, prefix_length: u8) -> Ipv4Addr {
    let octets = address.octets().into_iter().enumerate();
    let after_prefix = octets.skip(usize::from(prefix_length / 8));
    let wanted = after_prefix.filter(|&(index, _)| index != 8).take(4);
    Ipv4Addr::from_bits(wanted.fold(0, |bits, (_, octet)| bits << 8 | u32::from(octet)))
}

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

#[cfg(test)]
mod tests {
    use super::*;

    fn guard(allowed: &str, denied: &str) -> Guard {
        let parse = |list: &str| {
            list.split_whitespace()
                .map(|n| n.parse().unwrap())
                .collect()
        };
        Guard {
            allowed: parse(allowed),
            denied: parse(denied),
            nat64_prefixes: Vec::new(),
        }
    }

    #[track_caller]
    fn assert_verdict(guard: &Guard, permitted: bool, addresses: &str) {
        for address in addresses.split_whitespace() {
            assert_eq!(
                guard.permits(address.parse().unwrap()),
                permitted,
                "{address}"
            );
        }
    }

    #[test]
    fn refuses_both_ends_of_each_special_ipv4_range() {
        let ends = "0.0.0.0 0.255.255.255  10.0.0.0 10.255.255.255  100.64.0.0 100.127.255.255
        127.0.0.0 127.255.255.255  169.254.0.0 169.254.255.255  172.16.0.0 172.31.255.255
        192.0.0.0 192.0.0.8 192.0.0.11 192.0.0.255  192.0.2.0 192.0.2.255
        192.88.99.0 192.88.99.255  192.168.0.0 192.168.255.255  198.18.0.0 198.19.255.255
        198.51.100.0 198.51.100.255  203.0.113.0 203.0.113.255  224.0.0.0 239.255.255.255
        240.0.0.0 255.255.255.255";
        assert_verdict(&Guard::default(), false, ends);
    }

    #[test]
    fn permits_their_neighbours() {
        let neighbours = "1.0.0.0 9.255.255.255 11.0.0.0 100.63.255.255 100.128.0.0 126.255.255.255
        128.0.0.0 169.253.255.255 169.255.0.0 172.15.255.255 172.32.0.0 192.0.0.9 192.0.0.10
        192.0.1.0 192.0.3.0 192.88.98.255 192.88.100.0 192.167.255.255 192.169.0.0
        198.17.255.255 198.20.0.0 198.51.99.255 198.51.101.0 203.0.112.255 203.0.114.0
        223.255.255.255";
        assert_verdict(&Guard::default(), true, neighbours);
    }

    #[test]
    fn permits_only_global_unicast_ipv6() {
        let refused = ":: ::1 ::8.8.8.8 ::ffff:0:8.8.8.8 64:ff9b:1::808:808 100::1 100:0:0:1::1
        1fff::1 2001:1::4 2001:2::1 2001:10::1 2001:1ff::1 2001:db8::1 3fff:fff::1 4000::1
        5f00::1 fc00::1 fd00:ec2::254 fe80::1 fec0::1 ff02::1 ff0e::1";
        assert_verdict(&Guard::default(), false, refused);
        let permitted = "2001:1::1 2001:3::1 2001:4:112::1 2001:20::1 2001:200::1 2001:db9::1
        2620:4f:8000::1 2a00::1 3fff:1000::1";
        assert_verdict(&Guard::default(), true, permitted);
    }

    #[test]
    fn judges_the_ipv4_address_inside_an_ipv6_one() {
        let private = "::ffff:10.0.0.1 64:ff9b::10.0.0.1 2002:a00:1::808:808
        2001:0:a00:1::f7f7:f7f7 2001:0:808:808::f5ff:fffe";
        assert_verdict(&Guard::default(), false, private);
        assert_verdict(&guard("10.0.0.0/8", ""), true, private);

        let public = "::ffff:8.8.8.8 64:ff9b::8.8.8.8 2002:808:808::1 2001:0:909:909::f7f7:f7f7";
        assert_verdict(&Guard::default(), true, public);
        assert_verdict(&guard("::/0", "8.8.8.0/24"), false, public);
    }

    #[test]
    fn denied_networks_win() {
        let guard = guard("10.0.0.0/8 fd00::/8", "10.1.0.0/16 fd00::5 8.8.8.8");
        assert_verdict(&guard, true, "10.0.0.1 10.2.0.1 fd00::4 8.8.4.4");
        assert_verdict(&guard, false, "10.1.0.1 fd00::5 8.8.8.8 127.0.0.1");
    }

    #[test]
    fn a_mapped_address_is_ipv4() {
        assert_verdict(&guard("::/0", ""), false, "::ffff:127.0.0.1");
        assert_verdict(&guard("", "::ffff:8.8.8.0/120"), false, "8.8.8.8");
    }

    #[test]
    fn refuses_unclear_networks() {
        for text in [
            "",
            "10/8",
            "010.0.0.0/8",
            "10.0.0.0/33",
            "::/129",
            "10.0.0.0/",
            "a.example",
        ] {
            assert!(text.parse::<Network>().is_err(), "{text}");
        }
    }

    #[test]
    fn refuses_azures_host_agent_unless_it_is_opened() {
        let agent = "168.63.129.16 ::ffff:168.63.129.16 64:ff9b::168.63.129.16";
        assert_verdict(&Guard::default(), false, agent);
        assert_verdict(&Guard::default(), true, "168.63.129.15 168.63.129.17");
        assert_verdict(&guard("168.63.129.16", ""), true, agent);
    }

    #[test]
    fn finds_the_ipv4_address_under_a_named_nat64_prefix_of_each_length() {
        // 192.0.2.33, as in RFC 6052, section 2.4.
        for (prefix, address) in [
            ("2001:db8::/32", "2001:db8:c000:221::"),
            ("2001:db8:100::/40", "2001:db8:1c0:2:21::"),
            ("2001:db8:122::/48", "2001:db8:122:c000:2:2100::"),
            ("2001:db8:122:300::/56", "2001:db8:122:3c0:0:221::"),
            ("2001:db8:122:344::/64", "2001:db8:122:344:c0:2:2100:0"),
            ("2001:db8:122:344::/96", "2001:db8:122:344::192.0.2.33"),
            ("64:ff9b:1:a00::/96", "64:ff9b:1:a00::192.0.2.33"),
        ] {
            let behind = |allowed, denied| Guard {
                nat64_prefixes: vec![prefix.parse().unwrap()],
                ..guard(allowed, denied)
            };
            assert_verdict(&behind("::/0", ""), false, address);
            assert_verdict(&behind("::/0 192.0.2.33", ""), true, address);
            assert_verdict(&behind("::/0 0.0.0.0/0", "192.0.2.33"), false, address);
            assert_verdict(&behind("192.0.2.33", ""), false, address);
        }
        for text in ["2001:db8::/44", "2001:db8::", "10.0.0.0/32"] {
            assert!(text.parse::<Nat64Prefix>().is_err(), "{text}");
        }
    }

    #[test]
    fn an_opened_nat64_range_does_not_open_what_lies_behind_it() {
        let opened = guard("64:ff9b::/32", "");
        let private =
            "64:ff9b::10.9.9.9 64:ff9b:1::10.9.9.9 64:ff9b:1:a09:9:900:: 64:ff9b:1:a:9:909::
        64:ff9b:1:0:a:909:900:0 64:ff9b:1:a09:9:900:808:808 64:ff9b:1::";
        assert_verdict(&opened, false, private);
        assert_verdict(&opened, true, "64:ff9b:1::8.8.8.8 64:ff9b:1:808:8:800::");
        assert_verdict(
            &guard("64:ff9b::/32", "8.8.8.8"),
            false,
            "64:ff9b:1::8.8.8.8",
        );
    }

    #[test]
    fn an_own_address_is_open_on_the_webs_ports_unless_it_is_named() {
        let own = "::ffff:8.8.8.8".parse().unwrap();
        let open_ports =
            |guard: Guard| [80, 443, 3000, 8080].map(|port| guard.permits_own(own, port));
        assert_eq!(open_ports(guard("8.8.4.4", "")), [true, true, false, false]);
        assert_eq!(open_ports(guard("8.8.8.0/24", "")), [true; 4]);
    }

    #[test]
    fn the_ports_of_other_protocols_are_bad() {
        assert!([0, 22, 25, 587, 6667, 10080].into_iter().all(is_bad_port));
        assert!(![80, 81, 443, 3000, 8080, 8443].into_iter().any(is_bad_port));
    }

    #[test]
    fn an_address_for_documentation_is_neither_public_nor_private() {
        let private = |address: &str| is_private(address.parse().unwrap());
        let inside = "10.0.0.1 100.64.0.1 127.0.0.1 169.254.0.1 ::1 fd00::1 ::ffff:192.168.0.1";
        assert!(inside.split(' ').all(private));
        assert!(
            !"8.8.8.8 2a00::1 192.0.2.1 2001:db8::1"
                .split(' ')
                .any(private)
        );
    }
}
