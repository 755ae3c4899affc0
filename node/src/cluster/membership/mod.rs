//! Who this node is, how it gets into a cluster, and what it knows of the other members.
//!
//! The metadata decides who the members are. Each node also keeps a copy of them in its
//! [`identity`], because it needs their addresses before it can catch up with the metadata. That
//! copy only ever moves to a higher version, and is on disk before the node acts on it.
//!
//! - [`formation`] takes an empty node into a cluster, by founding or joining it.
//! - [`Membership`] then keeps the copy and the connections current. It learns of changes from the
//!   catalog, or from its peers when the metadata does not reach it.
//! - [`node_calls`] has the calls between nodes that these need, and [`voters`] decides which
//!   members vote on the metadata.
//!
//! Whether a change of members is allowed is for the metadata's rules to say, and moving the
//! replicas afterwards is left to `placement`.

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

/// How long a peer has to say which members it knows of.
const ASK_WAIT: Duration = Duration::from_millis(500);

/// The peer address of `member`. One that is `listed` in `--peers` goes before the recorded one.
pub fn address_of<'a>(member: &'a MemberRecord, listed: &'a BTreeMap<NodeId, String>) -> &'a str {
    listed
        .get(&members::id_of(member).node)
        .unwrap_or(&member.peer_address)
}

/// Whether the node is among the members that it knows of, with its present incarnation.
pub fn is_member(identity: &Identity) -> bool {
    identity
        .members
        .iter()
        .flat_map(|members| &members.all)
        .any(|member| member.id == identity.id)
}

/// Lists `members` like this: `1, 2, 3 (leaving)`.
fn list_for_log(members: &Members) -> String {
    let mut nodes = Vec::new();
    for member in &members.all {
        let node = members::id_of(member).node;
        let note = if member.is_leaving { " (leaving)" } else { "" };
        nodes.push(format!("{node}{note}"));
    }
    nodes.join(", ")
}

/// This node's view of the members, once it is in a cluster.
pub struct Membership {
    pub router: Arc<Router>,
    pub identity: Arc<identity::OwnIdentity>,
    /// The addresses in `--peers`, which go before those in the metadata.
    pub listed: BTreeMap<NodeId, String>,
    /// Set after the first attempt to catch up with the metadata.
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

    /// Makes the connections, the route to the metadata and the level match `members`.
    fn connect(&self, members: &Members) {
        let groups = &self.router.groups;
        let mut others = Vec::new();
        for member in &members.all {
            let id = members::id_of(member);
            if id.node != groups.me.node {
                others.push((id, address_of(member, &self.listed).to_owned()));
            }
        }
        groups.peers.set(others);

        let nodes = members::ids(members).map(|id| id.node);
        self.router.metadata.set_replicas(nodes);
        groups.levels.raise_cluster(members::level(members));
    }

    /// The build that `node` ran when this node last reached it.
    pub fn release_of(&self, node: NodeId) -> Option<Release> {
        let groups = &self.router.groups;
        if node == groups.me.node {
            Some(Release::current())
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

    /// Checks regularly that the metadata reaches this node, and asks the peers if it does not. A
    /// node that has been removed gets no more of the metadata, and learns of its removal this way.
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
        let all_peers = peers.all().borrow().clone();
        let calls = all_peers
            .values()
            .map(|peer| timeout(ASK_WAIT, hello(&peers.connector, &peer.dialer.address)));

        for answer in join_all(calls).await {
            if let Ok(Ok(other)) = answer
                && other.cluster_id == peers.cluster_id
            {
                self.adopt(&other.members.unwrap_or_default())?;
            }
        }
        Ok(())
    }

    /// Stores `members` and connects to them, if they are newer than those that this node has.
    fn adopt(&self, members: &Members) -> anyhow::Result<()> {
        let level = members::level(members);
        let is_new = self.identity.change(|identity| {
            let stored = identity.members.as_ref();
            if stored.is_none_or(|stored| stored.version < members.version) {
                identity.members = Some(members.clone());
                raise_format(identity, level);
            }
        })?;
        if !is_new {
            return Ok(());
        }

        self.connect(members);
        let nodes = list_for_log(members);
        tracing::info!("the cluster has the nodes {nodes}, and level {level}");
        Ok(())
    }
}
