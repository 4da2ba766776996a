//! The limits on sizes, requests, connections and descriptors.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::thread;

use crate::support::*;

#[test]
fn a_url_may_have_8192_bytes() {
    let camod = Camod::start(&[]);
    let origin = Origin::with_png();
    let url = |length| format!("{:a<length$}", origin.url("/"));
    camod.get(&url(8192)).assert_png();
    camod.get(&url(8193)).assert_refused(414, "URI Too Long");
    let redirecting = Origin::responding(redirect(&url(8193), &[]));
    camod
        .get(&redirecting.url("/"))
        .assert_refused(404, FETCH_ERROR);
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn request_headers_may_have_64_kib() {
    let camod = Camod::start(&[]);
    let overhead = "GET /healthcheck HTTP/1.1\r\nHost: camod\r\n\r\n\r\n".len();
    for (length, status) in [(65_536, 200), (65_537, 431), (8 << 20, 431)] {
        let header = format!("X: {}", "a".repeat(length - overhead - 3));
        assert_eq!(
            camod.request("GET", "/healthcheck", &[&header]).status,
            status,
            "{length}"
        );
    }
}

#[test]
fn the_transfer_timeout_ends_a_response_at_any_stage() {
    let camod = Camod::start(&["--transfer-timeout=500ms", "--timeout=0", "--access-log"]);
    let response = camod.get(&Origin::trickling().url("/"));
    assert_eq!((response.status, response.is_whole), (200, false));
    camod.logged_after(r#"outcome="aborted" reason="transfer_timeout""#);
    camod
        .get(&Origin::silent().url("/"))
        .assert_refused(504, FETCH_ERROR);

    let (flooding, was_let_go) = Origin::flooding();
    let mut stalled = camod.connect();
    send(&mut stalled, "GET", &sign(&flooding.url("/")), &[]);
    was_let_go.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn each_response_on_a_connection_has_its_own_transfer_timeout() {
    let camod = Camod::start(&["--transfer-timeout=200ms"]);
    let stream = camod.connect();
    for _ in 0..2 {
        assert_eq!(
            Response::request(&stream, "GET", "/healthcheck", &[]).status,
            200
        );
        thread::sleep(std::time::Duration::from_millis(400));
    }
}

#[test]
fn beyond_max_requests_a_fetch_is_shed_and_health_stays_up() {
    let camod = Camod::start(&["--max-requests=1", "--timeout=1h"]);
    let origin = Origin::with_png();
    let (gated, gate) = Origin::gated(PNG.into());
    let mut held = camod.connect();
    send(&mut held, "GET", &sign(&gated.url("/")), &[]);
    eventually("the fetch", || !gated.requests().is_empty());

    let shed = camod.get(&origin.url("/"));
    shed.assert_refused(503, "Service Unavailable");
    assert_eq!(shed.header("retry-after"), Some("1"));
    assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);

    drop(gate);
    Response::read(held, "GET").assert_png();
    // The slot is free by the time that a client has its last byte.
    for _ in 0..50 {
        camod.get(&origin.url("/")).assert_png();
        assert_eq!(
            camod.request("HEAD", &sign(&origin.url("/")), &[]).status,
            200
        );
    }
}

#[test]
fn a_client_that_leaves_frees_its_slot_while_the_origin_is_silent() {
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with_tls(&certificate, &["--max-requests=1", "--timeout=1h"]);
    for ending in [
        "\r\n",
        "\r\nGET /next HT",
        "Content-Length: 9\r\n\r\nabc",
        "Connection: close\r\n\r\n",
    ] {
        let headless = Origin::silent();
        let (bodiless, _gate) = Origin::gated(PNG.into());
        for (origin, is_tls) in [(&headless, false), (&bodiless, true)] {
            let mut client: Box<dyn Write> = if is_tls {
                Box::new(connect_tls(&camod, tls_client(&certificate, "http/1.1")))
            } else {
                Box::new(camod.connect())
            };
            let request = format!(
                "GET {} HTTP/1.1\r\nHost: camod\r\n{ending}",
                sign(&origin.url("/"))
            );
            client.write_all(request.as_bytes()).unwrap();
            eventually("the fetch", || !origin.requests().is_empty());
            drop(client);
            camod.wait_for_a_slot();
        }
    }
}

#[test]
fn pipelined_requests_are_all_served() {
    let camod = Camod::start(&[]);
    let (origin, gate) = Origin::gated(PNG.into());
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    for _ in 0..300 {
        send(&mut stream, "GET", "/healthcheck", &[]);
    }
    send(&mut stream, "GET", "/healthcheck", &["Connection: close"]);
    eventually("the fetch", || !origin.requests().is_empty());
    drop(gate);
    let mut responses = Vec::new();
    stream.read_to_end(&mut responses).unwrap();
    assert_eq!(
        String::from_utf8_lossy(&responses)
            .matches("200 OK")
            .count(),
        302
    );
}

#[test]
fn beyond_what_the_open_file_limit_allows_a_request_waits() {
    let camod = Camod::with_open_files(64, &["--timeout=1h"]);
    let silent = Origin::silent();
    let mut held: Vec<_> = (1..=8)
        .map(|count| {
            let mut stream = camod.connect();
            send(&mut stream, "GET", &sign(&silent.url("/")), &[]);
            eventually("the fetch", || silent.requests().len() == count);
            stream
        })
        .collect();
    let mut waiting = camod.connect();
    send(&mut waiting, "GET", &sign(&silent.url("/")), &[]);
    thread::sleep(std::time::Duration::from_millis(200));
    assert_eq!(silent.requests().len(), 8);
    held.pop();
    eventually("its fetch", || silent.requests().len() == 9);
    Camod::with_open_files(64, &["--max-requests=9"])
        .logged_after("is enough for --max-requests 8");
}

#[test]
fn idle_connections_are_evicted_and_a_download_is_not() {
    let camod = Camod::with_open_files(
        64,
        &["--idletimeout=1h", "--readtimeout=1h", "--timeout=1h"],
    );
    let (gated, gate) = Origin::gated(PNG.into());
    let mut download = camod.connect();
    send(&mut download, "GET", &sign(&gated.url("/")), &[]);
    let _clients: Vec<_> = (0..80)
        .map(|number| {
            let mut stream = camod.connect();
            match number % 3 {
                0 => assert_eq!(
                    Response::request(&stream, "GET", "/healthcheck", &[]).status,
                    200
                ),
                1 => stream.write_all(b"GET / HT").unwrap(),
                _ => {}
            }
            stream
        })
        .collect();
    camod.get(&Origin::with_png().url("/")).assert_png();
    drop(gate);
    Response::read(download, "GET").assert_png();
    assert!(!camod.log().contains("cannot accept"));
}

#[test]
fn a_busy_connection_makes_way_with_connection_close() {
    let camod = Camod::with_open_files(34, &[]);
    let busy = camod.connect();
    let mut waiting = camod.connect();
    send(&mut waiting, "GET", "/healthcheck", &[]);
    eventually("a last response", || {
        Response::request(&busy, "GET", "/healthcheck", &[]).header("connection") == Some("close")
    });
    assert_eq!(Response::read(waiting, "GET").status, 200);
}

#[test]
fn max_connections_closes_an_idle_connection_for_a_new_one() {
    let camod = Camod::start(&["--max-connections=1", "--idletimeout=1h"]);
    let mut idle = camod.connect();
    Response::request(&idle, "GET", "/healthcheck", &[]);
    assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);
    assert_eq!(idle.read(&mut [0]).unwrap(), 0);

    let camod = Camod::with_open_files(64, &["--max-connections=1000"]);
    assert_eq!(camod.logged_after("lowers --max-connections to "), "17");
}

#[test]
fn running_out_of_descriptors_is_survived() {
    let camod = Camod::start(&[]);
    let limit_open_files = |soft| {
        let resource = rlimit::Resource::NOFILE;
        rlimit::prlimit(
            camod.id(),
            resource,
            Some((soft, resource.get_hard().unwrap())),
            None,
        )
        .unwrap();
    };
    let open = camod.connect();
    Response::request(&open, "GET", "/healthcheck", &[]);
    limit_open_files(3);
    // With no descriptor, no query for the name can leave.
    for url in [&Origin::with_png().url("/"), "http://img.test/"] {
        Response::request(&open, "GET", &sign(url), &[]).assert_refused(503, "Service Unavailable");
    }
    let mut waiting = camod.connect();
    send(&mut waiting, "GET", "/healthcheck", &[]);
    camod.logged_after("cannot accept a connection");
    limit_open_files(256);
    assert_eq!(Response::read(waiting, "GET").status, 200);
}

#[test]
fn many_origins_fit_in_few_descriptors_beside_a_silent_one() {
    let camod = Camod::with_open_files(128, &["--timeout=1h"]);
    let silent = Origin::silent();
    let mut waiting = Vec::new();
    for number in 0..600 {
        if number % 100 == 50 {
            let mut stream = camod.connect();
            send(&mut stream, "GET", &sign(&silent.url("/")), &[]);
            waiting.push(stream);
        }
        let listener =
            TcpListener::bind(format!("127.1.{}.{}:0", number / 200, 1 + number % 200)).unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        thread::spawn(move || {
            let (mut stream, _) = listener.accept().unwrap();
            drop(listener);
            while stream.read(&mut [0; 1000]).is_ok_and(|length| length > 0)
                && stream.write_all(&png(&[])).is_ok()
            {}
        });
        camod.get(&url).assert_png();
    }

    drop(waiting);
    eventually("keep-alive again", || {
        let origin = Origin::with_png();
        (0..5).for_each(|_| camod.get(&origin.url("/")).assert_png());
        origin.connections() < 5
    });
}
