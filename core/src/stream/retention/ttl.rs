//! Keys that have a TTL of their own, from a `Nats-TTL` header.
//!
//! Each such key has a deadline in a `Deadlines` table. Every write to the key replaces that, so
//! the TTL in force is always that of the key's newest message.

use std::time::Duration;

use tallystream_proto::{
    header,
    v1::{Error, KeyOperation, Reason},
};

use super::Store;
use crate::{
    machine::{Damage, Timestamp, parse_duration},
    stream::{
        context::Context, error_codes, messages::record::NewMessage, names::quoted, settings,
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

/// Refuses a `Nats-TTL` that is malformed, or that would outlast the bucket's `max_age`.
pub fn check(cx: &Context<'_>, message: &NewMessage<'_>) -> Result<(), Error> {
    let Some(text) = message.header(header::TTL) else {
        return Ok(());
    };
    let max_age = settings::duration(cx.config.max_age);
    let flaw = match parse(text) {
        None => "it must be whole seconds, or a duration such as 1m30s",
        Some(ttl) if !max_age.is_zero() && (ttl > max_age || text == NEVER) => {
            "the bucket's own TTL is shorter"
        }
        Some(_) => return Ok(()),
    };
    let refusal = Reason::BadRequest.because(format!("invalid TTL {}: {flaw}", quoted(text)));
    Err(refusal.numbered(error_codes::TTL_INVALID))
}

impl Store {
    /// Gives a key the TTL of `message`, which has just become its newest.
    pub(super) fn restart_ttl(
        &mut self,
        cx: &mut Context<'_>,
        message: &NewMessage<'_>,
    ) -> Result<(), Damage> {
        let stored_at = message.mirrored.map_or(cx.now, |(_, time)| time);
        let draft = &mut cx.draft;
        match ttl_in(message.header(header::TTL)) {
            Some(ttl) => self.key_ttls.set(draft, message.subject, stored_at + ttl),
            None => self.key_ttls.cancel(draft, message.subject),
        }
    }

    /// No key's TTL ends before this.
    pub fn key_ttl_due(&self) -> Option<Timestamp> {
        self.key_ttls.due()
    }

    /// Removes one message of a key whose TTL has ended, and says whether there was such a key.
    pub fn expire_key_once(&mut self, cx: &mut Context<'_>) -> Result<bool, Damage> {
        let Some(subject) = self.key_ttls.first_passed(&cx.draft, cx.now)? else {
            return Ok(false);
        };
        self.expire_revision(cx, &subject)?;
        Ok(true)
    }

    /// Removes one message of the key `subject` if its TTL has ended, and says whether it has.
    pub(super) fn expire_key_if_due(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
    ) -> Result<bool, Damage> {
        let deadline = self.key_ttls.get(&cx.draft, subject)?;
        let is_due = deadline.is_some_and(|deadline| deadline <= cx.now);
        if is_due {
            self.expire_revision(cx, subject)?;
        }
        Ok(is_due)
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
