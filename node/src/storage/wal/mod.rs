//! The write-ahead log that all groups of a node share, with one `fdatasync` for each batch.
//!
//! What is added can be read at once. It is durable, in the order added, when a later [`Wal::sync`]
//! returns. If a write or a sync fails, the log stops for good and raises the halt.
//!
//! A record first goes into the `queue`, which gives it its place in a batch and enters it in the
//! `index`. The `writer` takes one batch at a time, writes it, syncs it, and tells those who wait.
//! At a start, `recover` reads the files back into the index. `format` describes their bytes, and
//! `salvage` reads what is left of a damaged log.
//!
//! The log does not decide what to keep. It deletes a segment once every group has purged its
//! entries there and in all earlier segments.

mod format;
mod index;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
mod queue;
mod recover;
mod salvage;
mod writer;

#[cfg(test)]
mod tests;

use std::{
    collections::BTreeMap,
    ops::Range,
    sync::{Arc, OnceLock},
};

use bytes::Bytes;
use parking_lot::Mutex;
use tallystream_proto::peer::{Entry, LogId, Nothing, Vote};
use tokio::sync::oneshot;

pub(super) use self::salvage::SalvagedLog;
use self::{
    format::{Event, Manifest, Place, Record, read_error, segment_name},
    index::{GroupLog, Slot},
    queue::Queue,
    recover::{Recovered, recover},
    writer::Writer,
};
use super::{Disk, DiskFile, GroupId, Halt, Space, StorageError};
use crate::{
    environment::{Environment, WorkerHandle},
    storage::LogIndex,
};

/// Appends wait while this much is queued for the disk.
const QUEUED_BYTES_MAX: usize = 32 << 20;

/// Is called once all that was added before it is durable, or never will be. It runs on the
/// writer's thread, unless the log has already stopped.
type Synced = Box<dyn FnOnce(Result<(), StorageError>) + Send>;

/// The Raft logs and the votes of all groups on a node.
pub struct Wal {
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    /// The writer's thread. This is set before the log is handed out.
    writer: OnceLock<Box<dyn WorkerHandle>>,
}

/// What the callers and the writer share.
struct State {
    queue: Queue,
    /// The open file of each segment, by its number.
    files: BTreeMap<u64, Arc<dyn DiskFile>>,
    is_stopped: bool,
}

/// Where an entry can be read without the log's lock.
#[derive(Clone)]
enum Source {
    Cache(Entry),
    /// The record that takes `bytes` at `place`.
    Disk {
        file: Arc<dyn DiskFile>,
        place: Place,
        bytes: usize,
    },
}

impl State {
    fn source_of(&self, slot: &Slot) -> Source {
        match &slot.cached {
            Some(entry) => Source::Cache(Entry::clone(entry)),
            None => Source::Disk {
                file: Arc::clone(&self.files[&slot.place.segment]),
                place: slot.place,
                bytes: slot.bytes,
            },
        }
    }
}

impl Wal {
    /// Makes an empty log on `disk`, which belongs to `owner`.
    pub(super) fn create(
        disk: &dyn Disk,
        owner: u64,
        env: &Environment,
    ) -> Result<(), StorageError> {
        let manifest = Manifest {
            owner,
            salt: env.random().u64(..),
            segments: Vec::new(),
        };
        manifest.save(disk)
    }

    /// Recovers the log on `disk`, and starts the writer's thread.
    pub(super) fn open(
        disk: Arc<dyn Disk>,
        owner: u64,
        segment_bytes: u64,
        space: Arc<Space>,
        halt: Halt,
        env: &Environment,
    ) -> Result<Arc<Self>, StorageError> {
        let Recovered {
            manifest,
            files,
            index,
            tail,
        } = recover(&*disk, owner)?;
        let queue = Queue::new(index, tail, manifest.last_segment_bytes(), segment_bytes);
        let state = State {
            queue,
            files,
            is_stopped: false,
        };
        let wal = Arc::new(Self {
            disk: Arc::clone(&disk),
            state: Mutex::new(state),
            writer: OnceLock::new(),
        });

        let writer = Writer {
            wal: Arc::clone(&wal),
            disk,
            manifest,
            space,
            halt,
            touched: tail,
            seal_at: None,
        };
        let started = env.threads.start("tally-wal", Box::new(writer));
        let handle = started.map_err(StorageError::io("start the log's thread"))?;
        let _ = wal.writer.set(handle);
        Ok(wal)
    }

