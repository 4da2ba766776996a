//! The URLs that lists name, whatever their scheme and port.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;
use url::Url;

use super::query::ListQuery;
use crate::net::host;
use crate::rules::path::NormalisedPath;
use crate::rules::rule::{HostScope, RuleLocation, StoredRule};
use crate::rules::trie::{ROOT, Trie, TrieFull};

/// A set of URLs, each stored under its host, its path, and its query if it has one.
#[derive(Default)]
pub(super) struct UrlSet(Trie<StoredRule>);

/// The entry that names a URL.
pub(super) struct UrlMatch {
    pub(super) source: RuleLocation,
    pub(super) has_query: bool,
}

impl UrlSet {
    pub(super) fn size(&self) -> usize {
        self.0.size()
    }

    pub(super) fn add(&mut self, url: &Url, source: RuleLocation) -> Result<(), TrieFull> {
        let (host, sent, query) = (
            host::of(url),
            NormalisedPath::as_sent(url.path()),
            query_of(url),
        );
        for path in [Some(&sent), sent.lenient().as_ref()].into_iter().flatten() {
            let labels = [&*host, path.exact()].into_iter().chain(query.as_deref());
            self.0.insert(
                labels,
                StoredRule {
                    test: None,
                    source,
                    scope: HostScope::Host,
                },
            )?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        self.0.flush()
    }

    /// The entry for a URL with its very query, or else that for any query.
    pub(super) fn find(&self, query: &ListQuery) -> Option<UrlMatch> {
        let host = self.0.child(ROOT, query.parts.host)?;
        let path = self.0.child(host, query.parts.path.exact())?;
        let with_query = query_of(query.url).and_then(|text| self.0.child(path, &text));
        let rule = self.0.values(with_query.unwrap_or(path)).next()?;
        Some(UrlMatch {
            source: rule.source,
            has_query: with_query.is_some(),
        })
    }
}

/// The query with its escapes decoded. An empty one is none.
fn query_of(url: &Url) -> Option<Cow<'_, str>> {
    let query = url.query().filter(|query| !query.is_empty())?;
    Some(percent_decode_str(query).decode_utf8_lossy())
}
