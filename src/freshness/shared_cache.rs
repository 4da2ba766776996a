//! What our own cache may do: whether it stores a response (RFC 9111, section 3), for how long that is
//! fresh (4.2) or may be served stale (RFC 5861), and what a client can ask of it (5.2.1).

use std::time::Duration;

use http::HeaderMap;
use http::header::{EXPIRES, PRAGMA};

use crate::headers::{CacheControl, Lifetime, Seconds, list};
use crate::upstream::Hop;

/// The lifetime of a 301 or a 308 that states none.
const PERMANENT_REDIRECT_LIFETIME: Duration = Duration::from_secs(3600);

/// How long a storable response may be reused. Each time counts from its request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Freshness {
    pub(crate) fresh_for: Duration,
    /// The ends of `stale-while-revalidate` and of `stale-if-error`.
    stale_until: [Duration; 2],
    /// Its age when it was requested.
    pub(crate) age: Duration,
    /// Whether requests that arrive during its fetch may have it too. They may if it can be served
    /// with no request to the origin, or if the origin says nothing about caching.
    pub(crate) is_shareable: bool,
    /// For how long no client can have it fetched again.
    pub(crate) floor: Duration,
}

impl Freshness {
    /// What one hop allows. `None` if it may not be stored.
    pub(super) fn of(hop: &Hop, lifetime: &Lifetime, stale_if_error: Duration) -> Option<Self> {
        let (
            Hop {
                status, headers, ..
            },
            Lifetime {
                directives, age, ..
            },
        ) = (hop, lifetime);
        let is_permanent = matches!(status.as_u16(), 301 | 308);
        let is_storable = matches!(status.as_u16(), 200 | 203)
            || is_permanent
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
        let whole = explicit.unwrap_or(match is_permanent {
            true => PERMANENT_REDIRECT_LIFETIME,
            false => lifetime.heuristic,
        });
        let forbids_stale = directives.no_cache.is_some()
            || directives.must_revalidate
            || directives.proxy_revalidate
            || directives.s_maxage.is_some()
            || directives.max_age.is_none() && list::has(headers, &PRAGMA, "no-cache");
        let end = |stated: Option<Seconds>, default| {
            let window = stated.map_or(default, |seconds| seconds.valid().unwrap_or_default());
            whole.saturating_add(window).saturating_sub(*age)
        };
        let stale_until = match forbids_stale {
            true => [Duration::ZERO; 2],
            false => [
                end(directives.stale_while_revalidate, Duration::ZERO),
                end(directives.stale_if_error, stale_if_error),
            ],
        };
        Some(Self {
            fresh_for: whole.saturating_sub(*age),
            stale_until,
            age: *age,
            is_shareable: whole > *age || !stale_until[0].is_zero() || explicit.is_none(),
            floor: Duration::ZERO,
        })
    }

    /// A response is no more cacheable than a redirect that led to it.
    pub(super) fn behind(self, redirect: Self) -> Self {
        let ([a, b], [c, d]) = (self.stale_until, redirect.stale_until);
        Self {
            fresh_for: self.fresh_for.min(redirect.fresh_for),
            stale_until: [a.min(c), b.min(d)],
            is_shareable: self.is_shareable && redirect.is_shareable,
            ..self
        }
    }

    /// That of a response of this age which may not be reused.
    pub(crate) fn expired(age: Duration) -> Self {
        Self {
            fresh_for: Duration::ZERO,
            stale_until: [Duration::ZERO; 2],
            age,
            is_shareable: false,
            floor: Duration::ZERO,
        }
    }

    /// Fresh for `floor` or more, for every request alike. Its stale windows open that much later.
    pub(crate) fn at_least(self, floor: Duration) -> Self {
        let added = floor.saturating_sub(self.fresh_for);
        Self {
            fresh_for: self.fresh_for.max(floor),
            stale_until: self.stale_until.map(|end| end.saturating_add(added)),
            age: self.age,
            is_shareable: self.is_shareable || !floor.is_zero(),
            floor,
        }
    }

    /// For how long it may be served stale while it is refreshed.
    pub(crate) fn stale_while_revalidate(&self) -> Duration {
        self.stale_until[0].saturating_sub(self.fresh_for)
    }

    /// For how long it may be served stale in place of an error.
    pub(crate) fn stale_if_error(&self) -> Duration {
        self.stale_until[1].saturating_sub(self.fresh_for)
    }

    pub(crate) fn allows_stale(&self) -> bool {
        self.stale_until.iter().any(|&end| end > self.fresh_for)
    }
}

/// The `Cache-Control` directives of a request. One with a malformed argument is ignored.
pub(crate) struct RequestDirectives {
    pub(crate) no_cache: bool,
    /// Zero for `no-cache`.
    max_age: Option<Duration>,
    min_fresh: Duration,
}

impl RequestDirectives {
    pub(crate) fn of(request: &HeaderMap) -> Self {
        let parsed = CacheControl::of(request);
        Self {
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
        self.max_age.is_none() && self.min_fresh.is_zero()
    }

    /// Whether a response is recent enough. That is all that is asked of one in flight.
    pub(crate) fn accept_age(&self, age: Duration) -> bool {
        self.max_age.is_none_or(|max| age < max)
    }
}
