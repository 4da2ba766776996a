//! What becomes of the lines of an Adblock list: an entry, an exception, or nothing.
//!
//! Some lines reach others: `@@`, `$badfilter`, and `!#if` with its `!#else` and `!#endif`. A condition names
//! blockers, browsers and their abilities. camod is none of those, so each name is false.

use std::collections::HashSet;

use super::filter::TypedFilter;
use super::{EntryLine, is_plain, no_entry, whole_host_filter};
use crate::files::{Diagnostic, Line, ReadError, Source};
use crate::rules::format::LineResult;
use crate::rules::format::words::before;
use crate::rules::index::HostScope;
use crate::rules::lists::{Entry, Placement};
use crate::rules::load::Loader;

/// The limit on a list's filters that have no literal to be found by, such as regular expressions.
/// Every URL meets them all.
const MAX_UNINDEXED_FILTERS: usize = 500;
/// The limit on the nesting of a condition's parentheses and negations.
const MAX_NESTING: u8 = 32;

impl<'a> EntryLine<'a, '_> {
    pub(super) fn add_filter(&mut self) -> LineResult<'a> {
        let text = self.line.text;
        // Nearly all filters are for a whole host, and need no more parsing.
        if self.list.withdrawals.bad_filters.is_empty()
            && let Some(name) = whole_host_filter(text)
        {
            return self.add_host(name, HostScope::HostAndBelow);
        }
        let typed = TypedFilter::of(text).ok_or_else(|| no_entry(text))?;
        let options = match typed.options() {
            Ok(Some(options)) if !self.list.withdrawals.withdraws(&typed) => options,
            Ok(_) => return self.pass_over(),
            Err(cannot_honour) => return self.skip(&cannot_honour),
        };
        self.placement = match self.placement {
            Placement::Excepted => Placement::Excepted,
            Placement::BlockedApart if typed.is_exception() => Placement::OwnException,
            // The file had no exception when it was first read.
            _ if typed.is_exception() => return Err(no_entry(text)),
            _ if options.is_important => Placement::Blocked,
            ordinary => ordinary,
        };
        if options.hosts.is_empty()
            && let Some((name, scope)) = typed.hosts()
        {
            return self.add_host(name, scope);
        }
        typed.check()?;
        if !self.list.is_adblock {
            check_is_meant_as_a_filter(text, &typed)?;
        }
        // A regular expression is counted before it costs the time to compile it.
        let is_regex = typed.regex().is_some();
        if is_regex {
            self.count_unindexed()?;
        }
        let (host, filter) = match typed.compile(options) {
            Ok(compiled) => compiled,
            Err(cannot_honour) => return self.skip(&cannot_honour),
        };
        if !is_regex && host.is_none() && filter.literal().is_none() {
            self.count_unindexed()?;
        }
        self.add(Entry::Filter(host.as_deref(), filter))
    }

    fn count_unindexed(&mut self) -> LineResult<'a> {
        self.list.unindexed_filters += 1;
        if self.list.unindexed_filters > MAX_UNINDEXED_FILTERS {
            let problem = format!("the list has over {MAX_UNINDEXED_FILTERS} regular expressions");
            let help = "every URL has to be tried on each";
            return Err(Diagnostic::new(self.line.text, problem, help));
        }
        Ok(())
    }
}

/// Refuses a filter that has another reading outside an Adblock list.
fn check_is_meant_as_a_filter<'a>(text: &'a str, filter: &TypedFilter<'a>) -> LineResult<'a> {
    filter.check_can_match()?;
    if text.strip_prefix("||").is_some_and(is_plain) {
        let problem = "this may be a name that is cut short";
        let help = "end a name in `^`, or the start of one in `*`";
        return Err(Diagnostic::new(text, problem, help));
    }
    if let Some(source) = filter.regex()
        && !source.contains(['\\', '[', '('])
        && !filter.is_unmistakable()
    {
        let problem = "to a blocker, this is a regular expression";
        let help = "for a folder, end it in `/*`";
        return Err(Diagnostic::new(text, problem, help));
    }
    Ok(())
}

