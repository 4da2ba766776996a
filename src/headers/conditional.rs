//! Conditional requests and ranges (RFC 9110, sections 13 and 14).
//!
//! The `headers` crate has types for these, but cannot stand in. It rejects the unquoted entity tags that
//! sloppy origins send, takes a suffix range that is longer than the body for unsatisfiable, and leaves it
//! to the caller to fit a range to the body.

use std::fmt;
use std::ops::Range;

use http::header::{
    CONTENT_RANGE, DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, IF_RANGE, LAST_MODIFIED, RANGE,
};
use http::{HeaderMap, HeaderValue};

use super::{date, list};

/// Whether a request can be answered with 304.
pub(crate) fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(IF_NONE_MATCH) || request.contains_key(IF_MODIFIED_SINCE)
}

/// Whether the request's conditions call for a 304 in place of the stored response.
pub(crate) fn is_unchanged(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if let Some(line) = request.get(IF_NONE_MATCH) {
        // The whole line too, since a tag may hold a comma.
        let mut tags = list::members(request, &IF_NONE_MATCH).chain([line.as_bytes()]);
        let is_listed = |own: &HeaderValue| tags.any(|tag| weak_match(tag, own.as_bytes()));
        return line == "*" || stored.get(ETAG).is_some_and(is_listed);
    }
    let Some(since) = date(request, &IF_MODIFIED_SINCE) else {
        return false;
    };
    let changed = date(stored, &LAST_MODIFIED).or_else(|| date(stored, &DATE));
    changed.is_some_and(|changed| changed <= since)
}

/// Whether two entity tags are the same but for a `W/`.
pub(crate) fn weak_match(one: &[u8], other: &[u8]) -> bool {
    one.strip_prefix(b"W/").unwrap_or(one) == other.strip_prefix(b"W/").unwrap_or(other)
}

/// Whether a request's `If-Range`, if it has one, is a strong validator of the response.
pub(crate) fn if_range_holds(request: &HeaderMap, response: &HeaderMap) -> bool {
    let Some(condition) = request.get(IF_RANGE) else {
        return true;
    };
    let is_strong = !condition.as_bytes().starts_with(b"W/");
    is_strong && [response.get(ETAG), response.get(LAST_MODIFIED)].contains(&Some(condition))
}

/// The one range of bytes that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ByteRange {
    /// The first byte, and the last unless the range is open.
    From(u64, Option<u64>),
    /// So many bytes at the end.
    Suffix(u64),
}

impl ByteRange {
    /// `None` for several ranges or a malformed one, which are served the whole body.
    pub(crate) fn of(request: &HeaderMap) -> Option<Self> {
        let value = request.get(RANGE)?.to_str().ok()?;
        match strip_unit(value, '=')?.trim().split_once('-')? {
            ("", suffix) => Some(Self::Suffix(position(suffix)?)),
            (first, "") => Some(Self::From(position(first)?, None)),
            (first, last) if position(first)? > position(last)? => None,
            (first, last) => Some(Self::From(position(first)?, position(last))),
        }
    }

    /// The bytes that it names in a body of this length. Empty if it lies beyond the end.
    pub(crate) fn within(self, length: u64) -> Range<u64> {
        match self {
            Self::From(first, None) => first..length,
            Self::From(first, Some(last)) => first..last.saturating_add(1).min(length),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        }
    }
}

/// The value of `Range`.
impl fmt::Display for ByteRange {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::From(first, None) => write!(out, "bytes={first}-"),
            Self::From(first, Some(last)) => write!(out, "bytes={first}-{last}"),
            Self::Suffix(count) => write!(out, "bytes=-{count}"),
        }
    }
}

/// A `Content-Range` in bytes.
#[derive(Clone, Copy)]
pub(crate) struct ContentRange {
    pub(crate) first: u64,
    pub(crate) length: u64,
    pub(crate) total: Option<u64>,
}

impl ContentRange {
    pub(crate) fn of(headers: &HeaderMap) -> Option<Self> {
        let value = headers.get(CONTENT_RANGE)?.to_str().ok()?;
        let (span, total) = strip_unit(value, ' ')?.split_once('/')?;
        let (first, last) = span.split_once('-')?;
        let first: u64 = first.parse().ok()?;
        let last: u64 = last.parse().ok()?;
        Some(Self {
            first,
            length: last.checked_sub(first)?.checked_add(1)?,
            total: total.parse().ok(),
        })
    }

    pub(crate) fn is_whole_file(self) -> bool {
        self.first == 0 && self.total == Some(self.length)
    }
}

/// The `Content-Range` for a result of [`ByteRange::within`].
pub(crate) fn content_range(range: &Range<u64>, length: u64) -> Option<HeaderValue> {
    let text = if range.is_empty() {
        format!("bytes */{length}")
    } else {
        format!("bytes {}-{}/{length}", range.start, range.end - 1)
    };
    text.try_into().ok()
}

/// What follows the unit and its separator, if the unit is bytes.
fn strip_unit(value: &str, separator: char) -> Option<&str> {
    let (unit, rest) = value.split_once(separator)?;
    unit.eq_ignore_ascii_case("bytes").then_some(rest)
}

/// A number in a `Range`. One that is too large lies beyond any body.
fn position(digits: &str) -> Option<u64> {
    if digits.is_empty() || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return None;
    }
    Some(digits.parse().unwrap_or(u64::MAX))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

    #[test]
    fn a_tag_is_compared_weakly_and_overrules_a_date() {
        let stored = typed("etag: W/\"a\"\nlast-modified: Mon, 21 Dec 2026 12:00:00 GMT");
        for (request, unchanged) in [
            ("if-none-match: \"b\", \"a\"", true),
            ("if-none-match: *", true),
            (
                "if-none-match: \"b\"\nif-modified-since: Mon, 21 Dec 2026 12:00:00 GMT",
                false,
            ),
            ("if-modified-since: Mon, 21 Dec 2026 12:00:00 GMT", true),
            ("if-modified-since: Mon, 21 Dec 2026 11:59:59 GMT", false),
            ("if-modified-since: tomorrow", false),
        ] {
            assert_eq!(
                is_unchanged(&typed(request), &stored),
                unchanged,
                "{request}"
            );
        }
        assert!(is_unchanged(
            &typed("if-none-match: \"a,b\""),
            &typed("etag: \"a,b\"")
        ));
    }

    #[test]
    fn reads_one_range() {
        for (text, wanted) in [
            ("bytes=2-4", Some("bytes 2-4/10")),
            ("Bytes= 9-", Some("bytes 9-9/10")),
            ("bytes=0-99999999999999999999999", Some("bytes 0-9/10")),
            ("bytes=-3", Some("bytes 7-9/10")),
            ("bytes=-30", Some("bytes 0-9/10")),
            ("bytes=10-", Some("bytes */10")),
            ("bytes=20-30", Some("bytes */10")),
            ("bytes=-0", Some("bytes */10")),
            ("bytes=4-2", None),
            ("bytes=-", None),
            ("bytes=+1-2", None),
            ("bytes=0-1,3-4", None),
            ("lines=0-1", None),
        ] {
            let read = |text: &str| ByteRange::of(&typed(&format!("range: {text}")));
            let range = read(text);
            assert_eq!(range.and_then(|range| read(&range.to_string())), range);
            let served = range.and_then(|range| content_range(&range.within(10), 10));
            assert_eq!(served, wanted.map(HeaderValue::from_static), "{text}");
        }
    }
}
