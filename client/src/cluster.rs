//! The nodes of the cluster.

use tallystream_proto::v1::{cluster_service_client::ClusterServiceClient, *};

use crate::{Client, NodeInfo, Result, servers::rpc};

impl Client {
    /// What the first server that answers knows of itself and its cluster.
    pub async fn node_info(&self) -> Result<NodeInfo> {
        rpc!(self.servers, Harmless, ClusterServiceClient::get_node, GetNodeRequest {}).await
    }

    /// Takes in the empty node that runs at `peer_address`. [`NodeInfo::rebalancing`] ends when it has its share.
    pub async fn add_node(&self, id: u64, peer_address: &str) -> Result<()> {
        let request = AddNodeRequest { id, peer_address: peer_address.to_owned() };
        rpc!(self.servers, Idempotent, ClusterServiceClient::add_node, request).await.map(drop)
    }

    /// Has a node's replicas moved to the others. It is among [`NodeInfo::members`] until that is done.
    pub async fn remove_node(&self, id: u64) -> Result<()> {
        rpc!(self.servers, Idempotent, ClusterServiceClient::remove_node, RemoveNodeRequest { id }).await.map(drop)
    }
}
