//! Copies a group's rows from one node's sled to another's, a part at a time.
//!
//! The source is read while checkpoints go on, so the copy mixes rows of different ages. It comes
//! with the position before the oldest and the index of the newest, and the receiver replays the
//! log between the two.

use std::sync::Arc;

use bytes::Bytes;
use tallystream_core::machine::{Damage, Direction, Key, RowIndex, Rows, rows, rows::KEYS_END};
use tallystream_proto::peer::{Position, SnapshotEnd};

use super::{
    backend::{Mark, Prefix},
    pages::PagedRows,
    writer::Writer,
};
use crate::storage::{GroupState, StorageError, Store};

/// A part takes no more rows once it is this large.
const PART_BYTES: usize = 256 << 10;

/// Reads a group's stored rows, to send them as a snapshot.
pub struct SnapshotSource {
    state: Arc<GroupState>,
    /// The group's mark when the snapshot began.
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

    /// The position from which the receiver has to replay the log.
    pub fn position(&self) -> &Position {
        &self.mark.position
    }

    /// The next rows, packed, or `None` after the last. Each has passed its checksum, so damage
    /// does not spread.
    pub fn next_part(&mut self) -> Result<Option<Bytes>, StorageError> {
        let prefix = Prefix::new(self.state.id, self.mark.generation);
        let stored = PagedRows::new(&*self.state.backend, prefix);
        let mut part = Vec::new();
        for row in stored.range(&self.next_key, &KEYS_END, Direction::Forward) {
            let (key, value) = row?;
            rows::pack_change(&mut part, (&key, Some(&value)));
            // The lowest key after this one has a zero byte appended.
            self.next_key = key;
            self.next_key.push(0);
            if part.len() >= PART_BYTES {
                break;
            }
        }

        if part.is_empty() {
            return Ok(None);
        }
        self.checksum.update(&part);
        Ok(Some(part.into()))
    }

    /// The message that ends the snapshot. Returns `None` if the rows were replaced or removed
    /// meanwhile, since the parts may then lack some.
    pub fn finish(self) -> Option<SnapshotEnd> {
        let present_mark = self.state.mark()?;
        if present_mark.generation != self.mark.generation {
            return None;
        }
        Some(SnapshotEnd {
            whole_at: present_mark.whole_at,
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
    /// This is known once the end of the snapshot has arrived.
    whole_at: Option<u64>,
    /// The index of the received rows. Installing takes it, which tells `drop` to keep the rows.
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

    /// Checks the next part, and stores its rows.
    pub async fn write(&mut self, part: Bytes) -> Result<(), StorageError> {
        let changes = rows::unpack(&part).map_err(malformed)?;
        let is_sorted = changes.is_sorted_by(|(earlier, _), (later, _)| earlier < later);
        let is_past_end = changes.last().is_some_and(|(key, _)| **key >= KEYS_END[..]);
        if !is_sorted || is_past_end {
            return Err(refused("the rows of a snapshot are out of order"));
        }

        if let Some(row_index) = &mut self.row_index {
            for change in changes {
                row_index.observe(change).map_err(malformed)?;
            }
        }
        self.checksum.update(&part);

        let prefix = self.prefix();
        let store_rows = move |writer: &mut Writer| {
            let changes = rows::unpack(&part)?;
            PagedRows::new(&*writer.backend, prefix).write(&changes)
        };
        self.store.run(store_rows).await
    }

    /// Checks that all parts have arrived intact.
    pub fn finish(&mut self, end: SnapshotEnd) -> Result<(), StorageError> {
        if self.checksum.clone().finalize() != end.checksum {
            return Err(refused("the snapshot fails its checksum"));
        }
        self.whole_at = Some(end.whole_at);
        Ok(())
    }

    /// Makes the received rows the group's state, durably and in one step.
    pub async fn install(mut self, position: Position) -> Result<(), StorageError> {
        let Some(whole_at) = self.whole_at else {
            return Err(refused("the snapshot is unfinished"));
        };
        let state = Arc::clone(&self.state);
        let prefix = self.prefix();
        let row_index = self.row_index.take();
        let mark = Mark {
            generation: self.generation,
            position,
            whole_at,
        };

        let switch_generation = move |writer: &mut Writer| {
            let is_removed = state.mark().is_none();
            if is_removed {
                writer.discard(prefix);
                return Ok(());
            }

            // Entries that conflict with the snapshot have been truncated, and must stay so after a
            // crash.
            writer.wal.sync_blocking()?;
            // The rows have to be durable before the mark refers to them.
            writer.backend.sync()?;
            writer.save_mark(state.id, &mark)?;
            writer.backend.sync()?;

            let old_rows = state.replace(row_index.map(|row_index| (mark, row_index)));
            writer.discard(old_rows);
            writer.find_garbage(prefix)
        };
        self.store.run(switch_generation).await
    }

    fn prefix(&self) -> Prefix {
        Prefix::new(self.state.id, self.generation)
    }
}

/// A bad snapshot is the sender's fault. It is refused, and does not count as damage to this node.
fn refused(reason: impl Into<String>) -> StorageError {
    StorageError::Refused(reason.into())
}

fn malformed(flaw: Damage) -> StorageError {
    refused(format!("a part of the snapshot is malformed: {flaw}"))
}

impl Drop for SnapshotSink {
    fn drop(&mut self) {
        if self.row_index.is_some() {
            let prefix = self.prefix();
            self.store.submit(move |writer| writer.discard(prefix));
        }
    }
}
