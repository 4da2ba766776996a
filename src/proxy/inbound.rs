//! The headers of an origin's answer: what they declare, and which a reader sees.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

/// `Content-Type` and `Content-Length` are parsed and written anew instead.
static PASSED_ON: [HeaderName; 7] = [
    header::ACCEPT_RANGES,
    header::CACHE_CONTROL,
    header::CONTENT_ENCODING,
    header::CONTENT_RANGE,
    header::ETAG,
    header::EXPIRES,
    header::LAST_MODIFIED,
];

/// Room for these and for the proxy's own, so that the map does not grow.
const USUAL_HEADER_COUNT: usize = 12;

pub(super) fn for_reader(from_origin: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(USUAL_HEADER_COUNT);
    for (name, value) in from_origin
        .iter()
        .filter(|(name, _)| PASSED_ON.contains(name))
    {
        headers.append(name, value.clone());
    }
    headers
}

pub(super) fn declared_length(headers: &HeaderMap) -> Option<u64> {
    // Chunks overrule a length (RFC 9112, section 6.3).
    if headers.contains_key(header::TRANSFER_ENCODING) {
        return None;
    }
    // hyper has refused a list whose members differ.
    let list = headers.get(header::CONTENT_LENGTH)?.to_str().ok()?;
    list.split(',').next()?.trim().parse().ok()
}

pub(super) fn is_compressed(headers: &HeaderMap) -> bool {
    let is_plain = |coding: &HeaderValue| {
        coding.is_empty() || coding.as_bytes().eq_ignore_ascii_case(b"identity")
    };
    !headers
        .get_all(header::CONTENT_ENCODING)
        .iter()
        .all(is_plain)
}

/// A `Content-Range` that starts at the file's first byte.
pub(super) struct LeadingRange {
    last: u64,
    total: Option<u64>,
}

impl LeadingRange {
    pub(super) fn of(headers: &HeaderMap) -> Option<Self> {
        let (unit, range) = headers
            .get(header::CONTENT_RANGE)?
            .to_str()
            .ok()?
            .split_once(' ')?;
        let (last, total) = range.strip_prefix("0-")?.split_once('/')?;
        let range = Self {
            last: last.parse().ok()?,
            total: total.parse().ok(),
        };
        unit.eq_ignore_ascii_case("bytes").then_some(range)
    }

    /// The file's length, if the range covers all of it.
    pub(super) fn whole_length(&self) -> Option<u64> {
        self.total
            .filter(|&total| total.checked_sub(1) == Some(self.last))
    }
}
