//! Undoes the compression and the encoding that a file's first bytes give away, within the
//! limits on its size.

use std::io::{self, Cursor, Read};

use encoding_rs::{UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::memory::TooLittleMemory;

pub(super) const MAX_LINE_LENGTH: usize = 64 << 10;
pub(super) const MAX_FILE_SIZE: u64 = 1 << 30;

/// Why a file cannot be read as text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error(transparent)]
    Memory(#[from] TooLittleMemory),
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

/// The first bytes of a file, which tell its compression and its encoding.
type Magic = [u8; 4];

pub(super) fn to_utf8<'a>(file: impl Read + 'a) -> Result<Box<dyn Read + 'a>, ReadError> {
    let (start, file) = peek(file)?;
    let unpacked: Box<dyn Read + 'a> = match start {
        _ if is_gzip(start) => Box::new(MultiGzDecoder::new(file)),
        [b'P', b'K', 3, 4] => return Err(ReadError::Packed("zip")),
        [0xfd, b'7', b'z', b'X'] => return Err(ReadError::Packed("xz")),
        [0x28, 0xb5, 0x2f, 0xfd] => return Err(ReadError::Packed("zstd")),
        _ => Box::new(file),
    };
    let (start, text) = peek(unpacked)?;
    // Every format starts in ASCII, which shows UTF-16 even without its byte-order mark.
    let unmarked = match start {
        [1..0x80, 0, 1..0x80, 0] => Some(UTF_16LE),
        [0, 1..0x80, 0, 1..0x80] => Some(UTF_16BE),
        _ => None,
    };
    let decoder = DecodeReaderBytesBuilder::new()
        .encoding(unmarked)
        .utf8_passthru(true)
        .strip_bom(true)
        .build(text);
    Ok(Box::new(decoder))
}

/// Checks that a gzipped file is whole and not too large. Unpacking is far quicker than parsing, so
/// a bomb is found early.
pub(super) fn check_gzip(file: impl Read, max_size: u64) -> Result<(), ReadError> {
    let (start, file) = peek(file)?;
    if !is_gzip(start) {
        return Ok(());
    }
    let mut unpacked = MultiGzDecoder::new(file).take(max_size + 1);
    let mut discarded = vec![0; 256 << 10];
    while unpacked.read(&mut discarded).map_err(ReadError::Gzip)? > 0 {}
    match unpacked.limit() {
        0 if max_size < MAX_FILE_SIZE => Err(ReadError::LargeDownload(max_size)),
        0 => Err(ReadError::LargeFile),
        _ => Ok(()),
    }
}

fn is_gzip(start: Magic) -> bool {
    start.starts_with(&[0x1f, 0x8b])
}

/// The first bytes, padded with spaces, and the whole file.
fn peek<R: Read>(mut file: R) -> io::Result<(Magic, impl Read + use<R>)> {
    let mut read = Vec::new();
    file.by_ref().take(4).read_to_end(&mut read)?;
    let start = std::array::from_fn(|index| read.get(index).copied().unwrap_or(b' '));
    Ok((start, Cursor::new(read).chain(file)))
}
