//! Ranges of films: the URLs whose video or audio is too large to store. Only for those does a range go
//! to the origin.
//!
//! A URL is known for a film's by the headers of a plain GET, so its first range costs two requests.

use std::hash::{BuildHasher, RandomState};

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use super::Cache;
use super::serve::{Asked, Representation};
use super::status::{CacheStatus, ForwardReason};
use crate::headers::{ByteRange, ContentRange, media_type};
use crate::refusal::Refusal;
use crate::telemetry::RequestRecord;
use crate::upstream::validation::declared_length;
use crate::upstream::{Extent, Wanted};

/// The limit on URLs that are remembered. The one that was asked for least recently goes first.
const MAX_FILMS: usize = 1024;

/// The type of each film, which a part of a mislabelled one does not show.
pub(super) struct Films {
    /// By the hash of the URL.
    types: Mutex<LruCache<u64, HeaderValue>>,
    hasher: RandomState,
    largest_body: u64,
}

impl Films {
    pub(super) fn new(largest_body: u64) -> Self {
        Self {
            types: LruCache::unbounded().into(),
            hasher: RandomState::new(),
            largest_body,
        }
    }

    /// Learns from a validated response that streams past. True if it is a film.
    pub(super) fn note(&self, url: &Url, response: &HeaderMap) -> bool {
        let length = match ContentRange::of(response) {
            Some(range) => range.total,
            None => declared_length(response),
        };
        if let Some(content_type) = response.get(CONTENT_TYPE)
            && media_type::is_media(content_type)
            && length.is_none_or(|length| length > self.largest_body)
        {
            self.remember(url, content_type.clone());
            return true;
        }
        self.forget(url);
        false
    }

    fn type_of(&self, url: &Url) -> Option<HeaderValue> {
        self.types.lock().get(&self.hasher.hash_one(url)).cloned()
    }

    fn remember(&self, url: &Url, content_type: HeaderValue) {
        let mut types = self.types.lock();
        types.put(self.hasher.hash_one(url), content_type);
        if types.len() > MAX_FILMS {
            types.pop_lru();
        }
    }

    fn forget(&self, url: &Url) {
        self.types.lock().pop(&self.hasher.hash_one(url));
    }
}

impl Cache {
    /// What a range is cut from: the whole file, unless this is a film.
    pub(super) async fn seek(
        &self,
        asked: Asked<'_>,
        range: ByteRange,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        if self.films.type_of(wanted.url()).is_none() {
            match self.whole(asked, wanted, record).await {
                Ok(whole) => {
                    let is_film =
                        whole.streams_past() && self.films.note(wanted.url(), &whole.headers);
                    if !is_film || !whole.has_part_for(asked) {
                        return Ok(whole);
                    }
                }
                Err(Refusal::TooLarge(Some(media))) => self.films.remember(wanted.url(), media),
                Err(refusal) => return Err(refusal),
            }
        }
        if let Some(content_type) = self.films.type_of(wanted.url()) {
            let extent = Extent::Part(range, &content_type);
            let part = self.part(Wanted { extent, ..wanted }, record).await?;
            if part.will_do_for(asked) {
                return Ok(part);
            }
        }
        self.whole(asked, wanted, record).await
    }

    /// Fetches a part of a film. Its URL is a film's for as long as the responses bear that out.
    async fn part(
        &self,
        wanted: Wanted<'_>,
        record: &mut RequestRecord,
    ) -> Result<Representation, Refusal> {
        let fetched = self.fetcher.fetch(wanted, record.trail()).await;
        let mut part = fetched.map(|fetched| self.relay(fetched));
        match &part {
            Ok(part) if part.streams_past() => {
                self.films.note(wanted.url(), &part.headers);
            }
            Ok(_) => {}
            Err(_) => self.films.forget(wanted.url()),
        }
        if let Some(shared) = &self.shared {
            let status = CacheStatus::Origin(ForwardReason::Bypass);
            shared.reporter.report(status, part.as_mut().ok(), record);
        }
        part
    }
}
