//! Syncs and checks sled's files directly, without going through sled.
//!
//! Reading rows would not do as a check, since they may come from sled's cache while the file has
//! gone bad. The main file, `db`, consists of segments, and a segment only grows until it gets a
//! new header. What was intact in it once therefore has to be intact still. Each other file has a
//! checksum of its own. Among them are the *blobs*, each of which holds one large page.

use std::{
    collections::{BTreeMap, HashSet},
    ffi::OsString,
    fs::{self, File},
    io::{self, ErrorKind},
    path::{Path, PathBuf},
};

use super::segments::{SEGMENT_BYTES, SeenSegment, scan_segment};
use crate::storage::{DiskFile, StorageError, disk::verified};

/// Up to this many segments, a checkpoint notes what it has written. Beyond, the next scrub does.
const NOTED_SEGMENTS_MAX: u64 = 256;

/// The folder of one sled database, and what is known about the files in it.
pub struct SledFiles {
    path: PathBuf,
    synced_blobs: HashSet<OsString>,
    /// What was last seen of each segment of `db`, by its place in the file.
    segments: BTreeMap<u64, SeenSegment>,
}

/// Turns a missing file into `None`. sled removes the blobs of rewritten pages at any time.
fn unless_gone<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}

/// The paths of everything in `folder`, sorted.
fn listing(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(folder)? {
        paths.push(entry?.path());
    }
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
        let Some(file) = unless_gone(File::open(path))? else {
            continue;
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

    /// The length of the main file.
    pub fn length(&self) -> io::Result<u64> {
        Ok(fs::metadata(self.path.join("db"))?.len())
    }

    /// Syncs the blobs that are new, and says how many those were.
    pub fn sync_blobs(&mut self) -> io::Result<usize> {
        let folder = self.path.join("blobs");
        let synced_before = std::mem::take(&mut self.synced_blobs);
        let mut synced = 0;
        for entry in fs::read_dir(&folder)? {
            let name = entry?.file_name();
            if !synced_before.contains(&name)
                && let Some(blob) = unless_gone(File::open(folder.join(&name)))?
            {
                blob.sync_all()?;
                synced += 1;
            }
            self.synced_blobs.insert(name);
        }

        if synced > 0 {
            File::open(folder)?.sync_all()?;
        }
        Ok(synced)
    }

    /// Syncs everything else, and says how many files and folders that was.
    pub fn sync_rest(&self) -> io::Result<usize> {
        let mut paths = listing(&self.path)?;
        paths.push(self.path.clone());
        for path in &paths {
            File::open(path)?.sync_all()?;
        }
        Ok(paths.len())
    }

    /// Notes what is intact in the main file, for later checks to compare with, unless the file is
    /// large. sled must not be writing.
    pub fn note_intact(&mut self) -> Result<(), StorageError> {
        self.scan_segments()
            .map_err(StorageError::reading("state/db"))
    }

    fn scan_segments(&mut self) -> io::Result<()> {
        let file = File::open(self.path.join("db"))?;
        let count = self.length()?.div_ceil(SEGMENT_BYTES as u64);
        // The file may have become shorter.
        self.segments.split_off(&count);

        if count <= NOTED_SEGMENTS_MAX {
            for place in 0..count {
                let earlier = self.segments.get(&place).copied();
                if let Some(seen) = scan_segment(&file, place, earlier)? {
                    self.segments.insert(place, seen);
                }
            }
        }

        let newest = self.segments.values().map(|seen| seen.number).max();
        for seen in self.segments.values_mut() {
            seen.is_finished = Some(seen.number) < newest;
        }
        Ok(())
    }

    /// Checks that the segment at `place` has lost nothing since it was last seen, and says whether
    /// another follows it. sled must not be writing.
    pub fn check_segment(&mut self, place: u64) -> Result<bool, StorageError> {
        let start = place * SEGMENT_BYTES as u64;
        let scanned = self.scan_from_device(place);
        let (now, file_length) = scanned.map_err(StorageError::reading("state/db"))?;

        let is_sound = match (self.segments.get(&place), now) {
            (None, _) => true,
            // sled cuts free segments from the end of the file.
            (Some(before), None) => {
                let is_cut_off = file_length <= start && file_length > 0;
                is_cut_off && (before.is_finished || self.segments.len() > 1)
            }
            // The place has been reused for a later segment, or this one is no shorter than it was.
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

        if let Some(now) = now {
            self.segments.insert(place, now);
        }
        Ok(start + (SEGMENT_BYTES as u64) < file_length)
    }

    /// Scans a whole segment, past the system's cache. It also returns the length of the file.
    fn scan_from_device(&self, place: u64) -> io::Result<(Option<SeenSegment>, u64)> {
        let file = File::open(self.path.join("db"))?;
        file.forget(place * SEGMENT_BYTES as u64, SEGMENT_BYTES as u64);
        let seen = scan_segment(&file, place, None)?;
        Ok((seen, file.length()?))
    }

    /// The paths of all that is in the folder, blobs included, for [`check_other`].
    pub fn others(&self) -> Result<Vec<PathBuf>, StorageError> {
        let list =
            |folder: &Path| listing(folder).map_err(StorageError::reading("the folder `state`"));
        let mut paths = list(&self.path)?;
        paths.extend(list(&self.path.join("blobs"))?);
        Ok(paths)
    }
}

/// sled's configuration ends in its checksum.
fn is_conf_intact(bytes: &[u8]) -> bool {
    verified(bytes).is_some()
}

/// A blob begins with its checksum.
fn is_blob_intact(bytes: &[u8]) -> bool {
    let Some((checksum, contents)) = bytes.split_first_chunk() else {
        return false;
    };
    u32::from_le_bytes(*checksum) == crc32fast::hash(contents)
}

/// One of sled's own snapshots ends in 8 bytes of length, and then the checksum of its contents.
fn is_snapshot_intact(bytes: &[u8]) -> bool {
    let Some((rest, checksum)) = bytes.split_last_chunk() else {
        return false;
    };
    let Some((contents, _length)) = rest.split_last_chunk::<8>() else {
        return false;
    };
    u32::from_le_bytes(*checksum) == crc32fast::hash(contents)
}

/// Checks one of [`SledFiles::others`], if it is of a kind that has a checksum and never changes.
pub fn check_other(path: &Path) -> Result<(), StorageError> {
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let is_intact: fn(&[u8]) -> bool = match name.split_once('.') {
        None if name == "conf" => is_conf_intact,
        None if name.parse::<u64>().is_ok() => is_blob_intact,
        Some(("snap", rest)) if !rest.contains('.') => is_snapshot_intact,
        _ => return Ok(()),
    };

    let bytes = unless_gone(fs::read(path)).map_err(StorageError::reading("the folder `state`"))?;
    if bytes.is_some_and(|bytes| !is_intact(&bytes)) {
        return Err(StorageError::damaged(format!(
            "the file {name} in the folder `state` fails its checksum"
        )));
    }
    Ok(())
}
