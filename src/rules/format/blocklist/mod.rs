//! Files of go-camo's rules and of list entries, in the many syntaxes that lists are published in. One file
//! may mix them all, since each line's [`Syntax`] is its own.

mod adblock;
mod filter;
mod plain;
mod table;
mod zone;

use super::words::{before, is_address, split_word};
use super::{LineResult, Parser, camo};
use crate::files::{Diagnostic, Line, ReadError, Source};
use crate::net::{Network, ParsedHost, host};
use crate::rules::lists::{Entry, Placement};
use crate::rules::load::Loader;
use adblock::{Conditions, Withdrawals};
use filter::TypedFilter;
pub(super) use table::{Header, TableParser};
use zone::{Record, Zone};

/// The help for a line that is no entry.
const FORMS: &str =
    "an entry is `example.com`, `*.example.com`, `||example.com^` or `0.0.0.0 example.com`";
/// The further help for a line that is no entry.
const IF_PUBLISHED: &str = "camod skips such lines in a published list that has a file of its own, given as blocklist:FILE";

/// The parser of a file of rules and entries.
pub(super) struct ListParser {
    /// Whether the file says that it is an Adblock list, in which any word is a filter.
    is_adblock: bool,
    /// Where its ordinary entries go.
    placement: Placement,
    withdrawals: Withdrawals,
    conditions: Conditions,
    zone: Zone,
    unindexed_filters: usize,
    /// The bare name that no other entry has followed, and the host of the rule on the line before. If the one
    /// holds the other, the name may be a heading.
    last_name: String,
    last_ruled_host: String,
}

impl ListParser {
    pub(super) fn new(
        source: &mut Source,
        is_adblock: bool,
        loader: &mut Loader,
    ) -> Result<Self, ReadError> {
        let withdrawals = Withdrawals::find(source)?;
        let placement = if loader.prefixes.is_except {
            Placement::Excepted
        } else if withdrawals.has_exceptions {
            loader.ruleset().lists.set_next_apart();
            Placement::BlockedApart
        } else {
            Placement::Blocked
        };
        Ok(Self {
            is_adblock,
            placement,
            withdrawals,
            conditions: Conditions::default(),
            zone: Zone::default(),
            unindexed_filters: 0,
            last_name: String::new(),
            last_ruled_host: String::new(),
        })
    }

    fn at<'a, 'list>(
        &'list mut self,
        line: Line<'a>,
        loader: &'list mut Loader,
    ) -> EntryLine<'a, 'list> {
        EntryLine {
            line,
            placement: self.placement,
            list: self,
            loader,
        }
    }

    fn add_rule<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        let host = camo::add(line, loader)?;
        self.last_ruled_host.clear();
        self.last_ruled_host.push_str(&host);
        let outcome = self.check_is_no_heading(line);
        if outcome.is_err() {
            self.last_name.clear();
        }
        outcome
    }

    /// Refuses a bare name beside a rule for it, or for a name below it.
    fn check_is_no_heading<'a>(&self, line: Line<'a>) -> LineResult<'a> {
        if !self.last_name.is_empty()
            && !self.last_ruled_host.is_empty()
            && let Some(ParsedHost::Name(name)) = host::parse(&self.last_name)
            && host::is_within(&self.last_ruled_host, &name)
        {
            let problem =
                format!("`{name}` stands beside a rule for it, so it may be a heading or an entry");
            let help =
                format!("put a `#` before a heading, or write `deny||{name}||` to refuse the host");
            return Err(Diagnostic::new(line.text, problem, help));
        }
        Ok(())
    }
}

impl Parser for ListParser {
    fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        let (syntax, first, rest) = Syntax::with_words(line.text);
        match syntax {
            Syntax::Comment if self.is_adblock && is_cosmetic(first) => {
                loader.file.not_for_images += 1;
            }
            Syntax::Comment => {}
            Syntax::AdblockTitle if self.is_adblock => {}
            Syntax::Rule if !loader.prefixes.is_list_alone() => self.add_rule(line, loader)?,
            Syntax::Directive => self.conditions.read(line, loader)?,
            _ if self.conditions.leaves_out() => loader.file.not_for_images += 1,
            Syntax::WebPage => {
                let help = "download the list again, as plain text";
                let diagnostic = Diagnostic::new(line.text, "this is a web page, not a list", help);
                loader.fail(line, &diagnostic);
            }
            _ => {
                self.last_name.clear();
                let outcome = self.at(line, loader).read(syntax, first, rest);
                self.last_ruled_host.clear();
                outcome.map_err(|error| advise(error, loader))?;
            }
        }
        Ok(())
    }

    fn finish(&mut self, loader: &mut Loader) {
        self.conditions.finish(loader);
    }
}

