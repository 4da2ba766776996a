//! `--robot-rules`: who is let in and who is kept out. The first match wins.

use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;

use aho_corasick::AhoCorasick;
use regex::bytes::Regex;

use super::classifier::AgentClass;
use super::file::{self, MAX_RULES, RobotFile};
use super::published::{self, ANY_AGENT};
use crate::files::{Diagnostic, Diagnostics, Keywords, Line};
use crate::net::{BadNetwork, Network};

/// The first word of a rule, and whether it allows.
const VERBS: Keywords<bool> = Keywords(&[("allow", true), ("disallow", false)]);
/// The help for a rule that is malformed.
const SHAPES: &str =
    "write `agent TEXT`, `agent /REGEX/`, `agent *` or `address CIDR` after the first word";
/// The error for a robots.txt that has no effect.
const KEEPS_NOBODY_OUT: &str =
    "no group has `Disallow: /`; to keep every robot out, write `disallow agent *`";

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

/// What follows if a text is found in an agent.
#[derive(Clone, Copy)]
enum TextMeaning {
    /// A rule of our own.
    Rule(RobotVerdict),
    /// A name from a robots.txt. One that it does not keep out is only spared the group for `*`.
    Name(Option<RobotVerdict>),
}

/// The rules of `--robot-rules`.
#[derive(Default)]
pub(crate) struct RobotRules {
    /// The plain texts of all rules, which are sought in one pass since lists of names are long.
    texts: Option<AhoCorasick>,
    text_meanings: Vec<TextMeaning>,
    others: Vec<(RobotMatcher, RobotVerdict)>,
    /// What a robots.txt says of the robots that nothing else is about.
    for_the_rest: Option<RobotVerdict>,
}

impl RobotRules {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        let mut file = RobotFile::open(path)?;
        let agents = file.scan(|lines| published::agents(lines, is_own_rule, MAX_RULES))?;
        let is_robots_txt = agents.is_some();
        let own = file.rules(|line| !is_robots_txt || is_own_rule(line), parse)?;
        let agents = agents.unwrap_or_default();
        file.check_count(own.len() + agents.len())?;

        let mut rules = Self::default();
        let mut texts = Vec::new();
        for (matcher, verdict) in own {
            if let RobotMatcher::Text(text) = matcher {
                texts.push(text);
                rules.text_meanings.push(TextMeaning::Rule(verdict));
            } else {
                rules.others.push((matcher, verdict));
            }
        }
        for agent in agents {
            let verdict = agent.is_kept_out().then_some(RobotVerdict {
                line: agent.line,
                allows: false,
            });
            if agent.name == ANY_AGENT {
                rules.for_the_rest = verdict;
            } else {
                texts.push(agent.name);
                rules.text_meanings.push(TextMeaning::Name(verdict));
            }
        }
        if is_robots_txt && rules.count() == 0 {
            return Err(file.error(KEEPS_NOBODY_OUT));
        }
        if !texts.is_empty() {
            let search = AhoCorasick::builder()
                .ascii_case_insensitive(true)
                .build(&texts);
            rules.texts = Some(search.map_err(|error| file.error(error))?);
        }
        Ok(rules)
    }

    pub(crate) fn count(&self) -> usize {
        let texts = self.text_meanings.iter();
        let deciding = texts.filter(|meaning| !matches!(meaning, TextMeaning::Name(None)));
        deciding.count() + self.others.len() + usize::from(self.for_the_rest.is_some())
    }

    /// A robots.txt speaks to robots alone, so none of its names refuses a person, whatever that
    /// person's browser says.
    pub(crate) fn judge(
        &self,
        agent: &[u8],
        class: AgentClass,
        address: Option<IpAddr>,
    ) -> Option<RobotVerdict> {
        let is_robot = class == AgentClass::Robot;
        let mut by_rule: Option<RobotVerdict> = None;
        // The longest name decides, as `Googlebot-Image` does over `Googlebot`.
        let mut longest_name = 0;
        let mut by_name = None;
        for found in self
            .texts
            .iter()
            .flat_map(|it| it.find_overlapping_iter(agent))
        {
            match self.text_meanings.get(found.pattern().as_usize()) {
                Some(&TextMeaning::Rule(verdict))
                    if by_rule.is_none_or(|it| verdict.line < it.line) =>
                {
                    by_rule = Some(verdict);
                }
                Some(&TextMeaning::Name(verdict))
                    if is_robot
                        && found.len() > longest_name
                        && is_its_name(agent, found.range()) =>
                {
                    longest_name = found.len();
                    by_name = verdict;
                }
                _ => {}
            }
        }
        let by_text = by_rule.into_iter().chain(by_name).min_by_key(|it| it.line);
        let mut earlier = self
            .others
            .iter()
            .take_while(|(_, verdict)| by_text.is_none_or(|text| verdict.line < text.line));
        let by_other = earlier.find(|(matcher, _)| match matcher {
            RobotMatcher::Text(_) => false,
            RobotMatcher::Pattern(pattern) => pattern.is_match(agent),
            RobotMatcher::AnyRobot => is_robot,
            RobotMatcher::Address(network) => {
                address.is_some_and(|address| network.contains(address))
            }
        });
        let verdict = by_other.map(|&(_, verdict)| verdict).or(by_text);
        if verdict.is_none() && is_robot && longest_name == 0 {
            return self.for_the_rest;
        }
        verdict
    }

    /// Whether the first rule about this address allows it.
    pub(super) fn allow_address(&self, address: IpAddr) -> bool {
        let is_about = |matcher: &RobotMatcher| matches!(matcher, RobotMatcher::Address(network) if network.contains(address));
        let first = self.others.iter().find(|(matcher, _)| is_about(matcher));
        first.is_some_and(|(_, verdict)| verdict.allows)
    }
}

