//! The [`Rules`] of a stream, through which its Raft group reaches everything else here.

use std::sync::Arc;

use tallystream_proto::{
    Level, header,
    peer::{command, query},
    v1::{HoldChange, Replica, StreamConfig, Write, hold_change},
};

use super::{
    Home, backup,
    calls::{count_writes, memory_of, writes_of},
    dedup::id_index::IdIndex,
    head::Head,
    notices::Notices,
    plan,
    sourcing::Contacts,
    state::{Stream, edited_config},
    tables::{self, Epoch},
};
use crate::machine::{
    Base, Clock, Damage, Draft, Failure, GroupStatus, Plan, ReplicaStatus, Rows, Rules, Task,
    Timestamp, Weight,
    calls::{Answer, Command, Envelope, Query},
    rows::{KEYS_END, prefix_end, refuse_tables},
};

/// The state machine of one stream. It holds nothing that a plan changes: that is all in the rows.
pub struct StreamRules {
    /// The stream's settings until its first edit, which puts them in a row.
    created_with: StreamConfig,
    home: Home,
    contacts: Contacts,
    notices: Arc<Notices>,
}

impl StreamRules {
    pub fn new(created_with: StreamConfig, home: Home) -> Self {
        Self {
            created_with,
            home,
            contacts: Contacts::default(),
            notices: Arc::default(),
        }
    }

    /// Where the node notes what it hears from the stream's feeds, while it leads the stream.
    pub fn contacts(&self) -> &Contacts {
        &self.contacts
    }

    /// Where the node finds the notices of the plans that it has committed as the leader.
    pub fn notices(&self) -> &Notices {
        &self.notices
    }
}

impl Rules for StreamRules {
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage> {
        let epoch = Epoch::new(Head::read(&Draft::new(rows))?.epoch);
        let epoch_end = prefix_end(epoch.prefix());
        refuse_tables(rows, &epoch.tables_end(), &epoch_end, "a stream's messages")?;
        refuse_tables(rows, &tables::TABLES_END, &KEYS_END, "a stream")
    }

    fn weigh(&self, command: &Command) -> Weight {
        let writes = writes_of(command);
        let adds_data = match &command.kind {
            Some(command::Kind::Publish(_) | command::Kind::Atomic(_)) => {
                !writes.iter().all(is_key_purge)
            }
            // Holds would expire on a full disk all the same, and those who have paid must not lose
            // them.
            Some(command::Kind::ChangeHolds(batch)) => batch.changes.iter().any(is_new_hold),
            Some(command::Kind::DryRun(_) | command::Kind::ClosePeriod(_)) => false,
            // These free space, or are needed by those who do.
            Some(
                command::Kind::Purge(_)
                | command::Kind::DeleteMessage(_)
                | command::Kind::ResetCounter(_)
                | command::Kind::DeleteCounter(_)
                | command::Kind::DeleteKeys(_)
                | command::Kind::Edit(_)
                | command::Kind::Seal(_)
                | command::Kind::OpenProducer(_)
                | command::Kind::PutConsumer(_)
                | command::Kind::DeleteConsumer(_)
                | command::Kind::PauseConsumer(_)
                | command::Kind::SettleDeadLetters(_)
                | command::Kind::DeclareFollowers(_)
                | command::Kind::ForgetFollower(_)
                | command::Kind::Fetch(_)
                | command::Kind::Acknowledge(_),
            ) => false,
            _ => true,
        };
        Weight {
            bytes: memory_of(command, writes),
            writes: count_writes(command),
            adds_data,
        }
    }

    fn plan(
        &self,
        base: Base<'_>,
        clock: Clock,
        level: Level,
        tasks: &mut [Task],
    ) -> Result<Plan, Damage> {
        let edited = edited_config(base.rows)?;
        let config = edited.as_ref().unwrap_or(&self.created_with);
        let stream = Stream::open(Draft::new(base.rows), config, &self.home, clock.now, level)?;
        if stream.is_being_restored() || tasks.first().is_some_and(backup::is_import) {
            return backup::plan_restore(self, base, clock, &stream, tasks);
        }
        let mut index = base.index.lock();
        plan::run(
            stream,
            IdIndex::behind(&mut **index),
            clock,
            tasks,
            &self.notices,
        )
    }

    fn answer(
        &self,
        rows: &dyn Rows,
        now: Timestamp,
        level: Level,
        query: &Query,
    ) -> Result<Option<Answer>, Damage> {
        let edited = edited_config(rows)?;
        let config = edited.as_ref().unwrap_or(&self.created_with);
        let mut stream = Stream::open(Draft::new(rows), config, &self.home, now, level)?;
        if stream.store.has_job() && waits_for_job(query) {
            return Ok(None);
        }
        // A sum reads no messages, and must not: they are not among the rows that it has pinned.
        if !matches!(query.kind, Some(query::Kind::Sum(_))) {
            stream.store.hide_expired(&stream.cx)?;
        }
        let answer = Failure::split(super::query::answer(&mut stream, query))?;
        if !query.stale && stream.is_read_premature() {
            return Ok(None);
        }
        Ok(Some(answer.unwrap_or_else(Answer::refused)))
    }

    fn complete(&self, answer: &mut Answer, status: &dyn Fn() -> GroupStatus) {
        let Some(info) = &mut answer.info else { return };

        let status = status();
        info.leader = status.leader.unwrap_or_default().0;
        info.replicas = status.replicas.into_iter().map(describe_replica).collect();
        self.contacts.describe(&mut info.sources);
    }
}

/// Whether `write` purges a key. That is a write like any other, but it frees space.
fn is_key_purge(write: &Write) -> bool {
    let mut headers = write.headers.iter();
    write.body.is_empty() && headers.any(|header| header.name == header::ROLLUP)
}

fn is_new_hold(change: &HoldChange) -> bool {
    matches!(change.kind, Some(hold_change::Kind::Add(_)))
}

fn describe_replica(status: ReplicaStatus) -> Replica {
    Replica {
        node: status.node.0,
        online: status.online,
        lag: status.lag,
        joining: status.joining,
    }
}

/// Whether `query` must not see a job half done.
fn waits_for_job(query: &Query) -> bool {
    // No job changes a portion. And a node that is giving up its portions finishes no job, so the
    // others would wait for ever.
    if let Some(query::Kind::Follow(follow)) = &query.kind
        && let Some(request) = &follow.request
        && request.portions
    {
        return false;
    }
    !query.stale
}
