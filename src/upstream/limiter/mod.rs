//! The limit on concurrent fetches, `--max-requests`, and its fair sharing among sites.
//!
//! While a slot is free, any fetch gets it. When none is, a fetch for a site that holds few takes one
//! from the site that holds the most, but only from a fetch that has stalled or crawled.

mod census;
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
use tokio::time::{Instant, timeout};

use super::site::SiteKey;
use crate::refusal::Refusal;
use census::Census;
use slot::FetchSlot;

/// How long a census is used. One that took long is used for longer, so that an overload spends at
/// most a tenth of a core on them.
const MIN_CENSUS_LIFETIME: Duration = Duration::from_millis(100);
/// The limit on requests that have no slot yet, and wait for their addresses.
const MAX_LOOKUPS: usize = 64;
/// The limit on that wait. After it, a request is judged by its name alone.
const MAX_LOOKUP_TIME: Duration = Duration::from_millis(500);

/// The fetches that hold a slot, by their index.
type Slots = Slab<Arc<FetchSlot>>;

/// The limiter of concurrent fetches.
pub(super) struct RequestLimiter {
    max_requests: usize,
    slots: Mutex<Slots>,
    /// The latest census, and when it expires.
    census: Mutex<(Census, Instant)>,
    lookups: Semaphore,
    evictions: IntCounter,
}

/// The right to run one fetch, given back when it is dropped.
pub(super) struct Permit {
    limiter: Arc<RequestLimiter>,
    index: usize,
    slot: Arc<FetchSlot>,
}

impl RequestLimiter {
    pub(super) fn new(max_requests: usize, evictions: IntCounter) -> Arc<Self> {
        Arc::new(Self {
            max_requests,
            slots: Mutex::default(),
            census: (Census::default(), Instant::now()).into(),
            lookups: Semaphore::new(MAX_LOOKUPS),
            evictions,
        })
    }

    /// A permit, if a slot is free.
    pub(super) fn try_acquire(self: &Arc<Self>) -> Option<Permit> {
        let mut slots = self.slots.lock();
        (slots.len() < self.max_requests).then(|| self.admit(&mut slots))
    }

    /// A permit for a fetch from `host`, at the cost of a stalled fetch of a larger site.
    ///
    /// `addresses` is awaited only if the name alone would get the slot. Without it, a site with
    /// many names could evict its own fetches, and so keep all of them too young to count as stalled.
    pub(super) async fn acquire_by_eviction(
        self: &Arc<Self>,
        host: &str,
        addresses: impl Future<Output = Result<Vec<IpAddr>, Refusal>>,
    ) -> Result<Permit, Refusal> {
        let mut keys = vec![SiteKey::of_host(host)];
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
        self.try_acquire()
            .or_else(|| self.evict_for(&keys))
            .ok_or(Refusal::Overloaded)
    }

    fn evict_for(self: &Arc<Self>, newcomer: &[SiteKey]) -> Option<Permit> {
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
                let permit = self.admit(&mut slots);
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

    fn admit(self: &Arc<Self>, slots: &mut Slots) -> Permit {
        let slot = Arc::new(FetchSlot::new());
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
    }
}

/// Frees a slot. False if it has been freed already, and its index may be another's.
fn free(slots: &mut Slots, index: usize, slot: &Arc<FetchSlot>) -> bool {
    let is_held = slots.get(index).is_some_and(|held| Arc::ptr_eq(held, slot));
    is_held && slots.try_remove(index).is_some()
}

#[cfg(test)]
mod tests;
