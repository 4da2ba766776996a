//! The entries by key, within the cache's size.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::sync::Arc;

use prometheus::{IntCounter, IntGauge};
use tokio::time::Instant;

use super::body::StoredBody;
use super::entry::Entry;
use super::reservation::{Reservation, SLOT_COST, Usage};
use super::s3_fifo::S3Fifo;
use crate::cache::key::{CacheKey, key_for, variant_keys};
use crate::freshness::Vary;
use crate::upstream::{FetchRequest, Fetcher};

/// The limit on a body that may take the headroom, such as a tracking pixel.
const MAX_SMALL_BODY: usize = 16 << 10;

/// The entries whose bodies are complete.
pub(crate) struct Store {
    /// Their weight is what eviction would free, if no client held any of them.
    slots: S3Fifo<Slot>,
    /// The keys of the entries that vary, in order, so that those of one URL can be found.
    variants: BTreeSet<CacheKey>,
    size: usize,
    /// The part of the size that large bodies cannot take, however slow their origins or clients are.
    headroom: usize,
    metrics: StoreMetrics,
}

/// What a key leads to.
enum Slot {
    Entry(Arc<Entry>),
    /// The headers that this URL varies by. Its entries are under longer keys.
    Vary(Vary, Reservation),
}

/// What the store counts.
#[derive(Clone)]
pub(crate) struct StoreMetrics {
    pub(crate) usage: Usage,
    pub(crate) entries: IntGauge,
    pub(crate) evictions: IntCounter,
}

impl Store {
    pub(crate) fn new(size: usize, metrics: StoreMetrics) -> Self {
        Self {
            slots: S3Fifo::new(),
            variants: BTreeSet::new(),
            size,
            headroom: 0,
            metrics,
        }
    }

    /// Sets the limits that the next reservation keeps to.
    pub(crate) fn resize(&mut self, size: usize, headroom: usize) {
        (self.size, self.headroom) = (size, headroom);
    }

    /// The request's key, and the entry under it. The key is owned if it names a variant. The search
    /// for a fallback is no use, or an entry would seem popular for its own fetch.
    pub(crate) fn find<'a>(
        &mut self,
        request: FetchRequest<'a>,
        fetcher: &Fetcher,
        is_use: bool,
    ) -> (Cow<'a, [u8]>, Option<Arc<Entry>>) {
        let url = Cow::Borrowed(request.url());
        let key = match self.slots.get(&url, is_use) {
            Some(Slot::Vary(vary, _)) => key_for(request, *vary, fetcher),
            Some(Slot::Entry(entry)) => return (url, Some(Arc::clone(entry))),
            None => return (url, None),
        };
        match self.slots.get(&key, is_use) {
            Some(Slot::Entry(entry)) => (key, Some(Arc::clone(entry))),
            _ => (key, None),
        }
    }

    /// Reserves room for an entry, and for as much of its body as is declared. `None` if there is none.
    pub(crate) fn make_room(&mut self, mut entry: Entry) -> Option<Arc<Entry>> {
        self.grow(&entry.body, entry.body.length().unwrap_or(0))?;
        entry.reservation = self.reserve(entry.cost(), self.size)?;
        Some(entry.into())
    }

    /// Reserves what a body lacks to hold `total` bytes.
    pub(crate) fn grow(&mut self, body: &StoredBody, total: usize) -> Option<()> {
        let limit = match total > MAX_SMALL_BODY {
            true => self.size - self.headroom,
            false => self.size,
        };
        self.reserve(body.shortfall(total), limit)
            .map(|more| body.absorb(more))
    }

    /// Reserves bytes, and evicts entries to keep the usage within `limit`. `None`, with nothing
    /// evicted, if that would not free enough.
    fn reserve(&mut self, bytes: usize, limit: usize) -> Option<Reservation> {
        while self.metrics.usage.bytes() + bytes > limit {
            if self.pinned() + bytes > limit {
                return None;
            }
            let slot = self.slots.evict()?;
            self.metrics
                .evictions
                .inc_by(matches!(slot, Slot::Entry(_)).into());
            self.account_for_removal(Some(slot));
        }
        Some(self.metrics.usage.reserve(bytes))
    }

    /// The reserved bytes that no eviction would free.
    fn pinned(&self) -> usize {
        (self.metrics.usage.bytes()).saturating_sub(self.slots.weight())
    }

    /// Stores an entry whose body is complete.
    pub(crate) fn insert(&mut self, entry: &Arc<Entry>) {
        self.put(entry.key.clone(), Slot::Entry(Arc::clone(entry)));
        if entry.is_variant() {
            self.variants.insert(entry.key.clone());
        }
    }

    pub(crate) fn set_vary(&mut self, url: &[u8], vary: Vary) {
        if let Some(Slot::Vary(..)) = self.slots.peek(url) {
            self.remove(url);
        }
        if vary != Vary::NOTHING
            && let Some(reservation) = self.reserve(SLOT_COST + url.len(), self.size)
        {
            self.put(url.into(), Slot::Vary(vary, reservation));
        }
    }

    pub(crate) fn holds(&self, entry: &Arc<Entry>) -> bool {
        self.peek(&entry.key)
            .is_some_and(|stored| Arc::ptr_eq(stored, entry))
    }

    /// The entry under a key, which does not count as a use of it.
    pub(crate) fn peek(&self, key: &[u8]) -> Option<&Arc<Entry>> {
        match self.slots.peek(key)? {
            Slot::Entry(entry) => Some(entry),
            Slot::Vary(..) => None,
        }
    }

    fn put(&mut self, key: CacheKey, slot: Slot) {
        self.metrics
            .entries
            .add(matches!(slot, Slot::Entry(_)).into());
        let weight = slot.weight();
        let replaced = self.slots.insert(key, slot, weight);
        self.account_for_removal(replaced);
    }

    /// Drops the entry under a key, unless it was requested after `time`. True if it did.
    pub(crate) fn remove_older(&mut self, key: &[u8], time: Instant) -> bool {
        let is_older = self
            .peek(key)
            .is_some_and(|entry| entry.source.requested_at <= time);
        if is_older {
            self.remove(key);
        }
        is_older
    }

    /// The same for every variant of a URL. Gives the number dropped.
    pub(crate) fn remove_url(&mut self, url: &[u8], time: Instant) -> usize {
        let variants = Vec::from_iter(self.variants.range(variant_keys(url)).cloned());
        let keys = variants.iter().map(|key| &**key).chain([url]);
        let count = keys.filter(|key| self.remove_older(key, time)).count();
        if self.peek(url).is_none() && self.variants.range(variant_keys(url)).next().is_none() {
            self.remove(url);
        }
        count
    }

    fn remove(&mut self, key: &[u8]) {
        let slot = self.slots.remove(key);
        self.account_for_removal(slot);
    }

    fn account_for_removal(&mut self, slot: Option<Slot>) {
        if let Some(Slot::Entry(entry)) = slot {
            self.metrics.entries.dec();
            if entry.is_variant() {
                self.variants.remove(&entry.key);
            }
        }
    }
}

impl Slot {
    fn weight(&self) -> usize {
        match self {
            Self::Entry(entry) => entry.weight(),
            Self::Vary(_, reservation) => reservation.bytes(),
        }
    }
}
