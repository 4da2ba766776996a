//! "Why is my image broken?": the logs, and `Proxy-Status`.

use std::io::{BufRead, BufReader, PipeReader};

use serde_json::Value;

use crate::support::*;

fn json_lines(camod: &Camod) -> Vec<Value> {
    let log = camod.log();
    let whole_lines = log
        .split_inclusive('\n')
        .filter(|line| line.ends_with('\n'));
    whole_lines
        .map(|line| serde_json::from_str(line).unwrap())
        .collect()
}

/// The fields of the access log's line for the request with this number.
fn access(camod: &Camod, number: usize) -> Value {
    let line = || {
        json_lines(camod)
            .into_iter()
            .filter(|line| line["msg"] == "request")
            .nth(number)
    };
    eventually("an access line", || line().is_some());
    line().unwrap()["extra"].take()
}

/// A proxy that tells its causes, has these rules and trusts this certificate.
fn explaining(rules: &str, certificate: &Certificate) -> Camod {
    let flags = [
        "--access-log",
        "--log-json",
        "--explain-errors",
        "--timeout=1s",
        "--filter-ruleset",
        rules,
    ];
    Camod::start_with(&flags, &[("SSL_CERT_FILE", &certificate.file)])
}

#[test]
fn each_cause_is_told_apart() {
    let scratch = Scratch::new();
    let certificate = Certificate::new("other.test");
    let rules = scratch.write("rules.txt", "\ndeny||*||/no\n");
    let camod = explaining(&rules, &certificate);
    let url = |response| Origin::responding(response).url("/");
    let misnamed = Origin::with_png_on("127.0.0.1", Some(&certificate)).url("/");
    let cases = [
        (
            "http://127.0.0.1:1/no".into(),
            "rules",
            &*format!("{rules}:2"),
            "error=http_request_denied; details=\"denied by the rule at rules.txt:2\"",
        ),
        (
            "http://127.0.0.3/".into(),
            "address",
            "127.0.0.3",
            "error=destination_ip_prohibited",
        ),
        (
            "http://127.0.0.1:25/".into(),
            "bad_port",
            "port 25",
            "error=http_request_denied",
        ),
        (
            url(redirect("https://127.0.0.1:6667/", &[])),
            "bad_port",
            "port 6667",
            "error=http_request_denied",
        ),
        (
            "http://127.0.0.1:2/".into(),
            "connect",
            "refused",
            "error=connection_refused",
        ),
        (
            misnamed,
            "certificate",
            "another name",
            "error=tls_certificate_error",
        ),
        (
            url(raw_response(403, &[], b"")),
            "origin_status",
            "403",
            "received-status=403",
        ),
        (
            url(vec![]),
            "timeout",
            "silent",
            "error=http_response_timeout",
        ),
        (
            url(b"nonsense\r\n\r\n".into()),
            "protocol",
            "invalid",
            "error=http_protocol_error",
        ),
        (
            url(raw_response(200, &["Content-Type: text/html"], b"")),
            "bad_type",
            "text/html",
            "error=http_request_denied",
        ),
        (
            url(redirect("/", &[])),
            "too_many_redirects",
            "too many",
            "error=proxy_loop_detected",
        ),
        (
            url(redirect("http://127.0.0.3/x?token", &[])),
            "address",
            "to http://127.0.0.3/x: ",
            "error=destination_ip_prohibited",
        ),
    ];
    for (number, (url, reason, cause, status)) in cases.iter().enumerate() {
        let header = camod.get(url).header("proxy-status").unwrap().to_owned();
        assert!(
            header.starts_with(&format!("camod; {status}")) && !header.contains("127."),
            "{header}"
        );
        let line = access(&camod, number);
        assert_eq!(
            [&line["url"], &line["outcome"], &line["reason"]],
            [url, "refused", reason]
        );
        assert!(line["cause"].as_str().unwrap().contains(cause), "{line}");
    }
}

#[test]
fn a_hang_up_during_the_handshake_is_blamed_on_tls() {
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("https://{}/", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let (mut stream, _) = listener.accept()?;
        stream.shutdown(std::net::Shutdown::Write)?;
        std::io::copy(&mut stream, &mut std::io::sink())
    });
    let response = Camod::start(&["--explain-errors"]).get(&url);
    assert!(
        response
            .header("proxy-status")
            .unwrap()
            .contains("tls_protocol_error")
    );
}

