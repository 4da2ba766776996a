//! Counts by name in bounded memory, which keep the heaviest names of a stream of any length.
//!
//! This is Space-Saving (Metwally, Agrawal and El Abbadi, 2005), with eviction in batches.

use foldhash::HashMap;

/// The limit on one table, in bytes.
const MAX_TABLE_SIZE: usize = 8 << 20;
/// The bytes that a row takes beside its texts, in a table that may be half empty.
const ROW_COST: usize = 256;

/// A table of counts. Once it has been full, a count may be too low, and is never too high.
#[derive(Default)]
pub(super) struct Tally {
    rows: HashMap<Box<str>, Row>,
    size: usize,
    /// The highest rank that has been evicted. A new name may have had that much before.
    evicted_rank: u64,
}

/// What is counted of one name.
#[derive(Default)]
pub(super) struct Row {
    pub(super) requests: u64,
    pub(super) bytes: u64,
    /// A text that goes with it, such as an example.
    pub(super) note: String,
    /// The most that its weight can be.
    rank: u64,
}

/// What a table is ordered by.
#[derive(Clone, Copy)]
pub(super) enum Weight {
    Requests,
    Bytes,
}

impl Tally {
    /// Counts a request. Of a name's notes, the one that sorts last is kept.
    pub(super) fn add(&mut self, name: &str, weight: Weight, bytes: u64, note: &str) {
        self.update(name, weight, note, |row| row.count(bytes));
    }

    /// Counts several requests with no bytes.
    pub(super) fn add_requests(&mut self, name: &str, requests: u64, note: &str) {
        let count = |row: &mut Row| row.requests = row.requests.saturating_add(requests);
        self.update(name, Weight::Requests, note, count);
    }

    fn update(&mut self, name: &str, weight: Weight, note: &str, count: impl Fn(&mut Row)) {
        let update = |row: &mut Row| {
            let (weight_before, room_before) = (row.weight(weight), row.note.capacity());
            count(row);
            row.rank = row.rank.saturating_add(row.weight(weight) - weight_before);
            if *note > *row.note {
                note.clone_into(&mut row.note);
            }
            row.note.capacity() - room_before
        };
        self.size += match self.rows.get_mut(name) {
            Some(row) => update(row),
            None => {
                let row = self.rows.entry(name.into()).or_default();
                row.rank = self.evicted_rank;
                ROW_COST + name.len() + update(row)
            }
        };
        while self.size > MAX_TABLE_SIZE {
            self.evict_lighter_half();
        }
    }

    pub(super) fn is_exact(&self) -> bool {
        self.evicted_rank == 0
    }

    pub(super) fn get(&self, name: &str) -> Option<&Row> {
        self.rows.get(name)
    }

    /// The rows, the heaviest first.
    pub(super) fn sorted(&self, weight: Weight) -> Vec<(&str, &Row)> {
        let mut rows = Vec::from_iter(self.rows.iter().map(|(name, row)| (&**name, row)));
        rows.sort_unstable_by_key(|&(name, row)| (u64::MAX - row.weight(weight), name));
        rows
    }

    fn evict_lighter_half(&mut self) {
        let mut ranks = Vec::from_iter(self.rows.values().map(|row| row.rank));
        let middle = ranks.len() / 2;
        let median = *ranks.select_nth_unstable(middle).1;
        // Of those that tie with the median, only enough go to make half.
        let mut ties = ranks
            .iter()
            .take(middle + 1)
            .filter(|&&it| it == median)
            .count();
        self.rows.retain(|name, row| {
            let is_tie = row.rank == median && ties > 0;
            ties -= usize::from(is_tie);
            let goes = is_tie || row.rank < median;
            self.size -= usize::from(goes) * (ROW_COST + name.len() + row.note.capacity());
            !goes
        });
        self.evicted_rank = self.evicted_rank.max(median).max(1);
    }
}

impl Row {
    pub(super) fn count(&mut self, bytes: u64) {
        self.requests = self.requests.saturating_add(1);
        self.bytes = self.bytes.saturating_add(bytes);
    }

    fn weight(&self, weight: Weight) -> u64 {
        match weight {
            Weight::Requests => self.requests,
            Weight::Bytes => self.bytes,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_rare_names_stays_in_bounds_and_hides_no_heavy_one() {
        let mut tally = Tally::default();
        tally.add("early", Weight::Bytes, 1_000_000, "");
        assert!(tally.is_exact());
        for number in 0..200_000 {
            tally.add(&format!("{number:0200}"), Weight::Bytes, 1000, "a note");
            // Each of its requests is lighter than any other.
            if number >= 100_000 && number % 20 == 0 {
                tally.add("late", Weight::Bytes, 100, "");
            }
            assert!(tally.rows.len() * (ROW_COST + 200) <= MAX_TABLE_SIZE + 400);
        }
        let rows = tally.sorted(Weight::Bytes);
        let top = Vec::from_iter(rows.iter().take(2).map(|(name, row)| (*name, row.bytes)));
        assert_eq!(top, [("early", 1_000_000), ("late", 500_000)]);
        assert!(!tally.is_exact());
    }
}
