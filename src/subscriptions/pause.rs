//! The time for which a list's host is left alone after a failure. Publishers ban those who keep asking.
//!
//! A pause outlasts a restart as a file beside the list's copy. The file's time of change is the end of the
//! pause, so that a full disk can still hold it, and its text is the cause.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;
use std::time::{Duration, SystemTime};

use crate::util::Printable;

/// The limit on a pause, whatever `Retry-After` says.
const MAX_PAUSE: Duration = Duration::from_hours(24);
/// The limit on the cause that is read back, in bytes.
const MAX_CAUSE_SIZE: u64 = 1024;

pub(super) struct Pause {
    end: SystemTime,
    cause: String,
}

impl Pause {
    /// A pause that begins now.
    pub(super) fn new(length: Duration, cause: &str) -> Self {
        Self {
            end: SystemTime::now() + length.min(MAX_PAUSE),
            cause: cause.lines().next().unwrap_or_default().into(),
        }
    }

    pub(super) fn read(path: &Path) -> io::Result<Self> {
        let file = File::open(path)?;
        let end = file.metadata()?.modified()?;
        let mut cause = Vec::new();
        file.take(MAX_CAUSE_SIZE).read_to_end(&mut cause)?;
        let cause = Printable(&String::from_utf8_lossy(&cause)).to_string();
        Ok(Self { end, cause })
    }

    pub(super) fn write(&self, path: &Path) -> io::Result<()> {
        let mut file = File::create(path)?;
        let _ = file.write_all(self.cause.as_bytes());
        file.set_modified(self.end)
    }

    /// `None` once it is over, or if the clock has been set back so far that it is too long.
    pub(super) fn remaining(&self) -> Option<Duration> {
        let remaining = self.end.duration_since(SystemTime::now()).ok()?;
        (remaining <= MAX_PAUSE).then_some(remaining)
    }

    pub(super) fn cause(&self) -> &str {
        &self.cause
    }
}
