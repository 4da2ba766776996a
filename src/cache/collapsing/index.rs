//! What is stored and what is being fetched: what a request is to do, and what ends an entry.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Duration;

use http::Method;
use http::header::RANGE;
use tokio::sync::watch;
use tokio::time::Instant;

use super::outcomes::{Outcome, Outcomes};
use super::registry::{FlightHandle, FlightRegistry, FlightState, Waiter};
use crate::cache::failure::Failure;
use crate::cache::status::ForwardReason;
use crate::cache::store::{Entry, Store, StoreMetrics};
use crate::freshness::RequestDirectives;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::{Background, FetchRequest, Fetcher};

/// The part of the cache that a floor keeps for small bodies, as a divisor.
const HEADROOM_SHARE: usize = 20;

/// What a request is to do.
pub(crate) enum Lookup {
    Hit(Arc<Entry>),
    /// Serve this under `stale-while-revalidate`, and start the refresh if there is one.
    Stale(Arc<Entry>, Option<Box<FlightStart>>),
    /// Fail as the fetch did that began the pause.
    Paused(Refusal, SharedFailure),
    Join(ForwardReason, Waiter),
    Lead(ForwardReason, Box<FlightStart>),
    /// Fetch without the cache. The response may show that this entry is out of date.
    Bypass(ForwardReason, Option<Arc<Entry>>),
}

/// What it takes to start a flight. The index counts the flight already, so it must be started.
pub(crate) struct FlightStart {
    /// The entry to revalidate.
    pub(crate) stale: Option<Arc<Entry>>,
    /// Whether the origin evaluates the leader's conditions. Otherwise it is not sent them.
    pub(crate) forwards_conditions: bool,
    pub(super) handle: FlightHandle,
    pub(super) waiter: Waiter,
}

/// How a flight starts.
enum Start {
    Joinable,
    Alone,
    /// Alone, for a key whose last response could not be shared either.
    HitForPass,
    Refresh,
}

/// The store, the flights and the outcomes. They share one lock, so that no request misses both a
/// flight that is ending and what it leaves behind.
pub(crate) struct CacheIndex {
    pub(super) store: Store,
    pub(super) flights: FlightRegistry,
    pub(super) outcomes: Outcomes,
    size: usize,
    fetcher: Arc<Fetcher>,
}

impl CacheIndex {
    pub(super) fn new(size: usize, metrics: StoreMetrics, fetcher: Arc<Fetcher>) -> Self {
        let outcomes = Outcomes::for_cache(size);
        Self {
            store: Store::new(size - outcomes.size, metrics),
            flights: FlightRegistry::default(),
            outcomes,
            size,
            fetcher,
        }
    }

    /// `floor` is the one that the request is known to be under.
    pub(crate) fn look_up(
        &mut self,
        request: FetchRequest,
        floor: Option<Duration>,
        may_wait: bool,
    ) -> Lookup {
        let (directives, fetcher) = (RequestDirectives::of(request.headers), &*self.fetcher);
        let (key, stored) = self.store.find(request, fetcher, true);
        let stored = match stored.filter(|entry| entry.is_admitted(request, fetcher)) {
            Some(entry) if directives.accept(entry.age(), entry.time_left()) => {
                return Lookup::Hit(entry);
            }
            // A redirect has led to a site with a floor, which no client may get round.
            Some(entry) if entry.source.has_floor() && entry.is_fresh() => {
                return Lookup::Hit(entry);
            }
            stored => stored,
        };
        let paused_by = self.outcomes.paused_by(request.url(), fetcher.versions());
        let reason = match &stored {
            Some(entry)
                if directives.accept_stale() && entry.may_be_served_while_revalidating() =>
            {
                let needs_refresh = paused_by.is_none() && self.flights.registered(&key).is_none();
                let refresh =
                    needs_refresh.then(|| self.start(key, stored.clone(), floor, Start::Refresh));
                return Lookup::Stale(Arc::clone(entry), refresh);
            }
            Some(entry) if entry.is_fresh() => ForwardReason::Request,
            Some(_) => ForwardReason::Stale,
            None if matches!(key, Cow::Owned(_)) => ForwardReason::Variant,
            None => ForwardReason::Uri,
        };
        let paused = paused_by.map(|(cause, facts)| Lookup::Paused(cause, facts));
        if request.target.target().has_credentials() {
            return paused.unwrap_or(Lookup::Bypass(ForwardReason::Bypass, None));
        }
        // These do not bring a whole body to store, and a player's first range may be the start of
        // a film.
        if request.method == Method::HEAD
            || request.headers.contains_key(RANGE)
            || directives.no_store
        {
            return paused.unwrap_or(Lookup::Bypass(reason, stored));
        }

        let is_unshared = self.outcomes.holds(Outcome::HitForPass(&key));
        let mut is_joinable = may_wait
            && !is_unshared
            && stored
                .as_ref()
                .is_none_or(|entry| entry.freshness.is_shareable);
        // A response that cannot be shared is not worth waiting for, but a failure is.
        is_joinable |= may_wait && stored.is_some() && self.outcomes.holds(Outcome::Outage(&key));
        if let Some(flight) = self.flights.registered(&key).filter(|_| may_wait) {
            let will_do = match &*flight.sender.borrow() {
                FlightState::Pending => true,
                // That flight's response is out of date, so a new flight replaces it.
                FlightState::Shared(entry)
                    if !entry.is_current() || !entry.is_admitted(request, fetcher) =>
                {
                    false
                }
                FlightState::Shared(entry)
                    if directives.accept_age(entry.age()) && !is_unshared =>
                {
                    true
                }
                _ => {
                    is_joinable = false;
                    false
                }
            };
            if will_do && let Some(waiter) = flight.join() {
                return Lookup::Join(reason, waiter);
            }
        }
        let how = match (is_joinable, is_unshared) {
            (true, _) => Start::Joinable,
            (false, false) => Start::Alone,
            (false, true) => Start::HitForPass,
        };
        paused.unwrap_or_else(|| Lookup::Lead(reason, self.start(key, stored, floor, how)))
    }

