//! One group's share of the write-ahead log, as openraft sees it.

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
use crate::storage::{GroupId, Storage, StorageError};

/// Entries are read this much at a time, be it to send or to apply them.
const READ_BYTES: usize = 1 << 20;

#[derive(Clone)]
pub struct LogStore {
    pub group: GroupId,
    pub storage: Storage,
    /// The last index that has been appended.
    pub appended: watch::Sender<u64>,
}

fn indexes(range: &impl RangeBounds<u64>) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&index) => index,
        Bound::Excluded(&index) => index.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(&index) => index.saturating_add(1),
        Bound::Excluded(&index) => index,
        Bound::Unbounded => u64::MAX,
    };
    start..end
}

impl LogStore {
    fn read(&self, indexes: Range<u64>, bytes_max: usize) -> io::Result<Vec<Entry>> {
        let entries = self
            .storage
            .wal
            .entries(self.group, indexes, bytes_max)
            .map_err(|error| self.fail(error))?;
        Ok(entries.into_iter().map(Wire::decoded).collect())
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
        self.read(start..end, READ_BYTES)
    }

    /// The default would hold a lagging replica's whole backlog in memory.
    async fn entries_stream<R>(&mut self, range: R) -> impl Stream<Item = io::Result<Entry>> + Send
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let store = &*self;
        let chunks = stream::try_unfold(indexes(&range), move |left| async move {
            let entries = store.read(left.clone(), READ_BYTES)?;
            // openraft's worker outlives its group, whose log may have been deleted since.
            if entries.is_empty()
                && !left.is_empty()
                && store.storage.wal.last_index(store.group).is_none()
            {
                return Err(io::Error::other("the group's log is gone"));
            }
            let left = entries.last().map(|last| last.log_id.index + 1..left.end);
            io::Result::Ok(left.map(|left| (stream::iter(entries.into_iter().map(Ok)), left)))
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
        let last = self
            .storage
            .wal
            .last_index(self.group)
            .map(|last| self.read(last..last + 1, 1))
            .transpose()?;
        let last_log_id = last
            .and_then(|entries| Some(entries.first()?.log_id))
            .or(last_purged_log_id);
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
        self.storage
            .wal
            .sync()
            .await
            .map_err(|error| self.fail(error))
    }

    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        if let Some(committed) = committed {
            self.storage
                .wal
                .save_committed(self.group, committed.encoded());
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
        self.storage
            .wal
            .room()
            .await
            .map_err(|error| self.fail(error))?;
        let mut last = None;
        let entries = entries
            .into_iter()
            .inspect(|entry| last = Some(entry.log_id.index))
            .map(Wire::encoded);
        self.storage.wal.append(self.group, entries, |result| {
            flushed.io_completed(result.map_err(io::Error::other))
        });
        self.confirm_change()?;
        last.map(|last| self.appended.send_replace(last));
        Ok(())
    }

    // Neither of these needs a sync: the log is durable in order, so whatever relies on them is
    // synced after them.
    async fn truncate_after(&mut self, last_kept: Option<LogId>) -> io::Result<()> {
        self.storage
            .wal
            .truncate(self.group, last_kept.map_or(0, |kept| kept.index + 1));
        self.confirm_change()
    }

    async fn purge(&mut self, upto: LogId) -> io::Result<()> {
        self.storage.wal.purge(self.group, upto.encoded());
        self.confirm_change()
    }
}
