//! Messages that have expired, and that the timers have not come to yet.
//!
//! When very many expire together, the timers remove them slice by slice while commands go on. The
//! stream is then *behind*. A command first removes those that could change its result, with the
//! functions here. A read leaves them out, as
//! [`messages::expired`](crate::stream::messages::expired) describes.

use super::Store;
use crate::{
    machine::{Damage, timers},
    stream::{
        context::Context,
        messages::expired::Expired,
        settings::{self, Limits},
    },
};

impl Store {
    /// Whether any stored message may have expired.
    pub fn is_behind(&mut self, cx: &Context<'_>) -> Result<bool, Damage> {
        let due = timers::earlier(self.ttl_due(), self.max_age_due(cx)?);
        Ok(due.is_some_and(|due| due <= cx.now))
    }

    /// Makes the reads of messages leave out those that have expired, if there are any.
    pub fn hide_expired(&mut self, cx: &Context<'_>) -> Result<(), Damage> {
        if self.is_behind(cx)? {
            let max_age = (cx.config.max_age > 0).then(|| settings::duration(cx.config.max_age));
            let expired = Expired::new(cx, max_age, self.ttls.clone());
            self.messages.hide(expired);
        }
        Ok(())
    }

    /// Removes one message that has expired, by its TTL or by `max_age`. Says whether there was
    /// one.
    pub fn expire_once(&mut self, cx: &mut Context<'_>) -> Result<bool, Damage> {
        if self.end_one_ttl(cx)? {
            return Ok(true);
        }
        let is_due = self.max_age_due(cx)?.is_some_and(|due| due <= cx.now);
        if is_due {
            self.expire_oldest(cx)?;
        }
        Ok(is_due)
    }

    /// Removes what has expired on `subject`. Returns false if the plan was overdrawn before that
    /// was done.
    pub fn expire_subject(&mut self, cx: &mut Context<'_>, subject: &str) -> Result<bool, Damage> {
        while self.end_ttl_if_due(cx, subject)? || self.expire_oldest_of(cx, subject)? {
            if cx.draft.is_overdrawn() {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Removes expired messages until so many more `messages` and `bytes` fit within the stream's
    /// limits. Returns false if the plan was overdrawn before that was done.
    pub fn expire_for_room(
        &mut self,
        cx: &mut Context<'_>,
        messages: u64,
        bytes: u64,
    ) -> Result<bool, Damage> {
        let limits = Limits::of(cx.config);
        loop {
            let stored = self.messages.totals();
            let fits = limits.allow(stored.messages + messages, stored.bytes + bytes);
            if fits || !self.expire_once(cx)? {
                return Ok(true);
            }
            if cx.draft.is_overdrawn() {
                return Ok(false);
            }
        }
    }

    /// Removes all that has expired. Returns false if the plan was overdrawn before that was done.
    pub fn expire_all(&mut self, cx: &mut Context<'_>) -> Result<bool, Damage> {
        while self.expire_once(cx)? {
            if cx.draft.is_overdrawn() {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
