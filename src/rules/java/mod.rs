//! Java's regular expressions, which Nutch and Capek files are written in.
//!
//! A pattern is translated piece by piece, so that what Java means is either kept or refused.
//! `fancy_regex` backtracks only over back-references, look-around and atomic groups, and
//! gives all else to the linear-time engine.
//!
//! Three of Java's quirks are not copied. It refuses or misreads a look-behind with no bound on its
//! length, keeps a group's text from an attempt that failed, and never steps back between the
//! rounds of a possessive group.

mod class;
mod prefilter;
mod replacement;
mod translate;

use std::sync::OnceLock;

use fancy_regex::{Expr, LookAround, Regex, RegexBuilder};

use crate::files::Diagnostic;
use prefilter::{Clue, Prefilter};
pub(super) use replacement::{ReplaceError, Replacement};
use translate::{PercentEscapes, translate};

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
/// The largest count at which a repetition reads too little to matter.
const SHORT_REPETITION: usize = 16;

/// A compiled Java pattern. The text that it is matched against must hold no line break, since `.`
/// and `$` ignore Java's flags.
pub(super) struct Pattern {
    matcher: Matcher,
    /// Whether it has a negative look-around, with which a spelling that its author did not think
    /// of matches where it should not.
    pub(super) negates: bool,
    is_ascii: bool,
}

/// How a [`Pattern`] is matched.
enum Matcher {
    Literal(Literal),
    Engine(Clue, Box<Engine>),
}

impl Pattern {
    pub(super) fn anywhere(source: &str) -> Result<Self, Diagnostic<'_>> {
        match source.strip_prefix(".*") {
            // A leading `.*` changes no verdict here, but would square the backtracking.
            Some(rest) if !rest.starts_with(['?', '+', '*', '{']) => Self::new(rest, false),
            _ => Self::new(source, false),
        }
    }

    pub(super) fn whole(source: &str) -> Result<Self, Diagnostic<'_>> {
        Self::new(source, true)
    }

    fn new(source: &str, is_whole: bool) -> Result<Self, Diagnostic<'_>> {
        let matcher = if let Some(literal) = Literal::parse(source, is_whole) {
            Matcher::Literal(literal)
        } else {
            let mut translated = translate(source, PercentEscapes::AlsoDecoded)?.text;
            if is_whole {
                translated = format!("^(?:{translated})$");
            }
            let engine = Engine::new(source, &translated)?;
            Matcher::Engine(engine.prefilter.clue(), engine.into())
        };
        Ok(Self {
            negates: matches!(&matcher, Matcher::Engine(_, engine) if engine.analysis.negates),
            matcher,
            is_ascii: source.is_ascii(),
        })
    }

    /// `None` if the budget ran out.
    fn matches(&self, text: &str) -> Option<bool> {
        match &self.matcher {
            Matcher::Literal(literal) => Some(literal.matches(text)),
            Matcher::Engine(clue, engine) if clue.admits(text) && engine.prefilter.admits(text) => {
                engine.regex_for(text)?.is_match(text).ok()
            }
            Matcher::Engine(..) => Some(false),
        }
    }

    /// `None` if the budget ran out.
    pub(super) fn matches_any<'a>(&self, texts: impl Iterator<Item = &'a str>) -> Option<bool> {
        for text in texts {
            if self.matches(text)? {
                return Some(true);
            }
        }
        Some(false)
    }

    pub(super) fn matches_everything(&self) -> bool {
        matches!(&self.matcher, Matcher::Literal(literal) if literal.matches_everything())
    }

    /// Whether it has a negative look-around and also text beyond ASCII, which only a decoded URL can
    /// hold.
    pub(super) fn negates_in_unicode(&self) -> bool {
        self.negates && !self.is_ascii
    }
}

/// A pattern that is plain text, perhaps anchored at either end, as most are. It takes a hundredth of an
/// automaton's memory.
struct Literal {
    text: Box<str>,
    at_start: bool,
    at_end: bool,
}

impl Literal {
    /// Reads text with `^` or `.*` before it, and `$` or `.*` after it.
    fn parse(source: &str, is_whole: bool) -> Option<Self> {
        let (rest, at_start) = match (source.strip_prefix('^'), source.strip_prefix(".*")) {
            (Some(rest), _) => (rest, true),
            (_, Some(rest)) => (rest, false),
            _ => (source, is_whole),
        };
        let is_escapable = |next: &char| next.is_ascii_punctuation() && *next != '%';
        let mut text = String::new();
        let mut characters = rest.chars();
        let at_end = loop {
            match characters.as_str() {
                "" => break is_whole,
                "$" => break true,
                ".*" | ".*$" => break false,
                _ => {}
            }
            match characters.next()? {
                '\\' => text.push(characters.next().filter(is_escapable)?),
                special if "^$.|?*+()[{%".contains(special) => return None,
                ordinary => text.push(ordinary),
            }
        };
        Some(Self {
            text: text.into(),
            at_start,
            at_end,
        })
    }

