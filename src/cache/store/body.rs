//! A body that one writer fills and any number of clients follow, each at its own pace.

use std::ops::Range;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use parking_lot::RwLock;
use slab::Slab;

use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use crate::upstream::{ChunkLimit, ValidatedBody};

/// The size of each block of a body, its last one too, so that any block fits the hole that another
/// leaves. With blocks of all sizes, a change in the mix of images nearly doubled the cache's memory.
const BLOCK_SIZE: usize = 4 << 10;
/// The bytes that the allocator and a reference count add to each allocation.
pub(super) const ALLOCATION_COST: usize = 48;

/// The body of an entry, which clients can read while it fills.
pub(crate) struct StoredBody(RwLock<BodyState>);

/// What is under the lock of a [`StoredBody`].
#[derive(Default)]
struct BodyState {
    /// The bytes. Every block but the last is full.
    blocks: Vec<Vec<u8>>,
    /// The last of the bytes so far, which are all that is held of a body that has outgrown the cache.
    passing: Option<Bytes>,
    filled: u64,
    /// Declared, or else known once the body is whole.
    length: Option<u64>,
    end: Option<BodyEnd>,
    /// It lives with the blocks, so an evicted body counts for as long as a client holds it.
    charge: Option<Charge>,
    /// Set while it is filled only as far as its one reader has asked.
    pacing: Option<Pacing>,
    /// The readers that began before the body was whole, each with a waker if it has read all there is.
    followers: Slab<Option<Waker>>,
    /// The number of those wakers, so that a crowd's readers need not each look through all the others.
    waiting: usize,
}

/// What the one reader of a body has asked of its writer.
#[derive(Default)]
struct Pacing {
    /// How far it had read when it last asked.
    taken: u64,
    wanted: Option<usize>,
    writer: Option<Waker>,
}

/// How the filling of a body ended.
pub(crate) enum BodyEnd {
    Complete,
    Aborted(Refusal),
    /// It outgrew what the cache can hold, or gave way. Its readers take the rest from the origin a
    /// chunk at a time, at the pace of the slowest.
    Outgrown(Box<ValidatedBody>),
}

impl StoredBody {
    /// The bytes to reserve for a body of this length.
    fn cost(length: usize) -> usize {
        let block = BLOCK_SIZE + 2 * size_of::<Vec<u8>>() + ALLOCATION_COST;
        // Even an empty body pays for one block, so that small allocations stay a small share of
        // the cache.
        size_of::<Self>() + 2 * ALLOCATION_COST + block * length.div_ceil(BLOCK_SIZE).max(1)
    }

    /// An empty body, with nothing reserved for it yet.
    pub(crate) fn new(length: Option<u64>) -> Self {
        Self(RwLock::new(BodyState {
            length,
            ..BodyState::default()
        }))
    }

    pub(crate) fn length(&self) -> Option<u64> {
        self.0.read().length
    }

    pub(crate) fn weight(&self) -> usize {
        self.0.read().charge.as_ref().map_or(0, Charge::bytes)
    }

    /// The further bytes to reserve so that the body can hold `total`.
    pub(crate) fn shortfall(&self, total: u64) -> usize {
        Self::cost(total as usize).saturating_sub(self.weight())
    }

    pub(super) fn charge(&self, memory: &Memory, more: usize) {
        let mut state = self.0.write();
        let charge = state
            .charge
            .get_or_insert_with(|| memory.charge(Use::Cache, 0));
        charge.resize(charge.bytes() + more);
    }

    /// Makes its writer keep the pace of its one reader.
    pub(crate) fn pace(&self) {
        self.0.write().pacing = Some(Pacing::default());
    }

    /// Lets its writer go at the origin's pace.
    pub(crate) fn hurry(&self) {
        let pacing = self.0.write().pacing.take();
        if let Some(writer) = pacing.and_then(|pacing| pacing.writer) {
            writer.wake();
        }
    }

    pub(crate) fn is_paced(&self) -> bool {
        self.0.read().pacing.is_some()
    }

    /// Waits until more is wanted, and says how much.
    pub(crate) fn poll_wanted(&self, cx: &Context<'_>) -> Poll<usize> {
        let Some(pacing) = &mut self.0.write().pacing else {
            return Poll::Ready(ChunkLimit::ANY.size);
        };
        pacing.writer = Some(cx.waker().clone());
        pacing.wanted.take().map_or(Poll::Pending, Poll::Ready)
    }

