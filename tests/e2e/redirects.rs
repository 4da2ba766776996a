//! Following redirects, and what one hop hands to the next.

use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use crate::support::*;

/// Responds to `/start` with `first`, and every other path with `rest`.
fn two_hops(first: Vec<u8>, rest: Vec<u8>) -> Origin {
    Origin::new(move |request, out| {
        out.write_all(if request.target() == "/start" {
            &first
        } else {
            &rest
        })
    })
}

#[test]
fn every_kind_is_followed_whatever_its_body() {
    let camod = Camod::start(&["--max-size", "1"]);
    for status in [301, 302, 303, 307, 308] {
        let headers = ["Location: ü b.png?s=a%3D#top", "Content-Type: text/html"];
        let origin = two_hops(raw_response(status, &headers, &[b'x'; 5000]), png(&[]));
        camod
            .get_with(&origin.url("/start"), &["Accept-Language: de"])
            .assert_png();
        let second = origin.last_request();
        assert_eq!(second.target(), "/%C3%BC%20b.png?s=a%3D");
        assert_eq!(second.lines(), origin.requests()[0].lines());
    }
}

#[test]
fn as_many_as_the_flag_says() {
    let countdown =
        Origin::new(
            |request, out| match request.target()[1..].parse::<u32>().unwrap() {
                0 => out.write_all(&png(&[])),
                left => out.write_all(&redirect(&(left - 1).to_string(), &[])),
            },
        );
    for (flags, most) in [
        (&[][..], 10),
        (&["--max-redirects", "0"], 0),
        (&["--max-redirects=12"], 12),
    ] {
        let camod = Camod::start(flags);
        camod.get(&countdown.url(&format!("/{most}"))).assert_png();
        camod
            .get(&countdown.url(&format!("/{}", most + 1)))
            .assert_refused(404, FETCH_ERROR);
    }
}

#[test]
fn a_hop_passes_the_checks_of_a_first_url() {
    let camod = Camod::start(&[]);
    let beyond = Origin::with_png();
    let port = beyond.address.port();
    for location in [
        format!("http://localhost:{port}/"),
        format!("http://me:pw@127.0.0.1:{port}/"),
        format!("ftp://127.0.0.1:{port}/"),
        "http://[".into(),
    ] {
        camod
            .get(&Origin::responding(redirect(&location, &[])).url("/"))
            .assert_refused(404, FETCH_ERROR);
    }
    assert_eq!(beyond.connections(), 0);
}

#[test]
fn cookies_and_credentials_stay_with_their_host_and_fetch() {
    let camod = Camod::start(&["--allow-credential-urls", "--verbose"]);
    let elsewhere = Origin::with_png_on("127.0.0.2", None);
    let origin = two_hops(
        redirect("/next", &["Set-Cookie: id=7; Path=/"]),
        redirect(&elsewhere.url("/"), &[]),
    );
    camod
        .get(&format!("http://me:p%40ss@{}/start", origin.address))
        .assert_png();

    let secrets = |request: Headers| {
        ["cookie", "authorization"].map(|name| request.header(name).map(str::to_owned))
    };
    assert_eq!(
        secrets(origin.last_request()),
        [Some("id=7".into()), Some("Basic bWU6cEBzcw==".into())]
    );
    assert_eq!(secrets(elsewhere.last_request()), [None, None]);
    camod.get(&origin.url("/next")).assert_png();
    assert_eq!(secrets(origin.last_request()), [None, None]);
    camod.logged_after("/next");
    assert!(camod.log().contains("/start") && !camod.log().contains("p%40ss"));
}

#[test]
fn a_hop_that_limits_caching_limits_the_response() {
    let camod = Camod::start(&[]);
    for (hop, last, wanted) in [
        ("max-age=0, No-Cache", "max-age=999, immutable", "no-cache"),
        ("no-store", "private, max-age=999", "private, no-store"),
        ("no-cache", "no-store", "no-cache, no-store"),
        ("max-age=5", "max-age=999", "max-age=5"),
        (
            "private, must-revalidate",
            "public, max-age=999",
            "private, max-age=999, must-revalidate",
        ),
        ("public", "max-age=999", "max-age=999"),
    ] {
        let first = redirect("/next", &[&format!("Cache-Control: {hop}")]);
        let origin = two_hops(
            first,
            png(&[&format!("Cache-Control: {last}"), "Expires: later"]),
        );
        let response = camod.get(&origin.url("/start"));
        assert_eq!(response.header("cache-control"), Some(wanted));
        assert_eq!(response.header("expires").is_some(), wanted == last);
    }
}

