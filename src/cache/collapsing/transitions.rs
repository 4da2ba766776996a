//! The transitions of a flight. It takes one of `pass`, `renew`, `fail` and `begin`. After `begin` it
//! takes `complete`, `fail` or `outgrow`. However it ends, it then leaves the registry.

use std::mem;
use std::sync::Arc;

use http::header::VARY;
use http::{Response, StatusCode};

use super::index::CacheIndex;
use super::outcomes::Outcome;
use super::registry::{FlightHandle, FlightState};
use crate::cache::key::url_of;
use crate::cache::store::{BodyEnd, Entry};
use crate::freshness::RequestDirectives;
use crate::refusal::Refusal;

impl CacheIndex {
    /// Its response is for the leader alone. The waiters are released when it ends.
    pub(super) fn pass<B>(&mut self, flight: &FlightHandle, response: &Response<B>) {
        self.flights.unregister(flight);
        if response.status() == StatusCode::OK {
            // A response that varies by nothing replaces every variant.
            match response.headers().contains_key(VARY) {
                true => self.supersede(&flight.key, flight.requested_at),
                false => drop(self.invalidate(url_of(&flight.key), flight.requested_at)),
            }
            self.outcomes.set_shareable(&flight.key, false);
            self.end_backoff(flight);
        }
    }

    /// A 304 has confirmed `stale`. Gives the entry that takes its place, if there is one and it fits.
    pub(super) fn renew(
        &mut self,
        flight: &FlightHandle,
        stale: &Arc<Entry>,
        renewed: Option<Entry>,
    ) -> Option<Arc<Entry>> {
        let renewed = renewed.and_then(|entry| self.store.make_room(entry));
        self.flights.unregister(flight);
        // Another flight may have stored a newer body meanwhile.
        if self.store.holds(stale) {
            self.supersede(&stale.key, flight.requested_at);
            if let Some(renewed) = &renewed {
                self.store
                    .set_vary(url_of(&renewed.key), renewed.freshness.vary);
                self.store.insert(renewed);
            }
        }
        renewed.inspect(|renewed| share(flight, renewed))
    }

    /// Its response may be stored, and its body is to come. `None` if the entry does not fit, or nobody
    /// but the leader would use it.
    pub(super) fn begin(
        &mut self,
        flight: &mut FlightHandle,
        entry: Entry,
        directives: &RequestDirectives,
    ) -> Option<Arc<Entry>> {
        self.flights.unregister(flight);
        self.make_ready_for(flight.floor);
        let looked_up = mem::replace(&mut flight.key, entry.key.clone());
        let (key, freshness) = (&flight.key, entry.freshness);
        if self.is_newest(&entry, directives) {
            // An entry that can be served in place of a failure stays until the new body is whole.
            let old = self.store.peek(key);
            if !old.is_some_and(|old| old.freshness.allows_stale() && freshness.allows_stale()) {
                self.supersede(key, flight.requested_at);
            }
            if looked_up != *key {
                self.supersede(&looked_up, flight.requested_at);
            }
            self.store.set_vary(url_of(key), freshness.vary);
            self.flights.register(flight);
            // A body of unknown length has yet to show that it fits.
            if entry.body.length().is_some() || !freshness.is_shareable {
                self.outcomes.set_shareable(key, freshness.is_shareable);
            }
        } else if flight.sender.receiver_count() <= 1 {
            return None;
        }
        let Some(entry) = self.store.make_room(entry) else {
            // An entry that was kept for the sake of this one is out of date, but better than a pause.
            let was_registered = self.flights.unregister(flight);
            if !self.find_no_room(flight) && was_registered {
                self.store.remove_older(key, flight.requested_at);
            }
            return None;
        };
        // An empty body is whole with its headers, so it is stored before a client has those.
        if entry.body.length() == Some(0) {
            self.complete(flight, &entry, &[]);
        }
        share(flight, &entry);
        Some(entry)
    }

