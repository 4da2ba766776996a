//! When a fetch may start, and the fair sharing of that among sites.
//!
//! While memory and descriptors allow, any fetch gets a slot. When they do not, it waits in the [`Line`].
//! Meanwhile a fetch for a site that holds few slots takes one from the site that holds the most, but
//! only from a fetch that has stalled or crawled. At `--max-requests` it does that or nothing.

mod slot;

use std::cmp::Reverse;
use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Deref;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use prometheus::IntCounter;
use slab::Slab;
use tokio::sync::{Mutex as FairMutex, Notify, Semaphore};
use tokio::time::{Instant, sleep, timeout};

use super::origin::Origin;
use super::origin::SiteKey;
use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use slot::FetchSlot;
pub(crate) use slot::{ChunkLimit, SEND_COST};

/// How long a census is used. One that took long is used for longer, so that an overload spends at
/// most a tenth of a core on them.
const MIN_CENSUS_LIFETIME: Duration = Duration::from_millis(100);
/// The limit on requests that have no slot yet, and wait for their addresses.
const MAX_LOOKUPS: usize = 64;
/// The limit on that wait. After it, a request is judged by its name alone.
const MAX_LOOKUP_TIME: Duration = Duration::from_millis(500);
/// How often a request that waits looks for a fetch that has stalled.
const EVICTION_INTERVAL: Duration = Duration::from_millis(250);
/// The number of the largest sites that are considered for an eviction.
const MAX_SITES: usize = 32;
/// The bytes that a request takes for waiting, beyond those of its client's connection.
const WAIT_COST: usize = 3 << 10;
/// How often the first in line looks for room that something other than a fetch has freed.
const RETRY_INTERVAL: Duration = Duration::from_millis(20);

/// The limits on the number of slots.
#[derive(Clone, Copy)]
pub(super) struct MaxRequests {
    /// By the operator. A request beyond it is refused.
    pub(super) chosen: Option<usize>,
    /// By the limit on open files. A request beyond it waits.
    pub(super) affordable: usize,
    /// The same with the requests that wait.
    pub(super) with_line: usize,
}

/// The fetches that hold a slot, by their index.
type Slots = Slab<Arc<FetchSlot>>;

/// The limiter of concurrent fetches.
pub(super) struct RequestLimiter {
    max_requests: MaxRequests,
    memory: Memory,
    line: Line,
    slots: Mutex<Slots>,
    census: Mutex<Census>,
    lookups: Semaphore,
    evictions: IntCounter,
}

impl RequestLimiter {
    pub(super) fn new(
        max_requests: MaxRequests,
        memory: Memory,
        evictions: IntCounter,
    ) -> Arc<Self> {
        Arc::new(Self {
            max_requests,
            memory,
            line: Line::default(),
            slots: Mutex::default(),
            census: Mutex::default(),
            lookups: Semaphore::new(MAX_LOOKUPS),
            evictions,
        })
    }

    /// A permit, if there is room and nobody waits for it.
    pub(super) fn try_acquire(self: &Arc<Self>, is_tls: bool) -> Option<Permit> {
        if !self.line.is_empty() {
            return None;
        }
        self.start(is_tls)
    }

    /// Waits for a permit. Its caller bounds the wait.
    pub(super) async fn acquire<F: Future<Output = Result<Vec<IpAddr>, Refusal>>>(
        self: &Arc<Self>,
        origin: &Origin,
        addresses: impl Fn() -> F,
    ) -> Result<Permit, Refusal> {
        let running = self.slots.lock().len();
        let is_at_cap = self.max_requests.chosen.is_some_and(|max| running >= max);
        if is_at_cap || self.is_line_full() {
            return Box::pin(self.acquire_by_eviction(origin, addresses())).await;
        }
        let place = self.line.join(origin.host(), &self.memory);
        let _first_of_site = place.lock.lock().await;
        let by_eviction = async {
            loop {
                match Box::pin(self.acquire_by_eviction(origin, addresses())).await {
                    Err(Refusal::Overloaded) => sleep(EVICTION_INTERVAL).await,
                    outcome => return outcome,
                }
            }
        };
        tokio::select! {
            biased;
            permit = self.line.in_turn(|| self.start(origin.is_https)) => Ok(permit),
            outcome = by_eviction => outcome,
        }
    }

    /// The memory for sending a body that needs no fetch, if there is any. It passes those who wait
    /// only if that leaves room for one of them.
    pub(super) fn try_send(&self) -> Option<Charge> {
        if self.line.is_empty() {
            self.start_sending(0)
        } else {
            self.start_sending(FetchSlot::cost(true))
        }
    }

