//! What the limiter knows of one fetch: whether it is moving, and how to end it.

use std::mem;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use crate::refusal::Refusal;
use crate::upstream::client::OriginBody;
use crate::upstream::site::FetchSite;

/// How long a fetch has for its headers, and then for its first bytes, before it counts as stalled.
const GRACE: Duration = Duration::from_secs(1);
/// The time that each byte of the body earns. A fetch that is slower than this (16 kB/s) crawls.
const TIME_PER_BYTE: Duration = Duration::from_micros(60);
/// The limit on the time that a fetch can have earned. It is over a second, since a steady client
/// takes its bytes in large bursts.
const MAX_EARNED_TIME: Duration = Duration::from_millis(1500);

/// One of the `--max-requests` slots, while a fetch holds it.
pub(crate) struct FetchSlot {
    pub(crate) site: FetchSite,
    state: Mutex<SlotState>,
}

/// The part of a slot that an eviction changes.
struct SlotState {
    /// When the fetch counts as stalled, unless more bytes move.
    stalls_at: Instant,
    is_evicted: bool,
    waker: Option<Waker>,
    /// The body is kept here, since nothing polls it while its client is the slow one. An eviction
    /// can thus close its connection all the same.
    body: Option<OriginBody>,
    /// What has been read of the body and not yet taken. An eviction frees it too.
    buffered: Bytes,
}

impl FetchSlot {
    pub(super) fn new() -> Self {
        let state = SlotState {
            stalls_at: Instant::now() + GRACE,
            is_evicted: false,
            waker: None,
            body: None,
            buffered: Bytes::new(),
        };
        Self {
            site: FetchSite::default(),
            state: state.into(),
        }
    }

    /// Since when the fetch has stalled or crawled, if it has.
    pub(super) fn stalled_since(&self, now: Instant) -> Option<Instant> {
        let state = self.state.lock();
        (!state.is_evicted && state.stalls_at <= now).then_some(state.stalls_at)
    }

    /// Closes the connection to the origin, and makes the fetch fail when it is next polled.
    pub(super) fn end(&self) {
        let mut state = self.state.lock();
        state.is_evicted = true;
        state.buffered = Bytes::new();
        let (body, waker) = (state.body.take(), state.waker.take());
        drop((state, body));
        waker.into_iter().for_each(Waker::wake);
    }

    /// Completes when the fetch has been evicted.
    pub(crate) fn poll_evicted(&self, cx: &Context<'_>) -> Poll<()> {
        self.state.lock().poll_evicted(cx)
    }

    /// Takes a body, and what has been read of it already.
    pub(crate) fn hold(&self, read: Bytes, rest: OriginBody) {
        let mut state = self.state.lock();
        state.stalls_at = Instant::now() + GRACE;
        state.waker = None;
        if !state.is_evicted {
            (state.buffered, state.body) = (read, Some(rest));
        }
    }

    /// Puts back the chunk that was taken last, which must have been taken whole.
    pub(crate) fn put_back(&self, chunk: Bytes) {
        self.state.lock().buffered = chunk;
    }

    /// Polls the body that the slot holds. Gives the next chunk, and whether that was the last.
    ///
    /// A chunk with a `max_size` is a copy, so that it keeps no read buffer alive outside the slot.
    pub(crate) fn poll_chunk(
        &self,
        cx: &mut Context<'_>,
        max_size: Option<usize>,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let state = &mut *self.state.lock();
        let body = state.body.as_mut().ok_or(Refusal::Evicted)?;
        let mut chunk = match mem::take(&mut state.buffered) {
            buffered if !buffered.is_empty() => buffered,
            _ => match body.poll_chunk(cx)? {
                Poll::Ready(Some(chunk)) => chunk,
                Poll::Ready(None) => return Poll::Ready(Ok((None, true))),
                Poll::Pending => return state.poll_evicted(cx).map(|()| Err(Refusal::Evicted)),
            },
        };
        if let Some(max_size) = max_size {
            state.buffered = chunk.split_off(max_size.min(chunk.len()));
            chunk = Bytes::copy_from_slice(&chunk);
        }
        let is_last = body.is_finished() && state.buffered.is_empty();
        if !is_last {
            state.stalls_at = postponed(state.stalls_at, chunk.len(), Instant::now());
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

/// When a fetch counts as stalled, after `bytes` more have moved.
fn postponed(stalls_at: Instant, bytes: usize, now: Instant) -> Instant {
    let earned = TIME_PER_BYTE * u32::try_from(bytes).unwrap_or(u32::MAX);
    // A fetch that has been stalled for long need only make up for its last second.
    let since = stalls_at.max(now.checked_sub(GRACE).unwrap_or(now));
    (since + earned).min(now + MAX_EARNED_TIME)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The tenths of a second at which a fetch is stalled, if it moves these bytes in each.
    fn stalled_tenths(bytes: impl Fn(u32) -> usize) -> Vec<u32> {
        let began = Instant::now();
        let mut stalls_at = began + GRACE;
        Vec::from_iter((1..=100).filter(|&tenth| {
            let now = began + Duration::from_millis(100) * tenth;
            stalls_at = postponed(stalls_at, bytes(tenth), now);
            stalls_at <= now
        }))
    }

    #[test]
    fn a_trickle_counts_as_stalled_and_steady_or_bursty_progress_does_not() {
        assert_eq!(stalled_tenths(|_| 1), Vec::from_iter(11..=100));
        assert_eq!(stalled_tenths(|_| 2000), [0; 0]);
        assert_eq!(
            stalled_tenths(|tenth| usize::from(tenth % 10 == 1) << 16),
            [0; 0]
        );
    }

    #[test]
    fn a_fast_start_earns_little_and_a_recovery_is_seen_at_once() {
        let burst_at = |tenths: [u32; 2]| move |tenth| usize::from(tenths.contains(&tenth)) << 30;
        assert_eq!(stalled_tenths(burst_at([1, 90])), Vec::from_iter(16..90));
    }
}
