//! A hash table from a node's hash to its id, with linear probing.
//!
//! A general table would not do. It holds two copies of itself while it grows, takes two
//! cache misses for a key, and cannot be told which keys are coming.

use std::{hint, mem};

use crate::util::mapped;

/// The table of a trie's edges.
#[derive(Default)]
pub(super) struct Edges {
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
    pub(super) fn find(&self, hash: u32, is_wanted: impl Fn(u32) -> bool) -> Option<u32> {
        let mut taken = self
            .slots
            .get(self.home(hash)..)?
            .iter()
            .take_while(|slot| slot.id != 0);
        Some(
            taken
                .find(|slot| slot.hash == hash && is_wanted(slot.id))?
                .id,
        )
    }

    pub(super) fn size(&self) -> usize {
        size_of_val(&*self.slots)
    }

    pub(super) fn add(&mut self, hash: u32, id: u32) {
        self.count += 1;
        if self.count * 4 > self.homes * 3 {
            self.grow();
        }
        self.index(Edge { hash, id });
    }

    /// Prefetches slots into the CPU's cache. These reads overlap, unlike those of `add`.
    pub(super) fn warm_up(&self, hashes: impl Iterator<Item = u32>) {
        let id_at = |index: usize| self.slots.get(index).map_or(0, |slot| slot.id);
        let homes = hashes.map(|hash| self.home(hash));
        hint::black_box(homes.fold(0, |all, home| all | id_at(home) | id_at(home + 7)));
    }

    /// Grows the table in place. It goes from the end, so that nearly every edge moves into the
    /// part that is done.
    fn grow(&mut self) {
        let old_length = self.slots.len();
        self.homes = (self.homes + self.homes / 2).max(16);
        mapped::reserve(&mut self.slots, self.homes.saturating_sub(old_length));
        self.slots
            .resize(self.homes.max(old_length), Edge::default());
        let mut stragglers = Vec::new();
        for index in (0..old_length).rev() {
            match self.slots.get_mut(index).map(mem::take) {
                None | Some(Edge { id: 0, .. }) => {}
                Some(slot) if self.home(slot.hash) >= index => self.index(slot),
                Some(slot) => stragglers.push(slot),
            }
        }
        stragglers.into_iter().for_each(|slot| self.index(slot));
    }

    fn index(&mut self, new: Edge) {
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
        #![proptest_config(crate::util::seeded::cases(200))]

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
