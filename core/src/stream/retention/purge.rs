//! The commands that remove messages, and the jobs that carry out the large ones over several entries.

use tallystream_proto::{
    header,
    peer::{self, Outcome},
    subject,
    v1::{Error, Reason},
};

use super::{
    Damage, Seq,
    head::{Job, Purge, Work},
    names,
    number::Number,
    rows::Direction,
    rules::Failure,
    selection::Found,
    state::Stream,
};

/// How many subjects a job lists at a time.
const SUBJECTS_PER_STEP: usize = 256;

impl Stream<'_> {
    pub fn purge(&mut self, request: &peer::Purge) -> Result<Outcome, Failure> {
        let filter = names::filter_or_all(&request.filter)?;
        if request.seq != 0 && request.keep != 0 {
            return Err(Reason::BadRequest.because("a purge takes a sequence or a number to keep, not both").into());
        }
        if self.config.has_portions() {
            let message =
                "a purge would not reach the other sides; delete counters, or trim history with max_msgs_per_subject";
            return Err(Reason::WrongCounterMode.because(message).into());
        }
        self.check_purge_allowed()?;
        let end = self.head.last_seq + 1;
        let below = if request.seq == 0 { end } else { request.seq.min(end) };
        if filter == ">" && below == end && request.keep == 0 {
            return Ok(Outcome { number: self.remove_all(), ..Outcome::default() });
        }
        self.head.job = Some(Job { counts: true, ..Job::purge(filter, below, request.keep) });
        Ok(Outcome::default())
    }

    pub fn delete_counter(&mut self, subject: &str) -> Result<Outcome, Failure> {
        names::check_subject(subject)?;
        self.counter_value(subject)?;
        self.check_purge_allowed()?;
        if self.config.has_portions() {
            self.delete_portions(subject)?;
        }
        self.head.job = Some(Job { counts: true, ..Job::purge(subject, Seq::MAX, 0) });
        Ok(Outcome::default())
    }

    /// Subtracts the value with an increment, which aggregates can follow, and purges what came before it.
    pub fn reset_counter(&mut self, subject: &str) -> Result<Outcome, Failure> {
        names::check_subject(subject)?;
        let val = self.counter_value(subject)?;
        self.check_purge_allowed()?;
        if self.config.has_portions() {
            // Two sides that subtracted at the same time would overshoot.
            self.delete_portions(subject)?;
            self.head.job = Some(Job::purge(subject, Seq::MAX, 0));
            return Ok(Outcome { val, ..Outcome::default() });
        }
        let amount = Number::stored(&val)?.negated();
        let (seq, _) = self.store_increment(subject, &[(header::INCR, &format!("{amount:+}"))], amount, None)?;
        self.head.job = Some(Job::purge(subject, seq, 0));
        Ok(Outcome { number: seq, val, ..Outcome::default() })
    }

    pub fn delete_message(&mut self, seq: Seq) -> Result<Outcome, Failure> {
        let refuse = |why: String| Err(Reason::MessageDeleteFailed.because(why).into());
        if self.config.deny_delete {
            return refuse(format!("stream {} has deny_delete", self.config.name));
        }
        self.require_message(seq)?;
        let subject = self.subject_at(seq)?;
        if self.config.allow_msg_counter && self.is_newest(&subject, seq)? {
            return refuse(format!("message {seq} holds a counter's value; reset or delete the counter instead"));
        }
        self.remove(&subject, seq)?;
        Ok(Outcome::default())
    }

    pub fn check_purge_allowed(&self) -> Result<(), Error> {
        if self.config.deny_purge {
            return Err(Reason::PurgeRefused.because(format!("stream {} has deny_purge", self.config.name)));
        }
        Ok(())
    }

    /// Works on the job, if there is one, until the plan is full. Gives the job back once it is done.
    pub fn advance_job(&mut self) -> Result<Option<Job>, Damage> {
        let Some(mut job) = self.head.job.take() else { return Ok(None) };
        while let Some(work) = &mut job.work {
            if self.draft.is_overdrawn() {
                self.head.job = Some(job);
                return Ok(None);
            }
            let messages = self.head.messages;
            let goes_on = match work {
                Work::Purge(purge) => self.purge_once(purge)?,
                Work::TrimSubjects(after) => self.trim_some_subjects(after)?,
                Work::Release(release) => self.release_once(release)?,
                Work::DeleteKeys(range) => self.delete_some_keys(range, &mut job.outcome.number)?,
                Work::Trim(_) => self.trim_once()? || self.expire_once()?,
            };
            if job.counts && matches!(work, Work::Purge(_)) {
                job.outcome.number += messages - self.head.messages;
            }
            // Every job ends with the stream within its limits, so one job may take the place of another.
            if !goes_on {
                job.work = if matches!(work, Work::Trim(_)) { None } else { Job::trim().work };
            }
        }
        Ok(Some(job))
    }

    fn purge_once(&mut self, purge: &mut Purge) -> Result<bool, Damage> {
        let last = purge.below.saturating_sub(1);
        self.step();
        if purge.keep > 0 {
            match self.find(&purge.filter, last, 0, Direction::Backward)? {
                Found::At(seq) => (purge.below, purge.keep) = (seq, purge.keep - 1),
                Found::Paused(seq) => purge.below = seq + 1,
                Found::Nothing => return Ok(false),
            }
            return Ok(true);
        }
        match self.find(&purge.filter, purge.from.max(self.head.first_seq), last, Direction::Forward)? {
            Found::At(seq) if subject::is_literal(&purge.filter) => self.remove(&purge.filter, seq)?,
            Found::At(seq) => {
                let subject = self.subject_at(seq)?;
                self.remove(&subject, seq)?;
                purge.from = seq + 1;
            }
            Found::Paused(seq) => purge.from = seq,
            Found::Nothing => return Ok(false),
        }
        Ok(true)
    }

    fn trim_some_subjects(&mut self, after: &mut String) -> Result<bool, Damage> {
        let per_subject = self.limits().per_subject;
        // The scan sees flushed rows only. It may list a subject that is gone, but must not miss one that is new.
        self.histories.flush(&mut self.draft);
        let scan = self.histories.scan(&self.draft, "", &format!("{after}\0")).take(SUBJECTS_PER_STEP);
        let subjects: Vec<_> = scan.collect::<Result<_, _>>()?;
        let goes_on = subjects.len() == SUBJECTS_PER_STEP;
        for (subject, history) in subjects {
            while history.count > per_subject && self.trim_subject_once(&subject)? {
                if self.draft.is_overdrawn() {
                    return Ok(true);
                }
            }
            *after = subject;
        }
        Ok(goes_on)
    }
}
