//! What is stored and what is being fetched, under one lock: what a request is to do, and each change
//! in the state of a fetch. Nothing that runs under that lock depends on the rules.
//!
//! Concurrent misses for one URL share one fetch, which is called a flight. The request that starts it is
//! its leader, and gets the response even if nobody else may. Those that join it are its waiters.
//!
//! | State | When | A waiter then |
//! | --- | --- | --- |
//! | `Pending` | no response has come | waits |
//! | `Shared` | the response may be shared, or a 304 has renewed an entry | reads the entry's body as it fills |
//! | `Released` | the response may not be shared, or does not fit | fetches for itself |
//! | `Failed` | the fetch has failed, or its body has broken off | gets a stale entry, or the same error |
//!
//! A URL has at most one registered flight. Only that can be joined, and only that changes what is stored
//! or pauses the URL. A purge unregisters it, and so does a later flight that could not join it. An old
//! response thus never replaces a newer one.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use super::outcomes::{FailedFetch, Failure, Outcomes};
use super::store::{CacheKey, Entry, Store, StoreMetrics};
use crate::freshness::RequestDirectives;
use crate::memory::Memory;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::Versions;

/// How long waiters wait for the end of a body that has no length. If it outgrows the cache by then,
/// they are free to fetch it at their own pace. After that they read along, since it may be live.
const MAX_WAIT_FOR_LENGTH: Duration = Duration::from_secs(1);

/// The store, the flights and the outcomes. They share one lock, so that no request misses both a
/// flight that is ending and what it leaves behind.
pub(super) struct Index {
    pub(super) store: Store,
    flights: HashMap<CacheKey, FlightHandle>,
    outcomes: Outcomes,
}

/// What a request is to do when the store has nothing for it.
pub(super) enum Plan {
    /// Fail as the fetch did that began the pause.
    Paused(Refusal, SharedFailure),
    Join(Waiter),
    /// Start this flight, which may be registered already.
    Lead(FlightHandle, Waiter),
}

/// What the index knows of a flight.
#[derive(Clone)]
pub(super) struct FlightHandle {
    pub(super) key: CacheKey,
    pub(super) requested_at: Instant,
    /// The flight's end of the channel. It also identifies the flight.
    pub(super) sender: watch::Sender<FlightState>,
}

/// How a flight stands.
#[derive(Clone)]
pub(super) enum FlightState {
    Pending,
    /// The entry, and when its headers came.
    Shared(Arc<Entry>, Instant),
    Released,
    Failed(Refusal, SharedFailure),
}

/// A client's end of a flight's channel, held while it waits for the flight or reads its body.
pub(super) struct Waiter(watch::Receiver<FlightState>);

impl Index {
    pub(super) fn new(size: usize, memory: &Memory, metrics: StoreMetrics) -> Self {
        let outcomes = Outcomes::for_cache(size, memory);
        Self {
            store: Store::new(size - outcomes.size, memory.clone(), metrics),
            flights: HashMap::default(),
            outcomes,
        }
    }

    /// Plans a request that could not use the entry which it has `seen`. `None` if one has been stored
    /// since that will do.
    pub(super) fn plan(
        &mut self,
        url: &str,
        seen: Option<&Arc<Entry>>,
        directives: &RequestDirectives,
        may_wait: bool,
        versions: Versions,
    ) -> Option<Plan> {
        if let Some(stored) = self.store.peek(url)
            && !seen.is_some_and(|seen| Arc::ptr_eq(seen, stored))
            && stored.satisfies(directives)
        {
            return None;
        }
        let mut is_being_stored = false;
        if let Some(flight) = self.flights.get(url) {
            let state = flight.sender.borrow().clone();
            let may_join = may_wait && state.will_do(directives) && !self.outcomes.is_unshared(url);
            if may_join && state.make_room_for_waiter(&mut self.store) {
                return Some(Plan::Join(Waiter(flight.sender.subscribe())));
            }
            is_being_stored = may_join || matches!(state, FlightState::Released);
        }
        if let Some((cause, facts)) = self.outcomes.paused_by(url, versions) {
            return Some(Plan::Paused(cause, facts));
        }
        let (flight, waiter) = FlightHandle::new(url);
        // Released waiters could otherwise fill a thousand copies of one body.
        if !is_being_stored {
            self.flights.insert(flight.key.clone(), flight.clone());
        }
        Some(Plan::Lead(flight, waiter))
    }

    /// Registers a refresh of a stale entry, unless one is under way, done or forbidden.
    pub(super) fn plan_refresh(
        &mut self,
        stale: &Arc<Entry>,
        versions: Versions,
    ) -> Option<FlightHandle> {
        let url = &*stale.key;
        let stored = self.store.peek(url);
        let is_stored = stored.is_some_and(|stored| Arc::ptr_eq(stored, stale));
        let is_paused = self.outcomes.paused_by(url, versions).is_some();
        if !is_stored || is_paused || self.flights.contains_key(url) {
            return None;
        }
        let (flight, _) = FlightHandle::new(url);
        self.flights.insert(flight.key.clone(), flight.clone());
        Some(flight)
    }

    /// Forgets a URL. True if it had an entry.
    pub(super) fn purge(&mut self, url: &str) -> bool {
        self.outcomes.end_pause(url);
        self.flights.remove(url);
        self.store.remove(url)
    }

