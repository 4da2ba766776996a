//! What redirects allow the caches in front of us. Those never see a redirect, and keep its target's
//! response under the first URL. A status badge redirects to an image that never changes, and would
//! stick if that response said only what holds for the image.

use std::time::Duration;

use http::header::CACHE_CONTROL;
use http::{HeaderMap, HeaderValue};

use crate::headers::{Applies, Lifetime, Seconds};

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
        let plainly_stated = Self {
            max_age: directives.max_age.and_then(Seconds::valid),
            s_maxage: directives
                .s_maxage
                .or(directives.max_age)
                .and_then(Seconds::valid),
            ..own
        };
        let stale = directives
            .stale_while_revalidate
            .or(directives.stale_if_error);
        if self.and(plainly_stated) == plainly_stated && stale.is_none() {
            return None;
        }
        // The lifetime that a cache would guess needs a limit too.
        let guessed = Some(lifetime.heuristic.saturating_sub(lifetime.age));
        let strictest = self.and(Self {
            max_age: own.max_age.or(self.max_age.and(guessed)),
            s_maxage: own.s_maxage.or(self.s_maxage.and(guessed)),
            ..own
        });
        strictest.write(lifetime).try_into().ok()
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
    fn write(self, own: &Lifetime) -> String {
        let is_reusable = !self.no_cache && !self.no_store;
        let s_maxage = self
            .s_maxage
            .filter(|_| !self.private && self.s_maxage != self.max_age);
        let flag = |name: &str, is_set: bool| is_set.then(|| name.to_owned());
        let seconds = |name: &str, time: Option<Duration>| {
            Some(format!(
                "{name}={}",
                time.filter(|_| is_reusable)?.as_secs()
            ))
        };
        let directives = [
            flag(
                "public",
                is_reusable && own.directives.public && !self.private,
            ),
            flag("private", self.private),
            flag("no-cache", self.no_cache),
            flag("no-store", self.no_store),
            seconds("max-age", self.max_age),
            seconds("s-maxage", s_maxage),
            flag("must-revalidate", is_reusable && self.must_revalidate),
            flag("proxy-revalidate", is_reusable && self.proxy_revalidate),
            flag("no-transform", own.directives.no_transform),
        ];
        Vec::from_iter(directives.into_iter().flatten()).join(", ")
    }
}

/// A response's own `Cache-Control`, with a `max-age` added.
pub(super) fn with_max_age(response: &HeaderMap, max_age: Duration) -> Option<HeaderValue> {
    let added = format!("max-age={}", max_age.as_secs());
    let lines = response.get_all(CACHE_CONTROL).into_iter();
    let lines = lines.map(HeaderValue::as_bytes).filter(|it| !it.is_empty());
    let lines = Vec::from_iter(lines.chain([added.as_bytes()]));
    lines.join(&b", "[..]).try_into().ok()
}
