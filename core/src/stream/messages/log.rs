//! Messages by sequence.
//!
//! Consecutive messages of one [`Span`] share a [`Block`]. Removing a message
//! clears its bit in the span. The block is deleted when its last message goes, and before that it is rewritten with
//! empty records in the place of removed ones when few are left.
//!
//! A bucket puts that off while a block is *fresh*, so that a watch sees every revision, however soon it is replaced.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
};

use bytes::Bytes;
use tallystream_proto::v1::Message;

use super::{
    Damage, Seq, Timestamp,
    block::Block,
    bounds::PLAN_BYTES,
    draft::Draft,
    keys::{self, Epoch},
    record::{INLINE_BODY_BYTES_MAX, NewMessage, Record},
    rows::Direction,
    span::{Bitmap, SPAN_SEQS, Span},
};

/// A block takes no more messages once it is this large.
const BLOCK_BYTES: usize = 16 << 10;
const BODY_PART_BYTES: usize = 32 << 10;
/// A block is rewritten when no more than one in this many of its messages is left, and again at each further power.
const SPARSE_RATIO: u64 = 8;
/// Rewriting only saves space, so a plan that has grown this large does without.
const REWRITE_PLAN_BYTES_MAX: usize = 4 * PLAN_BYTES;

pub struct Log {
    epoch: Epoch,
    /// The blocks from this sequence on are fresh. `None` outside buckets.
    fresh_from: Option<Seq>,
    /// Counters' messages are much alike, and are seldom read one by one, so their blocks are worth compressing.
    compresses: bool,
    spans: BTreeMap<u64, LoadedSpan>,
    open: Option<Block<Vec<u8>>>,
    last_read: Option<Block<Bytes>>,
    scratch: Vec<u8>,
}

#[derive(Default)]
struct LoadedSpan {
    span: Span,
    /// The messages that this plan has removed.
    removed: Bitmap,
    changed: bool,
}

impl Log {
    pub fn new(epoch: Epoch, fresh_from: Option<Seq>, compresses: bool) -> Self {
        Self { epoch, fresh_from, compresses, spans: BTreeMap::new(), open: None, last_read: None, scratch: Vec::new() }
    }

    pub fn append(
        &mut self,
        draft: &mut Draft<'_>,
        seq: Seq,
        time: Timestamp,
        message: &NewMessage<'_>,
    ) -> Result<(), Damage> {
        let mut block = match self.open.take() {
            Some(block) if block.size() < BLOCK_BYTES && block.is_near(seq) => block,
            Some(full) => {
                draft.put(self.epoch.block(full.first), full.into_row(self.compresses));
                self.begin_block(draft, seq)?
            }
            None => self.reopen_block(draft, seq)?,
        };
        self.scratch.clear();
        message.pack(time, &mut self.scratch);
        block.push(seq, &self.scratch);
        self.open = Some(block);
        if message.body.len() > INLINE_BODY_BYTES_MAX {
            for (part, bytes) in (0..).zip(message.body.chunks(BODY_PART_BYTES)) {
                draft.put(self.epoch.body(seq, part), bytes.to_vec());
            }
        }
        self.changed_span(draft, seq)?.span.stored.set(seq % SPAN_SEQS, true);
        Ok(())
    }

    fn begin_block(&mut self, draft: &mut Draft<'_>, first: Seq) -> Result<Block<Vec<u8>>, Damage> {
        let span = &mut self.changed_span(draft, first)?.span;
        span.starts.set(first % SPAN_SEQS, true);
        // A search finds spans by their rows, so a new span needs its row before the flush.
        let row = span.encode();
        draft.put(self.epoch.span(first / SPAN_SEQS), row);
        Ok(Block::new(first))
    }

    fn reopen_block(&mut self, draft: &mut Draft<'_>, seq: Seq) -> Result<Block<Vec<u8>>, Damage> {
        if let Some(first) = self.block_start(draft, seq)?
            && self.fresh_from.is_none_or(|fresh_from| first >= fresh_from)
            && let Some(row) = draft.get(&self.epoch.block(first))?
            && let Some(block) = Block::reopen(first, row)?.filter(|block| block.is_near(seq))
        {
            return Ok(block);
        }
        self.begin_block(draft, seq)
    }

