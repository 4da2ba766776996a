//! Validators and conditional requests (RFC 9110, section 13).

use std::time::SystemTime;

use http::header::{DATE, ETAG, IF_MODIFIED_SINCE, IF_NONE_MATCH, LAST_MODIFIED};
use http::{HeaderMap, HeaderName, HeaderValue};

use super::list;

/// Whether a request can be answered with 304.
pub(crate) fn is_conditional(request: &HeaderMap) -> bool {
    request.contains_key(IF_NONE_MATCH) || request.contains_key(IF_MODIFIED_SINCE)
}

/// A response's `ETag` and its `Last-Modified`.
pub(crate) fn validators(response: &HeaderMap) -> [Option<&HeaderValue>; 2] {
    [ETAG, LAST_MODIFIED].map(|name| response.get(name))
}

/// The value of a header that holds a date, if it is well formed.
pub(crate) fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    httpdate::parse_http_date(headers.get(name)?.to_str().ok()?).ok()
}

/// An entity tag without its `W/`, for the weak comparison.
pub(crate) fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether the request's conditions call for a 304 in place of the stored response.
pub(crate) fn is_unchanged(request: &HeaderMap, stored: &HeaderMap) -> bool {
    if let Some(line) = request.get(IF_NONE_MATCH) {
        let own = stored.get(ETAG).map(|tag| opaque(tag.as_bytes()));
        // The whole line too, since a tag may hold a comma.
        let mut tags = list::members(request, &IF_NONE_MATCH).chain([line.as_bytes()]);
        return line == "*" || tags.any(|tag| Some(opaque(tag)) == own);
    }
    date(request, &IF_MODIFIED_SINCE).is_some_and(|since| {
        date(stored, &LAST_MODIFIED)
            .or_else(|| date(stored, &DATE))
            .is_some_and(|changed| changed <= since)
    })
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
}
