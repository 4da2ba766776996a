//! The cache under `--sites`.

use super::*;

const NO_STORE: &str = "Cache-Control: no-store";

fn with_sites(scratch: &Scratch, text: &str, flags: &[&str]) -> Camod {
    caching(&[&["--sites", &scratch.write("sites.toml", text)], flags].concat())
}

fn change(camod: &Camod, scratch: &Scratch, lines: &str) {
    scratch.write("sites.toml", site("127.0.0.2", lines));
    camod.reload("Reloaded sites");
}

#[test]
fn no_redirect_to_or_from_a_spared_site_gets_round_a_floor() {
    let scratch = Scratch::new();
    for (text, flag) in [
        (
            site("127.0.0.1", "cache-min-ttl = '0'"),
            "--cache-min-ttl=1h",
        ),
        (
            site("127.0.0.2", "cache-min-ttl = '1h'"),
            "--cache-min-ttl=0",
        ),
    ] {
        let camod = with_sites(&scratch, &text, &[flag]);
        for (response, status) in [
            (png(&[NO_STORE]), 200),
            (raw_response(404, &[], b""), 404),
            (raw_response(304, &[], b""), 404),
        ] {
            let spared = Origin::redirecting_or("127.0.0.1", png(&[NO_STORE]));
            let tracker = Origin::redirecting_or("127.0.0.2", response);
            for headers in [
                &[][..],
                &[],
                &["Cache-Control: no-cache"],
                &["Range: bytes=99-", "If-Range: \"a\""],
            ] {
                camod.get(&spared.url("/badge")).assert_png();
                camod
                    .get_with(&tracker.to(&spared.url("/a")), headers)
                    .assert_png();
                assert_eq!(
                    camod
                        .get_with(&spared.to(&tracker.url("/a")), headers)
                        .status,
                    status
                );
            }
            assert_eq!(
                [tracker, spared].map(|origin| origin.requests().len()),
                [2, 4 + 2],
                "{flag} {status}"
            );
        }
    }
}

#[test]
fn a_floor_behind_a_redirect_gets_one_plain_get_whatever_the_first_request() {
    let scratch = Scratch::new();
    let camod = with_sites(&scratch, &site("127.0.0.2", "cache-min-ttl = '1h'"), &[]);
    let spared = Origin::redirecting_or("127.0.0.1", png(&[]));
    let tracker = Origin::responding_on("127.0.0.2", png(&[NO_STORE, "ETag: \"1\""]));
    camod.get(&tracker.url("/direct")).assert_png();
    let requests: [(_, &[&str], _, &[u8]); _] = [
        (
            "GET",
            &["Accept-Language: eu", "Accept-Charset: koi8-r"],
            200,
            PNG,
        ),
        ("HEAD", &["Accept-Language: eu"], 200, b""),
        ("GET", &["Range: bytes=1-3"], 206, b"PNG"),
        ("GET", &["Cache-Control: no-store"], 200, PNG),
        (
            "GET",
            &["Cache-Control: no-store", "If-None-Match: \"7\""],
            200,
            PNG,
        ),
    ];
    for (number, (method, headers, status, body)) in (1..).zip(requests) {
        let path = sign(&spared.to(&tracker.url(&format!("/{number}"))));
        for _ in 0..3 {
            let response = camod.request(method, &path, headers);
            assert_eq!(
                (response.status, &*response.body),
                (status, body),
                "{headers:?}"
            );
        }
        let seen = tracker.requests();
        assert_eq!(
            (seen.len(), seen[number].word(0), seen[number].lines()),
            (number + 1, "GET", seen[0].lines())
        );
    }
}

#[test]
fn a_reload_ends_the_entries_that_new_settings_refuse_or_would_fetch_otherwise() {
    let scratch = Scratch::new();
    let camod = with_sites(&scratch, "", &["--cache-min-ttl=1h"]);
    let other = Origin::redirecting_or("127.0.0.1", png(&[]));
    let changed = Origin::responding_on("127.0.0.2", image(&[NO_STORE], &noise(3000)));
    for (lines, status, fetches) in [
        ("", 200, 1),
        ("timeout = '9s'\nmax-size = 3", 200, 1),
        ("max-size = 2", 404, 2),
        // The failure is remembered until the file changes.
        ("max-size = 2", 404, 2),
        ("", 200, 3),
        ("referer = 'https://page.test/'", 200, 4),
        (
            "referer = 'https://page.test/'\ncache-min-ttl = '0'\nuser-agent = 'a'",
            200,
            5,
        ),
    ] {
        change(&camod, &scratch, lines);
        camod.get(&other.url("/a")).assert_png();
        assert_eq!(camod.get(&changed.url("/a")).status, status, "{lines}");
        assert_eq!(changed.requests().len(), fetches, "{lines}");
    }
    assert_eq!(other.requests().len(), 1);

    change(&camod, &scratch, "");
    assert_eq!(camod.get(&other.to(&changed.url("/b"))).status, 200);
    change(&camod, &scratch, "max-size = 2");
    assert_eq!(camod.get(&other.to(&changed.url("/b"))).status, 404);
}

#[test]
fn a_remembered_failure_is_logged_with_the_hop_that_caused_it() {
    let scratch = Scratch::new();
    let trial = format!(
        "--filter-ruleset=report-only:{}",
        scratch.write("trial", "127.0.0.2")
    );
    let camod = caching(&["--cache-min-ttl=1h", "--access-log", &trial]);
    let picky = Origin::responding_on("127.0.0.2", raw_response(403, &[], b""));
    let short = Origin::responding(redirect(&picky.url("/a?token"), &[]));
    (0..2).for_each(|_| camod.get(&short.url("/")).assert_refused(404, "Not Found"));
    let lines = camod.requests_logged(2);
    let paused = format!("redirect=\"{}\" cache=\"paused\"", picky.url("/a"));
    assert!(
        lines
            .iter()
            .any(|line| line.contains(&paused) && line.contains("would_refuse")),
        "{lines:?}"
    );
}
