//! What the cache remembers for a while about fetches that stored nothing.

use std::hash::{BuildHasher, RandomState};
use std::num::NonZeroUsize;
use std::time::{Duration, Instant};

use http::StatusCode;
use lru::LruCache;

/// How long a key is not collapsed after a response that could not be shared.
const UNSHARED_LIFETIME: Duration = Duration::from_secs(60);
/// How long such a key is collapsed all the same, after an outage.
const FAILING_LIFETIME: Duration = Duration::from_secs(10);
/// The bytes that one mark takes.
const MARK_COST: usize = 112;
/// The part of the cache's size that is set aside for marks, as a divisor.
const MARKS_SHARE: usize = 100;
/// The limit on the number of marks.
const MAX_MARKS: usize = 1 << 16;

/// Marks on keys and URLs, each with its expiry. They are kept out of the store, so that they evict
/// no image.
pub(super) struct Marks {
    /// By the hash of a [`Mark`]. A pause has the status that asked for it.
    by_hash: LruCache<u64, (Instant, Option<StatusCode>)>,
    hasher: RandomState,
}

/// What is marked.
#[derive(Hash)]
enum Mark<'a> {
    /// A key whose last response could not be shared.
    Unshared(&'a [u8]),
    /// A key whose stale entry has stood in for a failure.
    Failing(&'a [u8]),
    /// A URL whose origin has asked for a pause.
    Paused(&'a [u8]),
}

impl Marks {
    /// The marks of a cache of this size, and the bytes that they take from it.
    pub(super) fn for_cache(size: usize) -> (Self, usize) {
        let count = (size / MARKS_SHARE / MARK_COST).min(MAX_MARKS);
        let marks = Self {
            by_hash: LruCache::sparse(NonZeroUsize::MIN.saturating_add(count)),
            hasher: RandomState::new(),
        };
        (marks, count * MARK_COST)
    }

    pub(super) fn set_shareable(&mut self, key: &[u8], is_shareable: bool) {
        match is_shareable {
            true => self.remove(Mark::Unshared(key)),
            false => self.put(Mark::Unshared(key), UNSHARED_LIFETIME, None),
        }
    }

    pub(super) fn is_unshared(&self, key: &[u8]) -> bool {
        self.get(Mark::Unshared(key)).is_some()
    }

    pub(super) fn set_failing(&mut self, key: &[u8]) {
        self.put(Mark::Failing(key), FAILING_LIFETIME, None);
    }

    pub(super) fn is_failing(&self, key: &[u8]) -> bool {
        self.get(Mark::Failing(key)).is_some()
    }

    pub(super) fn pause(&mut self, url: &[u8], status: StatusCode, time: Duration) {
        self.put(Mark::Paused(url), time, Some(status));
    }

    pub(super) fn resume(&mut self, url: &[u8]) {
        self.remove(Mark::Paused(url));
    }

    /// The status that paused the URL, while the pause lasts.
    pub(super) fn paused_by(&self, url: &[u8]) -> Option<StatusCode> {
        self.get(Mark::Paused(url))?
    }

    fn put(&mut self, mark: Mark, time: Duration, status: Option<StatusCode>) {
        self.by_hash
            .put(self.hasher.hash_one(mark), (Instant::now() + time, status));
    }

    fn get(&self, mark: Mark) -> Option<Option<StatusCode>> {
        let &(expiry, status) = self.by_hash.peek(&self.hasher.hash_one(mark))?;
        (Instant::now() < expiry).then_some(status)
    }

    fn remove(&mut self, mark: Mark) {
        self.by_hash.pop(&self.hasher.hash_one(mark));
    }
}
