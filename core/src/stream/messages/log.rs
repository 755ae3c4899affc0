//! Messages by sequence.
//!
//! Consecutive messages of one [`Span`] share a [`Block`]. Removing a message only clears its bit
//! in the span. The block is deleted when its last message goes. Before that, once few are left, it
//! is rewritten with empty records in the place of the removed ones.
//!
//! A bucket puts this off while a block is *fresh*. A watch can then still read every revision of a
//! key, however soon that was replaced.

use std::{
    collections::{BTreeMap, btree_map},
    ops::Range,
};

use bytes::Bytes;
use prost::Message as _;
use tallystream_proto::v1::Message;

use super::{
    block::Block,
    body,
    record::{INLINE_BODY_BYTES_MAX, NewMessage, Record},
    span::{self, Bitmap, SPAN_SEQS, Span},
};
use crate::{
    machine::{Damage, Direction, Draft, PLAN_BYTES, Timestamp, rows::last_number},
    stream::{Seq, tables::Epoch},
};

/// A block takes no more messages once it is this large.
const BLOCK_BYTES: usize = 16 << 10;
/// A block is rewritten when no more than one in this many of its messages is left, and again at
/// each further power of this number.
const SPARSE_RATIO: u64 = 8;
/// Rewriting only saves space, so a plan that has grown this large does without it.
const REWRITE_PLAN_BYTES_MAX: usize = 4 * PLAN_BYTES;

/// What a log compresses when it writes. It can read all forms.
#[derive(Clone, Copy, PartialEq)]
pub enum Compresses {
    Nothing,
    /// The messages of counters are much alike and are seldom read one by one, so their blocks are
    /// always worth compressing.
    Blocks,
    BlocksAndBodies,
}

/// The messages of one epoch, by their sequences.
pub struct Log {
    epoch: Epoch,
    /// The blocks from this sequence on are fresh. Only a bucket has any.
    fresh_from: Option<Seq>,
    compresses: Compresses,
    /// The spans that this plan has read, by their numbers.
    spans: BTreeMap<u64, LoadedSpan>,
    /// The block that this plan is adding to.
    open: Option<Block<Vec<u8>>>,
    /// Reads mostly go in order, so one cached block is enough.
    last_read: Option<Block<Bytes>>,
    /// Room to pack a record in, which is kept to save an allocation for each.
    scratch: Vec<u8>,
}

#[derive(Default)]
struct LoadedSpan {
    span: Span,
    /// The messages whose space this plan may free.
    freed: Bitmap,
    is_changed: bool,
}

impl Log {
    pub fn new(epoch: Epoch, fresh_from: Option<Seq>, compresses: Compresses) -> Self {
        Self {
            epoch,
            fresh_from,
            compresses,
            spans: BTreeMap::new(),
            open: None,
            last_read: None,
            scratch: Vec::new(),
        }
    }

    pub fn append(
        &mut self,
        draft: &mut Draft<'_>,
        seq: Seq,
        time: Timestamp,
        message: &NewMessage<'_>,
    ) -> Result<(), Damage> {
        let mut block = match self.open.take() {
            Some(block) if block.size() < BLOCK_BYTES && block.can_go_on_with(seq) => block,
            Some(full) => {
                self.put_block(draft, full);
                self.begin_block(draft, seq)?
            }
            None => self.reopen_block(draft, seq)?,
        };
        self.scratch.clear();
        message.pack(time, &mut self.scratch);
        block.push(seq, &self.scratch);
        self.open = Some(block);

        let compresses_body = self.compresses == Compresses::BlocksAndBodies;
        body::put(draft, &self.epoch, seq, message.body, compresses_body);
        let loaded = self.span_to_change(draft, seq)?;
        loaded.span.stored.set(span::bit_of(seq));
        Ok(())
    }

    fn put_block(&self, draft: &mut Draft<'_>, block: Block<Vec<u8>>) {
        let key = self.epoch.block(block.first);
        draft.put(key, block.into_row(self.compresses != Compresses::Nothing));
    }

    fn begin_block(&mut self, draft: &mut Draft<'_>, first: Seq) -> Result<Block<Vec<u8>>, Damage> {
        let loaded = self.span_to_change(draft, first)?;
        loaded.span.starts.set(span::bit_of(first));
        // A search finds spans by their rows, so a new span needs its row before the flush.
        let row = loaded.span.encode();
        draft.put(self.epoch.span(span::number_of(first)), row);
        Ok(Block::new(first))
    }

    /// The last stored block if `seq` can be added to it, or else a new one.
    fn reopen_block(&mut self, draft: &mut Draft<'_>, seq: Seq) -> Result<Block<Vec<u8>>, Damage> {
        if let Some(first) = self.block_start(draft, seq)?
            && self.fresh_from.is_none_or(|fresh_from| first >= fresh_from)
            && let Some(row) = draft.get(&self.epoch.block(first))?
            && let Some(block) = Block::reopen(first, row)?
            && block.can_go_on_with(seq)
        {
            return Ok(block);
        }
        self.begin_block(draft, seq)
    }

