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

/// The content codings in IANA's registry, apart from `identity`.
const CODINGS: &str =
    "aes128gcm br compress dcb dcz deflate exi gzip pack200-gzip x-compress x-gzip zstd";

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

/// Whether `Content-Encoding` names a coding. Browsers ignore any other word, such as `UTF-8`.
pub(crate) fn is_compressed(headers: &HeaderMap) -> bool {
    let is_named = |coding| list::has(headers, &header::CONTENT_ENCODING, coding);
    CODINGS.split(' ').any(is_named)
}

/// Whether there is a transfer coding other than one `chunked`. hyper decodes only that, and would
/// pass any other on as if it were content.
pub(crate) fn has_unknown_framing(headers: &HeaderMap) -> bool {
    let mut codings = headers.get_all(header::TRANSFER_ENCODING).iter();
    let is_chunked = |coding: &HeaderValue| coding.as_bytes().eq_ignore_ascii_case(b"chunked");
    !codings.next().is_none_or(is_chunked) || codings.next().is_some()
}
