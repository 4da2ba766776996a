//! The host in a rule, and the right spelling of one that was pasted from a URL.

use std::borrow::Cow;

use crate::files::Diagnostic;
use crate::net::{ParsedHost, host};
use crate::rules::rule::HostScope;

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
    host::parse(typed).ok_or_else(|| diagnose(typed))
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
