//! Whether an answer may be stored, and for how long. It is no better than its worst hop.

use std::time::{Duration, SystemTime};

use http::header::{AGE, CACHE_CONTROL, DATE, EXPIRES, LAST_MODIFIED, PRAGMA};
use http::{HeaderMap, HeaderName, Request, Response, StatusCode};
use http_cache_semantics::{CacheOptions, CachePolicy};

use super::variant::Vary;
use crate::header_list;

/// What an answer's lifetime is told by, beside its `Date`.
pub(super) static TELLING: [HeaderName; 4] = [CACHE_CONTROL, EXPIRES, LAST_MODIFIED, PRAGMA];

/// Bounds a lifetime that is guessed from `Last-Modified`.
const MAX_HEURISTIC_LIFETIME: Duration = Duration::from_secs(24 * 3600);
/// For a permanent redirect that names no lifetime.
const PERMANENT_REDIRECT_LIFETIME: Duration = Duration::from_secs(3600);
/// RFC 9111, section 1.2.2.
const MAX_SECONDS: u64 = 1 << 31;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Freshness {
    /// Both count from the moment of asking.
    pub(super) fresh_for: Duration,
    pub(super) age: Duration,
    /// Whether those who ask during its fetch may have it too. That holds if it is fresh,
    /// and if the origin says nothing about caching.
    pub(super) is_shareable: bool,
    pub(super) varies: Vary,
}

impl Freshness {
    /// `None` if it may not be stored. `now` is the moment of asking.
    pub(super) fn of(
        redirects: &[(StatusCode, HeaderMap)],
        response: &HeaderMap,
        now: SystemTime,
    ) -> Option<Self> {
        let own = Self::of_hop(StatusCode::OK, response, now)?;
        redirects.iter().try_fold(own, |terms, (status, headers)| {
            let hop = Self::of_hop(*status, headers, now)?;
            Some(Self {
                fresh_for: terms.fresh_for.min(hop.fresh_for),
                is_shareable: terms.is_shareable && hop.is_shareable,
                varies: terms.varies.with(hop.varies),
                ..terms
            })
        })
    }

    fn of_hop(status: StatusCode, headers: &HeaderMap, now: SystemTime) -> Option<Self> {
        let directives = directives(headers);
        let mut plain = Response::new(());
        *plain.status_mut() = status;
        plain
            .headers_mut()
            .insert(CACHE_CONTROL, directives.join(",").try_into().ok()?);
        for name in [DATE, EXPIRES, LAST_MODIFIED] {
            if headers.contains_key(&name) {
                // A date that cannot be read lies in the past, or is left out.
                let date =
                    date(headers, &name).or((name == EXPIRES).then_some(SystemTime::UNIX_EPOCH));
                let date = date.and_then(|date| httpdate::fmt_http_date(date).try_into().ok());
                plain.headers_mut().extend(date.map(|date| (name, date)));
            }
        }
        let policy =
            CachePolicy::new_options(&Request::new(()), &plain, now, CacheOptions::default());

        let is_told = headers.contains_key(EXPIRES)
            || directives.iter().any(|directive| {
                ["max-age", "s-maxage", "no-cache"]
                    .iter()
                    .any(|name| directive.starts_with(name))
            });
        let lifetime = match status {
            _ if is_told => policy.time_to_live(now),
            StatusCode::MOVED_PERMANENTLY | StatusCode::PERMANENT_REDIRECT => {
                PERMANENT_REDIRECT_LIFETIME
            }
            _ => policy.time_to_live(now).min(MAX_HEURISTIC_LIFETIME),
        };
        let age = age(headers, now);
        policy.is_storable().then_some(Self {
            fresh_for: lifetime.saturating_sub(age),
            age,
            is_shareable: lifetime > age || !is_told,
            varies: Vary::of(headers)?,
        })
    }
}

pub(super) fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// Spelled as the library needs them: it would overlook `No-Store`, or a line with one odd byte.
/// Where they are unclear, the reading that caches least wins.
fn directives(headers: &HeaderMap) -> Vec<String> {
    let list = Vec::from_iter(header_list::members(headers, &CACHE_CONTROL)).join(&b',');
    let text = String::from_utf8_lossy(&list).to_ascii_lowercase();
    let mut directives = Vec::new();
    let mut lifetimes = Vec::new();
    for directive in text.split(|c: char| matches!(c, ',' | ';') || !c.is_ascii_graphic()) {
        match directive.split_once('=').unwrap_or((directive, "")) {
            (name @ ("max-age" | "s-maxage"), value) => {
                lifetimes.push((seconds(value.trim_matches('"').as_bytes()), name))
            }
            (name @ ("no-cache" | "no-store" | "private" | "public"), _) => {
                directives.push(name.to_owned())
            }
            // We never serve stale, so the others change nothing.
            _ => {}
        }
    }
    if lifetimes.is_empty() && header_list::has(headers, &PRAGMA, "no-cache") {
        directives.push("no-cache".into());
    }
    // The library takes the first of two.
    lifetimes.sort_unstable();
    directives.extend(
        lifetimes
            .iter()
            .map(|(seconds, name)| format!("{name}={seconds}")),
    );
    directives
}

/// Zero for what is no number.
fn seconds(digits: &[u8]) -> u64 {
    let add = |sum: u64, digit: &u8| {
        Some((sum * 10 + u64::from(char::from(*digit).to_digit(10)?)).min(MAX_SECONDS))
    };
    digits.iter().try_fold(0, add).unwrap_or(0)
}

/// RFC 9111, section 4.2.3. The library leaves `Date` out of it, and overflows on a large `Age`.
fn age(headers: &HeaderMap, now: SystemTime) -> Duration {
    let declared = header_list::members(headers, &AGE)
        .next()
        .map_or(0, seconds);
    let apparent = date(headers, &DATE).and_then(|date| now.duration_since(date).ok());
    Duration::from_secs(declared.max(apparent.unwrap_or_default().as_secs()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::header_list::typed;

    const NOON: &str = "Mon, 21 Dec 2026 12:00:00 GMT";

    /// How many seconds it is fresh for, and whether it is shared.
    fn judge(redirect: Option<(u16, &str)>, response: &str) -> Option<(u64, bool)> {
        let redirect = redirect.map(|(status, lines)| (status.try_into().unwrap(), typed(lines)));
        let terms = Freshness::of(
            redirect.as_slice(),
            &typed(response),
            httpdate::parse_http_date(NOON).unwrap(),
        )?;
        Some((terms.fresh_for.as_secs(), terms.is_shareable))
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
    fn a_redirect_lowers_the_terms_to_its_own() {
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
