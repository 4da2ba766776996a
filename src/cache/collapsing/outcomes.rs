//! What the cache remembers for a while about fetches that stored nothing.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::Duration;

use http::StatusCode;
use lru::LruCache;
use tokio::time::Instant;

/// How long a key is not collapsed after a response that could not be shared.
const HIT_FOR_PASS_LIFETIME: Duration = Duration::from_secs(60);
/// How long such a key is collapsed all the same, after an outage.
pub(super) const OUTAGE_LIFETIME: Duration = Duration::from_secs(10);
/// The bytes that one outcome takes.
const OUTCOME_COST: usize = 112;
/// The part of the cache's size that is set aside for outcomes, as a divisor.
const OUTCOMES_SHARE: usize = 100;
const MAX_OUTCOMES: usize = 1 << 16;

/// Recent outcomes, each with its expiry. They are kept out of the store, so that they evict no image.
pub(super) struct Outcomes {
    /// By the hash of an [`Outcome`]. A pause has the status that asked for it.
    by_hash: LruCache<u64, (Instant, Option<StatusCode>)>,
    hasher: RandomState,
}

/// What has happened to a key or a URL.
#[derive(Hash)]
pub(super) enum Outcome<'a> {
    /// The key's last response could not be shared.
    HitForPass(&'a [u8]),
    /// The key's stale entry has been served in place of a failure.
    Outage(&'a [u8]),
    /// The URL's origin has asked for a pause.
    Pause(&'a [u8]),
}

impl Outcomes {
    /// The table for a cache of this size, and the bytes that it takes from that.
    pub(super) fn for_cache(size: usize) -> (Self, usize) {
        let count = (size / OUTCOMES_SHARE / OUTCOME_COST).min(MAX_OUTCOMES);
        let outcomes = Self {
            by_hash: LruCache::sparse(NonZeroUsize::MIN.saturating_add(count)),
            hasher: RandomState::new(),
        };
        (outcomes, count * OUTCOME_COST)
    }

    pub(super) fn set_shareable(&mut self, key: &[u8], is_shareable: bool) {
        match is_shareable {
            true => self.forget(Outcome::HitForPass(key)),
            false => self.put(Outcome::HitForPass(key), HIT_FOR_PASS_LIFETIME, None),
        }
    }

    pub(super) fn put(&mut self, outcome: Outcome, time: Duration, status: Option<StatusCode>) {
        let hash = self.hasher.hash_one(outcome);
        self.by_hash.put(hash, (Instant::now() + time, status));
    }

    /// While the outcome is remembered, any status that came with it.
    pub(super) fn get(&self, outcome: Outcome) -> Option<Option<StatusCode>> {
        let &(expiry, status) = self.by_hash.peek(&self.hasher.hash_one(outcome))?;
        (Instant::now() < expiry).then_some(status)
    }

    pub(super) fn forget(&mut self, outcome: Outcome) {
        self.by_hash.pop(&self.hasher.hash_one(outcome));
    }
}
