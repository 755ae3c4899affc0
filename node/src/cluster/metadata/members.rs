//! The rules for changing the nodes, and for moving a stream among them.
//!
//! A move has two steps. The first records where the stream should live, and keeps the replicas that it leaves as
//! *outgoing*. The second, when the stream's group has changed its voters, lets those go.

use prost::Message;
use tallystream_proto::{
    peer::{AddMember, MemberRecord, Members, Move, RemoveMember, StreamRecord},
    v1::{Error, Reason, StreamConfig},
};

use super::{MEMBERS, Planner, name_of};
use crate::{
    raft::{NodeId, RaftId, Wire},
    stream::rows::Key,
};

/// Five, with room to replace some.
const MEMBERS_MAX: usize = 7;

pub fn id_of(member: &MemberRecord) -> RaftId {
    member.id.unwrap_or_default().into()
}

pub fn ids(members: &Members) -> impl Iterator<Item = RaftId> {
    members.all.iter().map(id_of)
}

/// Those that are not leaving.
pub fn staying(members: &Members) -> impl Iterator<Item = RaftId> {
    members.all.iter().filter(|member| !member.is_leaving).map(id_of)
}

/// The members of a cluster that has just formed.
pub fn founding(founders: &[tallystream_proto::peer::RaftId]) -> Members {
    let all = founders.iter().map(|id| MemberRecord { id: Some(*id), ..MemberRecord::default() }).collect();
    Members { all, ..Members::default() }
}

/// All replicas that have to run.
pub fn hosts(record: &StreamRecord) -> impl Iterator<Item = RaftId> + Clone {
    record.replicas.iter().chain(&record.outgoing).map(|id| RaftId::from(*id))
}

pub fn is_moving(record: &StreamRecord) -> bool {
    record.moves > record.moves_settled
}

pub fn is_per_node(record: &StreamRecord) -> bool {
    record.config.as_ref().is_some_and(StreamConfig::is_per_node)
}

pub fn is_in_memory(record: &StreamRecord) -> bool {
    record.config.as_ref().is_some_and(StreamConfig::is_in_memory)
}

/// Whether `replica` came with a move that is not settled, and so may hold nothing yet.
pub fn is_newcomer(record: &StreamRecord, replica: RaftId) -> bool {
    replica.stay > record.moves_settled
}

/// Whether most of the replicas that are sure to hold the stream are on nodes that are `up`.
pub fn has_quorum(record: &StreamRecord, up: &[RaftId]) -> bool {
    let proven = hosts(record).filter(|id| !is_newcomer(record, *id));
    2 * proven.clone().filter(|id| up.contains(&id.host())).count() > proven.count()
}

pub fn up(members: &Members, offline: &[NodeId]) -> Vec<RaftId> {
    ids(members).filter(|id| !offline.contains(&id.node)).collect()
}

fn refusal(message: String) -> Error {
    Reason::NodeChangeRefused.because(message)
}

fn check_quorum(node: NodeId, others_up: usize, voters: usize) -> Result<(), Error> {
    let message = || {
        format!("without node {node} the cluster would have no quorum: {others_up} of {voters} nodes would be online")
    };
    if 2 * others_up > voters { Ok(()) } else { Err(refusal(message())) }
}

impl Planner {
    pub(super) fn add_member(&mut self, add: &AddMember) -> Result<(), Error> {
        let (new, mut members) = (add.member.clone().unwrap_or_default(), self.records.members.clone());
        let node = id_of(&new).node;
        match members.all.binary_search_by_key(&node, |member| id_of(member).node) {
            Ok(place) if members.all[place].is_leaving => {
                return Err(refusal(format!("node {node} is being removed; add it again when that is done")));
            }
            Ok(place) if members.all[place].id == new.id => return Ok(()),
            Ok(place) => {
                let others = up(&members, &[&add.offline[..], &[node]].concat());
                check_quorum(node, others.len(), members.all.len())?;
                // An empty directory may be a disk that is not mounted, which has the only copy of a stream.
                if !add.is_repair {
                    self.check_streams(node, &others)?;
                }
                members.all[place] = new;
            }
            Err(_) if members.all.len() >= MEMBERS_MAX => {
                return Err(refusal(format!("a cluster has at most {MEMBERS_MAX} nodes")));
            }
            Err(place) => members.all.insert(place, new),
        }
        for member in members.all.iter_mut().filter(|member| member.peer_address.is_empty()) {
            member.peer_address = add.addresses.get(&id_of(member).node).cloned().unwrap_or_default();
        }
        self.change_members(members);
        Ok(())
    }

