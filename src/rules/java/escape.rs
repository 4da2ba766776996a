//! The escapes that stand for a character or a set, inside a class or outside one.

use regex_syntax::hir::{Class, ClassUnicode, HirKind};

use super::cursor::Cursor;
use crate::files::Diagnostic;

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

/// Parses an escape whose backslash, at `start`, has been read.
pub(super) fn parse<'a>(
    cursor: &mut Cursor<'a>,
    start: usize,
    case: Case,
) -> Result<Escaped, Diagnostic<'a>> {
    let Some(letter) = cursor.next_if(|_| true) else {
        return Err(cursor.diagnostic(
            start,
            "the pattern ends in a backslash",
            r"write `\\` for a backslash, and `%20` for a space",
        ));
    };
    let set = match letter.to_ascii_lowercase() {
        'd' => set_of("[0-9]"),
        'w' => set_of("[0-9A-Za-z_]"),
        's' => set_of("[[:space:]]"),
        'h' => set_of(r"[\t\x{180e}\p{Zs}]"),
        'v' => set_of(r"[\n-\r\x85\x{2028}\x{2029}]"),
        'p' => property(cursor, case),
        _ => return character(cursor, start, letter).map(Escaped::Character),
    };
    let help = r"use a POSIX class such as \p{Alpha}, a category such as \p{L}, a script such as \p{IsLatin}, or a range";
    let mut set = set.ok_or_else(|| cursor.unsupported(start, help))?;
    if letter.is_ascii_uppercase() {
        set.negate();
    }
    Ok(Escaped::Set(set))
}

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
            u32::from_str_radix(&digits, 16)
                .ok()
                .filter(|_| cursor.eat("}"))
        }
        'x' => hexadecimal(cursor, 2),
        'G' | 'N' | 'R' | 'X' => {
            return Err(cursor.unsupported(start, "spell out what it stands for"));
        }
        _ if letter.is_ascii_alphanumeric() => {
            return Err(cursor.diagnostic(
                start,
                "Java has no such escape here",
                "drop the backslash, or double it",
            ));
        }
        _ => return Ok(letter),
    };
    let help = r"a character is written as \x2F, \u00FC, \x{1F600} or \057";
    code.and_then(char::from_u32)
        .ok_or_else(|| cursor.diagnostic(start, "this escape names no character", help))
}

fn hexadecimal(cursor: &mut Cursor, digits: usize) -> Option<u32> {
    (0..digits).try_fold(0, |code, _| {
        Some(
            code * 16
                + cursor
                    .next_if(|next| next.is_ascii_hexdigit())?
                    .to_digit(16)?,
        )
    })
}

/// One to three digits, as far as they fit in a byte.
fn octal(cursor: &mut Cursor) -> Option<u32> {
    let mut digit = || cursor.next_if(|next| next.is_digit(8))?.to_digit(8);
    let mut code = digit()?;
    for _ in 0..2 {
        if code < 0o40
            && let Some(next) = digit()
        {
            code = code * 8 + next;
        }
    }
    Some(code)
}

fn property(cursor: &mut Cursor, case: Case) -> Option<ClassUnicode> {
    let name = if cursor.eat("{") {
        Some(cursor.take_while(|next| next.is_ascii_alphanumeric() || "_=".contains(next)))
            .filter(|_| cursor.eat("}"))?
    } else {
        cursor.next_if(|next| next.is_ascii_alphabetic())?.into()
    };
    let query = match (name.as_str(), name.split_once('=')) {
        ("Lower" | "Upper", _) if case != Case::Exact => return set_of("[[:alpha:]]"),
        // Java's POSIX classes hold ASCII alone.
        (
            "ASCII" | "Alnum" | "Alpha" | "Blank" | "Cntrl" | "Digit" | "Graph" | "Lower" | "Print"
            | "Punct" | "Space" | "Upper" | "XDigit",
            _,
        ) => {
            return set_of(&format!("[[:{}:]]", name.to_lowercase()));
        }
        ("IsAlphabetic", _) => "Alphabetic".into(),
        ("IsLetter", _) => "gc=L".into(),
        ("IsDigit", _) => "gc=Nd".into(),
        (_, Some(("sc" | "script", script))) => format!("sc={script}"),
        (_, Some(("gc" | "general_category", category))) => format!("gc={category}"),
        (_, Some(_)) => return None,
        (_, None) => match name.trim_start_matches("Is") {
            category if category.len() <= 2 => format!("gc={category}"),
            _ => format!("sc={}", name.strip_prefix("Is")?),
        },
    };
    // What `(?i)` does to these depends on the version of Java.
    let is_cased = matches!(query.as_str(), "gc=Ll" | "gc=Lu" | "gc=Lt");
    set_of(&format!(r"\p{{{query}}}")).filter(|_| case == Case::Exact || !is_cased)
}

/// `class` is in Rust's syntax.
fn set_of(class: &str) -> Option<ClassUnicode> {
    match regex_syntax::parse(class).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(set)) => Some(set),
        _ => None,
    }
}
