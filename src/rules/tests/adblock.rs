//! Adblock filters.

use super::*;

const HEADER: &str = "[Adblock Plus 2.0]";

#[test]
fn patterns() {
    for (filter, refused, accepted) in [
        (
            "||a.test^",
            "a.test x.a.test:81/y",
            "xa.test a.test.b.test b.test/a.test/",
        ),
        ("|a.test^", "a.test/x", "x.a.test"),
        ("|a.test|", "a.test/x", "x.a.test"),
        ("||a.test", "a.test x.a.test", "a.testing"),
        (
            "||a.test/tr?",
            "www.a.test/tr?id=1 A.test./TR?",
            "a.test/tr a.test/x/tr? b.test/a.test/tr?",
        ),
        (
            "||a.test/t/*/open^",
            "a.test/t/7/8/open a.test/t/7/open?x",
            "a.test/t/open a.test/t/7/opens",
        ),
        ("||a.test^*/p.gif|", "a.test/x/p.gif", "a.test/x/p.gif?y"),
        (
            "||pixel.",
            "pixel.a.test x.pixel.a.test",
            "apixel.a.test a.test/pixel.gif",
        ),
        ("||a*.test^", "ab.test x.a.test", "ba.test"),
        ("||a.test:81/x", "a.test:81/x", "a.test/x"),
        ("||192.0.2.1/x", "192.0.2.1/x 0xc0.0.2.1/x", "192.0.2.1/y"),
        (
            "||bücher.test/ü",
            "xn--bcher-kva.test/%C3%BC",
            "bücher.test/u",
        ),
        (
            "|https://a.",
            "https://a.test",
            "http://a.test https://x.a.test",
        ),
        ("://t.*/open", "t.a.test/open", "at.a.test/open"),
        (
            "/open.gif?",
            "a.test/x/open.gif?u a.test/%6fpen.gif? a.test/?to=/open.gif?",
            "a.test/open.gif",
        ),
        ("/a%20b/*", "a.test/a%20b/c", "a.test/ab/c"),
        ("/ad|*;x;", "a.test/ad|1;x; a.test/ad%7C;x;", "a.test/ad"),
        ("&event=view", "a.test/?x&event=view", "a.test/?event=view"),
        ("_beacon.", "a.test/my_beacon.gif", "a.test/beacon.gif"),
        (r"/\/p[0-9]{2}\.gif$/", "a.test/P12.gif", "a.test/p1.gif"),
        ("/Pixel.$match-case", "a.test/Pixel.gif", "a.test/pixel.gif"),
    ] {
        assert_example(&format!("{HEADER}\n{filter}"), refused, accepted);
    }
}

#[test]
fn options_are_read_for_a_third_party_image_on_an_unknown_page() {
    let holding = "third-party 3p ~first-party image script,image ~script all important,image method=get \
                   method=~post domain=~b.test|~c.test image,redirect=1x1.gif dnsrewrite=NXDOMAIN to=a.test denyallow=b.test \
                   dnstype=~CNAME dnstype=A|AAAA";
    let failing = "~third-party 1p script ~image xhr,3p ping popup document media domain=b.test \
                   from=b.test|~c.test method=post method=~get removeparam=x csp=script-src \
                   redirect-rule=1x1.gif cname dnsrewrite=b.test badfilter script,nonsense dnstype=TXT dnstype=~A";
    for pattern in ["||a.test^", "/x.gif"] {
        for options in holding.split(' ') {
            assert_example(&format!("{pattern}${options}"), "a.test/x.gif", "b.test/y");
        }
        for options in failing.split(' ') {
            let list = format!("||c.test^\n{pattern}${options}");
            assert_example(&list, "c.test", "a.test/x.gif");
            assert_eq!(ruleset(&list).files[0].not_for_images, 1, "{options}");
        }
    }
    assert_example(
        "/x.gif$to=a.test|~ok.a.test\n/y.gif$image,denyallow=a.test",
        "w.a.test/x.gif b.test/y.gif",
        "ok.a.test/x.gif b.test/x.gif w.a.test/y.gif",
    );
    assert_lints(
        "||c.test^",
        &[
            ("||a.test^$image,nonsense", "cannot use this Adblock option"),
            (r"/a(?=b)\d/$image", "no look-around"),
        ],
    );
    assert_lints(
        "[Adblock]\n||c.test^",
        &[("||https://a.test^", "never matches")],
    );
    assert_mistakes("||c.test^", &[("||*", "names nothing")]);
}

