//! The entries of all block lists, and the exceptions to them.
//!
//! Lists share one set of [`Entries`], so that an entry which several repeat costs nothing. A list
//! with exceptions of its own is kept apart, since those lift no other list's entries.

mod filters;

use std::borrow::Cow;
use std::cmp::Reverse;
use std::net::IpAddr;
use std::sync::Arc;
use std::{iter, mem};

use percent_encoding::percent_decode_str;
use url::Url;

use super::file::RuleLocation;
use super::index::{Action, HostScope, PathMatcher, Rule, RuleIndex};
use super::path::NormalisedPath;
use super::ruleset::DenialCause;
use super::spellings::Query;
use super::trie::{ROOT, StoredRule, Trie, TrieFull};
use crate::net::{Network, host};
use filters::FilterSet;
pub(super) use filters::{Anchor, Filter, FilterPattern, HostCondition, Wildcards};

/// The block lists of a ruleset.
#[derive(Default)]
pub(super) struct BlockLists {
    /// It has no exceptions.
    shared: List,
    apart: Vec<List>,
    /// The entries of `except:` files.
    excepted: Entries,
    /// Those that the lists in force and the lists on trial have in common.
    excepted_in_both: Arc<Entries>,
}

/// Entries that refuse, and the `@@` lines that lift those alone.
#[derive(Default)]
struct List {
    blocked: Entries,
    exceptions: Entries,
}

/// What one entry of a list names. A host is in its [canonical spelling](crate::net::host).
pub(super) enum Entry<'a> {
    Host(&'a str, HostScope),
    Network(Network),
    Url(&'a Url),
    /// A filter, after the host that it starts with if it names a whole one. That covers all below it too.
    Filter(Option<&'a str>, Filter),
}

/// Where an entry goes, and so what can lift it.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Placement {
    /// Refused unless an `except:` file names it.
    Blocked,
    /// Refused, unless the list that was last set apart or an `except:` file has an exception.
    BlockedApart,
    /// An exception of the list that was last set apart.
    OwnException,
    /// An entry of an `except:` file.
    Excepted,
}

impl BlockLists {
    /// Starts a list that has exceptions.
    pub(super) fn set_next_apart(&mut self) {
        self.apart.push(List::default());
    }

    pub(super) fn add(
        &mut self,
        placement: Placement,
        entry: Entry,
        source: RuleLocation,
    ) -> Result<(), TrieFull> {
        let entries = match (placement, self.apart.last_mut()) {
            (Placement::Excepted, _) => &mut self.excepted,
            (Placement::BlockedApart, Some(list)) => &mut list.blocked,
            (Placement::OwnException, Some(list)) => &mut list.exceptions,
            (Placement::OwnException, None) => return Ok(()),
            (Placement::Blocked | Placement::BlockedApart, _) => &mut self.shared.blocked,
        };
        entries.add(entry, source)
    }

    /// Makes the added entries findable. It must follow the last `add`.
    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        for list in iter::once(&mut self.shared).chain(&mut self.apart) {
            list.blocked.flush()?;
            list.exceptions.flush()?;
        }
        self.excepted.flush()
    }

    /// Lets the `except:` files lift the entries of a trial too. It must follow `flush`.
    pub(super) fn share_exceptions(&mut self, trial: &mut Self) {
        self.excepted_in_both = mem::take(&mut self.excepted).into();
        trial.excepted_in_both = Arc::clone(&self.excepted_in_both);
    }

    /// The number of entries that refuse.
    pub(super) fn count(&self) -> usize {
        self.lists().map(|list| list.blocked.count).sum()
    }

    pub(super) fn size(&self) -> usize {
        let size_of_list = |list: &List| list.blocked.size() + list.exceptions.size();
        let share = self.excepted_in_both.size() / Arc::strong_count(&self.excepted_in_both);
        self.lists().map(size_of_list).sum::<usize>() + self.excepted.size() + share
    }

    /// Judges a URL. `Ok` has any exception that lifts an entry for it.
    pub(super) fn judge(&self, query: &Query) -> Result<Option<RuleLocation>, DenialCause> {
        let mut verdict = Ok(None);
        for list in self.lists() {
            // An entry for the whole URL is blamed before any other, whichever list has it.
            let whole_url = self.judge_whole_url_by(list, query)?;
            if verdict.is_ok()
                && let Some(entry) = whole_url.or_else(|| list.blocked.find_wider(query))
            {
                verdict = match self.exceptions_to(list).find_map(|set| set.find(query)) {
                    Some(exception) => Ok(Some(exception)),
                    None => Err(DenialCause::Denied(entry)),
                };
            }
        }
        verdict
    }

    /// Judges a URL by the entries that are whole URLs.
    pub(super) fn judge_whole_url(&self, query: &Query) -> Result<(), DenialCause> {
        for list in self.lists() {
            self.judge_whole_url_by(list, query)?;
        }
        Ok(())
    }

    /// Only an exception for that very URL lifts an entry for it. `Ok` has any entry that is lifted so.
    fn judge_whole_url_by(
        &self,
        list: &List,
        query: &Query,
    ) -> Result<Option<RuleLocation>, DenialCause> {
        let Some(listed) = list.blocked.find_url(query) else {
            return Ok(None);
        };
        let lifts = |set: &Entries| set.spell_out(query, listed.has_query);
        if !self.exceptions_to(list).any(lifts) {
            return Err(DenialCause::Denied(listed.source));
        }
        Ok(Some(listed.source))
    }

    /// Judges an address that the URL's host leads to.
    pub(super) fn judge_address(&self, query: &Query, address: IpAddr) -> Result<(), DenialCause> {
        let lifts =
            |set: &Entries| set.find_address(address).is_some() || set.find(query).is_some();
        for list in self.lists() {
            if let Some(entry) = list.blocked.find_address(address)
                && !self.exceptions_to(list).any(lifts)
            {
                return Err(DenialCause::Denied(entry));
            }
        }
        Ok(())
    }

    /// Whether a list names an address, whatever the exceptions.
    pub(super) fn name_address(&self, address: IpAddr) -> bool {
        self.lists()
            .any(|list| list.blocked.find_address(address).is_some())
    }

    fn lists(&self) -> impl Iterator<Item = &List> {
        iter::once(&self.shared).chain(&self.apart)
    }

    fn exceptions_to<'a>(&'a self, list: &'a List) -> impl Iterator<Item = &'a Entries> {
        [&self.excepted, &self.excepted_in_both, &list.exceptions].into_iter()
    }
}

