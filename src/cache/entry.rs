//! A stored answer. Its body may still be arriving.

use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::body::StoredBody;
use super::index::SLOT_COST;
use super::room::Reservation;
use super::terms::Freshness;
use super::variant::CacheKey;
use crate::fetch::{FetchRequest, Fetcher};
use crate::target::Target;

/// What the allocator and a reference count add to a piece of memory.
pub(super) const ALLOCATION_COST: usize = 48;

pub(super) struct Entry {
    pub(super) key: CacheKey,
    /// For readers.
    pub(super) headers: StoredHeaders,
    /// What the terms were drawn from, for a 304 to amend.
    pub(super) telling: StoredHeaders,
    pub(super) terms: Freshness,
    pub(super) asked_at: Instant,
    pub(super) redirects: Vec<Target>,
    /// The rules that those redirects passed.
    pub(super) rules_version: u64,
    pub(super) body: Arc<StoredBody>,
    pub(super) room: Reservation,
}

impl Entry {
    /// Of all but the body.
    pub(super) fn cost(key: &[u8], fields: [&StoredHeaders; 2], redirects: &[Target]) -> usize {
        let redirect_cost =
            |target: &Target| size_of::<Target>() + target.url().as_str().len() + ALLOCATION_COST;
        SLOT_COST
            + size_of::<Self>()
            + key.len()
            + 2 * ALLOCATION_COST
            + fields.map(StoredHeaders::cost).iter().sum::<usize>()
            + redirects.iter().map(redirect_cost).sum::<usize>()
    }

    pub(super) fn weight(&self) -> usize {
        self.room.bytes() + self.body.weight()
    }

    pub(super) fn age(&self) -> Duration {
        self.terms.age + self.asked_at.elapsed()
    }

    pub(super) fn time_left(&self) -> Duration {
        self.terms.fresh_for.saturating_sub(self.asked_at.elapsed())
    }

    pub(super) fn is_fresh(&self) -> bool {
        !self.time_left().is_zero()
    }

    pub(super) fn has_validator(&self) -> bool {
        self.headers
            .get(&ETAG)
            .or(self.headers.get(&LAST_MODIFIED))
            .is_some()
    }

    pub(super) fn has_validators_of(&self, response: &HeaderMap) -> bool {
        [ETAG, LAST_MODIFIED]
            .iter()
            .all(|name| self.headers.get(name) == response.get(name))
    }

    pub(super) fn is_worth_storing(&self) -> bool {
        self.is_fresh() || self.has_validator()
    }

    pub(super) fn has_current_rules(&self, fetcher: &Fetcher) -> bool {
        self.redirects.is_empty() || self.rules_version == fetcher.admission.rules.version()
    }

    /// While a shared body is arriving. With no lifetime, it lasts for that long.
    pub(super) fn is_current(&self) -> bool {
        self.is_fresh() || self.terms.fresh_for.is_zero()
    }

    /// Whether it answers a request that waited for it.
    pub(super) fn suits(&self, order: FetchRequest, fetcher: &Fetcher) -> bool {
        *self.terms.varies.key(order, fetcher) == *self.key && self.has_current_rules(fetcher)
    }
}

/// Headers in memory of their own. As parsed, each is a slice of a whole read buffer.
pub(super) struct StoredHeaders(Box<[(HeaderName, HeaderValue)]>);

impl StoredHeaders {
    pub(super) fn copy_of(headers: &HeaderMap) -> Self {
        let values = Vec::from_iter(headers.values().map(HeaderValue::as_bytes));
        let mut values = Bytes::from_owner(values.concat());
        let mut fields = Vec::with_capacity(headers.len());
        fields.extend(headers.iter().filter_map(|(name, value)| {
            let copy = HeaderValue::from_maybe_shared(values.split_to(value.len()));
            Some((name.clone(), copy.ok()?))
        }));
        Self(fields.into())
    }

    pub(super) fn get(&self, wanted: &HeaderName) -> Option<&HeaderValue> {
        self.0
            .iter()
            .find(|(name, _)| name == wanted)
            .map(|(_, value)| value)
    }

    pub(super) fn to_map(&self, room_for_more: usize) -> HeaderMap {
        let mut headers = HeaderMap::with_capacity(self.0.len() + room_for_more);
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
