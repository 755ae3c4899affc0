//! Keys and messages that have a TTL of their own, from a `Nats-TTL` header.
//!
//! In a bucket, every write to a key replaces the key's deadline, so the TTL in force is always
//! that of its newest message. In any other stream, a message's TTL concerns only that message.

use std::time::Duration;

use tallystream_proto::{
    header,
    v1::{Error, KeyOperation, Reason},
};

use super::Store;
use crate::{
    machine::{Damage, Timestamp, parse_duration},
    stream::{
        Seq,
        context::Context,
        error_codes,
        messages::{record::NewMessage, ttls::Expiring},
        names::quoted,
        settings,
    },
};

/// The value of `Nats-TTL` that asks for no TTL.
const NEVER: &str = "never";

/// Reads a `Nats-TTL`. A duration of zero is no TTL.
fn parse(text: &str) -> Option<Duration> {
    if text == NEVER {
        return Some(Duration::ZERO);
    }
    let duration = match text.parse() {
        Ok(seconds) => Duration::from_secs(seconds),
        Err(_) => parse_duration(text)?,
    };
    u64::try_from(duration.as_nanos())
        .ok()
        .map(Duration::from_nanos)
}

/// The TTL of a stored message that has this `Nats-TTL`.
pub fn ttl_in(header: Option<&str>) -> Option<Duration> {
    parse(header?).filter(|ttl| !ttl.is_zero())
}

/// Whether the stream acts on a `Nats-TTL`.
pub fn is_allowed(cx: &Context<'_>) -> bool {
    cx.kind.is_bucket() || cx.config.allow_msg_ttl
}

/// Refuses a `Nats-TTL` that is malformed, or that would outlast the stream's `max_age`.
pub fn check(cx: &Context<'_>, message: &NewMessage<'_>) -> Result<(), Error> {
    let Some(text) = message.header(header::TTL) else {
        return Ok(());
    };
    let max_age = settings::duration(cx.config.max_age);
    let flaw = match parse(text) {
        None => "it must be whole seconds, or a duration such as 1m30s",
        Some(ttl) if !max_age.is_zero() && (ttl > max_age || text == NEVER) => {
            if cx.kind.is_bucket() {
                "the bucket's own TTL is shorter"
            } else {
                "the stream's max_age is shorter"
            }
        }
        Some(_) => return Ok(()),
    };
    let refusal = Reason::BadRequest.because(format!("invalid TTL {}: {flaw}", quoted(text)));
    Err(refusal.numbered(error_codes::TTL_INVALID))
}

impl Store {
    /// Starts the TTL of `message`, which has just been stored as `seq`.
    pub(super) fn start_ttl(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
        seq: Seq,
    ) -> Result<(), Damage> {
        // A dead letter's TTL is its job's. It counts again when the letter goes back.
        if !cx.kind.is_bucket() && message.header(header::DEAD_LETTER_STREAM).is_some() {
            return Ok(());
        }
        let stored_at = message.mirrored.map_or(cx.now, |(_, time)| time);
        let draft = &mut cx.draft;
        match ttl_in(message.header(header::TTL)) {
            Some(ttl) => self.ttls.set(draft, message.subject, seq, stored_at + ttl),
            None => self.ttls.cancel(draft, message.subject, seq),
        }
    }

    /// No TTL ends before this.
    pub fn ttl_due(&self) -> Option<Timestamp> {
        self.ttls.due()
    }

    /// Removes one message whose TTL has ended, and says whether there was one.
    pub fn end_one_ttl(&mut self, cx: &mut Context<'_>) -> Result<bool, Damage> {
        match self.ttls.first_passed(&cx.draft, cx.now)? {
            Some(Expiring::Key(subject)) => self.expire_revision(cx, &subject)?,
            Some(Expiring::Message(seq)) => {
                let subject = self.messages.subject_at(&cx.draft, seq)?;
                self.remove_with_marker(cx, &subject, seq, KeyOperation::Expired)?;
            }
            None => return Ok(false),
        }
        Ok(true)
    }

    /// Removes one message of `subject` if the TTL of its newest has ended, and says whether it
    /// has.
    pub(super) fn end_ttl_if_due(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
    ) -> Result<bool, Damage> {
        if self.ttl_due().is_none_or(|due| due > cx.now) {
            return Ok(false);
        }
        let Some(newest) = self.messages.newest_on(&cx.draft, subject)? else {
            return Ok(false);
        };
        let deadline = self.ttls.get(&cx.draft, subject, newest)?;
        if deadline.is_none_or(|deadline| deadline > cx.now) {
            return Ok(false);
        }
        if cx.kind.is_bucket() {
            self.expire_revision(cx, subject)?;
        } else {
            self.remove_with_marker(cx, subject, newest, KeyOperation::Expired)?;
        }
        Ok(true)
    }

    /// The key's oldest message goes first, so no earlier value ever shows again. Removing its last
    /// message cancels the deadline.
    fn expire_revision(&mut self, cx: &mut Context<'_>, subject: &str) -> Result<(), Damage> {
        let is_last_value = self.messages.history(&cx.draft, subject)?.count == 1
            && self.newest_value(&cx.draft, subject)?.is_some();
        self.remove_oldest(cx, subject)?;
        if is_last_value {
            self.leave_marker(cx, subject, KeyOperation::Expired)?;
        }
        Ok(())
    }
}