    fn matches(&self, subject: &str) -> bool {
        let text = &*self.text;
        match (self.at_start, self.at_end) {
            (true, true) => subject == text,
            (true, false) => subject.starts_with(text),
            (false, true) => subject.ends_with(text),
            (false, false) => subject.contains(text),
        }
    }

    fn matches_everything(&self) -> bool {
        self.text.is_empty() && !(self.at_start && self.at_end)
    }
}

/// A pattern that `fancy_regex` runs, held to a budget of work that takes a fraction of a second.
struct Engine {
    prefilter: Prefilter,
    regex: Regex,
    /// The pattern for each of the longer [`LENGTH_CLASSES`], once it is needed. Empty if `regex` does for
    /// any length.
    for_longer_texts: Vec<OnceLock<Option<Regex>>>,
    analysis: Analysis,
}

impl Engine {
    fn new<'a>(source: &'a str, translated: &str) -> Result<Self, Diagnostic<'a>> {
        // A pattern that cannot be parsed gets its error when it is compiled.
        let tree = Expr::parse_tree(translated).map_or(Expr::Empty, |tree| tree.expr);
        let mut analysis = Analysis::default();
        analysis.visit(&tree, Surroundings::default());
        let [shortest, longer @ ..] = LENGTH_CLASSES;
        let (steps, longer_classes) = if analysis.has_costly_steps() {
            (MAX_BYTES_READ / shortest, longer.len())
        } else {
            (MAX_BACKTRACK_STEPS, 0)
        };
        let regex = compile(translated, steps).map_err(|error| {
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
            regex,
            for_longer_texts: vec![OnceLock::new(); longer_classes],
            analysis,
        })
    }

    /// The regex whose budget suits the length of a text.
    fn regex_for(&self, text: &str) -> Option<&Regex> {
        let classes = LENGTH_CLASSES.array_windows().zip(&self.for_longer_texts);
        for (&[above, up_to], regex) in classes.rev() {
            if text.len() > above {
                let compile = || compile(self.regex.as_str(), MAX_BYTES_READ / up_to).ok();
                return regex.get_or_init(compile).as_ref();
            }
        }
        Some(&self.regex)
    }
}

fn compile(translated: &str, steps: usize) -> Result<Regex, fancy_regex::Error> {
    RegexBuilder::new(translated)
        .backtrack_limit(steps)
        .delegate_dfa_size_limit(AUTOMATON_CACHE)
        .backref_fold(Some(|character| character.to_ascii_lowercase()))
        .build()
}

/// What the structure of a translated pattern says about running it.
#[derive(Default)]
struct Analysis {
    /// For each capturing group, whether it lies in a look-around, or in a repetition of
    /// something that can be empty. There Java and `fancy_regex` keep different attempts.
    groups_unlike_java: Vec<bool>,
    /// Whether it holds a negative look-around.
    negates: bool,
    backtracks: bool,
    scans_inside: bool,
    ends_in_a_scan: bool,
}

/// The kinds of group that enclose a part of a pattern.
#[derive(Clone, Copy, Default)]
struct Surroundings {
    is_unlike_java: bool,
    is_atomic: bool,
}

impl Analysis {
    /// Whether one step back may be followed by a pass over the whole text, which the
    /// engine does not count.
    fn has_costly_steps(&self) -> bool {
        self.backtracks && (self.scans_inside || self.ends_in_a_scan)
    }

    fn visit(&mut self, expr: &Expr, mut surroundings: Surroundings) {
        match expr {
            Expr::Group(_) => self.groups_unlike_java.push(surroundings.is_unlike_java),
            Expr::Repeat { child, hi, .. } => {
                surroundings.is_unlike_java |= *hi > 1 && may_be_empty(child);
                self.ends_in_a_scan |= *hi > SHORT_REPETITION;
                self.scans_inside |= *hi > SHORT_REPETITION && surroundings.is_atomic;
            }
            Expr::LookAround(_, kind) => {
                self.negates |=
                    matches!(kind, LookAround::LookAheadNeg | LookAround::LookBehindNeg);
                surroundings.is_unlike_java = true;
                surroundings.is_atomic = true;
            }
            Expr::AtomicGroup(_) => surroundings.is_atomic = true,
            _ => {}
        }
        for child in expr.children_iter() {
            self.visit(child, surroundings);
        }
        if let Expr::LookAround(..) | Expr::AtomicGroup(_) | Expr::Backref { .. } = expr {
            self.backtracks = true;
            self.ends_in_a_scan = false;
        }
    }
}

fn may_be_empty(expr: &Expr) -> bool {
    match expr {
        Expr::Any { .. } | Expr::Literal { .. } | Expr::Delegate { .. } => false,
        Expr::Repeat { lo: 0, .. } | Expr::LookAround(..) => true,
        Expr::Alt(branches) => branches.iter().any(may_be_empty),
        _ => expr.children_iter().all(may_be_empty),
    }
}

#[cfg(test)]
mod tests;