#[test]
fn a_capped_lifetime_counts_from_now() {
    let origin = two_hops(
        redirect("/next", &["Cache-Control: max-age=600"]),
        png(&["Cache-Control: max-age=31536000", "Age: 20000000"]),
    );
    for flags in [&[][..], &["--cache-size=1MiB"]] {
        let camod = Camod::start(flags);
        for _ in 0..2 {
            let response = camod.get(&origin.url("/start"));
            assert_eq!(response.header("cache-control"), Some("max-age=600"));
            assert!(
                response
                    .header("age")
                    .is_none_or(|age| age.parse::<u64>().unwrap() < 600)
            );
        }
    }
}

const DATE: &str = "Mon, 01 Jun 2026 12:00:00 GMT";

/// A badge that redirects to the file that `state` names. All files have the same validators, and
/// their name as their body.
fn badge(state: &Arc<Mutex<&'static str>>, validators: &[String]) -> Origin {
    let state = Arc::clone(state);
    let validators = validators.to_vec();
    Origin::new(move |request, out| {
        if request.target() == "/badge" {
            return out.write_all(&redirect(
                &state.lock().unwrap(),
                &["Cache-Control: max-age=0"],
            ));
        }
        let holds = |name| [Some(DATE), Some("\"1\"")].contains(&request.header(name));
        let mut headers: Vec<_> = validators.iter().map(String::as_str).collect();
        headers.extend(["Content-Type: image/png"]);
        let body = request.target().as_bytes();
        out.write_all(&match () {
            () if holds("if-none-match") || holds("if-modified-since") => {
                raw_response(304, &headers, b"")
            }
            () => raw_response(200, &headers, body),
        })
    })
}

#[test]
fn a_validator_holds_only_for_the_file_that_the_redirect_led_to() {
    let both = ["ETag: \"1\"".to_owned(), format!("Last-Modified: {DATE}")];
    for flags in [&[][..], &["--cache-size=1MiB"]] {
        let camod = Camod::start(flags);
        for validators in [&both[..], &both[..1], &both[1..]] {
            let state = Arc::new(Mutex::new("/passing"));
            let url = badge(&state, validators).url("/badge");
            let first = camod.get(&url);
            let tag = first.header("etag").unwrap();
            let conditions = [
                (
                    format!("If-None-Match: {tag}\r\nIf-Modified-Since: {DATE}"),
                    304,
                ),
                (format!("If-Range: {tag}\r\nRange: bytes=1-"), 206),
                (format!("If-Modified-Since: {DATE}"), 200),
                (format!("If-Range: {DATE}\r\nRange: bytes=1-"), 200),
            ];
            for (condition, status) in &conditions {
                assert_eq!(
                    camod.get_with(&url, &[condition]).status,
                    *status,
                    "{condition}"
                );
            }
            *state.lock().unwrap() = "/failing";
            for (condition, _) in &conditions {
                let response = camod.get_with(&url, &[condition]);
                assert_eq!(
                    (response.status, &*response.text()),
                    (200, "/failing"),
                    "{condition}"
                );
                assert_ne!(response.header("etag"), Some(tag));
            }
        }
    }
}

#[test]
fn a_file_keeps_its_tag_behind_a_link_that_is_signed_anew_and_a_badge_changes_by_its_query() {
    let camod = Camod::start(&[]);
    for (length, is_badge) in [(99, false), (99_999, false), (99, true)] {
        let token = AtomicU8::new(0);
        let origin = Origin::new(move |request, out| {
            let Some((_, query)) = request.target().split_once('?') else {
                let token = token.fetch_add(1, SeqCst);
                let folder = if is_badge { 0 } else { token };
                return out.write_all(&redirect(&format!("/{folder}/a.png?{token}"), &[]));
            };
            let body = if is_badge { query } else { "a" }.repeat(length);
            let headers = ["Content-Type: image/png", "ETag: \"1\""];
            out.write_all(&raw_response(200, &headers, body.as_bytes()))
        });
        let first = camod.get(&origin.url("/"));
        assert!(first.is_whole && first.body.len() == length);
        let condition = format!("If-None-Match: {}", first.header("etag").unwrap());
        let status = camod.get_with(&origin.url("/"), &[&condition]).status;
        assert_eq!(status, if is_badge { 200 } else { 304 });
    }
}

#[test]
fn a_bare_304_leaves_what_was_stored_through_a_redirect() {
    let origin = Origin::new(|request, out| {
        out.write_all(&match (request.target(), request.header("if-none-match")) {
            ("/start", _) => redirect("/next", &["Cache-Control: max-age=600"]),
            (_, None) => png(&["Cache-Control: max-age=9999", "ETag: 1"]),
            _ => raw_response(304, &[], b""),
        })
    });
    let camod = Camod::start(&["--cache-size=1MiB"]);
    for headers in [&[][..], &["Cache-Control: no-cache"], &[]] {
        let response = camod.get_with(&origin.url("/start"), headers);
        assert_eq!(response.header("cache-control"), Some("max-age=600"));
    }
    assert_eq!(origin.last_request().header("if-none-match"), Some("1"));
}