/// A line that gives entries, while it is read. Each syntax adds the methods that read it.
struct EntryLine<'a, 'list> {
    line: Line<'a>,
    /// Where its entries go.
    placement: Placement,
    list: &'list mut ListParser,
    loader: &'list mut Loader,
}

impl<'a> EntryLine<'a, '_> {
    fn read(&mut self, syntax: Syntax, first: &'a str, rest: &'a str) -> LineResult<'a> {
        let text = self.line.text;
        if self.list.zone.continues_soa(text) {
            return Ok(());
        }
        let has_begun = self.loader.file.understood_lines() > 0;
        match syntax {
            Syntax::Hosts => self.add_hosts(first, rest),
            Syntax::Network => self.add_network(before(first, b'#')),
            Syntax::Word => {
                let names_before = self.loader.file.exact_names;
                self.add_word(first)?;
                if self.loader.file.exact_names > names_before {
                    self.list.last_name.push_str(before(first, b'#'));
                }
                self.list.check_is_no_heading(self.line)
            }
            Syntax::AdblockHeader if self.list.is_adblock && !has_begun => Ok(()),
            Syntax::AdblockHeader | Syntax::AdblockTitle => {
                let problem =
                    "another list starts here, whose exceptions would lift the entries above";
                let help = "give each list a --filter-ruleset of its own";
                Err(Diagnostic::new(text, problem, help))
            }
            Syntax::Filter => self.add_filter(),
            Syntax::Cosmetic => self.pass_over(),
            Syntax::Dnsmasq if rest.is_empty() => self.add_dnsmasq(first),
            Syntax::Unbound => self.add_unbound(),
            Syntax::Zone => self.add_record(),
            Syntax::MastodonRow => self.add_mastodon_row(),
            Syntax::Rule => {
                let problem = "a download, `except:` and `blocklist:` are only ever block lists";
                let help = "give go-camo's rules a file of their own";
                Err(Diagnostic::new(first, problem, help))
            }
            _ => Err(no_entry(text)),
        }
    }

    fn add(&mut self, entry: Entry) -> LineResult<'a> {
        self.loader.add_entry(self.line, self.placement, entry)
    }

    /// Counts the line as one that is well formed, and cannot apply to an image.
    fn pass_over(&mut self) -> LineResult<'a> {
        self.loader.file.not_for_images += 1;
        Ok(())
    }

    /// Leaves the line out with a warning, even in the operator's own file.
    fn skip(&mut self, why: &Diagnostic) -> LineResult<'a> {
        self.loader.skip(self.line, why);
        Ok(())
    }
}

/// The error for a line that is of no syntax, with the help for what it is most like.
fn no_entry(text: &str) -> Diagnostic<'_> {
    let mut words = text.split(|letter: char| !letter.is_alphabetic());
    let first_word = words.next().unwrap_or_default();
    let help = if camo::KEYWORDS.find(first_word).is_some() || text.ends_with("||") {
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

/// Adds to the error of an entry that a published list need not be mended.
fn advise<'a>(error: Diagnostic<'a>, loader: &Loader) -> Diagnostic<'a> {
    if loader.prefixes.is_published() {
        return error;
    }
    error.with_further_help(IF_PUBLISHED)
}

/// The syntax of a line.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Syntax {
    Comment,
    /// `deny|s|a.example||`
    Rule,
    /// `0.0.0.0 a.example b.example`
    Hosts,
    /// `192.0.2.0/24`
    Network,
    /// A lone word: a name, an address, a URL or a piece of one.
    Word,
    /// `[Adblock Plus 2.0]`
    AdblockHeader,
    /// `! Title:`, which the lists of uBlock Origin and AdGuard have in place of that.
    AdblockTitle,
    /// `!#if`, and Adblock's other directives.
    Directive,
    /// An Adblock filter by its anchors or options.
    Filter,
    /// `a.example##.banner`, which hides a part of a page.
    Cosmetic,
    /// `address=/a.example/#`
    Dnsmasq,
    /// `local-zone: "a.example" always_null`
    Unbound,
    /// `a.example CNAME .`, or any other line of a zone file.
    Zone,
    /// `a.example,suspend,true`
    MastodonRow,
    /// `<html>`. A failed download can hold a line that looks like a name.
    WebPage,
    Other,
}

impl Syntax {
    pub(super) fn of(text: &str) -> Self {
        Self::with_words(text).0
    }

    /// The same, with the line's first word, and what follows it unless that is a comment.
    fn with_words(text: &str) -> (Self, &str, &str) {
        if camo::is_rule(text) {
            return (Self::Rule, text, "");
        }
        let (first, rest) = split_word(text);
        let rest = if is_comment(rest) { "" } else { rest };
        (Self::of_words(text, first, rest), first, rest)
    }

