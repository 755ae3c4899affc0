//! Names in the order of their times, from which a [timer](super::timers) takes those that have
//! passed.
//!
//! Each item is one empty row, whose key is its time and its name. To take an item out, its owner
//! has to know that time. An owner that does not can use
//! [`Deadlines`](super::deadlines::Deadlines).

use std::collections::VecDeque;

use super::{Damage, Direction, Draft, Key, Timestamp, encoding::packed, rows::key_of};

/// Starting a search costs as much as reading many rows, so each reads up to this many.
const READ_AHEAD_ITEMS: usize = 64;

crate::stored_row! {
    /// What the owner of a schedule has to store for it, so that a plan need not search it.
    pub struct ScheduleSummary {
        #[prost(uint64, tag = "1")]
        pub count: u64,
        /// In the order of time and then name, no item comes before this field and the next.
        #[prost(fixed64, tag = "2")]
        pub next_time: Timestamp,
        #[prost(string, tag = "3")]
        pub next_name: String,
    }
}

/// One schedule, while a plan works on it.
#[derive(Clone)]
pub struct Schedule {
    prefix: Key,
    summary: ScheduleSummary,
    /// The first items, as far as they have been read.
    first_items: VecDeque<(Timestamp, String)>,
}

impl Schedule {
    /// No item is later than this, so there is a key above all of them.
    pub const TIME_MAX: Timestamp = Timestamp(u64::MAX - 1);

    pub fn new(prefix: Key, summary: ScheduleSummary) -> Self {
        Self {
            prefix,
            summary,
            first_items: VecDeque::new(),
        }
    }

    pub fn summary(&self) -> &ScheduleSummary {
        &self.summary
    }

    pub fn is_empty(&self) -> bool {
        self.summary.count == 0
    }

    fn key(&self, time: Timestamp, name: &str) -> Key {
        key_of(&[&self.prefix, &time.0.to_be_bytes(), name.as_bytes()])
    }

    /// Adds an item, which must not be in the schedule yet.
    pub fn insert(&mut self, draft: &mut Draft<'_>, time: Timestamp, name: &str) {
        let time = time.min(Self::TIME_MAX);
        let key = self.key(time, name);
        draft.spend(key.len());
        draft.put(key, Vec::new());

        let last_read = self.first_items.back();
        if last_read.is_some_and(|(last_time, _)| time <= *last_time) {
            self.first_items.clear();
        }
        if self.due().is_none_or(|next| time <= next) {
            self.summary.next_time = time;
            self.summary.next_name.clear();
        }
        self.summary.count += 1;
    }

    /// Takes out an item that is in the schedule.
    pub fn remove(&mut self, draft: &mut Draft<'_>, time: Timestamp, name: &str) {
        let time = time.min(Self::TIME_MAX);
        draft.delete(self.key(time, name));
        self.summary.count = self.summary.count.saturating_sub(1);

        let is_item = |item: &(Timestamp, String)| item.0 == time && item.1 == name;
        if let Some(place) = self.first_items.iter().position(is_item) {
            self.first_items.remove(place);
        }
    }

    /// When to call [`Self::first_passed`]. No item is earlier, though the first may be later.
    pub fn due(&self) -> Option<Timestamp> {
        (!self.is_empty()).then_some(self.summary.next_time)
    }

    /// The earliest item, unless its time is after `now`. It stays until it is removed.
    pub fn first_passed(
        &mut self,
        draft: &Draft<'_>,
        now: Timestamp,
    ) -> Result<Option<(Timestamp, String)>, Damage> {
        if self.due().is_none_or(|due| due > now) {
            return Ok(None);
        }
        if self.first_items.is_empty() {
            self.read_ahead(draft, now)?;
        }
        let (time, name) = self.first_items.front().ok_or_else(missing)?;

        // The next search starts here, and so need not step over the rows that have been deleted.
        self.summary.next_time = *time;
        self.summary.next_name.clone_from(name);
        Ok((*time <= now).then(|| (*time, name.clone())))
    }

    /// The items in their order, from the one with this `time` and `name` on.
    pub fn items_from<'a>(
        &self,
        draft: &'a Draft<'_>,
        time: Timestamp,
        name: &str,
    ) -> impl Iterator<Item = Result<(Timestamp, String), Damage>> + use<'a> {
        let first = self.key(self.summary.next_time, &self.summary.next_name);
        let start = self.key(time.min(Self::TIME_MAX), name).max(first);
        let end = self.key(Timestamp::MAX, "");
        let prefix_bytes = self.prefix.len();
        draft
            .range(&start, &end, Direction::Forward)
            .map(move |row| {
                let (key, _) = row?;
                let (time, name) = key[prefix_bytes..]
                    .split_first_chunk()
                    .ok_or_else(missing)?;
                Ok((
                    Timestamp(u64::from_be_bytes(*time)),
                    packed::text(name)?.to_owned(),
                ))
            })
    }

    /// Reads the first items, and stops after one that is later than `now`.
    fn read_ahead(&mut self, draft: &Draft<'_>, now: Timestamp) -> Result<(), Damage> {
        for item in self
            .items_from(draft, Timestamp::ZERO, "")
            .take(READ_AHEAD_ITEMS)
        {
            let (time, name) = item?;
            self.first_items.push_back((time, name));
            if time > now {
                break;
            }
        }
        Ok(())
    }
}

fn missing() -> Damage {
    Damage::new("a deadline is missing from its table")
}
