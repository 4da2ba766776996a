//! The memory cache.

mod collapsing;
mod floor;
mod freshness;
mod pause;
mod purge;
mod sites;
mod size;
mod stages;
mod stale;

use std::io::{self, Write};
use std::net::TcpStream;
use std::sync::{Mutex, mpsc};

use crate::support::*;

const PRIVATE: &str = "--metrics-listen=127.0.0.1:0";
const FRESH: &str = "Cache-Control: max-age=600";

fn caching(flags: &[&str]) -> Camod {
    Camod::start(&[&["--cache-size=1MiB", "--metrics", "--timeout=0"], flags].concat())
}

fn image(headers: &[&str], body: &[u8]) -> Vec<u8> {
    raw_response(200, &[&["Content-Type: image/png"], headers].concat(), body)
}

fn chunked_headers(headers: &str) -> Vec<u8> {
    format!("HTTP/1.1 200 OK\r\nContent-Type: image/png\r\nTransfer-Encoding: chunked\r\n{headers}\r\n\r\n").into()
}

/// Gives these responses in turn, and the last one from then on.
fn in_turn(responses: Vec<Vec<u8>>) -> Origin {
    let turn = std::sync::atomic::AtomicUsize::new(0);
    Origin::new(move |_, out: &mut dyn Write| -> io::Result<()> {
        let turn = turn.fetch_add(1, std::sync::atomic::Ordering::SeqCst);
        out.write_all(&responses[turn.min(responses.len() - 1)])
    })
}

/// An origin that holds each request until the test gives it a response, and then hangs up. It is
/// for a proxy with `--no-bk`.
struct Scripted {
    origin: Origin,
    pieces: mpsc::Sender<Vec<u8>>,
    url: String,
}

impl Scripted {
    fn new() -> Self {
        let (pieces, queue) = mpsc::channel::<Vec<u8>>();
        let queue = Mutex::new(queue);
        let origin = Origin::new(move |_, out| {
            for piece in queue
                .lock()
                .unwrap()
                .iter()
                .take_while(|piece| !piece.is_empty())
            {
                let _ = out.write_all(&piece);
            }
            hang_up()
        });
        let url = origin.url("/");
        Self {
            origin,
            pieces,
            url,
        }
    }

    /// One whose first response `camod` has fetched.
    fn fetched_by(camod: &Camod, headers: &[&str]) -> Self {
        let scripted = Self::new();
        scripted.exchange(camod, &[], &png(headers)).assert_png();
        scripted
    }

    /// Sends the start of a response.
    fn begin(&self, piece: &[u8]) {
        self.pieces.send(piece.to_vec()).unwrap();
    }

    /// Sends a response, or the rest of one.
    fn respond(&self, piece: &[u8]) {
        if !piece.is_empty() {
            self.begin(piece);
        }
        self.begin(b"");
    }

    /// Sends a request, and waits until it has caused a fetch.
    #[track_caller]
    fn ask(&self, camod: &Camod, headers: &[&str]) -> TcpStream {
        let mut client = camod.connect();
        let before = self.fetches();
        send(&mut client, "GET", &sign(&self.url), headers);
        eventually("a fetch", || self.fetches() > before);
        client
    }

    /// What a client gets when its fetch gets `response`.
    #[track_caller]
    fn exchange(&self, camod: &Camod, headers: &[&str], response: &[u8]) -> Response {
        let client = self.ask(camod, headers);
        self.respond(response);
        Response::read(client, "GET")
    }

    fn fetches(&self) -> usize {
        self.origin.requests().len()
    }
}

/// A proxy for a [`Scripted`] origin.
fn scripted_proxy(flags: &[&str]) -> Camod {
    caching(&[&["--no-bk", "--verbose"], flags].concat())
}

/// The number of requests that have joined a fetch, under `--verbose`.
fn joins(camod: &Camod) -> usize {
    camod.log().matches("joined a fetch").count()
}

fn ask_privately(camod: &Camod, method: &str, path: &str) -> Response {
    let address = camod.logged_after("metrics server on: tcp:");
    Response::request(TcpStream::connect(address).unwrap(), method, path, &[])
}

#[track_caller]
fn purge(camod: &Camod, url: &str) {
    assert_eq!(ask_privately(camod, "PURGE", &sign(url)).status, 200);
}

fn failure(status: u16) -> Vec<u8> {
    raw_response(status, &[], b"")
}

impl Response {
    /// `Cache-Status`, without our name.
    #[track_caller]
    fn source(&self) -> &str {
        self.header("cache-status")
            .unwrap()
            .strip_prefix("camod; ")
            .unwrap()
    }
}

