//! Removes the meters of counters that are deleted or purged. The totals of a closed period stay.

use tallystream_proto::subject;

use super::{Meters, meter::Total};
use crate::{
    machine::{Damage, Direction, Draft, Timestamp, encoding::packed, rows::prefix_end},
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
            let is_purged = subject::matches(&purge.filter, &counter);
            if draft.is_overdrawn() || (is_purged && !self.purge_one(draft, &counter)?) {
                return Ok(true);
            }
            purge.from = counter + "\0";
        }
        Ok(may_have_more)
    }

    /// Removes the meter of `counter`, with all of its totals that are not closed. Returns false if
    /// the plan was overdrawn before that was done.
    pub fn purge_one(&mut self, draft: &mut Draft<'_>, counter: &str) -> Result<bool, Damage> {
        if !self.exists(draft, counter)? {
            return Ok(true);
        }
        // A kind has earlier totals only while it has a latest one.
        for (window, _) in self.rows.get(draft, counter)?.latest.clone() {
            while self.delete_earlier_totals(draft, counter, window)? {
                if draft.is_overdrawn() {
                    return Ok(false);
                }
            }
        }
        self.delete_meter(draft, counter)?;
        Ok(true)
    }

    /// Deletes some of a counter's earlier totals of one kind, and says whether there may be more.
    fn delete_earlier_totals(
        &mut self,
        draft: &mut Draft<'_>,
        counter: &str,
        window: WindowId,
    ) -> Result<bool, Damage> {
        let open = self.closed_before..Timestamp::MAX;
        let keys = self.rows.epoch().totals_within(counter, window, open);
        let rows = draft.range(&keys.start, &keys.end, Direction::Forward);
        let rows: Vec<_> = rows.take(ROWS_PER_STEP).collect::<Result<_, _>>()?;
        let may_have_more = rows.len() == ROWS_PER_STEP;

        for (key, row) in rows {
            self.unschedule_total(draft, counter, window, Total::decode(&row)?.end)?;
            draft.delete(key);
        }
        Ok(may_have_more)
    }

    /// Empties a meter whose earlier totals are all closed. If there are any, the last of each kind
    /// becomes its latest.
    fn delete_meter(&mut self, draft: &mut Draft<'_>, counter: &str) -> Result<(), Damage> {
        let (meter, _) = self.rows.change(draft, counter)?;
        let old = std::mem::take(meter);
        if !old.buckets.is_empty() {
            self.refills.remove(draft, old.refill_at, counter);
        }
        for (window, latest) in old.latest {
            let closed = if latest.end <= self.closed_before {
                Some(latest)
            } else {
                self.unschedule_total(draft, counter, window, latest.end)?;
                self.take_last_closed(draft, counter, window)?
            };
            if let Some(total) = closed {
                let (meter, _) = self.rows.change(draft, counter)?;
                meter.latest.push((window, total));
            }
        }
        Ok(())
    }

    /// Deletes the row of a counter's last closed total of one kind, and returns that total.
    fn take_last_closed(
        &self,
        draft: &mut Draft<'_>,
        counter: &str,
        window: WindowId,
    ) -> Result<Option<Total>, Damage> {
        if self.closed_before == Timestamp::ZERO {
            return Ok(None);
        }
        let closed = Timestamp::ZERO..self.closed_before;
        let keys = self.rows.epoch().totals_within(counter, window, closed);
        let last = draft
            .range(&keys.start, &keys.end, Direction::Backward)
            .next();
        let Some((key, row)) = last.transpose()? else {
            return Ok(None);
        };
        draft.delete(key);
        Total::decode(&row).map(Some)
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
