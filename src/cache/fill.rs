//! From a flight's answer to a stored entry.

use std::future::poll_fn;
use std::mem;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::header::{self, CONTENT_LENGTH, CONTENT_RANGE, DATE, HeaderName};
use http::{HeaderMap, StatusCode};

use super::body::{BodyEnd, StoredBody};
use super::entry::{Entry, StoredHeaders};
use super::flight::{Flight, FlightState, LeaderResult};
use super::offer::CacheMeta;
use super::variant::CacheKey;
use super::wishes::RequestDirectives;
use crate::fetch::{ValidatedBody, ValidatedResponse};
use crate::header_list;
use crate::upstream::Redirects;

/// How long others wait for a body of unknown length. It may be a live stream.
const MAX_WAIT_FOR_UNKNOWN_LENGTH: Duration = Duration::from_secs(10);
/// What a 304 changes for readers. It cannot change what the body is.
static AMENDED: [HeaderName; 3] = [
    header::CACHE_CONTROL,
    header::EXPIRES,
    header::LAST_MODIFIED,
];

impl Flight {
    pub(super) fn settle(self, mut response: ValidatedResponse, confirmed: Option<Arc<Entry>>) {
        let offer = CacheMeta::of(&mut response, confirmed.as_deref(), self.asked_at);
        let keeper = self.cache.keeper.runtime.clone();
        match (
            confirmed,
            offer.filter(|offer| self.is_worth_keeping(&response, offer)),
        ) {
            (Some(stale), offer) => {
                drop(keeper.spawn(async move { self.renew(stale, &response, offer) }))
            }
            (None, Some(offer)) if response.status() == StatusCode::OK => {
                drop(keeper.spawn(self.fill(response, offer)))
            }
            (None, _) => self.pass(response),
        }
    }

    fn is_worth_keeping(&self, response: &ValidatedResponse, offer: &CacheMeta) -> bool {
        let has_validator = [header::ETAG, header::LAST_MODIFIED]
            .iter()
            .any(|name| response.headers().contains_key(name));
        // A body that ends at close looks the same when it is cut.
        response.body().as_ref().is_none_or(|relay| {
            (offer.terms.is_shareable || has_validator)
                && relay.detects_truncation()
                && relay
                    .length()
                    .is_none_or(|length| length <= self.cache.settings.max_object as u64)
        })
    }

    /// Leaves the answer to the leader. The others are released when the flight is dropped.
    fn pass(mut self, response: ValidatedResponse) {
        let mut index = self.cache.index.lock();
        index.resign(&self.key, &self.news);
        if response.status() == StatusCode::OK {
            index.supersede(&self.key, self.asked_at);
            index.note_sharing(&self.key, false);
        }
        drop(index);
        self.tell_the_leader(Ok(LeaderResult::Passed(response.into())));
    }

    fn renew(
        mut self,
        stale: Arc<Entry>,
        not_modified: &ValidatedResponse,
        offer: Option<CacheMeta>,
    ) {
        let amendments = header_list::only(&AMENDED, not_modified.headers());
        let mut headers = stale.headers.to_map(0);
        headers.extend(amendments.clone());
        let renewed = offer
            .and_then(|offer| self.entry(headers, not_modified, offer, Arc::clone(&stale.body)));
        let mut index = self.cache.index.lock();
        index.resign(&self.key, &self.news);
        // Another flight may have stored a newer body meanwhile.
        if index.holds(&stale) {
            index.supersede(&stale.key, self.asked_at);
            if let Some(renewed) = &renewed {
                index.note_varies(self.url(), renewed.terms.varies);
                index.store(renewed);
            }
        }
        drop(index);
        renewed
            .iter()
            .for_each(|renewed| self.offer_to_others(renewed));
        self.tell_the_leader(Ok(LeaderResult::Revalidated(
            renewed.unwrap_or(stale),
            amendments,
        )));
    }

    async fn fill(mut self, mut response: ValidatedResponse, offer: CacheMeta) {
        let entry = self.begin(&response, offer);
        let Some((entry, relay)) =
            entry.and_then(|entry| Some((entry, response.body_mut().take()?)))
        else {
            return self.tell_the_leader(Ok(LeaderResult::Passed(response.into())));
        };
        drop(response);
        self.offer_to_others(&entry);
        self.tell_the_leader(Ok(LeaderResult::Stored(Arc::clone(&entry))));
        let ending = tokio::select! {
            biased;
            ending = self.pump(&entry, relay) => ending,
            cause = self.cause_to_stop() => BodyEnd::Aborted(cause),
        };
        if !matches!(ending, BodyEnd::Complete) {
            let mut index = self.cache.index.lock();
            index.resign(&self.key, &self.news);
            if matches!(ending, BodyEnd::TooLarge(_)) {
                index.note_sharing(&self.key, false);
            }
            self.news.send_replace(FlightState::Released);
        }
        entry.body.end(ending);
    }

