//! Stale responses. An `Age` beyond its lifetime makes a response stale as it arrives.

use super::*;

const EXPIRED: &str = "Cache-Control: max-age=1\r\nAge: 100";
const WHILE_REVALIDATING: &str = "Cache-Control: stale-while-revalidate=600";
const IF_ERROR: &str = "Cache-Control: stale-if-error=600";

impl Response {
    /// `Cache-Status` without its `ttl`, which must be negative.
    #[track_caller]
    fn stale_source(&self) -> String {
        let (before, rest) = self
            .source()
            .split_once("; ttl=-")
            .expect("it is not stale");
        format!("{before};{}", rest.split_once(';').unwrap().1)
    }
}

#[test]
fn clients_get_the_stale_image_at_once_while_one_fetch_refreshes_it() {
    let camod = scripted_proxy(&[]);
    let site = Scripted::fetched_by(&camod, &[EXPIRED, WHILE_REVALIDATING]);
    let first = site.ask(&camod, &["Range: bytes=1-3", "If-None-Match: \"other\""]);
    assert_eq!(Response::read(first, "GET").text(), "PNG");
    let refresh = site.origin.last_request();
    assert_eq!(
        (refresh.header("range"), refresh.header("if-none-match")),
        (None, None)
    );

    let new = image(&[FRESH, WHILE_REVALIDATING], b"new");
    let (start, end) = new.split_at(new.len() - 1);
    let bytes = camod.metric("camo_cache_bytes");
    site.begin(start);
    eventually("the new body begins", || {
        camod.metric("camo_cache_bytes") > bytes
    });
    for _ in 0..3 {
        let response = camod.get(&site.url);
        response.assert_png();
        assert_eq!(
            response.stale_source(),
            "hit; detail=stale-while-revalidate"
        );
    }
    camod.assert_metrics(&[r#"camo_cache_stale_total{reason="revalidating"} 4"#]);
    site.respond(end);
    eventually("the new body", || camod.get(&site.url).text() == "new");
    assert_eq!(
        (site.fetches(), camod.metric("camo_cache_refreshes_total")),
        (2, 1)
    );
}

#[test]
fn a_refresh_revalidates_and_one_that_fails_loses_nothing() {
    let camod = scripted_proxy(&[]);
    let site = Scripted::fetched_by(&camod, &[EXPIRED, WHILE_REVALIDATING, "ETag: \"1\""]);
    let whole = image(&[FRESH, WHILE_REVALIDATING], b"new");
    for response in [
        &failure(503)[..],
        &whole[..whole.len() - 1],
        &raw_response(304, &[FRESH], b""),
    ] {
        let before = site.fetches();
        eventually("a refresh", || {
            camod.get(&site.url).assert_png();
            site.fetches() > before
        });
        assert_eq!(
            site.origin.last_request().header("if-none-match"),
            Some("\"1\"")
        );
        site.respond(response);
    }
    eventually("a fresh entry", || camod.get(&site.url).source() == "hit");
    assert_eq!(
        (
            site.fetches(),
            camod.metric("camo_cache_refresh_failures_total")
        ),
        (4, 2)
    );
}

#[test]
fn a_refresh_that_finds_the_image_gone_or_too_large_ends_the_entry() {
    let camod = scripted_proxy(&["--cache-max-object=8KiB"]);
    let growing = [
        chunked_headers(&format!("{FRESH}, stale-if-error=9")),
        chunk(&noise(9000)),
    ];
    for response in [
        failure(410),
        png(&["Cache-Control: no-store"]),
        growing.concat(),
    ] {
        let site = Scripted::fetched_by(&camod, &[EXPIRED, WHILE_REVALIDATING]);
        site.exchange(&camod, &[], &response).assert_png();
        camod.assert_metrics(&["camo_cache_entries 0", "camo_cache_bytes 0"]);
    }
}

#[test]
fn a_refresh_keeps_its_slot_so_that_a_full_proxy_does_not_pause_its_image() {
    let camod = scripted_proxy(&["--max-requests=1", "--cache-min-ttl=1s"]);
    let site = Scripted::fetched_by(&camod, &[EXPIRED, WHILE_REVALIDATING]);
    eventually("a refresh", || {
        camod.get(&site.url).assert_png();
        site.fetches() == 2
    });
    assert_eq!(camod.get(&Origin::with_png().url("/")).status, 503);
    site.respond(&image(&[FRESH], b"new"));
    eventually("the new body", || camod.get(&site.url).text() == "new");
    assert_eq!(site.fetches(), 2);
}

#[test]
fn a_body_that_breaks_off_costs_neither_its_clients_nor_a_fresh_entry() {
    let camod = scripted_proxy(&["--cache-stale=1h"]);
    let new = image(&[FRESH], b"new");
    let start = &new[..new.len() - 1];
    let site = Scripted::fetched_by(&camod, &[EXPIRED]);
    let leader = site.ask(&camod, &[]);
    let bytes = camod.metric("camo_cache_bytes");
    site.begin(start);
    eventually("the new body begins", || {
        camod.metric("camo_cache_bytes") > bytes
    });
    let mut late = camod.connect();
    send(&mut late, "GET", &sign(&site.url), &[]);
    eventually("it joins", || joins(&camod) == 1);
    site.respond(b"");
    for client in [leader, late] {
        Response::read(client, "GET").assert_png();
    }

    let site = Scripted::fetched_by(&camod, &[FRESH]);
    assert!(
        !site
            .exchange(&camod, &["Cache-Control: no-cache"], start)
            .is_whole
    );
    camod.get(&site.url).assert_png();
}

#[test]
fn an_image_that_has_been_replaced_does_not_come_back_as_stale() {
    let camod = scripted_proxy(&["--cache-stale=1h"]);
    for headers in ["Cache-Control: no-store", "Accept-Language: de"] {
        let site = Scripted::fetched_by(&camod, &[EXPIRED]);
        let new = image(&["Cache-Control: no-store"], b"new");
        assert_eq!(site.exchange(&camod, &[headers], &new).text(), "new");
        assert_eq!(site.exchange(&camod, &[], &failure(503)).status, 502);
    }
}

#[test]
fn with_no_free_slot_nothing_is_refreshed_and_stale_images_are_served() {
    let camod = scripted_proxy(&["--max-requests=1"]);
    let sites =
        [WHILE_REVALIDATING, IF_ERROR].map(|stale| Scripted::fetched_by(&camod, &[EXPIRED, stale]));
    let busy = Scripted::new();
    let client = busy.ask(&camod, &[]);
    for site in &sites {
        camod.get(&site.url).assert_png();
    }
    assert_eq!(sites.each_ref().map(Scripted::fetches), [1, 1]);
    busy.respond(&png(&[]));
    Response::read(client, "GET").assert_png();
}

#[test]
fn a_stale_image_stands_in_for_an_outage() {
    for (flag, stale) in [
        ("--cache-stale=0", &[EXPIRED, IF_ERROR][..]),
        ("--cache-stale=1h", &[EXPIRED]),
        ("--cache-stale=1h", &[]),
    ] {
        let camod = scripted_proxy(&[flag]);
        let site = Scripted::fetched_by(&camod, stale);
        for (response, source) in [
            (failure(503), "fwd=stale; fwd-status=503"),
            (failure(429), "fwd=stale; fwd-status=429"),
            (failure(522), "fwd=stale; fwd-status=522"),
            (Vec::new(), "fwd=stale"),
            (b"nonsense\r\n\r\n".to_vec(), "fwd=stale"),
        ] {
            let served = site.exchange(&camod, &[], &response);
            served.assert_png();
            assert_eq!(
                served.stale_source(),
                format!("{source}; detail=stale-if-error")
            );
        }
        let part = site.exchange(&camod, &["Range: bytes=1-3"], &failure(500));
        assert_eq!((part.status, &*part.text()), (206, "PNG"));
        camod.assert_metrics(&[r#"camo_cache_stale_total{reason="error"} 6"#]);

        for (headers, status) in [(&["Cache-Control: no-cache"][..], 500), (&[], 400)] {
            assert_ne!(site.exchange(&camod, headers, &failure(status)).status, 200);
        }
        let whole = image(stale, b"new");
        site.exchange(&camod, &[], &whole[..whole.len() - 1])
            .assert_png();
        site.exchange(&camod, &[], &failure(503)).assert_png();
        assert_eq!(site.exchange(&camod, &[], &whole).text(), "new");
        assert_eq!(site.exchange(&camod, &[], &failure(503)).text(), "new");
    }
}

#[test]
fn a_stale_image_stands_in_for_either_timeout() {
    for timeout in ["--timeout=1s", "--transfer-timeout=1s"] {
        let camod = scripted_proxy(&["--cache-stale=1h", timeout]);
        let site = Scripted::fetched_by(&camod, &[EXPIRED]);
        camod.get(&site.url).assert_png();
    }
}

#[test]
fn the_waiters_of_a_failed_fetch_get_the_stale_image_with_no_fetch_of_their_own() {
    let camod = scripted_proxy(&["--cache-stale=1h"]);
    // Its response cannot be shared, so it takes a failure for its fetches to be collapsed.
    let site = Scripted::fetched_by(&camod, &[EXPIRED]);
    site.exchange(&camod, &[], &failure(502)).assert_png();
    let leader = site.ask(&camod, &[]);
    let mut waiters = [(); 5].map(|()| camod.connect());
    for waiter in &mut waiters {
        send(waiter, "GET", &sign(&site.url), &[]);
    }
    eventually("all join", || joins(&camod) == 5);
    site.respond(&failure(502));
    for client in waiters.into_iter().chain([leader]) {
        Response::read(client, "GET").assert_png();
    }
    assert_eq!(site.fetches(), 3);
}

#[test]
fn nothing_stale_is_served_against_a_directive_or_past_its_time() {
    let camod = scripted_proxy(&["--cache-stale=1h"]);
    let forbidding = [
        "no-cache",
        "must-revalidate",
        "proxy-revalidate",
        "s-maxage=1",
    ];
    let past = ["stale-while-revalidate=9, stale-if-error=9"];
    for directives in forbidding.into_iter().chain(past) {
        let more = format!("Cache-Control: {directives}");
        let site =
            Scripted::fetched_by(&camod, &[EXPIRED, WHILE_REVALIDATING, "ETag: \"1\"", &more]);
        site.exchange(&camod, &[], &failure(503))
            .assert_refused(502, FETCH_ERROR);
    }
}

#[test]
fn nothing_is_served_stale_once_the_image_is_gone_or_fails_a_check() {
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "deny||127.0.0.1||/denied\n");
    let camod = scripted_proxy(&["--cache-stale=1h", "--filter-ruleset", &rules]);
    let statuses = [401, 403, 404, 410, 451].map(failure);
    let others = [
        raw_response(200, &["Content-Type: text/html"], b"<p>For sale"),
        redirect("/denied", &[]),
        redirect("http://127.0.0.3/", &[]),
    ];
    for response in statuses.iter().chain(&others) {
        for headers in ["Accept-Language: de", "Range: bytes=0-1"] {
            let site = Scripted::fetched_by(&camod, &[EXPIRED]);
            assert!(site.exchange(&camod, &[headers], response).status >= 400);
            site.exchange(&camod, &[], &failure(503))
                .assert_refused(502, FETCH_ERROR);
        }
    }
}

#[test]
fn the_rules_and_the_robot_checks_hold_for_a_stale_image() {
    let scratch = Scratch::new();
    let rules = scratch.write("rules", "# none\n");
    let camod = scripted_proxy(&[
        "--cache-stale=1h",
        "--filter-ruleset",
        &rules,
        "--robot-restrict=*/big/*",
    ]);
    let target = Origin::responding(png(&[FRESH]));
    let site = Scripted::new();
    let moved = redirect(&target.url("/big/a.png"), &[EXPIRED]);
    site.exchange(&camod, &[], &moved).assert_png();
    site.exchange(&camod, &[], &failure(503)).assert_png();
    site.exchange(&camod, &["User-Agent: ExampleBot"], &failure(503))
        .assert_refused(403, "Forbidden");

    // The rules change while the origin is being asked.
    let client = site.ask(&camod, &[]);
    scratch.write("rules", "deny||127.0.0.1||/big/*\n");
    camod.signal("HUP");
    camod.logged_after("Reloaded rules");
    site.respond(&failure(503));
    Response::read(client, "GET").assert_refused(502, FETCH_ERROR);
}

#[test]
fn cache_stale_with_no_cache_stops_the_start() {
    let log = Camod::refusal_to_start(&["--cache-stale=1h"], &[]);
    assert!(log.contains("--cache-stale needs the cache"), "{log}");
}
