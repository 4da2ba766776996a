//! What the limiter knows of one fetch: whether it is moving, and how to end it.

use std::mem;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::pace::Pace;
use crate::refusal::Refusal;
use crate::upstream::client::OriginBody;
use crate::upstream::site::FetchSite;

/// The limit on a chunk. hyper takes two of these for one write, and the next when one has gone.
const MAX_CHUNK_SIZE: usize = 63 << 10;

/// One of the `--max-requests` slots, while a fetch holds it.
pub(crate) struct FetchSlot {
    pub(crate) site: FetchSite,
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
}

impl FetchSlot {
    pub(super) fn new() -> Self {
        let state = SlotState {
            pace: Pace::new(Instant::now()),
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
        Some(state.pace.stalls_at()).filter(|&since| !state.is_evicted && since <= now)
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
        state.pace = Pace::new(Instant::now());
        state.waker = None;
        if !state.is_evicted {
            (state.buffered, state.body) = (read, Some(rest));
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
                Poll::Pending => {
                    state.pace.wait_for_origin(Instant::now());
                    return state.poll_evicted(cx).map(|()| Err(Refusal::Evicted));
                }
            },
        };
        state.buffered = chunk.split_off(max_size.unwrap_or(MAX_CHUNK_SIZE).min(chunk.len()));
        if max_size.is_some() {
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
