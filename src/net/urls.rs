//! The length and the credentials of a URL.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use percent_encoding::percent_decode_str;
use url::Url;

/// The limit on a URL's length in bytes, as it is signed, redirected to or rewritten.
pub(crate) const MAX_URL_LENGTH: usize = 8192;

pub(crate) fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

/// The user and the password, with their escapes decoded.
pub(crate) fn credentials(url: &Url) -> [Vec<u8>; 2] {
    [url.username(), url.password().unwrap_or_default()]
        .map(|part| percent_decode_str(part).collect())
}

/// The value of an `Authorization` header for a URL's credentials, if it has any.
pub(crate) fn basic_auth(url: &Url) -> Option<HeaderValue> {
    let pair = has_credentials(url).then(|| credentials(url).join(&b':'))?;
    format!("Basic {}", BASE64_STANDARD.encode(pair))
        .try_into()
        .ok()
}

/// A redirect's URL as it may be logged: without credentials, and without its query, which often holds
/// a token that, unlike the first URL's, is on no page.
pub(crate) fn without_secrets(url: &Url) -> String {
    url.origin().ascii_serialization() + url.path()
}
