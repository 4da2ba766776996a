//! How long a response is fresh, by its own headers (RFC 9111, section 4.2).

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED, PRAGMA};
use http::{HeaderMap, StatusCode};

use super::cache_control::{CacheControl, Seconds};
use super::{conditional, list};

/// The limit on a lifetime that is guessed from `Last-Modified`.
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// The lifetimes of one response, and its age. A stated one that cannot be read is zero.
pub(crate) struct Lifetime {
    pub(crate) directives: CacheControl,
    /// The lifetime that it states for a browser's cache, if any.
    pub(crate) private: Option<Duration>,
    /// The lifetime that it states for a shared cache, if any.
    pub(crate) shared: Option<Duration>,
    /// A tenth of the time since `Last-Modified`, which caches use if it states none. A 201 or a
    /// 202 has none.
    pub(crate) heuristic: Duration,
    /// By `Age` or `Date`, whichever is more.
    pub(crate) age: Duration,
}

impl Lifetime {
    pub(crate) fn of(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Self {
        let directives = CacheControl::of(headers);
        let date = conditional::date(headers, &DATE).unwrap_or(now);
        let or_date = |name| conditional::date(headers, &name).unwrap_or(date);
        let or_zero = |seconds: Seconds| seconds.valid().unwrap_or_default();
        let private = match directives.max_age {
            Some(seconds) => Some(or_zero(seconds)),
            None if list::has(headers, &PRAGMA, "no-cache") => Some(Duration::ZERO),
            None if headers.contains_key(EXPIRES) => Some(between(date, or_date(EXPIRES))),
            None => None,
        };
        let unchanged_for = match status {
            StatusCode::CREATED | StatusCode::ACCEPTED => Duration::ZERO,
            _ => between(or_date(LAST_MODIFIED), date),
        };
        Self {
            private,
            shared: directives.s_maxage.map(or_zero).or(private),
            heuristic: Duration::from_secs(unchanged_for.as_secs() / 10)
                .min(MAX_HEURISTIC_LIFETIME),
            age: Self::declared_age(headers)
                .unwrap_or_default()
                .max(between(date, now)),
            directives,
        }
    }

    /// Whether the headers leave the lifetime to the cache: they neither state one nor restrict reuse.
    pub(crate) fn is_unstated(&self) -> bool {
        let directives = &self.directives;
        self.shared.is_none()
            && !directives.no_store
            && directives.no_cache.or(directives.private).is_none()
    }

    /// Gives it a `max-age` that counts from now, if its lifetime is unstated.
    pub(crate) fn assume(&mut self, max_age: Duration) {
        if self.is_unstated() {
            self.directives.max_age = Some(Seconds::Valid(max_age));
            (self.private, self.shared, self.age) = (Some(max_age), Some(max_age), Duration::ZERO);
        }
    }

    /// The first member of `Age`, if it is a number.
    pub(crate) fn declared_age(headers: &HeaderMap) -> Option<Duration> {
        Seconds::parse(list::members(headers, &AGE).next()?).valid()
    }
}

/// The whole seconds from one time to a later one.
fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    Duration::from_secs(later.duration_since(earlier).unwrap_or_default().as_secs())
}
