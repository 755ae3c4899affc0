//! Tests of the log on a simulated disk: restarts, power cuts, damage and failed syncs.

use std::sync::mpsc;

use prost::Message;
use tallystream_core::machine::encoding::strict::field;
use tallystream_proto::peer::{Proposal, entry::Payload};

use super::{format::Header, *};
use crate::storage::{sim_disk::SimDisk, tests::eventually};

/// Segments are small, so that a few entries fill one.
const SEGMENT_BYTES: u64 = 4096;
/// The group that the tests write to.
const GROUP: GroupId = GroupId(7);
const OTHER_GROUP: GroupId = GroupId(8);

impl Wal {
    /// How many callers wait for batches that the writer has not taken yet.
    pub fn syncs_awaited(&self) -> usize {
        let state = self.state.lock();
        let batches = state.queue.batches.iter();
        batches.map(|batch| batch.waiters.len()).sum()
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
    let space = Arc::new(Space::new(Arc::clone(&disk), SEGMENT_BYTES));
    let env = Environment::of_system();
    Wal::open(disk, 1, SEGMENT_BYTES, space, halt, &env)
}

fn fresh() -> (SimDisk, Arc<Wal>) {
    let disk = SimDisk::default();
    Wal::create(&disk, 1, &Environment::of_system()).unwrap();
    let wal = open(&disk).unwrap();
    (disk, wal)
}

/// Appends `entry`, and waits until it is durable.
fn append(wal: &Wal, entry: Entry) -> Result<(), StorageError> {
    let (sender, synced) = mpsc::channel();
    wal.append(GROUP, [entry], move |result| sender.send(result).unwrap());
    synced.recv().unwrap()
}

fn all(wal: &Wal) -> Vec<Entry> {
    wal.entries(GROUP, LogIndex(0)..LogIndex::MAX, usize::MAX)
        .unwrap()
}

/// A closed log of `count` entries, each in a batch of its own, and where each of them lies.
fn written(count: u64) -> (SimDisk, Vec<Place>) {
    let (disk, wal) = fresh();
    for index in 0..count {
        append(&wal, entry(index, 300)).unwrap();
    }
    wal.close();
    let places = wal.inspect(GROUP, |log| {
        Some(log.slots.iter().map(|slot| slot.place).collect())
    });
    (disk, places.unwrap())
}

/// A copy of the disk with all that was written to it.
fn copy_of(disk: &SimDisk) -> SimDisk {
    disk.after_power_cut(|| true)
}

/// Flips a bit in the body of the record at `place`.
fn spoil_record(disk: &SimDisk, place: Place) {
    let offset = place.offset as usize + 100;
    disk.tamper(&segment_name(place.segment), |bytes| bytes[offset] ^= 1);
}

/// Checks every segment, and returns the number of the last.
fn scrub(wal: &Wal) -> Result<u64, StorageError> {
    let mut checked = 0;
    while let Some(number) = wal.check_segment(checked)? {
        checked = number;
    }
    Ok(checked)
}

/// The damage that opening the log has to report.
fn damage(disk: &SimDisk) -> String {
    match open(disk).map(|wal| all(&wal).len()) {
        Err(StorageError::Damaged(damage)) => damage.to_string(),
        other => panic!("expected damage, got {other:?}"),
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
    wal.append(OTHER_GROUP, [entry(0, 10)], drop);
    wal.truncate(GROUP, LogIndex(4));
    // Larger than a segment.
    wal.append(GROUP, [entry(4, 10_000)], drop);
    wal.purge(GROUP, log_id(1));
    wal.save_committed(GROUP, log_id(3));
    wal.remove_group(OTHER_GROUP);
    wal.close();

    let wal = open(&disk.after_power_cut(|| false)).unwrap();
    assert_eq!(all(&wal), [entry(2, 900), entry(3, 900), entry(4, 10_000)]);
    assert_eq!(wal.vote(GROUP), Some(vote));
    assert_eq!(wal.purged(GROUP), Some(log_id(1)));
    assert_eq!(wal.committed(GROUP), Some(log_id(3)));
    assert_eq!(wal.groups(), [GROUP]);
}

#[tokio::test]
async fn what_arrives_during_a_sync_shares_the_next_and_is_not_acknowledged_before() {
    let (disk, wal) = fresh();
    append(&wal, entry(0, 10)).unwrap();
    let hold = disk.hold_syncs();
    wal.append(GROUP, [entry(1, 10)], drop);
    eventually(|| disk.is_sync_held()).await;

    // Each append reports how many syncs there had been when it was acknowledged.
    let (sender, synced) = mpsc::channel();
    for group in 10..30 {
        let sender = sender.clone();
        let disk = disk.clone();
        let report = move |_| sender.send(disk.file_syncs()).unwrap();
        wal.append(GroupId(group), [entry(0, 10)], report);
    }
    let before = disk.file_syncs();
    assert!(synced.try_recv().is_err());

    drop(hold);
    assert_eq!(synced.iter().take(20).collect::<Vec<_>>(), [before + 2; 20]);
}

#[test]
fn a_power_cut_at_any_step_loses_nothing_that_was_acknowledged() {
    for operations in 0..160 {
        for seed in 0..4 {
            check_power_cut_after(operations, seed);
        }
    }
}

/// Appends until the disk fails after `operations`. The seed decides which unsynced writes survive.
fn check_power_cut_after(operations: usize, seed: u64) {
    let (disk, wal) = fresh();
    disk.fail_after(operations);
    let vote = Vote {
        term: 9,
        ..Vote::default()
    };
    wal.save_vote(GROUP, vote);
    let mut acknowledged = 0;
    while append(&wal, entry(acknowledged, 700)).is_ok() {
        if acknowledged % 8 == 7 {
            wal.purge(GROUP, log_id(acknowledged - 2));
        }
        acknowledged += 1;
    }
    wal.close();

    let case = format!("after {operations} operations with seed {seed}");
    let mut random = fastrand::Rng::with_seed(seed);
    let disk = disk.after_power_cut(|| random.u8(..4) < seed as u8 + 1);
    let wal = open(&disk).unwrap_or_else(|error| panic!("{error}, {case}"));

    let first = wal.purged(GROUP).map_or(0, |id| id.index + 1);
    let end = wal.last_index(GROUP).map_or(0, |last| last.next().0);
    assert!(end >= acknowledged, "{end} of {acknowledged} {case}");
    let expected: Vec<_> = (first..end).map(|index| entry(index, 700)).collect();
    assert_eq!(all(&wal), expected);
    assert!(acknowledged == 0 || wal.vote(GROUP).is_some());

    // What was cut must not show through a shorter write in its place.
    append(&wal, entry(end, 1)).unwrap();
    wal.close();
    let wal = open(&disk).unwrap();
    assert_eq!(all(&wal).last(), Some(&entry(end, 1)));
    wal.close();
}

#[tokio::test]
async fn a_hole_in_an_unsynced_batch_cuts_the_valid_records_after_it_too() {
    let (disk, wal) = fresh();
    append(&wal, entry(0, 10)).unwrap();
    let _hold = disk.hold_syncs();
    wal.append(GROUP, (1..4).map(|index| entry(index, 300)), drop);
    eventually(|| disk.is_sync_held()).await;

    // Every sector of the batch but its fifth reaches the disk.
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
            let copy = copy_of(&disk);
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
    for place in [places[0], places[15], places[29]] {
        let name = segment_name(place.segment);

        let cut = copy_of(&disk);
        cut.tamper(&name, |bytes| bytes.truncate(4000));
        let expected = format!("wal/{name} has 4000 bytes instead of 4096");
        assert_eq!(damage(&cut), expected);

        let removed = copy_of(&disk);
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
    spoil_record(&disk, places[1]);

    let read = wal.entries(GROUP, LogIndex(1)..LogIndex(2), 1);
    assert!(matches!(read, Err(StorageError::Damaged(_))));
}

#[test]
fn segments_go_once_every_group_has_given_them_up() {
    let (disk, wal) = fresh();
    let idle_group = OTHER_GROUP;
    wal.append(idle_group, [entry(0, 10)], drop);
    let append_and_purge = |indexes: Range<u64>| {
        for index in indexes {
            append(&wal, entry(index, 1000)).unwrap();
            wal.purge(GROUP, log_id(index));
        }
    };
    let file_count = || disk.list().unwrap().len();

    // The idle group's one entry holds on to every segment.
    append_and_purge(0..30);
    assert!(file_count() > 8);
    let older_than =
        |segments: u64| wal.last_index_older_than(idle_group, segments * SEGMENT_BYTES);
    assert_eq!(older_than(4), Some(LogIndex::ZERO));
    assert_eq!(older_than(40), None);

    wal.purge(idle_group, log_id(0));
    append_and_purge(30..40);
    assert_eq!(file_count(), 2);

    wal.close();
    assert_eq!(open(&disk).unwrap().purged(idle_group), Some(log_id(0)));
}

#[test]
fn the_scrub_finds_what_has_changed_in_any_segment() {
    let (disk, places) = written(30);
    for place in [places[0], places[15], places[29]] {
        let copy = copy_of(&disk);
        let wal = open(&copy).unwrap();
        assert_eq!(scrub(&wal).unwrap(), places[29].segment);

        spoil_record(&copy, place);
        assert!(matches!(scrub(&wal), Err(StorageError::Damaged(_))));
    }
}

#[test]
fn a_failed_sync_stops_the_node_and_is_not_tried_again() {
    let (disk, _) = written(1);
    let halt = Halt::default();
    let wal = open_with(&disk, halt.clone()).unwrap();

    // The batch is written, and then the zeros ahead of it. The sync is the third operation.
    disk.fail_after(2);
    assert!(append(&wal, entry(1, 10)).is_err());
    disk.fail_after(100);
    assert!(append(&wal, entry(2, 10)).is_err());

    let Some(StorageError::Failed(why)) = halt.reason() else {
        panic!("expected a failure, got {:?}", halt.reason());
    };
    assert!(why.contains("cannot sync the log"));
}

/// Writes a batch with one record, which has valid checksums, over the start of the log.
fn overwrite_first_batch(disk: &SimDisk, body: &[u8]) {
    let mut record = Vec::new();
    record.extend((body.len() as u32).to_le_bytes());
    record.extend(crc32fast::hash(body).to_le_bytes());
    record.extend(body);

    let manifest = Manifest::load(disk).unwrap();
    let place = Place::new(manifest.segments[0].number, 0);
    let header = Header {
        records_bytes: record.len(),
        synced: 0,
    };
    let mut batch = header.encode(manifest.salt, place).to_vec();
    batch.extend(record);

    let file = disk.open(&segment_name(place.segment)).unwrap();
    file.write_at(0, &batch).unwrap();
}

#[test]
fn a_record_of_a_later_release_is_neither_skipped_nor_cut_off() {
    let unknown_entry = field(2, &[entry(0, 10).encode_to_vec(), field(44, b"")].concat());
    for (body, named) in [
        (field(33, b""), "field 33 of Record"),
        (unknown_entry, "field 2.44 of Record"),
    ] {
        let (disk, _) = written(1);
        overwrite_first_batch(&disk, &body);

        // The second start shows that the first has left the record in place.
        for _ in 0..2 {
            let refused = open(&disk).map(drop);
            assert!(
                matches!(&refused, Err(StorageError::Refused(why)) if why.starts_with(named)),
                "{refused:?}"
            );
        }
    }
}
