//! The cluster as this node sees it, for `cluster status`, the dashboard and the metrics. It needs no quorum.

use tallystream_proto::{
    peer::MemberRecord,
    v1::{GetNodeResponse, Member, MemberState},
};

use super::Catalog;
use super::METADATA_GROUP;
use crate::service::Node;
use super::Router;
use super::membership::address_of;
use super::metadata::members;
use super::membership::voters;
use crate::raft::{NodeId, Release, Shape};

impl Router {
    /// The build that `node` ran when this node last reached it.
    pub fn release_of(&self, node: NodeId) -> Option<Release> {
        if node == self.groups.me.node { Some(Release::own()) } else { self.groups.peers.get(node)?.release() }
    }
}

fn with_release(member: Member, release: Option<Release>) -> Member {
    let Some(Release { version, level }) = release else { return member };
    Member { version, supported_level: level.number(), ..member }
}

impl Node {
    pub fn describe(&self) -> GetNodeResponse {
        let identity = self.identity();
        let own = Release::own();
        let mut about = GetNodeResponse {
            id: self.settings.id,
            cluster_name: identity.cluster_name,
            version: own.version,
            supported_level: own.level.number(),
            ..GetNodeResponse::default()
        };
        let Some(stored) = &identity.members else { return self.describe_unjoined(about) };
        let Some(router) = self.router.get() else { return self.describe_unjoined(about) };
        let Some(metadata) = router.groups.get(METADATA_GROUP) else { return self.describe_unjoined(about) };
        let catalog = router.catalog();
        // Either may be ahead: the catalog for a moment after a change, and the identity while the node catches up.
        let members = if catalog.members.version > stored.version { &catalog.members } else { stored };
        let offline = router.offline_members(&catalog);
        let present = metadata.shape();
        let wanted = voters::of_metadata(&catalog, &present, &offline);

        about.level = members::level(members).number();
        about.members = members.all.iter().map(|it| describe_member(router, &catalog, it, &present, &wanted)).collect();
        about.metadata_leader = metadata.known_leader().unwrap_or(0);
        about.moving_streams = catalog.moving.len() as u32;
        about.rebalancing = about.moving_streams > 0
            || catalog.members.version != stored.version
            || about.members.iter().any(|member| member.state() != MemberState::Active)
            || catalog.members.is_uneven && about.members.iter().all(|member| member.online)
            || !catalog.next_moves(&offline).is_empty();
        about
    }

    /// Completes `about` with the nodes in `--peers`, which are all that a node knows of before it is in a cluster.
    fn describe_unjoined(&self, about: GetNodeResponse) -> GetNodeResponse {
        let describe = |(&id, address): (&NodeId, &String)| {
            let is_me = id == self.settings.id;
            let state = MemberState::Joining.into();
            let member = Member { id, peer_address: address.clone(), online: is_me, state, ..Member::default() };
            with_release(member, is_me.then(Release::own))
        };
        let members = self.settings.peers.iter().map(describe).collect();
        GetNodeResponse { members, rebalancing: true, ..about }
    }
}

/// `present` and `wanted` are shapes of the metadata group.
fn describe_member(
    router: &Router,
    catalog: &Catalog,
    record: &MemberRecord,
    present: &Shape,
    wanted: &Shape,
) -> Member {
    let id = members::id_of(record);
    let online = router.offline([id.node]).is_empty();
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
        peer_address: address_of(record, &router.listed).to_owned(),
        online,
        state: state.into(),
        replicas: hosts.filter(|replica| replica.host() == id).count() as u32,
        // A node that has none of the log yet cannot tell who votes.
        is_learner: !is_voter && !present.voters.is_empty(),
        ..Member::default()
    };
    with_release(member, router.release_of(id.node))
}
