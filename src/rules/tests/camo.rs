//! go-camo's format.

use super::*;

#[test]
fn domain_forms() {
    for (rule, refused, accepted) in [
        (
            "deny||a.test",
            "a.test A.TEST.:81/x",
            "x.a.test xa.test test",
        ),
        ("deny|s|a.test||*", "a.test x.y.a.test", "xa.test a.test.x"),
        ("deny||*.a.test||", "x.a.test x.y.a.test", "a.test"),
        ("deny|s|*.a.test||", "x.a.test", "a.test"),
        ("DENY | S | .A.test. | | |", "a.test x.a.test", "b.test"),
        ("deny||*||", "a a.test 192.0.2.1 [2001:db8::1]", ""),
        (
            "deny||BÜCHER.test",
            "bücher.test xn--bcher-kva.test",
            "bucher.test",
        ),
        (
            "deny||0xc0.0.2.1",
            "192.0.2.1 3221225985 [::ffff:192.0.2.1]",
            "192.0.2.2",
        ),
        ("deny||2001:DB8:0::1", "[2001:db8::1]", "[2001:db8::2]"),
    ] {
        assert_judges(&ruleset(rule), refused, accepted);
    }
}

#[test]
fn path_forms() {
    for (pattern, refused, accepted) in [
        ("|/", "a/ a/?x", "a/x"),
        (
            "|/d/*",
            "a/d/ a/d/x/y a/%64/x a/x/%2e%2E/d/x",
            "a/d a/D/x a/x/d/",
        ),
        ("i|/Dir/*", "a/dIR/x a/%44ir/", "a/dirt"),
        ("i|/ΟΔΟΣ/*", "a/οδος/x a/οδοσ/", "a/οδο/"),
        ("|*/ü.png", "a/%c3%bc.png a/x/ü.png?q", "a/Ü.png a/ü.png.x"),
        ("|/x/../%73%20t/./*", "a/s%20t/1", "a/x/1"),
        ("|/a%2Ab", "a/a*b a/a%2ab", "a/axb"),
        ("|/100%", "a/100% a/100%25", "a/100%2525"),
        ("|/caf%e9", "a/caf%E9", "a/caf%E8 a/café"),
        ("|*F.png", "a/F.png", "a/%2F.png a/%FF.png"),
        ("|/*25*", "a/%2525", "a/%25"),
    ] {
        assert_judges(&ruleset(format!("deny||a|{pattern}")), refused, accepted);
    }
}

#[test]
fn an_ambiguous_path_must_pass_in_both_variants() {
    let sneaky = "a//secret/x a/secret%2fx a/secret%5Cx a/open/..%2Fsecret/x a/x/%2F../secret/y";
    assert_judges(
        &ruleset("deny||a||/secret/*"),
        sneaky,
        "a/open%2Fx a/secret%252Fx",
    );
    assert_judges(&ruleset("deny||a||*//*"), "a/x//y", "a/x%2Fy a/x/y");

    let open = ruleset("allow||a||/open/*");
    assert_judges(
        &open,
        "a/open/..%2Fsecret a/open%2Fx a//open/x",
        "a/open//x a/open/x%2Fy",
    );
    let bucket = ruleset("allow||a||/o/img%2F*");
    assert_judges(
        &bucket,
        "a/o/img/x a/o/img/x%2Fy a/o/img%2F..%2Fx",
        "a/o/img%2fx",
    );
}

#[test]
fn a_denial_names_its_rule() {
    let rules = ruleset("allow|s|a.test\r\n\r\ndeny||x.a.test\r\n");
    let reason = |url: &str| rules.judge(&url.parse().unwrap()).unwrap_err().to_string();
    assert_eq!(
        reason("http://x.a.test/"),
        "denied by the rule at rules.txt:3"
    );
    assert_eq!(reason("http://b.test/"), "no allow rule matches");
}

#[test]
fn many_stars_finish() {
    let rules = ruleset(format!("deny||a||/{}*b*", "*a".repeat(200)));
    let long = "a".repeat(8000);
    assert_judges(&rules, &format!("a/{long}b"), &format!("a/{long}"));
}

#[test]
fn each_mistake_says_what_would_be_right() {
    assert_mistakes(
        "deny||ok.test",
        &[
            ("denny|s|a.test||", "did you mean `deny`?"),
            ("deny|a.test", "domain flag"),
            ("deny|s||", "domain is missing"),
            ("deny||a.test|/x", "path flag"),
            ("deny||a.test||/x|y", "five fields"),
            ("deny||ex*ample.test", "whole first label"),
            ("deny||*example.test", "whole first label"),
            ("deny||a.*.test", "whole first label"),
            ("deny||*.*.test", "whole first label"),
            ("deny||http://*.a.test/x", "write `*.a.test`"),
            ("deny||a.test:80", "write `a.test`"),
            ("deny||a..test", "neither a name nor an address"),
            ("deny||192.0.2.0/24", "--deny-network"),
            ("deny||*.192.0.2.1", "--deny-network"),
        ],
    );
}

#[test]
fn a_path_that_would_not_do_what_it_says_is_an_error() {
    assert_mistakes(
        "Title\n# a|b\n// a|b\n; a|b\ndeny||b",
        &[
            ("deny||a||x.png", "write `/x.png`"),
            ("deny||a||/x?y", "put its whole URL on a line"),
            ("deny||a||/x/.*", "no regular expression"),
            (r"deny||a||/.*\.png", "no regular expression"),
        ],
    );
    assert_example(
        "deny||a||/x/%2E*\ndeny||a||/%3F%24",
        "a/x/.git a/%3F$",
        "a/x/y",
    );
}

#[test]
fn a_comment_may_follow_a_rule() {
    for (rule, refused, accepted) in [
        ("deny|s|a.test|| # spam", "a.test x.a.test/y", "b.test"),
        ("deny|s|a.test||# spam | ham", "a.test/y", "b.test"),
        ("deny||a.test|| // why", "a.test/y", "b.test"),
        ("deny||a.test|| //why", "a.test/y", "b.test"),
        ("deny | | a.test | | //x", "a.test//x", "a.test/y"),
        ("deny||a.test ; why", "a.test/y", "b.test"),
        ("deny||a.test||*\t# why", "a.test/y", "b.test"),
        ("deny||a.test|i|/x ; why", "a.test/X", "a.test/y"),
        ("deny||a.test||/x;y", "a.test/x;y", "a.test/x"),
        ("deny||a.test||//x", "a.test//x", "a.test/y"),
        ("allow||a.test|| # ours", "b.test", "a.test/y"),
    ] {
        assert_example(rule, refused, accepted);
    }
}

#[test]
fn the_example_of_every_form_does_what_it_says() {
    assert_example(
        include_str!("../../../rulesets/example.txt"),
        "ads.example.com a.tracker.example tracker.example me.pages.example example.org/private/a
         a.example.net/DRAFTS/a any.example/x/pixel.gif xn--bcher-kva.example 192.0.2.7
         [2001:db8::7] example.org/users/me/scans/a.jpg short.example",
        "x.ads.example.com pages.example example.org/Private/a any.example/a.gif",
    );
}

#[test]
fn the_allow_list_example_does_what_it_says() {
    assert_example(
        include_str!("../../../rulesets/allow-list.txt"),
        "other.example cdn.example.net/them/a uploads.example.com/quarantine/a",
        "example.com/a uploads.example.com/a cdn.example.net/our-team/a badges.example.org/a.SVG",
    );
}
