//! Messages by subject. A subject's *history* has the sequence and size of each of its messages,
//! and in a counter stream its value.
//!
//! The subject's row holds the number of its messages, the number of those removed, the value, the
//! numbers of its first and its next chunk, and its newest items, the *tail*. Older items lie in
//! numbered chunks, each of which begins with the highest sequence that it ever held. An item is
//! its distance from the previous sequence, and then its size.
//!
//! So a counter's value, or a key's newest revision, is one row away however long the stream is.

use std::collections::{BTreeMap, VecDeque, btree_map};

use hashbrown::{HashMap, hash_map::EntryRef};

use crate::{
    machine::{
        Damage, Direction, Draft,
        encoding::{Pack, RowReader, packed},
        rows::prefix_end,
    },
    stream::{Seq, tables::Epoch},
};

/// The subject's row hands its items to chunks when it has more than this many.
const TAIL_ITEMS_MAX: usize = 32;
/// The most items in one chunk.
const CHUNK_ITEMS_MAX: usize = 1024;

/// One message in a history.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item {
    pub seq: Seq,
    /// The size that counts toward `max_bytes`.
    pub bytes: u64,
}

/// Items in the order of their sequences.
#[derive(Default)]
struct Items(VecDeque<Item>);

impl Items {
    fn decode(mut reader: RowReader<'_>) -> Result<Self, Damage> {
        let mut items = VecDeque::with_capacity(reader.0.len() / 2 + 1);
        let mut seq = 0_u64;
        while !reader.is_empty() {
            seq = seq.saturating_add(reader.number()?);
            items.push_back(Item {
                seq: Seq(seq),
                bytes: reader.number()?,
            });
        }
        Ok(Self(items))
    }

    fn pack(&self, row: &mut Vec<u8>) {
        let mut previous = Seq::ZERO;
        for item in &self.0 {
            row.number(item.seq.distance_from(previous));
            row.number(item.bytes);
            previous = item.seq;
        }
    }

    fn nearest(&self, seq: Seq, direction: Direction) -> Option<Item> {
        let place = match direction {
            Direction::Forward => self.0.partition_point(|item| item.seq < seq),
            Direction::Backward => {
                let end = self.0.partition_point(|item| item.seq <= seq);
                end.checked_sub(1)?
            }
        };
        self.0.get(place).copied()
    }

    fn count_after(&self, seq: Seq) -> u64 {
        (self.0.len() - self.0.partition_point(|item| item.seq <= seq)) as u64
    }

    fn remove(&mut self, seq: Seq) -> Option<Item> {
        let place = self.0.binary_search_by_key(&seq, |item| item.seq).ok()?;
        self.0.remove(place)
    }
}

/// A run of older items, which has a row of its own.
struct Chunk {
    /// The highest sequence that the chunk ever held.
    upto: Seq,
    items: Items,
    is_changed: bool,
}

/// What is known of one subject. A subject with no messages has no row, and so forgets everything.
#[derive(Default)]
pub struct History {
    /// The messages that are stored.
    pub count: u64,
    /// The messages that have been removed.
    pub removed: u64,
    /// The counter's value. It is empty outside counter streams.
    pub value: String,
    first_chunk: u64,
    next_chunk: u64,
    /// This is never empty while the subject has a message.
    tail: Items,
    /// The chunks that this plan has read, by their numbers.
    loaded: BTreeMap<u64, Chunk>,
    is_changed: bool,
}

impl History {
    fn load(draft: &Draft<'_>, epoch: &Epoch, subject: &str) -> Result<Self, Damage> {
        match draft.get(&epoch.subject(subject))? {
            Some(row) => Self::decode(&row),
            None => Ok(Self::default()),
        }
    }

    fn decode(row: &[u8]) -> Result<Self, Damage> {
        let mut reader = RowReader(row);
        Ok(Self {
            count: reader.number()?,
            removed: reader.number()?,
            value: reader.text()?.to_owned(),
            first_chunk: reader.number()?,
            next_chunk: reader.number()?,
            tail: Items::decode(reader)?,
            ..Self::default()
        })
    }

    /// The counter's value in a subject's row.
    pub fn value_in(row: &[u8]) -> Result<&str, Damage> {
        let mut reader = RowReader(row);
        let _count = reader.number()?;
        let _removed = reader.number()?;
        reader.text()
    }

    fn encode(&self) -> Vec<u8> {
        let mut row = Vec::with_capacity(24 + self.value.len() + 4 * self.tail.0.len());
        row.number(self.count);
        row.number(self.removed);
        row.bytes(self.value.as_bytes());
        row.number(self.first_chunk);
        row.number(self.next_chunk);
        self.tail.pack(&mut row);
        row
    }

