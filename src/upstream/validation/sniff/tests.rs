//! Each signature, and what only looks like one.

use super::*;

/// Asserts the verdict, and that no shorter start gets another or is given up on.
#[track_caller]
fn assert_type(start: &[u8], wanted: Option<&str>) {
    assert_eq!(media_type(start), wanted, "{start:?}");
    for part in (0..start.len()).map(|length| &start[..length]) {
        match media_type(part) {
            None => assert!(wanted.is_none() || needs_more(part), "{part:?}"),
            early => assert_eq!(early, wanted, "{part:?}"),
        }
    }
}

#[test]
fn knows_images_and_no_look_alikes() {
    let icon = |count: u8, size: u8, offset: u8| {
        [
            &[0, 0, 1, 0, count, 0][..],
            &[16; 8],
            &[size, 0, 0, 0, offset, 0, 0, 0],
        ]
        .concat()
    };
    let bitmap =
        |header: u8, rest: &[u8]| [&b"BM"[..], &[0; 12], &[header, 0, 0, 0], rest].concat();
    for (start, wanted) in [
        (&b"\x89PNG\r\n\x1a\n"[..], Some("image/png")),
        (b"\xff\xd8\xff\xe0", Some("image/jpeg")),
        (b"GIF87a", Some("image/gif")),
        (b"GIF89a", Some("image/gif")),
        (b"RIFF\0\0\0\0WEBPVP8 ", Some("image/webp")),
        (b"\0\0\0\x1cftypavif", Some("image/avif")),
        (b"\0\0\0\x18ftypmif1\0\0\0\0miafavis", Some("image/avif")),
        (b"\0\0\0\x14ftypiso8\0\0\0\0avis", Some("image/avif")),
        (&icon(2, 40, 38), Some("image/x-icon")),
        (&icon(2, 40, 22), None),
        (&icon(0, 40, 22), None),
        (&icon(1, 0, 22), None),
        (b"\0\0\x01\0<html><script>alert(1)</script>", None),
        (
            &bitmap(40, b"\x01\0\0\0\x01\0\0\0\x01\0\x18\0"),
            Some("image/bmp"),
        ),
        (&bitmap(12, b"\x01\0\x01\0\x01\0\x08\0"), Some("image/bmp")),
        (&bitmap(40, b"\x01\0\0\0\x01\0\0\0\x01\0\x19\0"), None),
        (b"BMW is a maker of cars, and this is text", None),
        (b"\0\0\0\x10ftypabcdavifavif", None),
        (b"\xff\x0a\x41\x40", Some("image/jxl")),
        (b"\0\0\0\x0cJXL \r\n\x87\n\0\0\0\x14", Some("image/jxl")),
        (b"\0\0\0\x0cjP  \r\n\x87\n\0\0\0\x14", None),
        (b"RIFF\0\0\0\0AVI ", None),
        (b"\x89PNG", None),
        (b" GIF89a", None),
        (b"<svg xmlns='http://www.w3.org/2000/svg'/>", None),
        (b"", None),
    ] {
        assert_type(start, wanted);
    }
}

#[test]
fn knows_video_and_audio_and_no_look_alikes() {
    let ebml = |doc_type: &[u8]| {
        [
            &b"\x1a\x45\xdf\xa3\x9f\x42\x86\x81\x01\x42\x82"[..],
            doc_type,
        ]
        .concat()
    };
    let ogg = |packet: &[u8]| [&b"OggS\0\x02"[..], &[0; 20], b"\x01\x1e", packet].concat();
    let frames = |header: &[u8], length: usize| [header, &vec![0; length - 4], header].concat();
    for (start, wanted) in [
        (&*ebml(b"\x84webm"), Some("video/webm")),
        (&ebml(b"\x40\x04webm"), Some("video/webm")),
        (&ebml(b"\x88matroska"), None),
        (b"\0\0\0\x18ftypisom\0\0\x02\0iso2mp41", Some("video/mp4")),
        (b"\0\0\0\x14ftypM4A \0\0\0\0mp42", Some("audio/mp4")),
        (b"\0\0\0\x18ftyphevc\0\0\0\0iso8msf1", None),
        (b"\0\0\0\x02ftypmp42", None),
        (&ogg(b"\x01vorbis"), Some("audio/ogg")),
        (&ogg(b"OpusHead"), Some("audio/ogg")),
        (&ogg(b"\x80theora"), Some("video/ogg")),
        (b"OggS is the mark of a container, and this is text", None),
        (b"ID3\x03\0\0\0\0\0\0", Some("audio/mpeg")),
        (b"fLaC\x80\0\0\x22\x10\0", Some("audio/flac")),
        (b"fLaC\0\0\0\x22\x10\0", Some("audio/flac")),
        (b"fLaC is how such a file starts", None),
        (b"RIFF\0\0\0\0WAVEfmt ", Some("audio/wav")),
        (b"ID3 tags are explained here", None),
        (&frames(b"\xff\xfb\x90\0", 417), Some("audio/mpeg")),
        (&frames(b"\xff\xfb\xea\0", 1441), Some("audio/mpeg")),
        (&frames(b"\xff\xf3\x14\0", 24), Some("audio/mpeg")),
        (&frames(b"\xff\xe3\xe8\0", 1440), Some("audio/mpeg")),
        (&frames(b"\xff\xfb\x90\0", 400), None),
        (&frames(b"\xff\xfe\x90\0", 417), None),
    ] {
        assert_type(start, wanted);
    }
}
