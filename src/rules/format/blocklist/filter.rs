//! The syntax of an Adblock network filter. Its options are decided once, for the only request that camod
//! makes: a GET of a third-party image, on a page that is not known.

use std::borrow::Cow;

use regex::bytes::RegexBuilder;

use super::is_plain;
use crate::files::Diagnostic;
use crate::net::{ParsedHost, host};
use crate::rules::format::LineResult;
use crate::rules::format::words::{before, check_characters, parse_scoped_host, two_lines};
use crate::rules::index::HostScope;
use crate::rules::lists::{Anchor, Filter, FilterPattern, HostCondition, Wildcards};
use crate::rules::path;

const MAX_COMPILED_REGEX_SIZE: usize = 256 << 10;
/// The help for a filter that cannot be used.
const FORMS: &str = "a filter looks like `||example.com/pixel^$third-party`";

/// A filter as it was typed.
pub(super) struct TypedFilter<'a> {
    /// With any `@@`, and its anchors.
    pattern: &'a str,
    anchor: Anchor,
    /// The pattern between its anchors.
    text: &'a str,
    /// Whether an anchor ends it.
    reaches_end: bool,
    /// Empty if it has none.
    options: &'a str,
}

impl<'a> TypedFilter<'a> {
    /// `None` if a line cannot be a filter. One can hold a space only in its options or in a regular expression.
    pub(super) fn of(line: &'a str) -> Option<Self> {
        let (pattern, options) = split_options(without_comment(line));
        let anchored = pattern.strip_prefix("@@").unwrap_or(pattern);
        let (anchor, rest) = if let Some(rest) = anchored.strip_prefix("||") {
            (Anchor::Label, rest)
        } else if let Some(rest) = anchored.strip_prefix('|') {
            (Anchor::Start, rest)
        } else {
            (Anchor::Anywhere, anchored)
        };
        let filter = Self {
            pattern,
            anchor,
            text: rest.strip_suffix('|').unwrap_or(rest),
            reaches_end: rest.ends_with('|'),
            options,
        };
        let has_space = pattern.contains(char::is_whitespace) && filter.regex().is_none();
        // A bar before any path is a field's end, as in a mistyped go-camo rule.
        if has_space || before(filter.text, b'/').contains('|') {
            return None;
        }
        Some(filter)
    }

    /// Whether it has an anchor or an option, which no title or name has.
    pub(super) fn is_unmistakable(&self) -> bool {
        let is_known = |option| TypedOption::of(option).kind().is_some();
        self.is_exception()
            || self.pattern.starts_with('|')
            || !self.options.is_empty() && self.options.split(',').any(is_known)
    }

    pub(super) fn is_exception(&self) -> bool {
        self.pattern.starts_with("@@")
    }

    pub(super) fn is_bad_filter(&self) -> bool {
        self.options.split(',').any(|option| option == "badfilter")
    }

    /// Its pattern, and its other options in one spelling and order, by which a `$badfilter` line names it.
    pub(super) fn identity(&self) -> (String, String) {
        let mut options: Vec<_> = self
            .options
            .split(',')
            .filter(|option| !matches!(*option, "" | "badfilter"))
            .map(|option| TypedOption::of(option).canonical())
            .collect();
        options.sort_unstable();
        (self.pattern.into(), options.join(","))
    }

