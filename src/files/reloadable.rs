//! A value that is read from files, and swapped whole when they are read again.

use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};
use std::{fmt, fs, thread};

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;

use crate::util::BoxError;

/// How long a file must stay unchanged to count as fully written. That is more than a tick of the
/// clock that stamps it, so any later write shows.
const SETTLE_TIME: Duration = Duration::from_millis(20);
/// How often files that keep changing are read before the reload fails.
const MAX_READ_ATTEMPTS: usize = 10;
/// How soon a failed reload is retried although no file has changed. The cause may have been
/// elsewhere, such as a lack of descriptors.
const RETRY_AFTER_FAILURE: Duration = Duration::from_mins(1);

/// A function that reads a value from its files.
type ReadFn<T> = dyn Fn() -> Result<T, BoxError> + Send + Sync;

/// A check of a new value, which is given the old one first.
type CheckFn<T> = fn(&T, &T) -> Result<(), String>;

/// A value that is read from files. Requests read it without a lock, and a reload replaces it
/// whole.
pub(crate) struct Reloadable<T> {
    current: ArcSwap<T>,
    version: AtomicU64,
    paths: Vec<PathBuf>,
    /// `None` for a fixed value, which has no files.
    read: Option<Box<ReadFn<T>>>,
    check_change: CheckFn<T>,
    history: Mutex<ReloadHistory>,
}

/// What has caused a reload.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum ReloadTrigger {
    Signal,
    /// `--reload-interval`, which reads only files that have changed.
    Timer,
    /// A new download of something that is read beside the files.
    Download,
}

/// The stamps of the files that are in force, and of those that last failed to load.
#[derive(Default)]
struct ReloadHistory {
    in_force: Vec<Option<FileStamp>>,
    failed: Option<(Vec<Option<FileStamp>>, Instant)>,
}

/// The identity and the times of a file, by which a change is noticed. Symbolic links are followed,
/// so swapping one counts as a change.
#[derive(Clone, Copy, PartialEq)]
pub(crate) struct FileStamp {
    file: (u64, u64),
    size: u64,
    changed: (i64, i64),
    written: (i64, i64),
    is_pipe: bool,
}

impl<T> Reloadable<T> {
    pub(crate) fn load(
        paths: Vec<PathBuf>,
        read: impl Fn() -> Result<T, BoxError> + Send + Sync + 'static,
    ) -> Result<Self, BoxError> {
        let in_force = stamps(&paths);
        let mut live = Self::fixed(read()?.into());
        live.history.get_mut().in_force = in_force;
        live.read = Some(Box::new(read));
        live.paths = paths;
        Ok(live)
    }

    pub(crate) fn fixed(value: Arc<T>) -> Self {
        Self {
            current: value.into(),
            version: 0.into(),
            paths: Vec::new(),
            read: None,
            check_change: |_, _| Ok(()),
            history: Mutex::default(),
        }
    }

    /// Makes a reload fail if `check` does.
    pub(crate) fn checking_changes(mut self, check: CheckFn<T>) -> Self {
        self.check_change = check;
        self
    }

    pub(crate) fn current(&self) -> Guard<Arc<T>> {
        self.current.load()
    }

    /// The number of reloads so far. What `current` gives afterwards is at least that new.
    pub(crate) fn version(&self) -> u64 {
        self.version.load(Ordering::Acquire)
    }

    /// Whether the last reload has failed. It blocks while one is under way.
    pub(crate) fn has_failed(&self) -> bool {
        self.history.lock().failed.is_some()
    }

    /// Reads the files again, and blocks meanwhile. `None` if there was nothing to read. On a
    /// failure the old value stays.
    pub(crate) fn reload(&self, trigger: ReloadTrigger) -> Option<Result<(), BoxError>> {
        let read = self.read.as_deref()?;
        if self.paths.is_empty() && trigger != ReloadTrigger::Download {
            return None;
        }
        let mut history = self.history.lock();
        let mut seen = stamps(&self.paths);
        let has_changed = match &history.failed {
            Some((failed, at)) => *failed != seen || at.elapsed() > RETRY_AFTER_FAILURE,
            None => history.in_force != seen,
        };
        if trigger == ReloadTrigger::Timer && !has_changed {
            return None;
        }
        let outcome = self
            .read_settled(read, &mut seen, &history.in_force, trigger)
            .and_then(|value| self.replace(value));
        if outcome.is_ok() {
            history.in_force = seen;
            history.failed = None;
        } else {
            history.failed = Some((seen, Instant::now()));
        }
        Some(outcome)
    }

    /// Puts a new value in force, if it passes the check.
    fn replace(&self, value: T) -> Result<(), BoxError> {
        (self.check_change)(&self.current(), &value)?;
        let old = self.current.swap(value.into());
        self.version.fetch_add(1, Ordering::Release);
        // Requests get a moment to let go of the old value, so that none of them pays for freeing it.
        let deadline = Instant::now() + SETTLE_TIME;
        while Arc::strong_count(&old) > 1 && Instant::now() < deadline {
            thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// Reads the files, and again if they changed meanwhile, since half a file would be half the
    /// rules.
    fn read_settled(
        &self,
        read: &ReadFn<T>,
        seen: &mut Vec<Option<FileStamp>>,
        in_force: &[Option<FileStamp>],
        trigger: ReloadTrigger,
    ) -> Result<T, BoxError> {
        for _ in 0..MAX_READ_ATTEMPTS {
            thread::sleep(SETTLE_TIME);
            let outcome =
                check_readable(&self.paths, seen, in_force, trigger).and_then(|()| read());
            let after = stamps(&self.paths);
            let is_whole = match (seen.as_slice(), after.as_slice()) {
                // A single file that was replaced by a rename is complete in either version.
                ([Some(before)], [Some(after)]) if before.file != after.file => outcome.is_ok(),
                (before, after) => before == after,
            };
            if is_whole {
                return outcome;
            }
            *seen = after;
        }
        Err("the files kept changing while they were read".into())
    }
}

impl<T> fmt::Debug for Reloadable<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.paths.fmt(f)
    }
}

/// Refuses files whose content would not be what the operator means.
fn check_readable(
    paths: &[PathBuf],
    seen: &[Option<FileStamp>],
    in_force: &[Option<FileStamp>],
    trigger: ReloadTrigger,
) -> Result<(), BoxError> {
    for ((path, new), old) in paths.iter().zip(seen).zip(in_force) {
        let Some(new) = new else {
            continue;
        };
        let was_emptied = new.size == 0 && old.is_some_and(|old| old.size > 0);
        let cause = if new.is_pipe {
            "is a pipe, which can be read only once"
        } else if was_emptied && trigger != ReloadTrigger::Signal {
            "has been emptied, as by a download that starts or fails; if that is meant, leave a comment in it or send SIGHUP"
        } else {
            continue;
        };
        return Err(format!("{} {cause}", path.display()).into());
    }
    Ok(())
}

impl FileStamp {
    /// `None` if there is no such file.
    pub(crate) fn of(path: &Path) -> Option<Self> {
        let about = fs::metadata(path).ok()?;
        Some(Self {
            file: (about.dev(), about.ino()),
            size: about.size(),
            changed: (about.ctime(), about.ctime_nsec()),
            written: (about.mtime(), about.mtime_nsec()),
            is_pipe: about.file_type().is_fifo() || about.file_type().is_socket(),
        })
    }
}

fn stamps(paths: &[PathBuf]) -> Vec<Option<FileStamp>> {
    paths.iter().map(|path| FileStamp::of(path)).collect()
}
