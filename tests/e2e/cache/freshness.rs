//! What the cache stores, for how long, and how it revalidates.

use super::*;

const ALWAYS_ASK: &str = "Cache-Control: no-cache";
const OLD: &str = "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT";

#[test]
fn a_badge_never_goes_stale_and_is_stored_once_it_may_be() {
    let camod = caching(&[]);
    for directive in [
        "Cache-Control: no-store",
        "Cache-Control: private, max-age=60",
        ALWAYS_ASK,
        "Expires: 0",
        "Vary: *",
    ] {
        let origin = in_turn(vec![
            image(&[directive, OLD], b"1"),
            image(&[directive, OLD], b"2"),
            image(&[FRESH], b"3"),
            image(&[], b"4"),
        ]);
        assert_eq!(
            [(); 4].map(|()| camod.get(&origin.url("/")).text()),
            ["1", "2", "3", "3"],
            "{directive}"
        );
    }
}

#[test]
fn a_stale_entry_is_revalidated_with_its_own_validator_and_amended() {
    for (validator, condition) in [("ETag: \"1\"", "if-none-match"), (OLD, "if-modified-since")] {
        let origin = in_turn(vec![
            png(&["Cache-Control: max-age=60", "Age: 60", validator]),
            raw_response(
                304,
                &[FRESH, "Content-Type: text/html", "Content-Encoding: gzip"],
                b"",
            ),
        ]);
        let camod = caching(&[]);
        let url = origin.url("/");
        camod.get(&url);
        let renewed = camod.get_with(&url, &["If-None-Match: \"the client's\""]);
        renewed.assert_png();
        assert_eq!(
            (
                renewed.source(),
                renewed.header("cache-control"),
                renewed.header("content-encoding")
            ),
            ("fwd=stale; fwd-status=304", Some("max-age=600"), None)
        );
        let conditions = origin
            .last_request()
            .lines()
            .into_iter()
            .filter(|line| line.starts_with("if-"));
        assert_eq!(
            conditions.collect::<Vec<_>>(),
            [format!(
                "{condition}:{}",
                validator.split_once(':').unwrap().1
            )]
        );
        assert_eq!(camod.get(&url).source(), "hit");
        camod.assert_metrics(&["camo_cache_revalidations_total 1", "camo_cache_entries 1"]);
    }
}

#[test]
fn an_entry_goes_stale_with_time() {
    let origin = in_turn(vec![
        image(&["Cache-Control: max-age=3"], b"old"),
        image(&[FRESH], b"new"),
    ]);
    let camod = caching(&[]);
    let get = || {
        let response = camod.get(&origin.url("/"));
        format!("{} {}", response.text(), response.source())
    };
    assert_eq!([get(), get()], ["old fwd=uri-miss; stored", "old hit"]);
    let mut latest = String::new();
    eventually("the end of the hits", || {
        latest = get();
        latest != "old hit"
    });
    assert_eq!(latest, "new fwd=stale; stored");
}

#[test]
fn a_304_about_another_body_is_not_believed() {
    let moved = |to| redirect(to, &["Cache-Control: max-age=0"]);
    let dated = |body| image(&[ALWAYS_ASK, OLD], body);
    let tagged = |body| image(&[ALWAYS_ASK, "ETag: \"1\""], body);
    let camod = caching(&[]);
    for responses in [
        vec![
            tagged(b"old"),
            raw_response(304, &["ETag: \"2\""], b""),
            tagged(b"new"),
        ],
        vec![
            dated(b"old"),
            raw_response(304, &["ETag: \"2\""], b""),
            dated(b"new"),
        ],
        vec![
            dated(b"old"),
            raw_response(304, &[&OLD.replace("Sat, 01", "Sun, 02")], b""),
            dated(b"new"),
        ],
        vec![
            moved("/pass"),
            tagged(b"old"),
            moved("/fail"),
            raw_response(304, &[], b""),
            moved("/fail"),
            tagged(b"new"),
        ],
    ] {
        let origin = in_turn(responses);
        assert_eq!(
            [(); 2].map(|()| camod.get(&origin.url("/")).text()),
            ["old", "new"]
        );
        assert_eq!(origin.last_request().header("if-none-match"), None);
    }
}

