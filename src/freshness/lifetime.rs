//! The lifetime that one response states (RFC 9111, section 4.2), and what its redirects leave of that.
//!
//! The caches in front of us never see a redirect, and keep its target's response under the first URL. A
//! status badge redirects to an image that never changes, and would stick if that response said only what
//! holds for the image.

use std::time::{Duration, SystemTime};

use http::header::{AGE, DATE, EXPIRES, LAST_MODIFIED, PRAGMA};
use http::{HeaderMap, HeaderValue, StatusCode};

use crate::headers::{self, Applies, CacheControl, Seconds, list};

/// The limit on a lifetime that is guessed from `Last-Modified`.
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_hours(24);

/// The lifetimes of one response, and its age. A stated one that cannot be read is zero.
pub(super) struct Lifetime {
    pub(super) directives: CacheControl,
    /// The lifetime that it states for a browser's cache, if any.
    private: Option<Duration>,
    /// The lifetime that it states for a shared cache, if any.
    pub(super) shared: Option<Duration>,
    /// A tenth of the time since `Last-Modified`, which caches use if it states none. A 201 or a
    /// 202 has none.
    pub(super) heuristic: Duration,
    /// By `Age` or `Date`, whichever is more.
    pub(super) age: Duration,
}

impl Lifetime {
    pub(super) fn of(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Self {
        let directives = CacheControl::of(headers);
        let date = headers::date(headers, &DATE).unwrap_or(now);
        let or_date = |name| headers::date(headers, &name).unwrap_or(date);
        let private = match directives.max_age {
            Some(seconds) => Some(seconds.or_zero()),
            None if list::has(headers, &PRAGMA, "no-cache") => Some(Duration::ZERO),
            None if headers.contains_key(EXPIRES) => Some(between(date, or_date(EXPIRES))),
            None => None,
        };
        let unchanged_for = match status {
            StatusCode::CREATED | StatusCode::ACCEPTED => Duration::ZERO,
            _ => between(or_date(LAST_MODIFIED), date),
        };
        let tenth = Duration::from_secs(unchanged_for.as_secs() / 10);
        let declared_age = Self::declared_age(headers).unwrap_or_default();
        Self {
            private,
            shared: directives.s_maxage.map(Seconds::or_zero).or(private),
            heuristic: tenth.min(MAX_HEURISTIC_LIFETIME),
            age: declared_age.max(between(date, now)),
            directives,
        }
    }

    /// Whether the headers leave the lifetime to the cache: they neither state one nor restrict reuse.
    pub(super) fn is_unstated(&self) -> bool {
        let directives = &self.directives;
        self.shared.is_none()
            && !directives.no_store
            && directives.no_cache.or(directives.private).is_none()
    }

    /// Gives it a `max-age` that counts from now, if its lifetime is unstated.
    pub(super) fn assume(&mut self, max_age: Duration) {
        if self.is_unstated() {
            self.directives.max_age = Some(Seconds::Valid(max_age));
            self.private = Some(max_age);
            self.shared = Some(max_age);
            self.age = Duration::ZERO;
        }
    }

    /// The first member of `Age`, if it is a number.
    pub(super) fn declared_age(headers: &HeaderMap) -> Option<Duration> {
        Seconds::parse(list::members(headers, &AGE).next()?).valid()
    }
}

/// The whole seconds from one time to a later one.
fn between(earlier: SystemTime, later: SystemTime) -> Duration {
    Duration::from_secs(later.duration_since(earlier).unwrap_or_default().as_secs())
}

/// The limits on caching that one or more responses state. The default is that they state none.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct StatedLimits {
    private: bool,
    no_cache: bool,
    no_store: bool,
    must_revalidate: bool,
    proxy_revalidate: bool,
    /// What is left of the lifetime in a browser's cache.
    max_age: Option<Duration>,
    /// What is left of the lifetime in a shared cache.
    s_maxage: Option<Duration>,
}

