//! The calls between nodes that concern no one group. `api/grpc/peers.rs` receives them.

use std::time::Duration;

use anyhow::{Context, anyhow};
use tallystream_core::machine::Damage;
use tallystream_proto::{
    Level,
    peer::{
        Identity, NodeReport, Nothing, PledgeRequest, RejoinRequest, ReportRequest,
        node_service_client::NodeServiceClient, node_service_server::NodeService,
    },
    v1::{Error, Reason},
};
use tokio::time::timeout;
use tonic::{Code, Response, Status};

use super::{Membership, identity::raise_format};
use crate::raft::{NodeId, transport::Connector};

const CALL_WAIT: Duration = Duration::from_secs(2);
impl Membership {
    /// Writes `level` to this node's data directory.
    pub fn own_pledge(&self, level: Level) -> Result<(), Error> {
        let router = &self.router;
        if level > Level::LATEST {
            return Err(Damage::unknown(format!("level {level}")).into_refusal());
        }
        let saved = self
            .identity
            .change(|identity| raise_format(identity, level));
        if saved.map_err(|error| Reason::Unavailable.because(error.to_string()))? {
            tracing::info!(
                "the data directory has format {level} now, and needs a release that supports \
                 that level"
            );
        }
        router.groups.levels.raise_pledged(level);
        Ok(())
    }

    /// Has `node`, which may be this one, write `level` to its data directory. An error says why it
    /// may not have.
    pub async fn pledge(&self, node: NodeId, level: Level) -> anyhow::Result<()> {
        let router = &self.router;
        if node == router.groups.me.node {
            return Ok(self.own_pledge(level)?);
        }
        let call = async {
            let dialer = router
                .groups
                .peers
                .get(node)
                .context("it is no member")?
                .dialer
                .clone();
            let request = dialer.request(PledgeRequest {
                level: level.number(),
            })?;
            let answer = NodeServiceClient::new(dialer.channel().await?)
                .pledge(request)
                .await;
            answer
                .map(drop)
                .map_err(|status| anyhow!("{}: {}", status.code(), status.message()))
        };
        timeout(CALL_WAIT, call)
            .await
            .context("it does not answer")?
    }

    /// This node's report, once its catalog has reached `catalog_index`.
    pub async fn own_report(&self, catalog_index: u64) -> NodeReport {
        let router = &self.router;
        drop(
            router
                .catalog
                .clone()
                .wait_for(|catalog| catalog.index >= Some(catalog_index))
                .await,
        );
        // With the commit on its disk, it goes by that after a crash too. If this fails, the node
        // stops.
        let _ = router.groups.storage.wal.sync().await;
        let led = router
            .groups
            .all()
            .into_iter()
            .filter(|group| group.known_leader() == Some(router.groups.me.node));
        NodeReport {
            leads: led.map(|group| group.id).collect(),
            is_stopping: router.groups.is_retiring(),
        }
    }

    /// The report of `node`, which may be this one, once its catalog has reached `catalog_index`.
    pub async fn report_of(&self, node: NodeId, catalog_index: u64) -> Option<NodeReport> {
        let router = &self.router;
        let call = async {
            if node == router.groups.me.node {
                return Some(self.own_report(catalog_index).await);
            }
            let dialer = router.groups.peers.get(node)?.dialer.clone();
            let request = dialer.request(ReportRequest { catalog_index }).ok()?;
            Some(
                NodeServiceClient::new(dialer.channel().await.ok()?)
                    .report(request)
                    .await
                    .ok()?
                    .into_inner(),
            )
        };
        timeout(CALL_WAIT, call).await.ok()?
    }
}

#[derive(Debug, thiserror::Error)]
pub enum NoHello {
    #[error("{0}")]
    Silent(String),
    #[error(
        "{0} is not a peer port: --peers lists the --peer-listen addresses, not the --listen ones"
    )]
    NoPeerPort(String),
}

pub async fn hello(connector: &Connector, address: &str) -> Result<Identity, NoHello> {
    let call = async {
        anyhow::Ok(
            NodeServiceClient::new(connector.connect(address).await?)
                .hello(Nothing {})
                .await?,
        )
    };
    let answer = timeout(CALL_WAIT, call)
        .await
        .map_err(|_| NoHello::Silent("no answer".to_owned()))?;
    answer.map(Response::into_inner).map_err(|error| {
        match error.downcast_ref::<Status>().map(Status::code) {
            Some(Code::Unimplemented) => NoHello::NoPeerPort(address.to_owned()),
            _ => NoHello::Silent(error.root_cause().to_string()),
        }
    })
}

/// Asks the member at `address` to give this empty node its old place. An error says why it has
/// not.
pub async fn rejoin(connector: &Connector, address: &str, node: NodeId) -> Result<(), String> {
    let call = async {
        Some(
            NodeServiceClient::new(connector.connect(address).await.ok()?)
                .rejoin(RejoinRequest { node })
                .await,
        )
    };
    let answer = timeout(2 * CALL_WAIT, call).await.ok().flatten();
    let refusal = |status| Error::from_status(&status).map(|error| error.message);
    answer
        .map_or(Err(None), |answer| answer.map(drop).map_err(refusal))
        .map_err(|refusal| refusal.unwrap_or_else(|| format!("{address} does not answer")))
}
