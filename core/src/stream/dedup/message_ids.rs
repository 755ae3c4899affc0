//! The duplicate window: each `Nats-Msg-Id` with the answer that it got.
//!
//! Ids are packed into numbered rows apart from their messages, which they outlive. A record is the id, the time, the
//! sequence and the counter's value. A row is deleted when its newest id has left the window.
//!
//! From level 2 on, a record begins with a zero byte, which no id's length can be, and the 8 bytes of the write's
//! [fingerprint](super::fingerprint). A record without one matches any write.

use tallystream_proto::{
    Level,
    v1::{Ack, Error, Reason},
};

use super::{
    Damage, IdIndex, Seq, Timestamp,
    bounds::WINDOW_IDS_MAX,
    codec::{Pack, Reader},
    keys,
    state::Stream,
};

const ROW_BYTES: usize = 16 << 10;
/// A plan adds to the last row if it is smaller than this.
const REOPEN_BYTES: usize = 2 << 10;
/// The first byte of a record that has a fingerprint.
const FINGERPRINT_MARKER: u8 = 0;

/// The last row of the window, while a plan adds to it.
pub struct OpenIds {
    row: u64,
    bytes: Vec<u8>,
}

pub struct IdRecord<'a> {
    pub id: &'a [u8],
    time: Timestamp,
    seq: Seq,
    val: &'a [u8],
    fingerprint: Option<u64>,
}

pub fn records(row: &[u8]) -> impl Iterator<Item = Result<IdRecord<'_>, Damage>> {
    let mut reader = Reader(row);
    let mut read = move || -> Result<_, Damage> {
        let fingerprint = match reader.0.split_first() {
            None => return Ok(None),
            Some((&FINGERPRINT_MARKER, rest)) => {
                reader = Reader(rest);
                Some(u64::from_le_bytes(reader.array()?))
            }
            Some(_) => None,
        };
        let id = reader.bytes()?;
        Ok(Some(IdRecord { id, time: reader.number()?, seq: reader.number()?, val: reader.bytes()?, fingerprint }))
    };
    std::iter::from_fn(move || read().transpose())
}

/// The answer to a write whose id was seen before.
pub fn duplicate(seq: Seq, val: &[u8], mismatch: bool) -> Result<Ack, Damage> {
    Ok(Ack { seq, val: super::codec::text(val)?.to_owned(), duplicate: true, mismatch, ..Ack::default() })
}

impl Stream<'_> {
    /// The first answer to `id`, if that was within the window. It shows a mismatch if the id then stood for a write
    /// with another `fingerprint`.
    pub fn recall_id(&self, index: &IdIndex, id: &str, fingerprint: u64) -> Result<Option<Ack>, Damage> {
        self.find_id(index, id, |record| {
            let mismatch = record.fingerprint.is_some_and(|first| first != fingerprint);
            duplicate(record.seq, record.val, mismatch)
        })
    }

    /// Whether `id` is within the window, and has been stored with a fingerprint.
    pub fn has_fingerprinted_id(&self, index: &IdIndex, id: &str) -> Result<bool, Damage> {
        Ok(self.find_id(index, id, |record| Ok(record.fingerprint.is_some()))?.unwrap_or(false))
    }

    /// Gives what `read` makes of the record of `id`, if that is within the window.
    fn find_id<T>(
        &self,
        index: &IdIndex,
        id: &str,
        read: impl FnOnce(IdRecord<'_>) -> Result<T, Damage>,
    ) -> Result<Option<T>, Damage> {
        let window = self.head.window;
        let mut rows = index.rows(id.as_bytes(), window.first_row);
        // A window that was widened can hold an id twice. The later use is the one that a retry can be about.
        rows.sort_unstable_by(|a, b| b.cmp(a));
        for row in rows.into_iter().filter(|row| *row < window.next_row) {
            let stored;
            let bytes: &[u8] = match &self.open_ids {
                Some(open) if open.row == row => &open.bytes,
                _ => {
                    stored = self.draft.require(&keys::ids(row), "a row of message ids")?;
                    &stored
                }
            };
            let mut latest = None;
            for record in records(bytes) {
                latest = Some(record?).filter(|record| record.id == id.as_bytes()).or(latest);
            }
            if let Some(record) = latest.filter(|record| self.leaves_window(record.time) > self.head.time) {
                return read(record).map(Some);
            }
        }
        Ok(None)
    }

    pub fn check_room_for_id(&self) -> Result<(), Error> {
        if self.head.window.ids < WINDOW_IDS_MAX {
            return Ok(());
        }
        Err(Reason::Overloaded.because(format!(
            "stream {} remembers {WINDOW_IDS_MAX} message ids, which is the most; slow down, or shorten its \
             duplicate_window",
            self.config.name
        )))
    }

    pub fn remember_id(&mut self, index: &mut IdIndex, id: &str, fingerprint: u64, ack: &Ack) -> Result<(), Damage> {
        let mut open = match self.open_ids.take() {
            Some(open) => open,
            None => self.open_ids_row()?,
        };
        if self.use_level(Level::TWO) {
            open.bytes.push(FINGERPRINT_MARKER);
            open.bytes.extend_from_slice(&fingerprint.to_le_bytes());
        }
        open.bytes.bytes(id.as_bytes());
        open.bytes.number(self.head.time);
        open.bytes.number(ack.seq);
        open.bytes.bytes(ack.val.as_bytes());
        index.insert(id.as_bytes(), open.row);
        self.head.window.ids += 1;
        self.draft.spend(id.len() + ack.val.len());
        let is_full = open.bytes.len() >= ROW_BYTES;
        self.open_ids = Some(open);
        if is_full {
            self.flush_ids();
        }
        Ok(())
    }

    fn open_ids_row(&mut self) -> Result<OpenIds, Damage> {
        let window = &mut self.head.window;
        if window.first_row == window.next_row {
            window.first_row_time = self.head.time;
        } else {
            let row = window.next_row - 1;
            let last = self.draft.require(&keys::ids(row), "a row of message ids")?;
            if last.len() < REOPEN_BYTES {
                return Ok(OpenIds { row, bytes: last.to_vec() });
            }
        }
        window.next_row += 1;
        Ok(OpenIds { row: window.next_row - 1, bytes: Vec::new() })
    }

    pub fn flush_ids(&mut self) {
        if let Some(open) = self.open_ids.take() {
            self.draft.put(keys::ids(open.row), open.bytes);
        }
    }

    /// When the first row may have left the window.
    pub fn ids_due(&self) -> Option<Timestamp> {
        let window = self.head.window;
        (window.first_row < window.next_row).then(|| self.leaves_window(window.first_row_time))
    }

    /// Deletes the rows that have left the window. It runs before a plan takes any write.
    pub fn expire_ids(&mut self) -> Result<(), Damage> {
        while self.ids_due().is_some_and(|due| due <= self.head.time) && !self.draft.is_full() {
            let key = keys::ids(self.head.window.first_row);
            let row = self.draft.require(&key, "a row of message ids")?;
            let (count, newest) =
                records(&row).try_fold((0, 0), |(count, _), record| record.map(|record| (count + 1, record.time)))?;
            self.head.window.first_row_time = newest;
            if self.leaves_window(newest) <= self.head.time {
                self.draft.delete(key);
                self.head.window.first_row += 1;
                self.head.window.ids = self.head.window.ids.saturating_sub(count);
            }
        }
        Ok(())
    }

    fn leaves_window(&self, time: Timestamp) -> Timestamp {
        time.saturating_add(self.config.duplicate_window.unsigned_abs())
    }
}
