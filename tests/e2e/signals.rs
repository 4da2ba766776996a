//! Rotating keys, and stopping without losing a request.

use std::io::Read;
use std::net::{TcpListener, TcpStream};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread;
use std::time::Instant;

use crate::support::*;

/// Starts a download that stays open until the gate is dropped.
fn begin_download(camod: &Camod) -> (TcpStream, Gate) {
    let (origin, gate) = Origin::gated(PNG.into());
    let mut stream = camod.connect();
    send(&mut stream, "GET", &sign(&origin.url("/")), &[]);
    stream.peek(&mut [0]).unwrap();
    (stream, gate)
}

#[test]
fn keys_rotate_on_sighup_and_a_bad_file_changes_nothing() {
    let (scratch, origin) = (Scratch::new(), Origin::with_png());
    let file = scratch.write("keys", "\u{feff}new\r\n\r\n  \r\nold,one ");
    let camod = Camod::start(&["--key-file", &file]);
    let accepted = || {
        let accepts = |key: &&str| {
            camod
                .request("GET", &sign_with(key, &origin.url("/")), &[])
                .status
                == 200
        };
        Vec::from_iter([KEY, "new", "old,one", "  "].into_iter().filter(accepts))
    };
    assert_eq!(accepted(), [KEY, "new", "old,one"]);

    scratch.write("keys", "\n");
    camod.signal("HUP");
    assert!(camod.logged_after("Reload failed").contains(&file));
    assert_eq!(accepted(), [KEY, "new", "old,one"]);

    scratch.write("keys", "new\n");
    camod.signal("HUP");
    camod.logged_after("Reloaded keys");
    assert_eq!(accepted(), [KEY, "new"]);
}

#[test]
fn a_bad_key_file_stops_the_start_without_showing_a_key() {
    let scratch = Scratch::new();
    for (file, cause) in [
        (scratch.path("missing"), "No such file"),
        (scratch.write("blank", " \n"), "holds no key"),
        (
            scratch.write("binary", b"hush\nhush\xff\n"),
            "line 2 is not UTF-8",
        ),
        (scratch.write("many", "hush\n".repeat(101)), "more than 100"),
    ] {
        let message = Camod::refusal_to_start(&["--key-file", &file], &[]);
        assert!(
            message.contains(&file) && message.contains(cause) && !message.contains("hush"),
            "{message}"
        );
    }
}

#[test]
fn idle_connections_close_while_a_download_finishes() {
    for signal in ["TERM", "INT"] {
        let mut camod = Camod::start(&["--timeout=1h", "--idletimeout=1h", "--readtimeout=1h"]);
        let (unused, used) = (camod.connect(), camod.connect());
        Response::request(&used, "GET", "/healthcheck", &[]);
        let (download, gate) = begin_download(&camod);

        camod.signal(signal);
        for mut idle in [unused, used] {
            assert_eq!(idle.read(&mut [0]).unwrap(), 0);
        }
        eventually("the listener closes", || {
            TcpStream::connect(&camod.address).is_err()
        });
        drop(gate);
        Response::read(download, "GET").assert_png();
        assert_eq!(camod.exit_code(), Some(0));
    }
}

#[test]
fn during_the_delay_only_the_health_check_fails() {
    let mut camod = Camod::start(&["--shutdown-delay=1h"]);
    camod.signal("HUP");
    camod.signal("TERM");
    eventually("503", || {
        camod.request("GET", "/healthcheck", &[]).status == 503
    });
    camod.get(&Origin::with_png().url("/")).assert_png();
    camod.signal("INT");
    assert_eq!(camod.exit_code(), Some(0));
}

#[test]
fn the_shutdown_timeout_cuts_a_download_visibly() {
    let mut camod = Camod::start(&["--timeout=1h", "--shutdown-timeout=100ms"]);
    let (download, _gate) = begin_download(&camod);
    camod.signal("TERM");
    assert_eq!(camod.exit_code(), Some(0));
    assert!(!Response::read(download, "GET").is_whole);
}

#[test]
fn replicas_behind_nginx_restart_in_turn_and_no_request_fails() {
    if !installed(&["nginx"]) {
        return;
    }
    // Hosts that no other test uses, so that a port stays free while its replica is down.
    let addresses = ["127.0.0.71:0", "127.0.0.72:0"].map(|any| {
        TcpListener::bind(any)
            .unwrap()
            .local_addr()
            .unwrap()
            .to_string()
    });
    let start = |address: &String| Camod::start(&["--listen", address]);
    let mut replicas = addresses.each_ref().map(start);
    let scratch = Scratch::new();
    let _nginx = nginx(&scratch, &addresses);
    let connect = || UnixStream::connect(scratch.path("front"));
    eventually("nginx listens", || connect().is_ok());

    let origin = Origin::new(|_, out| {
        out.write_all(&[CHUNKED_PNG, &chunk(&PNG[..9])].concat())?;
        thread::sleep(std::time::Duration::from_millis(5));
        out.write_all(&[chunk(&PNG[9..]), chunk(b"")].concat())
    });
    let (path, began) = (sign(&origin.url("/")), Instant::now());
    let (served, is_over) = (AtomicUsize::new(0), AtomicBool::new(false));
    let let_some_pass = || {
        let goal = served.load(SeqCst) + 200;
        eventually("steady load", || served.load(SeqCst) > goal);
    };
    thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                while !is_over.load(SeqCst) && began.elapsed() < 3 * TIMEOUT {
                    Response::request(connect().unwrap(), "GET", &path, &[]).assert_png();
                    served.fetch_add(1, SeqCst);
                }
            });
        }
        for turn in [0, 1, 0, 1] {
            let_some_pass();
            replicas[turn].signal("TERM");
            assert_eq!(replicas[turn].exit_code(), Some(0));
            let_some_pass();
            replicas[turn] = start(&addresses[turn]);
        }
        is_over.store(true, SeqCst);
    });
}

/// The upstream block is the one in docs/deployment.md.
fn nginx(scratch: &Scratch, replicas: &[String; 2]) -> Daemon {
    let site = code_blocks("docs/deployment.md", "nginx")[0]
        .replace("127.0.0.1:8081", &replicas[0])
        .replace("127.0.0.1:8082", &replicas[1])
        .replace(
            "listen 80;",
            &format!("listen unix:{};", scratch.path("front")),
        );
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
        .map(|kind| format!("{kind}_temp_path {kind};"));
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}} http {{ access_log off; {} {site} }}",
        folders.concat()
    );
    let arguments = [
        "-p",
        &scratch.path(""),
        "-e",
        &scratch.path("log"),
        "-c",
        &scratch.write("conf", config),
    ];
    Daemon(clean_command("nginx").args(arguments).spawn().unwrap())
}
