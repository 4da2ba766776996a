//! A set of list entries, each kind in the structure that finds it quickly.

use std::net::IpAddr;

use url::Url;

use super::filters::{Filter, FilterSet};
use super::networks::NetworkSet;
use super::query::ListQuery;
use super::urls::{UrlMatch, UrlSet};
use crate::net::Network;
use crate::rules::index::RuleIndex;
use crate::rules::rule::{Action, HostScope, PathMatcher, Rule, RuleLocation};
use crate::rules::trie::TrieFull;

/// What one entry of a list names.
pub(in crate::rules) enum Entry<'a> {
    /// A host in its [canonical spelling](crate::net::host).
    Host(&'a str, HostScope),
    Network(Network),
    Url(&'a Url),
    Filter(Filter<'a>),
}

/// A set of entries.
#[derive(Default)]
pub(super) struct Entries {
    hosts: RuleIndex,
    networks: NetworkSet,
    urls: UrlSet,
    filters: FilterSet,
    count: usize,
}

impl Entries {
    pub(super) fn add(&mut self, entry: Entry, source: RuleLocation) -> Result<(), TrieFull> {
        match entry {
            Entry::Host(host, scope) => {
                let rule = Rule {
                    action: Action::Deny,
                    host,
                    scope,
                    paths: PathMatcher::All,
                };
                self.hosts.add(&rule, source)?
            }
            Entry::Network(network) => self.networks.add(network, source),
            Entry::Url(url) => self.urls.add(url, source)?,
            Entry::Filter(filter) => self.filters.add(filter, source)?,
        }
        self.count += 1;
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        self.networks.flush();
        self.hosts
            .flush()
            .and(self.urls.flush())
            .and(self.filters.flush())
    }

    pub(super) fn count(&self) -> usize {
        self.count
    }

    pub(super) fn size(&self) -> usize {
        self.hosts.size() + self.networks.size() + self.urls.size() + self.filters.size()
    }

    /// An entry that matches a URL.
    pub(super) fn find(&self, query: &ListQuery) -> Option<RuleLocation> {
        if self.count == 0 {
            return None;
        }
        let by_host = self.hosts.find(query.parts).map(|found| found.source);
        by_host
            .or_else(|| self.find_address(query.address()?))
            .or_else(|| Some(self.find_url(query)?.source))
            .or_else(|| self.filters.find(query))
    }

    pub(super) fn find_url(&self, query: &ListQuery) -> Option<UrlMatch> {
        if self.count == 0 {
            return None;
        }
        self.urls.find(query)
    }

    /// An entry that spells out as much of a URL as `listed` does, and is not just for its host or its folder.
    pub(super) fn find_same_url(
        &self,
        query: &ListQuery,
        listed: &UrlMatch,
    ) -> Option<RuleLocation> {
        match self.urls.find(query) {
            Some(found) if found.has_query || !listed.has_query => Some(found.source),
            _ => self.filters.find_spelling_out(query, listed.has_query),
        }
    }

    pub(super) fn find_address(&self, address: IpAddr) -> Option<RuleLocation> {
        self.networks.find(address)
    }
}