#[test]
fn cosmetic_filters_are_counted_apart_with_no_warning() {
    let list = format!(
        "{HEADER}\n! Title: a\n##.ad\na.test##.ad\na.test,b.test#@#x[y|=z]\na.test#?#a:has(b)\n||c.test^"
    );
    assert_example(&list, "c.test", "a.test b.test");
    let rules = ruleset(&list);
    assert_eq!((rules.rule_count(), rules.files[0].not_for_images), (1, 4));
}

#[test]
fn an_exception_lifts_entries_of_its_own_list_only() {
    let own =
        "@@||img.a.test^\n||a.test^\n/pixel.gif?\n@@/ok/*$image\n||b.test^$important\n@@||b.test^
               @@||c.test^\n@@||a.test/js/$script\n@@||a.test/page/$domain=d.test";
    let spared = "img.a.test a.test/ok/1 d.test/ok/pixel.gif?";
    let refused = "a.test d.test/pixel.gif? b.test a.test/js/ a.test/page/";
    assert_example(own, refused, spared);

    let other = b"c.test\nimg.a.test";
    for files in [[own.as_bytes(), other], [other, own.as_bytes()]] {
        assert_judges(
            &load_all(&files).unwrap().0,
            "c.test img.a.test",
            "x.img.a.test",
        );
    }
}

#[test]
fn an_exception_must_hold_in_each_reading_of_a_path() {
    assert_example(
        "||a.test^\n@@||a.test/ok/",
        "a.test/ok/..%2Fpixel",
        "a.test/ok/x",
    );
}

#[test]
fn badfilter_withdraws_the_filter_that_it_repeats() {
    assert_example(
        "||a.test^$badfilter\n||a.test^\n||b.test/x$image,3p\n||b.test/x$third-party,badfilter,image
         ||c.test^$image\n||c.test^$badfilter\n||e.test^$3p\n||e.test^$3p,badfilter\n||d.test^\n@@||d.test^\n@@||d.test^$badfilter",
        "c.test d.test",
        "a.test b.test/x e.test",
    );
}

#[test]
fn a_title_or_a_broken_name_never_becomes_a_substring_filter() {
    let junk = "Advertising\nads\nimg..test\nimages_\n---\nBad hosts\n*\n/\n.";
    let ordinary = "b.test/Advertising b.test/uploads/img..test b.test/images_1 b.test/a---b";
    for start in [
        "a.test",
        "0.0.0.0 a.test",
        "||a.test^",
        "[Adblock Plus]\n||a.test^",
    ] {
        assert_judges(&published(format!("{start}\n{junk}")).0, "a.test", ordinary);
    }
    assert_judges(
        &published("a.test\n/images/\n-cdn.test\n_img").0,
        "a.test",
        "b.test/images/a my-cdn.test b.test/a_img",
    );
}

#[test]
fn a_doubtful_filter_needs_a_list_that_says_that_it_is_adblock() {
    for (filter, refused) in [
        ("_beacon.", "d.test/my_beacon.gif"),
        ("-ads-", "d.test/my-ads-1"),
        ("http://c.test/*.gif", "c.test/x.gif"),
        ("/images/", "d.test/myimages"),
        ("||www.", "www.d.test"),
    ] {
        assert_mistakes("||a.test/x$image", &[(filter, "blocklist:")]);
        for start in [HEADER, "! Title: a", "! Title: a\n[Adblock Plus]"] {
            assert_example(&format!("{start}\n{filter}"), refused, "e.test");
        }
    }
    assert_example("a.test\n/pixel.gif?", "c.test/pixel.gif?x", "c.test");
}

#[test]
fn a_url_or_a_dotted_name_is_an_entry_and_in_an_adblock_list_a_filter_too() {
    let list = "||f.test/1^\nhttp://a.test/1\n.b.test";
    let entries = "https://a.test/1 b.test";
    let filters = "a.test/12 d.test/?x.b.test";
    assert_example(list, entries, filters);
    assert_example(
        &format!("{HEADER}\n{list}"),
        &format!("{entries} {filters}"),
        "d.test",
    );
}

#[test]
fn filters_without_a_host_are_limited_in_number() {
    let list: String = (0..50_001).map(|number| format!("/p{number}?\n")).collect();
    let (rules, warnings) = published(list);
    assert_judges(&rules, "a.test/p49999?", "a.test/p50000?");
    assert!(warnings.contains("over 50000 filters that name no host"));
}

#[test]
fn names_with_a_star_count_as_filters_without_a_host() {
    let list: String = (0..50_001)
        .map(|number| format!("p{number}-*.test\n"))
        .collect();
    assert!(errors(&list).starts_with("rules.txt:50001: the list has over 50000"));
}

