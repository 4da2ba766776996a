//! The one spelling in which paths and globs are compared, and the matching of globs.
//!
//! Dot segments are resolved and escapes decoded. Only `/`, `\`, `%`, `*` and bytes that
//! are not UTF-8 stay escaped, so every `%` starts an escape and every `*` is a wildcard.

use std::borrow::Cow;
use std::iter;
use std::str::FromStr;

use percent_encoding::{percent_decode_str, percent_encode_byte};
use url::Url;

use crate::net::{ParsedHost, host};

/// A path in the spelling that globs are matched against, either as it is sent or as a lenient
/// origin reads it.
pub(super) struct NormalisedPath<'a> {
    pub(super) text: BothCases<'a>,
    pub(super) is_lenient: bool,
    is_plain: bool,
}

impl<'a> NormalisedPath<'a> {
    pub(super) fn as_sent(path: &'a str) -> Self {
        let is_plain = is_plain(path);
        let text = if is_plain {
            BothCases {
                exact: path.into(),
                folded: None,
            }
        } else {
            BothCases::of(spell(path))
        };
        Self {
            text,
            is_lenient: false,
            is_plain,
        }
    }

    /// The path as a lenient origin reads it, if that differs.
    pub(super) fn lenient(&self) -> Option<Self> {
        if self.is_plain {
            return None;
        }
        Some(Self {
            text: BothCases::of(read_leniently(&self.text.exact)?.into()),
            is_lenient: true,
            is_plain: false,
        })
    }
}

/// A text as it is, and in lower case.
pub(super) struct BothCases<'a> {
    pub(super) exact: Cow<'a, str>,
    /// `None` if that is the same.
    folded: Option<String>,
}

impl<'a> BothCases<'a> {
    pub(super) fn of(exact: Cow<'a, str>) -> Self {
        let folded = match fold_case(&exact) {
            Cow::Borrowed(_) => None,
            Cow::Owned(folded) => Some(folded),
        };
        Self { exact, folded }
    }

    pub(super) fn folded(&self) -> &str {
        self.folded.as_deref().unwrap_or(&self.exact)
    }

    pub(super) fn get(&self, ignore_case: bool) -> &str {
        if ignore_case {
            self.folded()
        } else {
            &self.exact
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
    if !spelled.contains("//") && !spelled.contains("%2F") && !spelled.contains("%5C") {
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

/// Appends a text with its escapes decoded. What is not wanted, or is no UTF-8, is escaped in upper case.
pub(super) fn push_decoded(out: &mut String, text: &str, is_wanted: impl Fn(char) -> bool) {
    for chunk in Cow::from(percent_decode_str(text)).utf8_chunks() {
        for character in chunk.valid().chars() {
            if is_wanted(character) {
                out.push(character);
            } else {
                let mut utf8 = [0; 4];
                let bytes = character.encode_utf8(&mut utf8).bytes();
                out.extend(bytes.map(percent_encode_byte));
            }
        }
        out.extend(chunk.invalid().iter().copied().map(percent_encode_byte));
    }
}

fn spell_literal(text: &str) -> String {
    let mut spelled = String::with_capacity(text.len());
    let is_ordinary = |character| !matches!(character, '/' | '\\' | '%' | '*');
    push_decoded(&mut spelled, text, is_ordinary);
    spelled
}

/// Removes dot segments (RFC 3986, section 5.2.4). What precedes the first slash always stays.
fn resolve_dots<'a>(mut segments: impl Iterator<Item = &'a str>) -> String {
    let mut kept = vec![segments.next().unwrap_or_default()];
    let mut ends_in_dots = false;
    for segment in segments {
        ends_in_dots = matches!(segment, "." | "..");
        if !ends_in_dots {
            kept.push(segment);
        } else if segment == ".." && kept.len() > 1 {
            kept.pop();
        }
    }
    if ends_in_dots {
        kept.push("");
    }
    kept.join("/")
}

/// Matches a whole path against a glob in which `*` is any run of characters.
///
/// Each literal piece is matched as early as it can be, which leaves the most text for the rest, so
/// nothing backtracks.
pub(super) fn glob_matches(glob: &str, path: &str) -> bool {
    let Some((first, starred)) = glob.split_once('*') else {
        return glob == path;
    };
    let (middle, last) = starred.rsplit_once('*').unwrap_or(("", starred));
    if let Some(rest) = path.strip_prefix(first)
        && let Some(between) = rest.strip_suffix(last)
        && !ends_inside_escape(between)
    {
        return middle.split('*').try_fold(between, after_first).is_some();
    }
    false
}

/// What follows the first occurrence of `piece` that does not start inside an escape.
fn after_first<'a>(mut text: &'a str, piece: &str) -> Option<&'a str> {
    loop {
        let (before, after) = text.split_once(piece)?;
        if !ends_inside_escape(before) {
            return Some(after);
        }
        let escape = before.rfind('%')?;
        text = text.get(escape + "%2F".len()..)?;
    }
}

/// Whether the text stops in the middle of a `%XX`. An escape counts as one character, so `*F.png`
/// must not match `%2F.png`.
fn ends_inside_escape(text: &str) -> bool {
    matches!(text.as_bytes(), [.., b'%'] | [.., b'%', _])
}

/// A host in Unicode, if it has a label in punycode.
pub(super) fn unicode_host(ascii: &str) -> Option<String> {
    if !ascii.contains("xn--") {
        return None;
    }
    Some(idna::domain_to_unicode(ascii).0)
}

/// A glob of `--robot-restrict`, over a target's `host/path`, in any case and however either is spelled.
/// One without a slash may also match the host alone.
#[derive(Clone)]
pub(crate) struct TargetGlob(String);

impl TargetGlob {
    pub(crate) fn is_everything(&self) -> bool {
        matches!(self.0.as_str(), "*" | "*/*")
    }

