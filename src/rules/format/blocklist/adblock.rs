//! Adblock network filters, read as a blocker reads them for a third-party image on an unknown page.

use std::borrow::Cow;

use regex::bytes::RegexBuilder;

use super::options::{self, Options};
use crate::files::Diagnostic;
use crate::net::{ParsedHost, host};
use crate::rules::format::parser::{LineResult, check_characters, two_lines};
use crate::rules::lists::{Anchor, Filter, FilterPattern};
use crate::rules::rule::HostScope;

const MAX_COMPILED_REGEX_SIZE: usize = 256 << 10;
/// The help for a filter that cannot be used.
const FORMS: &str = "a filter looks like `||example.com/pixel^$third-party`";

/// A filter as it was typed, in its two parts.
#[derive(Clone, Copy)]
pub(super) struct TypedFilter<'a> {
    /// With any `@@`, and its anchors.
    pub(super) pattern: &'a str,
    options: Option<&'a str>,
}

impl<'a> TypedFilter<'a> {
    /// `None` if a line cannot be a filter. One can hold a space only in its options or in a regular expression.
    pub(super) fn of(line: &'a str) -> Option<Self> {
        let comment = |(index, _): (usize, &str)| {
            let before = line.get(..index)?;
            before
                .ends_with(|c: char| c.is_whitespace() || c == '^')
                .then_some(before.trim_end())
        };
        let text = line
            .match_indices(['#', '!', ';'])
            .find_map(comment)
            .unwrap_or(line);
        let split = |(index, _): (usize, &str)| {
            let (pattern, options) = (text.get(..index)?, text.get(index + 1..)?);
            options::starts_like_one(options).then_some((pattern, Some(options)))
        };
        let (pattern, options) = text
            .rmatch_indices('$')
            .find_map(split)
            .unwrap_or((text, None));
        let filter = Self { pattern, options };
        // A bar before any path is a field's end, as in a mistyped go-camo rule.
        let before_path = filter.anchors().1.split('/').next().unwrap_or_default();
        let has_space = pattern.contains(char::is_whitespace) && filter.regex().is_none();
        (!has_space && !before_path.contains('|')).then_some(filter)
    }

    /// Whether it has an anchor or an option, which no title or name has.
    pub(super) fn is_unmistakable(&self) -> bool {
        self.is_exception()
            || self.pattern.starts_with('|')
            || self.options.is_some_and(options::has_known_one)
    }

    pub(super) fn is_exception(&self) -> bool {
        self.pattern.starts_with("@@")
    }

    pub(super) fn is_bad_filter(&self) -> bool {
        self.options
            .is_some_and(|options| options.split(',').any(|option| option == "badfilter"))
    }

    /// Its pattern, and its options in one spelling and order, by which a `$badfilter` line names it.
    pub(super) fn identity(&self) -> (String, String) {
        let options = options::canonical(self.options.unwrap_or_default());
        (self.pattern.into(), options)
    }

