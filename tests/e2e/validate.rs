//! `camod validate`.

use std::fs;
use std::process::Stdio;

use crate::support::*;

/// Its status and its log. Its standard input stays open, as under ssh.
fn validate(flags: &[&str], variables: &[(&str, &str)]) -> (Option<i32>, String) {
    let mut command = clean_command(CAMOD);
    command.arg("validate").args(flags).stdin(Stdio::piped());
    let mut camod = Camod::launch(command, variables);
    (camod.exit_code(), camod.log())
}

#[test]
fn it_fails_where_the_start_does_and_with_its_message() {
    let scratch = Scratch::new();
    let bad_rules = scratch.write("rules", "deny a.test");
    let foreign = scratch.write("foreign", "not a ledger, a folder or a socket");
    let missing = scratch.path("no/such");
    for (flags, variables) in [
        (&["--filter-ruleset", &bad_rules][..], &[][..]),
        (&[], &[("CAMOD_FILTER_RULESET", &*bad_rules)]),
        (&["--key-file", &missing], &[]),
        (&["--key", "change-me"], &[]),
        (&[], &[("GOCAMO_HMAC", "")]),
        (&["--fallback-image", &missing], &[]),
        (&["--sites", &foreign], &[]),
        (&["--robot-rules", &foreign], &[]),
        (&["--robot-db", &foreign], &[]),
        (&["--robot-db", &missing], &[]),
        (&["--robot-db", &scratch.path("new/")], &[]),
        (&["--list-dir", &scratch.path(&"x".repeat(300))], &[]),
        (&["--robot-challenge"], &[]),
        (&["--list-dir", &foreign], &[]),
        (&["--socket-listen", &foreign], &[]),
        (&["--socket-listen", &missing], &[]),
        (&["--listen", ""], &[]),
        (&["--listen", "192.0.2.1:0"], &[]),
        (&["--ssl-listen", "127.0.0.1:0"], &[]),
        (&["--quic"], &[]),
        (&["--cache-stale", "1m"], &[]),
        (&[], &[("CAMOD_ACESS_LOG", "true")]),
        (&[], &[("SSL_CERT_FILE", &missing)]),
        (&[], &[("HTTPS_PROXY", "gopher://a.test")]),
    ] {
        let of_start = Camod::refusal_to_start(flags, variables);
        let (status, log) = validate(flags, variables);
        // A call of the system that only asks may give another cause.
        let error = |log: &str| {
            let line = log.lines().find(|line| line.starts_with("error: "));
            line.map(|line| line.split(": ").take(2).collect::<String>())
        };
        assert_ne!(status, Some(0), "{flags:?} {variables:?}");
        assert_eq!(error(&log), error(&of_start));
    }
}

#[test]
fn it_passes_beside_a_running_proxy_and_changes_no_file() {
    let scratch = Scratch::new();
    let ledger = scratch.path("ledger");
    let socket = scratch.path("socket");
    let lists = scratch.path("lists/a");
    let flags = [
        "--robot-db",
        &ledger,
        "--socket-listen",
        &socket,
        "--list-dir",
        &lists,
        "--max-size",
        "20MiB",
    ];
    assert_eq!(validate(&flags, &[]).0, Some(0));
    assert_eq!(fs::read_dir(scratch.path("")).unwrap().count(), 0);

    let running = Camod::start(&flags);
    let stored = fs::read(&ledger).unwrap();
    let listen = ["--listen", &running.address];
    let (status, log) = validate(&[&flags[..], &listen].concat(), &[]);
    assert!(status == Some(0) && log.contains("would start"), "{log}");
    assert_eq!(fs::read(&ledger).unwrap(), stored);
    assert!(fs::metadata(&socket).is_ok());

    let twice = ["--metrics-listen", &running.address];
    assert_eq!(validate(&[listen, twice].concat(), &[]).0, Some(1));
}
