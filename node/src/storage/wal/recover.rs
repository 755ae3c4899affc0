//! Reads the log at start, and tells a torn tail from damage.
//!
//! Whatever is known to have been synced must be there: each listed segment at its full length, a
//! finished segment up to its recorded end, and the last one up to the highest synced offset that
//! any of its batches reports. Anything bad beyond that was never acknowledged, and is wiped.

use std::{collections::BTreeMap, ops::Range, sync::Arc};

use bytes::Bytes;
use tallystream_core::machine::Damage;

use super::{
    format::{
        ALIGN, HEADER_BYTES, Header, Manifest, Place, Record, SEGMENT_SUFFIX, Segment, read_error,
        segment_name,
    },
    index::Index,
};
use crate::storage::{Disk, DiskFile, StorageError};

/// The log as it was found at a start.
pub struct Recovered {
    pub manifest: Manifest,
    pub files: BTreeMap<u64, Arc<dyn DiskFile>>,
    pub index: Index,
    /// Where the next batch goes.
    pub tail: Place,
}

/// Reads the whole log, cuts off a torn write at its end, and deletes stray segments.
pub fn recover(disk: &dyn Disk, owner: u64) -> Result<Recovered, StorageError> {
    let manifest = Manifest::load(disk)?;
    if manifest.owner != owner {
        return Err(StorageError::damaged(
            "the folder `wal` belongs to another node",
        ));
    }

    let mut files = BTreeMap::new();
    let mut index = Index::default();
    let mut tail = Place::default();
    let mut torn_bytes = 0;
    for (nth, segment) in manifest.segments.iter().enumerate() {
        let name = segment_name(segment.number);
        let (file, bytes) = read_segment(disk, &name, segment, segment.length)?;
        let end = replay(&bytes, manifest.salt, segment.number, &mut index)?;

        let is_last = nth + 1 == manifest.segments.len();
        let synced = if is_last {
            torn_bytes = length_without_trailing_zeros(&bytes[end..]);
            highest_synced(&bytes, end..end + torn_bytes, manifest.salt, segment.number)
        } else {
            segment.end
        };
        check_reach(&name, end, synced)?;

        files.insert(segment.number, file);
        tail = Place::new(segment.number, end);
    }
    if let Some((group, _)) = index.0.iter().find(|(_, log)| log.has_gap()) {
        return Err(StorageError::damaged(format!(
            "the log of group {group} has a gap"
        )));
    }

    // Nothing was changed up to here, so a damaged log stays as it was found.
    if let Some(file) = files.get(&tail.segment) {
        cut_tail(&**file, tail.offset, torn_bytes)
            .map_err(StorageError::io("cut the end of the log"))?;
    }
    remove_strays(disk, &manifest).map_err(StorageError::io("tidy the folder `wal`"))?;
    Ok(Recovered {
        manifest,
        files,
        index,
        tail,
    })
}

fn length_without_trailing_zeros(bytes: &[u8]) -> usize {
    let last_written = bytes.iter().rposition(|&byte| byte != 0);
    last_written.map_or(0, |last| last + 1)
}

/// Overwrites a torn write with zeros.
fn cut_tail(file: &dyn DiskFile, offset: u64, torn_bytes: usize) -> std::io::Result<()> {
    if torn_bytes > 0 {
        tracing::warn!("cutting {torn_bytes} bytes of an unfinished write from the end of the log");
    }
    file.write_at(offset, &vec![0; torn_bytes])?;
    // The sync also covers a last batch that a killed process left in the page cache.
    file.sync()
}

/// Fails if a segment's intact batches end before the offset up to which it was synced.
fn check_reach(name: &str, end: usize, synced: u64) -> Result<(), StorageError> {
    if (end as u64) < synced {
        return Err(StorageError::damaged(format!(
            "wal/{name} has a bad batch at offset {end}, though it was synced up to offset \
             {synced}"
        )));
    }
    Ok(())
}

/// Checks the first segment whose number is above `after`, while the log is in use, and returns its
/// number. `durable` is how far the log was synced at some time before this call.
pub fn check_segment(
    disk: &dyn Disk,
    after: u64,
    durable: Place,
) -> Result<Option<u64>, StorageError> {
    let manifest = Manifest::load(disk)?;
    let mut segments = manifest.segments.iter();
    let Some(segment) = segments.find(|segment| segment.number > after) else {
        return Ok(None);
    };

    let synced = if segment.number == durable.segment {
        durable.offset
    } else {
        segment.end
    };
    if let Err(error) = check_synced_part(disk, segment, manifest.salt, synced) {
        // The writer may have deleted the segment meanwhile, which is not damage.
        if Manifest::load(disk)?.lists(segment.number) {
            return Err(error);
        }
    }
    Ok(Some(segment.number))
}