    pub(super) fn remove_member(&mut self, &RemoveMember { node, ref offline }: &RemoveMember) -> Result<(), Error> {
        let mut members = self.records.members.clone();
        let place = ids(&members).position(|id| id.node == node);
        let place = place.ok_or_else(|| Reason::NodeNotFound.because(format!("the cluster has no node {node}")))?;
        match members.all.iter().find(|member| member.is_leaving).map(|member| id_of(member).node) {
            Some(leaving) if leaving == node => return Ok(()),
            Some(leaving) => {
                let left = self.records.streams().find(|record| hosts(record).any(|id| id.node == leaving));
                let left = left.map(|record| format!("; stream {} has yet to move off it", name_of(record)));
                return Err(refusal(format!("node {leaving} is still being removed{}", left.unwrap_or_default())));
            }
            None => {}
        }
        let (up, left) = (up(&members, offline), members.all.len() - 1);
        check_quorum(node, up.iter().filter(|id| id.node != node).count(), left)?;
        self.check_streams(node, &up)?;
        let is_too_wide = |config: &&StreamConfig| config.num_replicas as usize > left && !config.is_per_node();
        if let Some(config) = self.records.streams().flat_map(super::configs).find(is_too_wide) {
            return Err(refusal(format!(
                "stream {} has {} replicas, and only {left} nodes would be left; add a node or lower its replicas first",
                config.name, config.num_replicas
            )));
        }
        members.all[place].is_leaving = true;
        self.change_members(members);
        Ok(())
    }

    /// Checks that the streams of `node` can move with the nodes that are `up`.
    fn check_streams(&self, node: NodeId, up: &[RaftId]) -> Result<(), Error> {
        let is_stuck = |record: &&StreamRecord| {
            !is_per_node(record) && hosts(record).any(|id| id.node == node) && !has_quorum(record, up)
        };
        self.records.streams().find(is_stuck).map_or(Ok(()), |record| {
            Err(refusal(format!(
                "stream {0} has no quorum without the data of node {node}; bring its replicas back, or give it up with \
                 `tally stream rm --force {0}`",
                name_of(record)
            )))
        })
    }

    pub(super) fn drop_member(&mut self, node: NodeId) -> Option<()> {
        let mut members = self.records.members.clone();
        let place = members.all.iter().position(|member| member.is_leaving && id_of(member).node == node)?;
        members.all.remove(place);
        let is_drained = self.records.streams().flat_map(hosts).all(|id| id.node != node);
        is_drained.then(|| self.change_members(members))
    }

    pub(super) fn mark_even(&mut self, version: u64) -> Option<()> {
        let members = self.records.members.clone();
        (members.version == version).then(|| self.save_members(Members { is_uneven: false, ..members }))
    }

    fn change_members(&mut self, members: Members) {
        self.save_members(Members { version: members.version + 1, is_uneven: true, ..members });
        self.renew_lost_streams(&[]);
    }

    fn save_members(&mut self, members: Members) {
        self.changes.set(Key::from_slice(&[MEMBERS]), Some(members.encode_to_vec().into()));
        self.records.members = members;
    }

    pub(super) fn begin_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let (members, mut record) = (&self.records.members, self.records.stream(step.stream_id)?.clone());
        (step.number == record.moves + 1 && !step.nodes.is_empty()).then_some(())?;
        // In `per_node` mode each replica is a group by itself, and a node never gets one twice.
        let stay = if is_per_node(&record) { 0 } else { step.number };
        let replica = |node: &NodeId| {
            let host = staying(members).find(|id| id.node == *node)?;
            Some(hosts(&record).find(|id| id.host() == host).unwrap_or(RaftId { stay, ..host }))
        };
        let replicas: Vec<_> = step.nodes.iter().map(replica).collect::<Option<_>>()?;
        let has_to_go_on = |id: &RaftId| !is_per_node(&record) || ids(members).any(|member| member == *id);
        let outgoing = hosts(&record).filter(|id| !replicas.contains(id)).filter(has_to_go_on);
        (record.outgoing, record.moves) = (outgoing.map(Wire::encoded).collect(), step.number);
        record.replicas = replicas.into_iter().map(Wire::encoded).collect();
        if is_per_node(&record) && record.outgoing.is_empty() {
            record.moves_settled = step.number;
        }
        Some(self.save(record))
    }

    pub(super) fn settle_move(&mut self, step: &Move) -> Option<StreamRecord> {
        let record = self.records.stream(step.stream_id).filter(|record| record.moves == step.number)?.clone();
        Some(self.save(StreamRecord { outgoing: Vec::new(), lost: Vec::new(), moves_settled: step.number, ..record }))
    }
}
