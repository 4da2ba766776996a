//! Nutch's urlfilter-fast: a `Host` or `Domain` line heads the patterns that refuse its URLs.

use std::collections::HashMap;
use std::sync::Arc;

use super::words::{before, check_characters, parse_scoped_host, split_word};
use super::{LineResult, Parser};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::index::{Action, HostScope, PathMatcher, PathPattern, Rule};
use crate::rules::java::Pattern;
use crate::rules::load::Loader;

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
    fn read<'a>(&mut self, line: Line<'a>, loader: &mut Loader) -> LineResult<'a> {
        let (text, comment) = line.text.split_at(before(line.text, b'#').len());
        if text.is_empty() {
            return Ok(());
        }
        let (word, rest) = split_word(text);
        let (value, surplus) = split_word(rest);
        let keyword = KEYWORDS.parse(word);
        if let Ok(NutchKeyword::BlockStart(_)) = keyword {
            self.reject_empty_block(loader);
        }
        self.empty_block = None;
        if !matches!(keyword, Ok(NutchKeyword::Deny { .. })) {
            // The rules under a bad `Host` or `Domain` line are checked, but not blamed for it.
            self.block = Some((String::new(), HostScope::Host));
        }
        let keyword = keyword?;
        if value.is_empty() {
            let problem = format!("`{word}` needs a value");
            let help = "write it as in `Domain example.com` or `DenyPath .*`";
            return Err(Diagnostic::new(word, problem, help));
        }
        let surplus = surplus.trim_end();
        match keyword {
            NutchKeyword::BlockStart(scope) => {
                if !surplus.is_empty() {
                    let help = "give each name a block of its own";
                    return Err(Diagnostic::new(surplus, "a block is for one name", help));
                }
                self.block = Some(parse_block_start(value, scope)?);
                self.empty_block = Some((line.number, line.text.into()));
                Ok(())
            }
            NutchKeyword::Deny { with_query } => {
                if !surplus.is_empty() {
                    let problem = "a pattern ends at the first space";
                    let help = "write a space as %20, or start a comment with `#`";
                    return Err(Diagnostic::new(surplus, problem, help));
                }
                if !comment.is_empty() && text.ends_with(value) {
                    let problem = "`#` starts a comment, so the pattern ends here";
                    let help = "put a space before a comment; a `#` in a path is %23";
                    return Err(Diagnostic::new(comment, problem, help));
                }
                self.deny(line, value, with_query, loader)
            }
        }
    }

    fn finish(&mut self, loader: &mut Loader) {
        self.reject_empty_block(loader);
    }

    fn has_keyword(&self, word: &str) -> bool {
        KEYWORDS.find(word).is_some()
    }
}

impl NutchParser {
    fn reject_empty_block(&self, loader: &mut Loader) {
        if let Some((number, ref text)) = self.empty_block {
            let help = "put `DenyPath .*` below it to refuse every path";
            let diagnostic = Diagnostic::new(text, "this block refuses nothing", help);
            loader.reject(Line { number, text }, &diagnostic);
        }
    }

    fn deny<'a>(
        &mut self,
        line: Line<'a>,
        source: &'a str,
        with_query: bool,
        loader: &mut Loader,
    ) -> LineResult<'a> {
        let Some((ref host, scope)) = self.block else {
            let help = "put `Host example.com`, `Domain example.com` or `Domain .` above it";
            return Err(Diagnostic::new(line.text, "this rule is for no host", help));
        };
        let pattern = if let Some(known) = self.compiled.get(source) {
            Arc::clone(known)
        } else {
            let new = Arc::new(Pattern::anywhere(source)?);
            self.compiled.insert(source.into(), Arc::clone(&new));
            new
        };
        check_pattern(source, with_query)?;
        let paths = if pattern.matches_everything() {
            PathMatcher::All
        } else {
            PathMatcher::Pattern(PathPattern {
                pattern,
                with_query,
            })
        };
        let rule = Rule {
            action: Action::Deny,
            host,
            scope,
            paths,
        };
        loader.add_rule(line, &rule)
    }
}

/// Refuses a pattern that would not do what it says.
fn check_pattern(pattern: &str, with_query: bool) -> LineResult<'_> {
    check_characters(pattern)?;
    if let Some(rest) = pattern.strip_prefix('^')
        && let Some(after_letter) = rest.strip_prefix(char::is_alphanumeric)
        && !after_letter.starts_with(['?', '*', '{'])
        && !rest.contains('|')
    {
        let problem = "this rule never matches: a path starts with `/`";
        let help = "the pattern meets the path alone, as in ^/private/";
        return Err(Diagnostic::new(pattern, problem, help));
    }
    let schemes = ["http://", "https://", "https?://"];
    if schemes.iter().any(|scheme| pattern.starts_with(scheme)) {
        let problem = "a pattern meets neither the scheme nor the host";
        let help = "name the host in the block's head, and the path here; for a URL within one, start with `.*`";
        return Err(Diagnostic::new(pattern, problem, help));
    }
    if pattern.len() > 2 && pattern.starts_with('"') && pattern.ends_with('"') {
        let problem = "the quotes are part of the pattern";
        return Err(Diagnostic::new(pattern, problem, "leave them out"));
    }
    // Within a class, the mark may be one of several characters.
    let needs_query =
        pattern.contains("[?]") || pattern.contains(r"\?") && !pattern.contains(['[', '|']);
    if needs_query && !with_query {
        let problem = "DenyPath meets the path without its query";
        return Err(Diagnostic::new(pattern, problem, "write DenyPathQuery"));
    }
    Ok(())
}

fn parse_block_start(value: &str, scope: HostScope) -> Result<(String, HostScope), Diagnostic<'_>> {
    if value == "." && scope == HostScope::HostAndBelow {
        return Ok((String::new(), scope));
    }
    if matches!(value, "." | "*") {
        let help = "write `Domain .` for every URL";
        return Err(Diagnostic::new(value, "this is no host", help));
    }
    if value.starts_with("*.") || value.starts_with('.') {
        let domain = value.trim_start_matches(['*', '.']);
        let help = format!("`Domain {domain}` is that host and all below it");
        return Err(Diagnostic::new(value, "a name has no wildcard here", help));
    }
    let (host, scope) = parse_scoped_host(value, scope)?;
    Ok((host.into_owned(), scope))
}