    /// `None` if it cannot apply to an image.
    pub(super) fn options(&self) -> Result<Option<Options>, Diagnostic<'a>> {
        match self.options {
            Some(typed) => Options::parse(typed, self.is_exception()),
            None => Ok(Some(Options::default())),
        }
    }

    /// The expression between its slashes, if it is one.
    pub(super) fn regex(&self) -> Option<&'a str> {
        let pattern = self.pattern.trim_start_matches("@@");
        pattern
            .strip_prefix('/')?
            .strip_suffix('/')
            .filter(|inside| !inside.is_empty())
    }

    /// The hosts that it is for, if it names nothing else.
    pub(super) fn hosts(&self) -> Option<(&'a str, HostScope)> {
        if let Some(name) = self.whole_host() {
            return Some((name, HostScope::HostAndBelow));
        }
        if let Some(name) = self.exact_host() {
            return Some((name, HostScope::Host));
        }
        Some((self.parent_of_hosts()?, HostScope::Below))
    }

    /// The host, if the filter is for all of one. As in uBlock Origin, `||a.example` is too.
    fn whole_host(&self) -> Option<&'a str> {
        let (Anchor::Label, text, reaches_end) = self.anchors() else {
            return None;
        };
        let is_complete = !reaches_end && text.contains('.') && !text.ends_with(['.', '-', '_']);
        let name = text.strip_suffix('^').or(is_complete.then_some(text))?;
        host::parse(name).map(|_| name)
    }

    /// The host of `|a.example^` or `|a.example|`. Those match no URL, and are how DNS filters name one host alone.
    fn exact_host(&self) -> Option<&'a str> {
        let (Anchor::Start, text, reaches_end) = self.anchors() else {
            return None;
        };
        let name = text.strip_suffix('^').or(reaches_end.then_some(text))?;
        (name.contains('.') && host::parse(name).is_some()).then_some(name)
    }

    /// The name of `||*.a.example^`, which is for the hosts below it.
    fn parent_of_hosts(&self) -> Option<&'a str> {
        let (_, text, _) = self.anchors();
        let name = text.strip_prefix("*.")?.strip_suffix('^')?;
        matches!(host::parse(name)?, ParsedHost::Name(_)).then_some(name)
    }

    /// Whether it is a name with a star, which does not run on into the path.
    fn is_about_hosts(&self) -> bool {
        let (anchor, text, _) = self.anchors();
        let name = match text.strip_suffix('^') {
            Some(name) if anchor == Anchor::Label || name.starts_with("*.") => name,
            None if anchor == Anchor::Label && text.starts_with("*.") => text,
            _ => return false,
        };
        let Some(((before, _), (_, after))) = name.split_once('*').zip(name.rsplit_once('*'))
        else {
            return false;
        };
        // In `||a.example*pixel.gif^`, the host has ended before the star.
        let follows_a_host = before.contains('.')
            && before.ends_with(char::is_alphanumeric)
            && after.matches('.').count() < 2;
        !follows_a_host
            && name
                .chars()
                .all(|c| c.is_ascii_alphanumeric() || "*.-_".contains(c))
    }

    /// Refuses a pattern that would not do what it says.
    pub(super) fn check(&self) -> LineResult<'a> {
        check_characters(self.pattern)?;
        if self.regex().is_some() {
            return Ok(());
        }
        let (_, text, _) = self.anchors();
        if let Some(second) = ["||", "^http://", "^https://"]
            .iter()
            .find_map(|it| text.matches(it).next())
        {
            return Err(two_lines(second));
        }
        // Such a filter would refuse everything, which only its options can show to be meant.
        if self.options.is_none() && !text.contains(char::is_alphanumeric) {
            return Err(Diagnostic::new(
                self.pattern,
                "this filter names nothing",
                FORMS,
            ));
        }
        Ok(())
    }

    /// Refuses an anchor that no URL has the next characters at.
    pub(super) fn check_can_match(&self) -> LineResult<'a> {
        let (anchor, text, _) = self.anchors();
        let start = text.split(['/', '^', '*']).next().unwrap_or(text);
        let never_matches = match anchor {
            Anchor::Label => start.contains([',', ';', '"']) || matches!(start, "http:" | "https:"),
            Anchor::Start => start.contains('.') && !start.contains(':'),
            _ => false,
        };
        if text.contains("^$") || text.ends_with("^,") {
            let problem =
                "this filter never matches: options follow one `$`, with commas between them";
            return Err(Diagnostic::new(text, problem, FORMS));
        }
        if never_matches {
            let problem =
                "this filter never matches: a host follows `||`, and a scheme follows `|`";
            return Err(Diagnostic::new(start, problem, FORMS));
        }
        Ok(())
    }

    /// An error is about a filter that cannot apply, or that camod cannot honour.
    pub(super) fn compile(&self, options: Options) -> Result<Filter<'a>, Diagnostic<'a>> {
        self.check_can_match()?;
        let (host, pattern) = match self.regex() {
            Some(source) => {
                let mut builder = RegexBuilder::new(source);
                builder
                    .unicode(false)
                    .case_insensitive(!options.matches_case);
                let built = builder.size_limit(MAX_COMPILED_REGEX_SIZE).build();
                let help = "camod takes no look-around and no back-reference in a list";
                let regex = built.map_err(|_| {
                    Diagnostic::new(source, "this regular expression cannot be used", help)
                })?;
                (None, FilterPattern::Regex(regex.into()))
            }
            None => {
                let (anchor, text, reaches_end) = self.anchors();
                let (host, anchor, text) =
                    match split_host(text).filter(|_| anchor == Anchor::Label) {
                        Some((name, rest)) => (Some(name), Anchor::AfterHost, rest),
                        None if self.is_about_hosts() => (None, Anchor::WithinHost, text),
                        None => (None, anchor, text),
                    };
                let pattern = FilterPattern::Wildcards {
                    text,
                    anchor,
                    reaches_end,
                };
                (host, pattern)
            }
        };
        Ok(Filter {
            host,
            pattern,
            matches_case: options.matches_case,
            conditions: options.hosts,
        })
    }

    /// Its first anchor, the text between its anchors, and whether one ends it.
    fn anchors(&self) -> (Anchor, &'a str, bool) {
        let pattern = self.pattern.strip_prefix("@@").unwrap_or(self.pattern);
        let (anchor, text) = match (pattern.strip_prefix("||"), pattern.strip_prefix('|')) {
            (Some(text), _) => (Anchor::Label, text),
            (_, Some(text)) => (Anchor::Start, text),
            _ => (Anchor::Anywhere, pattern),
        };
        let open = text.strip_suffix('|');
        (anchor, open.unwrap_or(text), open.is_some())
    }
}

/// The whole name that a pattern starts with, and the rest.
fn split_host(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let (typed, rest) = text.split_at_checked(text.find(['/', '^', ':'])?)?;
    match host::parse(typed)? {
        ParsedHost::Name(name) => Some((name, rest)),
        ParsedHost::Address(address) if typed.split('.').count() == 4 => {
            Some((address.to_string().into(), rest))
        }
        ParsedHost::Address(_) => None,
    }
}
