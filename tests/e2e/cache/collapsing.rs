//! Request collapsing: many clients, one fetch.

use std::io::{BufReader, Read};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, Barrier};

use super::*;

/// To the first request it writes `before`, waits until the gate is dropped, writes `after` and
/// hangs up. `others` responds to the rest.
fn holding(
    before: Vec<u8>,
    after: Vec<u8>,
    others: impl Fn(&Headers) -> Vec<u8> + Send + Sync + 'static,
) -> (Origin, Gate) {
    let (gate, closed) = mpsc::channel();
    let closed = Mutex::new(Some(closed));
    let origin = Origin::new(move |request, out| {
        let Some(closed) = closed.lock().unwrap().take() else {
            return out.write_all(&others(request));
        };
        out.write_all(&before)?;
        let _ = closed.recv();
        out.write_all(&after).and_then(|()| hang_up())
    });
    (origin, gate)
}

fn second_fetch(_: &Headers) -> Vec<u8> {
    image(&[], b"a second fetch")
}

/// A proxy that logs each request that joins a fetch.
fn collapsing(flags: &[&str]) -> Camod {
    caching(&[&["--verbose"], flags].concat())
}

/// Clients that all wait for one fetch, which the first of them leads.
fn gather(camod: &Camod, origin: &Origin, headers: &[&[&str]]) -> Vec<TcpStream> {
    let request = |headers: &&[&str]| {
        let mut client = camod.connect();
        send(&mut client, "GET", &sign(&origin.url("/")), headers);
        eventually("the first fetch", || !origin.requests().is_empty());
        client
    };
    let clients: Vec<_> = headers.iter().map(request).collect();
    eventually("the others join", || joins(camod) == clients.len() - 1);
    clients
}

fn responses(clients: Vec<TcpStream>) -> Vec<Response> {
    clients
        .into_iter()
        .map(|client| Response::read(client, "GET"))
        .collect()
}

const PLAIN: &[&str] = &[];

#[test]
fn a_thousand_clients_cause_one_fetch_and_take_one_slot() {
    rlimit::increase_nofile_limit(u64::MAX).unwrap();
    let (origin, gate) = holding(Vec::new(), png(&[FRESH]), second_fetch);
    let camod = collapsing(&["--max-requests=1"]);
    let clients = gather(&camod, &origin, &[PLAIN; 1000]);
    drop(gate);
    responses(clients).iter().for_each(Response::assert_png);
    assert_eq!(origin.requests().len(), 1);
    let hits = camod.metric("camo_cache_hits_total");
    let misses = camod.metric("camo_cache_misses_total");
    let shared = camod.metric("camo_cache_shared_fetches_total");
    assert_eq!((misses, shared, hits), (1, 999, 0));
}

#[test]
fn a_response_with_no_word_on_caching_is_shared_but_not_kept() {
    let (origin, gate) = holding(Vec::new(), png(&[]), second_fetch);
    let camod = collapsing(&[]);
    let clients = gather(&camod, &origin, &[PLAIN; 3]);
    drop(gate);
    responses(clients).iter().for_each(Response::assert_png);
    assert_eq!(camod.get(&origin.url("/")).text(), "a second fetch");
}

#[test]
fn bytes_flow_as_they_arrive_and_the_first_client_may_leave_at_any_time() {
    let whole = png(&[FRESH]);
    let headers_and_start = whole.len() - PNG.len() + 4;
    for (before, after) in [
        (Vec::new(), whole.clone()),
        (
            whole[..headers_and_start].to_vec(),
            whole[headers_and_start..].to_vec(),
        ),
        (
            [chunked_headers(FRESH), chunk(&PNG[..4])].concat(),
            [chunk(&PNG[4..]), chunk(b"")].concat(),
        ),
    ] {
        let has_begun = !before.is_empty();
        let (origin, gate) = holding(before, after, second_fetch);
        let camod = collapsing(&[]);
        let mut clients = gather(&camod, &origin, &[PLAIN; 3]);
        let mut first = BufReader::new(clients.remove(0));
        if has_begun {
            Headers::read(&mut first).unwrap();
            assert!(first.by_ref().bytes().any(|byte| byte.unwrap() == PNG[3]));
        }
        drop(first);
        camod.assert_metrics(&["camo_proxy_requests_in_flight 2"]);
        drop(gate);
        for response in responses(clients) {
            response.assert_png();
            assert_eq!(response.source(), "fwd=uri-miss; collapsed");
        }
    }
}

