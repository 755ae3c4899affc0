//! A folder in memory that knows what has been synced, and can lose the rest.

use std::{collections::BTreeMap, io, sync::Arc};

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::{Disk, DiskFile};

/// A write that was not synced survives a power cut, or does not, in pieces of this size.
const SECTOR_BYTES: usize = 64;

/// The bytes of one file, as of its last sync and as they are now.
#[derive(Default, Clone)]
struct Contents {
    synced: Vec<u8>,
    current: Vec<u8>,
}

/// Is called before each change to the disk.
type Observer = Arc<dyn Fn(&SimDisk) + Send + Sync>;

/// The files of a [`SimDisk`], and the faults that a test has planned for it.
#[derive(Default)]
struct State {
    /// Every file that was ever made. A name stands for an index in here.
    files: Vec<Contents>,
    /// The names as of the folder's last sync.
    synced_names: BTreeMap<String, usize>,
    names: BTreeMap<String, usize>,
    /// The operations that still succeed, if a failure is planned.
    operations_left: Option<usize>,
    capacity: Option<u64>,
    observer: Option<Observer>,
    file_syncs: usize,
    /// Whether syncs of files have to wait.
    is_held: bool,
    syncs_waiting: usize,
}

/// A simulated folder. Its clones share the same files.
#[derive(Default, Clone)]
pub struct SimDisk {
    state: Arc<Mutex<State>>,
    /// Wakes the syncs that wait when a [`Hold`] is dropped.
    released: Arc<Condvar>,
}

/// An open file of a [`SimDisk`].
struct SimFile {
    disk: SimDisk,
    index: usize,
}

/// Keeps the syncs of files waiting until it is dropped.
pub struct Hold(SimDisk);

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.state.lock().is_held = false;
        self.0.released.notify_all();
    }
}

impl Contents {
    /// The file after a power cut. A sector that was not synced is kept if `survives` says so.
    fn after_power_cut(&self, survives: &mut impl FnMut() -> bool) -> Self {
        let mut bytes = self.synced.clone();
        bytes.resize(self.current.len(), 0);

        let written_sectors = self.current.chunks(SECTOR_BYTES);
        for (kept, written) in bytes.chunks_mut(SECTOR_BYTES).zip(written_sectors) {
            if kept != written && survives() {
                kept.copy_from_slice(written);
            }
        }
        Self {
            synced: bytes.clone(),
            current: bytes,
        }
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

    /// Sets the size of the file system. It affects only the free room that is reported.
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

    /// How many syncs of files have succeeded.
    pub fn file_syncs(&self) -> usize {
        self.state.lock().file_syncs
    }

    /// A copy of the folder after a power cut. Each change to a sector or a name that was not
    /// synced is kept if `survives` says so.
    pub fn after_power_cut(&self, mut survives: impl FnMut() -> bool) -> Self {
        let state = self.state.lock();

        // The removals come first, and then the new names.
        let mut names = state.synced_names.clone();
        names.retain(|name, _| state.names.contains_key(name) || !survives());
        for (name, &index) in &state.names {
            if survives() {
                names.insert(name.clone(), index);
            }
        }

        let mut files = Vec::new();
        for file in &state.files {
            files.push(file.after_power_cut(&mut survives));
        }

        let state = State {
            files,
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

    /// Tells the observer of a change and locks the state for it, unless the change is to fail.
    fn begin_change(&self) -> io::Result<MutexGuard<'_, State>> {
        let observer = self.state.lock().observer.clone();
        if let Some(observer) = observer {
            observer(self);
        }

        let mut state = self.state.lock();
        match &mut state.operations_left {
            Some(0) => return Err(io::Error::other("the power is off")),
            Some(left) => *left -= 1,
            None => {}
        }
        Ok(state)
    }

    fn file(&self, index: usize) -> Arc<dyn DiskFile> {
        let disk = self.clone();
        Arc::new(SimFile { disk, index })
    }
}

impl Disk for SimDisk {
    fn create(&self, name: &str, length: u64) -> io::Result<Arc<dyn DiskFile>> {
        let mut state = self.begin_change()?;
        let index = state.files.len();
        state.files.push(Contents {
            synced: Vec::new(),
            current: vec![0; length as usize],
        });
        state.names.insert(name.to_owned(), index);
        Ok(self.file(index))
    }

    fn open(&self, name: &str) -> io::Result<Arc<dyn DiskFile>> {
        let state = self.state.lock();
        let index = state.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(self.file(*index))
    }

    fn list(&self) -> io::Result<Vec<String>> {
        Ok(self.state.lock().names.keys().cloned().collect())
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.begin_change()?;
        let index = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.to_owned(), index);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.begin_change()?;
        state.names.remove(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.begin_change()?;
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
        let state = self.disk.state.lock();
        Ok(state.files[self.index].current.len() as u64)
    }

    fn read_at(&self, offset: u64, into: &mut [u8]) -> io::Result<()> {
        let state = self.disk.state.lock();
        let contents = &state.files[self.index].current;
        into.copy_from_slice(&contents[offset as usize..][..into.len()]);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut state = self.disk.begin_change()?;
        let contents = &mut state.files[self.index].current;
        contents[offset as usize..][..bytes.len()].copy_from_slice(bytes);
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let disk = &self.disk;
        let mut state = disk.state.lock();
        state.syncs_waiting += 1;
        disk.released.wait_while(&mut state, |state| state.is_held);
        state.syncs_waiting -= 1;
        drop(state);

        let mut state = disk.begin_change()?;
        state.file_syncs += 1;
        let file = &mut state.files[self.index];
        file.synced = file.current.clone();
        Ok(())
    }
}
