//! The queue of log lines, and the thread that writes them, so that a stuck log stalls neither a
//! request nor the exit.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{SyncSender, TrySendError, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

/// The limit on lines that wait for the thread. Further ones are dropped.
const MAX_QUEUED_LINES: usize = 8192;
/// The limit on the wait for the last lines to be written.
const MAX_FLUSH_TIME: Duration = Duration::from_secs(1);
/// The time between attempts to add to a full queue, during that wait.
const FLUSH_RETRY_DELAY: Duration = Duration::from_millis(10);

/// The count of lines that have found the queue full.
pub(crate) type DroppedLines = Arc<AtomicU64>;

/// A writer to standard error that never blocks. Each write is queued or dropped whole.
pub(super) struct LogQueue {
    sender: SyncSender<Queued>,
    pub(super) dropped: DroppedLines,
}

/// An item of the queue.
enum Queued {
    Line(Vec<u8>),
    /// A mark that is dropped once the lines before it have been written.
    Mark(SyncSender<()>),
}

impl LogQueue {
    pub(super) fn start() -> io::Result<Self> {
        let (sender, receiver) = sync_channel(MAX_QUEUED_LINES);
        thread::Builder::new().name("log".into()).spawn(move || {
            for item in receiver {
                match item {
                    Queued::Line(line) => _ = io::stderr().write_all(&line),
                    Queued::Mark(mark) => drop(mark),
                }
            }
        })?;
        Ok(Self {
            sender,
            dropped: DroppedLines::default(),
        })
    }

    /// Waits until the queued lines have been written, or the log has proved to be stuck.
    pub(super) fn wait_until_written(&self) {
        let deadline = Instant::now() + MAX_FLUSH_TIME;
        let (mark, passed) = sync_channel(0);
        let mut item = Queued::Mark(mark);
        while let Err(TrySendError::Full(unsent)) = self.sender.try_send(item)
            && Instant::now() < deadline
        {
            item = unsent;
            thread::sleep(FLUSH_RETRY_DELAY);
        }
        let _ = passed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        if self.sender.try_send(Queued::Line(line.into())).is_err() {
            self.dropped.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
