//! A URL with one variant of its path, as lists are searched by it.

use std::borrow::Cow;
use std::cell::OnceCell;
use std::net::IpAddr;
use std::ops::Range;

use url::{Position, Url};

use crate::net::host;
use crate::rules::index::IndexQuery;
use crate::rules::path;

/// A URL, with its path either as it is sent or as a lenient origin reads it.
pub(in crate::rules) struct ListQuery<'a, 'url> {
    pub(super) url: &'a Url,
    pub(super) parts: &'a IndexQuery<'url>,
    /// Worked out only if a filter needs them.
    texts: OnceCell<[Option<UrlText>; 2]>,
}

/// A whole URL as a filter meets it: without credentials, fragment or a dot after the host.
pub(super) struct UrlText {
    exact: String,
    /// The text in lower case, if that differs.
    folded: Option<String>,
    /// Where the host is, in either.
    pub(super) host: Range<usize>,
}

impl<'a, 'url> ListQuery<'a, 'url> {
    pub(in crate::rules) fn new(url: &'a Url, parts: &'a IndexQuery<'url>) -> Self {
        Self {
            url,
            parts,
            texts: OnceCell::new(),
        }
    }

    pub(super) fn address(&self) -> Option<IpAddr> {
        host::address_of(self.url)
    }

    /// The URL with its path decoded, so that an escape gets past no filter, and also as it is
    /// sent, which is what a blocker sees.
    pub(super) fn texts(&self) -> impl Iterator<Item = &UrlText> {
        let spell = || {
            let (decoded, sent) = (self.parts.path.exact(), self.url.path());
            let is_other = !self.parts.path.is_lenient() && sent != decoded;
            [Some(self.text(decoded)), is_other.then(|| self.text(sent))]
        };
        self.texts.get_or_init(spell).iter().flatten()
    }

    fn text(&self, path: &str) -> UrlText {
        let Self { url, parts, .. } = *self;
        let [open, close] = if parts.host.contains(':') {
            ["://[", "]"]
        } else {
            ["://", ""]
        };
        let port = &url[Position::AfterHost..Position::AfterPort];
        let query = &url[Position::AfterPath..Position::AfterQuery];
        let exact = [url.scheme(), open, parts.host, close, port, path, query].concat();
        let start = url.scheme().len() + "://".len();
        UrlText {
            host: start..url.scheme().len() + open.len() + parts.host.len() + close.len(),
            folded: match path::fold_case(&exact) {
                Cow::Borrowed(_) => None,
                Cow::Owned(folded) => Some(folded),
            },
            exact,
        }
    }
}

impl UrlText {
    pub(super) fn bytes(&self, matches_case: bool) -> &[u8] {
        let folded = self.folded.as_ref().filter(|_| !matches_case);
        folded.unwrap_or(&self.exact).as_bytes()
    }
}
