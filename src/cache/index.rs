//! What is stored and what is being fetched, under one lock: what a request is to do, and each change
//! in the state of a fetch. Nothing that runs under that lock depends on the rules.
//!
//! Concurrent misses for one URL share one fetch, which is called a flight. The request that starts it is
//! its leader, and gets the response even if nobody else may. Those that join it are its waiters.
//!
//! | State | When | A waiter then |
//! | --- | --- | --- |
//! | `Pending` | no response has come | waits |
//! | `Shared` | the response may be shared, or a 304 has renewed an entry | reads the entry's body as it fills |
//! | `Released` | the response may not be shared, or does not fit | fetches for itself |
//! | `Failed` | the fetch has failed, or its body has broken off | gets a stale entry, or the same error |
//!
//! A URL has at most one registered flight. Only that can be joined, and only that changes what is stored
//! or pauses the URL. A purge unregisters it, and so does a later flight that could not join it. An old
//! response thus never replaces a newer one.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::outcomes::{FailedFetch, Failure, Outcomes};
use super::store::{CacheKey, Entry, Store, StoreMetrics};
use crate::freshness::RequestDirectives;
use crate::memory::Memory;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::Versions;

/// How long waiters wait for the end of a body that has no length. If it outgrows the cache by then,
/// they are free to fetch it at their own pace. After that they read along, since it may be live.
const MAX_WAIT_FOR_LENGTH: Duration = Duration::from_secs(1);

/// The store, the flights and the outcomes. They share one lock, so that no request misses both a
/// flight that is ending and what it leaves behind.
pub(super) struct Index {
    pub(super) store: Store,
    flights: HashMap<CacheKey, FlightHandle>,
    outcomes: Outcomes,
}

/// What a request is to do when the store has nothing for it.
pub(super) enum Plan {
    /// Fail as the fetch did that began the pause.
    Paused(Refusal, SharedFailure),
    Join(Waiter),
    /// Start this flight, which may be registered already.
    Lead(FlightHandle, Waiter),
}

/// What the index knows of a flight.
#[derive(Clone)]
pub(super) struct FlightHandle {
    pub(super) key: CacheKey,
    pub(super) requested_at: Instant,
    /// The flight's end of the channel. It also identifies the flight.
    pub(super) sender: watch::Sender<FlightState>,
}

/// How a flight stands.
#[derive(Clone)]
pub(super) enum FlightState {
    Pending,
    /// The entry, and when its headers came.
    Shared(Arc<Entry>, Instant),
    Released,
    Failed(Refusal, SharedFailure),
}

/// A client's end of a flight's channel, held while it waits for the flight or reads its body.
pub(super) struct Waiter(watch::Receiver<FlightState>);

impl Index {
    pub(super) fn new(size: usize, memory: &Memory, metrics: StoreMetrics) -> Self {
        let outcomes = Outcomes::for_cache(size, memory);
        Self {
            store: Store::new(size - outcomes.size, memory.clone(), metrics),
            flights: HashMap::default(),
            outcomes,
        }
    }

    /// Plans a request that could not use the entry which it has `seen`. `None` if one has been stored
    /// since that will do.
    pub(super) fn plan(
        &mut self,
        url: &str,
        seen: Option<&Arc<Entry>>,
        directives: &RequestDirectives,
        may_wait: bool,
        versions: Versions,
    ) -> Option<Plan> {
        if let Some(stored) = self.store.peek(url)
            && !seen.is_some_and(|seen| Arc::ptr_eq(seen, stored))
            && stored.satisfies(directives)
        {
            return None;
        }
        let mut is_being_stored = false;
        if let Some(flight) = self.flights.get(url) {
            let state = flight.sender.borrow().clone();
            let may_join = may_wait && state.will_do(directives) && !self.outcomes.is_unshared(url);
            if may_join && state.make_room_for_waiter(&mut self.store) {
                return Some(Plan::Join(Waiter(flight.sender.subscribe())));
            }
            // If it may join, then there is no room for one more to wait.
            is_being_stored = may_join || matches!(state, FlightState::Released);
        }
        if let Some((cause, facts)) = self.outcomes.paused_by(url, versions) {
            return Some(Plan::Paused(cause, facts));
        }
        let (flight, waiter) = FlightHandle::new(url);
        // Released waiters could otherwise fill a thousand copies of one body.
        if !is_being_stored {
            self.flights.insert(flight.key.clone(), flight.clone());
        }
        Some(Plan::Lead(flight, waiter))
    }

