//! Three replicas behind deploy/nginx/camod.conf.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::thread;
use std::time::{Duration, Instant};

use crate::support::*;

/// No multiple of three, or a round robin too would send each image to one replica.
const IMAGES: usize = 61;

#[test]
fn replicas_behind_nginx_fetch_each_image_once_and_restart_in_turn_with_no_failed_request() {
    if !installed(&["nginx"]) {
        return;
    }
    // Hosts that no other test uses, so that a port stays free while its replica is down.
    let addresses =
        ["127.0.0.71", "127.0.0.72", "127.0.0.73"].map(|host| free_address(host).to_string());
    let start =
        |address: &String| Camod::start(&["--listen", address, "--cache-size=1MiB", "--metrics"]);
    let mut replicas = addresses.each_ref().map(start);
    let nginx = Nginx::start("127.0.0.70", &addresses);

    // What is under /slow is never stored, so that each restart meets fetches in progress.
    let origin = Origin::new(|request, out| {
        if !request.target().starts_with("/slow") {
            return out.write_all(&png(&["Cache-Control: max-age=600"]));
        }
        out.write_all(&[CHUNKED_PNG, &chunk(&PNG[..9])].concat())?;
        thread::sleep(Duration::from_millis(5));
        out.write_all(&[chunk(&PNG[9..]), chunk(b"")].concat())
    });
    // Many clients, since nginx limits the rate of each.
    let requests = AtomicUsize::new(0);
    let get = |path: String, query: &str| {
        let path = sign(&origin.url(&path)) + query;
        let client = format!("127.0.74.{}", 1 + requests.fetch_add(1, SeqCst) % 250);
        nginx.get_as(&client, &path, &[]).assert_png();
    };
    for query in ["", "?1", "?2", ""] {
        (0..IMAGES).for_each(|image| get(format!("/{image}"), query));
    }
    let entries = replicas
        .each_ref()
        .map(|replica| replica.metric("camo_cache_entries"));
    assert!(
        origin.requests().len() == IMAGES && !entries.contains(&0),
        "{entries:?}"
    );

    let began = Instant::now();
    let served = AtomicUsize::new(0);
    let is_over = AtomicBool::new(false);
    let let_some_pass = || {
        let goal = served.load(SeqCst) + 200;
        eventually("steady load", || served.load(SeqCst) > goal);
    };
    thread::scope(|scope| {
        for folder in ["", "/slow"].repeat(4) {
            let served = &served;
            let is_over = &is_over;
            let get = &get;
            scope.spawn(move || {
                while !is_over.load(SeqCst) && began.elapsed() < 3 * TIMEOUT {
                    get(format!("{folder}/{}", served.load(SeqCst) % IMAGES), "");
                    served.fetch_add(1, SeqCst);
                }
            });
        }
        for turn in [0, 1, 2, 0] {
            let_some_pass();
            replicas[turn].signal("TERM");
            assert_eq!(replicas[turn].exit_code(), Some(0));
            let_some_pass();
            replicas[turn] = start(&addresses[turn]);
        }
        is_over.store(true, SeqCst);
    });
}
