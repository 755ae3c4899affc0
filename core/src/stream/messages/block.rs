//! A block is a run of consecutive messages in one row, because storage costs much more per row
//! than per byte.
//!
//! The row begins with a byte for its encoding. A plain block goes on with the number of records,
//! the length of each, and then the records. Since the lengths stand together, finding one record
//! does not touch the others. A sequence that has no message has an empty record. An LZ4 block goes
//! on with the length of all that, and then with all that compressed.

use std::ops::Range;

use bytes::Bytes;

use super::span::{self, SPAN_SEQS};
use crate::{
    machine::{
        Damage,
        encoding::{Pack, RowReader},
    },
    stream::Seq,
};

// The encodings of a block.
const PLAIN: u8 = 0;
const LZ4: u8 = 1;
/// A later plan adds to a block that is smaller than this. Lone writes would otherwise get a row
/// each.
const REOPEN_BYTES: usize = 2 << 10;
/// This is far above any block's size. It only guards against a damaged length.
const UNPACKED_BYTES_MAX: u64 = 4 << 20;
/// A mirror's sequences can have gaps. A block bridges a gap of up to this length with empty
/// records.
const GAP_SEQS_MAX: u64 = 128;

/// A `Block<Bytes>` has been read, and a `Block<Vec<u8>>` is being written.
pub struct Block<B> {
    pub first: Seq,
    /// The records, one after another.
    bytes: B,
    /// Where each record lies in `bytes`.
    records: Vec<Range<usize>>,
}

impl<B: AsRef<[u8]>> Block<B> {
    pub fn size(&self) -> usize {
        self.bytes.as_ref().len()
    }

    /// The sequence after its last.
    fn end(&self) -> Seq {
        Seq(self.first.0 + self.records.len() as u64)
    }

    pub fn seqs(&self) -> impl Iterator<Item = Seq> + use<B> {
        (self.first.0..self.end().0).map(Seq)
    }

    pub fn covers(&self, seq: Seq) -> bool {
        (self.first..self.end()).contains(&seq)
    }

    /// Whether `seq` can be the block's next message. A block never reaches into a second span.
    pub fn can_go_on_with(&self, seq: Seq) -> bool {
        span::number_of(self.first) == span::number_of(seq)
            && seq >= self.end()
            && seq.distance_from(self.end()) <= GAP_SEQS_MAX
    }

    pub fn record(&self, seq: Seq) -> Option<&[u8]> {
        let place = seq.0.checked_sub(self.first.0)?;
        let range = self.records.get(place as usize)?;
        Some(&self.bytes.as_ref()[range.clone()])
    }
}

impl Block<Bytes> {
    pub fn read(first: Seq, row: Bytes) -> Result<Self, Damage> {
        let broken = || Damage::new(format!("the block of message {first} cannot be decoded"));
        let plain = match row.split_first() {
            Some((&PLAIN, _)) => row.slice(1..),
            Some((&LZ4, compressed)) => decompress(compressed)?.ok_or_else(broken)?,
            Some((encoding, _)) => {
                let what = format!("encoding {encoding} of a block of messages");
                return Err(Damage::unknown(what));
            }
            None => return Err(broken()),
        };

        let mut reader = RowReader(&plain);
        let count = reader.number()?.min(SPAN_SEQS) as usize;
        let mut records = Vec::with_capacity(count);
        let mut end = 0_usize;
        for _ in 0..count {
            let start = end;
            end = end.saturating_add(reader.number()? as usize);
            records.push(start..end);
        }
        if end != reader.0.len() {
            return Err(broken());
        }
        Ok(Self {
            first,
            bytes: plain.slice_ref(reader.0),
            records,
        })
    }
}

/// Returns `None` unless the contents decompress to the length that stands before them.
fn decompress(compressed: &[u8]) -> Result<Option<Bytes>, Damage> {
    let mut reader = RowReader(compressed);
    let mut plain = vec![0; reader.number()?.min(UNPACKED_BYTES_MAX) as usize];
    match lz4_flex::decompress_into(reader.0, &mut plain) {
        Ok(length) if length == plain.len() => Ok(Some(plain.into())),
        _ => Ok(None),
    }
}

impl Block<Vec<u8>> {
    pub fn new(first: Seq) -> Self {
        Self {
            first,
            bytes: Vec::new(),
            records: Vec::new(),
        }
    }

    /// The block in `row`, if that is small enough to be added to.
    pub fn reopen(first: Seq, row: Bytes) -> Result<Option<Self>, Damage> {
        if row.len() >= REOPEN_BYTES || row.first() != Some(&PLAIN) {
            return Ok(None);
        }
        let Block { bytes, records, .. } = Block::read(first, row)?;
        Ok(Some(Self {
            first,
            bytes: bytes.into(),
            records,
        }))
    }

    /// Adds the record of `seq`, with which the block must be able to go on.
    pub fn push(&mut self, seq: Seq, record: &[u8]) {
        let start = self.bytes.len();
        while self.end() < seq {
            self.records.push(start..start);
        }
        self.bytes.extend_from_slice(record);
        self.records.push(start..self.bytes.len());
    }

    /// Encodes the block. A small one stays plain, so that it can be reopened.
    pub fn into_row(self, may_compress: bool) -> Vec<u8> {
        let mut plain = Vec::with_capacity(4 + 3 * self.records.len() + self.bytes.len());
        plain.push(PLAIN);
        plain.number(self.records.len() as u64);
        for record in &self.records {
            plain.number(record.len() as u64);
        }
        plain.extend_from_slice(&self.bytes);
        if !may_compress || plain.len() < REOPEN_BYTES {
            return plain;
        }

        let contents = &plain[1..];
        let mut compressed = vec![LZ4];
        compressed.number(contents.len() as u64);
        compressed.extend_from_slice(&lz4_flex::compress(contents));
        if compressed.len() < plain.len() {
            compressed
        } else {
            plain
        }
    }
}