    /// Registers a refresh of a stale entry, unless one is under way, done or forbidden.
    pub(super) fn plan_refresh(
        &mut self,
        stale: &Arc<Entry>,
        versions: Versions,
    ) -> Option<FlightHandle> {
        let url = &*stale.key;
        let stored = self.store.peek(url);
        let is_stored = stored.is_some_and(|stored| Arc::ptr_eq(stored, stale));
        let is_paused = self.outcomes.paused_by(url, versions).is_some();
        if !is_stored || is_paused || self.flights.contains_key(url) {
            return None;
        }
        let (flight, _) = FlightHandle::new(url);
        self.flights.insert(flight.key.clone(), flight.clone());
        Some(flight)
    }

    /// Forgets a URL. True if it had an entry.
    pub(super) fn purge(&mut self, url: &str) -> bool {
        self.outcomes.end_pause(url);
        self.flights.remove(url);
        self.store.remove(url)
    }

    /// The flight's response may be stored, and its body is to come. Gives the entry to fill, or else it
    /// streams past.
    pub(super) fn begin(&mut self, flight: &FlightHandle, mut entry: Entry) -> Option<Arc<Entry>> {
        let key = &*flight.key;
        let is_unshared = !entry.freshness.is_shareable;
        // A body of unknown length has yet to show that it fits.
        if is_unshared || entry.body.length().is_some() {
            self.outcomes.set_unshared(key, is_unshared);
        }
        if !self.is_registered(flight) {
            flight.sender.send_replace(FlightState::Released);
            return None;
        }
        // An entry that can be served in place of a failure stays until the new body is whole.
        let old = self.store.peek(key);
        if old.is_some_and(|old| !old.freshness.allows_stale() || !entry.freshness.allows_stale()) {
            self.store.remove(key);
        }
        // Others wait for it too, or its leader waits for its end.
        if flight.sender.receiver_count() > 1 || self.store.peek(key).is_some() {
            entry.body.hurry();
        }
        if !self.store.make_room(&mut entry) {
            self.pass(flight, false);
            return None;
        }
        let entry = Arc::new(entry);
        flight.share(&entry);
        Some(entry)
    }

    /// Its response, or the rest of its body, streams past. If that `will_recur`, the URL's next
    /// requests do not wait for one another.
    pub(super) fn pass(&mut self, flight: &FlightHandle, will_recur: bool) {
        if self.end(flight) {
            self.store.remove(&flight.key);
            self.outcomes.end_pause(&flight.key);
        }
        if will_recur {
            self.outcomes.set_unshared(&flight.key, true);
        }
        flight.sender.send_replace(FlightState::Released);
    }

    /// All of its body has come.
    pub(super) fn complete(&mut self, flight: &FlightHandle, entry: &Arc<Entry>) {
        if self.end(flight) {
            if entry.is_worth_storing() {
                self.store.insert(entry);
            } else {
                self.store.remove(&flight.key);
            }
            self.outcomes.end_pause(&flight.key);
        }
        let is_unshared = !entry.freshness.is_shareable;
        self.outcomes.set_unshared(&flight.key, is_unshared);
    }

