//! The flights in progress, by URL.

use std::collections::HashMap;
use std::time::Instant;

use super::state::{FlightHandle, FlightSender};
use crate::cache::policy::{CacheKey, url_of};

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

impl FlightRegistry {
    /// Counts a flight, until [`Self::end`].
    pub(super) fn begin(&mut self, key: &[u8]) {
        self.0.entry(url_of(key).into()).or_default().count += 1;
    }

    pub(super) fn end(&mut self, key: &[u8], sender: &FlightSender) {
        self.unregister(key, sender);
        let url = url_of(key);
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

    /// Makes a flight the one that requests for `key` join.
    pub(super) fn register(&mut self, key: &CacheKey, flight: &FlightHandle) {
        if let Some(flights) = self.0.get_mut(url_of(key)) {
            flights.registered.insert(key.clone(), flight.clone());
        }
    }

    /// Unregisters a flight. False if it was not the one for `key`.
    pub(super) fn unregister(&mut self, key: &[u8], sender: &FlightSender) -> bool {
        self.unregister_if(key, |flight| flight.sender.same_channel(sender))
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
