//! Finds the rows that may hold a message id.
//!
//! The newest ids have [`Hints`] in memory. When those have become too many, the leader
//! [spills](super::spill) them into a [run](super::run) in the stream's rows, of which only the
//! [`Filters`] stay in memory. One row, the *boundary*, says up to where the runs reach.
//!
//! Every replica derives this index from the rows that it applies, so a new leader has it at once.
//! A restart reads the filters, and the ids after the boundary.

use std::any::Any;

use smallvec::SmallVec;

use super::{
    filters::Filters,
    hints::{Hints, IdHash, SHARDS},
    id_row,
    run::{Filter, RunShard},
};
use crate::{
    machine::{
        Damage, Direction, Draft, IndexSetup, RowIndex, Rows,
        encoding::RowReader,
        rows::{Change, prefix_end},
    },
    stream::tables,
};

/// What an id takes among the hints, with the room that hash tables leave free.
const HINT_BYTES: u64 = 16;
/// After a spill, about this many spilled hints are swept out of memory for each new id.
const SWEPT_PER_NEW_HINT: u64 = 8;
/// One shard of hints is swept each time this many rows have left the window.
const ROWS_PER_SWEEP: u64 = 16;

/// The numbers of some rows of ids.
pub type RowNumbers = SmallVec<[u64; 2]>;

/// The index of all message ids in one stream's duplicate window.
pub struct IdIndex {
    /// The seed of the hints' hashes. It is secret, which keeps clients from choosing ids that
    /// collide, and it has no bearing on any result.
    seed: u64,
    /// The number of ids at which a leader spills the hints.
    hinted_ids_max: u64,
    hints: Hints,
    highest_row: u64,
    /// The rows before this one are in runs.
    boundary: u64,
    /// How many shards still have hints for such rows.
    shards_to_sweep: usize,
    /// Those of a run that ends after the boundary are not to be used, since it is not finished.
    filters: Filters,
}

/// The [`IndexFactory`](crate::machine::IndexFactory) for a node whose groups are streams.
pub fn new_index(setup: IndexSetup) -> Box<dyn RowIndex> {
    Box::new(IdIndex::new(setup))
}

impl RowIndex for IdIndex {
    fn load(&mut self, rows: &dyn Rows) -> Result<(), Damage> {
        let boundary = tables::id_boundary();
        self.observe((&boundary, rows.get(&boundary)?.as_deref()))?;

        let ids = (tables::ids(self.boundary), tables::ids(u64::MAX));
        let filters = (tables::id_filters(), prefix_end(&tables::id_filters()));
        for (start, end) in [ids, filters] {
            for row in rows.range(&start, &end, Direction::Forward) {
                let (key, value) = row?;
                self.observe((&key, Some(&value)))?;
            }
        }
        Ok(())
    }

    fn observe(&mut self, (key, value): Change<'_>) -> Result<(), Damage> {
        if let Some(row) = tables::ids_row(key) {
            match value {
                Some(ids) => self.add_row(row, ids)?,
                None => self.forget_upto(row),
            }
        } else if let Some((end_row, shard)) = tables::id_filter_of(key) {
            let shard = RunShard { end_row, shard };
            match value {
                Some(filter) => self.filters.insert(shard, Filter::decode(filter)?),
                None => self.filters.remove(shard),
            }
        } else if let Some(boundary) = value
            && *key == *tables::id_boundary()
        {
            // The replay after a restart can show a boundary that is older than the stored one.
            self.boundary = self.boundary.max(RowReader(boundary).number()?);
            self.shards_to_sweep = SHARDS;
        }
        Ok(())
    }
}

impl IdIndex {
    fn new(setup: IndexSetup) -> Self {
        Self {
            seed: setup.seed,
            hinted_ids_max: setup.memory_bytes / HINT_BYTES,
            hints: Hints::default(),
            highest_row: 0,
            boundary: 0,
            shards_to_sweep: 0,
            filters: Filters::default(),
        }
    }

    /// The index that [`new_index`] has made.
    pub fn behind(index: &mut dyn RowIndex) -> &mut Self {
        let index: &mut dyn Any = index;
        index
            .downcast_mut()
            .expect("storage makes its indexes with `new_index`")
    }

    pub(super) fn seed(&self) -> u64 {
        self.seed
    }

    pub(super) fn hinted_ids_max(&self) -> u64 {
        self.hinted_ids_max
    }

    pub fn hints(&self) -> &Hints {
        &self.hints
    }

    fn add_row(&mut self, row: u64, ids: &[u8]) -> Result<(), Damage> {
        let mut id_count = 0;
        for record in id_row::records(ids) {
            let id = record?.id;
            id_count += 1;
            if row >= self.boundary {
                self.insert(id, row);
            }
        }

        let shards =
            (SWEPT_PER_NEW_HINT * SHARDS as u64 * id_count).div_ceil(self.hinted_ids_max.max(1));
        for _ in 0..self.shards_to_sweep.min(shards as usize) {
            self.shards_to_sweep -= 1;
            self.hints.sweep_one_shard(self.boundary);
        }
        Ok(())
    }

    /// Notes that `row` has left the window, as all rows before it have.
    fn forget_upto(&mut self, row: u64) {
        if row >= self.highest_row {
            self.hints = Hints::default();
        } else if row >= self.boundary && row.is_multiple_of(ROWS_PER_SWEEP) {
            self.hints.sweep_one_shard(row + 1);
        }
    }

    pub(super) fn insert(&mut self, id: &[u8], row: u64) {
        self.highest_row = self.highest_row.max(row);
        self.hints.insert(IdHash::of(id, self.seed), row);
    }

    /// The rows, from `first_row` on, that may hold `id`.
    pub(super) fn rows(
        &self,
        draft: &Draft<'_>,
        id: &[u8],
        first_row: u64,
    ) -> Result<RowNumbers, Damage> {
        let hash = IdHash::of(id, self.seed);
        let mut rows = RowNumbers::from_iter(self.hints.rows(hash, first_row.max(self.boundary)));
        for candidate in self.filters.candidates(id) {
            let shard = candidate.shard;
            if first_row < shard.end_row && shard.end_row <= self.boundary {
                let distance = shard.row_distance(draft, candidate.place, candidate.bits)?;
                let row = distance.map(|distance| candidate.first_row.saturating_add(distance));
                rows.extend(row.filter(|row| *row >= first_row));
            }
        }
        Ok(rows)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::rows::NoRows;

    #[test]
    fn a_window_that_moves_on_takes_no_more_memory_than_when_it_filled() {
        const WINDOW: u64 = 160_000;
        let mut index = IdIndex::new(IndexSetup::default());
        let mut filled_bytes = 0;
        for row in 0..5 * WINDOW {
            index.insert(&row.to_le_bytes(), row);
            match row.checked_sub(WINDOW) {
                Some(old) => index.observe((&tables::ids(old), None)).unwrap(),
                None => filled_bytes = index.hints.allocated_bytes(),
            }
        }
        assert_eq!(index.hints.allocated_bytes(), filled_bytes);
        for row in 4 * WINDOW..5 * WINDOW {
            let rows = index.rows(&Draft::new(&NoRows), &row.to_le_bytes(), 4 * WINDOW);
            assert!(rows.unwrap().contains(&row));
        }
    }
}
