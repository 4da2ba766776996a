//! Lists of hosts: hosts files, bare names, and Adblock's `||name^`.
//!
//! People download these and cannot mend them, so a line that we cannot use is skipped.

use std::net::IpAddr;

use super::name;
use super::parser::{NO_USABLE_LINE, Parser, split_word};
use crate::files::{Diagnostic, FileDiagnostic, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::rule::{Action, HostScope, PathMatcher, Rule};

/// The help for a line that is no entry.
const FORMS: &str =
    "an entry is `example.com`, `*.example.com`, `||example.com^` or `0.0.0.0 example.com`";

/// The parser of block lists, which counts the lines that it skips.
#[derive(Default)]
pub(super) struct BlocklistParser {
    skipped: usize,
    example: Option<FileDiagnostic>,
    example_is_of_encoding: bool,
    first_preamble: Option<FileDiagnostic>,
    has_begun: bool,
}

impl Parser for BlocklistParser {
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        // A failed download can hold a line that looks like a name.
        if !std::mem::replace(&mut self.has_begun, true) && line.text.starts_with('<') {
            return Err(Diagnostic::new(
                line.text,
                "this is a web page, not a list",
                "download the list again, as plain text",
            ));
        }
        if let Err(diagnostic) = self.add_line(line, builder) {
            self.skipped += 1;
            // A wrong encoding is the example to show, since unlike the other causes the operator
            // can mend it.
            let is_of_encoding = diagnostic.span.starts_with(char::REPLACEMENT_CHARACTER);
            if self.example.is_none() || is_of_encoding && !self.example_is_of_encoding {
                self.example = Some(builder.locate(line, &diagnostic));
                self.example_is_of_encoding = is_of_encoding;
            }
        }
        Ok(())
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        if !builder.has_rules() {
            if let Some(example) = self.example.or(self.first_preamble) {
                builder
                    .errors
                    .push(|| example.introduced_by(NO_USABLE_LINE));
            }
        } else if let Some(example) = self.example {
            let count = match self.skipped {
                1 => "skipped 1 line".into(),
                many => format!("skipped {many} lines, such as this one"),
            };
            builder.warnings.push(|| example.introduced_by(&count));
        }
    }
}

impl BlocklistParser {
    fn add_line<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        let (first, rest) = split_word(without_comment(line.text)?);
        if first.is_empty() {
            Ok(())
        } else if rest.is_empty() {
            add_entry(line, first, builder)
        } else if is_address(first) {
            // One broken name does not keep the others on its line from being blocked.
            let mut outcome = Ok(());
            for host in rest.split_whitespace() {
                if is_preamble(host) {
                    self.first_preamble.get_or_insert_with(|| {
                        builder.locate(
                            line,
                            &Diagnostic::new(host, "a hosts file's own names are ignored", FORMS),
                        )
                    });
                } else if !is_hosts_entry(first, host) {
                    outcome = outcome.and(Err(Diagnostic::new(
                        host,
                        "a name follows the address in a hosts file",
                        FORMS,
                    )));
                } else {
                    outcome = outcome.and(add_host(line, host, HostScope::Host, builder));
                }
            }
            outcome
        } else {
            Err(Diagnostic::new(line.text, "this is no entry", FORMS))
        }
    }
}

/// Whether a line is of this format, usable or not. It is quick rather than exact.
pub(super) fn resembles(text: &str) -> bool {
    let (first, rest) = split_word(text);
    match first.as_bytes() {
        [b'|', b'|', ..] | [b'@', b'@', ..] => true,
        _ if rest.is_empty() || rest.starts_with(['#', '!', ';']) => {
            first.contains('.') && !first.contains(['|', ',', ';'])
        }
        _ => is_address(first),
    }
}

fn without_comment(text: &str) -> Result<&str, Diagnostic<'_>> {
    if text.starts_with('[') && text.to_ascii_lowercase().starts_with("[adblock") {
        return Ok("");
    }
    let start = memchr::memchr3(b'#', b'!', b';', text.as_bytes()).unwrap_or(text.len());
    let (entry, comment) = text.split_at_checked(start).unwrap_or_default();
    let is_apart = entry.is_empty() || comment.is_empty() || entry.ends_with(char::is_whitespace);
    match comment.as_bytes() {
        _ if is_apart => Ok(entry.trim_end()),
        // `example.com##.banner` hides a part of a page, and must not refuse the host.
        [b'#', b'#' | b'@' | b'?' | b'$' | b'%', ..] => Err(Diagnostic::new(
            comment,
            "a cosmetic filter is for a browser",
            FORMS,
        )),
        [b'#', ..] => Ok(entry),
        _ => Err(Diagnostic::new(text, "this is no entry", FORMS)),
    }
}

fn add_entry<'a>(
    line: Line<'a>,
    entry: &'a str,
    builder: &mut RulesetBuilder,
) -> Result<(), Diagnostic<'a>> {
    if entry.starts_with("@@") {
        return Err(Diagnostic::new(
            entry,
            "camod has no Adblock exceptions",
            FORMS,
        ));
    }
    let Some(filter) = entry.strip_prefix("||") else {
        // A lone word is more likely a title than a host.
        if !entry.trim_end_matches('.').contains(['.', ':', '。']) {
            return Err(Diagnostic::new(entry, "this is no entry", FORMS));
        }
        return add_host(line, entry, HostScope::Host, builder);
    };
    match filter.split_once('^') {
        Some((host, "")) if host.contains('*') => Err(Diagnostic::new(
            host,
            "camod has no Adblock wildcards",
            FORMS,
        )),
        Some((host, "")) => add_host(line, host, HostScope::HostAndBelow, builder),
        Some((_, option)) if option.starts_with('$') => Err(Diagnostic::new(
            option,
            "camod has no Adblock options",
            FORMS,
        )),
        _ => Err(Diagnostic::new(
            entry,
            "this filter is not for a whole host",
            FORMS,
        )),
    }
}

fn add_host<'a>(
    line: Line<'a>,
    typed: &'a str,
    scope: HostScope,
    builder: &mut RulesetBuilder,
) -> Result<(), Diagnostic<'a>> {
    builder.check_characters(line, typed)?;
    let (host, scope) = match (typed.strip_prefix("*."), typed.strip_prefix('.')) {
        (Some(parent), _) => name::parse(parent, HostScope::HostAndBelow)?,
        (_, Some(parent)) if name::parse(parent, scope).is_ok() => {
            return Err(Diagnostic::new(
                typed,
                "a name does not start with a dot",
                format!("write `*.{parent}`"),
            ));
        }
        _ => name::parse(typed, scope)?,
    };
    builder.add(
        line,
        &Rule {
            action: Action::Deny,
            host: &host,
            scope,
            paths: PathMatcher::All,
        },
    )
}

/// Whether `name` is a host, and not the count or the remark in the second column of a list of
/// addresses.
fn is_hosts_entry(address: &str, name: &str) -> bool {
    let is_number = name
        .bytes()
        .all(|byte| byte.is_ascii_digit() || byte == b'.');
    let is_sink = || {
        ["0", "127.", "::"]
            .iter()
            .any(|start| address.starts_with(start))
    };
    if is_number {
        is_address(name) && name != "0"
    } else {
        name.contains('.') || is_sink()
    }
}

fn is_address(word: &str) -> bool {
    let without_zone = word.split(['%']).next().unwrap_or(word);
    word == "0" || without_zone.parse::<IpAddr>().is_ok()
}

/// Whether a name is one that a system's own hosts file gives to itself.
fn is_preamble(host: &str) -> bool {
    let names = [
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
    names.iter().any(|name| name.eq_ignore_ascii_case(host))
}
