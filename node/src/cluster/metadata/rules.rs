//! The metadata as a state machine that a Raft group can replicate.

use prost::Message;
use tallystream_core::machine::{
    Base, Clock, Damage, PLAN_BYTES, Plan, Rows, Rules, Task, Timestamp, Weight,
    calls::{Command, Envelope, Reply, no_such},
};
use tallystream_proto::{
    Level,
    peer::{Answer, Members, Outcome, Query},
};

use super::{
    calls::MaybeRecorded, decoded::Decoded, planner::Planner, records::Records,
    tables::check_tables,
};

/// The rules of the metadata group.
pub struct MetadataRules {
    /// The members with which the cluster formed.
    founders: Members,
    decoded: Decoded,
}

impl MetadataRules {
    pub fn new(founders: Members) -> Self {
        Self {
            founders,
            decoded: Decoded::default(),
        }
    }

    /// Decodes all of the metadata.
    pub fn load(&self, rows: &dyn Rows) -> Result<Records, Damage> {
        Records::load(rows, &self.founders, &self.decoded)
    }
}

impl Rules for MetadataRules {
    fn check_tables(&self, rows: &dyn Rows) -> Result<(), Damage> {
        check_tables(rows)
    }

    /// No command is refused for a full disk, since it takes the metadata to delete a stream.
    fn weigh(&self, command: &Command) -> Weight {
        Weight {
            bytes: command.encoded_len(),
            ..Weight::default()
        }
    }

    /// Ignores the node's level, since the metadata holds the cluster's level itself.
    fn plan(
        &self,
        base: Base<'_>,
        clock: Clock,
        _: Level,
        tasks: &mut [Task],
    ) -> Result<Plan, Damage> {
        let mut planner = Planner::new(self.load(base.rows)?, clock.now);
        let mut finished = 0;
        for task in tasks {
            task.outcome = match planner.carry_out(&task.command) {
                Ok(record) => MaybeRecorded { record }.encode(),
                Err(error) => Outcome::refused(error),
            };
            finished += 1;
            if planner.changes.bytes() >= PLAN_BYTES {
                break;
            }
        }

        Ok(Plan {
            changes: planner.changes,
            finished,
            ..Plan::default()
        })
    }

    /// Refuses every kind of query. Each node has a replica, so it only ever asks the leader how
    /// far the log has come, which takes a query of no kind.
    fn answer(
        &self,
        _: &dyn Rows,
        _: Timestamp,
        _: Level,
        query: &Query,
    ) -> Result<Option<Answer>, Damage> {
        let refusal = query
            .kind
            .as_ref()
            .map(|kind| no_such("the metadata group", "query", Some(kind)));
        Ok(Some(Answer {
            refusal,
            ..Answer::default()
        }))
    }
}