    fn of_words(text: &str, first: &str, rest: &str) -> Self {
        let is_alone = rest.is_empty();
        let starts = |prefixes: &[&str]| prefixes.iter().any(|prefix| starts_with(text, prefix));
        // Nearly all lines of a large list are one of the first three.
        if is_alone && (has_scheme(first) && !first.contains('$') || is_plain(first)) {
            Self::Word
        } else if is_alone && whole_host_filter(first).is_some() {
            Self::Filter
        } else if matches!(first, "0.0.0.0" | "127.0.0.1") {
            Self::Hosts
        } else if starts(&["!#if", "!#else", "!#endif", "!#include"]) {
            Self::Directive
        } else if starts(&["! Title:", "!Title:"]) {
            Self::AdblockTitle
        } else if is_comment(text) {
            Self::Comment
        } else if starts(&["[adblock"]) {
            Self::AdblockHeader
        } else if starts(&["<!doctype", "<?xml", "<html", "<head", "<body"]) {
            Self::WebPage
        } else if is_cosmetic(first) {
            Self::Cosmetic
        } else if !is_alone && is_address(first) && Record::parse(text).is_none() {
            Self::Hosts
        } else if starts(&["address=/", "server=/", "local=/"]) {
            Self::Dnsmasq
        } else if is_alone && first.contains('/') && before(first, b'#').parse::<Network>().is_ok()
        {
            Self::Network
        } else if starts(&["server:", "local-zone:", "local-data:"]) {
            Self::Unbound
        } else if table::is_mastodon_row(text) {
            Self::MastodonRow
        } else if starts(&["$TTL", "$ORIGIN"]) || !is_alone && Record::parse(text).is_some() {
            Self::Zone
        } else if TypedFilter::of(text).is_some_and(|filter| filter.is_unmistakable()) {
            Self::Filter
        } else if is_alone {
            Self::Word
        } else {
            Self::Other
        }
    }
}

/// Whether a text starts with a prefix, in any case.
fn starts_with(text: &str, prefix: &str) -> bool {
    let start = text.get(..prefix.len());
    start.is_some_and(|start| start.eq_ignore_ascii_case(prefix))
}

fn has_scheme(word: &str) -> bool {
    word.starts_with("https://") || word.starts_with("http://")
}

/// Whether a text starts with a comment's mark. `//name` does not, since it may be a URL.
fn is_comment(text: &str) -> bool {
    if let Some(rest) = text.strip_prefix(';') {
        // A row whose first cell is empty starts like one.
        let (cell, _) = rest.split_once(';').unwrap_or_default();
        return cell.is_empty() || cell.contains(char::is_whitespace);
    }
    let Some(rest) = text.strip_prefix("//") else {
        return text.starts_with(['#', '!']);
    };
    let host = rest.split(['/', '|', ' ', '\t']).next().unwrap_or(rest);
    !host.trim_end_matches('.').contains(['.', ':']) || host.ends_with(':')
}

/// The host of a filter that is `||host^`, with no option but one that always holds.
fn whole_host_filter(word: &str) -> Option<&str> {
    let (host, options) = word.strip_prefix("||")?.split_once('^')?;
    let holds = matches!(options, "" | "$third-party" | "$3p" | "$image" | "$all");
    (holds && is_plain(host)).then_some(host)
}

/// Whether a word has only the characters of a name in ASCII.
fn is_plain(word: &str) -> bool {
    let is_plain = |byte: u8| byte.is_ascii_alphanumeric() | matches!(byte, b'.' | b'-' | b'_');
    // With no branch in the loop, the compiler tests many bytes at once.
    word.bytes().fold(true, |all, byte| all & is_plain(byte))
}

fn is_regex(word: &str) -> bool {
    word.starts_with(['^', '(']) || word.contains(r"\.") || word.ends_with('$')
}

/// Whether a word has the marker of a cosmetic filter, after any domains.
fn is_cosmetic(word: &str) -> bool {
    let markers = [
        "##", "#@#", "#?#", "#$#", "#%#", "#$?#", "#@?#", "#@$#", "#@%#", "#@$?#", "$$", "$@$",
    ];
    word.match_indices(['#', '$']).any(|(index, _)| {
        let (domains, rest) = word.split_at_checked(index).unwrap_or_default();
        // A domain may be a regular expression, and AdGuard puts options in brackets before them.
        let has_path =
            domains.contains('/') && !domains.starts_with(['/', '[']) && !domains.contains(",/");
        markers.iter().any(|marker| rest.starts_with(marker)) && !has_path
    })
}
