//! The rows that one plan has changed so far, and the meter of its work.

use std::cell::Cell;

use bytes::Bytes;
use prost::Message;

use super::{
    Damage, Rows,
    bounds::PLAN_BYTES,
    rows::{Direction, Key, Layer, RowIter, Stack},
    strict,
};

/// A large row costs little more to fetch than one of this size.
const READ_COST_MAX: usize = 4096;

pub struct Draft<'a> {
    base: &'a dyn Rows,
    changes: Layer,
    spent: Cell<usize>,
    budget: usize,
}

impl<'a> Draft<'a> {
    pub fn new(base: &'a dyn Rows) -> Self {
        Self::with_budget(base, PLAN_BYTES)
    }

    pub fn with_budget(base: &'a dyn Rows, budget: usize) -> Self {
        Self { base, changes: Layer::default(), spent: Cell::new(0), budget }
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        let value = Rows::get(self, key)?;
        self.spend(key.len() + value.as_ref().map_or(0, |value| value.len().min(READ_COST_MAX)));
        Ok(value)
    }

    /// Reads a row that other rows say exists.
    pub fn require(&self, key: &[u8], what: &str) -> Result<Bytes, Damage> {
        self.get(key)?.ok_or_else(|| Damage::new(format!("{what} is missing")))
    }

    pub fn decode<M: Message + Default>(&self, key: &[u8]) -> Result<Option<M>, Damage> {
        self.get(key)?.map(strict::decode).transpose()
    }

    pub fn range(&self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'_> {
        Stack::new([&self.changes], self.base).scan(start, end, direction)
    }

    pub fn put(&mut self, key: Key, value: impl Into<Bytes>) {
        self.changes.set(key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Key) {
        self.spend(key.len());
        self.changes.set(key, None);
    }

    /// Counts work. Most rows are written only when a plan ends, so whoever causes one pays for it here.
    pub fn spend(&self, bytes: usize) {
        self.spent.set(self.spent.get() + bytes);
    }

    pub fn spent(&self) -> usize {
        self.spent.get()
    }

    pub fn is_full(&self) -> bool {
        self.spent.get() >= self.budget
    }

    pub fn is_half_full(&self) -> bool {
        self.spent.get() >= self.budget / 2
    }

    /// Whether even a job has to stop. Jobs get more room than commands, so that a small one ends in the plan that
    /// began it, however full that was, and no read has to wait for it.
    pub fn is_overdrawn(&self) -> bool {
        self.spent.get() >= self.budget + self.budget / 4
    }

    pub fn changed_bytes(&self) -> usize {
        self.changes.bytes()
    }

    pub fn is_changed(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Takes over the changes of a draft that lay on top of this one.
    pub fn absorb(&mut self, changes: Layer) {
        changes.into_rows().for_each(|(key, value)| self.changes.set(key, value));
    }

    pub fn into_changes(self) -> Layer {
        self.changes
    }
}

impl Rows for Draft<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        Stack::new([&self.changes], self.base).get(key)
    }

    fn range<'a>(&'a self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'a> {
        Draft::range(self, start, end, direction)
    }
}
