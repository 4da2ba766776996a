//! The budget of memory. `SMALLEST` leaves a debug build the least room, which is 4 MiB.

use std::net::{Shutdown, TcpStream};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use crate::support::*;

const SMALLEST: &str = "--memory=16MiB";
const MIB: u64 = 1 << 20;

fn start(flags: &[&str]) -> Camod {
    Camod::start_with(&[&["--metrics"], flags].concat(), &DEFAULTS)
}

fn used(camod: &Camod, purpose: &str) -> u64 {
    camod.metric(&format!("camo_memory_used_bytes{{use=\"{purpose}\"}}"))
}

fn ask(camod: &Camod, url: &str) -> TcpStream {
    let mut client = camod.connect();
    send(&mut client, "GET", &sign(url), &["Connection: close"]);
    client
}

fn image(length: usize) -> Vec<u8> {
    let headers = ["Content-Type: image/png", "Cache-Control: max-age=600"];
    raw_response(200, &headers, &noise(length))
}

/// An origin that holds its responses back until the gate is dropped.
fn held_back() -> (Origin, Gate) {
    let (gate, closed) = mpsc::channel();
    let closed = Mutex::new(closed);
    let origin = Origin::new(move |_, out| {
        let _ = closed.lock().unwrap().recv();
        out.write_all(&png(&[]))
    });
    (origin, gate)
}

/// Starts fetches until one has to wait.
fn fill(camod: &Camod, origin: &Origin) -> Vec<TcpStream> {
    let mut clients = Vec::new();
    while used(camod, "waiting") == 0 {
        clients.push(ask(camod, &origin.url(&format!("/{}", clients.len()))));
        eventually("its fetch, or its wait", || {
            origin.requests().len() == clients.len() || used(camod, "waiting") > 0
        });
    }
    clients
}

#[test]
fn the_budget_is_95_percent_of_a_containers_limit_unless_the_flag_is_lower() {
    // The files of both versions of cgroups, in a view of its own.
    let script = r#"mount -t tmpfs limits /sys/fs/cgroup &&
        for group in "" $(cut -d: -f3 /proc/self/cgroup); do for top in "" unified memory; do
            mkdir -p "/sys/fs/cgroup/$top/$group" && cd "/sys/fs/cgroup/$top/$group" &&
            echo "$0" | tee memory.max >memory.limit_in_bytes &&
            echo 0 | tee memory.current >memory.usage_in_bytes &&
            printf 'anon 0\ntotal_rss 0\n' >memory.stat
        done; done && exec "$@""#;
    for (flag, mib, source) in [
        ("0", 95, "cgroup"),
        ("1GiB", 95, "cgroup"),
        ("64MiB", 64, "--memory"),
    ] {
        let Some(mut shell) = in_namespaces(&["--mount"]) else {
            return;
        };
        shell.args(["sh", "-c", script, &format!("{}", 100 * MIB), CAMOD]);
        shell.args(["--metrics", "--memory", flag]);
        let camod = Camod::launch(shell, &DEFAULTS).ready();
        assert_eq!(
            camod.logged_after("Using up to "),
            format!("{mib} MiB of memory")
        );
        assert_eq!(camod.logged_after("source=\""), source);
        assert_eq!(camod.metric("camo_memory_budget_bytes"), mib * MIB);
        assert_eq!(
            camod.logged_after("memory\" size=\""),
            format!("{}", mib * MIB / 2)
        );
    }
    let complaint = Camod::refusal_to_start(&["--memory=8MiB"], &[]);
    assert!(complaint.contains("at least 16MiB"), "{complaint}");
}

