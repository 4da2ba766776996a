//! The stored responses by URL, and the accounting that keeps them within their share of memory.

mod body;
mod s3_fifo;
mod source;

use std::mem;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH, DATE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use prometheus::{IntCounter, IntGauge};

use crate::admission::Admitted;
use crate::freshness::{Freshness, RequestDirectives, Storable};
use crate::memory::{Charge, Memory, Use};
use crate::upstream::{Fetcher, Hop};
use body::ALLOCATION_COST;
pub(super) use body::{BodyEnd, BodyReader, StoredBody};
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
/// The number of headers that few entries exceed, so that a list of them need not grow.
const USUAL_HEADER_COUNT: usize = 8;
/// The bytes that a key takes in the store beyond its own: its node, and its shares of a hash
/// table, a queue and the ghosts, each of which may be half empty.
const SLOT_COST: usize = 320;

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

    /// A URL's entry, which this use keeps the longer.
    pub(super) fn get(&mut self, url: &str) -> Option<&Arc<Entry>> {
        self.entries.get(url)
    }

    /// The same, without counting a use.
    pub(super) fn peek(&self, url: &str) -> Option<&Arc<Entry>> {
        self.entries.peek(url)
    }

    /// Reserves room for an entry, and for as much of its body as is declared and will come at once.
    /// False if there is none.
    pub(super) fn make_room(&mut self, entry: &mut Entry) -> bool {
        let at_once = match entry.body.length() {
            Some(length) if !entry.body.is_paced() => length,
            _ => 0,
        };
        self.grow(&entry.body, at_once) && self.reserve_for(entry)
    }

    /// Reserves room for an entry apart from its body. False if there is none.
    pub(super) fn reserve_for(&mut self, entry: &mut Entry) -> bool {
        let fits = self.evict_for(entry.cost(), true);
        if fits {
            entry.charge = Some(self.memory.charge(Use::Cache, entry.cost()));
        }
        fits
    }

    /// Reserves what a body lacks to hold `total` bytes. False if there is no room.
    pub(super) fn grow(&mut self, body: &StoredBody, total: u64) -> bool {
        let shortfall = body.shortfall(total);
        if shortfall == 0 {
            return true;
        }
        let is_small = body.length().unwrap_or(total) <= MAX_SMALL_BODY;
        let fits = self.evict_for(shortfall, is_small);
        if fits {
            body.charge(&self.memory, shortfall);
        }
        fits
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
        self.entries.weight() > self.memory.levels().kept_by(Use::Cache) && self.evict()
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

    /// Evicts entries until so many bytes fit. False, with nothing evicted, if that would not free
    /// enough.
    fn evict_for(&mut self, bytes: usize, is_small: bool) -> bool {
        let share = self.size.min(self.memory.levels().for_cache());
        let kept = self.memory.levels().kept_by(Use::Cache);
        loop {
            let used = self.memory.used(Use::Cache);
            let pinned = used.saturating_sub(self.entries.weight());
            let limit = if is_small {
                share.max(pinned + kept).min(self.size)
            } else {
                share - share / HEADROOM_SHARE
            };
            if used + bytes <= limit {
                return true;
            }
            if pinned + bytes > limit || !self.evict() {
                self.metrics.full.inc();
                return false;
            }
        }
    }
}

/// A response in the cache. Its body may still be arriving.
pub(super) struct Entry {
    pub(super) key: CacheKey,
    /// The headers that clients get.
    pub(super) headers: StoredHeaders,
    /// The origin's status, and those of its headers that `freshness` was worked out from.
    status: StatusCode,
    basis: StoredHeaders,
    pub(super) freshness: Freshness,
    pub(super) source: Source,
    pub(super) body: Arc<StoredBody>,
    charge: Option<Charge>,
}

impl Entry {
    /// An entry with nothing reserved for it yet.
    pub(super) fn new(
        key: CacheKey,
        headers: &HeaderMap,
        last: &Hop,
        storable: Storable,
        source: Source,
        body: Arc<StoredBody>,
    ) -> Self {
        let now = SystemTime::now();
        let date = storable.date.unwrap_or(now).min(now);
        let date = HeaderValue::try_from(httpdate::fmt_http_date(date)).ok();
        let others = headers
            .iter()
            .filter(|(name, _)| ![AGE, CONTENT_LENGTH, DATE].contains(name));
        let fields = others.chain(date.iter().map(|date| (&DATE, date)));
        let basis = last
            .headers
            .iter()
            .filter(|(name, _)| storable.basis.contains(name));
        Self {
            key,
            headers: StoredHeaders::copy_of(fields),
            status: last.status,
            basis: StoredHeaders::copy_of(basis),
            freshness: storable.freshness,
            source,
            body,
            charge: None,
        }
    }

