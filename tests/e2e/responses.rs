//! Routes, signatures, and what becomes of an origin's status.

use camod::{Key, Shape};

use crate::support::*;

#[test]
fn routes() {
    let camod = Camod::start(&[]);
    let health = camod.request("GET", "/healthcheck?probe=1", &[]);
    assert_eq!((health.status, health.body.len()), (200, 0));
    for path in ["/", "/favicon.ico", "/metrics", "/a/b/c", "/a/b/c/d", "*"] {
        camod
            .request("GET", path, &[])
            .assert_refused(404, "404 Not Found");
    }
    for method in ["POST", "OPTIONS", "BREW"] {
        let response = camod.request(method, "/healthcheck", &[]);
        response.assert_refused(405, "Method Not Allowed");
        assert_eq!(response.header("allow"), Some("GET, HEAD"));
    }
}

#[test]
fn empty_segments_are_ignored_on_every_route() {
    let camod = Camod::start(&["--metrics", "--robot-restrict=video"]);
    let url = Origin::with_png().url("/");
    let key = Key::new(KEY).unwrap();
    for shape in [Shape::Hex, Shape::Base64, Shape::Query] {
        let path = key.sign(&url, shape);
        for path in [format!("/{path}"), path.replace('/', "///")] {
            camod.request("GET", &path, &[]).assert_png();
        }
    }
    for path in [
        "//healthcheck",
        "/healthcheck/",
        "//metrics",
        "//debug//vars",
        "//robots.txt",
    ] {
        assert_eq!(camod.request("GET", path, &[]).status, 200, "{path}");
    }
    for (path, status) in [("//", 404), ("//a", 404), ("//a//b", 403), ("/a/", 403)] {
        assert_eq!(camod.request("GET", path, &[]).status, status, "{path}");
    }
}

#[test]
fn only_a_good_signature_reaches_the_origin() {
    let camod = Camod::start(&[]);
    let origin = Origin::with_png();
    let url = origin.url("/a.png");
    for path in [
        sign_with("other", &url),
        sign(&url) + "00",
        sign(&url) + "0",
        "/a/b".into(),
    ] {
        camod
            .request("GET", &path, &[])
            .assert_refused(403, "Bad Signature");
    }
    assert_eq!(origin.connections(), 0);
    for path in [
        sign(&url) + "?v=2",
        Key::new(KEY).unwrap().sign(&url, Shape::Base64),
    ] {
        camod.request("GET", &path, &[]).assert_png();
    }
}

#[test]
fn a_request_loop_ends() {
    let camod = Camod::start(&["--server-name", "mine"]);
    let origin = Origin::with_png();
    let itself = format!("http://{}{}", camod.address, sign(&origin.url("/")));
    camod.get(&itself).assert_refused(404, "Not Found");
    for via in [
        "Via: mine",
        "Via: mine, 1.1 front",
        "Via: 2 a\r\nVia: 2 b,mine",
    ] {
        camod
            .get_with(&origin.url("/"), &[via])
            .assert_refused(404, "Request loop failure");
    }
    assert_eq!(origin.connections(), 0);
    camod
        .get_with(&origin.url("/"), &["Via: 1.1 cdn"])
        .assert_png();
}

#[test]
fn origin_statuses() {
    let camod = Camod::start(&[]);
    for (statuses, wanted, text) in [
        (&[500, 502, 503, 504][..], 502, FETCH_ERROR),
        (&[300], 404, "Multiple choices not supported"),
        (
            &[201, 204, 302, 305, 401, 403, 404, 429, 501, 999],
            404,
            "Not Found",
        ),
    ] {
        for &status in statuses {
            let origin =
                Origin::responding(raw_response(status, &["Content-Type: image/png"], b""));
            camod.get(&origin.url("/")).assert_refused(wanted, text);
        }
    }
}

#[test]
fn head_is_answered_from_a_get_whose_connection_is_kept() {
    let camod = Camod::start(&[]);
    let origin = Origin::with_png();
    let response = camod.request("HEAD", &sign(&origin.url("/")), &[]);
    assert_eq!(
        (response.status, response.header("content-length")),
        (200, Some("32"))
    );
    assert_eq!(origin.last_request().word(0), "GET");
    camod.get(&origin.url("/")).assert_png();
    assert_eq!(origin.connections(), 1);
}

#[test]
fn not_modified() {
    let camod = Camod::start(&[]);
    let origin = Origin::responding(png(&["ETag: \"1\""]));
    let response = camod.get_with(&origin.url("/"), &["If-None-Match: \"1\""]);
    assert_eq!(
        (response.status, response.header("etag")),
        (304, Some("\"1\""))
    );
    assert_eq!(
        (
            response.header("content-type"),
            response.header("cache-control")
        ),
        (None, None)
    );
}

#[test]
fn a_part_or_a_304_that_was_not_asked_for_is_served_only_if_it_is_the_whole_file() {
    let camod = Camod::start(&[]);
    for (status, range, wanted) in [
        (206, "bytes 0-1/2", 200),
        (206, "bytes 0-1/9", 404),
        (206, "bytes 0-8/9", 404),
        (206, "bytes 0-18446744073709551615/0", 404),
        (416, "bytes */9", 404),
        (304, "bytes 0-1/2", 404),
    ] {
        let range = format!("Content-Range: {range}");
        let headers = ["Content-Type: image/png", &range];
        let origin = Origin::responding(raw_response(status, &headers, b"ab"));
        let response = camod.get(&origin.url("/"));
        assert_eq!(response.status, wanted, "{range}");
        assert_eq!(response.header("content-range"), None);
    }
}

#[test]
fn an_origin_that_is_absent_or_talks_nonsense() {
    let camod = Camod::start(&[]);
    camod
        .get("http://127.0.0.1:2/")
        .assert_refused(404, FETCH_ERROR);
    for nonsense in [
        &b""[..],
        b"SSH-2.0-x\r\n",
        b"HTTP/1.1 200 OK\r\nContent-Length: -1\r\n\r\n",
    ] {
        let origin = Origin::new(move |_, out| out.write_all(nonsense).and_then(|()| hang_up()));
        camod.get(&origin.url("/")).assert_refused(404, FETCH_ERROR);
    }
}
