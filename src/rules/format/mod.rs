//! The formats that rules are written in.

mod blocklist;
mod camo;
mod capek;
mod detect;
mod lints;
mod name;
mod nutch;
mod parser;

use super::file::Format;
pub(super) use detect::detect;
use parser::Parser;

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
