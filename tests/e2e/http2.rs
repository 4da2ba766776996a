//! The bounds on HTTP/2, where streams share a connection.

use crate::support::*;

fn start(flags: &[&str]) -> (Camod, Http2) {
    let certificate = Certificate::new("127.0.0.1");
    let patient = [
        "--timeout=1h",
        "--idletimeout=1h",
        "--readtimeout=1h",
        "--access-log",
    ];
    let camod = Camod::start_with_tls(&certificate, &[&patient, flags].concat());
    let client = Http2::connect(&camod, &certificate);
    (camod, client)
}

#[test]
fn a_stalled_stream_or_origin_delays_no_other() {
    let (_camod, mut client) = start(&[]);
    client.request_and_stall(1, &sign(&Origin::flooding().0.url("/")));
    client.request(3, &sign(&Origin::silent().url("/")));
    for stream in [5, 7, 9] {
        client.request(stream, &sign(&Origin::with_png().url("/")));
        assert_eq!(client.next_end(), End::Whole(stream, PNG.into()));
    }
}

#[test]
fn a_stalled_stream_is_reset_while_others_move() {
    let (camod, mut client) = start(&["--write-timeout=300ms"]);
    client.request(1, &sign(&Origin::trickling().url("/")));
    // The second has only its last chunk left.
    let (flooding, was_let_go) = Origin::flooding();
    for (stream, origin) in [(3, flooding), (5, Origin::with_png())] {
        client.request_and_stall(stream, &sign(&origin.url("/")));
        assert_eq!(client.next_end(), End::Reset(stream));
    }
    was_let_go.recv_timeout(TIMEOUT).unwrap();
    camod.logged_after(r#"reason="write_timeout""#);
}

#[test]
fn the_transfer_timeout_ends_a_stream_and_not_its_connection() {
    let (camod, mut client) = start(&["--transfer-timeout=500ms"]);
    client.request(1, &sign(&Origin::trickling().url("/")));
    assert_eq!(client.next_end(), End::Reset(1));
    client.request_and_stall(3, &sign(&Origin::flooding().0.url("/")));
    assert_eq!(client.next_end(), End::Reset(3));
    client.request(5, "/healthcheck");
    assert!(matches!(client.next_end(), End::Bodiless(5, _)));
    camod.logged_after(r#"reason="transfer_timeout""#);
}

#[test]
fn a_cancelled_stream_frees_its_slot() {
    let (camod, mut client) = start(&["--max-requests=1"]);
    let silent = Origin::silent();
    client.request(1, &sign(&silent.url("/")));
    eventually("the fetch", || !silent.requests().is_empty());
    client.request(3, &sign(&silent.url("/")));
    assert_eq!(
        client.next_end(),
        End::Whole(3, b"Service Unavailable\n".into())
    );
    client.cancel(1);
    camod.wait_for_a_slot();
}

#[test]
fn cancelling_a_whole_page_spares_the_connection() {
    let (_camod, mut client) = start(&[]);
    let silent = Origin::silent();
    client.at_once(|client| {
        for stream in (1..400).step_by(2) {
            client.request_and_stall(stream, &sign(&silent.url("/")));
            client.cancel(stream);
        }
    });
    client.request(401, &sign(&Origin::with_png().url("/")));
    assert_eq!(client.next_end(), End::Whole(401, PNG.into()));
}

#[test]
fn unfinished_headers_end_even_a_busy_connection() {
    let (_camod, mut client) = start(&["--readtimeout=1s"]);
    client.request(1, &sign(&Origin::trickling().url("/")));
    client.send(HEADERS, 0, 3, &[0x82]);
    assert_eq!(client.next_end(), End::Closed);
}

#[test]
fn an_idle_connection_is_closed() {
    let (_camod, mut client) = start(&["--idletimeout=200ms"]);
    client.request(1, "/healthcheck");
    assert!(matches!(
        [client.next_end(), client.next_end()],
        [End::Bodiless(1, _), End::Closed]
    ));
}

#[test]
fn a_long_url_gets_414_and_long_headers_431() {
    const STATUS_431: &[u8] = b"\x48\x83\x69\x90\xff";
    let (_camod, mut client) = start(&[]);
    client.request(
        1,
        &sign(&Origin::with_png().url(&format!("/{}", "a".repeat(8200)))),
    );
    assert_eq!(client.next_end(), End::Whole(1, b"URI Too Long\n".into()));
    client.request_and_stall(3, &"/".repeat(65_500));
    assert_eq!(client.next_end(), End::Bodiless(3, STATUS_431.into()));
}

#[test]
fn what_a_paused_stream_has_yet_to_take_counts_against_max_requests() {
    let (camod, mut client) = start(&["--max-requests=1"]);
    let image = vec![7; 100_000];
    let origin = Origin::responding(raw_response(200, &["Content-Type: image/png"], &image));
    client.request_and_stall(1, &sign(&origin.url("/")));
    eventually("the fetch", || !origin.requests().is_empty());
    client.request(3, "/healthcheck");
    assert!(matches!(client.next_end(), End::Bodiless(3, _)));
    assert_eq!(camod.get(&origin.url("/")).status, 503);

    client.open_window(1);
    assert!(matches!(client.next_end(), End::Whole(1, body) if body.len() >= image.len() - 1));
    camod.wait_for_a_slot();
}

#[test]
fn a_stream_gets_its_image_beside_many_paused_ones() {
    let (_camod, mut client) = start(&["--cache-size=4MiB"]);
    let image: Vec<_> = (0..300_000_u32).map(|index| (index % 251) as u8).collect();
    let headers = ["Content-Type: image/png", "Cache-Control: max-age=600"];
    let origin = Origin::responding(raw_response(200, &headers, &image));
    for stream in (1..400).step_by(2) {
        client.request_and_stall(stream, &sign(&origin.url("/")));
    }
    // The first is stored, and the second streams past the cache.
    let no_store = ["Content-Type: image/png", "Cache-Control: no-store"];
    let passing = Origin::responding(raw_response(200, &no_store, &image));
    for (stream, origin) in [(401, origin), (403, passing)] {
        client.request(stream, &sign(&origin.url("/")));
        assert!(client.next_end() == End::Whole(stream, image.clone()));
    }
}

#[test]
fn an_origin_cannot_make_a_stream_hold_large_headers() {
    let (_camod, mut client) = start(&[]);
    for (stream, size, body) in [(1, 7000, PNG), (3, 9000, b"Error Fetching Resource\n")] {
        let origin = Origin::responding(png(&[&format!("ETag: {}", "a".repeat(size))]));
        client.request(stream, &sign(&origin.url("/")));
        assert_eq!(client.next_end(), End::Whole(stream, body.into()));
    }
}
