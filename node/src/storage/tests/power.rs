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

const SECTOR_BYTES: usize = 512;
const SIZES: Sizes = Sizes {
    log_retain_bytes: 16 << 10,
    write_buffer_bytes: 1 << 30,
    memory_storage_bytes: 0,
};

type Files = BTreeMap<PathBuf, Vec<u8>>;

fn read_files(dir: &Path) -> Files {
    let entries = ["", "blobs"]
        .into_iter()
        .flat_map(|folder| fs::read_dir(dir.join(folder)).unwrap());
    let paths = entries.map(|entry| entry.unwrap().path());
    paths
        .filter_map(|path| {
            Some((
                path.strip_prefix(dir).unwrap().to_owned(),
                fs::read(&path).ok()?,
            ))
        })
        .collect()
}

fn torn(synced: &Files, written: &Files, mut lucky: impl FnMut() -> bool) -> Files {
    let mut files = synced.clone();
    for (name, bytes) in written
        .iter()
        .filter(|(name, bytes)| synced.get(*name) != Some(bytes))
    {
        let kept = files.entry(name.clone()).or_default();
        kept.resize(kept.len().max(bytes.len()), 0);
        for (kept, written) in kept
            .chunks_mut(SECTOR_BYTES)
            .zip(bytes.chunks(SECTOR_BYTES))
        {
            if kept != written && lucky() {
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

struct Cut {
    log: SimDisk,
    state: Arc<Files>,
    promises: Promises,
    during: &'static str,
}

struct Recorder {
    random: fastrand::Rng,
    synced_state: Arc<Files>,
    promises: Promises,
    during: &'static str,
    cuts: Vec<Cut>,
}

impl Recorder {
    fn cut(&mut self, disk: &SimDisk, written_state: Option<&Files>) {
        let chance = *self.random.choice(&[0, 50, 90, 99, 100]).unwrap();
        let mut lucky = || self.random.u8(..100) < chance;
        let log = disk.after_power_cut(&mut lucky);
        let state = written_state.map_or_else(
            || Arc::clone(&self.synced_state),
            |it| torn(&self.synced_state, it, lucky).into(),
        );
        self.cuts.push(Cut {
            log,
            state,
            promises: self.promises,
            during: self.during,
        });
    }
}

fn small_entry(index: u64) -> Entry {
    let mut random = fastrand::Rng::with_seed(index);
    let row = |_| {
        (
            vec![0x50, random.u8(..40)],
            (random.u8(..4) > 0).then(|| vec![index as u8; 200]),
        )
    };
    if index == 0 {
        Entry {
            id: Some(LogId::default()),
            payload: None,
        }
    } else {
        entry_of(index, (0..8).map(row))
    }
}

fn apply_small(state: &GroupState, indexes: impl Iterator<Item = u64>) {
    indexes.for_each(|index| assert!(state.apply(&small_entry(index)).unwrap()));
}

/// The life of a follower, with all the moments at which it could have lost power.
async fn record(seed: u64) -> Vec<Cut> {
    let (node, leader) = (Fixture::new(SIZES), Fixture::new(SIZES));
    let (wal, state, dir) = (&node.storage.wal, node.state(), node.dir.path().to_owned());
    let (random, synced_state) = (fastrand::Rng::with_seed(seed), read_files(&dir).into());
    let recorder = Recorder {
        random,
        synced_state,
        promises: Promises::default(),
        during: "",
        cuts: Vec::new(),
    };
    let recorder = Arc::new(Mutex::new(recorder));
    let (of_log, of_state, disk) = (
        Arc::clone(&recorder),
        Arc::clone(&recorder),
        node.disk.clone(),
    );
    node.disk.observe(move |disk| of_log.lock().cut(disk, None));
    *state.backend.as_sled().unwrap().observer.lock() = Some(Box::new(move |step| {
        let (mut recorder, files) = (of_state.lock(), read_files(&dir));
        if step == Step::Flushed {
            (0..3).for_each(|_| recorder.cut(&disk, Some(&files)));
        } else {
            recorder.synced_state = files.into();
            recorder.cut(&disk, None);
        }
    }));
    let begin = |phase| recorder.lock().during = phase;

    for first in [0, 3, 20] {
        begin("append");
        wal.save_vote(
            GROUP,
            Vote {
                term: first,
                ..Vote::default()
            },
        );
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
        wal.shed();
        wal.sync().await.unwrap();
        if first == 3 {
            begin("snapshot");
            apply_small(&leader.state(), 0..20);
            leader.checkpoint().await;
            let mut source = SnapshotSource::new(&leader.state()).unwrap();
            let (mut sink, position) = (
                SnapshotSink::new(&node.storage.store, &state),
                source.position().clone(),
            );
            while let Some(part) = source.next_part().unwrap() {
                sink.write(part).await.unwrap();
            }
            sink.finish(source.finish().unwrap()).unwrap();
            sink.install(position).await.unwrap();
            recorder.lock().promises.index = Some(19);
            wal.purge(GROUP, small_entry(19).id.unwrap());
            wal.sync().await.unwrap();
        }
    }
    node.storage.close();
    std::mem::take(&mut recorder.lock().cuts)
}

#[tokio::test]
async fn a_power_cut_at_any_step_loses_nothing_and_is_not_taken_for_damage() {
    let model = Fixture::new(SIZES);
    let expected: Vec<_> = (0..23)
        .map(|index| {
            (
                apply_small(&model.state(), index..=index),
                rows(&model.state()),
            )
                .1
        })
        .collect();
    for seed in 0..2 {
        let cuts = record(seed).await;
        for phase in ["append", "checkpoint", "compaction", "snapshot"] {
            assert!(
                cuts.iter().filter(|cut| cut.during == phase).count() >= 6,
                "{phase}"
            );
        }
        for (
            step,
            Cut {
                log,
                state,
                promises,
                during,
            },
        ) in cuts.into_iter().enumerate()
        {
            let (dir, at) = (
                TempDir::new().unwrap(),
                format!("step {step} of seed {seed}, in {during}"),
            );
            fs::create_dir(dir.path().join("blobs")).unwrap();
            state
                .iter()
                .for_each(|(name, bytes)| fs::write(dir.path().join(name), bytes).unwrap());
            let node =
                Fixture::open(log, dir, SIZES).unwrap_or_else(|error| panic!("{error}, at {at}"));
            let (wal, state) = (&node.storage.wal, node.state());
            let next = state
                .position()
                .applied
                .map_or(0, |applied| applied.index + 1);
            for (entry, index) in wal
                .entries(GROUP, next..u64::MAX, usize::MAX)
                .unwrap()
                .iter()
                .zip(next..)
            {
                assert!(
                    *entry == small_entry(index) && state.apply(entry).unwrap(),
                    "{at}"
                );
            }
            let reached = state.position().applied.map(|applied| applied.index);
            assert!(
                reached >= promises.index && wal.vote(GROUP).map(|vote| vote.term) >= promises.term,
                "{at}"
            );
            assert!(
                rows(&state) == reached.and_then(|index| expected[index as usize].clone()),
                "{at}"
            );
            node.checkpoint().await;
            node.scrub()
                .await
                .unwrap_or_else(|error| panic!("{error}, at {at}"));
        }
    }
}
