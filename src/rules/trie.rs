//! A trie from sequences of labels to rules, laid out in two flat arrays.
//!
//! With a million rules the cost lies in waiting for memory, so a step touches two places at
//! most: a slot of the one table of edges, and the node's record. A trie of ordinary structs takes
//! about twice as long to build and to search.

use std::hash::BuildHasher;
use std::ops::Range;
use std::{hint, iter, mem};

use foldhash::fast::RandomState;

use super::file::RuleLocation;
use super::index::HostScope;
use crate::util::mapped;

/// The number of insertions that are made together, which lets the processor overlap their waits
/// for memory.
const INSERTIONS_PER_BATCH: usize = 32;

/// A map from sequences of labels to lists of rules.
#[derive(Default)]
pub(super) struct Trie {
    records: Records,
    hasher: RandomState,
    batch: Batch,
}

/// The insertions that have yet to be made.
#[derive(Default)]
struct Batch {
    text: String,
    /// Where each label lies in the text, and the hash of its node.
    labels: Vec<(Range<usize>, u32)>,
    /// Each rule, and the number of its labels.
    rules: Vec<(StoredRule, usize)>,
}

/// A node of a trie.
#[derive(Clone, Copy)]
pub(super) struct Node {
    id: u32,
    /// It covers all labels from the root, so it is known before any node is read.
    hash: u32,
    /// The offset of the byte that ends its record.
    end: usize,
}

pub(super) const ROOT: Node = Node {
    id: 0,
    hash: 0,
    end: LABEL,
};

/// A rule without its labels.
pub(super) struct StoredRule {
    /// The position of a further test, which the trie's owner keeps.
    pub(super) test: Option<usize>,
    pub(super) source: RuleLocation,
    pub(super) scope: HostScope,
}

/// The error for a trie that has outgrown its offsets, which take 32 bits to save memory.
pub(super) struct TrieFull;

impl Trie {
    pub(super) fn child(&self, parent: Node, label: &str) -> Option<Node> {
        let hash = self.hash(parent.hash, label);
        self.records.find(parent, label, hash)
    }

    /// The rules on one node, oldest first.
    pub(super) fn rules(&self, node: Node) -> impl Iterator<Item = StoredRule> {
        self.records.rules(node)
    }

    pub(super) fn size(&self) -> usize {
        self.records.bytes.len() + size_of_val(&*self.records.edges.slots)
    }

    /// Adds a rule, which may not be found until `flush` has been called.
    pub(super) fn insert<'a>(
        &mut self,
        labels: impl Iterator<Item = &'a str>,
        rule: StoredRule,
    ) -> Result<(), TrieFull> {
        let mut hash = ROOT.hash;
        let mut count = 0;
        for label in labels {
            hash = self.hash(hash, label);
            count += 1;
            let start = self.batch.text.len();
            self.batch.text.push_str(label);
            self.batch.labels.push((start..start + label.len(), hash));
        }
        self.batch.rules.push((rule, count));
        if self.batch.rules.len() == INSERTIONS_PER_BATCH {
            self.flush()?;
        }
        Ok(())
    }

    pub(super) fn flush(&mut self) -> Result<(), TrieFull> {
        for &(_, hash) in &self.batch.labels {
            self.records.edges.prefetch(hash);
        }
        let mut labels = self.batch.labels.drain(..);
        for (rule, count) in self.batch.rules.drain(..) {
            let mut node = ROOT;
            for (range, hash) in labels.by_ref().take(count) {
                let label = self.batch.text.get(range).unwrap_or_default();
                node = self.records.find_or_add(node, label, hash)?;
            }
            self.records.add_rule(node, &rule)?;
        }
        self.batch.text.clear();
        Ok(())
    }

    fn hash(&self, parent_hash: u32, label: &str) -> u32 {
        self.hasher.hash_one((parent_hash, label)) as u32
    }
}

// The fields of a node's record, by their offsets.
const PARENT: usize = 0;
/// The id of its newest rule, or 0 for none.
const NEWEST_RULE: usize = 4;
/// The label runs up to `END` or `END_BEFORE_CHILD`, which UTF-8 never holds.
const LABEL: usize = 8;
const END: u8 = 0xff;
/// It says that the next record is a child of this node.
const END_BEFORE_CHILD: u8 = 0xfe;

