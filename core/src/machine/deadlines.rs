//! A table of named deadlines, from which a [timer](super::timers) takes those that have passed.
//!
//! The table does not know what a deadline means. Each use has a table of its own, under prefixes
//! of its own, and its timer decides what happens to a name that is due.
//!
//! A deadline has two rows. One is under its name and holds the time, so that the deadline can be
//! cancelled. The other is empty and has the time and the name as its key, so that the rows sort by
//! time.

use super::{
    Damage, Direction, Draft, Key, Timestamp,
    encoding::{Pack, RowReader, packed},
    rows::key_of,
};

/// No deadline is later than this, so there is a key above all of them.
const DEADLINE_MAX: Timestamp = Timestamp(u64::MAX - 1);

/// What the owner of a table has to store for it, so that a plan need not search for a deadline.
#[derive(Clone, Default)]
pub struct DeadlineSummary {
    pub count: u64,
    /// In the order of time and then name, no deadline comes before these two.
    pub next_time: Timestamp,
    pub next_name: String,
}

/// One table of deadlines, while a plan works on it.
pub struct Deadlines {
    /// The prefix of the rows that are found by name.
    by_name: Key,
    /// The prefix of the rows that are found by time.
    by_time: Key,
    summary: DeadlineSummary,
}

impl Deadlines {
    pub fn new(by_name: Key, by_time: Key, summary: DeadlineSummary) -> Self {
        Self {
            by_name,
            by_time,
            summary,
        }
    }

    pub fn summary(&self) -> &DeadlineSummary {
        &self.summary
    }

    fn name_key(&self, name: &str) -> Key {
        key_of(&[&self.by_name, name.as_bytes()])
    }

    fn time_key(&self, time: Timestamp, name: &str) -> Key {
        key_of(&[&self.by_time, &time.0.to_be_bytes(), name.as_bytes()])
    }

    /// Gives `name` the deadline `time`, in the place of any that it had.
    pub fn set(
        &mut self,
        draft: &mut Draft<'_>,
        name: &str,
        time: Timestamp,
    ) -> Result<(), Damage> {
        self.cancel(draft, name)?;

        let time = time.min(DEADLINE_MAX);
        let mut row = Vec::new();
        row.number(time.0);
        draft.spend(2 * name.len());
        draft.put(self.name_key(name), row);
        draft.put(self.time_key(time, name), Vec::new());

        if self.due().is_none_or(|next| time <= next) {
            self.summary.next_time = time;
            self.summary.next_name.clear();
        }
        self.summary.count += 1;
        Ok(())
    }

    /// Removes the deadline of `name`, if it has one.
    pub fn cancel(&mut self, draft: &mut Draft<'_>, name: &str) -> Result<(), Damage> {
        if self.summary.count == 0 {
            return Ok(());
        }
        if let Some(row) = draft.get(&self.name_key(name))? {
            let time = Timestamp(RowReader(&row).number()?);
            draft.delete(self.time_key(time, name));
            draft.delete(self.name_key(name));
            self.summary.count -= 1;
        }
        Ok(())
    }

    /// When to call [`Self::first_passed`]. No deadline is earlier, though the first may be later.
    pub fn due(&self) -> Option<Timestamp> {
        (self.summary.count > 0).then_some(self.summary.next_time)
    }

    /// The name with the earliest deadline, if that has passed. It stays until it is cancelled.
    pub fn first_passed(
        &mut self,
        draft: &Draft<'_>,
        now: Timestamp,
    ) -> Result<Option<String>, Damage> {
        if self.due().is_none_or(|due| due > now) {
            return Ok(None);
        }
        let missing = || Damage::new("a deadline is missing from its table");
        let start = self.time_key(self.summary.next_time, &self.summary.next_name);
        let end = self.time_key(Timestamp::MAX, "");
        let mut rows = draft.range(&start, &end, Direction::Forward);
        let (key, _) = rows.next().ok_or_else(missing)??;
        let time_and_name = &key[self.by_time.len()..];
        let (time, name) = time_and_name.split_first_chunk().ok_or_else(missing)?;

        // The next search starts here, and so need not step over the rows that have been deleted.
        self.summary.next_time = Timestamp(u64::from_be_bytes(*time));
        self.summary.next_name = packed::text(name)?.to_owned();
        if self.summary.next_time > now {
            return Ok(None);
        }
        Ok(Some(self.summary.next_name.clone()))
    }
}
