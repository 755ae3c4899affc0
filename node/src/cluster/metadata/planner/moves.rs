//! The commands that move a stream's replicas to other nodes.
//!
//! A move has two steps. The first records where the stream should live, and keeps the replicas
//! that it leaves as *outgoing*. The second lets those go, once the stream's group has changed its
//! voters.

use tallystream_proto::peer::{Members, Move, StreamRecord};

use super::Planner;
use crate::{
    cluster::metadata::members::{all_replicas, ids, is_per_node, leaving, staying},
    raft::{NodeId, RaftId, Wire},
};

impl Planner {
    /// Records where a stream should live. Does nothing if the move is out of date.
    pub fn begin_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let members = &self.records.members;
        let mut record = self.records.stream(step.stream_id)?.clone();
        if step.number != record.moves + 1 || step.nodes.is_empty() {
            return None;
        }

        let mut replicas = Vec::new();
        for &node in &step.nodes {
            replicas.push(replica_on(NodeId(node), &record, members, step.number)?);
        }

        // The move may have been worked out before a removal was abandoned. A node that stays must
        // never stop being a contributor.
        let loses_replica =
            |id: RaftId| record.replicas.contains(&id.encoded()) && !replicas.contains(&id);
        if is_per_node(&record) && staying(members).any(loses_replica) {
            return None;
        }

        // In `per_node` mode, a replica whose node is no member any more is not waited for.
        let has_to_go_on =
            |id: &RaftId| !is_per_node(&record) || ids(members).any(|member| member == *id);
        record.outgoing = all_replicas(&record)
            .filter(|id| !replicas.contains(id))
            .filter(has_to_go_on)
            .map(Wire::encoded)
            .collect();
        record.replicas = replicas.into_iter().map(Wire::encoded).collect();
        record.moves = step.number;
        if is_per_node(&record) && record.outgoing.is_empty() {
            record.moves_settled = step.number;
        }
        Some(self.save(record))
    }

    /// Lets go of the outgoing replicas. Does nothing unless `step` is the stream's latest move.
    pub fn settle_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let record = self.records.stream(step.stream_id)?;
        if record.moves != step.number {
            return None;
        }

        let settled = StreamRecord {
            outgoing: Vec::new(),
            lost: Vec::new(),
            moves_settled: step.number,
            ..record.clone()
        };
        Some(self.save(settled))
    }
}

/// The replica that `node` has after a move: its present one, or else a new one. Gives `None` if
/// the node may not have a replica.
fn replica_on(
    node: NodeId,
    record: &StreamRecord,
    members: &Members,
    move_number: u64,
) -> Option<RaftId> {
    // A leaving node stays a contributor until its other replicas have moved.
    let is_contributor =
        |id: &RaftId| is_per_node(record) && record.replicas.contains(&id.encoded());
    let mut candidates = staying(members).chain(leaving(members).filter(is_contributor));
    let host = candidates.find(|id| id.node == node)?;

    if let Some(present) = all_replicas(record).find(|id| id.host() == host) {
        return Some(present);
    }
    // In `per_node` mode each replica is a group by itself, and a node never gets one twice.
    let generation = if is_per_node(record) { 0 } else { move_number };
    Some(RaftId { generation, ..host })
}
