//! The formats that rules are written in.

mod blocklist;
mod camo;
mod capek;
mod detect;
mod lints;
mod name;
mod nutch;

use strum::{Display, EnumString};

use super::builder::RulesetBuilder;
use crate::lines::{Diagnostic, Line};
pub(super) use detect::detect;

/// A variant's name is the prefix that forces it.
#[derive(Clone, Copy, Debug, PartialEq, Display, EnumString)]
#[strum(serialize_all = "lowercase", ascii_case_insensitive)]
pub(crate) enum Format {
    Camo,
    Nutch,
    Capek,
    Blocklist,
}

pub(super) trait Parser {
    /// The line is trimmed and not blank. A flaw stops the start.
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>>;

    /// Called at the end of a file in which no line had a flaw.
    fn finish(self: Box<Self>, builder: &mut RulesetBuilder);
}

impl Format {
    pub(super) fn parser(self) -> Box<dyn Parser> {
        match self {
            Self::Camo => Box::<camo::CamoParser>::default(),
            Self::Nutch => Box::<nutch::NutchParser>::default(),
            Self::Capek => Box::<capek::CapekParser>::default(),
            Self::Blocklist => Box::<blocklist::BlocklistParser>::default(),
        }
    }
}

const NO_USABLE_LINE: &str = "no line is a rule";

/// The first word, and the rest. A non-breaking space counts as a space.
fn split_word(text: &str) -> (&str, &str) {
    let end = text.find(char::is_whitespace).unwrap_or(text.len());
    let (word, rest) = text.split_at_checked(end).unwrap_or((text, ""));
    (word, rest.trim_start())
}
