//! A [`Schedule`] in which each name has one deadline, and can be looked up.
//!
//! The table does not know what a deadline means. Each use has a table of its own, under prefixes
//! of its own, and its timer decides what happens to a name that is due.
//!
//! Beside its row in the schedule, a deadline has a row under its name, which holds the time.

use super::{
    Damage, Draft, Key, Timestamp,
    encoding::{Pack, RowReader},
    rows::key_of,
    schedule::{Schedule, ScheduleSummary},
};

/// One table of deadlines, while a plan works on it.
#[derive(Clone)]
pub struct Deadlines {
    /// The prefix of the rows that are found by name.
    by_name: Key,
    by_time: Schedule,
}

impl Deadlines {
    pub fn new(by_name: Key, by_time: Schedule) -> Self {
        Self { by_name, by_time }
    }

    pub fn summary(&self) -> &ScheduleSummary {
        self.by_time.summary()
    }

    fn name_key(&self, name: &str) -> Key {
        key_of(&[&self.by_name, name.as_bytes()])
    }

    /// The deadline of `name`, if it has one.
    pub fn get(&self, draft: &Draft<'_>, name: &str) -> Result<Option<Timestamp>, Damage> {
        if self.by_time.is_empty() {
            return Ok(None);
        }
        let Some(row) = draft.get(&self.name_key(name))? else {
            return Ok(None);
        };
        Ok(Some(Timestamp(RowReader(&row).number()?)))
    }

    /// Gives `name` the deadline `time`, in the place of any that it had.
    pub fn set(
        &mut self,
        draft: &mut Draft<'_>,
        name: &str,
        time: Timestamp,
    ) -> Result<(), Damage> {
        self.cancel(draft, name)?;

        let time = time.min(Schedule::TIME_MAX);
        let mut row = Vec::new();
        row.number(time.0);
        draft.spend(name.len());
        draft.put(self.name_key(name), row);
        self.by_time.insert(draft, time, name);
        Ok(())
    }

    /// Removes the deadline of `name`, if it has one.
    pub fn cancel(&mut self, draft: &mut Draft<'_>, name: &str) -> Result<(), Damage> {
        if let Some(time) = self.get(draft, name)? {
            self.by_time.remove(draft, time, name);
            draft.delete(self.name_key(name));
        }
        Ok(())
    }

    /// When to call [`Self::first_passed`]. No deadline is earlier, though the first may be later.
    pub fn due(&self) -> Option<Timestamp> {
        self.by_time.due()
    }

    /// The name with the earliest deadline, if that has passed. It stays until it is cancelled.
    pub fn first_passed(
        &mut self,
        draft: &Draft<'_>,
        now: Timestamp,
    ) -> Result<Option<String>, Damage> {
        let passed = self.by_time.first_passed(draft, now)?;
        Ok(passed.map(|(_, name)| name))
    }
}
