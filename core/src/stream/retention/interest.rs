//! The two kinds of retention that wait for consumers.
//!
//! A work queue removes a message when its one consumer is done with it. Interest retention removes
//! a message when no consumer wants it, which may be as soon as it is stored.
//!
//! Either way the message stays until the stream's followers have it too. A job that waits only for
//! them is marked as *finished*, so that no later consumer does it again.

use tallystream_proto::v1::Retention;

use super::Store;
use crate::{
    machine::{Damage, Direction},
    stream::{
        Seq,
        consumers::Released,
        context::Context,
        head::{Job, ReleaseWork, Work},
        messages::STEP_COST,
    },
};

impl Store {
    /// Removes those of the `released` messages that the stream's retention no longer keeps.
    pub fn release(&mut self, cx: &mut Context<'_>, released: Released) -> Result<(), Damage> {
        match released {
            Released::Nothing => {}
            Released::Each(seqs) => {
                for seq in seqs {
                    self.release_one(cx, seq)?;
                }
            }
            Released::Range(from, to) => {
                self.start_job(Job::of(Work::Release(ReleaseWork { from, to })))
            }
        }
        Ok(())
    }

    fn release_one(&mut self, cx: &mut Context<'_>, seq: Seq) -> Result<(), Damage> {
        if cx.config.retention() == Retention::Limits {
            return Ok(());
        }
        let subject = self.messages.subject_at(&cx.draft, seq)?;
        if cx.config.retention() == Retention::Workqueue {
            self.finish_job(cx, &subject, seq)?;
        } else {
            self.remove_if_unwanted(cx, &subject, seq)?;
        }
        Ok(())
    }

    /// Removes a job that is done, unless a follower has yet to take it in.
    fn finish_job(&mut self, cx: &mut Context<'_>, subject: &str, seq: Seq) -> Result<(), Damage> {
        if self.followers.any_wants(cx, subject, seq)? {
            self.messages.finish(&cx.draft, seq)
        } else {
            self.remove(cx, subject, seq)
        }
    }

    /// Under interest retention, removes a stored message that nobody wants. Says whether it did.
    pub(super) fn remove_if_unwanted(
        &mut self,
        cx: &mut Context<'_>,
        subject: &str,
        seq: Seq,
    ) -> Result<bool, Damage> {
        if cx.config.retention() != Retention::Interest {
            return Ok(false);
        }
        let messages = &mut self.messages;
        if self
            .consumers
            .any_wants(&cx.draft, messages, subject, seq)?
            || self.followers.any_wants(cx, subject, seq)?
        {
            return Ok(false);
        }
        self.remove(cx, subject, seq)?;
        Ok(true)
    }

    /// Takes one step of releasing a range, and says whether there was one to take.
    pub fn release_once(
        &mut self,
        cx: &mut Context<'_>,
        range: &mut ReleaseWork,
    ) -> Result<bool, Damage> {
        let is_work_queue = cx.config.retention() == Retention::Workqueue;
        if !is_work_queue && self.consumers.count() == 0 && self.followers.is_empty(cx)? {
            self.remove_all(cx);
        }
        let draft = &cx.draft;
        let messages = &mut self.messages;
        let seq = match messages.nearest(draft, range.from, Direction::Forward)? {
            Some(seq) if seq <= range.to => seq,
            _ => return Ok(false),
        };
        let epoch = messages.epoch();
        if !is_work_queue && self.consumers.any_wants_all_from(draft, epoch, seq)? {
            return Ok(false);
        }
        draft.spend(STEP_COST);
        range.from = seq.next();
        // In a work queue only followers release a range, and they do not consume a job.
        if !is_work_queue || messages.is_finished(draft, seq)? {
            self.release_one(cx, seq)?;
        }
        Ok(true)
    }
}
