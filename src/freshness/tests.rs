//! What clients are told and what the cache may do, from the headers of each hop.

use proptest::prelude::*;

use super::*;
use crate::headers::list::typed;

const NOON: &str = "Mon, 21 Dec 2026 12:00:00 GMT";

/// A hop from lines in which `cc` stands for `cache-control`.
fn hop((status, lines): (u16, &str)) -> Hop {
    Hop::of(status, typed(&lines.replace("cc: ", "cache-control: ")))
}

/// The caching headers that a client gets, which a cache does not change, and what the cache may do.
fn verdict(
    redirects: &[(u16, &str)],
    last: (u16, &str),
    settings: Settings,
) -> (HeaderMap, Option<Freshness>) {
    verdict_under(Duration::ZERO, redirects, last, settings)
}

fn verdict_under(
    floor: Duration,
    redirects: &[(u16, &str)],
    last: (u16, &str),
    settings: Settings,
) -> (HeaderMap, Option<Freshness>) {
    let hops = Hops {
        redirects: redirects.iter().copied().map(hop).collect(),
        locations: Vec::new(),
        last: hop(last),
        had_credentials: false,
    };
    let now = httpdate::parse_http_date(NOON).unwrap();
    let mut plain = HeaderMap::new();
    let mut cached = HeaderMap::new();
    super::judge(&hops, &settings, now, &mut plain);
    let Storable {
        freshness, basis, ..
    } = judge_for_cache(&hops, &settings, floor, now, &mut cached);
    assert_eq!(plain, cached);
    let is_of_use = freshness != Freshness::expired(freshness.age) || !basis.is_empty();
    (plain, is_of_use.then_some(freshness))
}

fn freshness(
    redirect: Option<(u16, &str)>,
    response: &str,
    settings: Settings,
) -> Option<Freshness> {
    verdict(redirect.as_slice(), (200, response), settings).1
}

fn with_default(seconds: u64) -> Settings {
    Settings {
        default_max_age: Some(Duration::from_secs(seconds)),
        ..Settings::default()
    }
}

/// What a client is told of a response's lifetime, behind 302s with these headers.
fn imposed(redirects: &[&str], status: u16, own: &str) -> String {
    let redirects: Vec<_> = redirects.iter().map(|&lines| (302, lines)).collect();
    let (client, _) = verdict(&redirects, (status, own), Settings::default());
    let values = [CACHE_CONTROL, AGE, EXPIRES].map(|name| client.get_all(name));
    let texts = values.iter().flatten().map(|value| value.to_str().unwrap());
    texts.collect::<Vec<_>>().join(" | ")
}

/// How many seconds it is fresh for, and whether it is shared.
fn judge(redirect: Option<(u16, &str)>, response: &str) -> Option<(u64, bool)> {
    let freshness = freshness(redirect, response, Settings::default())?;
    Some((freshness.fresh_for.as_secs(), freshness.is_shareable))
}

/// The seconds of `stale-while-revalidate` and `stale-if-error`, under `--cache-stale 500s`.
fn stale_for(redirect: Option<(u16, &str)>, response: &str) -> [u64; 2] {
    let defaults = Settings {
        default_stale_if_error: Duration::from_secs(500),
        ..Settings::default()
    };
    let found = freshness(redirect, response, defaults).unwrap();
    [found.stale_while_revalidate(), found.stale_if_error()].map(|time| time.as_secs())
}

#[test]
fn a_response_is_served_stale_for_what_is_left_of_the_time_that_it_names() {
    let both = "cc: max-age=9, stale-while-revalidate=30, Stale-If-Error=\"60\"";
    for (more, wanted) in [
        ("", [30, 60]),
        ("age: 49", [0, 20]),
        ("cc: stale-if-error=0", [30, 0]),
        ("cc: stale-while-revalidate=soon, stale-if-error", [0, 0]),
        ("cc: no-cache", [0, 0]),
        ("cc: must-revalidate", [0, 0]),
        ("cc: proxy-revalidate", [0, 0]),
        ("cc: s-maxage=9", [0, 0]),
    ] {
        assert_eq!(
            stale_for(None, &format!("{both}\n{more}")),
            wanted,
            "{more}"
        );
    }
    for (lines, wanted) in [
        ("", [0, 500]),
        ("expires: 0", [0, 500]),
        ("cc: max-age=0, stale-while-revalidate=30", [30, 500]),
        ("pragma: no-cache", [0, 0]),
    ] {
        assert_eq!(stale_for(None, lines), wanted, "{lines}");
    }
    for (status, lines, wanted) in [
        (301, "", [30, 60]),
        (302, "cc: max-age=20", [11, 60]),
        (302, "cc: max-age=1, stale-if-error=4", [0, 4]),
        (302, "cc: max-age=999, must-revalidate", [0, 0]),
    ] {
        assert_eq!(stale_for(Some((status, lines)), both), wanted, "{lines}");
    }
}

