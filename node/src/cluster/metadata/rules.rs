//! The metadata as a state machine that a Raft group can replicate.

use prost::Message;
use tallystream_core::machine::{
    Base, Clock, Damage, Layer, PLAN_BYTES, Plan, Rows, Rules, Task, Timestamp, Weight,
    calls::{Command, Envelope, Reply, no_such},
};
use tallystream_proto::{
    Level,
    peer::{Answer, Members, Outcome, Query, command::Kind},
};

use super::{
    calls::MaybeRecorded, decoded::Decoded, planner::Planner, records::Records,
    tables::check_tables,
};

pub struct MetadataRules {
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

    /// The metadata holds the cluster's level itself.
    fn plan(
        &self,
        base: Base<'_>,
        clock: Clock,
        _: Level,
        tasks: &mut [Task],
    ) -> Result<Plan, Damage> {
        let mut planner = Planner {
            records: self.load(base.rows)?,
            changes: Layer::default(),
            now: clock.now,
        };
        let mut finished = 0;
        for task in tasks {
            let record = match &task.command.kind {
                Some(Kind::Create(create)) => planner.create(create).map(Some),
                Some(Kind::BeginEdit(edit)) => planner.begin_edit(edit).map(Some),
                Some(Kind::SettleEdit(edit)) => Ok(planner.settle_edit(edit)),
                Some(Kind::Remove(id)) => Ok(planner.remove(*id)),
                Some(Kind::EndRestore(end)) => Ok(planner.end_restore(end)),
                Some(Kind::PutLink(request)) => planner.put_link(request).map(|()| None),
                Some(Kind::RemoveLink(name)) => planner.remove_link(name).map(|()| None),
                Some(Kind::PutToken(token)) => planner.put_token(token).map(|()| None),
                Some(Kind::RemoveToken(name)) => planner.remove_token(name).map(|()| None),
                Some(Kind::AddMember(add)) => planner.add_member(add).map(|()| None),
                Some(Kind::RemoveMember(remove)) => planner.remove_member(remove).map(|()| None),
                Some(Kind::DropMember(node)) => Ok(planner.drop_member(*node).and(None)),
                Some(Kind::MarkEven(version)) => Ok(planner.mark_even(*version).and(None)),
                Some(Kind::LoseReplica(loss)) => Ok(planner.lose_replica(loss).and(None)),
                Some(Kind::BeginMove(step)) => Ok(planner.begin_move(step)),
                Some(Kind::SettleMove(step)) => Ok(planner.settle_move(step)),
                Some(Kind::RaiseLevel(raise)) => planner.raise_level(raise).map(|()| None),
                other => Err(no_such("the metadata group", "command", other.as_ref())),
            };
            task.outcome =
                record.map_or_else(Outcome::refused, |record| MaybeRecorded { record }.encode());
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

    /// Every node has a replica, so all that one asks of the leader is how far the log has come.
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
