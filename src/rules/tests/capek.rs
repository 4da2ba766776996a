//! Capek's format.

use super::*;

/// What `camod check` would print.
#[track_caller]
fn rewritten(rules: &Ruleset, typed: &str) -> String {
    let approval = rules.judge(&url(typed)).unwrap();
    rules
        .rewritten_as_typed(typed, &approval)
        .unwrap_or_else(|| typed.into())
}

#[test]
fn the_example_does_what_it_says() {
    let example = include_str!("../../../rulesets/capek.txt");
    assert_example(
        example,
        "other.example a.example.com/x.mpeg a.example.com/drafts/x a.example.com/x/x/x",
        "a.example.com/x/x/y.png",
    );
    let rules = ruleset(example);
    assert_eq!(
        rewritten(&rules, "http://old.example.com/a?SESSION=1"),
        "https://img.example.com/archive/a"
    );
    assert_eq!(
        rules.user_agent().unwrap(),
        "examplebot (+https://example.com/bot)"
    );
}

#[test]
fn the_last_match_decides_unless_one_is_marked() {
    let rules = ruleset("valid .*/a.*\ninvalid .*b.*\nVALID .*c LAST\ninvalid .*d.*\nreplace c e");
    assert_judges(&rules, "x/e x/ab x/ad", "x/a x/abc x/dc");
    assert_eq!(rewritten(&rules, "http://x/c"), "http://x/c");
    assert_eq!(
        reason(&rules, "x/e"),
        "no `valid` line of rules.txt matches"
    );
    assert_eq!(reason(&rules, "x/abd"), "denied by the rule at rules.txt:4");
}

#[test]
fn a_url_has_one_host_and_an_optional_default_port() {
    for (pattern, refused, accepted) in [
        (
            r"http://a\.test:80/.*",
            "a.test:81 https://a.test",
            "a.test A.test.:80/x u:p@a.test",
        ),
        (
            r"https://a\.test/x",
            "https://a.test:80/x https://a.test/x?",
            "https://a.test:443/x#y",
        ),
        (r"http://a\.test:.*", "a.test:x@b.test", "a.test:81"),
        (
            r"http://bücher\.test/ü",
            "bücher.test/u",
            "xn--bcher-kva.test/%c3%bc",
        ),
        (
            r"http://192\.0\.2\.1/",
            "192.0.2.2",
            "0xc0.0.2.1 [::ffff:192.0.2.1]",
        ),
        (
            r"http://\[2001:db8::1]:80/",
            "[2001:db8::2]",
            "[2001:db8:0::1]",
        ),
        ("file:///a", "file:///b", "file:/a"),
    ] {
        assert_judges(&ruleset(format!("valid {pattern}")), refused, accepted);
    }
}

#[test]
fn no_spelling_of_a_path_slips_past() {
    let rules = ruleset("valid http://a/open/.*\nvalid http://a/o/img%2F.*\ninvalid .*/x/y\\.mpeg");
    assert_judges(
        &rules,
        "a/open/x/y.mp%65g a/open/x//y.mpeg a/open/..%2Fsecret a/open/%2e%2e%5csecret a//open/x",
        "a/%6Fpen/x a/open//x a/o/img%2fx a/open/x/..%2Fy",
    );
}

#[test]
fn an_exception_holds_in_every_spelling() {
    for (lines, refused, accepted) in [
        (r"valid http://(?!a\.test/).*", "a.test a.test:80", "b.test"),
        (
            r"valid http://(?!a\.test:80/).*",
            "a.test",
            "b.test a.test:81",
        ),
        (
            "valid http://(?!bücher|b/).*",
            "xn--bcher-kva.test b",
            "ü.test",
        ),
        ("valid http://(?!xn--bcher).*", "bücher.test", "ü.test"),
        (
            "valid http://a/(?!no/|a%20b).*",
            "a/no/ a/%6Eo/ a//no/ a/no%2F a/a%20b",
            "a/yes%20/ a/x//y",
        ),
        (
            "valid .*\ninvalid http://(?!a/bücher/).*",
            "b a/x",
            "a/bücher/ a:80/bücher/",
        ),
    ] {
        assert_judges(&ruleset(lines), refused, accepted);
    }
}