#[test]
fn the_default_lifetime_is_for_a_response_that_states_none_and_its_redirects() {
    let defaults = with_default(9000);
    for (redirect, response, wanted) in [
        (None, "age: 99999", Some(9000)),
        (
            None,
            "last-modified: Sat, 01 Jan 2000 00:00:00 GMT",
            Some(9000),
        ),
        (None, "cc: max-age=5", Some(5)),
        (None, "cc: no-cache", Some(0)),
        (Some((301, "")), "", Some(9000)),
        (Some((302, "")), "", Some(9000)),
        (Some((302, "cc: max-age=60")), "", Some(60)),
        (Some((302, "cc: no-cache")), "", None),
        (Some((302, "")), "cc: max-age=5", None),
    ] {
        let found = freshness(redirect, response, defaults);
        let seconds = found.map(|found| found.fresh_for.as_secs());
        assert_eq!(seconds, wanted, "{redirect:?} {response}");
    }
}

#[test]
fn a_response_is_fresh_for_what_is_left_of_its_lifetime() {
    for (seconds, lines) in [
        (
            60,
            "cache-control: Max-Age=\"60\", proxy-revalidate\nset-cookie: a=b",
        ),
        (10, "cache-control: max-age=60\ncache-control: s-maxage=10"),
        (
            60,
            "cache-control: max-age=60\nexpires: 0\npragma: no-cache\nage: soon",
        ),
        (15, "cache-control: max-age=60\nage: 45, 1"),
        (
            30,
            "cache-control: max-age=60\nage: 5\ndate: Mon, 21 Dec 2026 11:59:30 GMT",
        ),
        (120, "expires: Monday, 21-Dec-26 12:02:00 GMT"),
        (
            60,
            "date: Mon, 21 Dec 2026 13:00:00 GMT\nexpires: Mon, 21 Dec 2026 13:01:00 GMT",
        ),
        (360, "last-modified: Mon, 21 Dec 2026 11:00:00 GMT"),
        (86_400, "last-modified: Sat, 01 Jan 2000 00:00:00 GMT"),
        (1 << 31, "cache-control: max-age=99999999999999999999999"),
        (0, "cache-control: immutable"),
        (0, "cache-control: note=\"a, max-age=60\""),
        (60, "cache-control: note=\"a, no-store, b\", max-age=60"),
        (0, ""),
    ] {
        assert_eq!(judge(None, lines), Some((seconds, true)), "{lines}");
    }
}

#[test]
fn a_response_that_asks_not_to_be_cached_is_never_fresh_or_shared() {
    let old = "last-modified: Sat, 01 Jan 2000 00:00:00 GMT\n";
    for lines in [
        "cache-control: No-Cache, max-age=60",
        "cache-control: max-age=0",
        "cache-control: max-age=-1",
        "cache-control: max-age=60, s-maxage=0",
        "cache-control: max-age=60\nage: 99999999999999999999999",
        "cache-control: max-age=60\nage: 18446744073709551615",
        "expires: 0",
        "cache-control: max-age=3600\ncache-control: max-age=0",
        "cache-control: public\npragma: no-cache",
        "cache-control: max-age",
        "pragma: No-Cache",
    ] {
        assert_eq!(
            judge(None, &format!("{old}{lines}")),
            Some((0, false)),
            "{lines}"
        );
    }
    for lines in [
        "cache-control: max-age=60, NO-STORE",
        "cache-control: max-age=60; private",
        "cache-control: no-cache no-store",
        "cache-control: note=\"é\", no-store",
        "cache-control: max-age=60\nvary: accept, *",
    ] {
        assert_eq!(judge(None, &format!("{old}{lines}")), None, "{lines}");
    }
}

