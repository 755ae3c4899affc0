//! Makes the groups that a node leads propose their small entries together, so that those share
//! messages and syncs.
//!
//! Groups that each go at their own time cost a busy node a sync and two messages for every few
//! writes. So once the first of a crowd of entries has landed, new ones wait for the rest, and then
//! all go at once. This bears only on when an entry is planned.

use std::{sync::Arc, time::Duration};

use tokio::{
    sync::watch,
    time::{Instant, sleep_until},
};

/// A batch of this many writes is worth its own messages and syncs, and takes no part in rounds.
pub const LARGE_WRITES_MIN: usize = 256;
/// With fewer entries in flight, nothing waits. One group alone never has this many.
const CROWD_MIN: usize = 3;
/// How long a round goes on after its first landing, so that a group with no quorum holds up no
/// other.
const STRAGGLERS_WAIT: Duration = Duration::from_millis(5);
/// If writes are waiting when a round has landed, those whom it answered get this long to join
/// them. Otherwise the two halves would take turns for good, and each pay for a whole round.
const REJOIN_WAIT: Duration = Duration::from_micros(300);

/// The small entries that have been proposed together.
#[derive(Default)]
struct Round {
    number: u64,
    /// How many of its entries have not landed.
    in_flight: usize,
    /// When the next round may begin. `None` while this one takes more entries.
    ends_at: Option<Instant>,
}

impl Round {
    /// The time until which new entries have to wait, if they do.
    fn closed_until(&self, now: Instant) -> Option<Instant> {
        self.ends_at.filter(|at| *at > now)
    }

    /// Adds an entry, to a new round if this one is ending. Gives the number of the entry's round.
    fn board(&mut self) -> u64 {
        if self.ends_at.is_some() {
            *self = Self {
                number: self.number + 1,
                ..Self::default()
            };
        }
        self.in_flight += 1;
        self.number
    }

    /// Notes that an entry of the round `number` has landed. `is_awaited` says that others wait for
    /// the next round. Returns whether this was the last entry of a closed round, which brings its
    /// end closer.
    fn land(&mut self, number: u64, now: Instant, is_awaited: bool) -> bool {
        if number != self.number {
            return false;
        }
        if self.in_flight >= CROWD_MIN {
            self.ends_at.get_or_insert(now + STRAGGLERS_WAIT);
        }
        self.in_flight -= 1;

        if self.in_flight > 0 {
            return false;
        }
        let Some(ends_at) = self.ends_at else {
            return false;
        };
        let early_end = if is_awaited { now + REJOIN_WAIT } else { now };
        self.ends_at = Some(ends_at.min(early_end));
        true
    }
}

/// The present round of a node, which all its proposers share.
#[derive(Clone, Default)]
pub struct Rounds(Arc<watch::Sender<Round>>);

/// An entry's place in a round. Dropping it counts as the entry's landing.
pub(super) struct Seat {
    rounds: Rounds,
    number: u64,
}

impl Rounds {
    /// Whether a small entry may go now.
    pub(super) fn is_open(&self) -> bool {
        self.0.borrow().closed_until(Instant::now()).is_none()
    }

    /// Returns when a small entry may go. It is safe to cancel.
    pub async fn wait_until_open(&self) {
        let mut round = self.0.subscribe();
        loop {
            let Some(at) = round.borrow_and_update().closed_until(Instant::now()) else {
                return;
            };
            tokio::select! {
                _ = round.changed() => {}
                () = sleep_until(at) => {}
            }
        }
    }

    /// Counts an entry as in flight, until the seat is dropped.
    pub(super) fn board(&self) -> Seat {
        let mut number = 0;
        self.0.send_modify(|round| number = round.board());
        Seat {
            rounds: self.clone(),
            number,
        }
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let round = &self.rounds.0;
        let is_awaited = round.receiver_count() > 0;
        round.send_if_modified(|round| round.land(self.number, Instant::now(), is_awaited));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::raft::group::FLIGHTS_MAX;

    fn round_of(entries: usize) -> Round {
        Round {
            in_flight: entries,
            ..Round::default()
        }
    }

    #[test]
    fn one_group_with_a_full_pipeline_never_waits() {
        let mut round = round_of(FLIGHTS_MAX);
        let now = Instant::now();
        for _ in 0..10 {
            round.land(0, now, true);
            assert_eq!(round.closed_until(now), None);
            round.board();
        }
    }

    #[test]
    fn a_crowd_holds_new_entries_from_its_first_landing_to_its_last() {
        for (is_awaited, rest) in [(false, None), (true, Some(REJOIN_WAIT))] {
            let mut round = round_of(CROWD_MIN);
            let now = Instant::now();
            assert_eq!(round.closed_until(now), None);

            for _ in 1..CROWD_MIN {
                assert!(!round.land(0, now, is_awaited));
                assert_eq!(round.closed_until(now), Some(now + STRAGGLERS_WAIT));
            }

            assert!(round.land(0, now, is_awaited));
            assert_eq!(round.closed_until(now), rest.map(|rest| now + rest));
        }
    }

    #[test]
    fn stragglers_are_left_behind_and_count_in_no_later_round() {
        let mut round = round_of(CROWD_MIN);
        let now = Instant::now();
        round.land(0, now, true);

        let later = now + STRAGGLERS_WAIT;
        round.land(0, later, true);
        assert_eq!(round.closed_until(later), None);

        assert_eq!(round.board(), 1);
        assert!(!round.land(0, later, true));
        assert_eq!(round.in_flight, 1);
        assert_eq!(round.closed_until(later), None);
    }
}
