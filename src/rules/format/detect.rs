//! Tells a file's format from its lines.
//!
//! A block list skips what it cannot use, so a mistyped file of another format must not
//! pass for one. Nor may a stray line make a downloaded list fail as another format.

use super::blocklist::{self, BlocklistParser, Survey};
use super::camo::{self, CamoParser};
use super::parser::{Evidence, Parser, is_camo_comment, split_word};
use super::{capek, nutch};
use crate::files::{Diagnostic, Line, Lines, ReadError};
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
    camo_rules: u32,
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
            camo_rules: 0,
        });
    }
    let mut tallies = FORMATS.map(|format| (format, [0_u32; 3]));
    lines.for_each(|line| {
        if let Some((format, evidence)) = evidence_in(line.text, &mut survey)
            && let Some((_, [sure, likely, faint])) =
                tallies.iter_mut().find(|tally| tally.0 == format)
        {
            *match evidence {
                Evidence::Sure => sure,
                Evidence::Likely => likely,
                Evidence::Faint => faint,
            } += 1;
        }
    })?;
    // go-camo skips every line without a `|`, so one of its rules settles the format.
    let [.., (_, [camo_rules, ..])] = tallies;
    let format = match tallies.into_iter().max_by_key(|tally| tally.1) {
        _ if prefixes.is_list_alone() => Format::Blocklist,
        Some((leader, _)) if camo_rules == 0 => leader,
        _ => Format::Camo,
    };
    Ok(Detected {
        format,
        survey,
        camo_rules,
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
            prefixes.format.is_none() && (self.format == Format::Blocklist || self.camo_rules == 0);
        self.survey.foreign_format().filter(|_| is_guessed)
    }

    pub(in crate::rules) fn parser(self, builder: &mut RulesetBuilder) -> Box<dyn Parser> {
        match self.format {
            Format::Camo if self.camo_rules > 0 && self.survey.entries > 0 => {
                Box::new(MixedParser {
                    is_mostly_a_list: builder.prefixes.covers_subdomains
                        || self.survey.has_table()
                        || self.survey.entries > self.camo_rules as usize,
                    rules: camo::CamoParser::default(),
                    list: BlocklistParser::new(self.survey, builder),
                })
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

/// The parser of a file with both go-camo's rules and the entries of a block list, which
/// gives each line to the parser of its kind.
struct MixedParser {
    rules: CamoParser,
    list: BlocklistParser,
    /// Whether a line such as a bare name is an entry. Among go-camo's rules it may be a heading.
    is_mostly_a_list: bool,
}

impl Parser for MixedParser {
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        let is_entry = match self.is_mostly_a_list {
            _ if self.list.is_in_quotes() => true,
            _ if camo::resemblance(line.text).is_some() && !is_camo_comment(line.text) => false,
            true => !line.text.starts_with("//") && !line.text.starts_with('<'),
            false => blocklist::is_unmistakable(line.text),
        };
        match is_entry {
            true => self.list.read(line, builder),
            false => self.rules.read(line, builder),
        }
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        Box::new(self.list).finish(builder);
        Box::new(self.rules).finish(builder);
    }
}
