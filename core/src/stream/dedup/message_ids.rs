//! The duplicate window: each `Nats-Msg-Id`, with the answer that it got.
//!
//! The ids are packed into numbered rows in the order in which they came. They lie apart from their
//! messages, so that they outlast a purge. A row is deleted when its newest id has left the window.
//! The [`IdIndex`] says which rows to search for an id.

use std::{collections::BTreeMap, time::Duration};

use bytes::Bytes;
use tallystream_proto::{
    Level,
    v1::{Ack, Error, Reason, StreamConfig},
};

use super::{
    id_index::IdIndex,
    id_row::{self, IdRecord},
};
use crate::{
    machine::{Damage, Draft, Timestamp, encoding::packed},
    stream::{
        Seq,
        bounds::LEVEL_ONE_IDS_MAX,
        context::Context,
        head::{Head, IdWindow},
        settings, tables,
    },
};

/// A row takes no more ids once it is this large.
const ROW_BYTES: usize = 16 << 10;
/// A later plan adds to the last row if that is smaller than this.
const REOPEN_BYTES: usize = 2 << 10;

/// The duplicate window of one stream.
pub struct MessageIds {
    pub(super) window: IdWindow,
    /// How long an id is remembered.
    duration: Duration,
    /// The last row, while this plan adds to it.
    open: Option<OpenRow>,
    /// In a trial, the new ids with their rows. They are not in the index.
    unindexed: Option<BTreeMap<String, u64>>,
}

struct OpenRow {
    number: u64,
    bytes: Vec<u8>,
}

/// The answer to a write whose id was seen before. `mismatch` says that the id then stood for
/// another write.
pub fn duplicate_ack(seq: Seq, value: &[u8], mismatch: bool) -> Result<Ack, Damage> {
    let val = packed::text(value)?.to_owned();
    Ok(Ack {
        seq: seq.0,
        val,
        duplicate: true,
        mismatch,
        ..Ack::default()
    })
}

fn read_row(draft: &Draft<'_>, number: u64) -> Result<Bytes, Damage> {
    draft.require(&tables::ids(number), "a row of message ids")
}

impl MessageIds {
    pub fn open(head: &Head, config: &StreamConfig) -> Self {
        Self {
            window: head.window.clone(),
            duration: settings::duration(config.duplicate_window),
            open: None,
            unindexed: None,
        }
    }

    /// Keeps new ids out of the index, which outlasts the plan. This is for ids that may never be
    /// stored.
    pub fn stop_indexing(&mut self) {
        self.unindexed = Some(BTreeMap::new());
    }

    /// Indexes the ids that were kept out, now that they are going to be stored.
    pub fn resume_indexing(&mut self, index: &mut IdIndex) {
        for (id, row) in self.unindexed.take().unwrap_or_default() {
            index.insert(id.as_bytes(), row);
        }
    }

    pub fn flush(&mut self, draft: &mut Draft<'_>, head: &mut Head) {
        self.close_row(draft);
        head.window = self.window.clone();
    }

    /// The first answer to `id`, if that was given within the window. It shows a mismatch if the id
    /// then stood for a write with another `fingerprint`.
    pub fn recall(
        &self,
        cx: &Context<'_>,
        index: &IdIndex,
        id: &str,
        fingerprint: u64,
    ) -> Result<Option<Ack>, Damage> {
        self.find(cx, index, id, |record| {
            let mismatch = record.fingerprint.is_some_and(|first| first != fingerprint);
            duplicate_ack(record.seq, record.value, mismatch)
        })
    }

    /// Whether `id` is within the window, and was stored with a fingerprint.
    pub fn has_fingerprinted(
        &self,
        cx: &Context<'_>,
        index: &IdIndex,
        id: &str,
    ) -> Result<bool, Damage> {
        let found = self.find(cx, index, id, |record| Ok(record.fingerprint.is_some()))?;
        Ok(found.unwrap_or(false))
    }

