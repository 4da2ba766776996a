//! Nutch's format.

use super::*;

#[test]
fn the_example_does_what_it_says() {
    assert_example(
        include_str!("../../../rulesets/nutch.txt"),
        "www.example.org/private/a WWW.example.org.:81/a.TIF x.wiki.example/?a&action=edit
         tracker.example a.b.tracker.example/x any.example/x/a/a/a/b",
        "x.www.example.org/private/a www.example.org/x/private/ www.example.org/?.tif
         wiki.example/?action%3Dedit xtracker.example any.example/a/a/b",
    );
}

#[test]
fn hosts_are_spelled_as_in_every_format() {
    let rules = ruleset(
        "DOMAIN BÜCHER.test.\n denypath .\nhost\t0xc0.0.2.1\nDenyPath .\nHost [2001:db8::1]\nDenyPath .?",
    );
    assert_judges(
        &rules,
        "a.xn--bcher-kva.test 192.0.2.1 [2001:db8:0::1] ftp://bücher.test/ x://BÜCHER.test/a",
        "192.0.2.2 file:/bücher.test",
    );
}

#[test]
fn a_url_without_a_host_meets_the_root_alone() {
    let rules = ruleset("Domain test\nDenyPath /a\nDomain .\nDenyPath /b");
    assert_judges(&rules, "file:/b file:///x/b", "file:/a");
}

#[test]
fn the_closest_and_then_the_first_rule_decides() {
    let rules = ruleset(
        "Domain .\nDenyPath [a-e]\nDomain test\nDenyPath [a-d]\nDomain x.test\nDenyPath [a-c]
         Host x.test\nDenyPath a\nHost x.test\nDenyPath [ab]",
    );
    for (path, line) in [("a", 8), ("b", 10), ("c", 6), ("d", 4), ("e", 2)] {
        let wanted = format!("denied by the rule at rules.txt:{line}");
        assert_eq!(reason(&rules, &format!("x.test/{path}")), wanted);
    }
}

#[test]
fn no_spelling_of_a_path_slips_past() {
    for (rule, refused, accepted) in [
        (
            "DenyPath ^/secret/",
            "a/%73ecret/ a//secret/ a/secret%2fx a/x/..%2Fsecret/",
            "a/%2573ecret/",
        ),
        (
            "DenyPath ^/bücher/",
            "a/bücher/ a/b%c3%bccher/",
            "a/bucher/",
        ),
        ("DenyPath ^/a%20b%C3%BC", "a/a%20bü a/%61%20b%c3%bc", "a/ab"),
        (r"DenyPath ^/a%20\(%c3%bc\)ü", "a/a%20%28ü%29ü", "a/a(ü)ü"),
        ("DenyPath (?i)%2e", "a/a%2Eb", "a/a.b"),
        ("DenyPath ^/(?!bücher/)", "a/x/", "a/bücher/"),
        ("DenyPath /Special:", "a/Special%3AEdit", "a/Special"),
        ("DenyPath ^/a.*z$", "a/%61%0Az a/%61%FF%z", "a/az%0A"),
        ("DenyPathQuery /p[?]x=1", "a/p?x=%31", "a/p%3Fx=1 a/p?x%3D1"),
    ] {
        assert_judges(&ruleset(format!("Host a\n{rule}")), refused, accepted);
    }
}

#[test]
fn a_pattern_over_its_budget_refuses() {
    let rules = ruleset("Host a\nDenyPath (a|aa)+\\1b");
    let wanted = "too much backtracking in the rule at rules.txt:2";
    assert_eq!(reason(&rules, &format!("a/{}", "a".repeat(100))), wanted);
    assert_judges(&rules, "a/aab", "a/aaaa");
}

#[test]
fn each_mistake_says_what_would_be_right() {
    assert_mistakes(
        "Host a.test\nDenyPath x",
        &[
            ("DenyPth /x", "did you mean `DenyPath`?"),
            ("AllowEverything", "`Host` or `Domain` or"),
            ("DenyPath", "needs a value"),
            ("DenyPath /my file", "%20"),
            ("DenyPath *.png", "`.*` is any run"),
            ("Host a.test b.test", "a block of its own"),
            ("Host https://b.test:8443/x", "write `b.test`"),
            ("Domain *.b.test", "`Domain b.test`"),
            ("Host .", "`Domain .`"),
        ],
    );
    assert!(errors("DenyPath /x\nHost a").contains("rules.txt:1: this rule is for no host"));
    assert!(
        errors("Domain a.test\nDomain b.test").contains("rules.txt:1: this block refuses nothing")
    );
    assert_eq!(
        errors("Hots a.test\nDenyPath x\nDenyPath y")
            .lines()
            .count(),
        1
    );
}

#[test]
fn a_line_that_would_not_do_what_it_says_is_an_error() {
    assert_mistakes(
        "Host a.test\nDenyPath x",
        &[
            ("Host b.test", "refuses nothing"),
            ("DenyPath ^private/", "never matches"),
            (r"DenyPath /x\?y", "write DenyPathQuery"),
            ("DenyPath http://a/x", "neither the scheme"),
            ("DenyPath \"^/x\"", "quotes"),
            ("DenyPath /x#y", "the pattern ends here"),
        ],
    );
}
