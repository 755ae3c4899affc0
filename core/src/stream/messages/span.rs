//! A span is the map of 1,024 consecutive sequences. It says where blocks begin among them, and
//! which of their messages are still stored.
//!
//! Its row is two bitmaps of sixteen little-endian words each. From level 2 on, a third follows
//! while any of its messages is a finished job. A span with no stored message and no
//! fresh block has no row.

use std::ops::Range;

use crate::{machine::Damage, stream::Seq};

/// The sequences in one span.
pub const SPAN_SEQS: u64 = 1024;
const WORDS: usize = SPAN_SEQS as usize / 64;

/// The number of the span that holds `seq`.
pub fn number_of(seq: Seq) -> u64 {
    seq.0 / SPAN_SEQS
}

/// The bit that stands for `seq` in its span.
pub fn bit_of(seq: Seq) -> u64 {
    seq.0 % SPAN_SEQS
}

/// The sequence for which `bit` stands in the span `number`.
pub fn seq_at(number: u64, bit: u64) -> Seq {
    Seq(number * SPAN_SEQS + bit)
}

/// One bit for each sequence of a span.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct Bitmap([u64; WORDS]);

impl Bitmap {
    pub fn has(&self, bit: u64) -> bool {
        self.0[bit as usize / 64] & (1 << (bit % 64)) != 0
    }

    pub fn set(&mut self, bit: u64) {
        self.0[bit as usize / 64] |= 1 << (bit % 64);
    }

    pub fn clear(&mut self, bit: u64) {
        self.0[bit as usize / 64] &= !(1 << (bit % 64));
    }

    /// The lowest set bit from `bit` up.
    pub fn next(&self, bit: u64) -> Option<u64> {
        let mut mask = u64::MAX << (bit % 64);
        for index in bit / 64..WORDS as u64 {
            let word = self.0[index as usize] & mask;
            if word != 0 {
                return Some(index * 64 + u64::from(word.trailing_zeros()));
            }
            mask = u64::MAX;
        }
        None
    }

    /// The highest set bit from `bit` down.
    pub fn previous(&self, bit: u64) -> Option<u64> {
        let mut mask = u64::MAX >> (63 - bit % 64);
        for index in (0..=bit / 64).rev() {
            let word = self.0[index as usize] & mask;
            if word != 0 {
                return Some(index * 64 + u64::from(word.ilog2()));
            }
            mask = u64::MAX;
        }
        None
    }

    /// How many of `bits` are set.
    pub fn count(&self, bits: Range<u64>) -> u64 {
        self.count_below(bits.end) - self.count_below(bits.start)
    }

    fn count_below(&self, bit: u64) -> u64 {
        let (whole_words, rest) = self.0.split_at(bit as usize / 64);
        let in_whole_words: u32 = whole_words.iter().map(|word| word.count_ones()).sum();
        let mask = !(u64::MAX << (bit % 64));
        let in_last_word = rest.first().map_or(0, |word| (word & mask).count_ones());
        u64::from(in_whole_words + in_last_word)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Span {
    /// The first sequence of each block. A bit stays set after its block is deleted, because it
    /// still marks the end of the block before.
    pub starts: Bitmap,
    /// The messages that are stored.
    pub stored: Bitmap,
    /// In a work queue: the jobs that are done, and are stored only for the stream's followers.
    pub finished: Bitmap,
}

impl Span {
    pub fn decode(row: &[u8]) -> Result<Self, Damage> {
        let (words, rest) = row.as_chunks::<8>();
        if ![2 * WORDS, 3 * WORDS].contains(&words.len()) || !rest.is_empty() {
            return Err(Damage::new("a span has the wrong length"));
        }
        let mut bitmaps = words.chunks(WORDS).map(|words| {
            let word = |index: usize| u64::from_le_bytes(words[index]);
            Bitmap(std::array::from_fn(word))
        });
        Ok(Self {
            starts: bitmaps.next().unwrap_or_default(),
            stored: bitmaps.next().unwrap_or_default(),
            finished: bitmaps.next().unwrap_or_default(),
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let has_finished = self.finished != Bitmap::default();
        let finished = has_finished.then_some(self.finished);
        let bitmaps = [self.starts, self.stored].into_iter().chain(finished);
        let words = bitmaps.flat_map(|bitmap| bitmap.0);
        words.flat_map(u64::to_le_bytes).collect()
    }

    /// The bit after the last one of the block that has `bit`.
    pub fn block_end(&self, bit: u64) -> u64 {
        self.starts.next(bit + 1).unwrap_or(SPAN_SEQS)
    }

    /// The bits that each block takes.
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> {
        let starts =
            std::iter::successors(self.starts.next(0), |start| self.starts.next(start + 1));
        starts.map(|start| start..self.block_end(start))
    }
}
