//! A rule as the trie stores it, in eleven bytes.

use std::num::NonZeroU32;

use super::rule::{HostScope, RuleLocation};
use super::trie::TrieValue;

/// A rule without its host, which is the trie's key.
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