#[test]
fn a_redirect_lowers_the_freshness_to_its_own() {
    for (status, lines, wanted) in [
        (302, "", None),
        (307, "cache-control: private, max-age=60", None),
        (302, "cache-control: max-age=60\nage: 20", Some((40, true))),
        (302, "cache-control: max-age=99999", Some((9000, true))),
        (301, "", Some((3600, true))),
        (301, "cache-control: no-cache", Some((0, false))),
        (308, "vary: *", None),
    ] {
        assert_eq!(
            judge(Some((status, lines)), "cache-control: max-age=9000"),
            wanted,
            "{status} {lines}"
        );
    }
}

#[test]
fn a_response_is_no_more_cacheable_than_its_redirects() {
    let year = "cc: public, max-age=31536000, immutable\nage: 1000";
    for (redirects, wanted) in [
        (&["cc: max-age=60"][..], "public, max-age=60"),
        (&["cc: max-age=60\nage: 20"], "public, max-age=40"),
        (
            &["cc: max-age=9", "", "cc: max-age=60"],
            "public, max-age=9",
        ),
        (&["cc: max-age=soon"], "public, max-age=0"),
        (&["expires: 0"], "public, max-age=0"),
        (&["pragma: no-cache"], "public, max-age=0"),
        (
            &["cc: max-age=0, s-maxage=9"],
            "public, max-age=0, s-maxage=9",
        ),
        (&["cc: s-maxage=9"], "public, max-age=31535000, s-maxage=9"),
        (&["cc: private"], "private, max-age=31535000"),
        (
            &["cc: max-age=9", "cc: must-revalidate"],
            "public, max-age=9, must-revalidate",
        ),
        (
            &["cc: no-cache, no-store, must-revalidate"],
            "no-cache, no-store",
        ),
    ] {
        assert_eq!(imposed(redirects, 200, year), wanted, "{redirects:?}");
    }
}

#[test]
fn a_redirect_that_says_nothing_stricter_changes_nothing() {
    for redirect in [
        "",
        "cc: public",
        "cc: max-age=999",
        r#"cc: a="b, max-age=1", private="c""#,
    ] {
        assert_eq!(
            imposed(
                &[redirect],
                200,
                "cc: max-age=60, immutable\nage: 5\nexpires: 0"
            ),
            "max-age=60, immutable | 5 | 0"
        );
    }
}

