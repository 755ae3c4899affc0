//! Raising the cluster's level.
//!
//! It takes three steps. All members are checked first, so that a refused upgrade leaves each free
//! to go back to its old release. Then each member pledges: it writes the new format to its data
//! directory, which an older build refuses. Only then does the metadata record the level, provided
//! that the members are still those who pledged.

use futures_util::future::try_join_all;
use tallystream_proto::{
    Level,
    peer::RaiseLevel,
    v1::{Error, Reason, Right, UpgradeClusterRequest, UpgradeClusterResponse},
};

use crate::{
    cluster::{Catalog, metadata::members},
    raft::NodeId,
    service::{Service, unfinished},
};

impl Service {
    pub async fn upgrade_cluster(
        &self,
        _: UpgradeClusterRequest,
    ) -> Result<UpgradeClusterResponse, Error> {
        self.caller.check_everywhere(Right::Admin)?;
        let catalog = self.refresh().await?;
        let nodes: Vec<_> = members::ids(&catalog.members).map(|id| id.node).collect();

        // If only some nodes have a newer release, the operator means its level, and has missed the
        // others.
        let supported = nodes
            .iter()
            .filter_map(|node| self.membership().release_of(*node))
            .map(|release| release.level);
        let level = supported.max().unwrap_or(Level::LATEST);
        let response = UpgradeClusterResponse {
            level: level.number(),
            previous_level: catalog.level().number(),
        };
        if level == catalog.level() {
            return Ok(response);
        }

        self.check_all_support(&catalog, &nodes, level).await?;
        try_join_all(nodes.iter().map(|node| self.pledge_to(level, *node))).await?;
        let raise = RaiseLevel {
            level: level.number(),
            members_version: catalog.members.version,
        };
        self.change_metadata(raise).await?;

        // The caller's next write should find the level in force, whichever node leads its stream.
        let raised = self.refresh().await.map_err(unfinished)?;
        self.spread(&raised).await;
        Ok(response)
    }

    /// Checks that each of `nodes` is online, and runs a release that supports `level`.
    async fn check_all_support(
        &self,
        catalog: &Catalog,
        nodes: &[NodeId],
        level: Level,
    ) -> Result<(), Error> {
        // A node that hangs keeps its connections for a while, so each is asked.
        let offline = self.spread(catalog).await;

        let mut obstacles = Vec::new();
        for node in nodes {
            match self.membership().release_of(*node) {
                Some(release) if !offline.contains(node) => {
                    if release.level < level {
                        obstacles.push(format!(
                            "node {node} runs {}, which supports level {}",
                            release.version, release.level
                        ));
                    }
                }
                _ => obstacles.push(format!("node {node} is offline")),
            }
        }
        if obstacles.is_empty() {
            return Ok(());
        }

        Err(Reason::NodeChangeRefused.because(format!(
            "the cluster cannot go to level {level}: {}; every node has to run the new release, \
             or be removed",
            obstacles.join(", and ")
        )))
    }

    /// Has `node` pledge to support `level`.
    async fn pledge_to(&self, level: Level, node: NodeId) -> Result<(), Error> {
        self.membership()
            .pledge(node, level)
            .await
            .map_err(|cause| {
                Reason::Unavailable.because(format!(
                    "node {node} did not confirm level {level} ({cause:#}), so the level is \
                     unchanged; other nodes may have taken its format already, and cannot go back \
                     to an older release"
                ))
            })
    }
}
