//! Consecutive messages in one row.
//!
//! The row begins with a byte for its encoding. A plain one goes on with the number of records, the length of each, and
//! the records: with the lengths together, finding one record does not touch the others. The record of a sequence that
//! has no message is empty. An LZ4 one goes on with the length of all that, and then all that as an LZ4 block.

use std::ops::Range;

use bytes::Bytes;

use super::{
    Damage, Seq,
    codec::{Pack, Reader},
    span::SPAN_SEQS,
};

const PLAIN: u8 = 0;
const LZ4: u8 = 1;
/// A later plan adds to a block that is smaller than this. Lone writes would otherwise get a row each.
const REOPEN_BYTES: usize = 2 << 10;
/// Far above any block, and only a guard against a damaged length.
const UNPACKED_BYTES_MAX: u64 = 4 << 20;
/// A mirror's sequences can have gaps. A block bridges those up to this length with empty records.
const GAP_SEQS_MAX: u64 = 128;

pub struct Block<B> {
    pub first: Seq,
    /// The records, one after another.
    bytes: B,
    records: Vec<Range<usize>>,
}

impl<B: AsRef<[u8]>> Block<B> {
    pub fn size(&self) -> usize {
        self.bytes.as_ref().len()
    }

    pub fn seqs(&self) -> Range<Seq> {
        self.first..self.first + self.records.len() as u64
    }

    /// Whether it can go on with `seq`.
    pub fn is_near(&self, seq: Seq) -> bool {
        self.first / SPAN_SEQS == seq / SPAN_SEQS
            && seq.checked_sub(self.seqs().end).is_some_and(|gap| gap <= GAP_SEQS_MAX)
    }

    pub fn record(&self, seq: Seq) -> Option<&[u8]> {
        let range = self.records.get(seq.checked_sub(self.first)? as usize)?;
        Some(&self.bytes.as_ref()[range.clone()])
    }
}

impl Block<Bytes> {
    pub fn read(first: Seq, row: Bytes) -> Result<Self, Damage> {
        let broken = || Damage::new(format!("the block of message {first} cannot be decoded"));
        let plain = match row.split_first() {
            Some((&PLAIN, _)) => row.slice(1..),
            Some((&LZ4, packed)) => {
                let mut reader = Reader(packed);
                let mut plain = vec![0; reader.number()?.min(UNPACKED_BYTES_MAX) as usize];
                let length = lz4_flex::decompress_into(reader.0, &mut plain).ok();
                (length == Some(plain.len())).then(|| Bytes::from(plain)).ok_or_else(broken)?
            }
            Some((encoding, _)) => return Err(Damage::unknown(format!("encoding {encoding} of a block of messages"))),
            None => return Err(broken()),
        };
        let (mut reader, mut end) = (Reader(&plain), 0usize);
        let count = reader.number()?.min(SPAN_SEQS) as usize;
        let mut records = Vec::with_capacity(count);
        for _ in 0..count {
            let start = end;
            end = end.saturating_add(reader.number()? as usize);
            records.push(start..end);
        }
        if end == reader.0.len() {
            Ok(Self { first, bytes: plain.slice_ref(reader.0), records })
        } else {
            Err(broken())
        }
    }
}

impl Block<Vec<u8>> {
    pub fn new(first: Seq) -> Self {
        Self { first, bytes: Vec::new(), records: Vec::new() }
    }

    /// The block in `row`, if that is small enough to be added to.
    pub fn reopen(first: Seq, row: Bytes) -> Result<Option<Self>, Damage> {
        if row.len() >= REOPEN_BYTES || row.first() != Some(&PLAIN) {
            return Ok(None);
        }
        let Block { bytes, records, .. } = Block::read(first, row)?;
        Ok(Some(Self { first, bytes: bytes.into(), records }))
    }

    /// `seq` has to be near.
    pub fn push(&mut self, seq: Seq, record: &[u8]) {
        while self.seqs().end <= seq {
            let record = if self.seqs().end == seq { record } else { &[] };
            self.bytes.extend_from_slice(record);
            self.records.push(self.bytes.len() - record.len()..self.bytes.len());
        }
    }

    pub fn into_row(self, may_compress: bool) -> Vec<u8> {
        let mut plain = Vec::with_capacity(4 + 3 * self.records.len() + self.bytes.len());
        plain.push(PLAIN);
        plain.number(self.records.len() as u64);
        self.records.iter().for_each(|record| plain.number(record.len() as u64));
        plain.extend_from_slice(&self.bytes);
        if !may_compress || plain.len() < REOPEN_BYTES {
            return plain;
        }
        let mut row = vec![LZ4];
        row.number(plain.len() as u64 - 1);
        row.extend_from_slice(&lz4_flex::compress(&plain[1..]));
        if row.len() < plain.len() { row } else { plain }
    }
}
