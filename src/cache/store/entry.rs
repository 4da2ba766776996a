//! A stored response. Its body may still be arriving.

use std::mem;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use http::header::{AGE, CONTENT_LENGTH, DATE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};

use super::body::{ALLOCATION_COST, StoredBody};
use super::s3_fifo::CacheKey;
use super::source::Source;
use crate::admission::Admitted;
use crate::freshness::{Freshness, RequestDirectives, Storable};
use crate::memory::Charge;
use crate::upstream::{Fetcher, Hop};

const USUAL_HEADER_COUNT: usize = 8;
/// The bytes that a key takes in the store beyond its own: its node, and its shares of a hash
/// table, a queue and the ghosts, each of which may be half empty.
const SLOT_COST: usize = 320;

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
    pub(super) charge: Option<Charge>,
}

impl Entry {
    /// An entry with nothing reserved for it yet.
    pub(crate) fn new(
        key: CacheKey,
        headers: &HeaderMap,
        last: &Hop,
        storable: Storable,
        source: Source,
        body: Arc<StoredBody>,
    ) -> Self {
        let now = SystemTime::now();
        let date = httpdate::fmt_http_date(storable.date.map_or(now, |date| date.min(now)));
        let date = HeaderValue::try_from(date).ok();
        let others = headers
            .iter()
            .filter(|(name, _)| ![AGE, CONTENT_LENGTH, DATE].contains(name));
        let fields = others.chain(date.iter().map(|date| (&DATE, date)));
        let basis = (last.headers.iter()).filter(|(name, _)| storable.basis.contains(name));
        Self {
            key,
            headers: StoredHeaders::copy_of(fields),
            basis: (last.status, StoredHeaders::copy_of(basis)),
            freshness: storable.freshness,
            source,
            body,
            charge: None,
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
        self.charge.as_ref().map_or(0, Charge::bytes) + self.body.weight()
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

    /// The `ETag` and the `Last-Modified` that its origin can be asked about.
    pub(crate) fn validators(&self) -> [Option<&HeaderValue>; 2] {
        [ETAG, LAST_MODIFIED].map(|name| self.basis.1.get(&name))
    }

    pub(crate) fn has_validator(&self) -> bool {
        self.validators() != [None; 2]
    }

    pub(crate) fn is_worth_storing(&self) -> bool {
        self.is_fresh() || self.has_validator() || self.freshness.allows_stale()
    }

    /// Whether the rules and the sites' settings still admit all that led to it. Its own URL is judged for each request.
    pub(crate) fn is_admitted(&self, first: &Admitted, fetcher: &Fetcher) -> bool {
        self.source.is_admitted(first, &self.body, fetcher)
    }

    /// Whether a request gets it with no word from its origin. Within its floor, every request does.
    pub(crate) fn satisfies(&self, directives: &RequestDirectives) -> bool {
        self.source.requested_at.elapsed() < self.freshness.floor
            || directives.accept(self.age(), self.time_left())
    }

    /// The same while its body fills. One with no lifetime of its own may be joined for as long as that
    /// takes, unless it may be live and its floor has passed.
    pub(crate) fn may_be_joined(&self, directives: &RequestDirectives) -> bool {
        let Freshness {
            fresh_for, floor, ..
        } = self.freshness;
        let has_end = self.body.length().is_some();
        let has_no_lifetime = fresh_for.is_zero() || has_end && fresh_for <= floor;
        self.satisfies(directives) || has_no_lifetime && directives.accept_age(self.age())
    }
}

/// Headers copied into an allocation of their own. As parsed, each would keep a whole read buffer
/// alive.
pub(crate) struct StoredHeaders(Box<[(HeaderName, HeaderValue)]>);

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