    /// `None` if it cannot apply to an image, even if it also has an option that is not known.
    pub(super) fn options(&self) -> Result<Option<Options>, Diagnostic<'a>> {
        let mut options = Options::default();
        let mut unusable = None;
        for typed in self.options.split_terminator(',') {
            match options.note(&TypedOption::of(typed), self.is_exception()) {
                Some(true) => {}
                Some(false) => return Ok(None),
                None => unusable = unusable.or(Some(typed)),
            }
        }
        if options.names_types && !options.names_images {
            return Ok(None);
        }
        if let Some(option) = unusable {
            let problem = "camod cannot use this Adblock option";
            let help = "without it, the filter might refuse too much";
            return Err(Diagnostic::new(option, problem, help));
        }
        Ok(Some(options))
    }

    /// The expression between its slashes, if it is one.
    pub(super) fn regex(&self) -> Option<&'a str> {
        let pattern = self.pattern.trim_start_matches("@@");
        let inside = pattern.strip_prefix('/')?.strip_suffix('/');
        inside.filter(|inside| !inside.is_empty())
    }

    /// The hosts that it is for, if it names nothing else.
    pub(super) fn hosts(&self) -> Option<(&'a str, HostScope)> {
        let name = self.text.strip_suffix('^').unwrap_or(self.text);
        let ends_in_separator = name != self.text;
        // `||*.a.example^` is for the hosts below a name.
        if ends_in_separator && let Some(parent) = name.strip_prefix("*.") {
            return match host::parse(parent)? {
                ParsedHost::Name(_) => Some((parent, HostScope::Below)),
                ParsedHost::Address(_) => None,
            };
        }
        // As in uBlock Origin, `||a.example` is for all of a host too.
        let is_complete =
            !self.reaches_end && name.contains('.') && !name.ends_with(['.', '-', '_']);
        // `|a.example^` and `|a.example|` match no URL, and are how DNS filters name one host alone.
        let is_exact = name.contains('.') && (ends_in_separator || self.reaches_end);
        let scope = match self.anchor {
            Anchor::Label if ends_in_separator || is_complete => HostScope::HostAndBelow,
            Anchor::Start if is_exact => HostScope::Host,
            _ => return None,
        };
        host::parse(name).map(|_| (name, scope))
    }

    /// Whether it is a name with a star, which does not run on into the path.
    fn is_about_hosts(&self) -> bool {
        let name = match self.text.strip_suffix('^') {
            Some(name) if self.anchor == Anchor::Label || name.starts_with("*.") => name,
            None if self.anchor == Anchor::Label && self.text.starts_with("*.") => self.text,
            _ => return false,
        };
        let Some((_, end)) = name.rsplit_once('*') else {
            return false;
        };
        // In `||a.example*pixel.gif^`, the host has ended before the star.
        let start = before(name, b'*');
        let follows_a_host = start.contains('.')
            && start.ends_with(char::is_alphanumeric)
            && end.matches('.').count() < 2;
        !follows_a_host && name.split('*').all(is_plain)
    }

    /// Refuses a pattern that would not do what it says.
    pub(super) fn check(&self) -> LineResult<'a> {
        check_characters(self.pattern)?;
        if self.regex().is_some() {
            return Ok(());
        }
        for start in ["||", "^http://", "^https://"] {
            if let Some(second) = self.text.matches(start).next() {
                return Err(two_lines(second));
            }
        }
        // Such a filter would refuse everything, which only its options can show to be meant.
        if self.options.is_empty() && !self.text.contains(char::is_alphanumeric) {
            let problem = "this filter names nothing";
            return Err(Diagnostic::new(self.pattern, problem, FORMS));
        }
        Ok(())
    }

    /// Refuses an anchor that no URL has the next characters at.
    pub(super) fn check_can_match(&self) -> LineResult<'a> {
        if self.text.contains("^$") || self.text.ends_with("^,") {
            let problem =
                "this filter never matches: options follow one `$`, with commas between them";
            return Err(Diagnostic::new(self.text, problem, FORMS));
        }
        let start = self.text.split(['/', '^', '*']).next().unwrap_or_default();
        let never_matches = match self.anchor {
            Anchor::Label => start.contains([',', ';', '"']) || matches!(start, "http:" | "https:"),
            Anchor::Start => start.contains('.') && !start.contains(':'),
            _ => false,
        };
        if never_matches {
            let problem =
                "this filter never matches: a host follows `||`, and a scheme follows `|`";
            return Err(Diagnostic::new(start, problem, FORMS));
        }
        Ok(())
    }

    /// The whole host that it starts with, if it does, and the rest. An error is about a filter that cannot
    /// apply, or that camod cannot honour.
    pub(super) fn compile(
        &self,
        options: Options,
    ) -> Result<(Option<Cow<'a, str>>, Filter), Diagnostic<'a>> {
        self.check_can_match()?;
        let ignore_case = !options.matches_case;
        let (host, anchor, text) = match self.split_host() {
            Some((name, rest)) => (Some(name), Anchor::AfterHost, rest),
            None if self.is_about_hosts() => (None, Anchor::WithinHost, self.text),
            None => (None, self.anchor, self.text),
        };
        let pattern = match self.regex() {
            Some(source) => compile_regex(source, ignore_case)?,
            None => FilterPattern::Wildcards(Wildcards {
                text: if ignore_case {
                    path::fold_case(text).into()
                } else {
                    text.into()
                },
                anchor,
                reaches_end: self.reaches_end,
                ignore_case,
            }),
        };
        let filter = Filter {
            pattern,
            conditions: options.hosts.into(),
        };
        Ok((host, filter))
    }

    /// The whole name that follows its `||`, and the rest.
    fn split_host(&self) -> Option<(Cow<'a, str>, &'a str)> {
        if self.anchor != Anchor::Label {
            return None;
        }
        let (typed, rest) = self.text.split_at(self.text.find(['/', '^', ':'])?);
        match host::parse(typed)? {
            ParsedHost::Name(name) => Some((name, rest)),
            ParsedHost::Address(address) if typed.split('.').count() == 4 => {
                Some((address.to_string().into(), rest))
            }
            ParsedHost::Address(_) => None,
        }
    }
}

