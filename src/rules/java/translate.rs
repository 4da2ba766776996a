//! From Java's syntax to that of `fancy_regex`. Flags and names are resolved on the way.

use std::iter;

use percent_encoding::percent_decode_str;

use super::class::{self, Case, Escaped, SetParser};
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
        let mut groups = self.groups.iter();
        let index = groups.position(|known| !known.is_empty() && known == name)?;
        Some(index + 1)
    }

    /// Appends a digit to the number of a group, and tells whether it did. Java takes further digits only
    /// while they name a group.
    pub(super) fn extend_number(&self, number: &mut usize, next: char) -> bool {
        if let Some(digit) = next.to_digit(10)
            && let longer = *number * 10 + digit as usize
            && longer <= self.groups.len()
        {
            *number = longer;
            return true;
        }
        false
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
            let help = "write it as several rules";
            return Err(Diagnostic::new(source, "this pattern is too large", help));
        }
    }
    if let Some((span, _)) = translator.open.last() {
        let help = r"add `)`, or write `\(` for a parenthesis";
        return Err(Diagnostic::new(span, "this group is never closed", help));
    }
    for (span, group) in translator.references {
        if !(1..=translator.out.groups.len()).contains(&group) {
            return Err(no_such_group(span));
        }
    }
    Ok(translator.out)
}

pub(super) fn no_such_group(span: &str) -> Diagnostic<'_> {
    let help = "groups count from 1, by their opening parentheses";
    Diagnostic::new(span, "the pattern has no such group", help)
}

impl<'a> Translator<'a> {
    /// Translates one token. False at the end of the pattern.
    fn step(&mut self) -> Result<bool, Diagnostic<'a>> {
        let start = self.cursor.offset();
        let Some(token) = self.cursor.next() else {
            return Ok(false);
        };
        let (text, is_repeatable) = match token {
            Token::Bare('.') => ("(?s:.)".into(), true),
            Token::Bare(same @ ('^' | '$' | '|')) => (same.into(), false),
            Token::Bare('(') => (self.open_group(start)?.into(), false),
            Token::Bare(')') => (self.close_group(start)?.into(), true),
            Token::Bare('[') => (class::spell(&self.sets().class(start, 0)?), true),
            Token::Bare(mark @ ('*' | '+' | '?' | '{')) => (self.repetition(start, mark)?, false),
            Token::Bare('\\') => (self.escape(start)?, true),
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
        let Some((_, outer)) = self.open.pop() else {
            let help = r"write `\)` for a parenthesis";
            return Err(self.cursor.error(start, "this closes no group", help));
        };
        self.flags = outer;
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
        let problem = "this is no name for a group";
        let help = "each name is new, and is a letter followed by letters and digits";
        Err(self.cursor.error(start, problem, help))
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
                    let problem = "Java has no such group or flag";
                    let help =
                        "write (?i), (?:…), (?=…), (?!…), (?<=…), (?<!…), (?>…) or (?<name>…)";
                    return Err(self.cursor.error(start, problem, help));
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
                .take_while(|next| matches!(next, '0'..='9' | ','));
            if !self.cursor.eat("}") || !are_counts(&counts) {
                let help = r"write {2}, {2,} or {2,5}, or `\{` for a brace";
                return Err(self.cursor.error(start, "this is no repetition", help));
            }
            text = format!("{{{counts}}}");
        }
        if !self.is_repeatable {
            let problem = "there is nothing here to repeat";
            let help = r"a pattern is a regular expression: `.*` is any run of characters, and `\?` a question mark";
            return Err(self.cursor.error(start, problem, help));
        }
        text.extend(self.cursor.next_if(|next| matches!(next, '?' | '+')));
        Ok(text)
    }

    fn escape(&mut self, start: usize) -> Result<String, Diagnostic<'a>> {
        if self.cursor.eat("b{") {
            return Err(self.cursor.unsupported(start, r"write `\b` alone"));
        }
        match self.cursor.next_if(|next| "AzZbBk123456789".contains(next)) {
            Some('A') => Ok("^".into()),
            Some('z' | 'Z') => Ok("$".into()),
            Some(boundary @ ('b' | 'B')) => Ok(format!(r"\{boundary}")),
            Some(first) => self.reference(start, first),
            None => match self.sets().escape(start)? {
                Escaped::Character(character) => Ok(self.literal(character)),
                Escaped::Set(set) => Ok(class::spell(&set)),
            },
        }
    }

    /// Reads a back-reference, whose `first` is a digit or `k`. One that names nothing is to group 0.
    fn reference(&mut self, start: usize, first: char) -> Result<String, Diagnostic<'a>> {
        let mut group = 0;
        if let Some(digit) = first.to_digit(10) {
            group = digit as usize;
            self.cursor
                .take_while(|next| self.out.extend_number(&mut group, next));
        } else if self.cursor.eat("<") {
            let name = self.cursor.take_while(|next| next.is_ascii_alphanumeric());
            if let Some(named) = self.out.group_named(&name)
                && self.cursor.eat(">")
            {
                group = named;
            }
        }
        self.references.push((self.cursor.since(start), group));
        let help = "put (?-u) before this reference";
        match self.case() {
            Case::Exact => Ok(format!(r"(?:\{group})")),
            Case::Ascii => Ok(format!(r"(?i:\{group})")),
            Case::Unicode => Err(self.cursor.unsupported(start, help)),
        }
    }

    fn literal(&mut self, character: char) -> String {
        let case = self.case();
        let spell = |character| class::spell(&class::range(character, character, case));
        if character == '%'
            && self.escapes == PercentEscapes::AlsoDecoded
            && let Some((written, decoded)) = self.cursor.escape_of_unsendable()
        {
            let written: String = written.chars().map(spell).collect();
            return format!("(?:{written}|{})", spell(decoded));
        }
        spell(character)
    }

    fn sets(&mut self) -> SetParser<'a, '_> {
        SetParser {
            case: self.case(),
            cursor: &mut self.cursor,
        }
    }

    fn case(&self) -> Case {
        if !self.flags.ignore_case {
            Case::Exact
        } else if self.flags.unicode_case {
            Case::Unicode
        } else {
            Case::Ascii
        }
    }
}

