//! The queue of log lines, and the thread that writes them, so that a stuck log stalls neither a
//! request nor the exit.

use std::io::{self, BufWriter, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{Receiver, SyncSender, TrySendError, sync_channel};
use std::time::{Duration, Instant};
use std::{iter, thread};

/// The limit on lines that wait for the thread. Further ones are dropped.
const MAX_QUEUED_LINES: usize = 8192;
/// The pause after each batch of lines. Waking the thread for every line would cost half as much CPU
/// as the request that it logs.
const BATCH_INTERVAL: Duration = Duration::from_millis(1);
/// The limit on one write of several lines. A pipe keeps that much whole among other writers.
const MAX_WRITE_SIZE: usize = 4096;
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
    /// A sender that is dropped once the lines before it have been written.
    Flush(SyncSender<()>),
}

impl LogQueue {
    pub(super) fn start() -> io::Result<Self> {
        let (sender, receiver) = sync_channel(MAX_QUEUED_LINES);
        thread::Builder::new()
            .name("log".into())
            .spawn(move || write_in_batches(&receiver, io::stderr()))?;
        Ok(Self {
            sender,
            dropped: DroppedLines::default(),
        })
    }

    /// Waits until the queued lines have been written, or the log has proved to be stuck.
    pub(super) fn wait_until_written(&self) {
        let deadline = Instant::now() + MAX_FLUSH_TIME;
        let (sender, passed) = sync_channel(0);
        let mut item = Queued::Flush(sender);
        while let Err(TrySendError::Full(unsent)) = self.sender.try_send(item)
            && Instant::now() < deadline
        {
            item = unsent;
            thread::sleep(FLUSH_RETRY_DELAY);
        }
        let _ = passed.recv_timeout(deadline.saturating_duration_since(Instant::now()));
    }
}

fn write_in_batches(queue: &Receiver<Queued>, log: impl Write) {
    let mut log = BufWriter::with_capacity(MAX_WRITE_SIZE, log);
    for first in queue {
        for item in iter::once(first).chain(queue.try_iter()) {
            match item {
                Queued::Line(line) => _ = log.write_all(&line),
                Queued::Flush(_sender) => _ = log.flush(),
            }
        }
        _ = log.flush();
        thread::sleep(BATCH_INTERVAL);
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

#[cfg(test)]
mod tests {
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn waiting_lines_share_a_write_and_none_is_split() {
        let (sender, queue) = sync_channel(10);
        for length in [2000, 2000, 2000, 5000, 10, 10] {
            sender.send(Queued::Line(vec![b'x'; length])).unwrap();
        }
        drop(sender);
        // Each write arrives as one datagram.
        let (log, reader) = UnixDatagram::pair().unwrap();
        write_in_batches(&queue, std::fs::File::from(OwnedFd::from(log)));
        reader.set_nonblocking(true).unwrap();
        let writes = iter::from_fn(|| reader.recv(&mut [0; 8192]).ok());
        assert_eq!(Vec::from_iter(writes), [4000, 2000, 5000, 20]);
    }
}
