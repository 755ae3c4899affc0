//! Messages by subject: for each subject, its value and the sequence and size of each of its messages.
//!
//! The subject's row holds the message count, the count of removed messages, the value, the numbers of its first and
//! next chunk, and its newest items. Older items lie in numbered chunks, each beginning with the highest sequence
//! that it ever held. An item is the distance from the previous sequence, then the size. So the last value of a
//! subject is one row away, however long the stream is.

use std::collections::{BTreeMap, VecDeque, btree_map::Entry};

use hashbrown::{HashMap, hash_map::EntryRef};

use super::{
    Damage, Seq,
    codec::{self, Pack, Reader},
    draft::Draft,
    keys::Epoch,
    rows::{Direction, prefix_end},
};

/// The subject's row hands its items to chunks when it has more than this many.
const TAIL_ITEMS_MAX: usize = 32;
const CHUNK_ITEMS_MAX: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Item {
    pub seq: Seq,
    pub bytes: u64,
}

#[derive(Default)]
struct Items(VecDeque<Item>);

impl Items {
    fn decode(mut reader: Reader<'_>) -> Result<Self, Damage> {
        let mut items = VecDeque::with_capacity(reader.0.len() / 2 + 1);
        let mut seq: Seq = 0;
        while !reader.is_empty() {
            seq = seq.saturating_add(reader.number()?);
            items.push_back(Item { seq, bytes: reader.number()? });
        }
        Ok(Self(items))
    }

    fn pack(&self, row: &mut Vec<u8>) {
        let mut previous = 0;
        for item in &self.0 {
            row.number(item.seq - previous);
            row.number(item.bytes);
            previous = item.seq;
        }
    }

    fn nearest(&self, seq: Seq, direction: Direction) -> Option<Item> {
        let index = match direction {
            Direction::Forward => self.0.partition_point(|item| item.seq < seq),
            Direction::Backward => self.0.partition_point(|item| item.seq <= seq).checked_sub(1)?,
        };
        self.0.get(index).copied()
    }

    fn remove(&mut self, seq: Seq) -> Option<Item> {
        self.0.remove(self.0.binary_search_by_key(&seq, |item| item.seq).ok()?)
    }
}

struct Chunk {
    upto: Seq,
    items: Items,
    changed: bool,
}

/// What is known of one subject. A subject with no messages has no row, and so forgets everything.
#[derive(Default)]
pub struct History {
    pub count: u64,
    pub removed: u64,
    /// The counter's value. Empty outside counter streams.
    pub val: String,
    first_chunk: u64,
    next_chunk: u64,
    /// Never empty while the subject has a message.
    tail: Items,
    loaded: BTreeMap<u64, Chunk>,
    changed: bool,
}

impl History {
    pub fn decode(row: &[u8]) -> Result<Self, Damage> {
        let mut reader = Reader(row);
        Ok(Self {
            count: reader.number()?,
            removed: reader.number()?,
            val: reader.text()?.to_owned(),
            first_chunk: reader.number()?,
            next_chunk: reader.number()?,
            tail: Items::decode(reader)?,
            ..Self::default()
        })
    }

    fn encode(&self) -> Vec<u8> {
        let mut row = Vec::with_capacity(24 + self.val.len() + 4 * self.tail.0.len());
        row.number(self.count);
        row.number(self.removed);
        row.bytes(self.val.as_bytes());
        row.number(self.first_chunk);
        row.number(self.next_chunk);
        self.tail.pack(&mut row);
        row
    }

    pub fn newest(&self) -> Option<Item> {
        self.tail.0.back().copied()
    }

    pub fn push(&mut self, item: Item, val: &str) {
        self.tail.0.push_back(item);
        self.count += 1;
        val.clone_into(&mut self.val);
        self.changed = true;
    }
}

/// A [`History`] together with what it needs to reach its chunks.
struct Chunked<'a> {
    epoch: &'a Epoch,
    subject: &'a str,
    history: &'a mut History,
}

