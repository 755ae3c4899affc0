//! A consumer's deliveries that await an acknowledgement, in the order of their messages.
//!
//! They lie in chunks, each a row. The consumer's own row has a summary of every chunk, so a fetch
//! or an ack reads only the chunks that it needs. A chunk's row holds the fields of each
//! [`Unacked`] as varints.

use std::collections::VecDeque;

use crate::{
    machine::{
        Damage, Draft, Key, Timestamp,
        encoding::{Pack, RowReader},
    },
    stream::{ConsumerId, ConsumerSeq, Seq, tables::Epoch},
};

/// The most deliveries in one chunk.
const CHUNK_ITEMS_MAX: u64 = 256;

/// A message that has been delivered and not acknowledged.
#[derive(Clone, Copy)]
pub struct Unacked {
    pub seq: Seq,
    /// Its first delivery, and its latest.
    pub first_consumer_seq: ConsumerSeq,
    pub consumer_seq: ConsumerSeq,
    /// How often it has been delivered.
    pub deliveries: u64,
    /// The reader that got the latest delivery, or 0 if that reader has no id.
    pub reader: u32,
    pub delivered_at: Timestamp,
    /// When it may be delivered again.
    pub due_at: Timestamp,
}

crate::stored_row! {
    /// What is known of a chunk without reading it. The last three fields are as of the last flush.
    pub struct ChunkSummary {
        /// The chunk's key. The chunk holds the sequences from here up to the next chunk's.
        #[prost(uint64, tag = "1")]
        pub first: Seq,
        #[prost(uint64, tag = "2")]
        pub count: u64,
        /// How many of its messages have been delivered more than once.
        #[prost(uint64, tag = "3")]
        pub redelivered: u64,
        /// When the first of its messages is due again.
        #[prost(fixed64, tag = "4")]
        pub due_at: Timestamp,
        /// The same, among the messages that have had their last delivery.
        #[prost(fixed64, optional, tag = "5")]
        pub last_delivery_due: Option<Timestamp>,
    }
}

struct Chunk {
    summary: ChunkSummary,
    /// This is `None` until the row has been read.
    items: Option<VecDeque<Unacked>>,
    is_changed: bool,
}

/// All deliveries of one consumer that await an acknowledgement.
pub struct UnackedDeliveries {
    epoch: Epoch,
    consumer: ConsumerId,
    chunks: Vec<Chunk>,
    len: u64,
}

/// Most numbers are stored as the distance from another, which is short. The distance wraps around
/// if the other number is the greater one.
fn encode(items: &VecDeque<Unacked>) -> Vec<u8> {
    let mut row = Vec::with_capacity(16 + 20 * items.len());
    let mut previous_seq = Seq::ZERO;
    let mut previous_time = Timestamp::ZERO;
    for item in items {
        row.number(item.seq.0.wrapping_sub(previous_seq.0));
        row.number(item.delivered_at.0.wrapping_sub(previous_time.0));
        row.number(item.first_consumer_seq.0);
        row.number(item.consumer_seq.0.wrapping_sub(item.first_consumer_seq.0));
        row.number(item.deliveries);
        row.number(item.reader.into());
        row.number(item.due_at.0.wrapping_sub(item.delivered_at.0));
        previous_seq = item.seq;
        previous_time = item.delivered_at;
    }
    row
}

fn decode(row: &[u8]) -> Result<VecDeque<Unacked>, Damage> {
    let mut reader = RowReader(row);
    let mut items = VecDeque::new();
    let mut seq = 0_u64;
    let mut delivered_at = 0_u64;
    while !reader.is_empty() {
        seq = seq.wrapping_add(reader.number()?);
        delivered_at = delivered_at.wrapping_add(reader.number()?);
        let first_consumer_seq = reader.number()?;
        items.push_back(Unacked {
            seq: Seq(seq),
            delivered_at: Timestamp(delivered_at),
            first_consumer_seq: ConsumerSeq(first_consumer_seq),
            consumer_seq: ConsumerSeq(first_consumer_seq.wrapping_add(reader.number()?)),
            deliveries: reader.number()?,
            reader: reader.number()? as u32,
            due_at: Timestamp(delivered_at.wrapping_add(reader.number()?)),
        });
    }
    Ok(items)
}

