//! Whole URLs and signed ones, each on a line of its own.

use super::*;
use crate::signature::{Key, Shape};

const IMAGE: &str = "http://a.test/get.php?id=7&a=*";

fn sign(target: &str, shape: Shape) -> String {
    Key::new("a retired key")
        .unwrap()
        .sign(target.as_bytes(), shape)
}

#[test]
fn a_signed_url_stands_for_its_target() {
    let hex = sign(IMAGE, Shape::Hex);
    let nested = sign(&format!("https://other.test{hex}"), Shape::Base64);
    for path in [
        &hex,
        &sign(IMAGE, Shape::Base64),
        &format!("{hex}/cat.png"),
        &nested,
        &sign(IMAGE, Shape::Query),
    ] {
        for prefix in [
            "https://camo.test",
            "http://site.test/a/camo",
            "camo.test",
            "",
        ] {
            for start in [
                "",
                "deny||c.test||\n",
                "[Adblock Plus]\n",
                "URL,Reason\n",
                "Reason;URL\nspam;",
            ] {
                let file = format!("{start}{prefix}{path}");
                assert_example(&file, IMAGE, "a.test/get.php?id=8 a.test camo.test");
            }
        }
    }
    let of_another_site = format!("https://other.test{hex}");
    assert_example(&of_another_site, &of_another_site, "other.test");
    assert_example(&sign("//a.test/", Shape::Hex), "a.test/", "a.test/b.png");
    assert!(errors(format!("deny||camo.test||{hex}")).contains("a line of its own"));
    assert_example("http://a.test/?a&amp;b=$c$", "a.test/?a&b=$c$", "a.test");
    assert!(errors(format!("https://camo.test{hex}6")).contains("cut short or damaged"));
}

#[test]
fn a_whole_url_is_lifted_only_by_an_exception_for_it() {
    for (exception, lifts) in [
        ("a.test", false),
        ("http://a.test/", false),
        ("||a.test^", false),
        ("||a.test/get", false),
        ("||a.test/*.php", false),
        ("/get.php?id=7", false),
        ("https://a.test/get.php", false),
        ("https://a.test/get.php?id=7", true),
        ("||a.test/get.php?id=7", true),
        ("|http://a.test/get.php?id=7|", true),
    ] {
        let list = "http://a.test/get.php?id=7\n||a.test^";
        let mut loaded = vec![load_prefixed(&[("", list), ("except:", exception)])];
        if exception.starts_with(['|', '/']) {
            loaded.push(load(format!("{list}\n@@{exception}")));
        }
        for rules in loaded {
            let verdict = rules.unwrap().0.judge(&url("a.test/get.php?id=7"));
            assert_eq!(verdict.is_ok(), lifts, "{exception}");
        }
    }
    let files = [("", "a.test/b.png"), ("except:", "a.test/b.png?v=2")];
    assert_judges(
        &load_prefixed(&files).unwrap().0,
        "a.test/b.png",
        "a.test/b.png?v=2",
    );
}

#[test]
fn a_rewrite_lifts_no_whole_url() {
    let (rules, _) = load_all(&[
        br"valid .*
        replace \?SESSION=.* <EMPTY>",
        b"http://a.test/b.png?SESSION=1",
    ])
    .unwrap();
    assert_judges(&rules, "a.test/b.png?SESSION=1", "a.test/c.png?SESSION=1");
}
