//! Turns a stream's queue of commands into the rows of one log entry.
//!
//! A plan first gives the [`timers`] their slices. Then it takes the commands in their order, until
//! none is left or the draft is full. A command that does not fit goes on in the next plan.
//!
//! - [`writes`] works through a batch of writes, and [`publish`] decides each one. [`atomic`] does
//!   the same for a batch that has to be stored whole.
//! - [`set`] gives a counter a value, and [`import`] works through the rows of an import.
//! - [`forward`] takes in the dead letters that another stream has held.
//! - [`commands`] takes every other command to the part of the stream that it concerns.
//! - [`numbered`] gives a request that a producer has sent before its first answer, and runs
//!   nothing.
//! - [`jobs`] finishes a large removal before the next command runs.
//! - [`overdue`] removes what has expired in a command's way, if the timers have not come to it.
//!
//! So to each caller the commands appear to run one after another, each in one step. What a command
//! does to messages, counters or consumers is left to their folders.

mod atomic;
mod commands;
mod expectations;
mod forward;
mod import;
mod jobs;
mod numbered;
mod overdue;
mod publish;
mod set;
mod timers;
mod writes;

use std::{sync::Arc, time::Duration};

use tallystream_proto::peer::command::Kind;

use crate::{
    machine::{Clock, Damage, OnCommit, Plan, Task, Timestamp, calls::Outcome},
    stream::{
        calls::count_writes,
        dedup::{id_index::IdIndex, session::Numbered},
        notices::Notices,
        state::Stream,
    },
};

/// What falls due within this time of a plan waits for the end of this time, and then shares one
/// log entry.
const WAKE_INTERVAL_MIN: Duration = Duration::from_millis(20);
/// What a command or a write costs on the plan's meter even if it stores nothing.
const REQUEST_COST: usize = 16;

/// One plan while it is being made.
struct Planner<'a> {
    stream: Stream<'a>,
    index: &'a mut IdIndex,
    leading_since: Timestamp,
    /// An edit ends a plan, so that each plan works under one set of settings.
    is_edited: bool,
    /// The end of an earlier plan's job ends a plan too, so that the reads which have waited for
    /// that job get a state to look at.
    has_earlier_job: bool,
    /// The timers have had their slices, and messages that have expired are still stored.
    is_behind: bool,
}

/// Makes one plan.
pub fn run<'a>(
    stream: Stream<'a>,
    index: &'a mut IdIndex,
    clock: Clock,
    tasks: &mut [Task],
    listeners: &Arc<Notices>,
) -> Result<Plan, Damage> {
    let has_earlier_job = stream.store.has_job();
    let mut planner = Planner {
        stream,
        index,
        leading_since: clock.leading_since,
        is_edited: false,
        has_earlier_job,
        is_behind: false,
    };
    let mut has_backlog = false;
    if !has_earlier_job {
        let waiting_writes = tasks.iter().map(|task| count_writes(&task.command)).sum();
        has_backlog =
            crate::machine::timers::run_due(&mut planner, &timers::table(), waiting_writes)?;
        let Stream { cx, store, .. } = &mut planner.stream;
        planner.is_behind = store.is_behind(cx)?;
    }
    let finished = planner.run_tasks(tasks)?;

    // The stream's time may be ahead of the clock, by which the leader sleeps.
    let time = planner.stream.cx.now;
    let next_work_at = if has_backlog {
        Some(time)
    } else {
        planner.next_work_at()?
    };
    let wake_at = next_work_at.map(|due| clock.now + due.since(time));

    let notices = std::mem::take(&mut planner.stream.cx.notices);
    let on_commit = (!notices.is_empty()).then(|| {
        let listeners = Arc::clone(listeners);
        OnCommit(Box::new(move || listeners.add(notices)))
    });
    Ok(Plan {
        on_commit,
        changes: planner.stream.close()?,
        finished,
        wake_at,
        time,
    })
}

impl Planner<'_> {
    /// Returns the number of tasks that are finished.
    fn run_tasks(&mut self, tasks: &mut [Task]) -> Result<usize, Damage> {
        for (finished, task) in tasks.iter_mut().enumerate() {
            if !self.advance(task)? {
                return Ok(finished);
            }
        }
        self.work_on_job()?;
        Ok(tasks.len())
    }

    /// Works on `task` for as long as the plan allows, and says whether it is finished.
    fn advance(&mut self, task: &mut Task) -> Result<bool, Damage> {
        loop {
            if let Some(outcome) = self.work_on_job()?
                && task.awaits_job
            {
                task.outcome = outcome;
                return Ok(true);
            }
            if self.must_end() {
                return Ok(false);
            }

            let draft = &self.stream.cx.draft;
            draft.spend(REQUEST_COST);
            let is_finished = match &task.command.kind {
                // A fetch may scan far before it finds a message. If it only ever got the budget
                // that earlier commands leave over, it could starve, so it waits for a plan that is
                // at most half full. So does a batch that may be large and is not split.
                Some(
                    Kind::Fetch(_)
                    | Kind::Atomic(_)
                    | Kind::ChangeHolds(_)
                    | Kind::Forward(_)
                    | Kind::ImportCounters(_),
                ) if draft.is_half_full() => {
                    return Ok(false);
                }
                Some(Kind::Publish(_)) => self.advance_writes(task)?,
                Some(Kind::Ingest(_)) => self.advance_ingest(task)?,
                _ => self.advance_command(task)?,
            };
            if is_finished {
                return Ok(true);
            }
        }
    }

    /// Whether the plan can take no further command.
    fn must_end(&self) -> bool {
        self.is_busy() || self.is_edited || self.has_earlier_job
    }

    /// Whether there is work that has to be done, or committed, before any other.
    fn is_busy(&self) -> bool {
        self.stream.store.has_job() || self.stream.cx.draft.is_full()
    }

    /// Works on the job, if there is one. If that is the end of it, returns the reply to the
    /// command that began it.
    fn work_on_job(&mut self) -> Result<Option<Outcome>, Damage> {
        // The job of an edit has to see the new settings, which only the next plan has.
        if self.is_edited {
            return Ok(None);
        }
        let Some(job) = jobs::advance(&mut self.stream)? else {
            return Ok(None);
        };
        let request = job.producer.map(|producer| Numbered {
            producer,
            fingerprint: job.fingerprint,
        });
        self.remember_outcome(request, &job.outcome)?;
        Ok(Some(job.outcome))
    }

    /// When, by the stream's own time, there is next something to do.
    fn next_work_at(&mut self) -> Result<Option<Timestamp>, Damage> {
        let now = self.stream.cx.now;
        if self.is_busy() {
            return Ok(Some(now));
        }
        let Stream { cx, store, .. } = &mut self.stream;
        store.consumers.unload(&mut cx.draft)?;
        let due = crate::machine::timers::next_due(self, &timers::table())?;
        Ok(due.map(|due| due.max(now + WAKE_INTERVAL_MIN)))
    }
}
