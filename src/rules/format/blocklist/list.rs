//! What the readers of all syntaxes share while they read one file.

use super::reach::{Conditions, Withdrawals};
use super::zone::Zone;
use crate::files::{Diagnostic, ReadError, Source};
use crate::rules::builder::RulesetBuilder;
use crate::rules::lists::Placement;

/// The further help for a line that is no entry.
const IF_PUBLISHED: &str = "camod skips such lines in a published list that has a file of its own, given as blocklist:FILE";

/// The parser of a file of rules and entries.
pub(in crate::rules::format) struct ListParser {
    /// Whether the file says that it is an Adblock list, in which any word is a filter.
    pub(super) is_adblock: bool,
    /// Where its ordinary entries go.
    pub(super) placement: Placement,
    pub(super) withdrawals: Withdrawals,
    pub(super) conditions: Conditions,
    pub(super) zone: Zone,
    pub(super) unindexed_filters: usize,
    /// The bare name that no other entry has followed, and the host of the rule on the line before. If the one
    /// holds the other, the name may be a heading.
    pub(super) last_name: String,
    pub(super) last_ruled_host: String,
}

impl ListParser {
    pub(in crate::rules::format) fn new(
        source: &mut Source,
        is_adblock: bool,
        builder: &mut RulesetBuilder,
    ) -> Result<Self, ReadError> {
        let withdrawals = Withdrawals::find(source)?;
        let placement = if builder.prefixes.is_except {
            Placement::Excepted
        } else if withdrawals.has_exceptions {
            builder.ruleset.lists.set_next_apart();
            Placement::BlockedApart
        } else {
            Placement::Blocked
        };
        Ok(Self {
            is_adblock,
            placement,
            withdrawals,
            conditions: Conditions::default(),
            zone: Zone::default(),
            unindexed_filters: 0,
            last_name: String::new(),
            last_ruled_host: String::new(),
        })
    }
}

/// Adds to the error of an entry that a published list need not be mended.
pub(super) fn advise<'a>(error: Diagnostic<'a>, builder: &RulesetBuilder) -> Diagnostic<'a> {
    if builder.prefixes.is_published() {
        return error;
    }
    error.with_further_help(IF_PUBLISHED)
}
