//! The state of all groups: opening it, finding a group in it, and handing jobs to its writer.

use std::{
    collections::BTreeMap,
    path::{Path, PathBuf},
    sync::{Arc, mpsc},
};

use parking_lot::Mutex;
use tokio::sync::oneshot;

use super::{
    backend::{Backend, Mark, Prefix, mark_key},
    buffer::Buffer,
    group_state::index_of,
    writer::{Job, Writer},
};
use crate::{
    environment::WorkerHandle,
    storage::{
        GroupId, GroupState, Halt, LogIndex, Setup, Space, StorageError, Wal,
        sled::{
            files,
            rows::{OWNER_KEY, Sled},
        },
    },
};

/// Up to this size, all rows are checked before the node starts. A larger state is left to the
/// scrub.
const CHECKED_AT_START_BYTES_MAX: u64 = 32 << 20;

/// What a backend holds when the store starts.
#[derive(Default)]
pub(in crate::storage) struct StoredContents {
    marks: Vec<(GroupId, Mark)>,
    /// Every generation that has rows, whether or not a mark refers to it.
    generations: Vec<Prefix>,
}

/// The state of all groups on one backend.
pub struct Store {
    backend: Arc<dyn Backend>,
    buffer: Arc<Buffer>,
    pub(in crate::storage) setup: Setup,
    groups: Mutex<BTreeMap<GroupId, Arc<GroupState>>>,
    /// `None` once the store is closed. The writer ends when this sender has gone.
    jobs: Mutex<Option<mpsc::Sender<Job>>>,
    writer: Box<dyn WorkerHandle>,
}

impl Store {
    /// Makes an empty state in `path`, which belongs to `owner`.
    pub(in crate::storage) fn create(path: &Path, owner: u64) -> Result<(), StorageError> {
        // If this fails, it fails again when the state is opened, and is reported then.
        let _ = files::make_synchronous(path);
        let sled = Sled::open(path, None, Halt::default())?;
        sled.set(OWNER_KEY, Some(&owner.to_be_bytes()))?;
        sled.sync()?;
        Ok(())
    }

    /// Opens the state in `path`, and checks it as far as that is quick.
    pub(in crate::storage) fn open(
        path: &Path,
        owner: u64,
        wal: Arc<Wal>,
        space: Arc<Space>,
        setup: Setup,
    ) -> Result<Arc<Self>, StorageError> {
        // sled would quietly make a new database.
        if !path.join("db").exists() {
            return Err(StorageError::damaged("state/db is missing"));
        }
        if let Err(error) = files::make_synchronous(path) {
            tracing::warn!(
                "cannot set `chattr +S` in {}: {error}; a power cut can damage this node's state, \
                 which it then has to rebuild from its peers",
                path.display()
            );
        }

        let sled = Sled::open(path, Some(Arc::clone(&space)), setup.halt.clone())?;
        let stored_owner = sled.get(OWNER_KEY)?;
        if stored_owner.is_none_or(|stored| *stored != owner.to_be_bytes()) {
            return Err(StorageError::damaged(
                "the folder `state` has lost its contents, or belongs to another node",
            ));
        }

        // What a killed process left in the page cache is about to be relied on.
        sled.sync()?;
        sled.files.lock().note_intact()?;
        while sled.row_bytes() <= CHECKED_AT_START_BYTES_MAX {
            let is_finished = sled.count_some()?;
            if is_finished {
                break;
            }
        }

        let contents = StoredContents {
            marks: sled.marks()?,
            generations: sled.prefixes()?,
        };
        Self::start(Arc::new(sled), contents, wal, space, setup)
    }

    /// Loads the groups that `backend` holds, and starts the writer's thread.
    pub(in crate::storage) fn start(
        backend: Arc<dyn Backend>,
        contents: StoredContents,
        wal: Arc<Wal>,
        space: Arc<Space>,
        setup: Setup,
    ) -> Result<Arc<Self>, StorageError> {
        let bytes_max = usize::try_from(setup.sizes.write_buffer_bytes).unwrap_or(usize::MAX);
        let buffer = Arc::new(Buffer::new(Arc::clone(&space), bytes_max));
        let (sender, jobs) = mpsc::channel();
        let mut writer = Writer::new(Arc::clone(&backend), wal, setup.halt.clone(), space, jobs);

        // A generation that no mark refers to is left from a snapshot or a removed group.
        let mut orphans = contents.generations;
        let mut groups = BTreeMap::new();
        for (group, mark) in contents.marks {
            let prefix = Prefix::new(group, mark.generation);
            orphans.retain(|orphan| *orphan != prefix);
            writer.find_garbage(prefix)?;

            let state = GroupState::load(group, mark, &backend, &buffer, setup.empty_index())?;
            groups.insert(group, Arc::new(state));
        }
        for orphan in orphans {
            writer.discard(orphan);
        }

        let started = setup.env.threads.start("tally-state", Box::new(writer));
        let writer = started.map_err(StorageError::io("start the state's thread"))?;
        Ok(Arc::new(Self {
            backend,
            buffer,
            setup,
            groups: Mutex::new(groups),
            jobs: Mutex::new(Some(sender)),
            writer,
        }))
    }