    pub(crate) fn any_matches(globs: &[Self], url: &Url) -> bool {
        let sent = NormalisedPath::as_sent(url.path());
        let lenient = sent.lenient();
        let matches = |text: &str| globs.iter().any(|Self(glob)| glob_matches(glob, text));
        let matches_at = |host: &str| {
            let host = fold_case(host);
            let mut paths = iter::once(&sent).chain(&lenient);
            matches(&host) || paths.any(|path| matches(&[&host, path.text.folded()].concat()))
        };
        let ascii = host::of(url);
        matches_at(&ascii) || unicode_host(&ascii).is_some_and(|unicode| matches_at(&unicode))
    }
}

impl FromStr for TargetGlob {
    type Err = &'static str;

    fn from_str(typed: &str) -> Result<Self, Self::Err> {
        const FORMS: &str =
            "expected video, audio, or host/path with no port, such as big.example/* or *.gif";
        if typed.contains("://") {
            return Err("expected host/path without the scheme, such as big.example/*");
        }
        if typed.contains('?') {
            return Err("the query is not matched, and * is the only wildcard, as in *.gif");
        }
        let (name, path) = typed.split_at(typed.find('/').unwrap_or(typed.len()));
        let name = match host::parse(name) {
            _ if name.contains('*') && !name.contains(':') => name.trim_end_matches('.').into(),
            Some(ParsedHost::Address(address)) => address.to_string(),
            Some(ParsedHost::Name(name)) if name.contains('.') || !path.is_empty() => name.into(),
            _ => return Err(FORMS),
        };
        Ok(Self(fold_case(&spell_pattern(&(name + path))).into()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn matches_host_and_path_in_any_spelling() {
        for (glob, url, matches) in [
            ("*", "http://a.example", true),
            ("big.example/*", "https://BIG.example.:8443/a?b", true),
            ("big.example/*", "http://notbig.example/a", false),
            ("big.example/*", "http://a.example/big.example/a", false),
            ("Big.Example", "http://big.example/a/b", true),
            ("*.big.example", "http://cdn.big.example/a", true),
            ("*.big.example/*", "http://big.example/a", false),
            ("*.gif", "http://a.example/a.GIF?size=2", true),
            ("*.gif", "http://a.example/a.%67if", true),
            ("*.gif", "http://a.example/a.png?a.gif", false),
            ("a.example/big/*", "http://a.example//big/a", true),
            ("a.example/a%20b/*", "http://a.example/a b/c", true),
            (
                "bücher.example/Ü*",
                "http://xn--bcher-kva.example/%C3%BC",
                true,
            ),
            ("*.bücher.example/*", "http://a.bücher.example/", true),
            ("[2001:DB8:0::1]/*", "http://[2001:db8::1]/a", true),
        ] {
            let globs = [glob.parse().unwrap()];
            assert_eq!(
                TargetGlob::any_matches(&globs, &url.parse().unwrap()),
                matches,
                "{glob} {url}"
            );
        }
    }

    #[test]
    fn refuses_what_could_never_match() {
        for glob in [
            "http://a.example/*",
            "a.example:80/*",
            "*.example:80/*",
            "/big/*",
            "vidoe",
            "*.gi?",
        ] {
            assert!(glob.parse::<TargetGlob>().is_err(), "{glob}");
        }
    }
}
