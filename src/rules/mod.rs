//! The operator's allow and deny rules. No sockets and no async.
//!
//! A format (`camo`) turns lines into `Rule`s, and an `Index` matches URLs against them.
//! Neither knows the other.

mod camo;
mod glob;
mod index;
mod load;
mod path;
mod report;
mod rule;
mod trie;

use std::fmt;
use std::sync::Arc;

use url::Url;

use crate::host;
use index::Index;
use path::Reading;
pub(crate) use report::Report;
use rule::{Action, Rule, Source};
use trie::Full;

#[derive(Default)]
pub(crate) struct Ruleset {
    allow: Index,
    deny: Index,
    /// What `Source::file` counts.
    files: Vec<Arc<str>>,
}

/// Why the rules refuse a URL.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Denial {
    NotAllowed,
    Denied { file: Arc<str>, line: u32 },
}

impl Ruleset {
    pub(crate) fn judge(&self, url: &Url) -> Result<(), Denial> {
        if self.allow_count() + self.deny_count() == 0 {
            return Ok(());
        }
        let host = host::of(url);
        let sent = Reading::as_sent(url.path());
        self.judge_reading(&host, &sent)?;
        match sent.lenient() {
            Some(lenient) => self.judge_reading(&host, &lenient),
            None => Ok(()),
        }
    }

    pub(crate) fn allow_count(&self) -> usize {
        self.allow.rule_count()
    }

    pub(crate) fn deny_count(&self) -> usize {
        self.deny.rule_count()
    }

    fn judge_reading(&self, host: &str, path: &Reading) -> Result<(), Denial> {
        if self.allow_count() > 0 && self.allow.find(host, path).is_none() {
            return Err(Denial::NotAllowed);
        }
        match self.deny.find(host, path) {
            Some(Source { file, line }) => Err(Denial::Denied {
                file: self
                    .files
                    .get(usize::from(file))
                    .cloned()
                    .unwrap_or_default(),
                line,
            }),
            None => Ok(()),
        }
    }

    fn add(&mut self, rule: &Rule, source: Source) -> Result<(), Full> {
        match rule.action {
            Action::Allow => self.allow.add(rule, source),
            Action::Deny => self.deny.add(rule, source),
        }
    }
}

impl Denial {
    pub(crate) fn without_folder(&self) -> Self {
        match self {
            Self::NotAllowed => Self::NotAllowed,
            Self::Denied { file, line } => Self::Denied {
                file: file.rsplit('/').next().unwrap_or_default().into(),
                line: *line,
            },
        }
    }
}

impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotAllowed => f.write_str("no allow rule matches"),
            Self::Denied { file, line } => write!(f, "denied by the rule at {file}:{line}"),
        }
    }
}

#[cfg(test)]
mod properties;
#[cfg(test)]
mod tests;