#[test]
fn a_reload_asks_the_origin_and_only_a_real_change_costs_the_entry() {
    let origin = in_turn(vec![
        png(&[FRESH]),
        raw_response(503, &[], b""),
        raw_response(400, &[], b""),
        raw_response(404, &[], b""),
    ]);
    let camod = caching(&[]);
    let url = origin.url("/");
    let statuses = [
        "max-age=60",
        "max-age=0",
        "max-age=0",
        "max-age=60",
        "no-cache",
        "max-age=60",
    ]
    .map(|directive| {
        camod
            .get_with(&url, &[&format!("Cache-Control: {directive}")])
            .status
    });
    assert_eq!(statuses, [200, 502, 404, 200, 404, 404]);
}

#[test]
fn any_kind_of_request_fills_the_cache() {
    let origin = Origin::responding(png(&[FRESH, "Vary: Accept-Language"]));
    let camod = caching(&[]);
    for (method, header) in [
        ("GET", "Range: bytes=0-1"),
        ("GET", "Cache-Control: no-store"),
        ("HEAD", "Accept-Language: de"),
    ] {
        let url = origin.url(&format!("/{}", origin.requests().len()));
        let first = camod.request(method, &sign(&url), &[header]);
        assert_eq!(first.source(), "fwd=uri-miss; stored");
        camod.get(&url).assert_png();
    }
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn a_304_that_forbids_storing_says_so_to_the_client_and_ends_the_entry() {
    let origin = in_turn(vec![
        png(&[FRESH, "ETag: W/\"1\""]),
        raw_response(304, &["Cache-Control: no-store", "ETag: \"1\""], b""),
    ]);
    let camod = caching(&[]);
    camod.get(&origin.url("/"));
    let reloaded = camod.get_with(&origin.url("/"), &[ALWAYS_ASK]);
    reloaded.assert_png();
    assert_eq!(
        [reloaded.header("cache-control"), reloaded.header("etag")],
        [Some("no-store"), Some("W/\"1\"")]
    );
    camod.assert_metrics(&["camo_cache_entries 0"]);
}

#[test]
fn a_conditional_miss_fills_the_cache_though_its_client_has_left_with_a_304() {
    const DATE: &str = "Mon, 21 Dec 2026 12:00:00 GMT";
    let response = png(&[FRESH, "ETag: \"1\"", &format!("Last-Modified: {DATE}")]);
    let (start, rest) = response.split_at(response.len() - 5);
    for (name, value) in [("if-none-match", "\"1\""), ("if-modified-since", DATE)] {
        let camod = scripted_proxy(&[]);
        let site = Scripted::new();
        let client = site.ask(&camod, &[&format!("{name}: {value}")]);
        site.begin(start);
        let first = Response::read(client, "GET");
        assert_eq!(
            (first.status, first.source()),
            (304, "fwd=uri-miss; stored")
        );
        site.respond(rest);
        camod.assert_metrics(&["camo_cache_entries 1"]);
        camod.get(&site.url).assert_png();
        assert_eq!(
            (site.fetches(), site.origin.last_request().header(name)),
            (1, None)
        );
    }
}

#[test]
fn a_reload_for_a_range_fetches_and_stores_the_whole() {
    let origin = in_turn(vec![image(&[FRESH], b"old"), image(&[FRESH], b"new")]);
    let camod = caching(&[]);
    camod.get(&origin.url("/"));
    let part = camod.get_with(&origin.url("/"), &[ALWAYS_ASK, "Range: bytes=1-"]);
    assert_eq!((part.status, &*part.text()), (206, "ew"));
    let whole = camod.get(&origin.url("/"));
    assert_eq!((whole.source(), &*whole.text()), ("hit", "new"));
}

#[test]
fn a_default_lifetime_is_stated_with_or_without_the_cache_and_overrules_no_hop() {
    let origin = Origin::new(|request, out| {
        out.write_all(&match request.target() {
            "/bare" => png(&["Age: 99999", "Date: Sat, 01 Jan 2000 00:00:00 GMT"]),
            "/public" => png(&["Cache-Control: public"]),
            "/badge" => png(&["Cache-Control: no-cache"]),
            "/moved" => redirect("/bare", &[]),
            "/briefly" => redirect("/bare", &["Cache-Control: max-age=600"]),
            _ => redirect("/bare", &["Cache-Control: no-store"]),
        })
    });
    let flags = ["--default-max-age=59m59.5s"];
    let plain = Camod::start(&flags);
    let cached = caching(&flags);
    for (path, wanted, is_stored) in [
        ("/bare", "max-age=3600", true),
        ("/public", "public, max-age=3600", true),
        ("/badge", "no-cache", false),
        ("/moved", "max-age=3600", true),
        ("/briefly", "max-age=600", true),
        ("/secretly", "no-store", false),
    ] {
        let responses = [&plain, &cached, &cached].map(|camod| camod.get(&origin.url(path)));
        for response in &responses {
            assert_eq!(response.header("cache-control"), Some(wanted), "{path}");
            let age = response.header("age").map_or(0, |age| age.parse().unwrap());
            assert!(
                age < 600 && !response.header("date").unwrap().contains("2000"),
                "{response:?}"
            );
        }
        assert_eq!(responses[2].source() == "hit", is_stored, "{path}");
    }
}

#[test]
fn a_bare_304_renews_the_default_lifetime_and_lengthens_no_other() {
    let camod = caching(&["--default-max-age=1h"]);
    for (stated, wanted, next) in [
        ("X: y", "max-age=3600", "hit"),
        (
            "Cache-Control: no-cache",
            "no-cache",
            "fwd=stale; fwd-status=304",
        ),
    ] {
        let origin = in_turn(vec![
            png(&["ETag: \"1\"", stated]),
            raw_response(304, &["Age: 99999"], b""),
        ]);
        camod.get(&origin.url("/")).assert_png();
        let renewed = camod.get_with(&origin.url("/"), &["Cache-Control: no-cache"]);
        assert_eq!(renewed.header("cache-control"), Some(wanted));
        assert_eq!(camod.get(&origin.url("/")).source(), next);
    }
}

#[test]
fn a_stored_or_renewed_response_has_one_date() {
    let camod = caching(&[]);
    let date = "Date: Sat, 01 Jan 2000 00:00:00 GMT";
    let origin = in_turn(vec![
        png(&["ETag: \"1\"", "Age: 1", date]),
        raw_response(304, &[], b""),
    ]);
    for _ in 0..2 {
        let lines = camod
            .get(&origin.url("/"))
            .headers
            .lines()
            .concat()
            .to_lowercase();
        assert_eq!(lines.matches("date: ").count(), 1, "{lines}");
    }
}

#[test]
fn a_304_that_withdraws_a_lifetime_gives_the_default_to_clients_and_cache_alike() {
    let camod = caching(&["--default-max-age=1h"]);
    let origin = in_turn(vec![
        png(&["ETag: \"1\"", "Cache-Control: max-age=0"]),
        raw_response(304, &["Cache-Control: public"], b""),
    ]);
    camod.get(&origin.url("/"));
    let renewed = camod.get(&origin.url("/"));
    let next = camod.get(&origin.url("/"));
    assert_eq!(
        renewed.header("cache-control"),
        Some("public, max-age=3600")
    );
    assert_eq!(next.source(), "hit");
}

#[test]
fn a_304_gives_the_default_lifetime_to_no_entry_that_must_not_have_it() {
    let camod = caching(&["--default-max-age=1h"]);
    let public = "Cache-Control: public";
    let expired = "Expires: 0";
    for (status, stored, updates) in [
        (202, &[public][..], &[][..]),
        (200, &[public, expired], &[public]),
        (200, &[], &[expired]),
    ] {
        let headers = [&["Content-Type: image/png", "ETag: \"1\""], stored].concat();
        let origin = in_turn(vec![
            raw_response(status, &headers, PNG),
            raw_response(304, updates, b""),
        ]);
        camod.get(&origin.url("/")).assert_png();
        for request in [&["Cache-Control: no-cache"][..], &[]] {
            let response = camod.get_with(&origin.url("/"), request);
            let lines = response.headers.lines().concat();
            assert!(
                response.source() != "hit" && !lines.contains("max-age"),
                "{lines}"
            );
        }
    }
}
