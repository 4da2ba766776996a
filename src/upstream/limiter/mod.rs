//! When a fetch may start, and the fair sharing of that among sites.
//!
//! While memory and descriptors allow, any fetch gets a slot. When they do not, it waits in `line`.
//! Meanwhile a fetch for a site that holds few slots takes one from the site that holds the most, but
//! only from a fetch that has stalled or crawled. At `--max-requests` it does that or nothing.

mod census;
mod line;
mod pace;
mod slot;

use std::net::IpAddr;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{MappedMutexGuard, Mutex, MutexGuard};
use prometheus::IntCounter;
use slab::Slab;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout};

use super::origin::Origin;
use super::site::SiteKey;
use crate::memory::{Charge, Memory, Use};
use crate::refusal::Refusal;
use census::Census;
use line::Line;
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
    /// The latest census, and when it expires.
    census: Mutex<(Census, Instant)>,
    lookups: Semaphore,
    evictions: IntCounter,
}

/// The right to run one fetch, given back when it is dropped.
pub(crate) struct Permit {
    limiter: Arc<RequestLimiter>,
    index: usize,
    slot: Arc<FetchSlot>,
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
            census: (Census::default(), Instant::now()).into(),
            lookups: Semaphore::new(MAX_LOOKUPS),
            evictions,
        })
    }

    /// A permit, if there is room and nobody waits for it.
    pub(super) fn try_acquire(self: &Arc<Self>, is_tls: bool) -> Option<Permit> {
        self.line.is_empty().then(|| self.start(is_tls))?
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
        let _first = place.first_of_site().await;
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
        let for_line = usize::from(!self.line.is_empty()) * FetchSlot::cost(true);
        self.start_sending(for_line)
    }

    /// Waits for that. Its caller bounds the wait.
    pub(super) async fn wait_to_send(&self, host: &str) -> Result<Charge, Refusal> {
        if self.is_line_full() {
            return Err(Refusal::Overloaded);
        }
        let place = self.line.join(host, &self.memory);
        let _first = place.first_of_site().await;
        Ok(self.line.in_turn(|| self.start_sending(0)).await)
    }

    fn is_line_full(&self) -> bool {
        self.slots.lock().len() + self.line.len() >= self.max_requests.with_line
    }

    fn start_sending(&self, to_spare: usize) -> Option<Charge> {
        let has_room = self.memory.make_room_for_transfer(SEND_COST + to_spare);
        has_room.then(|| self.memory.charge(Use::Sockets, SEND_COST))
    }

    fn start(self: &Arc<Self>, is_tls: bool) -> Option<Permit> {
        let max = (self.max_requests.chosen).unwrap_or(self.max_requests.affordable);
        if !self.memory.make_room_for_transfer(FetchSlot::cost(is_tls)) {
            return None;
        }
        let mut slots = self.slots.lock();
        (slots.len() < max).then(|| self.admit(&mut slots, is_tls))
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
        self.census()
            .victims_for(&keys)
            .ok_or(Refusal::Overloaded)?;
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
            // It may have moved on, or ended, since the census.
            let victim = candidate.slot.upgrade();
            let Some(victim) = victim.filter(|slot| slot.stalled_since(Instant::now()).is_some())
            else {
                continue;
            };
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

    fn census(&self) -> MappedMutexGuard<'_, Census> {
        let (mut latest, began) = (self.census.lock(), Instant::now());
        if latest.1 <= began {
            let copy = |(index, slot)| (index, Arc::clone(slot));
            let slots = self.slots.lock().iter().map(copy).collect();
            let census = Census::take(slots);
            *latest = (
                census,
                began + MIN_CENSUS_LIFETIME.max(10 * began.elapsed()),
            );
        }
        MutexGuard::map(latest, |latest| &mut latest.0)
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

#[cfg(test)]
mod tests;
