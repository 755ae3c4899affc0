//! The cluster as this node sees it, for `cluster status`, the dashboard and the metrics. It needs
//! no quorum.

use std::collections::BTreeMap;

use tallystream_proto::{
    peer::{Identity, MemberRecord},
    v1::{GetNodeResponse, Member, MemberState},
};

use super::{
    Catalog, METADATA_GROUP,
    membership::{Membership, address_of, voters},
    metadata::members,
    placement::moves,
};
use crate::raft::{NodeId, Release, Shape};

/// Adds to `member` the version and the level of its release, if that is known.
fn with_release(member: Member, release: Option<Release>) -> Member {
    let Some(Release { version, level }) = release else {
        return member;
    };
    Member {
        version,
        supported_level: level.number(),
        ..member
    }
}

/// Describes this node and its cluster. `listed` is the node's `--peers`. It has a `membership`
/// once it is in a cluster.
pub fn describe(
    identity: Identity,
    listed: &BTreeMap<NodeId, String>,
    membership: Option<&Membership>,
) -> GetNodeResponse {
    let release = Release::current();
    let mut about = GetNodeResponse {
        id: identity.id.unwrap_or_default().node,
        cluster_name: identity.cluster_name,
        version: release.version,
        supported_level: release.level.number(),
        ..GetNodeResponse::default()
    };

    let (Some(stored), Some(membership)) = (&identity.members, membership) else {
        return describe_unjoined(about, listed);
    };
    let router = &membership.router;
    let Some(metadata) = router.groups.get(METADATA_GROUP) else {
        return describe_unjoined(about, listed);
    };

    let catalog = router.catalog();
    // Either may be ahead: the catalog for a moment after a change, and the identity while the node
    // catches up.
    let members = if catalog.members.version > stored.version {
        &catalog.members
    } else {
        stored
    };
    let offline = router.offline_members(&catalog);
    let present = metadata.shape();
    let wanted = voters::of_metadata(&catalog, &present, &offline);

    about.level = members::level(members).number();
    about.members = members
        .all
        .iter()
        .map(|record| describe_member(membership, &catalog, record, &present, &wanted))
        .collect();
    about.metadata_leader = metadata.known_leader().unwrap_or_default().0;
    about.moving_streams = catalog.moving.len() as u32;
    about.rebalancing = catalog.members.version != stored.version
        || is_rebalancing(&about.members, &catalog, &offline);
    about
}

/// Whether any member is joining or leaving, or any replica is moving or about to.
fn is_rebalancing(members: &[Member], catalog: &Catalog, offline: &[NodeId]) -> bool {
    let all_active = members
        .iter()
        .all(|member| member.state() == MemberState::Active);
    let all_online = members.iter().all(|member| member.online);
    let is_evening = catalog.members.is_uneven && all_online;

    !catalog.moving.is_empty()
        || !all_active
        || is_evening
        || !moves::next_moves_in(catalog, offline).is_empty()
}

/// Completes `about` with the nodes in `--peers`, which are all that a node knows of before it is
/// in a cluster.
fn describe_unjoined(
    mut about: GetNodeResponse,
    listed: &BTreeMap<NodeId, String>,
) -> GetNodeResponse {
    for (&id, address) in listed {
        let is_me = id == NodeId(about.id);
        let member = Member {
            id: id.0,
            peer_address: address.clone(),
            online: is_me,
            state: MemberState::Joining.into(),
            ..Member::default()
        };
        let release = is_me.then(Release::current);
        about.members.push(with_release(member, release));
    }
    about.rebalancing = true;
    about
}

/// Describes one member. `present` is the shape that the metadata group has, and `wanted` the one
/// that it should take next.
fn describe_member(
    membership: &Membership,
    catalog: &Catalog,
    record: &MemberRecord,
    present: &Shape,
    wanted: &Shape,
) -> Member {
    let id = members::id_of(record);
    let online = membership.router.is_online(id.node);
    let is_voter = present.voters.contains(&id);
    // A learner whose vote is being withheld has joined as far as it can.
    let stays_learner = online && present.learners.contains(&id) && wanted.learners.contains(&id);
    let state = if record.is_leaving {
        MemberState::Leaving
    } else if is_voter || stays_learner {
        MemberState::Active
    } else {
        MemberState::Joining
    };

    let hosts = catalog.records().flat_map(members::all_replicas);
    let member = Member {
        id: id.node.0,
        peer_address: address_of(record, &membership.listed).to_owned(),
        online,
        state: state.into(),
        replicas: hosts.filter(|replica| replica.host() == id).count() as u32,
        // A node that has none of the log yet cannot tell who votes.
        is_learner: !is_voter && !present.voters.is_empty(),
        ..Member::default()
    };
    with_release(member, membership.release_of(id.node))
}
