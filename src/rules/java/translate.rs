//! From Java's syntax to that of `fancy_regex`. Flags and names are resolved on the way.

use super::cursor::{Cursor, Token};
use super::escape::{Case, Escaped};
use super::{class, escape};
use crate::files::Diagnostic;

const MAX_TRANSLATION_LENGTH: usize = 4 << 20;

/// A pattern in the syntax of `fancy_regex`.
#[derive(Default)]
pub(super) struct Translation {
    pub(super) text: String,
    /// The name of each capturing group, or else nothing.
    pub(super) groups: Vec<String>,
}

impl Translation {
    pub(super) fn group_named(&self, name: &str) -> Option<usize> {
        let index = self.groups.iter().position(|known| known == name);
        Some(index.filter(|_| !name.is_empty())? + 1)
    }
}

/// What `%20` in a pattern stands for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum PercentEscapes {
    AsWritten,
    /// A space too, so that the pattern fits a decoded path.
    AlsoDecoded,
}

/// The flags that `(?i)` and `(?u)` set.
#[derive(Clone, Copy, Default)]
struct InlineFlags {
    ignore_case: bool,
    unicode_case: bool,
}

/// The state of one translation.
struct Translator<'a> {
    cursor: Cursor<'a>,
    out: Translation,
    flags: InlineFlags,
    /// How each open group starts, and the flags that hold outside it.
    open: Vec<(&'a str, InlineFlags)>,
    /// The back-references, which are checked at the end since a group may follow its reference.
    references: Vec<(&'a str, usize)>,
    is_repeatable: bool,
    escapes: PercentEscapes,
}

pub(super) fn translate(
    source: &str,
    escapes: PercentEscapes,
) -> Result<Translation, Diagnostic<'_>> {
    let mut translator = Translator {
        cursor: Cursor::new(source),
        out: Translation::default(),
        flags: InlineFlags::default(),
        open: Vec::new(),
        references: Vec::new(),
        is_repeatable: false,
        escapes,
    };
    while translator.step()? {
        if translator.out.text.len() > MAX_TRANSLATION_LENGTH {
            return Err(Diagnostic::new(
                source,
                "this pattern is too large",
                "write it as several rules",
            ));
        }
    }
    let Translator {
        out,
        open,
        references,
        ..
    } = translator;
    if let Some((span, _)) = open.last() {
        return Err(Diagnostic::new(
            span,
            "this group is never closed",
            r"add `)`, or write `\(` for a parenthesis",
        ));
    }
    match references
        .iter()
        .find(|(_, group)| !(1..=out.groups.len()).contains(group))
    {
        Some((span, _)) => Err(no_such_group(span)),
        None => Ok(out),
    }
}

pub(super) fn no_such_group(span: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        span,
        "the pattern has no such group",
        "groups count from 1, by their opening parentheses",
    )
}

