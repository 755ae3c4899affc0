//! A node's directory: the lock on it, and the identity that says whose it is.
//!
//! The file `identity` is a line of text with the format's version, an encoded `Identity`, and a
//! CRC-32 of both. The format is a [`Level`]. A build refuses a directory whose format is above its
//! own level, which is what keeps an old build out of a cluster that has been upgraded.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use prost::Message;
use tallystream_core::machine::encoding::strict;
use tallystream_proto::{Level, peer::Identity};

use super::{
    Directory, Disk, DiskUse, OsDisk, Setup, Storage, StorageError,
    disk::{verified, with_checksum},
    salvage::set_aside::UNFINISHED,
};
use crate::environment::Environment;

/// The first line of the identity file is this and the format's version.
const FORMAT_PREFIX: &str = "tallystream format ";

/// The file that says which node the directory belongs to.
pub(super) const IDENTITY: &str = "identity";
/// This file exists while a new directory is being set up. It tells an interrupted first start
/// from a lost identity.
const SETTING_UP: &str = "setting-up";
/// The file that a running node holds a lock on.
const LOCK: &str = "lock";
/// The folder of the write-ahead log.
pub(super) const LOG: &str = "wal";
/// The folder of sled's files.
pub(super) const STATE: &str = "state";

/// The unit in which the system counts the blocks of a file.
const BLOCK_BYTES: u64 = 512;

/// A directory that this process alone uses, for as long as the value lives.
pub struct DataDir {
    pub(super) disk: OsDisk,
    _lock: File,
}

impl DataDir {
    /// Makes the directory if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self, StorageError> {
        let shown = path.display();
        let action = format!("create the data directory {shown}");
        fs::create_dir_all(path).map_err(StorageError::io(action))?;
        let disk = OsDisk(path.to_owned());
        Self::refuse_if_foreign(&disk)?;

        let action = format!("write in {shown}");
        let lock = File::create(path.join(LOCK)).map_err(StorageError::io(action))?;
        match lock.try_lock() {
            Ok(()) => Ok(Self { disk, _lock: lock }),
            Err(TryLockError::WouldBlock) => Err(StorageError::Refused(format!(
                "the data directory {shown} is in use by another process; stop that, or choose \
                 another --data-dir"
            ))),
            Err(TryLockError::Error(error)) => {
                Err(StorageError::io(format!("lock {shown}"))(error))
            }
        }
    }

    /// Fails if the directory has files, but none that shows it to be a data directory.
    fn refuse_if_foreign(disk: &OsDisk) -> Result<(), StorageError> {
        let shown = disk.0.display();
        let action = format!("read the data directory {shown}");
        let names = disk.list().map_err(StorageError::io(action))?;

        let is_telltale =
            |name: &String| [IDENTITY, SETTING_UP, LOCK, UNFINISHED].contains(&name.as_str());
        if names.iter().any(is_telltale) || !Self::set_aside_in(&disk.0).is_empty() {
            return Ok(());
        }

        let is_foreign = |name: &&String| *name != "lost+found" && !name.starts_with('.');
        match names.iter().find(is_foreign) {
            Some(name) => Err(StorageError::Refused(format!(
                "{shown} holds {name:?} but is not a Tallystream data directory; give --data-dir \
                 an empty one"
            ))),
            None => Ok(()),
        }
    }

    /// Whether the lock file is still there. Someone may have deleted it from under this process.
    pub fn is_locked(&self) -> bool {
        self.path(LOCK).exists()
    }

    /// Whether a node runs in `path`. This changes nothing there.
    pub fn is_in_use(path: &Path) -> bool {
        File::open(path.join(LOCK)).is_ok_and(|lock| lock.try_lock_shared().is_err())
    }

    /// Reads the identity in the directory `path`, without locking it.
    pub fn identity_in(path: &Path) -> Result<Identity, StorageError> {
        let file = path.join(IDENTITY);
        let bytes = fs::read(file).map_err(StorageError::reading("the file `identity`"))?;
        let newline = bytes.iter().position(|&byte| byte == b'\n');
        let (first_line, rest) = bytes.split_at(newline.unwrap_or(bytes.len()));

        // The version is read before the checksum, which a later format is free to change.
        refuse_later_format(first_line, rest)?;

        let encoded = verified(&bytes)
            .and_then(|contents| contents.get(first_line.len() + 1..))
            .ok_or_else(|| StorageError::damaged("the file `identity` fails its checksum"))?;
        Ok(strict::decode(encoded)?)
    }

    /// The path of a file or folder in this directory.
    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.disk.0.join(name)
    }

    /// Marks the directory as being set up, and makes empty folders for the log and the state.
    fn make_empty_folders(&self) -> io::Result<()> {
        self.disk.replace(SETTING_UP, b"")?;
        for folder in [self.path(LOG), self.path(STATE)] {
            if folder.exists() {
                fs::remove_dir_all(&folder)?;
            }
            fs::create_dir(folder)?;
        }

        // The directory itself may be new, so its parent is synced too, if that is possible.
        let _ = OsDisk(self.path("..")).sync();
        Ok(())
    }
}

