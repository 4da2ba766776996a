//! The limits and timeouts of a client connection, whichever version of HTTP it speaks.
//!
//! # States
//!
//! | State | Begins | Is bounded by | Then |
//! | --- | --- | --- | --- |
//! | Queued | on accept, at the limit on connections or on memory | another connection's eviction | Reading headers |
//! | In the [`Lobby`] | on plain HTTP/1, while memory is short | `--readtimeout`, and then `--timeout` | Reading headers |
//! | Reading headers | with a [`ConnectionPermit`], any TLS handshake included, or with the first byte of a later request | `--readtimeout` | Serving |
//! | Serving | when a request's headers are complete | `--transfer-timeout`, and `--write-timeout` while the client takes nothing | Idle, after the last request in flight |
//! | Idle | when no request is in flight | `--idletimeout` | Reading headers |
//! | Closing | on the idle timeout, an eviction or the shutdown, and under `--no-fk` | the bounds of Serving | Lingering, once no request is in flight |
//! | Lingering | when the last response has been handed to the socket | half a second, or on HTTP/2 the time that a slow link needs for what was sent | Closed |
//!
//! Every timeout but the idle one drops the connection at once. On HTTP/2 and HTTP/3, the
//! timeouts of Serving apply to each stream, and reset that stream alone.
//!
//! A closing connection takes no new request, and says so with `Connection: close` or GOAWAY. It
//! lingers because a socket that is closed while the client still sends is reset, which loses the
//! end of the response.
//!
//! [`Activity`] holds the state of a connection and its [`Footprint`], and [`StreamProgress`] the state
//! of one stream. An [`InstrumentedStream`] and a [`TrackedBody`] keep them up to date, and only note
//! the time. One timer for the whole connection reads the notes, so that a request sets none of its own.

mod body;
mod footprint;
mod limiter;
mod stream;

use std::future::pending;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use http::{Request, Version};
use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use tokio::time::{Instant, sleep_until};
use tokio_util::sync::CancellationToken;

use crate::memory::Memory;
use crate::refusal::Refusal;
use crate::util::Deadline;
pub(super) use body::{StreamProgress, TrackedBody};
use footprint::Footprint;
pub(super) use footprint::{BUFFER_SIZE, MAX_STREAMS, TLS_QUEUE_SIZE};
pub(super) use limiter::{ConnectionLimiter, ConnectionPermit, Lobby};
pub(super) use stream::{ClientStream, InstrumentedStream};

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
/// How long a response may outlast its deadline, so that the proxy's own 504 goes out first if the
/// origin has sent no headers.
const TRANSFER_GRACE: Duration = Duration::from_millis(100);

/// A handle to the state of one client connection.
#[derive(Clone)]
pub(crate) struct Activity(Arc<SharedActivity>);

/// What the handles of a connection share.
struct SharedActivity {
    state: Mutex<ActivityState>,
    /// Tells the connection to finish its requests and close.
    stop: CancellationToken,
}

/// What a connection is doing, and since when.
struct ActivityState {
    in_flight: usize,
    /// What is awaited, and since when, while no request is in flight.
    awaited: Wait,
    awaited_since: Instant,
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
    body_may_end_at_close: bool,
    /// The wait that has ended the connection, if one has.
    expired: Option<Wait>,
}

impl Activity {
    fn new(memory: &Memory, stop: CancellationToken) -> Self {
        let now = Instant::now();
        let state = Mutex::new(ActivityState {
            in_flight: 0,
            awaited: Wait::Headers,
            awaited_since: now,
            deadline: Deadline::default(),
            partial_headers_since: None,
            write_blocked_since: None,
            last_queueing: None,
            delivered_by: now,
            footprint: Footprint::new(memory),
            is_evicted: false,
            is_in_handshake: false,
            body_may_end_at_close: false,
            expired: None,
        });
        Self(Arc::new(SharedActivity { state, stop }))
    }

