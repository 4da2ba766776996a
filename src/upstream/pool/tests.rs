//! The pool under any order of requests, dials, releases and closes, on a paused clock.

use std::net::{TcpListener, TcpStream};

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::*;
use crate::net::Capacity;
use crate::upstream::connect::{OriginSocket, Route};

const MAX_IDLE: usize = 3;
const SOCKETS: usize = 6;
const EXTRA_SOCKETS: usize = 2;

#[derive(Clone, Debug)]
enum Event {
    Request(&'static str),
    /// A dial succeeds or fails, whether or not its request still wants it.
    EndDial(Index, bool),
    Cancel(Index),
    /// A request is done with its connection, and gives it back or drops it.
    Finish(Index, bool),
    OriginCloses(Index),
    CloseOlder(&'static str),
    Wait(u64),
}

/// The origin's end of a connection, and how often the pool has handed it out and been given it back.
#[derive(Default)]
struct Record {
    socket: Option<TcpStream>,
    taken: u32,
    released: u32,
}

/// The task of a request that has no connection yet.
type Waiting = (Origin, JoinHandle<Result<Box<OriginConnection>, ()>>);

struct World {
    pool: Arc<Pool>,
    gauge: IntGauge,
    listener: Arc<TcpListener>,
    /// By the number that a connection has as its full name.
    records: Arc<Mutex<Vec<Record>>>,
    waiting: Vec<Waiting>,
    dials: Vec<oneshot::Sender<()>>,
    in_use: Vec<OriginConnection>,
}

fn origin(url: &str) -> Origin {
    Origin::of(&url.parse().unwrap()).unwrap()
}

fn number_of(connection: &OriginConnection) -> usize {
    connection.peer.full_name.as_ref().unwrap().parse().unwrap()
}

fn take<T>(all: &mut Vec<T>, which: Index) -> Option<T> {
    (!all.is_empty()).then(|| all.remove(which.index(all.len())))
}

impl World {
    fn new() -> Self {
        let descriptors = DescriptorBudget::new(Capacity {
            sockets: SOCKETS,
            extra_sockets: EXTRA_SOCKETS,
            ..Capacity::of(1024, 1)
        });
        let gauge = IntGauge::new("idle", "idle").unwrap();
        Self {
            pool: Pool::new(MAX_IDLE, &descriptors, &Memory::default(), gauge.clone()),
            gauge,
            listener: TcpListener::bind("127.0.0.1:0").unwrap().into(),
            records: Arc::default(),
            waiting: Vec::new(),
            dials: Vec::new(),
            in_use: Vec::new(),
        }
    }

    async fn apply(&mut self, event: Event) {
        match event {
            Event::Request(url) => self.request(origin(url)),
            Event::EndDial(which, succeeds) => {
                self.dials.retain(|dial| !dial.is_closed());
                if let Some(dial) = take(&mut self.dials, which)
                    && succeeds
                {
                    let _ = dial.send(());
                }
            }
            Event::Cancel(which) => {
                if let Some((_, task)) = take(&mut self.waiting, which) {
                    task.abort();
                }
            }
            Event::Finish(which, is_whole) => {
                if let Some(connection) = take(&mut self.in_use, which)
                    && is_whole
                {
                    self.records.lock()[number_of(&connection)].released += 1;
                    self.pool.release(connection.into());
                }
            }
            Event::OriginCloses(which) => {
                let mut records = self.records.lock();
                let at = which.index(records.len().max(1));
                records.get_mut(at).map(|record| record.socket.take());
            }
            Event::CloseOlder(url) => self.pool.close_older(&origin(url), Instant::now()),
            Event::Wait(seconds) => tokio::time::sleep(Duration::from_secs(seconds)).await,
        }
        self.settle().await;
        self.check();
    }

    fn request(&mut self, origin: Origin) {
        let pool = Arc::clone(&self.pool);
        let listener = Arc::clone(&self.listener);
        let records = Arc::clone(&self.records);
        let descriptors = Arc::clone(&pool.descriptors);
        let (end_dial, dial_ends) = oneshot::channel();
        let key = origin.clone();
        let dial = async move {
            dial_ends.await.map_err(drop)?;
            let memory = Memory::default();
            let address = listener.local_addr().unwrap();
            let socket = OriginSocket::connect(address, &descriptors, &memory)
                .await
                .unwrap();
            let mut records = records.lock();
            let mut route = Route::new(&"http://a.test".parse().unwrap(), None, &[]).unwrap();
            route.full_name = Some(records.len().to_string().into());
            records.push(Record {
                socket: Some(listener.accept().unwrap().0),
                ..Record::default()
            });
            Ok(OriginConnection::new(key, socket.into(), &route, &memory))
        };
        let wanted = origin.clone();
        let task = tokio::spawn(async move { pool.take_or_dial(&wanted, dial).await });
        self.dials.push(end_dial);
        self.waiting.push((origin, task));
    }

    /// Lets every task run, and takes the connections that requests have got.
    async fn settle(&mut self) {
        for _ in 0..3 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        let finished: Vec<_> = self
            .waiting
            .extract_if(.., |(_, task)| task.is_finished())
            .collect();
        for (wanted, task) in finished {
            if let Ok(connection) = task.await.unwrap() {
                let record = &mut self.records.lock()[number_of(&connection)];
                assert_eq!(record.taken, record.released, "it is handed out twice");
                assert_eq!(connection.origin, wanted);
                record.taken += 1;
                self.in_use.push(*connection);
            }
        }
    }

    fn check(&self) {
        let idle = &self.pool.state.lock().idle;
        assert!(idle.len() <= MAX_IDLE && self.gauge.get() == idle.len() as i64);
        let is_for = |origin: &Origin| {
            idle.by_number
                .values()
                .any(|idle| idle.connection.origin == *origin)
        };
        assert!(
            !self.waiting.iter().any(|(origin, _)| is_for(origin)),
            "a request waits beside an idle connection"
        );
    }

    /// Fails every dial, and lets every connection expire, after which nothing may be left.
    async fn wind_down(mut self) {
        self.dials.clear();
        self.apply(Event::Wait(2)).await;
        assert!(self.waiting.is_empty(), "a request is lost");
        let open = self.in_use.len() + self.pool.state.lock().idle.len();
        assert_eq!(self.pool.descriptors.counts(), [open, EXTRA_SOCKETS]);
        for connection in self.in_use.split_off(0) {
            self.pool.release(connection.into());
        }
        self.apply(Event::Wait(IDLE_TIMEOUT.as_secs())).await;
        assert_eq!(self.pool.descriptors.counts(), [0, EXTRA_SOCKETS]);
        assert!(self.pool.state.lock().queues.is_empty());
    }
}

fn event() -> impl Strategy<Value = Event> {
    let which = any::<Index>;
    let url = || {
        select(
            &[
                "http://a.test",
                "http://a.test",
                "https://a.test",
                "http://b.test",
            ][..],
        )
    };
    let mostly = || prop::bool::weighted(0.8);
    prop_oneof![
        6 => url().prop_map(Event::Request),
        5 => (which(), mostly()).prop_map(|(which, succeeds)| Event::EndDial(which, succeeds)),
        5 => (which(), mostly()).prop_map(|(which, is_whole)| Event::Finish(which, is_whole)),
        1 => which().prop_map(Event::Cancel),
        1 => which().prop_map(Event::OriginCloses),
        1 => url().prop_map(Event::CloseOlder),
        1 => select(&[1, 30, 61][..]).prop_map(Event::Wait),
    ]
}

proptest! {
    #![proptest_config(crate::util::seeded_cases(192))]

    #[test]
    fn no_connection_is_handed_out_twice_and_no_request_or_descriptor_is_lost(
        events in prop::collection::vec(event(), 0..60),
    ) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().enable_io().start_paused(true).build();
        runtime.unwrap().block_on(async {
            let mut world = World::new();
            for event in events {
                world.apply(event).await;
            }
            world.wind_down().await;
        });
    }
}