impl<'a> Translator<'a> {
    /// Translates one token. False at the end of the pattern.
    fn step(&mut self) -> Result<bool, Diagnostic<'a>> {
        let (start, case) = (self.cursor.offset(), self.case());
        let Some(token) = self.cursor.next() else {
            return Ok(false);
        };
        let (text, is_repeatable) = match token {
            Token::Bare('.') => ("(?s:.)".into(), true),
            Token::Bare(same @ ('^' | '$' | '|')) => (same.into(), false),
            Token::Bare('(') => (self.open_group(start)?.into(), false),
            Token::Bare(')') => (self.close_group(start)?.into(), true),
            Token::Bare('[') => (
                class::spell(&class::parse(&mut self.cursor, start, case, 0)?),
                true,
            ),
            Token::Bare(mark @ ('*' | '+' | '?' | '{')) => (self.repetition(start, mark)?, false),
            Token::Bare('\\') => (self.escape(start, case)?, true),
            Token::Bare(character) | Token::Quoted(character) => (self.literal(character), true),
        };
        self.out.text += &text;
        self.is_repeatable = is_repeatable;
        Ok(true)
    }

    fn open_group(&mut self, start: usize) -> Result<&'static str, Diagnostic<'a>> {
        let outer = self.flags;
        let mut uncaptured = ["(?:", "(?=", "(?!", "(?>", "(?<=", "(?<!"].into_iter();
        let opening = match uncaptured.find(|kind| self.cursor.eat(kind.trim_start_matches('('))) {
            Some(kind) => kind,
            None if self.cursor.sees("?") && !self.cursor.sees("?<") => {
                self.read_flags(start)?;
                if self.cursor.eat(")") {
                    return Ok("");
                }
                self.cursor.eat(":");
                "(?:"
            }
            None => {
                let name = self.group_name(start)?;
                self.out.groups.push(name);
                "("
            }
        };
        self.open.push((self.cursor.since(start), outer));
        Ok(opening)
    }

    fn close_group(&mut self, start: usize) -> Result<&'static str, Diagnostic<'a>> {
        let unopened = || {
            self.cursor.diagnostic(
                start,
                "this closes no group",
                r"write `\)` for a parenthesis",
            )
        };
        (_, self.flags) = self.open.pop().ok_or_else(unopened)?;
        Ok(")")
    }

    fn group_name(&mut self, start: usize) -> Result<String, Diagnostic<'a>> {
        if !self.cursor.eat("?<") {
            return Ok(String::new());
        }
        let name = self.cursor.take_while(|next| next.is_ascii_alphanumeric());
        let is_new = self.out.group_named(&name).is_none();
        if self.cursor.eat(">") && is_new && name.starts_with(char::is_alphabetic) {
            return Ok(name);
        }
        Err(self.cursor.diagnostic(
            start,
            "this is no name for a group",
            "each name is new, and is a letter followed by letters and digits",
        ))
    }

    /// Reads inline flags, and stops before the `)` or `:` that follows them.
    fn read_flags(&mut self, start: usize) -> Result<(), Diagnostic<'a>> {
        self.cursor.eat("?");
        let mut is_on = true;
        while !self.cursor.sees(")") && !self.cursor.sees(":") {
            match self.cursor.next_if(|_| true) {
                Some('-') if is_on => is_on = false,
                Some('i') => self.flags.ignore_case = is_on,
                Some('u') => self.flags.unicode_case = is_on,
                // These are about line breaks and spaces, which no URL and no field holds.
                Some('d' | 'm' | 's') => {}
                Some('x') if !self.cursor.has_ahead('#') => {}
                Some('U' | 'c' | 'x') => {
                    return Err(self.cursor.unsupported(start, "leave this flag out"));
                }
                _ => {
                    let help =
                        "write (?i), (?:…), (?=…), (?!…), (?<=…), (?<!…), (?>…) or (?<name>…)";
                    return Err(self.cursor.diagnostic(
                        start,
                        "Java has no such group or flag",
                        help,
                    ));
                }
            }
        }
        Ok(())
    }

    fn repetition(&mut self, start: usize, mark: char) -> Result<String, Diagnostic<'a>> {
        let mut text = String::from(mark);
        if mark == '{' {
            let counts = self
                .cursor
                .take_while(|next| next.is_ascii_digit() || next == ',');
            if !self.cursor.eat("}") || !are_counts(&counts) {
                return Err(self.cursor.diagnostic(
                    start,
                    "this is no repetition",
                    r"write {2}, {2,} or {2,5}, or `\{` for a brace",
                ));
            }
            text = format!("{{{counts}}}");
        }
        if !self.is_repeatable {
            let help = r"a pattern is a regular expression: `.*` is any run of characters, and `\?` a question mark";
            return Err(self
                .cursor
                .diagnostic(start, "there is nothing here to repeat", help));
        }
        text.extend(self.cursor.next_if(|next| matches!(next, '?' | '+')));
        Ok(text)
    }

    fn escape(&mut self, start: usize, case: Case) -> Result<String, Diagnostic<'a>> {
        if self.cursor.eat("b{") {
            return Err(self.cursor.unsupported(start, r"write `\b` alone"));
        }
        Ok(
            match self.cursor.next_if(|next| "AzZbBk123456789".contains(next)) {
                Some('A') => "^".into(),
                Some('z' | 'Z') => "$".into(),
                Some(boundary @ ('b' | 'B')) => format!(r"\{boundary}"),
                Some(first) => self.reference(start, first)?,
                None => match escape::parse(&mut self.cursor, start, case)? {
                    Escaped::Character(character) => self.literal(character),
                    Escaped::Set(set) => class::spell(&set),
                },
            },
        )
    }

    fn reference(&mut self, start: usize, first: char) -> Result<String, Diagnostic<'a>> {
        let group = match first.to_digit(10) {
            Some(digit) => group_number(&mut self.cursor, digit, self.out.groups.len()),
            None if self.cursor.eat("<") => {
                let name = self.cursor.take_while(|next| next.is_ascii_alphanumeric());
                self.out
                    .group_named(&name)
                    .filter(|_| self.cursor.eat(">"))
                    .unwrap_or_default()
            }
            None => 0,
        };
        self.references.push((self.cursor.since(start), group));
        match self.case() {
            Case::Exact => Ok(format!(r"(?:\{group})")),
            Case::Ascii => Ok(format!(r"(?i:\{group})")),
            Case::Unicode => Err(self
                .cursor
                .unsupported(start, "put (?-u) before this reference")),
        }
    }

    fn literal(&mut self, character: char) -> String {
        let case = self.case();
        let spell = |character| class::spell(&class::range(character, character, case));
        let is_escape = character == '%' && self.escapes == PercentEscapes::AlsoDecoded;
        match is_escape
            .then(|| self.cursor.escape_of_unsendable())
            .flatten()
        {
            Some((written, decoded)) => format!(
                "(?:{}|{})",
                String::from_iter(written.chars().map(spell)),
                spell(decoded)
            ),
            None => spell(character),
        }
    }

    fn case(&self) -> Case {
        match (self.flags.ignore_case, self.flags.unicode_case) {
            (false, _) => Case::Exact,
            (true, false) => Case::Ascii,
            (true, true) => Case::Unicode,
        }
    }
}

/// Reads the number of a back-reference. Java takes further digits only while they name a group.
fn group_number(cursor: &mut Cursor, first_digit: u32, group_count: usize) -> usize {
    let mut number = first_digit as usize;
    while cursor
        .next_if(|next| extend_group_number(&mut number, next, group_count))
        .is_some()
    {}
    number
}

pub(super) fn extend_group_number(number: &mut usize, next: char, group_count: usize) -> bool {
    let longer = next.to_digit(10).map(|digit| *number * 10 + digit as usize);
    let longer = longer.filter(|&longer| longer <= group_count);
    *number = longer.unwrap_or(*number);
    longer.is_some()
}

fn are_counts(counts: &str) -> bool {
    let (min, max) = counts.split_once(',').unwrap_or((counts, ""));
    let is_above = |min| max.is_empty() || max.parse::<u32>().is_ok_and(|max| min <= max);
    min.parse::<u32>().is_ok_and(is_above)
}