    pub(crate) fn push(&self, chunk: &[u8]) {
        let state = &mut *self.0.write();
        let room = state
            .blocks
            .last()
            .map_or(0, |last| BLOCK_SIZE - last.len());
        let (fitting, rest) = chunk.split_at(room.min(chunk.len()));
        if let Some(last) = state.blocks.last_mut() {
            last.extend_from_slice(fitting);
        }
        state.blocks.extend(rest.chunks(BLOCK_SIZE).map(new_block));
        state.filled += chunk.len() as u64;
        if let Some(pacing) = &mut state.pacing {
            pacing.wanted = None;
        }
        state.wake();
    }

    pub(crate) fn end(&self, end: BodyEnd) {
        let state = &mut *self.0.write();
        match (&end, state.pacing.take()) {
            (BodyEnd::Complete, _) => state.length = Some(state.filled),
            // Its reader may have paused, and must not keep what it has taken.
            (BodyEnd::Outgrown(_), Some(Pacing { taken, .. })) => {
                let unread = state.chunk(&(taken..state.filled), usize::MAX);
                state.keep_only(unread.unwrap_or_default());
            }
            _ => {}
        }
        state.end = Some(end);
        state.wake();
    }
}

impl BodyState {
    /// A copy of the start of a range, which has arrived. `None` if that is no longer held.
    fn chunk(&self, wanted: &Range<u64>, max_size: usize) -> Option<Bytes> {
        let length = (wanted.end.min(self.filled) - wanted.start).min(max_size as u64) as usize;
        if let Some(passing) = &self.passing {
            let start = (wanted.start + passing.len() as u64).checked_sub(self.filled)? as usize;
            return passing
                .get(start..start + length)
                .map(Bytes::copy_from_slice);
        }
        let mut chunk = Vec::with_capacity(length);
        while chunk.len() < length {
            let index = wanted.start as usize + chunk.len();
            let block = self.blocks.get(index / BLOCK_SIZE)?;
            let rest = block.get(index % BLOCK_SIZE..)?;
            chunk.extend_from_slice(rest.get(..length - chunk.len()).unwrap_or(rest));
        }
        Some(chunk.into())
    }

    /// Waits until there is more than a follower has read. False if there never will be.
    fn poll_more(
        &mut self,
        cx: &mut Context<'_>,
        follower: Option<usize>,
        limit: ChunkLimit,
    ) -> Poll<Result<bool, Refusal>> {
        match &self.end {
            Some(BodyEnd::Complete) => return Poll::Ready(Ok(false)),
            Some(BodyEnd::Aborted(cause)) => return Poll::Ready(Err(cause.clone())),
            Some(BodyEnd::Outgrown(_)) | None => {}
        }
        if let Some(key) = follower
            && let Some(waker) = self.followers.get_mut(key)
            && waker.replace(cx.waker().clone()).is_none()
        {
            self.waiting += 1;
        }
        if let Some(pacing) = &mut self.pacing {
            pacing.taken = self.filled;
            pacing.wanted = Some(limit.size);
            if let Some(writer) = pacing.writer.take() {
                writer.wake();
            }
        }
        let Some(BodyEnd::Outgrown(rest)) = &mut self.end else {
            return Poll::Pending;
        };
        if self.waiting < self.followers.len() {
            return Poll::Pending;
        }
        match ready!(rest.poll_chunk(cx, limit)) {
            Ok(Some(chunk)) => {
                self.filled += chunk.len() as u64;
                self.keep_only(chunk);
            }
            Ok(None) => self.end = Some(BodyEnd::Complete),
            Err(cause) => self.end = Some(BodyEnd::Aborted(cause)),
        }
        self.wake();
        Poll::Ready(Ok(true))
    }

    fn keep_only(&mut self, last_bytes: Bytes) {
        self.passing = Some(last_bytes);
        self.blocks = Vec::new();
        self.charge = None;
    }

    fn wake(&mut self) {
        if self.waiting == 0 {
            return;
        }
        self.waiting = 0;
        for waker in self
            .followers
            .iter_mut()
            .filter_map(|(_, waker)| waker.take())
        {
            waker.wake();
        }
    }
}

fn new_block(bytes: &[u8]) -> Vec<u8> {
    let mut block = Vec::with_capacity(BLOCK_SIZE);
    block.extend_from_slice(bytes);
    block
}

