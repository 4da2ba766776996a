//! A map that knows what to evict, by S3-FIFO (Yang and others, SOSP 2023), so that a crawl cannot
//! flush it.
//!
//! A new key enters a small queue, and leaves it for the main one only if it was used there. A key
//! that has left the map lingers as a ghost, and goes straight to the main queue if it returns.
//!
//! The crates for this evict down to a fixed weight on insertion. The store has to evict one value
//! at a time, before a body arrives, and for as long as clients keep the evicted ones alive.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::mem;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

/// The key of an entry: its URL.
pub(crate) type CacheKey = Arc<str>;

/// The small queue's part of the weight, as a divisor.
const SMALL_SHARE: usize = 10;
/// The limit on the uses that count. Each saves a value from one eviction.
const MAX_USES: u8 = 3;
/// The limit on the values that one eviction saves, since it runs under the cache's lock.
const MAX_SAVED: usize = 256;
/// The ghosts in one generation, for each key in the map. With fewer, a crawl makes a popular
/// image miss several times before it is kept.
const GHOSTS_PER_KEY: usize = 4;

/// Weighted values by key.
pub(super) struct S3Fifo<V> {
    /// Boxed, since the table keeps its size when many small entries give way to a few large ones.
    nodes: HashMap<CacheKey, Box<Node<V>>>,
    small: Queue,
    main: Queue,
    /// The hashes of the keys that have left, in two generations.
    ghosts: HashSet<u32>,
    older_ghosts: HashSet<u32>,
}

/// A value, and where its key stands in the queues.
struct Node<V> {
    value: V,
    weight: usize,
    uses: u8,
    is_main: bool,
    turn: u64,
}

/// Keys by their turn, and their weight in all.
#[derive(Default)]
struct Queue {
    keys: BTreeMap<u64, CacheKey>,
    weight: usize,
    last_turn: u64,
}

impl<V> S3Fifo<V> {
    pub(super) fn new() -> Self {
        Self {
            nodes: HashMap::default(),
            small: Queue::default(),
            main: Queue::default(),
            ghosts: HashSet::default(),
            older_ghosts: HashSet::default(),
        }
    }

    pub(super) fn weight(&self) -> usize {
        self.small.weight + self.main.weight
    }

    /// The value under a key, which this use keeps the longer.
    pub(super) fn get(&mut self, key: &str) -> Option<&V> {
        let node = self.nodes.get_mut(key)?;
        node.uses = MAX_USES.min(node.uses + 1);
        Some(&node.value)
    }

    pub(super) fn peek(&self, key: &str) -> Option<&V> {
        Some(&self.nodes.get(key)?.value)
    }

    /// Gives the value that it replaces.
    pub(super) fn insert(&mut self, key: CacheKey, value: V, weight: usize) -> Option<V> {
        // The old key goes too, since its memory is counted with the old value.
        let replaced = self.remove(&key);
        let ghost = self.ghost_of(&key);
        let is_main = self.ghosts.contains(&ghost) || self.older_ghosts.contains(&ghost);
        let node = Node {
            value,
            weight,
            uses: 0,
            is_main,
            turn: self.queue(is_main).push(key.clone(), weight),
        };
        self.nodes.insert(key, node.into());
        replaced
    }

    pub(super) fn remove(&mut self, key: &str) -> Option<V> {
        let node = self.nodes.remove(key)?;
        self.queue(node.is_main).remove(node.turn, node.weight);
        if self.ghosts.len() > GHOSTS_PER_KEY * self.nodes.len() {
            self.older_ghosts = mem::take(&mut self.ghosts);
        }
        self.ghosts.insert(self.ghost_of(key));
        Some(node.value)
    }

    /// Removes the value that is least likely to be wanted again.
    pub(super) fn evict(&mut self) -> Option<V> {
        for _ in 0..MAX_SAVED {
            let key = self.next_key()?;
            let node = self.nodes.get_mut(&key)?;
            if node.uses == 0 {
                break;
            }
            node.uses -= 1;
            if node.is_main {
                self.main.remove(node.turn, node.weight);
            } else {
                self.small.remove(node.turn, node.weight);
            }
            node.is_main = true;
            node.turn = self.main.push(key, node.weight);
        }
        self.remove(&self.next_key()?)
    }

