//! Finds the row that may hold a message id, with eight bytes of memory for each id.
//!
//! Every replica derives this index from the rows that it applies, so a new leader has it at once.
//! The index only gives hints, and the row has the last word. So a leader may add a hint for a
//! write that never commits.

use std::any::Any;

use hashbrown::HashTable;
use smallvec::SmallVec;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::id_row;
use crate::{
    machine::{Damage, Key, RowIndex, rows::Change},
    stream::tables,
};

/// The hints are spread over this many hash tables. Those grow and are swept one at a time, which
/// keeps each pause short.
const SHARDS: usize = 64;
/// One shard is swept each time this many rows have left the window.
const ROWS_PER_SWEEP: u64 = 16;
/// A rebuilt table has at least one slot in this many to spare.
const SPARE_RATIO: usize = 64;

/// Says that a row may hold an id with this hash.
#[derive(Clone, Copy, PartialEq)]
struct Hint {
    id_hash: u32,
    /// The low bits of the row's number. A window never has anywhere near 2^31 rows.
    row: u32,
}

impl Hint {
    /// Spreads the id's hash over the 64 bits that the table uses.
    fn hash(&self) -> u64 {
        u64::from(self.id_hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// The whole number of the hint's row, unless that lies before `first_row`.
    fn row_from(&self, first_row: u64) -> Option<u64> {
        let distance = self.row.wrapping_sub(first_row as u32).cast_signed();
        Some(first_row + u64::try_from(distance).ok()?)
    }
}

/// Copies a full table into one with a little room. Left to itself, a table that tombstones have
/// filled would double in size.
fn rebuilt(full: &HashTable<Hint>) -> HashTable<Hint> {
    let mut table = HashTable::with_capacity(full.len() + full.len() / SPARE_RATIO + 1);
    for hint in full {
        table.insert_unique(hint.hash(), *hint, Hint::hash);
    }
    table
}

/// The hints for all message ids in one stream's duplicate window.
pub struct IdIndex {
    /// The seed is secret, which keeps clients from choosing ids that collide. It has no bearing
    /// on any result.
    seed: u64,
    /// This is empty while the window is.
    shards: Vec<HashTable<Hint>>,
    highest_row: u64,
}

/// The [`IndexFactory`](crate::machine::IndexFactory) for a node whose groups are streams.
pub fn new_index(seed: u64) -> Box<dyn RowIndex> {
    Box::new(IdIndex::new(seed))
}

impl RowIndex for IdIndex {
    fn keys(&self) -> (Key, Key) {
        (tables::ids(0), tables::ids(u64::MAX))
    }

    fn observe(&mut self, (key, value): Change<'_>) -> Result<(), Damage> {
        let Some(row) = tables::ids_row(key) else {
            return Ok(());
        };
        let Some(value) = value else {
            self.forget_upto(row);
            return Ok(());
        };
        for record in id_row::records(value) {
            self.insert(record?.id, row);
        }
        Ok(())
    }
}

impl IdIndex {
    fn new(seed: u64) -> Self {
        Self {
            seed,
            shards: Vec::new(),
            highest_row: 0,
        }
    }

    /// The index that [`new_index`] has made.
    pub fn behind(index: &mut dyn RowIndex) -> &mut Self {
        let index: &mut dyn Any = index;
        index
            .downcast_mut()
            .expect("storage makes its indexes with `new_index`")
    }

    /// Notes that `row` has left the window, as all rows before it have.
    fn forget_upto(&mut self, row: u64) {
        if row >= self.highest_row {
            self.shards = Vec::new();
            return;
        }

        let turn = (row / ROWS_PER_SWEEP) as usize % SHARDS;
        if row.is_multiple_of(ROWS_PER_SWEEP)
            && let Some(shard) = self.shards.get_mut(turn)
        {
            shard.retain(|hint| hint.row_from(row + 1).is_some());
        }
    }

    pub(super) fn insert(&mut self, id: &[u8], row: u64) {
        self.shards.resize_with(SHARDS, HashTable::new);
        self.highest_row = self.highest_row.max(row);
        let (shard, hint) = self.hint_for(id, row);
        let shard = &mut self.shards[shard];
        if shard.len() == shard.capacity() {
            *shard = rebuilt(shard);
        }
        shard
            .entry(hint.hash(), |other| *other == hint, Hint::hash)
            .or_insert(hint);
    }

    /// The rows, from `first_row` on, that may hold `id`.
    pub(super) fn rows(&self, id: &[u8], first_row: u64) -> SmallVec<[u64; 2]> {
        let (shard, wanted) = self.hint_for(id, 0);
        let Some(shard) = self.shards.get(shard) else {
            return SmallVec::new();
        };
        shard
            .iter_hash(wanted.hash())
            .filter(|hint| hint.id_hash == wanted.id_hash)
            .filter_map(|hint| hint.row_from(first_row))
            .collect()
    }

    /// The shard for `id`, and the hint that `row` holds it.
    fn hint_for(&self, id: &[u8], row: u64) -> (usize, Hint) {
        let hash = xxh3_64_with_seed(id, self.seed);
        let shard = (hash >> 32) as usize % SHARDS;
        let hint = Hint {
            id_hash: hash as u32,
            row: row as u32,
        };
        (shard, hint)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn allocated_bytes(index: &IdIndex) -> usize {
        index.shards.iter().map(HashTable::allocation_size).sum()
    }

    #[test]
    fn a_window_that_moves_on_takes_no_more_memory_than_when_it_filled() {
        const WINDOW: u64 = 46_000;
        let mut index = IdIndex::new(1);
        let mut filled_bytes = 0;
        for row in 0..10 * WINDOW {
            index.insert(&row.to_le_bytes(), row);
            match row.checked_sub(WINDOW) {
                Some(old) => index.observe((&tables::ids(old), None)).unwrap(),
                None => filled_bytes = allocated_bytes(&index),
            }
        }
        assert_eq!(allocated_bytes(&index), filled_bytes);
        for row in 9 * WINDOW..10 * WINDOW {
            assert!(index.rows(&row.to_le_bytes(), 9 * WINDOW).contains(&row));
        }
    }
}
