//! Each line of a file is a rule, a harmless skip or an error, whatever stands around it.

use super::*;

#[test]
fn a_rule_that_is_added_to_a_list_drops_none_of_it() {
    for list in [
        "0.0.0.0 a.test\n0.0.0.0 b.test",
        "a.test\nb.test",
        "a.test#why\nb。test ; why",
        "! Title\n||a.test^\n||b.test^$image",
        "address=/a.test/#\naddress=/b.test/#",
        "http://a.test/\nhttp://b.test/",
        "a.test,suspend\nb.test,suspend",
    ] {
        let rule = "deny|s|mine.test|| # ours";
        for file in [format!("{list}\n{rule}"), format!("{rule}\n{list}")] {
            assert_example(&file, "a.test b.test x.mine.test", "c.test");
        }
    }
}

#[test]
fn among_any_number_of_rules_an_entry_is_an_entry() {
    for count in [1, 7, 8, 30] {
        let rules: String = (0..count)
            .map(|number| format!("deny||{number}.test||\n"))
            .collect();
        let entries = "name.test\nhttp://u.test/1\n0.0.0.0 a.test\n||b.test^\n*.c.test\n192.0.2.0/24\n/p.gif$image";
        for file in [format!("{rules}{entries}"), format!("{entries}\n{rules}")] {
            let refused =
                "0.test name.test https://u.test/1 a.test b.test x.c.test 192.0.2.1 d.test/p.gif";
            assert_example(&file, refused, "x.name.test u.test/12");
        }
    }
}

#[test]
fn a_bare_name_beside_a_rule_for_it_is_an_error() {
    for (rule, is_error) in [
        ("deny||a.test||/x", true),
        ("# why\n\ndeny | s | .A.test. | | /x\n# why", true),
        ("allow|s|a.test||", true),
        ("deny||*.a.test||", true),
        ("deny||www.a.test||/ads/*", true),
        ("deny||xa.test||", false),
        ("deny|s|test||/x", false),
        ("b.test\ndeny||a.test||/x\nc.test", false),
    ] {
        for file in [format!("A.test # ours\n{rule}"), format!("{rule}\na.test")] {
            if is_error {
                assert!(errors(&file).contains("`deny||a.test||`"), "{file}");
            } else {
                assert_example(&file, "a.test", "d.test");
            }
        }
    }
    assert!(
        errors("a.test\ndeny||b.test||\ndeny||a.test||/x").contains(":3: `a.test` stands beside")
    );
    assert_example(
        "http://a.test/1\ndeny||a.test||/x",
        "a.test/1 a.test/x",
        "a.test/2",
    );
    let (rules, _) = load_prefixed(&[("domains:", "a.test\ndeny||a.test||/x")]).unwrap();
    assert_judges(&rules, "x.a.test", "b.test");
}

/// Lines that could refuse or allow something, and that camod cannot use.
const SLIPS: [&str; 52] = [
    "deny b.test",
    "allow b.test",
    "deny *",
    "deny,s,b.test,,",
    "deny:b.test",
    "deny¦s¦b.test¦¦",
    "denny|s|b.test||",
    "|s|b.test||",
    "deny||b.test||x.png",
    "deny||b.test||/get.php?id=7",
    r"deny||b.test||/.*\.png",
    "deny||203.000.113.010||",
    "b.test,",
    "\"b.test\"",
    "b.test spam",
    "c.test, b.test",
    "c.test; b.test",
    "c.test;b.test",
    "- b.test",
    "-b.test",
    "• b.test",
    "b[.]test",
    "b–x.test",
    "b.test/*",
    "//b.test",
    "//b.test/a.png",
    "203.000.113.010",
    "203.0.113",
    "203.0.113.256",
    "203.0.113/24",
    "203.0.113.0/255.255.255.0",
    "203.0.113.0 255.255.255.0",
    "http://203.000.113.010/a.png",
    "<http://b.test/a.png>",
    "http://b.test/a.png,",
    "http://b.test/1,http://b.test/2",
    "htp://b.test/a.png",
    "0.0.0.0 b.test0.0.0.0 c.test",
    "||b.test^||c.test^",
    "||https://b.test/a.png",
    "/ads/",
    "deny all",
    "deny||b.test||/a.png DMCA",
    "deny||b.test||/.*.png",
    "deny||c.test||/*http://b.test/a.png",
    "http://b.test/a.png.",
    "http://b.test/a.png)",
    "http://c.test/a.png||b.test^",
    "c.test*.b.test",
    "||b.test^$3p;image",
    ";b.test;spam",
    "b.test CNAME rpz-passthru.",
];

