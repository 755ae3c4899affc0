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

#[derive(Default)]
struct Round {
    number: u64,
    in_flight: usize,
    /// When the next round may begin. `None` while this one takes more entries.
    ends_at: Option<Instant>,
}

impl Round {
    fn closed_until(&self, now: Instant) -> Option<Instant> {
        self.ends_at.filter(|at| *at > now)
    }

    /// Gives the number of the round that the entry is in.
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

    /// Says whether the end has come closer.
    fn land(&mut self, number: u64, now: Instant, is_awaited: bool) -> bool {
        if number != self.number {
            return false;
        }
        if self.in_flight >= CROWD_MIN {
            self.ends_at.get_or_insert(now + STRAGGLERS_WAIT);
        }
        self.in_flight -= 1;
        let Some(at) = self.ends_at.as_mut().filter(|_| self.in_flight == 0) else {
            return false;
        };
        *at = Instant::min(*at, if is_awaited { now + REJOIN_WAIT } else { now });
        true
    }
}

#[derive(Clone, Default)]
pub struct Rounds(Arc<watch::Sender<Round>>);

/// Held for as long as an entry is in flight.
pub(super) struct Seat {
    rounds: Rounds,
    number: u64,
}

impl Rounds {
    pub(super) fn is_open(&self) -> bool {
        self.0.borrow().closed_until(Instant::now()).is_none()
    }

    /// Returns when a small entry may go. It is safe to cancel.
    pub async fn opening(&self) {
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
        let is_awaited = self.rounds.0.receiver_count() > 0;
        self.rounds
            .0
            .send_if_modified(|round| round.land(self.number, Instant::now(), is_awaited));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn round_of(entries: usize) -> (Round, Instant) {
        (
            Round {
                in_flight: entries,
                ..Round::default()
            },
            Instant::now(),
        )
    }

    #[test]
    fn one_group_with_a_full_pipeline_never_waits() {
        let (mut round, now) = round_of(crate::raft::proposer::FLIGHTS_MAX);
        for _ in 0..10 {
            round.land(0, now, true);
            assert_eq!(round.closed_until(now), None);
            round.board();
        }
    }

    #[test]
    fn a_crowd_holds_new_entries_from_its_first_landing_to_its_last() {
        for (is_awaited, rest) in [(false, None), (true, Some(REJOIN_WAIT))] {
            let (mut round, now) = round_of(CROWD_MIN);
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
        let (mut round, now) = round_of(CROWD_MIN);
        round.land(0, now, true);
        let later = now + STRAGGLERS_WAIT;
        round.land(0, later, true);
        assert_eq!(round.closed_until(later), None);
        assert_eq!(round.board(), 1);
        assert!(!round.land(0, later, true));
        assert_eq!((round.in_flight, round.closed_until(later)), (1, None));
    }
}
