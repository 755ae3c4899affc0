//! Each counter's last `Tally-Txn-Id` values, with the answers that they got.
//!
//! A counter numbers its transactions, and keeps three kinds of rows for them:
//!
//! - one with the first number that it still has, and the next number;
//! - one for each number, with the transaction's id;
//! - one for each id, with its number, the sequence and the counter's value. From level 2 on, this
//!   ends with the 8 bytes of the increment's fingerprint. A row without them matches any amount.
//!
//! The rows outlast purges and expiry, so that a late retry does not count again after a reset.
//! A counter with portions keeps its transactions in its portions instead.

use std::ops::Range;

use tallystream_proto::{Level, v1::Ack};

use super::{fingerprint, message_ids::duplicate_ack};
use crate::{
    machine::{
        Damage, Draft, Key,
        encoding::{Pack, RowReader},
    },
    stream::{Seq, context::Context, settings, tables},
};

/// Each new transaction removes up to this many old ones. It is more than one, so that a counter
/// catches up with a `txn_history` that was lowered.
const EVICTIONS_PER_TXN: usize = 4;

/// An increment that has a transaction id.
#[derive(Clone, Copy)]
pub struct Transaction<'a> {
    pub subject: &'a str,
    pub id: &'a str,
    /// The amount in its shortest form.
    pub amount: &'a str,
}

impl Transaction<'_> {
    fn key(&self) -> Key {
        tables::txn(self.subject, self.id.as_bytes())
    }

    fn fingerprint(&self) -> u64 {
        fingerprint::of_increment(self.subject, self.amount)
    }

    /// The first answer to this id, if it is among the counter's last `txn_history`. It shows a
    /// mismatch if the id then stood for another amount.
    pub fn recall(&self, cx: &Context<'_>) -> Result<Option<Ack>, Damage> {
        let Some(row) = cx.draft.get(&self.key())? else {
            return Ok(None);
        };
        let mut reader = RowReader(&row);
        let numbers = read_numbers(&cx.draft, self.subject)?;
        let age = numbers.end.saturating_sub(reader.number()?);
        if age > settings::limit(cx.config.txn_history) {
            return Ok(None);
        }

        let seq = Seq(reader.number()?);
        let value = reader.bytes()?;
        let mut mismatch = false;
        if !reader.is_empty() {
            mismatch = u64::from_le_bytes(reader.array()?) != self.fingerprint();
        }
        reader.finish("a transaction's row")?;
        duplicate_ack(seq, value, mismatch).map(Some)
    }

    /// Remembers that this is the message `seq`, which brings the counter to `value`.
    pub fn remember(&self, cx: &mut Context<'_>, seq: Seq, value: &str) -> Result<(), Damage> {
        let mut numbers = read_numbers(&cx.draft, self.subject)?;
        let number = numbers.end;
        numbers.end += 1;

        let mut row = Vec::new();
        row.number(number);
        row.number(seq.0);
        row.bytes(value.as_bytes());
        if cx.use_level(Level::TWO) {
            row.extend_from_slice(&self.fingerprint().to_le_bytes());
        }
        let keys_bytes = 3 * self.subject.len() + 2 * self.id.len();
        cx.draft.spend(row.len() + keys_bytes);
        cx.draft.put(self.key(), row);
        let order_key = tables::txn_order(self.subject, number);
        cx.draft.put(order_key, self.id.as_bytes().to_vec());

        let kept = settings::limit(cx.config.txn_history);
        let kept_from = numbers.end.saturating_sub(kept);
        for old in (numbers.start..kept_from).take(EVICTIONS_PER_TXN) {
            forget(&mut cx.draft, self.subject, old)?;
            numbers.start = old + 1;
        }
        write_numbers(&mut cx.draft, self.subject, numbers);
        Ok(())
    }
}

/// Deletes the rows of a counter's transaction `number`.
fn forget(draft: &mut Draft<'_>, subject: &str, number: u64) -> Result<(), Damage> {
    let order_key = tables::txn_order(subject, number);
    let id = draft.require(&order_key, "a transaction")?;
    let key = tables::txn(subject, &id);
    // The id may have been used again, under a later number, since it left the history.
    if RowReader(&draft.require(&key, "a transaction")?).number()? == number {
        draft.delete(key);
    }
    draft.delete(order_key);
    Ok(())
}

/// The numbers of the transactions for which a counter has rows.
fn read_numbers(draft: &Draft<'_>, subject: &str) -> Result<Range<u64>, Damage> {
    let Some(row) = draft.get(&tables::txn_range(subject))? else {
        return Ok(0..0);
    };
    let mut reader = RowReader(&row);
    let first = reader.number()?;
    let next = reader.number()?;
    reader.finish("a counter's row of transactions")?;
    Ok(first..next)
}

fn write_numbers(draft: &mut Draft<'_>, subject: &str, numbers: Range<u64>) {
    let mut row = Vec::new();
    row.number(numbers.start);
    row.number(numbers.end);
    draft.put(tables::txn_range(subject), row);
}
