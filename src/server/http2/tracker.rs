//! Follows the frames that a client sends, just far enough to know when a request's headers are
//! incomplete.

// RFC 9113, sections 3.4, 4.1 and 6.
const PREFACE_LENGTH: usize = 24;
const FRAME_HEADER_LENGTH: usize = 9;
/// The type of the frame that starts a request's headers.
const HEADERS: u8 = 1;
/// The type of the frame that continues them.
const CONTINUATION: u8 = 9;
/// The flag on the last of those frames.
const END_HEADERS: u8 = 4;

/// A parser of HTTP/2 framing that tells when a request's headers begin and end,
/// for `--readtimeout`.
pub(crate) struct HeaderFrameTracker {
    /// The part of a frame's header that has come.
    header: Vec<u8>,
    payload_left: usize,
    is_last_frame: bool,
}

impl HeaderFrameTracker {
    pub(crate) fn new() -> Self {
        Self {
            header: Vec::new(),
            payload_left: PREFACE_LENGTH,
            is_last_frame: false,
        }
    }

    /// Calls `note` with true where headers begin, and with false where they end.
    pub(crate) fn follow(&mut self, mut bytes: &[u8], mut note: impl FnMut(bool)) {
        while !bytes.is_empty() {
            let wanted = match self.payload_left {
                0 => FRAME_HEADER_LENGTH - self.header.len(),
                left => left,
            };
            let (taken, rest) = bytes.split_at(wanted.min(bytes.len()));
            bytes = rest;
            match self.payload_left {
                0 => self.header.extend_from_slice(taken),
                _ => self.payload_left -= taken.len(),
            }
            if let [high, middle, low, kind, flags, _, _, _, _] = *self.header {
                self.header.clear();
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                self.is_last_frame =
                    matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS != 0;
                if kind == HEADERS {
                    note(true);
                }
            }
            if self.payload_left == 0 && std::mem::take(&mut self.is_last_frame) {
                note(false);
            }
        }
    }
}
