//! The directives of Adblock lists: `!#if`, `!#else`, `!#endif` and `!#include`.
//!
//! A condition names blockers, browsers and their abilities. camod is none of those, so each name is false.

use crate::files::Diagnostic;

/// The limit on the nesting of a condition's parentheses and negations.
const MAX_NESTING: u8 = 32;

/// The blocks that a line is in.
#[derive(Default)]
pub(super) struct Conditions {
    depth: usize,
    /// The depth of the outermost block that is left out.
    left_out_at: Option<usize>,
}

impl Conditions {
    pub(super) fn leaves_out(&self) -> bool {
        self.left_out_at.is_some()
    }

    /// Follows a line if it is a directive. The error is a warning.
    pub(super) fn read<'a>(&mut self, text: &'a str) -> Result<(), Diagnostic<'a>> {
        let Some(directive) = text.strip_prefix("!#") else {
            return Ok(());
        };
        let rest = directive.trim_start_matches(char::is_alphabetic);
        match directive.strip_suffix(rest).unwrap_or_default() {
            "if" => {
                self.depth += 1;
                let mut unread = rest;
                let holds = either(&mut unread, 0).filter(|_| unread.trim().is_empty());
                if holds == Some(false) {
                    self.left_out_at.get_or_insert(self.depth);
                } else if holds.is_none() && !self.leaves_out() {
                    let problem = "this condition cannot be read, so its lines are kept";
                    return Err(Diagnostic::new(
                        text,
                        problem,
                        "it has names, `!`, `&&` and `||`",
                    ));
                }
            }
            "else" if self.depth > 0 && !self.leaves_out() => self.left_out_at = Some(self.depth),
            "else" => _ = self.left_out_at.take_if(|depth| *depth == self.depth),
            "endif" => {
                self.left_out_at.take_if(|depth| *depth == self.depth);
                self.depth = self.depth.saturating_sub(1);
            }
            "include" if !self.leaves_out() => {
                // A query may hold the secret of the list's own URL.
                let name = rest.split('?').next().unwrap_or(rest).trim();
                let problem = format!("the included list `{name}` is not loaded");
                return Err(Diagnostic::new(
                    text,
                    problem,
                    "give it a --filter-ruleset of its own",
                ));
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
