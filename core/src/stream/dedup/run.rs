//! The format of a *run*: the hints for a stretch of rows of ids, once they have gone to disk.
//!
//! A run is named by the row at which it ends, and never changes. For each shard it has the hints
//! in the order of their hashes, cut lengthwise into two parts:
//!
//! - The [`Filter`] is one row, which every replica also keeps in memory. It has 16 bits of each
//!   hash, grouped into *cells* by the high bits. That is a little over two bytes for each id, and
//!   it rules out all but about one in 10,000 of the ids that the run does not have.
//! - The *pages* stay on disk. For each hint they have 8 further bits of the hash, and the row.
//!
//! So a new id nearly never costs a read, and a repeat costs one page and one row of ids.
//!
//! A filter's row has the seed of the hashes (8 bytes), the run's first row, the number of cells,
//! the number of hints in each cell, and then two bytes for each hint. A page has four bytes for
//! each hint: its byte of the hash, and its row's distance from the first. Numbers of a fixed size
//! are little-endian.

use super::hints::SHARDS;
use crate::{
    machine::{
        Damage, Draft,
        encoding::{Pack, RowReader},
    },
    stream::{head::UnfinishedRun, tables},
};

/// The most rows that a run can span, since a page has three bytes for a row.
pub const RUN_ROWS_MAX: u64 = 1 << 24;
/// The hints in an average cell. More would save little memory, and let more ids through.
const HINTS_PER_CELL: u64 = 6;
/// The average is never above this, so that the size of a cell fits in 16 bits.
const CROWDED_CELL_HINTS: usize = 256;
/// A cell is chosen by the upper half of a hash.
const CELLS_MAX: u64 = 1 << 16;
const HINTS_PER_PAGE: usize = 1024;
const PAGE_HINT_BYTES: usize = 4;

/// How many cells each filter has in a run of about so many `ids`.
pub fn cell_count_for(ids: u64) -> usize {
    (ids / SHARDS as u64 / HINTS_PER_CELL).clamp(1, CELLS_MAX) as usize
}

pub fn cell_of(bits: u32, cell_count: usize) -> usize {
    ((bits >> 16) as usize * cell_count) >> 16
}

/// The part of a hash that the filter has.
pub fn fingerprint_of(bits: u32) -> u16 {
    bits as u16
}

/// The part of a hash that the pages have. It is the one that says least about the cell.
fn page_byte_of(bits: u32) -> u8 {
    (bits >> 16) as u8
}

/// One shard of one run.
#[derive(Clone, Copy)]
pub struct RunShard {
    pub end_row: u64,
    pub shard: u8,
}

impl RunShard {
    /// Stores the shard as a part of `run`. Each of its `hints` is a hash and a row.
    pub fn store(
        self,
        draft: &mut Draft<'_>,
        run: &UnfinishedRun,
        cell_count: usize,
        hints: &mut [(u32, u64)],
    ) {
        let UnfinishedRun {
            seed, first_row, ..
        } = *run;
        hints.sort_unstable();

        // A run that catches up on a full window of level 1 may be far larger than was planned for.
        let cell_count = cell_count.max(hints.len() / CROWDED_CELL_HINTS);
        let mut cell_sizes = vec![0; cell_count];
        for (bits, _) in &*hints {
            cell_sizes[cell_of(*bits, cell_count)] += 1;
        }
        let mut filter = seed.to_le_bytes().to_vec();
        filter.number(first_row);
        filter.number(cell_count as u64);
        for size in cell_sizes {
            filter.number(size);
        }
        for (bits, _) in &*hints {
            filter.extend(fingerprint_of(*bits).to_le_bytes());
        }
        draft.put(tables::id_filter(self.end_row, self.shard), filter);

        for (number, hints) in (0..).zip(hints.chunks(HINTS_PER_PAGE)) {
            let mut page = Vec::with_capacity(hints.len() * PAGE_HINT_BYTES);
            for (bits, row) in hints {
                page.push(page_byte_of(*bits));
                page.extend(&(row - first_row).to_le_bytes()[..PAGE_HINT_BYTES - 1]);
            }
            draft.put(tables::id_page(self.end_row, self.shard, number), page);
        }
    }

    /// How far the row of the hint at `place` is from the run's first, unless the page shows that
    /// the hint is for another hash than `bits`.
    pub fn row_distance(
        self,
        draft: &Draft<'_>,
        place: usize,
        bits: u32,
    ) -> Result<Option<u64>, Damage> {
        let key = tables::id_page(self.end_row, self.shard, (place / HINTS_PER_PAGE) as u32);
        let page = draft.require(&key, "a page of the index of message ids")?;
        let mut reader = RowReader(&page);
        reader.take((place % HINTS_PER_PAGE * PAGE_HINT_BYTES) as u64)?;
        let [page_byte, low, middle, high] = reader.array()?;
        let distance = u32::from_le_bytes([low, middle, high, 0]);
        Ok((page_byte == page_byte_of(bits)).then_some(distance.into()))
    }
}

/// The filter of one shard of a run, as its row has it.
pub struct Filter<'a> {
    pub seed: u64,
    pub first_row: u64,
    pub cell_sizes: Vec<u16>,
    pub fingerprints: &'a [[u8; 2]],
}

impl<'a> Filter<'a> {
    pub fn decode(row: &'a [u8]) -> Result<Self, Damage> {
        let malformed = || Damage::new("a filter of message ids is malformed");
        let mut reader = RowReader(row);
        let seed = u64::from_le_bytes(reader.array()?);
        let first_row = reader.number()?;
        let cell_count = reader.number()?;
        if !(1..=CELLS_MAX).contains(&cell_count) {
            return Err(malformed());
        }

        let mut cell_sizes = Vec::with_capacity(cell_count as usize);
        for _ in 0..cell_count {
            cell_sizes.push(u16::try_from(reader.number()?).map_err(|_| malformed())?);
        }
        let hint_count: u64 = cell_sizes.iter().copied().map(u64::from).sum();
        let (fingerprints, _) = reader.take(2 * hint_count)?.as_chunks();
        reader.finish("a filter of message ids")?;
        Ok(Self {
            seed,
            first_row,
            cell_sizes,
            fingerprints,
        })
    }
}
