//! The host in a rule, and the right spelling of one that was pasted from a URL.

use std::borrow::Cow;

use super::parser::check_characters;
use crate::files::Diagnostic;
use crate::net::{ParsedHost, host};
use crate::rules::rule::HostScope;
use crate::util::is_invisible;

/// Parses the host of a rule into the spelling of [`host`]. The scope of an address is that address
/// alone.
pub(super) fn parse(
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
        return Err(Diagnostic::new(
            sign,
            "this sign is typographic, and no part of a name",
            "type the plain one, or write the name in punycode",
        ));
    }
    match host::parse(typed) {
        Some(ParsedHost::Address(_)) if has_two_readings(typed) => Err(two_readings(typed)),
        Some(host) => Ok(host),
        None => Err(check_characters(typed)
            .err()
            .unwrap_or_else(|| diagnose(typed))),
    }
}

/// Whether a word is of a name's letters alone, and yet no URL can have it, as with `a..example`.
pub(super) fn is_impossible(typed: &str) -> bool {
    let is_of_a_name = |character: char| character.is_alphanumeric() || ".-_".contains(character);
    // One that ends in a number is a broken address, or runs into the next line of a hosts file.
    let last_label = typed
        .trim_end_matches('.')
        .rsplit('.')
        .next()
        .unwrap_or(typed);
    typed.chars().all(is_of_a_name)
        && last_label.contains(char::is_alphabetic)
        && host::parse(typed).is_none()
}

/// Whether an IPv4 address lacks a number or has a leading zero. A browser reads `010` as eight.
pub(super) fn has_two_readings(address: &str) -> bool {
    let is_padded = |number: &str| matches!(number.as_bytes(), [b'0', b'0'..=b'9', ..]);
    let mut numbers = address.trim_end_matches('.').split(['.']);
    let is_short = matches!(numbers.clone().count(), 2 | 3);
    !address.contains(':') && (is_short || numbers.any(is_padded))
}

pub(super) fn two_readings(address: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        address,
        "programs differ on what this address means",
        "write four numbers with no leading zeros, as in 192.0.2.7 or 192.0.2.0/24",
    )
}

/// Whether a character is a dash, a quote, a bar or another sign that IDNA would take for a letter.
fn is_typographic(character: char) -> bool {
    let is_sign = matches!(character, '\u{a1}'..='\u{bf}' | '\u{2010}'..='\u{25ff}');
    // Catalan has the middle dot in its names.
    is_sign && character != '·' && !is_invisible(character)
}

/// The help for a rule that tries to name a range of addresses.
const RANGES: &str = "a block list or --deny-network closes a range of addresses";

fn diagnose(typed: &str) -> Diagnostic<'_> {
    if typed.parse::<ipnet::IpNet>().is_ok() {
        return Diagnostic::new(typed, "a rule names one host, not a network", RANGES);
    }
    let bare = without_url_parts(typed);
    if bare != typed && host::parse(bare.trim_start_matches("*.")).is_some() {
        return Diagnostic::new(
            typed,
            "a host stands alone, with no scheme, port or path",
            format!("write `{bare}`"),
        );
    }
    match typed.matches('*').next() {
        Some(star) => Diagnostic::new(
            star,
            "in a domain, `*` must be the whole first label",
            "write it as in *.example.com",
        ),
        None => Diagnostic::new(
            typed,
            "this is neither a name nor an address",
            "write it as in example.com or 192.0.2.7",
        ),
    }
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
