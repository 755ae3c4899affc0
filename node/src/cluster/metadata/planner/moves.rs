//! The commands that move a stream's replicas to other nodes.
//!
//! A move has two steps. The first records where the stream should live, and keeps the replicas
//! that it leaves as *outgoing*. The second lets those go, once the stream's group has changed its
//! voters.

use tallystream_proto::peer::{Move, StreamRecord};

use super::Planner;
use crate::{
    cluster::metadata::members::{hosts, ids, is_per_node, leaving, staying},
    raft::{NodeId, RaftId, Wire},
};

impl Planner {
    pub fn begin_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let (members, mut record) = (
            &self.records.members,
            self.records.stream(step.stream_id)?.clone(),
        );
        (step.number == record.moves + 1 && !step.nodes.is_empty()).then_some(())?;
        // In `per_node` mode each replica is a group by itself, and a node never gets one twice.
        let generation = if is_per_node(&record) { 0 } else { step.number };
        let replica = |node: &NodeId| {
            // A leaving node keeps its sides until its other replicas have moved.
            let keeps_side =
                |id: &RaftId| is_per_node(&record) && record.replicas.contains(&id.encoded());
            let host = staying(members)
                .chain(leaving(members).filter(keeps_side))
                .find(|id| id.node == *node)?;
            Some(
                hosts(&record)
                    .find(|id| id.host() == host)
                    .unwrap_or(RaftId { generation, ..host }),
            )
        };
        let replicas: Vec<_> = step.nodes.iter().map(replica).collect::<Option<_>>()?;
        // The move may have been worked out before a removal was abandoned. A node that stays must
        // never lose its side.
        let loses_side =
            |id: RaftId| record.replicas.contains(&id.encoded()) && !replicas.contains(&id);
        if is_per_node(&record) && staying(members).any(loses_side) {
            return None;
        }
        let has_to_go_on =
            |id: &RaftId| !is_per_node(&record) || ids(members).any(|member| member == *id);
        let outgoing = hosts(&record)
            .filter(|id| !replicas.contains(id))
            .filter(has_to_go_on);
        (record.outgoing, record.moves) = (outgoing.map(Wire::encoded).collect(), step.number);
        record.replicas = replicas.into_iter().map(Wire::encoded).collect();
        if is_per_node(&record) && record.outgoing.is_empty() {
            record.moves_settled = step.number;
        }
        Some(self.save(record))
    }

    pub fn settle_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let record = self
            .records
            .stream(step.stream_id)
            .filter(|record| record.moves == step.number)?
            .clone();
        Some(self.save(StreamRecord {
            outgoing: Vec::new(),
            lost: Vec::new(),
            moves_settled: step.number,
            ..record
        }))
    }
}
