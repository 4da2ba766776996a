//! `--robot-rules`: who is let in and who is kept out. The first match wins.

use std::net::IpAddr;
use std::path::Path;

use aho_corasick::AhoCorasick;
use regex::bytes::Regex;

use super::classifier::AgentClass;
use super::file;
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Keywords, Line};
use crate::net::{BadNetwork, Network};

/// The first word of a rule, and whether it allows.
const VERBS: Keywords<bool> = Keywords(&[("allow", true), ("disallow", false)]);
/// The help for a rule that is malformed.
const SHAPES: &str =
    "write `agent TEXT`, `agent /REGEX/`, `agent *` or `address CIDR` after the first word";

/// What a robot rule says, and the line that it is on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RobotVerdict {
    pub(crate) line: u32,
    pub(crate) allows: bool,
}

/// Which clients a robot rule is about.
enum RobotMatcher {
    Text(String),
    Pattern(Regex),
    AnyRobot,
    Address(Network),
}

/// The rules of `--robot-rules`.
#[derive(Default)]
pub(crate) struct RobotRules {
    /// The plain texts of all rules, which are sought in one pass since lists of names are long.
    texts: Option<AhoCorasick>,
    text_verdicts: Vec<RobotVerdict>,
    others: Vec<(RobotMatcher, RobotVerdict)>,
}

impl RobotRules {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        let (mut rules, mut texts) = (Self::default(), Vec::new());
        for (matcher, verdict) in file::read(path, parse)? {
            match matcher {
                RobotMatcher::Text(text) => {
                    texts.push(text);
                    rules.text_verdicts.push(verdict);
                }
                other => rules.others.push((other, verdict)),
            }
        }
        let search = || {
            AhoCorasick::builder()
                .ascii_case_insensitive(true)
                .build(&texts)
        };
        rules.texts = (!texts.is_empty())
            .then(search)
            .transpose()
            .map_err(|error| {
                let mut report = Diagnostics::default();
                report.push(|| FileDiagnostic::about_file(&path.to_string_lossy(), error));
                report
            })?;
        Ok(rules)
    }

    pub(crate) fn count(&self) -> usize {
        self.text_verdicts.len() + self.others.len()
    }

    pub(crate) fn judge(
        &self,
        agent: &[u8],
        class: AgentClass,
        address: Option<IpAddr>,
    ) -> Option<RobotVerdict> {
        let found = self
            .texts
            .iter()
            .flat_map(|texts| texts.find_overlapping_iter(agent));
        let first_found = found.map(|found| found.pattern().as_usize()).min();
        let by_text = first_found.and_then(|index| self.text_verdicts.get(index));
        let mut earlier = self
            .others
            .iter()
            .take_while(|(_, verdict)| by_text.is_none_or(|text| verdict.line < text.line));
        let by_other = earlier.find(|(matcher, _)| match matcher {
            RobotMatcher::Text(_) => false,
            RobotMatcher::Pattern(pattern) => pattern.is_match(agent),
            RobotMatcher::AnyRobot => class == AgentClass::Robot,
            RobotMatcher::Address(network) => {
                address.is_some_and(|address| network.contains(address))
            }
        });
        by_other.map(|(_, verdict)| verdict).or(by_text).copied()
    }

    /// Whether the first rule about this address allows it.
    pub(super) fn allow_address(&self, address: IpAddr) -> bool {
        let is_about = |matcher: &RobotMatcher| matches!(matcher, RobotMatcher::Address(network) if network.contains(address));
        let first = self.others.iter().find(|(matcher, _)| is_about(matcher));
        first.is_some_and(|(_, verdict)| verdict.allows)
    }
}

