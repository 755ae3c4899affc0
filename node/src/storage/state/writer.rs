//! The one thread that writes to the backend. It does jobs, such as checkpoints, and deletes
//! garbage while no job waits.

use std::{
    collections::VecDeque,
    sync::{
        Arc,
        mpsc::{self, TryRecvError},
    },
};

use prost::Message;
use tallystream_core::machine::{Direction, Key, Rows, garbage, rows::prefix_end};

use super::{
    backend::{Backend, Mark, Prefix, mark_key},
    group_state::Frozen,
    pages::PagedRows,
};
use crate::{
    environment::{Next, Worker},
    storage::{GroupId, GroupState, Halt, Space, StorageError, Wal},
};

/// Garbage is deleted this many rows at a time, so that a checkpoint never waits long for its turn.
const GARBAGE_ROWS_PER_STEP: usize = 256;
/// A checkpoint merges this many changes into the pages at a time.
const ROWS_PER_WRITE: usize = 4096;

/// Work for the writer. The queue needs no limit: each job has a caller who waits for it, or frees
/// the rows of one snapshot.
pub(super) type Job = Box<dyn FnOnce(&mut Writer) + Send>;

/// Rows to delete.
struct Garbage {
    generation: Prefix,
    /// The key of a marker, a row by which the rules declare other rows to be garbage. Those rows
    /// are deleted, and then the marker itself. With no marker, the whole generation is deleted.
    marker: Option<Key>,
}

/// What the writer's thread owns. Each job gets to use it in turn.
pub(in crate::storage) struct Writer {
    pub backend: Arc<dyn Backend>,
    pub wal: Arc<Wal>,
    pub halt: Halt,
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
    pub(super) fn new(
        backend: Arc<dyn Backend>,
        wal: Arc<Wal>,
        halt: Halt,
        space: Arc<Space>,
        jobs: mpsc::Receiver<Job>,
    ) -> Self {
        Self {
            backend,
            wal,
            halt,
            space,
            jobs,
            garbage: VecDeque::new(),
        }
    }

    /// Makes all that `groups` have applied durable in the backend.
    pub(super) fn checkpoint(&mut self, groups: &[Arc<GroupState>]) -> Result<(), StorageError> {
        let mut changed = Vec::new();
        for group in groups {
            if let Some(frozen) = group.freeze() {
                changed.push((group, frozen));
            }
        }
        if changed.is_empty() {
            return Ok(());
        }

        // An entry can be applied before this node's own log has it, and the state must not get
        // ahead of the log.
        self.wal.sync_blocking()?;

        let mut markers = Vec::new();
        for (group, frozen) in &changed {
            self.write_changes(group.id, frozen, &mut markers)?;
        }
        self.backend.sync()?;

        // The marks may claim the rows only once those are durable.
        for (group, frozen) in &changed {
            self.save_mark(group.id, &frozen.after)?;
        }
        self.backend.sync()?;
        if let Some(sled) = self.backend.as_sled() {
            sled.files.lock().note_intact()?;
        }

        for (group, frozen) in changed {
            group.thaw(frozen);
        }
        for (prefix, marker) in &markers {
            self.discard_marked(*prefix, marker);
        }
        Ok(())
    }

    /// Writes one group's part of a checkpoint, and adds the garbage markers in it to `markers`.
    fn write_changes(
        &self,
        group: GroupId,
        frozen: &Frozen,
        markers: &mut Vec<(Prefix, Key)>,
    ) -> Result<(), StorageError> {
        self.save_mark(group, &frozen.during)?;

        let prefix = Prefix::new(group, frozen.during.generation);
        let rows = PagedRows::new(&*self.backend, prefix);
        let changes = frozen.layer.sorted();
        for chunk in changes.chunks(ROWS_PER_WRITE) {
            rows.write(chunk)?;
        }

        // The table of markers sorts before all others.
        for (key, _) in changes {
            if !key.starts_with(&garbage::TABLE) {
                break;
            }
            markers.push((prefix, Key::from_slice(key)));
        }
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

    /// Queues for deletion the rows that the stored markers of a generation stand for.
    pub fn find_garbage(&mut self, prefix: Prefix) -> Result<(), StorageError> {
        let backend = Arc::clone(&self.backend);
        let rows = PagedRows::new(&*backend, prefix);
        let table_end = prefix_end(&garbage::TABLE);
        for row in rows.range(&garbage::TABLE, &table_end, Direction::Forward) {
            let (marker, _) = row?;
            self.discard_marked(prefix, &marker);
        }
        Ok(())
    }

    /// Queues for deletion the rows that one marker stands for.
    fn discard_marked(&mut self, prefix: Prefix, marker: &[u8]) {
        if garbage::marked(marker).is_some() {
            self.garbage.push_back(Garbage {
                generation: prefix,
                marker: Some(marker.into()),
            });
        }
    }

    /// Deletes a few rows of the oldest garbage.
    fn collect_some(&mut self) -> Result<(), StorageError> {
        let Some(Garbage { generation, marker }) = self.garbage.front() else {
            return Ok(());
        };
        let backend = &*self.backend;
        let rows = PagedRows::new(backend, *generation);
        let is_done = match marker.as_deref().and_then(garbage::marked) {
            Some(marked) => rows.delete_some(marked, GARBAGE_ROWS_PER_STEP)?,
            None => backend.delete_some(*generation, GARBAGE_ROWS_PER_STEP)?,
        };
        if !is_done {
            return Ok(());
        }

        if let Some(marker) = marker {
            rows.write(&[(marker, None)])?;
        }
        self.garbage.pop_front();

        // A full disk takes no writes, and so gets no checkpoint that would note the room.
        if self.garbage.is_empty() && self.space.is_full() {
            self.backend.sync()?;
        }
        Ok(())
    }
}
