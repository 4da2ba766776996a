//! The guard's verdicts on addresses, as a pure function.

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
    let private = "64:ff9b::10.9.9.9 64:ff9b:1::10.9.9.9 64:ff9b:1:a09:9:900:: 64:ff9b:1:a:9:909::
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
    let open_ports = |guard: Guard| [80, 443, 3000, 8080].map(|port| guard.permits_own(own, port));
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
