//! What the log holds for each group. Writing and recovery both build it, one event at a time.

use std::collections::{BTreeMap, VecDeque};

use tallystream_proto::peer::{Entry, LogId, Vote};

use super::format::{Event, Place, Record};
use crate::storage::GroupId;

/// Where an entry lies.
pub struct Slot {
    pub place: Place,
    pub bytes: usize,
    /// Present at least until the entry is on disk.
    pub cached: Option<Box<Entry>>,
}

#[derive(Default)]
pub struct GroupLog {
    pub vote: Option<Vote>,
    pub purged: Option<LogId>,
    pub committed: Option<LogId>,
    /// The index of the first slot.
    pub first: u64,
    pub slots: VecDeque<Slot>,
}

impl GroupLog {
    /// The index after the last entry.
    pub fn end(&self) -> u64 {
        self.first.saturating_add(self.slots.len() as u64)
    }

    pub fn slot_mut(&mut self, index: u64) -> Option<&mut Slot> {
        self.slots
            .get_mut(usize::try_from(index.checked_sub(self.first)?).ok()?)
    }

    /// Whether entries are missing between the checkpoint and the first entry.
    pub fn has_gap(&self) -> bool {
        !self.slots.is_empty()
            && self.first
                > self
                    .purged
                    .map_or(0, |purged| purged.index.saturating_add(1))
    }

    fn truncate(&mut self, from: u64) {
        self.slots.truncate(
            from.saturating_sub(self.first)
                .try_into()
                .unwrap_or(usize::MAX),
        );
    }

    fn push(&mut self, index: u64, slot: Slot) {
        self.truncate(index);
        // An entry that does not follow the last starts the log anew, and `has_gap` tells whether
        // that was right.
        if index != self.end() {
            self.slots.clear();
            self.first = index;
        }
        self.slots.push_back(slot);
    }

    fn purge(&mut self, upto: LogId) {
        let gone = upto
            .index
            .saturating_add(1)
            .saturating_sub(self.first)
            .min(self.slots.len() as u64);
        self.slots.drain(..gone as usize);
        self.first = self.first.saturating_add(gone);
        self.purged = Some(upto);
    }
}

#[derive(Default)]
pub struct Index(pub BTreeMap<GroupId, GroupLog>);

impl Index {
    /// Follows a record that takes `bytes` at `place`.
    pub fn follow(&mut self, record: Record, place: Place, bytes: usize, cache: bool) {
        let log = self.0.entry(record.group).or_default();
        match record.event {
            Some(Event::Entry(entry)) => {
                let index = entry.id.unwrap_or_default().index;
                log.push(
                    index,
                    Slot {
                        place,
                        bytes,
                        cached: cache.then(|| Box::new(entry)),
                    },
                );
            }
            Some(Event::Vote(vote)) => log.vote = Some(vote),
            Some(Event::Truncate(from)) => log.truncate(from),
            Some(Event::Purge(upto)) => log.purge(upto),
            Some(Event::Commit(committed)) => log.committed = Some(committed),
            Some(Event::Remove(_)) => drop(self.0.remove(&record.group)),
            None => {}
        }
    }

    /// The records that let all earlier segments go, but for their entries.
    pub fn restatement(&self) -> Vec<Record> {
        let mut records = Vec::new();
        for (&group, log) in &self.0 {
            let events = [
                log.vote.map(Event::Vote),
                log.purged.map(Event::Purge),
                log.committed.map(Event::Commit),
            ];
            records.extend(events.into_iter().flatten().map(|event| Record {
                group,
                event: Some(event),
            }));
        }
        records
    }

    /// The oldest segment that holds a wanted entry.
    pub fn oldest_segment(&self) -> Option<u64> {
        self.0
            .values()
            .filter_map(|log| Some(log.slots.front()?.place.segment))
            .min()
    }
}
