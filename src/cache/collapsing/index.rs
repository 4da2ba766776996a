//! What is stored and what is being fetched, and so what a request is to do.

use std::borrow::Cow;
use std::sync::Arc;
use std::time::Instant;

use http::header::RANGE;
use http::{HeaderMap, Method};
use tokio::sync::watch;

use super::marks::Marks;
use super::registry::FlightRegistry;
use super::state::{BackgroundRefresh, FlightHandle, FlightSender, FlightState, Waiter};
use crate::cache::policy::{self, CacheKey, Failure, RequestDirectives};
use crate::cache::status::ForwardReason;
use crate::cache::store::{Entry, Store, StoreMetrics};
use crate::headers::conditional;
use crate::refusal::Refusal;
use crate::upstream::{FetchRequest, Fetcher};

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
    pub(super) key: CacheKey,
    /// The entry to revalidate.
    pub(crate) stale: Option<Arc<Entry>>,
    pub(super) handle: FlightHandle,
    pub(super) waiter: Waiter,
}

/// How a flight starts.
enum Start {
    Led { is_joinable: bool },
    Refresh,
}

/// The store, the flights and the marks. They share one lock, so that no request misses both a
/// flight that is ending and what it leaves behind.
pub(crate) struct CacheIndex {
    pub(super) store: Store,
    pub(super) flights: FlightRegistry,
    pub(super) marks: Marks,
}

impl CacheIndex {
    pub(super) fn new(size: usize, metrics: StoreMetrics) -> Self {
        let (marks, marks_size) = Marks::for_cache(size);
        Self {
            store: Store::new(size - marks_size, metrics),
            flights: FlightRegistry::default(),
            marks,
        }
    }

    pub(crate) fn look_up(
        &mut self,
        request: FetchRequest,
        fetcher: &Fetcher,
        may_wait: bool,
    ) -> Lookup {
        let directives = RequestDirectives::of(request.headers);
        let (key, stored) = self.store.find(request, fetcher);
        let stored = match stored.filter(|entry| entry.has_current_rules(fetcher)) {
            Some(entry) if directives.accept(entry.age(), entry.time_left()) => {
                return Lookup::Hit(entry);
            }
            stored => stored,
        };
        let paused_by = self.marks.paused_by(request.url());
        let reason = match &stored {
            Some(entry)
                if directives.accept_stale() && entry.may_be_served_while_revalidating() =>
            {
                let needs_refresh = paused_by.is_none() && self.flights.registered(&key).is_none();
                let refresh =
                    needs_refresh.then(|| self.start(key, stored.clone(), Start::Refresh));
                return Lookup::Stale(Arc::clone(entry), refresh);
            }
            Some(entry) if entry.is_fresh() => ForwardReason::Request,
            Some(_) => ForwardReason::Stale,
            None if matches!(key, Cow::Owned(_)) => ForwardReason::Variant,
            None => ForwardReason::Uri,
        };
        let paused = paused_by.map(|status| Lookup::Paused(Refusal::origin_status(status)));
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

        let is_unshared = self.marks.is_unshared(&key);
        let mut is_joinable = may_wait
            && !is_unshared
            && stored
                .as_ref()
                .is_none_or(|entry| entry.freshness.is_shareable);
        // A response that cannot be shared is not worth waiting for, but a failure is.
        is_joinable |= may_wait && stored.is_some() && self.marks.is_failing(&key);
        if let Some(flight) = self.flights.registered(&key).filter(|_| may_wait) {
            let will_do = match &*flight.sender.borrow() {
                FlightState::Pending => true,
                // That flight's response is out of date, so a new flight replaces it.
                FlightState::Shared(entry)
                    if !entry.is_current() || !entry.has_current_rules(fetcher) =>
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
        // The response to a client's own condition is of no use to others.
        is_joinable &= stored.as_ref().is_some_and(|entry| entry.has_validator())
            || !conditional::is_conditional(request.headers);
        paused.unwrap_or_else(|| {
            Lookup::Lead(reason, self.start(key, stored, Start::Led { is_joinable }))
        })
    }

    /// The entry that may be served in place of a failure. It is looked up anew, since it may have
    /// been withdrawn or purged during the fetch.
    pub(crate) fn stale_if_error(
        &mut self,
        request: FetchRequest,
        fetcher: &Fetcher,
        refusal: &Refusal,
    ) -> Option<Arc<Entry>> {
        if Failure::of(refusal) != Failure::Outage
            || RequestDirectives::of(request.headers).no_cache
        {
            return None;
        }
        let (_, stored) = self.store.find(request, fetcher);
        stored.filter(|entry| entry.may_be_served_on_error() && entry.has_current_rules(fetcher))
    }

    /// Notes that an entry has stood in for a failure, so that its next fetches are collapsed.
    pub(crate) fn note_outage(&mut self, entry: &Entry) {
        if !entry.freshness.is_shareable {
            self.marks.set_failing(&entry.key);
        }
    }

    /// Acts on what a failed fetch says about its URL.
    pub(crate) fn note_failure(&mut self, url: &[u8], requested_at: Instant, refusal: &Refusal) {
        if self.flights.is_invalidated(url, requested_at) {
            return;
        }
        if let Some((status, time)) = policy::pause(refusal) {
            self.marks.pause(url, status, time);
        } else if Failure::of(refusal) == Failure::Withdrawal {
            self.invalidate(url, requested_at);
        }
    }

    /// Forgets a URL. Gives the number of entries that it had.
    pub(crate) fn purge(&mut self, url: &[u8]) -> usize {
        self.marks.resume(url);
        self.invalidate(url, Instant::now())
    }

    /// Whether a response should be stored: its URL has not been invalidated, none that was
    /// requested later is stored or in flight, and nor is a duplicate, of which released waiters
    /// could bring a thousand.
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
            FlightState::Pending | FlightState::Failed(..) => false,
        };
        !self.flights.is_invalidated(key, requested_at)
            && self
                .store
                .peek(key)
                .is_none_or(|entry| entry.requested_at <= requested_at)
            && self.flights.registered(key).is_none_or(|flight| {
                flight.requested_at <= requested_at && !is_duplicate(&flight.sender)
            })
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

    fn start(
        &mut self,
        key: Cow<[u8]>,
        stored: Option<Arc<Entry>>,
        how: Start,
    ) -> Box<FlightStart> {
        let (sender, waiter) = watch::channel(FlightState::Pending);
        let start = FlightStart {
            key: key.into(),
            stale: stored.filter(|entry| entry.has_validator()),
            handle: FlightHandle {
                sender,
                requested_at: Instant::now(),
                refresh: matches!(how, Start::Refresh)
                    .then(|| BackgroundRefresh::new(waiter.clone()).into()),
            },
            waiter,
        };
        self.flights.begin(&start.key);
        if let Start::Refresh | Start::Led { is_joinable: true } = how {
            self.flights.register(&start.key, &start.handle);
        }
        start.into()
    }
}
