//! The index under any order of requests, responses, failures and purges, on a paused clock.

use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll, Wake};
use std::time::{Duration, SystemTime};

use http::{HeaderMap, Response};
use proptest::prelude::*;
use proptest::sample::{Index, select};
use tokio::time::Instant;

use super::index::{CacheIndex, FlightStart, Lookup};
use super::registry::{FlightHandle, FlightState, Waiter, wait};
use crate::admission::Admitted;
use crate::cache::key::key_for;
use crate::cache::status::CacheReporter;
use crate::cache::store::{Entry, Source, StoreMetrics, StoredBody};
use crate::freshness::{self, Destination, RequestDirectives};
use crate::headers::list::typed;
use crate::refusal::Refusal;
use crate::upstream::{FetchRequest, Fetcher, Hop, Hops};

/// Room for a few entries, so that they evict one another.
const SIZE: usize = 30_000;

/// One of two URLs, and the index of its headers in `REQUESTS`.
type Asked = (usize, usize);

const REQUESTS: [&str; 3] = [
    "accept-language: de",
    "accept-language: fr",
    "accept-language: de\ncache-control: no-cache",
];
const RESPONSES: [&str; 6] = [
    "cache-control: max-age=10",
    "cache-control: max-age=10\netag: 1\nvary: accept-language",
    "cache-control: max-age=1, stale-while-revalidate=60, stale-if-error=60\netag: 1",
    "cache-control: no-cache\netag: 1",
    "cache-control: no-store",
    "",
];

#[derive(Clone, Debug)]
enum Event {
    Request(Asked),
    /// A flight gets its headers, with a length or none, or else the rest of its body.
    Progress(Index, &'static str, Option<usize>),
    NotModified(Index, &'static str),
    Fail(Index, u16),
    TakeLong(Index),
    Leave(Index),
    Purge(usize),
    Wait(u64),
}

/// What a flight's task holds.
struct Flight {
    /// The number of the event that started it.
    number: usize,
    asked: Asked,
    handle: FlightHandle,
    stale: Option<Arc<Entry>>,
    filling: Option<Arc<Entry>>,
}

/// A client of a flight. Like a task, it is polled only after it has been woken.
struct Client<'a> {
    flight: usize,
    asked: Asked,
    /// `None` once it has its outcome, and for a leader, which is told apart.
    wait: Option<Pin<Box<dyn Future<Output = FlightState> + 'a>>>,
    is_woken: Arc<Flag>,
    _waiter: Waiter,
}

struct Flag(AtomicBool);

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Relaxed);
    }
}

struct Fixture {
    fetcher: Arc<Fetcher>,
    targets: [Admitted; 2],
    requests: [HeaderMap; 3],
}

struct World<'a> {
    fixture: &'a Fixture,
    index: CacheIndex,
    metrics: StoreMetrics,
    flights: Vec<Flight>,
    clients: Vec<Client<'a>>,
    /// The number of the current event, and of each URL's latest purge.
    now: usize,
    purged: [usize; 2],
    floor: Option<Duration>,
    /// Under a floor, when each URL may next be fetched, unless the count of evictions has changed.
    next_fetch: [(Instant, u64); 2],
}

impl Fixture {
    fn new() -> Self {
        let fetcher = Arc::new(crate::upstream::tests::unused_fetcher());
        let admit = |url| fetcher.admission.sign_and_admit(url).unwrap();
        Self {
            targets: ["http://a.test/", "http://a.test/b"].map(admit),
            requests: REQUESTS.map(typed),
            fetcher,
        }
    }

    fn request(&self, (url, headers): Asked) -> FetchRequest<'_> {
        FetchRequest::get(&self.targets[url], &self.requests[headers])
    }
}