/// When the first of those `items` is due that have had at least so many `deliveries`.
fn first_due(items: &VecDeque<Unacked>, deliveries: u64) -> Option<Timestamp> {
    items
        .iter()
        .filter(|item| item.deliveries >= deliveries)
        .map(|item| item.due_at)
        .min()
}

impl UnackedDeliveries {
    pub fn new(epoch: Epoch, consumer: ConsumerId, summaries: Vec<ChunkSummary>) -> Self {
        let len = summaries.iter().map(|summary| summary.count).sum();
        let unread = |summary| Chunk {
            summary,
            items: None,
            is_changed: false,
        };
        Self {
            epoch,
            consumer,
            chunks: summaries.into_iter().map(unread).collect(),
            len,
        }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn summaries(&self) -> impl Iterator<Item = &ChunkSummary> {
        self.chunks.iter().map(|chunk| &chunk.summary)
    }

    pub fn into_summaries(self) -> Vec<ChunkSummary> {
        self.chunks.into_iter().map(|chunk| chunk.summary).collect()
    }

    /// How many messages had been delivered more than once at the last flush.
    pub fn redelivered(&self) -> u64 {
        self.summaries().map(|summary| summary.redelivered).sum()
    }

    /// When the first message is due again, as of the last flush.
    pub fn due_at(&self) -> Option<Timestamp> {
        self.summaries().map(|summary| summary.due_at).min()
    }

    /// When the first message times out that has had its last delivery, as of the last flush.
    pub fn last_delivery_due(&self) -> Option<Timestamp> {
        self.summaries()
            .filter_map(|summary| summary.last_delivery_due)
            .min()
    }

    fn key_of_chunk(&self, index: usize) -> Key {
        let first = self.chunks[index].summary.first;
        self.epoch.unacked(self.consumer, first)
    }

    /// The items of a chunk, which are read if need be.
    fn items(&mut self, draft: &Draft<'_>, index: usize) -> Result<&mut VecDeque<Unacked>, Damage> {
        if self.chunks[index].items.is_none() {
            let row = draft.require(&self.key_of_chunk(index), "a chunk of deliveries")?;
            let items = decode(&row)?;
            if items.len() as u64 != self.chunks[index].summary.count {
                return Err(Damage::new("a chunk of deliveries has the wrong length"));
            }
            self.chunks[index].items = Some(items);
        }
        Ok(self.chunks[index].items.get_or_insert_default())
    }

    /// Notes that a chunk's items have been changed, and counts them again.
    fn note_change(&mut self, index: usize) {
        let chunk = &mut self.chunks[index];
        let count = chunk.items.as_ref().map_or(0, VecDeque::len) as u64;
        self.len = self.len + count - chunk.summary.count;
        chunk.summary.count = count;
        chunk.is_changed = true;
    }

    /// The index of the chunk that has `seq`, and its place in that chunk.
    fn locate(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<(usize, usize)>, Damage> {
        let has_begun = |chunk: &Chunk| chunk.summary.first <= seq;
        let Some(index) = self.chunks.partition_point(has_begun).checked_sub(1) else {
            return Ok(None);
        };
        let items = self.items(draft, index)?;
        let place = items.binary_search_by_key(&seq, |item| item.seq);
        Ok(place.ok().map(|place| (index, place)))
    }

    pub fn get(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Unacked>, Damage> {
        let Some((index, place)) = self.locate(draft, seq)? else {
            return Ok(None);
        };
        Ok(Some(self.items(draft, index)?[place]))
    }

    /// The item with the lowest sequence.
    pub fn first(&mut self, draft: &Draft<'_>) -> Result<Option<Unacked>, Damage> {
        let Some(index) = self.summaries().position(|summary| summary.count > 0) else {
            return Ok(None);
        };
        Ok(self.items(draft, index)?.front().copied())
    }

    /// Replaces the item of the same message. A new item must have a sequence above all others.
    pub fn put(&mut self, draft: &Draft<'_>, item: Unacked) -> Result<(), Damage> {
        if let Some((index, place)) = self.locate(draft, item.seq)? {
            self.items(draft, index)?[place] = item;
            self.note_change(index);
            return Ok(());
        }
        let is_full = |chunk: &Chunk| chunk.summary.count >= CHUNK_ITEMS_MAX;
        if self.chunks.last().is_none_or(is_full) {
            let summary = ChunkSummary {
                first: item.seq,
                ..ChunkSummary::default()
            };
            self.chunks.push(Chunk {
                summary,
                items: Some(VecDeque::new()),
                is_changed: true,
            });
        }
        let index = self.chunks.len() - 1;
        self.items(draft, index)?.push_back(item);
        self.note_change(index);
        Ok(())
    }

    pub fn remove(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Unacked>, Damage> {
        let Some((index, place)) = self.locate(draft, seq)? else {
            return Ok(None);
        };
        let item = self.items(draft, index)?.remove(place);
        self.note_change(index);
        Ok(item)
    }

    /// Removes the items below `first_seq`, whose messages are gone. Says whether there were any.
    pub fn prune(&mut self, draft: &Draft<'_>, first_seq: Seq) -> Result<bool, Damage> {
        let len_before = self.len;
        let begins_earlier = |chunk: &Chunk| chunk.summary.first < first_seq;
        for index in 0..self.chunks.partition_point(begins_earlier) {
            let items = self.items(draft, index)?;
            let gone = items.partition_point(|item| item.seq < first_seq);
            if gone > 0 {
                items.drain(..gone);
                self.note_change(index);
            }
        }
        Ok(self.len < len_before)
    }

    /// The first `count_max` items that are wanted. It may skip chunks with nothing due by
    /// `due_by`.
    pub fn search(
        &mut self,
        draft: &Draft<'_>,
        due_by: Timestamp,
        count_max: usize,
        is_wanted: impl Fn(&Unacked) -> bool,
    ) -> Result<Vec<Unacked>, Damage> {
        let mut found = Vec::new();
        for index in 0..self.chunks.len() {
            let chunk = &self.chunks[index];
            let room = count_max - found.len();
            if room > 0 && (chunk.is_changed || chunk.summary.due_at <= due_by) {
                let items = self.items(draft, index)?;
                found.extend(items.iter().filter(|item| is_wanted(item)).take(room));
            }
        }
        Ok(found)
    }

    /// Makes the next flush summarize every chunk again, as it must when `max_deliver` has changed.
    pub fn invalidate_summaries(&mut self) {
        for chunk in &mut self.chunks {
            chunk.is_changed = true;
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, max_deliver: u64) -> Result<(), Damage> {
        for empty in self.chunks.extract_if(.., |chunk| chunk.summary.count == 0) {
            draft.delete(self.epoch.unacked(self.consumer, empty.summary.first));
        }
        self.merge_small_chunks(draft)?;

        for index in 0..self.chunks.len() {
            if !self.chunks[index].is_changed {
                continue;
            }
            let key = self.key_of_chunk(index);
            let first = self.chunks[index].summary.first;
            let items = self.items(draft, index)?;
            draft.put(key, encode(items));
            self.chunks[index].summary = ChunkSummary {
                first,
                count: items.len() as u64,
                redelivered: items.iter().filter(|item| item.deliveries > 1).count() as u64,
                due_at: first_due(items, 0).unwrap_or_default(),
                last_delivery_due: first_due(items, max_deliver),
            };
            self.chunks[index].is_changed = false;
        }
        Ok(())
    }

    /// Joins neighbours that fit in one chunk. A few old messages would otherwise keep a chunk
    /// each.
    fn merge_small_chunks(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        for later in (1..self.chunks.len()).rev() {
            let earlier = later - 1;
            let count = self.chunks[earlier].summary.count + self.chunks[later].summary.count;
            if count > CHUNK_ITEMS_MAX {
                continue;
            }
            let mut items = std::mem::take(self.items(draft, later)?);
            self.note_change(later);
            self.items(draft, earlier)?.append(&mut items);
            self.note_change(earlier);
            draft.delete(self.key_of_chunk(later));
            self.chunks.remove(later);
        }
        Ok(())
    }
}
