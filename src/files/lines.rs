//! A file as numbered lines of text, however it was saved.
//!
//! The file is streamed, so that loading takes no more memory than what is kept of it.

use std::borrow::Cow;
use std::io::{self, BufRead, BufReader, Read};

use super::decode;
use super::decode::{MAX_FILE_SIZE, MAX_LINE_LENGTH, ReadError};

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// A reader of a file's lines. A line ends at LF, CRLF or CR.
pub(crate) struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
    number: u32,
    size: u64,
    max_size: u64,
    has_more: bool,
    /// Whether the last line was too long to be read to its end.
    is_within_line: bool,
}

/// A line and its number.
#[derive(Clone, Copy)]
pub(crate) struct Line<'a> {
    pub(crate) number: u32,
    pub(crate) text: &'a str,
}

impl<'a> Lines<'a> {
    pub(crate) fn of(file: impl Read + 'a) -> Result<Self, ReadError> {
        Ok(Self {
            reader: BufReader::with_capacity(64 << 10, decode::to_utf8(file)?),
            line: Vec::new(),
            number: 0,
            size: 0,
            max_size: MAX_FILE_SIZE,
            has_more: true,
            is_within_line: false,
        })
    }

    /// Lifts the limit on the file's size, for a reader that keeps none of it.
    pub(crate) fn endless(mut self) -> Self {
        self.max_size = u64::MAX;
        self
    }

    /// The next line and its number. In a legacy code page, its bytes are not UTF-8. After a line that
    /// is too long or no text, it can go on with the next.
    pub(crate) fn next_bytes(&mut self) -> Result<Option<(u32, &[u8])>, ReadError> {
        while self.is_within_line {
            self.read_piece()?;
        }
        if !self.has_more {
            return Ok(None);
        }
        self.read_piece()?;
        self.number = self.number.saturating_add(1);
        if memchr::memchr(0, &self.line).is_some() {
            return Err(ReadError::NotText(self.number));
        } else if self.line.len() > MAX_LINE_LENGTH {
            return Err(ReadError::LongLine(self.number));
        }
        // Files that were concatenated leave a byte-order mark at the start of each.
        let mut line = self.line.as_slice();
        while let Some(unmarked) = line.strip_prefix(BYTE_ORDER_MARK) {
            line = unmarked;
        }
        Ok(Some((self.number, line)))
    }

    /// Reads up to the end of a line, or a little more than a line may hold.
    fn read_piece(&mut self) -> Result<(), ReadError> {
        self.line.clear();
        let is_terminated = read_line(&mut self.reader, &mut self.line)?;
        self.is_within_line = !is_terminated && self.line.len() > MAX_LINE_LENGTH;
        self.has_more = is_terminated || self.is_within_line;
        self.size += self.line.len() as u64 + u64::from(is_terminated);
        match self.size > self.max_size {
            true => Err(ReadError::LargeFile),
            false => Ok(()),
        }
    }

    /// Whether the next line has yet to be read, which on a pipe may mean a wait.
    pub(crate) fn is_drained(&self) -> bool {
        self.reader.buffer().is_empty()
    }

    /// The next line as text. Bytes that are not UTF-8 arrive as U+FFFD, since they do no harm in a
    /// comment.
    pub(crate) fn next_text(&mut self) -> Result<Option<(u32, Cow<'_, str>)>, ReadError> {
        let Some((number, bytes)) = self.next_bytes()? else {
            return Ok(None);
        };
        // The strict check is several times faster than the lossy one.
        let text = str::from_utf8(bytes).map_or_else(|_| String::from_utf8_lossy(bytes), Cow::from);
        Ok(Some((number, text)))
    }

    /// The same, with a line that is too long as a blank one.
    pub(crate) fn next_short_text(&mut self) -> Result<Option<(u32, Cow<'_, str>)>, ReadError> {
        match self.next_text() {
            Err(ReadError::LongLine(number)) => Ok(Some((number, "".into()))),
            other => other,
        }
    }

    /// Whether the text holds either byte. This is many times faster than reading its lines.
    pub(crate) fn holds_either(mut self, one: u8, other: u8) -> io::Result<bool> {
        loop {
            let buffer = self.reader.fill_buf()?;
            if buffer.is_empty() || memchr::memchr2(one, other, buffer).is_some() {
                return Ok(!buffer.is_empty());
            }
            let length = buffer.len();
            self.reader.consume(length);
        }
    }

    /// Visits each line that is not blank, trimmed.
    pub(crate) fn for_each(mut self, mut visit: impl FnMut(Line)) -> Result<(), ReadError> {
        while let Some((number, text)) = self.next_text()? {
            let text = text.trim();
            if !text.is_empty() {
                visit(Line { number, text });
            }
        }
        Ok(())
    }
}

/// Reads one line, and stops early once it is too long. False if the file ended before a line
/// break.
fn read_line(reader: &mut impl BufRead, line: &mut Vec<u8>) -> io::Result<bool> {
    while line.len() <= MAX_LINE_LENGTH {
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
