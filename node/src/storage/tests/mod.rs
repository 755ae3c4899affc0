//! Tests of storage as a whole, with the log on a simulated disk and the state in a real sled.
//!
//! This file has the fixture, and the tests of checkpoints, snapshots, garbage and a full disk.
//! `damage` has a test for each way in which sled is known to mislead, `power` cuts the power at
//! every step, `pages` compares the pages with a plain map, and `data_dir` covers the directory.

mod damage;
mod data_dir;
mod pages;
mod power;

use std::{collections::BTreeMap, fs, time::Duration};

use futures_util::FutureExt;
use tallystream_core::{
    machine::{Direction, Layer, garbage},
    stream::new_index,
};
use tallystream_proto::peer::{Entry, LogId, Proposal, ProposalId, entry::Payload};
use tempfile::TempDir;

use super::{sim_disk::SimDisk, sled::rows::Sled, state::backend::Backend, *};
use crate::storage::state::{backend::Prefix, pages::PagedRows, writer::Writer};

/// The group that the tests write to.
const GROUP: GroupId = GroupId(7);
/// The incarnation that every fixture's log and state belong to.
const OWNER: u64 = 1;

/// Waits until `condition` holds, and panics if that takes a minute.
pub async fn eventually(mut condition: impl FnMut() -> bool) {
    let wait = async {
        while !condition() {
            tokio::time::sleep(Duration::from_millis(2)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(60), wait)
        .await
        .expect("the condition never came true");
}

fn setup(sizes: Sizes) -> Setup {
    Setup {
        sizes,
        halt: Halt::default(),
        new_index,
        env: Environment::of_system(),
    }
}

/// A node's storage, with its log in memory and its state in a temporary folder.
pub struct Fixture {
    pub storage: Storage,
    pub disk: SimDisk,
    pub dir: TempDir,
}

impl Fixture {
    pub fn new(sizes: Sizes) -> Self {
        let disk = SimDisk::default();
        let dir = TempDir::new().unwrap();
        Storage::create(&disk, dir.path(), OWNER, &Environment::of_system()).unwrap();
        Self::open(disk, dir, sizes).unwrap()
    }

    pub fn open(disk: SimDisk, dir: TempDir, sizes: Sizes) -> Result<Self, StorageError> {
        let storage = Storage::open(Arc::new(disk.clone()), dir.path(), OWNER, setup(sizes))?;
        Ok(Self { storage, disk, dir })
    }

    /// A copy of the state's files as they are now.
    pub fn copy_state(&self) -> TempDir {
        let copy = TempDir::new().unwrap();
        fs::create_dir(copy.path().join("blobs")).unwrap();
        for folder in ["", "blobs"] {
            for entry in fs::read_dir(self.dir.path().join(folder)).unwrap() {
                let entry = entry.unwrap();
                if entry.path().is_file() {
                    let target = copy.path().join(folder).join(entry.file_name());
                    fs::copy(entry.path(), target).unwrap();
                }
            }
        }
        copy
    }

    /// Storage as it would start with `state`, and with the log as far as it is synced.
    pub fn restarted_with(&self, state: TempDir) -> Result<Self, StorageError> {
        let log = self.disk.after_power_cut(|| false);
        Self::open(log, state, self.storage.sizes)
    }

    fn state(&self) -> Arc<GroupState> {
        self.storage.store.group(GROUP).unwrap()
    }

    async fn checkpoint(&self) {
        self.storage.store.checkpoint_all().await.unwrap();
    }

    /// Does with the state what the scrub does.
    async fn scrub(&self) -> Result<(), StorageError> {
        let store = &self.storage.store;
        let mut place = 0;
        while store.check_segment(place).await? {
            place += 1;
        }
        for path in store.other_files().await? {
            store.check_other_file(path).await?;
        }
        while !store.check_some_rows().await? {}
        Ok(())
    }

    fn stored_generations(&self) -> usize {
        generations_beside(&self.state())
    }
}

/// How many generations, of any group, have rows in the sled that `state` uses.
fn generations_beside(state: &GroupState) -> usize {
    let sled = state.backend.as_sled().unwrap();
    sled.prefixes().unwrap().len()
}

impl Drop for Fixture {
    fn drop(&mut self) {
        self.storage.close();
    }
}

fn proposal_id(number: u64) -> Option<ProposalId> {
    (number > 0).then(|| ProposalId {
        number,
        ..ProposalId::default()
    })
}

/// An entry that sets or deletes `rows`, planned on top of the entry before it.
fn entry_of(index: u64, rows: impl IntoIterator<Item = (Vec<u8>, Option<Vec<u8>>)>) -> Entry {
    let mut layer = Layer::default();
    for (key, value) in rows {
        layer.set(key.into(), value.map(Into::into));
    }
    let proposal = Proposal {
        id: proposal_id(index),
        predecessor: proposal_id(index - 1),
        rows: layer.pack(),
    };
    Entry {
        id: Some(LogId {
            index,
            ..LogId::default()
        }),
        payload: Some(Payload::Proposal(proposal)),
    }
}

/// An entry that sets and deletes some of 200 rows of 8 KiB. The index decides which.
fn entry(index: u64) -> Entry {
    let mut random = fastrand::Rng::with_seed(index);
    let mut rows = Vec::new();
    for _ in 0..60 {
        let key = vec![0x50, random.u8(..200)];
        let is_set = random.u8(..4) > 0;
        rows.push((key, is_set.then(|| vec![index as u8; 8192])));
    }
    entry_of(index, rows)
}

fn apply(state: &GroupState, indexes: std::ops::RangeInclusive<u64>) {
    for index in indexes {
        assert!(state.apply(&entry(index)).unwrap());
    }
}

/// The first byte of each row's value, by the row's key.
type FirstBytes = BTreeMap<Vec<u8>, Option<u8>>;

/// The rows of `state`, or `None` if they are not whole.
fn rows(state: &GroupState) -> Option<FirstBytes> {
    state.read(|view| {
        let mut first_bytes = BTreeMap::new();
        for row in view.base.rows.range(&[], &[0xff], Direction::Forward) {
            let (key, value) = row.unwrap();
            first_bytes.insert(key.to_vec(), value.first().copied());
        }
        first_bytes
    })
}

#[test]
fn an_entry_is_skipped_unless_its_predecessor_was_the_last_applied() {
    let fixture = Fixture::new(Sizes::default());
    let state = fixture.state();
    apply(&state, 1..=1);
    let before = rows(&state);

    assert!(!state.apply(&entry(3)).unwrap());
    assert_eq!(rows(&state), before);
    assert_eq!(state.position().applied.unwrap().index, 3);
}

#[tokio::test]
async fn a_checkpoint_comes_back_and_what_followed_it_does_not() {
    let fixture = Fixture::new(Sizes::default());
    apply(&fixture.state(), 1..=3);
    fixture.checkpoint().await;
    let checkpointed = rows(&fixture.state());
    apply(&fixture.state(), 4..=5);

    let restarted = fixture.restarted_with(fixture.copy_state()).unwrap();
    assert_eq!(rows(&restarted.state()), checkpointed);
    apply(&restarted.state(), 4..=5);
    assert_eq!(rows(&restarted.state()), rows(&fixture.state()));
}

#[tokio::test]
async fn a_checkpoint_that_was_cut_short_is_not_read_until_the_log_has_mended_it() {
    let fixture = Fixture::new(Sizes::default());
    let state = fixture.state();
    apply(&state, 1..=2);
    fixture.checkpoint().await;
    apply(&state, 3..=5);

    let frozen = state.freeze().unwrap();
    let write_a_part = move |writer: &mut Writer| {
        writer.save_mark(GROUP, &frozen.during)?;
        let prefix = Prefix::new(GROUP, frozen.during.generation);
        PagedRows::new(&*writer.backend, prefix).write(&frozen.layer.sorted()[..50])?;
        writer.backend.sync()
    };
    fixture.storage.store.run(write_a_part).await.unwrap();

    let restarted = fixture.restarted_with(fixture.copy_state()).unwrap();
    apply(&restarted.state(), 3..=4);
    assert_eq!(rows(&restarted.state()), None);
    apply(&restarted.state(), 5..=5);
    assert_eq!(rows(&restarted.state()), rows(&state));
}

#[tokio::test]
async fn a_checkpoint_waits_for_the_log_that_it_has_run_ahead_of() {
    let fixture = Fixture::new(Sizes::default());
    fixture.storage.wal.sync().await.unwrap();
    let hold = fixture.disk.hold_syncs();
    fixture.storage.wal.append(GROUP, [entry(1)], drop);
    eventually(|| fixture.disk.is_sync_held()).await;

    let awaited = fixture.storage.wal.syncs_awaited();
    apply(&fixture.state(), 1..=1);
    let mut checkpoint = fixture.checkpoint().boxed_local();
    assert!((&mut checkpoint).now_or_never().is_none());
    eventually(|| fixture.storage.wal.syncs_awaited() > awaited).await;
    assert_eq!(fixture.stored_generations(), 0);
    assert_eq!(fixture.state().checkpointed().applied, None);

    drop(hold);
    checkpoint.await;
    assert_eq!(fixture.state().checkpointed().applied.unwrap().index, 1);
}

#[test]
fn a_sync_covers_the_files_that_sled_leaves_out() {
    let dir = TempDir::new().unwrap();
    let sled = Sled::open(dir.path(), None, Halt::default()).unwrap();
    let without_blobs = sled.sync().unwrap();
    assert_eq!(without_blobs, fs::read_dir(dir.path()).unwrap().count() + 1);

    sled.set(b"large", Some(&vec![1; 2 << 20])).unwrap();
    let synced = sled.sync().unwrap();
    let blobs = fs::read_dir(dir.path().join("blobs")).unwrap().count();
    assert!(blobs > 0);
    assert_eq!(synced, without_blobs + blobs);

    // A blob is synced only once.
    assert_eq!(sled.sync().unwrap(), without_blobs);
}

#[tokio::test]
async fn a_snapshot_read_across_checkpoints_is_whole_after_the_replay() {
    let leader = Fixture::new(Sizes::default());
    let follower = Fixture::new(Sizes::default());
    apply(&follower.state(), 1..=1);
    follower.checkpoint().await;
    apply(&leader.state(), 1..=6);
    leader.checkpoint().await;

    let mut source = SnapshotSource::new(&leader.state()).unwrap();
    let mut sink = SnapshotSink::new(&follower.storage.store, &follower.state());
    let position = source.position().clone();
    let before = rows(&follower.state());
    let mut index = 6;
    while let Some(part) = source.next_part().unwrap() {
        assert!(part.len() < 300 << 10);
        sink.write(part).await.unwrap();
        index += 1;
        apply(&leader.state(), index..=index);
        leader.checkpoint().await;
    }
    assert!(index > 8);

    sink.finish(source.finish().unwrap()).unwrap();
    assert_eq!(rows(&follower.state()), before);
    sink.install(position).await.unwrap();

    apply(&follower.state(), 7..=index - 1);
    assert_eq!(rows(&follower.state()), None);
    apply(&follower.state(), index..=index);
    assert_eq!(rows(&follower.state()), rows(&leader.state()));
    eventually(|| follower.stored_generations() == 1).await;
}

#[tokio::test]
async fn an_unfinished_snapshot_leaves_nothing_behind() {
    let leader = Fixture::new(Sizes::default());
    let follower = Fixture::new(Sizes::default());
    apply(&leader.state(), 1..=3);
    leader.checkpoint().await;
    let mut source = SnapshotSource::new(&leader.state()).unwrap();
    let mut sink = SnapshotSink::new(&follower.storage.store, &follower.state());

    // The second part is read, but never arrives.
    let first_part = source.next_part().unwrap().unwrap();
    sink.write(first_part).await.unwrap();
    source.next_part().unwrap();
    assert!(sink.finish(source.finish().unwrap()).is_err());

    follower.state().backend.sync().unwrap();
    let crashed = follower.restarted_with(follower.copy_state()).unwrap();
    assert_eq!(follower.stored_generations(), 1);
    drop(sink);
    eventually(|| follower.stored_generations() + crashed.stored_generations() == 0).await;
}

#[tokio::test]
async fn garbage_and_removed_groups_are_deleted() {
    let fixture = Fixture::new(Sizes::default());
    let state = fixture.state();
    apply(&state, 1..=3);

    let marker = (garbage::marker(&[0x50]).to_vec(), Some(vec![]));
    let kept_row = (vec![0x51], Some(vec![9]));
    state.apply(&entry_of(4, [marker, kept_row])).unwrap();
    fixture.checkpoint().await;
    eventually(|| rows(&state) == Some(BTreeMap::from([(vec![0x51], Some(9))]))).await;

    fixture.storage.remove_group(GROUP).await.unwrap();
    assert!(fixture.storage.groups().is_empty());
    assert_eq!(rows(&state), None);
    eventually(|| generations_beside(&state) == 0).await;

    // If it were applied, a late entry would hold a part of the write buffer for ever.
    let late_entry = entry_of(5, [(vec![0x52], Some(vec![9]))]);
    assert!(!state.apply(&late_entry).unwrap());
}

#[tokio::test]
async fn a_full_write_buffer_holds_entries_back_until_a_checkpoint() {
    let fixture = Fixture::new(Sizes {
        write_buffer_bytes: Sizes::WRITE_BUFFER_BYTES_MIN,
        ..Sizes::default()
    });
    apply(&fixture.state(), 1..=1);
    let mut room = fixture.storage.store.wait_for_room().boxed_local();
    assert!((&mut room).now_or_never().is_none());
    assert!(fixture.storage.store.is_half_full());

    fixture.checkpoint().await;
    assert!(room.now_or_never().is_some());
}

#[tokio::test]
async fn a_disk_that_another_program_fills_has_a_reserve_and_then_waits() {
    let fixture = Fixture::new(Sizes {
        log_retain_bytes: Sizes::LOG_RETAIN_BYTES_MIN,
        ..Sizes::default()
    });
    let disk = &fixture.disk;
    let space = &fixture.storage.space;
    let wal = &fixture.storage.wal;
    disk.set_capacity(100 << 20);
    space.ensure_reserve();
    assert!(!space.is_full());

    // With no byte free, the log and the checkpoint get by on the reserve.
    disk.set_capacity((100 << 20) - disk.free_bytes().unwrap());
    eventually(|| space.is_full()).await;
    wal.append(GROUP, [entry(1)], drop);
    wal.sync().await.unwrap();
    apply(&fixture.state(), 1..=1);
    fixture.checkpoint().await;

    // With the reserve gone too, the log waits until there is room again.
    disk.set_capacity(0);
    wal.append(GROUP, [entry(2)], drop);
    let mut synced = wal.sync().boxed_local();
    assert!((&mut synced).now_or_never().is_none());
    disk.set_capacity(100 << 20);
    synced.await.unwrap();
    eventually(|| !space.is_full()).await;
    assert!(fixture.storage.halt.reason().is_none());
}