    /// Its body is whole with `last`. It is stored under the same lock, so that a client that has the
    /// last byte finds it.
    pub(super) fn complete(&mut self, flight: &FlightHandle, entry: &Arc<Entry>, last: &[u8]) {
        entry.body.push(last);
        entry.body.end(BodyEnd::Complete);
        if self.flights.unregister(flight) && entry.is_worth_storing() {
            self.store.insert(entry);
            self.end_backoff(flight);
        }
        self.outcomes
            .set_shareable(&flight.key, entry.freshness.is_shareable);
        flight.sender.send_modify(|_| {});
    }

    /// Its body of unknown length takes too long to wait for. It goes on filling.
    pub(super) fn release(&mut self, flight: &FlightHandle) {
        self.outcomes.set_shareable(&flight.key, false);
        flight.sender.send_replace(FlightState::Released);
    }

    /// Its body of unknown length does not fit: it `is_too_large`, or else there is no room for now.
    pub(super) fn outgrow(&mut self, flight: &FlightHandle, is_too_large: bool) {
        self.flights.unregister(flight);
        if is_too_large {
            self.end_backoff(flight);
        } else if self.find_no_room(flight) {
            return;
        }
        self.store.remove_older(&flight.key, flight.requested_at);
        self.release(flight);
    }

    /// It has got no response, or its body has broken off.
    pub(super) fn fail(&mut self, flight: &FlightHandle, cause: &Refusal) {
        self.flights.unregister(flight);
        self.note_failure(
            url_of(&flight.key),
            flight.requested_at,
            cause,
            flight.floor,
            &flight.facts,
        );
        let had_no_headers_in_time = matches!(*flight.sender.borrow(), FlightState::Pending)
            && cause.status_and_text().0 == StatusCode::GATEWAY_TIMEOUT;
        let waited = had_no_headers_in_time.then(|| flight.requested_at.elapsed());
        flight.sender.send_replace(FlightState::Failed(
            cause.clone(),
            waited,
            flight.facts.clone(),
        ));
    }

    /// Fails it, unless it still has a client. True if it did.
    pub(super) fn cancel(&mut self, flight: &FlightHandle) -> bool {
        let is_unwanted = flight.sender.is_closed();
        if is_unwanted {
            self.fail(flight, &Refusal::Cancelled);
        }
        is_unwanted
    }

    /// Fails it for all but its leader if there is a floor, or an origin that fills the cache could
    /// count their fetches. True if it did.
    fn find_no_room(&mut self, flight: &FlightHandle) -> bool {
        if flight.floor.is_some() {
            self.fail(flight, &Refusal::CacheFull);
        }
        flight.floor.is_some()
    }

    /// Lets its URL's next failure count as a first one.
    fn end_backoff(&mut self, flight: &FlightHandle) {
        if flight.floor.is_some() {
            self.outcomes.forget(Outcome::Pause(url_of(&flight.key)));
        }
    }

    /// Whether an entry should be stored: its URL has not been invalidated, none that was requested
    /// later is stored or in flight, and nor is a duplicate, of which released waiters could bring a
    /// thousand.
    fn is_newest(&self, new: &Entry, directives: &RequestDirectives) -> bool {
        let (key, requested_at) = (&new.key, new.source.requested_at);
        let is_duplicate = |flight: &FlightHandle| match &*flight.sender.borrow() {
            // With no validator to compare, a client that asked for a reload is taken to have a
            // newer body.
            FlightState::Shared(entry) => {
                entry.is_current()
                    && entry.validators() == new.validators()
                    && (entry.has_validator() || directives.accept_age(entry.age()))
            }
            FlightState::Released => true,
            FlightState::Pending | FlightState::Failed(..) => false,
        };
        let (stored, in_flight) = (self.store.peek(key), self.flights.registered(key));
        !self.flights.is_invalidated(key, requested_at)
            && stored.is_none_or(|entry| entry.source.requested_at <= requested_at)
            && in_flight.is_none_or(|it| it.requested_at <= requested_at && !is_duplicate(it))
    }
}

/// Gives an entry to a flight's waiters, if they may have it.
fn share(flight: &FlightHandle, entry: &Arc<Entry>) {
    flight
        .sender
        .send_replace(match entry.freshness.is_shareable {
            true => FlightState::Shared(Arc::clone(entry)),
            false => FlightState::Released,
        });
}
