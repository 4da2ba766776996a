//! A robots.txt as a source of rules, which is how lists of crawlers are published.
//!
//! It is read as RFC 9309 and Google's parser read one: the usual misspellings and a missing colon are
//! understood, and any other line is passed over.

use std::collections::{HashMap, HashSet};
use std::mem;

use crate::files::{Line, Lines, ReadError};

/// The starts of the keys that matter, in lower case.
const KEYS: [(&str, Key); 10] = [
    ("user-agent", Key::Agent),
    ("useragent", Key::Agent),
    ("user agent", Key::Agent),
    ("allow", Key::Allow),
    ("disallow", Key::Disallow),
    ("dissallow", Key::Disallow),
    ("dissalow", Key::Disallow),
    ("disalow", Key::Disallow),
    ("diasllow", Key::Disallow),
    ("disallaw", Key::Disallow),
];
/// The name of the group for every robot that has none of its own.
pub(super) const ANY_AGENT: &str = "*";

/// The key of a line.
#[derive(Clone, Copy, PartialEq)]
enum Key {
    Agent,
    Allow,
    Disallow,
}

/// What all groups for one agent say.
pub(super) struct Agent {
    pub(super) name: String,
    /// The first line that names it.
    pub(super) line: u32,
    rules: Rules,
}

/// The length of the longest pattern of each kind that matches every path. The longer one decides.
#[derive(Clone, Copy, Default)]
struct Rules {
    allow: usize,
    disallow: usize,
}

/// The groups of a file, gathered line by line.
#[derive(Default)]
struct Groups {
    /// By their names in lower case.
    agents: HashMap<String, Agent>,
    /// The names of the latest group.
    names: HashSet<String>,
    /// Its rules, once it has any.
    rules: Option<Rules>,
    has_agent_line: bool,
}

impl Agent {
    pub(super) fn is_kept_out(&self) -> bool {
        self.rules.disallow > self.rules.allow
    }
}

/// The agents that a file names, or `None` if it is no robots.txt. It passes over the lines that
/// are another format's, and stops keeping agents beyond `max`.
pub(super) fn agents(
    lines: Lines,
    is_foreign: fn(&str) -> bool,
    max: usize,
) -> Result<Option<Vec<Agent>>, ReadError> {
    let mut groups = Groups::default();
    lines.for_each(|line| {
        if groups.agents.len() <= max && !is_foreign(line.text) {
            groups.add(line);
        }
    })?;
    groups.close();
    if !groups.has_agent_line {
        return Ok(None);
    }
    Ok(Some(groups.agents.into_values().collect()))
}

impl Groups {
    fn add(&mut self, line: Line) {
        let Some((key, value)) = parse(line.text) else {
            return;
        };
        if key == Key::Agent {
            self.has_agent_line = true;
            self.close();
            for name in names_in(&value.to_ascii_lowercase()) {
                self.agents.entry(name.clone()).or_insert(Agent {
                    name: name.clone(),
                    line: line.number,
                    rules: Rules::default(),
                });
                self.names.insert(name);
            }
            return;
        }
        let rules = self.rules.get_or_insert_default();
        if !matches_every_path(value) {
            return;
        }
        if key == Key::Allow {
            rules.allow = rules.allow.max(value.len());
        } else {
            rules.disallow = rules.disallow.max(value.len());
        }
    }

    /// Ends the latest group, if it has rules.
    fn close(&mut self) {
        let Some(rules) = self.rules.take() else {
            return;
        };
        for name in mem::take(&mut self.names) {
            if let Some(agent) = self.agents.get_mut(&name) {
                agent.rules.allow = agent.rules.allow.max(rules.allow);
                agent.rules.disallow = agent.rules.disallow.max(rules.disallow);
            }
        }
    }
}

fn parse(line: &str) -> Option<(Key, &str)> {
    let line = line.split('#').next()?.trim_end();
    let (key, value) = match line.split_once(':') {
        Some(parts) => parts,
        None if line.split_whitespace().count() == 2 => line.split_once(char::is_whitespace)?,
        None => return None,
    };
    let key = key.to_ascii_lowercase();
    let (_, key) = KEYS.iter().find(|(start, _)| key.starts_with(start))?;
    Some((*key, value.trim()))
}

fn matches_every_path(pattern: &str) -> bool {
    let open_ended = pattern.strip_suffix("*$").unwrap_or(pattern);
    let rest = open_ended.strip_prefix('/').unwrap_or(open_ended);
    !pattern.is_empty() && rest.bytes().all(|byte| byte == b'*')
}

/// The texts to look for in a `User-Agent`, for the value of a `User-agent` line.
fn names_in(value: &str) -> Vec<String> {
    if value.split_whitespace().next() == Some(ANY_AGENT) {
        return vec![ANY_AGENT.into()];
    }
    // Only the whole of such an agent tells it from all others that start so.
    if value.starts_with("mozilla/") && value.contains('(') {
        return vec![value.into()];
    }
    let is_in_name = |c: char| c.is_alphanumeric() || matches!(c, '-' | '_' | '.' | ' ');
    let before_remarks = value.split('(').next().unwrap_or(value);
    let mut names = Vec::new();
    for item in before_remarks.split(',') {
        let name = item.trim_start().split(|c| !is_in_name(c)).next();
        let name = name.unwrap_or_default().trim_end_matches([' ', '.']);
        // Google takes only the first word. That may be a common one, so it must stand as a product.
        if let Some((product, _)) = name.split_once(' ') {
            names.push(format!("{product}/"));
        }
        if !name.is_empty() {
            names.push(name.into());
        }
    }
    names
}
