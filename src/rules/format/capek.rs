//! The rules of Capek, Egothor's crawler: patterns for the whole URL, and rewrites.

use std::{iter, mem};

use http::HeaderValue;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::words::{check_characters, split_word};
use super::{LineResult, Parser};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::capek::{CapekRules, CapekStep, Filter, Rewrite};
use crate::rules::file::RuleLocation;
use crate::rules::java::{Pattern, Replacement};
use crate::rules::load::Loader;

/// What a line of a Capek file starts with.
#[derive(Clone, Copy)]
pub(super) enum CapekKeyword {
    Filter { is_valid: bool },
    Replace,
    Loop,
    RobotId,
    UserAgent,
}

pub(super) const KEYWORDS: Keywords<CapekKeyword> = Keywords(&[
    ("valid", CapekKeyword::Filter { is_valid: true }),
    ("invalid", CapekKeyword::Filter { is_valid: false }),
    ("replace", CapekKeyword::Replace),
    ("loop", CapekKeyword::Loop),
    ("robot-id", CapekKeyword::RobotId),
    ("user-agent", CapekKeyword::UserAgent),
]);

impl CapekKeyword {
    /// The error for a line of this keyword, with an example of a good one.
    fn misused(self, span: &str, problem: impl Into<String>) -> Diagnostic<'_> {
        let help = match self {
            Self::Filter { .. } => {
                r"write it as in `invalid .*\.mpeg last`; a space is %20, and a comment needs a line of its own"
            }
            Self::Replace => {
                "write it as in `replace /small/ /large/` or `replace SESSION=[^&]* <EMPTY>`"
            }
            Self::Loop => "write it as in `loop 2`, or `loop 0` for no limit",
            Self::RobotId => "write it as in `robot-id examplebot`",
            Self::UserAgent => "write it as in `user-agent +https://example.com/bot`",
        };
        Diagnostic::new(span, problem.into(), help)
    }
}

/// The parser of Capek's format.
#[derive(Default)]
pub(super) struct CapekParser {
    steps: Vec<(RuleLocation, CapekStep)>,
    has_valid_line: bool,
    has_loop_line: bool,
}

impl Parser for CapekParser {
    fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        if line.text.starts_with('#') {
            return Ok(());
        }
        let (word, fields) = split_word(line.text);
        let keyword = KEYWORDS.parse(word)?;
        fields.split_whitespace().try_for_each(check_characters)?;
        if fields.is_empty() {
            return Err(keyword.misused(word, format!("`{word}` needs a value")));
        }
        let step = match keyword {
            CapekKeyword::RobotId | CapekKeyword::UserAgent => {
                return identify(keyword, line, fields, loader);
            }
            CapekKeyword::Filter { is_valid } => {
                self.has_valid_line |= is_valid;
                CapekStep::Filter(parse_filter(fields, is_valid)?)
            }
            CapekKeyword::Replace => CapekStep::Replace(parse_rewrite(fields)?.into()),
            CapekKeyword::Loop => {
                let Ok(max_repeats) = fields.parse() else {
                    return Err(keyword.misused(fields, "this is no whole number"));
                };
                if self.has_loop_line {
                    let help = "keep one of the two";
                    return Err(Diagnostic::new(fields, "a file has one `loop`", help));
                }
                self.has_loop_line = true;
                CapekStep::Loop { max_repeats }
            }
        };
        let source = loader.count_rule(line);
        if !matches!(step, CapekStep::Loop { max_repeats: 0 }) {
            self.steps.push((source, step));
        }
        Ok(())
    }

    fn finish(&mut self, loader: &mut Loader) {
        if !self.has_valid_line {
            loader.fail_file(
                "a Capek file with no `valid` line refuses every URL; start it with `valid .*`",
            );
        }
        let rules = CapekRules {
            file: loader.file.number,
            steps: mem::take(&mut self.steps),
        };
        loader.ruleset().capek_files.push(rules);
    }

    fn has_keyword(&self, word: &str) -> bool {
        KEYWORDS.find(word).is_some()
    }
}

fn parse_filter(fields: &str, is_valid: bool) -> Result<Filter, Diagnostic<'_>> {
    let (source, rest) = split_word(fields);
    let is_last = rest.eq_ignore_ascii_case("last");
    if !is_last && !rest.is_empty() {
        let keyword = CapekKeyword::Filter { is_valid };
        return Err(keyword.misused(rest, "only `last` may follow a pattern"));
    }
    let pattern = Pattern::whole(source)?;
    check_can_match(source)?;
    Ok(Filter {
        pattern,
        is_valid,
        is_last,
        names_a_port: names_a_port(source),
    })
}

