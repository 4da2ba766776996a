//! A text that can be read from its start more than once.

use std::borrow::Cow;
use std::fs::File;
use std::io::{Read, Seek};
use std::path::Path;

use super::decode::{self, MAX_FILE_SIZE, ReadError};
use super::lines::Lines;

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
        let mut bytes = Vec::new();
        file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes)?;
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
