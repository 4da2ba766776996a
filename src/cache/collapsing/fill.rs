//! The second half of a flight: from the origin's response to a stored entry.

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, CONTENT_LENGTH, CONTENT_RANGE, DATE};
use http::{HeaderMap, StatusCode};

use super::flight::{Flight, LeaderResult};
use super::state::FlightState;
use crate::cache::policy::{CacheKey, CacheMeta, RequestDirectives};
use crate::cache::store::{BodyEnd, Entry, StoredBody, StoredHeaders};
use crate::upstream::{Redirects, SearchedName, ValidatedBody, ValidatedResponse};

/// The limit on how long waiters wait for a body of unknown length, which may be a live stream.
const MAX_WAIT_FOR_UNKNOWN_LENGTH: Duration = Duration::from_secs(10);

impl Flight {
    pub(super) fn handle_response(
        self,
        mut response: ValidatedResponse,
        confirmed: Option<Arc<Entry>>,
    ) {
        let stored = confirmed
            .as_ref()
            .map(|entry| (entry.lifetime_headers.to_map(0), entry.freshness.vary));
        let mut defaults = self.cache.settings.defaults;
        if confirmed
            .as_ref()
            .is_some_and(|entry| !entry.freshness.has_default_lifetime)
        {
            defaults.max_age = None;
        }
        let meta = CacheMeta::of(&mut response, stored, defaults, self.handle.requested_at);
        let fill_thread = self.cache.fill_thread.runtime.clone();
        match (
            confirmed,
            meta.filter(|meta| self.is_storable(&response, meta)),
        ) {
            (Some(stale), meta) => {
                drop(fill_thread.spawn(async move { self.renew(stale, &response, meta) }))
            }
            (None, Some(meta)) if response.status() == StatusCode::OK => {
                drop(fill_thread.spawn(self.fill(response, meta)))
            }
            (None, _) => self.pass(response),
        }
    }

    fn is_storable(&self, response: &ValidatedResponse, meta: &CacheMeta) -> bool {
        let has_validator = [header::ETAG, header::LAST_MODIFIED]
            .iter()
            .any(|name| response.headers().contains_key(name));
        // A body that ends at close is not stored, since it looks the same when it is truncated.
        response.body().as_ref().is_none_or(|body| {
            (meta.freshness.is_shareable || meta.freshness.allows_stale() || has_validator)
                && body.detects_truncation()
                && body
                    .length()
                    .is_none_or(|length| length <= self.cache.settings.max_object as u64)
        })
    }

    /// Gives the response to the leader alone. The waiters are released when the flight is dropped.
    fn pass(mut self, response: ValidatedResponse) {
        let mut index = self.cache.index.lock();
        self.unregister(&mut index);
        if response.status() == StatusCode::OK {
            // A response that varies by nothing replaces every variant.
            match response.headers().contains_key(header::VARY) {
                true => index.supersede(&self.key, self.handle.requested_at),
                false => drop(index.invalidate(self.request().url(), self.handle.requested_at)),
            }
            index.marks.set_shareable(&self.key, false);
        }
        drop(index);
        self.notify_leader(Ok(LeaderResult::Passed(response.into())));
    }

    async fn fill(mut self, mut response: ValidatedResponse, meta: CacheMeta) {
        let entry = self.begin(&response, meta);
        let Some((entry, body)) =
            entry.and_then(|entry| Some((entry, response.body_mut().take()?)))
        else {
            // An entry that was kept for the sake of this one is out of date all the same.
            let mut index = self.cache.index.lock();
            if self.unregister(&mut index) {
                index
                    .store
                    .remove_older(&self.key, self.handle.requested_at);
            }
            drop(index);
            return self.notify_leader(Ok(LeaderResult::Passed(response.into())));
        };
        drop(response);
        // An empty body is whole with its headers, so it is stored before a client has those.
        if body.has_reached_its_length() {
            self.complete(&entry, Bytes::new());
        }
        self.notify_waiters(&entry);
        self.notify_leader(Ok(LeaderResult::Stored(Arc::clone(&entry))));
        let end = tokio::select! {
            biased;
            end = self.copy_body(&entry, body) => end,
            cause = self.cancellation() => BodyEnd::Aborted(cause),
        };
        if !matches!(end, BodyEnd::Complete) {
            self.abandon(&end);
        }
        entry.body.end(end);
    }

    /// Releases the waiters of a body that was aborted, or has outgrown the cache.
    fn abandon(&self, end: &BodyEnd) {
        let mut index = self.cache.index.lock();
        self.unregister(&mut index);
        let state = if let BodyEnd::Aborted(cause) = end {
            self.note_failure(&mut index, cause);
            FlightState::Failed(cause.clone(), None)
        } else {
            index
                .store
                .remove_older(&self.key, self.handle.requested_at);
            index.marks.set_shareable(&self.key, false);
            FlightState::Released
        };
        self.handle.sender.send_replace(state);
    }

