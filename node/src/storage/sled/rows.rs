//! Rows in sled, guarded against what sled gets wrong.
//!
//! All groups share one tree:
//!
//! | Key | Value |
//! |---|---|
//! | `a` | The [`Totals`] |
//! | `m`, a group | The group's [`Mark`] |
//! | `o` | The owner: the incarnation of the node |
//! | `r`, a group, a generation, a row key | A page of rows |
//!
//! A value ends in a CRC-32 of the key and itself, because sled does not always notice damage.

use std::{
    fs::File,
    io::ErrorKind,
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;
use tallystream_core::machine::{
    Damage, Direction, Key,
    encoding::strict,
    rows::{KEYS_END, Row, prefix_end},
};
use tokio::time::Instant;

use super::{
    files::SledFiles,
    guard::{Closer, contained, guarded, unreadable},
    ledger::{Ledger, ROW_OVERHEAD_BYTES, Sum, Totals},
    segments::SEGMENT_BYTES,
};
use crate::storage::{
    GroupId, Halt, Space, StorageError,
    space::SLED_STEP_BYTES,
    state::backend::{Backend, MARKS, Mark, PREFIX_BYTES, Prefix, ROWS},
};

/// The size of sled's own cache.
const CACHE_BYTES: u64 = 32 << 20;
/// See [`Sled::weigh_for_cache`].
const BYTES_PER_CACHE_ACCESS: usize = 1 << 10;
const CACHE_ACCESSES_MAX: usize = 8;
/// A sync is forced after about this many bytes. sled may reuse a segment before the new copies of
/// its rows are durable. Where the file system cannot sync each write, this limit keeps short the
/// time in which a power cut would lose them.
const UNSYNCED_BYTES_MAX: usize = SEGMENT_BYTES / 4;
/// One step of counting the rows reads this much.
const COUNT_STEP_BYTES: u64 = 512 << 10;
/// How long sled's own threads may hold on to a database that has been dropped.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
/// The key of the [`Totals`].
const TOTALS_KEY: &[u8] = b"a";
/// The key of the number that ties the state to one incarnation of a node.
pub const OWNER_KEY: &[u8] = b"o";

/// An open sled database. Only one thread may write to it.
///
/// A failed read raises the halt, because the reader gets only a [`Damage`], which does not tell
/// the kinds of failure apart.
pub struct Sled {
    db: sled::Db,
    /// This field has to follow `db`, since fields are dropped in order.
    _closer: Closer,
    halt: Halt,
    /// Writes wait for room here. It is `None` where only a few rows are ever written.
    space: Option<Arc<Space>>,
    pub files: Mutex<SledFiles>,
    ledger: Mutex<Ledger>,
    unsynced_bytes: AtomicUsize,
    splits: AtomicUsize,
    /// Called before and after each sync.
    #[cfg(test)]
    pub observer: Mutex<Option<Observer>>,
}

/// Lets a test look at the files in the middle of a sync.
#[cfg(test)]
type Observer = Box<dyn FnMut(Step) + Send>;

/// The points in a sync at which a test can look at the files.
#[cfg(test)]
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
    /// sled has written its buffers, but the files are not synced yet.
    Flushed,
    Synced,
}

fn as_damage(error: StorageError) -> Damage {
    match error {
        StorageError::Damaged(damage) => damage,
        other => Damage::new(other.to_string()),
    }
}

fn checksum(key: &[u8], value: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(key);
    hasher.update(value);
    hasher.finalize().to_le_bytes()
}

/// `value` as it is stored, with its checksum.
fn sealed(key: &[u8], value: &[u8]) -> Vec<u8> {
    [value, &checksum(key, value)].concat()
}

/// The value in `stored`, if it passes its checksum.
fn verify<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8], StorageError> {
    match stored.split_last_chunk() {
        Some((value, sum)) if checksum(key, value) == *sum => Ok(value),
        _ => Err(StorageError::damaged(
            "a row in the folder `state` fails its checksum",
        )),
    }
}

