//! A file as numbered lines of text, however it was saved.
//!
//! The file is streamed, so that loading takes no more memory than what is kept of it.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read};

use encoding_rs_io::DecodeReaderBytesBuilder;

const LONGEST_LINE: usize = 64 << 10;
const LARGEST_FILE: usize = 1 << 30;

#[derive(Debug, thiserror::Error)]
pub(crate) enum Unreadable {
    #[error("cannot read the file: {0}")]
    Io(#[from] io::Error),
    #[error("line {0} is longer than {limit} KiB", limit = LONGEST_LINE >> 10)]
    LongLine(u32),
    #[error("the file is larger than {} GiB", LARGEST_FILE >> 30)]
    LargeFile,
    #[error("line {0} holds a NUL byte, so this is not text; save the file as UTF-8, uncompressed")]
    NotText(u32),
}

/// Honours a byte-order mark, and ends a line at LF, CRLF or CR. Bytes that are not UTF-8
/// arrive as U+FFFD, since they do no harm in a comment.
pub(crate) fn for_each(
    file: impl Read,
    mut visit: impl FnMut(u32, &str),
) -> Result<(), Unreadable> {
    let decoder = DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(file);
    let mut reader = BufReader::with_capacity(64 << 10, decoder);
    let mut line = Vec::new();
    let mut size = 0;
    for number in 1.. {
        line.clear();
        let has_more = read_line(&mut reader, &mut line)?;
        size += line.len() + 1;
        if line.len() > LONGEST_LINE {
            return Err(Unreadable::LongLine(number));
        } else if size > LARGEST_FILE {
            return Err(Unreadable::LargeFile);
        } else if memchr::memchr(0, &line).is_some() {
            return Err(Unreadable::NotText(number));
        }
        let text = str::from_utf8(&line).map_or_else(|_| String::from_utf8_lossy(&line), Cow::from);
        // Joining files leaves a mark at the start of each.
        visit(number, text.trim_start_matches('\u{feff}'));
        if !has_more {
            break;
        }
    }
    Ok(())
}

/// Stops early once the line is too long. False if the file ended instead of the line.
fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    while line.len() <= LONGEST_LINE {
        let buffer = reader.fill_buf()?;
        if buffer.is_empty() {
            break;
        }
        let length = memchr::memchr2(b'\n', b'\r', buffer).unwrap_or(buffer.len());
        let (text, rest) = buffer.split_at(length);
        let terminator = rest.first().copied();
        line.extend_from_slice(text);
        reader.consume(length + usize::from(terminator.is_some()));
        if terminator == Some(b'\r') && reader.fill_buf()?.starts_with(b"\n") {
            reader.consume(1);
        }
        if terminator.is_some() {
            return Ok(true);
        }
    }
    Ok(false)
}
