//! The Adblock filters that are more than a host, and how they are matched.
//!
//! A filter that starts with a whole host is found through a trie, and any other by its longest
//! literal, all of which are sought in one pass. So a URL meets few filters, however many there are.
//!
//! Brave's `adblock` crate would not do: it is under the MPL, is by default for one thread, and
//! could not share the trie of hosts.

use std::iter;
use std::ops::Range;

use aho_corasick::AhoCorasick;
use memchr::memmem;
use regex::bytes::Regex;
use url::{Position, Url};

use crate::net::host;
use crate::rules::file::RuleLocation;
use crate::rules::index::HostScope;
use crate::rules::path;
use crate::rules::spellings::Query;
use crate::rules::trie::{ROOT, StoredRule, Trie, TrieFull};

/// The limit on the part of a literal that is sought, in bytes. Each takes a state of the search.
const MAX_LITERAL_LENGTH: usize = 24;

/// A set of filters.
#[derive(Default)]
pub(super) struct FilterSet {
    filters: Vec<(Filter, RuleLocation)>,
    /// The bytes of all their patterns.
    text_size: usize,
    /// The position of each filter that has a host.
    by_host: Trie,
    /// The literal of each filter that has no host, and that filter's position.
    literals: Vec<(Box<[u8]>, usize)>,
    search: Option<AhoCorasick>,
    /// The positions of the filters that have neither, and so meet every URL.
    unindexed: Vec<usize>,
}

impl FilterSet {
    pub(super) fn size(&self) -> usize {
        let search = self.search.as_ref().map_or(0, AhoCorasick::memory_usage);
        size_of_val(&*self.filters) + self.text_size + self.by_host.size() + search
    }

    pub(super) fn add(
        &mut self,
        host: Option<&str>,
        filter: Filter,
        source: RuleLocation,
    ) -> Result<(), TrieFull> {
        let position = self.filters.len();
        if let Some(host) = host {
            let rule = StoredRule {
                test: Some(position),
                source,
                scope: HostScope::HostAndBelow,
            };
            self.by_host.insert(host::labels_from_root(host), rule)?;
        } else if let Some(literal) = filter.literal() {
            self.literals.push((literal, position));
        } else {
            self.unindexed.push(position);
        }
        if let FilterPattern::Wildcards(pattern) = &filter.pattern {
            self.text_size += pattern.text.len();
        }
        self.filters.push((filter, source));
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        if !self.literals.is_empty() {
            let literals = self.literals.iter().map(|(literal, _)| literal);
            self.search = Some(AhoCorasick::new(literals).map_err(|_| TrieFull)?);
        }
        self.by_host.flush()
    }

    pub(super) fn find(&self, query: &Query) -> Option<RuleLocation> {
        self.matching(query).next().map(|&(_, source)| source)
    }

    /// Whether a filter that matches holds the URL's whole path, and perhaps its query.
    pub(super) fn spell_out(&self, query: &Query, with_query: bool) -> bool {
        self.matching(query)
            .any(|(filter, _)| filter.spells_out(query.url, with_query))
    }

    /// The filters that match, in the order of writing.
    fn matching(&self, query: &Query) -> impl Iterator<Item = &(Filter, RuleLocation)> {
        let mut candidates = self.unindexed.clone();
        let mut node = ROOT;
        for label in host::labels_from_root(query.host) {
            let Some(child) = self.by_host.child(node, label) else {
                break;
            };
            node = child;
            candidates.extend(self.by_host.rules(node).filter_map(|rule| rule.test));
        }
        if let Some(search) = &self.search {
            for url in query.texts() {
                for found in search.find_overlapping_iter(url.text.folded()) {
                    let literal = self.literals.get(found.pattern().as_usize());
                    candidates.extend(literal.map(|&(_, position)| position));
                }
            }
        }
        candidates.sort_unstable();
        candidates.dedup();
        candidates
            .into_iter()
            .filter_map(|position| self.filters.get(position))
            .filter(|(filter, _)| filter.matches(query))
    }
}

/// A network filter, without the host that it may start with.
pub(crate) struct Filter {
    pub(crate) pattern: FilterPattern,
    pub(crate) conditions: Box<[HostCondition]>,
}

/// What a filter looks for in a URL.
pub(crate) enum FilterPattern {
    Wildcards(Wildcards),
    Regex(Box<Regex>),
}

/// A domain in `$to` or `$denyallow`, which a filter is limited to or leaves out.
pub(crate) struct HostCondition {
    pub(crate) domain: String,
    pub(crate) is_included: bool,
}

impl Filter {
    /// The filter for a name with stars in it, and for all below those hosts.
    pub(crate) fn for_hosts(glob: &str) -> Self {
        let pattern = Wildcards {
            text: path::fold_case(glob.trim_matches('.')).into(),
            anchor: Anchor::WithinHost,
            reaches_end: true,
            ignore_case: true,
        };
        Self {
            pattern: FilterPattern::Wildcards(pattern),
            conditions: Box::default(),
        }
    }

    /// The start of its longest run of plain characters, in lower case. `None` if it has none.
    pub(crate) fn literal(&self) -> Option<Box<[u8]>> {
        let FilterPattern::Wildcards(pattern) = &self.pattern else {
            return None;
        };
        let runs = pattern.text.split(['*', '^']).filter(|run| !run.is_empty());
        let longest = runs.max_by_key(|run| run.len())?;
        let folded = if pattern.ignore_case {
            longest
        } else {
            &path::fold_case(longest)
        };
        Some(folded.bytes().take(MAX_LITERAL_LENGTH).collect())
    }

