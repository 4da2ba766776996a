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

use super::entry::Entry;
use super::flight::{FlightSender, FlightStart, FlightState, Waiter};
use super::report::{ForwardReason, StoreMetrics};
use super::room::Reservation;
use super::variant::{CacheKey, Vary};
use super::wishes::{self, RequestDirectives};
use crate::fetch::{FetchRequest, Fetcher};

/// A slot's node, its share of a table that may be half empty, and the allocator's due.
pub(super) const SLOT_COST: usize = 192;
/// For this long after an answer that cannot be shared, nobody waits for another's fetch.
const UNSHARED_LIFETIME: Duration = Duration::from_secs(60);
const UNSHARED_COST: usize = 96;
/// Of the cache's size.
const UNSHARED_SHARE: usize = 100;
const MAX_UNSHARED: usize = 1 << 16;

pub(super) enum Lookup {
    Hit(Arc<Entry>),
    Join(ForwardReason, Waiter),
    Lead(ForwardReason, FlightStart),
    /// With the entry that it passes by.
    Bypass(ForwardReason, Option<Arc<Entry>>),
}

enum Slot {
    Entry(Arc<Entry>),
    /// The entries of this URL have longer keys.
    Vary(Vary, Reservation),
}

pub(super) struct CacheIndex {
    slots: LruCache<CacheKey, Slot>,
    /// Of the room in use, what eviction could free if no reader held it.
    listed: usize,
    size: usize,
    /// The one flight for each key that may store its answer, and when it asked.
    flights: HashMap<CacheKey, (FlightSender, Instant)>,
    /// By the key's hash, and apart from `slots`, so that these push no image out.
    unshared: LruCache<u64, Instant>,
    gauges: StoreMetrics,
}

impl CacheIndex {
    pub(super) fn new(size: usize, gauges: StoreMetrics) -> Self {
        let max_unshared = (size / UNSHARED_SHARE / UNSHARED_COST).min(MAX_UNSHARED);
        Self {
            slots: LruCache::unbounded(),
            listed: 0,
            size: size - max_unshared * UNSHARED_COST,
            flights: HashMap::new(),
            unshared: LruCache::sparse(NonZeroUsize::MIN.saturating_add(max_unshared)),
            gauges,
        }
    }

    pub(super) fn plan(
        &mut self,
        order: FetchRequest,
        fetcher: &Fetcher,
        may_wait: bool,
    ) -> Lookup {
        if order.target.target().has_credentials() {
            return Lookup::Bypass(ForwardReason::Bypass, None);
        }
        let wishes = RequestDirectives::of(order.headers);
        let (key, stored) = self.find(order, fetcher);
        let stored = stored.filter(|entry| entry.has_current_rules(fetcher));
        let miss = match &stored {
            Some(entry) if wishes.are_met_by(entry) => return Lookup::Hit(Arc::clone(entry)),
            Some(entry) if entry.is_fresh() => ForwardReason::Request,
            Some(_) => ForwardReason::Stale,
            None if matches!(key, Cow::Owned(_)) => ForwardReason::Variant,
            None => ForwardReason::Uri,
        };
        // Neither brings a whole body, and a player's first range may be the start of a film.
        if order.method == Method::HEAD || order.headers.contains_key(RANGE) || wishes.no_store {
            return Lookup::Bypass(miss, stored);
        }

        let is_unshared = self.is_unshared(&key);
        let mut is_for_others = may_wait
            && !is_unshared
            && stored.as_ref().is_none_or(|entry| entry.terms.is_shareable);
        if let Some((news, _)) = self.flights.get(&*key).filter(|_| may_wait) {
            match &*news.borrow() {
                FlightState::Pending => return Lookup::Join(miss, news.subscribe()),
                // This one has outlived its answer, and gives way.
                FlightState::Shared(entry)
                    if !entry.is_current() || !entry.has_current_rules(fetcher) => {}
                FlightState::Shared(entry) if wishes.allow_joining(entry) && !is_unshared => {
                    return Lookup::Join(miss, news.subscribe());
                }
                _ => is_for_others = false,
            }
        }
        let stale = stored.filter(|entry| entry.has_validator());
        // The answer to a reader's own condition is of no use to others.
        is_for_others &= stale.is_some() || !wishes::is_conditional(order.headers);
        let (news, interest) = watch::channel(FlightState::Pending);
        let (key, asked_at) = (CacheKey::from(key), Instant::now());
        if is_for_others {
            self.list(key.clone(), &news, asked_at);
        }
        Lookup::Lead(
            miss,
            FlightStart {
                key,
                asked_at,
                stale,
                news,
                interest,
            },
        )
    }

