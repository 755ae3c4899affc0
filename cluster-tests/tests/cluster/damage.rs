//! A node whose files are damaged rebuilds from its peers; with no healthy quorum, `tally recover` saves what is left.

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
        Cluster, TINY, Writers, counter_stream, eventually, plain_stream, publish_many, until_value,
    },
};

const STATE: &str = "state/db";
const SET_ASIDE: &str = "has set its files aside";

fn flip(path: &Path) {
    let (file, mut byte) = (
        File::options().read(true).write(true).open(path).unwrap(),
        [0],
    );
    file.read_exact_at(&mut byte, 30).unwrap();
    file.write_all_at(&[byte[0] ^ 1], 30).unwrap();
}

fn cut(path: &Path) {
    let file = File::options().write(true).open(path).unwrap();
    file.set_len(10).unwrap();
}

fn remove(path: &Path) {
    fs::remove_file(path).unwrap();
}

fn set_aside(dir: &Path) -> Vec<PathBuf> {
    let mut paths: Vec<_> = fs::read_dir(dir)
        .unwrap()
        .map(|entry| entry.unwrap().path())
        .collect();
    paths.retain(|path| {
        path.file_name()
            .unwrap()
            .to_string_lossy()
            .starts_with("damaged-")
    });
    paths.sort();
    paths
}

