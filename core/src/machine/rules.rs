//! What a Raft group needs from the state that it replicates. Streams and the metadata group both provide it.

use std::sync::Arc;

use parking_lot::Mutex;
use tallystream_proto::{
    Level, header,
    peer::{Answer, Command, Outcome, Query, command::Kind},
    v1::{Error, Reason, Write},
};

use super::{Damage, IdIndex, Rows, Seq, Timestamp, rows::Layer};

/// The state that a plan starts from.
#[derive(Clone, Copy)]
pub struct Base<'a> {
    pub rows: &'a dyn Rows,
    pub ids: &'a Mutex<IdIndex>,
}

/// The time of a plan, by its leader's clock.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: Timestamp,
    /// When this leader took up its work. Until then, nobody may have been able to reach the group.
    pub leading_since: Timestamp,
}

/// A command on its way through one or more plans.
#[derive(Debug, Default)]
pub struct Task {
    pub command: Arc<Command>,
    /// Complete once a plan counts the task as finished.
    pub outcome: Outcome,
    /// The command has begun a job, and ends with it.
    pub(super) awaits_job: bool,
    /// Where a search that changes nothing goes on.
    pub(super) search_from: Option<Seq>,
    /// The encoded size of the outcome's results so far, if the command limits that.
    pub(super) results_bytes: usize,
}

pub fn writes_of(command: &Command) -> &[Write] {
    match &command.kind {
        Some(Kind::Publish(batch)) => &batch.writes,
        Some(Kind::Atomic(batch)) => &batch.writes,
        _ => &[],
    }
}

impl Task {
    pub fn new(command: Arc<Command>) -> Self {
        Self { command, ..Self::default() }
    }

    /// Whether it has to wait for room on a full disk. What reads or removes data goes on, a key's purge included.
    pub fn adds_data(&self) -> bool {
        let only_purges =
            |write: &Write| write.body.is_empty() && write.headers.iter().any(|it| it.name == header::ROLLUP);
        match &self.command.kind {
            Some(Kind::Ingest(_) | Kind::Import(_)) => true,
            _ => !writes_of(&self.command).iter().all(only_purges),
        }
    }

    /// Whether an earlier plan has done a part of it.
    pub fn is_begun(&self) -> bool {
        self.awaits_job || !self.outcome.results.is_empty()
    }
}

#[derive(Debug, Default)]
pub struct Plan {
    /// The outcomes hold only once these rows are committed.
    pub changes: Layer,
    /// How many of the tasks, from the first on, are finished.
    pub finished: usize,
    /// When to plan again even if no command has come.
    pub wake_at: Option<Timestamp>,
    /// The group's own time, which may be ahead of the clock. 0 if it has none.
    pub time: Timestamp,
}

/// In `plan` and `answer`, `level` is the cluster's level as this node knows it.
pub trait Rules: Send + Sync {
    /// Refuses rows in a table that these rules do not know. A leader asks this before its first plan.
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage>;

    /// Does what has fallen due, and then as many of `tasks` as fit in one log entry.
    fn plan(&self, base: Base<'_>, clock: Clock, level: Level, tasks: &mut [Task]) -> Result<Plan, Damage>;

    /// Gives `None` while a job is half done, whose state only a stale read may see.
    fn answer(&self, rows: &dyn Rows, now: Timestamp, level: Level, query: &Query) -> Result<Option<Answer>, Damage>;
}

/// Why an operation stopped.
#[derive(Debug)]
pub enum Failure {
    /// An ordinary reply. The state is untouched.
    Refused(Error),
    Damage(Damage),
}

impl Failure {
    /// Sets a refusal, which is an answer, apart from damage, which is not.
    pub fn split<T>(result: Result<T, Self>) -> Result<Result<T, Error>, Damage> {
        match result {
            Ok(value) => Ok(Ok(value)),
            Err(Self::Refused(refusal)) => Ok(Err(refusal)),
            Err(Self::Damage(damage)) => Err(damage),
        }
    }
}

impl From<Error> for Failure {
    fn from(refusal: Error) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Damage> for Failure {
    fn from(damage: Damage) -> Self {
        Self::Damage(damage)
    }
}

/// The outcome of a command that was refused as a whole.
pub fn refused(refusal: Error) -> Outcome {
    Outcome { refusal: Some(refusal), ..Outcome::default() }
}

/// The refusal of a command or query that `group` has no rule for, which names its kind.
pub fn no_such(group: &str, what: &str, kind: Option<&impl std::fmt::Debug>) -> Error {
    let debugged = kind.map(|kind| format!("{kind:?}")).unwrap_or_default();
    // What follows the name may be a user's data.
    let name = debugged.split('(').next().filter(|name| !name.is_empty()).unwrap_or("without a kind");
    Reason::Unsupported.because(format!("{group} has no {what} {name}"))
}
