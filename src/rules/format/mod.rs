//! The formats that rules are written in.
//!
//! The `start` of a file fixes its format. After that each line is judged alone, and is a rule, a harmless
//! skip or an error.

mod blocklist;
mod camo;
mod capek;
mod name;
mod nutch;
mod parser;
mod start;

use super::builder::RulesetBuilder;
use super::file::Format;
use crate::files::{Diagnostic, Line, ReadError, Source};
use blocklist::{ListParser, TableParser};
use parser::{Parser, split_word};
pub(super) use start::Start;

/// The reader of one file, which gives each line from the first rule on to the parser of its format.
pub(super) struct Reader {
    parser: Box<dyn Parser>,
    first_rule: u32,
    /// Whether a line that is too long can only be a filter that camod cannot honour, or is a stranger's.
    skips_long_lines: bool,
}

impl Reader {
    pub(super) fn new(
        start: Start,
        source: &mut Source,
        builder: &mut RulesetBuilder,
    ) -> Result<Self, ReadError> {
        let parser: Box<dyn Parser> = match start.format {
            Format::Nutch => Box::<nutch::NutchParser>::default(),
            Format::Capek => Box::<capek::CapekParser>::default(),
            Format::Camo | Format::Blocklist => {
                let list = ListParser::new(source, start.is_adblock, builder)?;
                match start.table {
                    Some(header) => Box::new(TableParser::new(header, list)),
                    None => Box::new(list),
                }
            }
        };
        Ok(Self {
            parser,
            first_rule: start.first_rule,
            skips_long_lines: start.is_adblock || builder.prefixes.is_published(),
        })
    }

    /// Reads a line as it stands in the file.
    pub(super) fn read(&mut self, line: Line, builder: &mut RulesetBuilder) {
        let trimmed = Line {
            text: line.text.trim(),
            ..line
        };
        if trimmed.text.is_empty() {
            return;
        }
        builder.file.is_blank = false;
        if !builder.prefixes.is_published()
            && let Err(diagnostic) = check_is_one_line(trimmed.text)
        {
            return builder.reject(trimmed, diagnostic);
        }
        // A line such as `Domain example` passes for a title, until the next shows the file to be Nutch's.
        let is_read =
            line.number >= self.first_rule || self.parser.has_keyword(split_word(trimmed.text).0);
        let line = if self.parser.keeps_spaces() {
            line
        } else {
            trimmed
        };
        if is_read && let Err(diagnostic) = self.parser.read(line, builder) {
            builder.reject(line, diagnostic);
        }
    }

    pub(super) fn skip_long_line(
        &self,
        number: u32,
        builder: &mut RulesetBuilder,
    ) -> Result<(), ReadError> {
        if !self.skips_long_lines {
            return Err(ReadError::LongLine(number));
        }
        let text = "…";
        let problem = "the line is longer than 64 KiB";
        let diagnostic = Diagnostic::new(text, problem, "no entry is that long");
        builder.skip(Line { number, text }, &diagnostic);
        Ok(())
    }

    pub(super) fn finish(self, builder: &mut RulesetBuilder) {
        self.parser.finish(builder);
    }
}

/// Refuses two lines in one, as `>>` makes them when a file lacks its last line end. The first would mean
/// something else, and the second nothing.
fn check_is_one_line(line: &str) -> Result<(), Diagnostic<'_>> {
    for mark in memchr::memchr2_iter(b':', b'|', line.as_bytes()) {
        let (before, after) = line.split_at_checked(mark).unwrap_or_default();
        if let Some(first) = first_of_two(before, after) {
            return Err(parser::two_lines(line.get(first.len()..).unwrap_or(line)));
        }
    }
    Ok(())
}

/// What stands before a URL, a rule or a filter that starts in the middle of a word, around a `:` or a `|`.
fn first_of_two<'a>(before: &'a str, after: &str) -> Option<&'a str> {
    let ends_in_a_word = |text: &str| text.ends_with(|last: char| last.is_ascii_alphanumeric());
    if after.starts_with("://") {
        let first = before
            .strip_suffix("https")
            .or(before.strip_suffix("http"))?;
        // A URL may hold another, after an escape such as `%3D` or a pattern's `\b`.
        let is_escape = matches!(first.as_bytes(), [.., b'%', _, _] | [.., b'\\', _]);
        return (ends_in_a_word(first) && !is_escape).then_some(first);
    }
    if !after.starts_with("||") && !after.starts_with("|s|") {
        return None;
    }
    let Some(first) = before.strip_suffix("deny").or(before.strip_suffix("allow")) else {
        return (ends_in_a_word(before) && after.ends_with('^')).then_some(before);
    };
    let is_only_a_mark = first.trim_start_matches(['#', '!', ';', '/']).is_empty();
    let is_apart = first.ends_with(|last: char| last.is_whitespace() || "`'\"(|".contains(last));
    (!is_only_a_mark && !is_apart).then_some(first)
}
