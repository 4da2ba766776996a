//! The limit on client connections. At the limit an idle one is evicted, so that open connections
//! cannot keep a new client or a health check out.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use super::activity::Activity;

/// How long a connection must be idle to be evicted. Sooner, a request may well be on its way.
const MIN_IDLE_TIME: Duration = Duration::from_secs(1);
/// The number of connections that one search for an idle one looks at. The next search goes on from
/// there.
const MAX_EVICTION_SCAN: usize = 4096;
/// How long an evicted connection has to close before another is evicted too.
const EVICTION_INTERVAL: Duration = Duration::from_millis(50);

/// The limiter of client connections, which hands out a [`ConnectionPermit`] for each.
pub(crate) struct ConnectionLimiter(Arc<LimiterState>);

/// What the limiter shares with its permits.
struct LimiterState {
    slot: Arc<Semaphore>,
    open: Mutex<OpenConnections>,
    /// Set while a new connection waits and none is idle. The next connection to make a response is
    /// then evicted.
    needs_eviction: AtomicBool,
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
}

impl ConnectionLimiter {
    pub(crate) fn new(max_connections: usize) -> Self {
        Self(Arc::new(LimiterState {
            slot: Arc::new(Semaphore::new(max_connections)),
            open: Mutex::default(),
            needs_eviction: false.into(),
        }))
    }

    #[cfg(feature = "quic")]
    pub(crate) fn is_half_full(&self) -> bool {
        self.0.slot.available_permits() <= self.0.open().connections.len()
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
        // A token of its own, so that connections do not contend for the server's.
        let (activity, stop) = (Activity::new(), server_stop.child_token());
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
        })
    }

    /// Evicts one idle connection. False if none was found.
    pub(crate) fn evict_idle(&self) -> bool {
        let mut open = self.0.open();
        let mut last = open.scan_cursor;
        let in_turn = open
            .connections
            .range(last + 1..)
            .chain(open.connections.range(..=last));
        let is_found = in_turn.take(MAX_EVICTION_SCAN).any(|(&id, (activity, _))| {
            last = id;
            activity.is_idle_for(MIN_IDLE_TIME)
        });
        open.scan_cursor = last;
        if is_found && let Some((activity, stop)) = open.connections.remove(&last) {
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
    pub(crate) async fn stop_requested(&self) {
        self.activity.stop_requested(&self.stop).await;
    }

    /// Evicts this connection if a new one is waiting. It is called with each response, and is true
    /// if the connection is to close after that.
    pub(crate) fn evict_if_needed(&self) -> bool {
        let is_needed = &self.limiter.needs_eviction;
        let evict_if_needed = is_needed.load(Relaxed) && is_needed.swap(false, Relaxed);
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