impl StatedLimits {
    pub(super) fn of_all(redirects: &[Lifetime]) -> Self {
        redirects
            .iter()
            .map(Self::of)
            .fold(Self::default(), Self::and)
    }

    pub(super) fn allow_reuse(self) -> bool {
        !self.private && !self.no_cache && !self.no_store
    }

    /// The `Cache-Control` that makes a response no more cacheable than this, if its own does not.
    pub(super) fn restate(self, lifetime: &Lifetime) -> Option<HeaderValue> {
        if self == Self::default() {
            return None;
        }
        let own = Self::of(lifetime);
        // The limits that any cache would read in the headers as they are, one that ignores `Age` too.
        let directives = &lifetime.directives;
        let shared_max_age = directives.s_maxage.or(directives.max_age);
        let plainly_stated = Self {
            max_age: directives.max_age.and_then(Seconds::valid),
            s_maxage: shared_max_age.and_then(Seconds::valid),
            ..own
        };
        let allows_stale =
            directives.stale_while_revalidate.is_some() || directives.stale_if_error.is_some();
        if self.and(plainly_stated) == plainly_stated && !allows_stale {
            return None;
        }
        // The lifetime that a cache would guess needs a limit too.
        let guessed = Some(lifetime.heuristic.saturating_sub(lifetime.age));
        let strictest = self.and(Self {
            max_age: own.max_age.or(self.max_age.and(guessed)),
            s_maxage: own.s_maxage.or(self.s_maxage.and(guessed)),
            ..own
        });
        strictest.write(directives).try_into().ok()
    }

    fn of(lifetime: &Lifetime) -> Self {
        let left = |whole: Duration| whole.saturating_sub(lifetime.age);
        let directives = &lifetime.directives;
        Self {
            private: directives.private == Some(Applies::ToMessage),
            no_cache: directives.no_cache == Some(Applies::ToMessage),
            no_store: directives.no_store,
            must_revalidate: directives.must_revalidate,
            proxy_revalidate: directives.proxy_revalidate,
            max_age: lifetime.private.map(left),
            s_maxage: lifetime.shared.map(left),
        }
    }

    fn and(self, other: Self) -> Self {
        let shortest = |one: Option<Duration>, other| one.into_iter().chain(other).min();
        Self {
            private: self.private || other.private,
            no_cache: self.no_cache || other.no_cache,
            no_store: self.no_store || other.no_store,
            must_revalidate: self.must_revalidate || other.must_revalidate,
            proxy_revalidate: self.proxy_revalidate || other.proxy_revalidate,
            max_age: shortest(self.max_age, other.max_age),
            s_maxage: shortest(self.s_maxage, other.s_maxage),
        }
    }

    /// The value of `Cache-Control`. Of the response's `own` directives, it keeps those that make
    /// nothing last longer.
    fn write(self, own: &CacheControl) -> String {
        let is_reusable = !self.no_cache && !self.no_store;
        let mut directives = Vec::new();
        if self.private {
            directives.push("private".to_owned());
        } else if is_reusable && own.public {
            directives.push("public".to_owned());
        }
        if self.no_cache {
            directives.push("no-cache".to_owned());
        }
        if self.no_store {
            directives.push("no-store".to_owned());
        }
        if is_reusable {
            if let Some(max_age) = self.max_age {
                directives.push(format!("max-age={}", max_age.as_secs()));
            }
            if let Some(s_maxage) = self.s_maxage
                && !self.private
                && self.s_maxage != self.max_age
            {
                directives.push(format!("s-maxage={}", s_maxage.as_secs()));
            }
            if self.must_revalidate {
                directives.push("must-revalidate".to_owned());
            }
            if self.proxy_revalidate {
                directives.push("proxy-revalidate".to_owned());
            }
        }
        if own.no_transform {
            directives.push("no-transform".to_owned());
        }
        directives.join(", ")
    }
}
