//! The map of 1,024 consecutive sequences: where blocks begin, and which messages are still stored.
//!
//! Its row is two bitmaps of sixteen little-endian words each. A span with no stored message and no fresh
//! block has no row.

use std::ops::Range;

use super::Damage;

pub const SPAN_SEQS: u64 = 1024;
const WORDS: usize = SPAN_SEQS as usize / 64;

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Bitmap([u64; WORDS]);

impl Bitmap {
    pub fn has(&self, bit: u64) -> bool {
        self.0[bit as usize / 64] >> (bit % 64) & 1 == 1
    }

    pub fn set(&mut self, bit: u64, on: bool) {
        let word = &mut self.0[bit as usize / 64];
        *word = *word & !(1 << (bit % 64)) | u64::from(on) << (bit % 64);
    }

    /// The lowest set bit from `bit` up.
    pub fn next(&self, bit: u64) -> Option<u64> {
        (bit / 64..WORDS as u64).find_map(|index| {
            let word = self.0[index as usize] & if index == bit / 64 { u64::MAX << (bit % 64) } else { u64::MAX };
            (word != 0).then(|| index * 64 + u64::from(word.trailing_zeros()))
        })
    }

    /// The highest set bit from `bit` down.
    pub fn previous(&self, bit: u64) -> Option<u64> {
        (0..=bit / 64).rev().find_map(|index| {
            let word = self.0[index as usize] & if index == bit / 64 { u64::MAX >> (63 - bit % 64) } else { u64::MAX };
            (word != 0).then(|| index * 64 + u64::from(word.ilog2()))
        })
    }

    pub fn count(&self, bits: Range<u64>) -> u64 {
        let below = |bit: u64| -> u64 {
            let whole: u32 = self.0[..bit as usize / 64].iter().map(|word| word.count_ones()).sum();
            let part = self.0.get(bit as usize / 64).map_or(0, |word| (word & !(u64::MAX << (bit % 64))).count_ones());
            u64::from(whole + part)
        };
        below(bits.end) - below(bits.start)
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Span {
    /// A bit stays set after its block is deleted, since it still ends the block before.
    pub starts: Bitmap,
    pub stored: Bitmap,
}

impl Span {
    pub fn decode(row: &[u8]) -> Result<Self, Damage> {
        let (words, rest) = row.as_chunks::<8>();
        if words.len() != 2 * WORDS || !rest.is_empty() {
            return Err(Damage::new("a span has the wrong length"));
        }
        let bitmap = |first: usize| Bitmap(std::array::from_fn(|index| u64::from_le_bytes(words[first + index])));
        Ok(Self { starts: bitmap(0), stored: bitmap(WORDS) })
    }

    pub fn encode(&self) -> Vec<u8> {
        self.starts.0.iter().chain(&self.stored.0).flat_map(|word| word.to_le_bytes()).collect()
    }

    /// The bits that each block takes.
    pub fn blocks(&self) -> impl Iterator<Item = Range<u64>> {
        let block_at = |start: u64| start..self.starts.next(start + 1).unwrap_or(SPAN_SEQS);
        std::iter::successors(self.starts.next(0).map(block_at), move |block| {
            (block.end < SPAN_SEQS).then(|| block_at(block.end))
        })
    }
}
