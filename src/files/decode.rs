//! Undoes a file's gzip, and the encoding that its byte-order mark names.

use std::io::{self, Cursor, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::memory::TooLittleMemory;

pub(super) const MAX_LINE_LENGTH: usize = 64 << 10;
pub(super) const MAX_FILE_SIZE: u64 = 1 << 30;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];

/// Why a file cannot be read as text.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ReadError {
    #[error(transparent)]
    Memory(#[from] TooLittleMemory),
    #[error("cannot read the file: {0}")]
    Io(#[from] io::Error),
    #[error("the gzip data is cut short or damaged: {0}")]
    Gzip(io::Error),
    #[error("line {0} is longer than {limit} KiB", limit = MAX_LINE_LENGTH >> 10)]
    LongLine(u32),
    #[error("the file holds more than {} GiB of text", MAX_FILE_SIZE >> 30)]
    LargeFile,
    #[error("the list is larger than {} MiB", .0 >> 20)]
    LargeDownload(u64),
    #[error(
        "line {0} holds a NUL byte, so this is not text; unpack the file, or save it as UTF-8 text or CSV"
    )]
    NotText(u32),
}

pub(super) fn to_utf8<'a>(file: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    let mut decoder = DecodeReaderBytesBuilder::new();
    decoder.utf8_passthru(true).strip_bom(true);
    let (is_gzip, file) = peek_for_gzip(file)?;
    if is_gzip {
        return Ok(Box::new(decoder.build(MultiGzDecoder::new(file))));
    }
    Ok(Box::new(decoder.build(file)))
}

/// Checks that a gzipped file is whole and not too large. Unpacking is far quicker than parsing, so
/// a bomb is found early.
pub(super) fn check_gzip(file: impl Read, max_size: u64) -> Result<(), ReadError> {
    let (is_gzip, file) = peek_for_gzip(file)?;
    if !is_gzip {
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

/// Whether a file is gzipped, and the whole file.
fn peek_for_gzip<R: Read>(mut file: R) -> io::Result<(bool, impl Read + use<R>)> {
    let mut start = Vec::new();
    file.by_ref().take(2).read_to_end(&mut start)?;
    Ok((start == GZIP_MAGIC, Cursor::new(start).chain(file)))
}
