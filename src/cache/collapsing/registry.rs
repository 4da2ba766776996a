//! The flights in progress, and the channel on which each tells its waiters how it stands.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::cache::key::{CacheKey, url_of};
use crate::cache::store::Entry;
use crate::refusal::Refusal;
use crate::telemetry::SharedFailure;
use crate::upstream::{Background, FetchRequest, Fetcher};

/// A client's end of a flight's channel, held while it waits for the flight or reads its body. The
/// flight is cancelled when the last one is dropped.
pub(crate) type Waiter = watch::Receiver<FlightState>;

/// What the index knows of a flight.
#[derive(Clone)]
pub(super) struct FlightHandle {
    /// The key that was looked up, and later that of the response.
    pub(super) key: CacheKey,
    /// The flight's end of the channel. It also identifies the flight.
    pub(super) sender: watch::Sender<FlightState>,
    pub(super) requested_at: Instant,
    /// That of its leader's request, until a redirect raises it.
    pub(super) floor: Option<Duration>,
    /// What the logs of its waiters say, should it fail.
    pub(super) facts: SharedFailure,
    /// If it began as a refresh, the waiter that keeps it from being cancelled until a client joins.
    pub(super) refresh: Option<Arc<(Background, Mutex<Option<Waiter>>)>>,
}

/// How a flight stands. The [module's docs](super) give the transitions.
#[derive(Clone)]
pub(crate) enum FlightState {
    Pending,
    Shared(Arc<Entry>),
    /// Each waiter fetches for itself.
    Released,
    /// The cause, and how long the flight took if no headers came in time. Waiters that then fetched
    /// again would double their wait, and the load on an origin that has too much.
    Failed(Refusal, Option<Duration>, SharedFailure),
}

/// The flights of each URL that has any. It counts those that are not registered too, since one of
/// them could otherwise store its response after a purge.
#[derive(Default)]
pub(super) struct FlightRegistry(HashMap<CacheKey, UrlFlights>);

/// The flights of one URL.
#[derive(Default)]
struct UrlFlights {
    count: usize,
    /// No response that was requested by this time may be stored.
    invalidated_at: Option<Instant>,
    /// The flight that requests for each key join.
    registered: HashMap<CacheKey, FlightHandle>,
}

impl FlightHandle {
    /// `None` if it is a refresh that has been given up.
    pub(super) fn join(&self) -> Option<Waiter> {
        let waiter = self.sender.subscribe();
        if let Some((background, own_waiter)) = self.refresh.as_deref() {
            background.promote().then_some(())?;
            own_waiter.lock().take();
        }
        Some(waiter)
    }
}

impl FlightRegistry {
    /// Counts a flight, until [`Self::end`].
    pub(super) fn begin(&mut self, key: &[u8]) {
        self.0.entry(url_of(key).into()).or_default().count += 1;
    }

    pub(super) fn end(&mut self, flight: &FlightHandle) {
        self.unregister(flight);
        let url = url_of(&flight.key);
        if let Some(flights) = self.0.get_mut(url) {
            flights.count = flights.count.saturating_sub(1);
            if flights.count == 0 {
                self.0.remove(url);
            }
        }
    }

    pub(super) fn registered(&self, key: &[u8]) -> Option<&FlightHandle> {
        self.0.get(url_of(key))?.registered.get(key)
    }

    /// Makes a flight the one that requests for its key join.
    pub(super) fn register(&mut self, flight: &FlightHandle) {
        if let Some(flights) = self.0.get_mut(url_of(&flight.key)) {
            flights
                .registered
                .insert(flight.key.clone(), flight.clone());
        }
    }

    /// Unregisters a flight. False if it was not the one for its key.
    pub(super) fn unregister(&mut self, flight: &FlightHandle) -> bool {
        self.unregister_if(&flight.key, |it| it.sender.same_channel(&flight.sender))
    }

    /// Unregisters the key's flight, unless it made its request after `time`.
    pub(super) fn unregister_older(&mut self, key: &[u8], time: Instant) {
        self.unregister_if(key, |flight| flight.requested_at <= time);
    }

    /// Keeps the flights of a URL that had made their request by `time` from being joined or stored.
    pub(super) fn invalidate(&mut self, url: &[u8], time: Instant) {
        if let Some(flights) = self.0.get_mut(url) {
            flights.invalidated_at = flights.invalidated_at.max(Some(time));
            flights
                .registered
                .retain(|_, flight| flight.requested_at > time);
        }
    }

    pub(super) fn is_invalidated(&self, key: &[u8], requested_at: Instant) -> bool {
        let flights = self.0.get(url_of(key));
        flights.is_some_and(|flights| flights.invalidated_at >= Some(requested_at))
    }

    fn unregister_if(&mut self, key: &[u8], is_it: impl Fn(&FlightHandle) -> bool) -> bool {
        self.0
            .get_mut(url_of(key))
            .is_some_and(|UrlFlights { registered, .. }| {
                registered.get(key).is_some_and(is_it) && registered.remove(key).is_some()
            })
    }
}

/// Waits until the flight has a response that this request can use, or will never have one.
pub(crate) async fn wait(
    waiter: &mut Waiter,
    request: FetchRequest<'_>,
    fetcher: &Fetcher,
) -> FlightState {
    let is_settled = |state: &FlightState| match state {
        FlightState::Pending => false,
        // A body of unknown length may yet outgrow the cache, and then only the leader gets it.
        FlightState::Shared(entry) => {
            entry.body.length().is_some() || !entry.matches(request, fetcher)
        }
        FlightState::Released | FlightState::Failed(..) => true,
    };
    waiter
        .wait_for(is_settled)
        .await
        .map_or(FlightState::Released, |state| state.clone())
}

/// Waits until the flight has ended. Gives the cause if it failed.
pub(crate) async fn wait_for_end(waiter: &mut Waiter) -> Option<Refusal> {
    while waiter.changed().await.is_ok() {}
    match &*waiter.borrow() {
        FlightState::Failed(cause, ..) => Some(cause.clone()),
        _ => None,
    }
}

#[cfg(test)]
impl FlightRegistry {
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}