    fn state(&self) -> MutexGuard<'_, ActivityState> {
        self.0.state.lock()
    }

    pub(crate) fn footprint(&self) -> MappedMutexGuard<'_, Footprint> {
        MutexGuard::map(self.state(), |state| &mut state.footprint)
    }

    fn begin_request(&self, version: Version, deadline: Deadline) -> InFlight {
        let mut state = self.state();
        state.in_flight += 1;
        state.is_in_handshake = false;
        state.deadline = deadline;
        state.body_may_end_at_close = version == Version::HTTP_10;
        InFlight {
            connection: self.clone(),
            cost: state.footprint.begin_request(),
        }
    }

    /// Limits a write that blocks before the first request.
    pub(crate) fn note_first_deadline(&self, deadline: Deadline) {
        self.state().deadline = deadline;
    }

    pub(crate) fn note_handshake(&self) {
        let mut state = self.state();
        state.is_in_handshake = true;
        state.footprint.note_tls();
    }

    pub(crate) fn note_partial_headers(&self, is_open: bool) {
        self.state().partial_headers_since = is_open.then(Instant::now);
    }

    pub(crate) fn is_idle_for(&self, mut time: Duration) -> bool {
        let state = self.state();
        if state.is_in_handshake {
            time = time.max(MIN_IDLE_TIME_IN_HANDSHAKE);
        }
        state.in_flight == 0
            && state.write_blocked_since.is_none()
            && state.awaited_since.elapsed() >= time
    }

    /// Tells the connection to finish its requests and close.
    pub(crate) fn stop(&self) {
        self.0.stop.cancel();
    }

    /// Stops the connection, and notes that another is waiting for its permit.
    fn evict(&self) {
        self.state().is_evicted = true;
        self.stop();
    }

    /// Completes once the connection is told to stop, and is too old to have its first request still
    /// on the way.
    pub(crate) async fn stop_requested(&self) {
        self.0.stop.cancelled().await;
        let since = self.state().awaited_since;
        if self.state().awaits_headers() {
            sleep_until(since + LINGER).await;
        }
    }

    /// Runs a step that comes before any request, such as a handshake. `None` if the connection times
    /// out or is stopped first. The step comes pinned, so that it is not copied.
    pub(crate) async fn bound_opening<F: Future>(
        &self,
        timeouts: Timeouts,
        step: Pin<&mut F>,
    ) -> Option<F::Output> {
        tokio::select! {
            output = step => Some(output),
            _ = self.expiry(timeouts) => None,
            () = self.stop_requested() => None,
        }
    }

    /// Completes when a closing connection can be dropped.
    pub(crate) async fn linger(&self, timeouts: Timeouts) {
        let timeouts = Timeouts {
            read: Some(LINGER),
            idle: Some(LINGER),
            ..timeouts
        };
        if matches!(self.expiry(timeouts).await, Wait::Write | Wait::Transfer) {
            return;
        }
        let delivered_by = self.state().delivered_by;
        while Instant::now() < delivered_by {
            let is_evicted = self.state().is_evicted;
            if is_evicted && self.is_idle_for(MAX_DELIVERY_TIME_IF_EVICTED) {
                return;
            }
            sleep_until(delivered_by.min(Instant::now() + LINGER)).await;
        }
    }

    /// Completes when a wait has lasted too long.
    pub(crate) async fn expiry(&self, timeouts: Timeouts) -> Wait {
        let wait = timeouts.first_to_expire(|| self.state().waits()).await;
        self.state().expired = Some(wait);
        wait
    }
}

impl ActivityState {
    fn begin_wait(&mut self, wait: Wait) {
        self.awaited = wait;
        self.awaited_since = Instant::now();
    }

    fn awaits_headers(&self) -> bool {
        self.in_flight == 0 && self.awaited == Wait::Headers
    }

    fn is_serving_http1(&self) -> bool {
        self.in_flight > 0 && !self.footprint.is_multiplexed
    }

    /// False if there is no memory to keep what has been read.
    fn note_read(&mut self, bytes: usize) -> bool {
        if self.footprint.is_multiplexed {
            // Of HTTP/2's frames, only those of a request's headers are kept.
            return self.partial_headers_since.is_none() || self.footprint.note_unparsed(bytes);
        }
        if self.awaited == Wait::Idle {
            self.begin_wait(Wait::Headers);
        }
        self.footprint.note_unparsed(bytes)
    }

    fn note_write(&mut self, is_blocked: bool) {
        let now = Instant::now();
        self.write_blocked_since = is_blocked.then_some(now);
        // On HTTP/1, the idle time starts at the last write, which may be long after the response
        // was handed over. Not so on HTTP/2, where a client could keep writes going for ever with
        // pings.
        if !self.footprint.is_multiplexed {
            self.awaited_since = now;
        }
    }

    /// Notes that HTTP/2 has passed these bytes to the layer below.
    fn note_handed_over(&mut self, bytes: usize) {
        let now = Instant::now();
        let time = SLOW_LINK_BYTE_TIME * u32::try_from(bytes).unwrap_or(u32::MAX);
        self.delivered_by = (self.delivered_by.max(now) + time).min(now + MAX_DELIVERY_TIME);
    }

    fn waits(&self) -> Waits {
        let headers = (Wait::Headers, self.partial_headers_since);
        let transfer = (Wait::Transfer, self.deadline.end());
        if self.write_blocked_since.is_some() {
            // Nothing is read meanwhile, so no headers can be late.
            [(Wait::Write, self.write_blocked_since), transfer]
        } else if self.in_flight == 0 {
            [headers, (self.awaited, Some(self.awaited_since))]
        } else if self.footprint.is_multiplexed {
            // The transfer timeout is each stream's, and does not end the connection.
            [headers, (Wait::Transfer, None)]
        } else {
            [headers, transfer]
        }
    }
}

/// A request that is in flight, held until its response has been handed over.
pub(crate) struct InFlight {
    connection: Activity,
    cost: usize,
}

