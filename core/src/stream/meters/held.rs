//! The part of a counter that open holds may yet undo.
//!
//! The holds themselves are elsewhere. A meter has only their sums, which is all that an increment
//! needs to check its bounds and limits.

use super::{Meters, meter::Held};
use crate::{
    machine::{Damage, Draft, Timestamp},
    stream::{Seq, context::Context, number::Number},
};

impl Meters {
    /// The open holds of `counter`.
    pub fn held(&mut self, draft: &Draft<'_>, counter: &str) -> Result<Held, Damage> {
        if self.is_empty() {
            return Ok(Held::default());
        }
        Ok(self.rows.get(draft, counter)?.held.clone())
    }

    pub fn is_held(&mut self, draft: &Draft<'_>, counter: &str) -> Result<bool, Damage> {
        Ok(self.held(draft, counter)?.count > 0)
    }

    /// Whether the open hold whose increment is the message `seq` still has a part in `counter`. It
    /// has none if the counter has been purged since.
    pub fn is_held_by(
        &mut self,
        draft: &Draft<'_>,
        counter: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        let held = self.held(draft, counter)?;
        Ok(held.count > 0 && held.since <= seq)
    }

    /// Notes that the increment `seq`, which has counted `amount` at `time`, is held.
    pub fn begin_hold(
        &mut self,
        cx: &mut Context<'_>,
        counter: &str,
        time: Timestamp,
        amount: &Number,
        seq: Seq,
    ) -> Result<(), Damage> {
        let (meter, _) = self.rows.change(&cx.draft, counter)?;
        let held = &mut meter.held;
        if held.count == 0 {
            held.since = seq;
        }
        held.count += 1;
        held.positive += amount.positive_part();
        held.negative += amount.negative_part();

        if amount.is_negative() {
            self.change_totals(cx, counter, time, |total| {
                total.held_negative += amount.clone()
            })?;
        }
        Ok(())
    }

    /// The reverse of [`Self::begin_hold`]. It leaves the amount counted.
    pub fn end_hold(
        &mut self,
        cx: &mut Context<'_>,
        counter: &str,
        time: Timestamp,
        amount: &Number,
    ) -> Result<(), Damage> {
        let (meter, _) = self.rows.change(&cx.draft, counter)?;
        let held = &mut meter.held;
        held.count = held.count.saturating_sub(1);
        held.positive += -amount.positive_part();
        held.negative += -amount.negative_part();

        if amount.is_negative() {
            self.change_totals(cx, counter, time, |total| {
                total.held_negative += -amount.clone()
            })?;
        }
        Ok(())
    }
}
