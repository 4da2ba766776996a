//! `--cache-min-ttl`, against each way in which a tracker could earn a second fetch.

use super::*;

const FLOOR: [&str; 2] = ["--cache-min-ttl=1h", "--max-size=256"];
const NO_STORE: &str = "Cache-Control: no-store";
const LONG_AGO: &str = "Mon, 01 Jan 2024 00:00:00 GMT";

fn floored(flags: &[&str]) -> Camod {
    caching(&[&FLOOR, flags].concat())
}

/// An origin that hangs up after each response, and has a pixel at `/pixel` to redirect to.
fn tracker(response: Vec<u8>) -> Origin {
    Origin::new(move |request, out| {
        out.write_all(&match request.target() {
            "/pixel" => png(&[NO_STORE]),
            _ => response.clone(),
        })
        .and_then(|()| hang_up())
    })
}

fn fetches(origin: &Origin) -> usize {
    let requests = origin.requests();
    requests
        .iter()
        .filter(|request| request.target() == "/")
        .count()
}

/// A request that has joined the fetch in progress, under `--verbose`.
fn join(camod: &Camod, url: &str) -> TcpStream {
    let mut client = camod.connect();
    let before = joins(camod);
    send(&mut client, "GET", &sign(url), &[]);
    eventually("it joins", || joins(camod) > before);
    client
}

#[test]
fn a_pixel_is_fetched_once_whatever_it_or_its_redirects_say_and_however_it_is_framed() {
    let camod = floored(&["--no-bk", "--allow-credential-urls"]);
    let typed = |status, more| raw_response(status, &["Content-Type: image/png", more], PNG);
    let last = Origin::with_png();
    let whole = format!("Content-Range: bytes 0-{}/{}", PNG.len() - 1, PNG.len());
    for response in [
        png(&[]),
        png(&[NO_STORE]),
        png(&["Cache-Control: private, no-cache", "ETag: \"1\""]),
        png(&["Cache-Control: max-age=0, stale-while-revalidate=600"]),
        png(&[FRESH, "Age: 99999999"]),
        png(&[FRESH, &format!("Date: {LONG_AGO}")]),
        png(&[FRESH, "Vary: *"]),
        png(&[FRESH, "Vary: Accept-Language, Cache-Control"]),
        typed(202, NO_STORE),
        typed(206, &whole),
        [chunked_headers(NO_STORE), chunk(PNG), chunk(b"")].concat(),
        [b"HTTP/1.0 200 OK\r\nContent-Type: image/png\r\n\r\n", PNG].concat(),
        redirect("/pixel", &[NO_STORE, "Vary: *"]),
        redirect(&last.url("/").replace("//", "//me:pw@"), &[]),
    ] {
        let origin = tracker(response.clone());
        for header in [
            "Accept-Language: de",
            "Accept-Language: fr",
            "Cache-Control: no-cache",
        ] {
            camod.get_with(&origin.url("/"), &[header]).assert_png();
        }
        assert_eq!(
            fetches(&origin),
            1,
            "{}",
            String::from_utf8_lossy(&response)
        );
    }
}

#[test]
fn no_request_causes_a_fetch_or_shows_in_one() {
    let origin = tracker(png(&[NO_STORE, "ETag: \"1\""]));
    let camod = floored(&["--no-bk"]);
    let since = format!("If-Modified-Since: {LONG_AGO}");
    let requests: [(_, &[&str], _, &[u8]); _] = [
        ("GET", &[], 200, PNG),
        ("HEAD", &[], 200, b""),
        ("GET", &["Range: bytes=1-3", "If-Range: \"1\""], 206, b"PNG"),
        ("GET", &["Range: bytes=999-"], 416, b""),
        ("GET", &["If-None-Match: \"1\""], 304, b""),
        ("GET", &["If-None-Match: \"visitor-7\"", &since], 200, PNG),
        (
            "GET",
            &[
                "Cache-Control: no-store, max-age=0, min-fresh=9999",
                "Pragma: no-cache",
            ],
            200,
            PNG,
        ),
        (
            "GET",
            &[
                "Accept-Language: eu",
                "Accept-Charset: koi8-r",
                "X-Forwarded-For: 192.0.2.1",
            ],
            200,
            PNG,
        ),
    ];
    for first in 0..requests.len() {
        let path = sign(&origin.url(&format!("/?{first}")));
        for &(method, headers, status, body) in requests[first..].iter().chain(&requests) {
            let response = camod.request(method, &path, headers);
            assert_eq!(
                (response.status, &*response.body),
                (status, body),
                "{headers:?}"
            );
            assert!(status == 416 || response.header("cache-control") == Some("no-store"));
        }
        let seen = origin.requests();
        assert_eq!(
            (seen.len(), seen[first].word(0), seen[first].lines()),
            (first + 1, "GET", seen[0].lines())
        );
    }
}

