//! Whether a response may be stored, for how long it is fresh (RFC 9111, sections 3 and 4.2), and
//! for how long it may be served stale (RFC 5861).

use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA};
use http::{HeaderMap, HeaderName, StatusCode};

use super::key::Vary;
use crate::headers::{Lifetime, Seconds, list};

/// The headers that a response's lifetime is worked out from, beside its `Date`.
pub(super) static LIFETIME_HEADERS: [HeaderName; 4] =
    [CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA];

/// The lifetime of a 301 or a 308 that states none.
const PERMANENT_REDIRECT_LIFETIME: Duration = Duration::from_secs(3600);

/// The operator's values for the directives that a response leaves out.
#[derive(Clone, Copy, Default)]
pub(crate) struct DefaultDirectives {
    pub(crate) max_age: Option<Duration>,
    pub(crate) stale_if_error: Duration,
}

/// How long a storable response may be reused, and by which requests. A response is no more
/// cacheable than any redirect that led to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Freshness {
    /// What was left of its lifetime when it was requested.
    pub(crate) fresh_for: Duration,
    /// How long after that it may be served while it is refreshed.
    pub(crate) stale_while_revalidate: Duration,
    /// How long after that it may be served in place of an error.
    pub(crate) stale_if_error: Duration,
    /// Its age when it was requested.
    pub(crate) age: Duration,
    /// Whether requests that arrive during its fetch may have it too. They may if it can be served
    /// with no request to the origin, or if the origin says nothing about caching.
    pub(crate) is_shareable: bool,
    /// Whether its lifetime is the operator's default, which counts from its request.
    pub(crate) has_default_lifetime: bool,
    pub(crate) vary: Vary,
}

/// What one hop allows. Each time counts from the request.
struct HopLimits {
    fresh_for: Duration,
    /// The ends of `stale-while-revalidate` and of `stale-if-error`. `None` if a directive forbids
    /// both.
    stale_until: Option<[Duration; 2]>,
    is_shareable: bool,
    vary: Vary,
}

impl Freshness {
    /// `None` if it may not be stored. `now` is when it was requested.
    pub(super) fn of(
        redirects: &[(StatusCode, HeaderMap)],
        (status, response): (StatusCode, &HeaderMap),
        mut defaults: DefaultDirectives,
        now: SystemTime,
    ) -> Option<Self> {
        let own = Lifetime::of(status, response, now);
        let takes_default = own.is_unstated() && !matches!(status.as_u16(), 201 | 202);
        defaults.max_age = defaults.max_age.filter(|_| takes_default);
        let mut limits = HopLimits::of(status, response, &own, defaults)?;
        for (status, headers) in redirects {
            let lifetime = Lifetime::of(*status, headers, now);
            limits = limits.and(HopLimits::of(*status, headers, &lifetime, defaults)?);
        }
        let [stale_while_revalidate, stale_if_error] = limits
            .stale_until
            .unwrap_or_default()
            .map(|end| end.saturating_sub(limits.fresh_for));
        Some(Self {
            fresh_for: limits.fresh_for,
            stale_while_revalidate,
            stale_if_error,
            age: own.age,
            is_shareable: limits.is_shareable,
            has_default_lifetime: defaults.max_age.is_some(),
            vary: limits.vary,
        })
    }

    pub(crate) fn allows_stale(&self) -> bool {
        !self.stale_while_revalidate.is_zero() || !self.stale_if_error.is_zero()
    }
}

impl HopLimits {
    fn of(
        status: StatusCode,
        headers: &HeaderMap,
        lifetime: &Lifetime,
        defaults: DefaultDirectives,
    ) -> Option<Self> {
        let directives = &lifetime.directives;
        let default = defaults.max_age.filter(|_| lifetime.is_unstated());
        let is_permanent = matches!(status.as_u16(), 301 | 308);
        let is_storable = matches!(status.as_u16(), 200 | 203 | 304)
            || is_permanent
            || default.is_some()
            || directives.public
            || directives.s_maxage.or(directives.max_age).is_some()
            || headers.contains_key(EXPIRES);
        if !is_storable || directives.no_store || directives.private.is_some() {
            return None;
        }
        let explicit = directives
            .no_cache
            .map(|_| Duration::ZERO)
            .or(lifetime.shared);
        let (whole, age) = match (explicit, default) {
            (Some(stated), _) => (stated, lifetime.age),
            (None, Some(default)) => (default, Duration::ZERO),
            (None, None) if is_permanent => (PERMANENT_REDIRECT_LIFETIME, lifetime.age),
            (None, None) => (lifetime.heuristic, lifetime.age),
        };
        let forbids_stale = directives.no_cache.is_some()
            || directives.must_revalidate
            || directives.proxy_revalidate
            || directives.s_maxage.is_some()
            || directives.max_age.is_none() && list::has(headers, &PRAGMA, "no-cache");
        let end = |stated: Option<Seconds>, default| {
            let window = stated.map_or(default, |seconds| seconds.valid().unwrap_or_default());
            whole.saturating_add(window).saturating_sub(age)
        };
        let stale_until = (!forbids_stale).then(|| {
            [
                end(directives.stale_while_revalidate, Duration::ZERO),
                end(directives.stale_if_error, defaults.stale_if_error),
            ]
        });
        let may_be_refreshed_later = stale_until.is_some_and(|[end, _]| !end.is_zero());
        Some(Self {
            fresh_for: whole.saturating_sub(age),
            stale_until,
            is_shareable: whole > age || may_be_refreshed_later || explicit.is_none(),
            vary: Vary::of(headers)?,
        })
    }

    fn and(self, other: Self) -> Self {
        let both = self.stale_until.zip(other.stale_until);
        Self {
            fresh_for: self.fresh_for.min(other.fresh_for),
            stale_until: both.map(|([a, b], [c, d])| [a.min(c), b.min(d)]),
            is_shareable: self.is_shareable && other.is_shareable,
            vary: self.vary.with(other.vary),
        }
    }
}

#[cfg(test)]
mod tests;
