//! The Adblock filters that are more than a host.
//!
//! A filter that starts with a whole host is found through a trie, and any other by its longest
//! literal, all of which are sought in one pass. So a URL meets few filters, however many there are.
//!
//! Brave's `adblock` crate would not do: it is under the MPL, is by default for one thread, and
//! could not share the trie of hosts.

use std::borrow::Cow;
use std::num::NonZeroU32;

use aho_corasick::AhoCorasick;
use regex::bytes::Regex;
use url::Position;

use super::pattern::{Anchor, Pattern};
use super::query::ListQuery;
use crate::net::host;
use crate::rules::path;
use crate::rules::rule::{HostScope, RuleLocation, StoredRule};
use crate::rules::trie::{ROOT, Span, Strings, Trie, TrieFull};

/// The limit on the part of a literal that is sought, in bytes. Each takes a state of the search.
const MAX_LITERAL_LENGTH: usize = 24;

/// A network filter, as a parser hands it over.
pub(in crate::rules) struct Filter<'a> {
    /// The host that it starts with, if it names a whole one. That covers all below it too.
    pub(in crate::rules) host: Option<Cow<'a, str>>,
    pub(in crate::rules) pattern: FilterPattern<&'a str>,
    pub(in crate::rules) matches_case: bool,
    pub(in crate::rules) conditions: Vec<HostCondition>,
}

/// What a filter looks for in a URL.
pub(in crate::rules) enum FilterPattern<Text> {
    Wildcards {
        text: Text,
        anchor: Anchor,
        reaches_end: bool,
    },
    Regex(Box<Regex>),
}

/// A domain in `$to` or `$denyallow`, which a filter is limited to or leaves out.
pub(in crate::rules) struct HostCondition {
    pub(in crate::rules) domain: String,
    pub(in crate::rules) is_included: bool,
}

/// A set of filters.
#[derive(Default)]
pub(super) struct FilterSet {
    filters: Vec<StoredFilter>,
    texts: Strings,
    /// The position of each filter that has a host, counted from one.
    by_host: Trie<StoredRule>,
    /// The literal of each filter that has no host, and that filter's position.
    literals: Vec<(Box<[u8]>, usize)>,
    search: Option<AhoCorasick>,
    /// The positions of the filters that have neither, and so meet every URL.
    unindexed: Vec<usize>,
}

/// A filter without its host.
struct StoredFilter {
    pattern: FilterPattern<Span>,
    matches_case: bool,
    /// Few have any, and a thin box keeps the others small.
    conditions: Option<Box<Box<[HostCondition]>>>,
    source: RuleLocation,
}

impl<'a> Filter<'a> {
    /// The filter for a name with stars in it, and for all below those hosts.
    pub(in crate::rules) fn for_hosts(glob: &'a str) -> Self {
        Self {
            host: None,
            pattern: FilterPattern::Wildcards {
                text: glob.trim_matches('.'),
                anchor: Anchor::WithinHost,
                reaches_end: true,
            },
            matches_case: false,
            conditions: Vec::new(),
        }
    }

    /// Whether every URL has to be tried on it.
    pub(in crate::rules) fn is_unindexed(&self) -> bool {
        self.host.is_none() && self.literal().is_empty()
    }

    /// The start of its longest run of plain characters, in lower case.
    fn literal(&self) -> Box<[u8]> {
        let FilterPattern::Wildcards { text, .. } = self.pattern else {
            return Box::default();
        };
        let longest = text.split(['*', '^']).max_by_key(|literal| literal.len());
        path::fold_case(longest.unwrap_or_default())
            .bytes()
            .take(MAX_LITERAL_LENGTH)
            .collect()
    }
}

impl FilterSet {
    pub(super) fn size(&self) -> usize {
        let search = self.search.as_ref().map_or(0, AhoCorasick::memory_usage);
        size_of_val(&*self.filters) + self.texts.size() + self.by_host.size() + search
    }