#[test]
fn requests_wait_for_memory_in_line_and_in_the_lobby_and_a_health_check_passes_them() {
    let camod = start(&[SMALLEST, "--timeout=1m"]);
    let (origin, gate) = held_back();
    let mut clients = fill(&camod, &origin);
    let fetches = origin.requests().len();
    while clients.len() < 120 {
        clients.push(ask(&camod, &origin.url(&format!("/{}", clients.len()))));
        assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);
    }
    let mut probe = camod.connect();
    send(&mut probe, "GET", "/healthcheck", &[]);
    probe.shutdown(Shutdown::Write).unwrap();
    assert_eq!(Response::read(probe, "GET").status, 200);
    assert_eq!(origin.requests().len(), fetches);
    drop(gate);
    for client in clients {
        Response::read(client, "GET").assert_png();
    }
    eventually("all to be given back", || {
        ["fetches", "starting", "sockets", "waiting"].map(|purpose| used(&camod, purpose)) == [0; 4]
    });
}

#[test]
fn a_request_gets_503_when_it_has_waited_for_the_timeout_and_its_url_is_not_paused() {
    let camod = start(&[SMALLEST, "--timeout=1s"]);
    let clients = fill(&camod, &Origin::trickling());
    let origin = Origin::with_png();
    let began = Instant::now();
    camod
        .get(&origin.url("/"))
        .assert_refused(503, "Service Unavailable");
    assert!(began.elapsed() >= Duration::from_secs(1));
    assert!(origin.requests().is_empty());
    drop(clients);
    // The floor keeps the others' fetches going, but nothing is remembered of this URL.
    assert_eq!(used(&camod, "outcomes"), 0);
}

#[test]
fn a_request_whose_client_leaves_the_line_is_never_sent() {
    let camod = start(&[SMALLEST, "--timeout=1m"]);
    let (origin, gate) = held_back();
    let mut clients = fill(&camod, &origin);
    clients.pop();
    eventually("an empty line", || used(&camod, "waiting") == 0);
    drop(gate);
    let served = clients.len();
    for client in clients {
        Response::read(client, "GET").assert_png();
    }
    assert_eq!(origin.requests().len(), served);
}

#[test]
fn beyond_the_room_to_wait_requests_are_refused_and_health_checks_still_work() {
    let camod = start(&[SMALLEST, "--timeout=1m"]);
    let silent = Origin::silent();
    let url = |number| silent.url(&format!("/{number}"));
    let clients: Vec<_> = (0..400).map(|number| ask(&camod, &url(number))).collect();
    assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);
    eventually("a refusal", || {
        camod.metric("camo_proxy_refusals_total{reason=\"overloaded\"}") > 0
    });
    assert!(used(&camod, "clients") < 4 * MIB);
    drop(clients);
}

#[test]
fn the_cache_gives_way_to_fetches_and_keeps_a_little() {
    let camod = start(&[SMALLEST, "--timeout=1m"]);
    let origin = Origin::responding(image(10_000));
    for number in 0..150 {
        assert_eq!(camod.get(&origin.url(&format!("/{number}"))).status, 200);
    }
    assert!((MIB / 2..2 * MIB).contains(&used(&camod, "cache")));
    let _clients = fill(&camod, &Origin::silent());
    assert!((50_000..MIB / 4).contains(&used(&camod, "cache")));
    let hit = camod.get(&origin.url("/149"));
    assert_eq!(hit.header("cache-status"), Some("camod; hit"));
}

#[test]
fn a_pixel_keeps_its_floor_while_a_slow_client_holds_an_image_and_memory_is_short() {
    let camod = start(&[SMALLEST, "--timeout=1m"]);
    let large = Origin::responding(image(900_000));
    assert_eq!(camod.get(&large.url("/")).status, 200);
    let slow = ask(&camod, &large.url("/"));
    slow.peek(&mut [0]).unwrap();
    let _clients = fill(&camod, &Origin::silent());
    // As another site's, it takes the place of a fetch that has stalled.
    let pixel = Origin::with_png_on("127.0.0.2", None);
    for _ in 0..3 {
        camod.get(&pixel.url("/")).assert_png();
    }
    assert!(used(&camod, "cache") > 900_000);
    assert_eq!(pixel.requests().len(), 1);
}