fn parse_rewrite(fields: &str) -> Result<Rewrite, Diagnostic<'_>> {
    let (pattern, rest) = split_word(fields);
    let (mut template, surplus) = split_word(rest);
    if template.is_empty() {
        return Err(CapekKeyword::Replace.misused(pattern, "the replacement is missing"));
    }
    if !surplus.is_empty() {
        return Err(CapekKeyword::Replace.misused(surplus, "nothing may follow the replacement"));
    }
    if let Some(letter) = pattern.matches(|letter: char| !letter.is_ascii()).next() {
        let problem = "`replace` meets the URL as it is sent, in ASCII";
        let escaped = utf8_percent_encode(letter, CONTROLS);
        let help = format!("write {escaped} in a path, and a host in punycode");
        return Err(Diagnostic::new(letter, problem, help));
    }
    if template.eq_ignore_ascii_case("<EMPTY>") {
        template = "";
    }
    if let Some(bracket) = template.matches('<').next() {
        let help = "did you mean `<EMPTY>`, as the whole field?";
        return Err(Diagnostic::new(bracket, "a URL cannot hold this", help));
    }
    Ok(Rewrite {
        replacement: Replacement::new(pattern, template)?,
        // Any other pattern, such as `\d+`, must not find a port that nobody wrote.
        names_default_port: pattern.contains(":80") || pattern.contains(":443"),
    })
}

/// Refuses a pattern that no URL can match. One with a choice in it is not judged.
fn check_can_match(pattern: &str) -> LineResult<'_> {
    let never = |why: &str, help: String| {
        let problem = format!("this line never matches: {why}");
        Err(Diagnostic::new(pattern, problem, help))
    };
    if pattern.contains(['|', '(', '[', '{']) {
        return Ok(());
    }
    let unanchored = pattern.trim_start_matches('^');
    if lacks_scheme(unanchored) {
        let piece = unanchored.trim_matches('"');
        let help = format!("write `.*{piece}`, and end it in `.*` if more may follow");
        return never("a pattern is for the whole URL", help);
    }
    let rest = match pattern.split_once("://") {
        Some((scheme, rest)) if !scheme.contains('*') => rest,
        _ => return Ok(()),
    };
    let host = rest.split(['/', '*', '+']).next().unwrap_or(rest);
    let mut pairs = iter::once(' ').chain(host.chars()).zip(host.chars());
    if pairs.any(|(previous, letter)| letter.is_uppercase() && previous != '\\') {
        return never("a host is in lower case", "write it in lower case".into());
    }
    if host == rest && host.ends_with(char::is_alphanumeric) {
        let help = format!("write `{pattern}/.*`");
        return never("a URL has a path, if only `/`", help);
    }
    Ok(())
}

/// Whether a pattern is a bare word, or starts with a host or with a piece of a path.
fn lacks_scheme(pattern: &str) -> bool {
    for piece in ["/", r"\.", "\""] {
        if let Some(rest) = pattern.strip_prefix(piece) {
            return !rest.starts_with(['?', '*']);
        }
    }
    let after_word = pattern.trim_start_matches(|next: char| next.is_alphanumeric() || next == '-');
    let after_dot = after_word.trim_start_matches('\\').strip_prefix('.');
    let starts_with_name = after_word != pattern
        && after_dot.is_some_and(|rest| rest.starts_with(char::is_alphabetic));
    after_word.is_empty() || starts_with_name && !pattern.contains(':')
}

fn names_a_port(pattern: &str) -> bool {
    let starts_a_number = |text: &str| {
        text.trim_start_matches(['(', '['])
            .starts_with(|first: char| first.is_ascii_digit())
            || text.starts_with(r"\d")
    };
    pattern.split(':').skip(1).any(starts_a_number)
}

/// Reads a `robot-id` or `user-agent` line.
fn identify<'a>(
    keyword: CapekKeyword,
    line: Line,
    fields: &'a str,
    loader: &mut Loader,
) -> LineResult<'a> {
    let words: Vec<_> = fields.split_whitespace().collect();
    if let Some(comment) = words.iter().find(|word| word.starts_with('#')) {
        let problem = "this would be sent to origins";
        let help = "a comment needs a line of its own";
        return Err(Diagnostic::new(comment, problem, help));
    }
    let identity = &mut loader.ruleset().identity;
    let earlier = match keyword {
        CapekKeyword::RobotId => identity.id.replace(words.join(" ")),
        _ => identity.agent.replace(words.join(" ")),
    };
    let id = identity.id.as_deref().unwrap_or(env!("CARGO_PKG_NAME"));
    let header = match &identity.agent {
        Some(agent) => HeaderValue::try_from(format!("{id} ({agent})")),
        None => HeaderValue::try_from(id),
    };
    let header = header.map_err(|_| keyword.misused(fields, "a header cannot hold this"))?;
    identity.header = Some(header);
    if earlier.is_some() {
        let problem = "this overrules an earlier line";
        let help = "all files share one User-Agent";
        loader.warn(line, &Diagnostic::new(line.text, problem, help));
    }
    Ok(())
}
