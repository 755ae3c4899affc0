//! A folder in memory that knows what has been synced, and can lose the rest.

use std::{collections::BTreeMap, io, sync::Arc};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Disk, DiskFile};

/// A write that was not synced survives a power cut, or does not, in pieces of this size.
const SECTOR_BYTES: usize = 64;

#[derive(Default, Clone)]
struct Contents {
    synced: Vec<u8>,
    current: Vec<u8>,
}

type Observer = Arc<dyn Fn(&SimDisk) + Send + Sync>;

#[derive(Default)]
struct State {
    files: Vec<Contents>,
    synced_names: BTreeMap<String, usize>,
    names: BTreeMap<String, usize>,
    /// The operations that still succeed, if a failure is planned.
    operations_left: Option<usize>,
    capacity: Option<u64>,
    observer: Option<Observer>,
    file_syncs: usize,
    is_held: bool,
    syncs_waiting: usize,
}

#[derive(Default, Clone)]
pub struct SimDisk {
    state: Arc<Mutex<State>>,
    released: Arc<Condvar>,
}

struct SimFile(SimDisk, usize);

pub struct Hold(SimDisk);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.state.lock().is_held = false;
        self.0.released.notify_all();
    }
}

impl SimDisk {
    /// Lets this many more changes succeed, and then none.
    pub fn fail_after(&self, operations: usize) {
        self.state.lock().operations_left = Some(operations);
    }

    /// Calls `observer` before each change.
    pub fn observe(&self, observer: impl Fn(&Self) + Send + Sync + 'static) {
        self.state.lock().observer = Some(Arc::new(observer));
    }

    pub fn set_capacity(&self, bytes: u64) {
        self.state.lock().capacity = Some(bytes);
    }

    /// Keeps every sync of a file waiting until the guard is dropped.
    pub fn hold_syncs(&self) -> Hold {
        self.state.lock().is_held = true;
        Hold(self.clone())
    }

    /// Whether a sync is waiting for [`Self::hold_syncs`].
    pub fn is_sync_held(&self) -> bool {
        self.state.lock().syncs_waiting > 0
    }

    pub fn file_syncs(&self) -> usize {
        self.state.lock().file_syncs
    }

    /// The folder after a power cut, in which each sector and each name that was not synced
    /// survives if `lucky` says so.
    pub fn after_power_cut(&self, mut lucky: impl FnMut() -> bool) -> Self {
        let state = self.state.lock();
        let mut names = state.synced_names.clone();
        names.retain(|name, _| state.names.contains_key(name) || !lucky());
        names.extend(state.names.clone().into_iter().filter(|_| lucky()));
        let survive = |file: &Contents| {
            let mut bytes = file.synced.clone();
            bytes.resize(file.current.len(), 0);
            for (kept, written) in bytes
                .chunks_mut(SECTOR_BYTES)
                .zip(file.current.chunks(SECTOR_BYTES))
            {
                if kept != written && lucky() {
                    kept.copy_from_slice(written);
                }
            }
            Contents {
                synced: bytes.clone(),
                current: bytes,
            }
        };
        let state = State {
            files: state.files.iter().map(survive).collect(),
            synced_names: names.clone(),
            names,
            ..State::default()
        };
        Self {
            state: Arc::new(Mutex::new(state)),
            released: Arc::default(),
        }
    }

    /// Changes a file behind the back of whoever wrote it.
    pub fn tamper(&self, name: &str, change: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.state.lock();
        let index = state.names[name];
        change(&mut state.files[index].current);
        state.files[index].synced = state.files[index].current.clone();
    }

    fn change(&self) -> io::Result<MutexGuard<'_, State>> {
        let observer = self.state.lock().observer.clone();
        observer.inspect(|observer| observer(self));
        let mut state = self.state.lock();
        if let Some(left) = &mut state.operations_left {
            *left = left
                .checked_sub(1)
                .ok_or_else(|| io::Error::other("the power is off"))?;
        }
        Ok(state)
    }
}

impl Disk for SimDisk {
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.change()?;
        let index = state.files.len();
        state.files.push(Contents {
            synced: Vec::new(),
            current: vec![0; length as usize],
        });
        state.names.insert(name.to_owned(), index);
        Ok(Arc::new(SimFile(self.clone(), index)))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        Ok(Arc::new(SimFile(
            self.clone(),
            *self
                .state
                .lock()
                .names
                .get(name)
                .ok_or(io::ErrorKind::NotFound)?,
        )))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state.lock().names.keys().cloned().collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.change()?;
        let index = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.to_owned(), index);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.change()?
            .names
            .remove(name)
            .map(drop)
            .ok_or(io::ErrorKind::NotFound.into())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.change()?;
        state.synced_names = state.names.clone();
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        let state = self.state.lock();
        let used: usize = state
            .names
            .values()
            .map(|index| state.files[*index].current.len())
            .sum();
        Some(state.capacity?.saturating_sub(used as u64))
    }
}

impl DiskFile for SimFile {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.state.lock().files[self.1].current.len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        into.copy_from_slice(
            &self.0.state.lock().files[self.1].current[offset as usize..][..into.len()],
        );
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.0.change()?.files[self.1].current[offset as usize..][..bytes.len()]
            .copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.0.state.lock();
        state.syncs_waiting += 1;
        self.0
            .released
            .wait_while(&mut state, |state| state.is_held);
        state.syncs_waiting -= 1;
        drop(state);
        let mut state = self.0.change()?;
        state.file_syncs += 1;
        state.files[self.1].synced = state.files[self.1].current.clone();
        Ok(())
    }
}