    /// The entry that may be served in place of a failure. It is looked up anew, since it may have
    /// been withdrawn or purged during the fetch.
    pub(crate) fn stale_if_error(
        &mut self,
        request: FetchRequest,
        refusal: &Refusal,
    ) -> Option<Arc<Entry>> {
        if Failure::of(refusal) != Failure::Outage
            || RequestDirectives::of(request.headers).no_cache
        {
            return None;
        }
        let (_, stored) = self.store.find(request, &self.fetcher, false);
        stored.filter(|it| it.may_be_served_on_error() && it.is_admitted(request, &self.fetcher))
    }

    /// Notes that an entry was served in place of a failure, so that its next fetches are collapsed.
    pub(crate) fn note_outage(&mut self, entry: &Entry) {
        if !entry.freshness.is_shareable {
            self.outcomes.note_outage(&entry.key);
        }
    }

    /// Acts on what a failed fetch says about its URL. `floor` is the one that binds that fetch.
    pub(crate) fn note_failure(
        &mut self,
        url: &[u8],
        requested_at: Instant,
        refusal: &Refusal,
        floor: Option<Duration>,
        facts: &SharedFailure,
    ) {
        if self.flights.is_invalidated(url, requested_at) {
            return;
        }
        self.make_ready_for(floor);
        (self.outcomes).pause(url, refusal, floor, facts, self.fetcher.versions());
        if Failure::of(refusal) == Failure::Withdrawal {
            self.invalidate(url, requested_at);
        }
    }

    /// Forgets a URL. Gives the number of entries that it had.
    pub(crate) fn purge(&mut self, url: &[u8]) -> usize {
        self.outcomes.forget(Outcome::Pause(url));
        self.invalidate(url, Instant::now())
    }

    /// Drops the key's entry and unregisters its flight, unless they were requested after
    /// `requested_at`.
    pub(crate) fn supersede(&mut self, key: &[u8], requested_at: Instant) {
        self.store.remove_older(key, requested_at);
        self.flights.unregister_older(key, requested_at);
    }

    /// The same for every variant of a URL, and for the flights that are not registered.
    pub(super) fn invalidate(&mut self, url: &[u8], requested_at: Instant) -> usize {
        self.flights.invalidate(url, requested_at);
        self.store.remove_url(url, requested_at)
    }

    /// Sets aside what a floor needs, once any site has been seen to have one.
    pub(super) fn make_ready_for(&mut self, floor: Option<Duration>) {
        if floor.is_some() {
            self.outcomes.grow_for_floor(self.size);
            (self.store).resize(self.size - self.outcomes.size, self.size / HEADROOM_SHARE);
        }
    }

    fn start(
        &mut self,
        key: Cow<[u8]>,
        stored: Option<Arc<Entry>>,
        floor: Option<Duration>,
        how: Start,
    ) -> Box<FlightStart> {
        let (sender, waiter) = watch::channel(FlightState::Pending);
        let refresh = || Arc::new((Background::default(), Some(waiter.clone()).into()));
        let handle = FlightHandle {
            key: key.into(),
            sender,
            requested_at: Instant::now(),
            floor,
            facts: SharedFailure::default(),
            refresh: matches!(how, Start::Refresh).then(refresh),
        };
        self.flights.begin(&handle.key);
        if let Start::Refresh | Start::Joinable = how {
            self.flights.register(&handle);
        }
        let stale = stored.filter(|entry| entry.has_validator() && !entry.source.has_floor());
        FlightStart {
            forwards_conditions: matches!(how, Start::HitForPass) && stale.is_none(),
            stale,
            handle,
            waiter,
        }
        .into()
    }
}
