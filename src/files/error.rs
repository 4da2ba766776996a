//! Why a file cannot be read as text, and the limits on its size.

use std::io;

pub(super) const MAX_LINE_LENGTH: usize = 64 << 10;
pub(super) const MAX_FILE_SIZE: u64 = 1 << 30;

/// Why a file cannot be read as text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error("cannot read the file: {0}")]
    Io(#[from] io::Error),
    #[error("the gzip data is cut short or damaged: {0}")]
    Gzip(io::Error),
    #[error("the file is packed with {0}; unpack it, or use gzip")]
    Packed(&'static str),
    #[error("line {0} is longer than {limit} KiB", limit = MAX_LINE_LENGTH >> 10)]
    LongLine(u32),
    #[error("the file holds more than {} GiB of text", MAX_FILE_SIZE >> 30)]
    LargeFile,
    #[error("the list is larger than {} MiB", .0 >> 20)]
    LargeDownload(u64),
    #[error("line {0} holds a NUL byte, so this is not text; save the file as UTF-8")]
    NotText(u32),
}
