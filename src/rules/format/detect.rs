//! Tells a file's format from its lines.
//!
//! A block list skips what it cannot use, so a mistyped file of another format must not
//! pass for one. Nor may a stray line make a downloaded list fail as another format.

use super::parser::{is_camo_comment, split_word};
use super::{blocklist, camo, capek, nutch};
use crate::files::{Lines, ReadError};
use crate::rules::file::Format;

/// The formats in rising order of strictness. In a tie, the later one wins.
const FORMATS: [Format; 4] = [
    Format::Blocklist,
    Format::Capek,
    Format::Nutch,
    Format::Camo,
];

/// How strongly a line speaks for a format.
#[derive(Clone, Copy, PartialEq)]
enum Evidence {
    /// Counts only where no line is likely of any format.
    Faint,
    Likely,
    /// No other format has such a line, even by accident.
    Sure,
}

pub(in crate::rules) fn detect(lines: Lines) -> Result<Format, ReadError> {
    let mut tallies = FORMATS.map(|format| (format, [0_u32; 3]));
    let is_camo = lines.find_map(|line| {
        let (format, evidence) = evidence_in(line.text)?;
        let (_, [sure, likely, faint]) = tallies.iter_mut().find(|tally| tally.0 == format)?;
        *match evidence {
            Evidence::Sure => sure,
            Evidence::Likely => likely,
            Evidence::Faint => faint,
        } += 1;
        // go-camo skips every line without a `|`, so one of its rules settles the format.
        (format == Format::Camo && evidence == Evidence::Sure).then_some(())
    })?;
    let leader = tallies.into_iter().max_by_key(|tally| tally.1);
    Ok(leader
        .filter(|_| is_camo.is_none())
        .map_or(Format::Camo, |tally| tally.0))
}

fn evidence_in(text: &str) -> Option<(Format, Evidence)> {
    if is_camo_comment(text) {
        return None;
    }
    if let Some(evidence) = evidence_of_camo(text) {
        return Some((Format::Camo, evidence));
    }
    if blocklist::resembles(text) {
        return Some((Format::Blocklist, Evidence::Likely));
    }
    let (word, rest) = split_word(text);
    let (value, _) = split_word(rest);
    let likely_if = |is_likely| {
        if is_likely {
            Evidence::Likely
        } else {
            Evidence::Faint
        }
    };
    Some(
        match (nutch::KEYWORDS.find(word), capek::KEYWORDS.find(word)) {
            (Some(nutch::NutchKeyword::Deny { .. }), _) => (Format::Nutch, Evidence::Sure),
            (Some(nutch::NutchKeyword::BlockStart(_)), _) => {
                (Format::Nutch, likely_if(value.contains('.')))
            }
            (_, Some(capek::CapekKeyword::Filter { .. })) if value.contains(".*") => {
                (Format::Capek, Evidence::Sure)
            }
            (_, Some(capek::CapekKeyword::Filter { .. })) => {
                (Format::Capek, likely_if(value.contains([':', '\\', '+'])))
            }
            (_, Some(_)) => (Format::Capek, likely_if(!value.is_empty())),
            _ => (nearest_format(text), Evidence::Faint),
        },
    )
}

fn evidence_of_camo(text: &str) -> Option<Evidence> {
    let (word, rest) = text.split_at_checked(memchr::memchr(b'|', text.as_bytes())?)?;
    let word = word.trim_end();
    if camo::KEYWORDS.find(word).is_some() {
        return Some(Evidence::Sure);
    }
    let has_fields = !word.is_empty() && !word.starts_with('!') && rest.matches('|').count() > 1;
    if has_fields && camo::KEYWORDS.nearest(word).is_some() {
        return Some(Evidence::Sure);
    }
    (has_fields && word.chars().all(char::is_alphabetic)).then_some(Evidence::Likely)
}

/// The format whose errors will help most with a line that is of none.
fn nearest_format(text: &str) -> Format {
    let word = text.split([' ', '\t', ',', ';']).next().unwrap_or(text);
    if text.starts_with('!') {
        Format::Blocklist
    } else if nutch::KEYWORDS.nearest(word).is_some() {
        Format::Nutch
    } else if capek::KEYWORDS.nearest(word).is_some() {
        Format::Capek
    } else if text.contains('|') || camo::KEYWORDS.find(word).is_some() {
        Format::Camo
    } else {
        Format::Blocklist
    }
}
