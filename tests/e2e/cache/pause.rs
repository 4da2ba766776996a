//! Origins that ask for a pause.

use super::*;

fn pause(status: u16, retry_after: &str) -> Vec<u8> {
    raw_response(status, &[&format!("Retry-After: {retry_after}")], b"")
}

#[test]
fn a_pause_gives_every_request_for_that_url_the_same_error() {
    let camod = caching(&["--explain-errors"]);
    for (response, status) in [
        (pause(429, "60"), 404),
        (pause(503, "Fri, 01 Jan 2100 00:00:00 GMT"), 502),
    ] {
        let origin = in_turn(vec![response, png(&[])]);
        let first = camod.get(&origin.url("/"));
        for headers in [
            "Accept-Language: de",
            "Cache-Control: no-cache",
            "Range: bytes=0-1",
        ] {
            let next = camod.get_with(&origin.url("/"), &[headers]);
            assert_eq!(
                (next.status, next.header("proxy-status"), &next.body),
                (status, first.header("proxy-status"), &first.body)
            );
        }
        assert_eq!(origin.requests().len(), 1);
        camod.get(&origin.url("/?other")).assert_png();
    }
    camod.assert_metrics(&["camo_cache_paused_total 6"]);
}

#[test]
fn a_pause_ends_and_no_other_error_is_remembered() {
    let camod = caching(&[]);
    let origin = in_turn(vec![pause(503, "1"), png(&[])]);
    eventually("the pause ends", || {
        camod.get(&origin.url("/")).status == 200
    });
    for response in [
        failure(429),
        failure(503),
        pause(503, "soon"),
        pause(500, "60"),
        pause(404, "60"),
    ] {
        let origin = in_turn(vec![response, png(&[])]);
        assert_ne!(camod.get(&origin.url("/")).status, 200);
        camod.get(&origin.url("/")).assert_png();
    }
}

#[test]
fn during_a_pause_a_stale_image_is_served_and_not_refreshed() {
    for stale in ["stale-if-error", "stale-while-revalidate"] {
        let camod = caching(&[]);
        let stored = png(&[&format!("Cache-Control: max-age=0, {stale}=600")]);
        let origin = in_turn(vec![stored, pause(429, "60")]);
        let url = origin.url("/");
        camod.get(&url).assert_png();
        assert_eq!(
            camod.get_with(&url, &["Cache-Control: no-cache"]).status,
            404
        );
        let response = camod.get(&url);
        response.assert_png();
        assert!(response.source().starts_with("hit; ttl=-") && response.source().ends_with(stale));
        assert_eq!(
            (
                origin.requests().len(),
                camod.metric("camo_cache_refreshes_total")
            ),
            (2, 0)
        );
    }
}

#[test]
fn the_waiters_of_a_fetch_obey_its_pause() {
    let camod = scripted_proxy(&[]);
    let site = Scripted::new();
    let leader = site.ask(&camod, &[]);
    let mut waiter = camod.connect();
    send(&mut waiter, "GET", &sign(&site.url), &[]);
    eventually("it joins", || joins(&camod) == 1);
    site.respond(&pause(503, "60"));
    for client in [leader, waiter] {
        Response::read(client, "GET").assert_refused(502, FETCH_ERROR);
    }
    assert_eq!(site.fetches(), 1);
}
