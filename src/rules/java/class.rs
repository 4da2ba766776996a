//! Character classes, and the escapes that stand for a character or a set. They are worked out to plain
//! ranges, since the two syntaxes differ inside `[]`.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

use super::translate::{Cursor, Token};
use crate::files::Diagnostic;

/// The limit on classes inside classes.
const MAX_NESTING: usize = 20;
/// The help for a misplaced `&&`.
const INTERSECTION: &str = "`&&` stands between two sets, as in [a-z&&[^aeiou]]";

/// The parser of one class or escape.
pub(super) struct SetParser<'a, 'cursor> {
    pub(super) cursor: &'cursor mut Cursor<'a>,
    pub(super) case: Case,
}

/// How letters are compared. Java's `(?i)` folds ASCII alone, unless `(?u)` is on too.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Case {
    Exact,
    Ascii,
    Unicode,
}

/// What an escape stands for.
pub(super) enum Escaped {
    Character(char),
    Set(ClassUnicode),
}

impl<'a> SetParser<'a, '_> {
    /// Parses a class whose `[`, at `start`, has been read.
    pub(super) fn class(
        &mut self,
        start: usize,
        depth: usize,
    ) -> Result<ClassUnicode, Diagnostic<'a>> {
        if depth > MAX_NESTING {
            return Err(self.cursor.unsupported(start, "nest fewer classes"));
        }
        let is_negated = self.cursor.eat("^");
        let mut set = self.union(start, depth)?;
        while self.cursor.eat("&&") {
            if self.cursor.sees("]") || self.cursor.sees("&") {
                return Err(self.cursor.unsupported(start, INTERSECTION));
            }
            if self.cursor.sees("[") {
                set.intersect(&self.member(start, depth)?);
            } else {
                set.intersect(&self.union(start, depth)?);
            }
            // Versions of Java disagree about anything else.
            if !self.is_at_end_of_union() {
                return Err(self.cursor.unsupported(start, INTERSECTION));
            }
        }
        self.cursor.eat("]");
        if is_negated {
            set.negate();
        }
        Ok(set)
    }

    /// Parses members up to a `]` or a `&&`. A `]` that comes first is a member.
    fn union(&mut self, start: usize, depth: usize) -> Result<ClassUnicode, Diagnostic<'a>> {
        if self.cursor.sees("&&") {
            return Err(self.cursor.unsupported(start, INTERSECTION));
        }
        let mut set = self.member(start, depth)?;
        while !self.is_at_end_of_union() {
            set.union(&self.member(start, depth)?);
        }
        Ok(set)
    }

    fn is_at_end_of_union(&self) -> bool {
        self.cursor.sees("]") || self.cursor.sees("&&")
    }

    fn member(&mut self, class_start: usize, depth: usize) -> Result<ClassUnicode, Diagnostic<'a>> {
        let start = self.cursor.offset();
        if self.cursor.eat("[") {
            return self.class(start, depth + 1);
        }
        let first = match self.single(class_start)? {
            Escaped::Set(set) => return Ok(set),
            Escaped::Character(first) => first,
        };
        if self.cursor.sees("-]") || self.cursor.sees("-[") || !self.cursor.eat("-") {
            return Ok(range(first, first, self.case));
        }
        if let Escaped::Character(last) = self.single(class_start)?
            && first <= last
        {
            return Ok(range(first, last, self.case));
        }
        let problem = "a range runs from a character up to another";
        let help = r"write `\-` for a hyphen";
        Err(self.cursor.error(start, problem, help))
    }

    fn single(&mut self, class_start: usize) -> Result<Escaped, Diagnostic<'a>> {
        let start = self.cursor.offset();
        match self.cursor.next() {
            Some(Token::Bare('\\')) => self.escape(start),
            Some(Token::Bare(next) | Token::Quoted(next)) => Ok(Escaped::Character(next)),
            None => {
                let problem = "this class is never closed";
                let help = r"add `]`, or write `\[` for a bracket";
                Err(self.cursor.error(class_start, problem, help))
            }
        }
    }

    /// Parses an escape whose backslash, at `start`, has been read.
    pub(super) fn escape(&mut self, start: usize) -> Result<Escaped, Diagnostic<'a>> {
        let Some(letter) = self.cursor.next_if(|_| true) else {
            let problem = "the pattern ends in a backslash";
            let help = r"write `\\` for a backslash, and `%20` for a space";
            return Err(self.cursor.error(start, problem, help));
        };
        let set = match letter.to_ascii_lowercase() {
            'd' => set_of("[0-9]"),
            'w' => set_of("[0-9A-Za-z_]"),
            's' => set_of("[[:space:]]"),
            'h' => set_of(r"[\t\x{180e}\p{Zs}]"),
            'v' => set_of(r"[\n-\r\x85\x{2028}\x{2029}]"),
            'p' => property_name(self.cursor).and_then(|name| property(&name, self.case)),
            _ => return character(self.cursor, start, letter).map(Escaped::Character),
        };
        let help = r"use a POSIX class such as \p{Alpha}, a category such as \p{L}, a script such as \p{IsLatin}, or a range";
        let mut set = set.ok_or_else(|| self.cursor.unsupported(start, help))?;
        if letter.is_ascii_uppercase() {
            set.negate();
        }
        Ok(Escaped::Set(set))
    }
}

