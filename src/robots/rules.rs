//! `--robot-rules`: who is let in and who is kept out. The first match wins.
//!
//! The file of exceptions has the same comments, patterns and limits, and is a [`RobotFile`] too.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;

use aho_corasick::AhoCorasick;
use regex::bytes::{Regex, RegexBuilder};
use tracing::warn;

use super::client::AgentClass;
use super::published::{self, ANY_AGENT, Agent};
use crate::files::{Diagnostic, Diagnostics, FileDiagnostic, Keywords, Line, Source};
use crate::net::{BadNetwork, Network};
use crate::util::is_invisible;

/// The limit on rules in one file. Each may be tried on every request.
const MAX_RULES: usize = 10_000;
const MAX_COMPILED_PATTERN_SIZE: usize = 1 << 20;
/// The first word of a rule, and whether it allows.
const VERBS: Keywords<bool> = Keywords(&[("allow", true), ("disallow", false)]);
/// The help for a rule that is malformed.
const SHAPES: &str =
    "write `agent TEXT`, `agent /REGEX/`, `agent *` or `address CIDR` after the first word";
/// The error for a robots.txt that has no effect.
const KEEPS_NOBODY_OUT: &str =
    "no group has `Disallow: /`; to keep every robot out, write `disallow agent *`";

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

/// A file of rules or of exceptions, open.
pub(super) struct RobotFile {
    name: String,
    content: Source<'static>,
}

