//! Builds a ruleset from files, and gathers all that is wrong with them.

use super::builder::{RulesetBuilder, SkippedLines, TOO_MANY, as_error};
use super::file::{LoadedFile, Prefixes, RuleFile};
use super::format::{Reader, Start};
use super::ruleset::Ruleset;
use crate::files::{Diagnostics, FileDiagnostic, Line, ReadError, Source};
use crate::memory::{GrowingRules, Memory};

/// The warning for a block list beside `allow` rules.
const ALLOW_MEETS_LIST: &str = "`allow` rules refuse every URL that they do not name, and lift no entry of this block list; to undo a false positive, use `except:FILE` instead";

/// The error for a name that holds a URL, and does not start as one.
const MISTYPED_URL: &str = "this is no file, and a list's URL starts with http:// or https://, after any `report-only:`, `except:` or `domains:`";

/// The error for a list that has `@@` lines and no others.
const ONLY_EXCEPTIONS: &str = "the file does nothing: its `@@` lines lift only entries of the same file, and it has none; to lift those of other lists, give it the prefix `except:`";

/// A ruleset under construction, with the warnings and errors of its files.
#[derive(Default)]
pub(crate) struct Loader {
    ruleset: Ruleset,
    /// The rules of the `report-only:` files.
    trial: Ruleset,
    only_counts: bool,
    warnings: Diagnostics,
    errors: Diagnostics,
    keeps_quotes: bool,
    /// The name of the first file that has given a list an entry.
    first_list: Option<String>,
    /// For both rulesets, if there is a budget.
    growing: Option<GrowingRules>,
    is_out_of_memory: bool,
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
        files.iter().for_each(|file| self.read_file(file));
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
        Ok(rules
            .all_files()
            .map(|(file, _)| file.rule_count - file.own_exceptions)
            .sum())
    }

    pub(crate) fn read_file(&mut self, RuleFile { path, prefixes }: &RuleFile) {
        let name = path.to_string_lossy();
        let problem = match prefixes.is_download {
            true => "only the camod binary downloads lists",
            false => MISTYPED_URL,
        };
        match name.split_once("://").filter(|_| !path.exists()) {
            // The rest may hold a secret.
            Some((start, _)) => self
                .errors
                .push(|| FileDiagnostic::about_file(&format!("{start}://…"), problem)),
            None => self.read(&name, *prefixes, Source::open(path)),
        }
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
        let Ok(number) = u16::try_from(self.rules_for(prefixes).files.len()) else {
            return self
                .errors
                .push(|| FileDiagnostic::about_file(name, "there are too many files"));
        };
        match content.and_then(|content| self.parse(name, number, prefixes, content)) {
            Ok(file) => self.rules_for(prefixes).files.push(file),
            Err(error) => self.errors.push(|| FileDiagnostic::about_file(name, error)),
        }
        if self.ruleset.lists.count() > 0 {
            self.first_list.get_or_insert_with(|| name.into());
        }
    }

    pub(crate) fn finish(mut self) -> Result<(Ruleset, Diagnostics), Diagnostics> {
        let list = self.first_list.as_deref();
        if self
            .ruleset
            .lists
            .flush()
            .and(self.trial.lists.flush())
            .is_err()
        {
            self.errors
                .push(|| FileDiagnostic::about_file(list.unwrap_or_default(), TOO_MANY));
        }
        if let Some(list) = list.filter(|_| self.ruleset.allow_count() > 0) {
            self.warnings
                .push(|| FileDiagnostic::about_file(list, ALLOW_MEETS_LIST));
        }
        if !self.trial.files.is_empty() {
            self.ruleset.put_on_trial(self.trial);
        }
        let last_file = self.ruleset.all_files().last().map(|it| it.0.name.clone());
        if let (Some(growing), Some(last), 0) = (self.growing, last_file, self.errors.len()) {
            match growing.finish(self.ruleset.size()) {
                Ok(charge) => self.ruleset.charge = Some(charge),
                Err(error) => (self.errors).push(|| FileDiagnostic::about_file(&last, error)),
            }
        }
        match self.errors.len() {
            0 => Ok((self.ruleset, self.warnings)),
            _ => Err(self.errors),
        }
    }

    fn rules_for(&mut self, prefixes: Prefixes) -> &mut Ruleset {
        match prefixes.is_trial {
            true => &mut self.trial,
            false => &mut self.ruleset,
        }
    }

    fn parse(
        &mut self,
        name: &str,
        file_number: u16,
        prefixes: Prefixes,
        mut content: Source,
    ) -> Result<LoadedFile, ReadError> {
        let start = Start::of(content.lines()?, prefixes)?;
        let earlier_errors = self.errors.len();
        let size_of_other =
            self.ruleset.size() + self.trial.size() - self.rules_for(prefixes).size();
        let mut builder = RulesetBuilder {
            ruleset: match prefixes.is_trial {
                true => &mut self.trial,
                false => &mut self.ruleset,
            },
            errors: &mut self.errors,
            warnings: &mut self.warnings,
            file: LoadedFile {
                name: name.into(),
                format: start.format,
                rule_count: 0,
                allow_count: 0,
                is_blank: true,
                own_exceptions: 0,
                not_for_images: 0,
                exact_names: 0,
                quotes: Vec::new(),
            },
            prefixes,
            file_number,
            keeps_quotes: self.keeps_quotes,
            only_counts: self.only_counts,
            skipped: SkippedLines::default(),
            hostless_filters: 0,
        };
        if prefixes.contradict() {
            builder.fail_file("a download, `except:` and `domains:` are only ever block lists");
            return Ok(builder.file);
        }
        let mut reader = Reader::new(start, &mut content, &mut builder)?;
        let mut lines = content.lines()?;
        loop {
            match lines.next_text() {
                Ok(Some((number, text))) => reader.read(
                    Line {
                        number,
                        text: &text,
                    },
                    &mut builder,
                ),
                Ok(None) => break,
                Err(ReadError::LongLine(number)) => reader.skip_long_line(number, &mut builder)?,
                Err(error) => return Err(error),
            }
            if let Some(growing) = &mut self.growing
                && let Err(error) = growing.step(|| size_of_other + builder.ruleset.size())
            {
                self.is_out_of_memory = true;
                return Err(error.into());
            }
        }
        if builder.errors.len() == earlier_errors {
            reader.finish(&mut builder);
        }
        builder.flush();
        if builder.errors.len() == earlier_errors {
            check_content(&mut builder);
        }
        Ok(builder.file)
    }
}

/// Fails a file of which nothing would hold, and counts the lines that were skipped.
fn check_content(builder: &mut RulesetBuilder) {
    let prefixes = builder.prefixes;
    let SkippedLines { count, first } = std::mem::take(&mut builder.skipped);
    let understood = builder.understood_lines();
    if let Some(first) = first {
        if understood == 0 {
            let error = first.introduced_by("no line is a rule");
            return builder.errors.push(|| as_error(error, prefixes));
        }
        // An error page can hold a line that looks like a name.
        if prefixes.is_download && count > understood {
            return builder.fail_file("most lines are no entries, so this is no list");
        }
        let introduction = match count {
            1 => "skipped 1 line".into(),
            many => format!("skipped {many} lines, such as this one"),
        };
        builder.warnings.push(|| first.introduced_by(&introduction));
    }
    let has_only_exceptions =
        builder.has_rules() && builder.file.rule_count == builder.file.own_exceptions;
    if has_only_exceptions {
        builder.fail_file(ONLY_EXCEPTIONS);
    } else if !builder.has_rules() && prefixes.is_download && !prefixes.is_except {
        builder.fail_file("the download holds no entries");
    } else if !builder.has_rules() {
        builder.warn_of_file("the file holds no rules");
    }
}
