//! Recognising a file by its first bytes, after the MIME Sniffing standard. SVG can hold scripts, and
//! is never guessed.
//!
//! More bytes never change a verdict, so it does not depend on how a body is cut into chunks.

mod image;
mod media;

use media::WINDOW;

/// The most bytes that are ever looked at: the longest frame of an MP3 file, and the header of the
/// next.
pub(crate) const MAX_WINDOW: usize = 1445;

/// The type that a file's first bytes show.
pub(crate) fn media_type(start: &[u8]) -> Option<&'static str> {
    let window = start.get(..WINDOW).unwrap_or(start);
    image::recognise(window)
        .or_else(|| media::recognise(window))
        .or_else(|| media::is_mp3(start).then_some("audio/mpeg"))
}

/// Whether more bytes could yet show a type.
pub(crate) fn needs_more(start: &[u8]) -> bool {
    start.len() < media::mp3_frame_length(start).map_or(WINDOW, |_| MAX_WINDOW)
}

#[cfg(test)]
mod tests;
