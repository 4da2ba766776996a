//! Content types, and recognising a mislabelled image.

use std::thread::sleep;
use std::time::Duration;

use crate::support::*;

const UNSUPPORTED: &str = "Unsupported content-type returned";
const EMPTY: &str = "Empty content-type returned";

fn labelled(label: &str, body: &[u8]) -> Origin {
    Origin::responding(raw_response(
        200,
        &[&format!("Content-Type: {label}")],
        body,
    ))
}

#[test]
fn only_images_by_default() {
    let camod = Camod::start(&[]);
    for label in [
        "text/html",
        "video/mp4",
        "audio/ogg",
        "image/png, text/html",
    ] {
        camod
            .get(&labelled(label, b"<svg/>").url("/"))
            .assert_refused(400, UNSUPPORTED);
    }
    camod
        .get(&labelled("", b"<svg/>").url("/"))
        .assert_refused(400, EMPTY);
    let svg = camod.get(&labelled("IMAGE/SVG+XML;charset=utf-8", b"<svg/>").url("/"));
    assert_eq!(
        svg.header("content-type"),
        Some("image/svg+xml; charset=utf-8")
    );
}

#[test]
fn a_label_is_read_as_a_browser_reads_it() {
    let camod = Camod::start(&[]);
    for label in [
        "image/svg+xml;utf8",
        "image/svg+xml, image/svg+xml",
        "text/html\r\nContent-Type: image/svg+xml\r\nContent-Type: ",
    ] {
        let response = camod.get(&labelled(label, b"<svg/>").url("/"));
        assert_eq!(response.header("content-type"), Some("image/svg+xml"));
    }
    camod
        .get(&labelled("image/svg+xml\r\nContent-Type: text/html", b"<svg/>").url("/"))
        .assert_refused(400, UNSUPPORTED);
}

#[test]
fn mislabelled_video_and_audio_are_recognised_each_by_their_flag() {
    let frame = [&b"\xff\xfb\x90\0"[..], &[0; 413]].concat();
    let files = [
        (
            "video/webm",
            b"\x1a\x45\xdf\xa3\x87\x42\x82\x84webm".to_vec(),
        ),
        ("audio/mpeg", frame.repeat(2)),
    ];
    for kind in ["video", "audio"] {
        let camod = Camod::start(&[&format!("--allow-content-{kind}")]);
        for (wanted, file) in &files {
            let response = camod.get(&labelled("application/octet-stream", file).url("/"));
            if wanted.starts_with(kind) {
                assert_eq!(
                    (response.header("content-type"), &response.body),
                    (Some(*wanted), file)
                );
            } else {
                response.assert_refused(400, UNSUPPORTED);
            }
        }
    }
}

#[test]
fn an_image_may_come_under_201_202_or_203() {
    let camod = Camod::start(&["--cache-size=1MiB"]);
    let old = "Last-Modified: Sat, 01 Jan 2000 00:00:00 GMT";
    for (status, directive, fetches) in [
        (201, Some("no-cache"), 2),
        (202, Some("no-cache"), 2),
        (203, None, 1),
    ] {
        for label in ["Content-Type: image/png", "Content-Type: text/plain"] {
            let origin = Origin::responding(raw_response(status, &[label, old], PNG));
            for _ in 0..2 {
                let response = camod.get(&origin.url("/"));
                response.assert_png();
                assert_eq!(response.header("cache-control"), directive);
            }
            assert_eq!(origin.requests().len(), fetches, "{status}");
        }
        let page = Origin::responding(raw_response(status, &["Content-Type: text/html"], b"Wait"));
        camod.get(&page.url("/")).assert_refused(404, "Not Found");
    }
}