    /// A 304 has confirmed the stored body, which `entry` describes anew. Gives that back if it does not
    /// fit.
    pub(super) fn renew(&mut self, flight: &FlightHandle, mut entry: Entry) -> Arc<Entry> {
        let fits = self.store.reserve_for(&mut entry);
        let entry = Arc::new(entry);
        if fits {
            self.complete(flight, &entry);
        } else {
            self.pass(flight, false);
        }
        flight.share(&entry);
        entry
    }

    /// It has got no response, or its body has broken off.
    pub(super) fn fail(&mut self, flight: &FlightHandle, failed: FailedFetch) {
        // A response that cannot be shared is not worth waiting for, but a failure is.
        self.outcomes.set_unshared(&flight.key, false);
        let state = FlightState::Failed(failed.cause.clone(), failed.facts.clone());
        if self.end(flight) {
            if Failure::of(&failed.cause) == Failure::Withdrawal {
                self.store.remove(&flight.key);
            }
            self.outcomes.pause(&flight.key, failed);
        }
        flight.sender.send_replace(state);
    }

    /// Unregisters it. False if it was not registered.
    pub(super) fn end(&mut self, flight: &FlightHandle) -> bool {
        self.is_registered(flight) && self.flights.remove(&flight.key).is_some()
    }

    fn is_registered(&self, flight: &FlightHandle) -> bool {
        let registered = self.flights.get(&flight.key);
        registered.is_some_and(|other| other.sender.same_channel(&flight.sender))
    }
}

impl FlightState {
    /// Whether a request may get its response by waiting for the flight.
    fn will_do(&self, directives: &RequestDirectives) -> bool {
        match self {
            Self::Pending => true,
            Self::Shared(entry, _) => entry.may_be_joined(directives),
            Self::Released | Self::Failed(..) => false,
        }
    }

    /// Reserves room for all of a body that is filling, so that no client holds up another. False if there
    /// is none.
    fn make_room_for_waiter(&self, store: &mut Store) -> bool {
        if let Self::Shared(entry, _) = self {
            if !store.grow(&entry.body, entry.body.length().unwrap_or(0)) {
                return false;
            }
            entry.body.hurry();
        }
        true
    }
}

impl FlightHandle {
    fn new(url: &str) -> (Self, Waiter) {
        let (sender, receiver) = watch::channel(FlightState::Pending);
        let handle = Self {
            key: url.into(),
            requested_at: Instant::now(),
            sender,
        };
        (handle, Waiter(receiver))
    }

    /// Gives an entry to its waiters, if they may have it.
    fn share(&self, entry: &Arc<Entry>) {
        self.sender.send_replace(if entry.freshness.is_shareable {
            FlightState::Shared(Arc::clone(entry), Instant::now())
        } else {
            FlightState::Released
        });
    }
}

impl Waiter {
    /// Waits until the flight has a response for its waiters, or will never have one.
    pub(super) async fn outcome(&mut self) -> FlightState {
        let has_responded = |state: &FlightState| !matches!(state, FlightState::Pending);
        let state = self
            .0
            .wait_for(has_responded)
            .await
            .map(|state| state.clone());
        if let Ok(FlightState::Shared(entry, since)) = state
            && entry.body.length().is_none()
        {
            let _ = timeout_at(since + MAX_WAIT_FOR_LENGTH, self.0.changed()).await;
        }
        self.0.borrow().clone()
    }

