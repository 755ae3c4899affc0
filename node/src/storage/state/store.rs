//! The state of all groups, and the one thread that writes it to sled.

use std::{
    collections::{BTreeMap, VecDeque},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::Ordering,
        mpsc::{
            TryRecvError, {self},
        },
    },
};

use parking_lot::Mutex;
use prost::Message;
use tallystream_core::machine::{Direction, Key, Rows, garbage, rows::prefix_end};
use tokio::sync::{Notify, oneshot};

use super::{
    backend::{Backend, Mark, Prefix, mark_key},
    group_state::index_of,
    pages::PagedRows,
};
use crate::{
    environment::{Next, Worker, WorkerHandle},
    storage::{
        GroupId, GroupState, Halt, Setup, Space, StorageError, Wal,
        sled::{
            files,
            rows::{OWNER_KEY, Sled},
        },
    },
};

/// Garbage is deleted this many rows at a time, so that a checkpoint never waits long for its turn.
const GARBAGE_ROWS_PER_STEP: usize = 256;
const ROWS_PER_WRITE: usize = 4096;
/// Up to this size, all rows are checked before the node starts. A larger state is left to the
/// scrub.
const CHECKED_AT_START_BYTES_MAX: u64 = 32 << 20;

/// The memory that applied rows hold until a checkpoint, over all groups.
pub(in crate::storage) struct Buffer {
    /// It has the number of bytes.
    space: Arc<Space>,
    bytes_max: usize,
    half_full: Notify,
    freed: Notify,
}

impl Buffer {
    pub fn resize(&self, before: usize, after: usize) {
        let growth = after.wrapping_sub(before);
        let bytes = self
            .space
            .buffered_bytes
            .fetch_add(growth, Ordering::Relaxed)
            .wrapping_add(growth);
        if after < before {
            self.freed.notify_waiters();
        } else if bytes >= self.bytes_max / 2 {
            self.half_full.notify_one();
        }
    }
}

/// Each has a caller who waits for it, or frees one snapshot's rows, so the queue is as bounded as
/// they are.
type Job = Box<dyn FnOnce(&mut Writer) + Send>;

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

/// Rows to delete.
struct Garbage {
    generation: Prefix,
    /// What it stands for goes, and then the marker itself. With none, the whole generation does.
    marker: Option<Key>,
}

pub(in crate::storage) struct Writer {
    pub backend: Arc<dyn Backend>,
    pub wal: Arc<Wal>,
    halt: Halt,
    space: Arc<Space>,
    jobs: mpsc::Receiver<Job>,
    garbage: VecDeque<Garbage>,
}

impl Worker for Writer {
    /// Does one job, or if none waits, deletes a little garbage.
    fn step(&mut self) -> Next {
        // After a failure, a later checkpoint could claim the rows that the failed one did not
        // write.
        if self.halt.reason().is_some() {
            return Next::Never;
        }
        match self.jobs.try_recv() {
            Ok(job) => job(self),
            Err(TryRecvError::Disconnected) => return Next::Never,
            Err(TryRecvError::Empty) if self.garbage.is_empty() => return Next::WhenWoken,
            Err(TryRecvError::Empty) => {
                if let Err(error) = self.collect_some() {
                    self.halt.raise(&error);
                }
            }
        }
        Next::AtOnce
    }
}

impl Writer {
    fn checkpoint(&mut self, groups: &[Arc<GroupState>]) -> Result<(), StorageError> {
        let frozen: Vec<_> = groups
            .iter()
            .filter_map(|group| Some((group, group.freeze()?)))
            .collect();
        if frozen.is_empty() {
            return Ok(());
        }
        // An entry can be applied before this node's own log has it, and the state must not get
        // ahead of the log.
        self.wal.sync_blocking()?;
        let mut markers = Vec::new();
        for (group, frozen) in &frozen {
            self.save_mark(group.id, &frozen.during)?;
            let prefix = Prefix::new(group.id, frozen.during.generation);
            let (rows, changes) = (
                PagedRows {
                    backend: &*self.backend,
                    prefix,
                },
                frozen.layer.sorted(),
            );
            changes
                .chunks(ROWS_PER_WRITE)
                .try_for_each(|some| rows.write(some))?;
            let marked = changes
                .into_iter()
                .take_while(|(key, _)| key.starts_with(&garbage::TABLE));
            markers.extend(marked.map(|(key, _)| (prefix, Key::from_slice(key))));
        }
        self.backend.sync()?;
        frozen
            .iter()
            .try_for_each(|(group, frozen)| self.save_mark(group.id, &frozen.after))?;
        self.backend.sync()?;
        self.backend
            .as_sled()
            .map_or(Ok(()), |sled| sled.files.lock().note())?;
        frozen
            .into_iter()
            .for_each(|(group, frozen)| group.thaw(frozen));
        markers
            .iter()
            .for_each(|(prefix, marker)| self.discard_marked(*prefix, marker));
        Ok(())
    }

    pub fn save_mark(&self, group: GroupId, mark: &Mark) -> Result<(), StorageError> {
        self.backend
            .set(&mark_key(group), Some(&mark.encode_to_vec()))
    }

    /// Queues a whole generation for deletion.
    pub fn discard(&mut self, prefix: Prefix) {
        self.garbage.push_back(Garbage {
            generation: prefix,
            marker: None,
        });
    }

    /// Queues what the markers of a generation stand for.
    pub fn find_garbage(&mut self, prefix: Prefix) -> Result<(), StorageError> {
        let backend = Arc::clone(&self.backend);
        let rows = PagedRows {
            backend: &*backend,
            prefix,
        };
        for row in rows.range(
            &garbage::TABLE,
            &prefix_end(&garbage::TABLE),
            Direction::Forward,
        ) {
            self.discard_marked(prefix, &row?.0);
        }
        Ok(())
    }

    fn discard_marked(&mut self, prefix: Prefix, marker: &[u8]) {
        if garbage::marked(marker).is_some() {
            self.garbage.push_back(Garbage {
                generation: prefix,
                marker: Some(marker.into()),
            });
        }
    }

    fn collect_some(&mut self) -> Result<(), StorageError> {
        let Some(Garbage { generation, marker }) = self.garbage.front() else {
            return Ok(());
        };
        let rows = PagedRows {
            backend: &*self.backend,
            prefix: *generation,
        };
        let is_done = match marker.as_deref().and_then(garbage::marked) {
            Some(marked) => rows.delete_some(marked, GARBAGE_ROWS_PER_STEP)?,
            None => self
                .backend
                .delete_some(*generation, GARBAGE_ROWS_PER_STEP)?,
        };
        if is_done {
            marker
                .as_ref()
                .map_or(Ok(()), |marker| rows.write(&[(marker, None)]))?;
            self.garbage.pop_front();
            // A full disk takes no writes, and so gets no checkpoint that would note the room.
            if self.garbage.is_empty() && self.space.is_full() {
                self.backend.sync()?;
            }
        }
        Ok(())
    }
}
