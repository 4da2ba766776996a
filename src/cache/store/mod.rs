//! The stored responses by URL, and the accounting that keeps them within their share of memory.

mod body;
mod entry;
mod s3_fifo;
mod source;

use std::sync::Arc;

use prometheus::{IntCounter, IntGauge};

use crate::memory::{Memory, Use};
pub(super) use body::{BodyEnd, BodyReader, StoredBody};
pub(super) use entry::Entry;
pub(super) use s3_fifo::CacheKey;
use s3_fifo::S3Fifo;
pub(super) use source::Source;

/// The part of the budget that is the size by default, as a divisor. Slow clients can hold all of that,
/// and it then cannot give way.
const DEFAULT_SHARE: usize = 2;
/// The least number of bodies that the size has to hold.
const MIN_BODIES: usize = 4;
/// The limit on a small body, such as a tracking pixel.
const MAX_SMALL_BODY: u64 = 16 << 10;
/// The part of the size that only small bodies can take, as a divisor.
const HEADROOM_SHARE: usize = 20;

/// The operator's limits on the cache, and on one body in it, in bytes.
pub(crate) struct Settings {
    pub(crate) max_size: Option<usize>,
    pub(crate) max_object: Option<usize>,
}

/// The entries whose bodies are complete.
pub(super) struct Store {
    /// Their weight is what eviction would free, if no client held any of them.
    entries: S3Fifo<Arc<Entry>>,
    size: usize,
    memory: Memory,
    metrics: StoreMetrics,
}

/// What the store counts.
#[derive(Clone)]
pub(super) struct StoreMetrics {
    pub(super) entries: IntGauge,
    pub(super) evictions: IntCounter,
    pub(super) full: IntCounter,
}

impl Settings {
    pub(super) fn size(&self, memory: &Memory) -> usize {
        let default = memory.limit() / DEFAULT_SHARE;
        self.max_size.unwrap_or(default).min(memory.limit())
    }

    pub(super) fn largest_body(&self, memory: &Memory) -> usize {
        (self.size(memory) / MIN_BODIES).min(self.max_object.unwrap_or(usize::MAX))
    }
}

impl Store {
    pub(super) fn new(size: usize, memory: Memory, metrics: StoreMetrics) -> Self {
        Self {
            entries: S3Fifo::new(),
            size,
            memory,
            metrics,
        }
    }

    /// A URL's entry. If this `is_use`, the entry is kept the longer.
    pub(super) fn get(&mut self, url: &str, is_use: bool) -> Option<&Arc<Entry>> {
        self.entries.get(url, is_use)
    }

    /// Reserves room for an entry, and for as much of its body as is declared and will come at once.
    /// `None` if there is none.
    pub(super) fn make_room(&mut self, mut entry: Entry) -> Option<Arc<Entry>> {
        let at_once = entry.body.length().filter(|_| !entry.body.is_paced());
        self.grow(&entry.body, at_once.unwrap_or(0))?;
        self.reserve_for(&mut entry)?;
        Some(entry.into())
    }

    /// Reserves room for an entry apart from its body.
    pub(super) fn reserve_for(&mut self, entry: &mut Entry) -> Option<()> {
        self.evict_for(entry.cost(), true)?;
        entry.charge = Some(self.memory.charge(Use::Cache, entry.cost()));
        Some(())
    }

    /// Reserves what a body lacks to hold `total` bytes.
    pub(super) fn grow(&mut self, body: &StoredBody, total: u64) -> Option<()> {
        let shortfall = body.shortfall(total);
        if shortfall > 0 {
            self.evict_for(shortfall, body.length().unwrap_or(total) <= MAX_SMALL_BODY)?;
            body.charge(&self.memory, shortfall);
        }
        Some(())
    }

    /// Stores an entry whose body has all its room.
    pub(super) fn insert(&mut self, entry: &Arc<Entry>) {
        let key = entry.key.clone();
        let replaced = self.entries.insert(key, Arc::clone(entry), entry.weight());
        if replaced.is_none() {
            self.metrics.entries.inc();
        }
    }

    /// True if the URL had an entry.
    pub(super) fn remove(&mut self, url: &str) -> bool {
        let was_stored = self.entries.remove(url).is_some();
        if was_stored {
            self.metrics.entries.dec();
        }
        was_stored
    }

    /// Evicts an entry for memory's sake, unless those that are stored are few. What clients hold does
    /// not count toward that, or one slow client could leave no room for a pixel.
    pub(super) fn give_way(&mut self) -> bool {
        self.entries.weight() > self.memory.kept_by_cache() && self.evict()
    }

    /// False if it is empty.
    fn evict(&mut self) -> bool {
        let was_stored = self.entries.evict().is_some();
        if was_stored {
            self.metrics.evictions.inc();
            self.metrics.entries.dec();
        }
        was_stored
    }

    /// Evicts entries until so many bytes fit. `None`, with nothing evicted, if that would not free
    /// enough.
    fn evict_for(&mut self, bytes: usize, is_small: bool) -> Option<()> {
        let share = self.size.min(self.memory.for_cache());
        let kept = self.memory.kept_by_cache();
        loop {
            let used = self.memory.used(Use::Cache);
            let pinned = used.saturating_sub(self.entries.weight());
            let limit = if is_small {
                share.max(pinned + kept).min(self.size)
            } else {
                share - share / HEADROOM_SHARE
            };
            if used + bytes <= limit {
                return Some(());
            }
            if pinned + bytes > limit || !self.evict() {
                self.metrics.full.inc();
                return None;
            }
        }
    }
}
