//! A robots.txt (RFC 9309) as a source of rules, which is how lists of crawlers are published.

use crate::files::{Diagnostic, Keywords};

/// The keys that matter. Any other, such as `Sitemap`, is ignored.
const KEYS: Keywords<Key> = Keywords(&[
    ("User-agent", Key::Agent),
    ("Allow", Key::Allow),
    ("Disallow", Key::Disallow),
]);

/// The key of a line.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    Agent,
    Allow,
    Disallow,
}

/// What a line of a robots.txt says.
pub(super) enum Directive {
    Agent(String),
    /// An `Allow` or a `Disallow`, and whether it is about every path.
    Rule {
        allows: bool,
        is_for_all: bool,
    },
    Other,
}

/// The agents that the groups of a file keep out, gathered line by line.
#[derive(Default)]
pub(super) struct Groups {
    /// Each name, and its line.
    disallowed: Vec<(String, u32)>,
    current: Group,
}

/// Some `User-agent` lines, and the rules after them.
#[derive(Default)]
struct Group {
    agents: Vec<(String, u32)>,
    has_rules: bool,
    /// Whether nothing has followed its last agent.
    is_open: bool,
    allows_all: bool,
    disallows_all: bool,
}

impl Directive {
    /// `None` if a line is not `Key: value`.
    pub(super) fn parse(text: &str) -> Option<Result<Self, Diagnostic<'_>>> {
        let (key, value) = text.split_once(':')?;
        let (key, value) = (key.trim_end(), value.split('#').next()?.trim());
        if key.is_empty() || !key.chars().all(|c| c.is_ascii_alphabetic() || c == '-') {
            return None;
        }
        let is_for_all = matches!(value, "/" | "/*" | "*");
        Some(match KEYS.parse(key) {
            Ok(Key::Agent) if value.is_empty() => Err(Diagnostic::new(
                text,
                "the agent is missing",
                "write it as in `User-agent: GPTBot`",
            )),
            Ok(Key::Agent) => Ok(Self::Agent(value.into())),
            Ok(_) if value.contains(char::is_whitespace) && !value.starts_with(['/', '*']) => {
                Err(Diagnostic::new(
                    value,
                    "in a robots.txt, this is a path",
                    "a rule of camod's own has no colon, as in `disallow agent TEXT`",
                ))
            }
            Ok(key) => Ok(Self::Rule {
                allows: key == Key::Allow,
                is_for_all,
            }),
            Err(mistyped) if KEYS.nearest(key).is_some() => Err(mistyped),
            Err(_) => Ok(Self::Other),
        })
    }
}

impl Groups {
    pub(super) fn add(&mut self, directive: Directive, line: u32) {
        self.current.is_open = false;
        match directive {
            Directive::Agent(name) => {
                if self.current.has_rules {
                    self.close_group();
                }
                self.current.agents.push((name, line));
                self.current.is_open = true;
            }
            Directive::Rule { allows, is_for_all } => {
                self.current.has_rules = true;
                self.current.allows_all |= is_for_all && allows;
                self.current.disallows_all |= is_for_all && !allows;
            }
            Directive::Other => {}
        }
    }

    /// The names that are kept out, each with its line. `None` if the file ends in an agent, as when
    /// it is cut short.
    pub(super) fn finish(mut self) -> Option<Vec<(String, u32)>> {
        let is_whole = !self.current.is_open;
        self.close_group();
        is_whole.then_some(self.disallowed)
    }

    fn close_group(&mut self) {
        let group = std::mem::take(&mut self.current);
        if group.disallows_all && !group.allows_all {
            self.disallowed.extend(group.agents);
        }
    }
}
