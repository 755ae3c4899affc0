//! The rows as one plan has changed them so far, and the meter of that plan's work.

use std::cell::Cell;

use bytes::Bytes;

use super::{
    Damage, Direction, Key, Layer, Rows,
    encoding::{StoredRow, strict},
    rows::{RowIter, Stack},
};

/// The budget of a plan or a query: the bytes read and written after which it takes on no more.
pub const PLAN_BYTES: usize = 1 << 20;
/// A large row costs little more to fetch than one of this size.
const READ_COST_MAX: usize = 4096;

/// Changes on top of a group's rows. Reading a draft shows the changes.
///
/// A draft never refuses work. Each loop of the rules asks whether the draft is full, and stops at
/// a point from which the next plan can go on.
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
        Self {
            base,
            changes: Layer::default(),
            spent: Cell::new(0),
            budget,
        }
    }

    /// Reads a row, and charges the meter for it.
    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        let value = Rows::get(self, key)?;
        let value_bytes = value.as_ref().map_or(0, Bytes::len);
        self.spend(key.len() + value_bytes.min(READ_COST_MAX));
        Ok(value)
    }

    /// Reads a row that must exist, because other rows refer to it. `what` names it in the error.
    pub fn require(&self, key: &[u8], what: &str) -> Result<Bytes, Damage> {
        self.get(key)?
            .ok_or_else(|| Damage::new(format!("{what} is missing")))
    }

    /// Reads a row that holds a Protocol Buffers message.
    pub fn decode<M: prost::Message + Default>(&self, key: &[u8]) -> Result<Option<M>, Damage> {
        self.get(key)?.map(strict::decode).transpose()
    }

    /// Reads a row that [`stored_row!`](crate::stored_row) has declared.
    pub fn load<T: StoredRow>(&self, key: &[u8]) -> Result<Option<T>, Damage> {
        self.get(key)?.map(|row| T::from_row(&row)).transpose()
    }

    /// Like [`Rows::range`]. The caller charges the meter for the rows that it takes.
    pub fn range(&self, start: &[u8], end: &[u8], direction: Direction) -> RowIter<'_> {
        Stack::new([&self.changes], self.base).scan(start, end, direction)
    }

    /// Sets a row. This does not charge the meter; see [`Self::spend`].
    pub fn put(&mut self, key: Key, value: impl Into<Bytes>) {
        self.changes.set(key, Some(value.into()));
    }

    pub fn delete(&mut self, key: Key) {
        self.spend(key.len());
        self.changes.set(key, None);
    }

    /// Charges the meter. Most rows are put only when a plan ends, which is too late to stop it. So
    /// the operation that causes a row pays for it here.
    pub fn spend(&self, bytes: usize) {
        self.spent.set(self.spent.get() + bytes);
    }

    /// Sets the meter back to zero, for work that has a budget of its own.
    pub fn restart_meter(&self) {
        self.spent.set(0);
    }

    pub fn spent(&self) -> usize {
        self.spent.get()
    }

    pub fn is_full(&self) -> bool {
        self.spent() >= self.budget
    }

    pub fn is_half_full(&self) -> bool {
        self.spent() >= self.budget / 2
    }

    /// Whether even work that a command has begun must stop. Such work may go a quarter over the
    /// budget. So a small removal ends in the plan that began it, however full that plan was, and
    /// no read has to wait for it.
    pub fn is_overdrawn(&self) -> bool {
        self.spent() >= self.budget + self.budget / 4
    }

    /// Roughly the memory that the changes take.
    pub fn changed_bytes(&self) -> usize {
        self.changes.bytes()
    }

    pub fn is_changed(&self) -> bool {
        !self.changes.is_empty()
    }

    /// Takes over the changes of a draft that lay on top of this one.
    pub fn absorb(&mut self, changes: Layer) {
        self.changes.extend(changes);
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