    /// Returns what `read` makes of the record of `id`, if that is within the window.
    fn find<T>(
        &self,
        cx: &Context<'_>,
        index: &IdIndex,
        id: &str,
        read: impl FnOnce(IdRecord<'_>) -> Result<T, Damage>,
    ) -> Result<Option<T>, Damage> {
        let mut rows = index.rows(&cx.draft, id.as_bytes(), self.window.first_row)?;
        rows.retain(|number| *number < self.window.next_row);
        if let Some(unindexed) = &self.unindexed {
            rows.extend(unindexed.get(id).copied());
        }
        // A window that was widened can hold an id twice. A retry can only be about the later use,
        // so the search goes backward.
        rows.sort_unstable();
        for number in rows.into_iter().rev() {
            let stored;
            let row: &[u8] = match &self.open {
                Some(open) if open.number == number => &open.bytes,
                _ => {
                    stored = read_row(&cx.draft, number)?;
                    &stored
                }
            };
            let mut latest = None;
            for record in id_row::records(row) {
                let record = record?;
                if record.id == id.as_bytes() {
                    latest = Some(record);
                }
            }
            if let Some(record) = latest
                && record.time + self.duration > cx.now
            {
                return read(record).map(Some);
            }
        }
        Ok(None)
    }

    /// Refuses a new id while the window is full, as it can only be at level 1.
    pub fn check_room(&self, cx: &Context<'_>) -> Result<(), Error> {
        if self.window.ids >= LEVEL_ONE_IDS_MAX && cx.cluster_level() < Level::TWO {
            let stream = &cx.config.name;
            let message = format!(
                "stream {stream} remembers {LEVEL_ONE_IDS_MAX} message ids, which is the most at \
                 level 1; slow down, shorten its duplicate_window, or run `tally cluster upgrade`"
            );
            return Err(Reason::Overloaded.because(message));
        }
        Ok(())
    }

    /// Remembers that the write with `id` and `fingerprint` got `ack`.
    pub fn remember(
        &mut self,
        cx: &mut Context<'_>,
        index: &mut IdIndex,
        id: &str,
        fingerprint: u64,
        ack: &Ack,
    ) -> Result<(), Damage> {
        let mut open = match self.open.take() {
            Some(open) => open,
            None => self.open_row(cx)?,
        };
        let record = IdRecord {
            id: id.as_bytes(),
            time: cx.now,
            seq: Seq(ack.seq),
            value: ack.val.as_bytes(),
            fingerprint: cx.use_level(Level::TWO).then_some(fingerprint),
        };
        record.pack(&mut open.bytes);
        match &mut self.unindexed {
            Some(unindexed) => drop(unindexed.insert(id.to_owned(), open.number)),
            None => index.insert(record.id, open.number),
        }
        self.window.ids += 1;
        if let Some(runs) = &mut self.window.runs {
            runs.ids_since_last += 1;
        }
        cx.draft.spend(id.len() + ack.val.len());

        let is_full = open.bytes.len() >= ROW_BYTES;
        self.open = Some(open);
        if is_full {
            self.close_row(&mut cx.draft);
        }
        Ok(())
    }

    /// The last row if that is still small, or else a new one.
    fn open_row(&mut self, cx: &Context<'_>) -> Result<OpenRow, Damage> {
        if self.is_empty() {
            self.window.first_row_time = cx.now;
        } else {
            let number = self.window.next_row - 1;
            let last = read_row(&cx.draft, number)?;
            if last.len() < REOPEN_BYTES {
                return Ok(OpenRow {
                    number,
                    bytes: last.to_vec(),
                });
            }
        }
        let number = self.window.next_row;
        self.window.next_row += 1;
        Ok(OpenRow {
            number,
            bytes: Vec::new(),
        })
    }

    fn close_row(&mut self, draft: &mut Draft<'_>) {
        if let Some(open) = self.open.take() {
            draft.put(tables::ids(open.number), open.bytes);
        }
    }

    fn is_empty(&self) -> bool {
        self.window.first_row >= self.window.next_row
    }

    /// When the first row may have left the window.
    pub fn expiry_due(&self) -> Option<Timestamp> {
        (!self.is_empty()).then(|| self.window.first_row_time + self.duration)
    }

    /// Deletes the first row if it has left the window, and otherwise notes when it will. This must
    /// run before a plan's writes.
    pub fn expire_first_row(&mut self, cx: &mut Context<'_>) -> Result<(), Damage> {
        let row = read_row(&cx.draft, self.window.first_row)?;
        let mut count = 0;
        let mut newest = Timestamp::ZERO;
        for record in id_row::records(&row) {
            newest = record?.time;
            count += 1;
        }

        self.window.first_row_time = newest;
        if newest + self.duration <= cx.now {
            cx.draft.delete(tables::ids(self.window.first_row));
            self.window.first_row += 1;
            self.window.ids = self.window.ids.saturating_sub(count);
        }
        Ok(())
    }
}
