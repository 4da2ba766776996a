//! A stored response. Its body may still be arriving.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::body::StoredBody;
use super::reservation::{ALLOCATION_COST, Reservation, SLOT_COST};
use super::source::Source;
use crate::cache::key::{CacheKey, key_for};
use crate::freshness::{Freshness, Storable, Vary};
use crate::upstream::{FetchRequest, Fetcher, Hop};

/// A response in the cache: its key, headers, freshness and body.
pub(crate) struct Entry {
    pub(crate) key: CacheKey,
    /// The headers that clients get.
    pub(crate) headers: StoredHeaders,
    /// What `freshness` was worked out from, which a 304 can update.
    basis: (StatusCode, StoredHeaders),
    pub(crate) freshness: Freshness,
    pub(crate) source: Source,
    pub(crate) body: Arc<StoredBody>,
    pub(super) reservation: Reservation,
}

impl Entry {
    /// An entry with nothing reserved for it yet.
    pub(crate) fn new(
        key: CacheKey,
        mut headers: HeaderMap,
        storable: Storable,
        source: Source,
        body: Arc<StoredBody>,
    ) -> Self {
        let now = SystemTime::now();
        let date = httpdate::fmt_http_date(storable.date.map_or(now, |date| date.min(now)));
        headers.remove(CONTENT_LENGTH);
        headers.remove(CONTENT_RANGE);
        if let Ok(date) = date.try_into() {
            headers.insert(DATE, date);
        }
        Self {
            key,
            headers: StoredHeaders::copy_of(&headers),
            basis: (storable.basis.0, StoredHeaders::copy_of(&storable.basis.1)),
            freshness: storable.freshness,
            source,
            body,
            reservation: Reservation::default(),
        }
    }

    /// The bytes to reserve for it, apart from its body.
    pub(super) fn cost(&self) -> usize {
        SLOT_COST
            + size_of::<Self>()
            + self.key.len()
            + 2 * ALLOCATION_COST
            + self.headers.cost()
            + self.basis.1.cost()
            + self.source.cost()
    }

    /// Makes a 304 into its last hop, as that 304 leaves it (RFC 9111, section 4.3.4).
    pub(crate) fn apply_to(&self, not_modified: &mut Hop) {
        let updates = mem::replace(&mut not_modified.headers, self.basis.1.to_map(0));
        not_modified.headers.extend(updates);
        not_modified.status = self.basis.0;
    }

    pub(crate) fn weight(&self) -> usize {
        self.reservation.bytes() + self.body.weight()
    }

    pub(crate) fn age(&self) -> Duration {
        self.freshness.age + self.source.requested_at.elapsed()
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.freshness
            .fresh_for
            .saturating_sub(self.source.requested_at.elapsed())
    }

    pub(crate) fn is_fresh(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// For how long it has been stale.
    pub(crate) fn staleness(&self) -> Duration {
        self.source
            .requested_at
            .elapsed()
            .saturating_sub(self.freshness.fresh_for)
    }

    pub(crate) fn may_be_served_while_revalidating(&self) -> bool {
        self.staleness() < self.freshness.stale_while_revalidate()
    }

    pub(crate) fn may_be_served_on_error(&self) -> bool {
        self.staleness() < self.freshness.stale_if_error()
    }

    /// Its `ETag` and its `Last-Modified`.
    pub(crate) fn validators(&self) -> [Option<&HeaderValue>; 2] {
        [ETAG, LAST_MODIFIED].map(|name| self.headers.get(&name))
    }

    pub(crate) fn has_validator(&self) -> bool {
        self.validators() != [None; 2]
    }

    pub(crate) fn is_worth_storing(&self) -> bool {
        self.is_fresh() || self.has_validator() || self.freshness.allows_stale()
    }

    /// Whether the rules and the sites' settings still admit all that led to it. Its own URL is judged for each request.
    pub(crate) fn is_admitted(&self, request: FetchRequest, fetcher: &Fetcher) -> bool {
        self.source.is_admitted(request.target, &self.body, fetcher)
    }

    /// Whether a new request may join this entry while its body fills. One with no lifetime may be
    /// joined for as long as that takes.
    pub(crate) fn is_current(&self) -> bool {
        self.is_fresh() || self.freshness.fresh_for.is_zero()
    }

    pub(crate) fn is_variant(&self) -> bool {
        self.freshness.vary != Vary::NOTHING
    }

    /// Whether this is the variant that the request needs, under the rules in force.
    pub(crate) fn matches(&self, request: FetchRequest, fetcher: &Fetcher) -> bool {
        *key_for(request, self.freshness.vary, fetcher) == *self.key
            && self.is_admitted(request, fetcher)
    }
}

/// Headers copied into an allocation of their own. As parsed, each would keep a whole read buffer
/// alive.
pub(crate) struct StoredHeaders(Box<[(HeaderName, HeaderValue)]>);

impl StoredHeaders {
    fn copy_of(headers: &HeaderMap) -> Self {
        let values = Vec::from_iter(headers.values().map(HeaderValue::as_bytes));
        let mut values = Bytes::from_owner(values.concat());
        let mut fields = Vec::with_capacity(headers.len());
        fields.extend(headers.iter().filter_map(|(name, value)| {
            let copy = HeaderValue::from_maybe_shared(values.split_to(value.len()));
            Some((name.clone(), copy.ok()?))
        }));
        Self(fields.into())
    }

    pub(crate) fn get(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        self.0
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    }

    pub(crate) fn to_map(&self, extra_capacity: usize) -> HeaderMap {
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
