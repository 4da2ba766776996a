//! The rules of Capek, Egothor's crawler: patterns for the whole URL, and rewrites.

use http::HeaderValue;
use percent_encoding::{CONTROLS, utf8_percent_encode};

use super::parser::{LineResult, Parser, check_characters, split_word};
use crate::files::{Diagnostic, Keywords, Line};
use crate::rules::builder::RulesetBuilder;
use crate::rules::capek::{CapekRules, CapekStep, Filter, Rewrite};
use crate::rules::java::{Pattern, Replacement};
use crate::rules::rule::RuleLocation;
use crate::rules::ruleset::RobotIdentity;

/// What a line of a Capek file starts with.
#[derive(Clone, Copy)]
pub(super) enum CapekKeyword {
    Filter { is_valid: bool },
    Replace,
    Loop,
    RobotId,
    UserAgent,
}

pub(super) const KEYWORDS: Keywords<CapekKeyword> = Keywords(&[
    ("valid", CapekKeyword::Filter { is_valid: true }),
    ("invalid", CapekKeyword::Filter { is_valid: false }),
    ("replace", CapekKeyword::Replace),
    ("loop", CapekKeyword::Loop),
    ("robot-id", CapekKeyword::RobotId),
    ("user-agent", CapekKeyword::UserAgent),
]);

/// The parser of Capek's format.
#[derive(Default)]
pub(super) struct CapekParser {
    steps: Vec<(RuleLocation, CapekStep)>,
    loop_line: Option<(RuleLocation, usize)>,
}

impl Parser for CapekParser {
    fn read<'a>(&mut self, line: Line<'a>, builder: &mut RulesetBuilder) -> LineResult<'a> {
        if line.text.starts_with('#') {
            return Ok(());
        }
        let (word, fields) = split_word(line.text);
        let keyword = KEYWORDS.parse(word)?;
        fields.split_whitespace().try_for_each(check_characters)?;
        let (first, rest) = split_word(fields);
        if first.is_empty() {
            return Err(Diagnostic::new(
                word,
                format!("`{word}` needs a value"),
                usage(keyword),
            ));
        }
        let (second, surplus) = split_word(rest);
        let step = match keyword {
            CapekKeyword::RobotId | CapekKeyword::UserAgent => {
                return identify(keyword, line, fields, builder);
            }
            CapekKeyword::Loop => return self.limit_loops(line, fields, builder),
            CapekKeyword::Filter { is_valid }
                if rest.is_empty() || rest.eq_ignore_ascii_case("last") =>
            {
                let pattern = Pattern::whole(first)?;
                check_can_match(first)?;
                CapekStep::Filter(Filter {
                    pattern,
                    is_valid,
                    is_last: !rest.is_empty(),
                    names_a_port: names_a_port(first),
                })
            }
            CapekKeyword::Filter { .. } => {
                return Err(Diagnostic::new(
                    rest,
                    "only `last` may follow a pattern",
                    usage(keyword),
                ));
            }
            CapekKeyword::Replace if second.is_empty() => {
                return Err(Diagnostic::new(
                    first,
                    "the replacement is missing",
                    usage(keyword),
                ));
            }
            CapekKeyword::Replace if surplus.is_empty() => replace(first, second)?,
            CapekKeyword::Replace => {
                return Err(Diagnostic::new(
                    surplus,
                    "nothing may follow the replacement",
                    usage(keyword),
                ));
            }
        };
        self.steps.push((builder.count_rule(line), step));
        Ok(())
    }

    fn finish(mut self: Box<Self>, builder: &mut RulesetBuilder) {
        if !self
            .steps
            .iter()
            .any(|(_, step)| matches!(step, CapekStep::Filter(Filter { is_valid: true, .. })))
        {
            builder.fail_file(
                "a Capek file with no `valid` line refuses every URL; start it with `valid .*`",
            );
        }
        if let Some((source, max_repeats @ 1..)) = self.loop_line {
            let index = self.steps.partition_point(|(earlier, _)| *earlier < source);
            self.steps
                .insert(index, (source, CapekStep::Loop { max_repeats }));
        }
        builder.ruleset.capek_files.push(CapekRules {
            file: builder.file_number,
            steps: self.steps,
        });
    }

    fn has_keyword(&self, word: &str) -> bool {
        KEYWORDS.find(word).is_some()
    }
}

impl CapekParser {
    fn limit_loops<'a>(
        &mut self,
        line: Line,
        value: &'a str,
        builder: &mut RulesetBuilder,
    ) -> LineResult<'a> {
        let max_repeats = value.parse().map_err(|_| {
            Diagnostic::new(value, "this is no whole number", usage(CapekKeyword::Loop))
        })?;
        if self.loop_line.is_some() {
            return Err(Diagnostic::new(
                value,
                "a file has one `loop`",
                "keep one of the two",
            ));
        }
        self.loop_line = Some((builder.count_rule(line), max_repeats));
        Ok(())
    }
}

