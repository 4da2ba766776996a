//! Rules for a host and a path, and the index that finds one for a URL.
//!
//! A rule is stored in the trie under its domain's labels, last first, and then under the literal
//! path segments that its glob starts with. A URL is therefore tested against neither the rules for
//! other hosts nor those for other directories. Path labels start from `/`, which no domain label
//! can be.

use std::sync::Arc;

use super::file::RuleLocation;
use super::java::Pattern;
use super::path;
use super::spellings::Query;
use super::trie::{Node, ROOT, StoredRule, Trie, TrieFull};
use crate::net::host;

/// The allow rules or the deny rules of a ruleset, searchable by host and path.
#[derive(Default)]
pub(super) struct RuleIndex {
    trie: Trie,
    tests: Vec<PathTest>,
    /// The bytes of all globs among the tests.
    glob_size: usize,
    pub(super) rule_count: usize,
}

/// A rule that allows or denies some paths of some hosts.
pub(super) struct Rule<'a> {
    pub(super) action: Action,
    /// The host in its [canonical spelling](crate::net::host). Empty for the root, below which
    /// every host lies.
    pub(super) host: &'a str,
    pub(super) scope: HostScope,
    pub(super) paths: PathMatcher<'a>,
}

/// What a rule does to the URLs that it matches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Allow,
    Deny,
}

/// Which hosts a rule covers: the one that it names, those below it, or both.
#[derive(Clone, Copy, Debug, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum HostScope {
    Host,
    Below,
    HostAndBelow,
}

/// Which paths a rule covers.
pub(super) enum PathMatcher<'a> {
    All,
    /// The glob is as it was typed.
    Glob {
        glob: &'a str,
        ignore_case: bool,
    },
    Pattern(PathPattern),
}

/// A regular expression for a path, and perhaps for its query too.
#[derive(Clone)]
pub(super) struct PathPattern {
    pub(super) pattern: Arc<Pattern>,
    pub(super) with_query: bool,
}

/// The rule that a search has found, or whose pattern ran out of budget.
pub(super) struct RuleMatch {
    pub(super) source: RuleLocation,
    pub(super) is_over_budget: bool,
}

/// The test that a rule makes on a path, once the trie has led to the rule.
enum PathTest {
    Glob(PathGlob),
    Pattern(PathPattern),
}

/// A glob in the spelling of [`path`].
struct PathGlob {
    glob: Box<str>,
    ignore_case: bool,
    /// Whether it is only for a path as a lenient origin reads it.
    is_lenient: bool,
}

impl RuleIndex {
    pub(super) fn size(&self) -> usize {
        self.trie.size() + size_of_val(&*self.tests) + self.glob_size
    }

    pub(super) fn add(&mut self, rule: &Rule, source: RuleLocation) -> Result<(), TrieFull> {
        self.rule_count += 1;
        let (glob, ignore_case) = match &rule.paths {
            PathMatcher::All => return self.insert(rule, source, "", None),
            PathMatcher::Pattern(pattern) => {
                let test = PathTest::Pattern(pattern.clone());
                return self.insert(rule, source, "", Some(test));
            }
            PathMatcher::Glob { glob, ignore_case } => (path::spell_pattern(glob), *ignore_case),
        };
        let mut add_glob = |glob: &str, is_lenient| {
            let folded = path::fold_case(glob);
            let glob = Box::from(if ignore_case { &folded } else { glob });
            self.glob_size += folded.len();
            let test = PathTest::Glob(PathGlob {
                glob,
                ignore_case,
                is_lenient,
            });
            self.insert(rule, source, &folded, Some(test))
        };
        add_glob(&glob, false)?;
        // A path must be allowed both as sent and as a lenient origin reads it, so an allow
        // rule for `/a%2Fb/*` also gets a twin for `/a/b/*`.
        if rule.action == Action::Allow
            && let Some(twin) = path::read_leniently(&glob)
        {
            add_glob(&twin, true)?;
        }
        Ok(())
    }

    /// Makes the added rules findable. It must follow the last `add`.
    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        self.trie.flush()
    }

    /// The first rule that matches. The host's own rules come first, then those of ever shorter
    /// domains, each in the order of writing.
    pub(super) fn find(&self, query: &Query) -> Option<RuleMatch> {
        self.find_below(ROOT, host::labels_from_root(query.host), query)
    }

    fn insert(
        &mut self,
        rule: &Rule,
        source: RuleLocation,
        folded_glob: &str,
        test: Option<PathTest>,
    ) -> Result<(), TrieFull> {
        let domain = host::labels_from_root(rule.host).filter(|label| !label.is_empty());
        let is_literal = |segment: &&str| folded_glob.starts_with('/') && !segment.contains('*');
        let segments = folded_glob.split_inclusive('/').take_while(is_literal);
        let mut stored = StoredRule {
            test: None,
            source,
            scope: rule.scope,
        };
        if let Some(test) = test {
            stored.test = Some(self.tests.len());
            self.tests.push(test);
        }
        self.trie.insert(domain.chain(segments), stored)
    }

    /// It recurses no deeper than a rule's name has labels.
    fn find_below<'a>(
        &self,
        domain: Node,
        mut labels: impl Iterator<Item = &'a str>,
        query: &Query,
    ) -> Option<RuleMatch> {
        use HostScope::{Below, Host, HostAndBelow};
        let Some(label) = labels.next() else {
            let own = self.find_in(domain, &[Host], query);
            return own.or_else(|| self.find_in(domain, &[HostAndBelow], query));
        };
        if let Some(child) = self.trie.child(domain, label)
            && let Some(closer) = self.find_below(child, labels, query)
        {
            return Some(closer);
        }
        self.find_in(domain, &[Below, HostAndBelow], query)
    }

    /// Searches one domain's rules, from its node down along the path.
    fn find_in(&self, mut node: Node, scopes: &[HostScope], query: &Query) -> Option<RuleMatch> {
        let mut segments = query.path.text.folded().split_inclusive('/');
        loop {
            for rule in self.trie.rules(node) {
                if !scopes.contains(&rule.scope) {
                    continue;
                }
                let matches = self.matches(&rule, query);
                if matches != Some(false) {
                    return Some(RuleMatch {
                        source: rule.source,
                        is_over_budget: matches.is_none(),
                    });
                }
            }
            node = self.trie.child(node, segments.next()?)?;
        }
    }

    /// Whether a rule's path test holds. `None` if a pattern's budget ran out.
    fn matches(&self, rule: &StoredRule, query: &Query) -> Option<bool> {
        let Some(position) = rule.test else {
            return Some(true);
        };
        match self.tests.get(position)? {
            PathTest::Glob(test) if test.is_lenient && !query.path.is_lenient => Some(false),
            PathTest::Glob(test) => {
                let path = query.path.text.get(test.ignore_case);
                Some(path::glob_matches(&test.glob, path))
            }
            // A pattern is tried on all spellings at once, the lenient ones included, when the path
            // as sent is judged.
            PathTest::Pattern(_) if query.path.is_lenient => Some(false),
            PathTest::Pattern(test) => {
                let needs_decoded = test.pattern.negates_in_unicode();
                let spellings = query.spellings.all().iter();
                let suited = spellings.filter(|spelling| spelling.is_decoded || !needs_decoded);
                let texts = suited.map(|spelling| spelling.text(test.with_query));
                test.pattern.matches_any(texts)
            }
        }
    }
}
