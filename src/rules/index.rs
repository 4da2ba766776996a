//! Finds a rule that matches a host and a path.
//!
//! A rule is stored in the trie under its domain's labels, last first, and then under the literal
//! path segments that its glob starts with. A URL is therefore tested against neither the rules for
//! other hosts nor those for other directories. Path labels start from `/`, which no domain label
//! can be.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::java::{Clue, Pattern};
use super::path::NormalisedPath;
use super::rule::{Action, HostScope, PathMatcher, Rule, RuleLocation, StoredRule};
use super::spellings::PathSpellings;
use super::trie::{Node, ROOT, Span, Strings, Trie, TrieFull};
use super::{glob, path};
use crate::net::host;

/// The allow rules or the deny rules of a ruleset, searchable by host and path.
#[derive(Default)]
pub(super) struct RuleIndex {
    trie: Trie<StoredRule>,
    tests: Vec<PathTest>,
    globs: Strings,
    /// Each has its clue beside it, so that most are ruled out without being fetched from memory.
    patterns: Vec<(Clue, Arc<Pattern>)>,
    rule_count: usize,
}

/// The parts of a URL that an index is searched by.
pub(super) struct IndexQuery<'a> {
    pub(super) host: &'a str,
    pub(super) path: &'a NormalisedPath<'a>,
    pub(super) spellings: &'a PathSpellings<'a>,
}

/// The rule that a search has found, or whose pattern ran out of budget.
pub(super) struct RuleMatch {
    pub(super) source: RuleLocation,
    pub(super) is_over_budget: bool,
}

/// The test that a rule makes on a path, once the trie has led to the rule.
enum PathTest {
    Glob {
        glob: Span,
        ignore_case: bool,
        is_lenient: bool,
    },
    Pattern {
        position: usize,
        with_query: bool,
    },
}

impl RuleIndex {
    pub(super) fn rule_count(&self) -> usize {
        self.rule_count
    }

    pub(super) fn size(&self) -> usize {
        self.trie.size()
            + size_of_val(&*self.tests)
            + size_of_val(&*self.patterns)
            + self.globs.size()
    }

    pub(super) fn add(&mut self, rule: &Rule, source: RuleLocation) -> Result<(), TrieFull> {
        self.rule_count += 1;
        match rule.paths {
            PathMatcher::All => self.insert(rule, source, "", None),
            PathMatcher::Pattern {
                ref pattern,
                with_query,
            } => {
                let position = self.patterns.len();
                self.patterns.push((pattern.clue, Arc::clone(pattern)));
                let test = PathTest::Pattern {
                    position,
                    with_query,
                };
                self.insert(rule, source, "", Some(test))
            }
            PathMatcher::Glob { glob, ignore_case } => {
                let glob = path::spell_pattern(glob);
                // A path must be allowed both as sent and as a lenient origin reads it, so an allow
                // rule for `/a%2Fb/*` also gets a twin for `/a/b/*`.
                let twin = (rule.action == Action::Allow)
                    .then(|| path::read_leniently(&glob))
                    .flatten();
                for (glob, is_lenient) in [(&*glob, false)]
                    .into_iter()
                    .chain(twin.as_deref().map(|twin| (twin, true)))
                {
                    let folded = path::fold_case(glob);
                    let glob = self.globs.push(if ignore_case { &folded } else { glob })?;
                    self.insert(
                        rule,
                        source,
                        &folded,
                        Some(PathTest::Glob {
                            glob,
                            ignore_case,
                            is_lenient,
                        }),
                    )?;
                }
                Ok(())
            }
        }
    }

    /// Makes the added rules findable. It must follow the last `add`.
    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        self.trie.flush()
    }

    /// The first rule that matches. The host's own rules come first, then those of ever shorter
    /// domains, each in the order of writing.
    pub(super) fn find(&self, query: &IndexQuery) -> Option<RuleMatch> {
        self.find_from(ROOT, &mut host::labels_from_root(query.host), query)
    }

    fn insert(
        &mut self,
        rule: &Rule,
        source: RuleLocation,
        folded_glob: &str,
        test: Option<PathTest>,
    ) -> Result<(), TrieFull> {
        let domain = host::labels_from_root(rule.host).filter(|label| !label.is_empty());
        let segments = folded_glob.split_inclusive('/');
        let literal =
            segments.take_while(|segment| folded_glob.starts_with('/') && !segment.contains('*'));
        let has_test = test.is_some();
        self.tests.extend(test);
        let index = u32::try_from(self.tests.len()).map_err(|_| TrieFull)?;
        let entry = StoredRule {
            test: NonZeroU32::new(index).filter(|_| has_test),
            source,
            scope: rule.scope,
        };
        self.trie.insert(domain.chain(literal), entry)
    }

    /// Searches below a node. It recurses no deeper than a rule's name has labels.
    fn find_from<'a>(
        &self,
        node: Node,
        labels: &mut impl Iterator<Item = &'a str>,
        query: &IndexQuery,
    ) -> Option<RuleMatch> {
        let (closer, scopes) = match labels.next() {
            None => (
                self.find_in_domain(node, &[HostScope::Host], query),
                &[HostScope::HostAndBelow][..],
            ),
            Some(label) => {
                let child = self.trie.child(node, label);
                (
                    child.and_then(|child| self.find_from(child, labels, query)),
                    &[HostScope::Below, HostScope::HostAndBelow][..],
                )
            }
        };
        closer.or_else(|| self.find_in_domain(node, scopes, query))
    }

    fn find_in_domain(
        &self,
        mut node: Node,
        scopes: &[HostScope],
        query: &IndexQuery,
    ) -> Option<RuleMatch> {
        let mut segments = query.path.folded().split_inclusive('/');
        loop {
            for entry in self
                .trie
                .values(node)
                .filter(|entry| scopes.contains(&entry.scope))
            {
                let matches = self.matches(&entry, query);
                if matches != Some(false) {
                    return Some(RuleMatch {
                        source: entry.source,
                        is_over_budget: matches.is_none(),
                    });
                }
            }
            node = self.trie.child(node, segments.next()?)?;
        }
    }

    /// Whether a rule's path test holds. `None` if a pattern's budget ran out.
    fn matches(
        &self,
        entry: &StoredRule,
        IndexQuery {
            path, spellings, ..
        }: &IndexQuery,
    ) -> Option<bool> {
        let Some(index) = entry.test else {
            return Some(true);
        };
        match *self.tests.get(index.get() as usize - 1)? {
            PathTest::Glob {
                is_lenient: true, ..
            } if !path.is_lenient() => Some(false),
            PathTest::Glob {
                glob, ignore_case, ..
            } => {
                let text = if ignore_case {
                    path.folded()
                } else {
                    path.exact()
                };
                Some(glob::matches(self.globs.get(glob), text))
            }
            // A pattern is tried on all spellings at once, the lenient ones included, when the path
            // as sent is judged.
            PathTest::Pattern { .. } if path.is_lenient() => Some(false),
            PathTest::Pattern {
                position,
                with_query,
            } => {
                let (clue, pattern) = self.patterns.get(position)?;
                let suited = spellings
                    .all()
                    .filter(|spelling| clue.admits(spelling.text(with_query)))
                    .filter(|spelling| spelling.is_decoded || !pattern.negates_in_unicode());
                pattern.matches_any(suited.map(|spelling| spelling.text(with_query)))
            }
        }
    }
}