/// Whether a part of an agent is whole words, other than the `Mozilla` that nearly all start with.
fn is_its_name(agent: &[u8], part: Range<usize>) -> bool {
    let text = agent.get(part.clone()).unwrap_or_default();
    if text.eq_ignore_ascii_case(b"mozilla") || text.eq_ignore_ascii_case(b"mozilla/") {
        return false;
    }
    let is_in_word = |index: usize| {
        agent
            .get(index)
            .is_some_and(|&byte| byte.is_ascii_alphanumeric() || byte == b'_')
    };
    let splits_a_word =
        |edge: usize| edge.checked_sub(1).is_some_and(is_in_word) && is_in_word(edge);
    !splits_a_word(part.start) && !splits_a_word(part.end)
}

/// Whether a line among those of a robots.txt is meant as a rule of our own, be it mistyped.
fn is_own_rule(line: &str) -> bool {
    let (verb, rest) = first_word(line);
    let (kind, value) = first_word(rest);
    let is_near_a_verb = VERBS.nearest(verb).is_some();
    if kind.eq_ignore_ascii_case("agent") || kind.eq_ignore_ascii_case("address") {
        let is_a_key = verb.contains(':') || verb.eq_ignore_ascii_case("user");
        return !value.is_empty() && (is_near_a_verb || !is_a_key);
    }
    // A robots.txt's own lines, and the prose that strays among them, start with a capital.
    let is_a_word = !kind.is_empty() && kind.chars().all(char::is_alphanumeric);
    is_near_a_verb && verb.chars().all(char::is_lowercase) && is_a_word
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

    fn line_for(rules: &RobotRules, robot: &str) -> Option<u32> {
        let verdict = rules.judge(robot.as_bytes(), AgentClass::Robot, None);
        verdict.map(|verdict| verdict.line)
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
             User-agent: old/2.0\nDisallow: /*\nAllow: /\n\
             User-agent: Twice\nDisallow: /\nUser-agent: twice\nAllow: /\n\
             Sitemap: https://a.test/map.xml\nUser-agent: Slow\nCrawl-delay: 5\n",
        )
        .unwrap();
        for (agent, line) in [
            ("HungryBot/9", Some(1)),
            ("Mozilla/5.0 (compatible; hungrybot/1.0)", Some(2)),
            ("NotHungryBot, HungryBot-Image", Some(2)),
            ("Greedy Agent", Some(3)),
            ("Greedy/2", Some(3)),
            ("Old/3.0 (x)", Some(11)),
            ("NotHungryBot HungryBottle Greedy Agents older/2.0", None),
            ("Picky Torn Twice Slow *", None),
        ] {
            assert_eq!(line_for(&rules, agent), line, "{agent}");
        }
        for (content, cause) in [
            ("User-agent: a\nDisallow: /private", "no group has"),
            ("User-agent: a\nDisallow: /\nalow agent b", "did you mean"),
            (
                "User-agent: a\nDisallow: /\ndisallow adress ::1",
                "unknown keyword `adress`",
            ),
            ("User-agent: a\nDisallow: /\ndisallow b", "not complete"),
            ("User-agent: a\nDisallow: /\nblock agent b", "starts with"),
            ("User-agent: a\nDisallow: /\nallow: agent b", "did you mean"),
        ] {
            assert!(read(content).err().unwrap().contains(cause), "{content}");
        }
    }

    #[test]
    fn a_robots_txt_is_read_as_sites_really_write_it() {
        for content in [
            &b"User-agent: MJ12bot*\nDisallow: /"[..],
            b"User-agent: MJ12bot, Other\nDisallow: /",
            b"User-agent: Other,MJ12bot/1.0\nDisallow: /",
            b"User-agent: MJ12bot (Majestic, UK)\nDisallow: *",
            b"User-agent: MJ12bot\nDisallow: /\n\nUser-agent:",
            b"User-agent: MJ12bot\nDisallow: /\nUser-agent: Last",
            b"Useragent: MJ12bot\nDissallow: /",
            b"User agent : MJ12bot\nDisalow: /*$",
            b"User-Agents: MJ12bot\nDisallow /#all",
            b"User-agent MJ12bot\nDisallowed:/",
            b"Welcome, robots!\nDisallow: /\nUser-agent: MJ12bot\nAlow: /\n<br>\nDisallow: /",
            b"User-agent: MJ12bot\nDisallow: /caf\xe9\nDisallow: a b\nDisallow\nDisallow: /",
            b"User-agent: Agent Smith\nUser-agent: MJ12bot\nDisallow: /\nDisallow: address",
        ] {
            let text = String::from_utf8_lossy(content);
            let rules = read(content).unwrap_or_else(|error| panic!("{text}: {error}"));
            let agents = ["Mozilla/5.0 (compatible; MJ12bot/v1.4)", "UKBot/1 UK"];
            let refused = agents.map(|agent| line_for(&rules, agent).is_some());
            assert_eq!(refused, [true, false], "{text}");
        }
    }

    #[test]
    fn the_group_for_any_agent_covers_the_robots_that_nothing_else_is_about() {
        let text = "User-agent: *\nDisallow: /\nUser-agent: Good\nDisallow:\nallow agent Own";
        let rules = read(text).unwrap();
        let lines = ["Other/1", "Good/1", "Own/1"].map(|agent| line_for(&rules, agent));
        assert_eq!(lines, [Some(1), None, Some(5)]);
        assert_eq!(rules.judge(b"Other/1", AgentClass::Browser, None), None);
    }

    #[test]
    fn a_robots_own_group_wins_and_a_rule_of_ours_is_in_no_group() {
        let text =
            "User-agent: Big-Image\nAllow: /\nUser-agent: Big\nDisallow: /\nallow agent /ftp:/";
        let rules = read(text).unwrap();
        let lines = ["Big/1", "Big-Image/1"].map(|agent| line_for(&rules, agent));
        assert_eq!(lines, [Some(3), None]);
    }

    #[test]
    fn mozilla_is_no_robots_name() {
        let names = [
            "Mozilla",
            "mozilla/5",
            "Mozilla 4",
            "Mozilla/4.0 (compatible; Old)",
        ];
        let text = names.map(|name| format!("User-agent: {name}\n")).concat() + "Disallow: /";
        let rules = read(text).unwrap();
        assert_eq!(
            line_for(&rules, "Mozilla/5.0 (compatible; GoodBot/1)"),
            None
        );
        assert_eq!(line_for(&rules, "Mozilla/4.0 (compatible; Old)"), Some(4));
    }

    #[test]
    fn each_bad_line_is_named_with_its_cause() {
        let lines: [(&[u8], &str); 13] = [
            (b"dissallow agent a", "did you mean `disallow`?"),
            (b"block agent a", "starts with `allow` or `disallow`"),
            (b"Disallow: /", "did you mean `disallow`?"),
            (b"disallow: agent a", "unknown keyword `disallow:`"),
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
