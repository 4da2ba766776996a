//! What rules and targets both need to know of a URL, besides its `host`.

use url::Url;

/// The limit on a URL's length in bytes, as it is signed, redirected to or rewritten.
pub(crate) const MAX_URL_LENGTH: usize = 8192;

pub(crate) fn has_credentials(url: &Url) -> bool {
    !url.username().is_empty() || url.password().is_some()
}