#[test]
fn every_failure_is_remembered_until_a_purge() {
    let camod = floored(&["--no-bk", "--explain-errors", PRIVATE]);
    let cut = png(&[])[..png(&[]).len() - 1].to_vec();
    for (response, status) in [
        (failure(404), 404),
        (failure(500), 502),
        (failure(204), 404),
        (failure(304), 404),
        (failure(416), 404),
        (
            raw_response(
                206,
                &["Content-Type: image/png", "Content-Range: bytes 0-1/9"],
                b"ab",
            ),
            404,
        ),
        (raw_response(200, &["Content-Type: text/html"], b"<p>"), 400),
        (image(&[], &noise(300_000)), 404),
        (
            [chunked_headers(FRESH), chunk(&noise(300_000)), chunk(b"")].concat(),
            404,
        ),
        (cut, 404),
        (Vec::new(), 404),
        (redirect("ftp://127.0.0.1/", &[]), 404),
    ] {
        let origin = tracker(response);
        let url = origin.url("/");
        let first = camod.get(&url);
        assert!(
            first.status == status || first.status == 200 && !first.is_whole,
            "{first:?}"
        );
        for method in ["GET", "HEAD"] {
            let next = camod.request(method, &sign(&url), &["Cache-Control: no-cache"]);
            assert_eq!((next.status, fetches(&origin)), (status, 1), "{next:?}");
            assert!(
                first.status == 200 || next.header("proxy-status") == first.header("proxy-status")
            );
        }
        purge(&camod, &url);
        camod.get(&url);
        assert_eq!(fetches(&origin), 2);
    }
}

#[test]
fn a_fetch_outlasts_its_clients_and_its_waiters_share_its_end() {
    let camod = scripted_proxy(&FLOOR);
    for (response, status) in [(png(&[NO_STORE]), 200), (failure(403), 404)] {
        let site = Scripted::new();
        drop(site.ask(&camod, &[]));
        let waiters = [(); 3].map(|()| join(&camod, &site.url));
        site.respond(&response);
        assert_eq!(
            waiters.map(|client| Response::read(client, "GET").status),
            [status; 3]
        );
        assert_eq!((camod.get(&site.url).status, site.fetches()), (status, 1));
    }

    let site = Scripted::new();
    let response = png(&[NO_STORE]);
    let (start, rest) = response.split_at(response.len() - 1);
    site.begin(start);
    assert_eq!(camod.request("HEAD", &sign(&site.url), &[]).status, 200);
    site.respond(rest);
    camod.get(&site.url).assert_png();
    assert_eq!(site.fetches(), 1);
}

#[test]
fn a_download_that_outlasts_its_floor_is_joined_and_not_begun_again() {
    let camod = scripted_proxy(&["--cache-min-ttl=1ms"]);
    let site = Scripted::new();
    let response = png(&[]);
    let (start, rest) = response.split_at(response.len() - 1);
    let leader = site.ask(&camod, &[]);
    site.begin(start);
    leader.peek(&mut [0]).unwrap();
    std::thread::sleep(std::time::Duration::from_millis(2));
    let late = join(&camod, &site.url);
    site.respond(rest);
    Response::read(late, "GET").assert_png();
    assert_eq!(site.fetches(), 1);
}