    pub(super) fn add(&mut self, filter: Filter, source: RuleLocation) -> Result<(), TrieFull> {
        let position = self.filters.len();
        match &filter.host {
            Some(name) => {
                let test = NonZeroU32::new(u32::try_from(position + 1).map_err(|_| TrieFull)?);
                let rule = StoredRule {
                    test,
                    source,
                    scope: HostScope::HostAndBelow,
                };
                self.by_host.insert(host::labels_from_root(name), rule)?
            }
            None if filter.is_unindexed() => self.unindexed.push(position),
            None => self.literals.push((filter.literal(), position)),
        }
        let pattern = match filter.pattern {
            FilterPattern::Regex(regex) => FilterPattern::Regex(regex),
            FilterPattern::Wildcards {
                text,
                anchor,
                reaches_end,
            } => {
                let folded = path::fold_case(text);
                let text = self
                    .texts
                    .push(if filter.matches_case { text } else { &folded })?;
                FilterPattern::Wildcards {
                    text,
                    anchor,
                    reaches_end,
                }
            }
        };
        self.filters.push(StoredFilter {
            pattern,
            matches_case: filter.matches_case,
            conditions: (!filter.conditions.is_empty()).then(|| Box::new(filter.conditions.into())),
            source,
        });
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        let literals = self.literals.iter().map(|(literal, _)| literal);
        let search = (!self.literals.is_empty()).then(|| AhoCorasick::new(literals));
        self.search = search.transpose().map_err(|_| TrieFull)?;
        self.by_host.flush()
    }

    pub(super) fn find(&self, query: &ListQuery) -> Option<RuleLocation> {
        Some(self.matching(query).next()?.source)
    }

    /// A filter that matches, is anchored at the host, and holds the URL's whole path, and perhaps its query.
    pub(super) fn find_spelling_out(
        &self,
        query: &ListQuery,
        with_query: bool,
    ) -> Option<RuleLocation> {
        let path = &query.url[Position::BeforePath..Position::AfterPath];
        let path_and_query = &query.url[Position::BeforePath..Position::AfterQuery];
        let spells_out = |filter: &&StoredFilter| {
            let FilterPattern::Wildcards { text, anchor, .. } = filter.pattern else {
                return false;
            };
            let text = self
                .texts
                .get(text)
                .trim_end_matches('^')
                .to_ascii_lowercase();
            let ends_in = |end: &str| text.ends_with(&end.to_ascii_lowercase());
            matches!(anchor, Anchor::Start | Anchor::AfterHost)
                && (ends_in(path_and_query) || !with_query && ends_in(path))
        };
        Some(self.matching(query).find(spells_out)?.source)
    }

    fn matching(&self, query: &ListQuery) -> impl Iterator<Item = &StoredFilter> {
        let mut candidates = self.unindexed.clone();
        let mut node = ROOT;
        for label in host::labels_from_root(query.parts.host) {
            let Some(child) = self.by_host.child(node, label) else {
                break;
            };
            node = child;
            let rules = self.by_host.values(node);
            candidates.extend(rules.filter_map(|rule| Some(rule.test?.get() as usize - 1)));
        }
        if let Some(search) = &self.search {
            let found = query
                .texts()
                .flat_map(|text| search.find_overlapping_iter(text.bytes(false)));
            candidates.extend(
                found.filter_map(|found| Some(self.literals.get(found.pattern().as_usize())?.1)),
            );
        }
        candidates.sort_unstable();
        candidates.dedup();
        let filters = candidates
            .into_iter()
            .filter_map(|position| self.filters.get(position));
        filters.filter(|filter| self.matches(filter, query))
    }

    fn matches(&self, filter: &StoredFilter, query: &ListQuery) -> bool {
        let covers_host = |conditions: &[HostCondition]| {
            let holding = conditions
                .iter()
                .filter(|one| host::is_within(query.parts.host, &one.domain));
            match holding.max_by_key(|one| one.domain.len()) {
                Some(closest) => closest.is_included,
                None => !conditions.iter().any(|one| one.is_included),
            }
        };
        filter
            .conditions
            .as_ref()
            .is_none_or(|conditions| covers_host(conditions))
            && query.texts().any(|url| match filter.pattern {
                FilterPattern::Regex(ref regex) => regex.is_match(url.bytes(true)),
                FilterPattern::Wildcards {
                    text,
                    anchor,
                    reaches_end,
                } => {
                    let pattern = Pattern {
                        text: self.texts.get(text),
                        anchor,
                        reaches_end,
                    };
                    pattern.matches(url.bytes(filter.matches_case), &url.host)
                }
            })
    }
}
