//! go-camo's format: `TYPE|DOMAIN_FLAGS|DOMAIN|PATH_FLAGS|PATH`.

use std::borrow::Cow;

use super::LineResult;
use super::words::{check_characters, parse_scoped_host};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::index::{Action, HostScope, PathMatcher, Rule};
use crate::rules::load::Loader;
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
pub(super) fn add<'a>(line: Line<'a>, loader: &mut Loader) -> Result<Cow<'a, str>, Diagnostic<'a>> {
    let mut fields = without_comment(line.text).split('|').map(str::trim);
    let end = line.text.get(line.text.len()..).unwrap_or_default();
    let [action, domain_flag, domain, path_flag, glob] =
        std::array::from_fn(|_| fields.next().unwrap_or(end));
    let action = KEYWORDS.parse(action)?;
    if let Some(surplus) = fields.find(|surplus| !surplus.is_empty()) {
        let help = "write it as in deny|s|example.com|i|/path/*, and a `|` in a path as %7C";
        return Err(Diagnostic::new(surplus, "a rule has five fields", help));
    }
    if !matches!(domain_flag, "" | "s" | "S") {
        let problem = "the domain flag is `s` or nothing";
        let help = "the domain is the third field, as in deny|s|example.com||";
        return Err(Diagnostic::new(domain_flag, problem, help));
    }
    let (host, scope) = parse_domain(domain, !domain_flag.is_empty())?;
    if !matches!(path_flag, "" | "i" | "I") {
        let problem = "the path flag is `i` or nothing";
        let help = "the path is the fifth field, as in deny||example.com||/path/*";
        return Err(Diagnostic::new(path_flag, problem, help));
    }
    let paths = if matches!(glob, "" | "*") {
        PathMatcher::All
    } else {
        check_path(glob, action)?;
        let ignore_case = !path_flag.is_empty();
        PathMatcher::Glob { glob, ignore_case }
    };
    let rule = Rule {
        action,
        host: &host,
        scope,
        paths,
    };
    loader.add_rule(line, &rule)?;
    Ok(host)
}

fn parse_domain(
    field: &str,
    with_subdomains: bool,
) -> Result<(Cow<'_, str>, HostScope), Diagnostic<'_>> {
    // go-camo ignores a leading dot.
    let domain = field.trim_start_matches('.');
    if domain.is_empty() {
        let help = "write `*` for any host";
        return Err(Diagnostic::new(field, "the domain is missing", help));
    }
    if domain == "*" {
        return Ok(("".into(), HostScope::Below));
    }
    match domain.strip_prefix("*.") {
        Some(parent) => parse_scoped_host(parent, HostScope::Below),
        None if with_subdomains => parse_scoped_host(domain, HostScope::HostAndBelow),
        None => parse_scoped_host(domain, HostScope::Host),
    }
}

/// Refuses a path that would not do what it says.
fn check_path(path: &str, action: Action) -> LineResult<'_> {
    check_characters(path)?;
    if !path.starts_with(['/', '*']) {
        let problem = "this rule never matches: a path starts with `/`";
        let help = format!("write `/{path}`, or `*{path}` for any folder");
        return Err(Diagnostic::new(path, problem, help));
    }
    if let Some(mark) = path.matches(['?', '#']).next() {
        let problem = "a path is matched without its query and its fragment";
        let help = "for one image, put its whole URL on a line; within a path, write `?` as %3F and `#` as %23";
        return Err(Diagnostic::new(mark, problem, help));
    }
    if path.contains(char::is_whitespace) || path.ends_with([',', ';']) || path.contains("*http") {
        let problem = "this may be one path, or a path and something else";
        let help = "start a remark with `#`; within a path, write a space as %20, and any other sign as its escape";
        return Err(Diagnostic::new(path, problem, help));
    }
    if action == Action::Deny && pasted::claimed_url(path).is_some_and(|target| !target.is_empty())
    {
        let problem = "this is a signed path, and a rule would not refuse its target";
        let help = "put the whole signed URL on a line of its own";
        return Err(Diagnostic::new(path, problem, help));
    }
    let has_any_text = path.contains("/.*") && !path.ends_with("*/.*");
    let has_regex = [r"\.", "/.+", "[a-z]", "[0-9]", ".{"]
        .iter()
        .any(|sign| path.contains(sign));
    if has_any_text || has_regex || path.ends_with('$') {
        let problem = "a path is no regular expression";
        let help =
            r"only `*` is special; to mean a sign itself, write its escape, such as %2E for `.`";
        return Err(Diagnostic::new(path, problem, help));
    }
    Ok(())
}

/// A rule without the comment after it.
fn without_comment(text: &str) -> &str {
    for mark in memchr::memchr3_iter(b'#', b';', b'/', text.as_bytes()) {
        let (rule, rest) = text.split_at_checked(mark).unwrap_or_default();
        if is_comment(rule, rest) {
            return rule;
        }
    }
    text
}

/// Whether `rest` is a comment on `rule`. One starts at a word or a field, with a comment's mark.
fn is_comment(rule: &str, rest: &str) -> bool {
    let is_apart = rule.ends_with(char::is_whitespace);
    let Some(after_slashes) = rest.strip_prefix("//") else {
        return !rest.starts_with('/') && (is_apart || rule.ends_with('|'));
    };
    if !rule.trim_end().ends_with('|') {
        return is_apart;
    }
    // A path can start with two slashes.
    let has_spaced_fields = rule.trim_end().contains("| ");
    after_slashes.starts_with(char::is_whitespace)
        || is_apart && (after_slashes.is_empty() || !has_spaced_fields)
}
