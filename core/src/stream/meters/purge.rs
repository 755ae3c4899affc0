//! Removes the meters of counters that are deleted or purged. The totals of a closed period stay.
//!
//! A long window may be closed only in part, as the year is once November is. Its total is then cut
//! down to the closed totals of the shorter windows within it. So a sum comes out the same,
//! whichever windows it is made of.

use tallystream_proto::subject;

use super::{Meters, meter::Total, totals};
use crate::{
    machine::{Damage, Direction, Draft, Timestamp, encoding::packed, rows::prefix_end},
    stream::{context::Context, head::PurgeMetersWork, ids::WindowId, number::Number},
};

/// How many meters, or totals, one step reads.
const ROWS_PER_STEP: usize = 256;

impl Meters {
    /// Removes some of the meters under the purge's filter, and says whether there may be more.
    pub fn purge_some(
        &mut self,
        cx: &mut Context<'_>,
        purge: &mut PurgeMetersWork,
    ) -> Result<bool, Damage> {
        if subject::is_literal(&purge.filter) {
            return Ok(!self.purge_one(cx, &purge.filter)?);
        }
        let draft = &mut cx.draft;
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
            if cx.draft.is_overdrawn() || (is_purged && !self.purge_one(cx, &counter)?) {
                return Ok(true);
            }
            purge.from = counter + "\0";
        }
        Ok(may_have_more)
    }

    /// Removes the meter of `counter`, with all of its totals that are not closed. Returns false if
    /// the plan was overdrawn before that was done.
    pub fn purge_one(&mut self, cx: &mut Context<'_>, counter: &str) -> Result<bool, Damage> {
        let draft = &mut cx.draft;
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
        if self.closed_before > Timestamp::ZERO {
            self.restore_closed_parts(cx, counter)?;
        }
        Ok(true)
    }

    /// Gives each window that is closed in part a total again: that of the closed totals within it.
    fn restore_closed_parts(&mut self, cx: &mut Context<'_>, counter: &str) -> Result<(), Damage> {
        let closed_before = self.closed_before;
        let windows = self.windows.iter_mut();
        let intervals = Vec::from_iter(windows.map(|window| window.kept_at(closed_before, cx.now)));

        for (place, interval) in intervals.into_iter().enumerate() {
            let Ok(interval) = interval else { continue };
            let pieces = self.pieces_within(interval.start..closed_before, cx.now);
            let (meter, epoch) = self.rows.change(&cx.draft, counter)?;
            let mut closed_part = None;
            for piece in pieces {
                let kind = piece.window.id;
                for total in totals::read_range(&cx.draft, epoch, counter, meter, kind, piece.times)
                {
                    *closed_part.get_or_insert(Number::ZERO) += total?.amount;
                }
            }

            if let Some(amount) = closed_part
                && let Some(window) = self.windows.iter_mut().nth(place)
            {
                let restore = |total: &mut Total| total.amount = amount.clone();
                let draft = &mut cx.draft;
                totals::change_total(draft, (meter, epoch), counter, window, interval, restore)?;
            }
        }
        Ok(())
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
