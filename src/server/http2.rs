//! The timeouts of HTTP/2 that hyper does not have: those of each stream, and that of a request's
//! headers.

use std::mem;
use std::sync::Arc;

use parking_lot::Mutex;

use super::connections::{StreamProgress, Timeouts};

// RFC 9113, sections 3.4, 4.1 and 6.
const PREFACE_LENGTH: usize = 24;
const FRAME_HEADER_LENGTH: usize = 9;
/// The type of the frame that starts a request's headers.
const HEADERS: u8 = 1;
/// The type of the frame that continues them.
const CONTINUATION: u8 = 9;
/// The flag on the last of those frames.
const END_HEADERS: u8 = 4;

/// The executor of an HTTP/2 connection's streams. It drops a stream's task on a timeout, which
/// resets the stream.
///
/// The body cannot do this itself, since hyper does not poll it while the client's window is shut.
#[derive(Clone)]
pub(super) struct StreamExecutor {
    /// The stream that the service has just been called for. hyper calls the executor right after
    /// the service, which is how the two pair up.
    latest: Arc<Mutex<Option<StreamProgress>>>,
    timeouts: Timeouts,
}

impl StreamExecutor {
    pub(super) fn new(timeouts: Timeouts) -> Self {
        Self {
            latest: Arc::default(),
            timeouts,
        }
    }

    /// Gives the next task the timeouts of this stream.
    pub(super) fn watch(&self, stream: StreamProgress) {
        *self.latest.lock() = Some(stream);
    }
}

impl<Task: Future<Output = ()> + Send + 'static> hyper::rt::Executor<Task> for StreamExecutor {
    fn execute(&self, task: Task) {
        let progress = self.latest.lock().take();
        let timeouts = self.timeouts;
        tokio::spawn(async move {
            match progress {
                Some(progress) => tokio::select! {
                    biased;
                    () = task => {}
                    _ = progress.expiry(timeouts) => {}
                },
                None => task.await,
            }
        });
    }
}

/// A parser of HTTP/2 framing that tells when a request's headers begin and end,
/// for `--readtimeout`.
pub(crate) struct HeaderFrameTracker {
    /// The part of a frame's header that has come.
    header: Vec<u8>,
    payload_left: usize,
    is_last_frame: bool,
}

impl HeaderFrameTracker {
    pub(crate) fn new() -> Self {
        Self {
            header: Vec::new(),
            payload_left: PREFACE_LENGTH,
            is_last_frame: false,
        }
    }

    /// Calls `note` with true where headers begin, and with false where they end.
    pub(crate) fn follow(&mut self, mut bytes: &[u8], mut note: impl FnMut(bool)) {
        while !bytes.is_empty() {
            if self.payload_left > 0 {
                let length = self.payload_left.min(bytes.len());
                self.payload_left -= length;
                bytes = bytes.split_at(length).1;
            } else {
                let missing = FRAME_HEADER_LENGTH - self.header.len();
                let (taken, rest) = bytes.split_at(missing.min(bytes.len()));
                self.header.extend_from_slice(taken);
                bytes = rest;
            }
            if let [high, middle, low, kind, flags, _, _, _, _] = *self.header {
                self.header.clear();
                self.payload_left = u32::from_be_bytes([0, high, middle, low]) as usize;
                self.is_last_frame =
                    matches!(kind, HEADERS | CONTINUATION) && flags & END_HEADERS != 0;
                if kind == HEADERS {
                    note(true);
                }
            }
            if self.payload_left == 0 && mem::take(&mut self.is_last_frame) {
                note(false);
            }
        }
    }
}
