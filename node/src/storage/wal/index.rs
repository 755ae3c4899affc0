//! What the log holds for each group. Writing and recovery both build it, one event at a time.

use std::collections::{BTreeMap, VecDeque};

use tallystream_proto::peer::{Entry, LogId, Vote};

use super::format::{Event, Place, Record};
use crate::storage::{GroupId, LogIndex};

/// Where an entry lies.
pub struct Slot {
    pub place: Place,
    /// The framed length of its record.
    pub bytes: usize,
    /// The entry itself, which is kept at least until it is on disk.
    pub cached: Option<Box<Entry>>,
}

/// What the log holds for one group.
#[derive(Default)]
pub struct GroupLog {
    pub vote: Option<Vote>,
    /// The last entry that has been given up.
    pub purged: Option<LogId>,
    pub committed: Option<LogId>,
    /// The index of the first slot.
    pub first: LogIndex,
    /// One slot for each entry, with no index left out.
    pub slots: VecDeque<Slot>,
}

impl GroupLog {
    /// The index after the last entry.
    pub fn end(&self) -> LogIndex {
        self.first.plus(self.slots.len() as u64)
    }

    pub fn last_index(&self) -> Option<LogIndex> {
        let last_offset = self.slots.len().checked_sub(1)?;
        Some(self.first.plus(last_offset as u64))
    }

    pub fn slot_mut(&mut self, index: LogIndex) -> Option<&mut Slot> {
        let offset = index.0.checked_sub(self.first.0)?;
        self.slots.get_mut(usize::try_from(offset).ok()?)
    }

    /// Whether entries are missing between the checkpoint and the first entry.
    pub fn has_gap(&self) -> bool {
        let first_wanted = match self.purged {
            Some(purged) => LogIndex(purged.index).next(),
            None => LogIndex::ZERO,
        };
        !self.slots.is_empty() && self.first > first_wanted
    }

    /// Drops the entries from the index `from` on.
    fn truncate(&mut self, from: LogIndex) {
        let kept = from.distance_from(self.first);
        self.slots.truncate(kept.try_into().unwrap_or(usize::MAX));
    }

    /// Adds the entry at `index`, in the place of any from that index on.
    fn push(&mut self, index: LogIndex, slot: Slot) {
        self.truncate(index);
        // An entry that does not follow the last starts the log anew, and `has_gap` tells whether
        // that was right.
        if index != self.end() {
            self.slots.clear();
            self.first = index;
        }
        self.slots.push_back(slot);
    }

    /// Drops the entries through `upto`.
    fn purge(&mut self, upto: LogId) {
        let first_kept = LogIndex(upto.index).next();
        let covered = first_kept.distance_from(self.first);
        let dropped = covered.min(self.slots.len() as u64);
        self.slots.drain(..dropped as usize);
        self.first = self.first.plus(dropped);
        self.purged = Some(upto);
    }
}

/// The log of each group.
#[derive(Default)]
pub struct Index(pub BTreeMap<GroupId, GroupLog>);

impl Index {
    /// Takes note of a record that takes `bytes` at `place`. With `cache`, an entry stays in
    /// memory.
    pub fn follow(&mut self, record: Record, place: Place, bytes: usize, cache: bool) {
        let group = record.group();
        let log = self.0.entry(group).or_default();
        match record.event {
            Some(Event::Entry(entry)) => {
                let index = LogIndex(entry.id.unwrap_or_default().index);
                let cached = cache.then(|| Box::new(entry));
                log.push(
                    index,
                    Slot {
                        place,
                        bytes,
                        cached,
                    },
                );
            }
            Some(Event::Vote(vote)) => log.vote = Some(vote),
            Some(Event::Truncate(from)) => log.truncate(LogIndex(from)),
            Some(Event::Purge(upto)) => log.purge(upto),
            Some(Event::Commit(committed)) => log.committed = Some(committed),
            Some(Event::Remove(_)) => {
                self.0.remove(&group);
            }
            None => {}
        }
    }

    /// Records that repeat all that the index holds, except the entries. Each segment opens with
    /// them, so that an earlier segment is needed only for its entries.
    pub fn restatement(&self) -> Vec<Record> {
        let mut records = Vec::new();
        for (&group, log) in &self.0 {
            let events = [
                log.vote.map(Event::Vote),
                log.purged.map(Event::Purge),
                log.committed.map(Event::Commit),
            ];
            for event in events.into_iter().flatten() {
                records.push(Record::new(group, event));
            }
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
