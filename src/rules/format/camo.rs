//! go-camo's format: `TYPE|DOMAIN_FLAGS|DOMAIN|PATH_FLAGS|PATH`.

use std::borrow::Cow;

use super::name;
use super::parser::{LineResult, check_characters};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::rule::{Action, HostScope, PathMatcher, Rule};
use crate::signature::pasted;

/// The first field of a rule.
pub(super) const KEYWORDS: Keywords<Action> =
    Keywords(&[("allow", Action::Allow), ("deny", Action::Deny)]);

/// Whether a line is a rule, if perhaps a mistyped one: a word, a bar, and more than Adblock's options.
pub(super) fn is_rule(text: &str) -> bool {
    let length = text.bytes().take_while(u8::is_ascii_alphabetic).count();
    let after_word = text.get(length..).unwrap_or_default().trim_start();
    let fields = after_word.strip_prefix('|').unwrap_or_default();
    length > 0 && !fields.is_empty() && !fields.starts_with('$')
}

/// Adds the rule on a line, and gives its host.
pub(super) fn add<'a>(
    line: Line<'a>,
    builder: &mut RulesetBuilder,
) -> Result<Cow<'a, str>, Diagnostic<'a>> {
    let mut fields = without_comment(line.text).split(['|']).map(str::trim);
    let end = line.text.get(line.text.len()..).unwrap_or_default();
    let [action, domain_flag, domain, path_flag, path] =
        std::array::from_fn(|_| fields.next().unwrap_or(end));
    let action = KEYWORDS.parse(action)?;
    if let Some(surplus) = fields.find(|surplus| !surplus.is_empty()) {
        let help = "write it as in deny|s|example.com|i|/path/*, and a `|` in a path as %7C";
        return Err(Diagnostic::new(surplus, "a rule has five fields", help));
    }
    let with_subdomains = flag(domain_flag, "s").ok_or_else(|| {
        Diagnostic::new(
            domain_flag,
            "the domain flag is `s` or nothing",
            "the domain is the third field, as in deny|s|example.com||",
        )
    })?;
    let (host, scope) = parse_domain(domain, with_subdomains)?;
    let ignore_case = flag(path_flag, "i").ok_or_else(|| {
        Diagnostic::new(
            path_flag,
            "the path flag is `i` or nothing",
            "the path is the fifth field, as in deny||example.com||/path/*",
        )
    })?;
    let paths = match path {
        "" | "*" => PathMatcher::All,
        glob => {
            check_path(glob, action)?;
            PathMatcher::Glob { glob, ignore_case }
        }
    };
    let rule = Rule {
        action,
        host: &host,
        scope,
        paths,
    };
    builder.add(line, &rule)?;
    Ok(host)
}

/// Refuses a path that would not do what it says.
fn check_path(path: &str, action: Action) -> LineResult<'_> {
    check_characters(path)?;
    if !path.starts_with(['/', '*']) {
        return Err(Diagnostic::new(
            path,
            "this rule never matches: a path starts with `/`",
            format!("write `/{path}`, or `*{path}` for any folder"),
        ));
    }
    if let Some(mark) = path.matches(['?', '#']).next() {
        return Err(Diagnostic::new(
            mark,
            "a path is matched without its query and its fragment",
            "for one image, put its whole URL on a line; within a path, write `?` as %3F and `#` as %23",
        ));
    }
    if path.contains(char::is_whitespace) || path.ends_with([',', ';']) || path.contains("*http") {
        return Err(Diagnostic::new(
            path,
            "this may be one path, or a path and something else",
            "start a remark with `#`; within a path, write a space as %20, and any other sign as its escape",
        ));
    }
    if action == Action::Deny && pasted::claimed_url(path).is_some_and(|target| !target.is_empty())
    {
        return Err(Diagnostic::new(
            path,
            "this is a signed path, and a rule would not refuse its target",
            "put the whole signed URL on a line of its own",
        ));
    }
    let has_any_text = path.contains("/.*") && !path.ends_with("*/.*");
    let has_regex = [r"\.", "/.+", "[a-z]", "[0-9]", ".{"]
        .iter()
        .any(|sign| path.contains(sign));
    if has_any_text || has_regex || path.ends_with('$') {
        return Err(Diagnostic::new(
            path,
            "a path is no regular expression",
            r"only `*` is special; to mean a sign itself, write its escape, such as %2E for `.`",
        ));
    }
    Ok(())
}

/// A rule without the comment after it. That starts at a word or a field, with a comment's mark.
fn without_comment(text: &str) -> &str {
    let starts_comment = |index: usize| {
        let (rule, rest) = text.split_at_checked(index)?;
        let is_apart = rule.ends_with(char::is_whitespace);
        let is_comment = match rest.strip_prefix("//") {
            // A path can start with two slashes.
            Some(after) if rule.trim_end().ends_with('|') => {
                let has_spaced_fields = rule.trim_end().contains("| ");
                after.starts_with(char::is_whitespace)
                    || is_apart && (after.is_empty() || !has_spaced_fields)
            }
            Some(_) => is_apart,
            None => !rest.starts_with('/') && (is_apart || rule.ends_with('|')),
        };
        is_comment.then_some(rule)
    };
    let mut marks = memchr::memchr3_iter(b'#', b';', b'/', text.as_bytes());
    marks.find_map(starts_comment).unwrap_or(text)
}

fn flag(field: &str, letter: &str) -> Option<bool> {
    (field.is_empty() || field.eq_ignore_ascii_case(letter)).then_some(!field.is_empty())
}

fn parse_domain(
    field: &str,
    with_subdomains: bool,
) -> Result<(Cow<'_, str>, HostScope), Diagnostic<'_>> {
    // go-camo ignores a leading dot.
    let domain = field.trim_start_matches('.');
    match domain.strip_prefix("*.") {
        _ if domain.is_empty() => Err(Diagnostic::new(
            field,
            "the domain is missing",
            "write `*` for any host",
        )),
        _ if domain == "*" => Ok(("".into(), HostScope::Below)),
        Some(parent) => name::parse(parent, HostScope::Below),
        None if with_subdomains => name::parse(domain, HostScope::HostAndBelow),
        None => name::parse(domain, HostScope::Host),
    }
}
