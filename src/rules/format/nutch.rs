//! Nutch's urlfilter-fast: a `Host` or `Domain` line heads the patterns that refuse its URLs.

use std::collections::HashMap;
use std::sync::Arc;

use super::name;
use super::parser::{LineResult, Parser, check_characters, split_word};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::java::Pattern;
use crate::rules::rule::{Action, HostScope, PathMatcher, Rule};

/// What a line of a Nutch file starts with.
#[derive(Clone, Copy)]
pub(super) enum NutchKeyword {
    BlockStart(HostScope),
    Deny { with_query: bool },
}

pub(super) const KEYWORDS: Keywords<NutchKeyword> = Keywords(&[
    ("Host", NutchKeyword::BlockStart(HostScope::Host)),
    ("Domain", NutchKeyword::BlockStart(HostScope::HostAndBelow)),
    ("DenyPath", NutchKeyword::Deny { with_query: false }),
    ("DenyPathQuery", NutchKeyword::Deny { with_query: true }),
]);

/// The parser of Nutch's format, which remembers the block that it is in.
#[derive(Default)]
pub(super) struct NutchParser {
    block: Option<(String, HostScope)>,
    /// The number and the text of the block's first line, until a rule follows it.
    empty_block: Option<(u32, String)>,
    /// The patterns compiled so far, since large files give many hosts the same one.
    compiled: HashMap<Box<str>, Arc<Pattern>>,
}

impl Parser for NutchParser {
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        let (text, comment) = line
            .text
            .split_at_checked(line.text.find('#').unwrap_or(line.text.len()))
            .unwrap_or_default();
        if text.is_empty() {
            return Ok(());
        }
        let (word, rest) = split_word(text);
        let (value, surplus) = split_word(rest);
        let keyword = KEYWORDS.parse(word);
        let empty_block = self.empty_block.take();
        if let Ok(NutchKeyword::BlockStart(_)) = keyword {
            reject_empty_block(empty_block, builder);
        }
        if !matches!(keyword, Ok(NutchKeyword::Deny { .. })) {
            // The rules under a bad `Host` or `Domain` line are checked, but not blamed for it.
            self.block = Some(Default::default());
        }
        let keyword = keyword?;
        if value.is_empty() {
            return Err(Diagnostic::new(
                word,
                format!("`{word}` needs a value"),
                "write it as in `Domain example.com` or `DenyPath .*`",
            ));
        }
        match keyword {
            NutchKeyword::BlockStart(_) if !surplus.is_empty() => Err(Diagnostic::new(
                surplus.trim_end(),
                "a block is for one name",
                "give each name a block of its own",
            )),
            NutchKeyword::Deny { .. } if !surplus.is_empty() => Err(Diagnostic::new(
                surplus.trim_end(),
                "a pattern ends at the first space",
                "write a space as %20, or start a comment with `#`",
            )),
            NutchKeyword::BlockStart(scope) => {
                self.block = Some(parse_block_start(value, scope)?);
                self.empty_block = Some((line.number, line.text.into()));
                Ok(())
            }
            NutchKeyword::Deny { .. } if !comment.is_empty() && text.ends_with(value) => {
                Err(Diagnostic::new(
                    comment,
                    "`#` starts a comment, so the pattern ends here",
                    "put a space before a comment; a `#` in a path is %23",
                ))
            }
            NutchKeyword::Deny { with_query } => self.deny(line, value, with_query, builder),
        }
    }

    fn finish(self: Box<Self>, builder: &mut RulesetBuilder) {
        reject_empty_block(self.empty_block, builder);
    }

    fn has_keyword(&self, word: &str) -> bool {
        KEYWORDS.find(word).is_some()
    }
}

impl NutchParser {
    fn deny<'a>(
        &mut self,
        line: Line<'a>,
        source: &'a str,
        with_query: bool,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let Some((host, scope)) = &self.block else {
            return Err(Diagnostic::new(
                line.text,
                "this rule is for no host",
                "put `Host example.com`, `Domain example.com` or `Domain .` above it",
            ));
        };
        let pattern = match self.compiled.get(source) {
            Some(known) => Arc::clone(known),
            None => {
                let new = Arc::new(Pattern::anywhere(source)?);
                self.compiled.insert(source.into(), Arc::clone(&new));
                new
            }
        };
        check_pattern(source, with_query)?;
        let paths = if pattern.matches_everything() {
            PathMatcher::All
        } else {
            PathMatcher::Pattern {
                pattern,
                with_query,
            }
        };
        builder.add(
            line,
            &Rule {
                action: Action::Deny,
                host,
                scope: *scope,
                paths,
            },
        )
    }
}

fn reject_empty_block(start: Option<(u32, String)>, builder: &mut RulesetBuilder) {
    if let Some((number, text)) = start {
        let help = "put `DenyPath .*` below it to refuse every path";
        let diagnostic = Diagnostic::new(&text, "this block refuses nothing", help);
        builder.reject(
            Line {
                number,
                text: &text,
            },
            diagnostic,
        );
    }
}

/// Refuses a pattern that would not do what it says.
fn check_pattern(pattern: &str, with_query: bool) -> LineResult<'_> {
    check_characters(pattern)?;
    let refuse = |problem, help| Err(Diagnostic::new(pattern, problem, help));
    if let Some(rest) = pattern.strip_prefix('^')
        && let Some(after_letter) = rest.strip_prefix(char::is_alphanumeric)
        && !after_letter.starts_with(['?', '*', '{'])
        && !rest.contains('|')
    {
        return refuse(
            "this rule never matches: a path starts with `/`",
            "the pattern meets the path alone, as in ^/private/",
        );
    }
    let schemes = ["http://", "https://", "https?://"];
    if schemes.iter().any(|scheme| pattern.starts_with(scheme)) {
        return refuse(
            "a pattern meets neither the scheme nor the host",
            "name the host in the block's head, and the path here; for a URL within one, start with `.*`",
        );
    }
    if pattern.len() > 2 && pattern.starts_with('"') && pattern.ends_with('"') {
        return refuse("the quotes are part of the pattern", "leave them out");
    }
    // Within a class, the mark may be one of several characters.
    let needs_query =
        pattern.contains("[?]") || pattern.contains(r"\?") && !pattern.contains(['[', '|']);
    if needs_query && !with_query {
        return refuse(
            "DenyPath meets the path without its query",
            "write DenyPathQuery",
        );
    }
    Ok(())
}

fn parse_block_start(value: &str, scope: HostScope) -> Result<(String, HostScope), Diagnostic<'_>> {
    match (value, scope) {
        (".", HostScope::HostAndBelow) => Ok((String::new(), scope)),
        ("." | "*", _) => Err(Diagnostic::new(
            value,
            "this is no host",
            "write `Domain .` for every URL",
        )),
        _ if value.starts_with("*.") || value.starts_with('.') => {
            let help = format!(
                "`Domain {}` is that host and all below it",
                value.trim_start_matches(['*', '.'])
            );
            Err(Diagnostic::new(value, "a name has no wildcard here", help))
        }
        _ => name::parse(value, scope).map(|(host, scope)| (host.into_owned(), scope)),
    }
}
