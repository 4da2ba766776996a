//! What the parsers of all formats share.

use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;

pub(in crate::rules) trait Parser {
    /// The line is trimmed and not blank. A flaw stops the start.
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>>;

    /// Called at the end of a file in which no line had a flaw.
    fn finish(self: Box<Self>, builder: &mut RulesetBuilder);
}

pub(super) const NO_USABLE_LINE: &str = "no line is a rule";

/// The first word, and the rest. A non-breaking space counts as a space.
pub(super) fn split_word(text: &str) -> (&str, &str) {
    let end = text.find(char::is_whitespace).unwrap_or(text.len());
    let (word, rest) = text.split_at_checked(end).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// Whether a line or a word starts a comment in go-camo's format.
pub(super) fn is_camo_comment(text: &str) -> bool {
    text.starts_with(['#', ';']) || text.starts_with("//")
}
