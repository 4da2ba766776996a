//! The list that a file's lines are added to.

use super::skipped::SkippedLines;
use super::survey::Survey;
use crate::files::Diagnostic;
use crate::rules::builder::RulesetBuilder;
use crate::rules::lists::Placement;

/// The outcome of one line. An error only skips it.
pub(super) type LineResult<'a> = Result<(), Diagnostic<'a>>;

/// What the readers of all syntaxes share while they read one file.
pub(super) struct List {
    pub(super) survey: Survey,
    /// Where its ordinary entries go.
    pub(super) placement: Placement,
    pub(super) skipped: SkippedLines,
    pub(super) unindexed_filters: usize,
    pub(super) hostless_filters: usize,
}

impl List {
    pub(super) fn new(survey: Survey, builder: &mut RulesetBuilder) -> Self {
        let placement = match () {
            () if builder.prefixes.is_except => Placement::Excepted,
            () if survey.has_exceptions => {
                builder.ruleset.lists.set_next_apart();
                Placement::BlockedApart
            }
            () => Placement::Blocked,
        };
        Self {
            survey,
            placement,
            skipped: SkippedLines::default(),
            unindexed_filters: 0,
            hostless_filters: 0,
        }
    }
}

/// Counts a line that is well formed, and cannot apply to an image.
pub(super) fn not_for_images<'a>(builder: &mut RulesetBuilder) -> LineResult<'a> {
    builder.file.not_for_images += 1;
    Ok(())
}
