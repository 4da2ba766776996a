//! Builds a ruleset from files, and gathers all that is wrong with them.

use std::mem;

use super::file::{LoadedFile, Prefixes, RuleFile, RuleLocation};
use super::format::{self, LineResult};
use super::index::{Action, Rule};
use super::lists::{Entry, Placement};
use super::ruleset::Ruleset;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Line, ReadError, Source};
use crate::memory::{GrowingRules, Memory};

/// The limit on a list's filters that start with no whole host. EasyPrivacy has under a tenth of it.
const MAX_HOSTLESS_FILTERS: usize = 50_000;
/// The error for a ruleset that has outgrown the trie.
const TOO_MANY: &str = "there are too many rules";
/// The warning for a block list beside `allow` rules.
const ALLOW_MEETS_LIST: &str = "`allow` rules refuse every URL that they do not name, and lift no entry of this block list; to undo a false positive, use `except:FILE` instead";
/// The error for a name that holds a URL, and does not start as one.
const MISTYPED_URL: &str = "this is no file, and a list's URL starts with http:// or https://, after any `report-only:`, `except:` or `domains:`";
/// The error for a list that has `@@` lines and no others.
const ONLY_EXCEPTIONS: &str = "the file does nothing: its `@@` lines lift only entries of the same file, and it has none; to lift those of other lists, give it the prefix `except:`";

/// A ruleset under construction, with the warnings and errors of its files.
#[derive(Default)]
pub(crate) struct Loader {
    in_force: Ruleset,
    /// The rules of the `report-only:` files.
    trial: Ruleset,
    warnings: Diagnostics,
    errors: Diagnostics,
    keeps_quotes: bool,
    /// Whether entries are counted and not kept.
    only_counts: bool,
    /// The name of the first file that has given a list an entry.
    first_list: Option<String>,
    /// For both rulesets, if there is a budget.
    growing: Option<GrowingRules>,
    is_out_of_memory: bool,
    /// The file that is being read.
    pub(super) file: LoadedFile,
    pub(super) prefixes: Prefixes,
    progress: FileProgress,
}

/// What is known of a file only while it is read.
#[derive(Default)]
struct FileProgress {
    has_failed: bool,
    /// The lines that were skipped, which make one warning together.
    skipped: usize,
    first_skipped: Option<FileDiagnostic>,
    hostless_filters: usize,
}

impl Loader {
    /// A loader that can keep the text of each rule, for `camod check --explain`. That doubles the
    /// memory, so the proxy does without.
    pub(crate) fn keeping_quotes(keeps_quotes: bool) -> Self {
        Self {
            keeps_quotes,
            ..Self::default()
        }
    }

    /// Makes it fail as soon as the rules outgrow the budget.
    pub(crate) fn within(mut self, memory: &Memory) -> Self {
        self.growing = Some(GrowingRules::new(memory));
        self
    }

    /// The rules and any warnings, or else every error.
    pub(crate) fn load(
        mut self,
        files: &[RuleFile],
    ) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        for file in files {
            self.read_file(file);
        }
        self.finish()
    }

    /// The number of entries in a list that would load. It builds nothing, so it takes little memory.
    pub(crate) fn count_entries(
        name: &str,
        prefixes: Prefixes,
        content: Result<Source, ReadError>,
    ) -> Result<usize, Diagnostics> {
        let mut loader = Self {
            only_counts: true,
            ..Self::default()
        };
        loader.read(name, prefixes, content);
        let (rules, _) = loader.finish()?;
        let files = rules.all_files().map(|(file, _)| file);
        Ok(files
            .map(|file| file.rule_count - file.own_exceptions)
            .sum())
    }

    pub(crate) fn read_file(&mut self, file: &RuleFile) {
        let name = file.path.to_string_lossy();
        if let Some((start, _)) = name.split_once("://")
            && !file.path.exists()
        {
            let problem = if file.prefixes.is_download {
                "only the camod binary downloads lists"
            } else {
                MISTYPED_URL
            };
            // The rest may hold a secret.
            return note(&mut self.errors, &format!("{start}://…"), problem);
        }
        self.read(&name, file.prefixes, Source::open(&file.path));
    }

    pub(crate) fn read(
        &mut self,
        name: &str,
        prefixes: Prefixes,
        content: Result<Source, ReadError>,
    ) {
        if self.is_out_of_memory {
            return;
        }
        self.prefixes = prefixes;
        let Ok(number) = u16::try_from(self.ruleset().files.len()) else {
            return note(&mut self.errors, name, "there are too many files");
        };
        self.file = LoadedFile {
            name: name.into(),
            number,
            ..LoadedFile::default()
        };
        self.progress = FileProgress::default();
        match content.and_then(|content| format::parse(content, self)) {
            Ok(()) => self.finish_file(),
            Err(error) => self.fail_file(&error.to_string()),
        }
        if self.in_force.lists.count() > 0 {
            self.first_list.get_or_insert_with(|| name.into());
        }
    }

    pub(crate) fn finish(mut self) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        let mut rules = self.in_force;
        let first_list = self.first_list.as_deref();
        if rules.lists.flush().is_err() || self.trial.lists.flush().is_err() {
            note(&mut self.errors, first_list.unwrap_or_default(), TOO_MANY);
        }
        if self.errors.len() > 0 {
            return Err(self.errors);
        }
        if let Some(list) = first_list
            && rules.allow_count() > 0
        {
            note(&mut self.warnings, list, ALLOW_MEETS_LIST);
        }
        if !self.trial.files.is_empty() {
            rules.put_on_trial(self.trial);
        }
        if let Some(growing) = self.growing
            && let Some((last_file, _)) = rules.all_files().last()
        {
            match growing.finish(rules.size()) {
                Ok(charge) => rules.charge = Some(charge),
                Err(error) => {
                    note(&mut self.errors, &last_file.name, &error.to_string());
                    return Err(self.errors);
                }
            }
        }
        Ok((rules, self.warnings))
    }

    fn finish_file(&mut self) {
        let rules = self.ruleset();
        if rules.allow.flush().is_err() || rules.deny.flush().is_err() {
            self.fail_file(TOO_MANY);
        }
        if !self.has_failed() {
            self.check_content();
        }
        let file = mem::take(&mut self.file);
        self.ruleset().files.push(file);
    }

    /// Fails a file of which nothing would hold, and counts the lines that were skipped.
    fn check_content(&mut self) {
        if let Some(first) = self.progress.first_skipped.take() {
            let understood = self.file.understood_lines();
            if understood == 0 {
                let error = first.introduced_by("no line is a rule");
                return self.errors.push(|| as_error(error, self.prefixes));
            }
            // An error page can hold a line that looks like a name.
            if self.prefixes.is_download && self.progress.skipped > understood {
                return self.fail_file("most lines are no entries, so this is no list");
            }
            let introduction = match self.progress.skipped {
                1 => "skipped 1 line".into(),
                many => format!("skipped {many} lines, such as this one"),
            };
            self.warnings.push(|| first.introduced_by(&introduction));
        }
        match self.file.rule_count {
            0 if self.prefixes.is_download && !self.prefixes.is_except => {
                self.fail_file("the download holds no entries");
            }
            0 => note(
                &mut self.warnings,
                &self.file.name,
                "the file holds no rules",
            ),
            count if count == self.file.own_exceptions => self.fail_file(ONLY_EXCEPTIONS),
            _ => {}
        }
    }
}