    /// The flight's response may be stored, and its body is to come. Gives the entry to fill, or else it
    /// streams past.
    pub(super) fn begin(&mut self, flight: &FlightHandle, mut entry: Entry) -> Option<Arc<Entry>> {
        let key = &*flight.key;
        let is_unshared = !entry.freshness.is_shareable;
        // A body of unknown length has yet to show that it fits.
        if is_unshared || entry.body.length().is_some() {
            self.outcomes.set_unshared(key, is_unshared);
        }
        if !self.is_registered(flight) {
            flight.sender.send_replace(FlightState::Released);
            return None;
        }
        // An entry that can be served in place of a failure stays until the new body is whole.
        let old = self.store.peek(key);
        if old.is_some_and(|old| !old.freshness.allows_stale() || !entry.freshness.allows_stale()) {
            self.store.remove(key);
        }
        // Others wait for it too, or its leader waits for its end.
        if flight.sender.receiver_count() > 1 || self.store.peek(key).is_some() {
            entry.body.hurry();
        }
        if !self.store.make_room(&mut entry) {
            self.pass(flight, false);
            return None;
        }
        let entry = Arc::new(entry);
        flight.share(&entry);
        Some(entry)
    }

    /// Its response, or the rest of its body, streams past. If that `will_recur`, the URL's next
    /// requests do not wait for one another.
    pub(super) fn pass(&mut self, flight: &FlightHandle, will_recur: bool) {
        if self.end(flight) {
            self.store.remove(&flight.key);
            self.outcomes.end_pause(&flight.key);
        }
        if will_recur {
            self.outcomes.set_unshared(&flight.key, true);
        }
        flight.sender.send_replace(FlightState::Released);
    }

    /// All of its body has come.
    pub(super) fn complete(&mut self, flight: &FlightHandle, entry: &Arc<Entry>) {
        if self.end(flight) {
            if entry.is_worth_storing() {
                self.store.insert(entry);
            } else {
                self.store.remove(&flight.key);
            }
            self.outcomes.end_pause(&flight.key);
        }
        let is_unshared = !entry.freshness.is_shareable;
        self.outcomes.set_unshared(&flight.key, is_unshared);
    }

    /// A 304 has confirmed the stored body, which `entry` describes anew. Gives that back if it does not
    /// fit.
    pub(super) fn renew(&mut self, flight: &FlightHandle, mut entry: Entry) -> Arc<Entry> {
        let fits = self.store.reserve_for(&mut entry);
        let entry = Arc::new(entry);
        if fits {
            self.complete(flight, &entry);
        } else {
            self.pass(flight, false);
        }
        flight.share(&entry);
        entry
    }

    /// It has got no response, or its body has broken off.
    pub(super) fn fail(&mut self, flight: &FlightHandle, failed: FailedFetch) {
        // A response that cannot be shared is not worth waiting for, but a failure is.
        self.outcomes.set_unshared(&flight.key, false);
        let state = FlightState::Failed(failed.cause.clone(), failed.facts.clone());
        if self.end(flight) {
            if Failure::of(&failed.cause) == Failure::Withdrawal {
                self.store.remove(&flight.key);
            }
            self.outcomes.pause(&flight.key, failed);
        }
        flight.sender.send_replace(state);
    }

    /// Unregisters it. False if it was not registered.
    pub(super) fn end(&mut self, flight: &FlightHandle) -> bool {
        self.is_registered(flight) && self.flights.remove(&flight.key).is_some()
    }

    fn is_registered(&self, flight: &FlightHandle) -> bool {
        let registered = self.flights.get(&flight.key);
        registered.is_some_and(|other| other.sender.same_channel(&flight.sender))
    }
}

impl FlightState {
    /// Whether a request may get its response by waiting for the flight.
    fn will_do(&self, directives: &RequestDirectives) -> bool {
        match self {
            Self::Pending => true,
            Self::Shared(entry, _) => entry.may_be_joined(directives),
            Self::Released | Self::Failed(..) => false,
        }
    }

    /// Reserves room for all of a body that is filling, so that no client holds up another. False if there
    /// is none.
    fn make_room_for_waiter(&self, store: &mut Store) -> bool {
        if let Self::Shared(entry, _) = self {
            if !store.grow(&entry.body, entry.body.length().unwrap_or(0)) {
                return false;
            }
            entry.body.hurry();
        }
        true
    }
}

impl FlightHandle {
    fn new(url: &str) -> (Self, Waiter) {
        let (sender, receiver) = watch::channel(FlightState::Pending);
        let handle = Self {
            key: url.into(),
            requested_at: Instant::now(),
            sender,
        };
        (handle, Waiter(receiver))
    }

    /// Gives an entry to its waiters, if they may have it.
    fn share(&self, entry: &Arc<Entry>) {
        self.sender.send_replace(if entry.freshness.is_shareable {
            FlightState::Shared(Arc::clone(entry), Instant::now())
        } else {
            FlightState::Released
        });
    }
}

impl Waiter {
    /// Waits until the flight has a response for its waiters, or will never have one.
    pub(super) async fn outcome(&mut self) -> FlightState {
        let has_responded = |state: &FlightState| !matches!(state, FlightState::Pending);
        let state = self
            .0
            .wait_for(has_responded)
            .await
            .map(|state| state.clone());
        if let Ok(FlightState::Shared(entry, since)) = state
            && entry.body.length().is_none()
        {
            let _ = timeout_at(since + MAX_WAIT_FOR_LENGTH, self.0.changed()).await;
        }
        self.0.borrow().clone()
    }

    /// Waits until the flight has ended. Gives the cause if it failed.
    pub(super) async fn end(&mut self) -> Option<Refusal> {
        while self.0.changed().await.is_ok() {}
        match &*self.0.borrow() {
            FlightState::Failed(cause, _) => Some(cause.clone()),
            _ => None,
        }
    }
}

#[cfg(test)]
mod tests;
