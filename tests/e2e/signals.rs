//! Rotating keys, and stopping without losing a request.

use std::io::Read;
use std::net::TcpStream;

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
    let scratch = Scratch::new();
    let origin = Origin::with_png();
    let new = "new-0123456789abcdef";
    let old = "old,0123456789abcdef";
    let file = scratch.write(
        "keys",
        format!("\u{feff}# forum\r\n{new}\r\n\r\n  \r\n{old} "),
    );
    let camod = Camod::start(&["--key-file", &file]);
    let accepted = || {
        let accepts = |key: &&str| {
            camod
                .request("GET", &sign_with(key, &origin.url("/")), &[])
                .status
                == 200
        };
        [KEY, new, old, "  ", "# forum", "---"]
            .into_iter()
            .filter(accepts)
            .collect::<Vec<_>>()
    };
    assert_eq!(accepted(), [KEY, new, old]);

    scratch.write("keys", "\n");
    camod.signal("HUP");
    assert!(camod.logged_after("Reload failed").contains(&file));
    assert_eq!(accepted(), [KEY, new, old]);

    scratch.write("keys", format!("---\n{new}\n"));
    camod.reload("line 1 is no secret");
    assert_eq!(accepted(), [KEY, new, old]);

    scratch.write("keys", new);
    camod.signal("HUP");
    camod.logged_after("Reloaded keys");
    assert_eq!(accepted(), [KEY, new]);
}

#[test]
fn a_bad_key_file_stops_the_start_without_showing_a_key() {
    let scratch = Scratch::new();
    for (file, cause) in [
        (scratch.path("missing"), "No such file"),
        (scratch.write("blank", " \n"), "holds no key"),
        (
            scratch.write("binary", b"hush-0123456789abcdef\nhush\xff\n"),
            "line 2 is not UTF-8",
        ),
        (
            scratch.write("many", "hush-0123456789abcdef\n".repeat(101)),
            "more than 100",
        ),
        (scratch.write("weak", "# forum\nhush\n"), "line 2 is no key"),
        (
            scratch.write("named", "CAMOD_KEY=hush"),
            "line 1 has a name",
        ),
        (
            scratch.write("example", "change-me"),
            "line 1 is a well-known example",
        ),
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
        let unused = camod.connect();
        let used = camod.connect();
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
