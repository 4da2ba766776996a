//! Pooled connections that are no good when they are used again.

use std::io::{self, BufReader, Read, Write};
use std::net::TcpStream;
use std::sync::Barrier;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use socket2::{SockFilter, SockRef};

use crate::support::*;

const POOLED: usize = 5;

/// A proxy with idle connections to an origin, which has left each of them to `spoil`. Its later
/// connections are sound.
fn with_idle_connections(spoil: fn(&TcpStream) -> io::Result<()>) -> (Camod, Origin) {
    let count = AtomicUsize::new(0);
    let together = Barrier::new(POOLED);
    let origin = Origin::with_sockets("http", move |stream| {
        let is_early = count.fetch_add(1, SeqCst) < POOLED;
        loop {
            Headers::read(&mut BufReader::new(&stream))?;
            if is_early {
                together.wait();
            }
            (&stream).write_all(&png(&[]))?;
            if is_early {
                return spoil(&stream);
            }
        }
    });
    let camod = Camod::start(&["--timeout=3s", "--metrics"]);
    thread::scope(|scope| {
        for _ in 0..POOLED {
            scope.spawn(|| camod.get(&origin.url("/")).assert_png());
        }
    });
    camod.assert_metrics(&[&format!("camo_upstream_idle_connections {POOLED}")]);
    (camod, origin)
}

#[test]
fn connections_whose_packets_vanish_cost_no_image() {
    static DEAF: AtomicUsize = AtomicUsize::new(0);
    let (camod, origin) = with_idle_connections(|stream| {
        // `ret #0`: the kernel drops every packet, as a NAT that has forgotten them does.
        SockRef::from(stream).attach_filter(&[SockFilter::new(0x06, 0, 0, 0)])?;
        DEAF.fetch_add(1, SeqCst);
        thread::sleep(TIMEOUT);
        Ok(())
    });
    eventually("the filters", || DEAF.load(SeqCst) == POOLED);
    for _ in 0..POOLED {
        camod.get(&origin.url("/")).assert_png();
    }
    assert_eq!(origin.connections(), POOLED + 1);
    camod.assert_metrics(&["camo_upstream_idle_connections 1"]);
}

#[test]
fn connections_that_take_a_request_and_never_respond_cost_one_image() {
    let (camod, origin) =
        with_idle_connections(|mut stream| stream.read_to_end(&mut Vec::new()).map(drop));
    let statuses = [(); 3].map(|()| camod.get(&origin.url("/")).status);
    assert_eq!(statuses, [504, 200, 200]);
}

#[test]
fn a_408_is_retried_on_a_reused_connection_and_on_no_other() {
    let (camod, origin) = with_idle_connections(|mut stream| {
        Headers::read(&mut BufReader::new(stream))?;
        stream.write_all(&raw_response(408, &[], b""))
    });
    camod.get(&origin.url("/")).assert_png();
    assert_eq!(origin.connections(), POOLED + 1);

    let always = Origin::responding(raw_response(408, &[], b""));
    for requests in [1, 3] {
        assert_eq!(camod.get(&always.url("/")).status, 404);
        assert_eq!(always.requests().len(), requests);
    }
}

#[test]
fn a_slow_origin_is_not_taken_for_a_dead_connection() {
    let origin = Origin::new(|request, out| {
        thread::sleep(Duration::from_millis(
            request.target()[1..].parse().unwrap(),
        ));
        out.write_all(&png(&[]))
    });
    let camod = Camod::start(&["--timeout=20s"]);
    for path in ["/0", "/2500"] {
        camod.get(&origin.url(path)).assert_png();
    }
    assert_eq!((origin.connections(), origin.requests().len()), (1, 2));
}
