//! What a node does about the state of its data directory.

use std::{fs, path::PathBuf};

use crate::harness::{Cluster, counter_stream};

/// Starts a cluster whose stream `C` has the counter `c.hot`, incremented twenty times.
pub async fn counted_to_twenty(size: u64) -> Cluster {
    let cluster =
        Cluster::start_with(size, &["--log-retain", "1MiB", "--scrub-interval", "500ms"]).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    for _ in 0..20 {
        client.counters().add("c.hot", 1).await.unwrap();
    }
    cluster
}

/// The first segment of the write-ahead log, within a data directory.
pub const SEGMENT: &str = "wal/000000000001.log";

fn segment(cluster: &Cluster, id: u64) -> PathBuf {
    cluster.data_dir(id).join(SEGMENT)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_torn_tail_is_cut() {
    let mut cluster = counted_to_twenty(1).await;
    cluster.kill(1);

    // Garbage a little past the last record stands for a write that the crash interrupted.
    let mut bytes = fs::read(segment(&cluster, 1)).unwrap();
    let end = bytes.iter().rposition(|&byte| byte != 0).unwrap();
    bytes[end + 64..end + 500].fill(0xab);
    fs::write(segment(&cluster, 1), bytes).unwrap();

    cluster.run_all().await;
    let value = cluster.client().counters().add("c.hot", 1).await.unwrap();
    assert_eq!(value, 21.into());
    assert!(cluster.log(1).contains("unfinished write"));
}

#[tokio::test(flavor = "multi_thread")]
async fn empty_disks_make_no_quorum() {
    let mut cluster = counted_to_twenty(3).await;
    cluster.caught_up(3, "C").await;

    // Node 1 is the one that forms a cluster, and with node 2 it would be a quorum.
    for id in [1, 2] {
        cluster.kill(id);
        fs::remove_dir_all(cluster.data_dir(id)).unwrap();
    }
    cluster.run(1);
    cluster.run(2);

    for id in [1, 2] {
        cluster
            .until_logged(id, "it cannot take the place of the lost one yet")
            .await;
        let counters = cluster.hasty_client_at(id).counters();
        let refusal = counters.add("c.hot", 1).await.unwrap_err();
        assert!(
            refusal.to_string().contains("is in no cluster"),
            "{refusal}"
        );
    }

    let survivor = cluster.hasty_client_at(3).stale().counters();
    assert_eq!(survivor.load("c.hot").await.unwrap(), 20.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_directory_serves_only_the_node_that_made_it() {
    let mut cluster = counted_to_twenty(3).await;
    cluster.terminate(2).await;
    cluster.terminate(3).await;

    let in_use = cluster.data_dir(1).display().to_string();
    let foreign = cluster.data_dir(2).display().to_string();
    for (change, cause) in [
        (
            ("--data-dir", in_use.as_str()),
            "is in use by another process",
        ),
        (("--data-dir", &foreign), "belongs to node 2, but --id is 3"),
        (
            ("--cluster-name", "other"),
            "belongs to the cluster \"tally\"",
        ),
        (
            ("--peers", &format!("3={}", cluster.peer_address(3))),
            "belongs to a cluster of the nodes [1, 2, 3]",
        ),
    ] {
        cluster.run_with(3, &[change]);
        let message = cluster.failure_of(3).await;
        assert!(message.contains(cause), "{message}");
    }

    cluster.run_all().await;
    let value = cluster.client().counters().load("c.hot").await.unwrap();
    assert_eq!(value, 20.into());
}
