//! `PURGE`, on the operator's listener.

use super::*;

#[track_caller]
fn assert_entries(camod: &Camod, count: usize) {
    let page = ask_privately(camod, "GET", "/metrics").text();
    assert!(
        page.contains(&format!("\ncamo_cache_entries {count}\n")),
        "{page}"
    );
}

#[test]
fn a_purge_needs_the_private_listener_and_a_signature_but_nothing_stored() {
    let origin = Origin::responding(png(&[FRESH]));
    let camod = caching(&[PRIVATE]);
    let url = origin.url("/");
    camod.get(&url).assert_png();
    camod
        .request("PURGE", &sign(&url), &[])
        .assert_refused(405, "Method Not Allowed");
    ask_privately(&camod, "PURGE", &sign_with("other", &url)).assert_refused(403, "Bad Signature");
    for (method, path) in [("GET", &*sign(&url)), ("PURGE", "/")] {
        ask_privately(&camod, method, path).assert_refused(404, "404 Not Found");
    }
    purge(&camod, &origin.url("/other"));
    purge(&camod, "ftp://127.0.0.1/");
    assert_eq!(camod.get(&url).source(), "hit");
    purge(&Camod::start(&[PRIVATE]), &url);
}

#[test]
fn a_purge_drops_its_url_however_that_is_spelt_and_no_other() {
    let origin = Origin::responding(png(&[FRESH]));
    let camod = caching(&[PRIVATE]);
    let sources = || ["/a", "/ab"].map(|path| camod.get(&origin.url(path)).source().to_owned());
    assert_eq!(sources(), ["fwd=uri-miss; stored"; 2]);
    purge(&camod, &origin.url("/x/../a#top"));
    assert_entries(&camod, 1);
    assert_eq!(sources(), ["fwd=uri-miss; stored", "hit"]);
}

#[test]
fn what_was_being_fetched_during_a_purge_is_served_but_not_stored() {
    let camod = scripted_proxy(&[PRIVATE]);
    let whole = png(&[FRESH]);
    for headers in [&[][..], &["If-None-Match: \"0\""]] {
        for sent in [1, whole.len() - 1] {
            let site = Scripted::new();
            let client = site.ask(&camod, headers);
            site.begin(&whole[..sent]);
            if sent > 1 {
                client.peek(&mut [0]).unwrap();
            }
            purge(&camod, &site.url);
            site.respond(&whole[sent..]);
            Response::read(client, "GET").assert_png();
            assert_entries(&camod, 0);
        }
    }

    let site = Scripted::new();
    let other = Scripted::new();
    let client = site.ask(&camod, &[]);
    purge(&camod, &other.url);
    site.respond(&whole);
    Response::read(client, "GET").assert_png();
    assert_entries(&camod, 1);
}

#[test]
fn a_purged_image_does_not_come_back_by_a_304_or_as_stale_and_its_pause_ends() {
    let camod = scripted_proxy(&[PRIVATE, "--cache-stale=1h"]);
    for (response, status) in [(raw_response(304, &[FRESH], b""), 200), (failure(503), 502)] {
        let site = Scripted::fetched_by(&camod, &["ETag: \"1\""]);
        let client = site.ask(&camod, &[]);
        purge(&camod, &site.url);
        site.respond(&response);
        assert_eq!(Response::read(client, "GET").status, status);
        assert_entries(&camod, 0);
    }
    let origin = in_turn(vec![raw_response(429, &["Retry-After: 60"], b""), png(&[])]);
    assert_eq!(camod.get(&origin.url("/")).status, 404);
    purge(&camod, &origin.url("/"));
    camod.get(&origin.url("/")).assert_png();
}

#[test]
fn a_purge_after_a_deny_rule_finds_what_the_rules_had_rewritten() {
    let origin = Origin::responding(png(&[FRESH]));
    let scratch = Scratch::new();
    let steps = "valid .*/kept/old last\nreplace /old /new\nvalid .*\n";
    let rules = scratch.write("rules", steps);
    let camod = caching(&[PRIVATE, "--filter-ruleset", &rules]);
    let urls = ["/old", "/kept/old"].map(|path| origin.url(path));
    for url in urls.iter().chain([&origin.url("/kept/new")]) {
        camod.get(url).assert_png();
    }
    scratch.write("rules", format!("invalid .*/old last\n{steps}"));
    camod.signal("HUP");
    camod.logged_after("Reloaded rules");
    for (url, left) in urls.iter().zip([2, 1]) {
        camod.get(url).assert_refused(404, BY_RULES);
        purge(&camod, url);
        assert_entries(&camod, left);
    }
    assert_eq!(camod.get(&origin.url("/kept/new")).source(), "hit");
}

#[test]
fn a_fetch_from_before_a_purge_begins_no_pause() {
    let camod = scripted_proxy(&[PRIVATE]);
    let site = Scripted::new();
    let client = site.ask(&camod, &[]);
    purge(&camod, &site.url);
    site.respond(&raw_response(503, &["Retry-After: 60"], b""));
    assert_eq!(Response::read(client, "GET").status, 502);
    site.exchange(&camod, &[], &png(&[])).assert_png();
}
