//! This node's replica of one Raft group.
//!
//! A [`Group`] is a handle on an openraft instance, on the rows that it applies, and on the task
//! that proposes its entries. Commands take effect in the order in which they are submitted. Any
//! replica may be called: one that does not lead says so, and the caller has to find the leader.
//!
//! | File | Job |
//! |---|---|
//! | `start` | Configures openraft, and starts the replica's tasks |
//! | `proposer` | Turns commands into entries, and answers them |
//! | `read` | Answers queries |
//! | `export` | Reads all rows for a backup |
//! | `replicas` | Reports how far each replica has come |
//! | `reshape` | Adds and removes replicas |
//! | `hand_over` | Passes the lead to another replica |
//! | `parking` | Stops the timers of an idle group |
//! | `clock` | Keeps the group's time from going back |
//!
//! A group knows nothing of the node's other groups. It is given what they share as [`Shared`].

mod clock;
mod export;
mod hand_over;
mod parking;
mod proposer;
mod read;
mod replicas;
mod reshape;
mod start;

use std::{
    any::Any,
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use openraft::async_runtime::WatchReceiver;
use parking_lot::Mutex;
use tallystream_core::machine::{Damage, Rules};
use tallystream_proto::{
    peer::{Command, Outcome},
    v1::Reason,
};
use tokio::{
    sync::{OnceCell, mpsc, oneshot, watch},
    time::Instant,
};

#[cfg(test)]
pub use self::proposer::FLIGHTS_MAX;
use self::{
    clock::GroupClock,
    parking::Parking,
    proposer::{Message, Waiter},
};
pub use self::{
    parking::Activity,
    reshape::{CAUGHT_UP_ENTRIES, Shape},
};
use super::{
    CallError, Levels,
    machine::Raft,
    rounds::Rounds,
    transport::Peers,
    types::{NodeId, RaftId, Vote},
};
use crate::{
    budget::{Account, Pool},
    environment::Environment,
    storage::{GroupId, GroupState, Storage},
};

/// The interval between a leader's heartbeats, and between a node's pulses.
pub const HEARTBEAT: Duration = Duration::from_millis(100);
/// What a queued command costs in memory beside its contents.
const COMMAND_OVERHEAD_BYTES: usize = 1024;

/// What all the groups of a node share.
pub struct Shared<'a> {
    pub env: &'a Environment,
    pub peers: &'a Arc<Peers>,
    pub levels: &'a Arc<Levels>,
    pub rounds: &'a Rounds,
    pub activity: &'a Activity,
    /// The memory for commands that have not been answered.
    pub queue_memory: &'a Pool,
}

/// This node's replica of one Raft group.
pub struct Group {
    pub id: GroupId,
    /// The rows that have been applied.
    pub state: Arc<GroupState>,

    pub(super) raft: Raft,
    pub(super) storage: Storage,
    peers: Arc<Peers>,
    pub(super) parking: Arc<Parking>,
    /// Each snapshot that is being sent holds a clone of this.
    pub(super) transfers: Arc<()>,
    /// When a backup last asked for rows.
    exported_at: Mutex<Option<Instant>>,
    rules: Arc<dyn Rules>,
    levels: Arc<Levels>,
    env: Environment,
    clock: Arc<GroupClock>,
    /// The way to the proposer.
    inbox: mpsc::UnboundedSender<Message>,
    /// The memory for this group's commands that have not been answered.
    room: Arc<Account>,
    leader: watch::Receiver<Option<NodeId>>,
    /// Tells a stop that was asked for from a failure.
    is_stopping: Arc<AtomicBool>,
    /// It is set once [`Self::freeze`] has emptied the proposer.
    frozen: OnceCell<()>,
}

impl Group {
    /// Queues `command` at once, behind those submitted before. Dropping the future withdraws the
    /// command, if the proposer has not taken it yet.
    pub fn submit(
        &self,
        command: Arc<Command>,
    ) -> impl Future<Output = Result<Outcome, CallError>> + use<> {
        let queued = self.enqueue(command);
        async move {
            queued?.await.unwrap_or_else(|_| {
                let stopped = Reason::OutcomeUnknown.because("the stream's replica stopped");
                Err(CallError::Failed(stopped))
            })
        }
    }

    /// Sends `command` to the proposer if there is memory for it, and gives the way to its outcome.
    fn enqueue(
        &self,
        command: Arc<Command>,
    ) -> Result<oneshot::Receiver<Result<Outcome, CallError>>, CallError> {
        let weight = self.rules.weigh(&command);
        let Some(room) = self.room.lend(weight.bytes + COMMAND_OVERHEAD_BYTES) else {
            let overloaded = Reason::Overloaded.because("the stream has too many writes waiting");
            return Err(CallError::Failed(overloaded));
        };

        let (reply, outcome) = oneshot::channel();
        let waiter = Waiter {
            reply,
            weight,
            _room: room,
        };
        self.inbox
            .send(Message::Command(command, waiter))
            .map_err(|_| CallError::NotLeader(None))?;
        Ok(outcome)
    }

    /// Takes no more commands, for good, and returns once those in flight are answered. Reads go
    /// on.
    pub async fn freeze(&self) {
        let pause = async || {
            let (pauser, drained) = oneshot::channel();
            let _ = self.inbox.send(Message::Pause(pauser));
            let _ = drained.await;
        };
        self.frozen.get_or_init(pause).await;
    }

    pub(super) async fn stop(&self) {
        self.is_stopping.store(true, Ordering::Relaxed);
        // An error here is a panic in openraft, which `follow_leader` has reported if it mattered.
        let _ = self.raft.shutdown().await;
    }

    /// The rules that the group was started with, if they are of the type `R`.
    pub fn rules<R: Rules>(&self) -> Option<&R> {
        let rules: &dyn Any = &*self.rules;
        rules.downcast_ref()
    }

    /// The id of this replica.
    pub fn me(&self) -> RaftId {
        *self.raft.node_id()
    }

    /// Whether this replica has a vote. If not, it is still catching up, or has been removed.
    pub fn is_voter(&self) -> bool {
        self.has_voter(self.me())
    }

    pub fn voters(&self) -> Vec<RaftId> {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        metrics.membership_config.voter_ids().collect()
    }

    pub fn has_voter(&self, id: RaftId) -> bool {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        let mut voters = metrics.membership_config.voter_ids();
        voters.any(|voter| voter == id)
    }

    /// Follows the node that this replica takes to be the leader.
    pub fn leader(&self) -> watch::Receiver<Option<NodeId>> {
        self.leader.clone()
    }

    /// The node that this replica takes to be the leader at present.
    pub fn known_leader(&self) -> Option<NodeId> {
        *self.leader.borrow()
    }

    pub fn is_parked(&self) -> bool {
        self.parking.is_parked()
    }

    /// The memory of the commands that have not been answered.
    pub fn queued_bytes(&self) -> usize {
        self.room.held()
    }

    /// This replica's present term, and whom it has voted for in it.
    fn vote(&self) -> Vote {
        self.raft.server_metrics().borrow_watched().vote
    }

    /// Marks this replica as suspect, and gives the error for the call that has met `damage`.
    fn report_damage(&self, damage: &Damage) -> CallError {
        CallError::of_damage(&self.storage, self.id, damage)
    }
}

/// Calls the rules, and treats a panic in them as damage. They trust the rows to fit together, but
/// a restore can bring in any rows.
fn run_rules<T>(rules: impl FnOnce() -> Result<T, Damage>) -> Result<T, Damage> {
    catch_unwind(AssertUnwindSafe(rules))
        .unwrap_or_else(|_| Err(Damage::new("the rules cannot work with them")))
}
