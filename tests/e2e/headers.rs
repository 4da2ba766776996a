//! Which headers cross the proxy, and which it adds.

use crate::support::*;

const POLICY: &str = "default-src 'none'; img-src data:; style-src 'unsafe-inline'";

fn sorted(lines: &[&[&str]]) -> Vec<String> {
    let mut lines: Vec<_> = lines.concat().into_iter().map(str::to_owned).collect();
    lines.sort();
    lines
}

#[test]
fn the_client_gets_only_listed_headers() {
    let kept = [
        "accept-ranges: bytes",
        "age: 5",
        "cache-control: max-age=9",
        "content-encoding: gzip",
        "etag: \"1\"",
        "expires: 0",
        "last-modified: Mon, 01 Jan 2024 00:00:00 GMT",
    ];
    let dropped = [
        "Set-Cookie: a=b",
        "Link: </x>",
        "Server: theirs",
        "Content-Disposition: attachment; filename=setup.exe",
    ];
    let origin = Origin::responding(png(&[&kept[..], &dropped].concat()));
    let response = Camod::start(&[]).get(&origin.url("/"));
    response.assert_png();
    let ours = [
        "content-disposition: inline; filename=\"image.png\"",
        "content-length: 32",
        "content-type: image/png",
        "server: camod",
        "x-content-type-options: nosniff",
        "x-xss-protection: 1; mode=block",
        &format!("content-security-policy: {POLICY}"),
        &format!("date: {}", response.header("date").unwrap()),
    ];
    assert_eq!(response.headers.lines(), sorted(&[&kept, &ours]));
}

#[test]
fn sloppy_headers_from_an_origin_do_no_harm() {
    let sloppy = [&["X-A : 1", "X B: 2", "X-C: 3\r\n 4"][..], &["X-D: 5"; 150]].concat();
    Camod::start(&[])
        .get(&Origin::responding(png(&sloppy)).url("/"))
        .assert_png();
}

#[test]
fn added_headers_are_on_every_response() {
    let flags = [
        "-H",
        "X-A: GET, HEAD,X-B: 2",
        "-H",
        "x-xss-protection: 0",
        "--expose-server-version",
    ];
    let camod = Camod::start(&flags);
    let origin = Origin::with_png();
    for path in [&sign(&origin.url("/")), "/healthcheck", "/a/b", "/"] {
        let response = camod.request("GET", path, &[]);
        assert_eq!(
            (response.header("x-a"), response.header("x-b")),
            (Some("GET, HEAD"), Some("2"))
        );
        assert_eq!(response.header("x-xss-protection"), Some("0"));
        assert_eq!(response.header("content-security-policy"), Some(POLICY));
        assert_eq!(
            response.header("server"),
            Some(concat!("camod ", env!("CARGO_PKG_VERSION")))
        );
    }
    assert_eq!(
        origin.last_request().header("via"),
        Some("1.1 camod-1643aca9")
    );
}

#[test]
fn an_added_lifetime_does_not_apply_to_errors() {
    let camod = Camod::start(&["-H", "Cache-Control: max-age=99"]);
    assert_eq!(
        camod
            .get(&Origin::with_png().url("/"))
            .header("cache-control"),
        Some("max-age=99")
    );
    camod
        .request("GET", "/a/b", &[])
        .assert_refused(403, "Bad Signature");
}

#[test]
fn the_client_is_named_only_on_request() {
    let camod = Camod::start(&["--xfwd4"]);
    let origin = Origin::with_png();
    camod.get_with(
        &origin.url("/"),
        &["X-Forwarded-For: 192.0.2.1", "X-Forwarded-For: 192.0.2.2"],
    );
    assert_eq!(
        origin.last_request().header("x-forwarded-for"),
        Some("192.0.2.1, 192.0.2.2")
    );
    camod.get(&origin.url("/"));
    assert_eq!(origin.last_request().header("x-forwarded-for"), None);
}

#[test]
fn a_header_that_connection_names_stays_on_its_hop() {
    let origin = Origin::responding(png(&[
        "Connection: keep-alive, ETag",
        "ETag: 1",
        "Expires: 0",
    ]));
    let response = Camod::start(&[]).get_with(
        &origin.url("/"),
        &["Connection: accept-language", "Accept-Language: de"],
    );
    assert_eq!(
        (response.header("etag"), response.header("expires")),
        (None, Some("0"))
    );
    assert_eq!(origin.last_request().header("accept-language"), None);
}

#[test]
fn age_reaches_a_cache_in_front() {
    for flags in [&[][..], &["--cache-size=1MiB"]] {
        let camod = Camod::start(flags);
        for lifetime in ["Cache-Control: max-age=3600", "Cache-Control: no-store"] {
            let origin = Origin::responding(png(&[lifetime, "Age: 3000, 1"]));
            for _ in 0..2 {
                let response = camod.get(&origin.url("/"));
                let age: u64 = response.header("age").unwrap().parse().unwrap();
                assert!((3000..3600).contains(&age), "{age}");
            }
        }
    }
}

