//! A trie's nodes and values, as records in one array. A record's id is its offset.
//!
//! What one rule adds lies together, so it mostly comes with one cache miss.

use std::iter;

use super::strings::{TrieFull, offset};
use crate::util::mapped;

// The layout of a node's record.
/// The offset of the parent's id.
const PARENT: usize = 0;
/// The offset of the newest value's id, which is 0 for none.
const NEWEST_VALUE: usize = 4;
/// The offset of one byte: `CHILD_FOLLOWS`, and a bit for how each other child's label starts.
const CHILDREN: usize = 8;
/// The offset of the label, which runs up to `END_OF_LABEL`.
const LABEL: usize = 9;

// The layout of a value's record.
/// The offset of the id of the node's next value. The newest leads round to the oldest.
const NEXT: usize = 0;
/// The offset of the value's own bytes.
const CONTENT: usize = 4;

/// The bytes that are reserved after a node, so that its first values need not grow the array.
const ROOM_FOR_VALUES: usize = 64;

/// The byte that ends a label. UTF-8 never holds it.
const END_OF_LABEL: u8 = 0xff;
/// The bit that says that the next record is a child of this node.
const CHILD_FOLLOWS: u8 = 1 << 7;

/// A value that a trie can store as bytes.
pub(in crate::rules) trait TrieValue: Sized {
    fn write(&self, bytes: &mut Vec<u8>);

    /// Reads a value from the start of `bytes`.
    fn read(bytes: &[u8]) -> Option<Self>;

    /// Whether a later value on the same node would add nothing.
    fn covers(&self, later: &Self) -> bool;
}

/// The array of a trie's records.
pub(super) struct Records {
    bytes: Vec<u8>,
    /// The node that the array ends in, if it does.
    last_node: Option<u32>,
}

impl Records {
    pub(super) fn with_root() -> Self {
        Self {
            bytes: vec![0; LABEL],
            last_node: None,
        }
    }

    pub(super) fn size(&self) -> usize {
        self.bytes.len()
    }

    /// Adds a node. Gives its id, and whether `following_child` finds it.
    pub(super) fn add_node(&mut self, parent: u32, label: &str) -> Result<(u32, bool), TrieFull> {
        let id = offset(self.bytes.len())?;
        mapped::reserve(&mut self.bytes, LABEL + label.len() + ROOM_FOR_VALUES);
        self.bytes.extend(parent.to_ne_bytes());
        self.bytes.extend([0; LABEL - NEWEST_VALUE]);
        self.bytes.extend_from_slice(label.as_bytes());
        self.bytes.push(END_OF_LABEL);
        let follows = self.last_node.replace(id) == Some(parent);
        let children = self
            .bytes
            .get_mut(parent as usize + CHILDREN)
            .ok_or(TrieFull)?;
        *children |= if follows {
            CHILD_FOLLOWS
        } else {
            bit_for(label)
        };
        Ok((id, follows))
    }

    pub(super) fn add_value(&mut self, node: u32, value: &impl TrieValue) -> Result<(), TrieFull> {
        let id = offset(self.bytes.len())?;
        let newest = self.newest_value(node);
        let oldest = newest.and_then(|newest| self.number(newest, NEXT));
        self.bytes.extend(oldest.unwrap_or(id).to_ne_bytes());
        value.write(&mut self.bytes);
        self.last_node = None;
        self.set_number(newest.unwrap_or(id), NEXT, id)?;
        self.set_number(node, NEWEST_VALUE, id)
    }

    pub(super) fn is(&self, id: u32, parent: u32, label: &str) -> bool {
        let after_label = self.at(id, LABEL).strip_prefix(label.as_bytes());
        after_label.and_then(<[u8]>::first) == Some(&END_OF_LABEL)
            && self.number(id, PARENT) == Some(parent)
    }

    /// The child with this label, if it is the very next record.
    pub(super) fn following_child(&self, parent: u32, label: &str) -> Option<u32> {
        let (children, own_label) = self.at(parent, CHILDREN).split_first()?;
        if children & CHILD_FOLLOWS == 0 {
            return None;
        }
        let length = own_label.iter().position(|&byte| byte == END_OF_LABEL)?;
        let next = offset(parent as usize + LABEL + length + 1).ok()?;
        self.is(next, parent, label).then_some(next)
    }

    pub(super) fn may_have_other_child(&self, parent: u32, label: &str) -> bool {
        let children = self.at(parent, CHILDREN).first();
        children.is_some_and(|children| children & bit_for(label) != 0)
    }

    /// A node's values, oldest first.
    pub(super) fn values<T: TrieValue>(&self, node: u32) -> impl Iterator<Item = T> {
        let newest = self.newest_value(node);
        let oldest = newest.and_then(|newest| self.number(newest, NEXT));
        let after = move |&id: &u32| self.number(id, NEXT).filter(|_| Some(id) != newest);
        iter::successors(oldest, after).filter_map(|id| T::read(self.at(id, CONTENT)))
    }

    fn newest_value(&self, node: u32) -> Option<u32> {
        self.number(node, NEWEST_VALUE).filter(|&id| id != 0)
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

/// The bit for a child's label. `/` has one of its own, since every search asks every domain for
/// it.
fn bit_for(label: &str) -> u8 {
    match label.as_bytes() {
        [b'/', ..] | [] => 1 << 6,
        [first, ..] => 1 << (first % 6),
    }
}
