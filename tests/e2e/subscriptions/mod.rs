//! Block lists that are downloaded.

mod copies;
mod logins;

use std::io::Write;
use std::sync::{Arc, Mutex};

use flate2::Compression;
use flate2::write::GzEncoder;

use crate::support::*;

const FRESH: &str = r#"camo_reload_stale{what="lists"} 0"#;
const STALE: &str = r#"camo_reload_stale{what="lists"} 1"#;

/// A server of one list, whose response can be changed.
struct Publisher {
    server: Origin,
    response: Arc<Mutex<Vec<u8>>>,
}

impl Publisher {
    fn new(tls: Option<&Certificate>, first: Vec<u8>) -> Self {
        let response = Arc::new(Mutex::new(first));
        let shared = Arc::clone(&response);
        let server = Origin::over(tls, move |_, out| {
            out.write_all(&shared.lock().unwrap())?;
            hang_up()
        });
        Self { server, response }
    }

    fn publish(&self, response: Vec<u8>) {
        *self.response.lock().unwrap() = response;
    }
}

/// A list that refuses one path on any host.
fn list_of(path: &str, headers: &[&str]) -> Vec<u8> {
    raw_response(200, headers, format!("{path}|$image\n").as_bytes())
}

fn gzip(content: &[u8]) -> Vec<u8> {
    let mut packer = GzEncoder::new(Vec::new(), Compression::fast());
    packer.write_all(content).unwrap();
    packer.finish().unwrap()
}

fn statuses(camod: &Camod, origin: &Origin) -> [u16; 2] {
    ["/a", "/b"].map(|path| camod.get(&origin.url(path)).status)
}

#[test]
fn a_list_is_downloaded_at_the_start_and_on_sighup_with_its_validators() {
    let origin = Origin::with_png();
    let certificate = Certificate::new("127.0.0.1");
    let date = "Tue, 01 Dec 2026 00:00:00 GMT";
    let first = list_of("/a", &["ETag: \"1\"", &format!("Last-Modified: {date}")]);
    let list = Publisher::new(Some(&certificate), first);
    let camod = Camod::start_with(
        &["--metrics", "--filter-ruleset", &list.server.url("/list")],
        &[("SSL_CERT_FILE", &certificate.file)],
    );
    assert_eq!(statuses(&camod, &origin), [404, 200]);

    list.publish(raw_response(304, &[], b""));
    camod.signal("HUP");
    eventually("a second request", || list.server.requests().len() == 2);
    let request = list.server.last_request();
    assert_eq!(request.header("if-none-match"), Some("\"1\""));
    assert_eq!(request.header("if-modified-since"), Some(date));
    eventually("the end of it", || list.server.open_connections() == 0);
    assert_eq!(statuses(&camod, &origin), [404, 200]);

    list.publish(raw_response(
        200,
        &["Content-Encoding: gzip"],
        &gzip(b"/b|$image"),
    ));
    camod.signal("HUP");
    eventually("the new list", || statuses(&camod, &origin) == [200, 404]);
    camod.assert_metrics(&[FRESH, "camo_rules 1"]);
    assert!(!camod.log().contains("Reload failed"));
}

