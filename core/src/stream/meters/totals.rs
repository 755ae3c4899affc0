//! Counts amounts in a counter's windows, reads the totals, and deletes them when their time is up.

use std::ops::Range;

use tallystream_proto::Level;

use super::{Meter, Meters, meter::Total, windows::Window};
use crate::{
    machine::{Damage, Direction, Draft, Timestamp},
    stream::{calendar::Interval, context::Context, ids::WindowId, number::Number, tables::Epoch},
};

/// The total of `counter`, which has `meter`, in one window. It is zero if there is none.
pub(super) fn read(
    draft: &Draft<'_>,
    epoch: &Epoch,
    counter: &str,
    meter: &Meter,
    window: WindowId,
    interval: Interval,
) -> Result<Total, Damage> {
    let total = match meter.latest_of(window) {
        Some(latest) if latest.end == interval.end => Some(latest.clone()),
        Some(latest) if latest.end > interval.end => {
            let row = draft.get(&epoch.total(counter, window, interval.end))?;
            row.map(|row| Total::decode(&row)).transpose()?
        }
        _ => None,
    };
    Ok(total.unwrap_or(Total::zero(interval.end)))
}

/// The totals of `counter` in the windows of one kind that lie within `times`, the earliest first.
pub(super) fn read_range<'a>(
    draft: &'a Draft<'_>,
    epoch: &Epoch,
    counter: &str,
    meter: &Meter,
    window: WindowId,
    times: Range<Timestamp>,
) -> impl Iterator<Item = Result<Total, Damage>> + use<'a> {
    let latest = meter.latest_of(window);
    let has_earlier = latest.is_some_and(|latest| latest.end > times.start);
    let earlier = has_earlier.then(|| {
        let keys = epoch.totals_within(counter, window, times.clone());
        draft.range(&keys.start, &keys.end, Direction::Forward)
    });
    let earlier = earlier.into_iter().flatten().map(|row| {
        let (key, row) = row?;
        draft.spend(key.len() + row.len());
        Total::decode(&row)
    });
    let latest = latest.filter(|latest| times.start < latest.end && latest.end <= times.end);
    earlier.chain(latest.cloned().map(Ok))
}

/// Lets `change` work on the total of `counter` in one window, which begins at zero.
pub(super) fn change_total(
    draft: &mut Draft<'_>,
    (meter, epoch): (&mut Meter, &Epoch),
    counter: &str,
    window: &mut Window,
    interval: Interval,
    change: impl Fn(&mut Total),
) -> Result<(), Damage> {
    let store_earlier = |draft: &mut Draft<'_>, total: &Total| {
        let key = epoch.total(counter, window.id, total.end);
        let mut row = Vec::new();
        total.pack(&mut row);
        draft.spend(key.len() + row.len());
        draft.put(key, row);
    };

    let mut total = Total::zero(interval.end);
    let mut is_new = true;
    match meter.latest.iter_mut().find(|(id, _)| *id == window.id) {
        Some((_, latest)) if latest.end == interval.end => {
            change(latest);
            is_new = false;
        }
        // The increment is late.
        Some((_, latest)) if latest.end > interval.end => {
            if let Some(row) = draft.get(&epoch.total(counter, window.id, interval.end))? {
                total = Total::decode(&row)?;
                is_new = false;
            }
            change(&mut total);
            store_earlier(draft, &total);
        }
        // A new window has begun.
        Some((_, latest)) => {
            store_earlier(draft, latest);
            change(&mut total);
            *latest = total;
        }
        None => {
            change(&mut total);
            meter.latest.push((window.id, total));
        }
    }

    if is_new {
        window.ends.insert(draft, interval.end, counter);
    }
    Ok(())
}

impl Meters {
    /// Counts `amount` in each of the windows of `time` that has totals.
    pub fn count(
        &mut self,
        cx: &mut Context<'_>,
        counter: &str,
        time: Timestamp,
        amount: &Number,
    ) -> Result<(), Damage> {
        if time > cx.now && cx.use_level(Level::TWO) {
            self.windows.note_counted_ahead(time);
        }
        self.change_totals(cx, counter, time, |total| total.amount += amount.clone())
    }

    /// Notes that an aggregate's counter has changed by an `amount` that belongs in no known
    /// window.
    pub fn count_unplaced(
        &mut self,
        cx: &Context<'_>,
        counter: &str,
        amount: Number,
    ) -> Result<(), Damage> {
        if !self.windows.is_empty() && !amount.is_zero() {
            let (meter, _) = self.rows.change(&cx.draft, counter)?;
            meter.unplaced += amount;
        }
        Ok(())
    }

    /// Lets `change` work on the counter's total in each of the windows of `time` that has totals.
    pub(super) fn change_totals(
        &mut self,
        cx: &mut Context<'_>,
        counter: &str,
        time: Timestamp,
        change: impl Fn(&mut Total),
    ) -> Result<(), Damage> {
        if self.windows.is_empty() {
            return Ok(());
        }
        let (meter, epoch) = self.rows.change(&cx.draft, counter)?;
        for window in self.windows.iter_mut() {
            if let Ok(interval) = window.kept_at(time, cx.now) {
                change_total(
                    &mut cx.draft,
                    (meter, epoch),
                    counter,
                    window,
                    interval,
                    &change,
                )?;
            }
        }
        Ok(())
    }

    /// When the next total may have to be deleted.
    pub fn total_expiry_due(&self) -> Option<Timestamp> {
        self.windows.expiry_due()
    }

    /// Deletes one total that is no longer kept, of each kind of window that has one.
    /// Returns the counters that may be left with only an unplaced amount.
    pub fn expire_totals(&mut self, cx: &mut Context<'_>) -> Result<Vec<String>, Damage> {
        let mut with_unplaced = Vec::new();
        let draft = &mut cx.draft;
        for window in self.windows.with_removed() {
            let dropped_by = window.dropped_by(cx.now);
            let Some((end, counter)) = window.ends.first_passed(draft, dropped_by)? else {
                continue;
            };
            window.ends.remove(draft, end, &counter);

            let latest = self.rows.get(draft, &counter)?.latest_of(window.id);
            if latest.is_some_and(|latest| latest.end == end) {
                let (meter, _) = self.rows.change(draft, &counter)?;
                meter.latest.retain(|(id, _)| *id != window.id);
                if !meter.unplaced.is_zero() {
                    with_unplaced.push(counter);
                }
            } else {
                draft.delete(self.rows.epoch().total(&counter, window.id, end));
            }
        }
        Ok(with_unplaced)
    }

    /// Notes that `counter` has no value. Unless it still has totals, its unplaced amount is then
    /// missing from nothing, and goes.
    pub fn note_no_value(&mut self, draft: &Draft<'_>, counter: &str) -> Result<(), Damage> {
        if self.is_empty() {
            return Ok(());
        }
        let meter = self.rows.get(draft, counter)?;
        if meter.latest.is_empty() && !meter.unplaced.is_zero() {
            let (meter, _) = self.rows.change(draft, counter)?;
            meter.unplaced = Number::ZERO;
        }
        Ok(())
    }
}
