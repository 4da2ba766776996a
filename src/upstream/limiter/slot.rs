//! What the limiter knows of one fetch: whether it is moving, and how to end it.

use std::mem;
use std::task::{Context, Poll, Waker};

use bytes::Bytes;
use parking_lot::Mutex;
use tokio::time::Instant;

use super::pace::Pace;
use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::client::OriginBody;
use crate::upstream::connect::LEAN_BUFFER_SIZE;
use crate::upstream::site::FetchSite;

/// The bytes that a fetch takes with the smallest buffers, and those that TLS adds.
const FETCH_COST: usize = 20 << 10;
const TLS_COST: usize = 44 << 10;
/// The bytes that a large body takes on its way out, with the smallest buffers.
pub(crate) const SEND_COST: usize = 32 << 10;

/// How much of a body its client takes next.
#[derive(Clone, Copy)]
pub(crate) struct ChunkLimit {
    pub(crate) size: usize,
    /// Whether the chunk may have to wait among many others, and so must keep no larger buffer alive.
    pub(crate) needs_copy: bool,
    /// Whether a faster client may yet come to read the same body.
    pub(crate) may_be_joined: bool,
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

impl ChunkLimit {
    /// That of a taker whose pace does not matter, or is not known.
    pub(crate) const ANY: Self = Self {
        size: 128 << 10,
        needs_copy: false,
        may_be_joined: false,
    };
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
        Some(state.pace.stalls_at()).filter(|&since| !state.is_evicted && since <= now)
    }

    /// Closes the connection to the origin, and makes the fetch fail when it is next polled.
    pub(super) fn end(&self) {
        let mut state = self.state.lock();
        state.is_evicted = true;
        state.buffered = Bytes::new();
        let (body, waker) = (state.body.take(), state.waker.take());
        drop((state, body));
        self.release_memory();
        waker.into_iter().for_each(Waker::wake);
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
    pub(crate) fn poll_chunk(
        &self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<(Option<Bytes>, bool), Refusal>> {
        let state = &mut *self.state.lock();
        let body = state.body.as_mut().ok_or(Refusal::Evicted)?;
        let mut enough_buffer = state.pace.enough_buffer();
        // A buffer that has shrunk never grows again.
        enough_buffer.take_if(|_| limit.may_be_joined && state.heap.memory().is_plentiful());
        body.fit_to_client(limit.size, enough_buffer);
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
    FETCH_COST + usize::from(is_tls) * TLS_COST
}
