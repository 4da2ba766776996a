//! The headers of an origin's response: what they declare, and which a client sees.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

use crate::headers::{Lifetime, X_FORWARDED_FOR, conditional, list};
use crate::upstream::request_headers::FORWARDED;

/// The origin's headers that are passed on to the client. `Age`, `Vary`, `Content-Type` and
/// `Content-Length` are parsed and written anew instead.
static PASSED_ON: [HeaderName; 7] = [
    header::ACCEPT_RANGES,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_RANGE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
];

/// The capacity for those and for the proxy's own headers, so that the map need not grow.
const USUAL_HEADER_COUNT: usize = 12;

/// The headers for the client. `forwards_address` says whether origins get `X-Forwarded-For`.
pub(super) fn for_client(from_origin: &HeaderMap, forwards_address: bool) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(USUAL_HEADER_COUNT);
    list::copy_end_to_end(&PASSED_ON, from_origin, &mut headers);
    if let Some(age) = Lifetime::declared_age(from_origin) {
        headers.insert(header::AGE, age.as_secs().into());
        // `Expires` counts from the same `Date` as `Age` does. With ours, the age would count twice.
        let date = conditional::date(from_origin, &header::DATE).map(httpdate::fmt_http_date);
        if let Some(Ok(date)) = date.map(HeaderValue::try_from) {
            headers.insert(header::DATE, date);
        }
    }
    if let Some(vary) = vary(from_origin, forwards_address) {
        headers.insert(header::VARY, vary);
    }
    headers
}

/// The members of `Vary` that a client can affect. Any other would only split a cache in front.
fn vary(from_origin: &HeaderMap, forwards_address: bool) -> Option<HeaderValue> {
    let mut kept: Vec<&[u8]> = Vec::new();
    for member in list::members(from_origin, &header::VARY) {
        let is = |name: &HeaderName| member.eq_ignore_ascii_case(name.as_ref());
        if member == b"*" {
            return Some(HeaderValue::from_static("*"));
        } else if (FORWARDED.iter().any(is) || forwards_address && is(&X_FORWARDED_FOR))
            && !kept
                .iter()
                .any(|earlier| earlier.eq_ignore_ascii_case(member))
        {
            kept.push(member);
        }
    }
    (!kept.is_empty()).then(|| kept.join(&b", "[..]).try_into().ok())?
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