impl Directory for DataDir {
    fn identity(&self) -> Result<Option<Identity>, StorageError> {
        if self.path(UNFINISHED).exists() {
            return Err(StorageError::damaged("its files were being set aside"));
        }

        let has_data = !self.path(SETTING_UP).exists()
            && (self.path(LOG).exists() || self.path(STATE).exists());
        let metadata = fs::metadata(self.path(IDENTITY));
        let is_missing = metadata.is_err_and(|error| error.kind() == ErrorKind::NotFound);
        if is_missing && !has_data {
            return Ok(None);
        }

        // Data without an identity is damage, which the read reports.
        Self::identity_in(&self.disk.0).map(Some)
    }

    fn save_identity(&self, identity: &Identity) -> Result<(), StorageError> {
        let format = Level::from_field(identity.format);
        let mut contents = format!("{FORMAT_PREFIX}{format}\n").into_bytes();
        contents.extend(identity.encode_to_vec());
        self.disk
            .replace(IDENTITY, &with_checksum(contents))
            .map_err(StorageError::io("write `identity`"))
    }

    /// The identity is written last, so a directory that has one also has a log and a state.
    fn set_up(&self, identity: &Identity, env: &Environment) -> Result<(), StorageError> {
        self.make_empty_folders()
            .map_err(StorageError::io("set up the data directory"))?;
        let log = OsDisk(self.path(LOG));
        Storage::create(&log, &self.path(STATE), owner(identity), env)?;
        self.save_identity(identity)
    }

    fn open(&self, identity: &Identity, setup: Setup) -> Result<Storage, StorageError> {
        if self.path(SETTING_UP).exists() {
            let removed = self.disk.remove(SETTING_UP).and_then(|()| self.disk.sync());
            removed.map_err(StorageError::io("set up the data directory"))?;
        }

        let log = Arc::new(OsDisk(self.path(LOG)));
        Storage::open(log, &self.path(STATE), owner(identity), setup)
    }

    fn disk_use(&self) -> DiskUse {
        let system = rustix::fs::statvfs(&self.disk.0).ok();
        let system = system.as_ref();
        DiskUse {
            log_bytes: used_bytes(&self.path(LOG)),
            state_bytes: used_bytes(&self.path(STATE)),
            free_bytes: system.map_or(0, |system| system.f_bavail * system.f_frsize),
            total_bytes: system.map_or(0, |system| system.f_blocks * system.f_frsize),
        }
    }

    fn former_identities(&self) -> Vec<Option<Identity>> {
        Self::set_aside_in(&self.disk.0)
            .iter()
            .map(|folder| Self::identity_in(folder).ok())
            .collect()
    }
}

/// Fails if the identity file, given as its first line and the rest, is of a later format.
fn refuse_later_format(first_line: &[u8], rest: &[u8]) -> Result<(), StorageError> {
    let Some(format) = parse_format(first_line) else {
        return Ok(());
    };

    // If the checksum fits an earlier version, it is the version that has been damaged.
    let is_intact_as = |version: u32| {
        let line = format!("{FORMAT_PREFIX}{version}");
        verified(&[line.as_bytes(), rest].concat()).is_some()
    };
    let latest = Level::LATEST.number();
    if format > latest && !(1..=latest).any(is_intact_as) {
        return Err(StorageError::Refused(format!(
            "the data directory has format {format}, and this build reads up to {latest}; use a \
             newer tally"
        )));
    }
    Ok(())
}

fn parse_format(first_line: &[u8]) -> Option<u32> {
    let line = str::from_utf8(first_line).ok()?;
    line.strip_prefix(FORMAT_PREFIX)?.parse().ok()
}

/// The number that ties the log and the state to one incarnation of a node.
fn owner(identity: &Identity) -> u64 {
    identity.id.unwrap_or_default().incarnation
}

/// The disk space that `folder` takes. A file that is deleted during the count is left out.
fn used_bytes(folder: &Path) -> u64 {
    let Ok(entries) = fs::read_dir(folder) else {
        return 0;
    };

    let mut bytes = 0;
    for entry in entries.flatten() {
        match entry.metadata() {
            Ok(metadata) if metadata.is_dir() => bytes += used_bytes(&entry.path()),
            Ok(metadata) => bytes += metadata.blocks() * BLOCK_BYTES,
            Err(_) => {}
        }
    }
    bytes
}
