//! Questions about the cluster's members, and about the replicas that a stream's record puts on
//! them.

use tallystream_proto::{
    Level,
    peer::{MemberRecord, Members, StreamRecord},
    v1::StreamConfig,
};

use crate::raft::{NodeId, RaftId};

/// The node and the incarnation that `member` stands for.
pub fn id_of(member: &MemberRecord) -> RaftId {
    member.id.unwrap_or_default().into()
}

/// All members, including those that are leaving.
pub fn ids(members: &Members) -> impl Iterator<Item = RaftId> {
    members.all.iter().map(id_of)
}

/// The members that are not being removed.
pub fn staying(members: &Members) -> impl Iterator<Item = RaftId> {
    members
        .all
        .iter()
        .filter(|member| !member.is_leaving)
        .map(id_of)
}

/// The members that are being removed.
pub fn leaving(members: &Members) -> impl Iterator<Item = RaftId> {
    members
        .all
        .iter()
        .filter(|member| member.is_leaving)
        .map(id_of)
}

/// The cluster's level.
pub fn level(members: &Members) -> Level {
    Level::from_field(members.level)
}

/// The members of a cluster that has just formed.
pub fn founding(founders: &[tallystream_proto::peer::RaftId]) -> Members {
    let mut members = Members::default();
    for &id in founders {
        members.all.push(MemberRecord {
            id: Some(id),
            ..MemberRecord::default()
        });
    }
    members
}

/// All replicas of a stream that have to run, including the outgoing ones of a move.
pub fn all_replicas(record: &StreamRecord) -> impl Iterator<Item = RaftId> + Clone {
    record
        .replicas
        .iter()
        .chain(&record.outgoing)
        .map(|id| RaftId::from(*id))
}

/// Whether the stream has a move that is not settled.
pub fn is_moving(record: &StreamRecord) -> bool {
    record.moves > record.moves_settled
}

pub fn is_per_node(record: &StreamRecord) -> bool {
    record
        .config
        .as_ref()
        .is_some_and(StreamConfig::is_per_node)
}

pub fn is_in_memory(record: &StreamRecord) -> bool {
    record
        .config
        .as_ref()
        .is_some_and(StreamConfig::is_in_memory)
}

/// Whether `replica` came with a move that is not settled, and so may hold nothing yet.
pub fn is_newcomer(record: &StreamRecord, replica: RaftId) -> bool {
    replica.generation > record.moves_settled
}

/// Whether most of the replicas that are sure to hold the stream are on nodes that are `up`.
pub fn has_quorum(record: &StreamRecord, up: &[RaftId]) -> bool {
    let proven = all_replicas(record).filter(|id| !is_newcomer(record, *id));
    let proven_up = proven.clone().filter(|id| up.contains(&id.host()));
    2 * proven_up.count() > proven.count()
}

/// The nodes in a command's list of numbers.
pub fn listed_nodes(numbers: &[u64]) -> Vec<NodeId> {
    numbers.iter().copied().map(NodeId).collect()
}

/// The members that are not `offline`.
pub fn up(members: &Members, offline: &[NodeId]) -> Vec<RaftId> {
    ids(members)
        .filter(|id| !offline.contains(&id.node))
        .collect()
}