    fn matches(&self, query: &Query) -> bool {
        if !self.covers(query.host) {
            return false;
        }
        query.texts().any(|url| match &self.pattern {
            FilterPattern::Regex(regex) => regex.is_match(url.text.exact.as_bytes()),
            FilterPattern::Wildcards(pattern) => {
                pattern.matches(url.text.get(pattern.ignore_case).as_bytes(), &url.host)
            }
        })
    }

    /// Whether its conditions hold for a host. The closest domain decides.
    fn covers(&self, name: &str) -> bool {
        let conditions = self.conditions.iter();
        let holding = conditions.filter(|condition| host::is_within(name, &condition.domain));
        match holding.max_by_key(|condition| condition.domain.len()) {
            Some(closest) => closest.is_included,
            None => !self.conditions.iter().any(|other| other.is_included),
        }
    }

    /// Whether it is anchored at the host, and ends in the URL's whole path, and perhaps its query.
    fn spells_out(&self, url: &Url, with_query: bool) -> bool {
        let FilterPattern::Wildcards(pattern) = &self.pattern else {
            return false;
        };
        let text = pattern.text.trim_end_matches('^').to_ascii_lowercase();
        let ends_in = |end: &str| text.ends_with(&end.to_ascii_lowercase());
        let path_and_query = &url[Position::BeforePath..Position::AfterQuery];
        matches!(pattern.anchor, Anchor::Start | Anchor::AfterHost)
            && (ends_in(path_and_query) || !with_query && ends_in(url.path()))
    }
}

/// A pattern in which `*` is any run of characters, and `^` is one separator or the end of the URL.
pub(crate) struct Wildcards {
    /// In lower case, if case is ignored.
    pub(crate) text: Box<str>,
    pub(crate) anchor: Anchor,
    /// Whether it was followed by `|`.
    pub(crate) reaches_end: bool,
    pub(crate) ignore_case: bool,
}

/// Where in a URL a pattern must start.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Anchor {
    Anywhere,
    /// `|`
    Start,
    /// `||`: at one of the host's labels.
    Label,
    /// The same, for a pattern that also has to end within the host.
    WithinHost,
    /// Right after the host, for the rest of a filter whose `||host` has been matched already.
    AfterHost,
}

impl Wildcards {
    /// Each piece between stars is matched as early as it can be, so nothing backtracks.
    fn matches(&self, url: &[u8], host: &Range<usize>) -> bool {
        let url = match self.anchor {
            Anchor::WithinHost => url.get(..host.end).unwrap_or_default(),
            _ => url,
        };
        let starts_label =
            |&index: &usize| index == host.start || url.get(index - 1) == Some(&b'.');
        let mut pieces = self.text.as_bytes().split(|&byte| byte == b'*').peekable();
        let mut anchor = self.anchor;
        let mut from = 0;
        while let Some(piece) = pieces.next() {
            let may_end_early = !self.reaches_end || pieces.peek().is_some();
            let end_from =
                |start| end_of(piece, url, start).filter(|&end| may_end_early || end == url.len());
            let end = match anchor {
                Anchor::Anywhere => starts_of(piece, url, from).find_map(end_from),
                Anchor::Start => end_from(0),
                Anchor::Label | Anchor::WithinHost => {
                    host.clone().filter(starts_label).find_map(end_from)
                }
                Anchor::AfterHost => end_from(host.end),
            };
            let Some(end) = end else { return false };
            anchor = Anchor::Anywhere;
            from = end;
        }
        true
    }
}

/// The places from `from` on where the text before a piece's first `^` occurs.
fn starts_of(piece: &[u8], url: &[u8], mut from: usize) -> impl Iterator<Item = usize> {
    let literal = piece.split(|&byte| byte == b'^').next().unwrap_or(piece);
    iter::from_fn(move || {
        let start = from + memmem::find(url.get(from..)?, literal)?;
        from = start + 1;
        Some(start)
    })
}

/// Where a piece ends, if it matches at `index`.
fn end_of(piece: &[u8], url: &[u8], mut index: usize) -> Option<usize> {
    for &wanted in piece {
        match url.get(index) {
            None if wanted == b'^' => {}
            Some(&byte) if byte == wanted || wanted == b'^' && is_separator(byte) => index += 1,
            _ => return None,
        }
    }
    Some(index)
}

fn is_separator(byte: u8) -> bool {
    byte.is_ascii() && !byte.is_ascii_alphanumeric() && !matches!(byte, b'_' | b'-' | b'.' | b'%')
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use regex::Regex;

    use super::*;

    proptest! {
        #![proptest_config(crate::util::seeded_cases(300))]

        #[test]
        fn a_pattern_agrees_with_its_regular_expression(
            text in "[ab./*^]{0,5}",
            (anchor, start) in prop::sample::select(&[
                (Anchor::Anywhere, ""),
                (Anchor::Start, "^"),
                (Anchor::Label, r"^b://(a\.)?"),
                (Anchor::AfterHost, r"^b://a\.b"),
            ][..]),
            reaches_end: bool,
            paths in prop::collection::vec("[ab./?]{0,6}", 20),
        ) {
            let middle = text.replace('.', r"\.").replace('*', ".*").replace('^', "([:/?]|$)");
            let oracle = Regex::new(&[start, &middle, if reaches_end { "$" } else { "" }].concat()).unwrap();
            for url in paths.iter().map(|path| format!("b://a.b/{path}")) {
                let pattern = Wildcards { text: text.as_str().into(), anchor, reaches_end, ignore_case: false };
                prop_assert_eq!(pattern.matches(url.as_bytes(), &(4..7)), oracle.is_match(&url), "{}", url);
            }
        }
    }
}