impl Chunked<'_> {
    fn chunk(&mut self, draft: &Draft<'_>, number: u64) -> Result<&mut Chunk, Damage> {
        Ok(match self.history.loaded.entry(number) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let row = draft.require(&self.epoch.chunk(self.subject, number), "a chunk of a subject's history")?;
                let mut reader = Reader(&row);
                entry.insert(Chunk { upto: reader.number()?, items: Items::decode(reader)?, changed: false })
            }
        })
    }

    /// The first chunk that reaches `seq`, or `next_chunk` if only the tail does.
    fn locate(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<u64, Damage> {
        let (mut low, mut high) = (self.history.first_chunk, self.history.next_chunk);
        if self.history.tail.0.front().is_some_and(|item| item.seq <= seq) {
            return Ok(high);
        }
        // Limits and purges take the oldest, so the first probe is at the front.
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

    fn items(&mut self, draft: &Draft<'_>, number: u64) -> Result<&Items, Damage> {
        if number == self.history.next_chunk { Ok(&self.history.tail) } else { Ok(&self.chunk(draft, number)?.items) }
    }

    fn nearest(&mut self, draft: &Draft<'_>, seq: Seq, direction: Direction) -> Result<Option<Item>, Damage> {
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

    fn remove(&mut self, draft: &mut Draft<'_>, seq: Seq) -> Result<Item, Damage> {
        let number = self.locate(draft, seq)?;
        let item = if number == self.history.next_chunk {
            self.history.tail.remove(seq)
        } else {
            let chunk = self.chunk(draft, number)?;
            chunk.changed = true;
            chunk.items.remove(seq)
        };
        let item = item.ok_or_else(|| Damage::new(format!("message {seq} is missing from its subject's history")))?;
        while self.has_chunks() && self.history.tail.0.is_empty() {
            self.history.next_chunk -= 1;
            self.history.tail = self.take_chunk(draft, self.history.next_chunk)?;
        }
        // A chunk that was emptied in the middle keeps its row, so that the numbers have no gaps.
        while number <= self.history.first_chunk
            && self.has_chunks()
            && self.chunk(draft, self.history.first_chunk)?.items.0.is_empty()
        {
            self.take_chunk(draft, self.history.first_chunk)?;
            self.history.first_chunk += 1;
        }
        self.history.count = self.history.count.saturating_sub(1);
        self.history.removed += 1;
        if self.history.count == 0 {
            *self.history = History::default();
        }
        self.history.changed = true;
        Ok(item)
    }

    fn count_after(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<u64, Damage> {
        (self.locate(draft, seq)?..=self.history.next_chunk).try_fold(0, |count, number| {
            let items = &self.items(draft, number)?.0;
            Ok(count + (items.len() - items.partition_point(|item| item.seq <= seq)) as u64)
        })
    }

    fn has_chunks(&self) -> bool {
        self.history.first_chunk < self.history.next_chunk
    }

    fn take_chunk(&mut self, draft: &mut Draft<'_>, number: u64) -> Result<Items, Damage> {
        let items = std::mem::take(&mut self.chunk(draft, number)?.items);
        self.history.loaded.remove(&number);
        draft.delete(self.epoch.chunk(self.subject, number));
        Ok(items)
    }

    fn flush(self, draft: &mut Draft<'_>) {
        let history = self.history;
        while history.tail.0.len() > TAIL_ITEMS_MAX {
            let moved = (history.tail.0.len() - 1).min(CHUNK_ITEMS_MAX);
            let upto = history.tail.0[moved - 1].seq;
            let items = Items(history.tail.0.drain(..moved).collect());
            history.loaded.insert(history.next_chunk, Chunk { upto, items, changed: true });
            history.next_chunk += 1;
        }
        for (&number, chunk) in history.loaded.iter().filter(|(_, chunk)| chunk.changed) {
            let mut row = Vec::with_capacity(16 + 3 * chunk.items.0.len());
            row.number(chunk.upto);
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
    loaded: Loaded,
}

/// The order of this map has no bearing on the state: each history is flushed to rows of its own.
type Loaded = HashMap<Box<str>, History, foldhash::fast::RandomState>;

impl Histories {
    pub fn new(epoch: Epoch) -> Self {
        Self { epoch, loaded: HashMap::default() }
    }

    pub fn get(&mut self, draft: &Draft<'_>, subject: &str) -> Result<&mut History, Damage> {
        load(&mut self.loaded, &self.epoch, draft, subject)
    }

    /// The subject's newest message as of the last flush, for a query that looks at each subject once.
    pub fn peek_newest(&self, draft: &Draft<'_>, subject: &str) -> Result<Option<Item>, Damage> {
        Ok(draft
            .get(&self.epoch.subject(subject))?
            .map(|row| History::decode(&row))
            .transpose()?
            .and_then(|history| history.newest()))
    }

    /// The subject's nearest message from `seq` on, in `direction`.
    pub fn nearest(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
        direction: Direction,
    ) -> Result<Option<Item>, Damage> {
        self.chunked(draft, subject)?.nearest(draft, seq, direction)
    }

    /// How many messages the subject has after `seq`.
    pub fn count_after(&mut self, draft: &Draft<'_>, subject: &str, seq: Seq) -> Result<u64, Damage> {
        self.chunked(draft, subject)?.count_after(draft, seq)
    }

    pub fn remove(&mut self, draft: &mut Draft<'_>, subject: &str, seq: Seq) -> Result<Item, Damage> {
        self.chunked(draft, subject)?.remove(draft, seq)
    }

    /// The subjects that begin with `prefix` from `from` on, as of the last flush.
    pub fn scan<'a>(
        &self,
        draft: &'a Draft<'_>,
        prefix: &str,
        from: &str,
    ) -> impl Iterator<Item = Result<(String, History), Damage>> + use<'a> {
        let (start, end) = (self.epoch.subject(prefix), prefix_end(&self.epoch.subject(prefix)));
        let (resume, epoch) = (self.epoch.subject(from), self.epoch.clone());
        draft.range(&resume.clamp(start, end.clone()), &end, Direction::Forward).map(move |row| {
            let (key, value) = row?;
            draft.spend(key.len() + value.len());
            Ok((codec::text(epoch.subject_of(&key))?.to_owned(), History::decode(&value)?))
        })
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>) {
        for (subject, mut history) in self.loaded.drain().filter(|(_, history)| history.changed) {
            Chunked { epoch: &self.epoch, subject: &subject, history: &mut history }.flush(draft);
        }
    }

    fn chunked<'a>(&'a mut self, draft: &Draft<'_>, subject: &'a str) -> Result<Chunked<'a>, Damage> {
        let history = load(&mut self.loaded, &self.epoch, draft, subject)?;
        Ok(Chunked { epoch: &self.epoch, subject, history })
    }
}

fn load<'a>(
    loaded: &'a mut Loaded,
    epoch: &Epoch,
    draft: &Draft<'_>,
    subject: &str,
) -> Result<&'a mut History, Damage> {
    Ok(match loaded.entry_ref(subject) {
        EntryRef::Occupied(entry) => entry.into_mut(),
        EntryRef::Vacant(entry) => {
            let history = draft.get(&epoch.subject(subject))?.map(|row| History::decode(&row)).transpose()?;
            entry.insert_with_key(subject.into(), history.unwrap_or_default())
        }
    })
}
