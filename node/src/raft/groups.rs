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
    group::{Activity, Shared},
    pulse,
    rounds::Rounds,
    transport::Peers,
};
use crate::{
    budget::Pool,
    environment::Environment,
    storage::{GroupId, Storage, StorageError},
};

/// The memory for the unanswered commands of all groups together.
const QUEUED_BYTES_MAX: usize = 128 << 20;

/// The replicas that run on this node, and what they share.
pub struct Groups {
    /// The id of this node.
    pub me: RaftId,
    /// The log and the rows of the groups that are stored on disk.
    pub storage: Storage,
    /// The log and the rows of the groups that are stored in memory.
    pub(super) memory: Storage,
    /// The generation in each vote that was on disk when this node started.
    earlier_generations: BTreeMap<GroupId, u64>,
    pub peers: Arc<Peers>,
    pub levels: Arc<Levels>,
    running: RwLock<BTreeMap<GroupId, Arc<Group>>>,
    pub rounds: Rounds,
    pub(super) activity: Activity,
    queue_memory: Pool,
    changes: watch::Sender<()>,
    /// The tasks that compact `storage` and `memory`.
    compactions: [AbortHandle; 2],
    is_retiring: AtomicBool,
}

impl Groups {
    /// Starts the tasks that serve all groups. No group runs yet.
    pub fn new(me: RaftId, storage: Storage, memory: Storage, peers: Arc<Peers>) -> Arc<Self> {
        let mut earlier_generations = BTreeMap::new();
        for id in storage.groups() {
            if let Some(vote) = storage.wal.vote(id)
                && let Some(voted_for) = vote.leader
            {
                earlier_generations.insert(id, voted_for.stay);
            }
        }

        Arc::new_cyclic(|groups| {
            let compactions = [
                tokio::spawn(compaction::run(groups.clone(), storage.clone())).abort_handle(),
                tokio::spawn(compaction::run(groups.clone(), memory.clone())).abort_handle(),
            ];
            let life = storage.env.random().u64(1..);
            tokio::spawn(pulse::run(groups.clone(), life));

            Self {
                me,
                storage,
                memory,
                earlier_generations,
                peers,
                levels: Arc::default(),
                running: RwLock::default(),
                rounds: Rounds::default(),
                activity: Activity::default(),
                queue_memory: Pool::new(QUEUED_BYTES_MAX),
                changes: watch::Sender::new(()),
                compactions,
                is_retiring: AtomicBool::new(false),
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

    /// Gives a receiver that is notified when a group has been started or removed.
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
        let me = RaftId {
            generation,
            ..self.me
        };
        self.start_on(&self.storage, id, me, founders, rules).await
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
        let vote = Vote {
            leader: Some(me.encoded()),
            ..Vote::default()
        };
        self.storage.wal.save_vote(id, vote);
        self.storage.wal.sync().await?;

        self.start_on(&self.memory, id, me, founders, rules).await
    }

    /// Whether the replica `generation` of a group in memory has ended with an earlier life of this
    /// node.
    pub fn has_lost_replica(&self, id: GroupId, generation: u64) -> bool {
        let earlier = self.earlier_generations.get(&id);
        earlier.is_some_and(|earlier| *earlier >= generation)
    }

    async fn start_on(
        &self,
        storage: &Storage,
        id: GroupId,
        me: RaftId,
        founders: &[RaftId],
        rules: Arc<dyn Rules>,
    ) -> anyhow::Result<Arc<Group>> {
        let shared = Shared {
            env: self.env(),
            peers: &self.peers,
            levels: &self.levels,
            rounds: &self.rounds,
            activity: &self.activity,
            queue_memory: &self.queue_memory,
        };
        let group = Group::start(id, me, founders, rules, storage.clone(), &shared).await?;
        let group = Arc::new(group);

        self.running.write().insert(id, Arc::clone(&group));
        self.activity.note();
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

    /// Whether [`Self::retire`] has been called.
    pub fn is_retiring(&self) -> bool {
        self.is_retiring.load(Ordering::Relaxed)
    }

    /// Hands every group that this node leads to another node, and stands for no more elections.
    pub async fn retire(&self) {
        self.is_retiring.store(true, Ordering::Relaxed);
        let results = join_all(self.all().iter().map(|group| group.retire())).await;

        let total = results.len();
        let count = results
            .into_iter()
            .filter(|&has_handed_over| has_handed_over)
            .count();
        if count > 0 {
            tracing::info!("handed over the lead of {count} of {total} groups");
        }
    }

    /// Stops all groups, and leaves a checkpoint of each so that the next start has nothing to
    /// replay.
    pub async fn stop(&self) -> Result<(), StorageError> {
        let groups = std::mem::take(&mut *self.running.write());
        join_all(groups.values().map(|group| group.stop())).await;
        for compaction in &self.compactions {
            compaction.abort();
        }

        self.storage.space.stop_waiting();
        match self.storage.store.checkpoint_all().await {
            Err(error) if error.is_disk_full() => Ok(()),
            result => result,
        }
    }
}