/// What a parser does with the lines of the file that is being read.
impl Loader {
    /// The ruleset that the file belongs to.
    pub(super) fn ruleset(&mut self) -> &mut Ruleset {
        if self.prefixes.is_trial {
            &mut self.trial
        } else {
            &mut self.in_force
        }
    }

    pub(super) fn add_rule<'a>(&mut self, line: Line<'a>, rule: &Rule) -> LineResult<'a> {
        let source = self.count_rule(line);
        let index = if rule.action == Action::Allow {
            self.file.allow_count += 1;
            &mut self.ruleset().allow
        } else {
            &mut self.ruleset().deny
        };
        index.add(rule, source).map_err(|_| too_many(line))
    }

    pub(super) fn add_entry<'a>(
        &mut self,
        line: Line<'a>,
        placement: Placement,
        entry: Entry,
    ) -> LineResult<'a> {
        if let Entry::Filter(None, _) = entry {
            self.progress.hostless_filters += 1;
            if self.progress.hostless_filters > MAX_HOSTLESS_FILTERS {
                let problem =
                    format!("the list has over {MAX_HOSTLESS_FILTERS} filters that name no host");
                let help = "each takes about 1 KiB";
                return Err(Diagnostic::new(line.text, problem, help));
            }
        }
        let source = self.count_rule(line);
        self.file.own_exceptions += usize::from(placement == Placement::OwnException);
        if self.only_counts {
            return Ok(());
        }
        let added = self.ruleset().lists.add(placement, entry, source);
        added.map_err(|_| too_many(line))
    }

    pub(super) fn count_rule(&mut self, line: Line) -> RuleLocation {
        self.file.rule_count += 1;
        if self.keeps_quotes && self.file.quote(line.number).is_none() {
            self.file.quotes.push((line.number, line.text.into()));
        }
        RuleLocation {
            file: self.file.number,
            line: line.number,
        }
    }

    /// Fails once the rules have outgrown the budget. It is called for each line.
    pub(super) fn check_memory(&mut self) -> Result<(), ReadError> {
        if let Some(growing) = &mut self.growing
            && let Err(error) = growing.step(|| self.in_force.size() + self.trial.size())
        {
            self.is_out_of_memory = true;
            return Err(error.into());
        }
        Ok(())
    }

    /// Records a line that camod cannot use. That fails a file, but nobody can mend a published list.
    pub(super) fn reject(&mut self, line: Line, diagnostic: &Diagnostic) {
        if self.prefixes.is_published() {
            self.skip(line, diagnostic);
        } else {
            self.fail(line, diagnostic);
        }
    }

    pub(super) fn skip(&mut self, line: Line, diagnostic: &Diagnostic) {
        self.progress.skipped += 1;
        let located = || locate(&self.file, self.prefixes, line, diagnostic);
        self.progress.first_skipped.get_or_insert_with(located);
    }

    pub(super) fn warn(&mut self, line: Line, diagnostic: &Diagnostic) {
        let located = || locate(&self.file, self.prefixes, line, diagnostic);
        self.warnings.push(located);
    }

    pub(super) fn fail(&mut self, line: Line, diagnostic: &Diagnostic) {
        self.progress.has_failed = true;
        let located = || locate(&self.file, self.prefixes, line, diagnostic);
        self.errors.push(|| as_error(located(), self.prefixes));
    }

    pub(super) fn fail_file(&mut self, problem: &str) {
        self.progress.has_failed = true;
        note(&mut self.errors, &self.file.name, problem);
    }

    pub(super) fn has_failed(&self) -> bool {
        self.progress.has_failed
    }
}

/// Adds a problem that is about a whole file.
fn note(diagnostics: &mut Diagnostics, file: &str, problem: &str) {
    diagnostics.push(|| FileDiagnostic::about_file(file, problem));
}

/// A problem as an error. It quotes nothing of a download, whose text may repeat the URL's secret.
fn as_error(problem: FileDiagnostic, prefixes: Prefixes) -> FileDiagnostic {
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
