//! The `ftyp` box, which starts an MP4 or AVIF file and lists its brands.

/// The number of bytes that are looked at, which is enough for that list.
pub(super) const WINDOW: usize = 64;

/// The brands, and whether those are all that will be seen.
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
