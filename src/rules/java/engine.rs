//! A compiled pattern, held to a budget of work that takes a fraction of a second.

use std::sync::OnceLock;

use fancy_regex::{Expr, Regex, RegexBuilder};

use super::analysis::PatternAnalysis;
use super::prefilter::Prefilter;
use crate::files::Diagnostic;

/// The limit on backtracking in one search.
const MAX_BACKTRACK_STEPS: usize = 1_000_000;
/// The limit on steps times the length of the text, for a pattern in which each step may read all
/// of it.
const MAX_BYTES_READ: usize = 50_000_000;
/// The lengths of text that such a pattern is compiled for, since its budget of steps is fixed when
/// it is compiled.
const LENGTH_CLASSES: [usize; 5] = [128, 512, 2048, 8192, 32_768];
/// The limit on the bytes that a pattern's automaton caches.
const AUTOMATON_CACHE: usize = 256 << 10;

/// A pattern that `fancy_regex` runs.
pub(in crate::rules) struct Engine {
    pub(super) prefilter: Prefilter,
    first: Regex,
    /// The pattern for each longer class of text: the length above which it applies, its budget of
    /// steps, and the regex once it is needed. Empty if `first` does for any length.
    for_longer_texts: Vec<(usize, usize, OnceLock<Option<Regex>>)>,
    pub(super) analysis: PatternAnalysis,
}

impl Engine {
    pub(super) fn new<'a>(source: &'a str, translated: &str) -> Result<Self, Diagnostic<'a>> {
        // A pattern that cannot be parsed gets its error when it is compiled.
        let tree = Expr::parse_tree(translated).map_or(Expr::Empty, |tree| tree.expr);
        let analysis = PatternAnalysis::of(&tree);
        let [shortest, longer @ ..] = LENGTH_CLASSES;
        let (steps, for_longer_texts) = match analysis.has_costly_steps() {
            false => (MAX_BACKTRACK_STEPS, Vec::new()),
            true => {
                let classes = LENGTH_CLASSES.into_iter().zip(longer);
                (
                    MAX_BYTES_READ / shortest,
                    classes
                        .map(|(above, up_to)| (above, MAX_BYTES_READ / up_to, OnceLock::new()))
                        .collect(),
                )
            }
        };
        let first = compile(translated, steps).map_err(|error| {
            let cause = match error {
                // The error's position is left out, since it is one in the translated pattern.
                fancy_regex::Error::ParseError(_, cause) => cause.to_string(),
                other => other.to_string(),
            };
            let problem = format!("camod cannot run this pattern: {cause}");
            Diagnostic::new(source, problem, "write it more simply, or as several rules")
        })?;
        Ok(Self {
            prefilter: Prefilter::of(&tree),
            first,
            for_longer_texts,
            analysis,
        })
    }

    pub(super) fn for_text(&self, text: &str) -> Option<&Regex> {
        match self
            .for_longer_texts
            .iter()
            .rfind(|(above, ..)| text.len() > *above)
        {
            Some((_, steps, regex)) => regex
                .get_or_init(|| compile(self.first.as_str(), *steps).ok())
                .as_ref(),
            None => Some(&self.first),
        }
    }
}

fn compile(translated: &str, steps: usize) -> Result<Regex, fancy_regex::Error> {
    RegexBuilder::new(translated)
        .backtrack_limit(steps)
        .delegate_dfa_size_limit(AUTOMATON_CACHE)
        .backref_fold(Some(|character| character.to_ascii_lowercase()))
        .build()
}
