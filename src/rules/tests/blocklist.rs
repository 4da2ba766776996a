//! Block lists.

use super::*;

#[test]
fn the_example_does_what_it_says() {
    assert_example(
        include_str!("../../../rulesets/blocklist.txt"),
        "ads.example pixel.example/x counter.example tracker.example a.tracker.example
         metrics.example a.b.metrics.example x.beacon.example x.stats.example x.audit.example spy.example
         x.spy.example 192.0.2.7 [2001:db8:bad::1] cdn.example/u/7/b.gif social.example/tr?x a/open-pixel.gif?x",
        "localhost 127.0.0.1 0.0.0.0 x.ads.example x.counter.example xmetrics.example img.metrics.example
         cdn.example social.example",
    );
}

#[test]
fn entries_as_lists_write_them() {
    assert_example(
        "[Adblock Plus 2.0]\n255.255.255.255\tbroadcasthost\nfe80::1%lo0 localhost\n0.0.0.0 0.0.0.0
         ff02::1 ip6-allnodes\n:: A.test. intranet # x|y\n0\u{a0}b.test#x\nBÜCHER.test ! x\n192.0.2.1 ; c.test\n||zip^",
        "a.test intranet b.test xn--bcher-kva.test 0xc0.0.2.1 a.zip",
        "broadcasthost 0.0.0.0 ip6-allnodes c.test",
    );
}

#[test]
fn a_name_that_no_url_can_have_is_skipped_and_counted() {
    let long = "x".repeat(64);
    let list =
        format!("localhost\na..test\n0.0.0.0 {long}.test kept.test\nhttp://{long}.test\n*.168.2");
    assert_judges(&ruleset(&list), "kept.test", "a.test localhost");
    let wanted = "rules.txt:2: skipped 4 lines, such as this one: no URL can have";
    assert!(matches!(&warnings(&list)[..], [only] if only.starts_with(wanted)));
}

#[test]
fn an_entry_may_have_a_star_a_port_or_a_range() {
    assert_example(
        "ads-*.a.test\n0.0.0.0 *.log*.b.test http://c.test/x\nd.test:8080\ne.test?id=1",
        "ads-1.a.test x.log2.b.test c.test/x d.test e.test/?id=1",
        "ads.a.test ads-1.a.testing f.test/ads-1.a.test log2.b.test c.test e.test",
    );
    let range = ruleset("192.0.2.7-192.0.2.9");
    assert_addresses(
        &range,
        "any.test",
        "192.0.2.7 192.0.2.9",
        "192.0.2.6 192.0.2.10",
    );
}

#[test]
fn a_list_with_no_usable_line_is_refused() {
    for (list, wanted) in [
        (
            "! list\n||a.test^$nonsense\n",
            "rules.txt:2: no line is a rule",
        ),
        ("hello\nworld\n", "rules.txt:1: a word with no dot"),
        ("<!DOCTYPE html>\na.test\n", "a web page"),
        (
            "#domain,#severity,#comment\na.test,suspend,\"cut",
            "never closed",
        ),
    ] {
        assert!(errors(list).contains(wanted), "{}", errors(list));
    }
}

#[test]
fn bare_names_are_exact_unless_the_prefix_says_otherwise() {
    let list = "a.test\n0.0.0.0 b.test\nhttp://c.test/\n*.d.test\n192.0.2.1";
    let exact = "a.test b.test c.test x.d.test";
    let below = "x.a.test x.b.test x.y.c.test";
    assert_judges(&ruleset(list), exact, below);
    assert_eq!(ruleset(list).files[0].exact_names, 1);

    let (wide, _) = load_prefixed(&[("domains:", list)]).unwrap();
    assert_judges(&wide, &format!("{exact} {below}"), "xa.test test");
    assert_eq!(wide.files[0].exact_names, 0);
}

