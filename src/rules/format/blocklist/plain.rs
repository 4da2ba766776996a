//! The plain entries: lines of a hosts file, names and networks.

use ipnet::Ipv4Subnets;

use super::list::ListParser;
use super::syntax;
use super::zone::Names;
use crate::files::{Diagnostic, Line};
use crate::net::{Network, ParsedHost, host};
use crate::rules::builder::RulesetBuilder;
use crate::rules::format::parser::{LineResult, before, is_address, names_a_host};
use crate::rules::format::{camo, name};
use crate::rules::lists::{Entry, Filter, Placement};
use crate::rules::rule::HostScope;
use crate::signature::pasted;

/// The help for a line that is no entry.
pub(super) const FORMS: &str =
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

impl ListParser {
    /// Adds the names that follow an address. One that is broken does not keep the others from being refused.
    pub(super) fn add_hosts<'a>(
        &self,
        line: Line<'a>,
        address: &'a str,
        rest: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let scope = builder.prefixes.scope_of_bare_names();
        let is_sink = ["0", "127.", "::"]
            .iter()
            .any(|start| address.starts_with(start));
        let mut outcome = Ok(());
        for word in before(rest, b'#')
            .split_whitespace()
            .take_while(|word| !syntax::is_comment(word))
        {
            if is_own_name(word) {
                continue;
            }
            let added = if is_sink && is_url(word) {
                self.add_url(line, word, builder)
            } else if is_sink || !is_number(word) && word.contains('.') {
                add_host(line, word, scope, self.placement, builder)
            } else if is_number(word) && (word == "0" || !is_address(word)) {
                // Lists of addresses say how often each was reported.
                add_host(line, address, scope, self.placement, builder)
            } else if is_number(word) {
                let help = "write it as in 192.0.2.0/24 or 192.0.2.7-192.0.2.9";
                Err(Diagnostic::new(
                    word,
                    "this may be a mask or the end of a range",
                    help,
                ))
            } else {
                let help = "start a remark with `#`";
                Err(Diagnostic::new(
                    word,
                    "a name follows the address in a hosts file",
                    help,
                ))
            };
            outcome = outcome.and(added);
        }
        outcome
    }

    pub(super) fn add_names<'a>(
        &self,
        line: Line<'a>,
        names: Names<'a>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let mut outcome = Ok(());
        for (name, scope) in names {
            outcome = outcome.and(add_host(line, name, scope, self.placement, builder));
        }
        outcome
    }

    pub(super) fn add_record<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let Some((name, scope)) = self.zone.read(line.text)? else {
            return Ok(());
        };
        // A name that `$ORIGIN` has completed is no part of the line, so an error points at all of that.
        add_host(line, &name, scope, self.placement, builder).map_err(|error| error.at(line.text))
    }

    /// Adds a word that stands alone on its line.
    pub(super) fn add_word<'a>(
        &mut self,
        line: Line<'a>,
        word: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        if !word.starts_with("//")
            && let Some(target) = pasted::claimed_url(word)
        {
            return self.add_signed_url(line, word, target, builder);
        }
        if self.is_adblock && !could_be_a_name(word) {
            // It is both where it can be, so that it refuses no less than in any other list.
            let is_name = word.strip_prefix('.').is_some_and(host::is_name)
                && host::parse(word.trim_matches('.')).is_some();
            if syntax::has_scheme(word) && !word.contains(['^', '|']) || is_name {
                let _ = self.add_plain_word(line, word, builder);
            }
            return self.add_filter(line, builder);
        }
        if is_piece_of_a_url(word) {
            return self.add_filter(line, builder);
        }
        self.add_plain_word(line, word, builder)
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

    /// Adds a name, an address or a URL.
    fn add_plain_word<'a>(
        &self,
        line: Line<'a>,
        word: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let scope = builder.prefixes.scope_of_bare_names();
        let name = before(word, b'#');
        if name.starts_with(['+', '-']) {
            return Err(no_entry(name));
        }
        if is_url(name) {
            return self.add_url(line, word, builder);
        }
        if name.ends_with(|last: char| last.is_ascii_digit())
            && let Some((first, last)) = name.split_once('-')
            && let (Ok(first), Ok(last)) = (first.parse(), last.parse())
            && first <= last
        {
            for network in Ipv4Subnets::new(first, last, 0) {
                builder.add_entry(line, self.placement, Entry::Network(network.into()))?;
            }
            return Ok(());
        }
        if is_own_name(name) {
            return Ok(());
        }
        let dotted = if name.starts_with(char::is_alphanumeric) {
            name
        } else {
            name.trim_end_matches('.')
        };
        if !dotted.contains(['.', ':', '。']) {
            let problem = "a word with no dot may be a heading or a top-level domain";
            let help = "put a `#` before a heading, and `*.` before a top-level domain";
            let diagnostic = Diagnostic::new(name, problem, help);
            if !self.is_adblock {
                return Err(diagnostic);
            }
            // As a filter it would refuse every URL that holds the word, which camod does not honour.
            builder.skip(line, &diagnostic);
            return Ok(());
        }
        add_host(line, name, scope, self.placement, builder)?;
        let is_bare = !name.starts_with(['.', '*'])
            && !name.ends_with(|last: char| last.is_ascii_digit())
            && !name.contains(':');
        builder.file.exact_names += usize::from(is_bare && scope == HostScope::Host);
        Ok(())
    }
}

