//! The words of a line, as all formats read them: hosts, addresses, and the slips that typing and
//! pasting leave in them.

use std::borrow::Cow;
use std::net::IpAddr;

use super::LineResult;
use crate::files::Diagnostic;
use crate::net::{ParsedHost, host};
use crate::rules::index::HostScope;
use crate::util::is_invisible;

/// The help for a rule that tries to name a range of addresses.
const RANGES: &str = "a block list or --deny-network closes a range of addresses";

/// The first word, and the rest. A non-breaking space counts as a space.
pub(super) fn split_word(text: &str) -> (&str, &str) {
    // In ASCII, bytes are searched much faster than characters.
    if text.bytes().all(|byte| byte.is_ascii_graphic()) {
        return text.split_at(text.len());
    }
    let end = text.find(char::is_whitespace).unwrap_or(text.len());
    let (word, rest) = text.split_at(end);
    (word, rest.trim_start())
}

/// What precedes the first `mark`.
pub(super) fn before(text: &str, mark: u8) -> &str {
    let end = memchr::memchr(mark, text.as_bytes());
    end.and_then(|end| text.get(..end)).unwrap_or(text)
}

pub(super) fn is_address(word: &str) -> bool {
    let without_zone = before(word, b'%');
    word == "0" || without_zone.parse::<IpAddr>().is_ok()
}

/// Whether a text holds anything like a host: a dot before a top-level domain, or an address.
pub(super) fn names_a_host(text: &str) -> bool {
    let starts_a_label = |after_dot: &str| {
        // Reports of abuse write `example[.]com`.
        let mut label = after_dot.trim_start_matches([']', ')']).chars();
        label.next().is_some_and(char::is_alphabetic)
            && label.next().is_some_and(char::is_alphanumeric)
    };
    let is_like_an_address = |run: &str| {
        let has_digits = run.contains(|character: char| character.is_ascii_hexdigit());
        has_digits && (run.matches('.').count() >= 3 || run.parse::<IpAddr>().is_ok())
    };
    let ends_an_address =
        |character: char| !character.is_ascii_hexdigit() && !".:".contains(character);
    text.split(['.', '。']).skip(1).any(starts_a_label)
        || text.split(ends_an_address).any(is_like_an_address)
}

/// Parses the host of a rule into the spelling of [`host`]. The scope of an address is that address
/// alone.
pub(super) fn parse_scoped_host(
    typed: &str,
    scope: HostScope,
) -> Result<(Cow<'_, str>, HostScope), Diagnostic<'_>> {
    match parse_host(typed)? {
        ParsedHost::Name(name) => Ok((name, scope)),
        ParsedHost::Address(_) if scope == HostScope::Below => {
            Err(Diagnostic::new(typed, "`*.` goes before a name", RANGES))
        }
        ParsedHost::Address(address) => Ok((address.to_string().into(), HostScope::Host)),
    }
}

pub(super) fn parse_host(typed: &str) -> Result<ParsedHost<'_>, Diagnostic<'_>> {
    if !typed.is_ascii()
        && let Some(sign) = typed.matches(is_typographic).next()
    {
        let problem = "this sign is typographic, and no part of a name";
        let help = "type the plain one, or write the name in punycode";
        return Err(Diagnostic::new(sign, problem, help));
    }
    let Some(host) = host::parse(typed) else {
        check_characters(typed)?;
        return Err(no_host(typed));
    };
    if matches!(host, ParsedHost::Address(_)) && has_two_readings(typed) {
        return Err(two_readings(typed));
    }
    Ok(host)
}

/// Whether a character is a dash, a quote, a bar or another sign that IDNA would take for a letter.
fn is_typographic(character: char) -> bool {
    let is_sign = matches!(character, '\u{a1}'..='\u{bf}' | '\u{2010}'..='\u{25ff}');
    // Catalan has the middle dot in its names.
    is_sign && character != '·' && !is_invisible(character)
}

/// The error for a word that is no host, with the right spelling of one that was pasted from a URL.
fn no_host(typed: &str) -> Diagnostic<'_> {
    if typed.parse::<ipnet::IpNet>().is_ok() {
        return Diagnostic::new(typed, "a rule names one host, not a network", RANGES);
    }
    let bare = without_url_parts(typed);
    if bare != typed && host::parse(bare.trim_start_matches("*.")).is_some() {
        let problem = "a host stands alone, with no scheme, port or path";
        return Diagnostic::new(typed, problem, format!("write `{bare}`"));
    }
    if let Some(star) = typed.matches('*').next() {
        let problem = "in a domain, `*` must be the whole first label";
        return Diagnostic::new(star, problem, "write it as in *.example.com");
    }
    let help = "write it as in example.com or 192.0.2.7";
    Diagnostic::new(typed, "this is neither a name nor an address", help)
}

