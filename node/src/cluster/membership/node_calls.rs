//! The calls between nodes that concern no one group. `api/grpc/peers.rs` receives them.

use std::time::Duration;

use anyhow::{Context, anyhow};
use tallystream_core::machine::Damage;
use tallystream_proto::{
    Level,
    peer::{
        Identity, Load, NodeReport, Nothing, PledgeRequest, RejoinRequest, ReportRequest,
        node_service_client::NodeServiceClient,
    },
    v1::{Error, Reason},
};
use tokio::time::timeout;
use tonic::{Code, Request, Status, transport::Channel};

use super::{Membership, identity::raise_format};
use crate::{
    raft::{NodeId, transport::Connector},
    storage::LogIndex,
};

/// How long a node waits for another to answer, including the time to connect.
const CALL_WAIT: Duration = Duration::from_secs(2);

impl Membership {
    /// Connects to the member `node`, and makes `message` a request that names it as its target.
    async fn prepare_call<M>(
        &self,
        node: NodeId,
        message: M,
    ) -> anyhow::Result<(NodeServiceClient<Channel>, Request<M>)> {
        let peers = &self.router.groups.peers;
        let dialer = peers.get(node).context("it is no member")?.dialer.clone();
        let request = dialer.request(message)?;
        Ok((NodeServiceClient::new(dialer.channel().await?), request))
    }

    /// Makes this node's pledge to `level`, by writing that to its data directory.
    pub fn pledge_locally(&self, level: Level) -> Result<(), Error> {
        if level > Level::LATEST {
            return Err(Damage::unknown(format!("level {level}")).into_refusal());
        }

        let is_raised = self
            .identity
            .change(|identity| raise_format(identity, level))
            .map_err(|error| Reason::Unavailable.because(error.to_string()))?;
        if is_raised {
            tracing::info!(
                "the data directory has format {level} now, and needs a release that supports \
                 that level"
            );
        }

        self.router.groups.levels.raise_pledged(level);
        Ok(())
    }

    /// Has `node`, which may be this one, pledge to `level`. An error says why it may not have.
    pub async fn pledge(&self, node: NodeId, level: Level) -> anyhow::Result<()> {
        let groups = &self.router.groups;
        if node == groups.me.node {
            return Ok(self.pledge_locally(level)?);
        }

        let call = async {
            let message = PledgeRequest {
                level: level.number(),
            };
            let (mut client, request) = self.prepare_call(node, message).await?;
            match client.pledge(request).await {
                Ok(_) => Ok(()),
                Err(status) => Err(anyhow!("{}: {}", status.code(), status.message())),
            }
        };
        timeout(CALL_WAIT, call)
            .await
            .context("it does not answer")?
    }

    /// Says which groups this node leads and whether it is stopping, once its catalog has reached
    /// `catalog_index`.
    pub async fn local_report(&self, catalog_index: LogIndex) -> NodeReport {
        let groups = &self.router.groups;
        let mut catalogs = self.router.catalog.clone();
        let caught_up = catalogs.wait_for(|catalog| catalog.index >= Some(catalog_index));
        drop(caught_up.await);

        // With the commit on its disk, the node goes by that catalog after a crash too. If the sync
        // fails, the node stops.
        let _ = groups.storage.wal.sync().await;

        let leads = groups
            .all()
            .into_iter()
            .filter(|group| group.known_leader() == Some(groups.me.node))
            .map(|group| group.id.0)
            .collect();
        NodeReport {
            leads,
            is_stopping: groups.is_retiring(),
        }
    }

    /// The report of `node`, which may be this one, once its catalog has reached `catalog_index`.
    /// Gives `None` if it does not come in time.
    pub async fn report_of(&self, node: NodeId, catalog_index: LogIndex) -> Option<NodeReport> {
        let groups = &self.router.groups;
        let call = async {
            if node == groups.me.node {
                return Some(self.local_report(catalog_index).await);
            }

            let message = ReportRequest {
                catalog_index: catalog_index.0,
            };
            let (mut client, request) = self.prepare_call(node, message).await.ok()?;
            let response = client.report(request).await.ok()?;
            Some(response.into_inner())
        };
        timeout(CALL_WAIT, call).await.ok()?
    }

    /// The load of another member, or `None` if it does not answer in time.
    pub async fn load_of(&self, node: NodeId) -> Option<Load> {
        let call = async {
            let (mut client, request) = self.prepare_call(node, Nothing {}).await.ok()?;
            Some(client.get_load(request).await.ok()?.into_inner())
        };
        timeout(CALL_WAIT, call).await.ok()?
    }
}

/// Why [`hello`] has given no identity.
#[derive(Debug, thiserror::Error)]
pub enum NoHello {
    /// No node has answered, for this cause. One may still come up there.
    #[error("{0}")]
    Silent(String),
    /// A gRPC server has answered at this address, but it does not know the call.
    #[error(
        "{0} is not a peer port: --peers lists the --peer-listen addresses, not the --listen ones"
    )]
    NoPeerPort(String),
}

/// Asks the node at `address` for its identity. Neither node has to be in a cluster.
pub async fn hello(connector: &Connector, address: &str) -> Result<Identity, NoHello> {
    let call = async {
        let mut client = NodeServiceClient::new(connector.connect(address).await?);
        let response = client.hello(Nothing {}).await?;
        anyhow::Ok(response.into_inner())
    };
    let Ok(answer) = timeout(CALL_WAIT, call).await else {
        return Err(NoHello::Silent("no answer".to_owned()));
    };

    answer.map_err(|error| {
        let code = error.downcast_ref::<Status>().map(Status::code);
        match code {
            Some(Code::Unimplemented) => NoHello::NoPeerPort(address.to_owned()),
            _ => NoHello::Silent(error.root_cause().to_string()),
        }
    })
}

/// Asks the member at `address` to give this empty node its old place. An error says why it has
/// not.
pub async fn rejoin(connector: &Connector, address: &str, node: NodeId) -> Result<(), String> {
    let call = async {
        let mut client = NodeServiceClient::new(connector.connect(address).await.ok()?);
        Some(client.rejoin(RejoinRequest { node: node.0 }).await)
    };

    let refusal = match timeout(2 * CALL_WAIT, call).await {
        Ok(Some(Ok(_))) => return Ok(()),
        Ok(Some(Err(status))) => Error::from_status(&status),
        Ok(None) | Err(_) => None,
    };
    match refusal {
        Some(error) => Err(error.message),
        None => Err(format!("{address} does not answer")),
    }
}
