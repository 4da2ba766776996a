//! Whether a response may be stored, and for how long (RFC 9111, sections 3 and 4.2).

use std::time::{Duration, SystemTime};

use http::header::{CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA};
use http::{HeaderMap, HeaderName, StatusCode};

use super::key::Vary;
use crate::headers::Lifetime;

/// The headers that a response's lifetime is worked out from, beside its `Date`.
pub(super) static LIFETIME_HEADERS: [HeaderName; 4] =
    [CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA];

/// The lifetime of a 301 or a 308 that states none.
const PERMANENT_REDIRECT_LIFETIME: Duration = Duration::from_secs(3600);

/// How long a storable response may be reused, and by which requests. A response is no more
/// cacheable than any redirect that led to it.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Freshness {
    /// What was left of its lifetime when it was requested.
    pub(crate) fresh_for: Duration,
    /// Its age when it was requested.
    pub(crate) age: Duration,
    /// Whether requests that arrive during its fetch may have it too. They may if it is fresh,
    /// or if the origin says nothing about caching.
    pub(crate) is_shareable: bool,
    pub(crate) vary: Vary,
}

impl Freshness {
    /// `None` if it may not be stored. `now` is when it was requested.
    pub(super) fn of(
        redirects: &[(StatusCode, HeaderMap)],
        (status, response): (StatusCode, &HeaderMap),
        now: SystemTime,
    ) -> Option<Self> {
        let own = Self::of_hop(status, response, now)?;
        redirects
            .iter()
            .try_fold(own, |freshness, (status, headers)| {
                let hop = Self::of_hop(*status, headers, now)?;
                Some(Self {
                    fresh_for: freshness.fresh_for.min(hop.fresh_for),
                    is_shareable: freshness.is_shareable && hop.is_shareable,
                    vary: freshness.vary.with(hop.vary),
                    ..freshness
                })
            })
    }

    fn of_hop(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Self> {
        let Lifetime {
            directives,
            shared,
            heuristic,
            age,
            ..
        } = Lifetime::of(status, headers, now);
        let is_permanent = matches!(status.as_u16(), 301 | 308);
        let is_storable = matches!(status.as_u16(), 200 | 203 | 304)
            || is_permanent
            || directives.public
            || directives.s_maxage.or(directives.max_age).is_some()
            || headers.contains_key(EXPIRES);
        if !is_storable || directives.no_store || directives.private.is_some() {
            return None;
        }
        let explicit = directives.no_cache.map(|_| Duration::ZERO).or(shared);
        let lifetime = explicit.unwrap_or(match is_permanent {
            true => PERMANENT_REDIRECT_LIFETIME,
            false => heuristic,
        });
        Some(Self {
            fresh_for: lifetime.saturating_sub(age),
            age,
            is_shareable: lifetime > age || explicit.is_none(),
            vary: Vary::of(headers)?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    const NOON: &str = "Mon, 21 Dec 2026 12:00:00 GMT";

    /// How many seconds it is fresh for, and whether it is shared.
    fn judge(redirect: Option<(u16, &str)>, response: &str) -> Option<(u64, bool)> {
        let redirect = redirect.map(|(status, lines)| (status.try_into().unwrap(), typed(lines)));
        let freshness = Freshness::of(
            redirect.as_slice(),
            (StatusCode::OK, &typed(response)),
            httpdate::parse_http_date(NOON).unwrap(),
        )?;
        Some((freshness.fresh_for.as_secs(), freshness.is_shareable))
    }

    #[test]
    fn a_response_is_fresh_for_what_is_left_of_its_lifetime() {
        for (seconds, lines) in [
            (
                60,
                "cache-control: Max-Age=\"60\", proxy-revalidate\nset-cookie: a=b",
            ),
            (10, "cache-control: max-age=60\ncache-control: s-maxage=10"),
            (
                60,
                "cache-control: max-age=60\nexpires: 0\npragma: no-cache\nage: soon",
            ),
            (15, "cache-control: max-age=60\nage: 45, 1"),
            (
                30,
                "cache-control: max-age=60\nage: 5\ndate: Mon, 21 Dec 2026 11:59:30 GMT",
            ),
            (120, "expires: Monday, 21-Dec-26 12:02:00 GMT"),
            (
                60,
                "date: Mon, 21 Dec 2026 13:00:00 GMT\nexpires: Mon, 21 Dec 2026 13:01:00 GMT",
            ),
            (360, "last-modified: Mon, 21 Dec 2026 11:00:00 GMT"),
            (86_400, "last-modified: Sat, 01 Jan 2000 00:00:00 GMT"),
            (1 << 31, "cache-control: max-age=99999999999999999999999"),
            (0, "cache-control: immutable"),
            (0, "cache-control: note=\"a, max-age=60\""),
            (60, "cache-control: note=\"a, no-store, b\", max-age=60"),
            (0, ""),
        ] {
            assert_eq!(judge(None, lines), Some((seconds, true)), "{lines}");
        }
    }

    #[test]
    fn a_response_that_asks_not_to_be_cached_is_never_fresh_or_shared() {
        let old = "last-modified: Sat, 01 Jan 2000 00:00:00 GMT\n";
        for lines in [
            "cache-control: No-Cache, max-age=60",
            "cache-control: max-age=0",
            "cache-control: max-age=-1",
            "cache-control: max-age=60, s-maxage=0",
            "cache-control: max-age=60\nage: 99999999999999999999999",
            "cache-control: max-age=60\nage: 18446744073709551615",
            "expires: 0",
            "cache-control: max-age=3600\ncache-control: max-age=0",
            "cache-control: public\npragma: no-cache",
            "cache-control: max-age",
            "pragma: No-Cache",
        ] {
            assert_eq!(
                judge(None, &format!("{old}{lines}")),
                Some((0, false)),
                "{lines}"
            );
        }
        for lines in [
            "cache-control: max-age=60, NO-STORE",
            "cache-control: max-age=60; private",
            "cache-control: no-cache no-store",
            "cache-control: note=\"é\", no-store",
            "cache-control: max-age=60\nvary: accept, *",
        ] {
            assert_eq!(judge(None, &format!("{old}{lines}")), None, "{lines}");
        }
    }

    #[test]
    fn a_redirect_lowers_the_freshness_to_its_own() {
        for (status, lines, wanted) in [
            (302, "", None),
            (307, "cache-control: private, max-age=60", None),
            (302, "cache-control: max-age=60\nage: 20", Some((40, true))),
            (302, "cache-control: max-age=99999", Some((9000, true))),
            (301, "", Some((3600, true))),
            (301, "cache-control: no-cache", Some((0, false))),
            (308, "vary: *", None),
        ] {
            assert_eq!(
                judge(Some((status, lines)), "cache-control: max-age=9000"),
                wanted,
                "{status} {lines}"
            );
        }
    }
}
