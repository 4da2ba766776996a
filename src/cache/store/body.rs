//! A body that one writer fills and any number of clients follow, each at its own pace.

use std::ops::Range;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use parking_lot::RwLock;
use tokio::sync::Notify;
use tokio::sync::futures::OwnedNotified;

use super::reservation::{ALLOCATION_COST, Reservation};
use crate::refusal::Refusal;
use crate::upstream::ValidatedBody;

/// The size of each block of a body, its last one too, so that any block fits the hole that another
/// leaves. With allocations of all sizes, fragmentation took over half of the cache.
const BLOCK_SIZE: usize = 4 << 10;

/// The limit on a chunk that is copied out for a client. It spans several blocks, since each chunk
/// can be a write of its own.
const MAX_CHUNK_SIZE: usize = 64 << 10;

/// The body of an entry, which clients can read while it fills.
pub(crate) struct StoredBody {
    state: RwLock<BodyState>,
    has_changed: Arc<Notify>,
}

/// The part of a [`StoredBody`] that is under its lock.
struct BodyState {
    /// The bytes. Every block but the last is full.
    blocks: Vec<Vec<u8>>,
    filled: usize,
    /// Declared, or else known once the body is whole.
    length: Option<usize>,
    end: Option<BodyEnd>,
    reservation: Reservation,
}

/// How the filling of a body ended.
pub(crate) enum BodyEnd {
    Complete,
    Aborted(Refusal),
    /// It outgrew what the cache can hold. The leader, its only client, takes the rest from the
    /// origin.
    TooLarge(Option<Box<ValidatedBody>>),
}

impl StoredBody {
    /// The bytes to reserve for a body of this length.
    fn cost(bytes: usize) -> usize {
        let block = BLOCK_SIZE + 2 * size_of::<Vec<u8>>() + ALLOCATION_COST;
        // Even an empty body pays for one block, so that small allocations stay a small share of
        // the cache.
        size_of::<Self>()
            + size_of::<Notify>()
            + 2 * ALLOCATION_COST
            + block * bytes.div_ceil(BLOCK_SIZE).max(1)
    }

    /// An empty body, with nothing reserved for it yet.
    pub(crate) fn new(length: Option<usize>) -> Self {
        let blocks = Vec::with_capacity(length.unwrap_or(0).div_ceil(BLOCK_SIZE));
        let state = BodyState {
            blocks,
            filled: 0,
            length,
            end: None,
            reservation: Reservation::default(),
        };
        Self {
            state: state.into(),
            has_changed: Arc::default(),
        }
    }

    pub(crate) fn length(&self) -> Option<usize> {
        self.state.read().length
    }

    pub(crate) fn weight(&self) -> usize {
        self.state.read().reservation.bytes()
    }

    /// The further bytes to reserve so that the body can hold `total`.
    pub(super) fn shortfall(&self, total: usize) -> usize {
        Self::cost(total).saturating_sub(self.weight())
    }

    pub(super) fn absorb(&self, more: Reservation) {
        self.state.write().reservation.absorb(more);
    }

    pub(crate) fn push(&self, chunk: &[u8]) {
        let state = &mut *self.state.write();
        let space = state.filled.next_multiple_of(BLOCK_SIZE) - state.filled;
        let (fitting, rest) = chunk.split_at(chunk.len().min(space));
        if let Some(last) = state.blocks.last_mut() {
            last.extend_from_slice(fitting);
        }
        state.blocks.extend(rest.chunks(BLOCK_SIZE).map(|piece| {
            let mut block = Vec::with_capacity(BLOCK_SIZE);
            block.extend_from_slice(piece);
            block
        }));
        state.filled += chunk.len();
        self.has_changed.notify_waiters();
    }

    /// Ends the body. Only the first call counts.
    pub(crate) fn end(&self, end: BodyEnd) {
        let state = &mut *self.state.write();
        if let BodyEnd::Complete = state.end.get_or_insert(end) {
            state.length = Some(state.filled);
        }
        self.has_changed.notify_waiters();
    }
}

impl BodyState {
    /// The start of the range, if any of it has arrived.
    fn chunk(&self, wanted: &Range<usize>, max_size: usize) -> Option<Bytes> {
        let length = wanted
            .end
            .min(self.filled)
            .checked_sub(wanted.start)?
            .min(max_size);
        let mut chunk = Vec::with_capacity(length);
        while chunk.len() < length {
            let index = wanted.start + chunk.len();
            let rest = self
                .blocks
                .get(index / BLOCK_SIZE)?
                .get(index % BLOCK_SIZE..)?;
            chunk.extend_from_slice(rest.get(..length - chunk.len()).unwrap_or(rest));
        }
        (length > 0).then(|| chunk.into())
    }
}

