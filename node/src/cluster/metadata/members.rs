//! Questions about the cluster's members, and about the replicas that a stream's record puts on
//! them.

use tallystream_proto::{
    Level,
    peer::{MemberRecord, Members, StreamRecord},
    v1::StreamConfig,
};

use crate::raft::{NodeId, RaftId};

pub fn id_of(member: &MemberRecord) -> RaftId {
    member.id.unwrap_or_default().into()
}

pub fn ids(members: &Members) -> impl Iterator<Item = RaftId> {
    members.all.iter().map(id_of)
}

/// Those that are not leaving.
pub fn staying(members: &Members) -> impl Iterator<Item = RaftId> {
    members
        .all
        .iter()
        .filter(|member| !member.is_leaving)
        .map(id_of)
}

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
    let all = founders
        .iter()
        .map(|id| MemberRecord {
            id: Some(*id),
            ..MemberRecord::default()
        })
        .collect();
    Members {
        all,
        ..Members::default()
    }
}

/// All replicas that have to run.
pub fn hosts(record: &StreamRecord) -> impl Iterator<Item = RaftId> + Clone {
    record
        .replicas
        .iter()
        .chain(&record.outgoing)
        .map(|id| RaftId::from(*id))
}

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
    let proven = hosts(record).filter(|id| !is_newcomer(record, *id));
    2 * proven.clone().filter(|id| up.contains(&id.host())).count() > proven.count()
}

pub fn up(members: &Members, offline: &[NodeId]) -> Vec<RaftId> {
    ids(members)
        .filter(|id| !offline.contains(&id.node))
        .collect()
}
