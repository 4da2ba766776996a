//! What a reader's connection is doing, and for how long it may.
//!
//! Requests and the socket only note the time. One timer for the whole connection reads
//! the notes, so that a request sets none of its own.

use std::future::pending;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

/// For a connection that is winding down, and for a new one to bring its first request.
const FAREWELL: Duration = Duration::from_millis(500);
/// No safe call at hand tells when the end of a download has arrived, and closing an
/// HTTP/2 or HTTP/3 connection loses what has not. A reader who has it all hangs up; one
/// who does not is given the time that a slow link (16 kB/s) would need.
const SLOW_LINK_BYTE_TIME: Duration = Duration::from_micros(60);
const LONGEST_DELIVERY: Duration = Duration::from_secs(30);

/// `None` is no limit.
#[derive(Clone, Copy)]
pub(crate) struct Timeouts {
    /// For a request's head, from its first byte or from the start of the connection.
    pub(crate) read: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    /// For a reader who takes nothing.
    pub(crate) write: Option<Duration>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Wait {
    Head,
    Idle,
    Write,
}

#[derive(Clone)]
pub(super) struct Activity(Arc<Mutex<State>>);

struct State {
    in_flight: usize,
    /// What is awaited, and since when, while no request is in flight.
    between_requests: (Wait, Instant),
    write_blocked_since: Option<Instant>,
    unsent_chunks: usize,
    /// When a chunk last moved, or the first began to wait.
    chunk_moved_at: Instant,
    /// When a slow link would have carried all that was handed over.
    delivered_by: Instant,
    is_multiplexed: bool,
    body_may_end_at_close: bool,
}

/// A request, until its response has been handed over.
pub(super) struct InFlight {
    activity: Activity,
    has_window: bool,
}

/// A chunk that waits for an HTTP/2 reader's window.
pub(super) struct Unsent(Activity);

impl Activity {
    pub(super) fn new() -> Self {
        Self(Arc::new(Mutex::new(State {
            in_flight: 0,
            between_requests: (Wait::Head, Instant::now()),
            write_blocked_since: None,
            unsent_chunks: 0,
            chunk_moved_at: Instant::now(),
            delivered_by: Instant::now(),
            is_multiplexed: false,
            body_may_end_at_close: false,
        })))
    }

    pub(super) fn begin_request(&self, version: http::Version) -> InFlight {
        let mut state = self.state();
        state.in_flight += 1;
        if state.unsent_chunks > 0 {
            // A paused video must not cost the new request its connection.
            state.chunk_moved_at = Instant::now();
        }
        state.body_may_end_at_close = version == http::Version::HTTP_10;
        InFlight {
            activity: self.clone(),
            has_window: version == http::Version::HTTP_2,
        }
    }

    /// For HTTP/2 and HTTP/3: these bytes have gone to the layer below.
    pub(super) fn note_handed_over(&self, bytes: usize) {
        let mut state = self.state();
        let now = Instant::now();
        let time = SLOW_LINK_BYTE_TIME * u32::try_from(bytes).unwrap_or(u32::MAX);
        state.delivered_by = (state.delivered_by.max(now) + time).min(now + LONGEST_DELIVERY);
        state.chunk_moved_at = now;
    }

    /// From here on, bytes from the reader need not be the start of a request.
    pub(super) fn note_multiplexing(&self) {
        self.state().is_multiplexed = true;
    }

    pub(super) fn is_multiplexed(&self) -> bool {
        self.state().is_multiplexed
    }

    pub(super) fn note_read(&self) {
        let mut state = self.state();
        if state.between_requests.0 == Wait::Idle && !state.is_multiplexed {
            state.between_requests = (Wait::Head, Instant::now());
        }
    }

    pub(super) fn note_write(&self, is_blocked: bool) {
        let mut state = self.state();
        let now = Instant::now();
        state.write_blocked_since = is_blocked.then_some(now);
        // The tail of a response may go out long after it was handed over.
        state.between_requests.1 = now;
    }

    pub(super) fn body_may_end_at_close(&self) -> bool {
        self.state().body_may_end_at_close
    }

