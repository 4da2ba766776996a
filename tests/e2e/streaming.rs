//! Bodies: their size, their pace, and how a broken one ends.

use std::io::{Read, Write};
use std::thread::sleep;
use std::time::Duration;

use crate::support::*;

fn chunked(content: &[u8]) -> Vec<u8> {
    let chunks = content.chunks(700).chain([&[][..]]).flat_map(chunk);
    CHUNKED_PNG.iter().copied().chain(chunks).collect()
}

fn sized(content: &[u8]) -> Vec<u8> {
    raw_response(200, &["Content-Type: image/png"], content)
}

#[test]
fn a_declared_length_over_the_limit_is_refused() {
    let too_large = Origin::responding(sized(&[0; 1025]));
    let camod = Camod::start(&["--max-size", "1"]);
    assert_eq!(
        camod
            .get(&Origin::responding(sized(&[0; 1024])).url("/"))
            .body,
        [0; 1024]
    );
    camod
        .get(&too_large.url("/"))
        .assert_refused(404, "Content length exceeded");

    let camod = Camod::start(&[
        "--max-size=1",
        "--max-size-redirect=https://site.test/groß.png",
    ]);
    let response = camod.get(&too_large.url("/"));
    assert_eq!(
        (response.status, response.header("location")),
        (302, Some("https://site.test/gro%C3%9F.png"))
    );
    camod
        .get(&Origin::responding(raw_response(404, &[], &[0; 1025])).url("/"))
        .assert_refused(404, "Not Found");
}

#[test]
fn a_stream_that_outgrows_the_limit_is_aborted() {
    let camod = Camod::start(&["--max-size", "1"]);
    let exact = camod.get(&Origin::responding(chunked(&[0; 1024])).url("/"));
    assert_eq!((exact.is_whole, exact.body.len()), (true, 1024));
    let over = camod.get(&Origin::responding(chunked(&[0; 1025])).url("/"));
    assert!(!over.is_whole && over.body.len() <= 1024);
}

#[test]
fn a_cut_body_never_looks_whole() {
    let camod = Camod::start(&[]);
    let short_of_its_range =
        b"HTTP/1.1 206 X\r\nContent-Type: image/png\r\nContent-Range: bytes 0-8/9\r\n\r\nab";
    for cut in [
        [CHUNKED_PNG, &chunk(PNG)].concat(),
        sized(&[0; 999])[..500].into(),
        short_of_its_range.into(),
    ] {
        let origin = Origin::new(move |_, out| out.write_all(&cut).and_then(|()| hang_up()));
        let response = camod.get(&origin.url("/"));
        assert_eq!((response.status, response.is_whole), (200, false));
    }
}

#[test]
fn an_unknown_transfer_coding_is_refused() {
    let camod = Camod::start(&[]);
    for coding in ["identity", "gzip, chunked"] {
        let origin = Origin::responding(png(&[&format!("Transfer-Encoding: {coding}")]));
        camod.get(&origin.url("/")).assert_refused(404, FETCH_ERROR);
    }
}

#[test]
fn a_slow_steady_client_is_not_dropped() {
    let camod = Camod::start(&["--write-timeout", "2s"]);
    let (origin, was_let_go) = Origin::flooding();
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    for _ in 0..60 {
        stream.read_exact(&mut [0; 20_000]).unwrap();
        sleep(Duration::from_millis(50));
    }
    assert!(was_let_go.try_recv().is_err());
}

#[test]
fn an_http_1_0_client_can_tell_a_cut_body_too() {
    let camod = Camod::start(&["--max-size", "1"]);
    for (size, is_whole) in [(1024, true), (1025, false)] {
        let origin = Origin::responding(chunked(&vec![0; size]));
        let mut stream = camod.connect();
        write!(stream, "GET {} HTTP/1.0\r\n\r\n", sign(&origin.url("/"))).unwrap();
        assert_eq!(Response::read(stream, "GET").is_whole, is_whole);
    }
}

#[test]
fn chunks_overrule_a_length_and_trailers_are_dropped() {
    let header_block = b"HTTP/1.1 200 OK\r\nContent-Type: image/png\r\nContent-Length: 3\r\nTransfer-Encoding: chunked\r\n\r\n";
    let origin = Origin::responding(
        [
            header_block,
            &chunk(PNG)[..],
            b"0\r\nSet-Cookie: a=b\r\n\r\n",
        ]
        .concat(),
    );
    Camod::start(&[])
        .get_with(&origin.url("/"), &["TE: trailers"])
        .assert_png();
}

#[test]
fn a_silent_origin_times_out() {
    let camod = Camod::start(&["--timeout", "500ms"]);
    for before_the_verdict in [
        &b""[..],
        b"HTTP/1.1 200 OK\r\nContent-Length: 99\r\n\r\n\x89P",
    ] {
        camod
            .get(&Origin::responding(before_the_verdict.into()).url("/"))
            .assert_refused(504, FETCH_ERROR);
    }
    let stalled = camod.get(&Origin::responding([CHUNKED_PNG, &chunk(PNG)].concat()).url("/"));
    assert_eq!((&*stalled.body, stalled.is_whole), (PNG, false));
}

#[test]
fn one_timeout_covers_all_redirects() {
    let dawdler = Origin::new(|_, out| {
        sleep(Duration::from_millis(100));
        out.write_all(&redirect("/again", &[]))
    });
    let camod = Camod::start(&["--timeout", "300ms", "--max-redirects", "20"]);
    camod
        .get(&dawdler.url("/"))
        .assert_refused(504, FETCH_ERROR);
}

#[test]
fn a_slow_steady_body_outlasts_every_timeout() {
    let origin = Origin::new(|_, out| {
        out.write_all(CHUNKED_PNG)?;
        for byte in PNG.chunks(1).chain([&[][..]]) {
            sleep(Duration::from_millis(50));
            out.write_all(&chunk(byte))?;
        }
        Ok(())
    });
    let camod = Camod::start(&[
        "--timeout=1s",
        "--readtimeout=1s",
        "--idletimeout=1s",
        "--write-timeout=1s",
    ]);
    camod.get(&origin.url("/")).assert_png();
}

#[test]
fn a_slow_client_is_not_taken_for_a_silent_origin() {
    let content: Vec<u8> = (0..24_u32 << 20).map(|n| (n % 251) as u8).collect();
    let camod = Camod::start(&["--timeout", "1s"]);
    let origin = Origin::responding(sized(&content));
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    sleep(Duration::from_millis(1500));
    assert!(Response::read(stream, "GET").body == content);
}

#[test]
fn a_client_that_leaves_frees_the_origin() {
    let camod = Camod::start(&[]);
    let (origin, was_let_go) = Origin::flooding();
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    stream.read_exact(&mut [0; 1000]).unwrap();
    drop(stream);
    was_let_go.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn a_client_that_takes_nothing_is_dropped() {
    let camod = Camod::start(&["--write-timeout", "200ms"]);
    let (origin, was_let_go) = Origin::flooding();
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    was_let_go.recv_timeout(TIMEOUT).unwrap();
}
