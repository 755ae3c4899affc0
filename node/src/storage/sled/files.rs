//! sled's files, behind sled's back: syncing them, and checking them.
//!
//! Reading rows would not do as a check, since they may come from sled's cache while the file has
//! gone bad. So this follows the framing of sled 0.34. The file `db` is a row of segments, each a
//! header and then messages, and a segment only grows until it gets a new header. What was intact
//! in it once therefore has to be intact still.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use super::segments::{SEGMENT_BYTES, Seen, look};
use crate::storage::{DiskFile, StorageError, disk::verified};

/// Up to this many segments, a checkpoint notes what it has written. Beyond, the next scrub does.
const NOTED_SEGMENTS_MAX: u64 = 256;

pub struct SledFiles {
    path: PathBuf,
    synced_blobs: HashSet<OsString>,
    /// By their place in the file.
    segments: BTreeMap<u64, Seen>,
}

/// sled removes the files of pages that it has rewritten, at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    result.map(Some).or_else(|error| {
        if error.kind() == ErrorKind::NotFound {
            Ok(None)
        } else {
            Err(error)
        }
    })
}

fn listing(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?
        .map(|entry| Ok(entry?.path()))
        .collect::<io::Result<Vec<_>>>()?;
    paths.sort();
    Ok(paths)
}

/// Has the file system sync every write to sled's files in `folder`, and to those that will be made
/// there. It is what `chattr +S` does.
///
/// sled writes over a segment once it believes its rows' new copies to be durable, and never syncs
/// to make sure. A copy of the folder does not keep the flag, so this is done at every start.
#[cfg(target_os = "linux")]
pub fn make_synchronous(folder: &Path) -> io::Result<()> {
    use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};

    // A new file takes the flag from its folder. Blobs are never written again, so those that exist
    // have no need of it.
    for path in [folder.to_owned(), folder.join("db"), folder.join("blobs")] {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            opened => opened?,
        };
        let flags = ioctl_getflags(&file)?;
        if !flags.contains(IFlags::SYNC) {
            ioctl_setflags(&file, flags | IFlags::SYNC)?;
            // Some file systems accept the call and keep nothing.
            if !ioctl_getflags(&file)?.contains(IFlags::SYNC) {
                return Err(ErrorKind::Unsupported.into());
            }
        }
    }
    Ok(())
}

#[cfg(not(target_os = "linux"))]
pub fn make_synchronous(_: &Path) -> io::Result<()> {
    Err(ErrorKind::Unsupported.into())
}

impl SledFiles {
    pub fn new(path: &Path) -> Self {
        Self {
            path: path.to_owned(),
            synced_blobs: HashSet::new(),
            segments: BTreeMap::new(),
        }
    }

    pub fn length(&self) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join("db"))?.len())
    }

    /// Syncs the files of large pages that are new, and says how many those were.
    pub fn sync_blobs(&mut self) -> io::Result<usize> {
        let (folder, known, mut synced) = (
            self.path.join("blobs"),
            std::mem::take(&mut self.synced_blobs),
            0,
        );
        for entry in fs::read_dir(&folder)? {
            let name = entry?.file_name();
            if !known.contains(&name)
                && let Some(blob) = unless_gone(File::open(folder.join(&name)))?
            {
                blob.sync_all()?;
                synced += 1;
            }
            self.synced_blobs.insert(name);
        }
        if synced > 0 {
            File::open(folder)?.sync_all().map(|()| synced)
        } else {
            Ok(0)
        }
    }

    /// Syncs everything else, and says how many files and folders that was.
    pub fn sync_rest(&self) -> io::Result<usize> {
        let paths = [listing(&self.path)?, vec![self.path.clone()]].concat();
        paths
            .iter()
            .try_for_each(|path| File::open(path)?.sync_all())
            .map(|()| paths.len())
    }

    /// Notes what is intact now, unless the file is large. sled must not be writing.
    pub fn note(&mut self) -> Result<(), StorageError> {
        let mut note = || {
            let (file, count) = (
                File::open(self.path.join("db"))?,
                self.length()?.div_ceil(SEGMENT_BYTES as u64),
            );
            self.segments.split_off(&count);
            for place in (0..count).take_while(|_| count <= NOTED_SEGMENTS_MAX) {
                let seen = look(&file, place, self.segments.get(&place).copied())?;
                self.segments.extend(seen.map(|seen| (place, seen)));
            }
            let newest = self.segments.values().map(|seen| seen.number).max();
            self.segments
                .values_mut()
                .for_each(|seen| seen.is_finished = Some(seen.number) < newest);
            Ok(())
        };
        note().map_err(StorageError::reading("state/db"))
    }

    /// Reads the segment at `place` from the disk, and says whether there may be more. sled must
    /// not be writing.
    pub fn check_segment(&mut self, place: u64) -> Result<bool, StorageError> {
        let start = place * SEGMENT_BYTES as u64;
        let read = || {
            let file = File::open(self.path.join("db"))?;
            file.forget(start, SEGMENT_BYTES as u64);
            Ok((look(&file, place, None)?, file.length()?))
        };
        let (now, length) = read().map_err(StorageError::reading("state/db"))?;
        let is_sound = match (self.segments.get(&place), now) {
            (None, _) => true,
            // sled cuts free segments from the end of the file.
            (Some(before), None) => {
                length <= start && length > 0 && (before.is_finished || self.segments.len() > 1)
            }
            (Some(before), Some(now)) => {
                (now.number, now.intact_bytes) >= (before.number, before.intact_bytes)
            }
        };
        if !is_sound {
            let offset = start + now.map_or(0, |now| now.intact_bytes as u64);
            return Err(StorageError::damaged(format!(
                "state/db is not as it was written, at offset {offset}"
            )));
        }
        self.segments.extend(now.map(|now| (place, now)));
        Ok(start + (SEGMENT_BYTES as u64) < length)
    }

    /// The files beside `db`, each of which has a checksum and is never changed.
    pub fn others(&self) -> Result<Vec<PathBuf>, StorageError> {
        let list = || Ok([listing(&self.path)?, listing(&self.path.join("blobs"))?].concat());
        list().map_err(StorageError::reading("the folder `state`"))
    }
}

fn has_sum(sum: &[u8; 4], bytes: &[u8]) -> bool {
    u32::from_le_bytes(*sum) == crc32fast::hash(bytes)
}

/// Checks one of [`SledFiles::others`].
pub fn check_other(path: &Path) -> Result<(), StorageError> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_intact: &dyn Fn(&[u8]) -> bool = match name.split_once('.') {
        None if name == "conf" => &|bytes| verified(bytes).is_some(),
        None if name.parse::<u64>().is_ok() => &|bytes| {
            bytes
                .split_first_chunk()
                .is_some_and(|(sum, rest)| has_sum(sum, rest))
        },
        // Its length is given between the contents and their checksum.
        Some(("snap", rest)) if !rest.contains('.') => &|bytes| {
            let contents = bytes.len().checked_sub(12).map(|length| &bytes[..length]);
            bytes
                .last_chunk()
                .zip(contents)
                .is_some_and(|(sum, contents)| has_sum(sum, contents))
        },
        _ => return Ok(()),
    };
    match unless_gone(fs::read(path)).map_err(StorageError::reading("the folder `state`"))? {
        Some(bytes) if !is_intact(&bytes) => Err(StorageError::damaged(format!(
            "the file {name} in the folder `state` fails its checksum"
        ))),
        _ => Ok(()),
    }
}
