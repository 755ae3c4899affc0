//! The write-ahead log that all groups of a node share, with one `fdatasync` for each batch.
//!
//! What is added can be read at once, and is durable, in the order added, when a later
//! [`Wal::sync`] returns.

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
    index::GroupLog,
    queue::Queue,
    writer::Writer,
};
use super::{Disk, DiskFile, GroupId, Halt, Space, StorageError};
use crate::environment::{Environment, WorkerHandle};

/// Appends wait while this much is queued for the disk.
const QUEUED_BYTES_MAX: usize = 32 << 20;

/// Called, on the writer's thread, once all that was added before is durable or never will be.
type Synced = Box<dyn FnOnce(Result<(), StorageError>) + Send>;

pub struct Wal {
    disk: Arc<dyn Disk>,
    state: Mutex<State>,
    /// It is set before the log is handed out.
    writer: OnceLock<Box<dyn WorkerHandle>>,
}

struct State {
    queue: Queue,
    files: BTreeMap<u64, Arc<dyn DiskFile>>,
    is_stopped: bool,
}

#[derive(Clone)]
enum Source {
    Cache(Entry),
    Disk(Arc<dyn DiskFile>, Place, usize),
}

impl Wal {
    pub(super) fn create(
        disk: &dyn Disk,
        owner: u64,
        env: &Environment,
    ) -> Result<(), StorageError> {
        let salt = env.random().u64(..);
        Manifest {
            owner,
            salt,
            segments: Vec::new(),
        }
        .save(disk)
    }