    /// Completes once `stop` is cancelled and the connection is too old to have its first
    /// request still on the way.
    pub(super) async fn told_to_stop(&self, stop: &CancellationToken) {
        stop.cancelled().await;
        let (wait, since) = self.state().between_requests;
        if wait == Wait::Head && self.state().in_flight == 0 {
            sleep_until(since + FAREWELL).await;
        }
    }

    /// Completes when a connection that is winding down can be dropped.
    pub(super) async fn farewell(&self, timeouts: Timeouts) {
        let timeouts = Timeouts {
            read: Some(FAREWELL),
            idle: Some(FAREWELL),
            ..timeouts
        };
        if self.expiry(timeouts).await != Wait::Write {
            let delivered_by = self.state().delivered_by;
            sleep_until(delivered_by).await;
        }
    }

    /// Completes when a wait has lasted too long.
    pub(super) async fn expiry(&self, timeouts: Timeouts) -> Wait {
        let Some(shortest) = [timeouts.read, timeouts.idle, timeouts.write]
            .into_iter()
            .flatten()
            .min()
        else {
            return pending().await;
        };
        loop {
            let now = Instant::now();
            // A wait that begins during this sleep cannot run out before the sleep ends.
            let next_look = match self.deadline(timeouts) {
                Some((wait, deadline)) if deadline <= now => return wait,
                Some((_, deadline)) => deadline.min(now + shortest),
                None => now + shortest,
            };
            sleep_until(next_look).await;
        }
    }

    fn deadline(&self, timeouts: Timeouts) -> Option<(Wait, Instant)> {
        let state = self.state();
        let (wait, since) = match state.write_blocked_since {
            Some(since) => (Wait::Write, since),
            None if state.unsent_chunks > 0 => (Wait::Write, state.chunk_moved_at),
            None if state.in_flight == 0 => state.between_requests,
            None => return None,
        };
        let limit = match wait {
            Wait::Head => timeouts.read,
            Wait::Idle => timeouts.idle,
            Wait::Write => timeouts.write,
        };
        Some((wait, since + limit?))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl InFlight {
    /// Without a window, the socket alone tells whether the reader keeps up.
    pub(super) fn queue_chunk(&self) -> Option<Unsent> {
        let mut state = self.has_window.then(|| self.activity.state())?;
        if state.unsent_chunks == 0 {
            state.chunk_moved_at = Instant::now();
        }
        state.unsent_chunks += 1;
        Some(Unsent(self.activity.clone()))
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.activity.state();
        state.in_flight -= 1;
        state.between_requests = (Wait::Idle, Instant::now());
    }
}

impl Unsent {
    pub(super) fn note_handed_over(&self, bytes: usize) {
        self.0.note_handed_over(bytes);
    }
}

impl Drop for Unsent {
    fn drop(&mut self) {
        let mut state = self.0.state();
        let now = Instant::now();
        state.unsent_chunks -= 1;
        state.chunk_moved_at = now;
        state.between_requests.1 = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NO_LIMITS: Timeouts = Timeouts {
        read: None,
        idle: None,
        write: None,
    };

    async fn time_taken(wait: impl Future<Output = ()>) -> Duration {
        let began = Instant::now();
        wait.await;
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn a_farewell_leaves_time_for_what_is_still_on_its_way() {
        for (bytes, wanted) in [
            (0, FAREWELL),
            (100_000, Duration::from_secs(6)),
            (1 << 30, LONGEST_DELIVERY),
        ] {
            let activity = Activity::new();
            activity.note_handed_over(bytes);
            assert_eq!(time_taken(activity.farewell(NO_LIMITS)).await, wanted);
        }
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_new_connection_is_waited_for() {
        let stop = CancellationToken::new();
        stop.cancel();
        let (new, used) = (Activity::new(), Activity::new());
        drop(used.begin_request(http::Version::HTTP_11));
        assert_eq!(time_taken(used.told_to_stop(&stop)).await, Duration::ZERO);
        assert_eq!(time_taken(new.told_to_stop(&stop)).await, FAREWELL);
        assert_eq!(time_taken(new.told_to_stop(&stop)).await, Duration::ZERO);
    }
}
