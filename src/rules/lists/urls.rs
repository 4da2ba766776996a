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

    pub(super) fn find(&self, query: &ListQuery) -> Option<RuleLocation> {
        let host = self.0.child(ROOT, query.parts.host)?;
        let path = self.0.child(host, query.parts.path.exact())?;
        let with_query = || {
            self.0
                .values(self.0.child(path, &query_of(query.url)?)?)
                .next()
        };
        Some(self.0.values(path).next().or_else(with_query)?.source)
    }
}

/// The query with its escapes decoded. An empty one is none.
fn query_of(url: &Url) -> Option<Cow<'_, str>> {
    let query = url.query().filter(|query| !query.is_empty())?;
    Some(percent_decode_str(query).decode_utf8_lossy())
}
