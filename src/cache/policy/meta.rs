//! What the cache keeps of a response in order to judge it later.

use std::net::IpAddr;
use std::time::{Duration, Instant, SystemTime};

use http::HeaderMap;
use http::header::DATE;

use super::freshness::{DefaultDirectives, Freshness, LIFETIME_HEADERS};
use super::key::Vary;
use crate::headers::{conditional, list};
use crate::target::Target;
use crate::upstream::{HopHeaders, Redirects, ValidatedResponse};

/// The caching metadata of a response that may be stored.
pub(crate) struct CacheMeta {
    pub(crate) freshness: Freshness,
    /// The headers that `freshness` was worked out from.
    pub(crate) lifetime_headers: HeaderMap,
    pub(crate) date: SystemTime,
    pub(crate) address: Option<IpAddr>,
}

impl CacheMeta {
    /// `None` if the response may not be stored. For a 304, `stored` is the lifetime headers and
    /// the `Vary` of the entry that it updates.
    pub(crate) fn of(
        response: &mut ValidatedResponse,
        stored: Option<(HeaderMap, Vary)>,
        defaults: DefaultDirectives,
        requested_at: Instant,
    ) -> Option<Self> {
        let HopHeaders {
            mut hops,
            is_restated,
            address,
        } = response.extensions_mut().remove()?;
        let (status, mut last) = hops.pop()?;
        let mut stored_vary = Vary::NOTHING;
        if let Some((mut updated, vary)) = stored {
            updated.extend(last);
            (last, stored_vary) = (updated, vary);
        }
        let now = SystemTime::now();
        let mut freshness = Freshness::of(
            &hops,
            (status, &last),
            defaults,
            now.checked_sub(requested_at.elapsed())?,
        )?;
        freshness.vary = freshness.vary.with(stored_vary);
        if is_restated || freshness.has_default_lifetime {
            freshness.age = Duration::ZERO;
            last.remove(DATE);
        }
        let is_for_one_user = Redirects::of(response).iter().any(Target::has_credentials);
        (!is_for_one_user).then(|| Self {
            freshness,
            address,
            date: conditional::date(&last, &DATE).map_or(now, |date| date.min(now)),
            lifetime_headers: list::only(&LIFETIME_HEADERS, &last),
        })
    }
}
