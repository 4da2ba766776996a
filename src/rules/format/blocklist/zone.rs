//! The blocking lines of name servers: dnsmasq, Unbound, and response policy zones (RPZ).

use std::borrow::Cow;

use crate::files::Diagnostic;
use crate::rules::format::parser::is_address;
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
    is_soa: bool,
}

/// The state of a zone file between its lines.
#[derive(Default)]
pub(super) struct Zone {
    /// What `$ORIGIN` adds to a name that has no final dot, with a dot before it. Empty for the root.
    origin: Option<String>,
    /// The zone's own name, with a dot before it. It ends each full name, and is no part of a host.
    apex: String,
    /// Whether an SOA record goes on in the next line.
    is_in_parentheses: bool,
}

/// `address=/a.example/b.example/#`, or `server=` or `local=` with no server.
pub(super) fn dnsmasq(word: &str) -> Result<Names<'_>, Diagnostic<'_>> {
    let (key, rest) = word.split_once(['/']).unwrap_or_default();
    match rest.rsplit_once(['/']) {
        Some((names, target)) if target.is_empty() || key.eq_ignore_ascii_case("address=") => {
            Ok(Vec::from_iter(
                names
                    .split(['/'])
                    .map(|name| (name, HostScope::HostAndBelow)),
            ))
        }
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
        let is_ttl_or_class = |word: &&str| is_ttl(word) || word.eq_ignore_ascii_case("IN");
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
            is_soa: is("SOA"),
        })
    }
}

impl Zone {
    /// Whether a line has the numbers of an SOA record that began above it.
    pub(super) fn continues_soa(&mut self, text: &str) -> bool {
        if !self.is_in_parentheses {
            return false;
        }
        let content = before_comment(text);
        self.is_in_parentheses = !content.contains(')');
        let mut words = content
            .split([' ', '\t', '(', ')'])
            .filter(|word| !word.is_empty());
        words.all(is_ttl)
    }

    /// The host that a line blocks, unless the line is about the zone itself.
    pub(super) fn read<'a>(
        &mut self,
        text: &'a str,
    ) -> Result<Option<(Cow<'a, str>, HostScope)>, Diagnostic<'a>> {
        let content = before_comment(text);
        self.is_in_parentheses = content.contains('(') && !content.contains(')');
        if content.starts_with('$') {
            if let Some(origin) = content.to_ascii_lowercase().strip_prefix("$origin") {
                let origin = self.origin.insert(as_suffix(origin.trim()));
                if self.apex.is_empty() {
                    self.apex = origin.clone();
                }
            }
            return Ok(None);
        }
        let Some(Record {
            owner,
            data,
            is_soa,
        }) = Record::parse(text)
        else {
            return Ok(None);
        };
        let Some(data) = data else {
            if is_soa && !matches!(owner, "" | "@") {
                self.apex = as_suffix(&self.full_name(owner));
            }
            return Ok(None);
        };
        if ["rpz-passthru.", "rpz-tcp-only."]
            .iter()
            .any(|action| data.eq_ignore_ascii_case(action))
        {
            return Err(blocks_nothing(text));
        }
        let host = self.host_of(owner);
        if host
            .rsplit('.')
            .next()
            .is_some_and(|label| label.starts_with("rpz-"))
        {
            return Err(Diagnostic::new(
                owner,
                "camod reads only the names of a zone",
                "list addresses as in 192.0.2.0/24",
            ));
        }
        Ok(Some(match host {
            Cow::Borrowed(host) if let Some(parent) = host.strip_prefix("*.") => {
                (parent.into(), HostScope::Below)
            }
            _ if let Some(parent) = host.strip_prefix("*.") => {
                (parent.to_owned().into(), HostScope::Below)
            }
            _ => (host, HostScope::Host),
        }))
    }

    fn host_of<'a>(&self, owner: &'a str) -> Cow<'a, str> {
        let without_apex = |name: &str| {
            let (host, end) = name.split_at_checked(name.len().checked_sub(self.apex.len())?)?;
            end.eq_ignore_ascii_case(&self.apex).then_some(host.len())
        };
        match owner.strip_suffix('.') {
            Some(full) => without_apex(full)
                .and_then(|end| full.get(..end))
                .unwrap_or(full)
                .into(),
            None if self
                .origin
                .as_ref()
                .is_none_or(|origin| *origin == self.apex) =>
            {
                owner.into()
            }
            None => {
                let mut full = self.full_name(owner);
                full.truncate(without_apex(&full).unwrap_or(full.len()));
                full.into()
            }
        }
    }

    fn full_name(&self, owner: &str) -> String {
        let origin = self.origin.as_deref().unwrap_or_default();
        match owner {
            "@" => origin.trim_start_matches('.').into(),
            _ if owner.ends_with('.') => owner.into(),
            _ => [owner, origin].concat(),
        }
    }
}

fn is_ttl(word: &str) -> bool {
    word.starts_with(|first: char| first.is_ascii_digit()) && !word.contains(['.', ':'])
}

fn before_comment(text: &str) -> &str {
    text.split(['#', ';']).next().unwrap_or(text)
}

/// A name with one dot before it and none after, or nothing for the root.
fn as_suffix(name: &str) -> String {
    match name.trim_matches('.') {
        "" => String::new(),
        name => format!(".{name}"),
    }
}

fn blocks_nothing(text: &str) -> Diagnostic<'_> {
    Diagnostic::new(
        text,
        "this line of a name server blocks nothing",
        "to spare a name, put it in an `except:` file",
    )
}
