//! A file that holds both go-camo's rules and the entries of a block list.

use super::blocklist::{self, BlocklistParser};
use super::camo::{self, CamoParser};
use super::parser::{Parser, is_camo_comment};
use crate::files::{Diagnostic, Line};
use crate::rules::builder::RulesetBuilder;

/// The parser of such a file, which gives each line to the parser of its kind.
pub(super) struct MixedParser {
    pub(super) rules: CamoParser,
    pub(super) list: BlocklistParser,
    /// Whether a line such as a bare name is an entry. Among go-camo's rules it may be a heading.
    pub(super) is_mostly_a_list: bool,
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
