//! Files that hold both go-camo's rules and a block list.

use super::*;

#[test]
fn a_rule_that_is_added_to_a_list_drops_none_of_it() {
    for list in [
        "0.0.0.0 a.test\n0.0.0.0 b.test",
        "a.test\nb.test",
        "a.test;why\nb。test",
        "[Adblock Plus 2.0]\n! Title\n||a.test^\n||b.test^$image",
        "address=/a.test/#\naddress=/b.test/#",
        "http://a.test/\nhttp://b.test/",
        "#domain,#severity\na.test,suspend,\"x\nallow||a.test||\n\"\nb.test,suspend",
        "domain;severity;note\na.test;suspend;\"x\nallow||a.test||\n\"\nb.test;suspend",
        "a.test,suspend,,\"x\nallow||a.test||\n\"\nb.test,suspend",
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
        let rules = String::from_iter((0..count).map(|number| format!("deny||{number}.test||\n")));
        let entries = "name.test\nhttp://u.test/1\n0.0.0.0 a.test\n||b.test^\n*.c.test\n192.0.2.0/24\n/p.gif$image";
        for file in [format!("{rules}{entries}"), format!("{entries}\n{rules}")] {
            let refused =
                "0.test name.test https://u.test/1 a.test b.test x.c.test 192.0.2.1 d.test/p.gif";
            assert_example(&file, refused, "x.name.test u.test/12");
        }
    }
}

#[test]
fn a_bare_name_is_a_heading_only_if_the_very_next_rule_is_for_it() {
    for (after, is_heading) in [
        ("deny||a.test||/x", true),
        ("# why\nAdded in May\n\ndeny | s | .A.test. | | /x", true),
        ("allow|s|a.test||", true),
        ("deny||*.a.test||", false),
        ("deny||x.a.test||", false),
        ("deny||b.test||\ndeny||a.test||/x", false),
        ("b.test\ndeny||a.test||/x", false),
        ("!#if other\ndeny||b.test||\n!#endif", false),
    ] {
        let file = format!("a.test # ours\n{after}");
        assert_eq!(
            ruleset(&file).judge(&url("a.test")).is_ok(),
            is_heading,
            "{after}"
        );
        let is_warned = warnings(&file)
            .iter()
            .any(|it| it.starts_with("rules.txt:1: skipped as a heading"));
        assert_eq!(is_warned, is_heading, "{after}");
    }
    assert_example(
        "http://a.test/1\ndeny||a.test||/x",
        "a.test/1 a.test/x",
        "a.test/2",
    );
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
            ("|s|d.test||", "unknown keyword"),
            ("denny|d.test", "`deny`"),
            ("deny s|d.test||", "`deny`"),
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
fn a_heading_in_angle_brackets_makes_no_web_page() {
    assert_judges(
        &ruleset("<Spam>\ndeny||a.test||\nb.test\nc.test"),
        "a.test b.test",
        "d.test",
    );
}

#[test]
fn a_title_that_starts_with_a_crawlers_keyword_is_prose() {
    for title in [
        "Invalid https hosts follow",
        "valid http sources",
        "DenyPath list from nutch",
    ] {
        assert_judges(
            &ruleset(format!("{title}\ndeny||a.test||")),
            "a.test",
            "b.test",
        );
    }
    assert_judges(
        &ruleset("a.test\nb.test\ninvalid http hosts"),
        "a.test",
        "c.test",
    );
}

#[test]
fn two_slashes_start_a_comment_except_in_a_url_before_the_first_rule() {
    let file = "[Adblock Plus]\n//a.test/x\n// b.test/x\ndeny||c.test||\n//d.test/x";
    assert_example(file, "a.test/x c.test", "b.test/x d.test/x");
}

#[test]
fn an_entry_that_a_rule_turns_into_a_comment_gets_a_warning() {
    for entry in [
        "//b.test",
        "//b.test # why",
        "//b.test:81",
        "//b.test/ # why",
    ] {
        let list = format!("a.test\n{entry}\n");
        assert_judges(&ruleset(&list), "b.test", "c.test");
        let file = format!("{list}deny||c.test||");
        assert_judges(&ruleset(&file), "a.test c.test", "b.test");
        let warnings = warnings(&file);
        assert!(
            matches!(&warnings[..], [it] if it.starts_with("rules.txt:2: skipped as a comment")),
            "{warnings:?}"
        );
    }
    let comments = "// b.test\n//TODO\n//deny||b.test||\na.test\ndeny||c.test||\n//b.test";
    assert!(warnings(comments).is_empty());
}

#[test]
fn a_line_that_was_appended_to_an_unfinished_one_gets_a_warning() {
    for (line, is_joined) in [
        ("https://a.test/cat.pngdeny||b.test||/dog.png", true),
        ("https://a.test/1https://b.test/2", true),
        ("deny||a.test||/x.pnghttp://b.test/x", true),
        ("# oursdeny|s|b.test||", true),
        ("# deny|s|b.test|| or https://b.test/", false),
        ("https://a.test/https://b.test/?u=http://c.test/", false),
        ("https://a.test/?u%3Dhttp://b.test/", false),
        ("deny||a.test||/deny", false),
    ] {
        let warnings = warnings(format!("deny||c.test||\n{line}"));
        let is_warned = warnings
            .iter()
            .any(|it| it.contains(":2: this seems to be two lines"));
        assert_eq!(is_warned, is_joined, "{line}");
    }
}
