//! Origins as they really are.

use std::cell::Cell;
use std::io::{self, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Barrier, mpsc};
use std::thread;
use std::time::Instant;

use crate::support::*;

fn once(
    header_block: &str,
    body: &[u8],
) -> impl Fn(&Headers, &mut dyn Write) -> io::Result<()> + use<> {
    let response = [header_block.as_bytes(), body].concat();
    move |_, out| out.write_all(&response).and_then(|()| hang_up())
}

#[test]
fn what_a_browser_accepts_is_served() {
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with(&["--no-sniff"], &[("SSL_CERT_FILE", &certificate.file)]);
    let length = PNG.len();
    for header_block in [
        "HTTP/1.0 200 OK\r\nContent-Type: image/png\r\n\r\n",
        "HTTP/1.1 200\nContent-Type: image/png\n\n",
        "HTTP/1.1 200 Tr\u{e8}s bien\r\nContent-Type:\r\n image/png\r\n\r\n",
        "HTTP/1.1 200 OK\r\nnonsense\r\nContent-Type : image/png\r\n\r\n",
        "HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 103 X\r\nLink: </a>\r\n\r\nHTTP/1.1 200 OK\r\nContent-Type: image/png\r\n\r\n",
        &format!(
            "HTTP/1.1 200 OK\r\nContent-Type: image/png\r\nContent-Length: {length}\r\nContent-Length: {length}\r\n\r\n"
        ),
    ] {
        for tls in [None, Some(&certificate)] {
            camod
                .get(&Origin::over(tls, once(header_block, PNG)).url("/"))
                .assert_png();
        }
    }
}

#[test]
fn a_bare_close_does_not_complete_a_framed_body_over_tls() {
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with(&[], &[("SSL_CERT_FILE", &certificate.file)]);
    for framing in ["Content-Length: 999", "Transfer-Encoding: chunked"] {
        let header_block =
            format!("HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n{framing}\r\n\r\n");
        assert!(
            !camod
                .get(&Origin::over(Some(&certificate), once(&header_block, &chunk(PNG))).url("/"))
                .is_whole
        );
    }
}

#[test]
fn ambiguous_framing_and_endless_headers_are_refused() {
    let camod = Camod::start(&[]);
    for headers in [
        "Content-Length: 3\r\nContent-Length: 4",
        "Content-Length: 3, 4",
        "Content-Length: -3",
        "Content-Length: 0x3",
        "Transfer-Encoding: chunked, identity",
        "Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked",
        &format!("X: {}", "a".repeat(1 << 20)),
        &["X: a"; 300].join("\r\n"),
    ] {
        let header_block =
            format!("HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n{headers}\r\n\r\n");
        let origin = Origin::new(once(&header_block, &[chunk(PNG), chunk(b"")].concat()));
        camod.get(&origin.url("/")).assert_refused(404, FETCH_ERROR);
    }
}

#[test]
fn more_than_48_interim_responses_are_a_protocol_error() {
    let camod = Camod::start(&["--explain-errors", "--timeout=1h"]);
    let origin = Origin::new(|request, out| {
        let count: u64 = request.target()[1..].parse().unwrap();
        (0..count).try_for_each(|_| out.write_all(b"HTTP/1.1 102 Processing\r\n\r\n"))?;
        out.write_all(&png(&[]))
    });
    // The count is of one request, and not of its connection.
    for _ in 0..2 {
        camod.get(&origin.url("/48")).assert_png();
    }
    for count in [49, u64::MAX] {
        let response = camod.get(&origin.url(&format!("/{count}")));
        response.assert_refused(404, FETCH_ERROR);
        assert!(
            response
                .header("proxy-status")
                .unwrap()
                .contains("error=http_protocol_error")
        );
    }
}

#[test]
fn a_pool_full_of_closed_connections_costs_no_request() {
    let camod = Camod::start(&[]);
    let together = Arc::new(Barrier::new(4));
    let origin = Origin::new(move |request, out| {
        // Each connection has a thread of its own.
        thread_local!(static IS_USED: Cell<bool> = const { Cell::new(false) });
        if IS_USED.replace(true) {
            return hang_up();
        }
        if request.target() == "/together" {
            together.wait();
        }
        out.write_all(&png(&[]))
    });
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| camod.get(&origin.url("/together")).assert_png());
        }
    });
    for _ in 0..6 {
        camod.get(&origin.url("/")).assert_png();
    }
}

#[test]
fn a_new_connection_that_is_closed_is_not_tried_again() {
    let origin = Origin::new(|_, _| hang_up());
    Camod::start(&[])
        .get(&origin.url("/"))
        .assert_refused(404, FETCH_ERROR);
    assert_eq!(origin.requests().len(), 1);
}

/// Leads to `origin` for the first connection, and leaves each later handshake unanswered.
fn door_for_one(origin: SocketAddr) -> (SocketAddr, mpsc::Receiver<TcpStream>) {
    let door = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = door.local_addr().unwrap();
    let (hold, held) = mpsc::channel();
    thread::spawn(move || {
        let ends = [
            door.accept().unwrap().0,
            TcpStream::connect(origin).unwrap(),
        ];
        for (from, to) in [(0, 1), (1, 0)] {
            let mut from = ends[from].try_clone().unwrap();
            let mut to = ends[to].try_clone().unwrap();
            to.set_nodelay(true).unwrap();
            thread::spawn(move || io::copy(&mut from, &mut to));
        }
        door.incoming().flatten().try_for_each(|one| hold.send(one))
    });
    (address, held)
}

#[test]
fn slow_handshakes_do_not_multiply_the_connections_to_an_origin() {
    const AT_ONCE: usize = 4;
    const ROUNDS: usize = 50;
    let certificate = Certificate::new("127.0.0.1");
    let origin = Origin::with_png_on("127.0.0.1", Some(&certificate));
    let (door, held) = door_for_one(origin.address);
    let camod = Camod::start_with(
        &certificate.flags(),
        &[("SSL_CERT_FILE", &certificate.file)],
    );
    // One connection, so that one worker serves them all.
    let mut client = Http2::connect(&camod, &certificate);
    let path = sign(&format!("https://{door}/"));
    let mut streams = (1..).step_by(2);

    let start = Instant::now();
    for _ in 0..ROUNDS {
        client.at_once(|client| {
            let round = streams.by_ref().take(AT_ONCE);
            round.for_each(|stream| client.request(stream, &path));
        });
        (0..AT_ONCE).for_each(|_| assert!(matches!(client.next_end(), End::Whole(..))));
    }
    assert_eq!(origin.requests().len(), AT_ONCE * ROUNDS);
    // A dial goes on as a spare for one second, so each second may bring one for each request.
    let most = AT_ONCE * (start.elapsed().as_secs() as usize + 1);
    let dials = held.try_iter().count();
    assert!((1..=most).contains(&dials), "{dials} dials");
}
