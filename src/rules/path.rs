//! The one spelling in which paths and patterns are compared.
//!
//! Dot segments are resolved and escapes decoded. Only `/`, `\`, `%`, `*` and bytes that
//! are not UTF-8 stay escaped, so every `%` starts an escape and every `*` is a wildcard.

use std::borrow::Cow;

use percent_encoding::{percent_decode_str, percent_encode_byte};

/// A path in the spelling that globs are matched against, either as it is sent or as a lenient
/// origin reads it.
pub(super) struct NormalisedPath<'a> {
    exact: Cow<'a, str>,
    /// The path in lower case, if that differs from `exact`.
    folded: Option<String>,
    is_lenient: bool,
    is_plain: bool,
}

impl<'a> NormalisedPath<'a> {
    pub(super) fn as_sent(path: &'a str) -> Self {
        if is_plain(path) {
            return Self {
                exact: path.into(),
                folded: None,
                is_lenient: false,
                is_plain: true,
            };
        }
        Self::new(spell(path), false)
    }

    /// The path as a lenient origin reads it, if that differs.
    pub(super) fn lenient(&self) -> Option<Self> {
        if self.is_plain {
            return None;
        }
        Some(Self::new(read_leniently(&self.exact)?.into(), true))
    }

    pub(super) fn exact(&self) -> &str {
        &self.exact
    }

    pub(super) fn folded(&self) -> &str {
        self.folded.as_deref().unwrap_or(&self.exact)
    }

    pub(super) fn is_lenient(&self) -> bool {
        self.is_lenient
    }

    fn new(exact: Cow<'a, str>, is_lenient: bool) -> Self {
        let folded = match fold_case(&exact) {
            Cow::Borrowed(_) => None,
            Cow::Owned(folded) => Some(folded),
        };
        Self {
            exact,
            folded,
            is_lenient,
            is_plain: false,
        }
    }
}

/// Whether a path needs no normalising and no case folding, as most do not. It takes one pass.
fn is_plain(path: &str) -> bool {
    let is_special = |byte: u8| matches!(byte, b'%' | b'*' | b'\\' | b'A'..=b'Z' | 0x80..);
    let pairs = path.bytes().zip(path.bytes().skip(1));
    // With no branch in the loop, the compiler tests many bytes at once.
    let is_tricky = pairs.fold(false, |any, (byte, next)| {
        any | is_special(next) | (byte == b'/') & matches!(next, b'/' | b'.')
    });
    path.starts_with('/') && !is_tricky
}

pub(super) fn spell(path: &str) -> Cow<'_, str> {
    if !path.contains(['%', '*', '\\']) && !path.contains("/.") {
        return path.into();
    }
    let segments: Vec<_> = path.split('/').map(spell_literal).collect();
    resolve_dots(segments.iter().map(String::as_str)).into()
}

pub(super) fn spell_pattern(pattern: &str) -> Cow<'_, str> {
    if !pattern.contains(['%', '\\']) && !pattern.contains("/.") {
        return pattern.into();
    }
    let spell_segment = |segment: &str| {
        let pieces: Vec<_> = segment.split('*').map(spell_literal).collect();
        pieces.join("*")
    };
    let segments: Vec<_> = pattern.split('/').map(spell_segment).collect();
    resolve_dots(segments.iter().map(String::as_str)).into()
}

/// Takes `//`, `%2F` and `%5C` in spelled text as single slashes. `None` if it has none.
pub(super) fn read_leniently(spelled: &str) -> Option<String> {
    if !["//", "%2F", "%5C"]
        .iter()
        .any(|slash| spelled.contains(slash))
    {
        return None;
    }
    let mut merged = String::with_capacity(spelled.len());
    for character in spelled.replace("%2F", "/").replace("%5C", "/").chars() {
        if character != '/' || !merged.ends_with('/') {
            merged.push(character);
        }
    }
    Some(resolve_dots(merged.split('/')))
}

/// Whether only a lenient origin would find a `..` in this path, as in `/a/..%2Fb`.
pub(super) fn hides_dot_segment(path: &str) -> bool {
    let slashed = spell(path).replace("%2F", "/").replace("%5C", "/");
    slashed.split('/').any(|segment| segment == "..")
}

/// Folds case character by character, so that a piece folds the same alone as in a whole path.
pub(super) fn fold_case(text: &str) -> Cow<'_, str> {
    if !text.is_ascii() {
        // By way of upper case, which joins forms such as σ and ς.
        let upper = text.chars().flat_map(char::to_uppercase);
        upper.flat_map(char::to_lowercase).collect()
    } else if text.bytes().any(|byte| byte.is_ascii_uppercase()) {
        text.to_ascii_lowercase().into()
    } else {
        text.into()
    }
}

fn spell_literal(text: &str) -> String {
    let mut spelled = String::with_capacity(text.len());
    for chunk in Cow::from(percent_decode_str(text)).utf8_chunks() {
        for character in chunk.valid().chars() {
            match character {
                '/' | '\\' | '%' | '*' => spelled.push_str(percent_encode_byte(character as u8)),
                _ => spelled.push(character),
            }
        }
        spelled.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
    spelled
}

/// Removes dot segments (RFC 3986, section 5.2.4). What precedes the first slash always stays.
fn resolve_dots<'a>(mut segments: impl Iterator<Item = &'a str>) -> String {
    let mut kept = Vec::from_iter(segments.next());
    let mut ends_in_dots = false;
    for segment in segments {
        ends_in_dots = matches!(segment, "." | "..");
        if !ends_in_dots {
            kept.push(segment);
        } else if segment == ".." && kept.len() > 1 {
            kept.pop();
        }
    }
    kept.extend(ends_in_dots.then_some(""));
    kept.join("/")
}
