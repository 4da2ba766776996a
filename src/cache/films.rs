//! The URLs whose video or audio is too large to store. Only for those does a range go to the origin.
//!
//! A URL is known for a film's by the headers of a plain GET, so its first range costs two requests.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;

use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue};
use lru::LruCache;
use parking_lot::Mutex;
use url::Url;

use crate::headers::{ContentRange, media_type};
use crate::upstream::validation::declared_length;

/// The limit on URLs that are remembered. The one that was asked for least recently goes first.
const MAX_FILMS: usize = 1024;

/// The type of each film, which a part of a mislabelled one does not show. Clones share them.
#[derive(Clone)]
pub(super) struct Films {
    /// By the hash of the URL.
    types: Arc<Mutex<LruCache<u64, HeaderValue>>>,
    hasher: RandomState,
    largest_body: u64,
}

impl Films {
    pub(super) fn new(largest_body: usize) -> Self {
        Self {
            types: Arc::new(LruCache::unbounded().into()),
            hasher: RandomState::new(),
            largest_body: largest_body as u64,
        }
    }

    pub(super) fn type_of(&self, url: &Url) -> Option<HeaderValue> {
        self.types.lock().get(&self.hasher.hash_one(url)).cloned()
    }

    /// Learns from a validated response that streams past. True if it is a film.
    pub(super) fn note(&self, url: &Url, response: &HeaderMap) -> bool {
        let range = ContentRange::of(response);
        let length = range.map_or(declared_length(response), |range| range.total);
        let is_too_large = length.is_none_or(|length| length > self.largest_body);
        match response.get(CONTENT_TYPE) {
            Some(content_type) if is_too_large && media_type::is_media(content_type) => {
                self.remember(url, content_type.clone());
                true
            }
            _ => {
                self.forget(url);
                false
            }
        }
    }

    pub(super) fn remember(&self, url: &Url, content_type: HeaderValue) {
        let mut types = self.types.lock();
        types.put(self.hasher.hash_one(url), content_type);
        if types.len() > MAX_FILMS {
            types.pop_lru();
        }
    }

    pub(super) fn forget(&self, url: &Url) {
        self.types.lock().pop(&self.hasher.hash_one(url));
    }
}