/// Reads a segment past the system's cache, and checks that it is intact up to the offset `synced`.
fn check_synced_part(
    disk: &dyn Disk,
    segment: &Segment,
    salt: u64,
    synced: u64,
) -> Result<(), StorageError> {
    let name = segment_name(segment.number);
    if let Ok(file) = disk.open(&name) {
        file.forget(0, segment.length);
    }

    let (_, bytes) = read_segment(disk, &name, segment, synced)?;
    let end = replay(&bytes, salt, segment.number, &mut Index::default())?;
    check_reach(&name, end, synced)
}

/// Opens a segment, checks its length, and reads it up to the offset `upto`.
fn read_segment(
    disk: &dyn Disk,
    name: &str,
    segment: &Segment,
    upto: u64,
) -> Result<(Arc<dyn DiskFile>, Bytes), StorageError> {
    let failed = |error| read_error(name, error);
    let file = disk.open(name).map_err(failed)?;
    let length = file.length().map_err(failed)?;
    if length != segment.length {
        return Err(StorageError::damaged(format!(
            "wal/{name} has {length} bytes instead of {}",
            segment.length
        )));
    }

    let mut bytes = vec![0; length.min(upto) as usize];
    file.read_at(0, &mut bytes).map_err(failed)?;
    Ok((file, bytes.into()))
}

/// Enters the intact batches at the start of a segment in `index`, and returns the offset at which
/// they end.
fn replay(bytes: &Bytes, salt: u64, segment: u64, index: &mut Index) -> Result<usize, Damage> {
    let mut offset = 0;
    while let Some(batch) = read_batch(bytes, Some(salt), Place::new(segment, offset))? {
        for (record, place, length) in batch.records {
            index.follow(record, place, length, false);
        }
        offset = batch.end.next_multiple_of(ALIGN).min(bytes.len());
    }
    Ok(offset)
}

/// A batch that has passed all its checksums.
pub struct IntactBatch {
    /// Each record, with its place and its framed length.
    pub records: Vec<(Record, Place, usize)>,
    /// The offset after the last record.
    pub end: usize,
}

/// Decodes the batch at `place` in a segment's `bytes`, if it is intact as a whole.
pub fn read_batch(
    bytes: &Bytes,
    salt: Option<u64>,
    place: Place,
) -> Result<Option<IntactBatch>, Damage> {
    let start = place.offset as usize;
    let Some(header) = Header::decode(&bytes[start..], salt, place) else {
        return Ok(None);
    };
    let mut offset = start + HEADER_BYTES;
    let end = offset + header.records_bytes;
    if end > bytes.len() {
        return Ok(None);
    }

    let mut records = Vec::new();
    while offset < end {
        let Some((record, length)) = Record::unframe(&bytes.slice(offset..end))? else {
            return Ok(None);
        };
        records.push((record, Place::new(place.segment, offset), length));
        offset += length;
    }
    Ok(Some(IntactBatch { records, end }))
}

/// The highest synced offset that an intact header `within` a segment's `bytes` reports, or 0.
fn highest_synced(bytes: &[u8], within: Range<usize>, salt: u64, segment: u64) -> u64 {
    let mut highest = 0;
    for offset in within.step_by(ALIGN) {
        let place = Place::new(segment, offset);
        if let Some(header) = Header::decode(&bytes[offset..], Some(salt), place) {
            highest = highest.max(header.synced);
        }
    }
    highest
}

/// Deletes the segments that the manifest does not list. A crash can leave one that was about to be
/// added or deleted.
fn remove_strays(disk: &dyn Disk, manifest: &Manifest) -> std::io::Result<()> {
    // A killed process may have renamed the manifest without syncing the folder.
    disk.sync()?;

    for name in disk.list()? {
        let has_name = |segment: &Segment| segment_name(segment.number) == name;
        if name.ends_with(SEGMENT_SUFFIX) && !manifest.segments.iter().any(has_name) {
            disk.remove(&name)?;
        }
    }
    Ok(())
}