#[test]
fn a_bad_download_leaves_the_old_list_in_force_and_shows_no_secret() {
    let origin = Origin::with_png();
    let list = Publisher::new(None, list_of("/a", &[]));
    let url = list
        .server
        .url("/list?token=secret")
        .replace("//", "//me:secret@");
    let camod = Camod::start(&[
        "--metrics",
        "--verbose",
        "--list-refresh=20ms",
        "--filter-ruleset",
        &url,
    ]);
    let request = list.server.last_request();
    assert_eq!(request.target(), "/list?token=secret");
    assert_eq!(request.header("authorization"), Some("Basic bWU6c2VjcmV0"));

    let ok = |body: &[u8]| raw_response(200, &[], body);
    let with_length = |length: u64| {
        format!("HTTP/1.1 200 OK\r\nContent-Length: {length}\r\n\r\n/b|$image\n").into_bytes()
    };
    for (response, cause) in [
        (
            raw_response(503, &[], b"/b|$image"),
            "the server answered 503",
        ),
        (raw_response(304, &[], b""), "the server answered 304"),
        (ok(b""), "the body is empty"),
        (ok(b"# nothing\n"), "holds no entries"),
        (
            ok(b"<!doctype html><a href=/list?token=secret>\nb.test"),
            "a web page",
        ),
        (
            ok(b"{\"error\": \"bad token secret\"}"),
            "no line is a rule",
        ),
        (
            ok(b"Service unavailable\nPlease see\nstatus.test"),
            "most lines are no entries",
        ),
        (
            b"HTTP/1.1 200 OK\r\n\r\n/b|$image\n/a".to_vec(),
            "in the middle of a line",
        ),
        (with_length(99), "end of file"),
        (
            b"HTTP/1.1 200 OK\r\nTransfer-Encoding: identity\r\n\r\n/b|$image\n/a".to_vec(),
            "in the middle of a line",
        ),
        (with_length(1 << 30), "128 MiB"),
        (redirect("/list?token=secret", &[]), "too many redirects"),
        (redirect("http://127.0.0.3:2/", &[]), "may not be dialled"),
        (redirect("http://127.0.0.1:25/", &[]), "refuse port 25"),
    ] {
        list.publish(response);
        camod.logged_after(cause);
        camod.assert_metrics(&[STALE]);
        assert_eq!(statuses(&camod, &origin), [404, 200], "{cause}");
        list.publish(list_of("/a", &[]));
        camod.assert_metrics(&[FRESH]);
    }
    list.publish(list_of("/b", &[]));
    eventually("the new list", || statuses(&camod, &origin) == [200, 404]);
    assert!(!camod.log().contains("secret"), "{}", camod.log());
}

#[test]
fn a_warning_quotes_a_download_only_if_its_url_holds_no_secret() {
    let body = b"a.test\nMade for s3cr3t\n!#include more?s3cr3t\nb.test\n";
    let list = Publisher::new(None, raw_response(200, &[], body));
    for (url, quotes) in [
        (list.server.url("/list"), 2),
        (list.server.url("/list?s3cr3t"), 0),
        (list.server.url("/list").replace("//", "//s3cr3t@"), 0),
    ] {
        let log = Camod::start(&["--filter-ruleset", &url]).log();
        let warnings = ["/list:2: ", "/list:3: "].map(|place| log.contains(place));
        let quoted = log.lines().filter(|line| line.contains("s3cr3t")).count();
        assert_eq!((warnings, quoted), ([true; 2], quotes), "{log}");
    }
}

#[test]
fn a_download_whose_reload_failed_comes_into_force_with_the_next_refresh() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &[]));
    let rules = format!("--filter-ruleset={}", scratch.write("rules", "deny||*||/c"));
    let url = list.server.url("/");
    let camod = Camod::start(&[&rules, "--filter-ruleset", &url, "--list-refresh=100ms"]);
    scratch.write("rules", "deny||*||/c\ndenny||*||/d");
    list.publish(list_of("/b", &[]));
    camod.logged_after("Reload failed");
    scratch.write("rules", "deny||*||/c");
    eventually("the new list", || statuses(&camod, &origin) == [200, 404]);
}

