//! A text that can be read from its start more than once.

use std::borrow::Cow;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::decode::{self, MAX_FILE_SIZE, ReadError};
use super::lines::Lines;

/// How much of a pipe or a device is judged before the rest is read.
const START_SIZE: u64 = 256 << 10;

/// An open file, or the bytes of a download or a pipe.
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
            decode::check_gzip(&file, MAX_FILE_SIZE)?;
            return Ok(Self::File(file));
        }
        let (mut stream, mut bytes) = (file.take(MAX_FILE_SIZE + 1), Vec::new());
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
        decode::check_gzip(&*bytes, max_size)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_endless_device_is_refused_at_its_start() {
        let outcome = Source::open(Path::new("/dev/zero"));
        assert!(matches!(outcome, Err(ReadError::NotText(1))));
    }
}
