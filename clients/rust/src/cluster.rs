//! The nodes of the cluster.

use tallystream_proto::{
    Level,
    v1::{cluster_service_client::ClusterServiceClient, *},
};

use crate::{Client, Error, NodeInfo, Result, Upgraded, servers::rpc};

impl Client {
    /// What the first server that answers knows of itself and its cluster.
    pub async fn node_info(&self) -> Result<NodeInfo> {
        rpc!(
            self.servers,
            Harmless,
            ClusterServiceClient::get_node,
            GetNodeRequest::default()
        )
        .await
    }

    /// As [`Self::node_info`], once that server has caught up with the cluster. This needs a quorum.
    pub async fn current_node_info(&self) -> Result<NodeInfo> {
        rpc!(
            self.servers,
            Harmless,
            ClusterServiceClient::get_node,
            GetNodeRequest { current: true }
        )
        .await
    }

    /// Raises the cluster's level to the highest that its nodes support. All of them must be online and support it.
    /// Afterwards no node can go back to a release of a lower level.
    pub async fn upgrade_cluster(&self) -> Result<Upgraded> {
        let node = self.node_info().await?;
        // Such a node does not have the call.
        if Level::from_field(node.supported_level) == Level::ONE {
            return Err(Error::NotApplied(Reason::NodeChangeRefused.because(format!(
                "node {} runs {}, which supports level 1; every node has to run the new release, or be removed",
                node.id, node.version
            ))));
        }
        rpc!(
            self.servers,
            Idempotent,
            ClusterServiceClient::upgrade_cluster,
            UpgradeClusterRequest {}
        )
        .await
    }

    /// Refuses settings that need a higher level than the cluster has. A node of level 1 would drop them in silence.
    pub(crate) async fn check_level_for(&self, config: &StreamConfig) -> Result<()> {
        if config.check_level(Level::ONE).is_err() {
            config.check_level(self.current_node_info().await?.cluster_level())?;
        }
        Ok(())
    }

    /// Takes in the empty node that runs at `peer_address`. [`NodeInfo::rebalancing`] ends when it has its share.
    ///
    /// For a node that is leaving, this abandons its removal.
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
        .await
        .map(drop)
    }

    /// Has a node's replicas moved to the others. It is among [`NodeInfo::members`] until that is done.
    pub async fn remove_node(&self, id: u64) -> Result<()> {
        rpc!(
            self.servers,
            Idempotent,
            ClusterServiceClient::remove_node,
            RemoveNodeRequest { id }
        )
        .await
        .map(drop)
    }
}
