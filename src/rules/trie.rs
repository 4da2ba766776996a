//! A trie over text labels, laid out in a few flat arrays.
//!
//! A node with a map of its own would cost over a hundred bytes. Here it costs sixteen
//! and its label, and one hash table holds every edge.

use std::hash::BuildHasher;
use std::iter;
use std::num::NonZeroU32;

use foldhash::fast::RandomState;
use hashbrown::HashTable;

/// An array has outgrown its 32-bit offsets.
#[derive(Debug)]
pub(super) struct Full;

/// Many short strings in one allocation.
#[derive(Default)]
pub(super) struct Strings(String);

#[derive(Clone, Copy, Default)]
pub(super) struct Span {
    start: u32,
    end: u32,
}

impl Strings {
    pub(super) fn push(&mut self, text: &str) -> Result<Span, Full> {
        let start = offset(self.0.len())?;
        let end = offset(self.0.len() + text.len())?;
        self.0.push_str(text);
        Ok(Span { start, end })
    }

    pub(super) fn get(&self, span: Span) -> &str {
        let range = span.start as usize..span.end as usize;
        self.0.get(range).unwrap_or_default()
    }
}

#[derive(Clone, Copy, Default, PartialEq, Hash)]
pub(super) struct NodeId(u32);

pub(super) const ROOT: NodeId = NodeId(0);

/// A place in `Trie::values`, counted from one.
type Link = Option<NonZeroU32>;

#[derive(Default)]
struct Node {
    parent: NodeId,
    label: Span,
    newest_value: Link,
}

pub(super) struct Trie<T> {
    nodes: Vec<Node>,
    labels: Strings,
    /// Every node but the root, found by its parent and label. The hash is kept so that
    /// the table can grow without visiting each node.
    edges: HashTable<(u32, NodeId)>,
    /// Each value, and the one before it on the same node.
    values: Vec<(T, Link)>,
    hasher: RandomState,
}

impl<T> Default for Trie<T> {
    fn default() -> Self {
        Self {
            nodes: vec![Node::default()],
            labels: Strings::default(),
            edges: HashTable::new(),
            values: Vec::new(),
            hasher: RandomState::default(),
        }
    }
}

impl<T> Trie<T> {
    pub(super) fn child(&self, parent: NodeId, label: &str) -> Option<NodeId> {
        let hash = self.hash(parent, label);
        let is_wanted = |node: &Node| node.parent == parent && self.labels.get(node.label) == label;
        let edge = self.edges.find(widen(hash), |&(other, id)| {
            other == hash && self.node(id).is_some_and(is_wanted)
        });
        edge.map(|&(_, id)| id)
    }

    pub(super) fn insert<'a>(
        &mut self,
        labels: impl Iterator<Item = &'a str>,
        value: T,
    ) -> Result<(), Full> {
        let mut id = ROOT;
        for label in labels {
            id = match self.child(id, label) {
                Some(child) => child,
                None => self.add_child(id, label)?,
            };
        }
        let link = NonZeroU32::new(offset(self.values.len() + 1)?);
        let node = self.nodes.get_mut(id.0 as usize).ok_or(Full)?;
        self.values.push((value, node.newest_value));
        node.newest_value = link;
        Ok(())
    }

    /// The values on one node, newest first.
    pub(super) fn values(&self, id: NodeId) -> impl Iterator<Item = &T> {
        let follow = |link: Link| self.values.get(link?.get() as usize - 1);
        let newest = self.node(id).and_then(|node| follow(node.newest_value));
        iter::successors(newest, move |(_, older)| follow(*older)).map(|(value, _)| value)
    }

    fn add_child(&mut self, parent: NodeId, label: &str) -> Result<NodeId, Full> {
        let id = NodeId(offset(self.nodes.len())?);
        let hash = self.hash(parent, label);
        let label = self.labels.push(label)?;
        self.nodes.push(Node {
            parent,
            label,
            newest_value: None,
        });
        self.edges
            .insert_unique(widen(hash), (hash, id), |&(hash, _)| widen(hash));
        Ok(id)
    }

    fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.get(id.0 as usize)
    }

    fn hash(&self, parent: NodeId, label: &str) -> u32 {
        self.hasher.hash_one((parent, label)) as u32
    }
}

/// The table takes a bucket from the low bits of a hash, and a tag from the high ones.
fn widen(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

fn offset(length: usize) -> Result<u32, Full> {
    u32::try_from(length).map_err(|_| Full)
}