#[test]
fn addresses_and_networks_are_closed_behind_any_name() {
    let list = "; drop\n192.0.2.128/25 ; case 1\n192.0.2.130/31\n198.51.100.7\t9\n0xcb.0.113.1
                2001:db8:1::/48\n2001:DB8::7\n||198.51.100.9^\n0.0.0.0 a.test 198.51.100.11";
    assert_example(list, "192.0.2.200 [2001:db8:1::5]", "192.0.2.127");
    assert_addresses(
        &ruleset(list),
        "any.test",
        "192.0.2.128 192.0.2.132 192.0.2.255 ::ffff:192.0.2.129 198.51.100.7 198.51.100.9 198.51.100.11
         203.0.113.1 2001:db8:1:ffff::1 2001:db8::7",
        "192.0.2.127 192.0.3.0 198.51.100.8 0.0.0.9 0.0.0.0 2001:db8:2:: 2001:db8::8",
    );
    // In a hosts file, the first address is where a name is sent. A go-camo rule is about the URL.
    for rules in ["192.0.2.1 a.test", "deny||192.0.2.1||"] {
        assert_addresses(&ruleset(rules), "any.test", "", "192.0.2.1");
    }
}

#[test]
fn the_lines_of_other_servers() {
    let all = "a.test x.y.a.test";
    let none = "b.test xa.test";
    for (list, refused, accepted) in [
        (".a.test", all, none),
        ("address=/a.test/#", all, none),
        ("address=/c.test/.a.test/0.0.0.0 # why", all, none),
        ("server=/a.test/", all, none),
        ("local=/a.test/", all, none),
        ("server:\n  local-zone: \"a.test.\" always_nxdomain", all, none),
        ("local-zone: a.test redirect\nlocal-data: \"a.test A 0.0.0.0\"", all, none),
        ("local-data: 'a.test. 60 IN AAAA ::'", "a.test", "x.a.test"),
        ("a.test CNAME .", "a.test", "x.a.test"),
        ("rpz.local. 300 IN SOA ns. root. 1 2 3 4 5\na.test.RPZ.local. 300 IN CNAME .\n*.a.test.rpz.local. CNAME .", all, none),
        ("$ORIGIN .\nrpz.local IN SOA ns. root. 1 2 3 4 5\n$ORIGIN test.rpz.local.\na CNAME .\n$ORIGIN a.test.rpz.local.\n* CNAME .", all, "a b.test"),
        ("*.a.test 300 IN CNAME *. ; why", "x.a.test", "a.test"),
        (
            "$TTL 2h\n$ORIGIN rpz.test.\n@ IN SOA ns.b.test. root.b.test. (\n 1 ; serial\n 6h 1h\n 1w 2h )
             IN NS b.test.\na.test.rpz.test. CNAME rpz-drop.\n*.a.test A 0.0.0.0",
            all,
            "b.test ns.b.test rpz.test",
        ),
    ] {
        assert_example(list, refused, accepted);
    }
    assert_mistakes(
        "a.test CNAME .",
        &[
            ("b.test CNAME rpz-passthru.", "an `except:` file"),
            ("server=/b.test/192.0.2.53", "blocks nothing"),
            ("local-zone: b.test transparent", "blocks nothing"),
            ("::ffff:0:0/96", "all of IPv4"),
            ("24.0.2.0.192.rpz-ip CNAME .", "only the names"),
        ],
    );
}

#[test]
fn a_url_is_refused_in_either_scheme_and_with_any_query_unless_it_has_one() {
    assert_example(
        "https://a.test/u/7/b.gif\nhttp://b.test:8080/p?id=1#top\nHTTP://C.test\nd.test/ü.png\nhttp://192.0.2.1/x",
        "a.test/u/7/b.gif https://a.test/u/7/b.gif?again a.test./u/%37//b.gif https://b.test/p?id=%31
         c.test/any d.test/%C3%BC.png 192.0.2.1/x",
        "a.test a.test/u/7/b.gifs a.test/u/7/B.gif x.a.test/u/7/b.gif b.test/p b.test/p?id=12 x.c.test 192.0.2.1/y",
    );
}

#[test]
fn a_format_that_is_not_read_is_named() {
    for (list, format, instead) in [
        (
            "-ads.test\n-tracker.test\n+.",
            "regex-urlfilter",
            "urlfilter-fast",
        ),
        (
            "# skip\n-^(file|ftp):\n-(?i)\\.(gif|jpg)$\n-[?*!@=]\n+^https?://a\\.test/",
            "regex-urlfilter",
            "urlfilter-fast",
        ),
        (
            "(\\.|^)ads\\.test$\n^track(er)?[0-9]*[_.-]\na.test",
            "Pi-hole",
            "domains:",
        ),
        ("^ad[sx]?\\.;querytype=A", "Pi-hole", "domains:"),
    ] {
        let error = errors(list);
        assert!(error.contains(format) && error.contains(instead), "{error}");
    }
}
