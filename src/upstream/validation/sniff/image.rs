//! The signatures of raster images.

use super::media::brands;

/// The limit on the size and the offset of an icon's first image. Text in their place is larger.
const MAX_ICON_SIZE: u32 = 1 << 24;
/// The first box of a JPEG XL file that has a container.
const JPEG_XL_BOX: &[u8] = b"\0\0\0\x0cJXL \r\n\x87\n";

pub(super) fn recognise(window: &[u8]) -> Option<&'static str> {
    Some(match window {
        [0x89, b'P', b'N', b'G', b'\r', b'\n', 0x1a, b'\n', ..] => "image/png",
        [0xff, 0xd8, 0xff, ..] => "image/jpeg",
        [b'G', b'I', b'F', b'8', b'7' | b'9', b'a', ..] => "image/gif",
        [b'R', b'I', b'F', b'F', ..] if window.get(8..12)? == b"WEBP" => "image/webp",
        [0xff, 0x0a, ..] => "image/jxl",
        _ if window.starts_with(JPEG_XL_BOX) => "image/jxl",
        [0, 0, 1 | 2, 0, ..] if is_icon(window)? => "image/x-icon",
        [b'B', b'M', ..] if is_bitmap(window)? => "image/bmp",
        _ if brands(window)?
            .0
            .any(|brand| matches!(brand, b"avif" | b"avis")) =>
        {
            "image/avif"
        }
        _ => return None,
    })
}

/// Whether an ICO or CUR directory follows, whose first image lies after it.
fn is_icon(window: &[u8]) -> Option<bool> {
    let count = u32::from(u16::from_le_bytes(field(window, 4)?));
    let size = u32::from_le_bytes(field(window, 14)?);
    let offset = u32::from_le_bytes(field(window, 18)?);
    Some(
        count > 0
            && (1..MAX_ICON_SIZE).contains(&size)
            && (6 + 16 * count..MAX_ICON_SIZE).contains(&offset),
    )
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