#[test]
fn loops_are_counted_in_the_path_and_the_query_apart() {
    assert_judges(
        &ruleset("valid .* last\nloop 2"),
        "a/a/a/a a/a/b/a/c/%61 a/?x=/a/a/a",
        "a/a/a a/a/a?x=/a/a a/b////c/",
    );
    assert_judges(&ruleset("loop 0\nvalid .*"), "", "a/a/a/a/a");
    assert_judges(
        &ruleset("replace /x/ /\nloop 1\nvalid .*"),
        "a/y/y",
        "a/x/y/x/z",
    );
}

#[test]
fn a_rewrite_keeps_the_typed_spelling_where_it_can() {
    for (lines, typed, wanted) in [
        (
            "replace S=[^&]* <empty>\nreplace \\?& \\?",
            "HTTP://A:80/x?S=1&b",
            "HTTP://A:80/x?b",
        ),
        (r"replace \d 1", "http://a:80/2", "http://a/1"),
        ("replace ://a:80/ ://b/", "http://a/x", "http://b/x"),
        (
            r"replace //a\.test/ //b.test/",
            "http://A.test./x",
            "http://b.test/x",
        ),
        (
            "replace ^http: <EMPTY>\nreplace ^ https:",
            "http://a/x",
            "https://a/x",
        ),
        ("replace /x /y", "http://u:p@a/x", "http://u:p@a/y"),
        ("replace a/ b/", "http://u:p@a/x", "http://b/x"),
    ] {
        assert_eq!(
            rewritten(&ruleset(format!("{lines}\nvalid .*")), typed),
            wanted
        );
    }
}

#[test]
fn a_rewrite_cannot_run_away() {
    let doubling = ruleset("valid .*\n".to_owned() + &"replace a aa\n".repeat(64));
    assert_eq!(
        reason(&doubling, "x/a"),
        "made too long by the rule at rules.txt:14"
    );
    let mangling = ruleset("valid .*\nreplace ^http: <EMPTY>");
    assert_eq!(
        reason(&mangling, "x/a"),
        "no longer a URL after the rule at rules.txt:2"
    );
    let stuck = ruleset("valid .*(a|aa)+\\1b");
    assert!(reason(&stuck, &format!("x/{}", "a".repeat(100))).contains("backtracking"));
}

#[test]
fn a_rewritten_url_faces_all_that_follows() {
    let (rules, _) = load_all(&[
        b"allow|s|test\ndeny||c.test",
        b"valid .*\nreplace //a/ //b.test/\nreplace //x/ //c.test/\nreplace //y.test/ //d.test/",
        b"valid .*\ninvalid http://b\\.test/no",
        b"d.test",
    ])
    .unwrap();
    assert_judges(&rules, "x y.test a/no other", "a/yes b.test");
}

#[test]
fn the_user_agent_may_lack_a_part() {
    let agent = |lines| ruleset(format!("valid .*\n{lines}")).user_agent().cloned();
    assert_eq!(agent("robot-id bot").unwrap(), "bot");
    assert_eq!(agent("user-agent by\t us").unwrap(), "camod (by us)");
    assert_eq!(agent(""), None);
}

#[test]
fn each_mistake_says_what_would_be_right() {
    assert_mistakes(
        "valid .*",
        &[
            ("invlaid x", "did you mean `invalid`?"),
            ("invalid x lats", "only `last`"),
            ("invalid x # why", "a line of its own"),
            ("invalid", "needs a value"),
            ("replace x", "<EMPTY>"),
            ("replace x y z", "nothing may follow"),
            ("replace x $1", "no such group"),
            ("replace ü u", "%C3%BC"),
            ("replace x <EMTPY>", "`<EMPTY>`"),
            ("robot-id bot # ours", "a line of its own"),
            ("loop -1", "`loop 2`"),
        ],
    );
    assert!(errors("valid .*\nrobot-id a\x01b").contains("a header cannot hold this"));
}

#[test]
fn a_line_that_would_not_do_what_it_says_is_an_error() {
    assert_mistakes(
        "valid .*\nloop 1",
        &[
            (r"invalid \.mpeg", r"write `.*\.mpeg`"),
            (r"invalid a\.test/.*", "for the whole URL"),
            (r"invalid http://A\.test/.*", "lower case"),
            (r"invalid http://a\.test", r"write `http://a\.test/.*`"),
            ("loop 2", "one `loop`"),
        ],
    );
    assert_lints("valid .*\nrobot-id a", &[("robot-id b", "overrules")]);
    assert_eq!(
        warnings("valid http://\\p{Alpha}+/.*\ninvalid /?http.*\ninvalid http://\\S*"),
        [""; 0]
    );
    assert!(errors("invalid .*x").contains("refuses every URL"));
}
