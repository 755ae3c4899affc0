//! A node whose files are damaged rebuilds from its peers. Without a healthy quorum,
//! `tally recover` saves what is left.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
    process::Command,
};

use tallystream_client::{CounterMode, StreamConfig};

use crate::{
    disks::{SEGMENT, counted_to_twenty},
    harness::{
        Cluster, TINY, Writers, counter_stream, plain_stream, publish_many, until_value, wait_until,
    },
};

/// sled's file, within a data directory.
const STATE: &str = "state/db";
/// What a node logs when it has moved its damaged files out of the way.
const SET_ASIDE: &str = "has set its files aside";

/// Flips one bit near the start of a file.
fn flip(path: &Path) {
    let file = File::options().read(true).write(true).open(path).unwrap();
    let mut byte = [0];
    file.read_exact_at(&mut byte, 30).unwrap();
    file.write_all_at(&[byte[0] ^ 1], 30).unwrap();
}

/// Cuts a file down to ten bytes.
fn cut(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(10).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn copy_dir(from: &Path, to: &Path) {
    let status = Command::new("cp").arg("-aT").args([from, to]).status();
    assert!(status.unwrap().success());
}

/// The folders in which a node has set damaged files aside, sorted by name.
fn set_aside(dir: &Path) -> Vec<PathBuf> {
    let mut paths = Vec::new();
    for entry in fs::read_dir(dir).unwrap() {
        let entry = entry.unwrap();
        if entry.file_name().to_string_lossy().starts_with("damaged-") {
            paths.push(entry.path());
        }
    }
    paths.sort();
    paths
}

/// Waits until a node has rejoined its cluster `times` times in all, and the cluster is at rest.
async fn until_rebuilt(cluster: &Cluster, id: u64, times: usize) {
    let has_joined = async || cluster.log(id).matches("has taken its old place").count() == times;
    wait_until("the node has rebuilt", has_joined).await;
    cluster.at_rest(&Vec::from_iter(cluster.ids())).await;
}

/// Changes the row of the counter `c.cold` in a stopped node's `state` folder, so that the node
/// cannot tell from its own files.
fn corrupt_row_unnoticeably(state: &Path) {
    let db = sled::Config::new()
        .path(state)
        .segment_size(4 << 20)
        .open()
        .unwrap();
    let with_checksum = |key: &[u8], value: &[u8]| {
        let checksum = crc32fast::hash(&[key, value].concat());
        [value, &checksum.to_le_bytes()].concat()
    };

    // The key of the counter's row ends in its subject. The row becomes that of `c.colt`, and its
    // page gets a valid checksum.
    let find_subject = |page: &[u8]| page.windows(7).position(|bytes| bytes == b"\x04c.cold");
    let (key, page) = db
        .iter()
        .map(Result::unwrap)
        .find(|(_, page)| find_subject(page).is_some())
        .unwrap();
    let subject_at = find_subject(&page).unwrap();
    let mut page = page[..page.len() - 4].to_vec();
    page[subject_at + 6] = b't';
    db.insert(&key, with_checksum(&key, &page)).unwrap();

    // As after a crash, the node has no sum of its rows to go by.
    db.insert("a", with_checksum(b"a", b"\x0a\x00")).unwrap();
    db.flush().unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_sets_damaged_files_aside_and_rebuilds() {
    let mut cluster = counted_to_twenty(3).await;
    let dir = cluster.dir_to_damage(3);
    let cases = [
        (SEGMENT, flip as fn(&Path), "has a bad batch at offset 0"),
        (SEGMENT, cut, "bytes instead of"),
        (SEGMENT, remove, "wal/000000000001.log is missing"),
        (STATE, cut, "the folder `state`"),
        (STATE, remove, "state/db is missing"),
        ("identity", flip, "identity"),
    ];

    for (nth, (file, damage, cause)) in (1..).zip(cases) {
        cluster.terminate(3).await;
        damage(&dir.join(file));
        let damaged = fs::read(dir.join(file)).ok();
        cluster.run(3);
        until_rebuilt(&cluster, 3, nth).await;

        let log = cluster.log(3);
        let complaint = log
            .lines()
            .rfind(|line| line.contains("cannot go on with its data"));
        assert!(complaint.unwrap().contains(cause));
        if file != STATE {
            let kept = fs::read(set_aside(&dir)[nth - 1].join(file)).ok();
            assert!(kept == damaged, "{file} was changed");
        }
    }
    assert_eq!(
        cluster.metric(3, "tally_damaged_folders").await,
        Some(cases.len() as u64)
    );

    // Node 3 votes again: without it, node 2 would have no quorum.
    cluster.kill(1);
    let counters = cluster.client_at(&[3]).counters();
    assert_eq!(counters.add("c.hot", 1).await.unwrap(), 21.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn flipped_bits_that_make_sled_panic_are_reported_as_damage_and_not_as_a_crash() {
    const GIVEN_UP: &str = "sled has given up";
    let mut cluster = Cluster::start_with(1, &TINY).await;
    let client = cluster.client();
    client.create_stream(plain_stream("M")).await.unwrap();
    // The panic needs a state of several segments.
    publish_many(&client, "m.x", 12_000, 1000).await;
    cluster.kill(1);

    let dir = cluster.dir_to_damage(1);
    let undamaged = tempfile::tempdir().unwrap();
    copy_dir(&dir, undamaged.path());
    let state = fs::read(dir.join(STATE)).unwrap();
    let used = state.iter().rposition(|byte| *byte != 0).unwrap();

    // Only some flips make sled panic, so seeds are tried until one does.
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut state = state.clone();
        for _ in 0..=seed % 20 {
            state[random.usize(..used)] ^= 1;
        }
        fs::write(dir.join(STATE), state).unwrap();

        let starts = cluster.log(1).matches("listens on").count();
        cluster.run(1);
        let has_started = async || cluster.log(1).matches("listens on").count() > starts;
        wait_until("the node has started", has_started).await;
        cluster.kill(1);

        if let Some((_, after)) = cluster.log(1).split_once(GIVEN_UP) {
            assert!(after.contains(SET_ASIDE), "{after}");
            assert!(!cluster.log(1).contains("panicked"), "{after}");
            return;
        }

        fs::remove_dir_all(&dir).unwrap();
        copy_dir(undamaged.path(), &dir);
    }
    panic!("no damage has made sled panic");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scrub_finds_damage_under_a_leader_that_runs() {
    let mut cluster = counted_to_twenty(3).await;
    let leader = cluster.leader("C").await;
    let writers = Writers::start(&[cluster.client()], "c.other");

    flip(&cluster.dir_to_damage(leader).join(SEGMENT));
    until_rebuilt(&cluster, leader, 1).await;

    writers.progress(200).await;
    let acknowledged = writers.finish().await;
    let value = cluster.client().counters().load("c.other").await.unwrap();
    assert_eq!(acknowledged, value);
    cluster.assert_replicas_agree("C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_minority_that_starts_first_leads_nothing_and_deletes_nothing() {
    let mut cluster = Cluster::start_with(5, &TINY).await;
    let client = cluster.client();
    let config = StreamConfig {
        num_replicas: 5,
        ..plain_stream("M")
    };
    client.create_stream(config).await.unwrap();
    publish_many(&client, "m.x", 1000, 1000).await;

    cluster.kill_all();
    // Node 1 is the one that forms a cluster.
    remove(&cluster.dir_to_damage(1).join(STATE));
    cut(&cluster.dir_to_damage(2).join("wal/manifest"));
    for id in [1, 2, 3] {
        cluster.run(id);
    }
    for id in [1, 2] {
        cluster
            .until_logged(id, "it cannot take the place of the lost one yet")
            .await;
    }

    cluster.run_all().await;
    for id in [1, 2] {
        until_rebuilt(&cluster, id, 1).await;
    }
    let state = client.stream_info("M").await.unwrap().state.unwrap();
    assert_eq!(state.messages, 1000);
    cluster.assert_replicas_agree("M").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loss_that_only_the_other_replicas_can_see_raises_an_alarm() {
    let mut cluster = counted_to_twenty(3).await;
    cluster.client().counters().add("c.cold", 7).await.unwrap();
    cluster.caught_up(3, "C").await;
    cluster.terminate(3).await;

    corrupt_row_unnoticeably(&cluster.dir_to_damage(3).join("state"));
    cluster.run(3);
    let alarm = "its replica of stream C differs from what most replicas have";
    cluster.until_logged(3, alarm).await;

    until_rebuilt(&cluster, 3, 1).await;
    assert!(cluster.metric(3, "tally_digest_mismatches_total").await > Some(0));
    let replica = cluster.client_at(&[3]).stale().counters();
    assert_eq!(replica.load("c.cold").await.unwrap(), 7.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuilt_node_starts_a_new_portion_and_its_old_one_still_counts() {
    let mut cluster = Cluster::start(3).await;
    let config = StreamConfig {
        counter_mode: CounterMode::PerNode.into(),
        ..counter_stream("P")
    };
    cluster.create_stream(config).await;
    let contributors = [1, 2, 3].map(|id| cluster.client_at(&[id]).counters());
    contributors[2].add("p.x", 5).await.unwrap();
    until_value(&contributors[0], "p.x", 5).await;

    cluster.kill(3);
    flip(&cluster.dir_to_damage(3).join(SEGMENT));
    cluster.run(3);
    until_rebuilt(&cluster, 3, 1).await;

    let rebuilt = cluster.client_at(&[3]).counters();
    rebuilt.add("p.x", 2).await.unwrap();
    for contributor in &contributors {
        until_value(contributor, "p.x", 7).await;
        let entry = contributor.get_entry("p.x").await.unwrap();
        let mut portions = Vec::from_iter(entry.portions.into_iter().map(|portion| portion.val));
        portions.sort();
        assert_eq!(portions, [2.into(), 5.into()]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn with_no_healthy_quorum_the_nodes_wait_and_what_is_left_can_be_recovered() {
    let mut wreck = counted_to_twenty(3).await;
    wreck.caught_up(3, "C").await;
    wreck.kill_all();
    for id in [1, 2] {
        remove(&wreck.dir_to_damage(id).join(SEGMENT));
        wreck.run(id);
        wreck.until_logged(id, SET_ASIDE).await;
    }

    wreck
        .until_logged(1, "no member that has data answers")
        .await;
    let refusal = wreck
        .hasty_client_at(1)
        .counters()
        .load("c.hot")
        .await
        .unwrap_err();
    assert!(refusal.to_string().contains("tally recover"), "{refusal}");
    for id in [1, 2] {
        wreck.kill(id);
    }

    let fresh = Cluster::start(1).await;
    let dirs = [1, 2, 3].map(|id| wreck.data_dir(id).display().to_string());
    for (flag, result) in [
        (Some("--dry-run"), "found"),
        (None, "restored"),
        (None, "exists"),
    ] {
        let mut arguments = vec!["recover"];
        arguments.extend(dirs.iter().map(String::as_str));
        arguments.extend(flag);
        let report = fresh.command(&arguments).await.unwrap();
        assert_eq!(report[0]["stream"], "C");
        assert_eq!(report[0]["result"], result);
    }

    let value = fresh.client().counters().add("c.hot", 1).await.unwrap();
    assert_eq!(value, 21.into());
}
