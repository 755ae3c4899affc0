//! The newest part of the index of message ids, which takes eight bytes of memory for each id.
//!
//! A *hint* says that a row may hold an id with some hash. The row has the last word, so a leader
//! may add a hint for a write that never commits, and an outdated hint does no harm.

use hashbrown::HashTable;
use xxhash_rust::xxh3::xxh3_64_with_seed;

/// The hints are spread over this many hash tables. Those grow, are swept and go to disk one at a
/// time, which keeps each pause short. The number is part of the format of a [run](super::run).
pub const SHARDS: usize = 256;
/// A rebuilt table has at least one slot in this many to spare.
const SPARE_RATIO: usize = 64;

/// The 40 bits that the index knows of an id.
#[derive(Clone, Copy)]
pub struct IdHash {
    pub shard: usize,
    pub bits: u32,
}

impl IdHash {
    pub fn of(id: &[u8], seed: u64) -> Self {
        let hash = xxh3_64_with_seed(id, seed);
        Self {
            shard: (hash >> 32) as usize % SHARDS,
            bits: hash as u32,
        }
    }
}

#[derive(Clone, Copy, PartialEq)]
struct Hint {
    bits: u32,
    /// The low bits of the row's number. The hints never span anywhere near 2^31 rows.
    row: u32,
}

/// Spreads an id's hash over the 64 bits that a table uses.
fn spread(bits: u32) -> u64 {
    u64::from(bits).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Hint {
    fn hash(&self) -> u64 {
        spread(self.bits)
    }

    /// The whole number of the hint's row, unless that lies before `first_row`.
    fn row_from(&self, first_row: u64) -> Option<u64> {
        let distance = self.row.wrapping_sub(first_row as u32).cast_signed();
        first_row.checked_add(u64::try_from(distance).ok()?)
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

/// The hints of one stream.
#[derive(Default)]
pub struct Hints {
    /// This is empty until the first hint comes.
    shards: Vec<HashTable<Hint>>,
    next_to_sweep: usize,
}

impl Hints {
    pub fn insert(&mut self, hash: IdHash, row: u64) {
        self.shards.resize_with(SHARDS, HashTable::new);
        let shard = &mut self.shards[hash.shard];
        if shard.len() == shard.capacity() {
            *shard = rebuilt(shard);
        }
        let hint = Hint {
            bits: hash.bits,
            row: row as u32,
        };
        shard
            .entry(hint.hash(), |other| *other == hint, Hint::hash)
            .or_insert(hint);
    }

    /// The rows, from `first_row` on, that may hold an id with this `hash`.
    pub fn rows(&self, hash: IdHash, first_row: u64) -> impl Iterator<Item = u64> {
        let shard = self.shards.get(hash.shard).into_iter();
        shard
            .flat_map(move |shard| shard.iter_hash(spread(hash.bits)))
            .filter(move |hint| hint.bits == hash.bits)
            .filter_map(move |hint| hint.row_from(first_row))
    }

    /// The hints of one shard for the rows from `first_row` on, each as its hash and its row.
    pub fn of_shard(&self, shard: usize, first_row: u64) -> impl Iterator<Item = (u32, u64)> {
        let hints = self.shards.get(shard).into_iter().flatten();
        hints.filter_map(move |hint| Some((hint.bits, hint.row_from(first_row)?)))
    }

    /// Drops the hints for the rows before `first_row` from one shard. The shards take turns.
    pub fn sweep_one_shard(&mut self, first_row: u64) {
        if let Some(shard) = self.shards.get_mut(self.next_to_sweep) {
            shard.retain(|hint| hint.row_from(first_row).is_some());
        }
        self.next_to_sweep = (self.next_to_sweep + 1) % SHARDS;
    }

    #[cfg(test)]
    pub fn count(&self) -> usize {
        self.shards.iter().map(HashTable::len).sum()
    }

    #[cfg(test)]
    pub fn allocated_bytes(&self) -> usize {
        self.shards.iter().map(HashTable::allocation_size).sum()
    }
}
