//! Cuts the power at every step of appending, checkpointing, compacting and installing a snapshot.
//!
//! Before each operation on the log's disk, and around each sync of sled, the disk is copied as a
//! power cut could leave it. Each sector and each name that was not synced survives or not, by the
//! seed: so writes are dropped, torn and reordered. sled goes back to its last sync, or to a mix of
//! that and what followed.

use std::path::PathBuf;

use parking_lot::Mutex;
use tallystream_proto::peer::Vote;

use super::*;
use crate::storage::sled::rows::Step;

/// A write to sled's files that was not synced survives, or does not, in pieces of this size.
const SECTOR_BYTES: usize = 512;
/// The log's segments are small, so that the test gets to add and delete some.
const SIZES: Sizes = Sizes {
    log_retain_bytes: 16 << 10,
    write_buffer_bytes: 1 << 30,
    memory_storage_bytes: 0,
};

/// The contents of sled's files, by their paths within its folder.
type Files = BTreeMap<PathBuf, Vec<u8>>;

fn read_files(dir: &Path) -> Files {
    let mut files = Files::new();
    for folder in ["", "blobs"] {
        for entry in fs::read_dir(dir.join(folder)).unwrap() {
            let path = entry.unwrap().path();
            if let Ok(bytes) = fs::read(&path) {
                files.insert(path.strip_prefix(dir).unwrap().to_owned(), bytes);
            }
        }
    }
    files
}

/// A new folder that holds `files`.
fn write_files(files: &Files) -> TempDir {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("blobs")).unwrap();
    for (name, bytes) in files {
        fs::write(dir.path().join(name), bytes).unwrap();
    }
    dir
}

/// The `synced` files, with each sector that was `written` since if `survives` says so.
fn torn(synced: &Files, written: &Files, mut survives: impl FnMut() -> bool) -> Files {
    let mut files = synced.clone();
    for (name, bytes) in written {
        if synced.get(name) == Some(bytes) {
            continue;
        }

        let file = files.entry(name.clone()).or_default();
        file.resize(file.len().max(bytes.len()), 0);
        let written_sectors = bytes.chunks(SECTOR_BYTES);
        for (kept, written) in file.chunks_mut(SECTOR_BYTES).zip(written_sectors) {
            if kept != written && survives() {
                kept[..written.len()].copy_from_slice(written);
            }
        }
    }
    files
}

/// What has been acknowledged.
#[derive(Debug, Clone, Copy, Default)]
struct Promises {
    index: Option<u64>,
    term: Option<u64>,
}

/// What one power cut leaves on the disk, and what had been acknowledged by then.
struct Cut {
    log: SimDisk,
    state: Arc<Files>,
    promises: Promises,
    during: &'static str,
}

/// Collects the cuts of one run.
struct Recorder {
    random: fastrand::Rng,
    synced_state: Arc<Files>,
    promises: Promises,
    during: &'static str,
    cuts: Vec<Cut>,
}

impl Recorder {
    /// Records a power cut at this moment. `written_state` is sled's files, if they have writes
    /// that are not synced.
    fn cut(&mut self, disk: &SimDisk, written_state: Option<&Files>) {
        let percent = *self.random.choice(&[0, 50, 90, 99, 100]).unwrap();
        let mut survives = || self.random.u8(..100) < percent;
        let log = disk.after_power_cut(&mut survives);
        let state = match written_state {
            Some(written) => Arc::new(torn(&self.synced_state, written, survives)),
            None => Arc::clone(&self.synced_state),
        };
        self.cuts.push(Cut {
            log,
            state,
            promises: self.promises,
            during: self.during,
        });
    }
}

/// An entry that sets and deletes some of 40 small rows. The first entry is empty.
fn small_entry(index: u64) -> Entry {
    if index == 0 {
        return Entry {
            id: Some(LogId::default()),
            payload: None,
        };
    }

    let mut random = fastrand::Rng::with_seed(index);
    let mut rows = Vec::new();
    for _ in 0..8 {
        let key = vec![0x50, random.u8(..40)];
        let is_set = random.u8(..4) > 0;
        rows.push((key, is_set.then(|| vec![index as u8; 200])));
    }
    entry_of(index, rows)
}

fn apply_small(state: &GroupState, indexes: impl Iterator<Item = u64>) {
    for index in indexes {
        assert!(state.apply(&small_entry(index)).unwrap());
    }
}

