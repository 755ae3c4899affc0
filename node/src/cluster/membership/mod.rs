//! Keeps a node's knowledge of the members current, in its data directory and in its connections.
//!
//! That is kept apart from the metadata, since a node needs the addresses before it can catch up
//! with that.

pub mod formation;
pub mod identity;
pub mod node_calls;
pub mod voters;

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tallystream_proto::peer::{Identity, MemberRecord, Members};
use tokio::{
    sync::SetOnce,
    time::{sleep, timeout},
};

use self::{identity::raise_format, node_calls::hello};
use super::{Router, metadata::members};
use crate::raft::{NodeId, Release};

/// A node checks this often that the metadata still reaches it, and waits as long for the answer.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const ASK_WAIT: Duration = Duration::from_millis(500);

pub fn address_of<'a>(member: &'a MemberRecord, listed: &'a BTreeMap<NodeId, String>) -> &'a str {
    listed
        .get(&members::id_of(member).node)
        .unwrap_or(&member.peer_address)
}

pub fn is_member(identity: &Identity) -> bool {
    identity
        .members
        .iter()
        .flat_map(|members| &members.all)
        .any(|member| member.id == identity.id)
}

/// This node's view of the members, once it is in a cluster.
pub struct Membership {
    pub router: Arc<Router>,
    pub identity: Arc<identity::OwnIdentity>,
    /// The addresses in `--peers`, which go before those in the metadata.
    pub listed: BTreeMap<NodeId, String>,
    has_checked: SetOnce<()>,
}

impl Membership {
    /// Begins to connect to the members that `identity` knows of.
    pub fn new(
        router: Arc<Router>,
        identity: Arc<identity::OwnIdentity>,
        listed: BTreeMap<NodeId, String>,
    ) -> Self {
        let members = identity.get().members.unwrap_or_default();
        let membership = Self {
            router,
            identity,
            listed,
            has_checked: SetOnce::new(),
        };
        membership.connect(&members);
        membership
    }

    fn connect(&self, members: &Members) {
        let groups = &self.router.groups;
        let others = members
            .all
            .iter()
            .filter(|member| members::id_of(member).node != groups.me.node);
        groups.peers.set(others.map(|member| {
            (
                members::id_of(member),
                address_of(member, &self.listed).to_owned(),
            )
        }));
        self.router
            .metadata
            .set_replicas(members::ids(members).map(|id| id.node));
        groups.levels.raise_cluster(members::level(members));
    }

    /// The build that `node` ran when this node last reached it.
    pub fn release_of(&self, node: NodeId) -> Option<Release> {
        let groups = &self.router.groups;
        if node == groups.me.node {
            Some(Release::own())
        } else {
            groups.peers.get(node)?.release()
        }
    }

    /// Returns once the node has tried to catch up with the metadata, whether or not it could.
    pub async fn first_check(&self) {
        self.has_checked.wait().await;
    }

    /// Takes up the members of each new catalog.
    pub async fn follow_members(&self) -> anyhow::Result<()> {
        let mut catalogs = self.router.catalog.clone();
        loop {
            let catalog = Arc::clone(&catalogs.borrow_and_update());
            self.adopt(&catalog.members)?;
            catalogs.changed().await?;
        }
    }

    /// A node that has been removed gets no more of the metadata, and so has to ask what has become
    /// of it.
    pub async fn keep_checking(&self) -> anyhow::Result<()> {
        loop {
            let is_reached = self.router.refresh(CHECK_INTERVAL).await.is_ok();
            let _ = self.has_checked.set(());
            if !is_reached {
                self.ask_peers().await?;
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// Takes up the latest members that any peer knows of.
    pub async fn ask_peers(&self) -> anyhow::Result<()> {
        let peers = &self.router.groups.peers;
        let known = peers.all().borrow().clone();
        let answers = known
            .values()
            .map(|peer| timeout(ASK_WAIT, hello(&peers.connector, &peer.dialer.address)));
        let mut others = join_all(answers)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .filter(|other| other.cluster_id == peers.cluster_id);
        others.try_for_each(|other| self.adopt(&other.members.unwrap_or_default()))
    }

    fn adopt(&self, members: &Members) -> anyhow::Result<()> {
        let is_new = self.identity.change(|identity| {
            if identity
                .members
                .as_ref()
                .is_none_or(|known| known.version < members.version)
            {
                identity.members = Some(members.clone());
                raise_format(identity, members::level(members));
            }
        })?;
        if !is_new {
            return Ok(());
        }
        self.connect(members);
        let nodes = members.all.iter().map(|member| {
            format!(
                "{}{}",
                members::id_of(member).node,
                if member.is_leaving { " (leaving)" } else { "" }
            )
        });
        let nodes = nodes.collect::<Vec<_>>().join(", ");
        tracing::info!(
            "the cluster has the nodes {nodes}, and level {}",
            members::level(members)
        );
        Ok(())
    }
}
