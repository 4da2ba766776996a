//! Ranges of video that is too large to store, the only ones that reach an origin.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::support::*;

const LENGTH: usize = 400_000;
const VIDEO: &str = "--allow-content-video";
const SMALL_CACHE: &str = "--cache-size=1MiB";

fn film() -> Vec<u8> {
    let mut film = noise(LENGTH);
    film[..24].copy_from_slice(b"\0\0\0\x18ftypisom\0\0\x02\0iso2mp41");
    film
}

/// Serves the film by ranges, and at `/link` a redirect to it that is signed anew each time.
fn store(label: &'static str) -> Origin {
    let film = film();
    let token = AtomicU32::new(0);
    Origin::new(move |request, out| {
        if request.target() == "/link" {
            let token = token.fetch_add(1, SeqCst);
            return out.write_all(&redirect(&format!("/{token}/film?{token}"), &[]));
        }
        let Some(range) = request.header("range") else {
            return out.write_all(&raw_response(200, &[label, "ETag: \"1\""], &film));
        };
        let (first, last) = range["bytes=".len()..].split_once('-').unwrap();
        let first = first.parse().unwrap();
        let last = last.parse().unwrap_or(LENGTH - 1);
        let Some(part) = film.get(first..=last) else {
            let range = format!("Content-Range: bytes */{LENGTH}");
            return out.write_all(&raw_response(416, &[&range], b"<p>no"));
        };
        let range = format!("Content-Range: bytes {first}-{last}/{LENGTH}");
        out.write_all(&raw_response(206, &[label, "ETag: \"1\"", &range], part))
    })
}

#[test]
fn a_player_can_seek_with_or_without_a_cache_a_label_or_a_redirect() {
    let film = film();
    for cache in ["--cache-size=0", SMALL_CACHE] {
        let camod = Camod::start_with(&[VIDEO, cache], &DEFAULTS);
        for (label, path) in [
            ("Content-Type: video/mp4", "/film"),
            ("Content-Type: video/mp4", "/link"),
            ("Content-Type: application/octet-stream", "/link"),
        ] {
            let origin = store(label);
            let url = origin.url(path);
            let first = camod.get_with(&url, &["Range: bytes=0-1"]);
            assert_eq!((first.status, &*first.body), (206, &film[..2]));
            let tag = first.header("etag").unwrap();
            for (name, value, status, part) in [
                ("If-Range", tag, 206, 300_000..LENGTH),
                ("If-Range", "\"another\"", 200, 0..LENGTH),
                ("If-None-Match", tag, 304, 0..0),
                ("Accept-Language", "eu", 206, 300_000..LENGTH),
            ] {
                let header = format!("{name}: {value}");
                let response = camod.get_with(&url, &["Range: bytes=300000-", &header]);
                assert_eq!(
                    (response.status, response.header("etag")),
                    (status, Some(tag))
                );
                assert!(response.is_whole && response.body == film[part], "{header}");
                assert!(status == 304 || response.header("content-type") == Some("video/mp4"));
                assert_eq!(origin.last_request().header(&name.to_lowercase()), None);
            }
            assert_eq!(origin.last_request().header("range"), Some("bytes=300000-"));
            let beyond = camod.get_with(&url, &["Range: bytes=500000-"]);
            assert_eq!((beyond.status, &*beyond.text()), (416, ""));
            assert_eq!(beyond.header("content-range"), Some("bytes */400000"));
        }
    }
}

#[test]
fn only_the_first_range_of_a_film_costs_two_requests() {
    let camod = Camod::start(&[VIDEO]);
    let origin = store("Content-Type: video/mp4");
    for _ in 0..3 {
        camod.get_with(&origin.url("/"), &["Range: bytes=5-7"]);
    }
    let requests = origin.requests();
    let ranges: Vec<_> = requests
        .iter()
        .map(|request| request.header("range"))
        .collect();
    assert_eq!(
        ranges,
        [
            None,
            Some("bytes=5-7"),
            Some("bytes=5-7"),
            Some("bytes=5-7")
        ]
    );
}

#[test]
fn a_film_over_the_size_limit_is_served_in_ranges_within_it() {
    for cache in ["--cache-size=0", SMALL_CACHE, "--cache-size=4MiB"] {
        let camod = Camod::start_with(&[VIDEO, cache, "--max-size=100"], &DEFAULTS);
        let origin = store("Content-Type: video/mp4");
        for (range, status) in [("0-9", 206), ("0-", 404), ("300000-", 206), ("5-9", 206)] {
            let response = camod.get_with(&origin.url("/"), &[&format!("Range: bytes={range}")]);
            assert_eq!(response.status, status, "{cache} {range}");
        }
    }
}

#[test]
fn no_range_crosses_for_an_image_or_for_a_video_that_fits() {
    for (label, flag) in [
        ("Content-Type: image/png", "--cache-size=0"),
        ("Content-Type: image/png", SMALL_CACHE),
        ("Content-Type: video/mp4", "--cache-size=4MiB"),
        (
            "Content-Type: video/mp4\r\nCache-Control: no-store",
            "--cache-size=4MiB",
        ),
    ] {
        let camod = Camod::start(&[VIDEO, flag]);
        let origin = store(label);
        for _ in 0..2 {
            let response = camod.get_with(&origin.url("/"), &["Range: bytes=300000-"]);
            assert!(response.status == 206 && response.body == film()[300_000..]);
        }
        assert!(
            origin
                .requests()
                .iter()
                .all(|request| request.header("range").is_none())
        );
    }
}

#[test]
fn a_url_that_turns_into_a_pixel_is_under_its_floor_again() {
    let turn = AtomicU32::new(0);
    let origin = Origin::new(move |_, out| {
        out.write_all(&match turn.fetch_add(1, SeqCst) {
            0 => raw_response(200, &["Content-Type: video/mp4"], &film()),
            _ => png(&["Cache-Control: no-store"]),
        })
    });
    let camod = Camod::start_with(&[VIDEO, SMALL_CACHE], &DEFAULTS);
    for _ in 0..6 {
        let response = camod.get_with(&origin.url("/"), &["Range: bytes=1-3"]);
        assert_eq!(response.text(), "PNG");
    }
    assert_eq!(origin.requests().len(), 3);
}

#[test]
fn a_part_is_held_to_its_length() {
    let camod = Camod::start(&[VIDEO]);
    for (content, is_whole) in [("abc", true), ("ab", false)] {
        let origin = Origin::new(move |request, out| {
            let start = match request.header("range") {
                Some(_) => "206 X\r\nContent-Range: bytes 5-7/9",
                None => "200 X",
            };
            write!(
                out,
                "HTTP/1.1 {start}\r\nContent-Type: video/mp4\r\n\r\n{content}"
            )?;
            hang_up()
        });
        let response = camod.get_with(&origin.url("/"), &["Range: bytes=5-7"]);
        assert_eq!((response.status, response.is_whole), (206, is_whole));
    }
}
