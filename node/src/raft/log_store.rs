//! One group's part of the write-ahead log, as openraft sees it.

use std::{
    fmt::Debug,
    io,
    ops::{Bound, Range, RangeBounds},
};

use futures_util::{Stream, TryStreamExt, stream};
use openraft::{
    LogState, RaftLogReader,
    storage::{IOFlushed, RaftLogStorage},
};
use tokio::sync::watch;

use super::types::{Entry, LogId, Types, Vote, Wire};
use crate::storage::{GroupId, LogIndex, Storage, StorageError};

/// Entries are read this much at a time, be it to send or to apply them.
const READ_BYTES: usize = 1 << 20;

/// Stores one group's entries and votes in the log that all groups share.
#[derive(Clone)]
pub struct LogStore {
    pub group: GroupId,
    pub storage: Storage,
    /// The last index that has been appended.
    pub appended: watch::Sender<LogIndex>,
}

/// Turns any kind of range that openraft may give into a half-open one.
fn indexes(range: &impl RangeBounds<u64>) -> Range<LogIndex> {
    let start = match range.start_bound() {
        Bound::Included(&index) => LogIndex(index),
        Bound::Excluded(&index) => LogIndex(index).next(),
        Bound::Unbounded => LogIndex::ZERO,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => LogIndex(index).next(),
        Bound::Excluded(&index) => LogIndex(index),
        Bound::Unbounded => LogIndex::MAX,
    };
    start..end
}

impl LogStore {
    fn read(&self, indexes: Range<LogIndex>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let read = self.storage.wal.entries(self.group, indexes, bytes_max);
        let entries = read.map_err(|error| self.fail(error))?;
        Ok(entries.into_iter().map(Wire::decoded).collect())
    }

    /// Reads the first entries of `indexes`. It gives none when there are no more.
    fn read_chunk(&self, indexes: Range<LogIndex>) -> io::Result<Vec<Entry>> {
        let entries = self.read(indexes.clone(), READ_BYTES)?;

        // openraft's worker outlives its group, whose log may have been deleted since.
        let are_missing = entries.is_empty() && !indexes.is_empty();
        if are_missing && self.storage.wal.last_index(self.group).is_none() {
            return Err(io::Error::other("the group's log is gone"));
        }
        Ok(entries)
    }

    /// Fails if the log may have dropped the change that it was just given.
    ///
    /// openraft takes success to mean that the change can be read back, and may apply entries
    /// before it learns that their sync has failed.
    fn confirm_change(&self) -> io::Result<()> {
        if self.storage.wal.is_stopped() {
            return Err(io::Error::other(StorageError::Stopped));
        }
        Ok(())
    }

    /// Raises the halt with the error in our own words, before openraft wraps it in its own.
    fn fail(&self, error: StorageError) -> io::Error {
        self.storage.halt.raise(&error);
        io::Error::other(error)
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        self.read(indexes(&range), usize::MAX)
    }

    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        self.read(LogIndex(start)..LogIndex(end), READ_BYTES)
    }

    /// The default would hold a lagging replica's whole backlog in memory.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let store = &*self;
        let chunks = stream::try_unfold(indexes(&range), move |unread| async move {
            let entries = store.read_chunk(unread.clone())?;
            let Some(last) = entries.last() else {
                return io::Result::Ok(None);
            };
            let rest = LogIndex(last.log_id.index).next()..unread.end;
            let chunk = stream::iter(entries.into_iter().map(Ok));
            Ok(Some((chunk, rest)))
        });
        chunks.try_flatten()
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Ok(Wire::decoded(self.storage.wal.vote(self.group)))
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id = Wire::decoded(self.storage.wal.purged(self.group));

        let mut last_log_id = last_purged_log_id;
        if let Some(index) = self.storage.wal.last_index(self.group)
            && let Some(entry) = self.read(index..index.next(), 1)?.first()
        {
            last_log_id = Some(entry.log_id);
        }
        Ok(LogState {
            last_purged_log_id,
            last_log_id,
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.storage.wal.save_vote(self.group, vote.encoded());
        let synced = self.storage.wal.sync().await;
        synced.map_err(|error| self.fail(error))
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        if let Some(committed) = committed {
            let committed = committed.encoded();
            self.storage.wal.save_committed(self.group, committed);
        }
        Ok(())
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Ok(Wire::decoded(self.storage.wal.committed(self.group)))
    }

    async fn append<I>(&mut self, entries: I, flushed: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let wal = &self.storage.wal;
        wal.wait_for_room()
            .await
            .map_err(|error| self.fail(error))?;

        let mut last = None;
        let entries = entries
            .into_iter()
            .inspect(|entry| last = Some(LogIndex(entry.log_id.index)))
            .map(Wire::encoded);
        wal.append(self.group, entries, |result| {
            flushed.io_completed(result.map_err(io::Error::other))
        });
        self.confirm_change()?;

        if let Some(last) = last {
            self.appended.send_replace(last);
        }
        Ok(())
    }

    // Neither of these needs a sync: the log is durable in order, so whatever relies on them is
    // synced after them.
    async fn truncate_after(&mut self, last_kept: Option<LogId>) -> io::Result<()> {
        let first_removed = last_kept.map_or(LogIndex::ZERO, |kept| LogIndex(kept.index).next());
        self.storage.wal.truncate(self.group, first_removed);
        self.confirm_change()
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.storage.wal.purge(self.group, upto.encoded());
        self.confirm_change()
    }
}