/// One client's position in a [`StoredBody`].
pub(crate) struct BodyReader {
    body: Arc<StoredBody>,
    left: Range<usize>,
    change: Option<Pin<Box<OwnedNotified>>>,
}

/// What a [`BodyReader`] yields next.
pub(crate) enum BodyEvent {
    Chunk(Bytes),
    End,
    /// What follows comes straight from the origin.
    Rest(Box<ValidatedBody>),
}

impl BodyReader {
    pub(crate) fn new(body: Arc<StoredBody>, range: Range<usize>) -> Self {
        Self {
            body,
            left: range,
            change: None,
        }
    }

    pub(crate) fn is_finished(&self) -> bool {
        self.left.is_empty()
    }

    pub(crate) fn poll_event(
        &mut self,
        cx: &mut Context<'_>,
        max_chunk_size: Option<usize>,
    ) -> Poll<Result<BodyEvent, Refusal>> {
        let max_size = max_chunk_size.unwrap_or(MAX_CHUNK_SIZE);
        while !self.is_finished() {
            if let Some(change) = &mut self.change {
                ready!(change.as_mut().poll(cx));
                self.change = None;
            }
            if let Some(chunk) = self.body.state.read().chunk(&self.left, max_size) {
                self.left.start += chunk.len();
                return Poll::Ready(Ok(BodyEvent::Chunk(chunk)));
            }
            let state = &mut *self.body.state.write();
            match &mut state.end {
                _ if state.filled > self.left.start => {}
                // The future is made under the lock, so it misses no change.
                None => {
                    self.change = Some(Box::pin(
                        Arc::clone(&self.body.has_changed).notified_owned(),
                    ))
                }
                Some(BodyEnd::Complete) => break,
                Some(BodyEnd::Aborted(cause)) => return Poll::Ready(Err(cause.clone())),
                Some(BodyEnd::TooLarge(rest)) => {
                    return Poll::Ready(rest.take().map(BodyEvent::Rest).ok_or(Refusal::Cancelled));
                }
            }
        }
        Poll::Ready(Ok(BodyEvent::End))
    }
}

#[cfg(test)]
mod tests {
    use std::task::Waker;

    use proptest::prelude::*;

    use super::*;
    use crate::cache::store::Usage;

    /// Reads what has arrived. True if that is the whole body.
    fn drain(reader: &mut BodyReader, into: &mut Vec<u8>) -> bool {
        loop {
            match reader.poll_event(&mut Context::from_waker(Waker::noop()), None) {
                Poll::Ready(Ok(BodyEvent::Chunk(chunk))) => into.extend(chunk),
                other => return matches!(other, Poll::Ready(Ok(BodyEvent::End))),
            }
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded::cases(64))]

        #[test]
        fn readers_get_their_bytes_however_the_body_is_cut_into_chunks(
            sizes in prop::collection::vec(prop_oneof![0..3_usize, Just(BLOCK_SIZE), 0..3 * BLOCK_SIZE], 0..6),
            is_declared: bool,
            shares in [0.0..=1.0, 0.0..=1.0],
        ) {
            let whole = Vec::from_iter((0..sizes.iter().sum()).map(|index: usize| (index % 251) as u8));
            let in_use = Usage::default();
            let length = is_declared.then_some(whole.len());
            let body = Arc::new(StoredBody::new(length));
            body.absorb(in_use.reserve(body.shortfall(length.unwrap_or(0))));
            let (mut follower, mut followed) = (BodyReader::new(Arc::clone(&body), 0..usize::MAX ), Vec::new());
            for size in sizes {
                let total = followed.len() + size;
                body.absorb(in_use.reserve(body.shortfall(total)));
                body.push(&whole[followed.len()..total]);
                prop_assert!(!drain(&mut follower, &mut followed) && followed == whole[..total]);
            }
            body.end(BodyEnd::Complete);
            prop_assert!(drain(&mut follower, &mut followed) && followed == whole);

            let [one, other] = shares.map(|share: f64| (share * whole.len() as f64) as usize);
            let (range, mut part) = (one.min(other)..one.max(other), Vec::new());
            prop_assert!(drain(&mut BodyReader::new(body, range.clone()), &mut part) && part == whole[range]);
            prop_assert_eq!(in_use.bytes(), StoredBody::cost(whole.len()));
            drop(follower);
            prop_assert_eq!(in_use.bytes(), 0);
        }
    }
}
