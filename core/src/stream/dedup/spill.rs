//! Moves the hints for older message ids from memory into a [run](super::run), and deletes the runs
//! that the window has left behind.
//!
//! The leader writes a run from its own hints, one shard in each plan. The last step moves the
//! boundary, and from that entry on every replica uses the run and lets go of its hints. Until then
//! the run is not used at all. So a new leader, whose hashes have another seed, simply writes the
//! shards again.

use tallystream_proto::Level;

use super::{
    hints::SHARDS,
    id_index::IdIndex,
    message_ids::MessageIds,
    run::{RUN_ROWS_MAX, RunShard, cell_count_for},
};
use crate::{
    machine::{Damage, Direction, Timestamp, encoding::Pack, garbage, rows::prefix_end},
    stream::{context::Context, head::UnfinishedRun, tables},
};

impl MessageIds {
    /// Says "now" if there is a run to write.
    pub fn spill_due(&self, cx: &Context<'_>, index: &IdIndex) -> Option<Timestamp> {
        let runs = self.window.runs.as_ref();
        let is_under_way = runs.is_some_and(|runs| runs.unfinished.is_some());
        let new_ids = runs.map_or(u64::MAX, |runs| runs.ids_since_last);
        let is_crowded = new_ids.min(self.window.ids) >= index.hinted_ids_max();
        let may_begin = cx.cluster_level() >= Level::TWO && self.next_run().is_some();
        (is_under_way || (is_crowded && may_begin)).then_some(Timestamp::ZERO)
    }

    /// The run that could begin now. It leaves out the last row, which may still take ids.
    fn next_run(&self) -> Option<UnfinishedRun> {
        let boundary = self.window.runs.as_ref().map_or(0, |runs| runs.boundary);
        let first_row = self.window.first_row.max(boundary);
        let last_row = self.window.next_row.saturating_sub(1);
        (first_row < last_row).then(|| UnfinishedRun {
            first_row,
            end_row: last_row.min(first_row.saturating_add(RUN_ROWS_MAX)),
            ..UnfinishedRun::default()
        })
    }

    /// Writes one shard of a run.
    pub fn spill_one_shard(&mut self, cx: &mut Context<'_>, index: &IdIndex) {
        cx.use_level(Level::TWO);
        let next_run = self.next_run();
        let runs = self.window.runs.get_or_insert_default();
        if runs.unfinished.is_none() {
            runs.unfinished = next_run;
            runs.ids_since_last = 0;
        }
        let Some(run) = &mut runs.unfinished else {
            return;
        };
        if run.seed != index.seed() {
            run.seed = index.seed();
            run.next_shard = 0;
        }

        let shard = RunShard {
            end_row: run.end_row,
            shard: run.next_shard as u8,
        };
        let hints = index.hints().of_shard(shard.shard.into(), run.first_row);
        let mut hints = Vec::from_iter(hints.filter(|(_, row)| *row < run.end_row));
        let cell_count = cell_count_for(index.hinted_ids_max());
        shard.store(&mut cx.draft, run, cell_count, &mut hints);

        run.next_shard = u32::from(shard.shard) + 1;
        if run.next_shard as usize == SHARDS {
            runs.boundary = run.end_row;
            runs.oldest_end.get_or_insert(run.end_row);
            runs.unfinished = None;
            let mut row = Vec::new();
            row.number(runs.boundary);
            cx.draft.put(tables::id_boundary(), row);
        }
    }

    /// Says "now" if all rows of the oldest run have left the window.
    pub fn run_expiry_due(&self) -> Option<Timestamp> {
        let oldest_end = self.window.runs.as_ref()?.oldest_end?;
        (oldest_end <= self.window.first_row).then_some(Timestamp::ZERO)
    }

    /// Deletes one filter of the oldest run, and with the last one the run's pages.
    pub fn shrink_oldest_run(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let Some(runs) = &mut self.window.runs else {
            return Ok(());
        };
        let oldest_end = runs.oldest_end.unwrap_or_default();
        let start = tables::id_filter(oldest_end, 0);
        let end = prefix_end(&tables::id_filters());
        let first_two = cx.draft.range(&start, &end, Direction::Forward).take(2);
        let first_two: Vec<_> = first_two.collect::<Result<_, _>>()?;
        let end_of = |place: usize| Some(tables::id_filter_of(&first_two.get(place)?.0)?.0);
        if end_of(0) != Some(oldest_end) {
            return Err(Damage::new("a run of message ids is missing"));
        }

        cx.draft.delete(first_two[0].0.clone());
        if end_of(1) != Some(oldest_end) {
            garbage::discard(&mut cx.draft, &tables::id_pages_of(oldest_end));
            runs.oldest_end = end_of(1).filter(|next_end| *next_end <= runs.boundary);
        }
        Ok(())
    }
}

// A shard's number is stored as one byte.
const _: () = assert!(SHARDS == u8::MAX as usize + 1);
