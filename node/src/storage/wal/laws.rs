//! What holds for a log of any bytes at all.

use prost::Message;
use tallystream_proto::peer::{Entry, LogId, Vote};

use super::{
    SalvagedLog, Source,
    format::{ALIGN, Event, HEADER_BYTES, Header, Manifest, Place, Record, Segment, segment_name},
    recover::recover,
};
use crate::storage::{Disk, StorageError, memory::MemoryDisk};

/// `input` is records, each behind a byte with its length, which get their checksums here. A zero
/// ends them, and the rest is put behind them as it is.
pub fn check(mut input: &[u8]) {
    let (disk, mut segment) = (MemoryDisk::default(), Vec::new());
    let _ = Manifest::decode(input);
    while let Some(length @ 1..) = input
        .split_off_first()
        .map(|length| usize::from(*length).min(input.len()))
    {
        let (body, offset) = (
            input.split_off(..length).unwrap_or_default(),
            segment.len() as u64,
        );
        let header = Header {
            records_bytes: 8 + length,
            synced: offset,
        };
        segment.extend(header.encode(0, Place { segment: 1, offset }));
        segment.extend(
            [length as u32, crc32fast::hash(body)]
                .map(u32::to_le_bytes)
                .as_flattened(),
        );
        segment.extend(body);
        segment.resize(segment.len().next_multiple_of(ALIGN), 0);
    }
    segment.extend(input);
    segment.resize(segment.len() + HEADER_BYTES, 0);
    disk.replace(&segment_name(1), &segment).unwrap();
    assert!(
        SalvagedLog::read(&disk)
            .err()
            .is_none_or(|flaw| flaw.is_unknown())
    );
    let segments = vec![Segment {
        number: 1,
        length: segment.len() as u64,
        end: 0,
    }];
    Manifest {
        owner: 1,
        salt: 0,
        segments,
    }
    .save(&disk)
    .unwrap();
    assert!(
        SalvagedLog::read(&disk)
            .err()
            .is_none_or(|flaw| flaw.is_unknown())
    );
    match recover(&disk, 1) {
        Ok(recovered) => {
            for log in recovered.index.0.values() {
                for (slot, index) in log.slots.iter().zip(log.first..log.end()) {
                    let entry = Source::Disk(recovered.files[&1].clone(), slot.place, slot.bytes)
                        .read()
                        .unwrap();
                    assert_eq!(entry.id.unwrap_or_default().index, index);
                }
            }
            assert_eq!(
                recover(&disk, 1).unwrap().tail,
                recovered.tail,
                "cutting the tail changes nothing before it"
            );
        }
        Err(error) => {
            // A mutation that passes its checksum may look like the record of a later release.
            assert!(matches!(
                error,
                StorageError::Damaged(_) | StorageError::Refused(_)
            ));
            assert_eq!(
                disk.read_whole(&segment_name(1)).unwrap(),
                segment,
                "a damaged log is left as it is"
            );
        }
    }
}

pub fn sample() -> Vec<u8> {
    let id = |index| LogId {
        index,
        term: 1,
        leader: None,
    };
    let entry = |index| {
        Event::Entry(Entry {
            id: Some(id(index)),
            payload: None,
        })
    };
    let events = [
        entry(0),
        entry(1),
        Event::Vote(Vote::default()),
        Event::Truncate(1),
        entry(1),
        Event::Purge(id(0)),
    ];
    let records = events
        .into_iter()
        .chain([Event::Purge(id(u64::MAX - 1)), entry(u64::MAX - 1)]);
    records
        .flat_map(|event| {
            Record {
                group: 7,
                event: Some(event),
            }
            .encode_length_delimited_to_vec()
        })
        .collect()
}
