//! The line of requests that wait for room. Sites take turns, and each site's requests keep their order.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::{Mutex as FairMutex, MutexGuard, Notify};
use tokio::time::timeout;

use crate::memory::{Charge, Memory, Use};
use crate::upstream::site::SiteKey;

/// The bytes that a request takes for waiting, beyond those of its client's connection.
const WAIT_COST: usize = 3 << 10;
/// How often the first in line looks for room that something other than a fetch has freed.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The line. A request queues for the lock of its site, and with that for the lock of the front.
#[derive(Default)]
pub(super) struct Line {
    sites: Mutex<HashMap<SiteKey, SiteLine>>,
    front: FairMutex<()>,
    length: AtomicUsize,
    has_room: Notify,
}

/// One site's lock, and the number of its requests.
type SiteLine = (Arc<FairMutex<()>>, usize);

/// A request's place in line, which it leaves when this is dropped.
pub(super) struct Place<'a> {
    line: &'a Line,
    site: SiteKey,
    lock: Arc<FairMutex<()>>,
    _charge: Charge,
}

impl Line {
    pub(super) fn len(&self) -> usize {
        self.length.load(Relaxed)
    }

    pub(super) fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub(super) fn join(&self, host: &str, memory: &Memory) -> Place<'_> {
        let site = SiteKey::of_host(host);
        let mut sites = self.sites.lock();
        let (lock, count) = sites.entry(site.clone()).or_default();
        *count += 1;
        self.length.fetch_add(1, Relaxed);
        Place {
            line: self,
            site,
            lock: Arc::clone(lock),
            _charge: memory.charge(Use::Waiting, WAIT_COST),
        }
    }

    /// Waits for the front, and then until `start` succeeds. It is for the first of a site.
    pub(super) async fn in_turn<T>(&self, start: impl Fn() -> Option<T>) -> T {
        let _front = self.front.lock().await;
        loop {
            if let Some(started) = start() {
                return started;
            }
            let _ = timeout(RETRY_INTERVAL, self.has_room.notified()).await;
        }
    }

    pub(super) fn note_room(&self) {
        if !self.is_empty() {
            self.has_room.notify_one();
        }
    }
}

impl Place<'_> {
    /// Waits until it is the first of its site, which it stays while the guard lives.
    pub(super) async fn first_of_site(&self) -> MutexGuard<'_, ()> {
        self.lock.lock().await
    }
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        let mut sites = self.line.sites.lock();
        self.line.length.fetch_sub(1, Relaxed);
        if let Some((_, count)) = sites.get_mut(&self.site) {
            *count -= 1;
            if *count == 0 {
                sites.remove(&self.site);
            }
        }
    }
}
