//! Work that falls due with time.
//!
//! A state machine lists all such work in one table of [`Timer`]s. Each plan begins with
//! [`run_due`], which does a slice of whatever is due, and ends with [`next_due`], which tells the
//! leader when to plan again. What a timer changes goes into the log like any other change, so all
//! replicas see it at the same entry. A timer keeps its deadline in the rows, often in a
//! [`Schedule`](super::schedule::Schedule), and so a new leader has nothing to recover.
//!
//! Commands never wait for a timer to catch up. However much is due, a plan does one small slice of
//! it and then takes its commands. So the rules must expect to meet things that are overdue.

use super::{Damage, Draft, PLAN_BYTES, Timestamp};

/// The slice of a [`Slice::Paced`] timer in a plan that has no writes. It takes a few milliseconds.
const SLICE_BYTES_MIN: usize = PLAN_BYTES / 16;
/// What each waiting write adds to that slice. It is more than it costs to remove what a write
/// leaves behind, so that busy writers do not outrun the timers.
const SLICE_BYTES_PER_WRITE: usize = 1 << 10;

/// A state that has timers.
pub trait Timed {
    fn now(&self) -> Timestamp;
    fn draft(&self) -> &Draft<'_>;
}

/// One kind of work that falls due with time, in the state `S`.
pub struct Timer<S> {
    /// When there is next something to do, if ever.
    pub due: fn(&mut S) -> Result<Option<Timestamp>, Damage>,
    /// Does one small step of the work. It is called only when that is due.
    pub step: fn(&mut S) -> Result<(), Damage>,
    pub slice: Slice,
}

/// How much a timer may do in one plan.
#[derive(Clone, Copy)]
pub enum Slice {
    /// A little, and more for each write that waits. This is for steps that cost what writes do.
    Paced,
    /// As much as half a plan's budget, for steps that take little time for what they are charged.
    HalfPlan,
    /// One step, for a step that bounds its own work.
    OneStep,
}

impl Slice {
    /// What the timer may spend, unless it has only one step.
    fn bytes(self, waiting_writes: usize) -> Option<usize> {
        match self {
            Self::Paced => {
                let bytes = SLICE_BYTES_MIN + waiting_writes * SLICE_BYTES_PER_WRITE;
                Some(bytes.min(PLAN_BYTES))
            }
            Self::HalfPlan => Some(PLAN_BYTES / 2),
            Self::OneStep => None,
        }
    }
}

/// Gives each of `timers`, in their order, its slice of the present plan. That leaves the plan's
/// whole budget to the commands, which hold `waiting_writes`.
///
/// Says whether a timer has filled its slice, so that the next plan should follow at once.
pub fn run_due<S: Timed>(
    state: &mut S,
    timers: &[Timer<S>],
    waiting_writes: usize,
) -> Result<bool, Damage> {
    let mut has_backlog = false;
    for timer in timers {
        while (timer.due)(state)?.is_some_and(|due| due <= state.now()) {
            (timer.step)(state)?;
            let Some(slice_bytes) = timer.slice.bytes(waiting_writes) else {
                break;
            };
            if state.draft().spent() >= slice_bytes {
                has_backlog = true;
                break;
            }
        }
        state.draft().restart_meter();
    }
    Ok(has_backlog)
}

/// When the first of `timers` is next due.
pub fn next_due<S>(state: &mut S, timers: &[Timer<S>]) -> Result<Option<Timestamp>, Damage> {
    let mut earliest = None;
    for timer in timers {
        earliest = earlier(earliest, (timer.due)(state)?);
    }
    Ok(earliest)
}

/// The earlier of two deadlines, where `None` is never.
pub fn earlier(a: Option<Timestamp>, b: Option<Timestamp>) -> Option<Timestamp> {
    a.into_iter().chain(b).min()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::machine::rows::NoRows;

    /// Work of which `backlog` steps are due, each of which costs 1/64 of a plan.
    struct Chore<'a> {
        draft: Draft<'a>,
        backlog: u32,
    }

    impl Timed for Chore<'_> {
        fn now(&self) -> Timestamp {
            Timestamp(5)
        }

        fn draft(&self) -> &Draft<'_> {
            &self.draft
        }
    }

    #[test]
    fn a_timer_takes_its_slice_of_a_plan_and_stays_due_for_the_rest() {
        for (slice, waiting_writes, backlog, left) in [
            (Slice::Paced, 0, 100, 96),
            (Slice::Paced, 0, 3, 0),
            (Slice::Paced, 160, 100, 86),
            (Slice::Paced, 5000, 100, 36),
            (Slice::HalfPlan, 0, 100, 68),
            (Slice::OneStep, 0, 100, 99),
        ] {
            let timers = [Timer::<Chore<'_>> {
                due: |chore| Ok(Some(Timestamp(if chore.backlog > 0 { 5 } else { 6 }))),
                step: |chore| {
                    chore.backlog -= 1;
                    chore.draft.spend(PLAN_BYTES / 64);
                    Ok(())
                },
                slice,
            }];
            let mut chore = Chore {
                draft: Draft::new(&NoRows),
                backlog,
            };
            run_due(&mut chore, &timers, waiting_writes).unwrap();
            assert_eq!(chore.draft.spent(), 0);
            assert_eq!(chore.backlog, left);
            let next = next_due(&mut chore, &timers).unwrap().unwrap();
            assert_eq!(next <= chore.now(), left > 0);
        }
    }
}