    /// Takes no more records, and waits until the writer has written those that are queued.
    pub(super) fn close(&self) {
        self.state.lock().is_stopped = true;
        if let Some(writer) = self.writer.get() {
            writer.join();
        }
    }

    fn wake_writer(&self) {
        if let Some(writer) = self.writer.get() {
            writer.wake();
        }
    }

    /// Adds entries that follow the group's last. `synced` is told when they are durable.
    pub fn append(
        &self,
        group: GroupId,
        entries: impl IntoIterator<Item = Entry>,
        synced: impl FnOnce(Result<(), StorageError>) + Send + 'static,
    ) {
        let events = entries.into_iter().map(Event::Entry);
        self.add(group, events, Some(Box::new(synced)));
    }

    pub fn save_vote(&self, group: GroupId, vote: Vote) {
        self.add(group, [Event::Vote(vote)], None);
    }

    /// Voids the entries from the index `from` on.
    pub fn truncate(&self, group: GroupId, from: LogIndex) {
        self.add(group, [Event::Truncate(from.0)], None);
    }

    /// Gives up the entries through `upto`, which a durable checkpoint must cover.
    pub fn purge(&self, group: GroupId, upto: LogId) {
        self.add(group, [Event::Purge(upto)], None);
    }

    /// Notes how far a restarted node may apply by itself. No sync is spent on it.
    pub fn save_committed(&self, group: GroupId, committed: LogId) {
        self.state.lock().queue.commit(group, committed);
    }

    pub(super) fn remove_group(&self, group: GroupId) {
        self.add(group, [Event::Remove(Nothing {})], None);
    }

    /// Has the writer delete the segments that are no longer wanted. Without this call, it does so
    /// only when it begins the next segment.
    pub fn delete_unwanted_segments(&self) {
        let mut state = self.state.lock();
        let keep_from = state.queue.first_wanted_segment();
        let oldest = state.files.keys().next();
        let has_unwanted = oldest.is_some_and(|oldest| *oldest < keep_from);
        if has_unwanted && !state.is_stopped {
            state.queue.last_batch().keep_from = keep_from;
            self.wake_writer();
        }
    }

    /// Reads from the disk the first segment whose number is above `after`, checks it, and returns
    /// its number. Returns `None` if there is no such segment. This blocks.
    pub fn check_segment(&self, after: u64) -> Result<Option<u64>, StorageError> {
        let durable = self.state.lock().queue.durable;
        recover::check_segment(&*self.disk, after, durable)
    }

    /// Waits until all that has been added is durable.
    pub async fn sync(&self) -> Result<(), StorageError> {
        self.request_sync()
            .await
            .unwrap_or(Err(StorageError::Stopped))
    }

    /// Like [`Self::sync`], for a thread that may block.
    pub(super) fn sync_blocking(&self) -> Result<(), StorageError> {
        let synced = self.request_sync();
        if let Some(writer) = self.writer.get() {
            writer.catch_up();
        }
        synced.blocking_recv().unwrap_or(Err(StorageError::Stopped))
    }

    /// Waits, if the disk has fallen far behind, until it has caught up.
    pub async fn wait_for_room(&self) -> Result<(), StorageError> {
        if self.queued_bytes() > QUEUED_BYTES_MAX {
            self.sync().await
        } else {
            Ok(())
        }
    }

    /// The end of the log, as a value that changes whenever something is added.
    pub fn end(&self) -> impl PartialEq + use<> {
        self.state.lock().queue.tail
    }

    /// Whether the log has been closed or its disk has failed. From then on it drops whatever is
    /// added.
    pub fn is_stopped(&self) -> bool {
        self.state.lock().is_stopped
    }

    /// The size of the batches that the writer has not taken yet.
    pub fn queued_bytes(&self) -> usize {
        self.state.lock().queue.queued_bytes()
    }

    fn request_sync(&self) -> oneshot::Receiver<Result<(), StorageError>> {
        let (sender, receiver) = oneshot::channel();
        let synced: Synced = Box::new(|result| {
            let _ = sender.send(result);
        });
        // With no events, the group does not matter.
        self.add(GroupId(0), [], Some(synced));
        receiver
    }