// The fields of a rule's record.
/// The id of the node's next rule. The newest leads round to the oldest.
const NEXT: usize = 0;
/// The position of its test counted from one, or 0 for none.
const TEST: usize = 4;
const LINE: usize = 8;
const FILE: usize = 12;
const SCOPE: usize = 14;

/// The bytes that are reserved after a node, so that its first rules need not grow the array.
const ROOM_FOR_RULES: usize = 64;

/// A trie's nodes and rules, as records in one array. A record's id is its offset.
///
/// What one rule adds lies together, so it mostly comes with one cache miss.
struct Records {
    bytes: Vec<u8>,
    /// The edge to each node whose record does not directly follow its parent's.
    edges: Edges,
}

impl Default for Records {
    fn default() -> Self {
        let mut root = vec![0; LABEL];
        root.push(END);
        Self {
            bytes: root,
            edges: Edges::default(),
        }
    }
}

impl Records {
    fn find(&self, parent: Node, label: &str, hash: u32) -> Option<Node> {
        let is_wanted = |id| {
            let after_label = self.at(id, LABEL).strip_prefix(label.as_bytes());
            matches!(after_label, Some([END | END_BEFORE_CHILD, ..]))
                && self.number(id, PARENT) == Some(parent.id)
        };
        let next = offset(parent.end + 1).ok()?;
        let id = if self.bytes.get(parent.end) == Some(&END_BEFORE_CHILD) && is_wanted(next) {
            next
        } else {
            self.edges.find(hash, is_wanted)?
        };
        let end = id as usize + LABEL + label.len();
        Some(Node { id, hash, end })
    }

    fn find_or_add(&mut self, parent: Node, label: &str, hash: u32) -> Result<Node, TrieFull> {
        if let Some(node) = self.find(parent, label, hash) {
            return Ok(node);
        }
        let id = offset(self.bytes.len())?;
        if self.bytes.len() == parent.end + 1 {
            // The parent is the last record, so its first child follows it and needs no edge.
            self.bytes.pop();
            self.bytes.push(END_BEFORE_CHILD);
        } else {
            self.edges.add(hash, id);
        }
        mapped::reserve(&mut self.bytes, LABEL + label.len() + ROOM_FOR_RULES);
        self.bytes.extend(parent.id.to_ne_bytes());
        self.bytes.extend([0; LABEL - NEWEST_RULE]);
        self.bytes.extend_from_slice(label.as_bytes());
        let end = self.bytes.len();
        self.bytes.push(END);
        Ok(Node { id, hash, end })
    }

    fn add_rule(&mut self, node: Node, rule: &StoredRule) -> Result<(), TrieFull> {
        // Lists overlap, and a repeat should cost nothing.
        let covers_it = |earlier: StoredRule| earlier.test.is_none() && earlier.scope == rule.scope;
        if self.rules(node).take(3).any(covers_it) {
            return Ok(());
        }
        let id = offset(self.bytes.len())?;
        let test = offset(rule.test.map_or(0, |position| position + 1))?;
        let (oldest, newest) = self.oldest_and_newest(node).unwrap_or((id, id));
        self.bytes.extend(oldest.to_ne_bytes());
        self.bytes.extend(test.to_ne_bytes());
        self.bytes.extend(rule.source.line.to_ne_bytes());
        self.bytes.extend(rule.source.file.to_ne_bytes());
        self.bytes.push(rule.scope as u8);
        self.set_number(newest, NEXT, id)?;
        self.set_number(node.id, NEWEST_RULE, id)
    }

    fn rules(&self, node: Node) -> impl Iterator<Item = StoredRule> {
        let (oldest, newest) = self.oldest_and_newest(node).unzip();
        let ids = iter::successors(oldest, move |&id| {
            if Some(id) == newest {
                return None;
            }
            self.number(id, NEXT)
        });
        ids.filter_map(|id| self.rule(id))
    }

    fn rule(&self, id: u32) -> Option<StoredRule> {
        let line = self.number(id, LINE)?;
        let file = u16::from_ne_bytes(*self.at(id, FILE).first_chunk()?);
        Some(StoredRule {
            test: (self.number(id, TEST)? as usize).checked_sub(1),
            source: RuleLocation { file, line },
            scope: HostScope::from_repr(*self.at(id, SCOPE).first()?)?,
        })
    }

