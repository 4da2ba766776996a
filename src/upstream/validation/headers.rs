//! The headers of an origin's response: what they declare, and which a client sees.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

use crate::headers::list;

/// The origin's headers that are passed on to the client. `Content-Type` and `Content-Length` are
/// parsed and written anew instead, and `freshness` adds the caching headers.
static PASSED_ON: [HeaderName; 5] = [
    header::ACCEPT_RANGES,
    header::CONTENT_ENCODING,
    header::CONTENT_RANGE,
    header::ETAG,
    header::LAST_MODIFIED,
];

/// The capacity for those and for the proxy's own headers, so that the map need not grow.
const USUAL_HEADER_COUNT: usize = 12;

pub(super) fn for_client(from_origin: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(USUAL_HEADER_COUNT);
    list::copy_end_to_end(PASSED_ON.iter(), from_origin, &mut headers);
    headers
}

pub(crate) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    // Chunks overrule a length (RFC 9112, section 6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        return None;
    }
    // hyper has refused a list whose members differ.
    let list = headers.get(header::CONTENT_LENGTH)?.to_str().ok()?;
    list.split(',').next()?.trim().parse().ok()
}

pub(crate) fn is_compressed(headers: &HeaderMap) -> bool {
    let is_plain = |coding: &HeaderValue| {
        coding.is_empty() || coding.as_bytes().eq_ignore_ascii_case(b"identity")
    };
    !headers
        .get_all(header::CONTENT_ENCODING)
        .iter()
        .all(is_plain)
}

/// Whether there is a transfer coding other than one `chunked`. hyper decodes only that, and would
/// pass any other on as if it were content.
pub(crate) fn has_unknown_framing(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    let is_chunked = |coding: &HeaderValue| coding.as_bytes().eq_ignore_ascii_case(b"chunked");
    !codings.next().is_none_or(is_chunked) || codings.next().is_some()
}
