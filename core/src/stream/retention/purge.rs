//! Removals that a user asks for: a purge, and the deletion of one message.
//!
//! A counter's meter goes if a purge leaves the counter no message. A purge of whole subjects knows
//! that from the start. It removes the meters first, by their own table, and so also finds those
//! whose messages have expired. Any other purge removes a meter when it has emptied the subject.

use std::borrow::Cow;

use tallystream_proto::{
    peer::Purge,
    subject,
    v1::{Error, Reason},
};

use super::Store;
use crate::{
    machine::{Damage, Direction, Failure, Timestamp},
    stream::{
        Seq,
        calls::Removed,
        context::Context,
        head::{Job, PurgeMetersWork, PurgeWork, Work},
        messages::{STEP_COST, selection::Found},
        names,
    },
};

impl Store {
    /// Refuses whatever would purge messages, if the stream has `deny_purge`.
    pub fn check_purge_allowed(cx: &Context<'_>) -> Result<(), Error> {
        if cx.config.deny_purge {
            let message = format!("stream {} has deny_purge", cx.config.name);
            return Err(Reason::PurgeRefused.because(message));
        }
        Ok(())
    }

    /// Purges everything at once, or else starts a job, which adds to the reply as it goes.
    pub fn purge(&mut self, cx: &mut Context<'_>, request: &Purge) -> Result<Removed, Failure> {
        let filter = names::filter_or_all(&request.filter)?;
        if request.seq != 0 && request.keep != 0 {
            let message = "a purge takes a sequence or a number to keep, not both";
            return Err(Reason::BadRequest.because(message).into());
        }
        if cx.kind.has_portions() {
            let message = "a purge would not reach the other contributors; delete counters, or \
                           trim history with max_msgs_per_subject";
            return Err(Reason::WrongCounterMode.because(message).into());
        }
        Self::check_purge_allowed(cx)?;

        let end = self.messages.last_seq().next();
        let below = match request.seq {
            0 => end,
            seq => Seq(seq).min(end),
        };
        // A purge by sequence only trims the history, even if it happens to reach all of that.
        let spares_closed = request.seq != 0 && self.meters.closed_before() > Timestamp::ZERO;
        if filter == ">" && below == end && request.keep == 0 && !spares_closed {
            return Ok(Removed {
                count: self.remove_all(cx),
            });
        }
        // A counter whose messages have all expired may still have totals, which have to go too.
        let is_whole = below == end && request.keep == 0;
        let job = if is_whole {
            self.whole_purge(filter, below)
        } else {
            Job::purge(filter, below, request.keep)
        };
        self.start_job(job.counting());
        Ok(Removed { count: 0 })
    }

    /// The job that purges the subjects under `filter`, whose messages all lie below `end`.
    pub fn whole_purge(&self, filter: &str, end: Seq) -> Job {
        if self.meters.is_empty() {
            return Job::purge(filter, end, 0);
        }
        Job::of(Work::PurgeMeters(PurgeMetersWork {
            filter: filter.to_owned(),
            from: String::new(),
        }))
    }

    /// Takes one step of a purge, and says whether there was one to take.
    pub fn purge_once(
        &mut self,
        cx: &mut Context<'_>,
        purge: &mut PurgeWork,
    ) -> Result<bool, Damage> {
        if !purge.emptied.is_empty() {
            if self.meters.purge_one(cx, &purge.emptied)? {
                purge.emptied.clear();
            }
            return Ok(true);
        }

        let last = purge.below.previous();
        let filter = &purge.filter;
        let messages = &mut self.messages;
        cx.draft.spend(STEP_COST);

        // The job first goes backward, past the messages that are to be kept.
        if purge.keep > 0 {
            match messages.find(&cx.draft, filter, last, Seq::ZERO, Direction::Backward)? {
                Found::At(seq) => {
                    purge.below = seq;
                    purge.keep -= 1;
                }
                Found::Paused(seq) => purge.below = seq.next(),
                Found::Nothing => return Ok(false),
            }
            return Ok(true);
        }

        let from = purge.from.max(messages.first_seq());
        let seq = match messages.find(&cx.draft, filter, from, last, Direction::Forward)? {
            Found::At(seq) => seq,
            Found::Paused(seq) => {
                purge.from = seq;
                return Ok(true);
            }
            Found::Nothing => return Ok(false),
        };
        let subject = if subject::is_literal(filter) {
            // The subject is known, so the message's block need not be read.
            Cow::Borrowed(filter.as_str())
        } else {
            purge.from = seq.next();
            Cow::Owned(messages.subject_at(&cx.draft, seq)?)
        };
        self.remove(cx, &subject, seq)?;

        if !self.meters.is_empty()
            && self.messages.history(&cx.draft, &subject)?.count == 0
            && self.meters.exists(&cx.draft, &subject)?
        {
            purge.emptied = subject.into_owned();
        }
        Ok(true)
    }

    pub fn delete_message(&mut self, cx: &mut Context<'_>, seq: Seq) -> Result<(), Failure> {
        let stream = &cx.config.name;
        if cx.config.deny_delete {
            let message = format!("stream {stream} has deny_delete");
            return Err(Reason::MessageDeleteFailed.because(message).into());
        }
        if !self.messages.contains(&cx.draft, seq)? {
            let message = format!("stream {stream} has no message {seq}");
            return Err(Reason::MessageNotFound.because(message).into());
        }
        let subject = self.messages.subject_at(&cx.draft, seq)?;
        if self.holds_counter_value(cx, &subject, seq)? {
            let message = format!(
                "message {seq} holds a counter's value; reset or delete the counter instead"
            );
            return Err(Reason::MessageDeleteFailed.because(message).into());
        }
        Ok(self.remove(cx, &subject, seq)?)
    }
}