async fn until_rebuilt(cluster: &Cluster, id: u64, times: usize) {
    let has_joined = async || {
        (cluster.log(id).matches("has taken its old place").count() == times).then_some(())
    };
    eventually("the node has rebuilt", has_joined).await;
    cluster.at_rest(&Vec::from_iter(cluster.ids())).await;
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
        assert!(
            log.lines()
                .rfind(|line| line.contains("cannot go on with its data"))
                .unwrap()
                .contains(cause)
        );
        assert!(
            file == STATE || fs::read(set_aside(&dir)[nth - 1].join(file)).ok() == damaged,
            "{file} was changed"
        );
    }
    assert_eq!(
        cluster.metric(3, "tally_damaged_folders").await,
        Some(cases.len() as u64)
    );
    // It votes again.
    cluster.kill(1);
    assert_eq!(
        cluster
            .client_at(&[3])
            .counters()
            .add("c.hot", 1)
            .await
            .unwrap(),
        21.into()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn flipped_bits_that_make_sled_panic_are_reported_as_damage_and_not_as_a_crash() {
    const GIVEN_UP: &str = "sled has given up";
    let mut cluster = Cluster::start_with(1, &TINY).await;
    let client = cluster.client();
    client.create_stream(plain_stream("M")).await.unwrap();
    // It takes a state of several segments.
    publish_many(&client, "m.x", 12_000, 1000).await;
    cluster.kill(1);
    let (dir, sound) = (cluster.dir_to_damage(1), tempfile::tempdir().unwrap());
    let copy = |from: &Path, to: &Path| {
        assert!(
            Command::new("cp")
                .arg("-aT")
                .args([from, to])
                .status()
                .unwrap()
                .success()
        )
    };
    copy(&dir, sound.path());
    let state = fs::read(dir.join(STATE)).unwrap();
    let used = state.iter().rposition(|byte| *byte != 0).unwrap();
    // Only some flips have that effect.
    for seed in 0..200 {
        let (mut random, mut state) = (fastrand::Rng::with_seed(seed), state.clone());
        (0..=seed % 20).for_each(|_| state[random.usize(..used)] ^= 1);
        fs::write(dir.join(STATE), state).unwrap();
        let starts = cluster.log(1).matches("listens on").count();
        cluster.run(1);
        eventually("it has started", async || {
            (cluster.log(1).matches("listens on").count() > starts).then_some(())
        })
        .await;
        cluster.kill(1);
        if let Some((_, after)) = cluster.log(1).split_once(GIVEN_UP) {
            return assert!(
                after.contains(SET_ASIDE) && !cluster.log(1).contains("panicked"),
                "{after}"
            );
        }
        fs::remove_dir_all(&dir).unwrap();
        copy(sound.path(), &dir);
    }
    panic!("no damage has made sled panic");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scrub_finds_damage_under_a_leader_that_runs() {
    let mut cluster = counted_to_twenty(3).await;
    let (leader, writers) = (
        cluster.leader("C").await,
        Writers::start(&[cluster.client()], "c.other"),
    );
    flip(&cluster.dir_to_damage(leader).join(SEGMENT));
    until_rebuilt(&cluster, leader, 1).await;
    writers.progress(200).await;
    assert_eq!(
        writers.finish().await,
        cluster.client().counters().load("c.other").await.unwrap()
    );
    cluster.assert_replicas_agree("C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_minority_that_starts_first_leads_nothing_and_deletes_nothing() {
    let mut cluster = Cluster::start_with(5, &TINY).await;
    let client = cluster.client();
    client
        .create_stream(StreamConfig {
            num_replicas: 5,
            ..plain_stream("M")
        })
        .await
        .unwrap();
    publish_many(&client, "m.x", 1000, 1000).await;
    cluster.kill_all();
    // Node 1 is the one that forms a cluster.
    remove(&cluster.dir_to_damage(1).join(STATE));
    cut(&cluster.dir_to_damage(2).join("wal/manifest"));
    [1, 2, 3].into_iter().for_each(|id| cluster.run(id));
    for id in [1, 2] {
        cluster
            .until_logged(id, "it cannot take the place of the lost one yet")
            .await;
    }
    cluster.run_all().await;
    for id in [1, 2] {
        until_rebuilt(&cluster, id, 1).await;
    }
    assert_eq!(
        client
            .stream_info("M")
            .await
            .unwrap()
            .state
            .unwrap()
            .messages,
        1000
    );
    cluster.assert_replicas_agree("M").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loss_that_only_the_other_replicas_can_see_raises_an_alarm() {
    let mut cluster = counted_to_twenty(3).await;
    cluster.client().counters().add("c.cold", 7).await.unwrap();
    cluster.caught_up(3, "C").await;
    cluster.terminate(3).await;
    {
        let state = cluster.dir_to_damage(3).join("state");
        let db = sled::Config::new()
            .path(state)
            .segment_size(4 << 20)
            .open()
            .unwrap();
        let sealed = |key: &[u8], value: &[u8]| {
            [
                value,
                &crc32fast::hash(&[key, value].concat()).to_le_bytes(),
            ]
            .concat()
        };
        // The key of the counter's row ends in its subject. The row becomes another's, with a sound checksum.
        let place = |page: &[u8]| page.windows(7).position(|bytes| bytes == b"\x04c.cold");
        let (key, page) = db
            .iter()
            .map(Result::unwrap)
            .find(|(_, page)| place(page).is_some())
            .unwrap();
        let (place, mut page) = (place(&page).unwrap(), page[..page.len() - 4].to_vec());
        page[place + 6] = b't';
        db.insert(&key, sealed(&key, &page)).unwrap();
        // As after a crash, the node has no sum of its rows to go by.
        db.insert("a", sealed(b"a", b"\x0a\x00")).unwrap();
        db.flush().unwrap();
    }
    cluster.run(3);
    cluster
        .until_logged(
            3,
            "its replica of stream C differs from what most replicas have",
        )
        .await;
    until_rebuilt(&cluster, 3, 1).await;
    assert!(cluster.metric(3, "tally_digest_mismatches_total").await > Some(0));
    assert_eq!(
        cluster
            .client_at(&[3])
            .stale()
            .counters()
            .load("c.cold")
            .await
            .unwrap(),
        7.into()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rebuilt_node_starts_a_new_portion_and_its_old_one_still_counts() {
    let mut cluster = Cluster::start(3).await;
    let config = StreamConfig {
        counter_mode: CounterMode::PerNode.into(),
        ..counter_stream("P")
    };
    cluster.client().create_stream(config).await.unwrap();
    let sides = [1, 2, 3].map(|id| cluster.client_at(&[id]).counters());
    sides[2].add("p.x", 5).await.unwrap();
    until_value(&sides[0], "p.x", 5).await;
    cluster.kill(3);
    flip(&cluster.dir_to_damage(3).join(SEGMENT));
    cluster.run(3);
    until_rebuilt(&cluster, 3, 1).await;
    cluster
        .client_at(&[3])
        .counters()
        .add("p.x", 2)
        .await
        .unwrap();
    for side in &sides {
        until_value(side, "p.x", 7).await;
        let mut portions = Vec::from_iter(
            side.get_entry("p.x")
                .await
                .unwrap()
                .portions
                .into_iter()
                .map(|it| it.val),
        );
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
    [1, 2].into_iter().for_each(|id| wreck.kill(id));

    let (fresh, dirs) = (
        Cluster::start(1).await,
        [1, 2, 3].map(|id| wreck.data_dir(id).display().to_string()),
    );
    for (flag, result) in [
        (Some("--dry-run"), "found"),
        (None, "restored"),
        (None, "exists"),
    ] {
        let arguments = Vec::from_iter(
            ["recover"]
                .into_iter()
                .chain(dirs.iter().map(String::as_str))
                .chain(flag),
        );
        let report = fresh.command(&arguments).await.unwrap();
        assert_eq!(
            (&report[0]["stream"], &report[0]["result"]),
            (&"C".into(), &result.into())
        );
    }
    assert_eq!(
        fresh.client().counters().add("c.hot", 1).await.unwrap(),
        21.into()
    );
}
