//! The limit on client connections. At that, or when memory is short, an idle one is evicted, so that
//! open connections cannot keep a new client or a health check out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{Instant, timeout};
use tokio_util::sync::CancellationToken;

use super::activity::{Activity, InFlight};
use crate::memory::{Memory, Use};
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

/// The limiter of client connections, which hands out a [`ConnectionPermit`] for each.
pub(crate) struct ConnectionLimiter(Arc<LimiterState>);

/// What the limiter shares with its permits.
struct LimiterState {
    slot: Arc<Semaphore>,
    open: Mutex<OpenConnections>,
    /// Set while a new connection waits and none is idle. The next connection to make a response is
    /// then evicted.
    needs_eviction: AtomicBool,
    memory: Memory,
    overdrafts: Arc<Semaphore>,
}

/// The connections that have not been evicted, in their order of arrival.
#[derive(Default)]
struct OpenConnections {
    connections: BTreeMap<u64, (Activity, CancellationToken)>,
    next_id: u64,
    scan_cursor: u64,
}

/// The right to keep one client connection open, given back when it is dropped.
pub(crate) struct ConnectionPermit {
    pub(crate) activity: Activity,
    /// Tells the connection to finish its requests and close.
    pub(crate) stop: CancellationToken,
    id: u64,
    limiter: Arc<LimiterState>,
    _slot: OwnedSemaphorePermit,
    overdraft: Mutex<Option<OwnedSemaphorePermit>>,
}

impl ConnectionLimiter {
    pub(crate) fn new(max_connections: usize, memory: &Memory) -> Self {
        let state = Arc::new(LimiterState {
            slot: Arc::new(Semaphore::new(max_connections)),
            open: Mutex::default(),
            needs_eviction: false.into(),
            memory: memory.clone(),
            overdrafts: Arc::new(Semaphore::new(MAX_OVERDRAFTS)),
        });
        let weak = Arc::downgrade(&state);
        // A search that finds none is not repeated at once, since each request would ask for one.
        let next_search = Mutex::new(Instant::now());
        memory.reclaim_with(Use::Clients, move || {
            if Instant::now() < *next_search.lock() {
                return false;
            }
            let is_found = weak
                .upgrade()
                .is_some_and(|state| Self(state).evict_for_memory());
            if !is_found {
                *next_search.lock() = Instant::now() + EVICTION_INTERVAL;
            }
            is_found
        });
        Self(state)
    }

    #[cfg(feature = "quic")]
    pub(crate) fn is_half_full(&self) -> bool {
        self.0.slot.available_permits() <= self.0.open().connections.len()
            || !self.0.memory.is_roomy()
    }

    /// Waits for a permit, and evicts a connection if there is none. `None` once the server stops.
    pub(crate) async fn acquire(
        &self,
        server_stop: &CancellationToken,
    ) -> Option<ConnectionPermit> {
        let slot = match Arc::clone(&self.0.slot).try_acquire_owned() {
            Ok(slot) => slot,
            Err(_) => {
                server_stop
                    .run_until_cancelled(self.evict_until_free())
                    .await??
            }
        };
        let mut overdraft = None;
        while overdraft.is_none() && !self.0.memory.make_room_for_connection() {
            let wait = timeout(
                EVICTION_INTERVAL,
                Arc::clone(&self.0.overdrafts).acquire_owned(),
            );
            overdraft = server_stop
                .run_until_cancelled(wait)
                .await?
                .ok()
                .and_then(Result::ok);
        }
        // A token of its own, so that connections do not contend for the server's.
        let (activity, stop) = (Activity::new(&self.0.memory), server_stop.child_token());
        let mut open = self.0.open();
        open.next_id += 1;
        let id = open.next_id;
        open.connections
            .insert(id, (activity.clone(), stop.clone()));
        Some(ConnectionPermit {
            activity,
            stop,
            id,
            limiter: Arc::clone(&self.0),
            _slot: slot,
            overdraft: overdraft.into(),
        })
    }

    /// Evicts one idle connection. False if none was found.
    pub(crate) fn evict_idle(&self) -> bool {
        self.evict_idle_for(MIN_IDLE_TIME)
    }

    fn evict_for_memory(&self) -> bool {
        if self.0.memory.has_room_for_request() {
            return self.evict_idle_for(MIN_IDLE_TIME_FOR_MEMORY);
        }
        self.evict_idle()
    }

    fn evict_idle_for(&self, time: Duration) -> bool {
        let mut open = self.0.open();
        let mut last = open.scan_cursor;
        let in_turn = open
            .connections
            .range(last + 1..)
            .chain(open.connections.range(..=last));
        let is_found = in_turn.take(MAX_EVICTION_SCAN).any(|(&id, (activity, _))| {
            last = id;
            activity.is_idle_for(time)
        });
        open.scan_cursor = last;
        if is_found && let Some((activity, stop)) = open.connections.remove(&last) {
            activity.footprint().release();
            evict(&activity, &stop);
        }
        is_found
    }

    async fn evict_until_free(&self) -> Option<OwnedSemaphorePermit> {
        let mut slot = std::pin::pin!(Arc::clone(&self.0.slot).acquire_owned());
        loop {
            self.0.needs_eviction.store(!self.evict_idle(), Relaxed);
            if let Ok(slot) = timeout(EVICTION_INTERVAL, &mut slot).await {
                self.0.needs_eviction.store(false, Relaxed);
                return slot.ok();
            }
        }
    }
}

impl ConnectionPermit {
    /// Notes a request. If there is room for that, it may stay for long, and so must hold no overdraft.
    pub(crate) fn begin_request(&self, version: http::Version, deadline: Deadline) -> InFlight {
        let in_flight = self.activity.begin_request(version, deadline);
        (self.overdraft.lock()).take_if(|_| self.limiter.memory.has_room_for_request());
        in_flight
    }

    pub(crate) async fn stop_requested(&self) {
        self.activity.stop_requested(&self.stop).await;
    }

    /// Evicts this connection if a new one is waiting, if memory has run out, or if a new one would be
    /// faster now that memory is free. It is called with each response, and is true if the connection is
    /// to close after that.
    pub(crate) fn evict_if_needed(&self) -> bool {
        let is_needed = &self.limiter.needs_eviction;
        let memory = &self.limiter.memory;
        let evict_if_needed = is_needed.load(Relaxed) && is_needed.swap(false, Relaxed)
            || !memory.has_room_for_request()
            || self.activity.footprint().has_fixed_buffer && memory.is_plentiful();
        if evict_if_needed {
            evict(&self.activity, &self.stop);
        }
        evict_if_needed
    }
}

impl Drop for ConnectionPermit {
    fn drop(&mut self) {
        self.limiter.open().connections.remove(&self.id);
    }
}

impl LimiterState {
    fn open(&self) -> MutexGuard<'_, OpenConnections> {
        self.open.lock()
    }
}

fn evict(activity: &Activity, stop: &CancellationToken) {
    activity.note_eviction();
    stop.cancel();
}
