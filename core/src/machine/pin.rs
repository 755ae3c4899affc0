//! Keeps some ranges of rows as they are at one moment, for a read that takes many steps.
//!
//! A pin copies nothing at first. When a row in its ranges is about to change for the first time,
//! it saves that row. Laid over the present rows, the saved ones show the ranges as they were. So a
//! pin's memory depends only on how many of its rows change.
//!
//! Outside its ranges, a pin shows a mix of old and new rows, which a reader must not look at.

use bytes::Bytes;
pub use tallystream_proto::peer::KeyRange;

use super::{Damage, Key, Layer, Rows, garbage, rows::Stack};

/// The keys from `start` up to, but not including, `end`.
pub fn key_range(start: &[u8], end: &[u8]) -> KeyRange {
    KeyRange {
        start: Bytes::copy_from_slice(start),
        end: Bytes::copy_from_slice(end),
    }
}

/// The range that has only `key`.
pub fn one_key(key: &[u8]) -> KeyRange {
    key_range(key, &[key, &[0]].concat())
}

pub struct Pin {
    ranges: Vec<KeyRange>,
    /// The rows that have changed, as they were.
    saved: Layer,
}

impl Pin {
    pub fn new(ranges: Vec<KeyRange>) -> Self {
        Self {
            ranges,
            saved: Layer::default(),
        }
    }

    /// From now on keeps only `ranges`, which must lie within those that it has kept so far.
    pub fn narrow(&mut self, ranges: Vec<KeyRange>) {
        self.ranges = ranges;
    }

    pub fn covers(&self, key: &[u8]) -> bool {
        let mut ranges = self.ranges.iter();
        ranges.any(|range| *range.start <= *key && *key < *range.end)
    }

    /// Must be called before the row at `key` changes in `rows`. Returns false if the pin is of no
    /// use after that change, because it declares pinned rows to be garbage. Those are deleted
    /// without any further change.
    pub fn survives_change(&mut self, key: &[u8], rows: &dyn Rows) -> Result<bool, Damage> {
        if let Some(prefix) = garbage::marked(key) {
            let mut ranges = self.ranges.iter();
            let begins_within = ranges.any(|range| range.start.starts_with(prefix));
            return Ok(!begins_within && !self.covers(prefix));
        }
        if self.covers(key) && self.saved.get(key).is_none() {
            // The value is copied, so that one small row does not keep its whole page in memory.
            let value = rows.get(key)?.map(|value| Bytes::copy_from_slice(&value));
            self.saved.set(Key::from_slice(key), value);
        }
        Ok(true)
    }

    /// The pinned state, given the `present` rows.
    pub fn over<'a>(&'a self, present: &'a dyn Rows) -> Stack<'a> {
        Stack::new([&self.saved], present)
    }

    /// Roughly the memory that the pin holds.
    pub fn bytes(&self) -> usize {
        self.saved.bytes()
    }
}
