//! How the core sees storage: ordered rows, and layers of changes on top of them.

use std::cmp::Ordering;

use bytes::Bytes;
use smallvec::SmallVec;
use tallystream_proto::v1::{Error, Reason};

use super::codec::{Pack, Reader};
pub use super::layer::Layer;

/// Most keys fit inline, which keeps a layer's comparisons within the cache.
pub type Key = SmallVec<[u8; 32]>;
pub type Row = (Key, Bytes);
pub type RowIter<'a> = Box<dyn Iterator<Item = Result<Row, Damage>> + 'a>;
/// A key with its new value, or with `None` if the row is deleted.
pub type Change<'a> = (&'a [u8], Option<&'a [u8]>);

/// Stored data cannot be used: it is not what was written, it cannot be reached, or a later release wrote it.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{what}")]
pub struct Damage {
    what: Box<str>,
    is_unknown: bool,
}

impl Damage {
    #[cold]
    pub fn new(what: impl Into<Box<str>>) -> Self {
        Self { what: what.into(), is_unknown: false }
    }

    /// For `what` that is intact, but that this build does not know.
    #[cold]
    pub fn unknown(what: impl std::fmt::Display) -> Self {
        let what = format!("{what} is unknown to tally {}; use a newer release", env!("CARGO_PKG_VERSION"));
        Self { what: what.into(), is_unknown: true }
    }

    /// Whether it only takes a newer build. Rebuilding the node from its peers would bring the same data again.
    pub fn is_unknown(&self) -> bool {
        self.is_unknown
    }

    /// What a caller is told of something [unknown](Self::unknown).
    pub fn into_refusal(self) -> Error {
        Reason::Unsupported.because(self.what)
    }
}

impl From<prost::DecodeError> for Damage {
    fn from(error: prost::DecodeError) -> Self {
        Self::new(format!("stored data cannot be decoded: {error}"))
    }
}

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

/// Above every key: no table has this number.
pub const KEYS_END: [u8; 1] = [0xff];

/// The first key after all that begin with `prefix`, which must have a byte below 0xff.
pub fn prefix_end(prefix: &[u8]) -> Key {
    let kept = prefix.iter().rposition(|&byte| byte != 0xff).expect("no table is numbered 0xff");
    let mut end = Key::from_slice(&prefix[..=kept]);
    end[kept] += 1;
    end
}

/// Refuses any row from `start` up to `end`, where this build has no table. The table's number is that byte of the key
/// at which `start` ends.
pub fn refuse_tables(rows: &dyn Rows, start: &[u8], end: &[u8], owner: &str) -> Result<(), Damage> {
    let Some(row) = rows.range(start, end, Direction::Forward).next() else { return Ok(()) };
    let (key, _) = row?;
    let table = key.get(start.len().saturating_sub(1)).copied().unwrap_or_default();
    Err(Damage::unknown(format!("table {table} of {owner}")))
}

/// Appends the key behind its length, then 0 for a deletion or else the value behind its length plus one.
pub fn pack_change(packed: &mut Vec<u8>, (key, value): Change<'_>) {
    packed.bytes(key);
    packed.number(value.map_or(0, |value| value.len() as u64 + 1));
    packed.extend_from_slice(value.unwrap_or_default());
}

/// The changes that [`pack_change`] wrote.
pub fn unpack(packed: &[u8]) -> Result<Vec<Change<'_>>, Damage> {
    let mut reader = Reader(packed);
    let mut changes = Vec::new();
    while !reader.is_empty() {
        let key = reader.bytes()?;
        let value = reader.number()?.checked_sub(1).map(|length| reader.take(length)).transpose()?;
        changes.push((key, value));
    }
    Ok(changes)
}

/// Rows as they are once `layers`, the newest first, lie on top of `below`.
pub struct Stack<'a> {
    layers: SmallVec<[&'a Layer; 4]>,
    below: &'a dyn Rows,
}

impl<'a> Stack<'a> {
    pub fn new(layers: impl IntoIterator<Item = &'a Layer>, below: &'a dyn Rows) -> Self {
        Self { layers: layers.into_iter().collect(), below }
    }

    /// As [`Rows::range`], but free to outlive the stack itself.
    pub fn scan(&self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        let below = self.below.range(start, end, direction);
        self.layers.iter().rev().fold(below, |below, layer| merge(layer.range(start, end, direction), below, direction))
    }
}

pub struct NoRows;

impl Rows for NoRows {
    fn get(&self, _: &[u8]) -> Result<Option<Bytes>, Damage> {
        Ok(None)
    }

    fn range<'a>(&'a self, _: &[u8], _: &[u8], _: Direction) -> RowIter<'a> {
        Box::new(std::iter::empty())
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

fn merge<'a>(
    changes: impl Iterator<Item = &'a (Key, Option<Bytes>)> + 'a,
    below: RowIter<'a>,
    direction: Direction,
) -> RowIter<'a> {
    let (mut changes, mut below) = (changes.peekable(), below.peekable());
    Box::new(std::iter::from_fn(move || {
        loop {
            let order = match (changes.peek(), below.peek()) {
                (None, _) | (_, Some(Err(_))) => Ordering::Greater,
                (Some(_), None) => Ordering::Less,
                (Some((changed, _)), Some(Ok((stored, _)))) if direction == Direction::Forward => changed.cmp(stored),
                (Some((changed, _)), Some(Ok((stored, _)))) => stored.cmp(changed),
            };
            match order {
                Ordering::Greater => return below.next(),
                Ordering::Equal => drop(below.next()),
                Ordering::Less => {}
            }
            if let (key, Some(value)) = changes.next()? {
                return Some(Ok((key.clone(), value.clone())));
            }
        }
    }))
}
