//! Rows in sled, guarded against what sled gets wrong.
//!
//! All groups share one tree. A key is `a` (the [`Totals`]), `o` (the owner), `m` and a group (its
//! [`Mark`]), or `r`, a group, a generation and the key of a [page](super::pages). A value ends in
//! a CRC-32 of the key and itself, because sled does not always notice damage.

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

const CACHE_BYTES: u64 = 32 << 20;
/// Where the file system cannot sync each write, this keeps short the time in which a power cut
/// finds a segment reused and the new copies of its rows not durable.
const UNSYNCED_BYTES_MAX: usize = SEGMENT_BYTES / 4;
/// One step of counting the rows reads this much.
const COUNT_STEP_BYTES: u64 = 512 << 10;
/// How long sled's own threads may hold on to a database that has been dropped.
const RELEASE_WAIT: Duration = Duration::from_secs(2);
const TOTALS_KEY: &[u8] = b"a";
pub const OWNER_KEY: &[u8] = b"o";

/// Only one thread may write. Whatever goes wrong on reading raises the halt, since readers cannot
/// tell the kinds apart.
pub struct Sled {
    db: sled::Db,
    /// It has to follow `db`, as fields are dropped in order.
    _closer: Closer,
    halt: Halt,
    /// `None` where nothing is written but a few rows.
    space: Option<Arc<Space>>,
    pub files: Mutex<SledFiles>,
    ledger: Mutex<Ledger>,
    unsynced_bytes: AtomicUsize,
    splits: AtomicUsize,
    /// Called before and after each sync.
    #[cfg(test)]
    pub observer: Mutex<Option<Observer>>,
}

#[cfg(test)]
type Observer = Box<dyn FnMut(Step) + Send>;

#[cfg(test)]
#[derive(Clone, Copy, PartialEq)]
pub enum Step {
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

fn sealed(key: &[u8], value: &[u8]) -> Vec<u8> {
    [value, &checksum(key, value)].concat()
}

fn verify<'a>(key: &[u8], stored: &'a [u8]) -> Result<&'a [u8], StorageError> {
    match stored.split_last_chunk() {
        Some((value, sum)) if checksum(key, value) == *sum => Ok(value),
        _ => Err(StorageError::damaged(
            "a row in the folder `state` fails its checksum",
        )),
    }
}

/// Waits until an earlier database of this process has let go of its file. Otherwise opening it
/// fails, and says so.
fn await_release(path: &Path) {
    let started = Instant::now();
    while File::open(path.join("db")).is_ok_and(|db| db.try_lock().is_err())
        && started.elapsed() < RELEASE_WAIT
    {
        std::thread::sleep(Duration::from_millis(2));
    }
}

impl Sled {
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
        // With no totals, there must be no rows.
        let totals = sled
            .read(TOTALS_KEY)?
            .map(strict::decode::<Totals>)
            .transpose()?;
        let mut none = Totals::default();
        none.is_exact = true;
        *sled.ledger.lock() = Ledger::new(totals.unwrap_or(none));
        Ok(sled)
    }

    fn fail(&self, error: StorageError) -> Damage {
        self.halt.raise(&error);
        as_damage(error)
    }

    fn read(&self, key: &[u8]) -> Result<Option<Bytes>, StorageError> {
        guarded(|| self.db.get(key))?
            .map(|stored| verify(key, &stored).map(Bytes::copy_from_slice))
            .transpose()
    }

    pub fn get(&self, key: &[u8]) -> Result<Option<Bytes>, Damage> {
        self.read(key).map_err(|error| self.fail(error))
    }

    fn save_totals(&self, totals: Totals) -> Result<(), StorageError> {
        guarded(|| {
            self.db
                .insert(TOTALS_KEY, sealed(TOTALS_KEY, &totals.encode_to_vec()))
        })
        .map(drop)
    }

    /// Roughly what the rows take.
    pub fn row_bytes(&self) -> u64 {
        self.ledger.lock().totals.sum.bytes
    }

    /// Reads some more of the rows. After the last it checks that they are those that were written,
    /// and gives true.
    pub fn count_some(&self) -> Result<bool, StorageError> {
        let (mut ledger, mut bytes) = (self.ledger.lock(), 0);
        let mut rows = self.db.range(ledger.counted_to.clone()..KEYS_END.to_vec());
        while let Some((key, stored)) = guarded(|| rows.next().transpose())? {
            verify(&key, &stored)?;
            let row = Sum::of(&key, Some(&*stored).filter(|_| key != TOTALS_KEY));
            ledger.count(&key, row);
            bytes += row.bytes;
            if bytes >= COUNT_STEP_BYTES {
                return Ok(false);
            }
        }
        let differs = || {
            StorageError::damaged(
                "rows in the folder `state` are missing, or have gone back in time",
            )
        };
        ledger.finish_count().then_some(true).ok_or_else(differs)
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
            let next = || {
                if direction == Direction::Forward {
                    rows.next()
                } else {
                    rows.next_back()
                }
                .transpose()
            };
            let row = guarded(next).transpose()?.and_then(|(key, stored)| {
                let length = verify(&key, &stored)?.len();
                let mut value = Bytes::from_owner(stored);
                value.truncate(length);
                Ok((Key::from_slice(key.get(skip..).unwrap_or_default()), value))
            });
            Some(row.map_err(|error| self.fail(error)))
        })
    }

    pub fn marks(&self) -> impl Iterator<Item = Result<(GroupId, Mark), Damage>> {
        self.range(&[MARKS], &[MARKS + 1], Direction::Forward, 1)
            .map(|row| {
                let (key, value) = row?;
                let group = key
                    .as_slice()
                    .try_into()
                    .map_err(|_| Damage::new("a group's mark has a bad key"))?;
                Ok((GroupId::from_be_bytes(group), strict::decode(value)?))
            })
    }

    /// The prefix of each generation that has rows.
    pub fn prefixes(&self) -> Result<Vec<Prefix>, Damage> {
        let (mut prefixes, mut start) = (Vec::new(), Key::from_slice(&[ROWS]));
        while let Some((key, _)) = self
            .range(&start, &[ROWS + 1], Direction::Forward, 0)
            .next()
            .transpose()?
        {
            let prefix = key
                .first_chunk()
                .ok_or_else(|| Damage::new("a row has a bad key"))?;
            start = prefix_end(prefix);
            prefixes.push(Prefix(*prefix));
        }
        Ok(prefixes)
    }

    #[cfg(test)]
    fn observe(&self, step: Step) {
        self.observer
            .lock()
            .iter_mut()
            .for_each(|observer| observer(step));
    }
}

