//! What becomes of a stream in memory when its nodes restart.
//!
//! A lost replica is replaced by a move, as if it had gone to another node. That takes a quorum of
//! the group. If there may be none left, the stream is made again, empty and under a new id.

use std::collections::BTreeSet;

use tallystream_proto::peer::{LoseReplica, StreamRecord};

use super::Planner;
use crate::{
    cluster::metadata::members,
    raft::{NodeId, RaftId, Wire},
};

impl Planner {
    /// Records that a replica in memory has ended. Unless it was on its way out, this begins a move
    /// to a new replica on the same node.
    pub fn lose_replica(&mut self, loss: &LoseReplica) {
        let Some(lost) = loss.replica else { return };
        let Some(mut record) = self.records.stream(loss.stream_id).cloned() else {
            return;
        };

        let position = record.replicas.iter().position(|replica| *replica == lost);
        let is_new_outgoing_loss = record.outgoing.contains(&lost) && !record.lost.contains(&lost);
        if position.is_none() && !is_new_outgoing_loss {
            return;
        }

        record.lost.push(lost);
        if let Some(position) = position {
            record.moves += 1;
            let replacement = RaftId {
                generation: record.moves,
                ..lost.into()
            };
            record.replicas[position] = replacement.encoded();
            record.outgoing.push(lost);
        }
        self.save(record);
        self.renew_lost_streams(&members::listed_nodes(&loss.offline));
    }

    /// Creates anew each stream in memory that may have lost its quorum. One that was being
    /// restored is only removed.
    pub fn renew_lost_streams(&mut self, offline: &[NodeId]) {
        let lost_ids: Vec<_> = self
            .records
            .streams()
            .filter(|record| members::is_in_memory(record) && self.may_lack_quorum(record))
            .map(|record| record.id)
            .collect();

        for id in lost_ids {
            if let Some(record) = self.remove(id)
                && !record.is_restoring
                && let Some(config) = record.config
            {
                self.add_stream(config, offline, false);
            }
        }
    }

    /// Whether half or more of the stream's voters may be gone. While it moves, its voters may be
    /// those that it had or those that it is to have.
    fn may_lack_quorum(&self, record: &StreamRecord) -> bool {
        let mut gone: BTreeSet<_> = record.lost.iter().map(|id| NodeId(id.node)).collect();
        let mut former_voters = BTreeSet::new();
        for replica in members::all_replicas(record) {
            let is_on_member = members::ids(&self.records.members).any(|id| id == replica.host());
            if !is_on_member {
                gone.insert(replica.node);
            }
            if !members::is_newcomer(record, replica) {
                former_voters.insert(replica.node);
            }
        }
        let future_voters = record.replicas.iter().map(|id| NodeId(id.node)).collect();

        let lacks_quorum =
            |voters: &BTreeSet<NodeId>| 2 * voters.intersection(&gone).count() >= voters.len();
        lacks_quorum(&former_voters) || lacks_quorum(&future_voters)
    }
}
