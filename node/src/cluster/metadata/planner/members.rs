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
        members::{has_quorum, hosts, id_of, ids, is_per_node, leaving, level, staying, up},
        records::{configs, name_of},
        tables::MEMBERS,
    },
    raft::{NodeId, RaftId, Wire},
};

/// Five, with room to replace some.
const MEMBERS_MAX: usize = 7;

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
    pub fn add_member(&mut self, add: &AddMember) -> Result<(), Error> {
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

    pub fn remove_member(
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
        let Some(config) = self.records.streams().flat_map(configs).find(is_too_wide) else {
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
    pub fn raise_level(&mut self, raise: &RaiseLevel) -> Result<(), Error> {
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

    pub fn drop_member(&mut self, node: NodeId) -> Option<()> {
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

    pub fn mark_even(&mut self, version: u64) -> Option<()> {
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
}
