//! A running node, as its front ends see it.
//!
//! The ports are open before the node is in a cluster, and while it stops. So a front end holds a
//! [`Node`], and asks that for a [`Service`] when a call comes. The `server` folder drives it.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use parking_lot::Mutex;
use tallystream_proto::{
    peer::Identity,
    v1::{Error, GetNodeResponse, Reason},
};
use tokio::{sync::SetOnce, time::timeout};

use super::{
    Bus, Service,
    rights::{self, Caller},
};
use crate::{
    cluster::{
        membership::{self, identity::OwnIdentity},
        status,
    },
    raft::{NodeId, transport::PeerGate},
    storage::{Directory, Storage},
};

/// How long a readiness check waits for the metadata group's quorum.
const READY_WAIT: Duration = Duration::from_millis(500);

/// The settings of a node that its service needs.
#[derive(Clone)]
pub struct NodeSettings {
    pub id: NodeId,
    /// Peer addresses, this node's included.
    pub peers: BTreeMap<NodeId, String>,
    /// The hash of the admin token. With `None`, no caller is asked for a token.
    pub admin_token: Option<Vec<u8>>,
    /// Where other nodes should send NATS clients for this one. Empty if it has no such port.
    pub nats_address: String,
}

/// The parts of a node that exist from its start, whether or not it is in a cluster.
pub struct Node {
    pub settings: NodeSettings,
    pub dir: Arc<dyn Directory>,
    pub storage: Storage,
    pub identity: Arc<OwnIdentity>,
    pub gate: Arc<PeerGate>,
    pub bus: Arc<Bus>,
    /// Why the node is in no cluster yet.
    pub not_ready_reason: Mutex<Option<String>>,
    /// The service with every right. It is set once the node is in a cluster.
    pub(super) service: SetOnce<Service>,
    stopping: SetOnce<()>,
}

/// Counts a denial, and gives the error for a caller without a valid token.
fn turn_away(why: &str) -> Error {
    crate::metrics::DENIALS.inc();
    Reason::Unauthenticated.because(why)
}

impl Node {
    pub fn new(
        settings: NodeSettings,
        dir: Arc<dyn Directory>,
        storage: Storage,
        identity: OwnIdentity,
    ) -> Self {
        Self {
            bus: Arc::new(Bus::new(
                settings.id,
                settings.nats_address.clone(),
                storage.env.clone(),
            )),
            settings,
            dir,
            storage,
            identity: Arc::new(identity),
            gate: Arc::default(),
            not_ready_reason: Mutex::default(),
            service: SetOnce::new(),
            stopping: SetOnce::new(),
        }
    }

    /// Lets calls through from now on.
    pub fn begin_serving(&self, service: Service) {
        let _ = self.service.set(service);
    }

    /// The cluster as this node sees it. It needs no quorum.
    pub fn describe(&self) -> GetNodeResponse {
        let membership = self.service.get().map(Service::membership);
        status::describe(self.identity.get(), &self.settings.peers, membership)
    }

    /// Returns once this node knows that it is no member any more.
    pub async fn removed(&self) {
        let is_removed =
            |identity: &Identity| identity.cluster_id != 0 && !membership::is_member(identity);
        drop(self.identity.subscribe().wait_for(is_removed).await);
    }

    pub fn asks_for_tokens(&self) -> bool {
        self.settings.admin_token.is_some()
    }

    /// Finds out who has `secret`.
    pub async fn identify(
        &self,
        secret: Option<&str>,
        patience: Duration,
    ) -> Result<Caller, Error> {
        let Some(admin_hash) = &self.settings.admin_token else {
            return Ok(Caller::Trusted);
        };
        let hash = rights::hash(secret.ok_or_else(|| turn_away("this node asks for a token"))?);
        if hash == *admin_hash {
            return Ok(Caller::admin(&hash));
        }

        let service = self.trusted_service(patience).await?;
        // What the node knew when it stopped may have tokens that have been revoked since.
        timeout(patience, service.membership().first_check())
            .await
            .map_err(|_| self.is_starting())?;
        let mut token = service.catalog().tokens.get(&hash[..]).cloned();
        if token.is_none() {
            token = service.refresh().await?.tokens.get(&hash[..]).cloned();
        }
        token
            .map(Caller::Holder)
            .ok_or_else(|| turn_away("the token is unknown, or revoked"))
    }

    /// The service for a client that has shown `secret`. Each of its steps may wait `patience` for
    /// a leader.
    pub async fn service(
        &self,
        secret: Option<&str>,
        patience: Duration,
    ) -> Result<Service, Error> {
        let caller = self.identify(secret, patience).await?;
        Ok(Service {
            caller,
            ..self.trusted_service(patience).await?
        })
    }

    /// The service with every right.
    pub async fn trusted_service(&self, patience: Duration) -> Result<Service, Error> {
        let id = self.settings.id;
        if self.is_retired() {
            return Err(Reason::Unavailable.because(format!("node {id} is stopping")));
        }
        if let Ok(service) = timeout(patience, self.wait_for_service(patience)).await {
            return Ok(service);
        }
        Err(match &*self.not_ready_reason.lock() {
            None => self.is_starting(),
            Some(why) => Reason::Unavailable.because(format!("node {id} is in no cluster: {why}")),
        })
    }

    fn is_starting(&self) -> Error {
        Reason::Unavailable.because(format!("node {} is starting", self.settings.id))
    }

    /// The service with every right, for a front end's own work. It waits for as long as the
    /// cluster takes to form.
    pub async fn wait_for_service(&self, patience: Duration) -> Service {
        self.service.wait().await.with_patience(patience)
    }

    /// Succeeds if this node can reach a quorum, and knows of all streams.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.trusted_service(READY_WAIT).await?.refresh().await?;
        Ok(())
    }

    /// Passes on all leadership, and then turns away new calls. Those under way are still served.
    pub async fn retire(&self) {
        if let Some(groups) = self.gate.groups.get() {
            groups.retire().await;
        }
        let _ = self.stopping.set(());
    }

    pub fn is_retired(&self) -> bool {
        self.stopping.initialized()
    }

    /// Returns once the node turns away new calls.
    pub async fn retired(&self) {
        self.stopping.wait().await;
    }
}
