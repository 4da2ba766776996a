//! `except:` files.

use super::*;

fn with_exceptions(rules: &str, exceptions: &str) -> Ruleset {
    load_prefixed(&[("", rules), ("except:", exceptions)])
        .unwrap()
        .0
}

#[test]
fn the_example_does_what_it_says() {
    assert_judges(
        &with_exceptions(
            include_str!("../../../rulesets/blocklist.txt"),
            include_str!("../../../rulesets/except.txt"),
        ),
        "ads.example tracker.example metrics.example",
        "pixel.example x.cdn.tracker.example metrics.example/badge.svg",
    );
}

#[test]
fn any_syntax_lifts_any_entry_but_a_whole_url() {
    for exception in [
        "a.test",
        "0.0.0.0 a.test",
        ".a.test",
        "||a.test^",
        "@@||a.test^",
        "https://a.test/p.gif",
        "||a.test/p.",
        "address=/a.test/#",
    ] {
        for entry in [
            "a.test",
            "*.test",
            "/p.gif$important",
            "||a.test^\n@@||c.test^",
        ] {
            let list = format!("{entry}\nb.test");
            assert_judges(&with_exceptions(&list, exception), "b.test", "a.test/p.gif");
            let (first, _) = load_prefixed(&[("except:", exception), ("", &list)]).unwrap();
            assert_judges(&first, "b.test", "a.test/p.gif");
        }
    }
}

#[test]
fn an_exception_lifts_no_more_than_it_names() {
    let rules = with_exceptions("||test^", "a.test\nhttp://b.test/ok.png");
    assert_judges(
        &rules,
        "x.a.test b.test/other.png",
        "a.test b.test/ok.png?v=2",
    );
    let (rules, _) = load_prefixed(&[("", "||test^"), ("except:domains:", "a.test")]).unwrap();
    assert_judges(&rules, "b.test", "x.a.test");
}

#[test]
fn rules_of_the_other_formats_are_never_lifted() {
    for rules in [
        "deny||a.test||",
        "0.0.0.0 b.test c.test\ndeny||a.test||",
        "allow||b.test||",
        "Host a.test\nDenyPath .*",
        "valid .*\ninvalid http://a.test/.*",
    ] {
        assert_judges(
            &with_exceptions(rules, "a.test\nb.test"),
            "a.test",
            "b.test",
        );
    }
}

#[test]
fn a_listed_address_is_opened_by_its_own_entry_or_by_the_name() {
    let rules = with_exceptions("192.0.2.0/24\nlisted.test", "192.0.2.7\nok.test");
    assert_addresses(&rules, "a.test", "192.0.2.6", "192.0.2.7");
    assert_addresses(&rules, "ok.test", "", "192.0.2.6");
    assert_judges(&rules, "listed.test 192.0.2.6", "192.0.2.7");
}

#[test]
fn an_except_file_holds_no_rules() {
    for (prefixes, content) in [
        ("except:", "allow||a.test||"),
        ("except:nutch:", "Host a.test\nDenyPath .*"),
        ("domains:", "valid .*"),
    ] {
        assert!(load_prefixed(&[(prefixes, content)]).is_err(), "{prefixes}");
    }
}

#[test]
fn a_download_neither_allows_nor_rewrites() {
    let list =
        "a.test\nb.test\ne.test\nf.test\nallow||c.test||\nvalid .*\nreplace d e\nuser-agent x";
    let (rules, _) = load_prefixed(&[("https://lists.test/", list)]).unwrap();
    assert_judges(&rules, "a.test", "d.test");
    assert!(
        rules.capek_files.is_empty() && rules.allow_count() == 0 && rules.user_agent().is_none()
    );
    assert!(load_prefixed(&[("camo:https://lists.test/", "allow||c.test||")]).is_err());
}

#[test]
fn allow_rules_beside_a_list_point_to_except() {
    let allow: &[u8] = b"allow||a.test||";
    let list: &[u8] = b"0.0.0.0 a.test";
    let mixed = [list, allow].join(&b'\n');
    for files in [&[allow, list][..], &[list, allow], &[&mixed]] {
        let warnings: Vec<_> = load_all(files).unwrap().1.lines().collect();
        assert!(
            matches!(&warnings[..], [only] if only.contains("`except:FILE`")),
            "{warnings:?}"
        );
    }
    assert_eq!(load_all(&[allow, b"deny||b.test||"]).unwrap().1.len(), 0);
}
