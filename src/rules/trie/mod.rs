//! A trie over text labels, laid out in two flat arrays.
//!
//! With a million rules the cost lies in waiting for memory, so a step touches two places at
//! most: a slot of the one table of edges, and the node's record.

mod edges;
mod records;
mod strings;

use std::hash::BuildHasher;
use std::mem;

use foldhash::fast::RandomState;

use edges::Edges;
use records::Records;
pub(super) use records::TrieValue;
pub(super) use strings::{Span, Strings, TrieFull};

/// The number of insertions that are made together, which lets the processor overlap their waits
/// for memory.
const INSERTIONS_PER_BATCH: usize = 32;

/// A node of a trie. Its hash covers all labels from the root, so it is known before any node is
/// read.
#[derive(Clone, Copy)]
pub(super) struct Node {
    id: u32,
    hash: u32,
}

pub(super) const ROOT: Node = Node { id: 0, hash: 0 };

/// A map from sequences of labels to lists of values.
pub(super) struct Trie<T> {
    records: Records,
    /// The edge to each node whose record does not directly follow its parent's.
    edges: Edges,
    hasher: RandomState,
    batch: PendingInserts<T>,
}

/// The insertions that have yet to be made.
struct PendingInserts<T> {
    text: Strings,
    /// Their labels, each with the hash of its node.
    labels: Vec<(Span, u32)>,
    /// Their values, each with the number of its labels.
    values: Vec<(T, usize)>,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self {
            records: Records::with_root(),
            edges: Edges::default(),
            hasher: RandomState::default(),
            batch: PendingInserts::default(),
        }
    }
}

impl<T> Default for PendingInserts<T> {
    fn default() -> Self {
        Self {
            text: Strings::default(),
            labels: Vec::with_capacity(4 * INSERTIONS_PER_BATCH),
            values: Vec::with_capacity(INSERTIONS_PER_BATCH),
        }
    }
}

impl<T: TrieValue> Trie<T> {
    pub(super) fn child(&self, parent: Node, label: &str) -> Option<Node> {
        let hash = self.hash(parent.hash, label);
        Some(Node {
            id: self.find(parent.id, label, hash)?,
            hash,
        })
    }

    pub(super) fn size(&self) -> usize {
        self.records.size() + self.edges.size()
    }

    /// The values on one node, oldest first.
    pub(super) fn values(&self, node: Node) -> impl Iterator<Item = T> {
        self.records.values(node.id)
    }

    /// Adds a value, which may not be found until `flush` has been called.
    pub(super) fn insert<'a>(
        &mut self,
        labels: impl Iterator<Item = &'a str>,
        value: T,
    ) -> Result<(), TrieFull> {
        let (mut hash, mut count) = (ROOT.hash, 0);
        for label in labels {
            (hash, count) = (self.hash(hash, label), count + 1);
            self.batch.labels.push((self.batch.text.push(label)?, hash));
        }
        self.batch.values.push((value, count));
        match self.batch.values.len() {
            INSERTIONS_PER_BATCH => self.flush(),
            _ => Ok(()),
        }
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        let PendingInserts {
            text,
            labels,
            values,
        } = mem::take(&mut self.batch);
        self.edges.warm_up(labels.iter().map(|&(_, hash)| hash));
        let mut labels = labels.into_iter();
        for (value, count) in values {
            let step = |parent, (label, hash)| self.find_or_add(parent, text.get(label), hash);
            let node = labels.by_ref().take(count).try_fold(ROOT.id, step)?;
            // Lists overlap, and a repeat should cost nothing.
            if !self
                .records
                .values(node)
                .take(3)
                .any(|earlier: T| earlier.covers(&value))
            {
                self.records.add_value(node, &value)?;
            }
        }
        Ok(())
    }

    fn find(&self, parent: u32, label: &str, hash: u32) -> Option<u32> {
        match self.records.following_child(parent, label) {
            None if self.records.may_have_other_child(parent, label) => self
                .edges
                .find(hash, |id| self.records.is(id, parent, label)),
            found => found,
        }
    }

    fn find_or_add(&mut self, parent: u32, label: &str, hash: u32) -> Result<u32, TrieFull> {
        if let Some(id) = self.find(parent, label, hash) {
            return Ok(id);
        }
        let (id, follows_parent) = self.records.add_node(parent, label)?;
        if !follows_parent {
            self.edges.add(hash, id);
        }
        Ok(id)
    }

    fn hash(&self, parent_hash: u32, label: &str) -> u32 {
        self.hasher.hash_one((parent_hash, label)) as u32
    }
}
