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

use super::{Damage, Draft, Timestamp};

/// What each waiting write adds to the slice of a [`Slice::Steps`] timer. It is more than it takes
/// to remove what a write leaves behind, so that busy writers do not outrun the timers.
const STEPS_PER_WRITE: usize = 3;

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
    /// So many steps, which should take a few milliseconds, and more for each write that waits. It
    /// also ends when it has used a plan's budget.
    Steps(usize),
    /// One step, for a step that bounds its own work.
    OneStep,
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
        let mut steps = 0;
        while (timer.due)(state)?.is_some_and(|due| due <= state.now()) {
            (timer.step)(state)?;
            steps += 1;
            let Slice::Steps(steps_min) = timer.slice else {
                break;
            };
            if steps >= steps_min + waiting_writes * STEPS_PER_WRITE || state.draft().is_full() {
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
    use crate::machine::{PLAN_BYTES, rows::NoRows};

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
            (Slice::Steps(4), 0, 100, 96),
            (Slice::Steps(4), 0, 3, 0),
            (Slice::Steps(4), 10, 100, 66),
            (Slice::Steps(4), 5000, 100, 36),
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