    pub fn remove(
        &mut self,
        draft: &mut Draft<'_>,
        seq: Seq,
        stored_bytes: u64,
    ) -> Result<(), Damage> {
        let loaded = self.span_to_change(draft, seq)?;
        loaded.span.stored.clear(span::bit_of(seq));
        loaded.span.finished.clear(span::bit_of(seq));
        if !self.is_fresh(seq) {
            // The stored size is a little more than the body's. So this may delete a part that does
            // not exist, which does no harm.
            self.free(draft, seq, stored_bytes)?;
        }
        Ok(())
    }

    /// Frees the space of a message that has been removed.
    fn free(&mut self, draft: &mut Draft<'_>, seq: Seq, body_bytes: u64) -> Result<(), Damage> {
        let loaded = self.span_to_change(draft, seq)?;
        loaded.freed.set(span::bit_of(seq));
        body::delete(draft, &self.epoch, seq, body_bytes);
        Ok(())
    }

    /// Whether the record of `seq` can be read even if its message has been removed. `seq` must not
    /// lie beyond the stream's last.
    pub fn is_fresh(&self, seq: Seq) -> bool {
        self.fresh_from.is_some_and(|fresh_from| seq >= fresh_from)
    }

    /// The last sequence of the oldest fresh block, if there is one.
    pub fn oldest_fresh(
        &mut self,
        draft: &Draft<'_>,
        last_seq: Seq,
    ) -> Result<Option<Seq>, Damage> {
        let Some(first) = self.fresh_from.filter(|first| *first <= last_seq) else {
            return Ok(None);
        };
        let end = self.span(draft, first)?.block_end(span::bit_of(first));
        let last_of_block = span::seq_at(span::number_of(first), end - 1);
        Ok(Some(last_of_block.min(last_seq)))
    }

    /// Frees the removed messages of the block that [`Self::oldest_fresh`] has named by its `last`
    /// sequence. No block may be open.
    pub fn end_freshness(&mut self, draft: &mut Draft<'_>, last: Seq) -> Result<(), Damage> {
        let Some(first) = self.fresh_from else {
            return Ok(());
        };
        self.fresh_from = Some(last.next());
        for seq in (first.0..=last.0).map(Seq) {
            if !self.contains(draft, seq)? {
                let body_bytes = self.record(draft, seq)?.body_bytes()?;
                self.free(draft, seq, body_bytes)?;
            }
        }
        Ok(())
    }

    /// Counts the stored messages from `seq` to the end of its span, with or without the finished
    /// jobs. Also returns the first sequence of the next span.
    pub fn count_in_span(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
        skips_finished: bool,
    ) -> Result<(u64, Seq), Damage> {
        let bits = span::bit_of(seq)..SPAN_SEQS;
        let span = self.span(draft, seq)?;
        let mut count = span.stored.count(bits.clone());
        if skips_finished {
            count = count.saturating_sub(span.finished.count(bits));
        }
        Ok((count, span::seq_at(span::number_of(seq) + 1, 0)))
    }

