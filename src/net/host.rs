//! The one spelling of a host that rules and targets share: lower case, punycode,
//! no trailing dot, and an address in its shortest form.

use std::borrow::Cow;
use std::iter;
use std::net::IpAddr;

use idna::AsciiDenyList;
use percent_encoding::percent_decode_str;
use url::{Host, Url};

const MAX_NAME_LENGTH: usize = 253;
const MAX_LABEL_LENGTH: usize = 63;

/// The host of a parsed URL; empty if it has none.
pub(crate) fn of(url: &Url) -> Cow<'_, str> {
    if let Some(address) = address_of(url) {
        return address.to_string().into();
    }
    let host = url.host_str().unwrap_or_default();
    if url.is_special() {
        return without_root(host).into();
    }
    // Under an unknown scheme, the url crate leaves a host as it was typed.
    match parse(&percent_decode_str(host).decode_utf8_lossy()) {
        Some(ParsedHost::Name(name)) => name.into_owned().into(),
        Some(ParsedHost::Address(address)) => address.to_string().into(),
        None => host.to_lowercase().into(),
    }
}

/// The host of a parsed URL, if that is an address in any numeric spelling.
pub(crate) fn address_of(url: &Url) -> Option<IpAddr> {
    address(&url.host()?)
}

/// A host that an operator typed, in its canonical spelling.
#[derive(Debug, PartialEq)]
pub(crate) enum ParsedHost<'a> {
    Name(Cow<'a, str>),
    Address(IpAddr),
}

pub(crate) fn parse(typed: &str) -> Option<ParsedHost<'_>> {
    if is_spelled_already(typed) {
        return Some(ParsedHost::Name(typed.into()));
    }
    if let Ok(bare) = typed.parse::<IpAddr>() {
        return Some(ParsedHost::Address(bare.to_canonical()));
    }
    if may_be_address(typed)
        && let Some(address) = parse_address(typed)
    {
        return Some(ParsedHost::Address(address));
    }
    let name = match idna::domain_to_ascii_cow(typed.as_bytes(), AsciiDenyList::URL).ok()? {
        Cow::Borrowed(name) => Cow::Borrowed(without_root(name)),
        Cow::Owned(name) => Cow::Owned(without_root(&name).to_owned()),
    };
    if may_be_address(&name) && !matches!(Host::parse(&name), Ok(Host::Domain(_))) {
        return parse_address(&name).map(ParsedHost::Address);
    }
    is_name(&name).then_some(ParsedHost::Name(name))
}

/// Whether DNS could hold this name. Underscores are not in the standard, but are in use.
pub(crate) fn is_name(name: &str) -> bool {
    let is_label = |label: &[u8]| {
        let allowed = |byte: &u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
        (1..=MAX_LABEL_LENGTH).contains(&label.len()) && label.iter().all(allowed)
    };
    name.len() <= MAX_NAME_LENGTH && name.as_bytes().split(|&byte| byte == b'.').all(is_label)
}

pub(crate) fn labels_from_root(name: &str) -> impl Iterator<Item = &str> {
    // On short text, a set of one character is found faster than the character itself.
    name.rsplit(['.'])
}

/// Whether `name` is `domain` or lies below it.
pub(crate) fn is_within(name: &str, domain: &str) -> bool {
    name.strip_suffix(domain)
        .is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
}

/// A name, and then each domain that it lies below, from the longest.
pub(crate) fn and_parents(name: &str) -> impl Iterator<Item = &str> {
    iter::successors(Some(name), |name| Some(name.split_once('.')?.1))
}

/// The host in the text of a URL that has been normalised already, as by a browser. It costs a fraction
/// of a parse. `None` unless it looks like a name or an address.
pub(crate) fn in_text(url: &str) -> Option<&str> {
    let is_scheme = |c: char| c.is_ascii_alphanumeric() || matches!(c, '+' | '-' | '.');
    let rest = url.trim_start_matches(is_scheme).strip_prefix("://")?;
    let authority = rest.split(['/', '?', '#', '\\']).next()?;
    let with_port = authority.rsplit('@').next()?;
    if let Some(bracketed) = with_port.strip_prefix('[') {
        let address = bracketed.split(']').next()?;
        return address.parse::<IpAddr>().is_ok().then_some(address);
    }
    let name = without_root(with_port.split(':').next()?);
    is_name(name).then_some(name)
}

