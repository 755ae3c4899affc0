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

/// Takes the place of sled. It tells its [`Space`] how much memory the pages take.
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

/// The keys from `start` up to `end`. A map would panic on an end that lies before the start.
fn between<'a>(start: &'a [u8], end: &'a [u8]) -> (Bound<&'a [u8]>, Bound<&'a [u8]>) {
    (Bound::Included(start), Bound::Excluded(end.max(start)))
}

/// The memory that a page takes, which is none if there is no page.
fn page_cost(key: &[u8], page: Option<&[u8]>) -> usize {
    page.map_or(0, |page| key.len() + page.len() + PAGE_OVERHEAD_BYTES)
}

impl Backend for MemoryPages {
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<(), StorageError> {
        let mut pages = self.pages.write();
        let old = match value {
            Some(value) => pages.insert(key.into(), Bytes::copy_from_slice(value)),
            None => pages.remove(key),
        };
        drop(pages);

        // If the page has shrunk, the growth wraps around, and adding it subtracts.
        let growth = page_cost(key, value).wrapping_sub(page_cost(key, old.as_deref()));
        self.space.held_bytes.fetch_add(growth, Relaxed);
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

    fn delete_some(&self, prefix: Prefix, pages_max: usize) -> Result<bool, StorageError> {
        let end = prefix_end(&prefix.0);
        let pages = self.pages.read();
        let range = pages.range::<[u8], _>(between(&prefix.0, &end));
        let keys: Vec<_> = range.take(pages_max).map(|(key, _)| key.clone()).collect();
        drop(pages);

        for key in &keys {
            self.set(key, None)?;
        }
        Ok(keys.len() < pages_max)
    }

    fn sync(&self) -> Result<usize, StorageError> {
        Ok(0)
    }

    fn splits(&self) -> &AtomicUsize {
        &self.splits
    }
}

/// Takes the place of the log's folder. It holds the files by their names.
#[derive(Default)]
pub struct MemoryDisk(Mutex<BTreeMap<String, Arc<dyn DiskFile>>>);

impl Disk for MemoryDisk {
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>> {
        let file: Arc<dyn DiskFile> = Arc::new(MemoryFile(vec![0; length as usize].into()));
        self.0.lock().insert(name.to_owned(), Arc::clone(&file));
        Ok(file)
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let files = self.0.lock();
        let file = files.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Arc::clone(file))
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
        self.0.lock().remove(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        None
    }
}

/// A file of a [`MemoryDisk`]. Its length is fixed.
struct MemoryFile(RwLock<Vec<u8>>);

fn byte_range(offset: u64, length: usize) -> Range<usize> {
    offset as usize..offset as usize + length
}

impl DiskFile for MemoryFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.read().len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let contents = self.0.read();
        let source = contents.get(byte_range(offset, into.len()));
        into.copy_from_slice(source.ok_or(io::ErrorKind::UnexpectedEof)?);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut contents = self.0.write();
        let target = contents.get_mut(byte_range(offset, bytes.len()));
        let target = target.ok_or(io::ErrorKind::WriteZero)?;
        target.copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        Ok(())
    }
}
