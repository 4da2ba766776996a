//! Lifetimes, from the headers of a response and of its redirect.

use super::*;
use crate::headers::list::typed;

const NOON: &str = "Mon, 21 Dec 2026 12:00:00 GMT";

fn freshness(
    redirect: Option<(u16, &str)>,
    response: &str,
    defaults: DefaultDirectives,
) -> Option<Freshness> {
    let headers = |lines: &str| typed(&lines.replace("cc: ", "cache-control: "));
    let redirect = redirect.map(|(status, lines)| (status.try_into().unwrap(), headers(lines)));
    Freshness::of(
        redirect.as_slice(),
        (StatusCode::OK, &headers(response)),
        defaults,
        httpdate::parse_http_date(NOON).unwrap(),
    )
}

/// How many seconds it is fresh for, and whether it is shared.
fn judge(redirect: Option<(u16, &str)>, response: &str) -> Option<(u64, bool)> {
    let freshness = freshness(redirect, response, DefaultDirectives::default())?;
    Some((freshness.fresh_for.as_secs(), freshness.is_shareable))
}

/// The seconds of `stale-while-revalidate` and `stale-if-error`, under `--cache-stale 500s`.
fn stale_for(redirect: Option<(u16, &str)>, response: &str) -> [u64; 2] {
    let defaults = DefaultDirectives {
        max_age: None,
        stale_if_error: Duration::from_secs(500),
    };
    let found = freshness(redirect, response, defaults).unwrap();
    [found.stale_while_revalidate, found.stale_if_error].map(|time| time.as_secs())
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
    let defaults = DefaultDirectives {
        max_age: Some(Duration::from_secs(9000)),
        ..DefaultDirectives::default()
    };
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
