//! What a format's parser writes to while it reads one file.

use super::file::{LoadedFile, Prefixes};
use super::lists::{Entry, Placement};
use super::rule::{Action, Rule, RuleLocation};
use super::ruleset::Ruleset;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Line};

/// The error for a ruleset that has outgrown the trie.
pub(super) const TOO_MANY: &str = "there are too many rules";
/// The limit on a list's filters that start with no whole host. EasyPrivacy has under a tenth of it.
const MAX_HOSTLESS_FILTERS: usize = 50_000;

/// The ruleset and the diagnostics under construction, as the parser of one file sees them.
pub(super) struct RulesetBuilder<'a> {
    pub(super) ruleset: &'a mut Ruleset,
    pub(super) errors: &'a mut Diagnostics,
    pub(super) warnings: &'a mut Diagnostics,
    pub(super) file: LoadedFile,
    pub(super) prefixes: Prefixes,
    pub(super) file_number: u16,
    pub(super) keeps_quotes: bool,
    /// Whether entries are counted and not kept.
    pub(super) only_counts: bool,
    pub(super) skipped: SkippedLines,
    pub(super) hostless_filters: usize,
}

/// The lines that were skipped, which make one warning together.
#[derive(Default)]
pub(super) struct SkippedLines {
    pub(super) count: usize,
    pub(super) first: Option<FileDiagnostic>,
}

impl RulesetBuilder<'_> {
    pub(super) fn add<'a>(&mut self, line: Line<'a>, rule: &Rule) -> Result<(), Diagnostic<'a>> {
        let source = self.count_rule(line);
        self.file.allow_count += usize::from(rule.action == Action::Allow);
        let added = match rule.action {
            Action::Allow => self.ruleset.allow.add(rule, source),
            Action::Deny => self.ruleset.deny.add(rule, source),
        };
        added.map_err(|_| too_many(line))
    }

    pub(super) fn add_entry<'a>(
        &mut self,
        line: Line<'a>,
        placement: Placement,
        entry: Entry,
    ) -> Result<(), Diagnostic<'a>> {
        if matches!(&entry, Entry::Filter(filter) if filter.host.is_none()) {
            self.count_hostless(line)?;
        }
        let source = self.count_rule(line);
        self.file.own_exceptions += usize::from(placement == Placement::OwnException);
        if self.only_counts {
            return Ok(());
        }
        self.ruleset
            .lists
            .add(placement, entry, source)
            .map_err(|_| too_many(line))
    }

    fn count_hostless<'a>(&mut self, line: Line<'a>) -> Result<(), Diagnostic<'a>> {
        self.hostless_filters += 1;
        if self.hostless_filters > MAX_HOSTLESS_FILTERS {
            let problem =
                format!("the list has over {MAX_HOSTLESS_FILTERS} filters that name no host");
            return Err(Diagnostic::new(
                line.text,
                problem,
                "each takes about 1 KiB",
            ));
        }
        Ok(())
    }

    /// Records a line that camod cannot use. That fails a file, but nobody can mend a published list.
    pub(super) fn reject(&mut self, line: Line, diagnostic: Diagnostic) {
        if self.prefixes.is_published() {
            self.skip(line, &diagnostic);
        } else {
            self.fail(line, &diagnostic);
        }
    }

    pub(super) fn skip(&mut self, line: Line, diagnostic: &Diagnostic) {
        self.skipped.count += 1;
        let located = || locate(&self.file, self.prefixes, line, diagnostic);
        self.skipped.first.get_or_insert_with(located);
    }

    pub(super) fn fail(&mut self, line: Line, diagnostic: &Diagnostic) {
        let located = || locate(&self.file, self.prefixes, line, diagnostic);
        self.errors.push(|| as_error(located(), self.prefixes));
    }

    pub(super) fn fail_file(&mut self, problem: &str) {
        self.errors
            .push(|| FileDiagnostic::about_file(&self.file.name, problem));
    }

    pub(super) fn flush(&mut self) {
        if self
            .ruleset
            .allow
            .flush()
            .and(self.ruleset.deny.flush())
            .is_err()
        {
            self.fail_file(TOO_MANY);
        }
    }

    pub(super) fn count_rule(&mut self, line: Line) -> RuleLocation {
        self.file.rule_count += 1;
        if self.keeps_quotes && self.file.quote(line.number).is_none() {
            self.file.quotes.push((line.number, line.text.into()));
        }
        RuleLocation {
            file: self.file_number,
            line: line.number,
        }
    }

    pub(super) fn has_rules(&self) -> bool {
        self.file.rule_count > 0
    }

    pub(super) fn understood_lines(&self) -> usize {
        self.file.rule_count + self.file.not_for_images
    }

    pub(super) fn warn(&mut self, line: Line, diagnostic: &Diagnostic) {
        self.warnings
            .push(|| locate(&self.file, self.prefixes, line, diagnostic));
    }

    pub(super) fn warn_of_file(&mut self, problem: &str) {
        self.warnings
            .push(|| FileDiagnostic::about_file(&self.file.name, problem));
    }
}

/// A problem as an error. It quotes nothing of a download, whose text may repeat the URL's secret.
pub(super) fn as_error(problem: FileDiagnostic, prefixes: Prefixes) -> FileDiagnostic {
    if prefixes.is_download {
        return problem.without_excerpt();
    }
    problem
}

/// A problem at its place in a file. A line that may repeat a secret is given by its number alone.
fn locate(
    file: &LoadedFile,
    prefixes: Prefixes,
    mut line: Line,
    diagnostic: &Diagnostic,
) -> FileDiagnostic {
    if prefixes.has_secret {
        line.text = "(hidden, since the list's URL has credentials or a query)";
    }
    FileDiagnostic::about_line(&file.name, line, diagnostic)
}

fn too_many(line: Line<'_>) -> Diagnostic<'_> {
    Diagnostic::new(line.text, TOO_MANY, "use fewer lists")
}