impl RobotRules {
    pub(crate) fn read(path: &Path) -> Result<Self, Diagnostics> {
        let mut file = RobotFile::open(path)?;
        let agents = file.agents()?;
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
            return Err(about_file(&file.name, KEEPS_NOBODY_OUT));
        }
        if !texts.is_empty() {
            let search = AhoCorasick::builder()
                .ascii_case_insensitive(true)
                .build(&texts);
            rules.texts = Some(search.map_err(|error| about_file(&file.name, error))?);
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
        let searches = self.texts.iter();
        for found in searches.flat_map(|search| search.find_overlapping_iter(agent)) {
            match self.text_meanings.get(found.pattern().as_usize()) {
                Some(&TextMeaning::Rule(verdict)) => by_rule = earlier(by_rule, Some(verdict)),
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
        let by_text = earlier(by_rule, by_name);
        for (matcher, verdict) in &self.others {
            if by_text.is_some_and(|text| text.line <= verdict.line) {
                break;
            }
            let matches = match matcher {
                RobotMatcher::Text(_) => false,
                RobotMatcher::Pattern(pattern) => pattern.is_match(agent),
                RobotMatcher::AnyRobot => is_robot,
                RobotMatcher::Address(network) => address.is_some_and(|ip| network.contains(ip)),
            };
            if matches {
                return Some(*verdict);
            }
        }
        if by_text.is_none() && is_robot && longest_name == 0 {
            return self.for_the_rest;
        }
        by_text
    }

    /// Whether the first rule about this address allows it.
    pub(super) fn allow_address(&self, address: IpAddr) -> bool {
        for (matcher, verdict) in &self.others {
            if matches!(matcher, RobotMatcher::Address(network) if network.contains(address)) {
                return verdict.allows;
            }
        }
        false
    }
}

/// Of two verdicts, the one whose rule comes first.
fn earlier(one: Option<RobotVerdict>, other: Option<RobotVerdict>) -> Option<RobotVerdict> {
    let verdicts = one.into_iter().chain(other);
    verdicts.min_by_key(|verdict| verdict.line)
}

/// Whether a part of an agent is whole words, other than the `Mozilla` that nearly all start with.
fn is_its_name(agent: &[u8], part: Range<usize>) -> bool {
    let text = agent.get(part.clone()).unwrap_or_default();
    if text.eq_ignore_ascii_case(b"mozilla") || text.eq_ignore_ascii_case(b"mozilla/") {
        return false;
    }
    let is_word_byte = |&byte: &u8| byte.is_ascii_alphanumeric() || byte == b'_';
    let is_in_word = |index: usize| agent.get(index).is_some_and(is_word_byte);
    let splits_a_word = |edge: usize| edge > 0 && is_in_word(edge - 1) && is_in_word(edge);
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
    let (kind, value) = first_word(rest);
    if value.is_empty() {
        return Err(Diagnostic::new(text, "the rule is not complete", SHAPES));
    }
    let matcher = if kind.eq_ignore_ascii_case("agent") {
        parse_agent(value)?
    } else if kind.eq_ignore_ascii_case("address") {
        let explain = |help: BadNetwork| Diagnostic::new(value, "bad address", help.to_string());
        RobotMatcher::Address(value.parse().map_err(explain)?)
    } else {
        let problem = format!("unknown keyword `{kind}`");
        return Err(Diagnostic::new(kind, problem, SHAPES));
    };
    Ok((matcher, verdict))
}

fn parse_agent(typed: &str) -> Result<RobotMatcher, Diagnostic<'_>> {
    if typed == "*" {
        return Ok(RobotMatcher::AnyRobot);
    }
    if let Some(rest) = typed.strip_prefix('/') {
        if let Some((pattern, flag @ ("" | "i"))) = rest.rsplit_once('/')
            && !pattern.is_empty()
        {
            return compile(pattern, flag == "i").map(RobotMatcher::Pattern);
        }
        let help = "write /REGEX/, or /REGEX/i for any case";
        return Err(Diagnostic::new(typed, "bad regular expression", help));
    }
    let unquoted = |(open, close)| typed.strip_prefix(open)?.strip_suffix(close);
    let quotes = [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')];
    let text = quotes.into_iter().find_map(unquoted).unwrap_or(typed);
    if text.is_empty() {
        let problem = "an empty text is in every agent";
        let help = "`/^$/` is a request with no agent";
        return Err(Diagnostic::new(typed, problem, help));
    }
    if text.contains('*') {
        let help = "a text is found anywhere in the agent; for more, write /REGEX/";
        return Err(Diagnostic::new(text, "`*` is no wildcard in a text", help));
    }
    if text.is_ascii() {
        return Ok(RobotMatcher::Text(text.into()));
    }
    // The search for texts ignores the case of ASCII alone.
    let help = "a part of the agent is enough";
    compile(&regex::escape(text), true)
        .map(RobotMatcher::Pattern)
        .map_err(|_| Diagnostic::new(text, "the text is too long", help))
}

fn first_word(text: &str) -> (&str, &str) {
    let (word, rest) = text.split_once(char::is_whitespace).unwrap_or((text, ""));
    (word, rest.trim_start())
}

impl RobotFile {
    pub(super) fn open(path: &Path) -> Result<Self, Diagnostics> {
        let name = path.to_string_lossy().into_owned();
        let content = Source::open(path).map_err(|error| about_file(&name, error))?;
        Ok(Self { name, content })
    }

    /// The agents that the file names, or `None` if it is no robots.txt.
    fn agents(&mut self) -> Result<Option<Vec<Agent>>, Diagnostics> {
        self.content
            .lines()
            .and_then(|lines| published::agents(lines, is_own_rule, MAX_RULES))
            .map_err(|error| about_file(&self.name, error))
    }

    /// The meaning of each line that `is_rule`, or else all that is wrong with them.
    pub(super) fn rules<T>(
        &mut self,
        is_rule: impl Fn(&str) -> bool,
        parse: impl for<'a> Fn(Line<'a>) -> Result<T, Diagnostic<'a>>,
    ) -> Result<Vec<T>, Diagnostics> {
        let name = &self.name;
        let mut meanings = Vec::new();
        let mut errors = Diagnostics::default();
        let mut is_empty = true;
        let visit = |line: Line| {
            let text = without_comment(line.text);
            is_empty &= text.is_empty();
            if text.is_empty() || !is_rule(text) || meanings.len() > MAX_RULES {
                return;
            }
            match check_characters(text).and_then(|()| parse(Line { text, ..line })) {
                Ok(meaning) => meanings.push(meaning),
                Err(problem) => errors.push(|| FileDiagnostic::about_line(name, line, &problem)),
            }
        };
        let outcome = self.content.lines().and_then(|lines| lines.for_each(visit));
        outcome.map_err(|error| about_file(name, error))?;
        if errors.len() > 0 {
            return Err(errors);
        }
        self.check_count(meanings.len())?;
        if is_empty {
            let warning = FileDiagnostic::about_file(name, "the file holds no rules");
            warn!("{warning}");
        }
        Ok(meanings)
    }

    fn check_count(&self, count: usize) -> Result<(), Diagnostics> {
        if count > MAX_RULES {
            let problem = format!("there are more than {MAX_RULES} rules");
            return Err(about_file(&self.name, problem));
        }
        Ok(())
    }
}

fn about_file(name: &str, problem: impl Display) -> Diagnostics {
    let mut report = Diagnostics::default();
    report.push(|| FileDiagnostic::about_file(name, problem));
    report
}

/// Compiles a pattern. Matching takes time in proportion to the text, whatever the pattern.
pub(super) fn compile(pattern: &str, ignores_case: bool) -> Result<Regex, Diagnostic<'_>> {
    let built = RegexBuilder::new(pattern)
        .case_insensitive(ignores_case)
        .size_limit(MAX_COMPILED_PATTERN_SIZE)
        .build();
    built.map_err(|error| {
        // The lines before the last repeat the pattern.
        let message = error.to_string();
        let last_line = message.lines().last().unwrap_or_default();
        let cause = last_line.trim_start_matches("error: ");
        let help = "`.*` is any text, and `\\` makes a sign literal";
        Diagnostic::new(pattern, format!("bad regular expression: {cause}"), help)
    })
}

/// A line without its comment, which starts at a `#` that starts a word.
fn without_comment(line: &str) -> &str {
    line.match_indices('#')
        .filter_map(|(index, _)| line.get(..index))
        .find(|before| before.is_empty() || before.ends_with(char::is_whitespace))
        .unwrap_or(line)
        .trim_end()
}

/// Refuses undecodable and invisible characters, which would make a rule that looks right and never
/// matches.
fn check_characters(text: &str) -> Result<(), Diagnostic<'_>> {
    if let Some(span) = text.matches(char::REPLACEMENT_CHARACTER).next() {
        let help = "save the file as UTF-8";
        return Err(Diagnostic::new(span, "the line is not UTF-8", help));
    }
    if let Some(span) = text.matches(|c| is_invisible(c) && c != '\t').next() {
        let problem = "the line holds an invisible character";
        let help = "remove it, or type a plain space";
        return Err(Diagnostic::new(span, problem, help));
    }
    Ok(())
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
