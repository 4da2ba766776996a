//! What the parsers of all formats share.

use std::net::IpAddr;

use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;

/// The parser of one file, which is fed its lines in order.
pub(in crate::rules) trait Parser {
    /// Reads a line that is trimmed and not blank. An error keeps the ruleset from loading.
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>>;

    /// Told of a line that is too long, by its start. False if that fails the file.
    fn skip_overlong(&mut self, _: Line, _: &mut RulesetBuilder) -> bool {
        false
    }

    /// Called at the end of a file in which no line had an error.
    fn finish(self: Box<Self>, builder: &mut RulesetBuilder);
}

/// The error for a file that has text but no rule.
pub(super) const NO_USABLE_LINE: &str = "no line is a rule";

/// The first word, and the rest. A non-breaking space counts as a space.
pub(super) fn split_word(text: &str) -> (&str, &str) {
    // In ASCII, bytes are searched much faster than characters.
    let end = match text.bytes().position(|byte| !byte.is_ascii_graphic()) {
        Some(end) if text.as_bytes().get(end) == Some(&b' ') => end,
        Some(_) => text.find(char::is_whitespace).unwrap_or(text.len()),
        None => text.len(),
    };
    let (word, rest) = text.split_at_checked(end).unwrap_or((text, ""));
    (word, rest.trim_start())
}

/// Whether a line or a word starts a comment in go-camo's format.
pub(super) fn is_camo_comment(text: &str) -> bool {
    text.starts_with(['#', ';']) || text.starts_with("//")
}

pub(super) fn is_address(word: &str) -> bool {
    let without_zone = word.split(['%']).next().unwrap_or(word);
    word == "0" || without_zone.parse::<IpAddr>().is_ok()
}

/// What precedes a `#` or a `;`.
pub(super) fn before_comment(text: &str) -> &str {
    let end = memchr::memchr2(b'#', b';', text.as_bytes());
    end.and_then(|end| text.get(..end)).unwrap_or(text)
}

/// How strongly a line speaks for a format.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Evidence {
    /// Counts only where no line is likely of any format.
    Faint,
    Likely,
    /// No other format has such a line, even by accident.
    Sure,
}
