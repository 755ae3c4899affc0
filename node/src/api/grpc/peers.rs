//! The peer port: Raft's traffic, the bus's relay, and the calls between nodes that concern no one
//! group.

use std::{sync::Arc, time::Duration};

use tallystream_proto::{
    Level,
    peer::{
        Identity, NodeReport, Nothing, PledgeRequest, RejoinRequest, ReportRequest,
        node_service_server::{NodeService, NodeServiceServer},
    },
};
use tonic::{Request, Response, Status, service::Routes};

use crate::{
    raft::transport::PeerServer,
    service::{Node, RelayServer},
};

const LEADER_WAIT: Duration = Duration::from_secs(1);

/// All that the peer port serves. It has to answer before the node is in a cluster.
pub fn routes(node: &Arc<Node>) -> Routes {
    Routes::new(NodeServiceServer::new(NodeServer(Arc::clone(node))))
        .add_service(PeerServer::service(Arc::clone(&node.gate)))
        .add_service(RelayServer::service(
            Arc::clone(&node.bus),
            Arc::clone(&node.gate),
        ))
}

struct NodeServer(Arc<Node>);

#[tonic::async_trait]
impl NodeService for NodeServer {
    async fn hello(&self, _: Request<Nothing>) -> Result<Response<Identity>, Status> {
        Ok(self.0.identity.get().into())
    }

    async fn rejoin(&self, request: Request<RejoinRequest>) -> Result<Response<Nothing>, Status> {
        let service = self.0.own_service(LEADER_WAIT).await?;
        service.rejoin(request.into_inner().node).await?;
        Ok(Nothing {}.into())
    }

    async fn report(
        &self,
        request: Request<ReportRequest>,
    ) -> Result<Response<NodeReport>, Status> {
        let (_, request) = self.0.gate.admit(request)?;
        let service = self.0.formed(LEADER_WAIT).await;
        Ok(service
            .membership()
            .own_report(request.catalog_index)
            .await
            .into())
    }

    async fn pledge(&self, request: Request<PledgeRequest>) -> Result<Response<Nothing>, Status> {
        let (_, request) = self.0.gate.admit(request)?;
        let service = self.0.formed(LEADER_WAIT).await;
        service
            .membership()
            .own_pledge(Level::from_field(request.level))?;
        Ok(Nothing {}.into())
    }
}
