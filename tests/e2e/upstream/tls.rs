//! TLS toward origins: resumption, self-signed certificates, and what rustls cannot reach.

use std::fs::File;
use std::io::Write;
use std::process::Stdio;

use rcgen::{BasicConstraints, CertificateParams, IsCa, KeyPair};

use super::assert_cause;
use crate::support::*;

/// OpenSSL's server with a certificate from `openssl req -x509`, and a proxy that trusts that.
/// Gives the URL of an image too.
fn openssl_origin(scratch: &Scratch, key: &str, options: &str) -> (Daemon, Camod, String) {
    let openssl = |arguments: String| {
        let mut command = clean_command("openssl");
        command
            .current_dir(scratch.path(""))
            .args(arguments.split_whitespace());
        command
    };
    let request = "req -x509 -nodes -subj /CN=origin -addext subjectAltName=IP:127.0.0.1";
    run(
        &mut openssl(format!(
            "{request} -out cert.pem -keyout key.pem -newkey {key}"
        )),
        b"",
    )
    .unwrap();
    scratch.write("a.png", png(&["Connection: close"]));
    let mut server = openssl(format!(
        "s_server -accept 127.0.0.1:0 -cert cert.pem -key key.pem {options}"
    ));
    let printed = File::create(scratch.path("printed")).unwrap();
    let server = server
        .stdin(Stdio::piped())
        .stdout(printed)
        .stderr(Stdio::null());
    let server = Daemon(server.spawn().unwrap());
    let mut address = None;
    eventually("openssl listens", || {
        let printed = std::fs::read_to_string(scratch.path("printed")).unwrap();
        let rest = printed
            .split_once("ACCEPT ")
            .and_then(|(_, rest)| rest.split_once('\n'));
        address = rest.map(|(address, _)| address.to_owned());
        address.is_some()
    });
    let flags = ["--explain-errors", "--metrics", "--timeout=20s"];
    let camod = Camod::start_with(&flags, &[("SSL_CERT_FILE", &scratch.path("cert.pem"))]);
    (server, camod, format!("https://{}/a.png", address.unwrap()))
}

#[test]
fn sessions_of_either_version_are_resumed() {
    if !installed(&["openssl"]) {
        return;
    }
    for options in [
        "-tls1_3",
        "-tls1_3 -num_tickets 1",
        "-tls1_2",
        "-tls1_2 -no_ticket",
    ] {
        let scratch = Scratch::new();
        let (_server, camod, url) =
            openssl_origin(&scratch, "rsa:2048", &format!("-HTTP {options}"));
        for _ in 0..5 {
            camod.get(&url).assert_png();
        }
        camod.assert_metrics(&[
            r#"camo_upstream_tls_handshakes_total{kind="full"} 1"#,
            r#"camo_upstream_tls_handshakes_total{kind="resumed"} 4"#,
        ]);
    }
}

#[test]
fn what_rustls_cannot_reach_gets_a_cause_that_says_so() {
    if !installed(&["openssl"]) {
        return;
    }
    for (key, options, cause) in [
        (
            "rsa:2048",
            "-tls1_2 -cipher ECDHE-RSA-AES128-SHA",
            "no cipher in common",
        ),
        (
            "rsa:2048",
            "-tls1_2 -cipher AES128-GCM-SHA256",
            "no cipher in common",
        ),
        ("rsa:2048", "-groups P-521", "P-521"),
        (
            "rsa:2048",
            "-tls1_1 -cipher DEFAULT@SECLEVEL=0",
            "no version in common",
        ),
        (
            "rsa:1024",
            "-cipher DEFAULT@SECLEVEL=0",
            "shorter than 2048 bits",
        ),
    ] {
        let scratch = Scratch::new();
        let (_server, camod, url) = openssl_origin(&scratch, key, &format!("-HTTP {options}"));
        assert_cause(&camod.get(&url), cause);
    }
}

#[test]
fn an_origin_that_renegotiates_gets_a_cause_that_says_so() {
    if !installed(&["openssl"]) {
        return;
    }
    let scratch = Scratch::new();
    let (mut server, camod, url) = openssl_origin(&scratch, "rsa:2048", "-tls1_2");
    let mut client = camod.connect();
    send(&mut client, "GET", &sign(&url), &[]);
    eventually("the request", || {
        sources(scratch.path("printed").as_ref()).contains("GET /a.png")
    });
    server.0.stdin.as_mut().unwrap().write_all(b"R\n").unwrap();
    assert_cause(&Response::read(client, "GET"), "renegotiation");
}

#[test]
fn a_self_signed_authority_is_trusted_as_an_origin_for_its_own_names_and_dates() {
    let make = |host: &str, last_year| {
        let mut params = CertificateParams::new([host.to_owned()]).unwrap();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params.not_after = rcgen::date_time_ymd(last_year, 1, 1);
        let key = KeyPair::generate().unwrap();
        Certificate::of(&params.self_signed(&key).unwrap(), &key)
    };
    let good = make("127.0.0.1", 4000);
    let expired = make("127.0.0.1", 2000);
    let stranger = make("127.0.0.1", 4000);
    let scratch = Scratch::new();
    let roots = scratch.write(
        "roots",
        sources(good.file.as_ref()) + &sources(expired.file.as_ref()),
    );
    let camod = Camod::start_with(&["--explain-errors"], &[("SSL_CERT_FILE", &roots)]);
    let get = |host, certificate| camod.get(&Origin::with_png_on(host, Some(certificate)).url("/"));
    get("127.0.0.1", &good).assert_png();
    assert_cause(&get("127.0.0.2", &good), "it is for another name");
    assert_cause(&get("127.0.0.1", &expired), "it has expired");
    assert_cause(
        &get("127.0.0.1", &stranger),
        "no trusted authority signed it",
    );
}

#[test]
fn a_bad_file_of_roots_stops_the_start_even_beside_a_good_folder() {
    let folder = Scratch::new();
    folder.write(
        "good.pem",
        sources(Certificate::new("127.0.0.1").file.as_ref()),
    );
    let good = ("SSL_CERT_DIR", &*folder.path(""));
    for (file, cause) in [
        (folder.path("missing"), "No such file"),
        (folder.write("bad", "no certificate"), "no PEM certificate"),
    ] {
        let message = Camod::refusal_to_start(&[], &[("SSL_CERT_FILE", &file), good]);
        assert!(message.contains(&format!("SSL_CERT_FILE={file}")) && message.contains(cause));
    }
    Camod::start_with(&[], &[("SSL_CERT_FILE", ""), good]);
}

#[test]
fn an_empty_variable_for_the_roots_counts_as_unset() {
    let validate = |variables: &[(&str, &str)]| {
        let mut command = clean_command(CAMOD);
        command.args([
            "validate",
            "--key",
            KEY,
            "--listen=127.0.0.1:0",
            "--no-log-ts",
        ]);
        run(command.envs(variables.iter().copied()), b"")
    };
    let unset = validate(&[]);
    assert_eq!(validate(&[("SSL_CERT_FILE", "")]), unset);
    assert_eq!(
        validate(&[("SSL_CERT_FILE", ""), ("SSL_CERT_DIR", "")]),
        unset
    );
}
