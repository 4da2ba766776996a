//! When a new connection is let in, and which one makes room for it.
//!
//! At the limit on connections, or when memory is short, an idle one is evicted, so that open
//! connections cannot keep a new client or a health check out.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use http::Version;
use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;

use super::footprint::{CONNECTION_COST, LOBBY_COST};
use super::{Activity, ClientStream, InFlight, InstrumentedStream};
use crate::memory::{Memory, Use};
use crate::proxy::is_service_path;
use crate::server::Server;
use crate::util::Deadline;

/// How long a connection must be idle to be evicted. Sooner, a request may well be on its way.
const MIN_IDLE_TIME: Duration = Duration::from_secs(1);
/// The same where memory is short, but has not run out.
const MIN_IDLE_TIME_FOR_MEMORY: Duration = Duration::from_secs(5);
/// The number of connections that one search for an idle one looks at. The next search goes on from
/// there.
const MAX_EVICTION_SCAN: usize = 4096;
/// How long an evicted connection has to close before another is evicted too.
const EVICTION_INTERVAL: Duration = Duration::from_millis(50);
/// The number of connections that are let in beyond the budget of memory, so that a health check always
/// is. Any other request on them is refused at once, unless there is room by then.
const MAX_OVERDRAFTS: usize = 32;
/// How often the first in the lobby looks for room.
const LOBBY_RETRY_INTERVAL: Duration = Duration::from_millis(5);

/// The limiter of client connections, which hands out a [`ConnectionPermit`] for each.
pub(crate) struct ConnectionLimiter(Arc<LimiterState>);

/// What the limiter shares with its permits.
struct LimiterState {
    slots: Arc<Semaphore>,
    open: Mutex<OpenConnections>,
    /// Set while a new connection waits and none is idle. The next connection to make a response is
    /// then evicted.
    needs_eviction: AtomicBool,
    memory: Memory,
    overdrafts: Arc<Semaphore>,
    /// A search for memory that finds none is not repeated at once, since each request would ask for one.
    next_search: Mutex<Instant>,
}

/// The connections that have not been evicted, in their order of arrival.
#[derive(Default)]
struct OpenConnections {
    connections: BTreeMap<u64, Activity>,
    next_id: u64,
    scan_cursor: u64,
}

impl ConnectionLimiter {
    pub(crate) fn new(max_connections: usize, memory: &Memory) -> Self {
        let state = Arc::new(LimiterState {
            slots: Arc::new(Semaphore::new(max_connections)),
            open: Mutex::default(),
            needs_eviction: AtomicBool::new(false),
            memory: memory.clone(),
            overdrafts: Arc::new(Semaphore::new(MAX_OVERDRAFTS)),
            next_search: Mutex::new(Instant::now()),
        });
        let weak = Arc::downgrade(&state);
        memory.reclaim_with(Use::Clients, move || {
            weak.upgrade().is_some_and(|state| state.evict_for_memory())
        });
        Self(state)
    }

    #[cfg(feature = "quic")]
    pub(crate) fn is_half_full(&self) -> bool {
        let open = self.0.open.lock().connections.len();
        self.0.slots.available_permits() <= open || !self.0.memory.is_roomy()
    }

    /// Waits for a permit, and evicts a connection if there is none. `None` once the server stops.
    pub(crate) async fn acquire(&self, stop: &CancellationToken) -> Option<ConnectionPermit> {
        let state = &self.0;
        let slot = match Arc::clone(&state.slots).try_acquire_owned() {
            Ok(slot) => slot,
            Err(_) => stop.run_until_cancelled(self.evict_until_free()).await??,
        };
        let mut overdraft = None;
        while overdraft.is_none() && !state.memory.make_room_for_connection() {
            let next = Arc::clone(&state.overdrafts).acquire_owned();
            let next = timeout(EVICTION_INTERVAL, next);
            if let Ok(Ok(granted)) = stop.run_until_cancelled(next).await? {
                overdraft = Some(granted);
            }
        }
        // A token of its own, so that connections do not contend for the server's.
        let activity = Activity::new(&state.memory, stop.child_token());
        let mut open = state.open.lock();
        open.next_id += 1;
        let id = open.next_id;
        open.connections.insert(id, activity.clone());
        Some(ConnectionPermit {
            activity,
            id,
            limiter: Arc::clone(state),
            _slot: slot,
            overdraft: Mutex::new(overdraft),
        })
    }

    /// Evicts one idle connection. False if none was found.
    pub(crate) fn evict_idle(&self) -> bool {
        self.0.evict_idle_for(MIN_IDLE_TIME)
    }

    async fn evict_until_free(&self) -> Option<OwnedSemaphorePermit> {
        let mut slot = pin!(Arc::clone(&self.0.slots).acquire_owned());
        loop {
            self.0.needs_eviction.store(!self.evict_idle(), Relaxed);
            if let Ok(slot) = timeout(EVICTION_INTERVAL, &mut slot).await {
                self.0.needs_eviction.store(false, Relaxed);
                return slot.ok();
            }
        }
    }
}

