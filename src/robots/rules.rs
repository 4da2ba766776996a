//! `--robot-rules`: who is let in and who is kept out. The first match wins.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;

use aho_corasick::AhoCorasick;
use regex::bytes::Regex;
use tracing::warn;

use super::classifier::{AgentClass, is_persons_app};
use super::file;
use super::published::{Directive, Groups};
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Keywords, Line};
use crate::net::{BadNetwork, Network};

/// The first word of a rule, and whether it allows.
const VERBS: Keywords<bool> = Keywords(&[("allow", true), ("disallow", false)]);
/// The help for a rule that is malformed.
const SHAPES: &str =
    "write `agent TEXT`, `agent /REGEX/`, `agent *` or `address CIDR` after the first word";
/// The warning for a robots.txt that disallows everything to everyone.
const ANY_AGENT_IS_IGNORED: &str =
    "`User-agent: *` is ignored; to keep every robot out, add `disallow agent *`";

/// What a robot rule says, and the line that it is on.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RobotVerdict {
    pub(crate) line: u32,
    pub(crate) allows: bool,
}

/// Which clients a robot rule is about.
enum RobotMatcher {
    Text(String),
    /// A name from a robots.txt, which matches as whole words.
    Name(String),
    Pattern(Regex),
    AnyRobot,
    Address(Network),
}

/// What a line of the file says.
enum RobotLine {
    Rule(RobotMatcher, RobotVerdict),
    Published(Directive, u32),
}

/// The rules of `--robot-rules`.
#[derive(Default)]
pub(crate) struct RobotRules {
    /// The plain texts of all rules, which are sought in one pass since lists of names are long.
    texts: Option<AhoCorasick>,
    /// The verdict of each text, and whether it must stand as whole words.
    text_verdicts: Vec<(RobotVerdict, bool)>,
    others: Vec<(RobotMatcher, RobotVerdict)>,
}

impl RobotRules {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        let (mut rules, mut texts) = (Self::default(), Vec::new());
        let fail = |problem: &dyn Display| {
            let mut report = Diagnostics::default();
            report.push(|| FileDiagnostic::about_file(&path.to_string_lossy(), problem));
            report
        };
        for (matcher, verdict) in
            in_order(file::read(path, parse_line)?).map_err(|problem| fail(&problem))?
        {
            let is_name = matches!(matcher, RobotMatcher::Name(_));
            match matcher {
                RobotMatcher::Name(name) if name == "*" => {
                    warn!(
                        "{}",
                        FileDiagnostic::about_file(&path.to_string_lossy(), ANY_AGENT_IS_IGNORED)
                    );
                }
                RobotMatcher::Text(text) | RobotMatcher::Name(text) => {
                    texts.push(text);
                    rules.text_verdicts.push((verdict, is_name));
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
            .map_err(|error| fail(&error))?;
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
        let verdicts = found.filter_map(|found| {
            let (verdict, is_name) = self.text_verdicts.get(found.pattern().as_usize())?;
            // Lists name editors such as `Code` for their agents, which people use too.
            let is_named = || stands_alone(agent, found.range()) && !is_persons_app(agent, class);
            (!is_name || is_named()).then_some(verdict)
        });
        let by_text = verdicts.min_by_key(|verdict| verdict.line);
        let mut earlier = self
            .others
            .iter()
            .take_while(|(_, verdict)| by_text.is_none_or(|text| verdict.line < text.line));
        let by_other = earlier.find(|(matcher, _)| match matcher {
            RobotMatcher::Text(_) | RobotMatcher::Name(_) => false,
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

/// Whether a part of an agent neither starts nor ends within a word.
fn stands_alone(agent: &[u8], part: Range<usize>) -> bool {
    let is_in_word = |index: usize| {
        agent
            .get(index)
            .is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let splits_a_word =
        |edge: usize| edge.checked_sub(1).is_some_and(is_in_word) && is_in_word(edge);
    !splits_a_word(part.start) && !splits_a_word(part.end)
}

/// The rules of a file's lines, with one for each agent that a group of a robots.txt keeps out.
fn in_order(lines: Vec<RobotLine>) -> Result<Vec<(RobotMatcher, RobotVerdict)>, &'static str> {
    let (mut rules, mut groups, has_lines) = (Vec::new(), Groups::default(), !lines.is_empty());
    for line in lines {
        match line {
            RobotLine::Rule(matcher, verdict) => rules.push((matcher, verdict)),
            RobotLine::Published(directive, number) => groups.add(directive, number),
        }
    }
    let names = groups
        .finish()
        .ok_or("nothing follows the last `User-agent`, so the file may be cut short")?;
    rules.extend(names.into_iter().map(|(name, line)| {
        (
            RobotMatcher::Name(name),
            RobotVerdict {
                line,
                allows: false,
            },
        )
    }));
    rules.sort_by_key(|(_, verdict)| verdict.line);
    match rules
        .iter()
        .all(|(matcher, _)| matches!(matcher, RobotMatcher::Name(name) if name == "*"))
    {
        true if has_lines => Err(
            "no group has `Disallow: /` for a named agent; to keep every robot out, write `disallow agent *`",
        ),
        _ => Ok(rules),
    }
}

fn parse_line(line: Line<'_>) -> Result<RobotLine, Diagnostic<'_>> {
    match Directive::parse(line.text) {
        Some(directive) => Ok(RobotLine::Published(directive?, line.number)),
        None => parse(line).map(|(matcher, verdict)| RobotLine::Rule(matcher, verdict)),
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
    fn a_robots_txt_keeps_out_the_agents_that_it_disallows_as_whole_words() {
        let rules = read(
            "allow agent HungryBot/9\n\
             User-agent: HungryBot\n\
             user-agent : Greedy Agent# since May\n\
             Crawl-delay: 9\n\
             Disallow: /\n\
             User-agent: Picky\nDisallow: /private\n\
             User-agent: Torn\nDisallow: /\nAllow: /\n\
             User-agent: *\nUser-agent: old/2.0\nDisallow: /*\n\
             Sitemap: https://a.test/map.xml\nUser-agent: Slow\nCrawl-delay: 5\n",
        )
        .unwrap();
        for (agent, line) in [
            ("HungryBot/9", Some(1)),
            ("Mozilla/5.0 (compatible; hungrybot/1.0)", Some(2)),
            ("NotHungryBot, HungryBot-Image", Some(2)),
            ("Greedy Agent", Some(3)),
            ("Old/2.0 (x)", Some(12)),
            ("NotHungryBot HungryBottle Greedy Agents old/2.01", None),
            ("Picky Torn *", None),
        ] {
            let verdict = rules.judge(agent.as_bytes(), AgentClass::Robot, None);
            assert_eq!(verdict.map(|verdict| verdict.line), line, "{agent}");
        }
        for (content, cause) in [
            ("User-agent: a\nDisallow: /\nUser-agent: b", "cut short"),
            ("User-agent: *\nDisallow: /", "write `disallow agent *`"),
            ("User-agent: a\nDisallow: /private", "no group has"),
        ] {
            assert!(read(content).err().unwrap().contains(cause), "{content}");
        }
    }

    #[test]
    fn each_bad_line_is_named_with_its_cause() {
        let lines: [(&[u8], &str); 13] = [
            (b"dissallow agent a", "did you mean `disallow`?"),
            (b"block agent a", "starts with `allow` or `disallow`"),
            (b"Dissallow: /", "did you mean `Disallow`?"),
            (b"disallow: agent a", "has no colon"),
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
