//! go-camo's format: `TYPE|DOMAIN_FLAGS|DOMAIN|PATH_FLAGS|PATH`.

use std::borrow::Cow;

use super::parser::{Evidence, NO_USABLE_LINE, Parser, is_camo_comment};
use super::{lints, name};
use crate::files::{Diagnostic, FileDiagnostic, Keywords, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::rule::{Action, HostScope, PathMatcher, Rule};

/// The first field of a rule.
pub(super) const KEYWORDS: Keywords<Action> =
    Keywords(&[("allow", Action::Allow), ("deny", Action::Deny)]);

/// The parser of go-camo's format.
#[derive(Default)]
pub(super) struct CamoParser {
    first_prose: Option<FileDiagnostic>,
}

impl Parser for CamoParser {
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        if is_camo_comment(line.text) {
            return Ok(());
        }
        if memchr::memchr(b'|', line.text.as_bytes()).is_none() {
            let help = "a rule looks like deny|s|example.com||";
            let prose = |problem| Diagnostic::new(line.text, problem, help);
            builder.warn(line, &prose("skipped, as a rule has a `|`"));
            self.first_prose
                .get_or_insert_with(|| builder.locate(line, &prose(NO_USABLE_LINE)));
            return Ok(());
        }
        let mut fields = without_comment(line.text).split(['|']).map(str::trim);
        let end = line.text.get(line.text.len()..).unwrap_or_default();
        let [action, domain_flag, domain, path_flag, path] =
            std::array::from_fn(|_| fields.next().unwrap_or(end));
        builder.check_characters(line, domain)?;
        builder.check_characters(line, path)?;

        if let Some(host) = line
            .text
            .strip_prefix("||")
            .and_then(|rest| rest.strip_suffix('^'))
        {
            let help = format!("write `deny|s|{host}||`, or give the list a file of its own");
            return Err(Diagnostic::new(
                line.text,
                "this is a block list entry among go-camo rules",
                help,
            ));
        }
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
            glob => PathMatcher::Glob { glob, ignore_case },
        };
        if let Some(lint) = lints::in_camo_path(path) {
            builder.warn(line, &lint);
        }
        builder.add(
            line,
            &Rule {
                action,
                host: &host,
                scope,
                paths,
            },
        )
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        if let Some(prose) = self.first_prose.filter(|_| !builder.has_rules()) {
            builder.errors.push(|| prose);
        }
    }
}

/// The third field of a rule, without a leading dot.
pub(super) fn domain_of(text: &str) -> Option<&str> {
    let field = without_comment(text).split('|').nth(2)?;
    Some(field.trim().trim_start_matches('.'))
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

/// How much a line looks like a rule, right or mistyped.
pub(super) fn resemblance(text: &str) -> Option<Evidence> {
    let (word, rest) = text.split_at_checked(memchr::memchr(b'|', text.as_bytes())?)?;
    let word = word.trim_end();
    if KEYWORDS.find(word).is_some() {
        return Some(Evidence::Sure);
    }
    let has_fields = !word.is_empty() && !word.starts_with('!') && rest.matches('|').count() > 1;
    if has_fields && KEYWORDS.nearest(word).is_some() {
        return Some(Evidence::Sure);
    }
    (has_fields && word.chars().all(char::is_alphabetic)).then_some(Evidence::Likely)
}