    /// Waits until the flight has ended. Gives the cause if it failed.
    pub(super) async fn end(&mut self) -> Option<Refusal> {
        while self.0.changed().await.is_ok() {}
        match &*self.0.borrow() {
            FlightState::Failed(cause, _) => Some(cause.clone()),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::pin::Pin;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
    use std::task::{Context, Poll, Wake};
    use std::time::SystemTime;

    use http::HeaderMap;
    use proptest::prelude::*;
    use proptest::sample::{self, select};
    use tokio::time::advance;

    use super::*;
    use crate::cache::status::CacheReporter;
    use crate::cache::store::{BodyEnd, Source, StoredBody};
    use crate::freshness;
    use crate::headers::list::typed;
    use crate::memory::Use;
    use crate::upstream::{Hop, Hops};

    /// Room for a few entries, so that they evict one another.
    const SIZE: usize = 30_000;
    const URLS: [&str; 2] = ["http://a.test/", "http://a.test/b"];
    const REQUESTS: [&str; 3] = ["", "", "cache-control: no-cache"];
    const RESPONSES: [&str; 6] = [
        "cache-control: max-age=10",
        "cache-control: max-age=10\netag: 1\nvary: *",
        "cache-control: max-age=1, stale-while-revalidate=60, stale-if-error=60\netag: 1",
        "cache-control: no-cache\netag: 1",
        "cache-control: no-store",
        "",
    ];

    #[derive(Clone, Debug)]
    enum Event {
        Request(usize, &'static str),
        /// A flight gets its headers, with a length or none, or else the rest of its body.
        Progress(sample::Index, &'static str, Option<u64>),
        NotModified(sample::Index, &'static str),
        Fail(sample::Index, u16),
        Purge(usize),
        Wait(u64),
    }

    /// What a flight's task holds.
    struct Flight {
        /// The number of the event that started it.
        number: usize,
        url: usize,
        handle: FlightHandle,
        stale: Option<Arc<Entry>>,
        filling: Option<Arc<Entry>>,
    }

    /// A waiter. Like a task, it is polled only after it has been woken.
    struct Client {
        flight: usize,
        url: usize,
        outcome: Pin<Box<dyn Future<Output = FlightState>>>,
        is_woken: Arc<Flag>,
    }

    struct Flag(AtomicBool);

    impl Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Relaxed);
        }
    }

    struct World {
        index: Index,
        memory: Memory,
        metrics: StoreMetrics,
        flights: Vec<Flight>,
        clients: Vec<Client>,
        /// The number of the current event, and of each URL's latest purge.
        now: usize,
        purged: [usize; 2],
        floor: Duration,
        /// When each URL may next be fetched, unless the cache has run out of room since.
        next_fetch: [(Instant, u64); 2],
    }

    impl World {
        fn new(floor: Duration) -> Self {
            let memory = Memory::default();
            let metrics = CacheReporter::new("camod", memory.clone(), None)
                .unwrap()
                .store;
            Self {
                index: Index::new(SIZE, &memory, metrics.clone()),
                memory,
                metrics,
                flights: Vec::new(),
                clients: Vec::new(),
                now: 0,
                purged: [0; 2],
                floor,
                next_fetch: [(Instant::now(), 0); 2],
            }
        }

        async fn apply(&mut self, event: Event) {
            self.now += 1;
            advance(Duration::from_millis(1)).await;
            let count = self.flights.len();
            match event {
                Event::Request(url, lines) => self.request(url, lines),
                Event::Purge(url) => {
                    self.index.purge(URLS[url]);
                    self.purged[url] = self.now;
                    self.next_fetch[url].0 = Instant::now();
                }
                Event::Wait(seconds) => advance(Duration::from_secs(seconds)).await,
                _ if count == 0 => {}
                Event::Progress(which, lines, length) => {
                    self.progress(which.index(count), lines, length);
                }
                Event::NotModified(which, lines) => self.renew(which.index(count), lines),
                Event::Fail(which, status) => self.fail(which.index(count), status),
            }
            self.check_clients();
            assert!(self.memory.used(Use::Cache) <= SIZE);
        }

        fn request(&mut self, url: usize, lines: &str) {
            let directives = RequestDirectives::of(&typed(lines));
            let versions = Versions::default();
            let stored = self.index.store.get(URLS[url]).cloned();
            if let Some(entry) = &stored {
                assert_eq!(number_in(entry, "url"), url);
                assert!(
                    number_in(entry, "fetch") > self.purged[url],
                    "it was purged"
                );
                if entry.satisfies(&directives) {
                    return;
                }
                if directives.accept_stale() && entry.may_be_served_while_revalidating() {
                    if let Some(handle) = self.index.plan_refresh(entry, versions) {
                        self.start(url, handle, stored);
                    }
                    return;
                }
            }
            let plan = self
                .index
                .plan(URLS[url], stored.as_ref(), &directives, true, versions);
            match plan.unwrap() {
                Plan::Lead(handle, _) => self.start(url, handle, stored),
                Plan::Join(mut waiter) => {
                    let is_its =
                        |flight: &&Flight| flight.handle.sender.subscribe().same_channel(&waiter.0);
                    let flight = self.flights.iter().find(is_its).expect("it has ended");
                    assert!(flight.url == url && flight.number > self.purged[url]);
                    self.clients.push(Client {
                        flight: flight.number,
                        url,
                        outcome: Box::pin(async move { waiter.outcome().await }),
                        is_woken: Flag(true.into()).into(),
                    });
                }
                Plan::Paused(..) => assert!(!self.floor.is_zero()),
            }
        }

        fn start(&mut self, url: usize, handle: FlightHandle, stored: Option<Arc<Entry>>) {
            let shortages = self.metrics.evictions.get() + self.metrics.full.get();
            let (due, before) = self.next_fetch[url];
            assert!(
                Instant::now() >= due || shortages > before,
                "a second fetch"
            );
            self.next_fetch[url] = (Instant::now() + self.floor, shortages);
            self.flights.push(Flight {
                number: self.now,
                url,
                handle,
                stale: stored.filter(|entry| entry.has_validator()),
                filling: None,
            });
        }

        fn progress(&mut self, at: usize, lines: &str, length: Option<u64>) {
            let flight = &self.flights[at];
            if let Some(entry) = &flight.filling {
                let declared = entry.body.length();
                let total = declared.or(length).unwrap_or(2 * SIZE as u64);
                if declared.is_some() || self.index.store.grow(&entry.body, total) {
                    self.index.complete(&flight.handle, entry);
                    entry.body.push(&vec![0; total as usize]);
                    entry.body.end(BodyEnd::Complete);
                } else {
                    self.index.pass(&flight.handle, false);
                }
                return self.end(at);
            }
            // These headers stand for the body: which fetch it came from, and for which URL.
            let body = typed(&format!("fetch: {}\nurl: {}", flight.number, flight.url));
            let last = Hop::of(200, typed(lines));
            let entry = self.entry(flight, last, &body, StoredBody::new(length).into());
            let flight = &mut self.flights[at];
            flight.stale = None;
            flight.filling = self.index.begin(&flight.handle, entry);
            if flight.filling.is_none() {
                self.end(at);
            }
        }

        fn renew(&mut self, at: usize, lines: &str) {
            let flight = &self.flights[at];
            if let Some(stale) = &flight.stale {
                let mut hop = Hop::of(304, typed(lines));
                stale.apply_to(&mut hop);
                let renewed = self.entry(flight, hop, &stale.headers.to_map(0), stale.body.clone());
                self.index.renew(&flight.handle, renewed);
                self.end(at);
            }
        }

        fn entry(
            &self,
            flight: &Flight,
            last: Hop,
            headers: &HeaderMap,
            body: Arc<StoredBody>,
        ) -> Entry {
            let hops = Hops {
                redirects: Vec::new(),
                locations: Vec::new(),
                last,
                had_credentials: false,
            };
            let storable = freshness::judge_for_cache(
                &hops,
                &freshness::Settings::default(),
                self.floor,
                SystemTime::now(),
                &mut HeaderMap::new(),
            );
            let source = Source::new(&hops, flight.handle.requested_at, Versions::default());
            let key = flight.handle.key.clone();
            Entry::new(key, headers, &hops.last, storable, source, body)
        }

        fn fail(&mut self, at: usize, status: u16) {
            let handle = &self.flights[at].handle;
            let failed = FailedFetch {
                cause: Refusal::origin_status(status.try_into().unwrap()),
                facts: SharedFailure::default(),
                requested_at: handle.requested_at,
                floor: self.floor,
                versions: Versions::default(),
            };
            self.index.fail(handle, failed);
            self.end(at);
        }

        fn end(&mut self, at: usize) {
            self.index.end(&self.flights.remove(at).handle);
        }

        /// No client waits on, unless its flight has yet to bring headers or the length of its body.
        fn check_clients(&mut self) {
            self.clients.retain_mut(|client| {
                let waker = Arc::clone(&client.is_woken).into();
                let cx = &mut Context::from_waker(&waker);
                if client.is_woken.0.swap(false, Relaxed)
                    && let Poll::Ready(state) = client.outcome.as_mut().poll(cx)
                {
                    if let FlightState::Shared(entry, _) = state {
                        assert!(entry.freshness.is_shareable);
                        assert_eq!(number_in(&entry, "url"), client.url);
                    }
                    return false;
                }
                let is_unsettled = |flight: &Flight| {
                    let length = flight
                        .filling
                        .as_ref()
                        .and_then(|entry| entry.body.length());
                    flight.number == client.flight && length.is_none()
                };
                assert!(self.flights.iter().any(is_unsettled), "a waiter is lost");
                true
            });
        }

        /// Ends every flight and purges every URL, after which nothing may be left.
        async fn wind_down(mut self) {
            while !self.flights.is_empty() {
                self.progress(0, RESPONSES[0], Some(1));
                self.check_clients();
            }
            assert!(self.clients.is_empty() && self.index.flights.is_empty());
            for url in [0, 1] {
                self.apply(Event::Purge(url)).await;
            }
            assert_eq!(self.memory.used(Use::Cache), 0);
            assert_eq!(self.metrics.entries.get(), 0);
        }
    }

    fn number_in(entry: &Entry, name: &str) -> usize {
        let value = entry.headers.get(&name.parse().unwrap()).unwrap();
        value.to_str().unwrap().parse().unwrap()
    }

    fn event() -> impl Strategy<Value = Event> {
        let which = any::<sample::Index>;
        let response = || select(&RESPONSES[..]);
        let length = prop::option::weighted(0.7, select(&[0, 1, 9000, SIZE as u64][..]));
        prop_oneof![
            8 => (select(&[0, 0, 0, 1][..]), select(&REQUESTS[..])).prop_map(|(url, lines)| Event::Request(url, lines)),
            8 => (which(), response(), length).prop_map(|(at, lines, length)| Event::Progress(at, lines, length)),
            2 => (which(), response()).prop_map(|(at, lines)| Event::NotModified(at, lines)),
            1 => (which(), select(&[404, 500][..])).prop_map(|(at, status)| Event::Fail(at, status)),
            2 => (0..2_usize).prop_map(Event::Purge),
            1 => select(&[2, 11, 70][..]).prop_map(Event::Wait),
        ]
    }

    #[test]
    fn no_waiter_is_lost_no_byte_stays_reserved_and_nothing_purged_is_stored() {
        check_every_order(Duration::ZERO);
    }

    #[test]
    fn under_a_floor_no_order_of_events_earns_a_second_fetch() {
        check_every_order(Duration::from_mins(1));
    }

    fn check_every_order(floor: Duration) {
        let runtime = tokio::runtime::Builder::new_current_thread()
            .enable_time()
            .start_paused(true)
            .build();
        let runtime = runtime.unwrap();
        proptest!(crate::util::seeded_cases(1024), |(events in prop::collection::vec(event(), 0..80))| {
            runtime.block_on(tokio::task::unconstrained(async {
                let mut world = World::new(floor);
                for event in events {
                    world.apply(event).await;
                }
                world.wind_down().await;
            }));
        });
    }
}