    pub fn finish(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<(), Damage> {
        let loaded = self.span_to_change(draft, seq)?;
        loaded.span.finished.set(span::bit_of(seq));
        Ok(())
    }

    pub fn is_finished(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        Ok(self.span(draft, seq)?.finished.has(span::bit_of(seq)))
    }

    pub fn contains(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        Ok(self.span(draft, seq)?.stored.has(span::bit_of(seq)))
    }

    /// The nearest stored sequence from `seq` on, in `direction`.
    pub fn nearest(
        &mut self,
        draft: &Draft<'_>,
        mut seq: Seq,
        direction: Direction,
    ) -> Result<Option<Seq>, Damage> {
        loop {
            let number = span::number_of(seq);
            let stored = &self.span(draft, seq)?.stored;
            let found = match direction {
                Direction::Forward => stored.next(span::bit_of(seq)),
                Direction::Backward => stored.previous(span::bit_of(seq)),
            };
            if let Some(bit) = found {
                return Ok(Some(span::seq_at(number, bit)));
            }
            match self.enter_next_span(draft, number, direction)? {
                Some(edge) => seq = edge,
                None => return Ok(None),
            }
        }
    }

    /// The sequence at which a search in `direction` enters the next span that has a row.
    fn enter_next_span(
        &self,
        draft: &Draft<'_>,
        number: u64,
        direction: Direction,
    ) -> Result<Option<Seq>, Damage> {
        let (others, edge_bit) = match direction {
            Direction::Forward => (number + 1..u64::MAX, 0),
            Direction::Backward => (0..number, SPAN_SEQS - 1),
        };
        let start = self.epoch.span(others.start);
        let end = self.epoch.span(others.end);
        let mut rows = draft.range(&start, &end, direction);
        let Some((key, _)) = rows.next().transpose()? else {
            return Ok(None);
        };
        Ok(last_number(&key).map(|number| span::seq_at(number, edge_bit)))
    }

    /// The record of a message that is stored or fresh.
    pub fn record(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Record<'_>, Damage> {
        let missing = || Damage::new(format!("message {seq} is missing from its block"));
        if self.open.as_ref().is_some_and(|block| block.covers(seq)) {
            let record = self.open.as_ref().and_then(|block| block.record(seq));
            return Record::parse(record.ok_or_else(missing)?);
        }
        let cached = self.last_read.as_ref();
        if !cached.is_some_and(|block| block.covers(seq)) {
            let first = self.block_start(draft, seq)?.ok_or_else(missing)?;
            let block = Block::read(first, draft.require(&self.epoch.block(first), "a block")?)?;
            if self.compresses != Compresses::Nothing {
                draft.spend(block.size() / 4);
            }
            self.last_read = Some(block);
        }
        let record = self.last_read.as_ref().and_then(|block| block.record(seq));
        Record::parse(record.ok_or_else(missing)?)
    }

    /// A stored or fresh message with its body left out, and the size of that body.
    pub fn message_without_body(
        &mut self,
        draft: &Draft<'_>,
        seq: Seq,
    ) -> Result<(Message, u64), Damage> {
        let (mut message, body_bytes) = self.record(draft, seq)?.decode(seq)?;
        message.body = Bytes::new();
        draft.spend(message.encoded_len());
        Ok((message, body_bytes))
    }

    /// A message that is stored or fresh.
    pub fn message(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Message, Damage> {
        let (mut message, body_bytes) = self.record(draft, seq)?.decode(seq)?;
        if body_bytes > INLINE_BODY_BYTES_MAX as u64 {
            message.body = body::read(draft, &self.epoch, seq, body_bytes)?.into();
        }
        draft.spend(message.encoded_len());
        Ok(message)
    }

    /// Writes what has changed to the draft, and gives back the space of removed messages.
    pub fn flush(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        if let Some(block) = self.open.take() {
            self.put_block(draft, block);
        }
        for (number, loaded) in std::mem::take(&mut self.spans) {
            if !loaded.is_changed {
                continue;
            }
            for bits in loaded.span.blocks() {
                self.reclaim_block(draft, number, bits, &loaded)?;
            }
            let last_start = loaded.span.starts.previous(SPAN_SEQS - 1);
            let has_fresh_block =
                last_start.is_some_and(|bit| self.is_fresh(span::seq_at(number, bit)));
            if has_fresh_block || loaded.span.stored.next(0).is_some() {
                draft.put(self.epoch.span(number), loaded.span.encode());
            } else {
                draft.delete(self.epoch.span(number));
            }
        }
        Ok(())
    }

    /// Deletes or rewrites the block at `bits` of a span, if enough of it has been freed.
    fn reclaim_block(
        &self,
        draft: &mut Draft<'_>,
        span_number: u64,
        bits: Range<u64>,
        loaded: &LoadedSpan,
    ) -> Result<(), Damage> {
        let freed = loaded.freed.count(bits.clone());
        if freed == 0 {
            return Ok(());
        }
        let first = span::seq_at(span_number, bits.start);
        let key = self.epoch.block(first);
        let left = loaded.span.stored.count(bits.clone());
        if left == 0 {
            draft.delete(key);
            return Ok(());
        }

        let sparseness = |messages: u64| ((bits.end - bits.start) / messages).ilog(SPARSE_RATIO);
        if sparseness(left) > sparseness(left + freed)
            && draft.changed_bytes() < REWRITE_PLAN_BYTES_MAX
        {
            let block = Block::read(first, draft.require(&key, "a block")?)?;
            let mut rewritten = Block::new(first);
            for (bit, seq) in bits.zip(block.seqs()) {
                let record = if loaded.span.stored.has(bit) {
                    block.record(seq)
                } else {
                    None
                };
                rewritten.push(seq, record.unwrap_or_default());
            }
            self.put_block(draft, rewritten);
        }
        Ok(())
    }

    /// The first sequence of the last block that begins at or before `seq` in its span.
    fn block_start(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Seq>, Damage> {
        let start = self.span(draft, seq)?.starts.previous(span::bit_of(seq));
        Ok(start.map(|bit| span::seq_at(span::number_of(seq), bit)))
    }

    fn span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&Span, Damage> {
        Ok(&self.load_span(draft, seq)?.span)
    }

    fn span_to_change(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&mut LoadedSpan, Damage> {
        let loaded = self.load_span(draft, seq)?;
        loaded.is_changed = true;
        Ok(loaded)
    }

    fn load_span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&mut LoadedSpan, Damage> {
        let number = span::number_of(seq);
        match self.spans.entry(number) {
            btree_map::Entry::Occupied(entry) => Ok(entry.into_mut()),
            btree_map::Entry::Vacant(entry) => {
                let span = match draft.get(&self.epoch.span(number))? {
                    Some(row) => Span::decode(&row)?,
                    None => Span::default(),
                };
                Ok(entry.insert(LoadedSpan {
                    span,
                    ..LoadedSpan::default()
                }))
            }
        }
    }
}