fn usage(keyword: CapekKeyword) -> &'static str {
    match keyword {
        CapekKeyword::Filter { .. } => {
            r"write it as in `invalid .*\.mpeg last`; a space is %20, and a comment needs a line of its own"
        }
        CapekKeyword::Replace => {
            "write it as in `replace /small/ /large/` or `replace SESSION=[^&]* <EMPTY>`"
        }
        CapekKeyword::Loop => "write it as in `loop 2`, or `loop 0` for no limit",
        CapekKeyword::RobotId => "write it as in `robot-id examplebot`",
        CapekKeyword::UserAgent => "write it as in `user-agent +https://example.com/bot`",
    }
}

fn replace<'a>(pattern: &'a str, template: &'a str) -> Result<CapekStep, Diagnostic<'a>> {
    if let Some(letter) = pattern
        .matches(|character: char| !character.is_ascii())
        .next()
    {
        let help = format!(
            "write {} in a path, and a host in punycode",
            utf8_percent_encode(letter, CONTROLS)
        );
        return Err(Diagnostic::new(
            letter,
            "`replace` meets the URL as it is sent, in ASCII",
            help,
        ));
    }
    let template = if template.eq_ignore_ascii_case("<EMPTY>") {
        ""
    } else {
        template
    };
    if let Some(bracket) = template.matches('<').next() {
        return Err(Diagnostic::new(
            bracket,
            "a URL cannot hold this",
            "did you mean `<EMPTY>`, as the whole field?",
        ));
    }
    Ok(CapekStep::Replace(Box::new(Rewrite {
        replacement: Replacement::new(pattern, template)?,
        // Any other pattern, such as `\d+`, must not find a port that nobody wrote.
        names_default_port: pattern.contains(":80") || pattern.contains(":443"),
    })))
}

/// Refuses a pattern that no URL can match. One with a choice in it is not judged.
fn check_can_match(pattern: &str) -> LineResult<'_> {
    let never = |why: &str, help: String| {
        let problem = format!("this line never matches: {why}");
        Err(Diagnostic::new(pattern, problem, help))
    };
    if pattern.contains(['|', '(', '[', '{']) {
        return Ok(());
    }
    let unanchored = pattern.trim_start_matches('^');
    let after_a_piece = ["/", r"\.", "\""]
        .iter()
        .find_map(|piece| unanchored.strip_prefix(piece));
    let after_a_word =
        unanchored.trim_start_matches(|letter: char| letter.is_alphanumeric() || letter == '-');
    let after_a_dot = after_a_word.trim_start_matches('\\').strip_prefix('.');
    let starts_with_a_name = after_a_word != unanchored
        && after_a_dot.is_some_and(|it| it.starts_with(char::is_alphabetic));
    let lacks_scheme = after_a_word.is_empty() || starts_with_a_name && !pattern.contains(':');
    if lacks_scheme || after_a_piece.is_some_and(|rest| !rest.starts_with(['?', '*'])) {
        let piece = unanchored.trim_matches('"');
        let help = format!("write `.*{piece}`, and end it in `.*` if more may follow");
        return never("a pattern is for the whole URL", help);
    }
    let Some((_, rest)) = pattern
        .split_once("://")
        .filter(|(scheme, _)| !scheme.contains('*'))
    else {
        return Ok(());
    };
    let host = rest.split(['/', '*', '+']).next().unwrap_or(rest);
    let mut pairs = [' '].into_iter().chain(host.chars()).zip(host.chars());
    if pairs.any(|(previous, letter)| letter.is_uppercase() && previous != '\\') {
        return never("a host is in lower case", "write it in lower case".into());
    }
    if host == rest && host.ends_with(char::is_alphanumeric) {
        return never(
            "a URL has a path, if only `/`",
            format!("write `{pattern}/.*`"),
        );
    }
    Ok(())
}

fn names_a_port(pattern: &str) -> bool {
    let starts_a_number = |text: &str| {
        text.trim_start_matches(['(', '['])
            .starts_with(|first: char| first.is_ascii_digit())
            || text.starts_with(r"\d")
    };
    pattern.split(':').skip(1).any(starts_a_number)
}

fn identify<'a>(
    keyword: CapekKeyword,
    line: Line,
    fields: &'a str,
    builder: &mut RulesetBuilder,
) -> LineResult<'a> {
    if let Some(comment) = fields.split_whitespace().find(|word| word.starts_with('#')) {
        return Err(Diagnostic::new(
            comment,
            "this would be sent to origins",
            "a comment needs a line of its own",
        ));
    }
    let RobotIdentity { id, agent, header } = &mut builder.ruleset.identity;
    let value = Vec::from_iter(fields.split_whitespace()).join(" ");
    let is_first = match keyword {
        CapekKeyword::RobotId => id.replace(value).is_none(),
        _ => agent.replace(value).is_none(),
    };
    let id = id.as_deref().unwrap_or(env!("CARGO_PKG_NAME"));
    let text = agent
        .as_ref()
        .map_or_else(|| id.into(), |agent| format!("{id} ({agent})"));
    let unfit = |_| Diagnostic::new(fields, "a header cannot hold this", usage(keyword));
    *header = Some(HeaderValue::try_from(text).map_err(unfit)?);
    if !is_first {
        builder.warn(
            line,
            &Diagnostic::new(
                line.text,
                "this overrules an earlier line",
                "all files share one User-Agent",
            ),
        );
    }
    Ok(())
}