    pub(super) fn open(
        disk: Arc<dyn Disk>,
        owner: u64,
        segment_bytes: u64,
        space: Arc<Space>,
        halt: Halt,
        env: &Environment,
    ) -> Result<Arc<Self>, StorageError> {
        let recover::Recovered {
            manifest,
            files,
            index,
            tail,
        } = recover::recover(&*disk, owner)?;
        let queue = Queue::new(
            index,
            tail,
            manifest.segments.last().map_or(0, |last| last.length),
            segment_bytes,
        );
        let state = Mutex::new(State {
            queue,
            files,
            is_stopped: false,
        });
        let wal = Arc::new(Self {
            disk: Arc::clone(&disk),
            state,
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
        let writer = env.threads.start("tally-wal", Box::new(writer));
        let _ = wal
            .writer
            .set(writer.map_err(StorageError::io("start the log's thread"))?);
        Ok(wal)
    }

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

    /// Adds entries that follow the group's last.
    pub fn append(
        &self,
        group: GroupId,
        entries: impl IntoIterator<Item = Entry>,
        synced: impl FnOnce(Result<(), StorageError>) + Send + 'static,
    ) {
        self.add(
            group,
            entries.into_iter().map(Event::Entry),
            Some(Box::new(synced)),
        );
    }

    pub fn save_vote(&self, group: GroupId, vote: Vote) {
        self.add(group, [Event::Vote(vote)], None);
    }

    /// Voids the entries from the index `from` on.
    pub fn truncate(&self, group: GroupId, from: u64) {
        self.add(group, [Event::Truncate(from)], None);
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

    /// Deletes the segments that nobody wants now, and not only when the next is begun.
    pub fn shed(&self) {
        let mut state = self.state.lock();
        let keep_from = state.queue.first_wanted_segment();
        if !state.is_stopped
            && state
                .files
                .keys()
                .next()
                .is_some_and(|first| *first < keep_from)
        {
            state.queue.last_batch().keep_from = keep_from;
            self.wake_writer();
        }
    }

    /// Checks the first segment after the number `after` as the disk has it, and gives its number.
    /// This blocks.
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

    pub(super) fn sync_blocking(&self) -> Result<(), StorageError> {
        let synced = self.request_sync();
        if let Some(writer) = self.writer.get() {
            writer.catch_up();
        }
        synced.blocking_recv().unwrap_or(Err(StorageError::Stopped))
    }

    /// Waits, if the disk has fallen far behind, until it has caught up.
    pub async fn room(&self) -> Result<(), StorageError> {
        if self.queued_bytes() > QUEUED_BYTES_MAX {
            self.sync().await
        } else {
            Ok(())
        }
    }

    /// Changes whenever something is added.
    pub fn end(&self) -> impl PartialEq + use<> {
        self.state.lock().queue.tail
    }

    /// Whether the log has been closed or its disk has failed. From then on it drops whatever is
    /// added.
    pub fn is_stopped(&self) -> bool {
        self.state.lock().is_stopped
    }

    pub fn queued_bytes(&self) -> usize {
        self.state.lock().queue.queued_bytes()
    }

    fn request_sync(&self) -> oneshot::Receiver<Result<(), StorageError>> {
        let (sender, receiver) = oneshot::channel();
        self.add(0, [], Some(Box::new(|result| drop(sender.send(result)))));
        receiver
    }

    fn add(&self, group: GroupId, events: impl IntoIterator<Item = Event>, synced: Option<Synced>) {
        let mut state = self.state.lock();
        if state.is_stopped {
            drop(state);
            return synced.map_or((), |synced| synced(Err(StorageError::Stopped)));
        }
        events
            .into_iter()
            .for_each(|event| state.queue.push(group, event));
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

    pub fn purged(&self, group: GroupId) -> Option<LogId> {
        self.inspect(group, |log| log.purged)
    }

    pub fn committed(&self, group: GroupId) -> Option<LogId> {
        self.state.lock().queue.committed(group)
    }

    pub fn last_index(&self, group: GroupId) -> Option<u64> {
        self.inspect(group, |log| (!log.slots.is_empty()).then(|| log.end() - 1))
    }

    /// The group's last entry that has more than `bytes` of the shared log after its segment.
    pub fn last_index_older_than(&self, group: GroupId, bytes: u64) -> Option<u64> {
        let state = self.state.lock();
        let oldest_kept = state
            .queue
            .tail
            .segment
            .saturating_sub(bytes / state.queue.segment_bytes());
        let log = state.queue.index.0.get(&group)?;
        let older = log
            .slots
            .partition_point(|slot| slot.place.segment < oldest_kept) as u64;
        Some(log.first + older.checked_sub(1)?)
    }

    fn inspect<T>(&self, group: GroupId, look: impl FnOnce(&GroupLog) -> Option<T>) -> Option<T> {
        look(self.state.lock().queue.index.0.get(&group)?)
    }

    /// The entries that the log has within `indexes`, up to the first with which they reach
    /// `bytes_max`.
    pub fn entries(
        &self,
        group: GroupId,
        indexes: Range<u64>,
        bytes_max: usize,
    ) -> Result<Vec<Entry>, StorageError> {
        let mut sources = Vec::new();
        let state = self.state.lock();
        if let Some(log) = state.queue.index.0.get(&group) {
            let mut bytes = 0;
            for index in indexes.start.max(log.first)..indexes.end.min(log.end()) {
                let slot = &log.slots[(index - log.first) as usize];
                sources.push(match &slot.cached {
                    Some(entry) => Source::Cache(Entry::clone(entry)),
                    None => Source::Disk(
                        Arc::clone(&state.files[&slot.place.segment]),
                        slot.place,
                        slot.bytes,
                    ),
                });
                bytes += slot.bytes;
                if bytes >= bytes_max {
                    break;
                }
            }
        }
        drop(state);
        sources.into_iter().map(Source::read).collect()
    }
}

impl Source {
    fn read(self) -> Result<Entry, StorageError> {
        let (file, place, length) = match self {
            Self::Cache(entry) => return Ok(entry),
            Self::Disk(file, place, length) => (file, place, length),
        };
        let mut bytes = vec![0; length];
        file.read_at(place.offset, &mut bytes)
            .map_err(|error| read_error(&segment_name(place.segment), error))?;
        match Record::unframe(&Bytes::from(bytes))? {
            Some((
                Record {
                    event: Some(Event::Entry(entry)),
                    ..
                },
                _,
            )) => Ok(entry),
            _ => Err(StorageError::damaged(format!(
                "wal/{} has a bad record at offset {}",
                segment_name(place.segment),
                place.offset
            ))),
        }
    }
}
