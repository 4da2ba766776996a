//! What the limiter knows of one fetch: whether it is moving, or is held up by its origin or by its
//! client, and how to end it.

use std::mem;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::body::OriginBody;
use crate::upstream::connect::LEAN_BUFFER_SIZE;
use crate::upstream::origin::FetchSite;

/// The bytes that a fetch takes with the smallest buffers, and those that TLS adds.
const FETCH_COST: usize = 20 << 10;
const TLS_COST: usize = 44 << 10;
/// The bytes that a large body takes on its way out, with the smallest buffers.
pub(crate) const SEND_COST: usize = 32 << 10;

/// How long a fetch has for its headers, and then for its first bytes, before it counts as stalled.
const GRACE: Duration = Duration::from_secs(1);
/// The time that each byte of the body earns. A fetch that is slower than this (just under 16 kB/s)
/// crawls.
const TIME_PER_BYTE: Duration = Duration::from_micros(64);
/// The limit on the time that an origin can have earned.
const MAX_ORIGIN_CREDIT: Duration = Duration::from_millis(1500);
/// The same for a client. One that reads steadily shows no progress until its kernel opens the window
/// again, which with default buffers takes about 128 KiB, and then until hyper wants another chunk.
const MAX_CLIENT_CREDIT: Duration = TIME_PER_BYTE.saturating_mul(200 << 10);
/// The time that a slow client takes for a byte, at least (125 kB/s).
const SLOW_CLIENT_BYTE_TIME: Duration = Duration::from_micros(8);

/// How much of a body its client takes next.
#[derive(Clone, Copy)]
pub(crate) struct ChunkLimit {
    pub(crate) size: usize,
    /// Whether the chunk may have to wait among many others, and so must keep no larger buffer alive.
    pub(crate) needs_copy: bool,
    /// Whether a faster client may yet come to read the same body.
    pub(crate) may_be_joined: bool,
}

impl ChunkLimit {
    /// That of a taker whose pace does not matter, or is not known.
    pub(crate) const ANY: Self = Self {
        size: 128 << 10,
        needs_copy: false,
        may_be_joined: false,
    };
}

/// The place of one fetch, and the memory that it has paid for.
pub(crate) struct FetchSlot {
    pub(in crate::upstream) site: FetchSite,
    state: Mutex<SlotState>,
}

/// The part of a slot that an eviction changes.
struct SlotState {
    pace: Pace,
    is_evicted: bool,
    waker: Option<Waker>,
    /// The body is kept here, since nothing polls it while its client is the slow one. An eviction
    /// can thus close its connection all the same.
    body: Option<OriginBody>,
    /// What has been read of the body and not yet taken. An eviction frees it too.
    buffered: Bytes,
    heap: Charge,
    receive_buffer: Charge,
    /// Keeps room for sending the body, until the headers come.
    starting: Charge,
}

impl FetchSlot {
    /// The bytes that a fetch needs to start.
    pub(super) fn cost(is_tls: bool) -> usize {
        heap_cost(is_tls) + LEAN_BUFFER_SIZE + SEND_COST
    }

    pub(super) fn new(memory: &Memory, is_tls: bool) -> Self {
        let state = SlotState {
            pace: Pace::new(Instant::now()),
            is_evicted: false,
            waker: None,
            body: None,
            buffered: Bytes::new(),
            heap: memory.charge(Use::Fetches, heap_cost(is_tls)),
            receive_buffer: memory.charge(Use::Sockets, LEAN_BUFFER_SIZE),
            starting: memory.charge(Use::Starting, SEND_COST),
        };
        Self {
            site: FetchSite::default(),
            state: state.into(),
        }
    }

    /// Since when the fetch has stalled or crawled, if it has.
    pub(super) fn stalled_since(&self, now: Instant) -> Option<Instant> {
        let state = self.state.lock();
        let since = state.pace.stalls_at();
        if state.is_evicted || since > now {
            return None;
        }
        Some(since)
    }

    /// Closes the connection to the origin, and makes the fetch fail when it is next polled.
    pub(super) fn end(&self) {
        let mut state = self.state.lock();
        state.is_evicted = true;
        state.buffered = Bytes::new();
        let body = state.body.take();
        let waker = state.waker.take();
        drop(state);
        drop(body);
        self.release_memory();
        if let Some(waker) = waker {
            waker.wake();
        }
    }

