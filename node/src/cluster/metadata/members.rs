//! The rules for changing the nodes, and for moving a stream among them.
//!
//! A move has two steps. The first records where the stream should live, and keeps the replicas
//! that it leaves as *outgoing*. The second, when the stream's group has changed its voters, lets
//! those go.
//!
//! No change of nodes can block the others for good. An addition is abandoned by removing the node,
//! and a removal by adding the node again. A dead node can be removed at any time, unless it has
//! the only copy of a stream.

use prost::Message;
use tallystream_core::machine::{Damage, Key};
use tallystream_proto::{
    Level,
    peer::{AddMember, MemberRecord, Members, Move, RaiseLevel, RemoveMember, StreamRecord},
    v1::{Error, Reason, StreamConfig},
};

use super::{MEMBERS, Planner, name_of};
use crate::raft::{NodeId, RaftId, Wire};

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

fn refusal(message: String) -> Error {
    Reason::NodeChangeRefused.because(message)
}

fn check_quorum(node: NodeId, others_up: usize, voters: usize) -> Result<(), Error> {
    let message = || {
        format!(
            "without node {node} the cluster would have no quorum: {others_up} of {voters} nodes \
             would be online"
        )
    };
    if 2 * others_up > voters {
        Ok(())
    } else {
        Err(refusal(message()))
    }
}

impl Planner {
    pub(super) fn add_member(&mut self, add: &AddMember) -> Result<(), Error> {
        let (new, mut members) = (
            add.member.clone().unwrap_or_default(),
            self.records.members.clone(),
        );
        let node = id_of(&new).node;
        let place = members
            .all
            .binary_search_by_key(&node, |member| id_of(member).node);
        if let Some(member) = place
            .ok()
            .map(|place| &mut members.all[place])
            .filter(|member| member.id == new.id)
        {
            if member.is_leaving {
                self.check_can_stay(id_of(member))?;
                member.is_leaving = false;
                self.change_members(members);
            }
            return Ok(());
        }
        if new.is_leaving {
            // The caller meant to keep a member, and that has been removed since. Its data must not
            // come back.
            return Err(refusal(format!(
                "node {node} has been removed meanwhile; add it again, from an empty directory"
            )));
        }
        let supported = Level::from_field(add.supported_level);
        if supported < level(&members) {
            return Err(refusal(format!(
                "node {node} runs a release that supports level {supported}, and the cluster has \
                 level {}; install the newer release there",
                level(&members)
            )));
        }
        match place {
            Ok(place) if members.all[place].is_leaving => {
                return Err(refusal(format!(
                    "node {node} is being removed; add it again when that is done"
                )));
            }
            Ok(place) => {
                let others = up(&members, &[&add.offline[..], &[node]].concat());
                // If its old incarnation is offline, the cluster has just shown that it has a
                // quorum without it.
                if !add.offline.contains(&node) {
                    check_quorum(node, others.len(), members.all.len())?;
                }
                // An empty directory may be a disk that is not mounted, which has the only copy of
                // a stream.
                if !add.is_repair {
                    self.check_streams(node, &others)?;
                }
                members.all[place] = new;
            }
            Err(_) if members.all.len() >= MEMBERS_MAX => {
                return Err(refusal(format!(
                    "a cluster has at most {MEMBERS_MAX} nodes"
                )));
            }
            Err(place) => members.all.insert(place, new),
        }
        for member in members
            .all
            .iter_mut()
            .filter(|member| member.peer_address.is_empty())
        {
            member.peer_address = add
                .addresses
                .get(&id_of(member).node)
                .cloned()
                .unwrap_or_default();
        }
        self.change_members(members);
        Ok(())
    }

    pub(super) fn remove_member(
        &mut self,
        &RemoveMember { node, ref offline }: &RemoveMember,
    ) -> Result<(), Error> {
        let mut members = self.records.members.clone();
        let place = ids(&members).position(|id| id.node == node);
        let place = place.ok_or_else(|| {
            Reason::NodeNotFound.because(format!("the cluster has no node {node}"))
        })?;
        if members.all[place].is_leaving {
            return Ok(());
        }
        let up = up(&members, offline);
        let is_dead = offline.contains(&node);
        if !is_dead {
            self.check_none_leaving()?;
            check_quorum(node, up.len() - 1, members.all.len() - 1)?;
        }
        self.check_streams(node, &up)?;
        members.all[place].is_leaving = true;
        if is_dead {
            self.keep_needed_leavers(&mut members, offline);
        } else {
            self.check_enough_stay(&members)?;
        }
        if staying(&members).next().is_none() {
            return Err(refusal(format!(
                "without node {node} the cluster would have no node left"
            )));
        }
        self.change_members(members);
        Ok(())
    }

