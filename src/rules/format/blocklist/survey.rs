//! What must be known of a whole list before its first line can be read.

use std::collections::HashMap;

use super::adblock::TypedFilter;
use super::mastodon::{Row, Table};
use super::shape::{self, Shape};

/// The number of filters with more than a host that show an Adblock list which has lost its header.
const MIN_RICH_FILTERS: usize = 20;

/// The findings of a first pass over a file, in which each line is taken as one of a block list.
#[derive(Default)]
pub(in crate::rules) struct Survey {
    /// The lines that are not comments.
    lines: usize,
    /// Those that are entries of some syntax, usable or not.
    pub(in crate::rules) entries: usize,
    plain_entries: usize,
    filters: usize,
    rich_filters: usize,
    has_adblock_header: bool,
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
            None if self.entries > 0 || is_like_a_rule => false,
            None => {
                self.table = Table::of_header(text);
                self.has_table()
            }
        };
        self.entries += usize::from(is_row);
        is_row
    }

    pub(in crate::rules) fn has_table(&self) -> bool {
        self.table.is_some()
    }

    /// Notes any other line. True if it is of a block list, usable or not.
    pub(in crate::rules) fn note(&mut self, text: &str) -> bool {
        let (shape, first, rest) = shape::of(text);
        let is_entry = match shape {
            Shape::Comment => return false,
            Shape::AdblockHeader => {
                self.has_adblock_header = true;
                return true;
            }
            Shape::Word if shape::is_plain(first) => first.as_bytes().contains(&b'.'),
            Shape::Word => first.contains(['.', ':']) && !first.contains(['|', ',', ';']),
            Shape::Other => first.starts_with("||") || first.starts_with("@@"),
            _ => true,
        };
        self.lines += 1;
        self.entries += usize::from(is_entry);
        match shape {
            Shape::Filter | Shape::Cosmetic => self.note_filter(text, first),
            Shape::Word | Shape::Fragment | Shape::Other
                if first.starts_with(['+', '-']) && (rest.is_empty() || first.len() > 1) =>
            {
                self.signed_lines += 1
            }
            Shape::Word | Shape::Fragment if is_regex(first) => self.regex_lines += 1,
            Shape::Fragment => {}
            Shape::MastodonRow => _ = self.table.get_or_insert_default().read(text),
            _ => self.plain_entries += usize::from(is_entry),
        }
        is_entry
    }

    /// Whether this is a list for an ad blocker, in which any odd word is a filter.
    pub(super) fn is_adblock(&self) -> bool {
        self.has_adblock_header || self.rich_filters >= MIN_RICH_FILTERS
    }

    /// Whether a piece of a URL is a filter here. Among plain entries, it is a title or a broken name.
    pub(super) fn takes_fragment(&self, word: &str) -> bool {
        self.is_adblock()
            || word.starts_with(['/', '?', '&'])
                && (self.rich_filters > 0 || self.plain_entries == 0)
    }

    /// What is wrong, and what to use instead, if the file is in a format that is not read.
    pub(in crate::rules) fn foreign_format(&self) -> Option<&'static str> {
        match () {
            () if self.has_adblock_header || self.filters > 0 => None,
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
        self.filters += 1;
        if shape::whole_host_filter(first).is_some()
            || first.strip_prefix("||").is_some_and(shape::is_plain)
        {
            self.plain_entries += 1;
            return;
        }
        self.rich_filters += 1;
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
