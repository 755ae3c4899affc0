//! Removes the meters of counters that are deleted or purged.

use tallystream_proto::subject;

use super::Meters;
use crate::{
    machine::{
        Damage, Direction, Draft, Timestamp,
        encoding::{RowReader, packed},
        rows::prefix_end,
    },
    stream::{head::PurgeMetersWork, ids::WindowId},
};

/// How many meters, or totals, one step reads.
const ROWS_PER_STEP: usize = 256;

impl Meters {
    /// Removes some of the meters under the purge's filter, and says whether there may be more.
    pub fn purge_some(
        &mut self,
        draft: &mut Draft<'_>,
        purge: &mut PurgeMetersWork,
    ) -> Result<bool, Damage> {
        if subject::is_literal(&purge.filter) {
            return Ok(!self.purge_one(draft, &purge.filter)?);
        }
        self.rows.flush(draft);
        let epoch = self.rows.epoch();
        let first = epoch.meter(subject::literal_prefix(&purge.filter));
        let end = prefix_end(&first);
        let start = epoch.meter(&purge.from).clamp(first, end.clone());

        let mut counters = Vec::new();
        for row in draft
            .range(&start, &end, Direction::Forward)
            .take(ROWS_PER_STEP)
        {
            let (key, _) = row?;
            draft.spend(key.len());
            counters.push(packed::text(epoch.subject_in(&key))?.to_owned());
        }
        let may_have_more = counters.len() == ROWS_PER_STEP;

        for counter in counters {
            if subject::matches(&purge.filter, &counter) && !self.purge_one(draft, &counter)? {
                return Ok(true);
            }
            purge.from = counter + "\0";
        }
        Ok(may_have_more)
    }

    /// Removes the meter of `counter`, with all of its totals. Returns false if the plan was
    /// overdrawn before that was done.
    pub fn purge_one(&mut self, draft: &mut Draft<'_>, counter: &str) -> Result<bool, Damage> {
        if !self.exists(draft, counter)? {
            return Ok(true);
        }
        while !draft.is_overdrawn() {
            if !self.delete_earlier_totals(draft, counter)? {
                self.delete_meter(draft, counter)?;
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Deletes some of a counter's earlier totals, and says whether there may be more.
    fn delete_earlier_totals(
        &mut self,
        draft: &mut Draft<'_>,
        counter: &str,
    ) -> Result<bool, Damage> {
        let prefix = self.rows.epoch().totals_of(counter);
        let rows = draft.range(&prefix, &prefix_end(&prefix), Direction::Forward);
        let rows: Vec<_> = rows.take(ROWS_PER_STEP).collect::<Result<_, _>>()?;
        let may_have_more = rows.len() == ROWS_PER_STEP;

        for (key, _) in rows {
            let mut reader = RowReader(&key[prefix.len()..]);
            let window = WindowId(u64::from_be_bytes(reader.array()?));
            let end = Timestamp(u64::from_be_bytes(reader.array()?));
            self.unschedule_total(draft, counter, window, end)?;
            draft.delete(key);
        }
        Ok(may_have_more)
    }

    fn delete_meter(&mut self, draft: &mut Draft<'_>, counter: &str) -> Result<(), Damage> {
        let (meter, _) = self.rows.change(draft, counter)?;
        let meter = std::mem::take(meter);
        for (window, total) in &meter.latest {
            self.unschedule_total(draft, counter, *window, total.end)?;
        }
        if !meter.buckets.is_empty() {
            self.refills.remove(draft, meter.refill_at, counter);
        }
        Ok(())
    }

    fn unschedule_total(
        &mut self,
        draft: &mut Draft<'_>,
        counter: &str,
        id: WindowId,
        end: Timestamp,
    ) -> Result<(), Damage> {
        let mut windows = self.windows.with_removed().iter_mut();
        let Some(window) = windows.find(|window| window.id == id) else {
            return Err(Damage::new(
                "a total is of a window that its stream does not have",
            ));
        };
        window.ends.remove(draft, end, counter);
        Ok(())
    }
}