#[test]
fn the_first_range_of_a_body_with_no_length_is_cut_from_it_once_it_is_whole() {
    let origin = tracker([chunked_headers(NO_STORE), chunk(PNG), chunk(b"")].concat());
    let response = floored(&[]).get_with(&origin.url("/"), &["Range: bytes=1-3"]);
    assert_eq!((response.status, &*response.text()), (206, "PNG"));
}

#[test]
fn waiters_read_along_with_a_body_that_has_no_length_and_no_end_yet() {
    let camod = scripted_proxy(&FLOOR);
    let site = Scripted::new();
    let leader = site.ask(&camod, &[]);
    site.begin(&[chunked_headers(NO_STORE), chunk(PNG)].concat());
    let waiter = join(&camod, &site.url);
    waiter.peek(&mut [0]).unwrap();
    assert_eq!(site.fetches(), 1);
    site.respond(&chunk(b""));
    for client in [leader, waiter] {
        Response::read(client, "GET").assert_png();
    }
}

/// Starts downloads that leave no room for a large body, while their origin is kept.
fn fill_with_downloads(camod: &Camod) -> Origin {
    let slow = Origin::new(|request, out| {
        let length = request.target().split('/').nth(1).unwrap().parse().unwrap();
        out.write_all(&image(&[], &noise(length))[..1000])
    });
    for (name, length) in [250_000, 250_000, 250_000, 130_000, 30_000, 20_000]
        .iter()
        .enumerate()
    {
        camod.request("HEAD", &sign(&slow.url(&format!("/{length}/{name}"))), &[]);
    }
    slow
}

#[test]
fn readers_of_a_live_body_all_get_the_rest_once_it_outgrows_the_cache() {
    let camod = scripted_proxy(&["--cache-min-ttl=1h"]);
    let site = Scripted::new();
    let body = noise(3 << 20);
    let mut clients = vec![site.ask(&camod, &[])];
    site.begin(&[chunked_headers(NO_STORE), chunk(&body[..99])].concat());
    clients.extend([(); 3].map(|()| join(&camod, &site.url)));
    for client in &clients {
        client.peek(&mut [0]).unwrap();
    }
    for piece in body[99..].chunks(50_000) {
        site.begin(&chunk(piece));
    }
    site.respond(&chunk(b""));
    // One that leaves holds up no other.
    clients.remove(0);
    std::thread::scope(|scope| {
        for client in clients {
            scope.spawn(|| {
                let response = Response::read(client, "GET");
                assert!(response.is_whole && response.body == body);
            });
        }
    });
    assert_eq!(site.fetches(), 1);
    camod.assert_metrics(&["camo_cache_bytes 0"]);
}

#[test]
fn a_cache_that_downloads_have_filled_stores_pixels_and_lets_the_rest_stream_past() {
    let camod = floored(&[]);
    let _slow = fill_with_downloads(&camod);
    let pixel = tracker(png(&[NO_STORE]));
    (0..2).for_each(|_| camod.get(&pixel.url("/")).assert_png());
    assert_eq!(fetches(&pixel), 1);

    let body = noise(100_000);
    for response in [
        image(&[], &body),
        [chunked_headers(NO_STORE), chunk(&body), chunk(b"")].concat(),
    ] {
        let origin = tracker(response);
        let before = camod.metric("camo_cache_full_total");
        for _ in 0..2 {
            let response = camod.get(&origin.url("/"));
            assert!(response.is_whole && response.body == body);
        }
        assert_eq!(camod.metric("camo_cache_full_total"), before + 2);
    }
}

