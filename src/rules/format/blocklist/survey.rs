//! What must be known of a whole list before its first line can be read.
//!
//! No count decides what a line means. One can only make the whole file an error.

use std::collections::HashMap;

use super::adblock::TypedFilter;
use super::conditions::Conditions;
use super::mastodon::{Row, Table};
use super::shape::{self, Shape};
use crate::rules::format::parser::before_comment;

/// The findings of a first pass over a file, in which each line is taken as one of a block list.
#[derive(Default)]
pub(in crate::rules) struct Survey {
    /// The lines that are not comments.
    lines: usize,
    /// Whether any is an entry of some syntax, usable or not.
    pub(in crate::rules) has_entries: bool,
    has_any_filter: bool,
    /// Whether a filter is more than a host.
    has_rich_filter: bool,
    pub(super) has_adblock_header: bool,
    /// Whether it has `! Title:`, as the Adblock lists that leave out their header do.
    has_title: bool,
    /// Whether a filter names a path below a host, which a name server could not see.
    pub(super) is_for_browsers: bool,
    conditions: Conditions,
    /// The lines that start as those of Nutch's regex-urlfilter do.
    signed_lines: usize,
    /// The lines that look like Pi-hole's regular expressions.
    regex_lines: usize,
    table: Option<Table>,
    pub(super) has_exceptions: bool,
    /// The options of each `$badfilter` line, by its pattern.
    pub(super) bad_filters: HashMap<String, Vec<String>>,
}

impl Survey {
    /// Notes a line if it is of Mastodon's table. One that looks like a rule is so only in quotes.
    pub(in crate::rules) fn note_row(&mut self, text: &str, is_like_a_rule: bool) -> bool {
        let is_row = match &mut self.table {
            Some(table) if is_like_a_rule && !table.is_in_quotes => false,
            Some(table) => !matches!(table.read(text), Row::Foreign),
            None if self.has_entries || is_like_a_rule => false,
            None => {
                self.table = Table::of_header(text);
                self.table.is_some()
            }
        };
        self.has_entries |= is_row;
        is_row
    }

    /// Notes any other line. True if it is of a block list, usable or not.
    pub(in crate::rules) fn note(&mut self, text: &str) -> bool {
        let (shape, first, rest) = shape::of(text);
        let is_entry = match shape {
            Shape::Comment => {
                self.has_title |= text.starts_with("! Title:");
                let _ = self.conditions.read(text);
                return false;
            }
            _ if self.conditions.leaves_out() => {
                self.has_entries = true;
                return true;
            }
            Shape::AdblockHeader => {
                (self.has_adblock_header, self.has_entries) = (true, true);
                return true;
            }
            Shape::Word if shape::is_plain(first) => first.as_bytes().contains(&b'.'),
            Shape::Word => {
                let word = before_comment(first);
                word.contains(['.', ':', '。']) && !word.contains(['|', ','])
            }
            Shape::Other => first.starts_with("||") || first.starts_with("@@"),
            _ => true,
        };
        self.lines += 1;
        self.has_entries |= is_entry;
        match shape {
            Shape::Filter | Shape::Cosmetic => self.note_filter(text, first),
            Shape::Word | Shape::Fragment | Shape::Other
                if first.starts_with(['+', '-']) && (rest.is_empty() || first.len() > 1) =>
            {
                self.signed_lines += 1
            }
            Shape::Word | Shape::Fragment if is_regex(first) => self.regex_lines += 1,
            Shape::MastodonRow => _ = self.table.get_or_insert_default().read(text),
            _ => {}
        }
        is_entry
    }

    /// Whether a doubtful line is a filter here, and not a title or a broken name.
    pub(super) fn has_filters(&self) -> bool {
        self.has_adblock_header || self.has_rich_filter
    }

    /// Whether the file also says that it is an Adblock list.
    pub(super) fn declares_filters(&self) -> bool {
        self.has_adblock_header || self.has_title && self.has_rich_filter
    }

    /// What is wrong, and what to use instead, if the file is in a format that is not read.
    pub(in crate::rules) fn foreign_format(&self) -> Option<&'static str> {
        match () {
            () if self.has_adblock_header || self.has_any_filter => None,
            () if 2 * self.signed_lines > self.lines => Some(
                "this is Nutch's regex-urlfilter format, which camod does not read; use Nutch's urlfilter-fast, or Capek's `valid` and `invalid` lines",
            ),
            () if 2 * self.regex_lines > self.lines => Some(
                "these are Pi-hole's regular expressions, which camod does not read; use a list of names with the prefix `domains:`, Adblock filters, or Capek's `invalid` lines",
            ),
            () => None,
        }
    }

    fn note_filter(&mut self, text: &str, first: &str) {
        self.has_any_filter = true;
        if shape::whole_host_filter(first).is_some()
            || first.strip_prefix("||").is_some_and(shape::is_plain)
        {
            return;
        }
        self.has_rich_filter = true;
        self.is_for_browsers |= first.starts_with("||") && first.contains('/');
        self.has_exceptions |= first.starts_with("@@");
        if let Some(filter) = TypedFilter::of(text).filter(TypedFilter::is_bad_filter) {
            let options = self.bad_filters.entry(filter.pattern.into()).or_default();
            options.push(filter.canonical_options());
        }
    }
}

fn is_regex(word: &str) -> bool {
    !shape::is_plain(word)
        && !word.starts_with('/')
        && (word.starts_with(['^', '('])
            || word.starts_with(".*")
            || word.starts_with(".+")
            || word.contains(r"\.")
            || word.ends_with('$'))
}
