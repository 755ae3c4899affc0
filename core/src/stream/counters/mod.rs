//! Counters: subjects whose messages are increments.
//!
//! Each increment is stored as a message, with its amount in the `Nats-Incr` header and the
//! counter's new value as its body. The subject's history holds that value too, so reading it takes
//! one row. Values are exact integers of any size, up to [`DIGITS_MAX`](super::bounds::DIGITS_MAX);
//! see [`number`].
//!
//! A value changes only by storing such a message, or by removing all of the counter's messages. So
//! each message's value is that of the one before plus its amount. `recount` checks this for the
//! messages that are still stored. Watches and aggregates follow the stored messages, and so see
//! every increment. They do not see a removal: that of `delete`, and that of `reset` where the
//! counter has portions.
//!
//! `Counters` has the operations that users call: increment, set, reset and delete. Two kinds of
//! counter need rows of their own beside that:
//!
//! - An *aggregate* adds up the counters of its sources, and remembers their last values as
//!   `shares`.
//! - In `multi_site` and `per_node` mode a counter is a sum of `portions`, one for each
//!   contributor. `merge` says how two contributors come to agree.
//!
//! Recognizing a repeat is left to `dedup`, windows and rates to `meters`, and the limits on the
//! stored history to `retention`.

mod counted;
pub(super) mod increment;
mod merge;
mod past;
mod portions;
mod recount;
mod remote;
mod shares;

use tallystream_proto::{
    Level, header,
    v1::{Ack, Error, Reason, SubjectState},
};

pub(super) use self::{counted::Counted, past::message_at, remote::SourcedValue, shares::Sighting};
use self::{increment::Increment, portions::Portions, shares::Shares};
use crate::{
    machine::{Damage, Draft, Failure},
    stream::{
        Seq,
        calls::{CounterReset, Removed},
        context::Context,
        head::{Head, Job},
        messages::record::{HeaderList, NewMessage},
        names::{self, quoted},
        number::{self, Number},
        retention::{Reserved, Store},
    },
};

/// The state that counters have beside their messages.
pub(super) struct Counters {
    shares: Shares,
    portions: Portions,
}

/// Refuses what only a counter stream can do.
fn require_counters(cx: &Context<'_>) -> Result<(), Error> {
    if !cx.kind.has_counters() {
        return Err(names::counters_disabled(&cx.config.name));
    }
    Ok(())
}

/// A counter's value. One that does not exist counts as zero.
pub(super) fn value_of(
    cx: &Context<'_>,
    store: &mut Store,
    subject: &str,
) -> Result<Number, Damage> {
    Number::stored(&store.messages.history(&cx.draft, subject)?.value)
}

/// The value of a counter that a request names, and that has to exist.
fn existing_value(cx: &Context<'_>, store: &mut Store, subject: &str) -> Result<String, Failure> {
    names::check_subject(subject)?;
    require_counters(cx)?;
    let history = store.messages.history(&cx.draft, subject)?;
    if history.count == 0 {
        return Err(names::counter_not_found(&cx.config.name, subject).into());
    }
    Ok(history.value.clone())
}

/// Refuses to set, reset or delete a counter with an open hold, whose ending would change it again.
fn check_not_held(cx: &Context<'_>, store: &mut Store, subject: &str) -> Result<(), Failure> {
    if store.meters.is_held(&cx.draft, subject)? {
        let counter = quoted(subject);
        let message = format!("{counter} has open holds; settle or release them first");
        return Err(Reason::CounterHeld.because(message).into());
    }
    Ok(())
}

