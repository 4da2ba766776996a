//! Tells a file's format from its lines.
//!
//! A block list skips what it cannot use, so a mistyped file of another format must not
//! pass for one. Nor may a stray line make a downloaded list fail as another format.

use super::blocklist::{BlocklistParser, Survey};
use super::mixed::MixedParser;
use super::parser::{Evidence, Parser, is_camo_comment, split_word};
use super::{camo, capek, nutch};
use crate::files::{Lines, ReadError};
use crate::rules::builder::RulesetBuilder;
use crate::rules::file::{Format, Prefixes};

/// The formats in rising order of strictness. In a tie, the later one wins.
const FORMATS: [Format; 4] = [
    Format::Blocklist,
    Format::Capek,
    Format::Nutch,
    Format::Camo,
];

/// What a first pass over a file has found.
pub(in crate::rules) struct Detected {
    pub(in crate::rules) format: Format,
    survey: Survey,
    has_camo_rules: bool,
}

pub(in crate::rules) fn detect(lines: Lines, prefixes: Prefixes) -> Result<Detected, ReadError> {
    let mut survey = Survey::default();
    if let Some(format) = prefixes
        .format
        .filter(|&forced| forced != Format::Blocklist)
    {
        return Ok(Detected {
            format,
            survey,
            has_camo_rules: false,
        });
    }
    let (mut first_sure, mut is_settled, mut has_camo_rules) = (None, false, false);
    let mut tallies = FORMATS.map(|format| (format, [0_u32; 2]));
    lines.for_each_sized(|line, is_whole| {
        let evidence = is_whole.then(|| evidence_in(line.text, &mut survey));
        match evidence.flatten() {
            Some((format, Evidence::Sure)) => {
                // A crawler's rule with more words, or after an entry, may be prose among go-camo's.
                if first_sure.is_none() || !is_settled && format == Format::Camo {
                    first_sure = Some(format);
                    is_settled =
                        !survey.has_entries && (format == Format::Camo || has_one_value(line.text));
                }
                has_camo_rules |= format == Format::Camo;
            }
            Some((format, evidence)) => {
                if let Some((_, [likely, faint])) = tallies.iter_mut().find(|it| it.0 == format) {
                    *likely += u32::from(evidence == Evidence::Likely);
                    *faint += u32::from(evidence == Evidence::Faint);
                }
            }
            None => {}
        }
        true
    })?;
    // The first rule settles the format, so no later line can turn it into prose. The tallies are for a
    // block list, and for a file with no rule, whose errors should be of the format that was meant.
    let leader = tallies.into_iter().max_by_key(|tally| tally.1);
    let format = match prefixes.is_list_alone() {
        true => Format::Blocklist,
        false => first_sure
            .or(leader.map(|tally| tally.0))
            .unwrap_or(Format::Camo),
    };
    Ok(Detected {
        format,
        survey,
        has_camo_rules,
    })
}

impl Detected {
    /// Why the file cannot be read at all, if it cannot.
    pub(in crate::rules) fn problem(&self, prefixes: Prefixes) -> Option<&'static str> {
        let is_other = match self.format {
            Format::Blocklist => false,
            Format::Camo => prefixes.format.is_some(),
            Format::Nutch | Format::Capek => true,
        };
        if is_other && (prefixes.is_list_alone() || prefixes.covers_subdomains) {
            return Some("a download, `except:` and `domains:` are only ever block lists");
        }
        let is_guessed =
            prefixes.format.is_none() && (self.format == Format::Blocklist || !self.has_camo_rules);
        self.survey.foreign_format().filter(|_| is_guessed)
    }

    pub(in crate::rules) fn parser(self, builder: &mut RulesetBuilder) -> Box<dyn Parser> {
        match self.format {
            Format::Camo if self.has_camo_rules && self.survey.has_entries => {
                Box::new(MixedParser::new(BlocklistParser::new(self.survey, builder)))
            }
            Format::Camo => Box::<camo::CamoParser>::default(),
            Format::Nutch => Box::<nutch::NutchParser>::default(),
            Format::Capek => Box::<capek::CapekParser>::default(),
            Format::Blocklist => Box::new(BlocklistParser::new(self.survey, builder)),
        }
    }
}

fn evidence_in(text: &str, survey: &mut Survey) -> Option<(Format, Evidence)> {
    let is_comment = is_camo_comment(text);
    let resemblance = camo::resemblance(text).filter(|_| !is_comment);
    if survey.note_row(text, resemblance.is_some()) {
        return (!is_comment).then_some((Format::Blocklist, Evidence::Likely));
    } else if is_comment {
        return None;
    } else if let Some(evidence) = resemblance {
        return Some((Format::Camo, evidence));
    }
    if survey.note(text) {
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
            (_, Some(capek::CapekKeyword::Filter { .. }))
                if value.contains(".*") || is_like_a_pattern(value) && has_one_value(text) =>
            {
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

/// Whether a word could be a Capek pattern, which has to match a whole URL, and is no word of a title.
fn is_like_a_pattern(word: &str) -> bool {
    word.contains(['\\', '[', '{', '+', '*']) || word.contains("://")
}

/// Whether a line has a keyword and one value, as the rules of Nutch and Capek do.
fn has_one_value(text: &str) -> bool {
    let third = text.split_whitespace().nth(2);
    third.is_none_or(|word| word.starts_with('#') || word.eq_ignore_ascii_case("last"))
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
