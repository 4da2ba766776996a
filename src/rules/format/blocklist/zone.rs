//! The blocking lines of name servers: dnsmasq, Unbound, and response policy zones (RPZ).

use super::words::{before_comment, is_address};
use crate::files::Diagnostic;
use crate::rules::rule::HostScope;

/// The names that a line blocks, as they were typed.
pub(super) type Names<'a> = Vec<(&'a str, HostScope)>;

/// The types of an Unbound zone that keep its names from resolving as they would.
const BLOCKING_ZONE_TYPES: &str = "always_deny always_nodata always_null always_nxdomain always_refuse deny inform_deny inform_redirect redirect refuse static";

/// A record of a zone file, without its TTL and class.
pub(super) struct Record<'a> {
    /// Empty if the line has none.
    owner: &'a str,
    /// The address or the target that it gives. `None` for the zone's own SOA and NS.
    data: Option<&'a str>,
}

/// The state of a zone file between its lines.
#[derive(Default)]
pub(super) struct Zone {
    origin: String,
    /// Whether an SOA record goes on in the next line.
    pub(super) is_in_parentheses: bool,
}

/// `address=/a.example/b.example/#`, or `server=` or `local=` with no server.
pub(super) fn dnsmasq(word: &str) -> Result<Names<'_>, Diagnostic<'_>> {
    let (key, rest) = word.split_once("=/").unwrap_or_default();
    match rest.rsplit_once('/') {
        Some((names, target)) if target.is_empty() || key.eq_ignore_ascii_case("address") => Ok(
            Vec::from_iter(names.split('/').map(|name| (name, HostScope::HostAndBelow))),
        ),
        _ => Err(blocks_nothing(word)),
    }
}

/// `local-zone: "a.example" always_null`, or `local-data: "a.example A 0.0.0.0"`.
pub(super) fn unbound(text: &str) -> Result<Names<'_>, Diagnostic<'_>> {
    let (key, value) = before_comment(text).split_once(':').unwrap_or_default();
    let unquoted = |word| str::trim_matches(word, ['"', '\'']);
    let mut words = value.split_whitespace().map(unquoted);
    match (&*key.to_ascii_lowercase(), words.next(), words.next()) {
        ("server", None, _) => Ok(Names::new()),
        ("local-zone", Some(name), Some(kind))
            if BLOCKING_ZONE_TYPES.split(' ').any(|known| known == kind) =>
        {
            Ok(vec![(name, HostScope::HostAndBelow)])
        }
        ("local-data", Some(name), _)
            if Record::parse(unquoted(value.trim()))
                .is_some_and(|record| record.data.is_some()) =>
        {
            Ok(vec![(name, HostScope::Host)])
        }
        _ => Err(blocks_nothing(text)),
    }
}

impl<'a> Record<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let is_ttl_or_class = |word: &&str| {
            let is_ttl = word.starts_with(|c: char| c.is_ascii_digit()) && !word.contains('.');
            is_ttl || word.eq_ignore_ascii_case("IN")
        };
        let mut words = before_comment(text).split_whitespace().peekable();
        let owner = words.next_if(|word| {
            *word == "@"
                || word.contains('.')
                || !is_ttl_or_class(word) && !matches!(*word, "NS" | "SOA")
        });
        let mut words = words.skip_while(is_ttl_or_class);
        let (kind, data, more) = (words.next()?, words.next()?, words.next());
        let is = |wanted: &str| kind.eq_ignore_ascii_case(wanted);
        let data = match more {
            None if is("CNAME") || (is("A") || is("AAAA")) && is_address(data) => Some(data),
            None if is("NS") => None,
            _ if is("SOA") => None,
            _ => return None,
        };
        Some(Self {
            owner: owner.unwrap_or_default(),
            data,
        })
    }
}

impl Zone {
    pub(super) fn read<'a>(&mut self, text: &'a str) -> Result<Names<'a>, Diagnostic<'a>> {
        let content = before_comment(text);
        self.is_in_parentheses =
            (self.is_in_parentheses || content.contains('(')) && !content.contains(')');
        if let Some(origin) = content.to_ascii_lowercase().strip_prefix("$origin") {
            self.origin = format!(".{}.", origin.trim().trim_matches('.'));
        }
        let Some(Record {
            owner,
            data: Some(data),
        }) = Record::parse(text)
        else {
            return Ok(Names::new());
        };
        let name = owner.strip_suffix(&self.origin).unwrap_or(owner);
        let last_label = name
            .trim_end_matches('.')
            .rsplit('.')
            .next()
            .unwrap_or_default();
        let is_passed = ["rpz-passthru.", "rpz-tcp-only."]
            .iter()
            .any(|action| data.eq_ignore_ascii_case(action));
        match name.strip_prefix("*.") {
            _ if is_passed => Err(blocks_nothing(text)),
            _ if last_label.starts_with("rpz-") => Err(Diagnostic::new(
                last_label,
                "camod reads only the names of a zone",
                "list addresses as in 192.0.2.0/24",
            )),
            Some(parent) => Ok(vec![(parent, HostScope::Below)]),
            None => Ok(vec![(name, HostScope::Host)]),
        }
    }
}

fn blocks_nothing(text: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        text,
        "this line of a name server blocks nothing",
        "to spare a name, put it in an `except:` file",
    )
}
