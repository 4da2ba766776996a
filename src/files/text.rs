//! A file as numbered lines of text, however it was saved.
//!
//! The file is streamed, so that loading takes no more memory than what is kept of it.

use std::borrow::Cow;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Cursor, Read, Seek};
use std::path::Path;

use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::memory::TooLittleMemory;

const MAX_LINE_LENGTH: usize = 64 << 10;
const MAX_FILE_SIZE: u64 = 1 << 30;
/// How much of a pipe or a device is judged before the rest is read.
const START_SIZE: u64 = 256 << 10;
const GZIP_MAGIC: [u8; 2] = [0x1f, 0x8b];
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

impl<'a> Lines<'a> {
    pub(crate) fn of(file: impl Read + 'a) -> Result<Self, ReadError> {
        Ok(Self {
            reader: BufReader::with_capacity(64 << 10, to_utf8(file)?),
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
        }
        if self.line.len() > MAX_LINE_LENGTH {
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
        if self.size > self.max_size {
            return Err(ReadError::LargeFile);
        }
        Ok(())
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
        let text = match str::from_utf8(bytes) {
            Ok(text) => text.into(),
            Err(_) => String::from_utf8_lossy(bytes),
        };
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

/// A text that can be read from its start more than once: an open file, or the bytes of a download or a
/// pipe.
pub(crate) enum Source<'a> {
    File(File),
    Bytes(Cow<'a, [u8]>),
}

impl<'a> Source<'a> {
    pub(crate) fn open(path: &Path) -> Result<Self, ReadError> {
        let file = File::open(path)?;
        let metadata = file.metadata()?;
        if metadata.len() > MAX_FILE_SIZE {
            return Err(ReadError::LargeFile);
        }
        if metadata.is_file() {
            check_gzip(&file, MAX_FILE_SIZE)?;
            return Ok(Self::File(file));
        }
        let mut stream = file.take(MAX_FILE_SIZE + 1);
        let mut bytes = Vec::new();
        stream.by_ref().take(START_SIZE).read_to_end(&mut bytes)?;
        check_is_text(&bytes)?;
        stream.read_to_end(&mut bytes)?;
        if bytes.len() as u64 > MAX_FILE_SIZE {
            return Err(ReadError::LargeFile);
        }
        Self::from_bytes(bytes, MAX_FILE_SIZE)
    }

    /// Text in memory, which may be `max_size` bytes once it is unpacked.
    pub(crate) fn from_bytes(
        bytes: impl Into<Cow<'a, [u8]>>,
        max_size: u64,
    ) -> Result<Self, ReadError> {
        let bytes = bytes.into();
        check_gzip(&*bytes, max_size)?;
        Ok(Self::Bytes(bytes))
    }

    pub(crate) fn lines(&mut self) -> Result<Lines<'_>, ReadError> {
        match self {
            Self::File(file) => {
                file.rewind()?;
                Lines::of(file)
            }
            Self::Bytes(bytes) => Lines::of(&**bytes),
        }
    }
}

/// Refuses a stream whose start is no text, since such a one may never end. Other errors may come of the cut.
fn check_is_text(start: &[u8]) -> Result<(), ReadError> {
    let mut lines = Lines::of(start)?;
    loop {
        match lines.next_bytes() {
            Ok(Some(_)) => {}
            Err(error @ ReadError::NotText(_)) => return Err(error),
            Ok(None) | Err(_) => return Ok(()),
        }
    }
}

/// Undoes a file's gzip, and the encoding that its byte-order mark names.
fn to_utf8<'a>(file: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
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
fn check_gzip(file: impl Read, max_size: u64) -> Result<(), ReadError> {
    let (is_gzip, file) = peek_for_gzip(file)?;
    if !is_gzip {
        return Ok(());
    }
    let mut unpacked = MultiGzDecoder::new(file).take(max_size + 1);
    io::copy(&mut unpacked, &mut io::sink()).map_err(ReadError::Gzip)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_device_is_refused_at_its_start() {
        let outcome = Source::open(Path::new("/dev/zero"));
        assert!(matches!(outcome, Err(ReadError::NotText(1))));
    }
}
