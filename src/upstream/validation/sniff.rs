//! Recognising a file by its first bytes, after the MIME Sniffing standard. SVG can hold scripts, and
//! is never guessed.
//!
//! More bytes never change a verdict, so it does not depend on how a body is cut into chunks.

/// The most bytes that are ever looked at: the longest frame of an MP3 file, and the header of the
/// next.
pub(crate) const MAX_WINDOW: usize = 1445;
/// The number of bytes for any other type, which is enough for the brands of an MP4 or AVIF file.
const WINDOW: usize = 64;
/// The length of an Ogg page's header, before its table of segments.
const OGG_HEADER_LENGTH: usize = 27;
/// The bit rates of MPEG-1 Layer III in kbit/s, by their index less one.
const MPEG_1_RATES: [usize; 14] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
];
/// The same for MPEG-2 and 2.5.
const MPEG_2_RATES: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];
/// The limit on the size and the offset of an icon's first image. Text in their place is larger.
const MAX_ICON_SIZE: u32 = 1 << 24;
/// The first box of a JPEG XL file that has a container.
const JPEG_XL_BOX: &[u8] = b"\0\0\0\x0cJXL \r\n\x87\n";

/// The type that a file's first bytes show.
pub(crate) fn media_type(start: &[u8]) -> Option<&'static str> {
    let window = start.get(..WINDOW).unwrap_or(start);
    match window {
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', ..] => Some("image/png"),
        [0xff, 0xd8, 0xff, ..] => Some("image/jpeg"),
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => Some("image/gif"),
        [b'R', b'I', b'F', b'F', ..] if window.get(8..12)? == b"WEBP" => Some("image/webp"),
        [b'R', b'I', b'F', b'F', ..] if window.get(8..12)? == b"WAVE" => Some("audio/wav"),
        [0xff, 0x0a, ..] => Some("image/jxl"),
        _ if window.starts_with(JPEG_XL_BOX) => Some("image/jxl"),
        [0, 0, 1 | 2, 0, ..] if is_icon(window)? => Some("image/x-icon"),
        [b'B', b'M', ..] if is_bitmap(window)? => Some("image/bmp"),
        [0, 0, 0, size, b'f', b't', b'y', b'p', ..] => iso_media_type(window, usize::from(*size)),
        [0x1a, 0x45, 0xdf, 0xa3, header @ ..] if is_webm(header)? => Some("video/webm"),
        [b'O', b'g', b'g', b'S', 0, ..] => ogg_type(window),
        [b'I', b'D', b'3', ..=4, ..] => Some("audio/mpeg"),
        // The first block is STREAMINFO, of 34 bytes.
        [b'f', b'L', b'a', b'C', 0 | 0x80, 0, 0, 34, ..] => Some("audio/flac"),
        _ if is_mp3(start) => Some("audio/mpeg"),
        _ => None,
    }
}

/// Whether more bytes could yet show a type.
pub(crate) fn needs_more(start: &[u8]) -> bool {
    let may_be_mp3 = mp3_frame_length(start).is_some();
    start.len() < if may_be_mp3 { MAX_WINDOW } else { WINDOW }
}

/// Whether an ICO or CUR directory follows, whose first image lies after it.
fn is_icon(window: &[u8]) -> Option<bool> {
    let count = u32::from(u16::from_le_bytes(field(window, 4)?));
    let size = u32::from_le_bytes(field(window, 14)?);
    let offset = u32::from_le_bytes(field(window, 18)?);
    let end_of_directory = 6 + 16 * count;
    let is_in_place = (end_of_directory..MAX_ICON_SIZE).contains(&offset);
    Some(count > 0 && (1..MAX_ICON_SIZE).contains(&size) && is_in_place)
}

/// Whether one of the known BMP headers follows, with a known number of bits for each pixel.
fn is_bitmap(window: &[u8]) -> Option<bool> {
    let depth_offset = match u32::from_le_bytes(field(window, 14)?) {
        12 => 24,
        16 | 40 | 52 | 56 | 64 | 108 | 124 => 28,
        _ => return Some(false),
    };
    let depth = u16::from_le_bytes(field(window, depth_offset)?);
    // A depth of 0 stands for an embedded JPEG or PNG.
    Some(matches!(depth, 0 | 1 | 2 | 4 | 8 | 16 | 24 | 32))
}

fn field<const N: usize>(window: &[u8], offset: usize) -> Option<[u8; N]> {
    window.get(offset..)?.first_chunk().copied()
}

/// The type by the brands in an `ftyp` box, with which AVIF and MP4 files start.
fn iso_media_type(window: &[u8], box_size: usize) -> Option<&'static str> {
    let end = box_size.min(WINDOW);
    let (words, _) = window.get(8..end.min(window.len()))?.as_chunks::<4>();
    let major_brand = words.first()?;
    let has_brand = |starts: &[&[u8]]| {
        // The second word is a version, not a brand.
        let mut brands = words.iter().skip(2).chain([major_brand]);
        brands.any(|brand| starts.iter().any(|start| brand.starts_with(start)))
    };
    if has_brand(&[b"avif", b"avis"]) {
        Some("image/avif")
    } else if window.len() < end || has_brand(&[b"mif1", b"msf1"]) {
        // HEIF images and their sequences use the same container, and any brand may show one.
        None
    } else if matches!(major_brand, b"M4A " | b"M4B ") {
        Some("audio/mp4")
    } else if has_brand(&[b"mp4", b"iso", b"avc1", b"dash", b"M4V "]) {
        Some("video/mp4")
    } else {
        None
    }
}

/// Whether the `DocType` of an EBML header is `webm`.
fn is_webm(header: &[u8]) -> Option<bool> {
    let size = header.get(memchr::memmem::find(header, b"\x42\x82")? + 2..)?;
    let size_length = size.first()?.leading_zeros() as usize + 1;
    Some(size.get(size_length..)?.starts_with(b"webm"))
}

/// The type by the first packet's codec. A skeleton comes first in most videos.
fn ogg_type(window: &[u8]) -> Option<&'static str> {
    let segments = usize::from(*window.get(OGG_HEADER_LENGTH - 1)?);
    match window.get(OGG_HEADER_LENGTH + segments..)?.first_chunk()? {
        b"\x80theo" | b"OVP80" | b"fishe" => Some("video/ogg"),
        _ => Some("audio/ogg"),
    }
}

/// Whether a file starts with two MP3 frames. One header alone is too easily matched by chance.
fn is_mp3(start: &[u8]) -> bool {
    let second = mp3_frame_length(start).and_then(|length| start.get(length..));
    second.and_then(mp3_frame_length).is_some()
}

/// The length of the Layer III frame that starts here, if one does.
fn mp3_frame_length(start: &[u8]) -> Option<usize> {
    let [0xff, format, rates, _, ..] = *start else {
        return None;
    };
    // The rest of the sync word, the version and the layer.
    let (bit_rates, bytes_per_rate, divisor) = match format >> 1 {
        0b111_1101 => (MPEG_1_RATES, 144_000, 1),
        0b111_1001 => (MPEG_2_RATES, 72_000, 2),
        0b111_0001 => (MPEG_2_RATES, 72_000, 4),
        _ => return None,
    };
    let bit_rate = bit_rates.get(usize::from(rates >> 4).checked_sub(1)?)?;
    let sample_rate = [44_100, 48_000, 32_000].get(usize::from(rates >> 2 & 3))? / divisor;
    Some(bytes_per_rate * bit_rate / sample_rate + usize::from(rates >> 1 & 1))
}

#[cfg(test)]
mod tests {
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
}
