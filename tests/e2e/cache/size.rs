//! The bounds on the cache and on one body in it.

use super::*;

/// `/LENGTH/anything`, chunked if the path says so.
fn of_any_size() -> Origin {
    Origin::new(|request, out| {
        let body = noise(request.target().split('/').nth(1).unwrap().parse().unwrap());
        out.write_all(&if request.target().contains("chunked") {
            [
                chunked_headers(FRESH),
                body.chunks(7000).flat_map(chunk).collect(),
                chunk(b""),
            ]
            .concat()
        } else {
            image(&[FRESH], &body)
        })
    })
}

#[test]
fn a_larger_body_streams_past_whole() {
    let origin = of_any_size();
    for (flag, limit) in [
        ("--cache-max-object=100kB", 100_000),
        ("--cache-max-object=1GiB", 256 << 10),
    ] {
        let camod = caching(&[flag]);
        for framing in ["sized", "chunked"] {
            for (length, is_stored) in [(limit, true), (limit + 1, false), (3 << 20, false)] {
                let responses =
                    [(); 2].map(|()| camod.get(&origin.url(&format!("/{length}/{framing}"))));
                assert!(
                    responses
                        .iter()
                        .all(|response| response.is_whole && response.body == noise(length))
                );
                assert_eq!(
                    responses[1].source() == "hit",
                    is_stored,
                    "{length} {framing}"
                );
            }
        }
    }
}

#[test]
fn what_was_asked_for_once_is_evicted_first() {
    let origin = of_any_size();
    let camod = caching(&["--cache-stale=1h"]);
    let source = |name: usize| {
        camod
            .get(&origin.url(&format!("/100000/{name}")))
            .source()
            .to_owned()
    };
    assert_eq!([source(0), source(0)], ["fwd=uri-miss; stored", "hit"]);
    for name in 1..30 {
        source(name);
        assert!(camod.metric("camo_cache_bytes") <= 1 << 20);
    }
    assert_eq!(source(0), "hit");
    camod.assert_metrics(&["camo_cache_entries 8", "camo_cache_evictions_total 22"]);
    assert_eq!([source(29), source(1)], ["hit", "fwd=uri-miss; stored"]);
}

#[test]
fn keys_and_headers_count() {
    let long_tag = format!("ETag: \"{}\"", "t".repeat(20_000));
    let origin = Origin::responding(png(&[FRESH, &long_tag]));
    let camod = caching(&[]);
    camod
        .get(&origin.url(&format!("/{}", "k".repeat(8000))))
        .assert_png();
    assert!(camod.metric("camo_cache_bytes") > 28_000);
}

#[test]
fn bodies_being_filled_count_and_are_given_back() {
    let origin = Origin::new(|_, out| out.write_all(&image(&[FRESH], &noise(110_000))[..1000]));
    let camod = caching(&["--cache-size=512KiB"]);
    let begin = |name| {
        let mut client = io::BufReader::new(camod.connect());
        send(
            client.get_mut(),
            "GET",
            &sign(&origin.url(&format!("/{name}"))),
            &[],
        );
        (
            Headers::read(&mut client)
                .unwrap()
                .header("cache-status")
                .unwrap()
                .ends_with("stored"),
            client,
        )
    };
    let clients = [1, 2, 3, 4, 5].map(begin);
    assert_eq!(
        clients.each_ref().map(|(is_stored, _)| *is_stored),
        [true, true, true, true, false]
    );
    assert!((4 * 110_000..=1 << 19).contains(&camod.metric("camo_cache_bytes")));
    drop(clients);
    camod.assert_metrics(&["camo_cache_bytes 0"]);
}

#[test]
fn many_fetches_of_one_body_take_memory_for_one() {
    let response = image(&["Cache-Control: no-cache", "ETag: \"1\""], &noise(100_000));
    let origin = Origin::responding(response[..1000].into());
    let camod = caching(&[]);
    let _clients = [(); 4].map(|()| {
        let mut client = camod.connect();
        send(&mut client, "GET", &sign(&origin.url("/")), &[]);
        client.peek(&mut [0]).unwrap();
        client
    });
    assert_eq!(origin.requests().len(), 4);
    assert!((100_000..200_000).contains(&camod.metric("camo_cache_bytes")));
}
