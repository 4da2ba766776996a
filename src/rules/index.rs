//! Finds a rule that matches a host and a path.
//!
//! A rule hangs in the trie under its domain's labels, last first, and then under the
//! path segments that its pattern spells out. A URL therefore meets neither the rules for
//! other hosts nor those for other directories. Path labels start from `/`, which no
//! domain label can be.

use super::glob;
use super::path::{self, Reading};
use super::rule::{Action, Reach, Rule, Source};
use super::trie::{Full, NodeId, ROOT, Span, Strings, Trie};
use crate::host;

#[derive(Default)]
pub(super) struct Index {
    trie: Trie<Entry>,
    patterns: Strings,
    rule_count: usize,
}

/// `Source` is spread out here, as its padding would cost four bytes a rule.
struct Entry {
    /// Empty for any path.
    pattern: Span,
    line: u32,
    file: u16,
    reach: Reach,
    comparison: Comparison,
}

#[derive(Clone, Copy)]
enum Comparison {
    Exact,
    Folded,
    LenientExact,
    LenientFolded,
}

impl Index {
    pub(super) fn rule_count(&self) -> usize {
        self.rule_count
    }

    pub(super) fn add(&mut self, rule: &Rule, source: Source) -> Result<(), Full> {
        let (as_sent, lenient) = match rule.ignore_case {
            true => (Comparison::Folded, Comparison::LenientFolded),
            false => (Comparison::Exact, Comparison::LenientExact),
        };
        let pattern = rule.path.map(path::spell_pattern).unwrap_or_default();
        self.insert(rule, source, &pattern, as_sent)?;
        // A path must pass in both readings, so without this twin an allow rule for
        // `/a%2Fb/*` would allow nothing.
        if rule.action == Action::Allow
            && let Some(pattern) = path::read_leniently(&pattern)
        {
            self.insert(rule, source, &pattern, lenient)?;
        }
        self.rule_count += 1;
        Ok(())
    }

    pub(super) fn find(&self, host: &str, path: &Reading) -> Option<Source> {
        let mut node = ROOT;
        for label in host::labels_from_root(host) {
            if let Some(source) = self.find_in_domain(node, Reach::Below, path) {
                return Some(source);
            }
            node = self.trie.child(node, label)?;
        }
        self.find_in_domain(node, Reach::Host, path)
    }

    fn insert(
        &mut self,
        rule: &Rule,
        Source { file, line }: Source,
        pattern: &str,
        comparison: Comparison,
    ) -> Result<(), Full> {
        let folded = path::fold_case(pattern);
        let compared = if rule.ignore_case { &folded } else { pattern };
        let pattern = self.patterns.push(compared)?;
        let entry = Entry {
            pattern,
            line,
            file,
            reach: rule.reach,
            comparison,
        };

        let domain = host::labels_from_root(&rule.host).filter(|label| !label.is_empty());
        let segments = folded.split_inclusive('/');
        let literal =
            segments.take_while(|segment| folded.starts_with('/') && !segment.contains('*'));
        self.trie.insert(domain.chain(literal), entry)
    }

    fn find_in_domain(&self, mut node: NodeId, wanted: Reach, path: &Reading) -> Option<Source> {
        let mut segments = path.folded().split_inclusive('/');
        loop {
            let mut entries = self.trie.values(node);
            if let Some(entry) = entries.find(|entry| self.matches(entry, wanted, path)) {
                return Some(Source {
                    file: entry.file,
                    line: entry.line,
                });
            }
            node = self.trie.child(node, segments.next()?)?;
        }
    }

    fn matches(&self, entry: &Entry, wanted: Reach, path: &Reading) -> bool {
        if entry.reach != wanted && entry.reach != Reach::HostAndBelow {
            return false;
        }
        let text = match entry.comparison {
            Comparison::LenientExact | Comparison::LenientFolded if !path.is_lenient() => {
                return false;
            }
            Comparison::Exact | Comparison::LenientExact => path.exact(),
            Comparison::Folded | Comparison::LenientFolded => path.folded(),
        };
        let pattern = self.patterns.get(entry.pattern);
        pattern.is_empty() || glob::matches(pattern, text)
    }
}