/// Records a cut before each change to the node's log, and some around each sync of its sled.
fn start_recording(node: &Fixture, seed: u64) -> Arc<Mutex<Recorder>> {
    let dir = node.dir.path().to_owned();
    let recorder = Arc::new(Mutex::new(Recorder {
        random: fastrand::Rng::with_seed(seed),
        synced_state: Arc::new(read_files(&dir)),
        promises: Promises::default(),
        during: "",
        cuts: Vec::new(),
    }));

    let for_log = Arc::clone(&recorder);
    node.disk
        .observe(move |disk| for_log.lock().cut(disk, None));

    let for_sled = Arc::clone(&recorder);
    let disk = node.disk.clone();
    let observer = move |step: Step| {
        let mut recorder = for_sled.lock();
        let files = read_files(&dir);
        match step {
            Step::Flushed => {
                for _ in 0..3 {
                    recorder.cut(&disk, Some(&files));
                }
            }
            Step::Synced => {
                recorder.synced_state = Arc::new(files);
                recorder.cut(&disk, None);
            }
        }
    };
    let state = node.state();
    *state.backend.as_sled().unwrap().observer.lock() = Some(Box::new(observer));
    recorder
}

async fn install_snapshot(leader: &Fixture, follower: &Fixture) {
    let mut source = SnapshotSource::new(&leader.state()).unwrap();
    let mut sink = SnapshotSink::new(&follower.storage.store, &follower.state());
    let position = source.position().clone();
    while let Some(part) = source.next_part().unwrap() {
        sink.write(part).await.unwrap();
    }
    sink.finish(source.finish().unwrap()).unwrap();
    sink.install(position).await.unwrap();
}

/// Runs the life of a follower, and returns all the moments at which it could have lost power.
async fn record(seed: u64) -> Vec<Cut> {
    let node = Fixture::new(SIZES);
    let leader = Fixture::new(SIZES);
    let wal = &node.storage.wal;
    let state = node.state();
    let recorder = start_recording(&node, seed);
    let begin = |phase| recorder.lock().during = phase;

    for first in [0, 3, 20] {
        begin("append");
        let vote = Vote {
            term: first,
            ..Vote::default()
        };
        wal.save_vote(GROUP, vote);
        wal.append(GROUP, (first..first + 2).map(small_entry), drop);
        wal.sync().await.unwrap();
        recorder.lock().promises = Promises {
            index: Some(first + 1),
            term: Some(first),
        };

        begin("checkpoint");
        // A quorum of others has this entry, so it is applied before it is synced here.
        wal.append(GROUP, [small_entry(first + 2)], drop);
        apply_small(&state, first..first + 3);
        node.checkpoint().await;

        begin("compaction");
        wal.purge(GROUP, small_entry(first + 2).id.unwrap());
        wal.delete_unwanted_segments();
        wal.sync().await.unwrap();

        if first == 3 {
            begin("snapshot");
            apply_small(&leader.state(), 0..20);
            leader.checkpoint().await;
            install_snapshot(&leader, &node).await;
            recorder.lock().promises.index = Some(19);
            wal.purge(GROUP, small_entry(19).id.unwrap());
            wal.sync().await.unwrap();
        }
    }

    node.storage.close();
    std::mem::take(&mut recorder.lock().cuts)
}

/// Starts a node from `cut` and replays its log. It must have kept its promises, have the rows that
/// are `expected` at the index that it reaches, and pass a scrub.
async fn check_restart(cut: Cut, expected: &[Option<FirstBytes>], at: &str) {
    let opened = Fixture::open(cut.log, write_files(&cut.state), SIZES);
    let node = opened.unwrap_or_else(|error| panic!("{error}, at {at}"));
    let wal = &node.storage.wal;
    let state = node.state();
    let applied_index = || state.position().applied.map(|applied| applied.index);

    let next = applied_index().map_or(0, |index| index + 1);
    let entries = wal
        .entries(GROUP, LogIndex(next)..LogIndex::MAX, usize::MAX)
        .unwrap();
    for (entry, index) in entries.iter().zip(next..) {
        assert!(*entry == small_entry(index), "{at}");
        assert!(state.apply(entry).unwrap(), "{at}");
    }

    let reached = applied_index();
    let term = wal.vote(GROUP).map(|vote| vote.term);
    assert!(reached >= cut.promises.index, "{at}");
    assert!(term >= cut.promises.term, "{at}");
    let expected_rows = reached.and_then(|index| expected[index as usize].clone());
    assert!(rows(&state) == expected_rows, "{at}");

    node.checkpoint().await;
    if let Err(error) = node.scrub().await {
        panic!("{error}, at {at}");
    }
}

#[tokio::test]
async fn a_power_cut_at_any_step_loses_nothing_and_is_not_taken_for_damage() {
    let model = Fixture::new(SIZES);
    let mut expected = Vec::new();
    for index in 0..23 {
        apply_small(&model.state(), index..=index);
        expected.push(rows(&model.state()));
    }

    for seed in 0..2 {
        let cuts = record(seed).await;
        for phase in ["append", "checkpoint", "compaction", "snapshot"] {
            let count = cuts.iter().filter(|cut| cut.during == phase).count();
            assert!(count >= 6, "{phase}");
        }

        for (step, cut) in cuts.into_iter().enumerate() {
            let at = format!("step {step} of seed {seed}, in {}", cut.during);
            check_restart(cut, &expected, &at).await;
        }
    }
}
