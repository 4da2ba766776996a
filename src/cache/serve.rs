//! A reader's answer from an entry: all of it, a range, or that it has not changed (RFC 9110).

use std::ops::Range;
use std::sync::Arc;

use http::header::{self, AGE, CONTENT_LENGTH, CONTENT_RANGE, DATE, ETAG, LAST_MODIFIED};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode};

use super::entry::Entry;
use super::flight::Waiter;
use super::terms::date;
use super::{BodyReader, Payload};
use crate::fetch::FetchRequest;
use crate::header_list;
use crate::upstream::Redirects;

/// Room for what the cache and the proxy add, so that the map does not grow.
const SPARE_HEADER_CAPACITY: usize = 8;

pub(super) fn from(
    entry: &Entry,
    order: FetchRequest,
    interest: Option<Waiter>,
) -> Response<Payload> {
    let mut headers = entry.headers.to_map(SPARE_HEADER_CAPACITY);
    headers.insert(AGE, entry.age().as_secs().into());
    let length = entry.body.length();
    let read = |range| Payload::Stored(BodyReader::new(Arc::clone(&entry.body), range, interest));
    let (status, payload) = if is_unchanged(order.headers, &headers) {
        for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING] {
            headers.remove(name);
        }
        (StatusCode::NOT_MODIFIED, Payload::Nothing)
    } else if let Some(length) = length
        && let Some(range) = range_asked(order, &headers, length)
    {
        if range.is_empty() {
            headers.clear();
        }
        headers.insert(CONTENT_LENGTH, range.len().into());
        headers.extend(content_range(&range, length).map(|value| (CONTENT_RANGE, value)));
        match range.is_empty() {
            true => (StatusCode::RANGE_NOT_SATISFIABLE, Payload::Nothing),
            false => (StatusCode::PARTIAL_CONTENT, read(range)),
        }
    } else {
        headers.extend(length.map(|length| (CONTENT_LENGTH, length.into())));
        (StatusCode::OK, read(0..length.unwrap_or(usize::MAX)))
    };
    let mut response = Response::new(payload);
    *response.status_mut() = status;
    *response.headers_mut() = headers;
    Redirects::attach(&entry.redirects, &mut response);
    response
}

/// A tag for the weak comparison.
pub(super) fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

fn is_unchanged(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if let Some(line) = request.get(header::IF_NONE_MATCH) {
        let own = stored.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        // The whole line too, since a tag may hold a comma.
        let mut tags =
            header_list::members(request, &header::IF_NONE_MATCH).chain([line.as_bytes()]);
        return line == "*" || tags.any(|tag| Some(opaque(tag)) == own);
    }
    date(request, &header::IF_MODIFIED_SINCE).is_some_and(|since| {
        date(stored, &LAST_MODIFIED)
            .or_else(|| date(stored, &DATE))
            .is_some_and(|changed| changed <= since)
    })
}

/// `None` for all of the body, and empty if the range lies beyond it.
fn range_asked(order: FetchRequest, stored: &HeaderMap, length: usize) -> Option<Range<usize>> {
    let range = order
        .headers
        .get(header::RANGE)
        .filter(|_| order.method == Method::GET)?;
    let holds = |condition: &HeaderValue| {
        !condition.as_bytes().starts_with(b"W/")
            && [ETAG, LAST_MODIFIED]
                .iter()
                .any(|name| stored.get(name) == Some(condition))
    };
    parse_range(range.to_str().ok()?, length)
        .filter(|_| order.headers.get(header::IF_RANGE).is_none_or(holds))
}

/// Several ranges, like a malformed one, are answered with everything.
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

fn content_range(range: &Range<usize>, length: usize) -> Option<HeaderValue> {
    let text = match range.is_empty() {
        true => format!("bytes */{length}"),
        false => format!("bytes {}-{}/{length}", range.start, range.end - 1),
    };
    text.try_into().ok()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::header_list::typed;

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
            let responded = parse_range(text, 10).and_then(|range| content_range(&range, 10));
            assert_eq!(responded, wanted.map(HeaderValue::from_static), "{text}");
        }
    }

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
}
