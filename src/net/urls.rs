//! The text, the length and the credentials of a URL.

use std::borrow::Cow;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use http::HeaderValue;
use percent_encoding::{percent_decode_str, percent_encode_byte};
use url::Url;

use super::host;

/// The limit on a URL's length in bytes, as it is signed, redirected to or rewritten.
pub(crate) const MAX_URL_LENGTH: usize = 8192;

/// `//host/path` as a browser takes it on a secure page, and any other text as it is.
pub(crate) fn with_scheme(text: &str) -> Cow<'_, str> {
    match text.as_bytes() {
        [b'/', b'/', next, ..] if !b"/\\".contains(next) => format!("https:{text}").into(),
        _ => text.into(),
    }
}

/// Escapes the bytes that are not UTF-8, so that a legacy file name reaches its origin.
pub(crate) fn as_text(bytes: &[u8]) -> Cow<'_, str> {
    if let Ok(text) = str::from_utf8(bytes) {
        return text.into();
    }
    let mut text = String::new();
    for chunk in bytes.utf8_chunks() {
        text.push_str(chunk.valid());
        text.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    text.into()
}

pub(crate) fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}

pub(crate) fn without_credentials(url: &Url) -> Url {
    let mut url = url.clone();
    if has_credentials(&url) {
        // These fail only for a URL without a host.
        let _ = url.set_password(None);
        let _ = url.set_username("");
    }
    url
}

/// The user and the password, with their escapes decoded.
pub(crate) fn credentials(url: &Url) -> [Vec<u8>; 2] {
    [url.username(), url.password().unwrap_or_default()]
        .map(|part| percent_decode_str(part).collect())
}

/// The value of an `Authorization` header for a URL's credentials, if it has any.
pub(crate) fn basic_auth(url: &Url) -> Option<HeaderValue> {
    if !has_credentials(url) {
        return None;
    }
    let encoded = BASE64_STANDARD.encode(credentials(url).join(&b':'));
    format!("Basic {encoded}").try_into().ok()
}

/// Whether credentials may follow a redirect: to the same host and port, or to that host's upgrade
/// to https, but never down to http.
pub(crate) fn is_same_service(from: &Url, to: &Url) -> bool {
    let keeps_security = from.scheme() == to.scheme() || to.scheme() == "https";
    host::of(from) == host::of(to) && from.port() == to.port() && keeps_security
}

/// A redirect's URL as it may be logged: without credentials, and without its query, which often holds
/// a token that, unlike the first URL's, is on no page.
pub(crate) fn without_secrets(url: &Url) -> String {
    url.origin().ascii_serialization() + url.path()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_follow_an_upgrade_and_nothing_else() {
        for (from, to, follows) in [
            ("http://a.test", "http://a.test:80/x", true),
            ("http://a.test", "https://a.test", true),
            ("https://a.test", "http://a.test", false),
            ("http://a.test", "http://a.test:81", false),
            ("http://a.test", "http://x.a.test", false),
        ] {
            assert_eq!(
                is_same_service(&from.parse().unwrap(), &to.parse().unwrap()),
                follows,
                "{to}"
            );
        }
    }
}