#[test]
fn video_and_audio_each_by_their_flag() {
    for (kind, other) in [("video", "audio"), ("audio", "video")] {
        let camod = Camod::start(&[&format!("--allow-content-{kind}")]);
        let origin = labelled(&format!("{kind}/ogg"), b"OggS");
        assert_eq!(camod.get(&origin.url("/")).status, 200);
        let accept = format!("image/*, image/svg+xml, {kind}/*, */*;q=0.8");
        assert_eq!(origin.last_request().header("accept"), Some(&*accept));
        camod
            .get(&labelled(&format!("{other}/ogg"), b"OggS").url("/"))
            .assert_refused(400, UNSUPPORTED);
    }
}

#[test]
fn a_mislabelled_image_is_recognised_unless_that_is_off() {
    let camod = Camod::start(&[]);
    let strict = Camod::start(&["--no-sniff"]);
    for (label, refusal) in [
        ("", EMPTY),
        ("text/html", UNSUPPORTED),
        ("not a type", UNSUPPORTED),
    ] {
        let origin = labelled(label, PNG);
        camod.get(&origin.url("/")).assert_png();
        strict.get(&origin.url("/")).assert_refused(400, refusal);
    }
}

#[test]
fn the_first_bytes_may_come_one_by_one() {
    let origin = Origin::new(|_, out| {
        out.write_all(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n")?;
        for byte in PNG.chunks(1) {
            out.write_all(&chunk(byte))?;
            sleep(Duration::from_millis(1));
        }
        out.write_all(&chunk(b""))
    });
    Camod::start(&[]).get(&origin.url("/")).assert_png();
}

#[test]
fn head_agrees_with_get_about_a_mislabelled_body() {
    let camod = Camod::start(&[]);
    let image = camod.request("HEAD", &sign(&labelled("text/plain", PNG).url("/")), &[]);
    assert_eq!(
        (image.status, image.header("content-type")),
        (200, Some("image/png"))
    );
    assert_eq!(image.header("content-length"), Some("32"));
    let text = camod.request(
        "HEAD",
        &sign(&labelled("text/plain", b"words").url("/")),
        &[],
    );
    assert_eq!(text.status, 400);
}

#[test]
fn an_encoding_that_names_no_coding_hides_no_image() {
    let camod = Camod::start(&[]);
    for word in ["UTF-8", "aws-chunked", "undefined", "identity, binary", ""] {
        let header = format!("Content-Encoding: {word}");
        let response = camod.get(&Origin::responding(raw_response(200, &[&header], PNG)).url("/"));
        response.assert_png();
        assert_eq!(response.header("content-encoding"), None);
    }
}

#[test]
fn only_the_plain_start_of_a_file_is_evidence() {
    let camod = Camod::start(&[]);
    for (status, header, wanted) in [
        (206, "Content-Range: bytes 0-31/32", 206),
        (206, "Content-Range: bytes 10-41/99", 404),
        (200, "Content-Encoding: br", 400),
        (200, "Content-Encoding: aws-chunked, GZIP", 400),
    ] {
        let origin = Origin::responding(raw_response(status, &[header], PNG));
        assert_eq!(
            camod
                .get_with(&origin.url("/"), &["Range: bytes=0-31"])
                .status,
            wanted,
            "{header}"
        );
    }
}

#[test]
fn a_range_of_a_mislabelled_file_is_judged_by_the_start_of_that_file() {
    let camod = Camod::start(&[]);
    let strict = Camod::start(&["--no-sniff"]);
    let image = Origin::responding(raw_response(200, &[], PNG)).url("/");
    let text = Origin::responding(raw_response(200, &[], b"0123456789GIF89a and text")).url("/");
    for part in [10..=20, 0..=1] {
        let range = &[&*format!("Range: bytes={}-{}", part.start(), part.end())];
        let response = camod.get_with(&image, range);
        assert_eq!((response.status, &*response.body), (206, &PNG[part]));
        assert_eq!(response.header("content-type"), Some("image/png"));
        camod.get_with(&text, range).assert_refused(400, EMPTY);
        strict.get_with(&image, range).assert_refused(400, EMPTY);
    }
}