fn are_counts(counts: &str) -> bool {
    let (min, max) = counts.split_once(',').unwrap_or((counts, ""));
    let is_above = |min| max.is_empty() || max.parse::<u32>().is_ok_and(|max| min <= max);
    min.parse::<u32>().is_ok_and(is_above)
}

/// The position in a pattern that is being parsed. As in Java, `\Q` and `\E` are dealt with before all else.
pub(super) struct Cursor<'a> {
    source: &'a str,
    /// The remaining tokens in reverse order, each with its offset.
    ahead: Vec<(usize, Token)>,
}

/// A character of a pattern, and whether it stood between `\Q` and `\E`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Token {
    Bare(char),
    Quoted(char),
}

impl<'a> Cursor<'a> {
    fn new(source: &'a str) -> Self {
        let mut ahead = Vec::new();
        let mut characters = source.char_indices().peekable();
        let mut is_quoting = false;
        while let Some((offset, character)) = characters.next() {
            let switch = if is_quoting { 'E' } else { 'Q' };
            if character == '\\' && characters.next_if(|&(_, next)| next == switch).is_some() {
                is_quoting = !is_quoting;
            } else if is_quoting {
                ahead.push((offset, Token::Quoted(character)));
            } else {
                ahead.push((offset, Token::Bare(character)));
                if character == '\\'
                    && let Some((offset, escaped)) = characters.next()
                {
                    ahead.push((offset, Token::Bare(escaped)));
                }
            }
        }
        ahead.reverse();
        Self { source, ahead }
    }

    pub(super) fn offset(&self) -> usize {
        self.ahead.last().map_or(self.source.len(), |next| next.0)
    }

    pub(super) fn next(&mut self) -> Option<Token> {
        Some(self.ahead.pop()?.1)
    }

    /// The next character, if it is not quoted and is wanted.
    pub(super) fn next_if(&mut self, is_wanted: impl FnOnce(char) -> bool) -> Option<char> {
        match self.ahead.last() {
            Some(&(_, Token::Bare(character))) if is_wanted(character) => {
                self.ahead.pop();
                Some(character)
            }
            _ => None,
        }
    }

    pub(super) fn take_while(&mut self, mut is_wanted: impl FnMut(char) -> bool) -> String {
        iter::from_fn(|| self.next_if(&mut is_wanted)).collect()
    }

    pub(super) fn sees(&self, wanted: &str) -> bool {
        let ahead = self.tokens().take(wanted.len());
        ahead.eq(wanted.chars().map(Token::Bare))
    }

    /// Consumes some characters of ASCII, if they come next.
    pub(super) fn eat(&mut self, wanted: &str) -> bool {
        let is_there = self.sees(wanted);
        if is_there {
            self.skip(wanted.len());
        }
        is_there
    }

    fn has_ahead(&self, wanted: char) -> bool {
        self.tokens().any(|next| next == Token::Bare(wanted))
    }

    fn tokens(&self) -> impl Iterator<Item = Token> {
        self.ahead.iter().rev().map(|&(_, token)| token)
    }

    fn skip(&mut self, count: usize) {
        self.ahead.truncate(self.ahead.len().saturating_sub(count));
    }

    /// Consumes the rest of a percent-escape whose `%` has been read, if it stands for a character
    /// that a URL cannot hold unescaped. Gives the escape and that character.
    fn escape_of_unsendable(&mut self) -> Option<(String, char)> {
        let ahead = || {
            self.tokens()
                .map(|(Token::Bare(next) | Token::Quoted(next))| next)
        };
        let (written, decoded) = (1..=4).find_map(|bytes| {
            let written: String = iter::once('%').chain(ahead()).take(3 * bytes).collect();
            let decoded = percent_decode_str(&written).decode_utf8().ok()?;
            let decoded: char = decoded.parse().ok()?;
            Some((written, decoded))
        })?;
        let length = written.len() - 1;
        let is_repeated = matches!(ahead().nth(length), Some('?' | '*' | '+' | '{'));
        if is_repeated || decoded.is_ascii() && !" \"<>".contains(decoded) {
            return None;
        }
        self.skip(length);
        Some((written, decoded))
    }

    /// An error about what has been read since `start`.
    pub(super) fn error(
        &self,
        start: usize,
        problem: &'static str,
        help: &'static str,
    ) -> Diagnostic<'a> {
        Diagnostic::new(self.since(start), problem, help)
    }

    pub(super) fn unsupported(&self, start: usize, help: &'static str) -> Diagnostic<'a> {
        self.error(start, "camod cannot honour this Java syntax", help)
    }

    fn since(&self, start: usize) -> &'a str {
        self.source.get(start..self.offset()).unwrap_or(self.source)
    }
}
