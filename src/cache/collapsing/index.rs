//! What is stored and what is being fetched, and so what a request is to do.

use std::borrow::Cow;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::header::RANGE;
use http::{HeaderMap, Method};
use lru::LruCache;
use tokio::sync::watch;

use super::state::{FlightSender, FlightState, Waiter};
use crate::cache::policy::{CacheKey, RequestDirectives};
use crate::cache::status::ForwardReason;
use crate::cache::store::{Entry, Store, StoreMetrics};
use crate::headers::conditional;
use crate::upstream::{FetchRequest, Fetcher};

/// How long a key is not collapsed after a response that could not be shared.
const UNSHARED_LIFETIME: Duration = Duration::from_secs(60);
/// The bytes that it takes to remember one such key.
const UNSHARED_COST: usize = 96;
/// The part of the cache's size that is set aside for such keys, as a divisor.
const UNSHARED_SHARE: usize = 100;
/// The limit on the number of such keys.
const MAX_UNSHARED: usize = 1 << 16;

/// What a request is to do.
pub(crate) enum Lookup {
    Hit(Arc<Entry>),
    Join(ForwardReason, Waiter),
    Lead(ForwardReason, FlightStart),
    /// Fetch without the cache. The response may show that this entry is out of date.
    Bypass(ForwardReason, Option<Arc<Entry>>),
}

/// What a leader needs to start its flight.
pub(crate) struct FlightStart {
    pub(super) key: CacheKey,
    pub(super) requested_at: Instant,
    /// The entry to revalidate.
    pub(crate) stale: Option<Arc<Entry>>,
    pub(super) sender: FlightSender,
    pub(super) waiter: Waiter,
}

/// The store and the registered flights. They share one lock, so that no request misses both a
/// flight that is ending and the entry that it stores.
pub(crate) struct CacheIndex {
    pub(super) store: Store,
    /// The registered flight of each key, and when it made its request.
    flights: HashMap<CacheKey, (FlightSender, Instant)>,
    /// The hashes of keys whose last response could not be shared, and when that was. They are
    /// kept out of the store, so that they evict no image.
    unshared: LruCache<u64, Instant>,
}

impl CacheIndex {
    pub(super) fn new(size: usize, metrics: StoreMetrics) -> Self {
        let max_unshared = (size / UNSHARED_SHARE / UNSHARED_COST).min(MAX_UNSHARED);
        Self {
            store: Store::new(size - max_unshared * UNSHARED_COST, metrics),
            flights: HashMap::new(),
            unshared: LruCache::sparse(NonZeroUsize::MIN.saturating_add(max_unshared)),
        }
    }

    pub(crate) fn look_up(
        &mut self,
        request: FetchRequest,
        fetcher: &Fetcher,
        may_wait: bool,
    ) -> Lookup {
        if request.target.target().has_credentials() {
            return Lookup::Bypass(ForwardReason::Bypass, None);
        }
        let directives = RequestDirectives::of(request.headers);
        let (key, stored) = self.store.find(request, fetcher);
        let stored = stored.filter(|entry| entry.has_current_rules(fetcher));
        let reason = match &stored {
            Some(entry) if directives.accept(entry.age(), entry.time_left()) => {
                return Lookup::Hit(Arc::clone(entry));
            }
            Some(entry) if entry.is_fresh() => ForwardReason::Request,
            Some(_) => ForwardReason::Stale,
            None if matches!(key, Cow::Owned(_)) => ForwardReason::Variant,
            None => ForwardReason::Uri,
        };
        // These do not bring a whole body to store, and a player's first range may be the start of
        // a film.
        if request.method == Method::HEAD
            || request.headers.contains_key(RANGE)
            || directives.no_store
        {
            return Lookup::Bypass(reason, stored);
        }

        let is_unshared = self.is_unshared(&key);
        let mut is_joinable = may_wait
            && !is_unshared
            && stored
                .as_ref()
                .is_none_or(|entry| entry.freshness.is_shareable);
        if let Some((sender, _)) = self.flights.get(&*key).filter(|_| may_wait) {
            match &*sender.borrow() {
                FlightState::Pending => return Lookup::Join(reason, sender.subscribe()),
                // That flight's response is out of date, so a new flight replaces it.
                FlightState::Shared(entry)
                    if !entry.is_current() || !entry.has_current_rules(fetcher) => {}
                FlightState::Shared(entry)
                    if directives.accept_age(entry.age()) && !is_unshared =>
                {
                    return Lookup::Join(reason, sender.subscribe());
                }
                _ => is_joinable = false,
            }
        }
        let stale = stored.filter(|entry| entry.has_validator());
        // The response to a client's own condition is of no use to others.
        is_joinable &= stale.is_some() || !conditional::is_conditional(request.headers);
        let (sender, waiter) = watch::channel(FlightState::Pending);
        let (key, requested_at) = (CacheKey::from(key), Instant::now());
        if is_joinable {
            self.register(key.clone(), &sender, requested_at);
        }
        Lookup::Lead(
            reason,
            FlightStart {
                key,
                requested_at,
                stale,
                sender,
                waiter,
            },
        )
    }

    /// Whether a response should be stored: none that was requested later is stored or in flight,
    /// and nor is a duplicate, of which released waiters could bring a thousand.
    pub(super) fn is_newest(
        &self,
        key: &[u8],
        requested_at: Instant,
        directives: &RequestDirectives,
        response: &HeaderMap,
    ) -> bool {
        let is_duplicate = |sender: &FlightSender| match &*sender.borrow() {
            // With no validator to compare, a client that asked for a reload is taken to have a
            // newer body.
            FlightState::Shared(entry) => {
                entry.is_current()
                    && entry.has_validators_of(response)
                    && (entry.has_validator() || directives.accept_age(entry.age()))
            }
            FlightState::Released => true,
            FlightState::Pending | FlightState::TimedOut(..) => false,
        };
        self.store
            .peek(key)
            .is_none_or(|entry| entry.requested_at <= requested_at)
            && self
                .flights
                .get(key)
                .is_none_or(|(sender, since)| *since <= requested_at && !is_duplicate(sender))
    }

    /// Drops the key's entry and unregisters its flight, unless they were requested after
    /// `requested_at`.
    pub(crate) fn supersede(&mut self, key: &[u8], requested_at: Instant) {
        if self
            .store
            .peek(key)
            .is_some_and(|entry| entry.requested_at <= requested_at)
        {
            self.store.remove(key);
        }
        if self
            .flights
            .get(key)
            .is_some_and(|(_, since)| *since <= requested_at)
        {
            self.flights.remove(key);
        }
    }

    pub(super) fn set_shareable(&mut self, key: &[u8], is_shared: bool) {
        let hash = self.flights.hasher().hash_one(key);
        match is_shared {
            true => self.unshared.pop(&hash),
            false => self.unshared.put(hash, Instant::now()),
        };
    }

    /// Makes a flight the one that requests for `key` join.
    pub(super) fn register(&mut self, key: CacheKey, sender: &FlightSender, requested_at: Instant) {
        self.flights.insert(key, (sender.clone(), requested_at));
    }

    /// Unregisters a flight. False if it was not the one for `key`.
    pub(super) fn unregister(&mut self, key: &[u8], sender: &FlightSender) -> bool {
        self.flights
            .get(key)
            .is_some_and(|(registered, _)| registered.same_channel(sender))
            && self.flights.remove(key).is_some()
    }

    fn is_unshared(&self, key: &[u8]) -> bool {
        let since = self.unshared.peek(&self.flights.hasher().hash_one(key));
        since.is_some_and(|since| since.elapsed() < UNSHARED_LIFETIME)
    }
}