    fn check_none_leaving(&self) -> Result<(), Error> {
        let Some(RaftId { node, .. }) = leaving(&self.records.members).next() else {
            return Ok(());
        };
        let left = self
            .records
            .streams()
            .find(|record| hosts(record).any(|id| id.node == node));
        let left =
            left.map(|record| format!(", and stream {} has yet to move off it", name_of(record)));
        Err(refusal(format!(
            "node {node} is still being removed{}; wait for that, or abandon it with `tally \
             cluster add {node} ADDR`",
            left.unwrap_or_default()
        )))
    }

    /// Checks that the nodes which stay among `members` are enough for every stream.
    fn check_enough_stay(&self, members: &Members) -> Result<(), Error> {
        let left = staying(members).count();
        let is_too_wide =
            |config: &&StreamConfig| config.num_replicas as usize > left && !config.is_per_node();
        let Some(config) = self
            .records
            .streams()
            .flat_map(super::configs)
            .find(is_too_wide)
        else {
            return Ok(());
        };
        let nodes = if left == 1 { "node" } else { "nodes" };
        Err(refusal(format!(
            "stream {} has {} replicas, and only {left} {nodes} would be left; add a node or \
             lower its replicas first",
            config.name, config.num_replicas
        )))
    }

    /// A live node may have been allowed to leave because a node that is dead now was expected to
    /// stay. If too few nodes stay among `members` for some stream, this abandons the removal
    /// of such a node.
    fn keep_needed_leavers(&self, members: &mut Members, offline: &[NodeId]) {
        let is_short = |members: &Members| {
            staying(members).next().is_none() || self.check_enough_stay(members).is_err()
        };
        let live_leavers: Vec<_> = leaving(members)
            .filter(|id| !offline.contains(&id.node))
            .collect();
        for leaver in live_leavers {
            if is_short(members) && self.check_can_stay(leaver).is_ok() {
                members
                    .all
                    .iter_mut()
                    .filter(|member| id_of(member) == leaver)
                    .for_each(|it| it.is_leaving = false);
            }
        }
    }

    /// A node that has given up its side of a `per_node` stream cannot get it back: it would begin
    /// its portion anew, under the name of the old one. Sides are the last to go, so such a
    /// removal is nearly done.
    fn check_can_stay(&self, leaver: RaftId) -> Result<(), Error> {
        let is_given_up = |record: &&StreamRecord| {
            is_per_node(record) && record.moves > 0 && !record.replicas.contains(&leaver.encoded())
        };
        let Some(record) = self.records.streams().find(is_given_up) else {
            return Ok(());
        };
        Err(refusal(format!(
            "node {} may have given up its side of stream {}, which cannot be undone; let its \
             removal finish, and add it again from an empty directory",
            leaver.node,
            name_of(record)
        )))
    }

    /// The caller has made all members pledge to the level.
    pub(super) fn raise_level(&mut self, raise: &RaiseLevel) -> Result<(), Error> {
        let members = self.records.members.clone();
        let wanted = Level::from_field(raise.level);
        if wanted <= level(&members) {
            return Ok(());
        }
        if wanted > Level::LATEST {
            return Err(Damage::unknown(format!("level {wanted}")).into_refusal());
        }
        if raise.members_version != members.version {
            return Err(Reason::Unavailable.because("the nodes changed during the upgrade"));
        }
        self.save_members(Members {
            version: members.version + 1,
            level: wanted.to_field(),
            ..members
        });
        Ok(())
    }

    /// Checks that the streams of `node` can move with the nodes that are `up`.
    fn check_streams(&self, node: NodeId, up: &[RaftId]) -> Result<(), Error> {
        let is_stuck = |record: &&StreamRecord| {
            !is_per_node(record)
                && hosts(record).any(|id| id.node == node)
                && !has_quorum(record, up)
        };
        self.records
            .streams()
            .find(is_stuck)
            .map_or(Ok(()), |record| {
                Err(refusal(format!(
                    "stream {0} has no quorum without the data of node {node}; bring its replicas \
                     back, or give it up with `tally stream rm --force {0}`",
                    name_of(record)
                )))
            })
    }

