//! Keeps the messages that have expired, but are still stored, from those who read.
//!
//! A message counts as expired for good once a committed entry has a time past its deadline,
//! because no leader can go back before that. If only this node's clock is past the deadline, the
//! next leader's may not be. So a linearizable read that meets such a message is *premature*, and
//! waits for the entry that the timers are about to make.

use std::time::Duration;

use super::{Messages, ttls::Ttls};
use crate::{
    machine::{Damage, Draft, Timestamp},
    stream::{Seq, context::Context},
};

/// What it takes to tell whether a stored message has expired.
pub struct Expired {
    now: Timestamp,
    max_age: Option<Duration>,
    ttls: Ttls,
    /// A counter keeps its value until that is removed, so its newest message is never hidden.
    has_counters: bool,
    /// Messages are stored in the order of their times. So all up to this one are known to have
    /// reached `max_age`, and those from `young_from` on are known not to have.
    aged_upto: Seq,
    young_from: Seq,
    /// The latest deadline for which a message has been hidden.
    latest_deadline: Timestamp,
}

impl Expired {
    pub fn new(cx: &Context<'_>, max_age: Option<Duration>, ttls: Ttls) -> Self {
        Self {
            now: cx.now,
            max_age,
            ttls,
            has_counters: cx.kind.has_counters(),
            aged_upto: Seq::ZERO,
            young_from: Seq::MAX,
            latest_deadline: Timestamp::ZERO,
        }
    }

    /// Says whether `deadline` has passed, and if so notes that it hides a message.
    fn has_passed(&mut self, deadline: Timestamp) -> bool {
        let has_passed = deadline <= self.now;
        if has_passed {
            self.latest_deadline = self.latest_deadline.max(deadline);
        }
        has_passed
    }
}

impl Messages {
    /// Makes reads leave out what is `expired`, for the rest of this plan or query.
    pub fn hide(&mut self, expired: Expired) {
        self.expired = Some(expired);
    }

    /// Whether a message has been left out whose deadline is after `committed_time`.
    pub fn is_read_premature(&self, committed_time: Timestamp) -> bool {
        let expired = self.expired.as_ref();
        expired.is_some_and(|expired| expired.latest_deadline > committed_time)
    }

    /// Whether a read has to leave out the stored message `seq`.
    pub fn is_hidden(&mut self, draft: &Draft<'_>, seq: Seq) -> Result<bool, Damage> {
        if self.expired.is_none() {
            return Ok(false);
        }
        let subject = self.subject_at(draft, seq)?;
        self.is_hidden_on(draft, &subject, seq)
    }

    /// Like [`Self::is_hidden`], and quicker, for a message that is known to be on `subject`.
    pub fn is_hidden_on(
        &mut self,
        draft: &Draft<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        let Some(expired) = &mut self.expired else {
            return Ok(false);
        };
        if expired.has_counters {
            let newest = self.histories.get(draft, subject)?.newest();
            if newest.is_some_and(|newest| newest.seq == seq) {
                return Ok(false);
            }
        }
        if let Some(deadline) = expired.ttls.get(draft, subject, seq)?
            && expired.has_passed(deadline)
        {
            return Ok(true);
        }

        if let Some(max_age) = expired.max_age
            && expired.aged_upto < seq
            && seq < expired.young_from
        {
            if expired.has_passed(self.log.record(draft, seq)?.time + max_age) {
                expired.aged_upto = seq;
            } else {
                expired.young_from = seq;
            }
        }
        Ok(seq <= expired.aged_upto)
    }
}
