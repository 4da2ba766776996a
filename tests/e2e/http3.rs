//! HTTP/3, with aioquic as the client.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::support::*;

fn has_aioquic() -> bool {
    installed(&["python3"]) && {
        let import = run(clean_command("python3").args(["-c", "import aioquic"]), b"");
        present_or_skip("aioquic", import.is_ok())
    }
}

fn port(camod: &Camod) -> String {
    camod.logged_after("QUIC server on: udp:127.0.0.1:")
}

/// For each path: its headers, `is_whole` and the body's `sha256`.
fn get(certificate: &Certificate, port: &str, paths: &[String]) -> Vec<Value> {
    let script = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/peers/http3_get.py");
    let printed = run(
        clean_command("python3")
            .args([script, &certificate.file, port])
            .args(paths),
        b"",
    );
    printed
        .unwrap()
        .lines()
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

#[track_caller]
fn assert_whole(response: &Value, status: &str, body: &[u8]) {
    assert_eq!(
        (response[":status"].as_str(), response["is_whole"].as_bool()),
        (Some(status), Some(true))
    );
    assert_eq!(response["sha256"], hex::encode(Sha256::digest(body)));
}

#[test]
fn serves_refuses_and_aborts_on_one_connection() {
    if !has_aioquic() {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with_tls(&certificate, &["--quic", "-H", "Connection: close"]);
    let paths = [
        sign(&Origin::with_png().url("/")),
        "/a/b".into(),
        sign(&Origin::breaking_off().url("/")),
    ];
    let responses = get(&certificate, &port(&camod), &paths);

    assert_whole(&responses[0], "200", PNG);
    assert_eq!(responses[0]["x-content-type-options"], "nosniff");
    assert!(responses[0]["date"].is_string() && responses[0]["connection"].is_null());
    assert_whole(&responses[1], "403", b"Bad Signature\n");
    assert_eq!(responses[2]["is_whole"], false);
}

#[test]
fn is_advertised_over_tls_alone() {
    if !installed(&["curl"]) {
        return;
    }
    let camod = Camod::start_with_tls(&Certificate::new("127.0.0.1"), &["--quic"]);
    let url = camod.https_url("/healthcheck");
    assert!(url.contains(&format!(":{}/", port(&camod))));
    let wanted = format!("alt-svc: h3=\":{}\"; ma=2592000", port(&camod));
    assert!(
        curl(&["-Ik", &url])
            .unwrap()
            .to_lowercase()
            .contains(&wanted)
    );
    assert_eq!(
        camod.request("GET", "/healthcheck", &[]).header("alt-svc"),
        None
    );
}

#[test]
fn a_client_is_told_when_the_shutdown_cuts_a_download() {
    if !has_aioquic() {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let (origin, _gate) = Origin::gated(PNG.into());
    let camod = Camod::start_with_tls(
        &certificate,
        &["--quic", "--timeout=1h", "--shutdown-timeout=0"],
    );
    let port = port(&camod);
    let path = sign(&origin.url("/"));
    let download = std::thread::spawn(move || get(&certificate, &port, &[path]));
    eventually("the fetch", || !origin.requests().is_empty());
    camod.signal("TERM");
    assert_eq!(download.join().unwrap()[0]["is_whole"], false);
}

#[test]
fn a_download_survives_the_shutdown() {
    if !has_aioquic() {
        return;
    }
    let content: Vec<u8> = (0..3_u32 << 20).map(|n| (n % 251) as u8).collect();
    let certificate = Certificate::new("127.0.0.1");
    let (origin, gate) = Origin::gated(content.clone());
    let mut camod = Camod::start_with_tls(&certificate, &["--quic"]);
    let port = port(&camod);
    let path = sign(&origin.url("/"));
    let download = std::thread::spawn(move || get(&certificate, &port, &[path]));
    eventually("the fetch", || !origin.requests().is_empty());
    camod.stop_listening();
    drop(gate);
    assert_whole(&download.join().unwrap()[0], "200", &content);
    assert_eq!(camod.exit_code(), Some(0));
}

fn misbehaviour(flags: &[&str], how: &str, argument: &str) -> (Camod, Command, Certificate) {
    let certificate = Certificate::new("127.0.0.1");
    let patient = [
        "--quic",
        "--timeout=1h",
        "--idletimeout=1h",
        "--readtimeout=1h",
    ];
    let camod = Camod::start_with_tls(&certificate, &[&patient, flags].concat());
    let script = concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/tests/peers/http3_misbehave.py"
    );
    let mut python = clean_command("python3");
    python.args([
        "-B",
        script,
        &certificate.file,
        &port(&camod),
        how,
        argument,
    ]);
    (camod, python, certificate)
}

#[test]
fn every_wait_and_size_has_its_bound() {
    if !has_aioquic() {
        return;
    }
    let flood = || sign(&Origin::flooding().0.url("/"));
    for (flag, how, argument, wanted) in [
        ("--write-timeout=1s", "stall", &*flood(), "reset"),
        ("--transfer-timeout=1s", "stall", &flood(), "reset"),
        ("--readtimeout=2s", "unfinished_headers", "10", "ended"),
        ("--readtimeout=1h", "unfinished_headers", "200000", "ended"),
        ("--readtimeout=1h", "long_headers", "65000", "404"),
        ("--readtimeout=1h", "long_headers", "66000", "431"),
        ("--idletimeout=200ms", "idle", "/healthcheck", "closed"),
    ] {
        let (_camod, mut python, _certificate) = misbehaviour(&[flag], how, argument);
        assert_eq!(
            run(&mut python, b""),
            Ok(format!("{wanted}\n")),
            "{how} {flag}"
        );
    }
}

#[test]
fn a_cancelled_request_frees_its_slot() {
    if !has_aioquic() {
        return;
    }
    let silent = Origin::silent();
    let (camod, mut python, _certificate) =
        misbehaviour(&["--max-requests=1"], "cancel", &sign(&silent.url("/")));
    let client = Daemon(python.stdin(Stdio::piped()).spawn().unwrap());
    eventually("the fetch", || !silent.requests().is_empty());
    assert_eq!(camod.get(&silent.url("/")).status, 503);
    writeln!(client.0.stdin.as_ref().unwrap()).unwrap();
    camod.wait_for_a_slot();
}

#[test]
fn a_client_gets_in_when_the_connections_are_at_their_limit() {
    if !has_aioquic() {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::with_open_files(
        64,
        &[&certificate.flags()[..], &["--quic", "--readtimeout=1h"]].concat(),
    );
    let _clients = [(); 20].map(|()| camod.connect());
    let responses = get(
        &certificate,
        &port(&camod),
        &[sign(&Origin::with_png().url("/"))],
    );
    assert_whole(&responses[0], "200", PNG);
}

#[test]
fn downloads_that_share_a_slow_link_outlast_the_timeouts() {
    if !has_aioquic() {
        return;
    }
    let origin = Origin::responding(raw_response(
        200,
        &["Content-Type: image/png"],
        &vec![0; 400_000],
    ));
    let flags = ["--write-timeout=2s", "--idletimeout=100ms"];
    let (_camod, mut python, _certificate) =
        misbehaviour(&flags, "dawdle", &sign(&origin.url("/")));
    assert_eq!(run(&mut python, b""), Ok("served\n".into()));
}
