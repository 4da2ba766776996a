//! Cache keys: the URL, and the values of the request headers that its response varies by.

use std::borrow::Cow;
use std::ops::Range;
use std::sync::Arc;

use http::HeaderMap;
use http::header::{self, HeaderName};

use crate::headers::{X_FORWARDED_FOR, list};
use crate::upstream::{FetchRequest, Fetcher};

/// The key of an entry, as [`Vary::key`] makes it.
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

/// The request headers that can differ between two stored fetches. Any other is always the same, or
/// is never sent.
static VARYING_HEADERS: [HeaderName; 5] = [
    header::ACCEPT_CHARSET,
    header::ACCEPT_LANGUAGE,
    header::CACHE_CONTROL,
    header::USER_AGENT,
    X_FORWARDED_FOR,
];

/// The headers that a response varies by, as one bit for each of [`VARYING_HEADERS`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Vary(u8);

impl Vary {
    pub(crate) const NOTHING: Self = Self(0);

    /// What a response's `Vary` names. `None` for `*`, which no request matches.
    pub(crate) fn of(response: &HeaderMap) -> Option<Self> {
        let is_named = |name| list::has(response, &header::VARY, name);
        let named = (0..)
            .zip(&VARYING_HEADERS)
            .filter(|(_, name)| is_named(name.as_str()));
        (!is_named("*")).then_some(Self(named.map(|(bit, _)| 1 << bit).sum()))
    }

    pub(crate) fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub(crate) fn key<'a>(self, request: FetchRequest<'a>, fetcher: &Fetcher) -> Cow<'a, [u8]> {
        let url = request.url();
        if self == Self::NOTHING {
            return url.into();
        }
        let (sent, mut key) = (fetcher.headers_for_origin(request), url.to_vec());
        for (bit, name) in (0_u8..)
            .zip(&VARYING_HEADERS)
            .filter(|(bit, _)| self.0 >> bit & 1 == 1)
        {
            // Neither a URL nor a header holds a line break.
            key.extend([b'\n', b'0' + bit]);
            for line in sent.get_all(name) {
                key.push(b'\r');
                key.extend(line.as_bytes());
            }
        }
        key.into()
    }
}
