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
    pages::PagedRows,
};
use crate::{
    environment::{Next, Worker},
    storage::{GroupId, GroupState, Halt, Space, StorageError, Wal},
};

/// Garbage is deleted this many rows at a time, so that a checkpoint never waits long for its turn.
const GARBAGE_ROWS_PER_STEP: usize = 256;
const ROWS_PER_WRITE: usize = 4096;

/// Each has a caller who waits for it, or frees one snapshot's rows, so the queue is as bounded as
/// they are.
pub(super) type Job = Box<dyn FnOnce(&mut Writer) + Send>;

/// Rows to delete.
pub(super) struct Garbage {
    generation: Prefix,
    /// What it stands for goes, and then the marker itself. With none, the whole generation does.
    marker: Option<Key>,
}

pub(in crate::storage) struct Writer {
    pub backend: Arc<dyn Backend>,
    pub wal: Arc<Wal>,
    pub(super) halt: Halt,
    pub(super) space: Arc<Space>,
    pub(super) jobs: mpsc::Receiver<Job>,
    pub(super) garbage: VecDeque<Garbage>,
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
    pub(super) fn checkpoint(&mut self, groups: &[Arc<GroupState>]) -> Result<(), StorageError> {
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
