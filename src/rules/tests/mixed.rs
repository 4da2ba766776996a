//! Files that hold both go-camo's rules and a block list.

use super::*;

#[test]
fn a_rule_that_is_added_to_a_list_drops_none_of_it() {
    for list in [
        "0.0.0.0 a.test\n0.0.0.0 b.test",
        "a.test\nb.test",
        "[Adblock Plus 2.0]\n! Title\n||a.test^\n||b.test^$image",
        "address=/a.test/#\naddress=/b.test/#",
        "http://a.test/\nhttp://b.test/",
        "#domain,#severity\na.test,suspend,\"x\nallow||a.test||\n\"\nb.test,suspend",
        "a.test,suspend,,\"x\nallow||a.test||\n\"\nb.test,suspend",
    ] {
        let rule = "deny|s|mine.test|| # ours";
        for file in [format!("{list}\n{rule}"), format!("{rule}\n{list}")] {
            assert_example(&file, "a.test b.test x.mine.test", "c.test");
        }
    }
}

#[test]
fn among_rules_only_what_can_be_nothing_else_is_an_entry() {
    let rules = String::from_iter((0..9).map(|number| format!("deny||{number}.test||\n")));
    let file = format!(
        "{rules}heading.test\n0.0.0.0 a.test\n||b.test^\n*.c.test\n192.0.2.0/24\n/p.gif$image"
    );
    assert_judges(
        &ruleset(&file),
        "0.test a.test b.test x.c.test 192.0.2.1 d.test/p.gif",
        "heading.test",
    );
    assert!(matches!(&warnings(&file)[..], [only] if only.starts_with("rules.txt:10: skipped")));
}

#[test]
fn a_mistyped_rule_in_a_list_is_still_an_error() {
    assert_mistakes(
        "0.0.0.0 a.test\n0.0.0.0 b.test",
        &[("denny|s|c.test||", "did you mean `deny`?")],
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
