use tallystream_proto::peer::{Proposal, entry::Payload};

use super::*;
use crate::storage::{sim_disk::SimDisk, tests::eventually};

const SEGMENT_BYTES: u64 = 4096;
const GROUP: GroupId = 7;

impl Wal {
    /// How many callers wait for batches that the writer has not taken yet.
    pub fn syncs_awaited(&self) -> usize {
        self.state
            .lock()
            .queue
            .batches
            .iter()
            .map(|batch| batch.waiters.len())
            .sum()
    }
}

fn log_id(index: u64) -> LogId {
    LogId {
        term: 1,
        leader: None,
        index,
    }
}

fn entry(index: u64, bytes: usize) -> Entry {
    let proposal = Proposal {
        rows: vec![index as u8 | 1; bytes].into(),
        ..Proposal::default()
    };
    Entry {
        id: Some(log_id(index)),
        payload: Some(Payload::Proposal(proposal)),
    }
}

fn open(disk: &SimDisk) -> Result<Arc<Wal>, StorageError> {
    open_with(disk, Halt::default())
}

fn open_with(disk: &SimDisk, halt: Halt) -> Result<Arc<Wal>, StorageError> {
    let disk: Arc<dyn Disk> = Arc::new(disk.clone());
    Wal::open(
        Arc::clone(&disk),
        1,
        SEGMENT_BYTES,
        Space::new(disk, SEGMENT_BYTES).into(),
        halt,
        &Environment::of_system(),
    )
}

fn fresh() -> (SimDisk, Arc<Wal>) {
    let disk = SimDisk::default();
    Wal::create(&disk, 1, &Environment::of_system()).unwrap();
    let wal = open(&disk).unwrap();
    (disk, wal)
}

fn append(wal: &Wal, entry: Entry) -> Result<(), StorageError> {
    let (sender, synced) = std::sync::mpsc::channel();
    wal.append(GROUP, [entry], move |result| sender.send(result).unwrap());
    synced.recv().unwrap()
}

fn all(wal: &Wal) -> Vec<Entry> {
    wal.entries(GROUP, 0..u64::MAX, usize::MAX).unwrap()
}

/// A closed log of `count` entries, each in a batch of its own, and where each of them lies.
fn written(count: u64) -> (SimDisk, Vec<Place>) {
    let (disk, wal) = fresh();
    (0..count).for_each(|index| append(&wal, entry(index, 300)).unwrap());
    wal.close();
    let places = wal.inspect(GROUP, |log| {
        Some(log.slots.iter().map(|slot| slot.place).collect())
    });
    (disk, places.unwrap())
}

fn damage(disk: &SimDisk) -> String {
    match open(disk) {
        Err(StorageError::Damaged(damage)) => damage.to_string(),
        other => panic!(
            "expected damage, got {:?}",
            other.map(|wal| all(&wal).len())
        ),
    }
}

#[test]
fn everything_comes_back_after_a_restart() {
    let (disk, wal) = fresh();
    let vote = Vote {
        term: 3,
        leader: None,
        committed: true,
    };
    wal.save_vote(GROUP, vote);
    wal.append(GROUP, (0..6).map(|index| entry(index, 900)), drop);
    wal.append(GROUP + 1, [entry(0, 10)], drop);
    wal.truncate(GROUP, 4);
    // Larger than a segment.
    wal.append(GROUP, [entry(4, 10_000)], drop);
    wal.purge(GROUP, log_id(1));
    wal.save_committed(GROUP, log_id(3));
    wal.remove_group(GROUP + 1);
    wal.close();

    let wal = open(&disk.after_power_cut(|| false)).unwrap();
    assert_eq!(all(&wal), [entry(2, 900), entry(3, 900), entry(4, 10_000)]);
    assert_eq!(
        (wal.vote(GROUP), wal.purged(GROUP), wal.committed(GROUP)),
        (Some(vote), Some(log_id(1)), Some(log_id(3)))
    );
    assert_eq!(wal.groups(), [GROUP]);
}

