//! Java's `replaceAll`.

use std::time::{Duration, Instant};

use super::engine::Engine;
use super::translate;
use super::translate::{PercentEscapes, Translation};
use crate::files::Diagnostic;

/// The number of searches after which a replacement is timed too, since each search has a budget of
/// its own.
const UNTIMED_SEARCHES: usize = 8;
/// The limit on the time of a replacement that makes more searches than that.
const MAX_REPLACE_TIME: Duration = Duration::from_millis(200);

/// A pattern, and the template that replaces each of its matches.
pub(in crate::rules) struct Replacement {
    engine: Engine,
    pieces: Vec<TemplatePart>,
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
        let pieces = parse(template, &translation, &engine.analysis.groups_unlike_java)?;
        Ok(Self { engine, pieces })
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
        let regex = self.engine.for_text(text).ok_or(ReplaceError::Budget)?;
        let (mut searches, began) = (0, Instant::now());
        let mut replaced = None;
        let (mut copied, mut from) = (0, 0);
        while from <= text.len()
            && let Some(groups) = regex
                .captures_from_pos(text, from)
                .map_err(|_| ReplaceError::Budget)?
            && let Some(found) = groups.get(0).map(|found| found.range())
        {
            searches += 1;
            if searches > UNTIMED_SEARCHES && began.elapsed() > MAX_REPLACE_TIME {
                return Err(ReplaceError::Budget);
            }
            let replaced: &mut String = replaced.get_or_insert_default();
            replaced.extend(text.get(copied..found.start));
            for piece in &self.pieces {
                match *piece {
                    TemplatePart::Character(character) => replaced.push(character),
                    TemplatePart::Group(number) => {
                        replaced.extend(groups.get(number).map(|group| group.as_str()))
                    }
                }
                if replaced.len() > max_length {
                    return Err(ReplaceError::TooLong);
                }
            }
            copied = found.end;
            // Unlike Rust's iterators, Java allows an empty match right after another.
            from = found.end + usize::from(found.is_empty());
            while from < text.len() && !text.is_char_boundary(from) {
                from += 1;
            }
        }
        match replaced.map(|replaced| replaced + text.get(copied..).unwrap_or_default()) {
            Some(replaced) if replaced.len() > max_length => Err(ReplaceError::TooLong),
            replaced => Ok(replaced),
        }
    }
}

fn parse<'a>(
    template: &'a str,
    pattern: &Translation,
    unlike_java: &[bool],
) -> Result<Vec<TemplatePart>, Diagnostic<'a>> {
    let mut pieces = Vec::new();
    let mut rest = template;
    while let Some((character, after)) = split_first(rest) {
        let (piece, after) = match character {
            '$' => group(rest, after, pattern, unlike_java)?,
            '\\' => match split_first(after) {
                Some((escaped, after)) => (TemplatePart::Character(escaped), after),
                None => {
                    return Err(Diagnostic::new(
                        rest,
                        "the replacement ends in a backslash",
                        r"write `\\` for a backslash",
                    ));
                }
            },
            _ => (TemplatePart::Character(character), after),
        };
        pieces.push(piece);
        rest = after;
    }
    Ok(pieces)
}

/// Parses a reference to a group. `reference` starts with `$`, and `name` is what follows that.
fn group<'a>(
    reference: &'a str,
    name: &'a str,
    pattern: &Translation,
    unlike_java: &[bool],
) -> Result<(TemplatePart, &'a str), Diagnostic<'a>> {
    let count = pattern.groups.len();
    let (number, after) = if let Some((name, after)) =
        name.strip_prefix('{').and_then(|name| name.split_once('}'))
    {
        (pattern.group_named(name), after)
    } else if let Some((digit @ '0'..='9', after)) = split_first(name) {
        let mut number = digit as usize - '0' as usize;
        let after = after
            .trim_start_matches(|next| translate::extend_group_number(&mut number, next, count));
        (Some(number).filter(|&number| number <= count), after)
    } else {
        return Err(Diagnostic::new(
            reference,
            "this `$` names no group",
            r"write $1 or ${name}, or `\$` for a dollar sign",
        ));
    };
    let span = reference.strip_suffix(after).unwrap_or(reference);
    let number = number.ok_or_else(|| translate::no_such_group(span))?;
    if number > 0 && unlike_java.get(number - 1) != Some(&false) {
        let help = "take the group out of the look-around, or out of the repetition that can match nothing";
        return Err(Diagnostic::new(
            span,
            "camod cannot tell what Java would put here",
            help,
        ));
    }
    Ok((TemplatePart::Group(number), after))
}

fn split_first(text: &str) -> Option<(char, &str)> {
    let mut characters = text.chars();
    Some((characters.next()?, characters.as_str()))
}
