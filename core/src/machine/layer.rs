//! A set of changed rows, each with its latest value.
//!
//! Most layers are only ever asked for single rows. So the rows are in a hash map, and their keys
//! are sorted only when somebody asks for a range.

use std::{collections::BTreeMap, ops::Bound};

use bytes::Bytes;
use indexmap::IndexMap;
use parking_lot::Mutex;

use super::{
    Direction, Key,
    rows::{self, Change},
};

/// What a row costs in memory beside its key and value.
const ROW_OVERHEAD_BYTES: usize = 112;
/// What the two lengths of a packed row usually take at most.
const PACKED_LENGTHS_BYTES: usize = 6;

/// Changed rows. A layer lies on top of other rows, and hides those that have the same keys.
#[derive(Debug, Default)]
pub struct Layer {
    /// The rows in the order in which their keys first came. `None` is a deletion.
    rows: IndexMap<Key, Option<Bytes>, foldhash::fast::RandomState>,
    /// Each key with its place in `rows`. It lacks the keys that came since the last range.
    sorted_keys: Mutex<BTreeMap<Key, usize>>,
    bytes: usize,
}

impl Layer {
    /// Sets a row, or deletes it if `value` is `None`.
    pub fn set(&mut self, key: Key, value: Option<Bytes>) {
        let key_bytes = key.len();
        self.bytes += value.as_ref().map_or(0, Bytes::len);
        match self.rows.insert(key, value) {
            Some(replaced) => self.bytes -= replaced.map_or(0, |value| value.len()),
            None => self.bytes += key_bytes + ROW_OVERHEAD_BYTES,
        }
    }

    /// Returns `None` if the row has not changed, and `Some(None)` if it is deleted.
    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        self.rows.get(key)
    }

    /// The changes from `start` up to, but not including, `end`.
    pub(super) fn range<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
    ) -> impl Iterator<Item = (&'a Key, &'a Option<Bytes>)> + use<'a> {
        self.sort_new_keys();
        let start = Key::from_slice(start);
        let end = Key::from_slice(end);
        let mut previous: Option<&[u8]> = None;

        // Each step searches anew, so that no lock is held between steps.
        std::iter::from_fn(move || {
            let mut bounds = (Bound::Included(&start[..]), Bound::Excluded(&end[..]));
            let sorted_keys = self.sorted_keys.lock();
            let (_, &place) = match direction {
                Direction::Forward => {
                    bounds.0 = previous.map_or(bounds.0, Bound::Excluded);
                    sorted_keys.range::<[u8], _>(bounds).next()?
                }
                Direction::Backward => {
                    bounds.1 = previous.map_or(bounds.1, Bound::Excluded);
                    sorted_keys.range::<[u8], _>(bounds).next_back()?
                }
            };
            let (key, value) = self.rows.get_index(place)?;
            previous = Some(key);
            Some((key, value))
        })
    }

    fn sort_new_keys(&self) {
        let mut sorted_keys = self.sorted_keys.lock();
        for place in sorted_keys.len()..self.rows.len() {
            sorted_keys.insert(self.rows.keys()[place].clone(), place);
        }
    }

    /// Lays `newer` on top of this layer.
    pub(super) fn extend(&mut self, newer: Self) {
        for (key, value) in newer.rows {
            self.set(key, value);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Roughly the memory that the layer holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.rows
            .iter()
            .map(|(key, value)| (key.as_slice(), value.as_deref()))
    }

    /// All changes, in the order of their keys.
    pub fn sorted(&self) -> Vec<Change<'_>> {
        let mut changes: Vec<_> = self.changes().collect();
        changes.sort_unstable_by_key(|(key, _)| *key);
        changes
    }

    /// All changes, as a log entry holds them. [`rows::unpack`] reads them again.
    pub fn pack(&self) -> Bytes {
        let contents_bytes = self.bytes - self.rows.len() * ROW_OVERHEAD_BYTES;
        let mut packed =
            Vec::with_capacity(contents_bytes + self.rows.len() * PACKED_LENGTHS_BYTES);
        for change in self.changes() {
            rows::pack_change(&mut packed, change);
        }
        packed.into()
    }
}