fn without_url_parts(typed: &str) -> &str {
    let url = typed.trim_matches(['"', '\'', '<', '>', ',', ';']);
    let rest = url.split_once("//").map_or(url, |(_, rest)| rest);
    let authority = rest.split(['/', '?']).next().unwrap_or(rest);
    let host = authority.rsplit('@').next().unwrap_or(authority);
    match host.rsplit_once(':') {
        Some((host, port)) if port.bytes().all(|byte| byte.is_ascii_digit()) => host,
        _ => host,
    }
}

/// Whether an IPv4 address lacks a number or has a leading zero. A browser reads `010` as eight.
pub(super) fn has_two_readings(address: &str) -> bool {
    let is_padded = |number: &str| matches!(number.as_bytes(), [b'0', b'0'..=b'9', ..]);
    let mut numbers = address.trim_end_matches('.').split('.');
    let is_short = matches!(numbers.clone().count(), 2 | 3);
    !address.contains(':') && (is_short || numbers.any(is_padded))
}

pub(super) fn two_readings(address: &str) -> Diagnostic<'_> {
    let help = "write four numbers with no leading zeros, as in 192.0.2.7 or 192.0.2.0/24";
    Diagnostic::new(address, "programs differ on what this address means", help)
}

/// Refuses a legacy code page and invisible characters, with which a rule looks right and never matches.
pub(super) fn check_characters(part: &str) -> LineResult<'_> {
    if part.is_ascii() {
        return Ok(());
    }
    if let Some(span) = part.matches(char::REPLACEMENT_CHARACTER).next() {
        let problem = "these bytes are not UTF-8, so the encoding cannot be told";
        let help = "camod does not guess a code page: save the file as UTF-8";
        return Err(Diagnostic::new(span, problem, help));
    }
    if let Some(span) = part.matches(is_invisible).next() {
        let help = "delete it, or if it is meant, write it as an escape such as %C2%A0";
        return Err(Diagnostic::new(span, "this character is invisible", help));
    }
    Ok(())
}

/// Refuses two lines in one, as `>>` makes them when a file lacks its last line end. The first would mean
/// something else, and the second nothing.
pub(super) fn check_is_one_line(line: &str) -> LineResult<'_> {
    for mark in memchr::memchr2_iter(b':', b'|', line.as_bytes()) {
        let (before, after) = line.split_at_checked(mark).unwrap_or_default();
        if let Some(first) = first_of_two(before, after) {
            return Err(two_lines(line.get(first.len()..).unwrap_or(line)));
        }
    }
    Ok(())
}

/// What stands before a URL, a rule or a filter that starts in the middle of a word, around a `:` or a `|`.
fn first_of_two<'a>(before: &'a str, after: &str) -> Option<&'a str> {
    let ends_in_a_word = |text: &str| text.ends_with(|last: char| last.is_ascii_alphanumeric());
    if after.starts_with("://") {
        let first = before
            .strip_suffix("https")
            .or(before.strip_suffix("http"))?;
        // A URL may hold another, after an escape such as `%3D` or a pattern's `\b`.
        let is_escape = matches!(first.as_bytes(), [.., b'%', _, _] | [.., b'\\', _]);
        if ends_in_a_word(first) && !is_escape {
            return Some(first);
        }
    } else if after.starts_with("||") || after.starts_with("|s|") {
        if let Some(first) = before.strip_suffix("deny").or(before.strip_suffix("allow")) {
            let is_only_a_mark = first.trim_start_matches(['#', '!', ';', '/']).is_empty();
            let is_apart =
                first.ends_with(|last: char| last.is_whitespace() || "`'\"(|".contains(last));
            if !is_only_a_mark && !is_apart {
                return Some(first);
            }
        } else if ends_in_a_word(before) && after.ends_with('^') {
            return Some(before);
        }
    }
    None
}

pub(super) fn two_lines(second: &str) -> Diagnostic<'_> {
    let help = "put a line end between them, which `>>` does not add; within one URL, write `://` as `%3A//`";
    Diagnostic::new(second, "this is two lines in one", help)
}
