//! What the two files of the defence share: comments, patterns, limits and errors.

use std::fmt::Display;
use std::path::Path;

use regex::bytes::{Regex, RegexBuilder};
use tracing::warn;

use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Line, Lines, ReadError, Source};
use crate::util::is_invisible;

/// The limit on rules in one file. Each may be tried on every request.
pub(super) const MAX_RULES: usize = 10_000;
const MAX_COMPILED_PATTERN_SIZE: usize = 1 << 20;

/// One of the two files, open.
pub(super) struct RobotFile {
    name: String,
    content: Source<'static>,
}

impl RobotFile {
    pub(super) fn open(path: &Path) -> Result<Self, Diagnostics> {
        let name = path.to_string_lossy().into_owned();
        let content = Source::open(path).map_err(|error| about_file(&name, error))?;
        Ok(Self { name, content })
    }

    /// Reads the file from its start.
    pub(super) fn scan<T>(
        &mut self,
        read: impl FnOnce(Lines) -> Result<T, ReadError>,
    ) -> Result<T, Diagnostics> {
        let outcome = self.content.lines().and_then(read);
        outcome.map_err(|error| self.error(error))
    }

    /// The meaning of each line that `is_rule`, or else all that is wrong with them.
    pub(super) fn rules<T>(
        &mut self,
        is_rule: impl Fn(&str) -> bool,
        parse: impl for<'a> Fn(Line<'a>) -> Result<T, Diagnostic<'a>>,
    ) -> Result<Vec<T>, Diagnostics> {
        let name = self.name.clone();
        let mut meanings = Vec::new();
        let mut errors = Diagnostics::default();
        let mut is_empty = true;
        let visit = |line: Line| {
            let text = without_comment(line.text);
            is_empty &= text.is_empty();
            if text.is_empty() || !is_rule(text) || meanings.len() > MAX_RULES {
                return;
            }
            match check_characters(text).and_then(|()| parse(Line { text, ..line })) {
                Ok(meaning) => meanings.push(meaning),
                Err(diagnostic) => {
                    errors.push(|| FileDiagnostic::about_line(&name, line, &diagnostic))
                }
            }
        };
        self.scan(|lines| lines.for_each(visit))?;
        if errors.len() > 0 {
            return Err(errors);
        }
        self.check_count(meanings.len())?;
        if is_empty {
            warn!(
                "{}",
                FileDiagnostic::about_file(&name, "the file holds no rules")
            );
        }
        Ok(meanings)
    }

    pub(super) fn check_count(&self, count: usize) -> Result<(), Diagnostics> {
        if count > MAX_RULES {
            return Err(self.error(format!("there are more than {MAX_RULES} rules")));
        }
        Ok(())
    }

    pub(super) fn error(&self, problem: impl Display) -> Diagnostics {
        about_file(&self.name, problem)
    }
}

fn about_file(name: &str, problem: impl Display) -> Diagnostics {
    let mut report = Diagnostics::default();
    report.push(|| FileDiagnostic::about_file(name, problem));
    report
}

/// Compiles a pattern. Matching takes time in proportion to the text, whatever the pattern.
pub(super) fn regex(pattern: &str, ignores_case: bool) -> Result<Regex, Diagnostic<'_>> {
    let built = RegexBuilder::new(pattern)
        .case_insensitive(ignores_case)
        .size_limit(MAX_COMPILED_PATTERN_SIZE)
        .build();
    built.map_err(|error| {
        // The lines before the last repeat the pattern.
        let message = error.to_string();
        let cause = message
            .lines()
            .last()
            .unwrap_or_default()
            .trim_start_matches("error: ");
        Diagnostic::new(
            pattern,
            format!("bad regular expression: {cause}"),
            "`.*` is any text, and `\\` makes a sign literal",
        )
    })
}

/// A line without its comment, which starts at a `#` that starts a word.
fn without_comment(line: &str) -> &str {
    let mut before = line
        .match_indices('#')
        .filter_map(|(index, _)| line.get(..index));
    let kept = before.find(|kept| kept.chars().next_back().is_none_or(char::is_whitespace));
    kept.unwrap_or(line).trim_end()
}

/// Refuses undecodable and invisible characters, which would make a rule that looks right and never
/// matches.
fn check_characters(text: &str) -> Result<(), Diagnostic<'_>> {
    if let Some(span) = text.matches(char::REPLACEMENT_CHARACTER).next() {
        return Err(Diagnostic::new(
            span,
            "the line is not UTF-8",
            "save the file as UTF-8",
        ));
    }
    match text
        .matches(|character| is_invisible(character) && character != '\t')
        .next()
    {
        Some(span) => Err(Diagnostic::new(
            span,
            "the line holds an invisible character",
            "remove it, or type a plain space",
        )),
        None => Ok(()),
    }
}
