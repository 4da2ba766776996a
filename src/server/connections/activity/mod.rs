//! The state of a client connection, and its timeouts.
//!
//! Requests and the socket only note the time. One timer for the whole connection reads the notes,
//! so that a request sets none of its own.

use std::sync::Arc;
use std::time::Duration;

use http::Request;
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use super::footprint::Footprint;
use super::timeouts::{Timeouts, Wait};
use crate::memory::Memory;
use crate::util::Deadline;

/// How long a closing connection stays open with no request, and how long a new one has for its
/// first request once it is told to close.
const LINGER: Duration = Duration::from_millis(500);
/// The time that a slow link (16 kB/s) takes for a byte. Closing an HTTP/2 connection loses what
/// has not arrived, and no safe call tells when that is. So a client that does not hang up is given
/// this time for each byte.
const SLOW_LINK_BYTE_TIME: Duration = Duration::from_micros(60);
/// The limit on that time.
const MAX_DELIVERY_TIME: Duration = Duration::from_secs(30);
/// The limit on that time for a connection that has been evicted, since a new one waits for its
/// permit.
const MAX_DELIVERY_TIME_IF_EVICTED: Duration = Duration::from_secs(2);
/// How long a connection in its TLS handshake must be silent to count as idle. The handshake takes
/// several round trips, and longer under load.
const MIN_IDLE_TIME_IN_HANDSHAKE: Duration = Duration::from_secs(5);

/// A handle to the state of one client connection.
#[derive(Clone)]
pub(crate) struct Activity(Arc<Mutex<ActivityState>>);

/// What a connection is doing, and since when.
struct ActivityState {
    in_flight: usize,
    /// What is awaited, and since when, while no request is in flight.
    between_requests: (Wait, Instant),
    /// That of the latest request.
    deadline: Deadline,
    /// On HTTP/2, since when a request's headers have been incomplete.
    partial_headers_since: Option<Instant>,
    write_blocked_since: Option<Instant>,
    /// When a stream last sent a chunk that had had to queue.
    last_queueing: Option<Instant>,
    /// When a slow link would have carried all that was handed over.
    delivered_by: Instant,
    footprint: Footprint,
    is_evicted: bool,
    /// From the start of TLS to the first request.
    is_in_handshake: bool,
    is_multiplexed: bool,
    body_may_end_at_close: bool,
    expired: Option<Wait>,
}

/// A request that is in flight, held until its response has been handed over.
pub(crate) struct InFlight {
    connection: Activity,
    cost: usize,
}

impl Activity {
    pub(crate) fn new(memory: &Memory) -> Self {
        let now = Instant::now();
        Self(Arc::new(Mutex::new(ActivityState {
            in_flight: 0,
            between_requests: (Wait::Headers, now),
            deadline: Deadline::default(),
            partial_headers_since: None,
            write_blocked_since: None,
            last_queueing: None,
            delivered_by: now,
            footprint: Footprint::new(memory),
            is_evicted: false,
            is_in_handshake: false,
            is_multiplexed: false,
            body_may_end_at_close: false,
            expired: None,
        })))
    }

    pub(super) fn begin_request(&self, version: http::Version, deadline: Deadline) -> InFlight {
        let mut state = self.state();
        state.in_flight += 1;
        state.is_in_handshake = false;
        state.deadline = deadline;
        state.body_may_end_at_close = version == http::Version::HTTP_10;
        InFlight {
            connection: self.clone(),
            cost: state.footprint.begin_request(),
        }
    }

    /// Limits a write that blocks before the first request.
    pub(crate) fn note_first_deadline(&self, deadline: Deadline) {
        self.state().deadline = deadline;
    }

    /// Notes that HTTP/2 has passed these bytes to the layer below.
    pub(crate) fn note_handed_over(&self, bytes: usize) {
        let mut state = self.state();
        let now = Instant::now();
        let time = SLOW_LINK_BYTE_TIME * u32::try_from(bytes).unwrap_or(u32::MAX);
        state.delivered_by = (state.delivered_by.max(now) + time).min(now + MAX_DELIVERY_TIME);
    }

