//! The lines of Adblock that reach other lines: `@@`, `$badfilter`, and `!#if` with its `!#else` and `!#endif`.
//!
//! A condition names blockers, browsers and their abilities. camod is none of those, so each name is false.

use std::collections::HashSet;

use super::adblock::TypedFilter;
use crate::files::{Diagnostic, Line, ReadError, Source};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::parser::{LineResult, before};

/// The limit on the nesting of a condition's parentheses and negations.
const MAX_NESTING: u8 = 32;

/// What a file takes back of its own entries. That reaches upward too, so it is looked for first.
#[derive(Default)]
pub(super) struct Withdrawals {
    pub(super) has_exceptions: bool,
    /// The pattern and the canonical options of each `$badfilter` line.
    bad_filters: HashSet<(String, String)>,
}

/// The blocks that a line is in.
#[derive(Default)]
pub(super) struct Conditions {
    depth: usize,
    /// The depth of the outermost block that is left out.
    left_out_at: Option<usize>,
    /// The number of the line that has begun the outermost block.
    begun_at: u32,
}

impl Withdrawals {
    pub(super) fn find(source: &mut Source) -> Result<Self, ReadError> {
        let mut found = Self::default();
        if !source.lines()?.holds_either(b'@', b'$')? {
            return Ok(found);
        }
        let mut lines = source.lines()?;
        let mut conditions = Conditions::default();
        while let Some((number, text)) = lines.next_short_text()? {
            let text = text.trim();
            if text.starts_with('!') {
                // The parser reports a bad condition.
                let _ = conditions.follow(Line { number, text });
            } else if !conditions.leaves_out() {
                found.note(text);
            }
        }
        Ok(found)
    }

    pub(super) fn has_bad_filters(&self) -> bool {
        !self.bad_filters.is_empty()
    }

    pub(super) fn withdraws(&self, filter: &TypedFilter) -> bool {
        self.has_bad_filters() && self.bad_filters.contains(&filter.identity())
    }

    fn note(&mut self, text: &str) {
        self.has_exceptions |= text.starts_with("@@");
        if text.contains('$')
            && text.contains("badfilter")
            && let Some(filter) = TypedFilter::of(text).filter(TypedFilter::is_bad_filter)
        {
            self.bad_filters.insert(filter.identity());
        }
    }
}

impl Conditions {
    pub(super) fn leaves_out(&self) -> bool {
        self.left_out_at.is_some()
    }

    pub(super) fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        if let Some(rest) = line.text.strip_prefix("!#include")
            && !self.leaves_out()
        {
            // A query may hold the secret of the list's own URL.
            let name = before(rest, b'?').trim();
            let problem = format!("the included list `{name}` is not loaded");
            let help = "give it a --filter-ruleset of its own";
            builder.warn(line, &Diagnostic::new(line.text, problem, help));
        }
        self.follow(line)
    }

    pub(super) fn finish(self, builder: &mut RulesetBuilder) {
        if self.leaves_out() {
            let line = Line {
                number: self.begun_at,
                text: "!#if",
            };
            let problem = "this block never ends, so all lines after it are left out";
            builder.reject(
                line,
                Diagnostic::new(line.text, problem, "end it with `!#endif`"),
            );
        }
    }

    fn follow<'a>(&mut self, line: Line<'a>) -> LineResult<'a> {
        let directive = line.text.strip_prefix("!#").unwrap_or_default();
        let rest = directive.trim_start_matches(char::is_alphabetic);
        match directive.strip_suffix(rest).unwrap_or_default() {
            "if" => {
                if self.depth == 0 {
                    self.begun_at = line.number;
                }
                self.depth += 1;
                let mut unread = rest;
                let holds = either(&mut unread, 0).filter(|_| unread.trim().is_empty());
                if holds == Some(false) {
                    self.left_out_at.get_or_insert(self.depth);
                } else if holds.is_none() && !self.leaves_out() {
                    let help = "it has names, `!`, `&&` and `||`";
                    return Err(Diagnostic::new(
                        line.text,
                        "this condition cannot be read",
                        help,
                    ));
                }
            }
            "else" if self.depth > 0 && !self.leaves_out() => self.left_out_at = Some(self.depth),
            "else" => _ = self.left_out_at.take_if(|depth| *depth == self.depth),
            "endif" => {
                self.left_out_at.take_if(|depth| *depth == self.depth);
                self.depth = self.depth.saturating_sub(1);
            }
            _ => {}
        }
        Ok(())
    }
}

/// Reads `a || b && c` from the start of a text.
fn either(text: &mut &str, nesting: u8) -> Option<bool> {
    let (mut any, mut all) = (false, true);
    loop {
        all &= operand(text, nesting)?;
        if take(text, "||") {
            (any, all) = (any || all, true);
        } else if !take(text, "&&") {
            return Some(any || all);
        }
    }
}

fn operand(text: &mut &str, nesting: u8) -> Option<bool> {
    if nesting == MAX_NESTING {
        return None;
    } else if take(text, "!") {
        return operand(text, nesting + 1).map(|holds| !holds);
    } else if take(text, "(") {
        return either(text, nesting + 1).filter(|_| take(text, ")"));
    }
    let start = text.trim_start();
    *text = start.trim_start_matches(|c: char| c.is_ascii_alphanumeric() || c == '_');
    let name = start.strip_suffix(*text).filter(|name| !name.is_empty())?;
    Some(name == "true")
}

fn take(text: &mut &str, sign: &str) -> bool {
    let rest = text.trim_start().strip_prefix(sign);
    rest.inspect(|rest| *text = rest).is_some()
}
