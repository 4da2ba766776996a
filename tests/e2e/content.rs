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
fn video_and_audio_each_by_their_flag() {
    for (kind, other) in [("video", "audio"), ("audio", "video")] {
        let camod = Camod::start(&[&format!("--allow-content-{kind}")]);
        let origin = labelled(&format!("{kind}/ogg"), b"OggS");
        assert_eq!(camod.get(&origin.url("/")).status, 200);
        let accept = format!("image/*, image/svg+xml, {kind}/*");
        assert_eq!(origin.last_request().header("accept"), Some(&*accept));
        camod
            .get(&labelled(&format!("{other}/ogg"), b"OggS").url("/"))
            .assert_refused(400, UNSUPPORTED);
    }
}

#[test]
fn a_mislabelled_image_is_recognised_unless_that_is_off() {
    let (camod, strict) = (Camod::start(&[]), Camod::start(&["--no-sniff"]));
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
fn only_the_plain_start_of_a_file_is_evidence() {
    let camod = Camod::start(&[]);
    for (status, header, wanted) in [
        (206, "Content-Range: bytes 0-31/99", 206),
        (206, "Content-Range: bytes 10-41/99", 400),
        (200, "Content-Encoding: br", 400),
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