/// The domain that was registered with a registry. The Public Suffix List's private entries, such
/// as the hosts of dynamic DNS, do not count, since anyone gets names under them for nothing.
pub(crate) fn registered_domain(name: &str) -> &str {
    let suffix_length = registry_suffix(name).len();
    let owned = and_parents(name).take_while(|domain| domain.len() > suffix_length);
    owned.last().unwrap_or(name)
}

/// The end of a name that is a registry's.
fn registry_suffix(mut name: &str) -> &str {
    while let Some(suffix) = psl::suffix(name.as_bytes()) {
        let entry = str::from_utf8(suffix.as_bytes()).unwrap_or(name);
        match entry.split_once('.') {
            // Only the labels to the right of a private entry's first one can be a registry's.
            Some((_, parent)) if suffix.typ() == Some(psl::Type::Private) => name = parent,
            _ => return entry,
        }
    }
    name
}

/// Whether a name lies under a top-level domain of the Public Suffix List, so that the world's DNS
/// may know it. No host lies under `arpa`, but for the private ones of `home.arpa`.
pub(crate) fn is_public_name(name: &str) -> bool {
    let is_listed = psl::suffix(name.as_bytes()).is_some_and(|suffix| suffix.is_known());
    is_listed && name.contains('.') && !is_within(name, "arpa")
}

/// Whether a name is canonical already. Nearly every line of a list is, and the full parser would add a
/// tenth to the cost of loading.
fn is_spelled_already(name: &str) -> bool {
    let is_lower_case = !name.bytes().any(|byte| byte.is_ascii_uppercase());
    is_lower_case && is_name(name) && !name.contains("xn--") && !may_be_address(name)
}

/// A quick test by which nearly every name skips the URL host parser, which allocates.
fn may_be_address(host: &str) -> bool {
    let last_label = labels_from_root(host).next().unwrap_or_default();
    host.starts_with('[') || last_label.starts_with(|c: char| c.is_ascii_digit())
}

fn parse_address(text: &str) -> Option<IpAddr> {
    address(&Host::parse(text).ok()?)
}

fn address<S>(host: &Host<S>) -> Option<IpAddr> {
    match host {
        Host::Domain(_) => None,
        Host::Ipv4(address) => Some((*address).into()),
        Host::Ipv6(address) => Some(address.to_canonical()),
    }
}

fn without_root(name: &str) -> &str {
    name.strip_suffix('.').unwrap_or(name)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn spelled(typed: &str) -> Option<String> {
        Some(match parse(typed)? {
            ParsedHost::Name(name) => name.into_owned(),
            ParsedHost::Address(address) => address.to_string(),
        })
    }

    #[test]
    fn a_rule_and_a_url_spell_a_host_alike() {
        for (typed, wanted) in [
            ("Example.COM.", "example.com"),
            ("BÜCHER。example", "xn--bcher-kva.example"),
            ("my_bucket.r3---sn.example", "my_bucket.r3---sn.example"),
            ("example.4chan", "example.4chan"),
            ("0x7f.1", "127.0.0.1"),
            ("2130706433.", "127.0.0.1"),
            ("１２７.0.0.１", "127.0.0.1"),
            ("[::FFFF:7f00:1]", "127.0.0.1"),
            ("[2001:DB8:0::1]", "2001:db8::1"),
        ] {
            assert_eq!(spelled(typed).as_deref(), Some(wanted));
            assert_eq!(of(&format!("http://{typed}:81/").parse().unwrap()), wanted);
        }
    }

    #[test]
    fn the_text_of_a_url_gives_its_host_and_nothing_else() {
        for (url, host) in [
            ("https://user:secret@a.example.:8443/b?c", Some("a.example")),
            (
                "android-app://com.example?at=x@b.example",
                Some("com.example"),
            ),
            ("http://[2001:db8::1]:81#x", Some("2001:db8::1")),
            ("/page?from=http://a.example/", None),
            ("http://a.example;secret/", None),
            ("http://[secret]/", None),
            ("http:///secret", None),
        ] {
            assert_eq!(in_text(url), host, "{url}");
        }
    }

    #[test]
    fn refuses_what_no_url_could_name() {
        let long_label = "a".repeat(64);
        for typed in [
            "",
            "a..b",
            "a b",
            "a,b",
            "a:80",
            "a/b",
            "a.1",
            "1.2.3.999",
            &long_label,
        ] {
            assert_eq!(parse(typed), None, "{typed}");
        }
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(1024))]

        #[test]
        fn spelling_is_idempotent(typed in "([aAßüÜ。_x0１-]|\\.|xn--|0x|::){1,6}") {
            if let Some(once) = spelled(&typed) {
                prop_assert_eq!(spelled(&once), Some(once));
            }
        }
    }
}