    /// Lets the writer finish the jobs that are queued, and waits for it to end.
    pub(in crate::storage) fn close(&self) {
        *self.jobs.lock() = None;
        self.writer.join();
    }

    /// The state of `group`, which is empty if the group is new here.
    pub fn group(&self, group: GroupId) -> Result<Arc<GroupState>, StorageError> {
        let mut groups = self.groups.lock();
        if let Some(state) = groups.get(&group) {
            return Ok(Arc::clone(state));
        }

        let mark = Mark {
            generation: self.setup.env.random().u64(..),
            ..Mark::default()
        };
        let row_index = self.setup.empty_index();
        let state = GroupState::load(group, mark, &self.backend, &self.buffer, row_index)?;
        let state = Arc::new(state);
        groups.insert(group, Arc::clone(&state));
        Ok(state)
    }

    pub(in crate::storage) fn groups(&self) -> Vec<GroupId> {
        self.groups.lock().keys().copied().collect()
    }

    /// The index of the last entry that the group's checkpoint covers.
    pub(in crate::storage) fn checkpointed_index(&self, group: GroupId) -> Option<LogIndex> {
        index_of(&self.groups.lock().get(&group)?.checkpointed())
    }

    /// The size of the rows that await a checkpoint.
    pub fn buffered_bytes(&self) -> usize {
        self.buffer.bytes()
    }

    /// Whether so many rows await a checkpoint that one should begin.
    pub fn is_half_full(&self) -> bool {
        self.buffer.is_half_full()
    }

    /// Returns when [`Self::is_half_full`] may have become true.
    pub async fn wait_until_half_full(&self) {
        self.buffer.wait_for_filling().await;
    }

    /// Waits while the write buffer is full.
    pub async fn wait_for_room(&self) {
        self.buffer.wait_for_room().await;
    }

    /// Makes all that `groups` have applied durable in sled.
    pub async fn checkpoint(&self, groups: Vec<Arc<GroupState>>) -> Result<(), StorageError> {
        self.run(move |writer| writer.checkpoint(&groups)).await
    }

    pub async fn checkpoint_all(&self) -> Result<(), StorageError> {
        let groups = self.groups.lock().values().cloned().collect();
        self.checkpoint(groups).await
    }

    /// Deletes the group's mark. Its rows are deleted later, as garbage.
    pub(in crate::storage) async fn remove_group(
        &self,
        group: GroupId,
    ) -> Result<(), StorageError> {
        let Some(state) = self.groups.lock().remove(&group) else {
            return Ok(());
        };
        self.run(move |writer| {
            writer.backend.set(&mark_key(group), None)?;
            let old_rows = state.replace(None);
            writer.discard(old_rows);
            Ok(())
        })
        .await
    }

    /// Checks the next stretch of the rows, and says whether that was the last.
    pub async fn check_some_rows(&self) -> Result<bool, StorageError> {
        self.run(|writer| match writer.backend.as_sled() {
            Some(sled) => sled.count_some(),
            None => Ok(true),
        })
        .await
    }

    /// Checks the segment at `place` in sled's main file, and says whether another may follow.
    pub async fn check_segment(&self, place: u64) -> Result<bool, StorageError> {
        self.run(move |writer| {
            let Some(sled) = writer.backend.as_sled() else {
                return Ok(false);
            };
            if let Ok(has_more) = sled.files.lock().check_segment(place) {
                return Ok(has_more);
            }

            // sled's own threads may have been writing there, so only a second failure counts.
            sled.sync()?;
            sled.files.lock().check_segment(place)
        })
        .await
    }

    /// The paths to give to [`Self::check_other_file`].
    pub async fn other_files(&self) -> Result<Vec<PathBuf>, StorageError> {
        self.run(|writer| match writer.backend.as_sled() {
            Some(sled) => sled.files.lock().others(),
            None => Ok(Vec::new()),
        })
        .await
    }

    /// Checks one of sled's files other than the main one against its checksum.
    pub async fn check_other_file(&self, path: PathBuf) -> Result<(), StorageError> {
        self.run(move |_| files::check_other(&path)).await
    }

    /// Runs `job` on the writer's thread. A failure raises the halt.
    pub(in crate::storage) async fn run<T: Send + 'static>(
        &self,
        job: impl FnOnce(&mut Writer) -> Result<T, StorageError> + Send + 'static,
    ) -> Result<T, StorageError> {
        let (sender, result) = oneshot::channel();
        self.submit(move |writer| {
            let outcome = job(writer);
            if let Err(error) = &outcome {
                writer.halt.raise(error);
            }
            let _ = sender.send(outcome);
        });
        result.await.unwrap_or(Err(StorageError::Stopped))
    }

    /// Queues `job` without waiting for it. A closed store drops it.
    pub(in crate::storage) fn submit(&self, job: impl FnOnce(&mut Writer) + Send + 'static) {
        if let Some(jobs) = &*self.jobs.lock() {
            let _ = jobs.send(Box::new(job));
            self.writer.wake();
        }
    }
}