#[test]
fn a_slip_is_an_error_wherever_it_stands() {
    for slip in SLIPS {
        for good in ["deny||a.test||", "a.test", "||a.test^"] {
            assert_mistakes(good, &[(slip, "")]);
            assert!(
                errors(format!("{slip}\n{good}")).starts_with("rules.txt:1: "),
                "{slip}"
            );
        }
    }
    assert_mistakes(
        "a.test",
        &[
            ("deny b.test", "a rule looks like deny|s|example.com||"),
            ("b.test spam", "blocklist:FILE"),
            ("Spam", "`#` before a heading"),
            ("! Title: Another list", "a --filter-ruleset of its own"),
            ("[Adblock Plus 2.0]", "a --filter-ruleset of its own"),
        ],
    );
}

#[test]
fn a_published_list_skips_and_counts_them() {
    let (rules, warnings) = published(format!("a.test\n{}\nd.test", SLIPS.join("\n")));
    assert_judges(
        &rules,
        "a.test d.test",
        "b.test b.test/a.png 203.0.113.8 e.test/ads/",
    );
    assert!(
        warnings.starts_with("rules.txt:2: skipped 52 lines, such as"),
        "{warnings}"
    );
    assert_eq!(warnings.lines().count(), 1);
}

#[test]
fn a_title_above_the_first_rule_is_skipped_in_every_format() {
    let titles = "Blocked sites (v1.2, 2026/01/02)\n=====\n[spam]\n<Ours>\nDeny list\nHosts blocked 01/02/2026\nDomains,,\n,,\n// ours\n; ours\n";
    for rules in [
        "deny||a.test||",
        "a.test",
        "[Adblock Plus]\n||a.test^",
        "Domain,Reason\na.test,spam",
        "Domain test\nDenyPath .*",
        "loop 2\nvalid http://b/",
    ] {
        assert_example(&format!("{titles}{rules}"), "a.test", "b");
    }
    assert!(errors("allow:\na.test").starts_with("rules.txt:1: "));
    assert_example("Allow list\nallow||a.test||", "b.test", "a.test");
    assert!(errors("Blocked sites\n").starts_with("rules.txt:1: "));
    assert!(load_prefixed(&[("domains:", "zip\na.test")]).is_err());
}

#[test]
fn a_line_of_another_format_after_a_crawlers_rule_is_an_error() {
    for rules in [
        "Host a.test\nDenyPath /x",
        "valid http://b.test/x",
        r"valid \w+://b\.test/\S*",
        "invalid .{0,99}x last",
    ] {
        for more in ["deny||c.test||\n", "c.test\n"] {
            assert!(errors(format!("{rules}\n{}", more.repeat(5))).contains("c.test"));
        }
    }
}

#[test]
fn a_mistyped_rule_in_a_list_is_still_an_error() {
    assert_mistakes(
        "0.0.0.0 a.test\n0.0.0.0 b.test",
        &[("denny|s|c.test||", "did you mean `deny`?")],
    );
    assert_mistakes(
        "deny||a.test||\nb.test\nc.test",
        &[
            ("|s|d.test||", "a rule looks like"),
            ("denny|d.test", "`deny`"),
            ("deny s|d.test||", "a rule looks like"),
        ],
    );
}

#[test]
fn an_exception_of_the_list_lifts_no_rule() {
    assert_example(
        "||a.test^\n@@||x.a.test^\n@@||b.test^\ndeny||b.test||",
        "a.test b.test",
        "x.a.test",
    );
}

#[test]
fn a_title_that_starts_with_a_crawlers_keyword_is_prose() {
    for title in [
        "Invalid https hosts follow",
        "valid http sources",
        "Domain list",
    ] {
        assert_judges(
            &ruleset(format!("{title}\ndeny||a.test||")),
            "a.test",
            "b.test",
        );
    }
}

#[test]
fn two_slashes_start_a_comment_unless_a_host_follows() {
    let comments = "// b.test\n//TODO: b.test\n//deny||b.test||\n//https://b.test/";
    assert_example(
        &format!("{comments}\na.test\n{comments}"),
        "a.test",
        "b.test",
    );
    assert_example("[Adblock Plus]\n//a.test/x", "a.test/x", "a.test/y");
}

#[test]
fn a_line_that_was_appended_to_an_unfinished_one_is_an_error() {
    for (line, is_joined) in [
        ("https://a.test/cat.pngdeny||b.test||/dog.png", true),
        ("https://a.test/1https://b.test/2", true),
        ("deny||a.test||/x.pnghttp://b.test/x", true),
        ("# oursdeny|s|b.test||", true),
        ("# Ours.allow||b.test||", true),
        ("http://a.test/deny|s|b.test||", true),
        ("# ours||b.test^", true),
        ("# 詳細はhttps://b.test/", false),
        ("# deny|s|b.test|| or https://b.test/", false),
        ("https://a.test/https://b.test/?u=http://c.test/", false),
        ("https://a.test/?u%3Dhttp://b.test/", false),
        ("deny||a.test||/deny", false),
    ] {
        let errors = load(format!("deny||c.test||\n{line}")).err();
        let is_error =
            errors.is_some_and(|errors| format!("{errors:#}").contains(":2: this is two lines"));
        assert_eq!(is_error, is_joined, "{line}");
    }
}
