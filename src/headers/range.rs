//! `Range`, `If-Range` and `Content-Range` (RFC 9110, section 14).

use std::ops::Range;

use http::header::{self, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue};

/// A `Content-Range` in bytes.
#[derive(Clone, Copy)]
pub(crate) struct ContentRange {
    pub(crate) first: u64,
    pub(crate) length: u64,
    total: Option<u64>,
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

/// The range that a GET asks of a stored body. `None` for all of it, and empty if the range lies
/// beyond its end.
pub(crate) fn requested(
    request: &HeaderMap,
    stored: &HeaderMap,
    length: usize,
) -> Option<Range<usize>> {
    let range = request.get(header::RANGE)?;
    let holds = |condition: &HeaderValue| {
        !condition.as_bytes().starts_with(b"W/")
            && [ETAG, LAST_MODIFIED]
                .iter()
                .any(|name| stored.get(name) == Some(condition))
    };
    parse_range(range.to_str().ok()?, length)
        .filter(|_| request.get(header::IF_RANGE).is_none_or(holds))
}

/// Parses a single range. `None` for several or for a malformed one, which are served the whole
/// body.
fn parse_range(text: &str, length: usize) -> Option<Range<usize>> {
    let (unit, span) = text.split_once('=')?;
    let number = |digits: &str| {
        let is_number = !digits.is_empty() && digits.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| digits.parse().unwrap_or(usize::MAX))
    };
    let range = match span.trim().split_once('-')? {
        ("", suffix) => length.saturating_sub(number(suffix)?)..length,
        (first, "") => number(first)?..length,
        (first, last) if number(first)? <= number(last)? => {
            number(first)?..number(last)?.saturating_add(1).min(length)
        }
        _ => return None,
    };
    unit.eq_ignore_ascii_case("bytes").then_some(range)
}

/// The `Content-Range` for a result of [`requested`].
pub(crate) fn content_range(range: &Range<usize>, length: usize) -> Option<HeaderValue> {
    let text = match range.is_empty() {
        true => format!("bytes */{length}"),
        false => format!("bytes {}-{}/{length}", range.start, range.end - 1),
    };
    text.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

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
            let served = parse_range(text, 10).and_then(|range| content_range(&range, 10));
            assert_eq!(served, wanted.map(HeaderValue::from_static), "{text}");
        }
    }
}
