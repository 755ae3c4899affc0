//! One life of a node: it opens its directory, joins its cluster, runs its tasks, and stops.

use std::{sync::Arc, time::Duration};

use anyhow::Context;
use tallystream_core::stream::new_index;
use tallystream_proto::{
    Level,
    peer::{Identity, Members},
};
use tokio::sync::watch;

use super::ServeSettings;
use crate::{
    api::tls::Tls,
    cluster::{
        METADATA_GROUP, Router,
        membership::{
            self, Membership, formation,
            identity::{self, OwnIdentity},
        },
        metadata::{MetadataRules, members},
        placement::{balancer, mover, replicas},
        routing::{catalog, router::Route},
        scrub,
    },
    environment::Environment,
    raft::{
        Group, Groups, RaftId,
        transport::{Connector, Peers},
    },
    service::{Followers, Node, Service, keep_relaying},
    storage::{Directory, Halt, Setup, Storage, StorageError},
};

/// A node, from the opening of its storage until that is closed.
pub struct Life {
    pub node: Arc<Node>,
    /// The log and the state of the streams with memory storage.
    memory: Storage,
    connector: Connector,
    scrub_interval: Duration,
}

impl Life {
    /// Recovers what is in `dir`. This blocks.
    pub fn open(
        settings: &ServeSettings,
        dir: Arc<dyn Directory>,
        env: Environment,
    ) -> anyhow::Result<Self> {
        let connector = Connector::new(&env, settings.tls.as_ref().map(Tls::for_dialing_peers));
        let (identity, storage) = recover(settings, &*dir, env)
            .with_context(|| format!("cannot start from {}", settings.data_dir.display()))?;
        let memory = storage
            .new_memory_storage()
            .inspect_err(|_| storage.close())?;

        let identity = OwnIdentity::new(Arc::clone(&dir), identity);
        let node = Arc::new(Node::new(settings.node.clone(), dir, storage, identity));
        Ok(Self {
            node,
            memory,
            connector,
            scrub_interval: settings.scrub_interval,
        })
    }

    /// Joins the cluster and takes part in it. It returns only when the node cannot go on.
    pub async fn run(&self) -> anyhow::Error {
        let halt = &self.node.storage.halt;
        tokio::select! {
            biased;
            reason = halt.wait() => reason.into(),
            Err(error) = self.take_part() => match halt.reason() {
                Some(reason) => reason.clone().into(),
                None => error,
            },
        }
    }

    /// Waits until a node that is in no cluster yet has founded or joined one.
    async fn find_cluster(&self) -> anyhow::Result<()> {
        let node = &self.node;
        let former = identity::Former::of(&*node.dir);
        let member = formation::form(
            node.identity.get(),
            &node.settings.peers,
            &former,
            &self.connector,
            &node.gate.is_expected,
            &node.not_ready_reason,
            &node.storage.env,
        )
        .await?;

        node.identity.change(|identity| *identity = member)?;
        *node.not_ready_reason.lock() = None;
        Ok(())
    }

    /// Gets into a cluster, starts the metadata group, and runs all background tasks until one
    /// fails.
    async fn take_part(&self) -> anyhow::Result<()> {
        let node = &self.node;
        if node.identity.get().cluster_id == 0 {
            self.find_cluster().await?;
        }
        let identity = node.identity.get();

        let me = RaftId::from(identity.id.unwrap_or_default());
        let peers = Arc::new(Peers::new(identity.cluster_id, self.connector.clone()));
        let groups = Groups::new(me, node.storage.clone(), self.memory.clone(), peers);
        let pledged = Level::from_field(identity.format);
        groups.levels.raise_pledged(pledged);

        let (catalog_sender, catalogs) = watch::channel(Arc::default());
        let router = Arc::new(Router {
            groups: Arc::clone(&groups),
            catalog: catalogs,
            metadata: Arc::new(Route::new(METADATA_GROUP, "")),
        });
        let membership = Arc::new(Membership::new(
            Arc::clone(&router),
            Arc::clone(&node.identity),
            node.settings.peers.clone(),
        ));
        let _ = node.gate.groups.set(Arc::clone(&groups));

        let founding = Members {
            level: identity.founding_level,
            ..members::founding(&identity.founders)
        };
        let founders = Vec::from_iter(members::ids(&founding));
        let rules = Arc::new(MetadataRules::new(founding));
        let metadata = groups
            .start(METADATA_GROUP, 0, &founders, rules.clone())
            .await?;

        let service = Service::new(Arc::clone(&membership), Arc::clone(&node.bus));
        node.begin_serving(service.clone());
        tokio::try_join!(
            catalog::follow_metadata(&groups, &rules, &metadata, &catalog_sender),
            run_replicas(&service, &metadata, &identity),
            service.finish_orphaned_edits(&metadata),
            service.move_dead_letters(),
            service.keep_followers_declared(),
            replicas::report_losses(&router),
            membership.follow_members(),
            membership.keep_checking(),
            scrub::run(&router, &*node.dir, self.scrub_interval),
            mover::run(&router, &metadata),
            balancer::run(&membership, &metadata),
            keep_relaying(&node.bus, &groups.peers),
        )?;
        Ok(())
    }

    /// Closes the files as they are, once none of the node's tasks runs any more. This blocks.
    pub fn abandon(&self) {
        self.node.storage.halt.raise(&StorageError::Stopped);
        self.memory.close();
        self.node.storage.close();
    }

    /// Stops the groups and closes the files. The future of [`Self::run`] must have been dropped.
    pub async fn close(&self) -> anyhow::Result<()> {
        if let Some(groups) = self.node.gate.groups.get() {
            groups.stop().await?;
        }

        let memory = self.memory.clone();
        let storage = self.node.storage.clone();
        let close_both = move || {
            memory.close();
            storage.close();
        };
        Ok(tokio::task::spawn_blocking(close_both).await?)
    }
}

/// Settles the node's identity, and opens its storage.
fn recover(
    settings: &ServeSettings,
    dir: &dyn Directory,
    env: Environment,
) -> anyhow::Result<(Identity, Storage)> {
    let node = &settings.node;
    let identity = identity::at_start(
        dir,
        node.id,
        settings.cluster_name.as_deref(),
        &node.peers,
        &env,
    )?;

    let setup = Setup {
        sizes: settings.sizes,
        halt: Halt::default(),
        new_index,
        env,
    };
    let storage = dir.open(&identity, setup)?;
    Ok((identity, storage))
}

/// Runs this node's replicas, and their feeds, as the catalog asks.
async fn run_replicas(
    service: &Service,
    metadata: &Group,
    identity: &Identity,
) -> anyhow::Result<()> {
    let membership = service.membership();
    // A node that was removed while it was down must not take writes in `per_node` mode, even
    // briefly.
    membership.ask_peers().await?;
    if !membership::is_member(&membership.identity.get()) {
        return Ok(());
    }

    let mut followers = Followers::new(service);
    replicas::follow_catalog(&membership.router, metadata, identity, |catalog| {
        followers.update(catalog)
    })
    .await
}
