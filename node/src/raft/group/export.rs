//! Reads a group for a backup, while writes go on.
//!
//! Rows are read a page at a time, each from the state of its moment. Between pages come the
//! changes that the log has for the rows already read. When those reach the index of the last page,
//! all rows are as they were at that index. The caller keeps the whole position, as an [`Export`],
//! so any leader can go on.

use std::{mem, ops::Range, time::Duration};

use bytes::Bytes;
use tallystream_core::machine::{
    PLAN_BYTES,
    calls::{ExportedRows, Reply},
    digest, rows,
};
use tallystream_proto::{
    peer::{Answer, Entry, Export, entry::Payload},
    v1::Reason,
};
use tokio::time::Instant;

use super::Group;
use crate::{
    raft::CallError,
    storage::{LogIndex, StorageError},
};

/// How much of the log one call reads. It is several pages' worth, so that following the log keeps
/// ahead of the writes.
const LOG_BYTES_MAX: usize = 4 << 20;
/// The log is kept for a backup that has asked within this time.
const LOG_HOLD: Duration = Duration::from_secs(30);

impl Group {
    /// Whether a backup is under way, and so needs the log to be kept.
    pub(in crate::raft) fn is_exporting(&self) -> bool {
        let exported_at = *self.exported_at.lock();
        exported_at.is_some_and(|at| at.elapsed() < LOG_HOLD)
    }

    /// Gives the changes since `cursor`, the next page of rows, and the cursor for the next call.
    pub(super) fn export(&self, mut cursor: Export) -> Result<Answer, CallError> {
        *self.exported_at.lock() = Some(Instant::now());

        let read = self.state.read(|view| {
            let page = if cursor.is_read {
                Ok(None)
            } else {
                digest::packed_page(view.base.rows, &cursor.from).map(Some)
            };
            (view.index, view.proposal, page)
        });
        let (index, proposal, page) = read.ok_or(CallError::NotLeader(None))?;
        let page = page.map_err(|damage| self.report_damage(&damage))?;

        let is_first_call = cursor.index.is_none();
        if is_first_call {
            cursor.index = Some(index.0);
            cursor.proposal = proposal;
        }
        if page.is_some() {
            cursor.whole_at = index.0;
        }

        let mut parts = self.follow_log(&mut cursor)?;
        if let Some((rows, next_key)) = page {
            parts.push(rows);
            cursor.is_read = next_key.is_none();
            cursor.from = next_key.unwrap_or_default();
        }

        parts.retain(|part| !part.is_empty());
        let exported = ExportedRows {
            next: cursor,
            parts: parts.into_iter().map(Bytes::from).collect(),
        };
        Ok(Answer {
            applied_index: index.0,
            ..exported.encode()
        })
    }

    /// Moves `cursor` along the log, toward the index of the last page. Gives the changes to the
    /// rows that have already been read, packed into parts.
    fn follow_log(&self, cursor: &mut Export) -> Result<Vec<Vec<u8>>, CallError> {
        let start = LogIndex(cursor.index.unwrap_or(0)).next();
        let end = LogIndex(cursor.whole_at).next();
        if start >= end {
            return Ok(Vec::new());
        }

        let mut parts = Vec::new();
        let mut part = Vec::new();
        for entry in self.entries_to_export(start..end)? {
            cursor.index = entry.id.map(|id| id.index);
            let Some(Payload::Proposal(proposal)) = entry.payload else {
                continue;
            };
            // The replicas have skipped such an entry too.
            if proposal.predecessor != cursor.proposal {
                continue;
            }
            cursor.proposal = proposal.id;

            let changes =
                rows::unpack(&proposal.rows).map_err(|damage| self.report_damage(&damage))?;
            for change in changes {
                let is_row_read = cursor.is_read || *change.0 < *cursor.from;
                if is_row_read {
                    rows::pack_change(&mut part, change);
                }
                if part.len() >= PLAN_BYTES {
                    parts.push(mem::take(&mut part));
                }
            }
        }
        parts.push(part);
        Ok(parts)
    }

    /// Reads entries from the start of `indexes` on. Fails if the log no longer has the first.
    fn entries_to_export(&self, indexes: Range<LogIndex>) -> Result<Vec<Entry>, CallError> {
        let start = indexes.start;
        let read = self.storage.wal.entries(self.id, indexes, LOG_BYTES_MAX);
        let entries = read.map_err(|error| self.halt(error))?;

        let first_id = entries.first().and_then(|entry| entry.id);
        if first_id.is_none_or(|id| LogIndex(id.index) != start) {
            let message = "the backup was read more slowly than the stream was written, and the \
                           log has moved on";
            return Err(CallError::Failed(
                Reason::BackupInterrupted.because(message),
            ));
        }
        Ok(entries)
    }

    /// Halts this node, and gives the error that sends the caller to another.
    fn halt(&self, error: StorageError) -> CallError {
        self.storage.halt.raise(&error);
        CallError::NotLeader(None)
    }
}
