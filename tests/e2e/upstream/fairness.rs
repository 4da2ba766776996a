//! Sharing `--max-requests` among sites. 127.0.0.1 is the one that holds them all.

use std::io::Read;
use std::net::TcpStream;
use std::thread;
use std::time::Duration;

use crate::support::*;

const SLOTS: usize = 3;
const EVICTED: &str = "camo_upstream_evicted_fetches_total";

/// A proxy whose every slot is taken by a client of `origin`, and those clients.
fn filled_by(origin: &Origin) -> (Camod, Vec<TcpStream>) {
    let limit = format!("--max-requests={SLOTS}");
    let camod = Camod::start(&[&limit, "--timeout=1h", "--write-timeout=1h", "--metrics"]);
    let clients = (0..SLOTS)
        .map(|_| {
            let mut client = camod.connect();
            send(&mut client, "GET", &sign(&origin.url("/")), &[]);
            client
        })
        .collect();
    eventually("the fetches", || origin.requests().len() == SLOTS);
    (camod, clients)
}

fn other_site() -> Origin {
    Origin::with_png_on("127.0.0.2", None)
}

#[test]
fn a_silent_origin_loses_a_slot_to_another_site_but_not_to_itself() {
    let silent = Origin::silent();
    let other = other_site();
    let (camod, clients) = filled_by(&silent);
    eventually("a slot", || {
        assert_eq!(camod.get(&Origin::with_png().url("/")).status, 503);
        camod.get(&other.url("/")).status == 200
    });
    // The fetch that had stalled for longest may be any of them.
    let has_response = |client: &&TcpStream| {
        client
            .set_read_timeout(Some(Duration::from_millis(10)))
            .unwrap();
        client.peek(&mut [0]).is_ok()
    };
    eventually("a response", || {
        clients.iter().filter(has_response).count() == 1
    });
    let evicted = Response::read(clients.iter().find(has_response).unwrap(), "GET");
    evicted.assert_refused(503, "Service Unavailable");
    camod.assert_metrics(&[
        &format!("{EVICTED} 1"),
        r#"camo_proxy_refusals_total{reason="evicted"} 1"#,
    ]);
    eventually("the close", || silent.open_connections() == SLOTS - 1);
}

#[test]
fn a_crawling_origin_and_a_client_that_takes_nothing_lose_a_slot() {
    for origin in [Origin::trickling(), Origin::flooding().0] {
        let (camod, _clients) = filled_by(&origin);
        let other = other_site();
        eventually("a slot", || camod.get(&other.url("/")).status == 200);
        eventually("the close", || origin.open_connections() == SLOTS - 1);
        assert_eq!(camod.metric(EVICTED), 1);
    }
}

#[test]
fn a_fetch_that_makes_progress_is_never_cut() {
    let steady = Origin::new(|_, out| {
        out.write_all(CHUNKED_PNG)?;
        for _ in 0..150 {
            out.write_all(&chunk(&[0; 1 << 15]))?;
            thread::sleep(Duration::from_millis(20));
        }
        out.write_all(&chunk(b""))
    });
    let (camod, clients) = filled_by(&steady);
    let other = other_site();
    thread::scope(|scope| {
        let downloads: Vec<_> = clients
            .iter()
            .map(|client| scope.spawn(move || Response::read(client, "GET")))
            .collect();
        assert_eq!(camod.get(&other.url("/")).status, 503);
        eventually("a slot", || camod.get(&other.url("/")).status == 200);
        assert!(
            downloads
                .into_iter()
                .all(|download| download.join().unwrap().is_whole)
        );
    });
    assert_eq!(camod.metric(EVICTED), 0);
}

#[test]
fn a_slow_client_whose_kernel_takes_its_bytes_in_bursts_is_not_cut() {
    let (camod, clients) = filled_by(&Origin::flooding().0);
    let other = other_site();
    for _ in 0..50 {
        for mut client in &clients {
            client.read_exact(&mut [0; 4000]).unwrap();
        }
        assert_eq!(camod.get(&other.url("/")).status, 503);
        thread::sleep(Duration::from_millis(100));
    }
    assert_eq!(camod.metric(EVICTED), 0);
}
