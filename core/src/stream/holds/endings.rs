//! The holds that have ended, in that order, so that they can be forgotten in it.
//!
//! Those that end in one plan share a row, which holds the plan's time and then their ids.

use std::time::Duration;

use crate::{
    machine::{
        Damage, Draft, Timestamp,
        encoding::{Pack, RowReader},
    },
    stream::{bounds::HOLD_MEMORY_MIN, context::Context, head::EndingRows, settings, tables},
};

/// A plan begins another row at this size.
const ROW_BYTES: usize = 4 << 10;
/// What it costs, on the plan's budget, to forget one hold.
const FORGETTING_COST: usize = 512;

/// How long an ended hold is remembered.
pub fn memory(cx: &Context<'_>) -> Duration {
    settings::duration(cx.config.duplicate_window).max(HOLD_MEMORY_MIN)
}

pub struct Endings {
    rows: EndingRows,
    /// The row that this plan is adding to, which is the last of `rows` unless it is empty.
    unwritten: Vec<u8>,
}

impl Endings {
    pub fn open(rows: EndingRows) -> Self {
        Self {
            rows,
            unwritten: Vec::new(),
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>) -> EndingRows {
        if !self.unwritten.is_empty() {
            let row = std::mem::take(&mut self.unwritten);
            draft.put(tables::endings(self.rows.next_row - 1), row);
        }
        self.rows.clone()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.first_row >= self.rows.next_row
    }

    /// Notes that the hold `id` has ended now.
    pub fn push(&mut self, cx: &mut Context<'_>, id: &str) {
        if self.is_empty() {
            self.rows.first_row_time = cx.now;
        }
        if self.unwritten.is_empty() {
            self.rows.next_row += 1;
            self.unwritten.number(cx.now.0);
        }
        self.unwritten.bytes(id.as_bytes());
        if self.unwritten.len() >= ROW_BYTES {
            self.flush(&mut cx.draft);
        }
    }

    /// When the holds of the first row may be forgotten.
    pub fn due(&self, cx: &Context<'_>) -> Option<Timestamp> {
        (!self.is_empty()).then(|| self.rows.first_row_time + memory(cx))
    }

    /// Forgets the holds of the first row if their time is up, and otherwise notes when it will be.
    pub fn forget_first_row(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        self.flush(&mut cx.draft);
        let key = tables::endings(self.rows.first_row);
        let row = cx.draft.require(&key, "a row of ended holds")?;
        let mut reader = RowReader(&row);
        self.rows.first_row_time = Timestamp(reader.number()?);
        if self.rows.first_row_time + memory(cx) > cx.now {
            return Ok(());
        }

        while !reader.is_empty() {
            cx.draft.delete(tables::hold(reader.text()?));
            cx.draft.spend(FORGETTING_COST);
        }
        cx.draft.delete(key);
        self.rows.first_row += 1;
        Ok(())
    }
}
