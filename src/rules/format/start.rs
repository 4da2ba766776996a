//! The start of a file: its comments and titles, and then the first rule, which fixes its format.

use super::blocklist::{Header, Syntax};
use super::parser::{names_a_host, split_word};
use super::{camo, capek, nutch};
use crate::files::{Lines, ReadError};
use crate::rules::file::{Format, Prefixes};

/// What the start of a file, or its prefix, says about the rest.
pub(in crate::rules) struct Start {
    pub(in crate::rules) format: Format,
    /// The number of the first line that is neither a comment nor a title.
    pub(super) first_rule: u32,
    /// Whether it says that it is an Adblock list, in which any word is a filter.
    pub(super) is_adblock: bool,
    pub(super) table: Option<Header>,
}

impl Start {
    pub(in crate::rules) fn of(mut lines: Lines, prefixes: Prefixes) -> Result<Self, ReadError> {
        let mut first_title = None;
        while let Some((number, line)) = lines.next_short_text()? {
            let text = line.trim();
            let syntax = Syntax::of(text);
            let is_adblock = syntax == Syntax::AdblockHeader || is_adblock_title(text);
            let table = Header::of(&line);
            if !is_adblock && table.is_none() {
                if text.is_empty() || syntax == Syntax::Comment {
                    continue;
                }
                if is_title(text, syntax, prefixes) {
                    first_title.get_or_insert(number);
                    continue;
                }
            }
            let format = match (prefixes.format, &table) {
                (Some(forced), _) => forced,
                (None, Some(_)) => Format::Blocklist,
                (None, None) if prefixes.is_list_alone() || prefixes.covers_subdomains => {
                    Format::Blocklist
                }
                (None, None) => format_of(text, syntax),
            };
            // The titles of a download count as skipped, since an error page is mostly such lines.
            let counts_titles = prefixes.is_download && !is_adblock && table.is_none();
            return Ok(Self {
                format,
                first_rule: if counts_titles {
                    first_title.unwrap_or(number)
                } else {
                    number
                },
                is_adblock,
                table,
            });
        }
        // With no rule below it, a title is more likely a broken one.
        Ok(Self {
            format: prefixes.format.unwrap_or(Format::Blocklist),
            first_rule: first_title.unwrap_or(u32::MAX),
            is_adblock: false,
            table: None,
        })
    }
}

/// The format of a first rule. For a mistyped one, it is that whose error will help most.
fn format_of(text: &str, syntax: Syntax) -> Format {
    let (word, _) = split_word(text);
    match syntax {
        Syntax::Rule => Format::Camo,
        Syntax::Other if word.contains(['.', ':']) => Format::Blocklist,
        Syntax::Other if camo::KEYWORDS.find(word).is_some() => Format::Camo,
        Syntax::Other if nutch::KEYWORDS.nearest(word).is_some() => Format::Nutch,
        Syntax::Other if capek::KEYWORDS.nearest(word).is_some() => Format::Capek,
        _ => Format::Blocklist,
    }
}

/// Whether a line is `! Title:`, which the lists of uBlock Origin and AdGuard have in place of a header.
fn is_adblock_title(text: &str) -> bool {
    let key = text.strip_prefix('!').and_then(|rest| rest.split_once(':'));
    key.is_some_and(|(key, _)| key.trim().eq_ignore_ascii_case("title"))
}

/// Whether a line could refuse or allow nothing, however it was meant.
fn is_title(text: &str, syntax: Syntax, prefixes: Prefixes) -> bool {
    if !matches!(syntax, Syntax::Word | Syntax::Other) || text.contains('|') || names_a_host(text) {
        return false;
    }
    let (word, rest) = split_word(text);
    if syntax == Syntax::Word {
        let is_top_level_domain = psl::suffix(word.as_bytes()).is_some_and(|it| it.is_known());
        if prefixes.covers_subdomains && is_top_level_domain {
            return false;
        }
        let is_a_word =
            word.starts_with(|first: char| first.is_alphanumeric() || "[<\"".contains(first));
        let is_ornament = ["==", "--", "**", "__", "~~"]
            .iter()
            .any(|it| word.starts_with(it));
        return is_ornament || is_a_word && !word.trim_end_matches('.').contains(['.', '/', '*']);
    }
    let has_pattern = rest.contains(['*', '/', '\\', '[', '{', '+', '^']);
    match nutch::KEYWORDS.find(word) {
        Some(nutch::NutchKeyword::Deny { .. }) => false,
        _ => !has_pattern || format_of(text, syntax) == Format::Blocklist,
    }
}
