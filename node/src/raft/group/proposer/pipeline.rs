//! The plans that a leader has proposed and not yet answered.

use std::collections::VecDeque;

use futures_util::future::BoxFuture;
use tallystream_core::machine::{Layer, OnCommit, Timestamp};
use tallystream_proto::peer::{Outcome, ProposalId};
use tokio::time::Instant;

use super::queue::Waiter;
use crate::{
    metrics,
    raft::{rounds::Seat, types::LeaderId},
};

/// How many plans may be in flight. With two, one entry is computed while the other is synced. More
/// would only make each entry smaller.
pub const FLIGHTS_MAX: usize = 2;

/// Resolves to `true` when a flight's answers may be sent, and to `false` if the flight has failed.
pub type Landing = BoxFuture<'static, bool>;

/// A plan that waits for its quorum.
pub struct Flight {
    /// The id of its proposal, or `None` if it has no entry in the log.
    pub id: Option<ProposalId>,
    /// The rows that it changes. Later plans must see them before they are applied.
    pub changes: Layer,
    /// The outcome of each command that it has finished, and who waits for that.
    pub answers: Vec<(Outcome, Waiter)>,
    pub on_commit: Option<OnCommit>,
    /// Whether an earlier plan has done a part of its first command.
    pub continues_earlier: bool,
    pub landing: Landing,
    pub started_at: Instant,
    /// Its place in the node's round. A large entry has none.
    pub _seat: Option<Seat>,
}

/// An unbroken chain of plans by one leader, each computed on top of the one before.
pub struct Pipeline {
    pub leader: LeaderId,
    /// The group's time when the pipeline was opened.
    pub leading_since: Timestamp,
    /// The proposal on which the oldest flight was computed.
    base: Option<ProposalId>,
    /// The oldest is first.
    flights: VecDeque<Flight>,
    /// When the rules want to plan again, even if no command has come.
    pub wake_at: Option<Instant>,
}

impl Pipeline {
    /// `base` is the last proposal that has taken effect in the applied state.
    pub fn new(leader: LeaderId, leading_since: Timestamp, base: Option<ProposalId>) -> Self {
        Self {
            leader,
            leading_since,
            base,
            flights: VecDeque::new(),
            // The first plan does whatever fell due while the group had no leader.
            wake_at: Some(Instant::now()),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.flights.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.flights.len() >= FLIGHTS_MAX
    }

    pub fn is_timer_due(&self) -> bool {
        self.wake_at.is_some_and(|at| at <= Instant::now())
    }

    /// Whether `applied`, the last proposal that took effect, belongs to this chain. If it is
    /// another leader's, the flights would lie on top of a state that they never saw.
    pub fn builds_on(&self, applied: Option<ProposalId>) -> bool {
        let is_applied = |flight: &Flight| flight.id.is_some() && flight.id == applied;
        applied == self.base || self.flights.iter().any(is_applied)
    }

    pub fn changes_newest_first(&self) -> impl Iterator<Item = &Layer> {
        self.flights.iter().rev().map(|flight| &flight.changes)
    }

    /// The end of the chain, which is the predecessor of the next proposal.
    pub fn last_proposal(&self) -> Option<ProposalId> {
        let last_in_flight = self.flights.iter().rev().find_map(|flight| flight.id);
        last_in_flight.or(self.base)
    }

    pub fn push(&mut self, flight: Flight) {
        self.flights.push_back(flight);
    }

    /// Waits for the oldest flight, and says whether it has landed. Gives `None` at once if nothing
    /// is in flight. It is safe to cancel.
    pub async fn oldest_landing(&mut self) -> Option<bool> {
        let oldest = self.flights.front_mut()?;
        Some(oldest.landing.as_mut().await)
    }

    /// Removes the oldest flight, which must have landed, and answers its commands.
    pub fn land_oldest(&mut self) {
        let Some(flight) = self.flights.pop_front() else {
            return;
        };
        if flight.id.is_some() {
            self.base = flight.id;
            metrics::COMMIT_SECONDS.observe(flight.started_at.elapsed().as_secs_f64());
        }

        let outcomes = flight.answers.iter().map(|(outcome, _)| outcome);
        let writes = outcomes.map(|outcome| outcome.results.len() as u64).sum();
        metrics::WRITES.inc_by(writes);

        if let Some(OnCommit(action)) = flight.on_commit {
            action();
        }
        for (outcome, waiter) in flight.answers {
            let _ = waiter.reply.send(Ok(outcome));
        }
    }

    pub fn into_flights(self) -> VecDeque<Flight> {
        self.flights
    }
}