    fn find<'a>(
        &mut self,
        order: FetchRequest<'a>,
        fetcher: &Fetcher,
    ) -> (Cow<'a, [u8]>, Option<Arc<Entry>>) {
        let url = Vary::NOTHING.key(order, fetcher);
        let key = match self.slots.get(&*url) {
            Some(Slot::Vary(varies, _)) => varies.key(order, fetcher),
            Some(Slot::Entry(entry)) => return (url, Some(Arc::clone(entry))),
            None => return (url, None),
        };
        match self.slots.get(&*key) {
            Some(Slot::Entry(entry)) => (key, Some(Arc::clone(entry))),
            _ => (key, None),
        }
    }

    /// Evicts as needed, unless that would be in vain.
    pub(super) fn reserve(&mut self, bytes: usize) -> Option<Reservation> {
        loop {
            let wanted = Reservation::all(&self.gauges.bytes) + bytes;
            if wanted <= self.size {
                return Some(Reservation::take(&self.gauges.bytes, bytes));
            } else if wanted.saturating_sub(self.listed) > self.size {
                return None;
            }
            let (_, slot) = self.slots.pop_lru()?;
            self.gauges
                .evictions
                .inc_by(matches!(slot, Slot::Entry(_)).into());
            self.unlist(Some(slot));
        }
    }

    /// Its body must be whole.
    pub(super) fn store(&mut self, entry: &Arc<Entry>) {
        self.put(entry.key.clone(), Slot::Entry(Arc::clone(entry)));
    }

    pub(super) fn note_varies(&mut self, url: &[u8], varies: Vary) {
        if let Some(Slot::Vary(..)) = self.slots.peek(url) {
            self.remove(url);
        }
        if varies != Vary::NOTHING
            && let Some(room) = self.reserve(SLOT_COST + url.len())
        {
            self.put(url.into(), Slot::Vary(varies, room));
        }
    }

    pub(super) fn holds(&self, entry: &Arc<Entry>) -> bool {
        matches!(self.slots.peek(&entry.key), Some(Slot::Entry(stored)) if Arc::ptr_eq(stored, entry))
    }

    /// Whether an answer that was asked for then is news: nothing later is stored or on its way,
    /// and no twin of it, of which a crowd could bring a thousand.
    pub(super) fn is_newest(
        &self,
        key: &[u8],
        asked_at: Instant,
        wishes: &RequestDirectives,
        response: &HeaderMap,
    ) -> bool {
        let is_twin = |news: &FlightSender| match &*news.borrow() {
            // With no validator to tell, a reader who reloads is believed.
            FlightState::Shared(entry) => {
                entry.is_current()
                    && entry.has_validators_of(response)
                    && (entry.has_validator() || wishes.allow_joining(entry))
            }
            FlightState::Released => true,
            FlightState::Pending | FlightState::TimedOut(..) => false,
        };
        !matches!(self.slots.peek(key), Some(Slot::Entry(entry)) if entry.asked_at > asked_at)
            && self
                .flights
                .get(key)
                .is_none_or(|(news, since)| *since <= asked_at && !is_twin(news))
    }

    /// Ends the use of what was asked for earlier, stored or still on its way.
    pub(super) fn supersede(&mut self, key: &[u8], asked_at: Instant) {
        if matches!(self.slots.peek(key), Some(Slot::Entry(entry)) if entry.asked_at <= asked_at) {
            self.remove(key);
        }
        if self
            .flights
            .get(key)
            .is_some_and(|(_, since)| *since <= asked_at)
        {
            self.flights.remove(key);
        }
    }

    pub(super) fn note_sharing(&mut self, key: &[u8], is_shared: bool) {
        let hash = self.flights.hasher().hash_one(key);
        match is_shared {
            true => self.unshared.pop(&hash),
            false => self.unshared.put(hash, Instant::now()),
        };
    }

    /// Makes a flight the one for `key`.
    pub(super) fn list(&mut self, key: CacheKey, news: &FlightSender, asked_at: Instant) {
        self.flights.insert(key, (news.clone(), asked_at));
    }

    /// True if the flight was the one for `key`.
    pub(super) fn resign(&mut self, key: &[u8], news: &FlightSender) -> bool {
        self.flights
            .get(key)
            .is_some_and(|(listed, _)| listed.same_channel(news))
            && self.flights.remove(key).is_some()
    }

    fn is_unshared(&self, key: &[u8]) -> bool {
        let since = self.unshared.peek(&self.flights.hasher().hash_one(key));
        since.is_some_and(|since| since.elapsed() < UNSHARED_LIFETIME)
    }

    fn put(&mut self, key: CacheKey, slot: Slot) {
        self.listed += slot.weight();
        self.gauges
            .entries
            .add(matches!(slot, Slot::Entry(_)).into());
        // `push` replaces the key too: the old key's room goes with the old entry.
        let replaced = self.slots.push(key, slot);
        self.unlist(replaced.map(|(_, slot)| slot));
    }

    fn remove(&mut self, key: &[u8]) {
        let slot = self.slots.pop(key);
        self.unlist(slot);
    }

    fn unlist(&mut self, slot: Option<Slot>) {
        if let Some(slot) = slot {
            self.listed = self.listed.saturating_sub(slot.weight());
            self.gauges
                .entries
                .sub(matches!(slot, Slot::Entry(_)).into());
        }
    }
}

impl Slot {
    fn weight(&self) -> usize {
        match self {
            Self::Entry(entry) => entry.weight(),
            Self::Vary(_, room) => room.bytes(),
        }
    }
}
