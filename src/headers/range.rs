//! `Range`, `If-Range` and `Content-Range` (RFC 9110, section 14).

use std::fmt;
use std::ops::Range;

use http::header::{self, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue};

/// The one range of bytes that a request asks for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum ByteRange {
    /// The first byte, and the last unless the range is open.
    From(u64, Option<u64>),
    /// So many bytes at the end.
    Suffix(u64),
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
        let (unit, range) = headers
            .get(header::CONTENT_RANGE)?
            .to_str()
            .ok()?
            .split_once(' ')?;
        let (span, total) = range.split_once('/')?;
        let (first, last) = span.split_once('-')?;
        let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
        let range = Self {
            first,
            length: last.checked_sub(first)?.checked_add(1)?,
            total: total.parse().ok(),
        };
        unit.eq_ignore_ascii_case("bytes").then_some(range)
    }

    pub(crate) fn is_whole_file(self) -> bool {
        self.first == 0 && self.total == Some(self.length)
    }
}

impl ByteRange {
    /// `None` for several ranges or a malformed one, which are served the whole body.
    pub(crate) fn of(request: &HeaderMap) -> Option<Self> {
        let (unit, span) = request.get(header::RANGE)?.to_str().ok()?.split_once('=')?;
        let number = |digits: &str| {
            let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
            is_number.then(|| digits.parse().unwrap_or(u64::MAX))
        };
        let range = match span.trim().split_once('-')? {
            ("", suffix) => Self::Suffix(number(suffix)?),
            (first, "") => Self::From(number(first)?, None),
            (first, last) if number(first)? <= number(last)? => {
                Self::From(number(first)?, number(last))
            }
            _ => return None,
        };
        unit.eq_ignore_ascii_case("bytes").then_some(range)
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

/// Whether a request's `If-Range`, if it has one, is a strong validator of the response.
pub(crate) fn if_range_holds(request: &HeaderMap, response: &HeaderMap) -> bool {
    request.get(header::IF_RANGE).is_none_or(|condition| {
        let is_it = |name| response.get(name) == Some(condition);
        !condition.as_bytes().starts_with(b"W/") && (is_it(ETAG) || is_it(LAST_MODIFIED))
    })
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::headers::list::typed;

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