pub(super) fn add_host<'a>(
    line: Line<'a>,
    typed: &'a str,
    scope: HostScope,
    placement: Placement,
    builder: &mut RulesetBuilder,
) -> LineResult<'a> {
    let (name, scope) = match typed.strip_prefix("*.").or(typed.strip_prefix('.')) {
        Some(parent) => (parent, HostScope::HostAndBelow),
        None => (typed, scope),
    };
    match name::parse_host(name) {
        Ok(ParsedHost::Name(name)) => builder.add_entry(line, placement, Entry::Host(&name, scope)),
        Ok(ParsedHost::Address(address)) => {
            builder.add_entry(line, placement, Entry::Network(address.into()))
        }
        Err(_) if name::is_impossible(name) || typed.starts_with("*.") && is_number(name) => {
            let help = "a label has 1 to 63 characters, and is valid in IDNA";
            builder.skip(
                line,
                &Diagnostic::new(name, "no URL can have this name", help),
            );
            Ok(())
        }
        Err(_) if is_glob(typed) => {
            builder.add_entry(line, placement, Entry::Filter(Filter::for_hosts(typed)))
        }
        Err(_) if is_regex(typed) || typed.contains([',', ';', '|']) => Err(no_entry(typed)),
        Err(error) => Err(error),
    }
}

/// Whether a word is a name with stars in it, such as `ads-*.example`.
fn is_glob(word: &str) -> bool {
    let without_stars = word.replace('*', "");
    // In `a.example*.b.example`, two lines have been joined.
    let follows_a_name = word
        .split_once("*.")
        .is_some_and(|(start, _)| names_a_host(start));
    word.contains('*')
        && !follows_a_name
        && !word.starts_with(".*")
        && syntax::is_plain(&without_stars)
        && word.contains(char::is_alphabetic)
}

/// Whether a word has more of a URL than its host.
fn is_url(word: &str) -> bool {
    let has_port = || {
        word.split_once(':')
            .is_some_and(|(_, port)| port.parse::<u16>().is_ok())
    };
    let has_more = || word.contains(['/', '?', '@']) && !is_regex(word);
    syntax::has_scheme(word) || !syntax::is_plain(word) && (has_more() || has_port())
}

fn is_number(word: &str) -> bool {
    word.bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.')
}

fn is_own_name(word: &str) -> bool {
    OWN_NAMES.iter().any(|name| name.eq_ignore_ascii_case(word))
}

/// Whether a word of an Adblock list is a name or a title, if perhaps a broken one, and no filter.
fn could_be_a_name(word: &str) -> bool {
    let name = word.strip_prefix("*.").unwrap_or(word);
    let starts_as_one = name.starts_with(|first: char| first.is_alphanumeric() || first == '"');
    starts_as_one && !name.contains(['/', '?', '&', '=', '^', '*', '|'])
}

/// Whether a word can only be an Adblock filter, such as `/pixel.gif?` or `*.mov^`.
fn is_piece_of_a_url(word: &str) -> bool {
    let starts_within =
        word.starts_with(['/', '?', '&']) && !word.starts_with("//") || word.starts_with("://");
    starts_within || word.starts_with(['*', '.']) && word.ends_with('^')
}

fn is_regex(word: &str) -> bool {
    word.starts_with(['^', '(']) || word.contains(r"\.") || word.ends_with('$')
}

/// The error for a line that is of no syntax, with the help for what it is most like.
pub(super) fn no_entry(text: &str) -> Diagnostic<'_> {
    let first_word = text.split(|letter: char| !letter.is_alphabetic()).next();
    let help = if first_word
        .and_then(|word| camo::KEYWORDS.find(word))
        .is_some()
        || text.ends_with("||")
    {
        "a rule looks like deny|s|example.com||"
    } else if text.starts_with(['+', '-']) {
        "leave out the sign; camod does not read Nutch's regex-urlfilter, only its urlfilter-fast, and \
         Adblock filters like this need the header `[Adblock Plus 2.0]`"
    } else if is_regex(text) {
        "camod does not read Pi-hole's regular expressions; use names with the prefix `domains:`, Adblock \
         filters, or Capek's `invalid` lines"
    } else {
        FORMS
    };
    Diagnostic::new(text, "this is no rule and no entry", help)
}
