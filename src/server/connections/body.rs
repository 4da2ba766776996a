//! A response on its way to the client: its body, which keeps the connection busy until the last byte
//! is taken, and whether that is moving.

use std::mem;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use bytes::{Buf, Bytes};
use http_body::Frame;
use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::{Activity, InFlight, Timeouts, Wait};
use crate::proxy::ResponseBody;
use crate::refusal::Refusal;
use crate::upstream::ChunkLimit;
use crate::util::Deadline;

/// The limit on a last chunk that is not counted on HTTP/1, which spares most responses the work.
const MAX_UNCOUNTED_SIZE: usize = 16 << 10;
/// The shortest wait after which a chunk counts as having queued behind other streams.
const MIN_QUEUEING_TIME: Duration = Duration::from_millis(20);

/// A response body as hyper takes it, which keeps its request in flight until it is dropped.
pub(crate) struct TrackedBody {
    body: ResponseBody,
    in_flight: InFlight,
    /// On HTTP/1, `None` until a chunk is counted.
    progress: Option<StreamProgress>,
    /// Whether it is a stream of HTTP/2.
    is_stream: bool,
}

impl TrackedBody {
    pub(crate) fn new(
        body: ResponseBody,
        in_flight: InFlight,
        stream: Option<StreamProgress>,
    ) -> Self {
        Self {
            body,
            in_flight,
            is_stream: stream.is_some(),
            progress: stream,
        }
    }

    fn stream(&self) -> Option<&StreamProgress> {
        if self.is_stream {
            self.progress.as_ref()
        } else {
            None
        }
    }

    /// Waits until the client is to get another chunk.
    fn poll_limit(&self, cx: &Context<'_>) -> Poll<ChunkLimit> {
        // A stream holds one chunk at a time. Its end waits too: once hyper has seen that, a stalled
        // stream could not be reset.
        if let Some(stream) = self.stream() {
            ready!(stream.poll_all_sent(cx));
            return Poll::Ready(stream.chunk_limit());
        }
        let mut footprint = self.in_flight.connection.footprint();
        let size = footprint.chunk_size();
        // Short chunks may share a write.
        let is_enough = footprint.unsent >= size / 2;
        drop(footprint);
        if is_enough && let Some(progress) = &self.progress {
            ready!(progress.poll_all_sent(cx));
        }
        Poll::Ready(ChunkLimit {
            size,
            ..ChunkLimit::ANY
        })
    }
}

impl http_body::Body for TrackedBody {
    type Data = TrackedChunk;
    type Error = Refusal;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<TrackedChunk>, Refusal>>> {
        let this = self.get_mut();
        let limit = ready!(this.poll_limit(cx));
        let Some(bytes) = ready!(this.body.poll_chunk(cx, limit))? else {
            return Poll::Ready(None);
        };
        let is_counted = bytes.len() > MAX_UNCOUNTED_SIZE || !this.body.is_finished();
        if is_counted && this.progress.is_none() {
            let connection = this.in_flight.connection.clone();
            this.progress = Some(StreamProgress::new(connection, Deadline::default()));
        }
        let progress = this.progress.as_ref();
        Poll::Ready(Some(Ok(Frame::data(TrackedChunk {
            unsent: progress.map(|progress| progress.queue_chunk(bytes.len())),
            bytes,
            is_of_stream: this.is_stream,
        }))))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_finished() && self.stream().is_none_or(StreamProgress::is_all_sent)
    }
}

impl Drop for TrackedBody {
    fn drop(&mut self) {
        if self.body.is_finished() {
            return;
        }
        let of_stream = self.stream().and_then(|stream| stream.state().expired);
        let of_connection = self.in_flight.connection.state().expired;
        if let Some(cause) = of_stream.or(of_connection).and_then(Wait::as_refusal) {
            self.body.abort(cause);
        }
    }
}

/// A chunk that reports when it is sent. HTTP/2 holds a chunk until the client's window opens, and
/// meanwhile the socket looks as idle as if the client had everything.
pub(crate) struct TrackedChunk {
    bytes: Bytes,
    unsent: Option<UnsentChunk>,
    is_of_stream: bool,
}

impl Buf for TrackedChunk {
    fn remaining(&self) -> usize {
        self.bytes.remaining()
    }

    fn chunk(&self) -> &[u8] {
        self.bytes.chunk()
    }

    fn advance(&mut self, count: usize) {
        self.bytes.advance(count);
        if self.is_of_stream
            && let Some(unsent) = &self.unsent
        {
            unsent.note_handed_over(count);
        }
    }
}

/// A handle to the state of a stream of HTTP/2 or HTTP/3, or of a large body on HTTP/1. It paces the
/// response, and judges a stream's timeouts.
#[derive(Clone)]
pub(crate) struct StreamProgress(Arc<SharedProgress>);