impl<'a> World<'a> {
    fn new(fixture: &'a Fixture, floor: Option<Duration>) -> Self {
        let metrics = CacheReporter::new("camod", None).unwrap().store;
        Self {
            fixture,
            index: CacheIndex::new(SIZE, metrics.clone(), Arc::clone(&fixture.fetcher)),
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
        tokio::time::advance(Duration::from_millis(1)).await;
        let count = self.flights.len();
        match event {
            // A floor leaves a request nothing of its own.
            Event::Request((url, _)) if self.floor.is_some() => self.request((url, 0)),
            Event::NotModified(..) | Event::TakeLong(_) if self.floor.is_some() => {}
            Event::Request(asked) => self.request(asked),
            Event::Purge(url) => {
                self.index.purge(self.fixture.request((url, 0)).url());
                self.purged[url] = self.now;
                self.next_fetch[url].0 = Instant::now();
            }
            Event::Wait(seconds) => tokio::time::advance(Duration::from_secs(seconds)).await,
            Event::Leave(which) if !self.clients.is_empty() => {
                self.clients.remove(which.index(self.clients.len()));
            }
            Event::Progress(which, lines, length) if count > 0 => {
                self.progress(which.index(count), lines, length)
            }
            Event::NotModified(which, lines) if count > 0 => self.renew(which.index(count), lines),
            Event::Fail(which, status) if count > 0 => {
                let cause = Refusal::origin_status(status.try_into().unwrap());
                self.fail(which.index(count), &cause);
            }
            Event::TakeLong(which) if count > 0 => {
                let Flight {
                    handle, filling, ..
                } = &self.flights[which.index(count)];
                if filling
                    .as_ref()
                    .is_some_and(|it| it.body.length().is_none())
                {
                    self.index.release(handle);
                }
            }
            _ => {}
        }
        while let Some(at) = self
            .flights
            .iter()
            .position(|it| self.index.cancel(&it.handle))
        {
            self.fail(at, &Refusal::Cancelled);
        }
        self.check_clients();
        assert!(self.metrics.usage.bytes() <= SIZE);
    }

    fn request(&mut self, asked: Asked) {
        let (request, fetcher) = (self.fixture.request(asked), &*self.fixture.fetcher);
        let (flight, waiter, is_leader) = match self.index.look_up(request, self.floor, true) {
            Lookup::Hit(entry) => return self.check_stored(&entry, asked),
            Lookup::Stale(entry, refresh) => {
                refresh.map(|start| self.start(*start, asked));
                return self.check_stored(&entry, asked);
            }
            Lookup::Lead(_, start) => (self.now, self.start(*start, asked), true),
            Lookup::Join(_, waiter) => {
                let is_its = |it: &&Flight| it.handle.sender.subscribe().same_channel(&waiter);
                let flight = self.flights.iter().find(is_its).expect("it has ended");
                assert!(flight.asked.0 == asked.0 && flight.number > self.purged[asked.0]);
                (flight.number, waiter, false)
            }
            Lookup::Paused(..) if self.floor.is_some() => return,
            Lookup::Paused(..) | Lookup::Bypass(..) => panic!("nothing here calls for that"),
        };
        let mut own = waiter.clone();
        self.clients.push(Client {
            flight,
            asked,
            wait: (!is_leader)
                .then(|| Box::pin(async move { wait(&mut own, request, fetcher).await }) as _),
            is_woken: Flag(true.into()).into(),
            _waiter: waiter,
        });
    }

    fn start(&mut self, start: FlightStart, asked: Asked) -> Waiter {
        if let Some(floor) = self.floor {
            let (now, evictions) = (Instant::now(), self.metrics.evictions.get());
            let (due, evicted) = self.next_fetch[asked.0];
            assert!(now >= due || evictions > evicted, "a second fetch");
            self.next_fetch[asked.0] = (now + floor, evictions);
        }
        self.flights.push(Flight {
            number: self.now,
            asked,
            handle: start.handle,
            stale: start.stale,
            filling: None,
        });
        start.waiter
    }

    fn progress(&mut self, at: usize, lines: &str, length: Option<usize>) {
        let flight = &self.flights[at];
        if let Some(entry) = &flight.filling {
            let declared = entry.body.length();
            let rest = vec![0; declared.or(length).unwrap_or(2 * SIZE)];
            match self.index.store.grow(&entry.body, rest.len()) {
                Some(()) => self.index.complete(&flight.handle, entry, &rest),
                None if declared.is_none() => self.index.outgrow(&flight.handle, false),
                None => panic!("a declared length has no room"),
            }
            return self.end(at);
        }
        // These headers stand for the body: which fetch it came from, and for which request.
        let body = format!(
            "fetch: {}\nurl: {}\n{}",
            flight.number,
            flight.asked.0,
            REQUESTS[flight.asked.1 % 2]
        );
        let entry = self.entry(
            flight,
            Hop::of(200, typed(lines)),
            typed(&format!("{body}\n{lines}")),
            StoredBody::new(length).into(),
        );
        let directives = RequestDirectives::of(self.fixture.request(flight.asked).headers);
        let flight = &mut self.flights[at];
        match entry {
            Some(entry) => {
                flight.filling = self.index.begin(&mut flight.handle, entry, &directives)
            }
            None => self.index.pass(&flight.handle, &Response::new(())),
        }
        if flight.filling.is_none() {
            self.end(at);
        }
    }

    fn renew(&mut self, at: usize, lines: &str) {
        let flight = &self.flights[at];
        if let (Some(stale), None) = (&flight.stale, &flight.filling) {
            let mut updates = typed(lines);
            updates.remove("vary");
            let (mut hop, body) = (Hop::of(304, updates), Arc::clone(&stale.body));
            stale.apply_to(&mut hop);
            let renewed = self.entry(flight, hop, stale.headers.to_map(0), body);
            self.index.renew(&flight.handle, stale, renewed);
            self.end(at);
        }
    }

    fn entry(
        &self,
        flight: &Flight,
        last: Hop,
        headers: HeaderMap,
        body: Arc<StoredBody>,
    ) -> Option<Entry> {
        let hops = Hops {
            redirects: Vec::new(),
            locations: Vec::new(),
            last,
        };
        let (settings, cache) = (Default::default(), Destination::Cache { floor: self.floor });
        let now = SystemTime::now();
        let storable = freshness::judge(&hops, &settings, cache, now, &mut HeaderMap::new())?;
        let request = self.fixture.request(flight.asked);
        let key = key_for(request, storable.freshness.vary, &self.fixture.fetcher);
        let versions = self.fixture.fetcher.versions();
        let source = Source::new(&hops, flight.handle.requested_at, versions);
        Some(Entry::new(key.into(), headers, storable, source, body))
    }

    fn fail(&mut self, at: usize, cause: &Refusal) {
        self.index.fail(&self.flights[at].handle, cause);
        self.end(at);
    }

    fn end(&mut self, at: usize) {
        let Flight { handle, asked, .. } = self.flights.remove(at);
        if let FlightState::Failed(..) = *handle.sender.borrow() {
            let due = &mut self.next_fetch[asked.0].0;
            *due = (Instant::now() + Duration::from_secs(10)).min(*due);
        }
        self.index.flights.end(&handle);
    }

    /// No client waits on, unless its flight has yet to bring headers or the length of its body.
    fn check_clients(&mut self) {
        for client in &mut self.clients {
            let waker = Arc::clone(&client.is_woken).into();
            if let Some(wait) = &mut client.wait
                && client.is_woken.0.swap(false, Relaxed)
                && let Poll::Ready(state) = wait.as_mut().poll(&mut Context::from_waker(&waker))
            {
                client.wait = None;
                if let FlightState::Shared(entry) = state {
                    assert!(entry.freshness.is_shareable);
                    assert_eq!(number_in(&entry, "url"), client.asked.0);
                }
            }
            let is_unsettled = |flight: &Flight| {
                let length = flight.filling.as_ref().and_then(|it| it.body.length());
                flight.number == client.flight && length.is_none()
            };
            assert!(
                client.wait.is_none() || self.flights.iter().any(is_unsettled),
                "a waiter is lost"
            );
        }
    }

    fn check_stored(&self, entry: &Entry, (url, headers): Asked) {
        assert_eq!(number_in(entry, "url"), url);
        assert!(
            number_in(entry, "fetch") > self.purged[url],
            "it was purged"
        );
        if entry.is_variant() {
            let name = http::header::ACCEPT_LANGUAGE;
            assert_eq!(
                entry.headers.get(&name),
                self.fixture.requests[headers].get(&name)
            );
        }
    }

    /// Ends every flight and purges every URL, after which nothing may be left.
    async fn wind_down(mut self) {
        for asked in [(0, 0), (0, 1), (1, 0), (1, 1)] {
            self.apply(Event::Request(asked)).await;
        }
        while !self.flights.is_empty() {
            self.progress(0, RESPONSES[0], Some(1));
            self.check_clients();
        }
        self.clients.clear();
        for url in [0, 1] {
            self.apply(Event::Purge(url)).await;
        }
        assert!(self.index.flights.is_empty());
        assert_eq!(
            (self.metrics.usage.bytes(), self.metrics.entries.get()),
            (0, 0)
        );
    }
}

fn number_in(entry: &Entry, name: &str) -> usize {
    let value = entry.headers.get(&name.parse().unwrap()).unwrap();
    value.to_str().unwrap().parse().unwrap()
}

fn event() -> impl Strategy<Value = Event> {
    let (which, response) = (any::<Index>, || select(&RESPONSES[..]));
    let length = prop::option::weighted(0.7, select(&[0, 1, 9000, SIZE][..]));
    prop_oneof![
        8 => (select(&[0, 0, 0, 1][..]), 0..REQUESTS.len()).prop_map(Event::Request),
        8 => (which(), response(), length).prop_map(|(at, lines, length)| Event::Progress(at, lines, length)),
        2 => (which(), response()).prop_map(|(at, lines)| Event::NotModified(at, lines)),
        1 => (which(), select(&[404, 500][..])).prop_map(|(at, status)| Event::Fail(at, status)),
        1 => which().prop_map(Event::TakeLong),
        1 => which().prop_map(Event::Leave),
        2 => (0..2_usize).prop_map(Event::Purge),
        1 => select(&[2, 11, 70][..]).prop_map(Event::Wait),
    ]
}

#[test]
fn no_waiter_is_lost_no_byte_stays_reserved_and_nothing_purged_is_stored() {
    check_every_order(None);
}

#[test]
fn under_a_floor_no_order_of_events_earns_a_second_fetch() {
    check_every_order(Some(Duration::from_secs(60)));
}

fn check_every_order(floor: Option<Duration>) {
    let fixture = Fixture::new();
    let runtime = crate::util::runtime::builder().start_paused(true).build();
    let runtime = runtime.unwrap();
    proptest!(crate::util::seeded::cases(1024), |(events in prop::collection::vec(event(), 0..80))| {
        runtime.block_on(async {
            let mut world = World::new(&fixture, floor);
            for event in events {
                world.apply(event).await;
            }
            world.wind_down().await;
        });
    });
}
