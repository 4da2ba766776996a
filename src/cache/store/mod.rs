//! The stored responses by URL, and the accounting that keeps them within `--cache-size`.

mod body;
mod entry;
mod reservation;
mod s3_fifo;
mod source;

use std::sync::Arc;

use prometheus::{IntCounter, IntGauge};

pub(super) use body::{BodyEnd, BodyReader, StoredBody};
pub(super) use entry::Entry;
use reservation::Reservation;
pub(super) use reservation::Usage;
pub(super) use s3_fifo::CacheKey;
use s3_fifo::S3Fifo;
pub(super) use source::Source;

/// The least number of bodies that the size has to hold.
const MIN_BODIES: usize = 4;
/// The limit on a small body, such as a tracking pixel.
const MAX_SMALL_BODY: u64 = 16 << 10;
/// The part of the size that only small bodies can take, as a divisor.
const HEADROOM_SHARE: usize = 20;

/// The operator's limits on the cache, and on one body in it, in bytes.
pub(crate) struct Settings {
    pub(crate) size: usize,
    pub(crate) max_object: Option<usize>,
}

/// The entries whose bodies are complete.
pub(super) struct Store {
    /// Their weight is what eviction would free, if no client held any of them.
    entries: S3Fifo<Arc<Entry>>,
    size: usize,
    metrics: StoreMetrics,
}

/// What the store counts.
#[derive(Clone)]
pub(super) struct StoreMetrics {
    pub(super) usage: Usage,
    pub(super) entries: IntGauge,
    pub(super) evictions: IntCounter,
    pub(super) full: IntCounter,
}

impl Settings {
    pub(super) fn largest_body(&self) -> usize {
        (self.size / MIN_BODIES).min(self.max_object.unwrap_or(usize::MAX))
    }
}

impl Store {
    pub(super) fn new(size: usize, metrics: StoreMetrics) -> Self {
        Self {
            entries: S3Fifo::new(),
            size,
            metrics,
        }
    }

    /// A URL's entry. If this `is_use`, the entry is kept the longer.
    pub(super) fn get(&mut self, url: &str, is_use: bool) -> Option<&Arc<Entry>> {
        self.entries.get(url, is_use)
    }

    /// Reserves room for an entry, and for as much of its body as is declared. `None` if there is none.
    pub(super) fn make_room(&mut self, mut entry: Entry) -> Option<Arc<Entry>> {
        self.grow(&entry.body, entry.body.length().unwrap_or(0))?;
        self.reserve_for(&mut entry)?;
        Some(entry.into())
    }

    /// Reserves room for an entry apart from its body.
    pub(super) fn reserve_for(&mut self, entry: &mut Entry) -> Option<()> {
        entry.reservation = self.reserve(entry.cost(), self.size)?;
        Some(())
    }

    /// Reserves what a body lacks to hold `total` bytes.
    pub(super) fn grow(&mut self, body: &StoredBody, total: u64) -> Option<()> {
        let mut limit = self.size;
        if total > MAX_SMALL_BODY {
            limit -= self.size / HEADROOM_SHARE;
        }
        body.absorb(self.reserve(body.shortfall(total), limit)?);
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

    /// Reserves bytes, and evicts entries to keep the usage within `limit`. `None`, with nothing
    /// evicted, if that would not free enough.
    fn reserve(&mut self, bytes: usize, limit: usize) -> Option<Reservation> {
        let usage = &self.metrics.usage;
        while usage.bytes() + bytes > limit {
            let pinned = usage.bytes().saturating_sub(self.entries.weight());
            if pinned + bytes > limit || self.entries.evict().is_none() {
                self.metrics.full.inc();
                return None;
            }
            self.metrics.evictions.inc();
            self.metrics.entries.dec();
        }
        Some(usage.reserve(bytes))
    }
}