/// What the handles of a stream share.
struct SharedProgress {
    connection: Activity,
    deadline: Deadline,
    state: Mutex<ProgressState>,
}

/// The chunks that a stream has yet to send, and since when.
struct ProgressState {
    unsent_chunks: usize,
    /// When a chunk last moved, or the first began to wait.
    moved_at: Instant,
    on_all_sent: Option<Waker>,
    expired: Option<Wait>,
}

impl StreamProgress {
    pub(super) fn new(connection: Activity, deadline: Deadline) -> Self {
        let state = ProgressState {
            unsent_chunks: 0,
            moved_at: Instant::now(),
            on_all_sent: None,
            expired: None,
        };
        Self(Arc::new(SharedProgress {
            connection,
            deadline,
            state: state.into(),
        }))
    }

    pub(crate) fn connection(&self) -> &Activity {
        &self.0.connection
    }

    /// The limit on a stream's next chunk.
    pub(crate) fn chunk_limit(&self) -> ChunkLimit {
        ChunkLimit {
            size: self.connection().footprint().chunk_size(),
            needs_copy: true,
            may_be_joined: false,
        }
    }

    pub(crate) fn queue_chunk(&self, size: usize) -> UnsentChunk {
        self.connection().footprint().note_unsent(size);
        let mut state = self.state();
        if state.unsent_chunks == 0 {
            state.moved_at = Instant::now();
        }
        state.unsent_chunks += 1;
        UnsentChunk {
            stream: self.clone(),
            size,
        }
    }

    fn is_all_sent(&self) -> bool {
        self.state().unsent_chunks == 0
    }

    fn poll_all_sent(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state();
        if state.unsent_chunks == 0 {
            return Poll::Ready(());
        }
        state.on_all_sent = Some(cx.waker().clone());
        Poll::Pending
    }

    /// Notes that a chunk has got through after a wait, which may have been at other streams' cost.
    pub(crate) fn note_queueing(&self) {
        self.connection().state().last_queueing = Some(Instant::now());
    }

    /// Completes when the stream has stalled, or has outlasted its deadline.
    pub(crate) async fn expiry(&self, timeouts: Timeouts) -> Wait {
        let waits = || {
            [
                (Wait::Transfer, self.0.deadline.end()),
                (Wait::Write, self.stalled_since()),
            ]
        };
        let wait = timeouts.first_to_expire(waits).await;
        self.state().expired = Some(wait);
        wait
    }

    /// Since when this stream has been stalled. While other streams queue for a slow link and get
    /// through, it may just be queueing too, and that time does not count.
    fn stalled_since(&self) -> Option<Instant> {
        let last_queueing = self.connection().state().last_queueing;
        let state = self.state();
        if state.unsent_chunks == 0 {
            return None;
        }
        last_queueing.max(Some(state.moved_at))
    }

    fn state(&self) -> MutexGuard<'_, ProgressState> {
        self.0.state.lock()
    }
}

/// A chunk that waits for the client's window, held until the chunk is sent.
pub(crate) struct UnsentChunk {
    stream: StreamProgress,
    size: usize,
}

impl UnsentChunk {
    fn note_handed_over(&self, bytes: usize) {
        let now = Instant::now();
        let waited = now - mem::replace(&mut self.stream.state().moved_at, now);
        self.stream.connection().state().note_handed_over(bytes);
        if waited >= MIN_QUEUEING_TIME {
            self.stream.note_queueing();
        }
    }
}

impl Drop for UnsentChunk {
    fn drop(&mut self) {
        self.stream.connection().footprint().note_sent(self.size);
        let mut state = self.stream.state();
        state.unsent_chunks -= 1;
        if state.unsent_chunks == 0
            && let Some(waker) = state.on_all_sent.take()
        {
            waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::tests::new_connection;
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stream_is_stalled_only_once_the_others_have_stopped_queueing() {
        let second = Duration::from_secs(1);
        for (others_wait, wanted) in [(Duration::ZERO, 3 * second), (second, 13 * second)] {
            let connection = new_connection();
            let began = Instant::now();
            let stuck = StreamProgress::new(connection.clone(), Deadline::default());
            let other = StreamProgress::new(connection, Deadline::default());
            let _unsent = stuck.queue_chunk(1);
            tokio::spawn(async move {
                for _ in 0..10 {
                    let chunk = other.queue_chunk(1);
                    tokio::time::sleep(others_wait).await;
                    chunk.note_handed_over(1);
                    drop(chunk);
                    tokio::time::sleep(second - others_wait).await;
                }
            });
            stuck
                .expiry(Timeouts {
                    write: Some(3 * second),
                    ..Timeouts::default()
                })
                .await;
            assert_eq!(began.elapsed(), wanted);
        }
    }
}
