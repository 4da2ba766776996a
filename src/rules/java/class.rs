//! Character classes, worked out to plain ranges, since the two syntaxes differ inside `[]`.

use regex_syntax::hir::{ClassUnicode, ClassUnicodeRange};

use super::cursor::{Cursor, Token};
use super::escape;
use super::escape::{Case, Escaped};
use crate::files::Diagnostic;

/// The limit on classes inside classes.
const MAX_NESTING: usize = 20;

/// Parses a class whose `[`, at `start`, has been read.
pub(super) fn parse<'a>(
    cursor: &mut Cursor<'a>,
    start: usize,
    case: Case,
    depth: usize,
) -> Result<ClassUnicode, Diagnostic<'a>> {
    if depth > MAX_NESTING {
        return Err(cursor.unsupported(start, "nest fewer classes"));
    }
    let is_negated = cursor.eat("^");
    let mut set = union(cursor, start, case, depth)?;
    while cursor.eat("&&") {
        let is_bracketed = cursor.sees("[");
        let right = match is_bracketed {
            _ if cursor.sees("]") || cursor.sees("&") => None,
            true => Some(member(cursor, start, case, depth)?),
            false => Some(union(cursor, start, case, depth)?),
        };
        // Versions of Java disagree about anything else.
        let right = right.filter(|_| cursor.sees("]") || cursor.sees("&&"));
        set.intersect(&right.ok_or_else(|| misplaced_intersection(cursor, start))?);
    }
    cursor.eat("]");
    if is_negated {
        set.negate();
    }
    Ok(set)
}

pub(super) fn range(first: char, last: char, case: Case) -> ClassUnicode {
    let exact = ClassUnicodeRange::new(first, last);
    let mut set = ClassUnicode::new([exact]);
    match case {
        Case::Exact => {}
        Case::Unicode => _ = set.try_case_fold_simple(),
        Case::Ascii => {
            let letters = (first..=last.min('z')).filter(char::is_ascii_alphabetic);
            for twin in letters
                .flat_map(|letter| [letter.to_ascii_lowercase(), letter.to_ascii_uppercase()])
            {
                set.push(ClassUnicodeRange::new(twin, twin));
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
        ranges => format!("[{}]", String::from_iter(ranges.iter().map(span))),
    }
}

/// Parses members up to a `]` or a `&&`. A `]` that comes first is a member.
fn union<'a>(
    cursor: &mut Cursor<'a>,
    start: usize,
    case: Case,
    depth: usize,
) -> Result<ClassUnicode, Diagnostic<'a>> {
    if cursor.sees("&&") {
        return Err(misplaced_intersection(cursor, start));
    }
    let mut set = member(cursor, start, case, depth)?;
    while !cursor.sees("]") && !cursor.sees("&&") {
        set.union(&member(cursor, start, case, depth)?);
    }
    Ok(set)
}

fn member<'a>(
    cursor: &mut Cursor<'a>,
    class_start: usize,
    case: Case,
    depth: usize,
) -> Result<ClassUnicode, Diagnostic<'a>> {
    let start = cursor.offset();
    if cursor.eat("[") {
        return parse(cursor, start, case, depth + 1);
    }
    let first = match single(cursor, class_start, case)? {
        Escaped::Set(set) => return Ok(set),
        Escaped::Character(first) => first,
    };
    if cursor.sees("-]") || cursor.sees("-[") || !cursor.eat("-") {
        return Ok(range(first, first, case));
    }
    match single(cursor, class_start, case)? {
        Escaped::Character(last) if first <= last => Ok(range(first, last, case)),
        _ => Err(cursor.diagnostic(
            start,
            "a range runs from a character up to another",
            r"write `\-` for a hyphen",
        )),
    }
}

fn single<'a>(
    cursor: &mut Cursor<'a>,
    class_start: usize,
    case: Case,
) -> Result<Escaped, Diagnostic<'a>> {
    let start = cursor.offset();
    match cursor.next() {
        Some(Token::Bare('\\')) => escape::parse(cursor, start, case),
        Some(Token::Bare(character) | Token::Quoted(character)) => {
            Ok(Escaped::Character(character))
        }
        None => Err(cursor.diagnostic(
            class_start,
            "this class is never closed",
            r"add `]`, or write `\[` for a bracket",
        )),
    }
}

fn misplaced_intersection<'a>(cursor: &Cursor<'a>, start: usize) -> Diagnostic<'a> {
    cursor.unsupported(start, "`&&` stands between two sets, as in [a-z&&[^aeiou]]")
}