/// Waits until an earlier database of this process has let go of its file. If the wait runs out,
/// opening the database fails and reports the lock.
fn await_release(path: &Path) {
    let started = Instant::now();
    let is_locked = || File::open(path.join("db")).is_ok_and(|db| db.try_lock().is_err());
    while is_locked() && started.elapsed() < RELEASE_WAIT {
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Describes a failure to sync sled's files.
fn sync_error(error: std::io::Error) -> StorageError {
    match error.kind() {
        ErrorKind::NotFound => StorageError::reading("the folder `state`")(error),
        _ => StorageError::Failed(format!("cannot sync the folder `state`: {error}")),
    }
}

/// Turns one of sled's entries into a row, without the first `skip` bytes of its key.
fn verified_row(key: &[u8], stored: sled::IVec, skip: usize) -> Result<Row, StorageError> {
    let length = verify(key, &stored)?.len();
    let mut value = Bytes::from_owner(stored);
    value.truncate(length);
    Ok((Key::from_slice(key.get(skip..).unwrap_or_default()), value))
}

impl Sled {
    /// Opens the database in `path`, or makes one if there is none.
    pub fn open(path: &Path, space: Option<Arc<Space>>, halt: Halt) -> Result<Self, StorageError> {
        await_release(path);
        let config = sled::Config::new()
            .path(path)
            .cache_capacity(CACHE_BYTES)
            .segment_size(SEGMENT_BYTES)
            .flush_every_ms(None);
        let db = guarded(|| config.open())?;
        let sled = Self {
            _closer: Closer::new(&db),
            db,
            halt,
            space,
            files: Mutex::new(SledFiles::new(path)),
            ledger: Mutex::default(),
            unsynced_bytes: 0.into(),
            splits: 0.into(),
            #[cfg(test)]
            observer: Mutex::default(),
        };

        let totals = match sled.read(TOTALS_KEY)? {
            Some(encoded) => strict::decode(encoded)?,
            None => Totals::of_no_rows(),
        };
        *sled.ledger.lock() = Ledger::new(totals);
        Ok(sled)
    }

    /// Raises the halt, and returns the error in the form that readers get.
    fn fail(&self, error: StorageError) -> Damage {
        self.halt.raise(&error);
        as_damage(error)
    }

    fn read(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        let Some(stored) = guarded(|| self.db.get(key))? else {
            return Ok(None);
        };
        let value = verify(key, &stored)?;
        Ok(Some(Bytes::copy_from_slice(value)))
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        self.read(key).map_err(|error| self.fail(error))
    }

    /// Has sled count a value that was just written or read as one access for each part of it.
    ///
    /// Each of the 256 parts of sled's cache evicts only once it has had 64 accesses, however large
    /// the pages are. With large values, the cache would grow to many times its size meanwhile.
    fn weigh_for_cache(&self, key: &[u8], value_bytes: usize) -> Result<(), StorageError> {
        for _ in 1..(value_bytes / BYTES_PER_CACHE_ACCESS).min(CACHE_ACCESSES_MAX) {
            guarded(|| self.db.contains_key(key))?;
        }
        Ok(())
    }

    fn save_totals(&self, totals: Totals) -> Result<(), StorageError> {
        let stored = sealed(TOTALS_KEY, &totals.encode_to_vec());
        guarded(|| self.db.insert(TOTALS_KEY, stored))?;
        Ok(())
    }

    /// Prepares for the first change after a sync: waits for room, and marks the stored totals as
    /// not exact.
    fn open_ledger(&self, ledger: &mut Ledger) -> Result<(), StorageError> {
        if let Some(space) = &self.space {
            space.wait_for(SLED_STEP_BYTES)?;
        }

        let mut totals = ledger.totals;
        totals.is_exact = false;
        self.save_totals(totals)?;
        ledger.is_open = true;
        Ok(())
    }

    /// Has sled write its buffers to its files.
    fn flush(&self) -> Result<(), StorageError> {
        match contained(|| self.db.flush())? {
            Ok(_) => Ok(()),
            Err(sled::Error::Io(error)) => Err(StorageError::io("write the folder `state`")(error)),
            Err(error) => Err(unreadable(error)),
        }
    }

    /// Roughly what the rows take.
    pub fn row_bytes(&self) -> u64 {
        self.ledger.lock().totals.sum.bytes
    }

    /// Reads some more of the rows. After the last one, it checks that they are those that were
    /// written, and returns true.
    pub fn count_some(&self) -> Result<bool, StorageError> {
        let mut ledger = self.ledger.lock();
        let mut rows = self.db.range(ledger.counted_to.clone()..KEYS_END.to_vec());
        let mut bytes = 0;
        while let Some((key, stored)) = guarded(|| rows.next().transpose())? {
            verify(&key, &stored)?;
            self.weigh_for_cache(&key, stored.len())?;
            // The totals are not a part of their own sum.
            let row = if key == TOTALS_KEY {
                Sum::default()
            } else {
                Sum::of(&key, Some(&stored))
            };
            ledger.count(&key, row);

            bytes += row.bytes;
            if bytes >= COUNT_STEP_BYTES {
                return Ok(false);
            }
        }

        if !ledger.finish_count() {
            return Err(StorageError::damaged(
                "rows in the folder `state` are missing, or have gone back in time",
            ));
        }
        Ok(true)
    }

    /// The rows from `start` up to `end`, without the first `skip` bytes of their keys.
    fn range(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
        skip: usize,
    ) -> impl Iterator<Item = Result<Row, Damage>> + use<'_> {
        let mut rows = self.db.range(start..end);
        std::iter::from_fn(move || {
            let next = guarded(|| match direction {
                Direction::Forward => rows.next().transpose(),
                Direction::Backward => rows.next_back().transpose(),
            });
            let next = next.transpose()?;
            let row = next.and_then(|(key, stored)| {
                self.weigh_for_cache(&key, stored.len())?;
                verified_row(&key, stored, skip)
            });
            Some(row.map_err(|error| self.fail(error)))
        })
    }

    /// The mark of every group that has one.
    pub fn marks(&self) -> Result<Vec<(GroupId, Mark)>, Damage> {
        let mut marks = Vec::new();
        for row in self.range(&[MARKS], &[MARKS + 1], Direction::Forward, 1) {
            let (key, value) = row?;
            let Ok(group) = key.as_slice().try_into() else {
                return Err(Damage::new("a group's mark has a bad key"));
            };
            let group = GroupId(u64::from_be_bytes(group));
            marks.push((group, strict::decode(value)?));
        }
        Ok(marks)
    }

    /// The prefix of each generation that has rows.
    pub fn prefixes(&self) -> Result<Vec<Prefix>, Damage> {
        let mut prefixes = Vec::new();
        let mut start = Key::from_slice(&[ROWS]);
        loop {
            let mut rows = self.range(&start, &[ROWS + 1], Direction::Forward, 0);
            let Some((key, _)) = rows.next().transpose()? else {
                return Ok(prefixes);
            };
            let Some(prefix) = key.first_chunk() else {
                return Err(Damage::new("a row has a bad key"));
            };
            prefixes.push(Prefix(*prefix));
            start = prefix_end(prefix);
        }
    }

    #[cfg(test)]
    fn observe(&self, step: Step) {
        if let Some(observer) = &mut *self.observer.lock() {
            observer(step);
        }
    }
}

impl Backend for Sled {
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), StorageError> {
        if self.unsynced_bytes.load(Ordering::Relaxed) >= UNSYNCED_BYTES_MAX {
            self.sync()?;
        }
        let mut ledger = self.ledger.lock();
        if !ledger.is_open {
            self.open_ledger(&mut ledger)?;
        }

        let stored = value.map(|value| sealed(key, value));
        let new = Sum::of(key, stored.as_deref());
        let replaced = guarded(|| match stored {
            Some(stored) => self.db.insert(key, stored),
            None => self.db.remove(key),
        })?;
        let old = Sum::of(key, replaced.as_deref());
        self.weigh_for_cache(key, value.map_or(0, <[u8]>::len))?;

        // A deletion counts too, since sled soon writes the rest of its page anew.
        let written = ROW_OVERHEAD_BYTES + new.bytes.max(old.bytes / 4) as usize;
        self.unsynced_bytes.fetch_add(written, Ordering::Relaxed);
        ledger.change(key, old, new);
        Ok(())
    }

    fn nearest(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
    ) -> Result<Option<Row>, Damage> {
        self.range(start, end, direction, PREFIX_BYTES)
            .next()
            .transpose()
    }

    fn delete_some(&self, prefix: Prefix, pages_max: usize) -> Result<bool, StorageError> {
        let keys: Vec<_> = guarded(|| {
            let keys = self.db.scan_prefix(prefix.0).keys();
            keys.take(pages_max).collect()
        })?;
        for key in &keys {
            self.set(key, None)?;
        }
        Ok(keys.len() < pages_max)
    }

    /// sled's own flush is not enough. On Linux it only starts the write-back, and it leaves out
    /// the blobs altogether.
    fn sync(&self) -> Result<usize, StorageError> {
        self.unsynced_bytes.store(0, Ordering::Relaxed);
        let mut ledger = self.ledger.lock();
        let mut files = self.files.lock();

        // The main file must not refer to a blob that is not durable.
        let mut synced = files.sync_blobs().map_err(sync_error)?;

        let file_bytes = files.length().map_err(sync_error)?;
        let reusable = ledger.reusable_bytes(file_bytes);
        if let Some(space) = &self.space {
            space.reusable_bytes.store(reusable, Ordering::Relaxed);
        }
        if ledger.is_open {
            ledger.is_open = false;
            self.save_totals(ledger.totals)?;
        }

        self.flush()?;
        #[cfg(test)]
        self.observe(Step::Flushed);

        synced += files.sync_blobs().map_err(sync_error)?;
        synced += files.sync_rest().map_err(sync_error)?;
        #[cfg(test)]
        self.observe(Step::Synced);
        Ok(synced)
    }

    fn splits(&self) -> &AtomicUsize {
        &self.splits
    }

    fn as_sled(&self) -> Option<&Sled> {
        Some(self)
    }
}
