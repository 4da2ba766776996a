//! Java's `replaceAll`.

use std::time::{Duration, Instant};

use super::Engine;
use super::translate::{self, PercentEscapes, Translation};
use crate::files::Diagnostic;

/// The number of searches after which a replacement is timed too, since each search has a budget of
/// its own.
const UNTIMED_SEARCHES: usize = 8;
/// The limit on the time of a replacement that makes more searches than that.
const MAX_REPLACE_TIME: Duration = Duration::from_millis(200);

/// A pattern, and the template that replaces each of its matches.
pub(in crate::rules) struct Replacement {
    engine: Engine,
    template: Vec<TemplatePart>,
}

/// A part of a replacement's template.
enum TemplatePart {
    Character(char),
    Group(usize),
}

/// Why a replacement was given up.
#[derive(Debug, PartialEq)]
pub(in crate::rules) enum ReplaceError {
    Budget,
    TooLong,
}

impl Replacement {
    pub(in crate::rules) fn new<'a>(
        pattern: &'a str,
        template: &'a str,
    ) -> Result<Self, Diagnostic<'a>> {
        let translation = translate::translate(pattern, PercentEscapes::AsWritten)?;
        let engine = Engine::new(pattern, &translation.text)?;
        let template = parse(template, &translation, &engine.analysis.groups_unlike_java)?;
        Ok(Self { engine, template })
    }

    /// Replaces every match. `None` if the pattern does not occur.
    pub(in crate::rules) fn apply(
        &self,
        text: &str,
        max_length: usize,
    ) -> Result<Option<String>, ReplaceError> {
        if !self.engine.prefilter.admits(text) {
            return Ok(None);
        }
        let regex = self.engine.regex_for(text).ok_or(ReplaceError::Budget)?;
        let search = |from| regex.captures_from_pos(text, from);
        let began = Instant::now();
        let mut replaced = String::new();
        let mut matches = 0;
        let mut copied = 0;
        let mut from = 0;
        while let Some(groups) = search(from).map_err(|_| ReplaceError::Budget)?
            && let Some(found) = groups.get(0)
        {
            matches += 1;
            if matches > UNTIMED_SEARCHES && began.elapsed() > MAX_REPLACE_TIME {
                return Err(ReplaceError::Budget);
            }
            replaced.extend(text.get(copied..found.start()));
            for part in &self.template {
                match *part {
                    TemplatePart::Character(character) => replaced.push(character),
                    TemplatePart::Group(number) => {
                        replaced.extend(groups.get(number).map(|group| group.as_str()));
                    }
                }
                if replaced.len() > max_length {
                    return Err(ReplaceError::TooLong);
                }
            }
            copied = found.end();
            // Unlike Rust's iterators, Java allows an empty match right after another.
            let next = found.end() + usize::from(found.range().is_empty());
            if next > text.len() {
                break;
            }
            from = text.ceil_char_boundary(next);
        }
        if matches == 0 {
            return Ok(None);
        }
        replaced.extend(text.get(copied..));
        if replaced.len() > max_length {
            return Err(ReplaceError::TooLong);
        }
        Ok(Some(replaced))
    }
}

fn parse<'a>(
    template: &'a str,
    pattern: &Translation,
    unlike_java: &[bool],
) -> Result<Vec<TemplatePart>, Diagnostic<'a>> {
    let mut parts = Vec::new();
    let mut characters = template.chars();
    loop {
        let rest = characters.as_str();
        match characters.next() {
            None => return Ok(parts),
            Some('$') => {
                let (number, after) = parse_reference(rest, pattern, unlike_java)?;
                parts.push(TemplatePart::Group(number));
                characters = after.chars();
            }
            Some('\\') => {
                let Some(escaped) = characters.next() else {
                    let problem = "the replacement ends in a backslash";
                    let help = r"write `\\` for a backslash";
                    return Err(Diagnostic::new(rest, problem, help));
                };
                parts.push(TemplatePart::Character(escaped));
            }
            Some(character) => parts.push(TemplatePart::Character(character)),
        }
    }
}

/// Parses the `$1` or `${name}` that a text starts with. Gives the group's number, and the rest.
fn parse_reference<'a>(
    text: &'a str,
    pattern: &Translation,
    unlike_java: &[bool],
) -> Result<(usize, &'a str), Diagnostic<'a>> {
    let name = text.strip_prefix('$').unwrap_or(text);
    let (number, after) = if let Some(braced) = name.strip_prefix('{')
        && let Some((name, after)) = braced.split_once('}')
    {
        (pattern.group_named(name), after)
    } else if let Some((first, rest)) = name.split_at_checked(1)
        && let Ok(mut number) = first.parse()
    {
        let after = rest.trim_start_matches(|next| pattern.extend_number(&mut number, next));
        (Some(number), after)
    } else {
        let help = r"write $1 or ${name}, or `\$` for a dollar sign";
        return Err(Diagnostic::new(text, "this `$` names no group", help));
    };
    let span = text.strip_suffix(after).unwrap_or(text);
    let Some(number) = number.filter(|&number| number <= pattern.groups.len()) else {
        return Err(translate::no_such_group(span));
    };
    if number > 0 && unlike_java.get(number - 1) != Some(&false) {
        let problem = "camod cannot tell what Java would put here";
        let help = "take the group out of the look-around, or out of the repetition that can match nothing";
        return Err(Diagnostic::new(span, problem, help));
    }
    Ok((number, after))
}