    pub(crate) fn footprint(&self) -> MappedMutexGuard<'_, Footprint> {
        MutexGuard::map(self.state(), |state| &mut state.footprint)
    }

    pub(crate) fn note_queueing(&self) {
        self.state().last_queueing = Some(Instant::now());
    }

    pub(crate) fn last_queueing(&self) -> Option<Instant> {
        self.state().last_queueing
    }

    /// Notes that another connection is waiting for this one's permit.
    pub(crate) fn note_eviction(&self) {
        self.state().is_evicted = true;
    }

    pub(crate) fn note_handshake(&self) {
        let mut state = self.state();
        state.is_in_handshake = true;
        state.footprint.note_tls();
    }

    pub(crate) fn is_idle_for(&self, time: Duration) -> bool {
        let state = self.state();
        let time = if state.is_in_handshake {
            time.max(MIN_IDLE_TIME_IN_HANDSHAKE)
        } else {
            time
        };
        state.in_flight == 0
            && state.write_blocked_since.is_none()
            && state.between_requests.1.elapsed() >= time
    }

    /// Whether an HTTP/1 request is in flight.
    pub(crate) fn is_serving_http1(&self) -> bool {
        let state = self.state();
        state.in_flight > 0 && !state.is_multiplexed
    }

    pub(crate) fn awaits_headers(&self) -> bool {
        let state = self.state();
        state.in_flight == 0 && state.between_requests.0 == Wait::Headers
    }

    pub(crate) fn note_partial_headers(&self, is_open: bool) {
        self.state().partial_headers_since = is_open.then(Instant::now);
    }

    /// Notes that this is HTTP/2 or HTTP/3, where bytes from the client need not be the start of a
    /// request.
    pub(crate) fn note_multiplexing(&self) {
        let mut state = self.state();
        state.is_multiplexed = true;
        state.footprint.note_multiplexing();
    }

    pub(crate) fn is_multiplexed(&self) -> bool {
        self.state().is_multiplexed
    }

    /// False if there is no memory to keep what has been read.
    pub(crate) fn note_read(&self, bytes: usize) -> bool {
        let mut state = self.state();
        if state.between_requests.0 == Wait::Idle && !state.is_multiplexed {
            state.between_requests = (Wait::Headers, Instant::now());
        }
        let is_kept = !state.is_multiplexed || state.partial_headers_since.is_some();
        !is_kept || state.footprint.note_unparsed(bytes)
    }

    pub(crate) fn note_write(&self, is_blocked: bool) {
        let mut state = self.state();
        let now = Instant::now();
        state.write_blocked_since = is_blocked.then_some(now);

        // On HTTP/1, the idle time starts at the last write, which may be long after the response
        // was handed over. Not so on HTTP/2, where a client could keep writes going for ever with
        // pings.
        if !state.is_multiplexed {
            state.between_requests.1 = now;
        }
    }

    pub(crate) fn body_may_end_at_close(&self) -> bool {
        self.state().body_may_end_at_close
    }

    /// Completes once `stop` is cancelled and the connection is too old to have its first
    /// request still on the way.
    pub(crate) async fn stop_requested(&self, stop: &CancellationToken) {
        stop.cancelled().await;
        let (_, since) = self.state().between_requests;
        if self.awaits_headers() {
            sleep_until(since + LINGER).await;
        }
    }

    /// Completes when a closing connection can be dropped.
    pub(crate) async fn linger(&self, timeouts: Timeouts) {
        let timeouts = Timeouts {
            read: Some(LINGER),
            idle: Some(LINGER),
            ..timeouts
        };
        if matches!(self.expiry(timeouts).await, Wait::Headers | Wait::Idle) {
            let delivered_by = self.state().delivered_by;
            while Instant::now() < delivered_by
                && !(self.state().is_evicted && self.is_idle_for(MAX_DELIVERY_TIME_IF_EVICTED))
            {
                sleep_until(delivered_by.min(Instant::now() + LINGER)).await;
            }
        }
    }

    /// Completes when a wait has lasted too long.
    pub(crate) async fn expiry(&self, timeouts: Timeouts) -> Wait {
        let wait = timeouts.first_to_expire(|| self.waits()).await;
        self.state().expired = Some(wait);
        wait
    }

    /// The waits that are under way, and the start of each. While a write is blocked nothing is
    /// read, so no headers can be late.
    fn waits(&self) -> [Option<(Wait, Instant)>; 2] {
        let state = self.state();
        let transfer = state.deadline.end().map(|end| (Wait::Transfer, end));
        let partial_headers_since = state
            .partial_headers_since
            .map(|since| (Wait::Headers, since));
        match state.write_blocked_since {
            Some(since) => [Some((Wait::Write, since)), transfer],
            None if state.in_flight == 0 => [partial_headers_since, Some(state.between_requests)],
            // On HTTP/2 and HTTP/3 the transfer timeout is each stream's, and does not end the
            // connection.
            None => [
                partial_headers_since,
                transfer.filter(|_| !state.is_multiplexed),
            ],
        }
    }

    fn state(&self) -> MutexGuard<'_, ActivityState> {
        self.0.lock()
    }
}

impl InFlight {
    /// The wait that has ended the connection, if one has.
    pub(crate) fn expired(&self) -> Option<Wait> {
        self.connection.state().expired
    }

    /// Pays for the headers of a request on HTTP/2 or HTTP/3.
    pub(crate) fn note_head<B>(&mut self, request: &Request<B>) {
        self.cost += self.connection.footprint().note_head(request);
    }

    pub(crate) fn connection(&self) -> &Activity {
        &self.connection
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.connection.state();
        state.footprint.end_request(self.cost);
        state.in_flight -= 1;
        state.between_requests = (Wait::Idle, Instant::now());
    }
}

#[cfg(test)]
mod tests;
