//! What the parsers of all formats share.

use std::net::IpAddr;

use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::util::is_invisible;

/// The outcome of one line.
pub(super) type LineResult<'a> = Result<(), Diagnostic<'a>>;

/// The parser of one file, which is fed its lines in order.
pub(super) trait Parser {
    /// Reads a line that is not blank.
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a>;

    /// Called at the end of a file in which no line had an error.
    fn finish(self: Box<Self>, builder: &mut RulesetBuilder);

    /// Whether a line that starts with this word is no title.
    fn has_keyword(&self, _word: &str) -> bool {
        false
    }

    /// Whether it takes its lines untrimmed.
    fn keeps_spaces(&self) -> bool {
        false
    }
}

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

pub(super) fn is_address(word: &str) -> bool {
    let without_zone = word.split(['%']).next().unwrap_or(word);
    word == "0" || without_zone.parse::<IpAddr>().is_ok()
}

/// What precedes the first `mark`.
pub(super) fn before(text: &str, mark: u8) -> &str {
    let end = memchr::memchr(mark, text.as_bytes());
    end.and_then(|end| text.get(..end)).unwrap_or(text)
}

/// Whether a text holds anything like a host: a dot before a top-level domain, or an address.
pub(super) fn names_a_host(text: &str) -> bool {
    let starts_a_label = |after_dot: &str| {
        // Reports of abuse write `example[.]com`.
        let mut label = after_dot.trim_start_matches([']', ')']).chars();
        label.next().is_some_and(char::is_alphabetic)
            && label.next().is_some_and(char::is_alphanumeric)
    };
    let is_like_an_address = |run: &str| {
        let has_digits = run.contains(|character: char| character.is_ascii_hexdigit());
        has_digits && (run.matches('.').count() >= 3 || run.parse::<IpAddr>().is_ok())
    };
    let ends_an_address =
        |character: char| !character.is_ascii_hexdigit() && !".:".contains(character);
    text.split(['.', '。']).skip(1).any(starts_a_label)
        || text.split(ends_an_address).any(is_like_an_address)
}

/// Refuses a legacy code page and invisible characters, with which a rule looks right and never matches.
pub(super) fn check_characters(part: &str) -> LineResult<'_> {
    if part.is_ascii() {
        return Ok(());
    }
    if let Some(span) = part.matches(char::REPLACEMENT_CHARACTER).next() {
        return Err(Diagnostic::new(
            span,
            "these bytes are not UTF-8, so the encoding cannot be told",
            "camod does not guess a code page: save the file as UTF-8",
        ));
    }
    match part.matches(is_invisible).next() {
        Some(span) => Err(Diagnostic::new(
            span,
            "this character is invisible",
            "delete it, or if it is meant, write it as an escape such as %C2%A0",
        )),
        None => Ok(()),
    }
}

pub(super) fn two_lines(second: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        second,
        "this is two lines in one",
        "put a line end between them, which `>>` does not add; within one URL, write `://` as `%3A//`",
    )
}
