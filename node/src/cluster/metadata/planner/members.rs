//! The commands that add and remove members, and raise the cluster's level.
//!
//! No change of members can block the others for good. An addition is abandoned by removing the
//! node, and a removal by adding the node again. A dead node can be removed at any time, unless it
//! has the only copy of a stream.

use prost::Message;
use tallystream_core::machine::{Damage, Key};
use tallystream_proto::{
    Level,
    peer::{AddMember, Members, RaiseLevel, RemoveMember, StreamRecord},
    v1::{Error, Reason, StreamConfig},
};

use super::Planner;
use crate::{
    cluster::metadata::{
        members::{
            all_replicas, has_quorum, id_of, ids, is_per_node, leaving, level, listed_nodes,
            staying, up,
        },
        records::{configs, name_of},
        tables::MEMBERS,
    },
    raft::{NodeId, RaftId, Wire},
};

/// The most members that a cluster has: five, with room to replace some.
const MEMBERS_MAX: usize = 7;

fn refusal(message: String) -> Error {
    Reason::NodeChangeRefused.because(message)
}

/// Checks that the `others_up` nodes that are online beside `node` are a majority of `voters`.
fn check_quorum(node: NodeId, others_up: usize, voters: usize) -> Result<(), Error> {
    if 2 * others_up > voters {
        return Ok(());
    }
    Err(refusal(format!(
        "without node {node} the cluster would have no quorum: {others_up} of {voters} nodes \
         would be online"
    )))
}

/// Checks that the release which `node` runs supports the cluster's level.
fn check_supports_level(node: NodeId, supported: Level, members: &Members) -> Result<(), Error> {
    let cluster_level = level(members);
    if supported >= cluster_level {
        return Ok(());
    }
    Err(refusal(format!(
        "node {node} runs a release that supports level {supported}, and the cluster has level \
         {cluster_level}; install the newer release there"
    )))
}

/// Gives each member that has no peer address the one that the asking node has for it.
fn fill_in_addresses(members: &mut Members, add: &AddMember) {
    for member in &mut members.all {
        if member.peer_address.is_empty()
            && let Some(address) = add.addresses.get(&id_of(member).node.0)
        {
            member.peer_address = address.clone();
        }
    }
}

impl Planner {
    /// Adds a node, lets a new incarnation of a member take the place of the old one, or abandons a
    /// member's removal.
    pub fn add_member(&mut self, add: &AddMember) -> Result<(), Error> {
        let new = add.member.clone().unwrap_or_default();
        let node = id_of(&new).node;
        let mut members = self.records.members.clone();
        let position = members
            .all
            .binary_search_by_key(&node, |member| id_of(member).node);

        if let Ok(position) = position
            && members.all[position].id == new.id
        {
            return self.keep_member(members, position);
        }
        if new.is_leaving {
            // The caller meant to keep a member, and that has been removed since. Its data must not
            // come back.
            return Err(refusal(format!(
                "node {node} has been removed meanwhile; add it again, from an empty directory"
            )));
        }
        check_supports_level(node, Level::from_field(add.supported_level), &members)?;

        match position {
            Ok(position) if members.all[position].is_leaving => {
                let message =
                    format!("node {node} is being removed; add it again when that is done");
                return Err(refusal(message));
            }
            Ok(position) => {
                self.check_can_replace(node, add)?;
                members.all[position] = new;
            }
            Err(_) if members.all.len() >= MEMBERS_MAX => {
                let message = format!("a cluster has at most {MEMBERS_MAX} nodes");
                return Err(refusal(message));
            }
            Err(position) => members.all.insert(position, new),
        }

        fill_in_addresses(&mut members, add);
        self.change_members(members);
        Ok(())
    }

    /// Abandons the removal of the member at `position`, if it is leaving.
    fn keep_member(&mut self, mut members: Members, position: usize) -> Result<(), Error> {
        let member = &mut members.all[position];
        if member.is_leaving {
            self.check_can_stay(id_of(member))?;
            member.is_leaving = false;
            self.change_members(members);
        }
        Ok(())
    }

    /// Checks that the cluster can do without the present incarnation of `node`.
    fn check_can_replace(&self, node: NodeId, add: &AddMember) -> Result<(), Error> {
        let members = &self.records.members;
        let offline = listed_nodes(&add.offline);
        let mut others_up = up(members, &offline);
        others_up.retain(|id| id.node != node);

        // If the old incarnation is offline, the cluster has just shown that it has a quorum
        // without it.
        if !offline.contains(&node) {
            check_quorum(node, others_up.len(), members.all.len())?;
        }
        // An empty directory may be a disk that is not mounted, which has the only copy of a
        // stream.
        if !add.is_repair {
            self.check_streams_can_move(node, &others_up)?;
        }
        Ok(())
    }

    /// Begins the removal of a member, by marking it as leaving. The balancer then moves its
    /// replicas away.
    pub fn remove_member(&mut self, remove: &RemoveMember) -> Result<(), Error> {
        let node = NodeId(remove.node);
        let mut members = self.records.members.clone();
        let Some(position) = ids(&members).position(|id| id.node == node) else {
            return Err(Reason::NodeNotFound.because(format!("the cluster has no node {node}")));
        };
        if members.all[position].is_leaving {
            return Ok(());
        }

        let offline = listed_nodes(&remove.offline);
        let up = up(&members, &offline);
        let is_dead = offline.contains(&node);
        if !is_dead {
            self.check_none_leaving()?;
            check_quorum(node, up.len() - 1, members.all.len() - 1)?;
        }
        self.check_streams_can_move(node, &up)?;

        members.all[position].is_leaving = true;
        if is_dead {
            self.keep_needed_leavers(&mut members, &offline);
        } else {
            self.check_enough_stay(&members)?;
        }
        if staying(&members).next().is_none() {
            let message = format!("without node {node} the cluster would have no node left");
            return Err(refusal(message));
        }

        self.change_members(members);
        Ok(())
    }