#[tokio::test]
async fn what_arrives_during_a_sync_shares_the_next_and_is_not_acknowledged_before() {
    let (disk, wal) = fresh();
    append(&wal, entry(0, 10)).unwrap();
    let (hold, (sender, synced)) = (disk.hold_syncs(), std::sync::mpsc::channel());
    wal.append(GROUP, [entry(1, 10)], drop);
    eventually(|| disk.is_sync_held()).await;
    for group in 10..30 {
        let (sender, disk) = (sender.clone(), disk.clone());
        wal.append(group, [entry(0, 10)], move |_| {
            sender.send(disk.file_syncs()).unwrap()
        });
    }
    let before = disk.file_syncs();
    assert!(synced.try_recv().is_err());
    drop(hold);
    assert_eq!(synced.iter().take(20).collect::<Vec<_>>(), [before + 2; 20]);
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_that_was_acknowledged() {
    for (operations, seed) in
        (0..160).flat_map(|operations| (0..4).map(move |seed| (operations, seed)))
    {
        let (disk, wal) = fresh();
        disk.fail_after(operations);
        wal.save_vote(
            GROUP,
            Vote {
                term: 9,
                ..Vote::default()
            },
        );
        let mut acknowledged = 0;
        while append(&wal, entry(acknowledged, 700)).is_ok() {
            if acknowledged % 8 == 7 {
                wal.purge(GROUP, log_id(acknowledged - 2));
            }
            acknowledged += 1;
        }
        wal.close();

        let mut random = fastrand::Rng::with_seed(seed);
        let disk = disk.after_power_cut(|| random.u8(..4) < seed as u8 + 1);
        let wal = open(&disk).unwrap_or_else(|error| {
            panic!("{error}, after {operations} operations with seed {seed}")
        });
        let (first, end) = (
            wal.purged(GROUP).map_or(0, |id| id.index + 1),
            wal.last_index(GROUP).map_or(0, |last| last + 1),
        );
        assert!(
            end >= acknowledged,
            "{end} of {acknowledged} after {operations} operations with seed {seed}"
        );
        assert_eq!(
            all(&wal),
            (first..end)
                .map(|index| entry(index, 700))
                .collect::<Vec<_>>()
        );
        assert!(acknowledged == 0 || wal.vote(GROUP).is_some());

        // What was cut must not show through a shorter write in its place.
        append(&wal, entry(end, 1)).unwrap();
        wal.close();
        let wal = open(&disk).unwrap();
        assert_eq!(all(&wal).last(), Some(&entry(end, 1)));
        wal.close();
    }
}

#[tokio::test]
async fn a_hole_in_an_unsynced_batch_cuts_the_valid_records_after_it_too() {
    let (disk, wal) = fresh();
    append(&wal, entry(0, 10)).unwrap();
    let _hold = disk.hold_syncs();
    wal.append(GROUP, (1..4).map(|index| entry(index, 300)), drop);
    eventually(|| disk.is_sync_held()).await;
    let mut sector = 0;
    let disk = disk.after_power_cut(|| {
        sector += 1;
        sector != 5
    });
    assert_eq!(all(&open(&disk).unwrap()), [entry(0, 10)]);
}

#[test]
fn a_flipped_bit_in_any_acknowledged_entry_is_damage() {
    let (disk, places) = written(15);
    assert!(places[0].segment < places[14].segment);
    for place in places {
        // In the batch's header, in the record's, and in its body.
        for offset in [place.offset - 10, place.offset + 1, place.offset + 100] {
            let copy = disk.after_power_cut(|| true);
            copy.tamper(&segment_name(place.segment), |bytes| {
                bytes[offset as usize] ^= 4
            });
            assert!(damage(&copy).contains("has a bad batch"));
        }
    }
}

#[test]
fn a_short_or_missing_file_is_damage() {
    let (disk, places) = written(30);
    for name in [places[0].segment, places[15].segment, places[29].segment].map(segment_name) {
        let (cut, removed) = (disk.after_power_cut(|| true), disk.after_power_cut(|| true));
        cut.tamper(&name, |bytes| bytes.truncate(4000));
        assert_eq!(
            damage(&cut),
            format!("wal/{name} has 4000 bytes instead of 4096")
        );
        removed.remove(&name).unwrap();
        assert_eq!(damage(&removed), format!("wal/{name} is missing"));
    }
    disk.tamper("manifest", |bytes| bytes[3] ^= 1);
    assert_eq!(damage(&disk), "wal/manifest fails its checksum");
}

#[test]
fn damage_after_the_start_is_found_on_reading() {
    let (disk, places) = written(3);
    let wal = open(&disk).unwrap();
    disk.tamper(&segment_name(places[1].segment), |bytes| {
        bytes[places[1].offset as usize + 100] ^= 1
    });
    assert!(matches!(
        wal.entries(GROUP, 1..2, 1),
        Err(StorageError::Damaged(_))
    ));
}

#[test]
fn segments_go_once_every_group_has_given_them_up() {
    let (disk, wal) = fresh();
    wal.append(GROUP + 1, [entry(0, 10)], drop);
    let fill = |indexes: Range<u64>| {
        for index in indexes {
            append(&wal, entry(index, 1000)).unwrap();
            wal.purge(GROUP, log_id(index));
        }
        disk.list().unwrap().len()
    };
    assert!(fill(0..30) > 8);
    assert_eq!(
        wal.last_index_older_than(GROUP + 1, 4 * SEGMENT_BYTES),
        Some(0)
    );
    assert_eq!(
        wal.last_index_older_than(GROUP + 1, 40 * SEGMENT_BYTES),
        None
    );
    wal.purge(GROUP + 1, log_id(0));
    assert_eq!(fill(30..40), 2);
    wal.close();
    assert_eq!(open(&disk).unwrap().purged(GROUP + 1), Some(log_id(0)));
}

#[test]
fn the_scrub_finds_what_has_changed_in_any_segment() {
    let (disk, places) = written(30);
    let scrub = |wal: &Wal| {
        std::iter::successors(Some(Ok(0)), |after| {
            wal.check_segment(after.clone().ok()?).transpose()
        })
        .last()
    };
    for place in [places[0], places[15], places[29]] {
        let copy = disk.after_power_cut(|| true);
        let wal = open(&copy).unwrap();
        assert_eq!(scrub(&wal).unwrap().unwrap(), places[29].segment);
        copy.tamper(&segment_name(place.segment), |bytes| {
            bytes[place.offset as usize + 100] ^= 1
        });
        assert!(matches!(scrub(&wal), Some(Err(StorageError::Damaged(_)))));
    }
}

#[test]
fn a_failed_sync_stops_the_node_and_is_not_tried_again() {
    let (disk, halt) = (written(1).0, Halt::default());
    let wal = open_with(&disk, halt.clone()).unwrap();
    // The batch is written, and then the zeros ahead of it.
    disk.fail_after(2);
    assert!(append(&wal, entry(1, 10)).is_err());
    disk.fail_after(100);
    assert!(append(&wal, entry(2, 10)).is_err());
    assert!(
        matches!(halt.reason(), Some(StorageError::Failed(why)) if why.contains("cannot sync the log"))
    );
}

#[test]
fn a_record_of_a_later_release_is_neither_skipped_nor_cut_off() {
    use prost::Message;
    use tallystream_core::machine::encoding::strict::field;

    use super::format::{HEADER_BYTES, Header, Manifest};

    let unknown_entry = field(2, &[entry(0, 10).encode_to_vec(), field(44, b"")].concat());
    for (body, named) in [
        (field(33, b""), "field 33 of Record"),
        (unknown_entry, "field 2.44 of Record"),
    ] {
        // It takes the place of the log's only batch.
        let (disk, _) = written(1);
        let manifest = Manifest::load(&disk).unwrap();
        let place = Place {
            segment: manifest.segments[0].number,
            offset: 0,
        };
        let record = [
            &(body.len() as u32).to_le_bytes()[..],
            &crc32fast::hash(&body).to_le_bytes(),
            &body,
        ]
        .concat();
        let header: [u8; HEADER_BYTES] = Header {
            records_bytes: record.len(),
            synced: 0,
        }
        .encode(manifest.salt, place);
        disk.open(&segment_name(place.segment))
            .unwrap()
            .write_at(0, &[&header[..], &record].concat())
            .unwrap();
        for _ in 0..2 {
            let refused = open(&disk).map(drop);
            assert!(
                matches!(&refused, Err(StorageError::Refused(why)) if why.starts_with(named)),
                "{refused:?}"
            );
        }
    }
}
