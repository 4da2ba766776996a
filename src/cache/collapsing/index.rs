//! What is stored and what is being fetched: what a request is to do, and each step of a flight.

use std::borrow::Cow;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use http::header::{RANGE, VARY};
use http::{Method, Response, StatusCode};
use tokio::sync::watch;
use tokio::time::Instant;

use super::outcomes::{Outcome, Outcomes};
use super::registry::{FlightHandle, FlightRegistry, FlightState, Waiter};
use crate::cache::failure::Failure;
use crate::cache::key::url_of;
use crate::cache::status::ForwardReason;
use crate::cache::store::{BodyEnd, Entry, Store, StoreMetrics};
use crate::freshness::RequestDirectives;
use crate::refusal::Refusal;
use crate::upstream::{Background, FetchRequest, Fetcher};

/// The part of the cache that a floor keeps for small bodies, as a divisor.
const HEADROOM_SHARE: usize = 20;

/// What a request is to do.
pub(crate) enum Lookup {
    Hit(Arc<Entry>),
    /// Serve this under `stale-while-revalidate`, and start the refresh if there is one.
    Stale(Arc<Entry>, Option<Box<FlightStart>>),
    /// Fail as the fetch did that began the pause.
    Paused(Refusal),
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
    outcomes: Outcomes,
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

    /// `floor` is that of the request's own URL.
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
        let paused = paused_by.map(Lookup::Paused);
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
    ) {
        if self.flights.is_invalidated(url, requested_at) {
            return;
        }
        self.make_ready_for(floor);
        (self.outcomes).pause(url, refusal, floor, self.fetcher.versions());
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
    fn invalidate(&mut self, url: &[u8], requested_at: Instant) -> usize {
        self.flights.invalidate(url, requested_at);
        self.store.remove_url(url, requested_at)
    }

    /// Sets aside what a floor needs, once any site has been seen to have one.
    fn make_ready_for(&mut self, floor: Option<Duration>) {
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
            refresh: matches!(how, Start::Refresh).then(refresh),
        };
        self.flights.begin(&handle.key);
        if let Start::Refresh | Start::Joinable = how {
            self.flights.register(&handle);
        }
        let stale = stored.filter(|entry| entry.has_validator());
        FlightStart {
            forwards_conditions: matches!(how, Start::HitForPass) && stale.is_none(),
            stale,
            handle,
            waiter,
        }
        .into()
    }
}

/// The transitions of a flight. It takes one of `pass`, `renew`, `fail` and `begin`. After `begin` it
/// takes `complete`, `fail` or `outgrow`. However it ends, it then leaves the registry.
impl CacheIndex {
    /// Its response is for the leader alone. The waiters are released when it ends.
    pub(super) fn pass<B>(&mut self, flight: &FlightHandle, response: &Response<B>) {
        self.flights.unregister(flight);
        if response.status() == StatusCode::OK {
            // A response that varies by nothing replaces every variant.
            match response.headers().contains_key(VARY) {
                true => self.supersede(&flight.key, flight.requested_at),
                false => drop(self.invalidate(url_of(&flight.key), flight.requested_at)),
            }
            self.outcomes.set_shareable(&flight.key, false);
            self.end_backoff(flight);
        }
    }

    /// A 304 has confirmed `stale`. Gives the entry that takes its place, if there is one and it fits.
    pub(super) fn renew(
        &mut self,
        flight: &FlightHandle,
        stale: &Arc<Entry>,
        renewed: Option<Entry>,
    ) -> Option<Arc<Entry>> {
        let renewed = renewed.and_then(|entry| self.store.make_room(entry));
        self.flights.unregister(flight);
        // Another flight may have stored a newer body meanwhile.
        if self.store.holds(stale) {
            self.supersede(&stale.key, flight.requested_at);
            if let Some(renewed) = &renewed {
                self.store
                    .set_vary(url_of(&renewed.key), renewed.freshness.vary);
                self.store.insert(renewed);
            }
        }
        renewed.inspect(|renewed| share(flight, renewed))
    }

    /// Its response may be stored, and its body is to come. `None` if the entry does not fit, or nobody
    /// but the leader would use it.
    pub(super) fn begin(
        &mut self,
        flight: &mut FlightHandle,
        entry: Entry,
        directives: &RequestDirectives,
    ) -> Option<Arc<Entry>> {
        self.flights.unregister(flight);
        self.make_ready_for(flight.floor);
        let looked_up = mem::replace(&mut flight.key, entry.key.clone());
        let (key, freshness) = (&flight.key, entry.freshness);
        if self.is_newest(&entry, directives) {
            // An entry that can be served in place of a failure stays until the new body is whole.
            let old = self.store.peek(key);
            if !old.is_some_and(|old| old.freshness.allows_stale() && freshness.allows_stale()) {
                self.supersede(key, flight.requested_at);
            }
            if looked_up != *key {
                self.supersede(&looked_up, flight.requested_at);
            }
            self.store.set_vary(url_of(key), freshness.vary);
            self.flights.register(flight);
            // A body of unknown length has yet to show that it fits.
            if entry.body.length().is_some() || !freshness.is_shareable {
                self.outcomes.set_shareable(key, freshness.is_shareable);
            }
        } else if flight.sender.receiver_count() <= 1 {
            return None;
        }
        let Some(entry) = self.store.make_room(entry) else {
            // An entry that was kept for the sake of this one is out of date all the same.
            if self.flights.unregister(flight) {
                self.store.remove_older(key, flight.requested_at);
            }
            self.find_no_room(flight);
            return None;
        };
        // An empty body is whole with its headers, so it is stored before a client has those.
        if entry.body.length() == Some(0) {
            self.complete(flight, &entry, &[]);
        }
        share(flight, &entry);
        Some(entry)
    }

