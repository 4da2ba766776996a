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
    queues: Queues,
    /// The hashes of the keys that have left: the newer generation, and the older.
    ghosts: [HashSet<u32>; 2],
}

/// A value, and its standing.
struct Node<V> {
    value: V,
    place: Place,
    uses: u8,
}

/// Where a key stands in the queues, and what it weighs there.
#[derive(Clone, Copy)]
struct Place {
    is_main: bool,
    turn: u64,
    weight: usize,
}

/// The two queues, and the last turn that was given out.
#[derive(Default)]
struct Queues {
    small: Queue,
    main: Queue,
    turn: u64,
}

/// Keys by their turn, and their weight in all.
#[derive(Default)]
struct Queue {
    keys: BTreeMap<u64, CacheKey>,
    weight: usize,
}

impl<V> S3Fifo<V> {
    pub(super) fn new() -> Self {
        Self {
            nodes: HashMap::default(),
            queues: Queues::default(),
            ghosts: Default::default(),
        }
    }

    pub(super) fn weight(&self) -> usize {
        self.queues.small.weight + self.queues.main.weight
    }

    /// The value under a key. If this `is_use`, the value is kept the longer.
    pub(super) fn get(&mut self, key: &str, is_use: bool) -> Option<&V> {
        let node = self.nodes.get_mut(key)?;
        node.uses = MAX_USES.min(node.uses + u8::from(is_use));
        Some(&node.value)
    }

    /// Gives the value that it replaces.
    pub(super) fn insert(&mut self, key: CacheKey, value: V, weight: usize) -> Option<V> {
        // The old key goes too, since its memory is counted with the old value.
        let (replaced, ghost) = (self.remove(&key), self.ghost_of(&key));
        let has_returned = self.ghosts.iter().any(|ghosts| ghosts.contains(&ghost));
        let place = self.queues.push(key.clone(), has_returned, weight);
        let uses = 0;
        self.nodes.insert(key, Node { value, place, uses }.into());
        replaced
    }

    pub(super) fn remove(&mut self, key: &str) -> Option<V> {
        let (node, ghost) = (self.nodes.remove(key)?, self.ghost_of(key));
        self.queues.take(node.place);
        let [newer, older] = &mut self.ghosts;
        if newer.len() > GHOSTS_PER_KEY * self.nodes.len() {
            *older = mem::take(newer);
        }
        newer.insert(ghost);
        Some(node.value)
    }

    /// Removes the value that is least likely to be wanted again.
    pub(super) fn evict(&mut self) -> Option<V> {
        for _ in 0..MAX_SAVED {
            let key = self.queues.next()?.clone();
            let node = self.nodes.get_mut(&key)?;
            if node.uses == 0 {
                break;
            }
            node.uses -= 1;
            self.queues.take(node.place);
            node.place = self.queues.push(key, true, node.place.weight);
        }
        self.remove(&self.queues.next()?.clone())
    }

    fn ghost_of(&self, key: &str) -> u32 {
        self.nodes.hasher().hash_one(key) as u32
    }
}

impl Queues {
    /// The key whose turn it is to be evicted or saved.
    fn next(&self) -> Option<&CacheKey> {
        let Self { small, main, .. } = self;
        let is_over_share = small.weight > (small.weight + main.weight) / SMALL_SHARE;
        match is_over_share || main.keys.is_empty() {
            true => small.keys.values().next(),
            false => main.keys.values().next(),
        }
    }

    fn push(&mut self, key: CacheKey, is_main: bool, weight: usize) -> Place {
        self.turn += 1;
        let (turn, queue) = (self.turn, self.queue(is_main));
        queue.keys.insert(turn, key);
        queue.weight += weight;
        Place {
            is_main,
            turn,
            weight,
        }
    }

    fn take(&mut self, place: Place) {
        let queue = self.queue(place.is_main);
        queue.keys.remove(&place.turn);
        queue.weight -= place.weight;
    }

    fn queue(&mut self, is_main: bool) -> &mut Queue {
        match is_main {
            true => &mut self.main,
            false => &mut self.small,
        }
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
        let is_hit = cache.get(&key, true).is_some();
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
        let hits = Vec::from_iter((0..20 * popular.len()).map(|_| {
            (0..4).for_each(|_| assert!(!ask(cache, random.usize(1 << 20..))));
            ask(cache, random.usize(popular.clone()))
        }));
        hits.iter().rev().take(100).filter(|&&hit| hit).count()
    }

    #[test]
    fn a_popular_set_outlasts_a_crawl_and_gives_way_to_the_next() {
        let mut cache = S3Fifo::new();
        for popular in [0..800, 800..1600, 1600..1700] {
            assert!(hits_in_a_crawl(&mut cache, popular) >= 99);
        }
        let ghosts = cache.ghosts.each_ref().map(HashSet::len);
        assert!(
            ghosts
                .iter()
                .all(|&count| count <= GHOSTS_PER_KEY * CAPACITY)
        );
    }

    #[test]
    fn a_value_that_is_renewed_stays_through_a_crawl() {
        let mut cache = S3Fifo::new();
        let key = "0";
        ask(&mut cache, 0);
        cache.remove(key);
        cache.insert(key.into(), (), 1);
        (1..10 * CAPACITY).for_each(|name| _ = ask(&mut cache, name));
        assert!(ask(&mut cache, 0));
    }

    #[test]
    fn one_eviction_moves_a_bounded_number_of_keys() {
        let mut cache = S3Fifo::new();
        (0..2 * CAPACITY).for_each(|turn| _ = ask(&mut cache, turn / 2));
        cache.evict().unwrap();
        assert_eq!(cache.queues.main.keys.len(), MAX_SAVED);
    }

    proptest! {
        #![proptest_config(crate::util::seeded::cases(256))]

        #[test]
        fn every_value_comes_out_once_and_its_weight_with_it(
            steps in prop::collection::vec((0..4, 0..8_u8, 0..50_usize), 0..100),
        ) {
            let (mut cache, mut model) = (S3Fifo::new(), HashMap::default());
            let draining = [(3, 0, 0); 9];
            for (step, name, weight) in steps.into_iter().chain(draining) {
                match step {
                    0 => prop_assert_eq!(cache.get(&name.to_string(), true), model.get(&name)),
                    1 => prop_assert_eq!(cache.insert(name.to_string().into(), (name, weight), weight), model.insert(name, (name, weight))),
                    2 => prop_assert_eq!(cache.remove(&name.to_string()), model.remove(&name)),
                    _ => match cache.evict() {
                        Some(value) => prop_assert_eq!(model.remove(&value.0), Some(value)),
                        None => prop_assert!(model.is_empty()),
                    },
                }
                prop_assert_eq!(cache.weight(), model.values().map(|value| value.1).sum::<usize>());
            }
            prop_assert!(cache.queues.next().is_none());
        }
    }
}
