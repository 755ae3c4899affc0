//! Carries out the commands of the metadata group.
//!
//! Each file adds the commands of one subject to the [`Planner`]. A command changes the decoded
//! records and the rows together, so the next command of the same plan sees what it did. Nothing
//! here does I/O: which nodes are offline, for example, comes with the command.

mod founders;
mod links;
mod losses;
mod members;
mod moves;
mod streams;
#[cfg(test)]
mod tests;
mod tokens;

use tallystream_core::machine::{
    Layer, Timestamp,
    calls::{Command, no_such},
};
use tallystream_proto::{
    peer::{StreamRecord, command::Kind},
    v1::Error,
};

use super::records::Records;
use crate::raft::NodeId;

/// The state of one plan.
pub struct Planner {
    /// The metadata, with the changes of this plan so far.
    records: Records,
    /// The rows that this plan has changed.
    pub changes: Layer,
    now: Timestamp,
}

impl Planner {
    pub fn new(records: Records, now: Timestamp) -> Self {
        Self {
            records,
            changes: Layer::default(),
            now,
        }
    }

    /// Carries out one command. A command about a stream may give that stream's record.
    pub fn carry_out(&mut self, command: &Command) -> Result<Option<StreamRecord>, Error> {
        let mut record = None;
        match &command.kind {
            Some(Kind::Create(create)) => record = Some(self.create(create)?),
            Some(Kind::BeginEdit(edit)) => record = Some(self.begin_edit(edit)?),
            Some(Kind::SettleEdit(edit)) => record = self.settle_edit(edit),
            Some(Kind::Remove(id)) => record = self.remove(*id),
            Some(Kind::EndRestore(end)) => record = self.end_restore(end),

            Some(Kind::BeginMove(step)) => record = self.begin_move(step),
            Some(Kind::SettleMove(step)) => record = self.settle_move(step),
            Some(Kind::LoseReplica(loss)) => self.lose_replica(loss),
            Some(Kind::MarkEven(version)) => self.mark_even(*version),

            Some(Kind::PutLink(request)) => self.put_link(request)?,
            Some(Kind::RemoveLink(name)) => self.remove_link(name)?,
            Some(Kind::PutToken(token)) => self.put_token(token)?,
            Some(Kind::RemoveToken(name)) => self.remove_token(name)?,

            Some(Kind::AddMember(add)) => self.add_member(add)?,
            Some(Kind::RemoveMember(remove)) => self.remove_member(remove)?,
            Some(Kind::DropMember(node)) => {
                self.drop_member(NodeId(*node));
            }
            Some(Kind::RaiseLevel(raise)) => self.raise_level(raise)?,

            other => return Err(no_such("the metadata group", "command", other.as_ref())),
        }
        Ok(record)
    }
}
