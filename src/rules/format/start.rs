//! The start of a file: its comments and titles, and then the first rule, which fixes its format.

use super::blocklist::{Header, Syntax};
use super::parser::{names_a_host, split_word};
use super::{camo, capek, nutch};
use crate::files::{Line, Lines, ReadError};
use crate::rules::file::{Format, Prefixes};

/// The last line that can be a table's header. Looking for one is slow.
const MAX_HEADER_LINE: u32 = 1000;

/// What the start of a file, or its prefix, says about the rest.
pub(in crate::rules) struct Start {
    pub(in crate::rules) format: Format,
    /// The number of the first line that is neither a comment nor a title.
    pub(super) first_rule: u32,
    /// Whether it says that it is an Adblock list, in which any word is a filter.
    pub(super) is_adblock: bool,
    pub(super) table: Option<Header>,
}

/// The titles so far, by the numbers of their lines.
#[derive(Default)]
struct Titles {
    first: Option<u32>,
    about_allowing: Option<u32>,
    /// One such as `Domains`, which is a table's header unless another follows.
    header: Option<Header>,
}

impl Start {
    pub(in crate::rules) fn of(mut lines: Lines, prefixes: Prefixes) -> Result<Self, ReadError> {
        let mut above = Titles::default();
        while let Some((number, line)) = lines.next_short_text()? {
            let text = line.trim();
            let syntax = Syntax::of(text);
            let header = if number <= MAX_HEADER_LINE {
                Header::of(&line)
            } else {
                None
            };
            match header {
                Some(header) if header.has_one_name => above.header = Some(header),
                Some(header) => return Ok(Self::of_table(number, header, prefixes)),
                None if text.is_empty() || syntax == Syntax::Comment => {}
                None if is_title(text, syntax, prefixes) => above.note(number, text),
                None => {
                    return Ok(Self::of_rule(
                        Line { number, text },
                        syntax,
                        above,
                        prefixes,
                    ));
                }
            }
        }
        // With no rule below it, a title is more likely a broken one.
        Ok(Self {
            format: prefixes.format.unwrap_or(Format::Blocklist),
            first_rule: above.first.unwrap_or(u32::MAX),
            is_adblock: false,
            table: None,
        })
    }

    fn of_table(number: u32, header: Header, prefixes: Prefixes) -> Self {
        Self {
            format: prefixes.format.unwrap_or(Format::Blocklist),
            first_rule: number,
            is_adblock: false,
            table: Some(header),
        }
    }

    fn of_rule(line: Line, syntax: Syntax, above: Titles, prefixes: Prefixes) -> Self {
        let is_list = prefixes.is_list_alone() || prefixes.covers_subdomains;
        let format = match prefixes.format {
            Some(forced) => forced,
            None if is_list => Format::Blocklist,
            None => format_of(line.text, syntax),
        };
        let is_adblock = matches!(syntax, Syntax::AdblockHeader | Syntax::AdblockTitle);
        let is_plain_list = format == Format::Blocklist && !is_adblock;
        // These titles go to the parser, which cannot use them. An error page is mostly such lines, and
        // entries under `allow:` would do the opposite.
        let doubtful = match above.header {
            Some(header) if is_plain_list => return Self::of_table(line.number, header, prefixes),
            _ if is_plain_list && prefixes.is_download => above.first,
            _ if is_plain_list && !prefixes.is_except => above.about_allowing,
            _ => None,
        };
        Self {
            format,
            first_rule: doubtful.unwrap_or(line.number),
            is_adblock,
            table: None,
        }
    }
}

impl Titles {
    fn note(&mut self, number: u32, title: &str) {
        self.first.get_or_insert(number);
        let words = title
            .trim_start_matches(|first: char| !first.is_alphabetic())
            .to_ascii_lowercase();
        if words.starts_with("allow") || words.starts_with("whitelist") {
            self.about_allowing = Some(number);
        }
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
        let is_ornament = ["==", "--", "**", "__", "~~", ","]
            .iter()
            .any(|it| word.starts_with(it));
        return is_ornament || is_a_word && !word.trim_end_matches('.').contains(['.', '/', '*']);
    }
    let (value, _) = split_word(rest);
    let is_date = value.starts_with(|first: char| first.is_ascii_digit());
    let has_pattern = matches!(rest, "all" | "localhost")
        || !is_date && value.contains(['*', '/', '\\', '[', '{', '+', '^']);
    match nutch::KEYWORDS.find(word) {
        Some(nutch::NutchKeyword::Deny { .. }) => false,
        _ => !has_pattern || format_of(text, syntax) == Format::Blocklist,
    }
}
