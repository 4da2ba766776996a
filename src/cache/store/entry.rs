//! A stored response. Its body may still be arriving.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::body::StoredBody;
use super::reservation::{ALLOCATION_COST, Reservation, SLOT_COST};
use crate::cache::policy::{CacheKey, Freshness, Vary};
use crate::target::Target;
use crate::upstream::{FetchRequest, Fetcher};

/// A response in the cache: its key, headers, freshness and body.
pub(crate) struct Entry {
    pub(crate) key: CacheKey,
    /// The headers that clients get.
    pub(crate) headers: StoredHeaders,
    /// The headers that `freshness` was worked out from, which a 304 can update.
    pub(crate) lifetime_headers: StoredHeaders,
    pub(crate) freshness: Freshness,
    pub(crate) requested_at: Instant,
    pub(crate) redirects: Vec<Target>,
    /// The version of the rules under which it was fetched.
    pub(crate) rules_version: u64,
    /// Whether those admitted redirects, or a name under a search domain. The target itself is judged
    /// again for each request.
    pub(crate) has_other_urls: bool,
    /// The address that it came from, if that is known.
    pub(crate) address: Option<IpAddr>,
    pub(crate) body: Arc<StoredBody>,
    pub(crate) reservation: Reservation,
}

impl Entry {
    /// The bytes to reserve for an entry, apart from its body.
    pub(crate) fn cost(key: &[u8], fields: [&StoredHeaders; 2], redirects: &[Target]) -> usize {
        let redirect_cost =
            |target: &Target| size_of::<Target>() + target.url().as_str().len() + ALLOCATION_COST;
        SLOT_COST
            + size_of::<Self>()
            + key.len()
            + 2 * ALLOCATION_COST
            + fields.map(StoredHeaders::cost).iter().sum::<usize>()
            + redirects.iter().map(redirect_cost).sum::<usize>()
    }

    pub(crate) fn weight(&self) -> usize {
        self.reservation.bytes() + self.body.weight()
    }

    pub(crate) fn age(&self) -> Duration {
        self.freshness.age + self.requested_at.elapsed()
    }

    pub(crate) fn time_left(&self) -> Duration {
        self.freshness
            .fresh_for
            .saturating_sub(self.requested_at.elapsed())
    }

    pub(crate) fn is_fresh(&self) -> bool {
        !self.time_left().is_zero()
    }

    /// For how long it has been stale.
    pub(crate) fn staleness(&self) -> Duration {
        self.requested_at
            .elapsed()
            .saturating_sub(self.freshness.fresh_for)
    }

    pub(crate) fn may_be_served_while_revalidating(&self) -> bool {
        self.staleness() < self.freshness.stale_while_revalidate
    }

    pub(crate) fn may_be_served_on_error(&self) -> bool {
        self.staleness() < self.freshness.stale_if_error
    }

    pub(crate) fn has_validator(&self) -> bool {
        self.headers
            .get(&ETAG)
            .or(self.headers.get(&LAST_MODIFIED))
            .is_some()
    }

    pub(crate) fn has_validators_of(&self, response: &HeaderMap) -> bool {
        [ETAG, LAST_MODIFIED]
            .iter()
            .all(|name| self.headers.get(name) == response.get(name))
    }

    pub(crate) fn is_worth_storing(&self) -> bool {
        self.is_fresh() || self.has_validator() || self.freshness.allows_stale()
    }

    pub(crate) fn has_current_rules(&self, fetcher: &Fetcher) -> bool {
        let admission = &fetcher.admission;
        self.rules_version == admission.rules.version()
            || !self.has_other_urls
                && !self
                    .address
                    .is_some_and(|address| admission.is_listed(address))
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
        *self.freshness.vary.key(request, fetcher) == *self.key && self.has_current_rules(fetcher)
    }
}

/// Headers copied into an allocation of their own. As parsed, each would keep a whole read buffer
/// alive.
pub(crate) struct StoredHeaders(Box<[(HeaderName, HeaderValue)]>);

impl StoredHeaders {
    pub(crate) fn copy_of(headers: &HeaderMap) -> Self {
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

    pub(crate) fn to_map(&self, spare_capacity: usize) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.0.len() + spare_capacity);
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