    /// Makes an entry with an empty body. `None` if it does not fit, or nobody would use it.
    fn begin(&mut self, response: &ValidatedResponse, meta: CacheMeta) -> Option<Arc<Entry>> {
        let length = response
            .body()
            .as_ref()?
            .length()
            .map(|length| length as usize);
        let key = CacheKey::from(meta.freshness.vary.key(self.request(), &self.cache.fetcher));
        let mut index = self.cache.index.lock();
        let looked_up = mem::replace(&mut self.key, key);
        index.flights.unregister(&looked_up, &self.handle.sender);
        if index.is_newest(
            &self.key,
            self.handle.requested_at,
            &RequestDirectives::of(self.request().headers),
            response.headers(),
        ) {
            // An entry that can stand in for a failure stays until the new body is whole.
            let old = index.store.peek(&self.key);
            if !old.is_some_and(|old| old.freshness.allows_stale() && meta.freshness.allows_stale())
            {
                index.supersede(&self.key, self.handle.requested_at);
            }
            if looked_up != self.key {
                index.supersede(&looked_up, self.handle.requested_at);
            }
            index
                .store
                .set_vary(self.request().url(), meta.freshness.vary);
            index.flights.register(&self.key, &self.handle);
            // A body of unknown length has yet to show that it fits.
            if length.is_some() || !meta.freshness.is_shareable {
                index
                    .marks
                    .set_shareable(&self.key, meta.freshness.is_shareable);
            }
        } else if self.handle.sender.receiver_count() <= 1 {
            return None;
        }
        let body = StoredBody::new(
            length,
            index.store.reserve(StoredBody::cost(length.unwrap_or(0)))?,
        );
        drop(index);
        self.entry(response.headers().clone(), response, meta, body.into())
    }

    pub(super) fn entry(
        &self,
        mut headers: HeaderMap,
        response: &ValidatedResponse,
        meta: CacheMeta,
        body: Arc<StoredBody>,
    ) -> Option<Arc<Entry>> {
        headers.remove(CONTENT_LENGTH);
        headers.remove(CONTENT_RANGE);
        headers.insert(DATE, httpdate::fmt_http_date(meta.date).try_into().ok()?);
        let key = meta.freshness.vary.key(self.request(), &self.cache.fetcher);
        let (headers, lifetime_headers) = (
            StoredHeaders::copy_of(&headers),
            StoredHeaders::copy_of(&meta.lifetime_headers),
        );
        let cost = Entry::cost(&key, [&headers, &lifetime_headers], Redirects::of(response));
        let reservation = self.cache.index.lock().store.reserve(cost)?;
        let has_other_urls = !Redirects::of(response).is_empty()
            || response.extensions().get::<SearchedName>().is_some();
        Some(Arc::new(Entry {
            key: key.into(),
            headers,
            lifetime_headers,
            freshness: meta.freshness,
            requested_at: self.handle.requested_at,
            redirects: Redirects::of(response).to_vec(),
            rules_version: self.rules_version,
            has_other_urls,
            address: meta.address,
            body,
            reservation,
        }))
    }

    pub(super) fn notify_waiters(&self, entry: &Arc<Entry>) {
        self.handle
            .sender
            .send_replace(match entry.freshness.is_shareable {
                true => FlightState::Shared(Arc::clone(entry)),
                false => FlightState::Released,
            });
    }

    /// Fills the entry's body at the origin's pace, so that no client holds up another.
    async fn copy_body(&self, entry: &Arc<Entry>, mut body: ValidatedBody) -> BodyEnd {
        let (is_declared, mut filled) = (body.length().is_some(), 0);
        let mut wait_limit = pin!(tokio::time::sleep(MAX_WAIT_FOR_UNKNOWN_LENGTH));
        let mut keeps_others_waiting = !is_declared;
        loop {
            let chunk = tokio::select! {
                chunk = poll_fn(|cx| body.poll_chunk(cx, None)) => chunk,
                () = &mut wait_limit, if keeps_others_waiting => {
                    keeps_others_waiting = false;
                    self.cache.index.lock().marks.set_shareable(&self.key, false);
                    self.handle.sender.send_replace(FlightState::Released);
                    continue;
                }
            };
            let chunk = match chunk {
                Err(cause) => return BodyEnd::Aborted(cause),
                Ok(Some(chunk)) if !body.has_reached_its_length() => chunk,
                Ok(last) => return self.complete(entry, last.unwrap_or_default()),
            };
            filled += chunk.len();
            let fits = filled <= self.cache.settings.max_object;
            let reserve = || {
                self.cache
                    .index
                    .lock()
                    .store
                    .reserve(entry.body.shortfall(filled))
            };
            match (!is_declared).then(|| fits.then(reserve).flatten()) {
                Some(None) => return BodyEnd::TooLarge(Some(body.putting_back(chunk).into())),
                extra => entry.body.push(&chunk, extra.flatten()),
            }
        }
    }

    /// Ends the body and stores the entry under one lock, so that a client that has the last byte
    /// finds the entry stored.
    fn complete(&self, entry: &Arc<Entry>, last: Bytes) -> BodyEnd {
        let mut index = self.cache.index.lock();
        entry.body.push(&last, None);
        entry.body.end(BodyEnd::Complete);
        if self.unregister(&mut index) && entry.is_worth_storing() {
            index.store.insert(entry);
        }
        index
            .marks
            .set_shareable(&self.key, entry.freshness.is_shareable);
        drop(index);
        self.handle.sender.send_modify(|_| {});
        BodyEnd::Complete
    }
}
