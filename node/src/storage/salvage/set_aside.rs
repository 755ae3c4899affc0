//! Moving a damaged node's files out of the way. They are never deleted: they may be all that is
//! left of something.

use std::{
    fs, io,
    path::{Path, PathBuf},
};

use tallystream_core::machine::Timestamp;

use crate::storage::{
    DataDir, Disk, OsDisk, StorageError,
    data_dir::{IDENTITY, LOG, STATE},
    space::RESERVE,
};

/// A folder of damaged files is named with this and the time at which they were set aside.
const PREFIX: &str = "damaged-";
/// The folder has this name until all files are in it, so that a crash in between is noticed.
pub const UNFINISHED: &str = "damaged.new";

impl DataDir {
    /// Moves the identity, the log and the state into a new folder, and returns its path.
    pub fn set_aside(&self, now: Timestamp) -> Result<PathBuf, StorageError> {
        let time = jiff::Timestamp::from_nanosecond(now.0.into())
            .unwrap_or_default()
            .strftime("%Y%m%dT%H%M%S%.3fZ");
        let name = format!("{PREFIX}{time}");

        let moved = self.move_files_into(&name);
        match moved.map_err(StorageError::io("set the damaged files aside")) {
            Ok(()) => Ok(self.path(&name)),
            // Damage would only ask for the files to be set aside again.
            Err(StorageError::Damaged(damage)) => Err(StorageError::Failed(damage.to_string())),
            Err(error) => Err(error),
        }
    }

    /// Gathers the files in the unfinished folder, and then gives that the name `folder_name`.
    fn move_files_into(&self, folder_name: &str) -> io::Result<()> {
        let _ = fs::remove_file(self.path(LOG).join(RESERVE));
        let unfinished = self.path(UNFINISHED);
        fs::create_dir_all(&unfinished)?;
        self.disk.sync()?;

        for name in [IDENTITY, LOG, STATE] {
            let path = self.path(name);
            if path.exists() {
                fs::rename(path, unfinished.join(name))?;
            }
        }
        OsDisk(unfinished).sync()?;
        self.disk.sync()?;

        self.disk.rename(UNFINISHED, folder_name)?;
        self.disk.sync()
    }

    /// The folders that have been set aside in `path`, the oldest first.
    pub fn set_aside_in(path: &Path) -> Vec<PathBuf> {
        let mut names = OsDisk(path.to_owned()).list().unwrap_or_default();
        names.retain(|name| name.starts_with(PREFIX));
        names.sort();
        names.iter().map(|name| path.join(name)).collect()
    }
}