#[test]
fn a_redirect_limits_every_way_to_last_and_lengthens_none() {
    let old = "last-modified: Sat, 01 Jan 2000 00:00:00 GMT";
    for (status, own, wanted) in [
        (200, "expires: Fri, 01 Jan 2100 00:00:00 GMT", "max-age=60"),
        (200, "cc: max-age=9, s-maxage=999", "max-age=9, s-maxage=60"),
        (200, "cc: max-age=9, stale-if-error=999", "max-age=9"),
        (
            200,
            "cc: max-age=999, private, no-transform",
            "private, max-age=60, no-transform",
        ),
        (200, old, "max-age=60"),
        (200, "", "max-age=0"),
        (200, r#"cc: note="max-age=999""#, "max-age=0"),
        (202, old, "max-age=0"),
        (200, "cc: max-age=999.0", "max-age=0"),
        (200, "cc: max-age=999\nage: 990", "max-age=9"),
        (
            200,
            "pragma: no-cache\nexpires: Fri, 01 Jan 2100 00:00:00 GMT",
            "max-age=0",
        ),
    ] {
        assert_eq!(imposed(&["cc: max-age=60"], status, own), wanted, "{own}");
    }
}

#[test]
fn only_a_response_that_states_no_lifetime_gets_the_default() {
    for (status, lines, wanted) in [
        (200, "", Some("max-age=60")),
        (206, "age: 999", Some("max-age=60")),
        (
            200,
            "last-modified: Sat, 01 Jan 2000 00:00:00 GMT",
            Some("max-age=60"),
        ),
        (
            200,
            "cc: public\ncc: no-transform",
            Some("public, no-transform, max-age=60"),
        ),
        (202, "", None),
        (200, "cc: max-age=0", None),
        (200, "cc: s-maxage=9", None),
        (200, "cc: no-cache", None),
        (200, "cc: no-store", None),
        (200, "cc: private", None),
        (200, "expires: 0", None),
        (200, "pragma: no-cache", None),
    ] {
        let (before, _) = verdict(&[], (status, lines), Settings::default());
        let (after, _) = verdict(&[], (status, lines), with_default(60));
        match wanted {
            Some(wanted) => assert!(
                after[CACHE_CONTROL] == wanted && !after.contains_key(AGE),
                "{after:?}"
            ),
            None => assert_eq!(after, before),
        }
    }
}

#[test]
fn a_placeholder_is_given_no_lifetime_that_a_browser_could_guess() {
    for (redirects, own, wanted) in [
        (&[][..], "", "no-cache"),
        (&[], "cc: max-age=9", "max-age=9"),
        (&["cc: max-age=60"], "", "max-age=0"),
        (&["cc: private, s-maxage=60"], "", "private | no-cache"),
    ] {
        assert_eq!(imposed(redirects, 202, own), wanted, "{redirects:?}");
    }
}

#[test]
fn a_response_varies_only_by_what_can_differ_between_two_fetches() {
    for (members, forwards_address, varies) in [
        ("Accept, Range, Accept-Language, User-Agent", true, false),
        ("X-Forwarded-For", false, false),
        ("Cookie, x-forwarded-for", true, true),
        ("Cookie, *", false, true),
    ] {
        let settings = Settings {
            forwards_address,
            ..Settings::default()
        };
        let line = format!("vary: {members}");
        for (redirect, last) in [(&*line, ""), ("", &*line)] {
            let (client, freshness) = verdict(&[(301, redirect)], (200, last), settings);
            let told = client.get(VARY).map(|value| value.to_str().unwrap());
            assert_eq!(told, varies.then_some("*"), "{members}");
            assert_eq!(freshness.is_none(), varies, "{members}");
        }
    }
}

proptest! {
    #![proptest_config(crate::util::seeded_cases(512))]

    #[test]
    fn our_cache_keeps_nothing_fresh_for_longer_than_it_tells_other_caches(
        hops in prop::collection::vec(prop::sample::subsequence(vec![
            "cc: max-age=30", "cc: s-maxage=90", "cc: public", "cc: no-cache", "cc: private", "age: 20",
            "cc: stale-if-error=9", "expires: Mon, 21 Dec 2026 12:02:00 GMT",
        ], 0..3), 1..4),
        settings in prop::option::of(1..200_u64).prop_map(|seconds| seconds.map(with_default).unwrap_or_default()),
    ) {
        let lines: Vec<_> = hops.iter().map(|lines| lines.join("\n")).collect();
        let redirects: Vec<_> = lines[1..].iter().map(|lines| (301, &**lines)).collect();
        if let (client, Some(freshness)) = verdict(&redirects, (200, &lines[0]), settings) {
            let told = Lifetime::of(StatusCode::OK, &client, httpdate::parse_http_date(NOON).unwrap());
            let left = match told.directives.no_cache {
                Some(_) => Duration::ZERO,
                None => told.shared.unwrap_or_default(),
            };
            prop_assert!(told.directives.private.is_none());
            prop_assert!(freshness.fresh_for <= left.saturating_sub(told.age), "{client:?}");
        }
    }
}

#[test]
fn a_floor_lengthens_our_own_lifetime_and_changes_nothing_for_clients() {
    for (redirect, lines, wanted) in [
        (None, "cc: no-store, max-age=500", [100, 0]),
        (None, "cc: private\nvary: *", [100, 0]),
        (None, "cc: max-age=500\nvary: accept-language", [500, 0]),
        (None, "cc: max-age=500\nage: 99999999999", [100, 0]),
        (None, "cc: max-age=9, stale-if-error=60", [100, 60]),
        (None, "cc: no-cache, stale-if-error=60", [100, 0]),
        (Some((302, "")), "cc: max-age=500", [100, 0]),
        (Some((301, "cc: no-store")), "cc: max-age=500", [100, 0]),
    ] {
        let judge = |floor| {
            verdict_under(
                floor,
                redirect.as_slice(),
                (200, lines),
                Settings::default(),
            )
        };
        let (client, found) = judge(Duration::from_secs(100));
        let found = found.unwrap();
        let times = [found.fresh_for, found.stale_if_error()].map(|time| time.as_secs());
        assert_eq!(times, wanted, "{lines}");
        assert!(found.is_shareable);
        assert_eq!(client, judge(Duration::ZERO).0);
    }
}