#[test]
fn a_list_that_is_down_holds_up_no_other_rule() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let list = Publisher::new(None, list_of("/a", &[]));
    let rules = scratch.write("rules", "deny||*||/c");
    let camod = Camod::start(&[
        "--metrics",
        "--filter-ruleset",
        &rules,
        "--filter-ruleset",
        &list.server.url("/"),
    ]);
    list.publish(raw_response(500, &[], b""));
    scratch.write("rules", "deny||*||/b");
    camod.signal("HUP");
    eventually("the new rule", || statuses(&camod, &origin) == [404, 404]);
    camod.assert_metrics(&[STALE, r#"camo_reload_stale{what="rules"} 0"#]);
    camod.logged_after("Reloaded rules");
    camod.logged_after("last good copy stays in force");
    assert!(!camod.log().contains("keeping the old rules"));
}

#[test]
fn a_failed_first_download_fails_the_start() {
    let untrusted = Certificate::new("127.0.0.1");
    for (tls, response, cause) in [
        (
            None,
            raw_response(404, &[], b"a.test"),
            "the server answered 404",
        ),
        (None, raw_response(200, &[], b"<html>secret"), "a web page"),
        (
            None,
            raw_response(200, &[], b"allow||secret.test||"),
            "no line is a rule",
        ),
        (
            None,
            raw_response(200, &[], &gzip(&[b'\n'; 1 << 20]).repeat(129)),
            "128 MiB",
        ),
        (
            None,
            raw_response(200, &[], b"@@||a.test^"),
            "prefix `except:`",
        ),
        (Some(&untrusted), list_of("/a", &[]), "certificate"),
    ] {
        let url = Publisher::new(tls, response).server.url("/list");
        let complaint =
            Camod::refusal_to_start(&["--filter-ruleset", &format!("{url}?secret")], &[]);
        assert!(
            complaint.contains(&url) && complaint.contains(cause) && !complaint.contains("secret"),
            "{complaint}"
        );
    }
}

#[test]
fn a_mistyped_url_shows_no_secret() {
    let variable = |value| Camod::refusal_to_start(&[], &[("CAMOD_FILTER_RULESET", value)]);
    let flag = |value| Camod::refusal_to_start(&["--filter-ruleset", value], &[]);
    for (complaint, advice) in [
        (variable("http://127.0.0.1:1/?a,secret"), "%2C"),
        (
            variable("http://127.0.0.1:1/ http://me:secret@127.0.0.1:1/"),
            "once for each",
        ),
        (
            flag("http://127.0.0.1:1/,http://me:secret@127.0.0.1:1/"),
            "once for each",
        ),
        (
            flag("domain:http://me:secret@127.0.0.1:1/?secret"),
            "`domains:`",
        ),
        (flag("http://me:secret@127.0.0.1:99999/"), "invalid port"),
    ] {
        assert!(
            complaint.contains(advice) && !complaint.contains("secret"),
            "{complaint}"
        );
    }
}

#[test]
fn a_list_may_be_private_and_is_not_downgraded_to_http() {
    let private = Origin::with_png_on("127.0.0.3", None);
    let complaint = Camod::refusal_to_start(&["--filter-ruleset", &private.url("/")], &[]);
    assert_eq!(private.requests().len(), 1, "{complaint}");

    let certificate = Certificate::new("127.0.0.1");
    let plain = Origin::responding(list_of("/a", &[]));
    let list = Publisher::new(Some(&certificate), redirect(&plain.url("/"), &[]));
    let complaint = Camod::refusal_to_start(
        &["--filter-ruleset", &list.server.url("/")],
        &[("SSL_CERT_FILE", &certificate.file)],
    );
    assert!(complaint.contains("from https to http"), "{complaint}");
    assert_eq!(plain.connections(), 0);
}

#[test]
fn downloads_take_the_egress_proxy_and_the_prefixes() {
    let proxy = Origin::new(|request, out| {
        out.write_all(&match request.target() {
            "http://lists.test/block" => raw_response(200, &[], b"bad.test"),
            "http://lists.test/except" => raw_response(200, &[], b"ok.bad.test"),
            _ => png(&[]),
        })
    });
    let started = Camod::start_with_names(
        &[],
        &[
            ("HTTP_PROXY", &proxy.url("")),
            (
                "CAMOD_FILTER_RULESET",
                "domains:http://lists.test/block,except:http://lists.test/except",
            ),
        ],
    );
    let Some(camod) = started else {
        return;
    };
    camod
        .get("http://x.bad.test/")
        .assert_refused(404, BY_RULES);
    camod.get("http://ok.bad.test/").assert_png();
}

#[test]
fn a_list_redirects_neither_to_localhost_nor_to_the_egress_proxy() {
    let local = Origin::with_png();
    let egress = Origin::with_png_on("127.0.0.2", None);
    let by_name = local.url("/").replace("127.0.0.1", "localhost");
    let by_address = egress.url("/");
    for (to, proxy) in [
        (&by_name, ""),
        (&by_name, "localhost:1"),
        (&by_address, &*by_address),
        (&local.url("/"), &local.url("/")),
    ] {
        let list = Origin::responding(redirect(to, &[]));
        let complaint = Camod::refusal_to_start(
            &["--filter-ruleset", &list.url("/")],
            &[("HTTPS_PROXY", proxy)],
        );
        assert!(complaint.contains("may not be dialled"), "{complaint}");
    }
    assert_eq!([local.connections(), egress.connections()], [0, 0]);
}

#[test]
fn only_a_private_lists_own_host_may_name_another_of_its_ports() {
    let other_port = Origin::responding(list_of("/a", &[]));
    let own = Origin::responding(redirect(&other_port.url("/"), &[]));
    let only_the_mirror = [("CAMOD_ALLOW_NETWORK", "127.0.0.2")];
    Camod::start_with(&["--filter-ruleset", &own.url("/")], &only_the_mirror);
    assert_eq!(other_port.requests().len(), 1);

    let mirror = Origin::responding_on("127.0.0.2", redirect(&other_port.url("/"), &[]));
    let own = Origin::responding(redirect(&mirror.url("/"), &[]));
    let complaint = Camod::refusal_to_start(&["--filter-ruleset", &own.url("/")], &only_the_mirror);
    assert!(complaint.contains("may not be dialled"), "{complaint}");
    assert_eq!(
        [mirror.requests().len(), other_port.requests().len()],
        [1, 1]
    );
}

/// A list of so many entries, one of which refuses `path` on any host.
fn long_list_of(path: &str, count: usize) -> Vec<u8> {
    let hosts: String = (1..count)
        .map(|number| format!("h{number}.test\n"))
        .collect();
    raw_response(
        200,
        &["ETag: \"1\""],
        format!("{hosts}{path}|$image\n").as_bytes(),
    )
}

#[test]
fn a_list_that_has_lost_nine_tenths_leaves_the_old_one_in_force() {
    let origin = Origin::with_png();
    for (before, after, is_taken) in [(100, 10, false), (100, 11, true), (99, 1, true)] {
        let list = Publisher::new(None, long_list_of("/a", before));
        let camod = Camod::start(&["--filter-ruleset", &list.server.url("/")]);
        list.publish(long_list_of("/b", after));
        camod.reload(if is_taken {
            "Reloaded rules"
        } else {
            "to accept it, restart camod"
        });
        assert_eq!(
            statuses(&camod, &origin),
            if is_taken { [200, 404] } else { [404, 200] }
        );
    }
}

#[test]
fn a_download_of_exceptions_may_be_empty() {
    let origin = Origin::with_png();
    let scratch = Scratch::new();
    let list = Publisher::new(None, raw_response(200, &[], b""));
    let rules = scratch.write("rules", "/a|$image");
    let except = format!("except:{}", list.server.url("/"));
    let camod = Camod::start(&["--filter-ruleset", &rules, "--filter-ruleset", &except]);
    let many = "h.test\n".repeat(200) + "/a|$image";
    for (body, wanted) in [
        (&*many, 200),
        ("# none\n", 404),
        ("/a|$image", 200),
        ("", 404),
    ] {
        list.publish(raw_response(200, &[], body.as_bytes()));
        camod.signal("HUP");
        eventually(body, || statuses(&camod, &origin) == [wanted, 200]);
    }
    assert!(!camod.log().contains("Reload failed"));
}

#[test]
fn a_signal_ends_the_first_download() {
    for signal in ["INT", "TERM"] {
        let list = Origin::trickling();
        let mut camod = Camod::spawn(&["--filter-ruleset", &list.url("/")], &[]);
        eventually("the download", || list.requests().len() == 1);
        camod.signal(signal);
        assert_eq!(camod.exit_code(), Some(0));
    }
}
