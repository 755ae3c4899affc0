//! The state of all groups, and the one thread that writes it to sled.

use std::{
    collections::{BTreeMap, VecDeque},
    path::{Path, PathBuf},
    sync::{Arc, atomic::Ordering, mpsc},
};

use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};

use super::{
    backend::{Backend, Mark, Prefix, mark_key},
    buffer::Buffer,
    group_state::index_of,
    writer::{Job, Writer},
};
use crate::{
    environment::WorkerHandle,
    storage::{
        GroupId, GroupState, Halt, Setup, Space, StorageError, Wal,
        sled::{
            files,
            rows::{OWNER_KEY, Sled},
        },
    },
};

/// Up to this size, all rows are checked before the node starts. A larger state is left to the
/// scrub.
const CHECKED_AT_START_BYTES_MAX: u64 = 32 << 20;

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
    pub(in crate::storage) fn create(path: &Path, owner: u64) -> Result<(), StorageError> {
        // If this fails, it fails again when the state is opened, and is reported then.
        let _ = files::make_synchronous(path);
        let sled = Sled::open(path, None, Halt::default())?;
        sled.set(OWNER_KEY, Some(&owner.to_be_bytes()))?;
        sled.sync().map(drop)
    }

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
        let sled = Arc::new(Sled::open(
            path,
            Some(Arc::clone(&space)),
            setup.halt.clone(),
        )?);
        if sled
            .get(OWNER_KEY)?
            .is_none_or(|stored| *stored != owner.to_be_bytes())
        {
            return Err(StorageError::damaged(
                "the folder `state` has lost its contents, or belongs to another node",
            ));
        }
        // What a killed process left in the page cache is about to be relied on.
        sled.sync()?;
        sled.files.lock().note()?;
        while sled.row_bytes() <= CHECKED_AT_START_BYTES_MAX && !sled.count_some()? {}
        let (marks, prefixes) = (sled.marks().collect::<Result<_, _>>()?, sled.prefixes()?);
        Self::start(sled, (marks, prefixes), wal, space, setup)
    }

    /// `backend` has these marks, and rows under these prefixes.
    pub(in crate::storage) fn start(
        backend: Arc<dyn Backend>,
        (marks, mut orphans): (Vec<(GroupId, Mark)>, Vec<Prefix>),
        wal: Arc<Wal>,
        space: Arc<Space>,
        setup: Setup,
    ) -> Result<Arc<Self>, StorageError> {
        let bytes_max = usize::try_from(setup.sizes.write_buffer_bytes).unwrap_or(usize::MAX);
        let buffer = Arc::new(Buffer {
            space: Arc::clone(&space),
            bytes_max,
            half_full: Notify::new(),
            freed: Notify::new(),
        });
        let (sender, jobs) = mpsc::channel();
        let mut writer = Writer {
            backend: Arc::clone(&backend),
            wal,
            halt: setup.halt.clone(),
            space,
            jobs,
            garbage: VecDeque::new(),
        };
        let mut groups = BTreeMap::new();
        for (group, mark) in marks {
            let prefix = Prefix::new(group, mark.generation);
            orphans.retain(|orphan| *orphan != prefix);
            writer.find_garbage(prefix)?;
            groups.insert(
                group,
                Arc::new(GroupState::load(
                    group,
                    mark,
                    Arc::clone(&backend),
                    Arc::clone(&buffer),
                    setup.empty_index(),
                )?),
            );
        }
        orphans
            .into_iter()
            .for_each(|orphan| writer.discard(orphan));

        let writer = setup
            .env
            .threads
            .start("tally-state", Box::new(writer))
            .map_err(StorageError::io("start the state's thread"))?;
        Ok(Arc::new(Self {
            backend,
            buffer,
            setup,
            groups: Mutex::new(groups),
            jobs: Mutex::new(Some(sender)),
            writer,
        }))
    }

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
        let state = Arc::new(GroupState::load(
            group,
            mark,
            Arc::clone(&self.backend),
            Arc::clone(&self.buffer),
            self.setup.empty_index(),
        )?);
        groups.insert(group, Arc::clone(&state));
        Ok(state)
    }

    pub(in crate::storage) fn groups(&self) -> Vec<GroupId> {
        self.groups.lock().keys().copied().collect()
    }

    pub(in crate::storage) fn checkpointed_index(&self, group: GroupId) -> Option<u64> {
        index_of(&self.groups.lock().get(&group)?.checkpointed())
    }

    pub fn buffered_bytes(&self) -> usize {
        self.buffer.space.buffered_bytes.load(Ordering::Relaxed)
    }

    /// Whether so many rows await a checkpoint that one should begin.
    pub fn is_half_full(&self) -> bool {
        self.buffered_bytes() >= self.buffer.bytes_max / 2
    }

    /// Returns when [`Self::is_half_full`] may have become true.
    pub async fn filling(&self) {
        self.buffer.half_full.notified().await;
    }

    /// Waits while the write buffer is full.
    pub async fn room(&self) {
        let is_full = || self.buffered_bytes() >= self.buffer.bytes_max;
        while is_full() {
            let freed = self.buffer.freed.notified();
            if is_full() {
                freed.await;
            }
        }
    }

    /// Makes all that `groups` have applied durable in sled.
    pub async fn checkpoint(&self, groups: Vec<Arc<GroupState>>) -> Result<(), StorageError> {
        self.run(move |writer| writer.checkpoint(&groups)).await
    }

    pub async fn checkpoint_all(&self) -> Result<(), StorageError> {
        let groups = self.groups.lock().values().cloned().collect();
        self.checkpoint(groups).await
    }

    pub(in crate::storage) async fn remove_group(
        &self,
        group: GroupId,
    ) -> Result<(), StorageError> {
        let Some(state) = self.groups.lock().remove(&group) else {
            return Ok(());
        };
        self.run(move |writer| {
            writer.backend.set(&mark_key(group), None)?;
            writer.discard(state.replace(None));
            Ok(())
        })
        .await
    }

    /// Reads a stretch of the rows, and says whether that was the last, with which all have been
    /// checked.
    pub async fn check_some_rows(&self) -> Result<bool, StorageError> {
        self.run(|writer| writer.backend.as_sled().map_or(Ok(true), Sled::count_some))
            .await
    }

    /// Checks the segment at `place` in sled's main file, and says whether another may follow.
    pub async fn check_segment(&self, place: u64) -> Result<bool, StorageError> {
        self.run(move |writer| {
            let check = || {
                writer
                    .backend
                    .as_sled()
                    .map_or(Ok(false), |sled| sled.files.lock().check_segment(place))
            };
            // sled's own threads may have been writing there.
            check().or_else(|_| writer.backend.sync().and_then(|_| check()))
        })
        .await
    }

    pub async fn other_files(&self) -> Result<Vec<PathBuf>, StorageError> {
        self.run(|writer| {
            writer
                .backend
                .as_sled()
                .map_or(Ok(Vec::new()), |sled| sled.files.lock().others())
        })
        .await
    }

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
            drop(sender.send(job(writer).inspect_err(|error| writer.halt.raise(error))))
        });
        result.await.unwrap_or(Err(StorageError::Stopped))
    }

    pub(in crate::storage) fn submit(&self, job: impl FnOnce(&mut Writer) + Send + 'static) {
        if let Some(jobs) = &*self.jobs.lock() {
            let _ = jobs.send(Box::new(job));
            self.writer.wake();
        }
    }
}
