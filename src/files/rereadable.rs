//! A file that can be read more than once, even if it is a pipe.

use std::fs::File;
use std::io::{self, Cursor, Read, Seek, Write};
use std::path::Path;

use super::decode;
use super::decode::{MAX_FILE_SIZE, ReadError};
use super::lines::Lines;

/// An open file that can be read from its start again.
pub(crate) struct Rereadable<'a>(Storage<'a>);

/// Where a [`Rereadable`] gets its bytes: from a file, from memory, or from a stream of which it keeps a copy.
enum Storage<'a> {
    Disk(File),
    Memory(Cursor<&'a [u8]>),
    Stream {
        seen: Cursor<Vec<u8>>,
        rest: Box<dyn Read + 'a>,
    },
}

impl<'a> Rereadable<'a> {
    pub(crate) fn open(path: &Path) -> Result<Self, ReadError> {
        let file = File::open(path)?;
        match file.metadata()? {
            about if !about.is_file() => Self::from_stream(file),
            about if about.len() > MAX_FILE_SIZE => Err(ReadError::LargeFile),
            _ => Self::checked(Storage::Disk(file)),
        }
    }

    pub(crate) fn from_stream(stream: impl Read + 'a) -> Result<Self, ReadError> {
        Self::checked(Storage::Stream {
            seen: Cursor::default(),
            rest: Box::new(stream),
        })
    }

    /// Text in memory, which may be `max_size` bytes once it is unpacked.
    pub(crate) fn from_bytes(bytes: &'a [u8], max_size: u64) -> Result<Self, ReadError> {
        decode::check_gzip(bytes, max_size)?;
        Ok(Self(Storage::Memory(Cursor::new(bytes))))
    }

    pub(crate) fn lines(&mut self) -> Result<Lines<'_>, ReadError> {
        match &mut self.0 {
            Storage::Disk(file) => file.rewind()?,
            Storage::Memory(bytes) => bytes.rewind()?,
            Storage::Stream { seen, .. } => seen.rewind()?,
        }
        Lines::of(&mut self.0)
    }

    fn checked(mut storage: Storage<'a>) -> Result<Self, ReadError> {
        decode::check_gzip(&mut storage, MAX_FILE_SIZE)?;
        Ok(Self(storage))
    }
}

impl Read for Storage<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match self {
            Self::Disk(file) => file.read(buffer),
            Self::Memory(bytes) => bytes.read(buffer),
            Self::Stream { seen, .. } if seen.position() < seen.get_ref().len() as u64 => {
                seen.read(buffer)
            }
            Self::Stream { seen, .. } if seen.position() > MAX_FILE_SIZE => {
                Err(io::ErrorKind::FileTooLarge.into())
            }
            Self::Stream { seen, rest } => {
                let length = rest.read(buffer)?;
                seen.write_all(buffer.get(..length).unwrap_or_default())?;
                Ok(length)
            }
        }
    }
}
