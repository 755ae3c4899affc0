//! The life of one node: it opens its directory, joins its cluster, serves, and stops.

use std::{collections::BTreeMap, path::PathBuf, sync::Arc, time::Duration};

use anyhow::Context;
use parking_lot::Mutex;
use tallystream_core::stream::new_index;
use tallystream_proto::{
    Level,
    peer::{Identity, Members},
    v1::{Error, Reason},
};
use tokio::{
    sync::{SetOnce, watch},
    time::timeout,
};
use tonic::service::Routes;

use super::Bus;
use crate::cluster::METADATA_GROUP;
use super::Service;
use super::rights;
use super::rights::Caller;
use super::rights::Token;
use super::bus::RelayServer;
use super::bus::keep_relaying;
use crate::cluster::membership::formation;
use crate::cluster::membership::identity;
use crate::cluster::membership::identity::OwnIdentity;
use crate::cluster::membership;
use crate::cluster::metadata::MetadataRules;
use crate::cluster::metadata::members;
use crate::cluster::placement::mover;
use crate::cluster::membership::node_calls::NodeServer;
use crate::cluster::placement::replicas;
use crate::cluster::routing::router::Route;
use crate::cluster::routing::router::Router;
use crate::cluster::placement::balancer;
use crate::raft::Groups;
use crate::raft::NodeId;
use crate::raft::RaftId;
use crate::raft::transport::Connector;
use crate::raft::transport::Door;
use crate::raft::transport::PeerServer;
use crate::raft::transport::Peers;
use crate::storage::DataDir;
use crate::storage::Halt;
use crate::storage::Sizes;
use crate::storage::Storage;
use crate::storage::StorageError;

/// How long a readiness check waits for the metadata group's quorum.
const READY_WAIT: Duration = Duration::from_millis(500);

#[derive(Clone)]
pub struct Settings {
    pub id: NodeId,
    pub data_dir: PathBuf,
    /// `None` keeps the name that the directory has.
    pub cluster_name: Option<String>,
    /// Peer addresses, this node's included.
    pub peers: BTreeMap<NodeId, String>,
    pub connector: Connector,
    /// The hash of the admin token. With `None`, no caller is asked for a token.
    pub admin_token: Option<Vec<u8>>,
    pub sizes: Sizes,
    pub scrub_interval: Duration,
    /// Where other nodes should send NATS clients for this one. Empty if it has no such port.
    pub nats_address: String,
}

pub struct Node {
    pub settings: Settings,
    pub dir: Arc<DataDir>,
    pub storage: Storage,
    memory: Storage,
    pub identity: Arc<OwnIdentity>,
    /// Why it is in no cluster yet.
    hindrance: Mutex<Option<String>>,
    pub door: Arc<Door>,
    pub router: SetOnce<Arc<Router>>,
    pub has_tried_refresh: SetOnce<()>,
    bus: Arc<Bus>,
    stopping: SetOnce<()>,
}

fn turn_away(why: &str) -> Error {
    crate::metrics::DENIALS.inc();
    Reason::Unauthenticated.because(why)
}

impl Node {
    /// Recovers what is in `dir`. This blocks.
    pub fn open(settings: Settings, dir: Arc<DataDir>) -> anyhow::Result<Self> {
        let open = || {
            let identity = identity::at_start(&dir, &settings)?;
            anyhow::Ok((dir.open(&identity, settings.sizes, Halt::default(), new_index)?, identity))
        };
        let (storage, identity) =
            open().with_context(|| format!("cannot start from {}", settings.data_dir.display()))?;
        Ok(Self {
            bus: Arc::new(Bus::new(settings.id, settings.nats_address.clone())),
            identity: Arc::new(OwnIdentity::new(Arc::clone(&dir), identity)),
            settings,
            dir,
            memory: storage.beside_in_memory().inspect_err(|_| storage.close())?,
            storage,
            hindrance: Mutex::default(),
            has_tried_refresh: SetOnce::new(),
            door: Arc::default(),
            router: SetOnce::new(),
            stopping: SetOnce::new(),
        })
    }

    /// What the peer port has to serve, from before [`Self::run`] is called.
    pub fn peer_services(self: &Arc<Self>) -> Routes {
        Routes::new(NodeServer::service(Arc::clone(self)))
            .add_service(PeerServer::service(Arc::clone(&self.door)))
            .add_service(RelayServer::service(Arc::clone(&self.bus), Arc::clone(&self.door)))
    }

    /// Joins the cluster and takes part in it. It returns only when the node cannot go on.
    pub async fn run(&self) -> anyhow::Error {
        tokio::select! {
            biased;
            reason = self.storage.halt.raised() => reason.into(),
            Err(error) = self.take_part() => self.storage.halt.reason().map_or(error, |reason| reason.clone().into()),
        }
    }

    pub fn identity(&self) -> Identity {
        self.identity.get()
    }

