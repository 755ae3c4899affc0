//! Changed rows, each with its latest value.
//!
//! Most layers are only ever asked for single rows. So rows are found by their hash, and are put in order only when
//! somebody asks for a range.

use std::{collections::BTreeMap, hash::BuildHasher, ops::Bound};

use bytes::Bytes;
use hashbrown::{HashTable, hash_table::Entry};
use parking_lot::Mutex;

use super::rows::{Change, Direction, Key, pack_change};

/// What a row costs in memory beside its key and value.
const ROW_OVERHEAD_BYTES: usize = 112;

#[derive(Debug, Default)]
pub struct Layer {
    /// In the order in which their keys came.
    rows: Vec<(Key, Option<Bytes>)>,
    /// The low half of each key's hash, and its place in `rows`.
    places: HashTable<(u32, u32)>,
    hasher: foldhash::fast::RandomState,
    /// The places of as many of the rows, from the first on, as it has.
    order: Mutex<BTreeMap<Key, u32>>,
    bytes: usize,
}

fn spread(hash: u32) -> u64 {
    u64::from(hash).wrapping_mul(0x9e37_79b9_7f4a_7c15)
}

impl Layer {
    pub fn set(&mut self, key: Key, value: Option<Bytes>) {
        self.bytes += value.as_ref().map_or(0, Bytes::len);
        let (hash, rows) = (self.hasher.hash_one(&key[..]) as u32, &mut self.rows);
        let is_same = |&(other, place): &(u32, u32)| other == hash && rows[place as usize].0 == key;
        match self.places.entry(spread(hash), is_same, |(hash, _)| spread(*hash)) {
            Entry::Occupied(entry) => {
                let old = std::mem::replace(&mut rows[entry.get().1 as usize].1, value);
                self.bytes -= old.map_or(0, |old| old.len());
            }
            Entry::Vacant(entry) => {
                entry.insert((hash, rows.len() as u32));
                self.bytes += key.len() + ROW_OVERHEAD_BYTES;
                rows.push((key, value));
            }
        }
    }

    /// Gives `None` if the row has not changed.
    pub(super) fn get(&self, key: &[u8]) -> Option<&Option<Bytes>> {
        let (hash, row) = (self.hasher.hash_one(key) as u32, |place: u32| &self.rows[place as usize]);
        let found = self.places.find(spread(hash), |&(other, place)| other == hash && *row(place).0 == *key);
        found.map(|&(_, place)| &row(place).1)
    }

    pub(super) fn range<'a>(
        &'a self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
    ) -> impl Iterator<Item = &'a (Key, Option<Bytes>)> + use<'a> {
        let mut order = self.order.lock();
        for (place, (key, _)) in self.rows.iter().enumerate().skip(order.len()) {
            order.insert(key.clone(), place as u32);
        }
        let (start, end, mut last) = (Key::from_slice(start), Key::from_slice(end), None::<&[u8]>);
        std::iter::from_fn(move || {
            let (order, start, end) = (self.order.lock(), Bound::Included(&start[..]), &end[..]);
            let (_, place) = match direction {
                Direction::Forward => {
                    order.range::<[u8], _>((last.map_or(start, Bound::Excluded), Bound::Excluded(end))).next()
                }
                Direction::Backward => {
                    order.range::<[u8], _>((start, Bound::Excluded(last.unwrap_or(end)))).next_back()
                }
            }?;
            let row = &self.rows[*place as usize];
            last = Some(&row.0);
            Some(row)
        })
    }

    pub(super) fn into_rows(self) -> impl Iterator<Item = (Key, Option<Bytes>)> {
        self.rows.into_iter()
    }

    pub fn is_empty(&self) -> bool {
        self.rows.is_empty()
    }

    /// Roughly the memory that it holds.
    pub fn bytes(&self) -> usize {
        self.bytes
    }

    fn changes(&self) -> impl Iterator<Item = Change<'_>> {
        self.rows.iter().map(|(key, value)| (key.as_slice(), value.as_deref()))
    }

    pub fn sorted(&self) -> Vec<Change<'_>> {
        let mut changes = Vec::from_iter(self.changes());
        changes.sort_unstable_by_key(|change| change.0);
        changes
    }

    pub fn pack(&self) -> Bytes {
        let mut packed = Vec::with_capacity(self.bytes - self.rows.len() * (ROW_OVERHEAD_BYTES - 6));
        self.changes().for_each(|change| pack_change(&mut packed, change));
        packed.into()
    }
}
