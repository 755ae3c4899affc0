//! The groups that run on this node.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use futures_util::future::join_all;
use parking_lot::RwLock;
use tallystream_core::machine::Rules;
use tallystream_proto::peer::Vote;
use tokio::{sync::watch, task::AbortHandle};

use super::{
    Group, Levels, RaftId, Wire, compaction,
    parking::{
        Stirred, {self},
    },
    rounds::Rounds,
    transport::Peers,
};
use crate::{
    budget::Pool,
    environment::Environment,
    storage::{GroupId, Storage, StorageError},
};

/// The commands that wait for all groups together.
const QUEUED_BYTES_MAX: usize = 128 << 20;

pub struct Groups {
    pub me: RaftId,
    pub storage: Storage,
    pub(super) memory: Storage,
    /// The generation of each replica that had voted before this node started.
    earlier: BTreeMap<GroupId, u64>,
    pub peers: Arc<Peers>,
    pub levels: Arc<Levels>,
    running: RwLock<BTreeMap<GroupId, Arc<Group>>>,
    pub rounds: Rounds,
    pub(super) stirred: Stirred,
    pub(super) queues: Pool,
    changes: watch::Sender<()>,
    compactions: [AbortHandle; 2],
    is_retiring: AtomicBool,
}

impl Groups {
    pub fn new(me: RaftId, storage: Storage, memory: Storage, peers: Arc<Peers>) -> Arc<Self> {
        let generation_in = |id| Some((id, storage.wal.vote(id)?.leader?.stay));
        let earlier = storage
            .groups()
            .into_iter()
            .filter_map(generation_in)
            .collect();
        Arc::new_cyclic(|groups| {
            let compactions = [&storage, &memory]
                .map(|it| tokio::spawn(compaction::run(groups.clone(), it.clone())).abort_handle());
            let life = storage.env.random().u64(1..);
            tokio::spawn(parking::run(groups.clone(), life));
            Self {
                me,
                storage,
                memory,
                earlier,
                peers,
                levels: Arc::default(),
                running: RwLock::default(),
                rounds: Rounds::default(),
                stirred: Stirred::default(),
                queues: Pool::new(QUEUED_BYTES_MAX),
                changes: watch::Sender::new(()),
                compactions,
                is_retiring: false.into(),
            }
        })
    }

    pub fn env(&self) -> &Environment {
        &self.storage.env
    }

    pub fn get(&self, id: GroupId) -> Option<Arc<Group>> {
        self.running.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Group>> {
        self.running.read().values().cloned().collect()
    }

    /// Changes when a group has been started or removed.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.changes.subscribe()
    }

    /// Starts this node's replica `generation` of a group that began with `founders`, of which the
    /// first should lead.
    pub async fn start(
        &self,
        id: GroupId,
        generation: u64,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
    ) -> anyhow::Result<Arc<Group>> {
        self.start_on(
            &self.storage,
            id,
            RaftId {
                generation,
                ..self.me
            },
            founders,
            rules,
        )
        .await
    }

    /// As [`Self::start`], for a replica that ends with the process. All that it leaves on disk is
    /// a vote for itself, by which the node's next life knows not to start it again: it would
    /// have forgotten its real votes.
    pub async fn start_in_memory(
        &self,
        id: GroupId,
        generation: u64,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
    ) -> anyhow::Result<Arc<Group>> {
        let me = RaftId {
            generation,
            ..self.me
        };
        self.storage.wal.save_vote(
            id,
            Vote {
                leader: Some(me.encoded()),
                ..Vote::default()
            },
        );
        self.storage.wal.sync().await?;
        self.start_on(&self.memory, id, me, founders, rules).await
    }

    /// Whether the replica `generation` of a group in memory has ended with an earlier life of this
    /// node.
    pub fn has_lost(&self, id: GroupId, generation: u64) -> bool {
        self.earlier
            .get(&id)
            .is_some_and(|earlier| *earlier >= generation)
    }

    async fn start_on(
        &self,
        storage: &Storage,
        id: GroupId,
        me: RaftId,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
    ) -> anyhow::Result<Arc<Group>> {
        let group = Group::start(id, me, founders, rules, storage.clone(), self).await?;
        let group = Arc::new(group);
        self.running.write().insert(id, Arc::clone(&group));
        self.stirred.note();
        self.changes.send_replace(());
        Ok(group)
    }

    /// Stops a group, if it runs, and deletes what it has stored.
    pub async fn remove(&self, id: GroupId) -> Result<(), StorageError> {
        let group = self.running.write().remove(&id);
        self.changes.send_replace(());
        if let Some(group) = group {
            group.stop().await;
            if group.storage.space.is_memory() {
                self.memory.remove_group(id).await?;
            }
        }
        self.storage.remove_group(id).await
    }

    pub fn is_retiring(&self) -> bool {
        self.is_retiring.load(Ordering::Relaxed)
    }

    /// Hands every group that this node leads to another.
    pub async fn retire(&self) {
        self.is_retiring.store(true, Ordering::Relaxed);
        let handed_over = join_all(self.all().iter().map(|group| group.retire())).await;
        let count = handed_over
            .iter()
            .filter(|handed_over| **handed_over)
            .count();
        if count > 0 {
            tracing::info!(
                "handed over the lead of {count} of {} groups",
                handed_over.len()
            );
        }
    }

    /// Stops all groups, and leaves a checkpoint of each so that the next start has nothing to
    /// replay.
    pub async fn stop(&self) -> Result<(), StorageError> {
        let groups = std::mem::take(&mut *self.running.write());
        join_all(groups.values().map(|group| group.stop())).await;
        self.compactions.iter().for_each(AbortHandle::abort);
        self.storage.space.stop_waiting();
        self.storage
            .store
            .checkpoint_all()
            .await
            .or_else(|error| error.is_lack_of_room().then_some(()).ok_or(error))
    }
}
