//! Keeps a node's knowledge of the members current, in its data directory and in its connections.
//!
//! That is kept apart from the metadata, since a node needs the addresses before it can catch up with that.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use futures_util::future::join_all;
use tallystream_proto::peer::{Identity, MemberRecord, Members};
use tokio::time::{sleep, timeout};

use crate::service::Node;
use super::Router;
use self::identity::raise_format;
use super::metadata::members;
use self::node_calls::hello;
use crate::raft::NodeId;

/// A node checks this often that the metadata still reaches it, and waits as long for the answer.
const CHECK_INTERVAL: Duration = Duration::from_secs(1);
const ASK_WAIT: Duration = Duration::from_millis(500);

pub fn address_of<'a>(member: &'a MemberRecord, listed: &'a BTreeMap<NodeId, String>) -> &'a str {
    listed.get(&members::id_of(member).node).unwrap_or(&member.peer_address)
}

pub fn is_member(identity: &Identity) -> bool {
    identity.members.iter().flat_map(|members| &members.all).any(|member| member.id == identity.id)
}

pub fn connect(router: &Router, members: &Members) {
    let others = members.all.iter().filter(|member| members::id_of(member).node != router.groups.me.node);
    router
        .groups
        .peers
        .set(others.map(|member| (members::id_of(member), address_of(member, &router.listed).to_owned())));
    router.metadata.set_replicas(members::ids(members).map(|id| id.node));
    router.groups.levels.raise_cluster(members::level(members));
}

impl Node {
    pub async fn follow_members(&self, router: &Router) -> anyhow::Result<()> {
        let mut catalogs = router.catalog.clone();
        loop {
            let catalog = Arc::clone(&catalogs.borrow_and_update());
            self.adopt(router, &catalog.members)?;
            catalogs.changed().await?;
        }
    }

    /// A node that has been removed gets no more of the metadata, and so has to ask what has become of it.
    pub async fn check_membership(&self, router: &Router) -> anyhow::Result<()> {
        loop {
            let is_reached = router.refresh(CHECK_INTERVAL).await.is_ok();
            let _ = self.has_tried_refresh.set(());
            if !is_reached {
                self.ask_peers(router).await?;
            }
            sleep(CHECK_INTERVAL).await;
        }
    }

    /// Takes up the latest members that any peer knows of.
    pub async fn ask_peers(&self, router: &Router) -> anyhow::Result<()> {
        let (peers, known) = (&router.groups.peers, router.groups.peers.all().borrow().clone());
        let answers = known.values().map(|peer| timeout(ASK_WAIT, hello(&peers.connector, &peer.dialer.address)));
        let mut others = join_all(answers)
            .await
            .into_iter()
            .flatten()
            .flatten()
            .filter(|other| other.cluster_id == peers.cluster_id);
        others.try_for_each(|other| self.adopt(router, &other.members.unwrap_or_default()))
    }

    fn adopt(&self, router: &Router, members: &Members) -> anyhow::Result<()> {
        let is_new = self.identity.change(|identity| {
            if identity.members.as_ref().is_none_or(|known| known.version < members.version) {
                identity.members = Some(members.clone());
                raise_format(identity, members::level(members));
            }
        })?;
        if !is_new {
            return Ok(());
        }
        connect(router, members);
        let nodes = members.all.iter().map(|member| {
            format!("{}{}", members::id_of(member).node, if member.is_leaving { " (leaving)" } else { "" })
        });
        let nodes = nodes.collect::<Vec<_>>().join(", ");
        tracing::info!("the cluster has the nodes {nodes}, and level {}", members::level(members));
        Ok(())
    }
}
