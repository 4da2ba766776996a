//! The index under any order of requests, responses, failures and purges, on a paused clock.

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
