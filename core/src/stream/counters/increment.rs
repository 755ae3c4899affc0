//! Reads a client's write as an increment, and checks the conditions that come with it.

use std::{cell::OnceCell, cmp::Ordering};

use tallystream_proto::{
    header,
    v1::{Error, Reason, Write},
};

use super::number::Number;
use crate::{
    machine::Failure,
    stream::{
        context::Context, dedup::transactions::Transaction, messages::headers::Headers,
        names::quoted, retention::Store,
    },
};

/// An amount that is to be added to a counter.
pub struct Increment<'a> {
    pub subject: &'a str,
    pub amount: Number,
    /// The headers of the message that will be stored. `Nats-Incr` is among them.
    pub headers: &'a [(&'a str, &'a str)],
    pub txn_id: Option<&'a str>,
    /// The result of [`Self::amount_text`], once that has been asked for.
    amount_text: OnceCell<String>,
}

fn invalid(flaw: &str) -> Error {
    Reason::IncrementInvalid.because(flaw)
}

impl<'a> Increment<'a> {
    /// An increment that has no transaction id.
    pub fn new(subject: &'a str, amount: Number, headers: &'a [(&'a str, &'a str)]) -> Self {
        Self {
            subject,
            amount,
            headers,
            txn_id: None,
            amount_text: OnceCell::new(),
        }
    }

    /// The amount in its shortest form. Only ids need it, so it is worked out on first use.
    pub fn amount_text(&self) -> &str {
        self.amount_text.get_or_init(|| self.amount.text())
    }

    /// The increment as a transaction, if it has a transaction id.
    pub fn transaction(&self) -> Option<Transaction<'_>> {
        Some(Transaction {
            subject: self.subject,
            id: self.txn_id?,
            amount: self.amount_text(),
        })
    }

    /// Reads a write to a counter stream. `subject` is the write's, after the stream's rewrite.
    pub fn read(
        cx: &Context<'_>,
        subject: &'a str,
        write: &Write,
        headers: &'a Headers<'_>,
    ) -> Result<Self, Error> {
        if write.if_absent {
            return Err(invalid("an increment cannot have if_absent"));
        }
        if headers.has_bounds && cx.kind.has_portions() {
            let message = "no contributor knows the whole value in this counter_mode, so it \
                           cannot keep a min or a max";
            return Err(Reason::WrongCounterMode.because(message));
        }
        let amount = headers.incr.unwrap_or_default();
        if amount.is_empty() && !headers.incr_repeats {
            return Err(missing_amount(headers));
        }
        if !write.body.is_empty() {
            return Err(Reason::IncrementWithBody.because("an increment cannot have a body"));
        }
        if headers.incr_repeats {
            return Err(invalid("a message can have only one Nats-Incr header"));
        }
        if headers.rollup.is_some() || headers.has_expectations {
            let flaw = "an increment cannot have Nats-Rollup or Nats-Expected-*";
            return Err(invalid(flaw));
        }
        Ok(Self {
            txn_id: headers.txn_id,
            ..Self::new(subject, Number::parse_amount(amount)?, &headers.all)
        })
    }

    /// Refuses the increment unless the new value is within every `Tally-Min` and `Tally-Max`.
    pub fn check_bounds(&self, cx: &Context<'_>, store: &mut Store) -> Result<(), Failure> {
        let value = super::value_of(cx, store, self.subject)?;
        let new_value = value.clone() + self.amount.clone();
        for &(name, text) in self.headers {
            let (forbidden, beyond) = match name {
                header::MIN => (Ordering::Less, "below the min"),
                header::MAX => (Ordering::Greater, "above the max"),
                _ => continue,
            };
            let Ok(bound) = Number::parse_amount(text) else {
                let flaw = format!("{name} must be a whole number, not {}", quoted(text));
                return Err(invalid(&flaw).into());
            };
            if new_value.compare(&bound) == forbidden {
                let message = format!(
                    "{} is {value}, and {:+} would leave it {beyond} of {bound}",
                    quoted(self.subject),
                    self.amount
                );
                let mut refusal = Reason::OutOfBounds.because(message);
                refusal.val = value.text();
                return Err(refusal.into());
            }
        }
        Ok(())
    }
}

/// The error for a write without an amount. It points out a `Nats-Incr` in the wrong letter case.
fn missing_amount(headers: &Headers<'_>) -> Error {
    let mut message = "a message to a counter stream needs a Nats-Incr header".to_owned();
    let is_miswritten =
        |name: &str| name != header::INCR && name.eq_ignore_ascii_case(header::INCR);
    if let Some((name, _)) = headers.all.iter().find(|(name, _)| is_miswritten(name)) {
        message += &format!(", and {name} is not one: names are case-sensitive");
    }
    Reason::IncrementMissing.because(message)
}
