//! Finds the row that may hold a message id, in eight bytes per id.
//!
//! Every replica derives this index from the rows that it applies, so a new leader has it at once. It gives hints
//! only: the row has the last word. A hint may therefore be added for a write that never commits.

use hashbrown::HashTable;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{
    Damage, ids, keys,
    rows::{Change, Key},
};

/// Tables grow and are swept one at a time, which keeps each pause short.
const SHARDS: usize = 64;
/// One shard is swept each time this many rows have left the window.
const ROWS_PER_SWEEP: u64 = 16;
/// A rebuilt table has at least one part in this many to spare.
const SPARE_SHARE: usize = 64;

#[derive(Clone, Copy, PartialEq)]
struct Hint {
    fingerprint: u32,
    /// The low bits of the row's number. A window never has anywhere near 2^31 rows.
    row: u32,
}

impl Hint {
    fn hash(&self) -> u64 {
        u64::from(self.fingerprint).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// How far its row lies beyond `first_row`, unless it lies before.
    fn rows_after(&self, first_row: u64) -> Option<u64> {
        u64::try_from(self.row.wrapping_sub(first_row as u32).cast_signed()).ok()
    }
}

/// A table with room for a little more. Left to itself, one that tombstones have filled would double in size.
fn rebuilt(full: &HashTable<Hint>) -> HashTable<Hint> {
    let mut table = HashTable::with_capacity(full.len() + full.len() / SPARE_SHARE + 1);
    for hint in full {
        table.insert_unique(hint.hash(), *hint, Hint::hash);
    }
    table
}

pub struct IdIndex {
    seed: u64,
    shards: Vec<HashTable<Hint>>,
    highest_row: u64,
}

impl IdIndex {
    /// A secret `seed` keeps clients from choosing ids that collide. It has no bearing on any result.
    pub fn new(seed: u64) -> Self {
        Self { seed, shards: Vec::new(), highest_row: 0 }
    }

    /// The keys between which lie all the rows that [`Self::observe`] has a use for.
    pub fn keys() -> (Key, Key) {
        (keys::ids(0), keys::ids(u64::MAX))
    }

    /// Takes note of a row that has been applied or loaded.
    pub fn observe(&mut self, (key, value): Change<'_>) -> Result<(), Damage> {
        let Some(row) = keys::ids_row(key) else { return Ok(()) };
        match value {
            Some(value) => {
                ids::records(value).try_for_each(|record| record.map(|record| self.insert(record.id, row)))?
            }
            None if row >= self.highest_row => self.shards = Vec::new(),
            None if row.is_multiple_of(ROWS_PER_SWEEP) => {
                if let Some(shard) = self.shards.get_mut((row / ROWS_PER_SWEEP) as usize % SHARDS) {
                    shard.retain(|hint| hint.rows_after(row + 1).is_some());
                }
            }
            None => {}
        }
        Ok(())
    }

    pub(super) fn insert(&mut self, id: &[u8], row: u64) {
        self.shards.resize_with(SHARDS, HashTable::new);
        self.highest_row = self.highest_row.max(row);
        let (shard, hint) = self.place(id, row);
        let shard = &mut self.shards[shard];
        if shard.len() == shard.capacity() {
            *shard = rebuilt(shard);
        }
        shard.entry(hint.hash(), |other| *other == hint, Hint::hash).or_insert(hint);
    }

    /// The rows, from `first_row` on, that may hold `id`.
    pub(super) fn rows(&self, id: &[u8], first_row: u64) -> SmallVec<[u64; 2]> {
        let (shard, wanted) = self.place(id, 0);
        let hints = self.shards.get(shard).into_iter().flat_map(|shard| shard.iter_hash(wanted.hash()));
        hints
            .filter(|hint| hint.fingerprint == wanted.fingerprint)
            .filter_map(|hint| Some(first_row + hint.rows_after(first_row)?))
            .collect()
    }

    fn place(&self, id: &[u8], row: u64) -> (usize, Hint) {
        let hash = xxh3_64_with_seed(id, self.seed);
        ((hash >> 32) as usize % SHARDS, Hint { fingerprint: hash as u32, row: row as u32 })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_that_moves_on_takes_no_more_memory_than_when_it_filled() {
        const WINDOW: u64 = 46_000;
        let (mut index, mut filled_bytes) = (IdIndex::new(1), 0);
        let bytes = |index: &IdIndex| index.shards.iter().map(HashTable::allocation_size).sum::<usize>();
        for row in 0..10 * WINDOW {
            index.insert(&row.to_le_bytes(), row);
            match row.checked_sub(WINDOW) {
                Some(old) => index.observe((&keys::ids(old), None)).unwrap(),
                None => filled_bytes = bytes(&index),
            }
        }
        assert_eq!(bytes(&index), filled_bytes);
        for row in 9 * WINDOW..10 * WINDOW {
            assert!(index.rows(&row.to_le_bytes(), 9 * WINDOW).contains(&row));
        }
    }
}