    pub fn newest(&self) -> Option<Item> {
        self.tail.0.back().copied()
    }

    pub(super) fn push(&mut self, item: Item, value: &str) {
        self.tail.0.push_back(item);
        self.count += 1;
        value.clone_into(&mut self.value);
        self.is_changed = true;
    }

    fn has_chunks(&self) -> bool {
        self.first_chunk < self.next_chunk
    }
}

/// A [`History`] together with what it needs to reach its chunks. Here the tail counts as the chunk
/// with the number `next_chunk`.
struct WholeHistory<'a> {
    epoch: &'a Epoch,
    subject: &'a str,
    history: &'a mut History,
}

impl WholeHistory<'_> {
    fn chunk(&mut self, draft: &Draft<'_>, number: u64) -> Result<&mut Chunk, Damage> {
        match self.history.loaded.entry(number) {
            btree_map::Entry::Occupied(entry) => Ok(entry.into_mut()),
            btree_map::Entry::Vacant(entry) => {
                let key = self.epoch.chunk(self.subject, number);
                let row = draft.require(&key, "a chunk of a subject's history")?;
                let mut reader = RowReader(&row);
                let upto = Seq(reader.number()?);
                Ok(entry.insert(Chunk {
                    upto,
                    items: Items::decode(reader)?,
                    is_changed: false,
                }))
            }
        }
    }

    fn items(&mut self, draft: &Draft<'_>, number: u64) -> Result<&Items, Damage> {
        if number == self.history.next_chunk {
            return Ok(&self.history.tail);
        }
        Ok(&self.chunk(draft, number)?.items)
    }

    /// The number of the first chunk that reaches `seq`.
    fn locate(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<u64, Damage> {
        let mut low = self.history.first_chunk;
        let mut high = self.history.next_chunk;
        let tail_start = self.history.tail.0.front();
        if tail_start.is_some_and(|item| item.seq <= seq) {
            return Ok(high);
        }
        // This is a binary search. Limits and purges take the oldest, so it tries the front first.
        let mut probe = low;
        while low < high {
            if self.chunk(draft, probe)?.upto < seq {
                low = probe + 1;
            } else {
                high = probe;
            }
            probe = low.midpoint(high);
        }
        Ok(low)
    }

    fn nearest(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
        direction: Direction,
    ) -> Result<Option<Item>, Damage> {
        let mut number = self.locate(draft, seq)?;
        loop {
            if let Some(item) = self.items(draft, number)?.nearest(seq, direction) {
                return Ok(Some(item));
            }
            match direction {
                Direction::Forward if number < self.history.next_chunk => number += 1,
                Direction::Backward if number > self.history.first_chunk => number -= 1,
                _ => return Ok(None),
            }
        }
    }

    fn count_after(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<u64, Damage> {
        let mut count = 0;
        for number in self.locate(draft, seq)?..=self.history.next_chunk {
            count += self.items(draft, number)?.count_after(seq);
        }
        Ok(count)
    }

    fn remove(&mut self, draft: &mut Draft<'_>, seq: Seq) -> Result<Item, Damage> {
        let number = self.locate(draft, seq)?;
        let item = if number == self.history.next_chunk {
            self.history.tail.remove(seq)
        } else {
            let chunk = self.chunk(draft, number)?;
            chunk.is_changed = true;
            chunk.items.remove(seq)
        };
        let Some(item) = item else {
            let what = format!("message {seq} is missing from its subject's history");
            return Err(Damage::new(what));
        };

        // An empty tail is filled again from the newest chunk.
        while self.history.has_chunks() && self.history.tail.0.is_empty() {
            self.history.next_chunk -= 1;
            self.history.tail = self.take_chunk(draft, self.history.next_chunk)?;
        }
        // Empty chunks go only from the front, so that the numbers have no gaps.
        while number <= self.history.first_chunk && self.history.has_chunks() {
            let first = self.history.first_chunk;
            if !self.chunk(draft, first)?.items.0.is_empty() {
                break;
            }
            self.take_chunk(draft, first)?;
            self.history.first_chunk += 1;
        }

        self.history.count = self.history.count.saturating_sub(1);
        self.history.removed += 1;
        if self.history.count == 0 {
            *self.history = History::default();
        }
        self.history.is_changed = true;
        Ok(item)
    }

    /// Deletes a chunk's row, and returns its items.
    fn take_chunk(&mut self, draft: &mut Draft<'_>, number: u64) -> Result<Items, Damage> {
        let items = std::mem::take(&mut self.chunk(draft, number)?.items);
        self.history.loaded.remove(&number);
        draft.delete(self.epoch.chunk(self.subject, number));
        Ok(items)
    }

    fn flush(self, draft: &mut Draft<'_>) {
        let history = self.history;
        while history.tail.0.len() > TAIL_ITEMS_MAX {
            // The newest item always stays in the tail.
            let moved = (history.tail.0.len() - 1).min(CHUNK_ITEMS_MAX);
            let upto = history.tail.0[moved - 1].seq;
            let items = Items(history.tail.0.drain(..moved).collect());
            let chunk = Chunk {
                upto,
                items,
                is_changed: true,
            };
            history.loaded.insert(history.next_chunk, chunk);
            history.next_chunk += 1;
        }
        for (&number, chunk) in history.loaded.iter().filter(|(_, chunk)| chunk.is_changed) {
            let mut row = Vec::with_capacity(16 + 3 * chunk.items.0.len());
            row.number(chunk.upto.0);
            chunk.items.pack(&mut row);
            draft.put(self.epoch.chunk(self.subject, number), row);
        }
        match history.count {
            0 => draft.delete(self.epoch.subject(self.subject)),
            _ => draft.put(self.epoch.subject(self.subject), history.encode()),
        }
    }
}

/// The histories that one plan has touched.
pub struct Histories {
    epoch: Epoch,
    /// The order of this map has no bearing on the state, since each history has rows of its own.
    loaded: HashMap<Box<str>, History, foldhash::fast::RandomState>,
}

impl Histories {
    pub fn new(epoch: Epoch) -> Self {
        Self {
            epoch,
            loaded: HashMap::default(),
        }
    }

    fn whole<'a>(
        &'a mut self,
        draft: &Draft<'_>,
        subject: &'a str,
    ) -> Result<WholeHistory<'a>, Damage> {
        let history = load_once(&mut self.loaded, &self.epoch, draft, subject)?;
        Ok(WholeHistory {
            epoch: &self.epoch,
            subject,
            history,
        })
    }

    pub fn get(&mut self, draft: &Draft<'_>, subject: &str) -> Result<&mut History, Damage> {
        load_once(&mut self.loaded, &self.epoch, draft, subject)
    }

    /// The subject's newest message as of the last flush. This does not keep the history loaded.
    pub fn peek_newest(&self, draft: &Draft<'_>, subject: &str) -> Result<Option<Item>, Damage> {
        Ok(History::load(draft, &self.epoch, subject)?.newest())
    }

    /// The subject's nearest message from `seq` on, in `direction`.
    pub fn nearest(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
        direction: Direction,
    ) -> Result<Option<Item>, Damage> {
        self.whole(draft, subject)?.nearest(draft, seq, direction)
    }

    /// How many messages the subject has after `seq`.
    pub fn count_after(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<u64, Damage> {
        self.whole(draft, subject)?.count_after(draft, seq)
    }

    pub fn remove(
        &mut self,
        draft: &mut Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<Item, Damage> {
        self.whole(draft, subject)?.remove(draft, seq)
    }

    /// The subjects that begin with `prefix`, from `from` on, as of the last flush.
    pub fn scan<'a>(
        &self,
        draft: &'a Draft<'_>,
        prefix: &str,
        from: &str,
    ) -> impl Iterator<Item = Result<(String, History), Damage>> + use<'a> {
        let first = self.epoch.subject(prefix);
        let end = prefix_end(&first);
        let start = self.epoch.subject(from).clamp(first, end.clone());
        let epoch = self.epoch.clone();
        let rows = draft.range(&start, &end, Direction::Forward);
        rows.map(move |row| {
            let (key, value) = row?;
            draft.spend(key.len() + value.len());
            let subject = packed::text(epoch.subject_in(&key))?;
            Ok((subject.to_owned(), History::decode(&value)?))
        })
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>) {
        for (subject, mut history) in self.loaded.drain() {
            if history.is_changed {
                let whole = WholeHistory {
                    epoch: &self.epoch,
                    subject: &subject,
                    history: &mut history,
                };
                whole.flush(draft);
            }
        }
    }
}

/// The history of `subject` in `loaded`, which is read from its row the first time.
fn load_once<'a>(
    loaded: &'a mut HashMap<Box<str>, History, foldhash::fast::RandomState>,
    epoch: &Epoch,
    draft: &Draft<'_>,
    subject: &str,
) -> Result<&'a mut History, Damage> {
    match loaded.entry_ref(subject) {
        EntryRef::Occupied(entry) => Ok(entry.into_mut()),
        EntryRef::Vacant(entry) => {
            let history = History::load(draft, epoch, subject)?;
            Ok(entry.insert_with_key(subject.into(), history))
        }
    }
}
