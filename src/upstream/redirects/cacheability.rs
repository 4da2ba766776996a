//! What redirects allow the caches in front of us. Those never see a redirect, and keep its target's
//! response under the first URL. A status badge redirects to an image that never changes, and would
//! stick if that response said only what holds for the image.

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, EXPIRES};
use http::{HeaderMap, Response, StatusCode};

use crate::headers::{Applies, Lifetime, Seconds};

/// The limits on caching that one or more responses state. The default is that they state none.
#[derive(Clone, Copy, Default, PartialEq)]
pub(super) struct Cacheability {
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

impl Cacheability {
    pub(super) fn add_redirect(&mut self, headers: &HeaderMap) {
        *self = self.and(Self::of(&Lifetime::of(
            StatusCode::FOUND,
            headers,
            SystemTime::now(),
        )));
    }

    pub(super) fn allows_reuse(self) -> bool {
        !self.private && !self.no_cache && !self.no_store
    }

    /// Makes a response no more cacheable than this. True if that took a new `Cache-Control`, whose
    /// lifetime counts from now: some caches ignore `Age`.
    pub(super) fn impose<B>(self, response: &mut Response<B>) -> bool {
        // A 304 that says nothing leaves the stored headers in force, which were limited in turn.
        let is_silent = |name| !response.headers().contains_key(name);
        let changes_nothing = || {
            response.status() == StatusCode::NOT_MODIFIED
                && is_silent(CACHE_CONTROL)
                && is_silent(EXPIRES)
        };
        if self == Self::default() || !self.no_cache && !self.no_store && changes_nothing() {
            return false;
        }
        let lifetime = Lifetime::of(response.status(), response.headers(), SystemTime::now());
        let own = Self::of(&lifetime);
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
            return false;
        }
        // The lifetime that a cache would guess needs a limit too.
        let guessed = Some(lifetime.heuristic.saturating_sub(lifetime.age));
        let strictest = self.and(Self {
            max_age: own.max_age.or(self.max_age.and(guessed)),
            s_maxage: own.s_maxage.or(self.s_maxage.and(guessed)),
            ..own
        });
        let headers = response.headers_mut();
        headers.remove(AGE);
        headers.remove(EXPIRES);
        if let Ok(value) = strictest.write(&lifetime).try_into() {
            headers.insert(CACHE_CONTROL, value);
        }
        true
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    /// The response's headers after the redirects, with `cc` for `cache-control`.
    fn imposed(redirects: &[&str], status: u16, own: &str) -> String {
        let headers = |lines: &str| typed(&lines.replace("cc: ", "cache-control: "));
        let mut limits = Cacheability::default();
        redirects
            .iter()
            .for_each(|lines| limits.add_redirect(&headers(lines)));
        let mut response = Response::builder().status(status).body(()).unwrap();
        *response.headers_mut() = headers(own);
        limits.impose(&mut response);
        let values = [CACHE_CONTROL, AGE, EXPIRES].map(|name| response.headers().get(name));
        Vec::from_iter(values.iter().flatten().map(|value| value.to_str().unwrap())).join(" | ")
    }

    #[test]
    fn a_response_is_no_more_cacheable_than_its_redirects() {
        let year = "cc: public, max-age=31536000, immutable\nage: 1000";
        for (redirects, wanted) in [
            (&["cc: max-age=60"][..], "public, max-age=60"),
            (&["cc: max-age=60\nage: 20"], "public, max-age=40"),
            (
                &["cc: max-age=9", "", "cc: max-age=60"],
                "public, max-age=9",
            ),
            (&["cc: max-age=soon"], "public, max-age=0"),
            (&["expires: 0"], "public, max-age=0"),
            (&["pragma: no-cache"], "public, max-age=0"),
            (
                &["cc: max-age=0, s-maxage=9"],
                "public, max-age=0, s-maxage=9",
            ),
            (&["cc: s-maxage=9"], "public, max-age=31535000, s-maxage=9"),
            (&["cc: private"], "private, max-age=31535000"),
            (
                &["cc: max-age=9", "cc: must-revalidate"],
                "public, max-age=9, must-revalidate",
            ),
            (
                &["cc: no-cache, no-store, must-revalidate"],
                "no-cache, no-store",
            ),
        ] {
            assert_eq!(imposed(redirects, 200, year), wanted, "{redirects:?}");
        }
    }

    #[test]
    fn a_redirect_that_says_nothing_stricter_changes_nothing() {
        for redirect in [
            "",
            "cc: public",
            "cc: max-age=999",
            r#"cc: a="b, max-age=1", private="c""#,
        ] {
            assert_eq!(
                imposed(
                    &[redirect],
                    200,
                    "cc: max-age=60, immutable\nage: 5\nexpires: 0"
                ),
                "max-age=60, immutable | 5 | 0"
            );
        }
    }

    #[test]
    fn a_redirect_limits_every_way_to_last_and_lengthens_none() {
        let old = "last-modified: Sat, 01 Jan 2000 00:00:00 GMT";
        for (status, own, wanted) in [
            (200, "expires: Fri, 01 Jan 2100 00:00:00 GMT", "max-age=60"),
            (200, "cc: max-age=9, s-maxage=999", "max-age=9, s-maxage=60"),
            (200, "cc: max-age=9, stale-if-error=999", "max-age=9"),
            (
                200,
                "cc: max-age=999, private, no-transform",
                "private, max-age=60, no-transform",
            ),
            (200, old, "max-age=60"),
            (200, "", "max-age=0"),
            (200, r#"cc: note="max-age=999""#, "max-age=0"),
            (304, "cc: max-age=999", "max-age=60"),
            (304, old, ""),
            (202, old, "max-age=0"),
            (200, "cc: max-age=999.0", "max-age=0"),
            (200, "cc: max-age=999\nage: 990", "max-age=9"),
            (
                200,
                "pragma: no-cache\nexpires: Fri, 01 Jan 2100 00:00:00 GMT",
                "max-age=0",
            ),
        ] {
            assert_eq!(imposed(&["cc: max-age=60"], status, own), wanted, "{own}");
        }
    }
}