    /// Waits for that. Its caller bounds the wait.
    pub(super) async fn wait_to_send(&self, host: &str) -> Result<Charge, Refusal> {
        if self.is_line_full() {
            return Err(Refusal::Overloaded);
        }
        let place = self.line.join(host, &self.memory);
        let _first_of_site = place.lock.lock().await;
        Ok(self.line.in_turn(|| self.start_sending(0)).await)
    }

    fn is_line_full(&self) -> bool {
        self.slots.lock().len() + self.line.len() >= self.max_requests.with_line
    }

    fn start_sending(&self, to_spare: usize) -> Option<Charge> {
        if !self.memory.make_room_for_transfer(SEND_COST + to_spare) {
            return None;
        }
        Some(self.memory.charge(Use::Sockets, SEND_COST))
    }

    fn start(self: &Arc<Self>, is_tls: bool) -> Option<Permit> {
        if !self.memory.make_room_for_transfer(FetchSlot::cost(is_tls)) {
            return None;
        }
        let max = self.max_requests;
        let mut slots = self.slots.lock();
        if slots.len() >= max.chosen.unwrap_or(max.affordable) {
            return None;
        }
        Some(self.admit(&mut slots, is_tls))
    }

    /// A permit for a fetch from `origin`, at the cost of a stalled fetch of a larger site.
    ///
    /// `addresses` is awaited only if the name alone would get the slot. Without it, a site with
    /// many names could evict its own fetches, and so keep all of them too young to count as stalled.
    async fn acquire_by_eviction(
        self: &Arc<Self>,
        origin: &Origin,
        addresses: impl Future<Output = Result<Vec<IpAddr>, Refusal>>,
    ) -> Result<Permit, Refusal> {
        let mut keys = vec![SiteKey::of_host(origin.host())];
        if self.census().victims_for(&keys).is_none() {
            return Err(Refusal::Overloaded);
        }
        if let Ok(_lookup) = self.lookups.try_acquire()
            && let Ok(addresses) = timeout(MAX_LOOKUP_TIME, addresses).await
        {
            // A fetch that cannot even begin must not cost another its slot.
            for key in addresses?.into_iter().map(SiteKey::of_address) {
                if !keys.contains(&key) {
                    keys.push(key);
                }
            }
        }
        self.try_acquire(origin.is_https)
            .or_else(|| self.evict_for(&keys, origin.is_https))
            .ok_or(Refusal::Overloaded)
    }

    fn evict_for(self: &Arc<Self>, newcomer: &[SiteKey], is_tls: bool) -> Option<Permit> {
        let mut census = self.census();
        loop {
            let candidate = census.victims_for(newcomer)?.pop()?;
            // It may have ended, or moved on, since the census.
            let Some(victim) = candidate.slot.upgrade() else {
                continue;
            };
            if victim.stalled_since(Instant::now()).is_none() {
                continue;
            }
            let mut slots = self.slots.lock();
            if free(&mut slots, candidate.index, &victim) {
                let permit = self.admit(&mut slots, is_tls);
                drop(slots);
                census.note_eviction(&victim, newcomer);
                victim.end();
                self.evictions.inc();
                return Some(permit);
            }
        }
    }

    /// The latest census, or a new one if that has expired.
    fn census(&self) -> MutexGuard<'_, Census> {
        let mut census = self.census.lock();
        if census.expiry.is_none_or(|expiry| expiry <= Instant::now()) {
            *census = Census::take(&self.slots);
        }
        census
    }

    fn admit(self: &Arc<Self>, slots: &mut Slots, is_tls: bool) -> Permit {
        let slot = Arc::new(FetchSlot::new(&self.memory, is_tls));
        Permit {
            limiter: Arc::clone(self),
            index: slots.insert(Arc::clone(&slot)),
            slot,
        }
    }
}

/// The right to run one fetch, given back when it is dropped.
pub(crate) struct Permit {
    limiter: Arc<RequestLimiter>,
    index: usize,
    slot: Arc<FetchSlot>,
}

impl Deref for Permit {
    type Target = FetchSlot;

    fn deref(&self) -> &FetchSlot {
        &self.slot
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        free(&mut self.limiter.slots.lock(), self.index, &self.slot);
        self.slot.release_memory();
        self.limiter.line.note_room();
    }
}

