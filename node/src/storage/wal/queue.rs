//! Records on their way to the disk. A record gets its place at once, and shares a batch with
//! whatever else arrives before the writer is free: that is the group commit.

use std::collections::{BTreeMap, VecDeque};

use tallystream_proto::peer::LogId;

use super::{
    Synced,
    format::{ALIGN, Event, HEADER_BYTES, Place, Record},
    index::Index,
};
use crate::storage::{GroupId, LogIndex};

/// A batch takes no more records once it is this large.
const BATCH_BYTES: usize = 4 << 20;
/// Memory for the newest entries of all groups, which are applied and replicated from there.
const CACHE_BYTES_MAX: usize = 16 << 20;
/// What a cached entry is taken to cost beside the length of its record.
const CACHED_ENTRY_OVERHEAD_BYTES: usize = 320;

/// Records that are written and synced together.
pub struct Batch {
    pub place: Place,
    /// Room for the header, which the writer fills in, and then the records.
    pub bytes: Vec<u8>,
    pub waiters: Vec<Synced>,
    /// If this is the first batch of a segment, the length of the file to make for it.
    pub segment_length: Option<u64>,
    /// Once this batch is durable, the segments before this number hold nothing that is wanted.
    pub keep_from: u64,
}

impl Batch {
    /// Where the next batch can begin.
    pub fn end(&self) -> Place {
        Place {
            offset: self.place.offset + self.bytes.len().next_multiple_of(ALIGN) as u64,
            ..self.place
        }
    }
}

/// An entry that the index keeps in memory, and what that costs.
struct Cached {
    group: GroupId,
    index: LogIndex,
    place: Place,
    bytes: usize,
}

/// The batches that wait for the writer, and the index of the log with them included.
pub struct Queue {
    pub index: Index,
    pub batches: VecDeque<Batch>,
    /// Where the last batch ends.
    pub tail: Place,
    /// Everything before this is on disk.
    pub durable: Place,
    /// The length of the segment that `tail` lies in.
    tail_segment_bytes: u64,
    /// The usual length of a new segment.
    segment_bytes: u64,
    /// A commit is worth no sync of its own, so it waits for the next record.
    commits: BTreeMap<GroupId, LogId>,
    /// The entries that are kept in memory, the oldest first.
    cache: VecDeque<Cached>,
    cache_bytes: usize,
}

impl Queue {
    pub fn new(index: Index, tail: Place, tail_segment_bytes: u64, segment_bytes: u64) -> Self {
        Self {
            index,
            batches: VecDeque::new(),
            tail,
            durable: tail,
            tail_segment_bytes,
            segment_bytes: segment_bytes.next_multiple_of(ALIGN as u64),
            commits: BTreeMap::new(),
            cache: VecDeque::new(),
            cache_bytes: 0,
        }
    }

    pub fn segment_bytes(&self) -> u64 {
        self.segment_bytes
    }

    pub fn queued_bytes(&self) -> usize {
        self.batches.iter().map(|batch| batch.bytes.len()).sum()
    }

    /// Notes how far a group has committed. That goes into the log with the next record or sync.
    pub fn commit(&mut self, group: GroupId, committed: LogId) {
        self.commits.insert(group, committed);
    }

    pub fn committed(&self, group: GroupId) -> Option<LogId> {
        match self.commits.get(&group) {
            Some(waiting) => Some(*waiting),
            None => self.index.0.get(&group)?.committed,
        }
    }

    /// Queues a record, behind the commits that were waiting for one.
    pub fn push(&mut self, group: GroupId, event: Event) {
        self.push_commits();
        self.push_record(Record::new(group, event));
    }

    /// The batch that is written last. If the writer has taken all, it is a new one.
    pub fn last_batch(&mut self) -> &mut Batch {
        self.push_commits();
        self.batch_with_room(0)
    }

    fn push_commits(&mut self) {
        while let Some((group, committed)) = self.commits.pop_first() {
            self.push_record(Record::new(group, Event::Commit(committed)));
        }
    }

    fn push_record(&mut self, record: Record) {
        let bytes = record.framed_len();
        let batch = self.batch_with_room(bytes);
        let place = Place {
            offset: batch.place.offset + batch.bytes.len() as u64,
            ..batch.place
        };
        record.frame(&mut batch.bytes);
        self.tail = batch.end();

        if let Some(Event::Entry(entry)) = &record.event {
            let cost = bytes + CACHED_ENTRY_OVERHEAD_BYTES;
            self.cache.push_back(Cached {
                group: record.group(),
                index: LogIndex(entry.id.unwrap_or_default().index),
                place,
                bytes: cost,
            });
            self.cache_bytes += cost;
        }
        self.index.follow(record, place, bytes, true);
    }

    /// The batch for a record of `bytes`. If need be, this begins a new batch or a new segment.
    fn batch_with_room(&mut self, bytes: usize) -> &mut Batch {
        let end = self.tail.offset + (HEADER_BYTES + bytes) as u64;
        let is_full = |batch: &Batch| batch.bytes.len() >= BATCH_BYTES;
        if end > self.tail_segment_bytes {
            self.begin_segment(bytes);
        } else if self.batches.back().is_none_or(is_full) {
            self.begin_batch(self.tail, vec![0; HEADER_BYTES], None);
        }
        self.batches.back_mut().expect("a batch was just begun")
    }

    /// Begins a segment, made longer than usual if a record of `bytes` would not fit otherwise.
    fn begin_segment(&mut self, bytes: usize) {
        let mut opening = vec![0; HEADER_BYTES];
        for record in self.index.restatement() {
            record.frame(&mut opening);
        }

        let needed = (2 * opening.len() + bytes).next_multiple_of(ALIGN) as u64;
        self.tail_segment_bytes = self.segment_bytes.max(needed);
        let start = Place::new(self.tail.segment + 1, 0);
        self.begin_batch(start, opening, Some(self.tail_segment_bytes));

        let keep_from = self.first_wanted_segment();
        let batch = self.batches.back_mut().expect("a batch was just begun");
        batch.keep_from = keep_from;
    }

    /// The oldest segment that has to stay. The last one always does, since its opening restates
    /// all but the entries.
    pub fn first_wanted_segment(&self) -> u64 {
        self.index.oldest_segment().unwrap_or(self.tail.segment)
    }

    fn begin_batch(&mut self, place: Place, bytes: Vec<u8>, segment_length: Option<u64>) {
        let batch = Batch {
            place,
            bytes,
            waiters: Vec::new(),
            segment_length,
            keep_from: 0,
        };
        self.tail = batch.end();
        self.batches.push_back(batch);
    }

    /// Notes that the log is on disk up to `durable`, which frees entries to leave the cache.
    pub fn advance(&mut self, durable: Place) {
        self.durable = durable;
        while self.cache_bytes > CACHE_BYTES_MAX
            && let Some(oldest) = self.cache.pop_front_if(|oldest| oldest.place < durable)
        {
            self.cache_bytes -= oldest.bytes;

            // The entry may have been purged or replaced since it was cached.
            if let Some(log) = self.index.0.get_mut(&oldest.group)
                && let Some(slot) = log.slot_mut(oldest.index)
                && slot.place == oldest.place
            {
                slot.cached = None;
            }
        }
    }
}
