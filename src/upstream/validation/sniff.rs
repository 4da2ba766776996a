//! Recognising a raster image by its first bytes. SVG can hold scripts, and is never guessed.

/// The number of bytes that are looked at, which is enough for an AVIF file's list of brands.
pub(crate) const WINDOW: usize = 64;

pub(crate) fn image_type(start: &[u8]) -> Option<&'static str> {
    match start.get(..WINDOW).unwrap_or(start) {
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [
            b'R',
            b'I',
            b'F',
            b'F',
            _,
            _,
            _,
            _,
            b'W',
            b'E',
            b'B',
            b'P',
            ..,
        ] => Some("image/webp"),
        [0, 0, 0, size, b'f', b't', b'y', b'p', brands @ ..] => {
            let words = brands
                .chunks_exact(4)
                .take(usize::from(size.saturating_sub(8) / 4));
            // The second word is a version, not a brand.
            let mut brands = words.enumerate().filter(|(index, _)| *index != 1);
            brands
                .any(|(_, brand)| matches!(brand, b"avif" | b"avis"))
                .then_some("image/avif")
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn knows_five_formats_and_no_look_alikes() {
        for (start, wanted) in [
            (&b"\x89PNG\r\n\x1a\n"[..], Some("image/png")),
            (b"\xff\xd8\xff\xe0", Some("image/jpeg")),
            (b"GIF87a", Some("image/gif")),
            (b"GIF89a", Some("image/gif")),
            (b"RIFF\0\0\0\0WEBPVP8 ", Some("image/webp")),
            (b"\0\0\0\x1cftypavif", Some("image/avif")),
            (b"\0\0\0\x18ftypmif1\0\0\0\0miafavis", Some("image/avif")),
            (b"\0\0\0\x10ftypisomavifavif", None),
            (b"RIFF\0\0\0\0WAVE", None),
            (b"\x89PNG", None),
            (b" GIF89a", None),
            (b"<svg xmlns='http://www.w3.org/2000/svg'/>", None),
            (b"", None),
        ] {
            assert_eq!(image_type(start), wanted, "{start:?}");
        }
    }
}
