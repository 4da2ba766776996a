//! `Cache-Control`, of a request or of a response (RFC 9111, section 5.2).
//!
//! Origins write it carelessly, so a semicolon or a space separates directives as a comma does,
//! and of two values for one directive the stricter counts. What stands in a quoted string is
//! never a directive.

use std::iter;
use std::time::Duration;

use http::HeaderMap;
use http::header::CACHE_CONTROL;

use super::list;

/// The value that any larger number of seconds counts as (RFC 9111, section 1.2.2).
pub(crate) const MAX_SECONDS: u64 = 1 << 31;

/// The directives that the proxy acts on.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct CacheControl {
    pub(crate) no_store: bool,
    pub(crate) public: bool,
    pub(crate) no_transform: bool,
    pub(crate) must_revalidate: bool,
    pub(crate) proxy_revalidate: bool,
    pub(crate) no_cache: Option<Applies>,
    pub(crate) private: Option<Applies>,
    pub(crate) max_age: Option<Seconds>,
    pub(crate) s_maxage: Option<Seconds>,
    pub(crate) min_fresh: Option<Seconds>,
    pub(crate) stale_while_revalidate: Option<Seconds>,
    pub(crate) stale_if_error: Option<Seconds>,
}

/// What a `no-cache` or a `private` is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Applies {
    /// The headers that its argument names, as in `no-cache="Set-Cookie"`.
    ToNamedHeaders,
    ToMessage,
}

/// A number of seconds, as in `max-age` or `Age`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Seconds {
    Malformed,
    Valid(Duration),
}

impl CacheControl {
    pub(crate) fn of(headers: &HeaderMap) -> Self {
        let mut parsed = Self::default();
        for (name, argument) in list::lines(headers, &CACHE_CONTROL).flat_map(directives) {
            parsed.add(name, argument);
        }
        parsed
    }

    fn add(&mut self, name: &[u8], argument: Option<&[u8]>) {
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted.as_bytes());
        let applies = Some(argument.map_or(Applies::ToMessage, |_| Applies::ToNamedHeaders));
        let seconds = Seconds::parse(argument.unwrap_or(b"0"));
        let shortest = |earlier: Option<Seconds>| Some(earlier.unwrap_or(seconds).min(seconds));
        if is("no-store") {
            self.no_store = true;
        } else if is("public") {
            self.public = true;
        } else if is("no-transform") {
            self.no_transform = true;
        } else if is("must-revalidate") {
            self.must_revalidate = true;
        } else if is("proxy-revalidate") {
            self.proxy_revalidate = true;
        } else if is("no-cache") {
            self.no_cache = self.no_cache.max(applies);
        } else if is("private") {
            self.private = self.private.max(applies);
        } else if is("max-age") {
            self.max_age = shortest(self.max_age);
        } else if is("s-maxage") {
            self.s_maxage = shortest(self.s_maxage);
        } else if is("min-fresh") {
            self.min_fresh = self.min_fresh.max(Some(seconds));
        } else if is("stale-while-revalidate") {
            self.stale_while_revalidate = shortest(self.stale_while_revalidate);
        } else if is("stale-if-error") {
            self.stale_if_error = shortest(self.stale_if_error);
        }
    }
}

impl Seconds {
    pub(crate) fn parse(digits: &[u8]) -> Self {
        if digits.is_empty() || !digits.iter().all(u8::is_ascii_digit) {
            return Self::Malformed;
        }
        let add = |sum: u64, digit: &u8| MAX_SECONDS.min(sum * 10 + u64::from(digit - b'0'));
        Self::Valid(Duration::from_secs(digits.iter().fold(0, add)))
    }

    pub(crate) fn or_zero(self) -> Duration {
        self.valid().unwrap_or_default()
    }

    pub(crate) fn valid(self) -> Option<Duration> {
        match self {
            Self::Malformed => None,
            Self::Valid(time) => Some(time),
        }
    }
}

/// The name of each directive on a line, and its argument without quotes.
fn directives(mut rest: &[u8]) -> impl Iterator<Item = (&[u8], Option<&[u8]>)> {
    let is_separator = |byte: u8| matches!(byte, b',' | b';') || !byte.is_ascii_graphic();
    iter::from_fn(move || {
        let (_, start) = split_before(rest, |byte| !is_separator(byte));
        if start.is_empty() {
            return None;
        }
        let (name, after_name) = split_before(start, |byte| byte == b'=' || is_separator(byte));
        let Some(value) = after_name.strip_prefix(b"=") else {
            rest = after_name;
            return Some((name, None));
        };
        // A quote that is never closed hides nothing, so a `no-store` after it still counts.
        let unquoted = || split_before(value.strip_prefix(b"\"").unwrap_or(value), is_separator);
        let (argument, after_argument) = split_quoted(value).unwrap_or_else(unquoted);
        rest = after_argument;
        Some((name, Some(argument)))
    })
}

/// The content of the quoted string that `text` starts with, and what follows the string.
fn split_quoted(text: &[u8]) -> Option<(&[u8], &[u8])> {
    let content = text.strip_prefix(b"\"")?;
    let mut rest = content;
    loop {
        rest = match rest {
            [b'"', after @ ..] => return Some((content.strip_suffix(rest)?, after)),
            [b'\\', _, after @ ..] | [_, after @ ..] => after,
            [] => return None,
        };
    }
}

fn split_before(text: &[u8], is_end: impl Fn(u8) -> bool) -> (&[u8], &[u8]) {
    let end = text.iter().position(|&byte| is_end(byte));
    text.split_at(end.unwrap_or(text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    fn parse(value: &str) -> CacheControl {
        CacheControl::of(&typed(&format!("cache-control: {value}")))
    }

    fn seconds(count: u64) -> Option<Seconds> {
        Some(Seconds::Valid(Duration::from_secs(count)))
    }

    #[test]
    fn a_quoted_string_holds_no_directive() {
        for value in [
            r#"note="a, max-age=60, no-store""#,
            r#"note="a\", max-age=60, \\", b=" no-cache ""#,
            r#"note="é; private""#,
        ] {
            assert_eq!(parse(value), CacheControl::default(), "{value}");
        }
        assert_eq!(parse(r#"a="max-age=9", max-age="60""#).max_age, seconds(60));
    }

    #[test]
    fn careless_writing_hides_no_directive() {
        for value in [
            "NO-STORE",
            "a;no-store",
            "a=1 no-store",
            "=,,\tno-store",
            r#"a="never closed, no-store"#,
            r#"a="\\", no-store"#,
            r#""no-cache, no-store, private""#,
            "a=\"\ncache-control: no-store, b=\"",
        ] {
            assert!(parse(value).no_store, "{value}");
        }
    }

    #[test]
    fn of_two_values_the_stricter_counts() {
        for (value, wanted) in [
            ("max-age=60, max-age=5, max-age=9", seconds(5)),
            ("max-age=60, max-age=-1", Some(Seconds::Malformed)),
            ("max-age=", Some(Seconds::Malformed)),
            ("max-age", seconds(0)),
            ("max-age=99999999999999999999999", seconds(1 << 31)),
        ] {
            assert_eq!(parse(value).max_age, wanted, "{value}");
        }
        assert_eq!(parse("min-fresh=9, min-fresh=5").min_fresh, seconds(9));
        let both = parse(r#"no-cache, no-cache="a", private="a, b""#);
        assert_eq!(
            (both.no_cache, both.private),
            (Some(Applies::ToMessage), Some(Applies::ToNamedHeaders))
        );
    }
}
