//! The peer port: Raft's traffic, the bus's relay, and the calls between nodes that concern no one
//! group.

use std::{sync::Arc, time::Duration};

use tallystream_proto::{
    Level,
    peer::{
        Identity, Load, NodeReport, Nothing, PledgeRequest, RejoinRequest, ReportRequest,
        node_service_server::{NodeService, NodeServiceServer},
    },
};
use tonic::{Request, Response, Status, service::Routes};

use crate::{
    raft::{NodeId, transport::PeerServer},
    service::{Node, RelayServer},
    storage::LogIndex,
};

/// How long a peer's call waits for a leader.
const LEADER_WAIT: Duration = Duration::from_secs(1);

/// All that the peer port serves. It has to answer before the node is in a cluster.
pub fn routes(node: &Arc<Node>) -> Routes {
    let node_calls = NodeServiceServer::new(NodeServer {
        node: Arc::clone(node),
    });
    let raft = PeerServer::service(Arc::clone(&node.gate));
    let relay = RelayServer::service(Arc::clone(&node.bus), Arc::clone(&node.gate));
    Routes::new(node_calls).add_service(raft).add_service(relay)
}

/// Receives the calls that concern no one group.
struct NodeServer {
    node: Arc<Node>,
}

#[tonic::async_trait]
impl NodeService for NodeServer {
    async fn hello(&self, _: Request<Nothing>) -> Result<Response<Identity>, Status> {
        Ok(self.node.identity.get().into())
    }

    async fn rejoin(&self, request: Request<RejoinRequest>) -> Result<Response<Nothing>, Status> {
        let service = self.node.trusted_service(LEADER_WAIT).await?;
        service.rejoin(NodeId(request.into_inner().node)).await?;
        Ok(Nothing {}.into())
    }

    async fn report(
        &self,
        request: Request<ReportRequest>,
    ) -> Result<Response<NodeReport>, Status> {
        let (_, request) = self.node.gate.admit(request)?;
        let service = self.node.wait_for_service(LEADER_WAIT).await;
        let report = service
            .membership()
            .local_report(LogIndex(request.catalog_index))
            .await;
        Ok(report.into())
    }

    async fn get_load(&self, request: Request<Nothing>) -> Result<Response<Load>, Status> {
        self.node.gate.admit(request)?;
        Ok(self.node.load().into())
    }

    async fn pledge(&self, request: Request<PledgeRequest>) -> Result<Response<Nothing>, Status> {
        let (_, request) = self.node.gate.admit(request)?;
        let service = self.node.wait_for_service(LEADER_WAIT).await;
        let level = Level::from_field(request.level);
        service.membership().pledge_locally(level)?;
        Ok(Nothing {}.into())
    }
}