    /// Checks that no removal is under way.
    fn check_none_leaving(&self) -> Result<(), Error> {
        let Some(RaftId { node, .. }) = leaving(&self.records.members).next() else {
            return Ok(());
        };

        let is_on_node = |record: &&StreamRecord| all_replicas(record).any(|id| id.node == node);
        let obstacle = match self.records.streams().find(is_on_node) {
            Some(record) => format!(", and stream {} has yet to move off it", name_of(record)),
            None => String::new(),
        };
        Err(refusal(format!(
            "node {node} is still being removed{obstacle}; wait for that, or abandon it with \
             `tally cluster add {node} ADDR`"
        )))
    }

    /// Checks that the nodes which stay among `members` are enough for every stream.
    fn check_enough_stay(&self, members: &Members) -> Result<(), Error> {
        let left = staying(members).count();
        let needs_more =
            |config: &&StreamConfig| config.num_replicas as usize > left && !config.is_per_node();
        let Some(config) = self.records.streams().flat_map(configs).find(needs_more) else {
            return Ok(());
        };

        let nodes = if left == 1 { "node" } else { "nodes" };
        Err(refusal(format!(
            "stream {} has {} replicas, and only {left} {nodes} would be left; add a node or \
             lower its replicas first",
            config.name, config.num_replicas
        )))
    }

    /// Abandons the removal of live nodes, as far as too few would stay among `members` otherwise.
    ///
    /// Such a node may have been allowed to leave because another, which is dead now, was expected
    /// to stay.
    fn keep_needed_leavers(&self, members: &mut Members, offline: &[NodeId]) {
        for position in 0..members.all.len() {
            let member = &members.all[position];
            let id = id_of(member);
            if !member.is_leaving || offline.contains(&id.node) {
                continue;
            }

            let are_too_few =
                staying(members).next().is_none() || self.check_enough_stay(members).is_err();
            if are_too_few && self.check_can_stay(id).is_ok() {
                members.all[position].is_leaving = false;
            }
        }
    }

    /// Checks that the removal of `leaver` can still be abandoned.
    ///
    /// A node that has stopped contributing to a `per_node` stream cannot start again: it would
    /// begin its portion anew, under the name of the old one. A leaving node gives up such streams
    /// last, so its removal is then nearly done.
    fn check_can_stay(&self, leaver: RaftId) -> Result<(), Error> {
        let is_given_up = |record: &&StreamRecord| {
            is_per_node(record) && record.moves > 0 && !record.replicas.contains(&leaver.encoded())
        };
        let Some(record) = self.records.streams().find(is_given_up) else {
            return Ok(());
        };

        Err(refusal(format!(
            "node {} may have given up its portions in stream {}, which cannot be undone; let its \
             removal finish, and add it again from an empty directory",
            leaver.node,
            name_of(record)
        )))
    }

    /// Checks that each stream on `node` has a quorum among the nodes that are `up`, which it needs
    /// in order to move.
    fn check_streams_can_move(&self, node: NodeId, up: &[RaftId]) -> Result<(), Error> {
        let is_stuck = |record: &&StreamRecord| {
            let is_on_node = all_replicas(record).any(|id| id.node == node);
            !is_per_node(record) && is_on_node && !has_quorum(record, up)
        };
        let Some(record) = self.records.streams().find(is_stuck) else {
            return Ok(());
        };

        let name = name_of(record);
        Err(refusal(format!(
            "stream {name} has no quorum without the data of node {node}; bring its replicas \
             back, or give it up with `tally stream rm --force {name}`"
        )))
    }

    /// Ends the removal of `node`. Gives `None` and does nothing if it is not leaving, or still has
    /// a replica.
    pub fn drop_member(&mut self, node: NodeId) -> Option<()> {
        let mut members = self.records.members.clone();
        let position = members
            .all
            .iter()
            .position(|member| member.is_leaving && id_of(member).node == node)?;
        let has_replica = self
            .records
            .streams()
            .flat_map(all_replicas)
            .any(|id| id.node == node);
        if has_replica {
            return None;
        }

        members.all.remove(position);
        self.change_members(members);
        Some(())
    }

    /// Raises the cluster's level. The caller has made all members pledge to it.
    pub fn raise_level(&mut self, raise: &RaiseLevel) -> Result<(), Error> {
        let mut members = self.records.members.clone();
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

        members.version += 1;
        members.level = wanted.to_field();
        self.save_members(members);
        Ok(())
    }

    /// Records that the streams are spread evenly, unless the members have changed since `version`.
    pub fn mark_even(&mut self, version: u64) {
        let mut members = self.records.members.clone();
        if members.version == version {
            members.is_uneven = false;
            self.save_members(members);
        }
    }

    /// Stores a new version of the members, over which the streams have yet to be spread.
    fn change_members(&mut self, mut members: Members) {
        members.version += 1;
        members.is_uneven = true;
        self.save_members(members);
        self.renew_lost_streams(&[]);
    }

    fn save_members(&mut self, members: Members) {
        let row = members.encode_to_vec().into();
        self.changes.set(Key::from_slice(&[MEMBERS]), Some(row));
        self.records.members = members;
    }
}
