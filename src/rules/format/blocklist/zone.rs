//! The blocking lines of name servers: dnsmasq, Unbound, and response policy zones (RPZ).

use std::borrow::Cow;

use super::EntryLine;
use crate::files::Diagnostic;
use crate::rules::format::LineResult;
use crate::rules::format::words::is_address;
use crate::rules::index::HostScope;

/// The types of an Unbound zone that keep its names from resolving as they would.
const BLOCKING_ZONE_TYPES: &str = "always_deny always_nodata always_null always_nxdomain always_refuse deny inform_deny inform_redirect redirect refuse static";

impl<'a> EntryLine<'a, '_> {
    /// `address=/a.example/b.example/#`, or `server=` or `local=` with no server.
    pub(super) fn add_dnsmasq(&mut self, word: &'a str) -> LineResult<'a> {
        let (key, rest) = word.split_once('/').unwrap_or_default();
        let (names, target) = rest.rsplit_once('/').ok_or_else(|| blocks_nothing(word))?;
        if !target.is_empty() && !key.eq_ignore_ascii_case("address=") {
            return Err(blocks_nothing(word));
        }
        let mut outcome = Ok(());
        for name in names.split('/') {
            outcome = outcome.and(self.add_host(name, HostScope::HostAndBelow));
        }
        outcome
    }

    /// `local-zone: "a.example" always_null`, or `local-data: "a.example A 0.0.0.0"`.
    pub(super) fn add_unbound(&mut self) -> LineResult<'a> {
        let text = self.line.text;
        let (key, value) = before_comment(text).split_once(':').unwrap_or_default();
        let unquoted = |word| str::trim_matches(word, ['"', '\'']);
        let is_blocking = |kind| BLOCKING_ZONE_TYPES.split(' ').any(|known| known == kind);
        let has_data =
            || Record::parse(unquoted(value.trim())).is_some_and(|record| record.data.is_some());
        let mut words = value.split_whitespace().map(unquoted);
        match (key.to_ascii_lowercase().as_str(), words.next()) {
            ("server", None) => Ok(()),
            ("local-zone", Some(name)) if words.next().is_some_and(is_blocking) => {
                self.add_host(name, HostScope::HostAndBelow)
            }
            ("local-data", Some(name)) if has_data() => self.add_host(name, HostScope::Host),
            _ => Err(blocks_nothing(text)),
        }
    }

    /// `a.example CNAME .`, or any other line of a zone file.
    pub(super) fn add_record(&mut self) -> LineResult<'a> {
        let text = self.line.text;
        let Some((owner, data)) = self.list.zone.read(text) else {
            return Ok(());
        };
        if data.eq_ignore_ascii_case("rpz-passthru.") || data.eq_ignore_ascii_case("rpz-tcp-only.")
        {
            return Err(blocks_nothing(text));
        }
        let host = self.list.zone.host_of(owner);
        let last_label = host.rsplit('.').next().unwrap_or_default();
        if last_label.starts_with("rpz-") {
            let problem = "camod reads only the names of a zone";
            let help = "list addresses as in 192.0.2.0/24";
            return Err(Diagnostic::new(owner, problem, help));
        }
        let added = match host.strip_prefix("*.") {
            Some(parent) => self.add_host(parent, HostScope::Below),
            None => self.add_host(&host, HostScope::Host),
        };
        // A name that `$ORIGIN` has completed is no part of the line, so an error points at all of that.
        added.map_err(|error| error.at(text))
    }
}

/// A record of a zone file, without its TTL and class.
pub(super) struct Record<'a> {
    /// Empty if the line has none.
    owner: &'a str,
    /// The address or the target that it gives. `None` for the zone's own SOA and NS.
    data: Option<&'a str>,
    is_soa: bool,
}

impl<'a> Record<'a> {
    pub(super) fn parse(text: &'a str) -> Option<Self> {
        let is_ttl_or_class = |word: &&str| is_ttl(word) || word.eq_ignore_ascii_case("IN");
        let is_owner = |word: &&str| !is_ttl_or_class(word) && !matches!(*word, "NS" | "SOA");
        let mut words = before_comment(text).split_whitespace().peekable();
        let owner = words.next_if(is_owner).unwrap_or_default();
        let mut words = words.skip_while(is_ttl_or_class);
        let kind = words.next()?;
        let data = words.next()?;
        let is = |wanted: &str| kind.eq_ignore_ascii_case(wanted);
        let data = match words.next() {
            None if is("CNAME") || (is("A") || is("AAAA")) && is_address(data) => Some(data),
            None if is("NS") => None,
            _ if is("SOA") => None,
            _ => return None,
        };
        Some(Self {
            owner,
            data,
            is_soa: is("SOA"),
        })
    }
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

impl Zone {
    /// Whether a line has the numbers of an SOA record that began above it.
    pub(super) fn continues_soa(&mut self, text: &str) -> bool {
        if !self.is_in_parentheses {
            return false;
        }
        let content = before_comment(text);
        self.is_in_parentheses = !content.contains(')');
        let mut words = content.split([' ', '\t', '(', ')']);
        words.all(|word| word.is_empty() || is_ttl(word))
    }

    /// The owner and the data of a line, unless the line is about the zone itself.
    fn read<'a>(&mut self, text: &'a str) -> Option<(&'a str, &'a str)> {
        let content = before_comment(text);
        self.is_in_parentheses = content.contains('(') && !content.contains(')');
        if content.starts_with('$') {
            if let Some(origin) = content.to_ascii_lowercase().strip_prefix("$origin") {
                let origin = self.origin.insert(as_suffix(origin.trim()));
                if self.apex.is_empty() {
                    self.apex = origin.clone();
                }
            }
            return None;
        }
        let record = Record::parse(text)?;
        if record.is_soa && !matches!(record.owner, "" | "@") {
            self.apex = as_suffix(&self.full_name(record.owner));
        }
        Some((record.owner, record.data?))
    }

    fn host_of<'a>(&self, owner: &'a str) -> Cow<'a, str> {
        if let Some(full) = owner.strip_suffix('.') {
            return self.without_apex(full).into();
        }
        if self.origin.is_none() || self.origin.as_ref() == Some(&self.apex) {
            return owner.into();
        }
        self.without_apex(&self.full_name(owner)).to_owned().into()
    }

    fn without_apex<'a>(&self, name: &'a str) -> &'a str {
        match name.split_at_checked(name.len().saturating_sub(self.apex.len())) {
            Some((host, end)) if end.eq_ignore_ascii_case(&self.apex) => host,
            _ => name,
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
    let help = "to spare a name, put it in an `except:` file";
    Diagnostic::new(text, "this line of a name server blocks nothing", help)
}