/// Frees a slot. False if it has been freed already, and its index may be another's.
fn free(slots: &mut Slots, index: usize, slot: &Arc<FetchSlot>) -> bool {
    let is_held = slots.get(index).is_some_and(|held| Arc::ptr_eq(held, slot));
    is_held && slots.try_remove(index).is_some()
}

/// The requests that wait for room. Sites take turns, and each site's requests keep their order.
///
/// A request queues for the lock of its site, and with that for the lock of the front.
#[derive(Default)]
struct Line {
    sites: Mutex<HashMap<SiteKey, SiteLine>>,
    front: FairMutex<()>,
    length: AtomicUsize,
    has_room: Notify,
}

/// One site's lock, and the number of its requests.
type SiteLine = (Arc<FairMutex<()>>, usize);

/// A request's place in line, which it leaves when this is dropped.
struct Place<'a> {
    line: &'a Line,
    site: SiteKey,
    lock: Arc<FairMutex<()>>,
    _charge: Charge,
}

impl Line {
    fn len(&self) -> usize {
        self.length.load(Relaxed)
    }

    fn is_empty(&self) -> bool {
        self.len() == 0
    }

    fn join(&self, host: &str, memory: &Memory) -> Place<'_> {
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
    async fn in_turn<T>(&self, start: impl Fn() -> Option<T>) -> T {
        let _front = self.front.lock().await;
        loop {
            if let Some(started) = start() {
                return started;
            }
            let _ = timeout(RETRY_INTERVAL, self.has_room.notified()).await;
        }
    }

    fn note_room(&self) {
        if !self.is_empty() {
            self.has_room.notify_one();
        }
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

/// The slots that each site holds at one moment. It serves many decisions, since taking it visits every
/// fetch.
#[derive(Default)]
struct Census {
    counts: HashMap<SiteKey, usize>,
    /// The largest sites that have stalled fetches, and those, with the longest stalled last.
    stalled: Vec<(SiteKey, Vec<StalledFetch>)>,
    expiry: Option<Instant>,
}

/// A fetch that may be evicted.
struct StalledFetch {
    /// Its index among the limiter's slots.
    index: usize,
    slot: Weak<FetchSlot>,
    since: Instant,
}

impl Census {
    fn take(slots: &Mutex<Slots>) -> Self {
        let now = Instant::now();
        let copy = |(index, slot)| (index, Arc::clone(slot));
        let slots: Vec<_> = slots.lock().iter().map(copy).collect();
        let mut counts: HashMap<SiteKey, usize> = HashMap::new();
        let mut stalled: HashMap<SiteKey, Vec<StalledFetch>> = HashMap::new();
        for (index, slot) in slots {
            let since = slot.stalled_since(now);
            for key in slot.site.keys() {
                if let Some(since) = since {
                    let fetch = StalledFetch {
                        index,
                        slot: Arc::downgrade(&slot),
                        since,
                    };
                    stalled.entry(key.clone()).or_default().push(fetch);
                }
                *counts.entry(key).or_default() += 1;
            }
        }
        let mut stalled: Vec<_> = stalled.into_iter().collect();
        stalled.sort_by_cached_key(|(key, _)| Reverse(counts.get(key).copied()));
        stalled.truncate(MAX_SITES);
        for (_, fetches) in &mut stalled {
            fetches.sort_unstable_by_key(|fetch| Reverse(fetch.since));
        }
        Self {
            counts,
            stalled,
            expiry: Some(now + MIN_CENSUS_LIFETIME.max(10 * now.elapsed())),
        }
    }

    /// The stalled fetches of the largest site that has any, if it would still hold as many slots
    /// as the newcomer's after giving one up.
    fn victims_for(&mut self, newcomer: &[SiteKey]) -> Option<&mut Vec<StalledFetch>> {
        let count = |key: &SiteKey| self.counts.get(key).copied().unwrap_or(0);
        let held = newcomer.iter().map(count).max().unwrap_or(0);
        let (largest, fetches) = self
            .stalled
            .iter_mut()
            .filter(|(_, fetches)| !fetches.is_empty())
            .max_by_key(|(key, _)| count(key))?;
        (count(largest) >= held + 2).then_some(fetches)
    }

    fn note_eviction(&mut self, victim: &FetchSlot, newcomer: &[SiteKey]) {
        for key in victim.site.keys() {
            if let Some(count) = self.counts.get_mut(&key) {
                *count = count.saturating_sub(1);
            }
        }
        for key in newcomer {
            *self.counts.entry(key.clone()).or_default() += 1;
        }
    }
}

#[cfg(test)]
mod tests;
