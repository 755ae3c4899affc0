//! How the rules see storage: ordered rows, with layers of changes on top of them.
//!
//! The first byte of a key is the number of its *table*.

use std::cmp::Ordering;

use bytes::Bytes;
use smallvec::SmallVec;

use super::{
    Damage, Layer,
    encoding::{Pack, RowReader},
};

/// A row's key. Most keys fit inline, so comparing them does not follow a pointer.
pub type Key = SmallVec<[u8; 32]>;
/// A key with its value.
pub type Row = (Key, Bytes);
/// Rows in the order of their keys, or in the reverse order.
pub type RowIter<'a> = Box<dyn Iterator<Item = Result<Row, Damage>> + 'a>;
/// A key with its new value, or with `None` if the row is deleted.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// A key above every row's, since no table has this number.
pub const KEYS_END: [u8; 1] = [0xff];

/// The way in which a scan goes: toward higher keys or sequences, or toward lower ones.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Direction {
    Forward,
    Backward,
}

/// The rows of one group.
pub trait Rows {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage>;

    /// The rows from `start` up to, but not including, `end`. `start` must not be above `end`.
    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a>;
}

/// The rows of a group that has stored nothing.
pub struct NoRows;

impl Rows for NoRows {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>, Damage> {
        Ok(None)
    }

    fn range<'a>(&'a self, _: &[u8], _: &[u8], _: Direction) -> RowIter<'a> {
        Box::new(std::iter::empty())
    }
}

/// The key that is made of `parts`, one after another.
pub fn key_of(parts: &[&[u8]]) -> Key {
    let mut key = Key::new();
    for part in parts {
        key.extend_from_slice(part);
    }
    key
}

/// The big-endian number with which `key` ends.
pub fn last_number(key: &[u8]) -> Option<u64> {
    key.last_chunk().copied().map(u64::from_be_bytes)
}

/// The first key after all that begin with `prefix`, which must have a byte below 0xff.
pub fn prefix_end(prefix: &[u8]) -> Key {
    let last = prefix
        .iter()
        .rposition(|&byte| byte != 0xff)
        .expect("no table is numbered 0xff");
    let mut end = Key::from_slice(&prefix[..=last]);
    end[last] += 1;
    end
}

/// Fails if there is any row from `start` up to `end`, where this build has no table.
///
/// The error names the table, whose number is the byte of the key at which `start` ends.
pub fn refuse_tables(rows: &dyn Rows, start: &[u8], end: &[u8], owner: &str) -> Result<(), Damage> {
    let Some(row) = rows.range(start, end, Direction::Forward).next() else {
        return Ok(());
    };
    let (key, _) = row?;
    let table_place = start.len().saturating_sub(1);
    let table = key.get(table_place).copied().unwrap_or_default();
    Err(Damage::unknown(format!("table {table} of {owner}")))
}

/// Appends a change in the form that log entries, snapshots and backups share: the key behind its
/// length, then 0 for a deletion, or else the value behind its length plus one.
pub fn pack_change(packed: &mut Vec<u8>, (key, value): Change<'_>) {
    packed.bytes(key);
    packed.number(value.map_or(0, |value| value.len() as u64 + 1));
    packed.extend_from_slice(value.unwrap_or_default());
}

/// The changes that [`pack_change`] wrote.
pub fn unpack(packed: &[u8]) -> Result<Vec<Change<'_>>, Damage> {
    let mut reader = RowReader(packed);
    let mut changes = Vec::new();
    while !reader.is_empty() {
        let key = reader.bytes()?;
        let value = match reader.number()? {
            0 => None,
            length_plus_one => Some(reader.take(length_plus_one - 1)?),
        };
        changes.push((key, value));
    }
    Ok(changes)
}

/// Rows as they appear with some layers of changes on top of them.
pub struct Stack<'a> {
    /// The newest comes first.
    layers: SmallVec<[&'a Layer; 4]>,
    below: &'a dyn Rows,
}

impl<'a> Stack<'a> {
    /// `layers` must come with the newest first.
    pub fn new(layers: impl IntoIterator<Item = &'a Layer>, below: &'a dyn Rows) -> Self {
        Self {
            layers: layers.into_iter().collect(),
            below,
        }
    }

    /// Like [`Rows::range`], but the iterator may outlive the stack itself.
    pub fn scan(&self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        let mut rows = self.below.range(start, end, direction);
        for layer in self.layers.iter().rev() {
            rows = merge(layer.range(start, end, direction), rows, direction);
        }
        rows
    }
}

impl Rows for Stack<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        match self.layers.iter().find_map(|layer| layer.get(key)) {
            Some(value) => Ok(value.clone()),
            None => self.below.get(key),
        }
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        self.scan(start, end, direction)
    }
}

/// Lays `changes` over the rows `below`. Both must be sorted in `direction`.
fn merge<'a>(
    changes: impl Iterator<Item = (&'a Key, &'a Option<Bytes>)> + 'a,
    below: RowIter<'a>,
    direction: Direction,
) -> RowIter<'a> {
    let mut changes = changes.peekable();
    let mut below = below.peekable();
    Box::new(std::iter::from_fn(move || {
        loop {
            // `Less` means that the change comes first.
            let order = match (changes.peek(), below.peek()) {
                (None, _) | (_, Some(Err(_))) => Ordering::Greater,
                (Some(_), None) => Ordering::Less,
                (Some(&(changed, _)), Some(Ok((stored, _)))) => match direction {
                    Direction::Forward => changed.cmp(stored),
                    Direction::Backward => stored.cmp(changed),
                },
            };
            match order {
                Ordering::Greater => return below.next(),
                // The change hides the stored row.
                Ordering::Equal => drop(below.next()),
                Ordering::Less => {}
            }
            if let (key, Some(value)) = changes.next()? {
                return Some(Ok((key.clone(), value.clone())));
            }
        }
    }))
}
