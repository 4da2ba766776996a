//! Cache keys: the URL, and the values of the request headers that its response varies by.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use crate::freshness::Vary;
use crate::upstream::{FetchRequest, Fetcher};

/// The key of an entry, as [`key_for`] makes it.
pub(crate) type CacheKey = Arc<[u8]>;

/// The URL that a key starts with.
pub(crate) fn url_of(key: &[u8]) -> &[u8] {
    key.split_at(memchr::memchr(b'\n', key).unwrap_or(key.len()))
        .0
}

/// The range that holds the keys of a URL's variants, and no other.
pub(crate) fn variant_keys(url: &[u8]) -> Range<CacheKey> {
    let followed_by = |byte| [url, &[byte]].concat().into();
    followed_by(b'\n')..followed_by(b'\n' + 1)
}

/// The key under which a request finds a response that varies so. It is borrowed if that is the URL.
pub(crate) fn key_for<'a>(
    request: FetchRequest<'a>,
    vary: Vary,
    fetcher: &Fetcher,
) -> Cow<'a, [u8]> {
    if vary == Vary::NOTHING {
        return request.url().into();
    }
    let (sent, mut key) = (fetcher.headers_for_origin(request), request.url().to_vec());
    for (number, name) in vary.names() {
        // Neither a URL nor a header holds a line break.
        key.extend([b'\n', b'0' + number]);
        for line in sent.get_all(name) {
            key.push(b'\r');
            key.extend(line.as_bytes());
        }
    }
    key.into()
}