/// A set of entries, each kind in the structure that finds it quickly.
#[derive(Default)]
struct Entries {
    hosts: RuleIndex,
    ipv4: Ranges<u32>,
    ipv6: Ranges<u128>,
    /// Each URL under its host, its path, and its query if it has one. Scheme and port play no part.
    urls: Trie,
    filters: FilterSet,
    count: usize,
}

/// The entry that names a URL.
struct UrlMatch {
    source: RuleLocation,
    has_query: bool,
}

impl Entries {
    fn add(&mut self, entry: Entry, source: RuleLocation) -> Result<(), TrieFull> {
        match entry {
            Entry::Host(host, scope) => {
                let rule = Rule {
                    action: Action::Deny,
                    host,
                    scope,
                    paths: PathMatcher::All,
                };
                self.hosts.add(&rule, source)?;
            }
            Entry::Network(network) => match network.ends() {
                (IpAddr::V4(first), IpAddr::V4(last)) => self.ipv4.add(first, last, source),
                (IpAddr::V6(first), IpAddr::V6(last)) => self.ipv6.add(first, last, source),
                _ => {}
            },
            Entry::Url(url) => self.add_url(url, source)?,
            Entry::Filter(host, filter) => self.filters.add(host, filter, source)?,
        }
        self.count += 1;
        Ok(())
    }

