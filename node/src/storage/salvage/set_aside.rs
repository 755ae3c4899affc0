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

const PREFIX: &str = "damaged-";
/// The folder has this name until all files are in it, so that a crash in between is noticed.
pub const UNFINISHED: &str = "damaged.new";

impl DataDir {
    /// Leaves the directory empty but for such folders, and gives the new one.
    pub fn set_aside(&self, now: Timestamp) -> Result<PathBuf, StorageError> {
        let draft = self.path(UNFINISHED);
        let time = jiff::Timestamp::from_nanosecond(now.0.into())
            .unwrap_or_default()
            .strftime("%Y%m%dT%H%M%S%.3fZ");
        let set_aside = || {
            let _ = fs::remove_file(self.path(LOG).join(RESERVE));
            fs::create_dir_all(&draft)?;
            self.disk.sync()?;
            for name in [IDENTITY, LOG, STATE]
                .into_iter()
                .filter(|name| self.path(name).exists())
            {
                fs::rename(self.path(name), draft.join(name))?;
            }
            OsDisk(draft.clone()).sync()?;
            self.disk.sync()?;
            let name = format!("{PREFIX}{time}");
            self.disk.rename(UNFINISHED, &name)?;
            self.disk.sync().map(|()| self.path(&name))
        };
        set_aside().map_err(|error: io::Error| {
            match StorageError::io("set the damaged files aside")(error) {
                StorageError::Damaged(damage) => StorageError::Failed(damage.to_string()),
                other => other,
            }
        })
    }

    /// The folders that have been set aside in `path`, the oldest first.
    pub fn set_aside_in(path: &Path) -> Vec<PathBuf> {
        let mut names = OsDisk(path.to_owned()).list().unwrap_or_default();
        names.retain(|name| name.starts_with(PREFIX));
        names.sort();
        names.iter().map(|name| path.join(name)).collect()
    }
}
