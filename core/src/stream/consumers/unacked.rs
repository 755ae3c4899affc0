//! A consumer's deliveries that await an acknowledgement, in the order of their messages.
//!
//! They lie in chunks, and the consumer's row sums each chunk up, so that a fetch or an ack reads only the chunks that
//! it needs. A chunk's row holds the fields of each [`Unacked`] as numbers.

use std::collections::VecDeque;

use crate::stream::{
    Damage, Seq, Timestamp,
    codec::{Pack, Reader},
    draft::Draft,
    keys::Epoch,
};

const CHUNK_ITEMS_MAX: u64 = 256;

#[derive(Clone, Copy)]
pub struct Unacked {
    pub seq: Seq,
    /// The consumer sequences of its first and its latest delivery.
    pub first_consumer_seq: u64,
    pub consumer_seq: u64,
    pub deliveries: u64,
    pub reader: u32,
    pub delivered_at: Timestamp,
    /// When it may be delivered again.
    pub due_at: Timestamp,
}

#[derive(Clone, Copy, PartialEq, prost::Message)]
pub struct Chunk {
    /// Its key. It holds the sequences from here up to the next chunk's.
    #[prost(uint64, tag = "1")]
    first: Seq,
    #[prost(uint64, tag = "2")]
    count: u64,
    /// The rest is as of the last flush.
    #[prost(uint64, tag = "3")]
    redelivered: u64,
    #[prost(fixed64, tag = "4")]
    due_at: Timestamp,
    /// The same among those that have had their last delivery.
    #[prost(fixed64, optional, tag = "5")]
    last_delivery_due: Option<Timestamp>,
}

struct Slot {
    chunk: Chunk,
    items: Option<VecDeque<Unacked>>,
    changed: bool,
}

pub struct Ledger {
    epoch: Epoch,
    consumer: u64,
    slots: Vec<Slot>,
    len: u64,
}

/// Times are stored as their distance from another, which wraps around if that is the later one.
fn decode(row: &[u8]) -> Result<VecDeque<Unacked>, Damage> {
    let (mut reader, mut items) = (Reader(row), VecDeque::new());
    let (mut seq, mut delivered_at): (Seq, Timestamp) = (0, 0);
    while !reader.is_empty() {
        seq = seq.wrapping_add(reader.number()?);
        delivered_at = delivered_at.wrapping_add(reader.number()?);
        let first_consumer_seq = reader.number()?;
        items.push_back(Unacked {
            seq,
            delivered_at,
            first_consumer_seq,
            consumer_seq: first_consumer_seq.wrapping_add(reader.number()?),
            deliveries: reader.number()?,
            reader: reader.number()? as u32,
            due_at: delivered_at.wrapping_add(reader.number()?),
        });
    }
    Ok(items)
}

fn encode(items: &VecDeque<Unacked>) -> Vec<u8> {
    let (mut row, mut seq, mut delivered_at) = (Vec::with_capacity(16 + 20 * items.len()), 0, 0);
    for item in items {
        row.number(item.seq.wrapping_sub(std::mem::replace(&mut seq, item.seq)));
        row.number(item.delivered_at.wrapping_sub(std::mem::replace(&mut delivered_at, item.delivered_at)));
        row.number(item.first_consumer_seq);
        row.number(item.consumer_seq.wrapping_sub(item.first_consumer_seq));
        row.number(item.deliveries);
        row.number(item.reader.into());
        row.number(item.due_at.wrapping_sub(item.delivered_at));
    }
    row
}

