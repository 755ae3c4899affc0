//! The calls that describe the cluster, add and remove its nodes, and raise its level.

use tallystream_proto::{
    Level,
    v1::{cluster_service_client::ClusterServiceClient, *},
};

use crate::{Client, Error, NodeInfo, Result, Upgraded, servers::rpc};

impl Client {
    /// Returns what the first server that answers knows of itself and its cluster.
    pub async fn node_info(&self) -> Result<NodeInfo> {
        rpc!(
            self.servers,
            Harmless,
            ClusterServiceClient::get_node,
            GetNodeRequest::default()
        )
        .await
    }

    /// Like [`Self::node_info`], but the server first catches up with the cluster. This needs a
    /// quorum.
    pub async fn current_node_info(&self) -> Result<NodeInfo> {
        rpc!(
            self.servers,
            Harmless,
            ClusterServiceClient::get_node,
            GetNodeRequest { current: true }
        )
        .await
    }

    /// Raises the cluster's level to the highest that its nodes support. All of them must be online
    /// and support it. Afterwards no node can go back to a release of a lower level.
    pub async fn upgrade_cluster(&self) -> Result<Upgraded> {
        let node = self.node_info().await?;
        // A node of level 1 does not have the upgrade call, so the client refuses in its place.
        if Level::from_field(node.supported_level) == Level::ONE {
            let message = format!(
                "node {} runs {}, which supports level 1; \
                 every node has to run the new release, or be removed",
                node.id, node.version
            );
            return Err(Error::NotApplied(
                Reason::NodeChangeRefused.because(message),
            ));
        }

        rpc!(
            self.servers,
            Idempotent,
            ClusterServiceClient::upgrade_cluster,
            UpgradeClusterRequest {}
        )
        .await
    }

    /// Refuses settings that need a higher level than the cluster has. The client has to check
    /// this, because a node of level 1 would silently drop them.
    pub(crate) async fn check_level_for(&self, config: &StreamConfig) -> Result<()> {
        if config.check_level(Level::ONE).is_err() {
            config.check_level(self.servers.level().await?)?;
        }
        Ok(())
    }

    /// Adds the empty node that runs at `peer_address` to the cluster. [`NodeInfo::rebalancing`] is
    /// true until replicas have moved to it.
    ///
    /// If the node is being removed, this abandons the removal.
    pub async fn add_node(&self, id: u64, peer_address: &str) -> Result<()> {
        let request = AddNodeRequest {
            id,
            peer_address: peer_address.to_owned(),
        };
        rpc!(
            self.servers,
            Idempotent,
            ClusterServiceClient::add_node,
            request
        )
        .await?;
        Ok(())
    }

    /// Begins to remove a node, by moving its replicas to the others. The node stays among
    /// [`NodeInfo::members`] until that is done.
    pub async fn remove_node(&self, id: u64) -> Result<()> {
        rpc!(
            self.servers,
            Idempotent,
            ClusterServiceClient::remove_node,
            RemoveNodeRequest { id }
        )
        .await?;
        Ok(())
    }
}