fn without_comment(line: &str) -> &str {
    for (index, _) in line.match_indices(['#', '!', ';']) {
        let (filter, _) = line.split_at(index);
        if filter.ends_with(char::is_whitespace) || filter.ends_with('^') {
            return filter.trim_end();
        }
    }
    line
}

/// Splits a filter at the last `$` that the name of an option follows, known or not.
fn split_options(filter: &str) -> (&str, &str) {
    let is_of_a_name = |byte: u8| byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_');
    for (index, _) in filter.rmatch_indices('$') {
        let options = filter.get(index + 1..).unwrap_or_default();
        let name = TypedOption::of(before(options, b',')).name;
        if !name.is_empty() && name.bytes().all(is_of_a_name) {
            return (filter.split_at(index).0, options);
        }
    }
    (filter, "")
}

fn compile_regex(source: &str, ignore_case: bool) -> Result<FilterPattern, Diagnostic<'_>> {
    let built = RegexBuilder::new(source)
        .unicode(false)
        .case_insensitive(ignore_case)
        .size_limit(MAX_COMPILED_REGEX_SIZE)
        .build();
    let problem = "this regular expression cannot be used";
    let help = "camod takes no look-around and no back-reference in a list";
    let regex = built.map_err(|_| Diagnostic::new(source, problem, help))?;
    Ok(FilterPattern::Regex(regex.into()))
}

/// What the options of a filter say.
#[derive(Default)]
pub(super) struct Options {
    /// Whether the list's own exceptions cannot lift it.
    pub(super) is_important: bool,
    pub(super) hosts: Vec<HostCondition>,
    matches_case: bool,
    /// Whether it is limited to some types of request, and whether images are among those.
    names_types: bool,
    names_images: bool,
}

impl Options {
    /// Takes in an option, and tells whether the filter can apply with it. `None` if camod cannot use it.
    fn note(&mut self, option: &TypedOption, is_exception: bool) -> Option<bool> {
        let kind = option.kind()?;
        match kind {
            OptionKind::Type(is_image) if !option.is_negated => {
                self.names_types = true;
                self.names_images |= is_image;
            }
            OptionKind::Hosts | OptionKind::ExceptHosts => {
                for typed in option.value.split('|') {
                    let name = typed.trim_start_matches('~');
                    let (domain, _) = parse_scoped_host(name, HostScope::Host).ok()?;
                    self.hosts.push(HostCondition {
                        domain: domain.into_owned(),
                        is_included: kind == OptionKind::Hosts && !typed.starts_with('~'),
                    });
                }
            }
            OptionKind::Important => self.is_important = true,
            OptionKind::MatchCase => self.matches_case = true,
            _ => return Some(option.holds(kind, is_exception)),
        }
        Some(true)
    }
}

/// Whether the value of a `$dnsrewrite` leads nowhere.
fn is_dns_refusal(value: &str) -> bool {
    let refusals = [
        "NXDOMAIN",
        "REFUSED",
        "0.0.0.0",
        "127.0.0.1",
        "::",
        "ad-block.dns.adguard.com",
    ];
    value.split(';').any(|part| refusals.contains(&part))
}

/// One option, such as `~script` or `to=a.example|b.example`.
struct TypedOption<'a> {
    is_negated: bool,
    name: &'a str,
    value: &'a str,
}

