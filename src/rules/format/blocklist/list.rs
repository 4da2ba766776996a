//! The list that a file's lines are added to, and the lines that could not be used.

use super::survey::Survey;
use crate::files::{Diagnostic, FileDiagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::parser::NO_USABLE_LINE;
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

/// The count of skipped lines, and the one to show. People download lists and cannot mend them, so such
/// lines make one warning, and no error.
#[derive(Default)]
pub(super) struct SkippedLines {
    count: usize,
    example: Option<FileDiagnostic>,
    example_is_of_encoding: bool,
    /// What to show if the file has nothing else.
    first_ignored: Option<FileDiagnostic>,
}

impl SkippedLines {
    pub(super) fn add(&mut self, line: Line, diagnostic: &Diagnostic, builder: &RulesetBuilder) {
        self.count += 1;
        // A wrong encoding is the example to show, since unlike the other causes the operator can
        // mend it.
        let is_of_encoding = diagnostic.span.starts_with(char::REPLACEMENT_CHARACTER);
        if self.example.is_none() || is_of_encoding && !self.example_is_of_encoding {
            self.example = Some(builder.locate(line, diagnostic));
            self.example_is_of_encoding = is_of_encoding;
        }
    }

    /// Notes something that is ignored with no warning.
    pub(super) fn ignore(&mut self, line: Line, diagnostic: &Diagnostic, builder: &RulesetBuilder) {
        self.first_ignored
            .get_or_insert_with(|| builder.locate(line, diagnostic));
    }

    pub(super) fn report(self, builder: &mut RulesetBuilder) {
        let understood = builder.file.rule_count + builder.file.not_for_images;
        if understood == 0 {
            if let Some(example) = self.example.or(self.first_ignored) {
                builder.fail(|| example.introduced_by(NO_USABLE_LINE));
            }
        } else if builder.prefixes.is_download && self.count > understood {
            // An error page can hold a line that looks like a name.
            builder.fail_file("most lines are no entries, so this is no list");
        } else if let Some(example) = self.example {
            let count = match self.count {
                1 => "skipped 1 line".into(),
                many => format!("skipped {many} lines, such as this one"),
            };
            builder.warnings.push(|| example.introduced_by(&count));
        }
    }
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