impl LimiterState {
    fn evict_for_memory(&self) -> bool {
        if Instant::now() < *self.next_search.lock() {
            return false;
        }
        let time = if self.memory.has_room_for_request() {
            MIN_IDLE_TIME_FOR_MEMORY
        } else {
            MIN_IDLE_TIME
        };
        let is_found = self.evict_idle_for(time);
        if !is_found {
            *self.next_search.lock() = Instant::now() + EVICTION_INTERVAL;
        }
        is_found
    }

    fn evict_idle_for(&self, time: Duration) -> bool {
        let open = &mut *self.open.lock();
        let later = open.connections.range(open.scan_cursor + 1..);
        let earlier = open.connections.range(..=open.scan_cursor);
        for (&id, activity) in later.chain(earlier).take(MAX_EVICTION_SCAN) {
            open.scan_cursor = id;
            if activity.is_idle_for(time) {
                // It is about to close, so it counts as gone.
                activity.footprint().set_base_cost(0);
                activity.evict();
                open.connections.remove(&id);
                return true;
            }
        }
        false
    }
}

/// The right to keep one client connection open, given back when it is dropped.
pub(crate) struct ConnectionPermit {
    pub(crate) activity: Activity,
    id: u64,
    limiter: Arc<LimiterState>,
    _slot: OwnedSemaphorePermit,
    overdraft: Mutex<Option<OwnedSemaphorePermit>>,
}

impl ConnectionPermit {
    /// Notes a request. If there is room for that, it may stay for long, and so must hold no overdraft.
    pub(crate) fn begin_request(&self, version: Version, deadline: Deadline) -> InFlight {
        let in_flight = self.activity.begin_request(version, deadline);
        let mut overdraft = self.overdraft.lock();
        if overdraft.is_some() && self.limiter.memory.has_room_for_request() {
            *overdraft = None;
        }
        in_flight
    }

    /// Evicts this connection if a new one is waiting, if memory has run out, or if a new one would be
    /// faster now that memory is free. It is called with each response, and is true if the connection is
    /// to close after that.
    pub(crate) fn evict_if_needed(&self) -> bool {
        let needs_eviction = &self.limiter.needs_eviction;
        let memory = &self.limiter.memory;
        let is_evicted = (needs_eviction.load(Relaxed) && needs_eviction.swap(false, Relaxed))
            || !memory.has_room_for_request()
            || (self.activity.footprint().has_fixed_buffer && memory.is_plentiful());
        if is_evicted {
            self.activity.evict();
        }
        is_evicted
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.limiter.open.lock().connections.remove(&self.id);
    }
}

/// Where new connections of plain HTTP/1 wait while the line for memory is long. They queue for a lock,
/// and so leave in their order of arrival.
///
/// A request in line takes hyper's buffers, and a connection in the lobby a quarter of that. The kernel's
/// queue would take less still, but a health check could not pass those who wait there.
pub(crate) struct Lobby {
    front: FairMutex<()>,
    length: AtomicUsize,
    max_length: usize,
}

impl Lobby {
    pub(crate) fn new(max_length: usize) -> Self {
        Self {
            front: FairMutex::default(),
            length: AtomicUsize::new(0),
            max_length,
        }
    }

    /// Waits until a connection is to be served, for `--timeout` at most. False if it is to close.
    pub(crate) async fn pass(
        &self,
        stream: &mut InstrumentedStream<impl ClientStream>,
        permit: &ConnectionPermit,
        server: &Server,
    ) -> bool {
        let fetcher = &server.proxy.fetcher;
        if self.length.load(Relaxed) == 0 && fetcher.memory.make_room_in_line() {
            return true;
        }
        let activity = &permit.activity;
        let timeouts = server.settings.timeouts;
        activity.footprint().set_base_cost(LOBBY_COST);
        let start = poll_fn(|cx| stream.poll_start(cx).map_ok(is_for_image));
        let Some(Ok(is_for_image)) = activity.bound_opening(timeouts, pin!(start)).await else {
            return false;
        };
        // With no room even here, it goes on to be refused.
        if is_for_image
            && self.length.load(Relaxed) < self.max_length
            && fetcher.memory.has_room_for_request()
        {
            // It is not idle, and so is not evicted.
            let _request = permit.begin_request(Version::HTTP_11, Deadline::default());
            self.length.fetch_add(1, Relaxed);
            let turn = timeout(fetcher.max_wait(), self.turn(activity, &fetcher.memory));
            let has_left = tokio::select! {
                _ = turn => false,
                () = poll_fn(|cx| stream.poll_closed(cx)) => true,
            };
            self.length.fetch_sub(1, Relaxed);
            if has_left {
                return false;
            }
        }
        activity.footprint().set_base_cost(CONNECTION_COST);
        true
    }

    async fn turn(&self, activity: &Activity, memory: &Memory) {
        let _front = self.front.lock().await;
        while !memory.allows_entry() {
            sleep(LOBBY_RETRY_INTERVAL).await;
        }
        // It pays before the next in the lobby looks for room.
        activity.footprint().set_base_cost(CONNECTION_COST);
    }
}

/// Whether the first bytes of a request ask for anything but a health check or the like.
fn is_for_image(start: &[u8]) -> bool {
    let Some(path) = start.split(|byte| b" ?".contains(byte)).nth(1) else {
        return false;
    };
    str::from_utf8(path).is_ok_and(|path| !is_service_path(path))
}
