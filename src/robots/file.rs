//! What the two files of the defence share: comments, patterns, limits and errors.

use std::path::Path;

use regex::bytes::{Regex, RegexBuilder};
use tracing::warn;

use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Line, Rereadable};
use crate::util::is_invisible;

/// The limit on rules in one file. Each may be tried on every request.
const MAX_RULES: usize = 10_000;
const MAX_COMPILED_PATTERN_SIZE: usize = 1 << 20;

/// Each line's meaning, or else all that is wrong with the file.
pub(super) fn read<T>(
    path: &Path,
    parse: impl for<'a> Fn(Line<'a>) -> Result<T, Diagnostic<'a>>,
) -> Result<Vec<T>, Diagnostics> {
    let name = path.to_string_lossy();
    let (mut meanings, mut errors, mut count) = (Vec::new(), Diagnostics::default(), 0);
    let visit = |line: Line| {
        let text = without_comment(line.text);
        count += usize::from(!text.is_empty());
        if !text.is_empty() && count <= MAX_RULES {
            match check_characters(text).and_then(|()| parse(Line { text, ..line })) {
                Ok(meaning) => meanings.push(meaning),
                Err(diagnostic) => {
                    errors.push(|| FileDiagnostic::about_line(&name, line, &diagnostic))
                }
            }
        }
    };
    if let Err(error) = Rereadable::open(path).and_then(|mut file| file.lines()?.for_each(visit)) {
        errors.push(|| FileDiagnostic::about_file(&name, error));
    }
    if count == 0 && errors.len() == 0 {
        warn!(
            "{}",
            FileDiagnostic::about_file(&name, "the file holds no rules")
        );
    } else if count > MAX_RULES {
        errors.push(|| {
            FileDiagnostic::about_file(&name, format!("there are more than {MAX_RULES} rules"))
        });
    }
    match errors.len() {
        0 => Ok(meanings),
        _ => Err(errors),
    }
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
