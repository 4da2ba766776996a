//! The signatures of video and audio.

/// The number of bytes that are looked at, which is enough for the brands of an MP4 or AVIF file.
pub(super) const WINDOW: usize = 64;
/// The length of an Ogg page's header, before its table of segments.
const OGG_HEADER_LENGTH: usize = 27;
/// The bit rates of MPEG-1 Layer III in kbit/s, by their index less one.
const MPEG_1_RATES: [usize; 14] = [
    32, 40, 48, 56, 64, 80, 96, 112, 128, 160, 192, 224, 256, 320,
];
/// The same for MPEG-2 and 2.5.
const MPEG_2_RATES: [usize; 14] = [8, 16, 24, 32, 40, 48, 56, 64, 80, 96, 112, 128, 144, 160];

pub(super) fn recognise(window: &[u8]) -> Option<&'static str> {
    match window {
        [0x1a, 0x45, 0xdf, 0xa3, header @ ..] => is_webm(header)?.then_some("video/webm"),
        [b'O', b'g', b'g', b'S', 0, ..] => ogg_type(window),
        [b'I', b'D', b'3', ..=4, ..] => Some("audio/mpeg"),
        // The first block is STREAMINFO, of 34 bytes.
        [b'f', b'L', b'a', b'C', 0 | 0x80, 0, 0, 34, ..] => Some("audio/flac"),
        [b'R', b'I', b'F', b'F', ..] => (window.get(8..12)? == b"WAVE").then_some("audio/wav"),
        _ => mp4_type(window),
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
    Some(
        match window.get(OGG_HEADER_LENGTH + segments..)?.first_chunk()? {
            b"\x80theo" | b"OVP80" | b"fishe" => "video/ogg",
            _ => "audio/ogg",
        },
    )
}

fn mp4_type(window: &[u8]) -> Option<&'static str> {
    let (brands, _) = brands(window).filter(|(_, are_all)| *are_all)?;
    let has = |wanted: &[&[u8]]| {
        brands
            .clone()
            .any(|brand| wanted.iter().any(|start| brand.starts_with(start)))
    };
    match () {
        // HEIF images and their sequences use the same container.
        () if has(&[b"mif1", b"msf1"]) => None,
        () if matches!(brands.clone().next()?, b"M4A " | b"M4B ") => Some("audio/mp4"),
        () => has(&[b"mp4", b"iso", b"avc1", b"dash", b"M4V "]).then_some("video/mp4"),
    }
}

/// The brands in an `ftyp` box, and whether those are all that will be seen.
pub(super) fn brands(window: &[u8]) -> Option<(impl Iterator<Item = &[u8]> + Clone, bool)> {
    let [0, 0, 0, size, b'f', b't', b'y', b'p', ..] = *window else {
        return None;
    };
    let end = usize::from(size).min(WINDOW);
    let words = window.get(8..end.min(window.len()))?.chunks_exact(4);
    // The second word is a version, not a brand.
    let brands = words.enumerate().filter(|(index, _)| *index != 1);
    Some((brands.map(|(_, brand)| brand), window.len() >= end))
}

/// Whether a file starts with two MP3 frames. One header alone is too easily matched by chance.
pub(super) fn is_mp3(start: &[u8]) -> bool {
    let second = mp3_frame_length(start).and_then(|length| start.get(length..));
    second.and_then(mp3_frame_length).is_some()
}

/// The length of the Layer III frame that starts here, if one does.
pub(super) fn mp3_frame_length(start: &[u8]) -> Option<usize> {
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