    async fn take_part(&self) -> anyhow::Result<()> {
        let Settings { peers: listed, connector, .. } = &self.settings;
        if self.identity().cluster_id == 0 {
            let former = formation::Former::of(&self.settings.data_dir);
            let forming =
                formation::form(self.identity(), listed, &former, connector, &self.door.is_sought, &self.hindrance);
            let member = forming.await?;
            self.identity.change(|identity| *identity = member)?;
            *self.hindrance.lock() = None;
        }
        let identity = self.identity();
        let me = RaftId::from(identity.id.unwrap_or_default());
        let founders = Members { level: identity.founding_level, ..members::founding(&identity.founders) };
        let groups = Groups::new(
            me,
            self.storage.clone(),
            self.memory.clone(),
            Arc::new(Peers::new(identity.cluster_id, connector.clone())),
        );
        groups.levels.raise_pledged(Level::from_field(identity.format));
        let (catalog, catalogs) = watch::channel(Arc::default());
        let router = Arc::new(Router {
            groups: Arc::clone(&groups),
            catalog: catalogs,
            metadata: Arc::new(Route::new(METADATA_GROUP, "")),
            bus: Arc::clone(&self.bus),
            identity: Arc::clone(&self.identity),
            cluster_name: identity.cluster_name.clone(),
            listed: listed.clone(),
        });
        membership::connect(&router, &identity.members.clone().unwrap_or_default());
        let _ = self.door.groups.set(Arc::clone(&groups));
        let rules = Arc::new(MetadataRules::new(founders.clone()));
        let metadata = groups.start(METADATA_GROUP, 0, &Vec::from_iter(members::ids(&founders)), rules.clone()).await?;
        let _ = self.router.set(Arc::clone(&router));
        tokio::try_join!(
            replicas::follow_metadata(&groups, &rules, &metadata, &catalog),
            async {
                // A node that was removed while it was down must not take writes in `per_node` mode, even briefly.
                self.ask_peers(&router).await?;
                if !membership::is_member(&self.identity()) {
                    return Ok(());
                }
                replicas::follow_catalog(&router, &metadata, &identity).await
            },
            replicas::finish_edits(&router, &metadata),
            replicas::report_losses(&router),
            self.follow_members(&router),
            self.check_membership(&router),
            self.scrub(&router),
            mover::run(&router, &metadata),
            balancer::run(&router, &metadata),
            keep_relaying(&self.bus, &groups.peers),
        )
        .map(drop)
    }

    /// Returns once this node knows that it is no member any more.
    pub async fn removed(&self) {
        let is_removed = |identity: &Identity| identity.cluster_id != 0 && !membership::is_member(identity);
        drop(self.identity.subscribe().wait_for(is_removed).await);
    }

    pub fn asks_for_tokens(&self) -> bool {
        self.settings.admin_token.is_some()
    }

    /// Finds out who has `secret`.
    pub async fn identify(&self, secret: Option<&str>, patience: Duration) -> Result<Caller, Error> {
        let Some(admin) = &self.settings.admin_token else { return Ok(Caller::Trusted) };
        let hash = rights::hash(secret.ok_or_else(|| turn_away("this node asks for a token"))?);
        if hash == *admin {
            return Ok(Caller::Holder(Token::admin(&hash)));
        }
        let service = self.own_service(patience).await?;
        // What the node knew when it stopped may have tokens that have been revoked since.
        let starting = |_| Reason::Unavailable.because(format!("node {} is starting", self.settings.id));
        timeout(patience, self.has_tried_refresh.wait()).await.map_err(starting)?;
        let known = service.catalog().tokens.get(&hash[..]).cloned();
        let token = if known.is_some() { known } else { service.refresh().await?.tokens.get(&hash[..]).cloned() };
        token.map(Caller::Holder).ok_or_else(|| turn_away("the token is unknown, or revoked"))
    }

    /// The service for a client that has shown `secret`. Each of its steps may wait `patience` for a leader.
    pub async fn service(&self, secret: Option<&str>, patience: Duration) -> Result<Service, Error> {
        let caller = self.identify(secret, patience).await?;
        Ok(self.own_service(patience).await?.serving(caller))
    }

    /// The service with every right.
    pub async fn own_service(&self, patience: Duration) -> Result<Service, Error> {
        let id = self.settings.id;
        if self.is_retired() {
            return Err(Reason::Unavailable.because(format!("node {id} is stopping")));
        }
        if let Ok(router) = timeout(patience, self.router.wait()).await {
            return Ok(Service::new(Arc::clone(router), patience));
        }
        Err(Reason::Unavailable.because(match &*self.hindrance.lock() {
            None => format!("node {id} is starting"),
            Some(why) => format!("node {id} is in no cluster: {why}"),
        }))
    }

    /// The service with every right, for a front end's own work. It waits for as long as the cluster takes to form.
    pub async fn formed(&self, patience: Duration) -> Service {
        Service::new(Arc::clone(self.router.wait().await), patience)
    }

    /// Succeeds if this node can reach a quorum, and knows of all streams.
    pub async fn check_ready(&self) -> Result<(), Error> {
        self.own_service(READY_WAIT).await?.refresh().await.map(drop)
    }

    /// Passes on all leadership, and then turns away new calls. Those under way are still served.
    pub async fn retire(&self) {
        if let Some(groups) = self.door.groups.get() {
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

    /// Closes the files as they are, once none of the node's tasks runs any more. This blocks.
    pub fn abandon(&self) {
        self.storage.halt.raise(&StorageError::Stopped);
        self.memory.close();
        self.storage.close();
    }

    /// Stops the groups and closes the files. The future of [`Self::run`] must have been dropped.
    pub async fn close(&self) -> anyhow::Result<()> {
        if let Some(groups) = self.door.groups.get() {
            groups.stop().await?;
        }
        let both = [self.memory.clone(), self.storage.clone()];
        Ok(tokio::task::spawn_blocking(move || both.iter().for_each(Storage::close)).await?)
    }
}