    pub fn remove(&mut self, draft: &mut Draft<'_>, seq: Seq, stored_bytes: u64) -> Result<(), Damage> {
        self.changed_span(draft, seq)?.span.stored.set(seq % SPAN_SEQS, false);
        // The size counts more than the body, so this may name a part too many, which does no harm.
        if self.is_fresh(seq) { Ok(()) } else { self.give_up(draft, seq, stored_bytes) }
    }

    /// Frees the space of a message that has been removed.
    fn give_up(&mut self, draft: &mut Draft<'_>, seq: Seq, body_bytes: u64) -> Result<(), Damage> {
        self.changed_span(draft, seq)?.removed.set(seq % SPAN_SEQS, true);
        if body_bytes > INLINE_BODY_BYTES_MAX as u64 {
            for part in 0..body_bytes.div_ceil(BODY_PART_BYTES as u64) {
                draft.delete(self.epoch.body(seq, part as u8));
            }
        }
        Ok(())
    }

    /// Whether the record of `seq`, which must have been given out, can be read even if the message was removed.
    pub fn is_fresh(&self, seq: Seq) -> bool {
        self.fresh_from.is_some_and(|fresh_from| seq >= fresh_from)
    }

    /// The last sequence of the oldest fresh block, if there is one.
    pub fn oldest_fresh(&mut self, draft: &Draft<'_>, last_seq: Seq) -> Result<Option<Seq>, Damage> {
        let Some(first) = self.fresh_from.filter(|first| *first <= last_seq) else { return Ok(None) };
        let bit = first % SPAN_SEQS;
        let end = self.span(draft, first)?.starts.next(bit + 1).unwrap_or(SPAN_SEQS);
        Ok(Some(last_seq.min(first - bit + end - 1)))
    }

    /// Ends the freshness of the block that [`Self::oldest_fresh`] gave. No block may be open.
    pub fn age(&mut self, draft: &mut Draft<'_>, last: Seq) -> Result<(), Damage> {
        for seq in self.fresh_from.replace(last + 1).unwrap_or(last + 1)..=last {
            if !self.contains(draft, seq)? {
                let body_bytes = self.record(draft, seq)?.body_bytes()?;
                self.give_up(draft, seq, body_bytes)?;
            }
        }
        Ok(())
    }

    /// Counts the stored messages from `seq` to the end of its span, and gives the sequence after that.
    pub fn count_in_span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<(u64, Seq), Damage> {
        let bit = seq % SPAN_SEQS;
        Ok((self.span(draft, seq)?.stored.count(bit..SPAN_SEQS), seq - bit + SPAN_SEQS))
    }

    pub fn contains(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        Ok(self.span(draft, seq)?.stored.has(seq % SPAN_SEQS))
    }

    /// The nearest stored sequence from `seq` on, in `direction`.
    pub fn nearest(&mut self, draft: &Draft<'_>, mut seq: Seq, direction: Direction) -> Result<Option<Seq>, Damage> {
        loop {
            let (number, bit) = (seq / SPAN_SEQS, seq % SPAN_SEQS);
            let stored = &self.span(draft, seq)?.stored;
            let (found, others, entry_bit) = match direction {
                Direction::Forward => (stored.next(bit), number + 1..u64::MAX, 0),
                Direction::Backward => (stored.previous(bit), 0..number, SPAN_SEQS - 1),
            };
            if let Some(bit) = found {
                return Ok(Some(number * SPAN_SEQS + bit));
            }
            let mut rows = draft.range(&self.epoch.span(others.start), &self.epoch.span(others.end), direction);
            match rows.next().transpose()?.and_then(|(key, _)| keys::last_number(&key)) {
                Some(number) => seq = number * SPAN_SEQS + entry_bit,
                None => return Ok(None),
            }
        }
    }

    /// The record of a message that is stored or fresh.
    pub fn record(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Record<'_>, Damage> {
        let missing = || Damage::new(format!("message {seq} is missing from its block"));
        if self.open.as_ref().is_some_and(|block| block.seqs().contains(&seq)) {
            return Record::parse(self.open.as_ref().and_then(|block| block.record(seq)).ok_or_else(missing)?);
        }
        if !self.last_read.as_ref().is_some_and(|block| block.seqs().contains(&seq)) {
            let first = self.block_start(draft, seq)?.ok_or_else(missing)?;
            let block = Block::read(first, draft.require(&self.epoch.block(first), "a block")?)?;
            draft.spend(if self.compresses { block.size() / 4 } else { 0 });
            self.last_read = Some(block);
        }
        Record::parse(self.last_read.as_ref().and_then(|block| block.record(seq)).ok_or_else(missing)?)
    }