    /// An entry with an empty body, if there is room and it would be of use.
    fn begin(&mut self, response: &ValidatedResponse, offer: CacheMeta) -> Option<Arc<Entry>> {
        let length = response
            .body()
            .as_ref()?
            .length()
            .map(|length| length as usize);
        let key = CacheKey::from(offer.terms.varies.key(self.order(), &self.cache.fetcher));
        let mut index = self.cache.index.lock();
        let looked_up = mem::replace(&mut self.key, key);
        index.resign(&looked_up, &self.news);
        if index.is_newest(
            &self.key,
            self.asked_at,
            &RequestDirectives::of(self.order().headers),
            response.headers(),
        ) {
            index.supersede(&looked_up, self.asked_at);
            index.supersede(&self.key, self.asked_at);
            index.note_varies(self.url(), offer.terms.varies);
            index.list(self.key.clone(), &self.news, self.asked_at);
            // A body of unknown length has yet to show that it fits.
            if length.is_some() || !offer.terms.is_shareable {
                index.note_sharing(&self.key, offer.terms.is_shareable);
            }
        } else if self.news.receiver_count() <= 1 {
            return None;
        }
        let body = StoredBody::new(
            length,
            index.reserve(StoredBody::cost(length.unwrap_or(0)))?,
        );
        drop(index);
        self.entry(response.headers().clone(), response, offer, body.into())
    }

    fn entry(
        &self,
        mut headers: HeaderMap,
        response: &ValidatedResponse,
        offer: CacheMeta,
        body: Arc<StoredBody>,
    ) -> Option<Arc<Entry>> {
        headers.remove(CONTENT_LENGTH);
        headers.remove(CONTENT_RANGE);
        headers.insert(DATE, httpdate::fmt_http_date(offer.date).try_into().ok()?);
        let key = offer.terms.varies.key(self.order(), &self.cache.fetcher);
        let (headers, telling) = (
            StoredHeaders::copy_of(&headers),
            StoredHeaders::copy_of(&offer.telling),
        );
        let cost = Entry::cost(&key, [&headers, &telling], Redirects::of(response));
        let room = self.cache.index.lock().reserve(cost)?;
        Some(Arc::new(Entry {
            key: key.into(),
            headers,
            telling,
            terms: offer.terms,
            asked_at: self.asked_at,
            redirects: Redirects::of(response).to_vec(),
            rules_version: self.rules_version,
            body,
            room,
        }))
    }

    fn offer_to_others(&self, entry: &Arc<Entry>) {
        self.news.send_replace(match entry.terms.is_shareable {
            true => FlightState::Shared(Arc::clone(entry)),
            false => FlightState::Released,
        });
    }

    /// Takes the body at the origin's pace, so that no reader holds up another.
    async fn pump(&self, entry: &Arc<Entry>, mut relay: ValidatedBody) -> BodyEnd {
        let (is_declared, mut filled) = (relay.length().is_some(), 0);
        let mut patience = pin!(tokio::time::sleep(MAX_WAIT_FOR_UNKNOWN_LENGTH));
        let mut keeps_others_waiting = !is_declared;
        loop {
            let chunk = tokio::select! {
                chunk = poll_fn(|cx| relay.poll_chunk(cx)) => chunk,
                () = &mut patience, if keeps_others_waiting => {
                    keeps_others_waiting = false;
                    self.cache.index.lock().note_sharing(&self.key, false);
                    self.news.send_replace(FlightState::Released);
                    continue;
                }
            };
            let chunk = match chunk {
                Err(cause) => return BodyEnd::Aborted(cause),
                Ok(Some(chunk)) if !relay.has_reached_its_length() => chunk,
                Ok(last) => return self.complete(entry, last.unwrap_or_default()),
            };
            filled += chunk.len();
            let fits = filled <= self.cache.settings.max_object;
            let reserve = || {
                self.cache
                    .index
                    .lock()
                    .reserve(entry.body.room_lacking(filled))
            };
            match (!is_declared).then(|| fits.then(reserve).flatten()) {
                Some(None) => return BodyEnd::TooLarge(Some(relay.putting_back(chunk).into())),
                more_room => entry.body.push(&chunk, more_room.flatten()),
            }
        }
    }

    /// All under one lock, so that a reader who has the last byte finds the entry stored.
    fn complete(&self, entry: &Arc<Entry>, last: Bytes) -> BodyEnd {
        let mut index = self.cache.index.lock();
        entry.body.push(&last, None);
        entry.body.end(BodyEnd::Complete);
        if index.resign(&self.key, &self.news) && entry.is_worth_storing() {
            index.store(entry);
        }
        index.note_sharing(&self.key, entry.terms.is_shareable);
        drop(index);
        self.news.send_modify(|_| {});
        BodyEnd::Complete
    }

    fn url(&self) -> &[u8] {
        self.order().target.target().url().as_str().as_bytes()
    }
}