    /// Its body is whole with `last`. It is stored under the same lock, so that a client that has the
    /// last byte finds it.
    pub(super) fn complete(&mut self, flight: &FlightHandle, entry: &Arc<Entry>, last: &[u8]) {
        entry.body.push(last);
        entry.body.end(BodyEnd::Complete);
        if self.flights.unregister(flight) && entry.is_worth_storing() {
            self.store.insert(entry);
            self.end_backoff(flight);
        }
        self.outcomes
            .set_shareable(&flight.key, entry.freshness.is_shareable);
        flight.sender.send_modify(|_| {});
    }

    /// Its body of unknown length takes too long to wait for. It goes on filling.
    pub(super) fn release(&mut self, flight: &FlightHandle) {
        self.outcomes.set_shareable(&flight.key, false);
        flight.sender.send_replace(FlightState::Released);
    }

    /// Its body of unknown length does not fit: it `is_too_large`, or else there is no room for now.
    pub(super) fn outgrow(&mut self, flight: &FlightHandle, is_too_large: bool) {
        self.flights.unregister(flight);
        self.store.remove_older(&flight.key, flight.requested_at);
        if is_too_large {
            self.end_backoff(flight);
        } else if self.find_no_room(flight) {
            return;
        }
        self.release(flight);
    }

    /// It has got no response, or its body has broken off.
    pub(super) fn fail(&mut self, flight: &FlightHandle, cause: &Refusal) {
        self.flights.unregister(flight);
        self.note_failure(
            url_of(&flight.key),
            flight.requested_at,
            cause,
            flight.floor,
        );
        let had_no_headers_in_time = matches!(*flight.sender.borrow(), FlightState::Pending)
            && cause.status_and_text().0 == StatusCode::GATEWAY_TIMEOUT;
        let waited = had_no_headers_in_time.then(|| flight.requested_at.elapsed());
        flight
            .sender
            .send_replace(FlightState::Failed(cause.clone(), waited));
    }

    /// Fails it, unless it still has a client. True if it did.
    pub(super) fn cancel(&mut self, flight: &FlightHandle) -> bool {
        let is_unwanted = flight.sender.is_closed();
        if is_unwanted {
            self.fail(flight, &Refusal::Cancelled);
        }
        is_unwanted
    }

    /// Fails it for all but its leader if there is a floor, or an origin that fills the cache could
    /// count their fetches. True if it did.
    fn find_no_room(&mut self, flight: &FlightHandle) -> bool {
        if flight.floor.is_some() {
            self.fail(flight, &Refusal::CacheFull);
        }
        flight.floor.is_some()
    }

    /// Lets its URL's next failure count as a first one.
    fn end_backoff(&mut self, flight: &FlightHandle) {
        if flight.floor.is_some() {
            self.outcomes.forget(Outcome::Pause(url_of(&flight.key)));
        }
    }

    /// Whether an entry should be stored: its URL has not been invalidated, none that was requested
    /// later is stored or in flight, and nor is a duplicate, of which released waiters could bring a
    /// thousand.
    fn is_newest(&self, new: &Entry, directives: &RequestDirectives) -> bool {
        let (key, requested_at) = (&new.key, new.source.requested_at);
        let is_duplicate = |flight: &FlightHandle| match &*flight.sender.borrow() {
            // With no validator to compare, a client that asked for a reload is taken to have a
            // newer body.
            FlightState::Shared(entry) => {
                entry.is_current()
                    && entry.validators() == new.validators()
                    && (entry.has_validator() || directives.accept_age(entry.age()))
            }
            FlightState::Released => true,
            FlightState::Pending | FlightState::Failed(..) => false,
        };
        let (stored, in_flight) = (self.store.peek(key), self.flights.registered(key));
        !self.flights.is_invalidated(key, requested_at)
            && stored.is_none_or(|entry| entry.source.requested_at <= requested_at)
            && in_flight.is_none_or(|it| it.requested_at <= requested_at && !is_duplicate(it))
    }
}

/// Gives an entry to a flight's waiters, if they may have it.
fn share(flight: &FlightHandle, entry: &Arc<Entry>) {
    flight
        .sender
        .send_replace(match entry.freshness.is_shareable {
            true => FlightState::Shared(Arc::clone(entry)),
            false => FlightState::Released,
        });
}
