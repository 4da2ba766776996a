//! `--fallback-image`.

use crate::support::*;

const GIF: &[u8] = b"GIF89a and the rest of a placeholder";

#[test]
fn the_fallback_is_the_body_of_each_failure_after_a_good_signature() {
    let origin = Origin::new(|request, out| match request.target() {
        "/down" => out.write_all(&raw_response(503, &[], b"")),
        "/large" => out.write_all(&raw_response(200, &["Content-Type: image/png"], &[0; 2000])),
        _ => out.write_all(&raw_response(200, &["Content-Type: text/html"], b"<p>")),
    });
    let scratch = Scratch::new();
    let flags = ["--explain-errors", "--max-size=1", "--robot-restrict=*/big"];
    let file = ["--fallback-image", &scratch.write("misnamed.png", GIF)];
    let plain = Camod::start(&flags);
    let camod = Camod::start(&[&flags[..], &file].concat());
    let urls = ["/down", "/large", "/page", "/big"].map(|path| origin.url(path));
    for url in urls
        .iter()
        .map(String::as_str)
        .chain(["http://127.0.0.3/", "ftp://127.0.0.1/"])
    {
        let text = plain.get_with(url, &["User-Agent: ExampleBot"]);
        let image = camod.get_with(url, &["User-Agent: ExampleBot"]);
        assert_eq!(
            (
                image.status,
                image.header("proxy-status"),
                image.header("cache-control")
            ),
            (text.status, text.header("proxy-status"), Some("no-store"))
        );
        assert_eq!(
            (image.header("content-type"), &*image.body),
            (Some("image/gif"), GIF),
            "{url}"
        );
    }
    let head = camod.request("HEAD", &sign(&urls[0]), &[]);
    assert_eq!(head.header("content-length"), Some(&*GIF.len().to_string()));

    for (method, path, status, text) in [
        ("GET", sign_with("other", &urls[0]), 403, "Bad Signature"),
        ("GET", "/".into(), 404, "404 Not Found"),
        ("POST", sign(&urls[0]), 405, "Method Not Allowed"),
    ] {
        camod
            .request(method, &path, &[])
            .assert_refused(status, text);
    }
}

#[test]
fn the_size_redirect_and_the_challenge_win_over_the_fallback() {
    let origin = Origin::responding(raw_response(200, &["Content-Type: image/png"], &[0; 2000]));
    let scratch = Scratch::new();
    let camod = Camod::start(&[
        "--fallback-image",
        &scratch.write("a.gif", GIF),
        "--max-size=1",
        "--max-size-redirect=/large.png",
        "--robot-restrict=*/big",
        "--robot-challenge",
    ]);
    let large = camod.get(&origin.url("/"));
    assert_eq!((large.status, &*large.body), (302, &[][..]));
    let browser = [
        "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
        "Sec-Fetch-Dest: document",
    ];
    let page = camod.get_with(&origin.url("/big"), &browser);
    assert_eq!(
        page.header("content-type"),
        Some("text/html; charset=utf-8")
    );
}

#[test]
fn a_file_that_is_no_image_or_is_large_stops_the_start() {
    let scratch = Scratch::new();
    for (file, cause) in [
        (scratch.path("missing.png"), "cannot read the file"),
        (scratch.write("empty.png", ""), "no image"),
        (scratch.write("page.png", "<html><svg/></html>"), "no image"),
        (
            scratch.write("sound.png", b"ID3\x04\0\0\0\0\0\0"),
            "no image",
        ),
        (
            scratch.write("large.gif", [GIF, &[0; 256 << 10]].concat()),
            "larger than 256 KiB",
        ),
        ("/dev/zero".into(), "larger than 256 KiB"),
    ] {
        let complaint = Camod::refusal_to_start(&["--fallback-image", &file], &[]);
        assert!(
            complaint.contains(&format!("--fallback-image {file}: ")) && complaint.contains(cause),
            "{complaint}"
        );
    }
}

#[test]
fn an_svg_as_the_fallback_is_no_page_either() {
    let scratch = Scratch::new();
    let svg = scratch.write("a.svg", r#"<svg xmlns="http://www.w3.org/2000/svg"/>"#);
    let response = Camod::start(&["--fallback-image", &svg]).get("http://127.0.0.3/");
    assert_eq!(
        response.header("content-disposition"),
        Some(r#"attachment; filename="image.svg""#)
    );
    assert!(
        response
            .header("content-security-policy")
            .unwrap()
            .ends_with("sandbox")
    );
}