    /// The ids of a node's first and last rules, if it has any.
    fn oldest_and_newest(&self, node: Node) -> Option<(u32, u32)> {
        let newest = self.number(node.id, NEWEST_RULE).filter(|&id| id != 0)?;
        Some((self.number(newest, NEXT)?, newest))
    }

    fn number(&self, id: u32, field: usize) -> Option<u32> {
        Some(u32::from_ne_bytes(*self.at(id, field).first_chunk()?))
    }

    fn set_number(&mut self, id: u32, field: usize, number: u32) -> Result<(), TrieFull> {
        let rest = self.bytes.get_mut(id as usize + field..);
        *rest.and_then(<[u8]>::first_chunk_mut).ok_or(TrieFull)? = number.to_ne_bytes();
        Ok(())
    }

    fn at(&self, id: u32, field: usize) -> &[u8] {
        self.bytes.get(id as usize + field..).unwrap_or_default()
    }
}

fn offset(length: usize) -> Result<u32, TrieFull> {
    u32::try_from(length).map_err(|_| TrieFull)
}

/// A hash table from a node's hash to its id, with linear probing.
///
/// With hashbrown's table the peak of memory is a fifth higher, since that holds two copies of itself
/// while it grows. Nor can it be told which keys are coming.
#[derive(Default)]
struct Edges {
    /// The slots, roughly in the order of their hashes. A probe that passes the end adds one.
    slots: Vec<Edge>,
    /// How many of the slots a hash can point to.
    homes: usize,
    count: usize,
}

/// A slot of the table. It is empty if the id is 0, which is the root's, as no edge leads there.
#[derive(Clone, Copy, Default)]
struct Edge {
    hash: u32,
    id: u32,
}

impl Edges {
    fn find(&self, hash: u32, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        let slots = self.slots.get(self.home(hash)..)?;
        let mut taken = slots.iter().take_while(|slot| slot.id != 0);
        let edge = taken.find(|slot| slot.hash == hash && is_wanted(slot.id))?;
        Some(edge.id)
    }

    fn add(&mut self, hash: u32, id: u32) {
        self.count += 1;
        if self.count * 4 > self.homes * 3 {
            self.grow();
        }
        self.place(Edge { hash, id });
    }

    /// Brings the first eight slots of a probe into the processor's cache. Nothing waits for these
    /// reads, so those of several calls overlap.
    fn prefetch(&self, hash: u32) {
        let home = self.home(hash);
        hint::black_box(self.slots.get(home).copied());
        hint::black_box(self.slots.get(home + 7).copied());
    }

    /// Grows the table in place. It goes from the end, so that nearly every edge moves into the
    /// part that is done.
    fn grow(&mut self) {
        let old_length = self.slots.len();
        self.homes = (self.homes + self.homes / 2).max(16);
        let new_length = self.homes.max(old_length);
        mapped::reserve(&mut self.slots, new_length - old_length);
        self.slots.resize(new_length, Edge::default());
        let mut stragglers = Vec::new();
        for index in (0..old_length).rev() {
            match self.slots.get_mut(index).map(mem::take) {
                None | Some(Edge { id: 0, .. }) => {}
                Some(edge) if self.home(edge.hash) >= index => self.place(edge),
                Some(edge) => stragglers.push(edge),
            }
        }
        for edge in stragglers {
            self.place(edge);
        }
    }

    fn place(&mut self, new: Edge) {
        let home = self.home(new.hash);
        match self.slots.iter_mut().skip(home).find(|slot| slot.id == 0) {
            Some(empty) => *empty = new,
            None => self.slots.push(new),
        }
    }

    fn home(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.homes as u64) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::util::seeded_cases(200))]

        #[test]
        fn every_edge_survives_growth_and_collisions(
            hashes in prop::collection::vec(prop_oneof![any::<u32>(), 0..4_u32, u32::MAX - 4..], 0..400),
        ) {
            let mut edges = Edges::default();
            for (id, &hash) in (1..).zip(&hashes) {
                edges.add(hash, id);
            }
            for (id, &hash) in (1..).zip(&hashes) {
                prop_assert_eq!(edges.find(hash, |found| found == id), Some(id));
                prop_assert_eq!(edges.find(hash ^ 1, |found| found == id), None);
            }
        }
    }
}
