//! With a key and no other setting, an origin learns nothing of a client, and a page shows what a
//! browser would.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::Duration;

use crate::support::*;

fn with_a_key_alone() -> Camod {
    Camod::start_with(&[], &DEFAULTS)
}

#[test]
fn nothing_of_a_client_reaches_an_origin_with_any_cache_or_none() {
    let marks = [
        "Accept: */*",
        "Accept-Charset: utf-8",
        "Accept-Encoding: gzip",
        "Accept-Language: de-CH",
        "Authorization: Basic eDp5",
        "Cache-Control: max-age=0",
        "Cookie: a=b",
        "If-Modified-Since: Mon, 01 Jan 2024 00:00:00 GMT",
        "If-None-Match: \"reader-7\"",
        "If-Range: \"reader-7\"",
        "Range: bytes=7-",
        "Referer: http://site.test/",
        "User-Agent: browser",
        "Via: 1.1 cdn",
        "X-Forwarded-For: 192.0.2.1",
    ];
    for flags in [&[][..], &["--cache-min-ttl=0"], &["--cache-size=0"]] {
        let camod = Camod::start_with(flags, &DEFAULTS);
        let origin = Origin::responding(png(&["Cache-Control: no-store"]));
        for method in ["GET", "GET", "HEAD"] {
            let response = camod.request(method, &sign(&origin.url("/")), &marks);
            assert_eq!(response.status, 200);
        }
        let wanted = [
            "accept: image/*, image/svg+xml, */*;q=0.8",
            &format!("host: {}", origin.address),
            "user-agent: camod",
            "via: 1.1 camod-1643aca9",
        ];
        for request in origin.requests() {
            assert_eq!(request.word(0), "GET");
            assert_eq!(request.lines(), wanted);
        }
    }
}

#[test]
fn a_pixel_a_failure_and_a_screenshot_of_12_mb_are_fetched_once_with_no_warning() {
    let camod = with_a_key_alone();
    let headers = ["Content-Type: image/png", "Cache-Control: no-store"];
    for (status, length) in [(200, 43), (404, 0), (200, 12_000_000)] {
        let origin = Origin::responding(raw_response(status, &headers, &noise(length)));
        for _ in 0..3 {
            let response = camod.get_with(&origin.url("/"), &["Cache-Control: no-cache"]);
            assert!(response.status == status && response.body.len() >= length);
        }
        assert_eq!(origin.requests().len(), 1);
    }
    assert!(!camod.log().contains("level=\"W\""), "{}", camod.log());
}

#[test]
fn another_sites_camod_is_no_loop_and_a_replica_is_one_while_keys_rotate() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let ours = with_a_key_alone();
    let other_key = "the key of another site";
    let theirs = Camod::start(&["--key", other_key]);
    let through = |camod: &Camod, key| {
        let path = sign_with(key, &origin.url("/"));
        format!("http://{}{path}", camod.address)
    };
    ours.get(&through(&theirs, other_key)).assert_png();

    let keys = scratch.write("keys", format!("{KEY}\n"));
    let replica = Camod::start(&["--key", "the next key of this site", "--key-file", &keys]);
    assert_eq!(ours.get(&through(&replica, KEY)).status, 404);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_gallery_is_shown_whole_by_an_origin_that_allows_ten_requests_at_once() {
    const IMAGES: usize = 80;
    // The first ten end only when every image has been asked for once.
    let all_have_asked = Barrier::new(IMAGES);
    let arrived = AtomicUsize::new(0);
    let running = Arc::new(AtomicUsize::new(0));
    let origin = Origin::new(move |_, out| {
        let is_allowed =
            running.fetch_update(SeqCst, SeqCst, |count| (count < 10).then_some(count + 1));
        if arrived.fetch_add(1, SeqCst) < IMAGES {
            all_have_asked.wait();
        }
        if is_allowed.is_err() {
            return out.write_all(&raw_response(503, &[], b""));
        }
        thread::sleep(Duration::from_millis(50));
        running.fetch_sub(1, SeqCst);
        out.write_all(&png(&[]))
    });
    let camod = Camod::start_with(&["--metrics"], &DEFAULTS);
    thread::scope(|scope| {
        for image in 0..IMAGES {
            let camod = &camod;
            let url = origin.url(&format!("/{image}"));
            scope.spawn(move || camod.get(&url).assert_png());
        }
    });
    assert_eq!(camod.metric("camo_upstream_retries_total"), 70);
}

#[test]
fn a_wait_in_line_takes_nothing_from_the_time_of_a_slow_origin() {
    let origin = Origin::new(|request, out| match request.target() {
        "/bad" => out.write_all(&raw_response(429, &[], b"")),
        "/slow" => {
            thread::sleep(Duration::from_millis(2100));
            out.write_all(&png(&[]))
        }
        _ => {
            out.write_all(CHUNKED_PNG)?;
            (0..100).try_for_each(|_| {
                thread::sleep(Duration::from_millis(200));
                out.write_all(&chunk(b"a frame"))
            })
        }
    });
    let camod = Camod::start(&["--timeout=4s", "--verbose"]);
    let mut clients = Vec::new();
    for path in ["/1", "/2", "/3", "/4", "/5", "/6", "/bad"] {
        let mut client = camod.connect();
        send(&mut client, "GET", &sign(&origin.url(path)), &[]);
        clients.push(client);
        eventually("its fetch", || origin.requests().len() == clients.len());
    }
    camod.logged_after("slowing down");
    camod.get(&origin.url("/slow")).assert_png();
}

#[test]
fn urls_that_say_429_break_no_other_of_their_host() {
    let origin = Origin::new(|request, out| {
        if request.target().starts_with("/bad") {
            return out.write_all(&raw_response(429, &["Retry-After: 60"], b""));
        }
        out.write_all(&png(&[]))
    });
    let camod = with_a_key_alone();
    for (name, status) in [("bad", 404), ("good", 200)] {
        for number in 0..12 {
            assert_eq!(
                camod.get(&origin.url(&format!("/{name}{number}"))).status,
                status
            );
        }
    }
    assert_eq!(origin.requests().len(), 24);
}