impl InFlight {
    /// Pays for the headers of a request on HTTP/2 or HTTP/3, and begins to follow its stream.
    pub(crate) fn begin_stream<B>(
        &mut self,
        request: &Request<B>,
        deadline: Deadline,
    ) -> StreamProgress {
        self.cost += self.connection.footprint().note_head(request);
        StreamProgress::new(self.connection.clone(), deadline)
    }
}

impl Drop for InFlight {
    fn drop(&mut self) {
        let mut state = self.connection.state();
        state.footprint.end_request(self.cost);
        state.in_flight -= 1;
        state.begin_wait(Wait::Idle);
    }
}

/// The timeouts of a client connection. `None` is no limit.
#[derive(Clone, Copy, Default)]
pub(crate) struct Timeouts {
    /// For a request's headers, from its first byte or from the start of the connection.
    pub(crate) read: Option<Duration>,
    pub(crate) idle: Option<Duration>,
    /// For a client that takes nothing.
    pub(crate) write: Option<Duration>,
    /// How far off the proxy sets the deadline of a new request.
    pub(crate) to_deadline: Option<Duration>,
}

/// What a connection is waiting for. Each has its timeout in [`Timeouts`].
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Wait {
    Headers,
    Idle,
    Write,
    /// The end of a response. This wait starts at its deadline.
    Transfer,
}

/// Two waits, and the start of each that is under way.
type Waits = [(Wait, Option<Instant>); 2];

impl Timeouts {
    fn limit(&self, wait: Wait) -> Option<Duration> {
        match wait {
            Wait::Headers => self.read,
            Wait::Idle => self.idle,
            Wait::Write => self.write,
            Wait::Transfer => Some(TRANSFER_GRACE),
        }
    }

    /// Completes when one of the current waits has lasted too long.
    async fn first_to_expire(&self, current_waits: impl Fn() -> Waits) -> Wait {
        let limits = [self.read, self.idle, self.write, self.to_deadline];
        let Some(shortest) = limits.into_iter().flatten().min() else {
            return pending().await;
        };
        loop {
            let now = Instant::now();
            // A wait that begins during this sleep cannot run out before the sleep ends.
            let mut next_look = now + shortest;
            for (wait, since) in current_waits() {
                if let (Some(since), Some(limit)) = (since, self.limit(wait)) {
                    if since + limit <= now {
                        return wait;
                    }
                    next_look = next_look.min(since + limit);
                }
            }
            sleep_until(next_look).await;
        }
    }
}

impl Wait {
    /// The reason for aborting a response, if this wait can abort one.
    pub(crate) fn as_refusal(self) -> Option<Refusal> {
        match self {
            Self::Write => Some(Refusal::WriteTimeout),
            Self::Transfer => Some(Refusal::TransferTimeout),
            Self::Headers | Self::Idle => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    pub(super) fn new_connection() -> Activity {
        Activity::new(&Memory::default(), CancellationToken::new())
    }

    async fn time_taken(wait: impl Future<Output = ()>) -> Duration {
        let began = Instant::now();
        wait.await;
        began.elapsed()
    }

    #[tokio::test(start_paused = true)]
    async fn lingering_leaves_time_for_what_is_still_on_its_way() {
        for (bytes, wanted) in [
            (0, LINGER),
            (100_000, Duration::from_secs(6)),
            (1 << 30, MAX_DELIVERY_TIME),
        ] {
            let activity = new_connection();
            activity.state().note_handed_over(bytes);
            assert_eq!(
                time_taken(activity.linger(Timeouts::default())).await,
                wanted
            );
        }
    }

    #[tokio::test(start_paused = true)]
    async fn an_eviction_cuts_the_lingering_short() {
        let activity = new_connection();
        activity.state().note_handed_over(1 << 30);
        activity.evict();
        assert_eq!(
            time_taken(activity.linger(Timeouts::default())).await,
            MAX_DELIVERY_TIME_IF_EVICTED
        );
    }

    #[tokio::test(start_paused = true)]
    async fn a_handshake_is_not_soon_taken_for_idle() {
        let plain = new_connection();
        let unfinished = new_connection();
        let finished = new_connection();
        unfinished.note_handshake();
        finished.note_handshake();
        drop(finished.begin_request(Version::HTTP_2, Deadline::default()));
        tokio::time::advance(MIN_IDLE_TIME_IN_HANDSHAKE / 2).await;
        assert_eq!(
            [plain, unfinished, finished].map(|one| one.is_idle_for(LINGER)),
            [true, false, true]
        );
    }

    #[tokio::test(start_paused = true)]
    async fn only_a_new_connection_is_waited_for() {
        let new = new_connection();
        let used = new_connection();
        new.stop();
        used.stop();
        drop(used.begin_request(Version::HTTP_11, Deadline::default()));
        assert_eq!(time_taken(used.stop_requested()).await, Duration::ZERO);
        assert_eq!(time_taken(new.stop_requested()).await, LINGER);
        assert_eq!(time_taken(new.stop_requested()).await, Duration::ZERO);
    }
}