impl Backend for Sled {
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), StorageError> {
        if self.unsynced_bytes.load(Ordering::Relaxed) >= UNSYNCED_BYTES_MAX {
            self.sync()?;
        }
        let mut ledger = self.ledger.lock();
        if !ledger.is_open {
            self.space
                .as_ref()
                .map_or(Ok(()), |space| space.wait_for(SLED_STEP_BYTES))?;
            let mut totals = ledger.totals;
            totals.is_exact = false;
            self.save_totals(totals)?;
            ledger.is_open = true;
        }
        let stored = value.map(|value| sealed(key, value));
        let new = Sum::of(key, stored.as_deref());
        let old = guarded(|| {
            stored.map_or_else(|| self.db.remove(key), |stored| self.db.insert(key, stored))
        })?;
        let old = Sum::of(key, old.as_deref());
        // A deletion soon has sled write the rest of its page anew.
        self.unsynced_bytes.fetch_add(
            ROW_OVERHEAD_BYTES + new.bytes.max(old.bytes / 4) as usize,
            Ordering::Relaxed,
        );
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

    fn delete_some(&self, prefix: Prefix, most: usize) -> Result<bool, StorageError> {
        let keys: Vec<_> = guarded(|| self.db.scan_prefix(prefix.0).keys().take(most).collect())?;
        keys.iter().try_for_each(|key| self.set(key, None))?;
        Ok(keys.len() < most)
    }

    /// sled's own flush only starts the write-back on Linux, and leaves out the files of large
    /// pages altogether.
    fn sync(&self) -> Result<usize, StorageError> {
        self.unsynced_bytes.store(0, Ordering::Relaxed);
        let (mut ledger, mut files) = (self.ledger.lock(), self.files.lock());
        let failed = |error: std::io::Error| match error.kind() {
            ErrorKind::NotFound => StorageError::reading("the folder `state`")(error),
            _ => StorageError::Failed(format!("cannot sync the folder `state`: {error}")),
        };
        // The main file must not refer to a page that is not durable.
        let mut synced = files.sync_blobs().map_err(failed)?;
        let reusable_bytes = ledger.reusable_bytes(files.length().map_err(failed)?);
        self.space.iter().for_each(|space| {
            space
                .reusable_bytes
                .store(reusable_bytes, Ordering::Relaxed)
        });
        if std::mem::take(&mut ledger.is_open) {
            self.save_totals(ledger.totals)?;
        }
        contained(|| self.db.flush())?.map_err(|error| match error {
            sled::Error::Io(error) => StorageError::io("write the folder `state`")(error),
            other => unreadable(other),
        })?;
        #[cfg(test)]
        self.observe(Step::Flushed);
        synced += files.sync_blobs().map_err(failed)? + files.sync_rest().map_err(failed)?;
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
