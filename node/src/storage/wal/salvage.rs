//! Reads what can be read of a log that may be damaged, and changes nothing.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use tallystream_core::machine::Damage;
use tallystream_proto::peer::Entry;

use super::{
    Source,
    format::{ALIGN, Event, Manifest, Place, SEGMENT_SUFFIX},
    recover::{IntactBatch, read_batch},
};
use crate::storage::{Disk, DiskFile, GroupId, LogIndex};

/// Each group's entries by their index. They may have holes, and include those that were purged but
/// are still there.
#[derive(Default)]
pub struct SalvagedLog(BTreeMap<GroupId, BTreeMap<LogIndex, Source>>);

impl SalvagedLog {
    /// Gathers the entries of all intact batches. It fails only on a record of a later release.
    pub fn read(disk: &dyn Disk) -> Result<Self, Damage> {
        let salt = Manifest::load(disk).ok().map(|manifest| manifest.salt);
        let mut log = Self::default();
        for (segment, name) in segment_files(disk) {
            let Ok(file) = disk.open(&name) else {
                continue;
            };
            let Ok(bytes) = disk.read_whole(&name).map(Bytes::from) else {
                continue;
            };

            let mut offset = 0;
            while offset < bytes.len() {
                match read_batch(&bytes, salt, Place::new(segment, offset))? {
                    Some(batch) => {
                        offset = batch.end.next_multiple_of(ALIGN);
                        log.follow(batch, &file);
                    }
                    None if salt.is_some() => offset += ALIGN,
                    // Without the salt, the bytes of a message could pass for the next batch.
                    None => break,
                }
            }
        }
        Ok(log)
    }

    /// Takes note of the records in `batch`, which lies in `file`.
    fn follow(&mut self, batch: IntactBatch, file: &Arc<dyn DiskFile>) {
        for (record, place, bytes) in batch.records {
            let entries = self.0.entry(record.group()).or_default();
            match record.event {
                Some(Event::Entry(entry)) => {
                    // An entry replaces all that were there from its index on.
                    let index = LogIndex(entry.id.unwrap_or_default().index);
                    entries.split_off(&index);
                    let file = Arc::clone(file);
                    entries.insert(index, Source::Disk { file, place, bytes });
                }
                Some(Event::Truncate(from)) => {
                    entries.split_off(&LogIndex(from));
                }
                Some(Event::Remove(_)) => entries.clear(),
                _ => {}
            }
        }
    }

    pub fn entry(&self, group: GroupId, index: LogIndex) -> Option<Entry> {
        let source = self.0.get(&group)?.get(&index)?;
        source.clone().read().ok()
    }

    pub fn last_index(&self, group: GroupId) -> Option<LogIndex> {
        self.0.get(&group)?.keys().next_back().copied()
    }
}

/// The names of the files that look like segments, by their numbers.
fn segment_files(disk: &dyn Disk) -> BTreeMap<u64, String> {
    let mut files = BTreeMap::new();
    for name in disk.list().unwrap_or_default() {
        if let Some(stem) = name.strip_suffix(SEGMENT_SUFFIX)
            && let Ok(number) = stem.parse()
        {
            files.insert(number, name);
        }
    }
    files
}