impl Ledger {
    pub fn new(epoch: Epoch, consumer: u64, chunks: Vec<Chunk>) -> Self {
        let len = chunks.iter().map(|chunk| chunk.count).sum();
        let slots = chunks.into_iter().map(|chunk| Slot { chunk, items: None, changed: false }).collect();
        Self { epoch, consumer, slots, len }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    fn chunks(&self) -> impl Iterator<Item = &Chunk> {
        self.slots.iter().map(|slot| &slot.chunk)
    }

    /// This and the two below are as of the last flush.
    pub fn redelivered(&self) -> u64 {
        self.chunks().map(|chunk| chunk.redelivered).sum()
    }

    pub fn due_at(&self) -> Option<Timestamp> {
        self.chunks().map(|chunk| chunk.due_at).min()
    }

    pub fn last_delivery_due(&self) -> Option<Timestamp> {
        self.chunks().filter_map(|chunk| chunk.last_delivery_due).min()
    }

    fn items(&mut self, draft: &Draft<'_>, index: usize) -> Result<&mut VecDeque<Unacked>, Damage> {
        let slot = &mut self.slots[index];
        if slot.items.is_none() {
            let row = draft.require(&self.epoch.unacked(self.consumer, slot.chunk.first), "a chunk of deliveries")?;
            let items = Some(decode(&row)?).filter(|items| items.len() as u64 == slot.chunk.count);
            slot.items = Some(items.ok_or_else(|| Damage::new("a chunk of deliveries has the wrong length"))?);
        }
        Ok(slot.items.get_or_insert_default())
    }

    /// The chunk of `seq`, and its place there.
    fn locate(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<(usize, usize)>, Damage> {
        let Some(index) = self.slots.partition_point(|slot| slot.chunk.first <= seq).checked_sub(1) else {
            return Ok(None);
        };
        Ok(self.items(draft, index)?.binary_search_by_key(&seq, |item| item.seq).ok().map(|place| (index, place)))
    }

    pub fn get(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Unacked>, Damage> {
        let Some((index, place)) = self.locate(draft, seq)? else { return Ok(None) };
        Ok(Some(self.items(draft, index)?[place]))
    }

    pub fn first(&mut self, draft: &Draft<'_>) -> Result<Option<Unacked>, Damage> {
        let Some(index) = self.slots.iter().position(|slot| slot.chunk.count > 0) else { return Ok(None) };
        Ok(self.items(draft, index)?.front().copied())
    }

    /// Replaces the item of the same message, or adds one above all others.
    pub fn put(&mut self, draft: &Draft<'_>, item: Unacked) -> Result<(), Damage> {
        if let Some((index, place)) = self.locate(draft, item.seq)? {
            self.items(draft, index)?[place] = item;
            self.slots[index].changed = true;
            return Ok(());
        }
        if self.slots.last().is_none_or(|last| last.chunk.count >= CHUNK_ITEMS_MAX) {
            let chunk = Chunk { first: item.seq, ..Chunk::default() };
            self.slots.push(Slot { chunk, items: Some(VecDeque::new()), changed: true });
        }
        let index = self.slots.len() - 1;
        self.items(draft, index)?.push_back(item);
        self.slots[index].chunk.count += 1;
        self.slots[index].changed = true;
        self.len += 1;
        Ok(())
    }

    pub fn remove(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Unacked>, Damage> {
        let Some((index, place)) = self.locate(draft, seq)? else { return Ok(None) };
        let item = self.items(draft, index)?.remove(place);
        self.slots[index].chunk.count -= 1;
        self.slots[index].changed = true;
        self.len -= 1;
        Ok(item)
    }

    /// Removes the items below `first_seq`, whose messages are gone, and says whether there were any.
    pub fn prune(&mut self, draft: &Draft<'_>, first_seq: Seq) -> Result<bool, Damage> {
        let before = self.len;
        for index in 0..self.slots.partition_point(|slot| slot.chunk.first < first_seq) {
            let items = self.items(draft, index)?;
            let gone = items.drain(..items.partition_point(|item| item.seq < first_seq)).count() as u64;
            self.slots[index].chunk.count -= gone;
            self.slots[index].changed |= gone > 0;
            self.len -= gone;
        }
        Ok(self.len < before)
    }

    /// The first `most` items that are `wanted`. Chunks with nothing due by `due_by` may be left out.
    pub fn search(
        &mut self,
        draft: &Draft<'_>,
        due_by: Timestamp,
        most: usize,
        wanted: impl Fn(&Unacked) -> bool,
    ) -> Result<Vec<Unacked>, Damage> {
        let mut found = Vec::new();
        for index in 0..self.slots.len() {
            let slot = &self.slots[index];
            if found.len() < most && (slot.changed || slot.chunk.due_at <= due_by) {
                found.extend(self.items(draft, index)?.iter().filter(|item| wanted(item)).take(most - found.len()));
            }
        }
        Ok(found)
    }

    /// Makes the next flush sum every chunk up again, as it must under another `max_deliver`.
    pub fn review(&mut self) {
        self.slots.iter_mut().for_each(|slot| slot.changed = true);
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, max_deliver: u64) -> Result<(), Damage> {
        for empty in self.slots.extract_if(.., |slot| slot.chunk.count == 0) {
            draft.delete(self.epoch.unacked(self.consumer, empty.chunk.first));
        }
        // Stragglers would otherwise keep a chunk each.
        for index in (1..self.slots.len()).rev() {
            if self.slots[index - 1].chunk.count + self.slots[index].chunk.count <= CHUNK_ITEMS_MAX {
                let mut items = std::mem::take(self.items(draft, index)?);
                self.items(draft, index - 1)?.append(&mut items);
                let merged = self.slots.remove(index).chunk;
                draft.delete(self.epoch.unacked(self.consumer, merged.first));
                self.slots[index - 1].chunk.count += merged.count;
                self.slots[index - 1].changed = true;
            }
        }
        for index in 0..self.slots.len() {
            if std::mem::take(&mut self.slots[index].changed) {
                let (chunk, key) =
                    (self.slots[index].chunk, self.epoch.unacked(self.consumer, self.slots[index].chunk.first));
                let items = self.items(draft, index)?;
                draft.put(key, encode(items));
                let due_from = |deliveries| {
                    items.iter().filter(|item| item.deliveries >= deliveries).map(|item| item.due_at).min()
                };
                self.slots[index].chunk = Chunk {
                    redelivered: items.iter().filter(|item| item.deliveries > 1).count() as u64,
                    due_at: due_from(0).unwrap_or_default(),
                    last_delivery_due: due_from(max_deliver),
                    ..chunk
                };
            }
        }
        Ok(())
    }

    pub fn into_chunks(self) -> Vec<Chunk> {
        self.chunks().copied().collect()
    }
}