#[test]
fn a_request_that_joins_one_in_line_waits_its_own_time() {
    let camod = start(&[SMALLEST, "--timeout=1s"]);
    let _clients = fill(&camod, &Origin::trickling());
    let url = Origin::with_png().url("/");
    let leader = ask(&camod, &url);
    std::thread::sleep(Duration::from_millis(700));
    let began = Instant::now();
    assert_eq!(camod.get(&url).status, 503);
    assert!(began.elapsed() >= Duration::from_secs(1));
    assert_eq!(Response::read(leader, "GET").status, 503);
}

#[test]
fn those_who_wait_leave_open_files_for_a_health_check() {
    let camod = Camod::with_open_files(128, &["--timeout=1m"]);
    let silent = Origin::silent();
    let _clients: Vec<_> = (0..100).map(|_| ask(&camod, &silent.url("/"))).collect();
    assert_eq!(camod.request("GET", "/healthcheck", &[]).status, 200);
}

#[test]
fn an_image_is_read_at_the_pace_of_its_one_client_until_another_wants_it() {
    const LENGTH: usize = 15 << 20;
    let sent = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&sent);
    let origin = Origin::new(move |_, out| {
        image(LENGTH).chunks(1 << 16).try_for_each(|piece| {
            counter.fetch_add(piece.len(), Relaxed);
            out.write_all(piece)
        })
    });
    let camod = start(&[]);
    let paused = ask(&camod, &origin.url("/"));
    paused.peek(&mut [0]).unwrap();
    std::thread::sleep(Duration::from_millis(500));
    assert!(sent.load(Relaxed) < LENGTH && used(&camod, "cache") < MIB);

    assert!(camod.get(&origin.url("/")).body == noise(LENGTH));
    assert!(Response::read(paused, "GET").body == noise(LENGTH));
    assert_eq!(origin.requests().len(), 1);
}

#[test]
fn a_body_that_the_cache_has_no_room_to_finish_still_arrives_whole() {
    let camod = start(&[SMALLEST]);
    let body = noise(2_000_000);
    let chunked = [CHUNKED_PNG, &chunk(&body), &chunk(b"")].concat();
    for (response, given_up) in [(image(body.len()), 1), (chunked, 2)] {
        let origin = Origin::responding(response);
        let response = camod.get(&origin.url("/"));
        assert!(response.is_whole && response.body == body);
        assert_eq!(camod.metric("camo_cache_full_total"), given_up);
        assert_eq!(used(&camod, "cache"), 0);
    }
}

#[test]
fn rules_that_do_not_fit_stop_the_start_and_a_reload_keeps_the_old_ones() {
    let budget = format!("--memory={}B", used(&start(&[]), "program") + 16 * MIB);
    let folder = "a".repeat(4000);
    let rules = |count: usize| -> String {
        let rule = |number| format!("deny||h{number}.test||/{folder}/*\n");
        (0..count)
            .map(rule)
            .chain(["deny||*||/denied\n".into()])
            .collect()
    };
    let scratch = Scratch::new();
    let path = scratch.write("rules", rules(2000));
    let flags = [&budget, "--filter-ruleset", &path];
    let complaint = Camod::refusal_to_start(&flags, &[]);
    assert!(
        complaint.contains("error: the rules do not fit in") && complaint.contains(&path),
        "{complaint}"
    );

    scratch.write("rules", rules(100));
    let camod = start(&flags);
    let in_force = used(&camod, "rules");
    assert!((400_000..MIB).contains(&in_force));
    scratch.write("rules", rules(2000).replace("denied", "other"));
    camod.reload("the rules do not fit in");
    let origin = Origin::with_png();
    assert_eq!(camod.get(&origin.url("/denied")).status, 404);
    camod.get(&origin.url("/other")).assert_png();
    assert_eq!(used(&camod, "rules"), in_force);
}