#[test]
fn vary_names_only_what_a_client_can_affect() {
    let camod = Camod::start(&[]);
    let forwarding = Camod::start(&["--xfwd4"]);
    for (camod, status, vary, wanted) in [
        (&camod, 200, "User-Agent, X-Forwarded-For", None),
        (&forwarding, 200, "User-Agent, X-Forwarded-For", Some("*")),
        (&camod, 200, "Accept-Language, *", Some("*")),
        (&camod, 200, "Accept-Language, Range", None),
    ] {
        let headers = [
            "Content-Type: image/png",
            "Age: old",
            &format!("Vary: {vary}"),
        ];
        let response = camod.get(&Origin::responding(raw_response(status, &headers, b"")).url("/"));
        assert_eq!(
            (response.header("vary"), response.header("age")),
            (wanted, None)
        );
    }
}

#[test]
fn the_policy_fits_the_type_unless_one_is_given() {
    let flags = ["--allow-content-video", "--allow-content-audio"];
    let given = [&flags[..], &["-H", "Content-Security-Policy: sandbox"]].concat();
    let camod = Camod::start(&flags);
    let given = Camod::start(&given);
    for (status, label, added) in [
        (200, "image/png", ""),
        (200, "video/webm", "; media-src 'self'"),
        (200, "audio/ogg", "; media-src 'self'"),
        (404, "video/webm", ""),
    ] {
        let label = format!("Content-Type: {label}");
        let url = Origin::responding(raw_response(status, &[&label], b"")).url("/");
        let policy = |camod: &Camod| {
            camod
                .get(&url)
                .header("content-security-policy")
                .map(String::from)
        };
        assert_eq!(
            policy(&camod).unwrap(),
            format!("{POLICY}{added}"),
            "{label}"
        );
        assert_eq!(policy(&given).unwrap(), "sandbox");
    }
}

#[test]
fn a_document_is_a_sandboxed_download_whatever_headers_are_given() {
    let given = [
        "--allow-content-video",
        "--header=Content-Security-Policy: default-src *",
        "--header=Content-Disposition: inline",
    ];
    let policy = format!("{POLICY}; font-src data:; form-action 'none'; sandbox");
    for camod in [Camod::start(&given[..1]), Camod::start(&given)] {
        for (status, label, name) in [
            (200, "image/SVG+xml; charset=utf-8", Some("a.svg")),
            (206, "image/svg+xml", Some("a.svg")),
            (200, "image/other+xml", Some("a")),
            (200, "video/other+xml", Some("a")),
            // A browser would store these in place of the file's own.
            (304, "image/svg+xml", None),
        ] {
            let label = format!("Content-Type: {label}");
            let origin = Origin::responding(raw_response(200, &[&label], b"ab"));
            let asked = match status {
                206 => "Range: bytes=1-",
                304 => "If-None-Match: *",
                _ => "Accept: */*",
            };
            let response = camod.get_with(&origin.url("/a"), &[asked]);
            assert_eq!(response.status, status);
            let disposition = name.map(|name| format!("attachment; filename=\"{name}\""));
            assert_eq!(
                response.header("content-disposition"),
                disposition.as_deref()
            );
            assert_eq!(
                response.header("content-security-policy"),
                name.map(|_| &*policy)
            );
        }
    }
}

#[test]
fn a_file_is_named_after_the_first_url_unless_a_name_is_given() {
    let origin = Origin::responding(redirect(&Origin::with_png().url("/other.png"), &[]));
    let url = origin.url("/albums/setup.exe?size=9");
    for (flags, wanted) in [
        (&[][..], r#"inline; filename="setup.exe.png""#),
        (&["-H", "Content-Disposition: attachment"], "attachment"),
    ] {
        let response = Camod::start(flags).get(&url);
        assert_eq!(response.header("content-disposition"), Some(wanted));
    }
    let refusal = Camod::start(&["--max-redirects=0"]).get(&url);
    assert_eq!(refusal.header("content-disposition"), None);
}

#[test]
fn the_origins_date_comes_with_its_age() {
    let camod = Camod::start(&[]);
    let date = "Mon, 01 Jan 2024 00:00:00 GMT";
    for (other, is_passed_on) in [("Age: 3000", true), ("Expires: 0", false)] {
        let origin = Origin::responding(png(&[&format!("Date: {date}"), other]));
        assert_eq!(
            camod.get(&origin.url("/")).header("date") == Some(date),
            is_passed_on
        );
    }
}
