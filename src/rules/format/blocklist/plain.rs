//! The plain entries: lines of a hosts file, names, networks and URLs.

use url::Url;

use super::list::{LineResult, List};
use crate::files::{Diagnostic, Line};
use crate::net::{Network, ParsedHost, host};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::name;
use crate::rules::format::parser::{before_comment, is_address};
use crate::rules::lists::{Entry, Placement};
use crate::rules::rule::HostScope;

/// The help for a line that is no entry.
const FORMS: &str =
    "an entry is `example.com`, `*.example.com`, `||example.com^` or `0.0.0.0 example.com`";

/// The names that a system's own hosts file gives to itself.
const OWN_NAMES: [&str; 16] = [
    "0.0.0.0",
    "broadcasthost",
    "ip6-allhosts",
    "ip6-allnodes",
    "ip6-allrouters",
    "ip6-localhost",
    "ip6-localnet",
    "ip6-loopback",
    "ip6-mcastprefix",
    "local",
    "localhost",
    "localhost.localdomain",
    "localhost4",
    "localhost4.localdomain4",
    "localhost6",
    "localhost6.localdomain6",
];

/// What a word after the address of a hosts file is.
enum SecondColumn {
    Host,
    OwnName,
    /// A number, as lists of addresses give for how often one was reported.
    Count,
    /// The last address of a range, or a mask.
    RangeEnd,
    Remark,
}

impl List {
    pub(super) fn add_hosts<'a>(
        &mut self,
        line: Line<'a>,
        address: &'a str,
        rest: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let scope = builder.prefixes.scope_of_bare_names();
        let words = before_comment(rest)
            .split_whitespace()
            .take_while(|word| !word.starts_with('!'));
        let outcomes = words.map(|word| match SecondColumn::of(address, word) {
            SecondColumn::Host => self.add_host(line, word, scope, builder),
            SecondColumn::Count => self.add_host(line, address, scope, builder),
            SecondColumn::RangeEnd => Err(Diagnostic::new(
                word,
                "camod reads no range and no mask",
                "write a network as in 192.0.2.0/24",
            )),
            SecondColumn::Remark => Err(Diagnostic::new(
                word,
                "a name follows the address in a hosts file",
                FORMS,
            )),
            SecondColumn::OwnName => {
                self.skipped.ignore(
                    line,
                    &Diagnostic::new(word, "a hosts file's own names are ignored", FORMS),
                    builder,
                );
                Ok(())
            }
        });
        outcomes.fold(Ok(()), Result::and)
    }

    pub(super) fn add_word<'a>(
        &mut self,
        line: Line<'a>,
        word: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let word = before_comment(word);
        // A lone word is more likely a title than a host.
        if !word.trim_end_matches('.').contains(['.', ':', '。']) {
            return Err(no_entry(word));
        } else if word.contains('/') {
            return self.add_url(line, word, builder);
        }
        let scope = builder.prefixes.scope_of_bare_names();
        let is_bare = !word.starts_with(['.', '*'])
            && !word.ends_with(|c: char| c.is_ascii_digit())
            && !word.contains(':');
        self.add_host(line, word, scope, builder)?;
        builder.file.exact_names += usize::from(is_bare && scope == HostScope::Host);
        Ok(())
    }

    pub(super) fn add_host<'a>(
        &self,
        line: Line<'a>,
        typed: &'a str,
        scope: HostScope,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        add_host(line, typed, scope, self.placement, builder)
    }

    pub(super) fn add_network<'a>(
        &self,
        line: Line<'a>,
        typed: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let network: Network = typed.parse().map_err(|_| no_entry(typed))?;
        // Lists of unroutable IPv6 networks hold this one, and do not mean the whole IPv4 internet.
        if typed.contains(':') && typed.ends_with("/96") && network.ends().0.is_ipv4() {
            return Err(Diagnostic::new(
                typed,
                "this network is all of IPv4",
                "if that is meant, write 0.0.0.0/0",
            ));
        }
        builder.add_entry(line, self.placement, Entry::Network(network))
    }

    pub(super) fn add_url<'a>(
        &self,
        line: Line<'a>,
        typed: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        builder.check_characters(line, typed)?;
        let url = parse_url(typed)?;
        match url.path() == "/" && url.query().is_none_or(str::is_empty) {
            true => builder.add_entry(
                line,
                self.placement,
                Entry::Host(&host::of(&url), builder.prefixes.scope_of_bare_names()),
            ),
            false => builder.add_entry(line, self.placement, Entry::Url(&url)),
        }
    }
}

impl SecondColumn {
    fn of(address: &str, word: &str) -> Self {
        let is_sink = || {
            ["0", "127.", "::"]
                .iter()
                .any(|start| address.starts_with(start))
        };
        let is_number = word
            .bytes()
            .all(|byte| byte.is_ascii_digit() || byte == b'.');
        match is_number {
            _ if OWN_NAMES.iter().any(|name| name.eq_ignore_ascii_case(word)) => Self::OwnName,
            true if is_address(word) && word != "0" => match is_sink() {
                true => Self::Host,
                false => Self::RangeEnd,
            },
            true if !is_sink() => Self::Count,
            false if word.contains('.') || is_sink() => Self::Host,
            _ => Self::Remark,
        }
    }
}

pub(super) fn add_host<'a>(
    line: Line<'a>,
    typed: &'a str,
    scope: HostScope,
    placement: Placement,
    builder: &mut RulesetBuilder,
) -> LineResult<'a> {
    builder.check_characters(line, typed)?;
    let parent = typed.strip_prefix("*.").or(typed.strip_prefix('.'));
    let scope = parent.map_or(scope, |_| HostScope::HostAndBelow);
    match name::parse_host(parent.unwrap_or(typed))? {
        ParsedHost::Name(name) => builder.add_entry(line, placement, Entry::Host(&name, scope)),
        ParsedHost::Address(address) => {
            builder.add_entry(line, placement, Entry::Network(address.into()))
        }
    }
}

/// Parses the URL of an entry, which may lack its scheme.
fn parse_url(typed: &str) -> Result<Url, Diagnostic<'_>> {
    if let Some(star) = typed.matches('*').next() {
        return Err(Diagnostic::new(
            star,
            "a URL has no wildcard",
            "write an Adblock filter, as in `||example.com/*.gif`",
        ));
    }
    let has_scheme = typed
        .split_once('/')
        .is_some_and(|(start, _)| start.ends_with(':'));
    let parsed = match has_scheme {
        true => Url::parse(typed),
        false => Url::parse(&format!("http://{typed}")),
    };
    let is_usable = |url: &Url| {
        matches!(url.scheme(), "http" | "https")
            && url
                .domain()
                .is_none_or(|name| name.contains('.') && host::is_name(&host::of(url)))
    };
    let problem = || Diagnostic::new(typed, "this is no http or https URL", FORMS);
    parsed.ok().filter(is_usable).ok_or_else(problem)
}

pub(super) fn no_entry(text: &str) -> Diagnostic<'_> {
    Diagnostic::new(text, "this is no entry", FORMS)
}
