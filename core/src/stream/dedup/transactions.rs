//! Each counter's last `Tally-Txn-Id` values, with the answers that they got.
//!
//! A counter numbers its transactions. One row holds the first and the next number, one row per number holds the id,
//! and one row per id holds the number, the sequence and the value. They outlive purges and expiry, so that a late
//! retry does not count again after a reset.
//!
//! From level 2 on, an id's row ends with the 8 bytes of the increment's [fingerprint]. A row without one matches any
//! amount.

use tallystream_proto::{Level, v1::Ack};

use super::{
    Damage,
    codec::{Pack, Reader},
    config::limit,
    fingerprint, ids, keys,
    number::Number,
    state::Stream,
};

/// More than one, so that a counter catches up with a lowered `txn_history`.
const EVICTIONS_PER_TXN: usize = 4;

impl Stream<'_> {
    /// The first answer to `id`, if it is among the counter's last `txn_history` transactions. It shows a mismatch
    /// if the id then stood for another amount.
    pub fn recall_txn(&self, subject: &str, id: &str, amount: &Number) -> Result<Option<Ack>, Damage> {
        let Some(row) = self.draft.get(&keys::txn(subject, id.as_bytes()))? else { return Ok(None) };
        let mut reader = Reader(&row);
        let (_, next) = self.txn_range(subject)?;
        if next.saturating_sub(reader.number()?) > limit(self.config.txn_history) {
            return Ok(None);
        }
        let seq = reader.number()?;
        let val = reader.bytes()?;
        let mut mismatch = false;
        if !reader.is_empty() {
            mismatch = u64::from_le_bytes(reader.array()?) != fingerprint::of_increment(subject, amount);
        }
        reader.finish("a transaction's row")?;
        ids::duplicate(seq, val, mismatch).map(Some)
    }

    /// The message that holds the counter's new value `val` has to be stored next.
    pub fn remember_txn(&mut self, subject: &str, id: &str, amount: &Number, val: &str) -> Result<(), Damage> {
        let (mut first, ordinal) = self.txn_range(subject)?;
        let mut row = Vec::new();
        row.number(ordinal);
        row.number(self.head.last_seq + 1);
        row.bytes(val.as_bytes());
        if self.use_level(Level::TWO) {
            row.extend_from_slice(&fingerprint::of_increment(subject, amount).to_le_bytes());
        }
        self.draft.spend(row.len() + 3 * subject.len() + 2 * id.len());
        self.draft.put(keys::txn(subject, id.as_bytes()), row);
        self.draft.put(keys::txn_order(subject, ordinal), id.as_bytes().to_vec());

        let kept_from = (ordinal + 1).saturating_sub(limit(self.config.txn_history));
        for old in (first..kept_from).take(EVICTIONS_PER_TXN) {
            let order = keys::txn_order(subject, old);
            let key = keys::txn(subject, &self.draft.require(&order, "a transaction")?);
            // The id may have been used again since it was forgotten.
            if Reader(&self.draft.require(&key, "a transaction")?).number()? == old {
                self.draft.delete(key);
            }
            self.draft.delete(order);
            first = old + 1;
        }
        let mut range = Vec::new();
        range.number(first);
        range.number(ordinal + 1);
        self.draft.put(keys::txn_range(subject), range);
        Ok(())
    }

    fn txn_range(&self, subject: &str) -> Result<(u64, u64), Damage> {
        let Some(row) = self.draft.get(&keys::txn_range(subject))? else { return Ok((0, 0)) };
        let mut reader = Reader(&row);
        let range = (reader.number()?, reader.number()?);
        reader.finish("a counter's row of transactions")?;
        Ok(range)
    }
}