#[test]
fn regular_expressions_are_limited_in_number() {
    let list: String = (0..502)
        .map(|number| format!("/x{number}[a-z]/$image\n"))
        .collect();
    assert!(errors(&list).starts_with("rules.txt:501: the list has over 500"));
    let (rules, warnings) = published(list);
    assert_judges(&rules, "a.test/x499a", "a.test/x500a");
    assert!(warnings.contains("skipped 2 lines, such as this one: the list has over 500"));
}

#[test]
fn a_star_in_a_name_meets_only_the_host() {
    for start in [HEADER, "||c.test^"] {
        for (filter, refused, accepted) in [
            (
                "||*.mov^",
                "a.mov b.a.mov:81/x",
                "a.test/clip.mov a.mov.test mov",
            ),
            ("*.mov^", "a.mov", "a.test/clip.mov"),
            ("||*.mov", "a.mov", "a.test/clip.mov"),
            (
                "||*.top^$denyallow=good.top",
                "a.top",
                "good.top a.test/?from=b.top",
            ),
            (
                "||ad*.test^",
                "ad1.test x.ad.b.test",
                "ad.example/?u=b.test",
            ),
            ("||*-ads-*^", "x-ads-y.test", "a.test/no-ads-here"),
            ("||a.test*pixel.gif^", "a.test/x/pixel.gif", "a.test/y"),
            ("||*.gif^$image\n@@||*.b.gif^", "a.gif b.gif", "a.b.gif"),
        ] {
            assert_example(&format!("{start}\n{filter}"), refused, accepted);
        }
    }
}

#[test]
fn a_block_for_another_blocker_is_left_out() {
    for (condition, holds) in [
        (" ext_ublock", false),
        (" !adguard_ext_safari", true),
        ("(adguard && !adguard_app_ios)", false),
        (" env_mobile || !(env_safari || false) && !!true", true),
    ] {
        let list = format!(
            "||z.test^\n!#if{condition}\n||a.test^\n!#if !other\n||b.test^\n!#else\n||c.test^\n!#endif\n!#else\n||d.test^\n!#endif\n||e.test^"
        );
        if holds {
            assert_example(&list, "a.test b.test e.test", "c.test d.test");
        } else {
            assert_example(&list, "d.test e.test", "a.test b.test c.test");
        }
    }
    let lifting = "||a.test^\n||b.test^\n!#if other\n@@||a.test^\n||b.test^$badfilter\n!#include x.txt\n!#endif";
    assert_example(lifting, "a.test b.test", "c.test");
    let too_deep = format!("!#if {}", "(".repeat(9999));
    let include = (
        "!#include extra/mobile.txt",
        "`extra/mobile.txt` is not loaded",
    );
    assert_lints("||a.test^", &[include]);
    assert_mistakes(
        "||a.test^",
        &[("!#if", "cannot be read"), ("!#if a b", "cannot be read")],
    );
    assert!(errors(too_deep).contains("cannot be read"));
    assert!(errors("||a.test^\n!#if other\nb.test").contains(":2: this block never ends"));
}

#[test]
fn an_overlong_line_is_skipped_only_in_an_adblock_list_or_a_published_one() {
    let long = format!("||b.test^$domain={}", "~x.test|".repeat(40_000));
    for (prefix, start) in [("", HEADER), ("blocklist:", "# list")] {
        let list = format!("{start}\r\n{long}\r\nc.test");
        let (rules, warnings) = load_prefixed(&[(prefix, list)]).unwrap();
        assert_judges(&rules, "c.test", "b.test x.test");
        assert!(reason(&rules, "c.test").ends_with("rules.txt:3"));
        assert!(format!("{warnings:#}").contains(":2: skipped 1 line: the line is longer"));
    }
    assert!(errors(format!("a.test\n{long}")).contains("line 2 is longer"));
}

#[test]
fn a_file_of_exceptions_alone_needs_its_prefix() {
    assert!(errors("@@||a.test^").contains("prefix `except:`"));
    let (_, warnings) = load_prefixed(&[("except:", "@@||a.test^")]).unwrap();
    assert_eq!(warnings.len(), 0);
}

#[test]
fn an_exceptions_star_keeps_to_the_host_too() {
    let list = "||b.test^\n@@||b*.cdn.test^\n||cdn.test^\n||z.test/ads/";
    assert_example(list, "b.test/a.cdn.test/x b.test/?.cdn.test", "b1.cdn.test");
}
