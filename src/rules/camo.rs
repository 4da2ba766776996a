//! go-camo's format: `TYPE|DOMAIN_FLAGS|DOMAIN|PATH_FLAGS|PATH`.

use std::borrow::Cow;

use super::rule::{Action, Reach, Rule};
use crate::host::{self, Typed};

#[derive(Debug, PartialEq)]
pub(super) enum Line<'a> {
    Comment,
    /// Neither a comment nor an attempt at a rule. go-camo skips these.
    Prose,
    Rule(Rule<'a>),
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub(super) enum Mistake {
    #[error("a rule starts with `allow` or `deny`")]
    Type,
    #[error(
        "a rule has five fields, as in deny|s|example.com|i|/path/* (write a `|` in a path as %7C)"
    )]
    Fields,
    #[error("the domain flag is `s` or nothing, as in deny|s|example.com||")]
    DomainFlag,
    #[error(
        "the path flag is `i` or nothing, and the path follows it, as in deny||example.com||/path/*"
    )]
    PathFlag,
    #[error("the domain is missing; write `*` for any host")]
    NoDomain,
    #[error("in a domain, `*` must be the whole first label, as in *.example.com")]
    Wildcard,
    #[error("the domain is a name or an address with no scheme, port or path, as in example.com")]
    Domain,
    #[error("`*.` goes before a name; --deny-network closes a range of addresses")]
    WildcardAddress,
    #[error("the line holds bytes that are not text; save the file as UTF-8")]
    Encoding,
}

pub(super) fn parse(line: &str) -> Result<Line<'_>, Mistake> {
    let line = line.trim();
    if line.is_empty() || ["#", "//", ";"].iter().any(|mark| line.starts_with(mark)) {
        return Ok(Line::Comment);
    }
    if !line.contains('|') {
        return Ok(Line::Prose);
    }
    if !line.is_ascii() && line.contains(char::REPLACEMENT_CHARACTER) {
        return Err(Mistake::Encoding);
    }
    let mut fields = line.split(['|']).map(str::trim);
    let [action, domain_flag, domain, path_flag, path] =
        std::array::from_fn(|_| fields.next().unwrap_or_default());
    let action = parse_action(action)?;
    if fields.any(|surplus| !surplus.is_empty()) {
        return Err(Mistake::Fields);
    }
    let with_subdomains = flag(domain_flag, "s").ok_or(Mistake::DomainFlag)?;
    let (host, reach) = parse_domain(domain, with_subdomains)?;
    Ok(Line::Rule(Rule {
        action,
        host,
        reach,
        path: Some(path).filter(|path| !matches!(*path, "" | "*")),
        ignore_case: flag(path_flag, "i").ok_or(Mistake::PathFlag)?,
    }))
}

/// What makes a valid rule unlikely to do what its author meant.
pub(super) fn trap(rule: &Rule) -> Option<&'static str> {
    let path = rule.path?;
    if !path.starts_with(['/', '*']) {
        Some("this rule never matches: a path starts with `/`")
    } else if path.contains('?') {
        Some("a path is matched without its query, so this `?` matches only %3F")
    } else if path.contains(" #") {
        Some("a comment needs a line of its own, so this `#` is part of the path")
    } else {
        None
    }
}

fn parse_action(field: &str) -> Result<Action, Mistake> {
    if field.eq_ignore_ascii_case("deny") {
        Ok(Action::Deny)
    } else if field.eq_ignore_ascii_case("allow") {
        Ok(Action::Allow)
    } else {
        Err(Mistake::Type)
    }
}

fn flag(field: &str, letter: &str) -> Option<bool> {
    (field.is_empty() || field.eq_ignore_ascii_case(letter)).then_some(!field.is_empty())
}

fn parse_domain(field: &str, with_subdomains: bool) -> Result<(Cow<'_, str>, Reach), Mistake> {
    // go-camo ignores a leading dot.
    let field = field.trim_start_matches('.');
    let (typed, reach) = match field.strip_prefix("*.") {
        _ if field.is_empty() => return Err(Mistake::NoDomain),
        _ if field == "*" => return Ok(("".into(), Reach::Below)),
        Some(parent) => (parent, Reach::Below),
        None if with_subdomains => (field, Reach::HostAndBelow),
        None => (field, Reach::Host),
    };
    match host::parse(typed) {
        Some(Typed::Name(name)) => Ok((name, reach)),
        Some(Typed::Address(_)) if reach == Reach::Below => Err(Mistake::WildcardAddress),
        Some(Typed::Address(address)) => Ok((address.to_string().into(), Reach::Host)),
        None if typed.contains('*') => Err(Mistake::Wildcard),
        None => Err(Mistake::Domain),
    }
}
