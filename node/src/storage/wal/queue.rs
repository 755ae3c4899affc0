//! Records on their way to the disk. A record gets its place at once, and shares a batch with
//! whatever else arrives before the writer is free: that is the group commit.

use std::collections::{BTreeMap, VecDeque};

use tallystream_proto::peer::LogId;

use super::{
    Synced,
    format::{ALIGN, Event, HEADER_BYTES, Place, Record},
    index::Index,
};
use crate::storage::GroupId;

/// A batch takes no more records once it is this large.
const BATCH_BYTES: usize = 4 << 20;
/// Memory for the newest entries of all groups, which are applied and replicated from there.
const CACHE_BYTES_MAX: usize = 16 << 20;
const CACHED_ENTRY_OVERHEAD_BYTES: usize = 320;

pub struct Batch {
    pub place: Place,
    /// Begins with room for the header.
    pub bytes: Vec<u8>,
    pub waiters: Vec<Synced>,
    /// On the first batch of a segment: the length of that.
    pub segment_length: Option<u64>,
    /// Once this batch is durable, the segments before this number hold nothing that is wanted.
    pub keep_from: u64,
}

impl Batch {
    pub fn end(&self) -> Place {
        Place {
            offset: self.place.offset + self.bytes.len().next_multiple_of(ALIGN) as u64,
            ..self.place
        }
    }
}

struct Cached {
    group: GroupId,
    index: u64,
    place: Place,
    bytes: usize,
}

pub struct Queue {
    pub index: Index,
    pub batches: VecDeque<Batch>,
    /// Where the last batch ends.
    pub tail: Place,
    /// Everything before this is on disk.
    pub durable: Place,
    tail_segment_bytes: u64,
    segment_bytes: u64,
    /// A commit is worth no sync of its own, so it waits for the next record.
    commits: BTreeMap<GroupId, LogId>,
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

    pub fn commit(&mut self, group: GroupId, committed: LogId) {
        self.commits.insert(group, committed);
    }

    pub fn committed(&self, group: GroupId) -> Option<LogId> {
        self.commits
            .get(&group)
            .copied()
            .or_else(|| self.index.0.get(&group)?.committed)
    }

    pub fn push(&mut self, group: GroupId, event: Event) {
        self.push_commits();
        self.push_record(Record {
            group,
            event: Some(event),
        });
    }

    /// The batch that is written last. If the writer has taken all, it is a new one.
    pub fn last_batch(&mut self) -> &mut Batch {
        self.push_commits();
        self.batch_with_room(0)
    }

    fn push_commits(&mut self) {
        while let Some((group, committed)) = self.commits.pop_first() {
            self.push_record(Record {
                group,
                event: Some(Event::Commit(committed)),
            });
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
            let bytes = bytes + CACHED_ENTRY_OVERHEAD_BYTES;
            self.cache.push_back(Cached {
                group: record.group,
                index: entry.id.unwrap_or_default().index,
                place,
                bytes,
            });
            self.cache_bytes += bytes;
        }
        self.index.follow(record, place, bytes, true);
    }

    fn batch_with_room(&mut self, bytes: usize) -> &mut Batch {
        if self.tail.offset + (HEADER_BYTES + bytes) as u64 > self.tail_segment_bytes {
            self.rotate(bytes);
        } else if self
            .batches
            .back()
            .is_none_or(|batch| batch.bytes.len() >= BATCH_BYTES)
        {
            self.begin_batch(self.tail, vec![0; HEADER_BYTES], None);
        }
        self.batches.back_mut().expect("a batch was just begun")
    }

    /// Begins a segment, made longer than usual if a record of `bytes` would not fit otherwise.
    fn rotate(&mut self, bytes: usize) {
        let mut opening = vec![0; HEADER_BYTES];
        self.index
            .restatement()
            .iter()
            .for_each(|record| record.frame(&mut opening));
        self.tail_segment_bytes = self
            .segment_bytes
            .max((2 * opening.len() + bytes).next_multiple_of(ALIGN) as u64);
        let segment = self.tail.segment + 1;
        self.begin_batch(
            Place { segment, offset: 0 },
            opening,
            Some(self.tail_segment_bytes),
        );
        let keep_from = self.first_wanted_segment();
        self.batches
            .back_mut()
            .expect("a batch was just begun")
            .keep_from = keep_from;
    }

    /// The last segment is always wanted: its opening restates all but the entries.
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
            let slot = self
                .index
                .0
                .get_mut(&oldest.group)
                .and_then(|log| log.slot_mut(oldest.index));
            if let Some(slot) = slot.filter(|slot| slot.place == oldest.place) {
                slot.cached = None;
            }
        }
    }
}