    fn add_url(&mut self, url: &Url, source: RuleLocation) -> Result<(), TrieFull> {
        let host = host::of(url);
        let sent = NormalisedPath::as_sent(url.path());
        let query = decoded_query(url);
        for path in iter::once(&sent).chain(&sent.lenient()) {
            let labels = [&host, &path.text.exact].into_iter().chain(&query);
            let rule = StoredRule {
                test: None,
                source,
                scope: HostScope::Host,
            };
            self.urls.insert(labels.map(AsRef::as_ref), rule)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<(), TrieFull> {
        self.ipv4.sort();
        self.ipv6.sort();
        self.hosts.flush()?;
        self.urls.flush()?;
        self.filters.flush()
    }

    fn size(&self) -> usize {
        let networks = size_of_val(&*self.ipv4.0) + size_of_val(&*self.ipv6.0);
        self.hosts.size() + networks + self.urls.size() + self.filters.size()
    }

    /// Any entry that matches a URL.
    fn find(&self, query: &Query) -> Option<RuleLocation> {
        if self.count == 0 {
            return None;
        }
        self.find_host(query)
            .or_else(|| self.find_url(query).map(|found| found.source))
            .or_else(|| self.filters.find(query))
    }

    /// An entry that matches a URL, and is not for that one alone.
    fn find_wider(&self, query: &Query) -> Option<RuleLocation> {
        if self.count == 0 {
            return None;
        }
        self.find_host(query).or_else(|| self.filters.find(query))
    }

    fn find_host(&self, query: &Query) -> Option<RuleLocation> {
        match self.hosts.find(query) {
            Some(found) => Some(found.source),
            None => self.find_address(host::address_of(query.url)?),
        }
    }

    fn find_address(&self, address: IpAddr) -> Option<RuleLocation> {
        match address.to_canonical() {
            IpAddr::V4(address) => self.ipv4.find(address.into()),
            IpAddr::V6(address) => self.ipv6.find(address.into()),
        }
    }

    /// The entry for a URL with its very query, or else that for any query.
    fn find_url(&self, query: &Query) -> Option<UrlMatch> {
        if self.count == 0 {
            return None;
        }
        let host = self.urls.child(ROOT, query.host)?;
        let path = self.urls.child(host, &query.path.text.exact)?;
        let with_query = decoded_query(query.url).and_then(|text| self.urls.child(path, &text));
        let rule = self.urls.rules(with_query.unwrap_or(path)).next()?;
        Some(UrlMatch {
            source: rule.source,
            has_query: with_query.is_some(),
        })
    }

    /// Whether an entry names a URL's whole path, and perhaps its query, and is not just for its host or its folder.
    fn spell_out(&self, query: &Query, with_query: bool) -> bool {
        match self.find_url(query) {
            Some(found) if found.has_query || !with_query => true,
            _ => self.filters.spell_out(query, with_query),
        }
    }
}

/// The query with its escapes decoded. An empty one is none.
fn decoded_query(url: &Url) -> Option<Cow<'_, str>> {
    let query = url.query().filter(|query| !query.is_empty())?;
    Some(percent_decode_str(query).decode_utf8_lossy())
}

/// The first and the last address of each network of one family, for a binary search.
#[derive(Default)]
struct Ranges<T>(Vec<(T, T, RuleLocation)>);

impl<T: Copy + Ord> Ranges<T> {
    fn add(&mut self, first: impl Into<T>, last: impl Into<T>, source: RuleLocation) {
        self.0.push((first.into(), last.into(), source));
    }

    /// Leaves ranges that do not overlap. Two networks overlap only if one holds the other.
    fn sort(&mut self) {
        self.0
            .sort_unstable_by_key(|&(first, last, source)| (first, Reverse(last), source));
        self.0.dedup_by(|inner, outer| inner.0 <= outer.1);
        self.0.shrink_to_fit();
    }

    fn find(&self, address: T) -> Option<RuleLocation> {
        let index = self.0.partition_point(|&(_, last, _)| last < address);
        let &(first, _, source) = self.0.get(index)?;
        (first <= address).then_some(source)
    }
}