    /// A message that is stored or fresh, without its body, and the size of that.
    pub fn outline(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<(Message, u64), Damage> {
        let (mut message, body_bytes) = self.record(draft, seq)?.decode(seq)?;
        message.body = Bytes::new();
        draft.spend(prost::Message::encoded_len(&message));
        Ok((message, body_bytes))
    }

    /// A message that is stored or fresh.
    pub fn message(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Message, Damage> {
        let (mut message, body_bytes) = self.record(draft, seq)?.decode(seq)?;
        if body_bytes > INLINE_BODY_BYTES_MAX as u64 {
            let mut body = Vec::new();
            for part in 0..body_bytes.div_ceil(BODY_PART_BYTES as u64) {
                body.extend_from_slice(&draft.require(&self.epoch.body(seq, part as u8), "a part of a body")?);
            }
            message.body = body.into();
        }
        draft.spend(prost::Message::encoded_len(&message));
        Ok(message)
    }

    /// Writes what has changed to the draft, and gives up the space of removed messages.
    pub fn flush(&mut self, draft: &mut Draft<'_>) -> Result<(), Damage> {
        if let Some(block) = self.open.take() {
            draft.put(self.epoch.block(block.first), block.into_row(self.compresses));
        }
        for (number, loaded) in std::mem::take(&mut self.spans).into_iter().filter(|(_, loaded)| loaded.changed) {
            let span = &loaded.span;
            for bits in span.blocks() {
                self.reclaim(draft, number, bits, &loaded)?;
            }
            let has_fresh_block =
                span.starts.previous(SPAN_SEQS - 1).is_some_and(|bit| self.is_fresh(number * SPAN_SEQS + bit));
            if has_fresh_block || span.stored.next(0).is_some() {
                draft.put(self.epoch.span(number), span.encode());
            } else {
                draft.delete(self.epoch.span(number));
            }
        }
        Ok(())
    }

    fn reclaim(&self, draft: &mut Draft<'_>, number: u64, bits: Range<u64>, loaded: &LoadedSpan) -> Result<(), Damage> {
        let (span, removed) = (&loaded.span, loaded.removed.count(bits.clone()));
        if removed == 0 {
            return Ok(());
        }
        let first = number * SPAN_SEQS + bits.start;
        let (key, width, left) = (self.epoch.block(first), bits.end - bits.start, span.stored.count(bits.clone()));
        if left == 0 {
            draft.delete(key);
        } else if (width / left).ilog(SPARSE_RATIO) > (width / (left + removed)).ilog(SPARSE_RATIO)
            && draft.changed_bytes() < REWRITE_PLAN_BYTES_MAX
        {
            let (block, mut rewritten) = (Block::read(first, draft.require(&key, "a block")?)?, Block::new(first));
            for (bit, seq) in bits.zip(block.seqs()) {
                rewritten.push(seq, block.record(seq).filter(|_| span.stored.has(bit)).unwrap_or_default());
            }
            draft.put(key, rewritten.into_row(self.compresses));
        }
        Ok(())
    }

    fn block_start(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<Option<Seq>, Damage> {
        let bit = seq % SPAN_SEQS;
        Ok(self.span(draft, seq)?.starts.previous(bit).map(|start| seq - bit + start))
    }

    fn span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&Span, Damage> {
        Ok(&self.load_span(draft, seq)?.span)
    }

    fn changed_span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&mut LoadedSpan, Damage> {
        let loaded = self.load_span(draft, seq)?;
        loaded.changed = true;
        Ok(loaded)
    }

    fn load_span(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<&mut LoadedSpan, Damage> {
        Ok(match self.spans.entry(seq / SPAN_SEQS) {
            Entry::Occupied(entry) => entry.into_mut(),
            Entry::Vacant(entry) => {
                let span = draft.get(&self.epoch.span(*entry.key()))?.map(|row| Span::decode(&row)).transpose()?;
                entry.insert(LoadedSpan { span: span.unwrap_or_default(), ..LoadedSpan::default() })
            }
        })
    }
}