/// Parses an escape for one character, which has been read up to its `letter`.
fn character<'a>(
    cursor: &mut Cursor<'a>,
    start: usize,
    letter: char,
) -> Result<char, Diagnostic<'a>> {
    let code = match letter {
        't' => Some(0x09),
        'n' => Some(0x0a),
        'f' => Some(0x0c),
        'r' => Some(0x0d),
        'a' => Some(0x07),
        'e' => Some(0x1b),
        'c' => cursor
            .next_if(|next| next.is_ascii_alphabetic())
            .map(|next| u32::from(next) ^ 64),
        '0' => octal(cursor),
        'u' => hexadecimal(cursor, 4),
        'x' if cursor.eat("{") => {
            let digits = cursor.take_while(|next| next.is_ascii_hexdigit());
            match u32::from_str_radix(&digits, 16) {
                Ok(code) if cursor.eat("}") => Some(code),
                _ => None,
            }
        }
        'x' => hexadecimal(cursor, 2),
        'G' | 'N' | 'R' | 'X' => {
            return Err(cursor.unsupported(start, "spell out what it stands for"));
        }
        _ if letter.is_ascii_alphanumeric() => {
            let help = "drop the backslash, or double it";
            return Err(cursor.error(start, "Java has no such escape here", help));
        }
        _ => return Ok(letter),
    };
    let help = r"a character is written as \x2F, \u00FC, \x{1F600} or \057";
    code.and_then(char::from_u32)
        .ok_or_else(|| cursor.error(start, "this escape names no character", help))
}

fn hexadecimal(cursor: &mut Cursor, digits: usize) -> Option<u32> {
    let mut code = 0;
    for _ in 0..digits {
        code = code * 16 + digit(cursor, 16)?;
    }
    Some(code)
}

/// One to three digits, as far as they fit in a byte.
fn octal(cursor: &mut Cursor) -> Option<u32> {
    let mut code = digit(cursor, 8)?;
    for _ in 0..2 {
        if code < 0o40
            && let Some(next) = digit(cursor, 8)
        {
            code = code * 8 + next;
        }
    }
    Some(code)
}

fn digit(cursor: &mut Cursor, radix: u32) -> Option<u32> {
    cursor.next_if(|next| next.is_digit(radix))?.to_digit(radix)
}

/// What follows `\p`: a name in braces, or one letter.
fn property_name(cursor: &mut Cursor) -> Option<String> {
    if !cursor.eat("{") {
        return Some(cursor.next_if(|next| next.is_ascii_alphabetic())?.into());
    }
    let name = cursor.take_while(|next| next.is_ascii_alphanumeric() || "_=".contains(next));
    cursor.eat("}").then_some(name)
}

fn property(name: &str, case: Case) -> Option<ClassUnicode> {
    let query = match name {
        "Lower" | "Upper" if case != Case::Exact => return set_of("[[:alpha:]]"),
        // Java's POSIX classes hold ASCII alone.
        "ASCII" | "Alnum" | "Alpha" | "Blank" | "Cntrl" | "Digit" | "Graph" | "Lower" | "Print"
        | "Punct" | "Space" | "Upper" | "XDigit" => {
            return set_of(&format!("[[:{}:]]", name.to_lowercase()));
        }
        "IsAlphabetic" => "Alphabetic".into(),
        "IsLetter" => "gc=L".into(),
        "IsDigit" => "gc=Nd".into(),
        _ => match (name.split_once('='), name.trim_start_matches("Is")) {
            (Some(("sc" | "script", script)), _) => format!("sc={script}"),
            (Some(("gc" | "general_category", category)), _) => format!("gc={category}"),
            (Some(_), _) => return None,
            (None, category) if category.len() <= 2 => format!("gc={category}"),
            (None, _) => format!("sc={}", name.strip_prefix("Is")?),
        },
    };
    // What `(?i)` does to these depends on the version of Java.
    if case != Case::Exact && matches!(query.as_str(), "gc=Ll" | "gc=Lu" | "gc=Lt") {
        return None;
    }
    set_of(&format!(r"\p{{{query}}}"))
}

/// `class` is in Rust's syntax.
pub(super) fn set_of(class: &str) -> Option<ClassUnicode> {
    match regex_syntax::parse(class).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(set)) => Some(set),
        _ => None,
    }
}

pub(super) fn range(first: char, last: char, case: Case) -> ClassUnicode {
    let mut set = ClassUnicode::new([ClassUnicodeRange::new(first, last)]);
    match case {
        Case::Exact => {}
        Case::Unicode => _ = set.try_case_fold_simple(),
        Case::Ascii => {
            for letter in (first..=last.min('z')).filter(char::is_ascii_alphabetic) {
                for twin in [letter.to_ascii_lowercase(), letter.to_ascii_uppercase()] {
                    set.push(ClassUnicodeRange::new(twin, twin));
                }
            }
        }
    }
    set
}

/// The set in the syntax of `fancy_regex`.
pub(super) fn spell(set: &ClassUnicode) -> String {
    let code = |character: char| format!(r"\x{{{:x}}}", u32::from(character));
    let span = |range: &ClassUnicodeRange| format!("{}-{}", code(range.start()), code(range.end()));
    match set.ranges() {
        [] => r"[^\x{0}-\x{10ffff}]".into(),
        [only] if only.start() == only.end() => code(only.start()),
        ranges => format!("[{}]", ranges.iter().map(span).collect::<String>()),
    }
}
