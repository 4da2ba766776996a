//! Nutch's urlfilter-fast: a `Host` or `Domain` line heads the patterns that refuse its URLs.

use std::collections::HashMap;
use std::sync::Arc;

use super::parser::{NO_USABLE_LINE, Parser, split_word};
use super::{lints, name};
use crate::files::{Diagnostic, FileDiagnostic, Keywords, Line};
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
    first_empty_block: Option<FileDiagnostic>,
    /// The patterns compiled so far, since large files give many hosts the same one.
    compiled: HashMap<Box<str>, Arc<Pattern>>,
}

impl Parser for NutchParser {
    fn read<'a>(
        &mut self,
        line: Line<'a>,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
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
        if !matches!(keyword, Ok(NutchKeyword::Deny { .. })) {
            self.end_block(builder);
            // The rules under a bad `Host` or `Domain` line are checked, but not blamed for it.
            self.block = Some(Default::default());
        }
        let keyword = keyword?;
        builder.check_characters(line, value)?;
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
            NutchKeyword::Deny { with_query } => {
                if !comment.is_empty() && text.ends_with(value) {
                    builder.warn(
                        line,
                        &Diagnostic::new(
                            comment,
                            "`#` starts a comment, so the pattern ends here",
                            "put a space before a comment; a `#` in a path is %23",
                        ),
                    );
                }
                self.deny(line, value, with_query, builder)
            }
        }
    }

    fn finish(mut self: Box<Self>, builder: &mut RulesetBuilder) {
        self.end_block(builder);
        if let Some(start) = self.first_empty_block.filter(|_| !builder.has_rules()) {
            builder.errors.push(|| start.introduced_by(NO_USABLE_LINE));
        }
    }
}

impl NutchParser {
    fn deny<'a>(
        &mut self,
        line: Line<'a>,
        source: &'a str,
        with_query: bool,
        builder: &mut RulesetBuilder,
    ) -> Result<(), Diagnostic<'a>> {
        self.empty_block = None;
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
        if let Some(lint) = lints::in_nutch_pattern(source, with_query) {
            builder.warn(line, &lint);
        }
        let paths = match pattern.matches_everything() {
            true => PathMatcher::All,
            false => PathMatcher::Pattern {
                pattern,
                with_query,
            },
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

    fn end_block(&mut self, builder: &mut RulesetBuilder) {
        if let Some((number, text)) = self.empty_block.take() {
            let start = Line {
                number,
                text: &text,
            };
            let diagnostic = Diagnostic::new(
                &text,
                "this block refuses nothing",
                "put `DenyPath .*` below it to refuse every path",
            );
            builder.warn(start, &diagnostic);
            self.first_empty_block
                .get_or_insert_with(|| builder.locate(start, &diagnostic));
        }
    }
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
