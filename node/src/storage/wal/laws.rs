//! What has to hold for a log of any bytes at all. The fuzzer checks it.

use prost::Message;
use tallystream_proto::peer::{Entry, LogId, Vote};

use super::{
    SalvagedLog,
    format::{ALIGN, Event, HEADER_BYTES, Header, Manifest, Place, Record, Segment, segment_name},
    read_entry,
    recover::{Recovered, recover},
};
use crate::storage::{Disk, GroupId, StorageError, memory::MemoryDisk};

/// Makes a log of `input`, and panics if salvage or recovery mishandles it.
pub fn check(input: &[u8]) {
    let _ = Manifest::decode(input);

    let disk = MemoryDisk::default();
    let segment = segment_of(input);
    disk.replace(&segment_name(1), &segment).unwrap();
    check_salvage(&disk);

    let listed = Segment {
        number: 1,
        length: segment.len() as u64,
        end: 0,
    };
    let manifest = Manifest {
        owner: 1,
        salt: 0,
        segments: vec![listed],
    };
    manifest.save(&disk).unwrap();
    check_salvage(&disk);

    match recover(&disk, 1) {
        Ok(recovered) => {
            check_entries(&recovered);
            let again = recover(&disk, 1).unwrap();
            assert_eq!(
                again.tail, recovered.tail,
                "cutting the tail changes nothing before it"
            );
        }
        Err(error) => {
            // A mutation that passes its checksum may look like the record of a later release.
            assert!(matches!(
                error,
                StorageError::Damaged(_) | StorageError::Refused(_)
            ));
            let left = disk.read_whole(&segment_name(1)).unwrap();
            assert_eq!(left, segment, "a damaged log is left as it is");
        }
    }
}

/// Builds a segment. `input` is records, each behind a byte with its length, and each gets a batch
/// with valid checksums. A zero ends them, and the rest is put behind them as it is.
fn segment_of(mut input: &[u8]) -> Vec<u8> {
    let mut segment = Vec::new();
    while let Some(&length) = input.split_off_first() {
        let length = usize::from(length).min(input.len());
        if length == 0 {
            break;
        }
        let body = input.split_off(..length).unwrap_or_default();

        let place = Place::new(1, segment.len());
        let header = Header {
            records_bytes: 8 + length,
            synced: place.offset,
        };
        segment.extend(header.encode(0, place));
        segment.extend((length as u32).to_le_bytes());
        segment.extend(crc32fast::hash(body).to_le_bytes());
        segment.extend(body);
        segment.resize(segment.len().next_multiple_of(ALIGN), 0);
    }

    segment.extend(input);
    segment.resize(segment.len() + HEADER_BYTES, 0);
    segment
}

/// Salvage may fail only on a record of a later release.
fn check_salvage(disk: &dyn Disk) {
    if let Err(flaw) = SalvagedLog::read(disk) {
        assert!(flaw.is_unknown());
    }
}

/// Every entry that recovery has found can be read, and has the index of its slot.
fn check_entries(recovered: &Recovered) {
    for log in recovered.index.0.values() {
        for (slot, index) in log.slots.iter().zip(log.first.0..log.end().0) {
            let entry = read_entry(&*recovered.files[&1], slot.place, slot.bytes).unwrap();
            assert_eq!(entry.id.unwrap_or_default().index, index);
        }
    }
}

/// A valid input for [`check`].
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
        Event::Purge(id(u64::MAX - 1)),
        entry(u64::MAX - 1),
    ];

    let mut input = Vec::new();
    for event in events {
        input.extend(Record::new(GroupId(7), event).encode_length_delimited_to_vec());
    }
    input
}