    /// The bytes to reserve for it, apart from its body.
    fn cost(&self) -> usize {
        SLOT_COST
            + size_of::<Self>()
            + self.key.len()
            + 2 * ALLOCATION_COST
            + self.headers.cost()
            + self.basis.cost()
            + self.source.cost()
    }

    /// Makes a 304 into its last hop, as that 304 leaves it (RFC 9111, section 4.3.4).
    pub(super) fn apply_to(&self, not_modified: &mut Hop) {
        let updates = mem::replace(&mut not_modified.headers, self.basis.to_map(0));
        not_modified.headers.extend(updates);
        not_modified.status = self.status;
    }

    fn weight(&self) -> usize {
        self.charge.as_ref().map_or(0, Charge::bytes) + self.body.weight()
    }

    /// The time since it was requested.
    fn elapsed(&self) -> Duration {
        self.source.requested_at.elapsed()
    }

    pub(super) fn age(&self) -> Duration {
        self.freshness.age + self.elapsed()
    }

    pub(super) fn time_left(&self) -> Duration {
        self.freshness.fresh_for.saturating_sub(self.elapsed())
    }

    pub(super) fn is_fresh(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// For how long it has been stale.
    pub(super) fn staleness(&self) -> Duration {
        self.elapsed().saturating_sub(self.freshness.fresh_for)
    }

    pub(super) fn may_be_served_while_revalidating(&self) -> bool {
        self.staleness() < self.freshness.stale_while_revalidate()
    }

    pub(super) fn may_be_served_on_error(&self) -> bool {
        self.staleness() < self.freshness.stale_if_error()
    }

    pub(super) fn etag(&self) -> Option<&HeaderValue> {
        self.basis.get(&ETAG)
    }

    pub(super) fn last_modified(&self) -> Option<&HeaderValue> {
        self.basis.get(&LAST_MODIFIED)
    }

    /// Whether its origin can be asked if it has changed.
    pub(super) fn has_validator(&self) -> bool {
        self.etag().is_some() || self.last_modified().is_some()
    }

    pub(super) fn is_worth_storing(&self) -> bool {
        self.is_fresh() || self.has_validator() || self.freshness.allows_stale()
    }

    /// Whether the rules and the sites' settings still admit all that led to it. Its own URL is judged for
    /// each request.
    pub(super) fn is_admitted(&self, first: &Admitted, fetcher: &Fetcher) -> bool {
        self.source.is_admitted(first, &self.body, fetcher)
    }

    /// Whether a request gets it with no word from its origin. Within its floor, every request does.
    pub(super) fn satisfies(&self, directives: &RequestDirectives) -> bool {
        self.elapsed() < self.freshness.floor || directives.accept(self.age(), self.time_left())
    }

    /// The same while its body fills. One with no lifetime of its own may be joined for as long as that
    /// takes, unless it may be live and its floor has passed.
    pub(super) fn may_be_joined(&self, directives: &RequestDirectives) -> bool {
        let fresh_for = self.freshness.fresh_for;
        let has_end = self.body.length().is_some();
        let has_no_lifetime = fresh_for.is_zero() || (has_end && fresh_for <= self.freshness.floor);
        self.satisfies(directives) || (has_no_lifetime && directives.accept_age(self.age()))
    }
}

/// Headers copied into an allocation of their own. As parsed, each would keep a whole read buffer
/// alive.
pub(super) struct StoredHeaders(Box<[(HeaderName, HeaderValue)]>);

impl StoredHeaders {
    fn copy_of<'a>(headers: impl Iterator<Item = (&'a HeaderName, &'a HeaderValue)>) -> Self {
        let mut fields = Vec::with_capacity(USUAL_HEADER_COUNT);
        fields.extend(headers);
        let mut values = Vec::with_capacity(fields.iter().map(|(_, value)| value.len()).sum());
        for (_, value) in &fields {
            values.extend_from_slice(value.as_bytes());
        }
        let mut values = Bytes::from(values);
        let mut copies = Vec::with_capacity(fields.len());
        for (name, value) in fields {
            if let Ok(copy) = HeaderValue::from_maybe_shared(values.split_to(value.len())) {
                copies.push((name.clone(), copy));
            }
        }
        Self(copies.into())
    }

    pub(super) fn get(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        let (_, value) = self.0.iter().find(|(name, _)| name == wanted)?;
        Some(value)
    }

    pub(super) fn to_map(&self, extra_capacity: usize) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.0.len() + extra_capacity);
        for (name, value) in &self.0 {
            headers.append(name, value.clone());
        }
        headers
    }

    fn cost(&self) -> usize {
        size_of_val(&*self.0)
            + self.0.iter().map(|(_, value)| value.len()).sum::<usize>()
            + 2 * ALLOCATION_COST
    }
}
