//! Reads what can be read of a log that may be damaged, and changes nothing.

use std::{collections::BTreeMap, sync::Arc};

use bytes::Bytes;
use tallystream_core::machine::Damage;
use tallystream_proto::peer::Entry;

use super::{
    Source,
    format::{ALIGN, Event, Manifest, Place, SEGMENT_SUFFIX},
    recover::read_batch,
};
use crate::storage::{Disk, GroupId};

/// Each group's entries by their index. They may have holes, and include those that were purged but
/// are still there.
#[derive(Default)]
pub struct SalvagedLog(BTreeMap<GroupId, BTreeMap<u64, Source>>);

impl SalvagedLog {
    /// It fails only on a record of a later release.
    pub fn read(disk: &dyn Disk) -> Result<Self, Damage> {
        let (salt, mut remains) = (
            Manifest::load(disk).ok().map(|manifest| manifest.salt),
            Self::default(),
        );
        let names = disk.list().unwrap_or_default();
        let number = |name: &String| name.strip_suffix(SEGMENT_SUFFIX)?.parse().ok();
        let segments: BTreeMap<u64, _> = names
            .iter()
            .filter_map(|name| Some((number(name)?, name)))
            .collect();
        for (segment, name) in segments {
            let (Ok(file), Ok(bytes)) = (disk.open(name), disk.read_whole(name).map(Bytes::from))
            else {
                continue;
            };
            let mut offset = 0;
            while offset < bytes.len() {
                let Some((records, end)) = read_batch(
                    &bytes,
                    salt,
                    Place {
                        segment,
                        offset: offset as u64,
                    },
                )?
                else {
                    // Without the salt, the bytes of a message could pass for the next batch.
                    offset = if salt.is_some() {
                        offset + ALIGN
                    } else {
                        bytes.len()
                    };
                    continue;
                };
                for (record, place, length) in records {
                    let entries = remains.0.entry(record.group).or_default();
                    match record.event {
                        Some(Event::Entry(entry)) => {
                            let index = entry.id.unwrap_or_default().index;
                            entries.split_off(&index);
                            entries.insert(index, Source::Disk(Arc::clone(&file), place, length));
                        }
                        Some(Event::Truncate(from)) => drop(entries.split_off(&from)),
                        Some(Event::Remove(_)) => entries.clear(),
                        _ => {}
                    }
                }
                offset = end.next_multiple_of(ALIGN);
            }
        }
        Ok(remains)
    }

    pub fn entry(&self, group: GroupId, index: u64) -> Option<Entry> {
        self.0.get(&group)?.get(&index)?.clone().read().ok()
    }

    pub fn last_index(&self, group: GroupId) -> Option<u64> {
        self.0.get(&group)?.keys().next_back().copied()
    }
}