#[test]
fn one_line_tells_how_a_body_ended() {
    let camod = Camod::start(&["--access-log", "--log-json"]);
    for (number, (origin, outcome)) in [
        (Origin::with_png(), "served"),
        (Origin::breaking_off(), "aborted"),
    ]
    .iter()
    .enumerate()
    {
        camod.get(&origin.url("/"));
        let line = access(&camod, number);
        assert_eq!(
            [&line["status"], &line["bytes"], &line["outcome"]],
            ["200", "32", outcome]
        );
    }
    let mut stream = camod.connect();
    send(
        &mut stream,
        "GET",
        &sign(&Origin::flooding().0.url("/")),
        &[],
    );
    stream.peek(&mut [0]).unwrap();
    drop(stream);
    assert_eq!(access(&camod, 2)["outcome"], "reader_left");
}

#[test]
fn logs_hold_no_secret_no_client_and_no_forged_line() {
    let camod = Camod::start(&["--access-log", "--verbose", "--xfwd4"]);
    let forger = Origin::responding(raw_response(
        200,
        &["Content-Type: x\" level=\"F\u{85}"],
        b"",
    ));
    for url in [
        "http://me:hush@127.0.0.2/",
        "http://me:hush@[",
        "http://127.0.0.2/\nforged",
        &forger.url("/\" a=\""),
    ] {
        let response = camod.get_with(url, &["X-Forwarded-For: 192.0.2.99"]);
        assert_eq!(response.header("proxy-status"), None);
    }
    camod.logged_after("reason=\"bad_type");
    let log = camod.log();
    for unwanted in ["hush", KEY, "192.0.2.99", "level=\"F", "\" a=\"", "\u{85}"] {
        assert!(!log.contains(unwanted), "{unwanted}");
    }
    assert!(log.lines().all(|line| line.starts_with("time=\"")));
}

#[test]
fn json_lines_have_go_camos_keys_and_messages() {
    let camod = Camod::start(&["--verbose", "--log-json", "--prof", "--automaxprocs"]);
    camod.get(&Origin::with_png().url("/"));
    camod.logged_after("response to client");
    let lines = json_lines(&camod);
    assert!(lines.iter().all(|line| {
        line["time"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .is_ok()
    }));
    let messages = |level: &str| {
        lines
            .iter()
            .filter(|line| line["level"] == level)
            .map(|line| line["msg"].as_str().unwrap())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        messages("D"),
        [
            "signed client url",
            "built outgoing request",
            "response from upstream",
            "response to client"
        ]
    );
    assert!(messages("W").concat().contains("docs/monitoring.md"));

    let mut keyless = Camod::spawn(&["--log-json"], &[("GOCAMO_HMAC", "")]);
    assert_eq!(keyless.exit_code(), Some(1));
    assert_eq!(json_lines(&keyless)[0]["level"], "F");
}

/// A camod whose log has not been read until lines were dropped, that log, and their number.
fn with_an_overflowing_log(scratch: &Scratch) -> (Daemon, PipeReader, f64) {
    let socket = scratch.path("socket");
    let mut command = clean_command(CAMOD);
    command.args([
        "-k",
        KEY,
        "--listen=",
        "--socket-listen",
        &socket,
        "--verbose",
        "--access-log",
        "--metrics",
    ]);
    let (unread, pipe) = std::io::pipe().unwrap();
    command.stdout(pipe.try_clone().unwrap()).stderr(pipe);
    let camod = Daemon(command.spawn().unwrap());
    let connect = || std::os::unix::net::UnixStream::connect(&socket);
    eventually("the socket", || connect().is_ok());

    let stream = connect().unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    for _ in 0..4000 {
        assert_eq!(Response::request(&stream, "GET", "/", &[]).status, 404);
    }
    let page = Response::request(&stream, "GET", "/debug/vars", &[]).text();
    let totals: Value = page.parse().unwrap();
    let dropped = totals["camo_log_lines_dropped_total"].as_f64().unwrap();
    assert!(dropped > 0.0);
    (camod, unread, dropped)
}

#[test]
fn a_log_tells_the_report_of_the_lines_that_it_has_dropped() {
    let scratch = Scratch::new();
    let (_camod, log, dropped) = with_an_overflowing_log(&scratch);
    let mut lines = BufReader::new(log).lines().map(Result::unwrap);
    let notice = lines.find(|line| line.contains("dropped")).unwrap();
    let mut report = clean_command(CAMOD);
    let report = run(report.args(["report", "--json"]), notice.as_bytes()).unwrap();
    let report: Value = report.parse().unwrap();
    assert!(report["lost_lines"].as_f64() >= Some(dropped), "{report}");
}

#[test]
fn a_log_that_nobody_reads_stalls_neither_a_request_nor_the_exit() {
    let scratch = Scratch::new();
    let (mut camod, _unread, _) = with_an_overflowing_log(&scratch);
    send_signal(&camod.0, "TERM");
    eventually("the exit", || camod.0.try_wait().unwrap().is_some());
    assert!(camod.0.wait().unwrap().success());
}
