//! What a client asks of a cache (RFC 9111, section 5.2.1).

use std::time::Duration;

use http::HeaderMap;

use crate::headers::{CacheControl, Seconds};

/// The `Cache-Control` directives of a request. One with a malformed argument is ignored.
pub(crate) struct RequestDirectives {
    pub(crate) no_store: bool,
    pub(crate) no_cache: bool,
    /// Zero for `no-cache`.
    max_age: Option<Duration>,
    min_fresh: Duration,
}

impl RequestDirectives {
    pub(crate) fn of(request: &HeaderMap) -> Self {
        let parsed = CacheControl::of(request);
        Self {
            no_store: parsed.no_store,
            no_cache: parsed.no_cache.is_some(),
            max_age: match parsed.no_cache {
                Some(_) => Some(Duration::ZERO),
                None => parsed.max_age.and_then(Seconds::valid),
            },
            min_fresh: parsed
                .min_fresh
                .and_then(Seconds::valid)
                .unwrap_or_default(),
        }
    }

    /// Whether a stored response will do, with no request to the origin.
    pub(crate) fn accept(&self, age: Duration, time_left: Duration) -> bool {
        time_left > self.min_fresh && self.accept_age(age)
    }

    /// Whether a stale response will do while it is refreshed.
    pub(crate) fn accept_stale(&self) -> bool {
        self.max_age.is_none() && self.min_fresh.is_zero() && !self.no_store
    }

    /// Whether a response is recent enough. That is all that is asked of one in flight.
    pub(crate) fn accept_age(&self, age: Duration) -> bool {
        self.max_age.is_none_or(|max| age < max)
    }
}
