//! The TLS listener: HTTP/1.1, HTTP/2, and its certificate.

use std::fs;
use std::io::Read;
use std::net::TcpStream;

use rustls::HandshakeKind;

use crate::support::*;

#[test]
fn serves_both_versions_beside_the_plain_listener() {
    if !installed(&["curl"]) {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let origin = Origin::with_png();
    let camod = Camod::start_with_tls(&certificate, &[]);
    let url = camod.https_url(&sign(&origin.url("/")));
    for (flag, version) in [("--http2", "HTTP/2 200"), ("--http1.1", "HTTP/1.1 200")] {
        let response = curl(&["-i", flag, "--cacert", &certificate.file, &url]).unwrap();
        assert!(
            response.starts_with(version) && response.ends_with("rest of an image"),
            "{response}"
        );
        let response = response.to_lowercase();
        assert!(
            response.contains("\ndate: ") && !response.contains("alt-svc"),
            "{response}"
        );
        let header_block = curl(&["-I", flag, "--cacert", &certificate.file, &url]).unwrap();
        assert!(
            header_block.to_lowercase().contains("content-length: 32"),
            "{header_block}"
        );
    }
    camod.get(&origin.url("/")).assert_png();
}

#[test]
fn a_cut_body_never_looks_whole() {
    if !installed(&["curl"]) {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with_tls(&certificate, &[]);
    let url = camod.https_url(&sign(&Origin::breaking_off().url("/")));
    for (flag, complaint) in [("--http2", "(92)"), ("--http1.1", "curl: (")] {
        let outcome = curl(&[flag, "--cacert", &certificate.file, &url]);
        assert!(outcome.unwrap_err().contains(complaint));
    }
}

#[test]
fn an_http_2_download_survives_the_shutdown() {
    if !installed(&["nghttp"]) {
        return;
    }
    let (origin, gate) = Origin::gated(vec![b'x'; 1 << 20]);
    let mut camod = Camod::start_with_tls(&Certificate::new("127.0.0.1"), &[]);
    let url = camod.https_url(&sign(&origin.url("/")));
    // A window of 1 KiB leaves most of each chunk waiting in the proxy.
    let download =
        std::thread::spawn(move || run(clean_command("nghttp").args(["-w", "10", &url]), b""));
    eventually("the fetch", || !origin.requests().is_empty());
    camod.stop_listening();
    drop(gate);
    assert_eq!(download.join().unwrap().unwrap().len(), 1 << 20);
    assert_eq!(camod.exit_code(), Some(0));
}

#[test]
fn an_http_2_client_whose_window_stays_shut_is_dropped() {
    if !installed(&["nghttp"]) {
        return;
    }
    let flags = [
        "--write-timeout=200ms",
        "--idletimeout=1h",
        "--readtimeout=1h",
    ];
    let camod = Camod::start_with_tls(&Certificate::new("127.0.0.1"), &flags);
    let (origin, was_let_go) = Origin::flooding();
    let url = camod.https_url(&sign(&origin.url("/")));
    let mut client = clean_command("nghttp");
    client
        .args(["-n", "-w", "0", &url])
        .stderr(std::process::Stdio::null());
    let _client = Daemon(client.spawn().unwrap());
    was_let_go.recv_timeout(TIMEOUT).unwrap();
}

#[test]
fn a_handshake_has_a_deadline() {
    let camod = Camod::start_with_tls(&Certificate::new("127.0.0.1"), &["--readtimeout=200ms"]);
    let mut stream = TcpStream::connect(camod.logged_after("TLS server on: tcp:")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    assert_eq!(stream.read(&mut [0]).unwrap(), 0);
}

#[test]
fn sighup_swaps_the_certificate_but_only_for_a_good_one() {
    if !installed(&["curl"]) {
        return;
    }
    let live = Certificate::new("127.0.0.1");
    let new = Certificate::new("127.0.0.1");
    let scratch = Scratch::new();
    let old = scratch.write("old.pem", fs::read(&live.file).unwrap());
    let camod = Camod::start_with_tls(&live, &[]);
    let shows = |certificate: &str| {
        curl(&["--cacert", certificate, &camod.https_url("/healthcheck")]).is_ok()
    };

    fs::copy(&new.file, &live.file).unwrap();
    camod.signal("HUP");
    assert!(
        camod
            .logged_after("Reload failed")
            .contains("does not match")
    );
    assert!(shows(&old) && !shows(&new.file));

    fs::copy(&new.key_file, &live.key_file).unwrap();
    camod.signal("HUP");
    camod.logged_after("Reloaded the certificate");
    assert!(shows(&new.file) && !shows(&old));
}

#[test]
fn a_session_resumes_after_many_other_clients() {
    let certificate = Certificate::new("127.0.0.1");
    let camod = Camod::start_with_tls(&certificate, &[]);
    let visit = |client| {
        let mut stream = connect_tls(&camod, client);
        Response::request(&mut stream, "GET", "/healthcheck", &[]);
        stream.conn.handshake_kind().unwrap()
    };
    let regular = tls_client(&certificate, "http/1.1");
    assert_eq!(visit(regular.clone()), HandshakeKind::Full);
    for _ in 0..200 {
        visit(tls_client(&certificate, "http/1.1"));
    }
    assert_eq!(visit(regular), HandshakeKind::Resumed);
}

#[test]
fn a_certificate_of_version_1_is_served_if_the_key_is_its_own() {
    if !installed(&["openssl", "curl"]) {
        return;
    }
    let certificate = Certificate::new("127.0.0.1");
    let other = Certificate::new("127.0.0.1");
    let file = &*certificate.file;
    let key = &*certificate.key_file;
    let openssl = |words: &[&str], input: &str| {
        run(clean_command("openssl").args(words), input.as_bytes()).unwrap()
    };
    let request = openssl(&["req", "-new", "-key", key, "-subj", "/CN=127.0.0.1"], "");
    openssl(&["x509", "-req", "-signkey", key, "-out", file], &request);
    if !present_or_skip(
        "an openssl that writes version 1",
        openssl(&["x509", "-text", "-in", file], "").contains("Version: 1 "),
    ) {
        return;
    }

    let camod = Camod::start_with_tls(&certificate, &[]);
    curl(&["--fail", "--cacert", file, &camod.https_url("/healthcheck")]).unwrap();
    let flags = [&certificate.flags()[..], &["--ssl-key", &other.key_file]].concat();
    assert!(Camod::refusal_to_start(&flags, &[]).contains("does not match"));
}

#[test]
fn a_wrong_file_is_named_with_its_cause() {
    let [good, other] = ["127.0.0.1"; 2].map(Certificate::new);
    let scratch = Scratch::new();
    let missing = scratch.path("missing.pem");
    let cut = scratch.write("cut.pem", &fs::read(&good.key_file).unwrap()[..90]);
    let hollow = scratch.write(
        "hollow.pem",
        "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n",
    );
    for (flag, file, cause) in [
        ("--ssl-cert", &*missing, "No such file"),
        ("--ssl-cert", &good.key_file, "no PEM certificate"),
        ("--ssl-cert", &hollow, "X.509"),
        ("--ssl-cert", "", "needs --ssl-cert"),
        ("--ssl-key", &missing, "No such file"),
        ("--ssl-key", &good.file, "no unencrypted PEM private key"),
        ("--ssl-key", &cut, "cut short"),
        ("--ssl-key", &other.key_file, "does not match"),
    ] {
        let message = Camod::refusal_to_start(&[&good.flags()[..], &[flag, file]].concat(), &[]);
        assert!(
            [flag, file, cause]
                .iter()
                .all(|part| message.contains(part)),
            "{message}"
        );
    }
    assert!(Camod::refusal_to_start(&["--quic"], &[]).contains("--quic needs --ssl-listen"));
}
