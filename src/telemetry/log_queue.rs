//! The queue of log lines, and the thread that writes them, so that a stuck log stalls neither a
//! request nor the exit.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;
use std::{mem, thread};

use parking_lot::{Condvar, Mutex};

/// The limit on lines that wait for the thread. Further ones are dropped.
const MAX_QUEUED_LINES: usize = 8192;
/// The pause after each batch of lines. Waking the thread for every line would cost half as much CPU
/// as the request that it logs.
const BATCH_INTERVAL: Duration = Duration::from_millis(10);
/// The limit on one write of several lines. A pipe keeps that much whole among other writers.
const MAX_WRITE_SIZE: usize = 4096;
/// The same for a regular file, which keeps any write whole.
const MAX_FILE_WRITE_SIZE: usize = 64 << 10;
/// The limit on the memory that a batch keeps for the next one.
const MAX_KEPT_SIZE: usize = 256 << 10;
/// The limit on the wait for the last lines to be written.
const MAX_FLUSH_TIME: Duration = Duration::from_secs(1);

/// The count of lines that have found the queue full.
pub(crate) type DroppedLines = Arc<AtomicU64>;

/// A writer to standard error that never blocks. Each line is queued or dropped whole.
#[derive(Default)]
pub(super) struct LogQueue {
    state: Mutex<Queued>,
    has_lines: Condvar,
    has_written: Condvar,
    pub(super) dropped: DroppedLines,
}

/// The lines that have yet to be written.
#[derive(Default)]
struct Queued {
    /// Those that the thread has not taken, as one text.
    text: Vec<u8>,
    waiting: usize,
    /// The number that the thread is writing.
    taken: usize,
}

impl LogQueue {
    pub(super) fn start() -> io::Result<Arc<Self>> {
        let queue = Arc::new(Self::default());
        let (own, mut batch) = (Arc::clone(&queue), Vec::new());
        let copy = io::stderr().as_fd().try_clone_to_owned();
        let about = copy.and_then(|copy| File::from(copy).metadata());
        let write_size = match about.is_ok_and(|it| it.is_file()) {
            true => MAX_FILE_WRITE_SIZE,
            false => MAX_WRITE_SIZE,
        };
        thread::Builder::new().name("log".into()).spawn(move || {
            let mut log = BufWriter::with_capacity(write_size, io::stderr());
            loop {
                own.write_batch(&mut batch, &mut log);
                thread::sleep(BATCH_INTERVAL);
            }
        })?;
        Ok(queue)
    }

    pub(super) fn push(&self, line: &str) {
        let mut queued = self.state.lock();
        if queued.waiting + queued.taken >= MAX_QUEUED_LINES {
            self.dropped.fetch_add(1, Relaxed);
            return;
        }
        queued.text.extend_from_slice(line.as_bytes());
        queued.waiting += 1;
        drop(queued);
        self.has_lines.notify_one();
    }

    /// Waits until the queued lines have been written, or the log has proved to be stuck.
    pub(super) fn wait_until_written(&self) {
        let has_more = |queued: &mut Queued| queued.waiting + queued.taken > 0;
        (self.has_written).wait_while_for(&mut self.state.lock(), has_more, MAX_FLUSH_TIME);
    }

    /// Waits for lines, and writes all that there are.
    fn write_batch(&self, batch: &mut Vec<u8>, log: &mut BufWriter<impl Write>) {
        let mut queued = self.state.lock();
        (self.has_lines).wait_while(&mut queued, |queued| queued.waiting == 0);
        mem::swap(batch, &mut queued.text);
        queued.taken = mem::take(&mut queued.waiting);
        drop(queued);
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', batch) {
            let _ = log.write_all(batch.get(start..=end).unwrap_or_default());
            start = end + 1;
        }
        let _ = log.flush();
        batch.clear();
        batch.shrink_to(MAX_KEPT_SIZE);
        self.state.lock().taken = 0;
        self.has_written.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::iter;
    use std::os::fd::OwnedFd;
    use std::os::unix::net::UnixDatagram;

    use super::*;

    #[test]
    fn waiting_lines_share_a_write_and_none_is_split() {
        let queue = LogQueue::default();
        for length in [2000, 2000, 2000, 5000, 10, 10] {
            queue.push(&("x".repeat(length - 1) + "\n"));
        }
        // Each write arrives as one datagram.
        let (log, reader) = UnixDatagram::pair().unwrap();
        let mut log = BufWriter::with_capacity(MAX_WRITE_SIZE, File::from(OwnedFd::from(log)));
        queue.write_batch(&mut Vec::new(), &mut log);
        reader.set_nonblocking(true).unwrap();
        let writes = iter::from_fn(|| reader.recv(&mut [0; 8192]).ok());
        assert_eq!(Vec::from_iter(writes), [4000, 2000, 5000, 20]);
    }
}
