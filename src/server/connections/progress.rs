//! Whether one response is moving: a stream of HTTP/2 or HTTP/3, or a large body on HTTP/1.

use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::time::Instant;

use super::activity::Activity;
use super::timeouts::{Timeouts, Wait};
use crate::upstream::ChunkLimit;
use crate::util::Deadline;

/// The shortest wait after which a chunk counts as having queued behind other streams.
const MIN_QUEUEING_TIME: Duration = Duration::from_millis(20);

/// A handle to the state of one response, by which it is paced, and a stream's timeouts are judged.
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

/// A chunk that waits for the client's window, held until the chunk is sent.
pub(crate) struct UnsentChunk {
    stream: StreamProgress,
    size: usize,
}

impl StreamProgress {
    pub(crate) fn new(connection: Activity, deadline: Deadline) -> Self {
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

    pub(crate) fn is_all_sent(&self) -> bool {
        self.state().unsent_chunks == 0
    }

    pub(crate) fn poll_all_sent(&self, cx: &Context<'_>) -> Poll<()> {
        let mut state = self.state();
        if state.unsent_chunks == 0 {
            return Poll::Ready(());
        }
        state.on_all_sent = Some(cx.waker().clone());
        Poll::Pending
    }

    pub(crate) fn expired(&self) -> Option<Wait> {
        self.state().expired
    }

    pub(crate) async fn expiry(&self, timeouts: Timeouts) -> Wait {
        let waits = || {
            [
                self.0.deadline.end().map(|end| (Wait::Transfer, end)),
                self.stalled_since().map(|since| (Wait::Write, since)),
            ]
        };
        let wait = timeouts.first_to_expire(waits).await;
        self.state().expired = Some(wait);
        wait
    }

    /// Since when this stream has been stalled. While other streams queue for a slow link and get
    /// through, it may just be queueing too, and that time does not count.
    fn stalled_since(&self) -> Option<Instant> {
        let since = Some(self.state())
            .filter(|state| state.unsent_chunks > 0)?
            .moved_at;
        self.connection().last_queueing().max(Some(since))
    }

    fn state(&self) -> MutexGuard<'_, ProgressState> {
        self.0.state.lock()
    }
}

impl UnsentChunk {
    pub(crate) fn note_handed_over(&self, bytes: usize) {
        let now = Instant::now();
        let waited = now - std::mem::replace(&mut self.stream.state().moved_at, now);
        self.stream.connection().note_handed_over(bytes);
        if waited >= MIN_QUEUEING_TIME {
            self.stream.connection().note_queueing();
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
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_stream_is_stalled_only_once_the_others_have_stopped_queueing() {
        let second = Duration::from_secs(1);
        for (others_wait, wanted) in [(Duration::ZERO, 3 * second), (second, 13 * second)] {
            let (connection, began) = (Activity::new(&Default::default()), Instant::now());
            let [stuck, other] =
                [(); 2].map(|()| StreamProgress::new(connection.clone(), Deadline::default()));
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