    /// Queues a record for each of `events`, and has `synced` wait for the last batch.
    fn add(&self, group: GroupId, events: impl IntoIterator<Item = Event>, synced: Option<Synced>) {
        let mut state = self.state.lock();
        if state.is_stopped {
            drop(state);
            if let Some(synced) = synced {
                synced(Err(StorageError::Stopped));
            }
            return;
        }

        for event in events {
            state.queue.push(group, event);
        }
        if let Some(synced) = synced {
            state.queue.last_batch().waiters.push(synced);
        }
        drop(state);
        self.wake_writer();
    }

    pub(super) fn groups(&self) -> Vec<GroupId> {
        self.state.lock().queue.index.0.keys().copied().collect()
    }

    pub fn vote(&self, group: GroupId) -> Option<Vote> {
        self.inspect(group, |log| log.vote)
    }

    /// The last entry that the group has given up.
    pub fn purged(&self, group: GroupId) -> Option<LogId> {
        self.inspect(group, |log| log.purged)
    }

    /// The last entry that the group has noted as committed.
    pub fn committed(&self, group: GroupId) -> Option<LogId> {
        self.state.lock().queue.committed(group)
    }

    /// The index of the group's last entry, unless the log holds none of its entries.
    pub fn last_index(&self, group: GroupId) -> Option<LogIndex> {
        self.inspect(group, GroupLog::last_index)
    }

    /// The group's last entry that has more than `bytes` of the shared log after its segment.
    pub fn last_index_older_than(&self, group: GroupId, bytes: u64) -> Option<LogIndex> {
        let state = self.state.lock();
        let queue = &state.queue;
        let segments_kept = bytes / queue.segment_bytes();
        let oldest_kept = queue.tail.segment.saturating_sub(segments_kept);

        let log = queue.index.0.get(&group)?;
        let is_older = |slot: &Slot| slot.place.segment < oldest_kept;
        let older_count = log.slots.partition_point(is_older) as u64;
        Some(log.first.plus(older_count.checked_sub(1)?))
    }

    /// Looks at the group's log under the lock, if it has one.
    fn inspect<T>(&self, group: GroupId, look: impl FnOnce(&GroupLog) -> Option<T>) -> Option<T> {
        look(self.state.lock().queue.index.0.get(&group)?)
    }

    /// Reads the entries that the log has within `indexes`. It stops after the one with which they
    /// reach `bytes_max`.
    pub fn entries(
        &self,
        group: GroupId,
        indexes: Range<LogIndex>,
        bytes_max: usize,
    ) -> Result<Vec<Entry>, StorageError> {
        let mut sources = Vec::new();
        let state = self.state.lock();
        if let Some(log) = state.queue.index.0.get(&group) {
            let start = indexes.start.distance_from(log.first);
            let end = indexes.end.min(log.end()).distance_from(log.first);
            let mut bytes = 0;
            for offset in start..end {
                let slot = &log.slots[offset as usize];
                sources.push(state.source_of(slot));
                bytes += slot.bytes;
                if bytes >= bytes_max {
                    break;
                }
            }
        }

        // The disk is read without the lock.
        drop(state);
        sources.into_iter().map(Source::read).collect()
    }
}

impl Source {
    fn read(self) -> Result<Entry, StorageError> {
        match self {
            Self::Cache(entry) => Ok(entry),
            Self::Disk { file, place, bytes } => read_entry(&*file, place, bytes),
        }
    }
}

/// Reads the record that takes `length` bytes at `place`, which has to be an entry.
fn read_entry(file: &dyn DiskFile, place: Place, length: usize) -> Result<Entry, StorageError> {
    let mut bytes = vec![0; length];
    file.read_at(place.offset, &mut bytes)
        .map_err(|error| read_error(&segment_name(place.segment), error))?;

    if let Some((record, _)) = Record::unframe(&Bytes::from(bytes))?
        && let Some(Event::Entry(entry)) = record.event
    {
        return Ok(entry);
    }
    Err(StorageError::damaged(format!(
        "wal/{} has a bad record at offset {}",
        segment_name(place.segment),
        place.offset
    )))
}
