//! The pool of connections to origins.

use std::sync::mpsc;
use std::thread;

use crate::support::*;

const IDLE: &str = "camo_upstream_idle_connections";

fn origins(count: usize) -> Vec<Origin> {
    (0..count).map(|_| Origin::with_png()).collect()
}

fn open_connections(origins: &[Origin]) -> usize {
    origins.iter().map(Origin::open_connections).sum()
}

#[test]
fn all_workers_share_one_connection_to_an_origin() {
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with(&["--metrics"], &[("SSL_CERT_FILE", &certificate.file)]);
    let origins = [None, Some(&certificate)].map(|tls| Origin::with_png_on("127.0.0.1", tls));
    // Clients that stay connected are spread over the workers.
    let clients: Vec<_> = (0..8).map(|_| camod.connect()).collect();
    for client in clients.iter().cycle().take(40) {
        for origin in &origins {
            Response::request(client, "GET", &sign(&origin.url("/")), &[]).assert_png();
        }
    }
    assert_eq!(origins.map(|origin| origin.connections()), [1, 1]);
    camod.assert_metrics(&[
        "camo_upstream_dials_total 2",
        "camo_upstream_reuses_total 78",
        "camo_upstream_idle_connections 2",
    ]);
}

#[test]
fn the_least_recently_used_connection_makes_way() {
    let camod = Camod::with_open_files(128, &[]);
    let client = camod.connect();
    let busy = Origin::with_png();
    let rare = origins(150);
    for origin in rare.iter().flat_map(|rare| [&busy, rare]) {
        Response::request(&client, "GET", &sign(&origin.url("/")), &[]).assert_png();
    }
    assert_eq!(busy.connections(), 1);
    eventually("the oldest are closed", || {
        open_connections(&rare[..50]) == 0
    });
    assert_eq!(open_connections(&rare[70..]), 80);
}

#[test]
fn idle_connections_give_their_descriptors_to_clients() {
    let camod = Camod::with_open_files(128, &["--metrics"]);
    for origin in origins(100) {
        camod.get(&origin.url("/")).assert_png();
    }
    assert!(camod.metric(IDLE) > 80);
    let clients: Vec<_> = (0..45).map(|_| camod.connect()).collect();
    for client in clients.iter().chain(&clients) {
        assert_eq!(
            Response::request(client, "GET", "/healthcheck", &[]).status,
            200
        );
    }
    assert!(camod.metric(IDLE) < 55);
    assert!(!camod.log().contains("cannot accept"));
}

#[test]
fn an_idle_connection_that_its_origin_closes_or_talks_on_is_dropped() {
    for says_more in [false, true] {
        let camod = Camod::start(&["--metrics"]);
        let (go_on, wait) = mpsc::channel::<()>();
        let wait = std::sync::Mutex::new(wait);
        let origin = Origin::new(move |_, out| {
            out.write_all(&png(&[]))?;
            let _ = wait.lock().unwrap().recv();
            if says_more {
                out.write_all(&png(&[]))
            } else {
                hang_up()
            }
        });
        camod.get(&origin.url("/")).assert_png();
        camod.assert_metrics(&[&format!("{IDLE} 1")]);
        drop(go_on);
        camod.assert_metrics(&[&format!("{IDLE} 0")]);
    }
}

#[test]
fn bytes_after_a_body_are_never_the_next_response() {
    let smuggled = raw_response(200, &["Content-Type: image/gif"], b"GIF89a");
    let camod = Camod::start(&[]);
    let origin = Origin::responding([png(&[]), smuggled].concat());
    for _ in 0..5 {
        camod.get(&origin.url("/")).assert_png();
    }
    assert_eq!(origin.connections(), 5);
}

#[test]
fn a_short_redirect_or_error_body_is_drained_and_a_long_one_is_not() {
    for (length, connections) in [(2000, 1), (200_000, 3)] {
        let camod = Camod::start(&["--metrics"]);
        let image = Origin::with_png();
        let location = format!("Location: {}", image.url("/"));
        let origin = Origin::new(move |request, out| {
            let status = request.target()[1..].parse().unwrap();
            let response = raw_response(status, &[&location], &vec![b'x'; length]);
            let (start, rest) = response.split_at(200);
            out.write_all(start)?;
            thread::sleep(std::time::Duration::from_millis(20));
            out.write_all(rest)
        });
        for (path, status) in [("/302", 200), ("/404", 404), ("/503", 502)] {
            assert_eq!(camod.get(&origin.url(path)).status, status);
            eventually("the connection is idle or closed", || {
                camod.metric(IDLE) == 2 || origin.open_connections() == 0
            });
        }
        assert_eq!(origin.connections(), connections);
    }
}

#[test]
fn a_connection_whose_body_was_left_unread_is_closed() {
    let camod = Camod::start(&["--metrics"]);
    let origin = Origin::trickling();
    let mut client = camod.connect();
    send(&mut client, "GET", &sign(&origin.url("/")), &[]);
    Headers::read(&mut std::io::BufReader::new(client)).unwrap();
    eventually("the close", || origin.open_connections() == 0);
    assert_eq!(camod.metric(IDLE), 0);
}
