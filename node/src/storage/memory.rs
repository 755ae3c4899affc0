//! The log and the state of streams with memory storage. Both end with the process.

use std::{
    collections::BTreeMap,
    io,
    ops::{Bound, Range},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock};
use tallystream_core::machine::{
    Damage, Direction, Key,
    rows::{Row, prefix_end},
};

use super::{
    Disk, DiskFile, Space, StorageError,
    state::backend::{Backend, PREFIX_BYTES, Prefix},
};

/// What a page costs beside its key and value.
const PAGE_OVERHEAD_BYTES: usize = 128;

pub struct MemoryPages {
    pages: RwLock<BTreeMap<Box<[u8]>, Bytes>>,
    space: Arc<Space>,
    splits: AtomicUsize,
}

impl MemoryPages {
    pub fn new(space: Arc<Space>) -> Self {
        Self {
            pages: RwLock::default(),
            space,
            splits: 0.into(),
        }
    }
}

fn between<'a>(start: &'a [u8], end: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(start), Bound::Excluded(end.max(start)))
}

impl Backend for MemoryPages {
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), StorageError> {
        let old = match value {
            Some(value) => self
                .pages
                .write()
                .insert(key.into(), Bytes::copy_from_slice(value)),
            None => self.pages.write().remove(key),
        };
        let cost = |value: Option<&[u8]>| {
            value.map_or(0, |value| key.len() + value.len() + PAGE_OVERHEAD_BYTES)
        };
        self.space
            .held_bytes
            .fetch_add(cost(value).wrapping_sub(cost(old.as_deref())), Relaxed);
        Ok(())
    }

    fn nearest(
        &self,
        start: &[u8],
        end: &[u8],
        direction: Direction,
    ) -> Result<Option<Row>, Damage> {
        let pages = self.pages.read();
        let mut range = pages.range::<[u8], _>(between(start, end));
        let found = if direction == Direction::Forward {
            range.next()
        } else {
            range.next_back()
        };
        Ok(found.map(|(key, page)| (Key::from_slice(&key[PREFIX_BYTES..]), page.clone())))
    }

    fn delete_some(&self, prefix: Prefix, most: usize) -> Result<bool, StorageError> {
        let end = prefix_end(&prefix.0);
        let keys = Vec::from_iter(
            self.pages
                .read()
                .range::<[u8], _>(between(&prefix.0, &end))
                .take(most)
                .map(|it| it.0.clone()),
        );
        keys.iter().try_for_each(|key| self.set(key, None))?;
        Ok(keys.len() < most)
    }

    fn sync(&self) -> Result<usize, StorageError> {
        Ok(0)
    }

    fn splits(&self) -> &AtomicUsize {
        &self.splits
    }
}

#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, Arc<dyn DiskFile>>>);

impl Disk for MemoryDisk {
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>> {
        let file: Arc<dyn DiskFile> = Arc::new(MemoryFile(vec![0; length as usize].into()));
        self.0.lock().insert(name.to_owned(), Arc::clone(&file));
        Ok(file)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(self
            .0
            .lock()
            .get(name)
            .cloned()
            .ok_or(io::ErrorKind::NotFound)?)
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.0.lock().keys().cloned().collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut files = self.0.lock();
        let file = files.remove(from).ok_or(io::ErrorKind::NotFound)?;
        files.insert(to.to_owned(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        Ok(self
            .0
            .lock()
            .remove(name)
            .map(drop)
            .ok_or(io::ErrorKind::NotFound)?)
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        None
    }
}

struct MemoryFile(RwLock<Vec<u8>>);

fn span(offset: u64, length: usize) -> Range<usize> {
    offset as usize..offset as usize + length
}

impl DiskFile for MemoryFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.read().len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.copy_from_slice(
            self.0
                .read()
                .get(span(offset, into.len()))
                .ok_or(io::ErrorKind::UnexpectedEof)?,
        );
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0
            .write()
            .get_mut(span(offset, bytes.len()))
            .ok_or(io::ErrorKind::WriteZero)?
            .copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