impl Counters {
    pub fn open(head: &Head) -> Self {
        Self {
            shares: Shares::open(head),
            portions: Portions::open(head),
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        self.shares.flush(draft, head);
        self.portions.flush(draft, head);
    }

    /// The first answer to the increment's transaction id, if it has one that the counter
    /// remembers.
    pub fn recall_transaction(
        &mut self,
        cx: &Context<'_>,
        increment: &Increment<'_>,
    ) -> Result<Option<Ack>, Damage> {
        let Some(transaction) = increment.transaction() else {
            return Ok(None);
        };
        if cx.kind.has_portions() {
            self.portions.recall(cx, transaction)
        } else {
            transaction.recall(cx)
        }
    }

    /// Adds an amount to a counter, and stores the message that says so. The ack has the message's
    /// sequence and the new value.
    pub fn increment(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        increment: &Increment<'_>,
    ) -> Result<Ack, Failure> {
        let value = increment.check_storable(cx, store, &mut Reserved::default())?;
        let seq = store.messages.last_seq().next();
        if cx.kind.has_portions() {
            self.portions.add(cx, increment, seq, &value)?;
        } else if let Some(transaction) = increment.transaction() {
            transaction.remember(cx, seq, &value)?;
        }
        let seq = self.apply(cx, store, increment, &value)?;
        Ok(Ack {
            seq: seq.0,
            val: value,
            ..Ack::default()
        })
    }

    /// Stores an increment that has passed every check, and that brings its counter to `value`.
    /// Its transaction id and its portion, if it has those, are left to the caller.
    pub fn apply(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        increment: &Increment<'_>,
        value: &str,
    ) -> Result<Seq, Damage> {
        let Increment {
            subject, amount, ..
        } = increment;
        if !increment.is_adjustment {
            let time = increment.time.unwrap_or(cx.now);
            store.meters.count(cx, subject, time, amount)?;
            store
                .meters
                .take_tokens(cx, subject, &increment.limits, amount)?;
        }

        let messages = &mut store.messages;
        self.shares.rebase_if_new(&cx.draft, messages, subject)?;
        let body = number::body_of(value);
        let message = NewMessage::new(subject, increment.headers, &body);
        self.store_value(cx, store, &message, value)
    }

    /// Stores `message`, which holds a counter's new `value`. In an aggregate it also gets the
    /// headers that list the values of its sources.
    fn store_value(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        message: &NewMessage<'_>,
        value: &str,
    ) -> Result<Seq, Damage> {
        let Some(listing) = self.shares.listing(&cx.draft, message.subject)? else {
            return store.add(cx, message, value);
        };
        let mut headers = HeaderList::from_slice(message.headers);
        for header in listing.headers() {
            headers.push(header);
        }
        let listed = NewMessage {
            headers: &headers,
            ..*message
        };
        store.add(cx, &listed, value)
    }

    /// Gives a counter a `value`, unless it has another than `expected`. Returns the ack, and the
    /// value that it had.
    pub fn set(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        subject: &str,
        value: Number,
        expected: Option<Number>,
    ) -> Result<(Ack, Number), Failure> {
        check_not_held(cx, store, subject)?;
        let previous = value_of(cx, store, subject)?;
        if let Some(expected) = expected.filter(|expected| *expected != previous) {
            let message = format!("{} is {previous}, and not {expected}", quoted(subject));
            let mut refusal = Reason::WrongValue.because(message);
            refusal.val = previous.text();
            return Err(refusal.into());
        }
        let ack = self.adjust(cx, store, subject, value - previous.clone(), "set")?;
        Ok((ack, previous))
    }

    /// Changes a value with an increment, which an aggregate can follow. That is marked with its
    /// `cause`, so that neither this stream nor an aggregate counts it in a window.
    fn adjust(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        subject: &str,
        amount: Number,
        cause: &str,
    ) -> Result<Ack, Failure> {
        let amount_text = format!("{amount:+}");
        let mut headers = HeaderList::from_slice(&[(header::INCR, amount_text.as_str())]);
        if cx.cluster_level() >= Level::TWO {
            headers.push((header::ADJUSTMENT, cause));
        }
        let mut adjustment = Increment::new(subject, amount, &headers);
        adjustment.is_adjustment = true;
        self.increment(cx, store, &adjustment)
    }

    /// Sets a counter to zero, and starts the job that purges its history.
    pub fn reset(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        subject: &str,
    ) -> Result<CounterReset, Failure> {
        let previous_value = existing_value(cx, store, subject)?;
        Store::check_purge_allowed(cx)?;
        check_not_held(cx, store, subject)?;

        if cx.kind.has_portions() {
            // Two contributors that subtracted at the same time would overshoot. So this deletes
            // the increments that it has seen instead.
            self.portions.delete(&cx.draft, subject)?;
            store.start_job(Job::purge(subject, Seq::MAX, 0));
            return Ok(CounterReset {
                seq: Seq::ZERO,
                previous_value,
            });
        }

        let amount = -Number::stored(&previous_value)?;
        let ack = self.adjust(cx, store, subject, amount, "reset")?;
        let seq = Seq(ack.seq);
        store.start_job(Job::purge(subject, seq, 0));
        Ok(CounterReset {
            seq,
            previous_value,
        })
    }

    /// Starts the job that purges a counter's meter and all of its messages. The job counts those
    /// in the reply.
    pub fn delete(
        &mut self,
        cx: &mut Context<'_>,
        store: &mut Store,
        subject: &str,
    ) -> Result<Removed, Failure> {
        // A counter whose messages have expired may still have totals.
        if !store.meters.exists(&cx.draft, subject)? {
            existing_value(cx, store, subject)?;
        }
        Store::check_purge_allowed(cx)?;
        check_not_held(cx, store, subject)?;

        if cx.kind.has_portions() {
            self.portions.delete(&cx.draft, subject)?;
        }
        store.start_job(store.whole_purge(subject, Seq::MAX).counting());
        Ok(Removed { count: 0 })
    }

    /// Adds to a counter's description what its value is made of: its sources, or its portions.
    pub fn describe_parts(&self, cx: &Context<'_>, state: &mut SubjectState) -> Result<(), Damage> {
        state.sources = self.shares.source_values(cx, &state.subject)?;
        if cx.kind.has_portions() {
            state.portions = Portions::values(&cx.draft, &state.subject)?;
        }
        Ok(())
    }
}
