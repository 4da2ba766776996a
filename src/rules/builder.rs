//! What a format's parser writes to while it reads one file.

use super::file::{LoadedFile, Prefixes};
use super::lists::{Entry, Placement};
use super::rule::{Action, Rule, RuleLocation};
use super::ruleset::Ruleset;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Line};
use crate::util::is_invisible;

/// The error for a ruleset that has outgrown the trie.
pub(super) const TOO_MANY: &str = "there are too many rules";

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
        let source = self.count_rule(line);
        self.file.entry_count += usize::from(placement != Placement::OwnException);
        if self.only_counts {
            return Ok(());
        }
        self.ruleset
            .lists
            .add(placement, entry, source)
            .map_err(|_| too_many(line))
    }

    /// Records an error. It quotes nothing of a download, whose text may repeat the URL's secret.
    pub(super) fn fail(&mut self, error: impl FnOnce() -> FileDiagnostic) {
        self.errors.push(|| match self.prefixes.is_download {
            true => error().without_excerpt(),
            false => error(),
        });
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

    pub(super) fn locate(&self, line: Line, diagnostic: &Diagnostic) -> FileDiagnostic {
        locate(&self.file, self.prefixes, line, diagnostic)
    }

    pub(super) fn warn(&mut self, line: Line, diagnostic: &Diagnostic) {
        self.warnings
            .push(|| locate(&self.file, self.prefixes, line, diagnostic));
    }

    pub(super) fn warn_of_file(&mut self, problem: &str) {
        self.warnings
            .push(|| FileDiagnostic::about_file(&self.file.name, problem));
    }

    /// Refuses a legacy code page, and warns of what an editor may have done to `part`.
    pub(super) fn check_characters<'a>(
        &mut self,
        line: Line,
        part: &'a str,
    ) -> Result<(), Diagnostic<'a>> {
        if part.is_ascii() {
            return Ok(());
        }
        if let Some(span) = part.matches(char::REPLACEMENT_CHARACTER).next() {
            let help = "camod does not guess a code page: save the file as UTF-8";
            return Err(Diagnostic::new(
                span,
                "these bytes are not UTF-8, so the encoding cannot be told",
                help,
            ));
        }
        if let Some(diagnostic) = garbled(part).or_else(|| look_alike(part)) {
            self.warn(line, &diagnostic);
        }
        Ok(())
    }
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

/// UTF-8 that was read as Latin-1 and saved again, such as `Ã¼` for `ü`.
fn garbled(text: &str) -> Option<Diagnostic<'_>> {
    let (start, lead) = text.match_indices(['Â', 'Ã']).next()?;
    let rest = text.get(start + lead.len()..)?;
    let span = text
        .get(start..start + 4)
        .filter(|_| rest.starts_with(|next| ('\u{80}'..='\u{bf}').contains(&next)))?;
    Some(Diagnostic::new(
        span,
        "this looks like UTF-8 that was encoded twice",
        "type the letter again, and save the file as UTF-8",
    ))
}

fn look_alike(text: &str) -> Option<Diagnostic<'_>> {
    let is_suspect = |character| {
        character != '\t' && is_invisible(character)
            || ('\u{2010}'..='\u{201f}').contains(&character)
    };
    let span = text.matches(is_suspect).next()?;
    Some(Diagnostic::new(
        span,
        "this character is invisible or typographic",
        "if it came in by pasting, delete it or type the plain one",
    ))
}