/// What a file takes back of its own entries. That reaches upward too, so it is looked for first.
#[derive(Default)]
pub(super) struct Withdrawals {
    pub(super) has_exceptions: bool,
    /// The pattern and the canonical options of each `$badfilter` line.
    bad_filters: HashSet<(String, String)>,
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

    fn note(&mut self, text: &str) {
        self.has_exceptions |= text.starts_with("@@");
        if text.contains('$')
            && text.contains("badfilter")
            && let Some(filter) = TypedFilter::of(text)
            && filter.is_bad_filter()
        {
            self.bad_filters.insert(filter.identity());
        }
    }

    fn withdraws(&self, filter: &TypedFilter) -> bool {
        !self.bad_filters.is_empty() && self.bad_filters.contains(&filter.identity())
    }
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

impl Conditions {
    pub(super) fn leaves_out(&self) -> bool {
        self.left_out_at.is_some()
    }

    pub(super) fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        if let Some(rest) = line.text.strip_prefix("!#include")
            && !self.leaves_out()
        {
            // A query may hold the secret of the list's own URL.
            let name = before(rest, b'?').trim();
            let problem = format!("the included list `{name}` is not loaded");
            let help = "give it a --filter-ruleset of its own";
            loader.warn(line, &Diagnostic::new(line.text, problem, help));
        }
        self.follow(line)
    }

    pub(super) fn finish(&self, loader: &mut Loader) {
        if self.leaves_out() {
            let number = self.begun_at;
            let text = "!#if";
            let problem = "this block never ends, so all lines after it are left out";
            let diagnostic = Diagnostic::new(text, problem, "end it with `!#endif`");
            loader.reject(Line { number, text }, &diagnostic);
        }
    }

    fn follow<'a>(&mut self, line: Line<'a>) -> LineResult<'a> {
        let directive = line.text.strip_prefix("!#").unwrap_or_default();
        let condition = directive.trim_start_matches(char::is_alphabetic);
        let is_left_out_here = self.left_out_at == Some(self.depth);
        match directive.strip_suffix(condition).unwrap_or_default() {
            "if" => {
                if self.depth == 0 {
                    self.begun_at = line.number;
                }
                self.depth += 1;
                match evaluate(condition) {
                    _ if self.leaves_out() => {}
                    Some(true) => {}
                    Some(false) => self.left_out_at = Some(self.depth),
                    None => {
                        let problem = "this condition cannot be read";
                        let help = "it has names, `!`, `&&` and `||`";
                        return Err(Diagnostic::new(line.text, problem, help));
                    }
                }
            }
            "else" if is_left_out_here => self.left_out_at = None,
            "else" if self.depth > 0 && !self.leaves_out() => self.left_out_at = Some(self.depth),
            "endif" => {
                if is_left_out_here {
                    self.left_out_at = None;
                }
                self.depth = self.depth.saturating_sub(1);
            }
            _ => {}
        }
        Ok(())
    }
}

/// Whether a condition holds. `None` if it cannot be read.
fn evaluate(mut condition: &str) -> Option<bool> {
    let holds = either(&mut condition, 0)?;
    condition.trim().is_empty().then_some(holds)
}

/// Reads `a || b && c` from the start of a text.
fn either(text: &mut &str, nesting: u8) -> Option<bool> {
    let mut any = false;
    loop {
        let mut all = operand(text, nesting)?;
        while take(text, "&&") {
            all &= operand(text, nesting)?;
        }
        any |= all;
        if !take(text, "||") {
            return Some(any);
        }
    }
}

fn operand(text: &mut &str, nesting: u8) -> Option<bool> {
    if nesting == MAX_NESTING {
        return None;
    }
    if take(text, "!") {
        return Some(!operand(text, nesting + 1)?);
    }
    if take(text, "(") {
        let holds = either(text, nesting + 1)?;
        return take(text, ")").then_some(holds);
    }
    let start = text.trim_start();
    *text = start.trim_start_matches(|next: char| next.is_ascii_alphanumeric() || next == '_');
    let name = start.strip_suffix(*text).filter(|name| !name.is_empty())?;
    Some(name == "true")
}

/// Consumes a sign, if it comes next.
fn take(text: &mut &str, sign: &str) -> bool {
    let Some(rest) = text.trim_start().strip_prefix(sign) else {
        return false;
    };
    *text = rest;
    true
}