#[test]
fn a_leader_that_stalls_holds_up_no_waiter() {
    // More than the sockets' buffers take.
    let body = noise(24 << 20);
    let (origin, gate) = holding(Vec::new(), image(&[FRESH], &body), second_fetch);
    let camod = collapsing(&["--cache-size=128MiB", "--cache-max-object=0"]);
    let mut clients = gather(&camod, &origin, &[PLAIN; 2]);
    drop(gate);
    clients.reverse();
    assert!(
        responses(clients)
            .iter()
            .all(|response| response.is_whole && response.body == body)
    );
}

#[test]
fn the_last_client_to_leave_frees_the_origin() {
    for begun in [Vec::new(), chunked_headers(FRESH)] {
        let (origin, _gate) = holding(begun, Vec::new(), second_fetch);
        let camod = collapsing(&["--max-requests=1"]);
        drop(gather(&camod, &origin, &[PLAIN; 3]));
        camod.wait_for_a_slot();
        assert_eq!(camod.get(&origin.url("/")).text(), "a second fetch");
    }
}

#[test]
fn a_response_that_cannot_be_shared_releases_all_at_once() {
    const WAITING: usize = 8;
    let unfinished = |headers: &str| [chunked_headers(headers), chunk(b"a")].concat();
    for first in [
        unfinished("Cache-Control: private, max-age=60"),
        unfinished("Cache-Control: no-cache\r\nETag: \"1\""),
        image(&[FRESH], &noise(300_000))[..1000].to_vec(),
        [chunked_headers(FRESH), chunk(&noise(300_000))].concat(),
    ] {
        // Nobody gets a response until all have asked, and the first response never ends.
        let all_have_asked = Arc::new(Barrier::new(WAITING));
        let (gate, closed) = mpsc::channel::<()>();
        let first = Mutex::new(Some((closed, first)));
        let origin = Origin::new(move |_, out| {
            let Some((closed, first)) = first.lock().unwrap().take() else {
                all_have_asked.wait();
                return out.write_all(&png(&[FRESH]));
            };
            let _ = closed.recv();
            out.write_all(&first)
        });
        let camod = collapsing(&[]);
        let mut clients = gather(&camod, &origin, &[PLAIN; 1 + WAITING]);
        drop(gate);
        responses(clients.split_off(1))
            .iter()
            .for_each(Response::assert_png);
    }
}

#[test]
fn after_a_response_that_cannot_be_shared_nobody_waits() {
    let both_have_asked = Barrier::new(2);
    let is_first = AtomicBool::new(true);
    let origin = Origin::new(move |_, out| {
        if !is_first.swap(false, SeqCst) {
            both_have_asked.wait();
        }
        out.write_all(&png(&["Cache-Control: no-store"]))
    });
    let camod = collapsing(&[]);
    camod.get(&origin.url("/")).assert_png();
    std::thread::scope(|scope| {
        for _ in 0..2 {
            scope.spawn(|| camod.get(&origin.url("/")).assert_png());
        }
    });
}

#[test]
fn an_aborted_body_is_aborted_for_every_waiter() {
    let whole = png(&[FRESH]);
    let (origin, gate) = holding(Vec::new(), whole[..whole.len() - 1].to_vec(), second_fetch);
    let camod = collapsing(&[]);
    let clients = gather(&camod, &origin, &[PLAIN; 3]);
    drop(gate);
    for response in responses(clients) {
        // A waiter that learns of the abort before its headers have gone out gets an error.
        assert!(!response.is_whole || response.status == 404, "{response:?}");
    }
    assert_eq!(camod.get(&origin.url("/")).text(), "a second fetch");
}