    pub(super) fn release_memory(&self) {
        let mut state = self.state.lock();
        state.heap.resize(0);
        state.receive_buffer.resize(0);
        state.starting.resize(0);
    }

    /// Completes when the fetch has been evicted.
    pub(crate) fn poll_evicted(&self, cx: &Context<'_>) -> Poll<()> {
        self.state.lock().poll_evicted(cx)
    }

    /// Takes a body, and what has been read of it already.
    pub(crate) fn hold(&self, read: Bytes, rest: OriginBody) {
        let mut state = self.state.lock();
        state.pace = Pace::new(Instant::now());
        state.waker = None;
        if !state.is_evicted {
            state.heap.resize(heap_cost(rest.is_tls()));
            state.starting.resize(0);
            state.buffered = read;
            state.body = Some(rest);
        }
    }

    /// Gives up the body, and keeps its connection if that is cheap.
    pub(crate) fn discard(&self) {
        let body = self.state.lock().body.take();
        if let Some(body) = body {
            body.discard();
        }
    }

    /// Puts back the chunk that was taken last.
    pub(crate) fn put_back(&self, chunk: Bytes) {
        let buffered = &mut self.state.lock().buffered;
        *buffered = [chunk, mem::take(buffered)].concat().into();
    }

    /// Polls the body that the slot holds. Gives the next chunk, and whether that was the last.
    pub(crate) fn poll_chunk(
        &self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let state = &mut *self.state.lock();
        let body = state.body.as_mut().ok_or(Refusal::Evicted)?;
        let mut enough_buffer = state.pace.enough_buffer();
        // A buffer that has shrunk never grows again.
        if enough_buffer.is_some() && limit.may_be_joined && state.heap.memory().is_plentiful() {
            enough_buffer = None;
        }
        body.fit_to_client(limit.size, enough_buffer);
        let mut chunk = mem::take(&mut state.buffered);
        if chunk.is_empty() {
            chunk = match body.poll_chunk(cx)? {
                Poll::Ready(Some(chunk)) => chunk,
                Poll::Ready(None) => return Poll::Ready(Ok((None, true))),
                Poll::Pending => {
                    state.pace.wait_for_origin(Instant::now());
                    return state.poll_evicted(cx).map(|()| Err(Refusal::Evicted));
                }
            };
        }
        // The end of a body is in memory already, and to cut it would only cost more writes.
        if limit.needs_copy || !body.is_finished() {
            state.buffered = chunk.split_off(limit.size.min(chunk.len()));
        }
        if limit.needs_copy {
            chunk = Bytes::copy_from_slice(&chunk);
        }
        let is_last = body.is_finished() && state.buffered.is_empty();
        if !is_last {
            state.pace.hand_over(chunk.len(), Instant::now());
        }
        state.waker = None;
        Poll::Ready(Ok((Some(chunk), is_last)))
    }
}

impl SlotState {
    fn poll_evicted(&mut self, cx: &Context<'_>) -> Poll<()> {
        if self.is_evicted {
            return Poll::Ready(());
        }
        self.waker = Some(cx.waker().clone());
        Poll::Pending
    }
}

fn heap_cost(is_tls: bool) -> usize {
    FETCH_COST + if is_tls { TLS_COST } else { 0 }
}

/// When a fetch counts as stalled, unless more bytes move.
struct Pace {
    /// This clock stands still while the client is waited for.
    origin_stalls_at: Instant,
    client_stalls_at: Instant,
    /// Since when the client has been waited for. `None` while the origin is.
    handed_over_at: Option<Instant>,
    /// The bytes that the client has taken, and how long it was waited for.
    taken: usize,
    client_time: Duration,
}

impl Pace {
    fn new(now: Instant) -> Self {
        Self {
            origin_stalls_at: now + GRACE,
            client_stalls_at: now + GRACE,
            handed_over_at: None,
            taken: 0,
            client_time: Duration::ZERO,
        }
    }

    fn stalls_at(&self) -> Instant {
        match self.handed_over_at {
            Some(_) => self.client_stalls_at,
            None => self.origin_stalls_at,
        }
    }

    fn wait_for_origin(&mut self, now: Instant) {
        if let Some(since) = self.handed_over_at.take() {
            self.origin_stalls_at += now - since;
            self.client_time += now - since;
        }
    }

