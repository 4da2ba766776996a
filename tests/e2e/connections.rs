//! Keep-alive on both sides, and clients that never finish.

use std::io::{Read, Write};

use crate::support::*;

#[test]
fn connections_are_reused_on_both_sides() {
    let camod = Camod::start(&["--max-size", "9"]);
    let origin = Origin::with_png();
    let stream = camod.connect();
    for _ in 0..20 {
        Response::request(&stream, "GET", &sign(&origin.url("/")), &[]).assert_png();
    }
    assert!(
        origin.connections() <= 5,
        "{} connections",
        origin.connections()
    );
}

#[test]
fn keep_alive_can_be_turned_off() {
    let camod = Camod::start(&["--no-fk", "--no-bk"]);
    let origin = Origin::with_png();
    for _ in 0..3 {
        let mut stream = camod.connect();
        let response = Response::request(&stream, "GET", &sign(&origin.url("/")), &[]);
        assert_eq!(response.header("connection"), Some("close"));
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
    assert_eq!(origin.connections(), 3);
}

#[test]
fn unfinished_headers_run_into_the_read_timeout() {
    let camod = Camod::start(&["--readtimeout", "500ms", "--idletimeout", "1h"]);
    for (requests_before, opening) in [(0, ""), (0, "GET / HT"), (1, "GET / HT")] {
        let mut stream = camod.connect();
        for _ in 0..requests_before {
            Response::request(&stream, "GET", "/healthcheck", &[]);
        }
        stream.write_all(opening.as_bytes()).unwrap();
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn an_idle_connection_is_closed() {
    let camod = Camod::start(&["--readtimeout", "1h", "--idletimeout", "200ms"]);
    let mut stream = camod.connect();
    Response::request(&stream, "GET", "/healthcheck", &[]);
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn garbage_gets_a_response_and_does_no_harm() {
    let camod = Camod::start(&[]);
    let origin = Origin::with_png();
    let mut stream = camod.connect();
    stream.write_all(b"\x16\x03\x01\xff\r\n\r\n").unwrap();
    assert_eq!(Response::read(stream, "GET").status, 400);
    camod
        .request("GET", "/ü/%ff%", &[])
        .assert_refused(403, "Bad Signature");
    camod.get(&origin.url("/")).assert_png();
}
