//! Files of go-camo's rules and of list entries, in the many syntaxes that lists are published in. One file
//! may mix them all, since each line's `syntax` is its own.

mod adblock;
mod filter_line;
mod list;
mod options;
mod plain;
mod reach;
mod syntax;
mod table;
mod urls;
mod zone;

use super::camo;
use super::parser::{LineResult, Parser, before};
use crate::files::{Diagnostic, Line};
use crate::net::{ParsedHost, host};
use crate::rules::builder::RulesetBuilder;
pub(super) use list::ListParser;
use list::advise;
use plain::no_entry;
pub(super) use syntax::Syntax;
pub(super) use table::{Header, TableParser};

impl Parser for ListParser {
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        let (syntax, first, rest) = Syntax::with_words(line.text);
        match syntax {
            Syntax::Comment if self.is_adblock && syntax::is_cosmetic(first) => {
                builder.file.not_for_images += 1;
                Ok(())
            }
            Syntax::Comment => Ok(()),
            Syntax::AdblockTitle if self.is_adblock => Ok(()),
            Syntax::Rule if !builder.prefixes.is_list_alone() => self.add_rule(line, builder),
            Syntax::Directive => self.conditions.read(line, builder),
            _ if self.conditions.leaves_out() => {
                builder.file.not_for_images += 1;
                Ok(())
            }
            Syntax::WebPage => {
                let help = "download the list again, as plain text";
                let diagnostic = Diagnostic::new(line.text, "this is a web page, not a list", help);
                builder.fail(line, &diagnostic);
                Ok(())
            }
            _ => {
                self.last_name.clear();
                let outcome = self.add_entry(line, syntax, first, rest, builder);
                self.last_ruled_host.clear();
                outcome.map_err(|error| advise(error, builder))
            }
        }
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        self.conditions.finish(builder);
    }
}

impl ListParser {
    fn add_rule<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        let host = camo::add(line, builder)?;
        self.last_ruled_host.clear();
        self.last_ruled_host.push_str(&host);
        let outcome = self.check_is_no_heading(line);
        if outcome.is_err() {
            self.last_name.clear();
        }
        outcome
    }

    fn add_entry<'a>(
        &mut self,
        line: Line<'a>,
        syntax: Syntax,
        first: &'a str,
        rest: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        match syntax {
            _ if self.zone.continues_soa(line.text) => Ok(()),
            Syntax::Hosts => self.add_hosts(line, first, rest, builder),
            Syntax::Network => self.add_network(line, before(first, b'#'), builder),
            Syntax::Word => {
                let names_before = builder.file.exact_names;
                self.add_word(line, first, builder)?;
                if builder.file.exact_names > names_before {
                    self.last_name.push_str(before(first, b'#'));
                }
                self.check_is_no_heading(line)
            }
            Syntax::AdblockHeader if self.is_adblock && builder.understood_lines() == 0 => Ok(()),
            Syntax::AdblockHeader | Syntax::AdblockTitle => Err(Diagnostic::new(
                line.text,
                "another list starts here, whose exceptions would lift the entries above",
                "give each list a --filter-ruleset of its own",
            )),
            Syntax::Filter => self.add_filter(line, builder),
            Syntax::Cosmetic => {
                builder.file.not_for_images += 1;
                Ok(())
            }
            Syntax::Dnsmasq if rest.is_empty() => {
                self.add_names(line, zone::dnsmasq(first)?, builder)
            }
            Syntax::Unbound => self.add_names(line, zone::unbound(line.text)?, builder),
            Syntax::Zone => self.add_record(line, builder),
            Syntax::MastodonRow => table::add_mastodon_row(self, line, builder),
            Syntax::Rule => Err(Diagnostic::new(
                first,
                "a download, `except:` and `blocklist:` are only ever block lists",
                "give go-camo's rules a file of their own",
            )),
            _ => Err(no_entry(line.text)),
        }
    }

    /// Refuses a bare name beside a rule for it, or for a name below it.
    fn check_is_no_heading<'a>(&self, line: Line<'a>) -> LineResult<'a> {
        if self.last_name.is_empty() || self.last_ruled_host.is_empty() {
            return Ok(());
        }
        match host::parse(&self.last_name) {
            Some(ParsedHost::Name(name)) if host::is_within(&self.last_ruled_host, &name) => {
                Err(Diagnostic::new(
                    line.text,
                    format!(
                        "`{name}` stands beside a rule for it, so it may be a heading or an entry"
                    ),
                    format!(
                        "put a `#` before a heading, or write `deny||{name}||` to refuse the host"
                    ),
                ))
            }
            _ => Ok(()),
        }
    }
}