    /// The key whose turn it is to be evicted or saved.
    fn next_key(&self) -> Option<CacheKey> {
        if self.small.weight > self.weight() / SMALL_SHARE || self.main.keys.is_empty() {
            return self.small.keys.values().next().cloned();
        }
        self.main.keys.values().next().cloned()
    }

    fn queue(&mut self, is_main: bool) -> &mut Queue {
        if is_main {
            &mut self.main
        } else {
            &mut self.small
        }
    }

    fn ghost_of(&self, key: &str) -> u32 {
        self.nodes.hasher().hash_one(key) as u32
    }
}

impl Queue {
    /// Adds a key at the end, and gives its turn.
    fn push(&mut self, key: CacheKey, weight: usize) -> u64 {
        self.last_turn += 1;
        self.keys.insert(self.last_turn, key);
        self.weight += weight;
        self.last_turn
    }

    fn remove(&mut self, turn: u64, weight: usize) {
        self.keys.remove(&turn);
        self.weight -= weight;
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    const CAPACITY: usize = 1000;

    /// Asks a cache of `CAPACITY` values for one. True for a hit.
    fn ask(cache: &mut S3Fifo<()>, name: usize) -> bool {
        let key = name.to_string();
        let is_hit = cache.get(&key).is_some();
        if !is_hit {
            if cache.weight() == CAPACITY {
                cache.evict().unwrap();
            }
            cache.insert(key.into(), (), 1);
        }
        is_hit
    }

    /// The hits of a hundred popular requests, once four times as many for one-time keys have made
    /// the cache settle.
    fn hits_in_a_crawl(cache: &mut S3Fifo<()>, popular: std::ops::Range<usize>) -> usize {
        let mut random = fastrand::Rng::with_seed(popular.start as u64);
        let mut hits = Vec::new();
        for _ in 0..20 * popular.len() {
            for _ in 0..4 {
                assert!(!ask(cache, random.usize(1 << 20..)));
            }
            hits.push(ask(cache, random.usize(popular.clone())));
        }
        hits.iter().rev().take(100).filter(|&&hit| hit).count()
    }

    #[test]
    fn a_popular_set_outlasts_a_crawl_and_gives_way_to_the_next() {
        let mut cache = S3Fifo::new();
        for popular in [0..800, 800..1600, 1600..1700] {
            assert!(hits_in_a_crawl(&mut cache, popular) >= 99);
        }
        assert!(cache.ghosts.len() <= GHOSTS_PER_KEY * CAPACITY);
        assert!(cache.older_ghosts.len() <= GHOSTS_PER_KEY * CAPACITY);
    }

    #[test]
    fn a_value_that_is_renewed_stays_through_a_crawl() {
        let mut cache = S3Fifo::new();
        let key = "0";
        ask(&mut cache, 0);
        cache.remove(key);
        cache.insert(key.into(), (), 1);
        for name in 1..10 * CAPACITY {
            ask(&mut cache, name);
        }
        assert!(ask(&mut cache, 0));
    }

    #[test]
    fn one_eviction_moves_a_bounded_number_of_keys() {
        let mut cache = S3Fifo::new();
        for turn in 0..2 * CAPACITY {
            ask(&mut cache, turn / 2);
        }
        cache.evict().unwrap();
        assert_eq!(cache.main.keys.len(), MAX_SAVED);
    }

    proptest! {
        #![proptest_config(crate::util::seeded_cases(256))]

        #[test]
        fn every_value_comes_out_once_and_its_weight_with_it(
            steps in prop::collection::vec((0..4, 0..8_u8, 0..50_usize), 0..100),
        ) {
            let mut cache = S3Fifo::new();
            let mut model = HashMap::default();
            let draining = [(3, 0, 0); 9];
            for (step, name, weight) in steps.into_iter().chain(draining) {
                match step {
                    0 => prop_assert_eq!(cache.get(&name.to_string()), model.get(&name)),
                    1 => prop_assert_eq!(cache.insert(name.to_string().into(), (name, weight), weight), model.insert(name, (name, weight))),
                    2 => prop_assert_eq!(cache.remove(&name.to_string()), model.remove(&name)),
                    _ => match cache.evict() {
                        Some(value) => prop_assert_eq!(model.remove(&value.0), Some(value)),
                        None => prop_assert!(model.is_empty()),
                    },
                }
                prop_assert_eq!(cache.weight(), model.values().map(|value| value.1).sum::<usize>());
            }
            prop_assert!(cache.next_key().is_none());
        }
    }
}
