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

/// `listed` is the node's `--peers`. It has a `membership` once it is in a cluster.
pub fn describe(
    identity: Identity,
    listed: &BTreeMap<NodeId, String>,
    membership: Option<&Membership>,
) -> GetNodeResponse {
    let own = Release::own();
    let mut about = GetNodeResponse {
        id: identity.id.unwrap_or_default().node,
        cluster_name: identity.cluster_name,
        version: own.version,
        supported_level: own.level.number(),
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
        .map(|it| describe_member(membership, &catalog, it, &present, &wanted))
        .collect();
    about.metadata_leader = metadata.known_leader().unwrap_or(0);
    about.moving_streams = catalog.moving.len() as u32;
    about.rebalancing = about.moving_streams > 0
        || catalog.members.version != stored.version
        || about
            .members
            .iter()
            .any(|member| member.state() != MemberState::Active)
        || catalog.members.is_uneven && about.members.iter().all(|member| member.online)
        || !moves::next_moves_in(&catalog, &offline).is_empty();
    about
}

/// Completes `about` with the nodes in `--peers`, which are all that a node knows of before it is
/// in a cluster.
fn describe_unjoined(about: GetNodeResponse, listed: &BTreeMap<NodeId, String>) -> GetNodeResponse {
    let describe = |(&id, address): (&NodeId, &String)| {
        let is_me = id == about.id;
        let state = MemberState::Joining.into();
        let member = Member {
            id,
            peer_address: address.clone(),
            online: is_me,
            state,
            ..Member::default()
        };
        with_release(member, is_me.then(Release::own))
    };
    let members = listed.iter().map(describe).collect();
    GetNodeResponse {
        members,
        rebalancing: true,
        ..about
    }
}

/// `present` and `wanted` are shapes of the metadata group.
fn describe_member(
    membership: &Membership,
    catalog: &Catalog,
    record: &MemberRecord,
    present: &Shape,
    wanted: &Shape,
) -> Member {
    let id = members::id_of(record);
    let online = membership.router.offline([id.node]).is_empty();
    let is_voter = present.voters.contains(&id);
    // A learner whose vote is being withheld has joined as far as it can.
    let stays_learner = online && present.learners.contains(&id) && wanted.learners.contains(&id);
    let state = match (record.is_leaving, is_voter || stays_learner) {
        (true, _) => MemberState::Leaving,
        (false, true) => MemberState::Active,
        (false, false) => MemberState::Joining,
    };
    let hosts = catalog.records().flat_map(members::hosts);
    let member = Member {
        id: id.node,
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
