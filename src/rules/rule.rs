//! A rule for a host, as every format hands it to the index, and as the trie stores it.

use std::num::NonZeroU32;
use std::sync::Arc;

use super::java::Pattern;
use super::trie::TrieValue;

/// A rule that allows or denies some paths of some hosts.
pub(super) struct Rule<'a> {
    pub(super) action: Action,
    /// The host in its [canonical spelling](crate::net::host). Empty for the root, below which
    /// every host lies.
    pub(super) host: &'a str,
    pub(super) scope: HostScope,
    pub(super) paths: PathMatcher<'a>,
}

/// What a rule does to the URLs that it matches.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Action {
    Allow,
    Deny,
}

/// Which hosts a rule covers: the one that it names, those below it, or both.
#[derive(Clone, Copy, Debug, Default, PartialEq, strum::FromRepr)]
#[repr(u8)]
pub(super) enum HostScope {
    #[default]
    Host,
    Below,
    HostAndBelow,
}

/// Which paths a rule covers.
pub(super) enum PathMatcher<'a> {
    All,
    /// The glob is as it was typed.
    Glob {
        glob: &'a str,
        ignore_case: bool,
    },
    Pattern {
        pattern: Arc<Pattern>,
        with_query: bool,
    },
}

/// Where a rule was written.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd, Eq, Ord)]
pub(crate) struct RuleLocation {
    pub(super) file: u16,
    pub(crate) line: u32,
}

/// A rule without its host, which is the trie's key. It takes eleven bytes.
pub(super) struct StoredRule {
    /// The position of its path test in the index, counted from one. `None` for any path.
    pub(super) test: Option<NonZeroU32>,
    pub(super) source: RuleLocation,
    pub(super) scope: HostScope,
}

impl TrieValue for StoredRule {
    fn write(&self, bytes: &mut Vec<u8>) {
        bytes.extend(self.test.map_or(0, u32::from).to_ne_bytes());
        bytes.extend(self.source.line.to_ne_bytes());
        bytes.extend(self.source.file.to_ne_bytes());
        bytes.push(self.scope as u8);
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        let (&test, rest) = bytes.split_first_chunk()?;
        let (&line, rest) = rest.split_first_chunk()?;
        let (&file, rest) = rest.split_first_chunk()?;
        Some(Self {
            test: NonZeroU32::new(u32::from_ne_bytes(test)),
            source: RuleLocation {
                file: u16::from_ne_bytes(file),
                line: u32::from_ne_bytes(line),
            },
            scope: HostScope::from_repr(*rest.first()?)?,
        })
    }

    fn covers(&self, later: &Self) -> bool {
        self.test.is_none() && self.scope == later.scope
    }
}
