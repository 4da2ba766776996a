//! Counts by name in bounded memory, which keep the heaviest names of a stream of any length.
//!
//! This is Space-Saving (Metwally, Agrawal and El Abbadi, 2005), with eviction in batches.

use std::cmp::Reverse;
use std::ops::AddAssign;

use foldhash::fast::RandomState;
use hashbrown::HashMap;

/// The limit on one table, in bytes.
const MAX_TABLE_SIZE: usize = 8 << 20;
/// The bytes that a row takes beside its texts, in a table that may be half empty.
const ROW_COST: usize = 256;

/// A table of counts. Once it has been full, a count may be too low, and is never too high.
#[derive(Default)]
pub(super) struct Tally {
    rows: HashMap<String, Row, RandomState>,
    size: usize,
    /// The highest rank that has been evicted. A new name may have had that much before.
    evicted_rank: u64,
}

/// What is counted of one name.
#[derive(Default)]
pub(super) struct Row {
    pub(super) count: Count,
    /// A text that goes with it, such as an example.
    pub(super) note: String,
    /// The most that its weight can be.
    rank: u64,
}

/// Some requests, and their bytes.
#[derive(Clone, Copy, Default)]
pub(super) struct Count {
    pub(super) requests: u64,
    pub(super) bytes: u64,
}

/// What a table is ordered by.
#[derive(Clone, Copy)]
pub(super) enum Weight {
    Requests,
    Bytes,
}

impl Tally {
    /// Adds to the count of a name. Of its notes, the one that sorts last is kept.
    pub(super) fn add(&mut self, name: &str, weight: Weight, count: Count, note: &str) {
        let row = self.rows.entry_ref(name).or_insert_with(|| {
            self.size += ROW_COST + name.len();
            Row {
                rank: self.evicted_rank,
                ..Row::default()
            }
        });
        row.count += count;
        row.rank = row.rank.saturating_add(weight.of(count));
        if note > row.note.as_str() {
            self.size -= row.note.capacity();
            note.clone_into(&mut row.note);
            self.size += row.note.capacity();
        }
        while self.size > MAX_TABLE_SIZE {
            self.evict_lighter_half();
        }
    }

    pub(super) fn is_exact(&self) -> bool {
        self.evicted_rank == 0
    }

    /// The heaviest rows, in that order.
    pub(super) fn top(&self, max_rows: usize, weight: Weight) -> Vec<(&str, &Row)> {
        let mut rows: Vec<_> = self.rows().collect();
        rows.sort_unstable_by_key(|&(name, row)| (Reverse(weight.of(row.count)), name));
        rows.truncate(max_rows);
        rows
    }

    pub(super) fn rows(&self) -> impl Iterator<Item = (&str, &Row)> {
        self.rows.iter().map(|(name, row)| (name.as_str(), row))
    }

    fn evict_lighter_half(&mut self) {
        let mut ranks: Vec<_> = self.rows.values().map(|row| row.rank).collect();
        let middle = ranks.len() / 2;
        let (lighter, &mut median, _) = ranks.select_nth_unstable(middle);
        // Of those that tie with the median, only enough go to make half.
        let mut ties = 1 + lighter.iter().filter(|&&rank| rank == median).count();
        self.rows.retain(|name, row| {
            let is_tie = row.rank == median && ties > 0;
            if is_tie {
                ties -= 1;
            }
            let is_evicted = is_tie || row.rank < median;
            if is_evicted {
                self.size -= ROW_COST + name.len() + row.note.capacity();
            }
            !is_evicted
        });
        self.evicted_rank = self.evicted_rank.max(median).max(1);
    }
}

impl AddAssign for Count {
    fn add_assign(&mut self, more: Self) {
        self.requests = self.requests.saturating_add(more.requests);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

impl Weight {
    fn of(self, count: Count) -> u64 {
        match self {
            Self::Requests => count.requests,
            Self::Bytes => count.bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_rare_names_stays_in_bounds_and_hides_no_heavy_one() {
        let one = |bytes| Count { requests: 1, bytes };
        let mut tally = Tally::default();
        tally.add("early", Weight::Bytes, one(1_000_000), "");
        assert!(tally.is_exact());
        for number in 0..200_000 {
            tally.add(
                &format!("{number:0200}"),
                Weight::Bytes,
                one(1000),
                "a note",
            );
            // Each of its requests is lighter than any other.
            if number >= 100_000 && number % 20 == 0 {
                tally.add("late", Weight::Bytes, one(100), "");
            }
            assert!(tally.rows.len() * (ROW_COST + 200) <= MAX_TABLE_SIZE + 400);
        }
        let rows = tally.top(2, Weight::Bytes);
        let top: Vec<_> = rows
            .iter()
            .map(|(name, row)| (*name, row.count.bytes))
            .collect();
        assert_eq!(top, [("early", 1_000_000), ("late", 500_000)]);
        assert!(!tally.is_exact());
    }
}
