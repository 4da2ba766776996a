//! Java's regular expressions, which Nutch and Capek files are written in.
//!
//! A pattern is translated piece by piece, so that what Java means is either kept or refused.
//! `fancy_regex` backtracks only over back-references, look-around and atomic groups, and
//! gives all else to the linear-time engine.
//!
//! Three of Java's quirks are not copied. It refuses or misreads a look-behind with no bound on its
//! length, keeps a group's text from an attempt that failed, and never steps back between the
//! rounds of a possessive group.

mod analysis;
mod class;
mod cursor;
mod engine;
mod escape;
mod literal;
mod prefilter;
mod replacement;
mod translate;

use crate::files::Diagnostic;
use engine::Engine;
use literal::Literal;
pub(super) use prefilter::Clue;
pub(super) use replacement::{ReplaceError, Replacement};
use translate::{PercentEscapes, translate};

/// A compiled Java pattern. The text that it is matched against must hold no line break, since `.`
/// and `$` ignore Java's flags.
pub(super) struct Pattern {
    pub(super) clue: Clue,
    matcher: Matcher,
    negates: bool,
    is_ascii: bool,
}

/// How a [`Pattern`] is matched.
enum Matcher {
    Literal(Literal),
    Engine(Box<Engine>),
}

impl Pattern {
    pub(super) fn anywhere(source: &str) -> Result<Self, Diagnostic<'_>> {
        // A leading `.*` changes no verdict here, but would square the backtracking.
        let rest = source.strip_prefix(".*");
        Self::new(
            rest.filter(|rest| !rest.starts_with(['?', '+', '*', '{']))
                .unwrap_or(source),
            false,
        )
    }

    pub(super) fn whole(source: &str) -> Result<Self, Diagnostic<'_>> {
        Self::new(source, true)
    }

    /// `None` if the budget ran out.
    pub(super) fn matches(&self, text: &str) -> Option<bool> {
        match &self.matcher {
            Matcher::Literal(literal) => Some(literal.matches(text)),
            Matcher::Engine(_) if !self.clue.admits(text) => Some(false),
            Matcher::Engine(engine) if !engine.prefilter.admits(text) => Some(false),
            Matcher::Engine(engine) => engine.for_text(text)?.is_match(text).ok(),
        }
    }

    pub(super) fn matches_any<'a>(&self, texts: impl Iterator<Item = &'a str>) -> Option<bool> {
        let mut outcomes = texts.map(|text| self.matches(text));
        outcomes
            .find(|&outcome| outcome != Some(false))
            .unwrap_or(Some(false))
    }

    pub(super) fn matches_everything(&self) -> bool {
        matches!(&self.matcher, Matcher::Literal(literal) if literal.matches_everything())
    }

    /// Whether the pattern has a negative look-around, with which a spelling that its author did
    /// not think of matches where it should not.
    pub(super) fn negates(&self) -> bool {
        self.negates
    }

    /// Whether it has such a look-around and also text beyond ASCII, which only a decoded URL can
    /// hold.
    pub(super) fn negates_in_unicode(&self) -> bool {
        self.negates() && !self.is_ascii
    }

    fn new(source: &str, is_whole: bool) -> Result<Self, Diagnostic<'_>> {
        let matcher = match Literal::parse(source, is_whole) {
            Some(literal) => Matcher::Literal(literal),
            None => {
                let text = translate(source, PercentEscapes::AlsoDecoded)?.text;
                let text = if is_whole {
                    format!("^(?:{text})$")
                } else {
                    text
                };
                Matcher::Engine(Engine::new(source, &text)?.into())
            }
        };
        let (clue, negates) = match &matcher {
            Matcher::Literal(_) => (Clue::default(), false),
            Matcher::Engine(engine) => (engine.prefilter.clue(), engine.analysis.negates),
        };
        Ok(Self {
            clue,
            matcher,
            negates,
            is_ascii: source.is_ascii(),
        })
    }
}

#[cfg(test)]
mod tests;
