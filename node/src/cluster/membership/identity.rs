//! Who this node is: its identity, as the data directory stores it and as peers are told it.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::ensure;
use parking_lot::Mutex;
use tallystream_proto::{
    Level,
    peer::{self, Identity},
};
use tokio::sync::watch;

use crate::{
    cluster::{membership, metadata::members},
    environment::Environment,
    raft::NodeId,
    storage::{Directory, StorageError},
};

/// The cluster's name if none was ever given.
const DEFAULT_CLUSTER_NAME: &str = "tally";

/// What the data that a node has set aside says of its earlier lives.
pub struct Former {
    /// Its latest identity as a member that can still be read.
    pub identity: Option<Identity>,
    /// Whether it has set aside data that was, or may have been, a member's.
    pub has_lost_data: bool,
}

impl Former {
    /// Reads what has been set aside in `dir`.
    pub fn of(dir: &dyn Directory) -> Self {
        let mut lives = dir.former_identities();
        lives.retain(|life| life.as_ref().is_none_or(|life| life.cluster_id != 0));
        Self {
            has_lost_data: !lives.is_empty(),
            identity: lives.into_iter().flatten().next_back(),
        }
    }
}

/// The identity with which `dir` starts as the node `id`, given `--cluster-name` and `--peers`.
/// Sets up the directory if it is empty.
pub fn at_start(
    dir: &dyn Directory,
    id: NodeId,
    cluster_name: Option<&str>,
    peers: &BTreeMap<NodeId, String>,
    env: &Environment,
) -> anyhow::Result<Identity> {
    let stored = dir.identity()?;
    let former = Former::of(dir);
    let previous_name = match stored.as_ref().or(former.identity.as_ref()) {
        Some(previous) => previous.cluster_name.as_str(),
        None => DEFAULT_CLUSTER_NAME,
    };
    let incarnation = match stored.as_ref().and_then(|stored| stored.id) {
        Some(stored_id) => stored_id.incarnation,
        None => env.random().u64(..),
    };

    let wanted = Identity {
        id: Some(peer::RaftId {
            node: id.0,
            incarnation,
            stay: 0,
        }),
        cluster_name: cluster_name.unwrap_or(previous_name).to_owned(),
        peers: peers.keys().map(|node| node.0).collect(),
        has_lost_data: former.has_lost_data,
        // Peers take this for the level that the node supports. Storing it keeps an older build
        // from joining in its name. It falls to the cluster's level when the node joins.
        format: Level::LATEST.to_field(),
        ..Identity::default()
    };

    let Some(stored) = stored else {
        dir.set_up(&wanted, env)?;
        return Ok(wanted);
    };
    // Until the cluster has formed, nothing rests on the settings, and a mistake in them can be
    // mended.
    if stored.cluster_id == 0 {
        dir.save_identity(&wanted)?;
        return Ok(wanted);
    }

    check_settings(&stored, &wanted, peers)?;
    Ok(stored)
}

/// Checks that the member whose directory has the identity `stored` can start with the settings
/// that `wanted` and `peers` come from.
fn check_settings(
    stored: &Identity,
    wanted: &Identity,
    peers: &BTreeMap<NodeId, String>,
) -> anyhow::Result<()> {
    let node = stored.id.unwrap_or_default().node;
    let id = wanted.id.unwrap_or_default().node;
    ensure!(node == id, "it belongs to node {node}, but --id is {id}");
    ensure!(
        stored.cluster_name == wanted.cluster_name,
        "it belongs to the cluster {:?}, but --cluster-name is {:?}",
        stored.cluster_name,
        wanted.cluster_name
    );
    ensure!(
        membership::is_member(stored),
        "it belongs to a node that has been removed from its cluster, or replaced; start from an \
         empty directory"
    );

    let members = stored.members.clone().unwrap_or_default();
    let has_address = |member| !membership::address_of(member, peers).is_empty();
    ensure!(
        members.all.len() == 1 || members.all.iter().all(has_address),
        "it belongs to a cluster of the nodes {:?}, but --peers lists {:?}",
        members::ids(&members).map(|id| id.node).collect::<Vec<_>>(),
        wanted.peers
    );
    Ok(())
}

/// The identity of the running node. Peers copy it only once it is durable here.
pub struct OwnIdentity {
    dir: Arc<dyn Directory>,
    current: watch::Sender<Identity>,
    /// Held during a change, so that no change undoes another.
    changing: Mutex<()>,
}

impl OwnIdentity {
    pub fn new(dir: Arc<dyn Directory>, stored: Identity) -> Self {
        Self {
            dir,
            current: watch::Sender::new(stored),
            changing: Mutex::default(),
        }
    }

    pub fn get(&self) -> Identity {
        self.current.borrow().clone()
    }

    /// Follows the changes of the identity.
    pub fn subscribe(&self) -> watch::Receiver<Identity> {
        self.current.subscribe()
    }

    /// Applies `change` to the identity and stores the result. Says whether anything changed.
    pub fn change(&self, change: impl FnOnce(&mut Identity)) -> Result<bool, StorageError> {
        let _changing = self.changing.lock();
        let mut identity = self.get();
        change(&mut identity);
        if identity == *self.current.borrow() {
            return Ok(false);
        }

        self.dir.save_identity(&identity)?;
        self.current.send_replace(identity);
        Ok(true)
    }
}

/// Raises the format of the directory to `level`, unless it is there already.
pub fn raise_format(identity: &mut Identity, level: Level) {
    identity.format = identity.format.max(level.to_field());
}
