//! What a Raft group needs from the state machine that it replicates. A stream provides it, and so
//! does the cluster's metadata.

use std::{any::Any, sync::Arc};

use parking_lot::Mutex;
use tallystream_proto::Level;

use super::{
    Damage, Layer, Rows, Timestamp,
    calls::{Answer, Command, Outcome, Query},
    rows::Change,
};

/// The behaviour of a group.
///
/// Wherever a method takes a `level`, that is the cluster's level as this node knows it.
pub trait Rules: Any + Send + Sync {
    /// Fails if there are rows in a table that these rules do not know. A leader asks this before
    /// its first plan, so that it never ignores what a later release has stored.
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage>;

    /// Says what a command asks of the node, before the command is queued.
    fn weigh(&self, command: &Command) -> Weight;

    /// Does the work that has fallen due, and then as many of `tasks` as fit in one log entry.
    fn plan(
        &self,
        base: Base<'_>,
        clock: Clock,
        level: Level,
        tasks: &mut [Task],
    ) -> Result<Plan, Damage>;

    /// Answers a query. Returns `None` if the rows are in the middle of a change that takes several
    /// entries, or if the answer depends on a deadline that has passed by `now`, but that no entry
    /// has passed yet. The caller then asks again after the next entry, with the same `now`.
    ///
    /// An answer may name `rows_to_pin`. The query that follows it then gets those rows unchanged.
    fn answer(
        &self,
        rows: &dyn Rows,
        now: Timestamp,
        level: Level,
        query: &Query,
    ) -> Result<Option<Answer>, Damage>;

    /// Adds to an answer whatever is not in the rows. `status` describes the group, if called.
    fn complete(&self, _answer: &mut Answer, _status: &dyn Fn() -> GroupStatus) {}
}

/// An index in memory that every replica derives from its rows.
///
/// Storage shows it every change, so a new leader has it at once. It is never stored or sent.
pub trait RowIndex: Any + Send {
    /// Builds the index from the stored `rows`. They may be a mix of older and newer ones, and the
    /// changes that make them whole are shown to [`Self::observe`] afterwards.
    fn load(&mut self, rows: &dyn Rows) -> Result<(), Damage>;

    /// Takes note of a row that has been applied or loaded.
    fn observe(&mut self, change: Change<'_>) -> Result<(), Damage>;
}

/// Makes an empty index.
pub type IndexFactory = fn(IndexSetup) -> Box<dyn RowIndex>;

/// What a node chooses for one index.
#[derive(Clone, Copy)]
pub struct IndexSetup {
    /// A secret seed for any hashing that the index does.
    pub seed: u64,
    /// Roughly the memory beyond which the rules should move parts of the index into rows.
    pub memory_bytes: u64,
}

/// The setup for an index that is only tried out.
impl Default for IndexSetup {
    fn default() -> Self {
        Self {
            seed: 0,
            memory_bytes: u64::MAX,
        }
    }
}

/// The state that a plan starts from.
#[derive(Clone, Copy)]
pub struct Base<'a> {
    pub rows: &'a dyn Rows,
    pub index: &'a Mutex<Box<dyn RowIndex>>,
}

/// The time of a plan, by its leader's clock.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Timestamp,
    /// When this leader took up its work. Before then, clients may not have reached any leader.
    pub leading_since: Timestamp,
}

/// What a command asks of the node.
#[derive(Debug, Clone, Copy, Default)]
pub struct Weight {
    /// The memory that it takes while it waits.
    pub bytes: usize,
    /// How many writes it holds. A large batch is worth a log entry of its own.
    pub writes: usize,
    /// Whether it must be refused while a disk is full. Commands that only read or remove go on.
    pub adds_data: bool,
}

/// A command on its way through one or more plans.
#[derive(Debug, Default)]
pub struct Task {
    pub command: Arc<Command>,
    /// The reply. It is complete once a plan counts the task as finished.
    pub outcome: Outcome,
    /// An earlier plan has changed rows for this command, so it can no longer be turned away.
    pub(crate) is_begun: bool,
    /// The command has begun a job, and ends with it.
    pub(crate) awaits_job: bool,
    /// Where to go on with a search that changes nothing.
    pub(crate) search_from: Option<u64>,
    /// The encoded size of the reply so far, if the command limits that.
    pub(crate) reply_bytes: usize,
}

impl Task {
    pub fn new(command: Arc<Command>) -> Self {
        Self {
            command,
            ..Self::default()
        }
    }

    /// Whether an earlier plan has done a part of the command.
    pub fn is_begun(&self) -> bool {
        self.is_begun
    }
}

/// What the rules have decided: the contents of one log entry.
#[derive(Debug, Default)]
pub struct Plan {
    /// The rows to replicate. No reply may be sent before they are committed.
    pub changes: Layer,
    /// How many of the tasks, from the first on, are finished.
    pub finished: usize,
    /// When to plan again even if no command has come.
    pub wake_at: Option<Timestamp>,
    /// The group's own time, which may be ahead of the clock. It is zero if the group keeps none.
    pub time: Timestamp,
    pub on_commit: Option<OnCommit>,
}

/// What a leader does once a plan's rows are committed. It must not wait. If the leader loses its
/// lead first, this is never done, even though the rows may yet be committed.
pub struct OnCommit(pub Box<dyn FnOnce() + Send + Sync>);

impl std::fmt::Debug for OnCommit {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("OnCommit")
    }
}

crate::number_type! {
    /// The number that the operator gives a node, counted from 1. On the wire, zero means none.
    pub struct NodeId;
}

/// The condition of a group, as one of its replicas sees it.
pub struct GroupStatus {
    pub leader: Option<NodeId>,
    pub replicas: Vec<ReplicaStatus>,
}

#[derive(Debug, Clone, Copy)]
pub struct ReplicaStatus {
    pub node: NodeId,
    pub online: bool,
    /// The committed entries that the replica has not confirmed.
    pub lag: u64,
    /// The replica is a learner: it gets the log, and has no vote yet.
    pub joining: bool,
}