/// One client's position in a [`StoredBody`].
pub(crate) struct BodyReader {
    body: Arc<StoredBody>,
    /// The body's length, if that was known at the start.
    pub(crate) length: Option<u64>,
    /// The bytes that it has yet to read.
    pub(crate) left: Range<u64>,
    /// Its key among the followers.
    follower: Option<usize>,
}

impl BodyReader {
    /// A reader of the whole body.
    pub(crate) fn new(body: &Arc<StoredBody>) -> Self {
        let state = body.0.read();
        let mut reader = Self {
            body: Arc::clone(body),
            length: state.length,
            left: 0..state.length.unwrap_or(u64::MAX),
            follower: None,
        };
        if !matches!(state.end, Some(BodyEnd::Complete)) {
            drop(state);
            reader.follower = Some(body.0.write().followers.insert(None));
        }
        reader
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.left.is_empty()
    }

    pub(crate) fn poll_chunk(
        &mut self,
        cx: &mut Context<'_>,
        limit: ChunkLimit,
    ) -> Poll<Result<Option<Bytes>, Refusal>> {
        while !self.is_finished() {
            let state = self.body.0.read();
            if self.left.start < state.filled {
                // It finds nothing if it began after the others had gone on without it.
                let Some(chunk) = state.chunk(&self.left, limit.size) else {
                    return Poll::Ready(Err(Refusal::Cancelled));
                };
                self.left.start += chunk.len() as u64;
                return Poll::Ready(Ok(Some(chunk)));
            }
            drop(state);
            let state = &mut *self.body.0.write();
            let has_read_all = self.left.start >= state.filled;
            if has_read_all && !ready!(state.poll_more(cx, self.follower, limit))? {
                break;
            }
        }
        Poll::Ready(Ok(None))
    }
}

impl Drop for BodyReader {
    fn drop(&mut self) {
        if let Some(key) = self.follower {
            let state = &mut *self.body.0.write();
            state.followers.try_remove(key);
            // The others may have been waiting for this one.
            state.wake();
            // The slots are not charged for, so they must not stay with a stored body.
            if state.followers.is_empty() {
                state.followers = Slab::new();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// Reads what has arrived. True if that is the whole body.
    fn drain(reader: &mut BodyReader, into: &mut Vec<u8>, size: usize) -> bool {
        let limit = ChunkLimit {
            size,
            ..ChunkLimit::ANY
        };
        loop {
            match reader.poll_chunk(&mut Context::from_waker(Waker::noop()), limit) {
                Poll::Ready(Ok(Some(chunk))) => into.extend(chunk),
                other => return matches!(other, Poll::Ready(Ok(None))),
            }
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(64))]

        #[test]
        fn readers_get_their_bytes_however_the_body_is_cut_into_chunks(
            sizes in prop::collection::vec(prop_oneof![0..3_usize, Just(BLOCK_SIZE), 0..3 * BLOCK_SIZE], 0..6),
            is_declared: bool,
            max_size in prop_oneof![1..2 * BLOCK_SIZE, Just(usize::MAX)],
            shares in [0.0..=1.0, 0.0..=1.0],
        ) {
            let whole: Vec<_> = (0..sizes.iter().sum()).map(|index: usize| (index % 251) as u8).collect();
            let memory = Memory::default();
            let length = is_declared.then_some(whole.len() as u64);
            let body = Arc::new(StoredBody::new(length));
            body.charge(&memory, body.shortfall(length.unwrap_or(0)));
            let mut follower = BodyReader::new(&body);
            follower.left = 0..u64::MAX;
            let mut followed = Vec::new();
            for size in sizes {
                let total = followed.len() + size;
                body.charge(&memory, body.shortfall(total as u64));
                body.push(&whole[followed.len()..total]);
                prop_assert!(!drain(&mut follower, &mut followed, max_size) && followed == whole[..total]);
            }
            body.end(BodyEnd::Complete);
            prop_assert!(drain(&mut follower, &mut followed, max_size) && followed == whole);

            let mut ends = shares.map(|share: f64| (share * whole.len() as f64) as usize);
            ends.sort_unstable();
            let range = ends[0]..ends[1];
            let mut part = Vec::new();
            let mut reader = BodyReader::new(&body);
            reader.left = range.start as u64..range.end as u64;
            prop_assert!(drain(&mut reader, &mut part, max_size) && part == whole[range]);
            drop(reader);
            drop(body);
            prop_assert_eq!(memory.used(Use::Cache), StoredBody::cost(whole.len()));
            drop(follower);
            prop_assert_eq!(memory.used(Use::Cache), 0);
        }
    }
}
