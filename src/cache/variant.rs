//! Keys: the URL, and the request's headers that its answer varies by.

use std::borrow::Cow;
use std::sync::Arc;

use http::HeaderMap;
use http::header::{self, HeaderName};

use crate::fetch::{FetchRequest, Fetcher};
use crate::header_list::{self, X_FORWARDED_FOR};

pub(super) type CacheKey = Arc<[u8]>;

/// Any other header is the same in each fetch that is stored, or is never sent.
static MAY_DIFFER: [HeaderName; 5] = [
    header::ACCEPT_CHARSET,
    header::ACCEPT_LANGUAGE,
    header::CACHE_CONTROL,
    header::USER_AGENT,
    X_FORWARDED_FOR,
];

/// A bit for each of those.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Vary(u8);

impl Vary {
    pub(super) const NOTHING: Self = Self(0);

    /// What an answer's `Vary` names. `None` for `*`, which no request matches.
    pub(super) fn of(response: &HeaderMap) -> Option<Self> {
        let is_named = |name| header_list::has(response, &header::VARY, name);
        let named = (0..)
            .zip(&MAY_DIFFER)
            .filter(|(_, name)| is_named(name.as_str()));
        (!is_named("*")).then_some(Self(named.map(|(bit, _)| 1 << bit).sum()))
    }

    pub(super) fn with(self, more: Self) -> Self {
        Self(self.0 | more.0)
    }

    pub(super) fn key<'a>(self, order: FetchRequest<'a>, fetcher: &Fetcher) -> Cow<'a, [u8]> {
        let url = order.target.target().url().as_str().as_bytes();
        if self == Self::NOTHING {
            return url.into();
        }
        let (sent, mut key) = (fetcher.headers_for_origin(order), url.to_vec());
        for (bit, name) in (0_u8..)
            .zip(&MAY_DIFFER)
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
