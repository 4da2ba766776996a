//! Block lists.

use super::*;

#[test]
fn the_example_does_what_it_says() {
    assert_example(
        include_str!("../../../rulesets/blocklist.txt"),
        "ads.example pixel.example/x counter.example tracker.example a.tracker.example
         metrics.example a.b.metrics.example",
        "localhost 127.0.0.1 0.0.0.0 x.ads.example x.counter.example xmetrics.example",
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
fn what_cannot_be_used_is_skipped_and_counted_in_one_warning() {
    let unusable = [
        "||a.test^$third-party",
        "@@||a.test^",
        "a.test##.ad",
        "a.test#@#.ad",
        "a.test,b.test##x[y|=z]",
        "||a.test/ads",
        "||a.test",
        "||a*.test^",
        "|http://a.test|",
        "/ads?|x/",
        "a..test",
        ".a.test",
        "a.test b.test",
        "a.test:80",
        "192.0.2.0/24",
        "192.0.2.7\t9",
        "192.0.2.7 spam",
        "Title",
        "Domain list",
        "invalid name",
        "0.0.0.0 a..test kept.test",
    ];
    let list = format!("ok.test\n{}", unusable.join("\n"));
    assert_judges(
        &ruleset(&list),
        "ok.test kept.test",
        "a.test x.a.test b.test title 0.0.0.9 spam",
    );
    let wanted = "rules.txt:2: skipped 21 lines, such as this one: camod has no Adblock options";
    assert!(matches!(&warnings(&list)[..], [only] if only.starts_with(wanted)));
}

#[test]
fn the_warning_prefers_what_the_operator_can_mend() {
    assert!(warnings(b"ok.test\n@@x\nb\xfccher.test")[0].contains("save the file as UTF-8"));
    assert_lints("ok.test", &[("https://a.test/x", "write `a.test`")]);
}

#[test]
fn a_list_with_no_usable_line_is_refused() {
    for (list, wanted) in [
        ("https://a.test:8443/\n", "write `a.test`"),
        (
            "! list\n||a.test^$image\n",
            "rules.txt:2: no line is a rule",
        ),
        ("hello\nworld\n", "no line is a rule"),
        ("127.0.0.1 localhost\n", "no line is a rule"),
        ("<!DOCTYPE html>\na.test\n", "a web page"),
    ] {
        assert!(errors(list).contains(wanted), "{}", errors(list));
    }
}