#[test]
fn the_rules_outrank_the_floor_and_a_reload_alone_earns_no_fetch() {
    let origin = tracker(redirect("/pixel", &[NO_STORE]));
    let scratch = Scratch::new();
    let camod = floored(&[
        "--no-bk",
        "--filter-ruleset",
        &scratch.write("rules", "# none\n"),
    ]);
    camod.get(&origin.url("/")).assert_png();
    for (reloads, (rules, status, fetched)) in (1..).zip([
        ("deny||other.example||\n", 200, 1),
        ("deny||127.0.0.1||/pixel\n", 404, 2),
        ("deny||other.example||\n", 200, 3),
    ]) {
        scratch.write("rules", rules);
        camod.signal("HUP");
        eventually("a reload", || {
            camod.log().matches("Reloaded rules").count() == reloads
        });
        assert_eq!(
            [(); 2].map(|()| camod.get(&origin.url("/")).status),
            [status; 2]
        );
        assert_eq!(fetches(&origin), fetched, "{rules}");
    }
}

#[test]
fn the_floor_ends_with_a_fetch_that_names_a_validator_only_of_a_body_that_may_be_kept() {
    let camod = caching(&["--cache-min-ttl=1s", "--no-bk"]);
    let tag = "ETag: \"1\"";
    let unframed =
        format!("HTTP/1.0 200 OK\r\nContent-Type: image/png\r\n{FRESH}\r\n{tag}\r\n\r\n");
    for (response, validator) in [
        (png(&["Cache-Control: no-cache", tag]), Some("\"1\"")),
        (png(&[NO_STORE, tag]), None),
        ([unframed.as_bytes(), PNG].concat(), None),
        (failure(500), None),
    ] {
        let origin = tracker(response);
        eventually("a second fetch", || {
            camod.get_with(&origin.url("/"), &["If-None-Match: \"visitor-7\""]);
            fetches(&origin) == 2
        });
        assert_eq!(origin.last_request().header("if-none-match"), validator);
    }
}

#[test]
fn what_streams_past_is_fetched_for_each_client_but_tells_nothing_of_it() {
    let body = noise(300_000);
    let origin = tracker(image(&["ETag: \"1\""], &body));
    let camod = caching(&["--cache-min-ttl=1h", "--allow-content-video", "--no-bk"]);
    for (header, status, part) in [
        ("Accept-Language: eu", 200, 0..300_000),
        ("Range: bytes=1-2", 206, 1..3),
        ("Range: bytes=100000-249999", 206, 100_000..250_000),
        ("Range: bytes=-5", 206, 299_995..300_000),
        ("Range: bytes=300000-", 416, 0..0),
        ("If-None-Match: \"1\"", 304, 0..0),
    ] {
        let response = camod.get_with(&origin.url("/"), &[header]);
        assert_eq!(response.status, status);
        assert!(response.is_whole && response.body == body[part], "{header}");
    }
    let seen: Vec<_> = origin.requests().iter().map(Headers::lines).collect();
    assert!(seen.len() == 6 && seen.iter().all(|lines| *lines == seen[0]));
}

#[test]
fn a_url_with_credentials_has_its_floor_and_its_own_entry() {
    let origin = tracker(png(&[]));
    let camod = floored(&["--allow-credential-urls", "--no-bk"]);
    for (login, fetched) in [("//me:pw@", 1), ("//me:pw@", 1), ("//me:x@", 2), ("//", 3)] {
        camod
            .get(&origin.url("/").replace("//", login))
            .assert_png();
        assert_eq!(fetches(&origin), fetched);
    }
}

#[test]
fn a_floor_that_is_asked_for_needs_the_cache() {
    let log = Camod::refusal_to_start(&["--cache-size=0", FLOOR[0]], &[]);
    assert!(log.contains("--cache-min-ttl needs the cache"), "{log}");
}

#[test]
fn large_entries_leave_room_that_their_slow_clients_cannot_pin() {
    let origin = Origin::responding(image(&[], &noise(20_000)));
    let camod = floored(&[]);
    for name in 0..60 {
        assert!(camod.get(&origin.url(&format!("/{name}"))).is_whole);
    }
    assert!(camod.metric("camo_cache_evictions_total") > 0);
    // A twentieth is for pauses, and another for small bodies.
    assert!(camod.metric("camo_cache_bytes") < (1 << 20) * 9 / 10 + 4096);
}
