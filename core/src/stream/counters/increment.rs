//! Reads a client's write as an increment, and checks the conditions that come with it.

use std::{cell::OnceCell, cmp::Ordering};

use tallystream_proto::{
    header,
    v1::{Error, Reason, Write},
};

use crate::{
    machine::{Failure, Timestamp},
    stream::{
        bounds::TIME_AHEAD_MAX,
        context::Context,
        dedup::transactions::Transaction,
        messages::{headers::Headers, record::NewMessage},
        meters::{
            self, Usage,
            limit::{self, LimitList},
        },
        names::quoted,
        number::{self, Number},
        retention::{Reserved, Store},
    },
};

/// An amount that is to be added to a counter.
pub struct Increment<'a> {
    pub subject: &'a str,
    pub amount: Number,
    /// The headers of the message that will be stored. `Nats-Incr` is among them.
    pub headers: &'a [(&'a str, &'a str)],
    pub txn_id: Option<&'a str>,
    /// The time at which it counts in the windows, unless that is the stream's.
    pub time: Option<Timestamp>,
    pub limits: LimitList<'a>,
    /// It sets the counter's value and is no usage, so it counts in no window.
    pub is_adjustment: bool,
    /// The result of [`Self::amount_text`], once that has been asked for.
    amount_text: OnceCell<String>,
}

fn invalid(flaw: &str) -> Error {
    Reason::IncrementInvalid.because(flaw)
}

impl<'a> Increment<'a> {
    /// An increment that has no transaction id, no time of its own and no limits.
    pub fn new(subject: &'a str, amount: Number, headers: &'a [(&'a str, &'a str)]) -> Self {
        Self {
            subject,
            amount,
            headers,
            txn_id: None,
            time: None,
            limits: LimitList::new(),
            is_adjustment: false,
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
        let mut increment = Self::new(subject, Number::parse_amount(amount)?, &headers.all);
        increment.txn_id = headers.txn_id;
        if let Some(time) = headers.time {
            meters::require_metering(cx, "an increment's own time")?;
            increment.time = Some(read_time(cx, time)?);
        }
        if headers.has_limits {
            meters::require_metering(cx, "a limit or a rate")?;
            increment.limits = limit::read_all(&headers.all)?;
        }
        Ok(increment)
    }

    /// The increment as its limits and rates see it.
    pub fn usage(&self) -> Usage<'_> {
        Usage {
            counter: self.subject,
            amount: &self.amount,
            time: self.time,
            limits: &self.limits,
        }
    }

    /// Refuses the increment unless its message fits in the stream, beside those that are
    /// `reserved`. Returns the counter's new value.
    pub fn check_storable(
        &self,
        cx: &Context<'_>,
        store: &mut Store,
        reserved: &mut Reserved,
    ) -> Result<String, Failure> {
        let value = super::value_of(cx, store, self.subject)? + self.amount.clone();
        let value = value.bounded_text()?;
        let body = number::body_of(&value);
        let message = NewMessage::new(self.subject, self.headers, &body);
        Store::check_size(cx, &message)?;
        store.reserve_counter(cx, &message, reserved)?;
        Ok(value)
    }

    /// Refuses the increment unless the new value is within every `Tally-Min` and `Tally-Max`.
    ///
    /// It has to stay within them however the counter's open holds end. So a minimum leaves out the
    /// positive holds, and a maximum the negative ones.
    pub fn check_bounds(&self, cx: &Context<'_>, store: &mut Store) -> Result<(), Failure> {
        let value = super::value_of(cx, store, self.subject)?;
        let new_value = value.clone() + self.amount.clone();
        let held = store.meters.held(&cx.draft, self.subject)?;
        for &(name, text) in self.headers {
            let (forbidden, beyond, undoable) = match name {
                header::MIN => (Ordering::Less, "below the min", &held.positive),
                header::MAX => (Ordering::Greater, "above the max", &held.negative),
                _ => continue,
            };
            let Ok(bound) = Number::parse_amount(text) else {
                let flaw = format!("{name} must be a whole number, not {}", quoted(text));
                return Err(invalid(&flaw).into());
            };
            if (new_value.clone() - undoable.clone()).cmp(&bound) == forbidden {
                let mut message = format!(
                    "{} is {value}, and {:+} would leave it {beyond} of {bound}",
                    quoted(self.subject),
                    self.amount
                );
                if !undoable.is_zero() {
                    message += &format!(" if its open holds of {undoable:+} were undone");
                }
                let mut refusal = Reason::OutOfBounds.because(message);
                refusal.val = value.text();
                return Err(refusal.into());
            }
        }
        Ok(())
    }
}

/// Reads a `Tally-Time`.
fn read_time(cx: &Context<'_>, text: &str) -> Result<Timestamp, Error> {
    let flaw = match Timestamp::from_exact_rfc3339(text) {
        Some(time) if time <= cx.now + TIME_AHEAD_MAX => return Ok(time),
        Some(_) => format!(
            "it is more than {} ahead of the leader's time, which is {}",
            humantime::format_duration(TIME_AHEAD_MAX),
            cx.now.to_short_rfc3339()
        ),
        None => "it must be RFC 3339 with Z or an offset and lie between 1970 and now, such as \
                 2026-01-31T12:00:00Z"
            .to_owned(),
    };
    Err(invalid(&format!("invalid time {}: {flaw}", quoted(text))))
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
