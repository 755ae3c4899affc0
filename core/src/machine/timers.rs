//! Work that falls due with time.
//!
//! A state machine lists all such work in one table of [`Timer`]s. Each plan begins with
//! [`run_due`], which does a slice of whatever is due, and ends with [`next_due`], which tells the
//! leader when to plan again. What a timer changes goes into the log like any other change, so all
//! replicas see it at the same entry. A timer keeps its deadline in the rows, often in a
//! [`Deadlines`](super::deadlines::Deadlines) table, and so a new leader has nothing to recover.

use super::{Damage, Draft, Timestamp};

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

/// How much of one plan a timer may take.
#[derive(Clone, Copy)]
pub enum Slice {
    /// All of it. Commands then wait until the timer has caught up, and so they never see anything
    /// that is overdue.
    WholePlan,
    /// Half of it, so that commands go on while the timer catches up.
    HalfPlan,
    /// One step, for a step that bounds its own work.
    OneStep,
}

impl Slice {
    fn is_used_up(self, draft: &Draft<'_>, steps: usize) -> bool {
        match self {
            Self::WholePlan => draft.is_full(),
            Self::HalfPlan => draft.is_half_full(),
            Self::OneStep => steps > 0,
        }
    }
}

/// Gives each of `timers`, in their order, its slice of the present plan.
pub fn run_due<S: Timed>(state: &mut S, timers: &[Timer<S>]) -> Result<(), Damage> {
    for timer in timers {
        let mut steps = 0;
        while !timer.slice.is_used_up(state.draft(), steps)
            && (timer.due)(state)?.is_some_and(|due| due <= state.now())
        {
            (timer.step)(state)?;
            steps += 1;
        }
    }
    Ok(())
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

    /// Work of which `backlog` steps are due, each of which costs a tenth of a plan.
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
        for (slice, backlog, left) in [
            (Slice::WholePlan, 25, 15),
            (Slice::WholePlan, 3, 0),
            (Slice::HalfPlan, 25, 20),
            (Slice::OneStep, 25, 24),
        ] {
            let timers = [Timer::<Chore<'_>> {
                due: |chore| Ok(Some(Timestamp(if chore.backlog > 0 { 5 } else { 6 }))),
                step: |chore| {
                    chore.backlog -= 1;
                    chore.draft.spend(10);
                    Ok(())
                },
                slice,
            }];
            let mut chore = Chore {
                draft: Draft::with_budget(&NoRows, 100),
                backlog,
            };
            run_due(&mut chore, &timers).unwrap();
            assert_eq!(chore.backlog, left);
            let next = next_due(&mut chore, &timers).unwrap().unwrap();
            assert_eq!(next <= chore.now(), left > 0);
        }
    }
}