#[test]
fn a_size_of_0_turns_off_the_cache_and_its_floor() {
    let origin = Origin::responding(png(&[FRESH]));
    let camod = Camod::start_with(&["--cache-size=0"], &DEFAULTS);
    for _ in 0..2 {
        let response = camod.get(&origin.url("/"));
        assert_eq!(
            (response.header("cache-status"), response.header("age")),
            (None, None)
        );
    }
    assert_eq!(origin.requests().len(), 2);
    for size in ["256", "big", "-1MiB", "99999999TiB"] {
        let complaint = Camod::refusal_to_start(&[&format!("--cache-size={size}")], &[]);
        assert!(
            complaint.contains("--cache-size") && complaint.contains("256MiB"),
            "{complaint}"
        );
    }
}

#[test]
fn a_stored_body_serves_head_conditions_and_ranges() {
    let body = noise(40_000);
    let origin = Origin::responding(image(
        &[FRESH, "ETag: \"1\"", "Age: 100", "Set-Cookie: a=b"],
        &body,
    ));
    let camod = caching(&[]);
    let url = origin.url("/");
    let miss = camod.get(&url);
    let hit = camod.get(&url);
    assert_eq!(
        [miss.source(), hit.source()],
        ["fwd=uri-miss; stored", "hit"]
    );
    assert!(miss.body == body && hit.body == body && hit.is_whole);
    assert!((100..160).contains(&hit.header("age").unwrap().parse().unwrap()));
    assert_eq!(
        (
            hit.header("set-cookie"),
            hit.header("x-content-type-options")
        ),
        (None, Some("nosniff"))
    );

    let head = camod.request("HEAD", &sign(&url), &["Range: bytes=0-1"]);
    assert_eq!(
        (head.status, head.header("content-length")),
        (200, Some("40000"))
    );
    for (headers, status, content_range, part) in [
        (&["If-None-Match: W/\"1\""][..], 304, None, 0..0),
        (&["If-None-Match: \"2\""], 200, None, 0..40_000),
        (
            &["Range: bytes=16000-33000", "If-Range: \"1\""],
            206,
            Some("bytes 16000-33000/40000"),
            16_000..33_001,
        ),
        (
            &["Range: bytes=1-2", "If-Range: \"2\""],
            200,
            None,
            0..40_000,
        ),
        (&["Range: bytes=40000-"], 416, Some("bytes */40000"), 0..0),
    ] {
        let response = camod.get_with(&url, headers);
        assert_eq!(
            (
                response.status,
                response.header("content-range"),
                response.source()
            ),
            (status, content_range, "hit")
        );
        assert!(
            response.body == body[part] && response.is_whole,
            "{headers:?}"
        );
    }
    assert_eq!(origin.requests().len(), 1);
    camod.assert_metrics(&[
        "camo_cache_hits_total 7",
        "camo_cache_misses_total 1",
        "camo_cache_entries 1",
        "camo_proxy_reponses_failed_total 0",
    ]);
}

#[test]
fn only_a_whole_validated_200_is_stored() {
    let cut = |response: Vec<u8>| response[..response.len() - 5].to_vec();
    let camod = caching(&["--max-size=1"]);
    for response in [
        cut(png(&[FRESH])),
        [chunked_headers(FRESH), chunk(PNG)].concat(),
        [chunked_headers(FRESH), chunk(&noise(2000)), chunk(b"")].concat(),
        [
            format!("HTTP/1.1 200 OK\r\nContent-Type: image/png\r\n{FRESH}\r\n\r\n").as_bytes(),
            PNG,
        ]
        .concat(),
        raw_response(
            206,
            &[
                FRESH,
                "Content-Type: image/png",
                "Content-Range: bytes 0-1/9",
            ],
            b"ab",
        ),
        raw_response(200, &[FRESH, "Content-Type: text/html"], b"<script>"),
        raw_response(404, &[FRESH], b""),
        raw_response(304, &[FRESH], b""),
    ] {
        let origin = Origin::new(move |_, out| out.write_all(&response).and_then(|()| hang_up()));
        let first = camod.get(&origin.url("/"));
        let second = camod.get(&origin.url("/"));
        assert_eq!(
            (first.status, first.is_whole),
            (second.status, second.is_whole)
        );
        assert_eq!(origin.requests().len(), 2, "{first:?}");
    }
    camod.assert_metrics(&["camo_cache_entries 0", "camo_cache_bytes 0"]);
}

#[test]
fn chunked_empty_and_recognised_bodies_are_stored_too() {
    let camod = caching(&[]);
    for (response, body) in [
        (
            [
                chunked_headers(FRESH),
                chunk(b"ab"),
                chunk(b"c"),
                chunk(b""),
            ]
            .concat(),
            &b"abc"[..],
        ),
        (image(&[FRESH], b""), b""),
        (
            raw_response(200, &[FRESH, "Content-Type: text/plain"], PNG),
            PNG,
        ),
    ] {
        let origin = Origin::responding(response);
        assert_eq!(camod.get(&origin.url("/")).body, body);
        let hit = camod.get(&origin.url("/"));
        assert_eq!(
            (hit.source(), &*hit.body, hit.header("content-type")),
            ("hit", body, Some("image/png"))
        );
        assert_eq!(hit.header("content-length"), Some(&*body.len().to_string()));
    }
}
