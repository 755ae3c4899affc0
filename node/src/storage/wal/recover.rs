//! Reads the log at start, and tells a torn tail from damage.
//!
//! Whatever is known to have been synced must be there: each listed segment at its full length, a
//! finished segment up to its recorded end, and the last one up to the highest synced offset that
//! any of its batches reports. Anything bad beyond that was never acknowledged, and is wiped.

use std::{collections::BTreeMap, sync::Arc};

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

pub struct Recovered {
    pub manifest: Manifest,
    pub files: BTreeMap<u64, Arc<dyn DiskFile>>,
    pub index: Index,
    /// Where the next batch goes.
    pub tail: Place,
}

pub fn recover(disk: &dyn Disk, owner: u64) -> Result<Recovered, StorageError> {
    let manifest = Manifest::load(disk)?;
    if manifest.owner != owner {
        return Err(StorageError::damaged(
            "the folder `wal` belongs to another node",
        ));
    }
    let (mut files, mut index, mut tail, mut torn) =
        (BTreeMap::new(), Index::default(), Place::default(), 0);
    for (nth, segment) in manifest.segments.iter().enumerate() {
        let name = segment_name(segment.number);
        let (file, bytes) = read_segment(disk, &name, segment, segment.length)?;
        let end = replay(&bytes, manifest.salt, segment.number, &mut index)?;
        let synced = if nth + 1 < manifest.segments.len() {
            segment.end
        } else {
            torn = bytes[end..]
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1);
            highest_synced(&bytes, end..end + torn, manifest.salt, segment.number)
        };
        check_reach(&name, end, synced)?;
        files.insert(segment.number, file);
        tail = Place {
            segment: segment.number,
            offset: end as u64,
        };
    }
    if let Some((group, _)) = index.0.iter().find(|(_, log)| log.has_gap()) {
        return Err(StorageError::damaged(format!(
            "the log of group {group} has a gap"
        )));
    }

    // Nothing was changed up to here, so a damaged log stays as it was found.
    if let Some(file) = files.get(&tail.segment) {
        if torn > 0 {
            tracing::warn!("cutting {torn} bytes of an unfinished write from the end of the log");
        }
        // The sync also covers a last batch that a killed process left in the page cache.
        let cut = file
            .write_at(tail.offset, &vec![0; torn])
            .and_then(|()| file.sync());
        cut.map_err(StorageError::io("cut the end of the log"))?;
    }
    remove_strays(disk, &manifest).map_err(StorageError::io("tidy the folder `wal`"))?;
    Ok(Recovered {
        manifest,
        files,
        index,
        tail,
    })
}

fn check_reach(name: &str, end: usize, synced: u64) -> Result<(), StorageError> {
    let flaw = || {
        format!(
            "wal/{name} has a bad batch at offset {end}, though it was synced up to offset \
             {synced}"
        )
    };
    if (end as u64) < synced {
        Err(StorageError::damaged(flaw()))
    } else {
        Ok(())
    }
}

/// Reads the first segment after the number `after` from the disk, while the log is in use, and
/// gives its number. `durable` must have been taken before.
pub fn check_segment(
    disk: &dyn Disk,
    after: u64,
    durable: Place,
) -> Result<Option<u64>, StorageError> {
    let manifest = Manifest::load(disk)?;
    let Some(segment) = manifest
        .segments
        .iter()
        .find(|segment| segment.number > after)
    else {
        return Ok(None);
    };
    let name = segment_name(segment.number);
    disk.open(&name)
        .iter()
        .for_each(|file| file.forget(0, segment.length));
    let synced = if segment.number == durable.segment {
        durable.offset
    } else {
        segment.end
    };
    let checked = read_segment(disk, &name, segment, synced).and_then(|(_, bytes)| {
        check_reach(
            &name,
            replay(&bytes, manifest.salt, segment.number, &mut Index::default())?,
            synced,
        )
    });
    match checked {
        Err(error)
            if Manifest::load(disk)?
                .segments
                .iter()
                .any(|still| still.number == segment.number) =>
        {
            Err(error)
        }
        _ => Ok(Some(segment.number)),
    }
}

/// Reads it up to the offset `upto`.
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

/// Follows the intact batches from the start of a segment, and gives the offset at which they end.
fn replay(bytes: &Bytes, salt: u64, segment: u64, index: &mut Index) -> Result<usize, Damage> {
    let mut offset = 0;
    while let Some((records, end)) = read_batch(
        bytes,
        Some(salt),
        Place {
            segment,
            offset: offset as u64,
        },
    )? {
        for (record, place, length) in records {
            index.follow(record, place, length, false);
        }
        offset = end.next_multiple_of(ALIGN).min(bytes.len());
    }
    Ok(offset)
}

type Placed = (Record, Place, usize);

/// The records of the batch at `place` and its end, if it is intact as a whole.
pub fn read_batch(
    bytes: &Bytes,
    salt: Option<u64>,
    place: Place,
) -> Result<Option<(Vec<Placed>, usize)>, Damage> {
    let Some(header) = Header::decode(&bytes[place.offset as usize..], salt, place) else {
        return Ok(None);
    };
    let mut offset = place.offset as usize + HEADER_BYTES;
    let end = offset + header.records_bytes;
    if end > bytes.len() {
        return Ok(None);
    }
    let mut records = Vec::new();
    while offset < end {
        let Some((record, length)) = Record::unframe(&bytes.slice(offset..end))? else {
            return Ok(None);
        };
        records.push((
            record,
            Place {
                offset: offset as u64,
                ..place
            },
            length,
        ));
        offset += length;
    }
    Ok(Some((records, end)))
}

fn highest_synced(bytes: &[u8], within: std::ops::Range<usize>, salt: u64, segment: u64) -> u64 {
    let header_at = |offset: usize| {
        Header::decode(
            &bytes[offset..],
            Some(salt),
            Place {
                segment,
                offset: offset as u64,
            },
        )
    };
    within
        .step_by(ALIGN)
        .filter_map(header_at)
        .map(|header| header.synced)
        .max()
        .unwrap_or(0)
}

/// A crash can leave a segment that was not yet listed, or no longer.
fn remove_strays(disk: &dyn Disk, manifest: &Manifest) -> std::io::Result<()> {
    // A killed process may have renamed the manifest without syncing the folder.
    disk.sync()?;
    for name in disk
        .list()?
        .into_iter()
        .filter(|name| name.ends_with(SEGMENT_SUFFIX))
    {
        if !manifest
            .segments
            .iter()
            .any(|segment| segment_name(segment.number) == name)
        {
            disk.remove(&name)?;
        }
    }
    Ok(())
}
