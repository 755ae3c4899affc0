//! Messages that reach the stream's `max_age`.
//!
//! They go in the order of their sequences. The one exception is the newest message of a counter
//! that has an open hold. It is *spared* until the counter has a newer one, or no open hold.

use tallystream_proto::v1::KeyOperation;

use super::Store;
use crate::{
    machine::{Damage, Direction, Draft, Timestamp},
    stream::{Seq, context::Context, settings},
};

impl Store {
    /// The message that is the next to reach `max_age`, if the stream has one.
    fn next_to_age(&mut self, cx: &Context<'_>) -> Result<Option<Seq>, Damage> {
        if cx.config.max_age == 0 || self.messages.totals().messages == 0 {
            return Ok(None);
        }
        let first_seq = self.messages.first_seq();
        if first_seq >= self.age_from {
            return Ok(Some(first_seq));
        }
        self.messages
            .nearest(&cx.draft, self.age_from, Direction::Forward)
    }

    /// When the stored message `seq` reaches `max_age`, which must be set.
    fn age_deadline(&mut self, cx: &Context<'_>, seq: Seq) -> Result<Timestamp, Damage> {
        // A command may ask this of many subjects before it can begin. If that filled the plan, it
        // would never begin.
        let unmetered = Draft::new(&cx.draft);
        let stored_at = self.messages.record(&unmetered, seq)?.time;
        Ok(stored_at + settings::duration(cx.config.max_age))
    }

    /// When the next message reaches `max_age`.
    pub fn max_age_due(&mut self, cx: &Context<'_>) -> Result<Option<Timestamp>, Damage> {
        let next = self.next_to_age(cx)?;
        next.map(|seq| self.age_deadline(cx, seq)).transpose()
    }

    /// Removes or spares the oldest message, which must have reached `max_age`.
    pub fn expire_oldest(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let Some(seq) = self.next_to_age(cx)? else {
            return Ok(());
        };
        let subject = self.messages.subject_at(&cx.draft, seq)?;
        if !self.let_expire(cx, &subject, seq)? {
            self.age_from = seq.next();
            return Ok(());
        }
        self.remove_with_marker(cx, &subject, seq, KeyOperation::Expired)
    }

    /// Says whether the message `seq` may expire, or else has to be spared. If it may, and holds a
    /// counter's value, the counter's meter is told that the value goes.
    fn let_expire(&mut self, cx: &Context<'_>, subject: &str, seq: Seq) -> Result<bool, Damage> {
        if !self.holds_counter_value(cx, subject, seq)? {
            return Ok(true);
        }
        if self.meters.is_held(&cx.draft, subject)? {
            return Ok(false);
        }
        self.meters.note_no_value(&cx.draft, subject)?;
        Ok(true)
    }

    /// Deletes some totals that are no longer kept.
    pub fn expire_totals(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        for counter in self.meters.expire_totals(cx)? {
            if self.messages.newest_on(&cx.draft, &counter)?.is_none() {
                self.meters.note_no_value(&cx.draft, &counter)?;
            }
        }
        Ok(())
    }

    /// Removes the message of `counter` that has been spared, if there is one and it need not be
    /// any longer.
    pub fn expire_if_spared(&mut self, cx: &mut Context<'_>, counter: &str) -> Result<(), Damage> {
        if self.age_from <= self.messages.first_seq() {
            return Ok(());
        }
        let oldest = self
            .messages
            .nearest_on(&cx.draft, counter, Seq::ZERO, Direction::Forward)?;
        let Some(spared) = oldest.filter(|oldest| oldest.seq < self.age_from) else {
            return Ok(());
        };
        if self.let_expire(cx, counter, spared.seq)? {
            self.remove(cx, counter, spared.seq)?;
        }
        Ok(())
    }

    /// Removes the oldest message of `subject` if that has reached `max_age`, and says whether it
    /// has. A counter is left alone unless its value has expired, since its history may be long.
    pub(super) fn expire_oldest_of(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
    ) -> Result<bool, Damage> {
        if cx.config.max_age == 0 || self.meters.is_held(&cx.draft, subject)? {
            return Ok(false);
        }
        let messages = &mut self.messages;
        let oldest = messages.nearest_on(&cx.draft, subject, Seq::ZERO, Direction::Forward)?;
        let Some(oldest) = oldest else {
            return Ok(false);
        };

        let deciding = if cx.kind.has_counters() {
            let newest = messages.newest_on(&cx.draft, subject)?;
            newest.unwrap_or(oldest.seq)
        } else {
            oldest.seq
        };
        if self.age_deadline(cx, deciding)? > cx.now {
            return Ok(false);
        }
        self.meters.note_no_value(&cx.draft, subject)?;
        self.remove_with_marker(cx, subject, oldest.seq, KeyOperation::Expired)?;
        Ok(true)
    }
}
