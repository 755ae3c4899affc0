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
    pub fn lose_replica(&mut self, loss: &LoseReplica) -> Option<()> {
        let (lost, mut record) = (loss.replica?, self.records.stream(loss.stream_id)?.clone());
        let place = record.replicas.iter().position(|replica| *replica == lost);
        (place.is_some() || record.outgoing.contains(&lost) && !record.lost.contains(&lost))
            .then_some(())?;
        record.lost.push(lost);
        if let Some(place) = place {
            record.moves += 1;
            record.replicas[place] = RaftId {
                generation: record.moves,
                ..lost.into()
            }
            .encoded();
            record.outgoing.push(lost);
        }
        self.save(record);
        self.renew_lost_streams(&loss.offline);
        Some(())
    }

    /// While it moves, a group's voters may be those that it had or those that it is to have.
    fn may_lack_quorum(&self, record: &StreamRecord) -> bool {
        let is_member =
            |id: &RaftId| members::ids(&self.records.members).any(|member| member == id.host());
        let gone = members::hosts(record)
            .filter(|id| !is_member(id))
            .map(|id| id.node);
        let gone: BTreeSet<_> = gone.chain(record.lost.iter().map(|id| id.node)).collect();
        let former = members::hosts(record)
            .filter(|id| !members::is_newcomer(record, *id))
            .map(|id| id.node)
            .collect();
        let future = record.replicas.iter().map(|id| id.node).collect();
        [former, future]
            .iter()
            .any(|nodes: &BTreeSet<NodeId>| 2 * nodes.intersection(&gone).count() >= nodes.len())
    }

    pub fn renew_lost_streams(&mut self, offline: &[NodeId]) {
        let lost = self
            .records
            .streams()
            .filter(|record| members::is_in_memory(record) && self.may_lack_quorum(record));
        for id in Vec::from_iter(lost.map(|record| record.id)) {
            if let Some(StreamRecord {
                config: Some(config),
                is_restoring: false,
                ..
            }) = self.remove(id)
            {
                self.found(config, offline, false);
            }
        }
    }
}