    /// The receive buffer that is enough for the client, if it is slow. One that has taken much may be a
    /// player that has paused, and keeps more.
    fn enough_buffer(&self) -> Option<usize> {
        let bytes = u32::try_from(self.taken).unwrap_or(u32::MAX);
        let is_slow = self.client_time > GRACE.max(SLOW_CLIENT_BYTE_TIME * bytes);
        is_slow.then_some(self.taken / 8)
    }

    /// Notes that bytes of the origin's are on their way to the client.
    fn hand_over(&mut self, bytes: usize, now: Instant) {
        self.wait_for_origin(now);
        self.handed_over_at = Some(now);
        self.taken = self.taken.saturating_add(bytes);
        let earned = TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
        for (stalls_at, max_credit) in [
            (&mut self.origin_stalls_at, MAX_ORIGIN_CREDIT),
            (&mut self.client_stalls_at, MAX_CLIENT_CREDIT),
        ] {
            // A fetch that has been stalled for long need only make up for its last second.
            let since = (*stalls_at).max(now.checked_sub(GRACE).unwrap_or(now));
            *stalls_at = (since + earned).min(now + max_credit);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tenths of a second at which a fetch is stalled, if it moves these bytes in each. Between
    /// them it waits for its origin, or else for its client.
    fn stalled_tenths(waits_for_origin: bool, bytes: impl Fn(u32) -> usize) -> Vec<u32> {
        let began = Instant::now();
        let mut pace = Pace::new(began);
        let stalled = (1..=1000).filter(|&tenth| {
            let now = began + Duration::from_millis(100) * tenth;
            if bytes(tenth) > 0 {
                pace.hand_over(bytes(tenth), now);
            }
            if waits_for_origin {
                pace.wait_for_origin(now);
            }
            pace.stalls_at() <= now
        });
        stalled.collect()
    }

    /// So many bytes at once, at a mean rate in kB/s.
    fn bursts(size: u32, rate: u32) -> impl Fn(u32) -> usize {
        move |tenth| ((tenth - 1) % (size / rate / 100) == 0) as usize * size as usize
    }

    #[test]
    fn a_trickle_counts_as_stalled_and_steady_or_bursty_progress_does_not() {
        for waits_for_origin in [true, false] {
            let stalled = |bytes: &dyn Fn(u32) -> usize| stalled_tenths(waits_for_origin, bytes);
            assert_eq!(stalled(&|_| 1), (11..=1000).collect::<Vec<_>>());
            assert_eq!(stalled(&|_| 1600), [0; 0]);
            assert_eq!(stalled(&bursts(64_000, 64)), [0; 0]);
        }
    }

    #[test]
    fn a_fast_start_earns_little_and_a_recovery_is_seen_at_once() {
        let twice = |tenth| usize::from([1, 990].contains(&tenth)) << 30;
        assert_eq!(stalled_tenths(true, twice), (16..990).collect::<Vec<_>>());
        assert_eq!(stalled_tenths(false, twice), (133..990).collect::<Vec<_>>());
    }

    #[test]
    fn a_client_at_16_kb_a_second_may_take_them_in_bursts_and_one_at_12_may_not() {
        assert_eq!(stalled_tenths(false, bursts(192_000, 16)), [0; 0]);
        assert_ne!(stalled_tenths(false, bursts(192_000, 12)), [0; 0]);
    }

    #[test]
    fn a_client_is_slow_by_its_own_time_alone() {
        for (bytes, waits_for_origin, enough) in [
            (3000, false, Some(7500)),
            (3000, true, None),
            (13_000, false, None),
        ] {
            let began = Instant::now();
            let mut pace = Pace::new(began);
            for tenth in 0..20 {
                let now = began + Duration::from_millis(100) * tenth;
                pace.hand_over(bytes, now);
                if waits_for_origin {
                    pace.wait_for_origin(now);
                }
            }
            assert_eq!(pace.enough_buffer(), enough);
        }
    }

    #[test]
    fn an_origin_is_not_blamed_for_the_time_that_its_client_took() {
        let began = Instant::now();
        let mut pace = Pace::new(began);
        let later = began + Duration::from_secs(9);
        pace.hand_over(1 << 20, began);
        pace.wait_for_origin(later);
        assert_eq!(pace.stalls_at(), later + MAX_ORIGIN_CREDIT);
    }
}
