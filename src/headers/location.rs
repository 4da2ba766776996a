//! `Location`, in a response that redirects.

use http::header::LOCATION;
use http::{HeaderMap, HeaderValue, StatusCode};

/// Where a response redirects to, if it is one that is followed.
pub(crate) fn redirect_location(status: StatusCode, headers: &HeaderMap) -> Option<&HeaderValue> {
    match status.as_u16() {
        301 | 302 | 303 | 307 | 308 => headers.get(LOCATION).filter(|to| !to.is_empty()),
        _ => None,
    }
}
