//! Copies a group's rows from one node's sled to another's, a part at a time.
//!
//! The source is read while checkpoints go on, so the copy mixes rows of different ages. It comes
//! with the position before the oldest and the index of the newest, and the receiver replays the
//! log between the two.

use std::sync::Arc;

use bytes::Bytes;
use tallystream_core::machine::{Direction, Key, RowIndex, Rows, rows, rows::KEYS_END};
use tallystream_proto::peer::{Position, SnapshotEnd};

use super::{
    backend::{Mark, Prefix},
    pages::PagedRows,
};
use crate::storage::{GroupState, StorageError, Store};

/// A part takes no more rows once it is this large.
const PART_BYTES: usize = 256 << 10;

pub struct SnapshotSource {
    state: Arc<GroupState>,
    mark: Mark,
    next_key: Key,
    checksum: crc32fast::Hasher,
}

impl SnapshotSource {
    /// Starts from the last checkpoint, unless the group is removed. Nothing is read or held until
    /// the first part.
    pub fn new(state: &Arc<GroupState>) -> Option<Self> {
        let mark = state.mark()?;
        Some(Self {
            state: Arc::clone(state),
            mark,
            next_key: Key::new(),
            checksum: crc32fast::Hasher::new(),
        })
    }

    pub fn position(&self) -> &Position {
        &self.mark.position
    }

    /// The next rows, packed, or `None` after the last. Each has passed its checksum, so damage
    /// does not spread.
    pub fn next_part(&mut self) -> Result<Option<Bytes>, StorageError> {
        let stored = PagedRows {
            backend: &*self.state.backend,
            prefix: Prefix::new(self.state.id, self.mark.generation),
        };
        let mut part = Vec::new();
        for row in stored.range(&self.next_key, &KEYS_END, Direction::Forward) {
            let (key, value) = row?;
            rows::pack_change(&mut part, (&key, Some(&value)));
            self.next_key = key;
            self.next_key.push(0);
            if part.len() >= PART_BYTES {
                break;
            }
        }
        self.checksum.update(&part);
        Ok((!part.is_empty()).then(|| part.into()))
    }

    /// Gives `None` if the rows were replaced or removed meanwhile, so that the parts may lack
    /// some.
    pub fn finish(self) -> Option<SnapshotEnd> {
        let now = self
            .state
            .mark()
            .filter(|now| now.generation == self.mark.generation)?;
        Some(SnapshotEnd {
            whole_at: now.whole_at,
            checksum: self.checksum.finalize(),
        })
    }
}

/// Receives a snapshot into a generation of its own, which is discarded unless it is installed.
pub struct SnapshotSink {
    store: Arc<Store>,
    state: Arc<GroupState>,
    generation: u64,
    checksum: crc32fast::Hasher,
    whole_at: Option<u64>,
    /// Gone once the generation is installed.
    row_index: Option<Box<dyn RowIndex>>,
}

impl SnapshotSink {
    pub fn new(store: &Arc<Store>, state: &Arc<GroupState>) -> Self {
        let generation = store.setup.env.random().u64(..);
        Self {
            store: Arc::clone(store),
            state: Arc::clone(state),
            generation,
            checksum: crc32fast::Hasher::new(),
            whole_at: None,
            row_index: Some(store.setup.empty_index()),
        }
    }

    pub async fn write(&mut self, part: Bytes) -> Result<(), StorageError> {
        // A bad part is the sender's fault, and no reason to stop this node.
        let malformed =
            |flaw| StorageError::Refused(format!("a part of the snapshot is malformed: {flaw}"));
        let changes = rows::unpack(&part).map_err(malformed)?;
        if !changes.is_sorted_by(|a, b| a.0 < b.0)
            || changes.last().is_some_and(|last| *last.0 >= KEYS_END[..])
        {
            return Err(StorageError::Refused(
                "the rows of a snapshot are out of order".to_owned(),
            ));
        }
        for change in changes {
            self.row_index
                .as_mut()
                .map_or(Ok(()), |row_index| row_index.observe(change))
                .map_err(malformed)?;
        }
        self.checksum.update(&part);
        let prefix = self.prefix();
        self.store
            .run(move |writer| {
                PagedRows {
                    backend: &*writer.backend,
                    prefix,
                }
                .write(&rows::unpack(&part)?)
            })
            .await
    }

    pub fn finish(&mut self, end: SnapshotEnd) -> Result<(), StorageError> {
        if self.checksum.clone().finalize() != end.checksum {
            return Err(StorageError::Refused(
                "the snapshot fails its checksum".to_owned(),
            ));
        }
        self.whole_at = Some(end.whole_at);
        Ok(())
    }

    /// Makes the received rows the group's state, durably and in one step.
    pub async fn install(mut self, position: Position) -> Result<(), StorageError> {
        let whole_at = self
            .whole_at
            .ok_or_else(|| StorageError::Refused("the snapshot is unfinished".to_owned()))?;
        let (state, prefix, row_index) = (
            Arc::clone(&self.state),
            self.prefix(),
            self.row_index.take(),
        );
        let mark = Mark {
            generation: self.generation,
            position,
            whole_at,
        };
        self.store
            .run(move |writer| {
                if state.mark().is_none() {
                    writer.discard(prefix);
                    return Ok(());
                }
                // Entries that conflict with the snapshot have been truncated, and must stay so
                // after a crash.
                writer.wal.sync_blocking()?;
                writer.backend.sync()?;
                writer.save_mark(state.id, &mark)?;
                writer.backend.sync()?;
                writer.discard(state.replace(row_index.map(|row_index| (mark, row_index))));
                writer.find_garbage(prefix)
            })
            .await
    }

    fn prefix(&self) -> Prefix {
        Prefix::new(self.state.id, self.generation)
    }
}

impl Drop for SnapshotSink {
    fn drop(&mut self) {
        if self.row_index.is_some() {
            let prefix = self.prefix();
            self.store.submit(move |writer| writer.discard(prefix));
        }
    }
}