    pub(super) fn drop_member(&mut self, node: NodeId) -> Option<()> {
        let mut members = self.records.members.clone();
        let place = members
            .all
            .iter()
            .position(|member| member.is_leaving && id_of(member).node == node)?;
        members.all.remove(place);
        let is_drained = self
            .records
            .streams()
            .flat_map(hosts)
            .all(|id| id.node != node);
        is_drained.then(|| self.change_members(members))
    }

    pub(super) fn mark_even(&mut self, version: u64) -> Option<()> {
        let members = self.records.members.clone();
        (members.version == version).then(|| {
            self.save_members(Members {
                is_uneven: false,
                ..members
            })
        })
    }

    fn change_members(&mut self, members: Members) {
        self.save_members(Members {
            version: members.version + 1,
            is_uneven: true,
            ..members
        });
        self.renew_lost_streams(&[]);
    }

    fn save_members(&mut self, members: Members) {
        self.changes.set(
            Key::from_slice(&[MEMBERS]),
            Some(members.encode_to_vec().into()),
        );
        self.records.members = members;
    }

    pub(super) fn begin_move(&mut self, step: &Move) -> Option<StreamRecord> {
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

    pub(super) fn settle_move(&mut self, step: &Move) -> Option<StreamRecord> {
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

#[cfg(test)]
mod tests {
    use tallystream_core::machine::Layer;
    use tallystream_proto::{peer::Create, v1::CounterMode};

    use super::*;
    use crate::cluster::metadata::Records;

    fn member(node: NodeId, is_leaving: bool) -> AddMember {
        let record = MemberRecord {
            id: Some(RaftId::from(node).encoded()),
            is_leaving,
            ..MemberRecord::default()
        };
        AddMember {
            member: Some(record),
            ..AddMember::default()
        }
    }

    fn planner() -> Planner {
        let members = founding(&[1, 2, 3].map(|node| RaftId::from(node).encoded()));
        Planner {
            records: Records {
                members,
                ..Records::default()
            },
            changes: Layer::default(),
            now: Default::default(),
        }
    }

    #[test]
    fn of_a_removal_that_is_abandoned_and_a_side_that_is_given_up_only_the_first_happens() {
        for is_abandoned_first in [true, false] {
            let mut planner = planner();
            let config = StreamConfig {
                counter_mode: CounterMode::PerNode.into(),
                num_replicas: 3,
                ..Default::default()
            };
            let stream_id = planner
                .create(&Create {
                    config: Some(config),
                    ..Create::default()
                })
                .unwrap()
                .id;
            planner
                .remove_member(&RemoveMember {
                    node: 3,
                    offline: Vec::new(),
                })
                .unwrap();
            let step = Move {
                stream_id,
                number: 1,
                nodes: vec![1, 2],
            };
            if is_abandoned_first {
                planner.add_member(&member(3, true)).unwrap();
                assert_eq!(planner.begin_move(&step), None);
            } else {
                planner.begin_move(&step).unwrap();
                assert!(
                    planner
                        .add_member(&member(3, true))
                        .unwrap_err()
                        .message
                        .contains("given up its side")
                );
            }
        }
    }

    #[test]
    fn a_removal_that_has_ended_is_not_abandoned() {
        let mut planner = planner();
        planner
            .remove_member(&RemoveMember {
                node: 3,
                offline: Vec::new(),
            })
            .unwrap();
        planner.drop_member(3).unwrap();
        assert!(
            planner
                .add_member(&member(3, true))
                .unwrap_err()
                .message
                .contains("removed meanwhile")
        );
    }

    #[test]
    fn the_level_rises_only_for_the_members_that_have_pledged_and_then_keeps_older_nodes_out() {
        let mut planner = planner();
        planner.add_member(&member(4, false)).unwrap();
        let raise = |level, members_version| RaiseLevel {
            level,
            members_version,
        };
        assert_eq!(
            planner.raise_level(&raise(2, 0)).unwrap_err().reason(),
            Reason::Unavailable
        );
        assert_eq!(
            planner.raise_level(&raise(3, 1)).unwrap_err().reason(),
            Reason::Unsupported
        );
        planner.raise_level(&raise(2, 1)).unwrap();
        assert!(
            planner
                .add_member(&member(5, false))
                .unwrap_err()
                .message
                .contains("supports level 1")
        );
        planner
            .add_member(&AddMember {
                supported_level: 2,
                ..member(5, false)
            })
            .unwrap();
        assert_eq!(level(&planner.records.members), Level::TWO);
    }
}
