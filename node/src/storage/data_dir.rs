//! A node's directory: the lock on it, and the identity that says whose it is.
//!
//! The file `identity` is a line of text with the format's version, an encoded `Identity`, and a
//! CRC-32 of both. The format is a [`Level`]. A build refuses a directory whose format is above its
//! own level, which is what keeps an old build out of a cluster that has been upgraded.

use std::{
    fs::{self, File, TryLockError},
    io::ErrorKind,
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

const FORMAT_PREFIX: &str = "tallystream format ";

pub(super) const IDENTITY: &str = "identity";
/// Exists while a new directory is being set up, and so tells an interrupted start from a lost
/// identity.
const SETTING_UP: &str = "setting-up";
const LOCK: &str = "lock";
pub(super) const LOG: &str = "wal";
pub(super) const STATE: &str = "state";

/// A directory that this process alone uses, for as long as the value lives.
pub struct DataDir {
    pub(super) disk: OsDisk,
    _lock: File,
}

impl DataDir {
    /// Makes the directory if need be, and locks it.
    pub fn lock(path: &Path) -> Result<Self, StorageError> {
        let shown = path.display();
        fs::create_dir_all(path).map_err(StorageError::io(format!(
            "create the data directory {shown}"
        )))?;
        let disk = OsDisk(path.to_owned());
        let names = disk
            .list()
            .map_err(StorageError::io(format!("read the data directory {shown}")))?;
        let is_ours = names
            .iter()
            .any(|name| [IDENTITY, SETTING_UP, LOCK, UNFINISHED].contains(&name.as_str()))
            || !Self::set_aside_in(path).is_empty();
        if let Some(name) = names
            .iter()
            .find(|name| !is_ours && *name != "lost+found" && !name.starts_with('.'))
        {
            return Err(StorageError::Refused(format!(
                "{shown} holds {name:?} but is not a Tallystream data directory; give --data-dir \
                 an empty one"
            )));
        }
        let lock =
            File::create(path.join(LOCK)).map_err(StorageError::io(format!("write in {shown}")))?;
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

    /// False if the lock has been deleted from under this process.
    pub fn is_locked(&self) -> bool {
        self.path(LOCK).exists()
    }

    /// Whether a node runs in `path`. This changes nothing there.
    pub fn is_in_use(path: &Path) -> bool {
        File::open(path.join(LOCK)).is_ok_and(|lock| lock.try_lock_shared().is_err())
    }

    pub fn identity_in(path: &Path) -> Result<Identity, StorageError> {
        let bytes =
            fs::read(path.join(IDENTITY)).map_err(StorageError::reading("the file `identity`"))?;
        let damaged = || StorageError::damaged("the file `identity` fails its checksum");
        let first_line = bytes
            .split(|&byte| byte == b'\n')
            .next()
            .unwrap_or_default();
        let format = str::from_utf8(first_line)
            .ok()
            .and_then(|line| line.strip_prefix(FORMAT_PREFIX)?.parse().ok());
        // The version is read before the checksum, which a later format is free to change.
        let latest = Level::LATEST.number();
        let is_intact_as = |known: u32| {
            let relabelled = [
                format!("{FORMAT_PREFIX}{known}").as_bytes(),
                &bytes[first_line.len()..],
            ]
            .concat();
            verified(&relabelled).is_some()
        };
        // If the checksum fits a version that we know, it is the version that has been damaged.
        if let Some(format) =
            format.filter(|format: &u32| *format > latest && !(1..=latest).any(is_intact_as))
        {
            return Err(StorageError::Refused(format!(
                "the data directory has format {format}, and this build reads up to {latest}; use \
                 a newer tally"
            )));
        }
        let encoded = verified(&bytes)
            .and_then(|contents| contents.get(first_line.len() + 1..))
            .ok_or_else(damaged)?;
        Ok(strict::decode(encoded)?)
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.disk.0.join(name)
    }
}

impl Directory for DataDir {
    fn identity(&self) -> Result<Option<Identity>, StorageError> {
        if self.path(UNFINISHED).exists() {
            return Err(StorageError::damaged("its files were being set aside"));
        }
        let has_files = !self.path(SETTING_UP).exists()
            && (self.path(LOG).exists() || self.path(STATE).exists());
        let is_there = !matches!(fs::metadata(self.path(IDENTITY)), Err(error) if error.kind() == ErrorKind::NotFound);
        (is_there || has_files)
            .then(|| Self::identity_in(&self.disk.0))
            .transpose()
    }

    fn save_identity(&self, identity: &Identity) -> Result<(), StorageError> {
        let format = Level::from_field(identity.format);
        let contents = [
            format!("{FORMAT_PREFIX}{format}\n").into_bytes(),
            identity.encode_to_vec(),
        ]
        .concat();
        self.disk
            .replace(IDENTITY, &with_checksum(contents))
            .map_err(StorageError::io("write `identity`"))
    }

    /// The identity is written last, so with it the rest is known to exist.
    fn set_up(&self, identity: &Identity, env: &Environment) -> Result<(), StorageError> {
        let prepare = || {
            self.disk.replace(SETTING_UP, b"")?;
            for folder in [LOG, STATE].map(|name| self.path(name)) {
                if folder.exists() {
                    fs::remove_dir_all(&folder)?;
                }
                fs::create_dir(folder)?;
            }
            // The directory itself may be new.
            OsDisk(self.path("..")).sync().or(Ok(()))
        };
        prepare().map_err(StorageError::io("set up the data directory"))?;
        Storage::create(
            &OsDisk(self.path(LOG)),
            &self.path(STATE),
            owner(identity),
            env,
        )?;
        self.save_identity(identity)
    }

    fn open(&self, identity: &Identity, setup: Setup) -> Result<Storage, StorageError> {
        if self.path(SETTING_UP).exists() {
            let finish = self.disk.remove(SETTING_UP).and_then(|()| self.disk.sync());
            finish.map_err(StorageError::io("set up the data directory"))?;
        }
        Storage::open(
            Arc::new(OsDisk(self.path(LOG))),
            &self.path(STATE),
            owner(identity),
            setup,
        )
    }

    fn disk_use(&self) -> DiskUse {
        let system = rustix::fs::statvfs(&self.disk.0).ok();
        let [free_bytes, total_bytes] = system.map_or([0; 2], |it| {
            [it.f_bavail, it.f_blocks].map(|blocks| blocks * it.f_frsize)
        });
        DiskUse {
            log_bytes: used_bytes(&self.path(LOG)),
            state_bytes: used_bytes(&self.path(STATE)),
            free_bytes,
            total_bytes,
        }
    }

    fn former_identities(&self) -> Vec<Option<Identity>> {
        Self::set_aside_in(&self.disk.0)
            .iter()
            .map(|folder| Self::identity_in(folder).ok())
            .collect()
    }
}

fn owner(identity: &Identity) -> u64 {
    identity.id.unwrap_or_default().incarnation
}

/// Files that go while they are counted count for nothing.
fn used_bytes(folder: &Path) -> u64 {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let bytes = |entry: fs::DirEntry| {
        entry.metadata().map(|it| {
            if it.is_dir() {
                used_bytes(&entry.path())
            } else {
                it.blocks() * 512
            }
        })
    };
    entries.flat_map(bytes).sum()
}
