//! Reads a group for a backup, while writes go on.
//!
//! Rows are read a page at a time, each from the state of its moment. Between pages come the
//! changes that the log has for the rows already read. When those reach the index of the last page,
//! all rows are as they were at that index. Everything is in the caller's [`Export`], so any leader
//! can go on.

use std::time::Duration;

use bytes::Bytes;
use tallystream_core::machine::{
    PLAN_BYTES, Rows,
    calls::{ExportedRows, Reply},
    digest, rows,
};
use tallystream_proto::{
    peer::{Answer, Export, entry::Payload},
    v1::Reason,
};
use tokio::time::Instant;

use crate::{
    raft::{CallError, Group},
    storage::StorageError,
};

/// Several pages' worth, so that following the log keeps ahead of the writes.
const LOG_BYTES_MAX: usize = 4 << 20;
/// The log is kept for a backup that has asked within this time.
const LOG_HOLD: Duration = Duration::from_secs(30);

impl Group {
    pub(in crate::raft) fn is_exporting(&self) -> bool {
        self.exported_at
            .lock()
            .is_some_and(|at| at.elapsed() < LOG_HOLD)
    }

    pub(in crate::raft) fn export(&self, mut at: Export) -> Result<Answer, CallError> {
        *self.exported_at.lock() = Some(Instant::now());
        let page = |rows: &dyn Rows| {
            (!at.is_read)
                .then(|| digest::packed_page(rows, &at.from))
                .transpose()
        };
        let read = self
            .state
            .read(|view| (view.index, view.proposal, page(view.base.rows)));
        let (index, proposal, page) = read.ok_or(CallError::NotLeader(None))?;
        let page = page.map_err(|damage| self.flawed(&damage))?;
        if at.index.is_none() {
            (at.index, at.proposal) = (Some(index), proposal);
        }
        if page.is_some() {
            at.whole_at = index;
        }
        let mut rows = self.follow_log(&mut at)?;
        if let Some((page, next)) = page {
            rows.push(page);
            (at.is_read, at.from) = (next.is_none(), next.unwrap_or_default());
        }
        let parts = rows
            .into_iter()
            .filter(|part| !part.is_empty())
            .map(Bytes::from)
            .collect();
        Ok(Answer {
            applied_index: index,
            ..ExportedRows { next: at, parts }.encode()
        })
    }

    fn follow_log(&self, at: &mut Export) -> Result<Vec<Vec<u8>>, CallError> {
        let wanted = at.index.unwrap_or(0).saturating_add(1)..at.whole_at.saturating_add(1);
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        let entries = self
            .storage
            .wal
            .entries(self.id, wanted.clone(), LOG_BYTES_MAX)
            .map_err(|error| self.fail(error))?;
        if entries
            .first()
            .and_then(|first| first.id)
            .is_none_or(|first| first.index != wanted.start)
        {
            let message = "the backup was read more slowly than the stream was written, and the \
                           log has moved on";
            return Err(CallError::Failed(
                Reason::BackupInterrupted.because(message),
            ));
        }
        let (mut parts, mut part) = (Vec::new(), Vec::new());
        for entry in entries {
            at.index = entry.id.map(|id| id.index);
            let Some(Payload::Proposal(proposal)) = entry.payload else {
                continue;
            };
            if proposal.predecessor != at.proposal {
                continue;
            }
            at.proposal = proposal.id;
            for change in rows::unpack(&proposal.rows).map_err(|damage| self.flawed(&damage))? {
                if at.is_read || *change.0 < *at.from {
                    rows::pack_change(&mut part, change);
                }
                if part.len() >= PLAN_BYTES {
                    parts.push(std::mem::take(&mut part));
                }
            }
        }
        parts.push(part);
        Ok(parts)
    }

    /// Raises the halt, and sends the caller to another.
    fn fail(&self, error: StorageError) -> CallError {
        self.storage.halt.raise(&error);
        CallError::NotLeader(None)
    }
}
