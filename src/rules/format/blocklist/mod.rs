//! Block lists, in the many syntaxes that they are published in. One file may mix them.
//!
//! A [`Survey`] of the file comes first. Each line is then read by its `shape`.

mod adblock;
mod conditions;
mod filter_line;
mod list;
mod mastodon;
mod options;
mod plain;
mod shape;
mod survey;
mod zone;

use std::borrow::Cow;

use super::parser::{Parser, before_comment, is_address};
use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::rule::HostScope;
use conditions::Conditions;
use list::{LineResult, List, not_for_images};
use mastodon::{Row, Table};
use plain::no_entry;
use shape::Shape;
pub(in crate::rules) use survey::Survey;
use zone::Zone;

/// The parser of block lists.
pub(super) struct BlocklistParser {
    list: List,
    /// The table, once a line has shown the file to be Mastodon's.
    table: Option<Table>,
    zone: Zone,
    conditions: Conditions,
    /// The number of pieces of URLs that the file starts with.
    leading_fragments: usize,
    has_begun: bool,
}

/// What a line would be in a block list, as far as a file of go-camo's rules needs to know.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum LineKind {
    /// A comment, a title or other prose.
    Remark,
    BareName,
    OtherEntry,
}

impl Parser for BlocklistParser {
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        // A failed download can hold a line that looks like a name.
        if line.text.starts_with('<')
            && (!self.has_begun || is_html(line.text))
            && self.table.is_none()
        {
            return Err(Diagnostic::new(
                line.text,
                "this is a web page, not a list",
                "download the list again, as plain text",
            ));
        }
        self.has_begun = true;
        if !self.is_in_quotes() {
            if let Err(warning) = self.conditions.read(line.text) {
                builder.warn(line, &warning);
            }
            if self.conditions.leaves_out() {
                builder.file.not_for_images += usize::from(!line.text.starts_with('!'));
                return Ok(());
            }
        }
        if let Err(diagnostic) = self.add_line(line, builder) {
            self.list.skipped.add(line, &diagnostic, builder);
        }
        Ok(())
    }

    fn skip_overlong(&mut self, start: Line, builder: &mut RulesetBuilder) -> bool {
        let help = "no entry is that long";
        let diagnostic = Diagnostic::new(start.text, "the line is longer than 64 KiB", help);
        self.list.skipped.add(start, &diagnostic, builder);
        // A web page may be one long line.
        !start.text.starts_with('<')
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        if self.conditions.leaves_out() {
            builder.warn_of_file("an `!#if` has no `!#endif`, so all lines after it are left out");
        }
        if self.is_in_quotes() {
            builder
                .fail_file("a quoted field is never closed, so the table is cut short or damaged");
        }
        self.list.skipped.report(builder);
    }
}

impl BlocklistParser {
    pub(super) fn new(survey: Survey, builder: &mut RulesetBuilder) -> Self {
        Self {
            list: List::new(survey, builder),
            table: None,
            zone: Zone::default(),
            conditions: Conditions::default(),
            leading_fragments: 0,
            has_begun: false,
        }
    }

    pub(super) fn has_table(&self) -> bool {
        self.table.is_some()
    }

    /// Whether the next line goes on with a comment in a table, and so may hold any text.
    pub(super) fn is_in_quotes(&self) -> bool {
        self.table.as_ref().is_some_and(|table| table.is_in_quotes)
    }