/// What an option is about.
#[derive(Clone, Copy, PartialEq)]
enum OptionKind {
    /// A type of request, and whether an image is of it.
    Type(bool),
    /// A party, and whether it is the third.
    Party(bool),
    /// The pages that it holds on.
    Pages,
    /// The methods of HTTP or the types of DNS query that it holds for, and ours among them.
    OneOf(&'static str),
    /// The hosts that it holds for.
    Hosts,
    ExceptHosts,
    Important,
    MatchCase,
    /// It gives a surrogate for what it refuses.
    Redirect,
    /// It changes a request or a page, or needs what only a browser or a name server knows.
    NotARefusal,
    Remark,
}

/// The further types of request, and the switches of a page's filtering that lists write like them.
const RARE_TYPES: &str = "beacon content ehide elemhide extension genericblock generichide ghide inline-font \
    inline-script jsinject mp4 object-subrequest popunder shide specifichide urlblock webrtc";
/// The names of [`OptionKind::NotARefusal`].
const NOT_REFUSALS: &str = "app badfilter client cname cookie csp ctag dnsrewrite header hls ipaddress jsonprune \
    network permissions queryprune redirect-rule referrerpolicy removeheader removeparam replace sitekey stealth \
    uritransform urlskip urltransform";

impl<'a> TypedOption<'a> {
    fn of(option: &'a str) -> Self {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        Self {
            is_negated: name.starts_with('~'),
            name: full_name(name.trim_start_matches('~')),
            value,
        }
    }

    /// Whether it holds for our request, if that can be told from it alone.
    fn holds(&self, kind: OptionKind, is_exception: bool) -> bool {
        let mut values = self.value.split('|').filter(|value| !value.is_empty());
        match kind {
            OptionKind::Type(is_ours) | OptionKind::Party(is_ours) => is_ours != self.is_negated,
            OptionKind::Pages => values.all(|page| page.starts_with('~')),
            OptionKind::OneOf(ours) => {
                let is_ours = |value: &str| value.eq_ignore_ascii_case(ours);
                let leaves_ours =
                    |value: &str| value.strip_prefix('~').is_some_and(|other| !is_ours(other));
                values.clone().any(is_ours) || values.all(leaves_ours)
            }
            OptionKind::Redirect => !is_exception,
            OptionKind::NotARefusal => self.name == "dnsrewrite" && is_dns_refusal(self.value),
            _ => true,
        }
    }

    fn canonical(&self) -> String {
        let mut values: Vec<_> = self.value.split('|').collect();
        values.sort_unstable();
        format!("{} {} {values:?}", self.is_negated, self.name)
    }

    fn kind(&self) -> Option<OptionKind> {
        let is_among = |names: &str| names.split(' ').any(|known| known == self.name);
        Some(match self.name {
            "image" | "all" => OptionKind::Type(true),
            "document" | "font" | "media" | "object" | "other" | "ping" | "popup" | "script"
            | "stylesheet" | "subdocument" | "websocket" | "xmlhttprequest" => {
                OptionKind::Type(false)
            }
            "third-party" | "strict3p" | "strict-third-party" => OptionKind::Party(true),
            "first-party" | "strict1p" | "strict-first-party" => OptionKind::Party(false),
            "domain" => OptionKind::Pages,
            "method" => OptionKind::OneOf("get"),
            "dnstype" => OptionKind::OneOf("a"),
            "to" => OptionKind::Hosts,
            "denyallow" => OptionKind::ExceptHosts,
            "important" => OptionKind::Important,
            "match-case" => OptionKind::MatchCase,
            "redirect" | "rewrite" | "empty" => OptionKind::Redirect,
            _ if is_among(RARE_TYPES) => OptionKind::Type(false),
            _ if is_among(NOT_REFUSALS) => OptionKind::NotARefusal,
            name if name == "reason" || name.bytes().all(|byte| byte == b'_') => OptionKind::Remark,
            _ => return None,
        })
    }
}

/// The name that a short one of uBlock Origin stands for.
fn full_name(name: &str) -> &str {
    match name {
        "3p" => "third-party",
        "1p" => "first-party",
        "from" => "domain",
        "css" => "stylesheet",
        "doc" => "document",
        "frame" => "subdocument",
        "xhr" => "xmlhttprequest",
        full => full,
    }
}