#[test]
fn a_silent_origin_is_asked_once() {
    let origin = Origin::silent();
    let camod = collapsing(&["--timeout=3s"]);
    for response in responses(gather(&camod, &origin, &[PLAIN; 3])) {
        response.assert_refused(504, FETCH_ERROR);
    }
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn each_waiter_has_its_own_condition_and_range_judged() {
    let (origin, gate) = holding(Vec::new(), png(&[FRESH, "ETag: \"1\""]), second_fetch);
    let camod = collapsing(&[]);
    let requests: [&[&str]; _] = [
        &["If-None-Match: \"1\""],
        &["If-None-Match: \"2\""],
        &["Range: bytes=1-3"],
        &["Range: bytes=99-"],
    ];
    let clients = gather(&camod, &origin, &requests);
    drop(gate);
    let seen = responses(clients)
        .into_iter()
        .map(|response| (response.status, response.body));
    let wanted = [(304, &b""[..]), (200, PNG), (206, b"PNG"), (416, b"")];
    assert!(seen.eq(wanted.map(|(status, body)| (status, body.to_vec()))));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_slow_old_response_does_not_outlive_a_newer_one() {
    let old = image(&[FRESH], b"old");
    let new = image(&[FRESH, "ETag: \"2\""], b"new");
    let (before, after) = old.split_at(old.len() - 1);
    for (newer, text) in [
        (new, "new"),
        (image(&[FRESH], b"new"), "new"),
        (raw_response(410, &[], b""), "Not Found\n"),
    ] {
        let (origin, gate) = holding(before.into(), after.into(), move |_| newer.clone());
        let camod = collapsing(&[]);
        let clients = gather(&camod, &origin, &[PLAIN]);
        clients[0].peek(&mut [0]).unwrap();
        assert_eq!(
            camod
                .get_with(&origin.url("/"), &["Cache-Control: no-cache"])
                .text(),
            text
        );
        drop(gate);
        assert_eq!(responses(clients)[0].text(), "old");
        assert_eq!(camod.get(&origin.url("/")).text(), text);
    }
}

#[test]
fn nor_does_an_old_response_that_has_yet_to_begin() {
    let (gate, closed) = mpsc::channel::<()>();
    let closed = Mutex::new(closed);
    let turn = AtomicUsize::new(0);
    let origin = Origin::new(move |_, out| {
        out.write_all(&match turn.fetch_add(1, SeqCst) {
            0 => png(&["Cache-Control: no-store"]),
            1 => {
                let _ = closed.lock().unwrap().recv();
                image(&[FRESH], b"old")
            }
            _ => image(&[FRESH, "ETag: \"2\""], b"new"),
        })
    });
    let camod = collapsing(&[]);
    let url = origin.url("/");
    // After this, the URL's fetches are not shared.
    camod.get(&url).assert_png();
    let mut slow = camod.connect();
    send(&mut slow, "GET", &sign(&url), &[]);
    eventually("its fetch", || origin.requests().len() == 2);
    assert_eq!(camod.get(&url).text(), "new");
    drop(gate);
    assert_eq!(Response::read(slow, "GET").text(), "old");
    assert_eq!(camod.get(&url).text(), "new");
}

#[test]
fn nobody_waits_for_a_body_that_has_outgrown_the_cache_before() {
    let begun = [chunked_headers(FRESH), chunk(b"a")].concat();
    let origin = in_turn(vec![
        [begun.clone(), chunk(&noise(300_000)), chunk(b"")].concat(),
        begun,
    ]);
    let camod = collapsing(&[]);
    assert!(camod.get(&origin.url("/")).is_whole);
    let _still_reading = [(); 3].map(|()| {
        let mut client = camod.connect();
        // Less than the wait for a whole body.
        client
            .set_read_timeout(Some(std::time::Duration::from_secs(9)))
            .unwrap();
        send(&mut client, "GET", &sign(&origin.url("/")), &[]);
        client.peek(&mut [0]).unwrap();
        client
    });
    assert_eq!(origin.requests().len(), 4);
}

#[test]
fn waiters_share_a_failure_and_the_next_client_asks_again() {
    let (origin, gate) = holding(Vec::new(), failure(500), second_fetch);
    let camod = collapsing(&[]);
    let clients = gather(&camod, &origin, &[PLAIN; 3]);
    drop(gate);
    for response in responses(clients) {
        response.assert_refused(502, FETCH_ERROR);
    }
    assert_eq!(camod.get(&origin.url("/")).text(), "a second fetch");
    assert_eq!(origin.requests().len(), 2);
}