    fn add_line<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        let (mut shape, first, rest) = shape::of(line.text);
        if self.zone.is_in_parentheses
            && (shape == Shape::Other || shape == Shape::Word && !first.contains('.'))
        {
            shape = Shape::Zone;
        }
        if shape == Shape::MastodonRow {
            self.table.get_or_insert_default();
        } else if matches!(shape, Shape::Comment | Shape::Word | Shape::Other)
            && !shape::is_plain(line.text)
            && let Some(table) = Table::of_header(line.text)
        {
            self.table = Some(table);
            return Ok(());
        }
        if let Some(table) = &mut self.table {
            match table.read(line.text) {
                Row::Foreign => {}
                Row::Refuses(domain) => {
                    return self
                        .list
                        .add_host(line, domain, HostScope::HostAndBelow, builder);
                }
                row => {
                    builder.file.not_for_images += usize::from(matches!(row, Row::Allows));
                    return Ok(());
                }
            }
        }
        let has_filters = self.list.survey.has_filters();
        let names = match shape {
            Shape::Comment if has_filters && first.len() > 2 && shape::is_cosmetic(first) => {
                return not_for_images(builder);
            }
            Shape::Comment | Shape::AdblockHeader => return Ok(()),
            Shape::Cosmetic => return not_for_images(builder),
            Shape::Hosts => return self.list.add_hosts(line, first, rest, builder),
            Shape::Network => {
                return self.list.add_network(line, before_comment(first), builder);
            }
            Shape::Filter => return self.list.add_filter(line, builder),
            Shape::Url | Shape::Word if has_filters && !could_be_a_name(first) => {
                return self.add_entry_or_filter(line, first, builder);
            }
            Shape::Url => return self.list.add_url(line, first, builder),
            Shape::Word => return self.list.add_word(line, first, builder),
            Shape::Fragment if has_filters || first.starts_with("*.") && first.ends_with('^') => {
                return self.list.add_filter(line, builder);
            }
            // After a rule of another kind, it is a title or a broken name.
            Shape::Fragment
                if first.starts_with(['/', '?', '&'])
                    && builder.file.rule_count == self.leading_fragments =>
            {
                self.list.add_filter(line, builder)?;
                self.leading_fragments = builder.file.rule_count;
                return Ok(());
            }
            Shape::Fragment | Shape::MastodonRow | Shape::Other => return Err(no_entry(line.text)),
            Shape::Dnsmasq => zone::dnsmasq(first)?,
            Shape::Unbound => zone::unbound(line.text)?,
            Shape::Zone => match self.zone.read(line.text)? {
                Some((Cow::Borrowed(name), scope)) => {
                    return self.list.add_host(line, name, scope, builder);
                }
                // A name that `$ORIGIN` has completed is no part of the line, so no message can point at it.
                Some((Cow::Owned(name), scope)) => {
                    let is_added =
                        name.is_ascii() && self.list.add_host(line, &name, scope, builder).is_ok();
                    return is_added.then_some(()).ok_or_else(|| no_entry(line.text));
                }
                None => return Ok(()),
            },
        };
        // One broken name does not keep the others on its line from being blocked.
        let outcomes = names
            .into_iter()
            .map(|(name, scope)| self.list.add_host(line, name, scope, builder));
        outcomes.fold(Ok(()), Result::and)
    }

    /// Adds a word that is a plain entry to some lists, and a filter to others. Only a header takes the
    /// plain meaning away, so that no filter which is added to the file can.
    fn add_entry_or_filter<'a>(
        &mut self,
        line: Line<'a>,
        word: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        if self.list.survey.has_adblock_header {
            return self.list.add_filter(line, builder);
        }
        let as_entry = match word.contains("://") {
            true => self.list.add_url(line, word, builder),
            false => self.list.add_word(line, word, builder),
        };
        let is_filter_too = self.list.survey.declares_filters()
            || word.starts_with(['-', '_'])
            || word.contains('^');
        match as_entry {
            Ok(()) if !is_filter_too => Ok(()),
            _ => self.list.add_filter(line, builder).or(as_entry),
        }
    }
}

impl LineKind {
    pub(super) fn of(text: &str) -> Self {
        match shape::of(text) {
            (Shape::Comment | Shape::Other, ..) => Self::Remark,
            (Shape::Word, word, _) => match before_comment(word) {
                word if !word.contains(['.', '。']) && !is_address(word) || word.contains('|') => {
                    Self::Remark
                }
                word if word.starts_with(['.', '*']) || word.contains('/') => Self::OtherEntry,
                _ => Self::BareName,
            },
            _ => Self::OtherEntry,
        }
    }
}

/// Whether a word of an Adblock list is a name or a title, if perhaps a broken one, and no filter.
fn could_be_a_name(word: &str) -> bool {
    let name = word.strip_prefix("*.").unwrap_or(word);
    name.starts_with(char::is_alphanumeric) && !name.contains(['/', '?', '&', '=', '^', '*'])
        || !word.contains(char::is_alphanumeric)
}

fn is_html(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    ["<!doctype", "<html", "<body"]
        .iter()
        .any(|tag| text.starts_with(tag))
}