fn parse(Line { number, text }: Line<'_>) -> Result<(RobotMatcher, RobotVerdict), Diagnostic<'_>> {
    let (verb, rest) = first_word(text);
    let verdict = RobotVerdict {
        line: number,
        allows: VERBS.parse(verb)?,
    };
    let matcher = match first_word(rest) {
        (_, "") => return Err(Diagnostic::new(text, "the rule is not complete", SHAPES)),
        (kind, agent) if kind.eq_ignore_ascii_case("agent") => parse_agent(agent)?,
        (kind, network) if kind.eq_ignore_ascii_case("address") => {
            let diagnostic =
                |help: BadNetwork| Diagnostic::new(network, "bad address", help.to_string());
            RobotMatcher::Address(network.parse().map_err(diagnostic)?)
        }
        (kind, _) => {
            return Err(Diagnostic::new(
                kind,
                format!("unknown keyword `{kind}`"),
                SHAPES,
            ));
        }
    };
    Ok((matcher, verdict))
}

fn parse_agent(typed: &str) -> Result<RobotMatcher, Diagnostic<'_>> {
    if typed == "*" {
        return Ok(RobotMatcher::AnyRobot);
    }
    if let Some(rest) = typed.strip_prefix('/') {
        return match rest.rsplit_once('/') {
            Some((pattern, flag @ ("" | "i"))) if !pattern.is_empty() => {
                file::regex(pattern, flag == "i").map(RobotMatcher::Pattern)
            }
            _ => Err(Diagnostic::new(
                typed,
                "bad regular expression",
                "write /REGEX/, or /REGEX/i for any case",
            )),
        };
    }
    let unquoted = |(open, close)| typed.strip_prefix(open)?.strip_suffix(close);
    let quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    match quotes.into_iter().find_map(unquoted).unwrap_or(typed) {
        "" => Err(Diagnostic::new(
            typed,
            "an empty text is in every agent",
            "`/^$/` is a request with no agent",
        )),
        text if text.contains('*') => Err(Diagnostic::new(
            text,
            "`*` is no wildcard in a text",
            "a text is found anywhere in the agent; for more, write /REGEX/",
        )),
        text if text.is_ascii() => Ok(RobotMatcher::Text(text.into())),
        text => match file::regex(&regex::escape(text), true) {
            Ok(pattern) => Ok(RobotMatcher::Pattern(pattern)),
            Err(_) => Err(Diagnostic::new(
                text,
                "the text is too long",
                "a part of the agent is enough",
            )),
        },
    }
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(content: impl AsRef<[u8]>) -> Result<RobotRules, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, content).unwrap();
        RobotRules::read(file.path()).map_err(|report| format!("{report:#}"))
    }

    #[test]
    fn the_first_match_wins_whatever_its_kind() {
        let rules = read(
            "\u{feff}# friends\r\n\
             allow address 192.0.2.0/24 # the CDN\r\n\
             Allow\tAgent  \"Friendly Bot\"\r\n\
             disallow agent /^Old\\/[12]\\b/\r\n\
             disallow agent bot#1\r\n\
             allow agent friendly\r\n\
             allow agent ÜBER\r\n\
             disallow agent /shout/i\r\n\
             disallow agent *\r\n\
             allow agent late\r\n",
        )
        .unwrap();
        for (agent, class, address, line) in [
            ("Friendly Bot", AgentClass::Robot, "192.0.2.1", Some(2)),
            ("a friendly bot#1", AgentClass::Robot, "", Some(3)),
            ("Old/2 friendly", AgentClass::App, "", Some(4)),
            ("old/2", AgentClass::App, "", None),
            ("friendly, bot#1", AgentClass::Robot, "", Some(5)),
            ("über/1", AgentClass::Robot, "", Some(7)),
            ("SHOUT", AgentClass::App, "", Some(8)),
            ("late", AgentClass::Robot, "192.0.3.1", Some(9)),
            ("late", AgentClass::Browser, "", Some(10)),
            ("a person", AgentClass::Browser, "", None),
        ] {
            let verdict = rules.judge(agent.as_bytes(), class, address.parse().ok());
            assert_eq!(verdict.map(|verdict| verdict.line), line, "{agent}");
        }
    }

    #[test]
    fn each_bad_line_is_named_with_its_cause() {
        let lines: [(&[u8], &str); 11] = [
            (b"dissallow agent a", "did you mean `disallow`?"),
            (b"User-agent: a", "starts with `allow` or `disallow`"),
            (b"allow agent", "not complete"),
            (b"allow robot a", "unknown keyword `robot`"),
            (b"allow address 192.0.2", "such as 192.0.2.0/24"),
            (b"allow agent /a(/", "unclosed group"),
            (b"allow agent /a", "write /REGEX/"),
            (b"allow agent Google*", "no wildcard"),
            (b"allow agent ''", "empty text"),
            (b"allow agent caf\xe9", "not UTF-8"),
            ("allow agent a\u{200b}b".as_bytes(), "invisible"),
        ];
        let errors = read(lines.map(|(line, _)| line).join(&b'\n'))
            .err()
            .unwrap();
        assert_eq!(errors.lines().count(), lines.len(), "{errors}");
        for ((number, error), (_, cause)) in (1..).zip(errors.lines()).zip(lines) {
            assert!(
                error.contains(&format!(":{number}: ")) && error.contains(cause),
                "{error}"
            );
        }
        let too_many = read("allow agent a\n".repeat(10_001)).err().unwrap();
        assert!(too_many.ends_with("more than 10000 rules"), "{too_many}");
    }
}
