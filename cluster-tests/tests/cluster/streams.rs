//! Streams across a cluster: placement, forwarding, edits and deletion.

use std::{fs, path::Path};

use futures_util::future::try_join_all;
use tallystream_client::{Purge, Reason, StreamConfig, Write};

use crate::harness::{Cluster, counter_stream, eventually, plain_stream, publish_many};

#[tokio::test(flavor = "multi_thread")]
async fn leaders_are_spread_and_any_node_serves_any_stream() {
    let cluster = Cluster::start(3).await;
    let mut leaders = Vec::new();
    for name in ["A", "B", "C"] {
        let config = StreamConfig {
            num_replicas: 1,
            ..counter_stream(name)
        };
        let info = cluster.create_stream(config).await;
        leaders.push(info.leader);
    }

    leaders.sort();
    assert_eq!(leaders, [1, 2, 3]);
    for id in cluster.ids() {
        let client = cluster.client_at(&[id]);
        for subject in ["a.x", "b.x", "c.x"] {
            assert_eq!(client.counters().add(subject, 1).await.unwrap(), id.into());
            assert_eq!(client.counters().load(subject).await.unwrap(), id.into());
            let value = client.stale().counters().load(subject).await.unwrap();
            assert_eq!(value, id.into());
        }
    }

    let too_many = cluster
        .client()
        .create_stream(StreamConfig {
            num_replicas: 5,
            ..counter_stream("D")
        })
        .await;
    assert_eq!(too_many.unwrap_err().reason(), Reason::NotEnoughNodes);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_with_no_replica_follows_a_change_of_leader() {
    let mut cluster = Cluster::start(5).await;
    let info = cluster.create_stream(counter_stream("C")).await;
    let outsider = cluster
        .ids()
        .find(|id| info.replicas.iter().all(|replica| replica.node != *id))
        .unwrap();
    let counters = cluster.client_at(&[outsider]).counters();
    assert_eq!(counters.add("c.x", 1).await.unwrap(), 1.into());

    cluster.kill(cluster.leader("C").await);
    assert_eq!(counters.add("c.x", 1).await.unwrap(), 2.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recreated_name_never_shows_the_old_data() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client_at(&[1, 2]);
    for round in 0..6 {
        client.create_stream(counter_stream("C")).await.unwrap();
        let reader = cluster.client_at(&[round % 3 + 1]).counters();
        let error = reader.load("c.x").await.unwrap_err();
        assert_eq!(error.reason(), Reason::CounterNotFound);
        assert_eq!(client.counters().add("c.x", 5).await.unwrap(), 5.into());

        client.delete_stream("C").await.unwrap();
        let error = reader.load("c.x").await.unwrap_err();
        assert_eq!(error.reason(), Reason::NoStreamForSubject);
    }

    // Nor does the old data show on a node that was down during the deletion.
    client.create_stream(counter_stream("C")).await.unwrap();
    client.counters().add("c.x", 5).await.unwrap();
    cluster.caught_up(3, "C").await;
    cluster.terminate(3).await;
    client.delete_stream("C").await.unwrap();
    client.create_stream(counter_stream("C")).await.unwrap();
    cluster.run(3);
    let lasting_refusal = async || {
        let error = cluster
            .client_at(&[3])
            .counters()
            .load("c.x")
            .await
            .unwrap_err();
        let reason = error.reason();
        (!reason.is_transient()).then_some(reason)
    };
    let reason = eventually("node 3 answers", lasting_refusal).await;
    assert_eq!(reason, Reason::CounterNotFound);
    assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 1.into());
    cluster.caught_up(3, "C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subject_that_moves_to_another_stream_takes_its_writers_along() {
    let cluster = Cluster::start(3).await;
    let admin = cluster.client_at(&[1]);
    let counters = cluster.client_at(&[3]).counters();
    let covering = |name, subjects: &[&str]| StreamConfig {
        subjects: subjects.iter().map(ToString::to_string).collect(),
        ..counter_stream(name)
    };

    admin
        .create_stream(covering("A", &["a", "moving"]))
        .await
        .unwrap();
    admin.create_stream(covering("B", &["b"])).await.unwrap();
    counters.add("moving", 5).await.unwrap();
    let error = admin
        .update_stream(covering("B", &["b", "moving"]))
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::SubjectsOverlap);

    // An edit that the stream refuses gives back the subjects that it had reserved.
    let config = StreamConfig {
        counter_mode: tallystream_client::CounterMode::MultiSite.into(),
        ..covering("A", &["a", "moving", "spare"])
    };
    let refused = admin.update_stream(config).await;
    assert_eq!(refused.unwrap_err().reason(), Reason::InvalidStreamConfig);

    admin.update_stream(covering("A", &["a"])).await.unwrap();
    admin
        .update_stream(covering("B", &["b", "moving", "spare"]))
        .await
        .unwrap();
    assert_eq!(counters.add("moving", 1).await.unwrap(), 1.into());
    assert_eq!(counters.load("moving").await.unwrap(), 1.into());

    let value = counters.in_stream("A").load("moving").await.unwrap();
    assert_eq!(value, 5.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn of_racing_creations_that_overlap_one_wins() {
    let cluster = Cluster::start(3).await;
    let create = async |id| {
        let config = StreamConfig {
            subjects: vec!["shared".into()],
            ..counter_stream(&format!("S{id}"))
        };
        let created = cluster.client_at(&[id]).create_stream(config).await;
        created.err().map(|error| error.reason())
    };
    let mut results = futures_util::future::join_all(cluster.ids().map(create)).await;
    results.sort();
    assert_eq!(
        results,
        [
            None,
            Some(Reason::SubjectsOverlap),
            Some(Reason::SubjectsOverlap)
        ]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_without_a_quorum_is_listed_and_can_be_deleted_only_by_force() {
    let mut cluster = Cluster::start(3).await;
    let config = StreamConfig {
        num_replicas: 1,
        ..counter_stream("C")
    };
    let holder = cluster.client().create_stream(config).await.unwrap().leader;
    cluster.kill(holder);
    let other = cluster.others(holder)[0];
    let client = cluster.client_at(&[other]);
    let hasty = cluster.hasty_client_at(other);

    let listed = client.list_streams().await.unwrap().remove(0);
    assert_eq!(listed.state, None);
    assert_eq!(listed.error.unwrap().reason(), Reason::Unavailable);
    let (deleted, purged) = tokio::join!(
        hasty.delete_stream("C"),
        hasty.purge_stream("C", Purge::default())
    );
    assert!(!deleted.unwrap_err().is_outcome_unknown());
    assert!(!purged.unwrap_err().is_outcome_unknown());

    client.force_delete_stream("C").await.unwrap();
    assert_eq!(client.list_streams().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_streams_are_listed_in_pages_and_come_back_after_a_restart() {
    let mut cluster = Cluster::start(1).await;
    let client = cluster.client();
    let names = Vec::from_iter((10..50).map(|nth| format!("S{nth}")));
    try_join_all(
        names
            .iter()
            .map(|name| client.create_stream(counter_stream(name))),
    )
    .await
    .unwrap();
    client.counters().add("s49.x", 3).await.unwrap();

    cluster.kill(1);
    cluster.run_all().await;
    let listed = client.list_streams().await.unwrap();
    let listed_names: Vec<_> = listed
        .into_iter()
        .map(|info| info.config.unwrap().name)
        .collect();
    assert_eq!(listed_names, names);
    assert_eq!(client.counters().load("s49.x").await.unwrap(), 3.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_messages_replicate_and_a_larger_one_is_refused() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client();
    let config = StreamConfig {
        name: "big".into(),
        ..StreamConfig::default()
    };
    client.create_stream(config).await.unwrap();
    let write = |bytes: usize| Write {
        subject: "big".into(),
        body: vec![7; bytes].into(),
        ..Write::default()
    };

    try_join_all((0..12).map(|_| client.publish(write(1 << 20))))
        .await
        .unwrap();
    for bytes in [(1 << 20) + 1, 10 << 20] {
        let error = client.publish(write(bytes)).await.unwrap_err();
        assert_eq!(error.reason(), Reason::MessageTooLarge);
    }

    for id in cluster.ids() {
        cluster.caught_up(id, "big").await;
        let message = cluster
            .client_at(&[id])
            .stale()
            .get_message("big", 12)
            .await
            .unwrap();
        assert!(message.body == write(1 << 20).body);
    }
}

/// The size of a file, or of all files below a directory.
fn bytes_under(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries
            .flatten()
            .map(|entry| bytes_under(&entry.path()))
            .sum(),
        // The reserve holds no data. It keeps space for when the disk is full.
        Err(_) if path.ends_with("reserve") => 0,
        Err(_) => path.metadata().map_or(0, |file| file.len()),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn removed_messages_give_their_space_back_for_reuse() {
    const ROUND_BYTES: u64 = 16 << 20;
    let cluster = Cluster::start_with(1, &["--log-retain", "4MiB", "--write-buffer", "4MiB"]).await;
    let client = cluster.client();

    for round in 0..18 {
        client.create_stream(plain_stream("S")).await.unwrap();
        publish_many(&client, "s.x", ROUND_BYTES / 4096, 4096).await;
        match round % 3 {
            0 => client.delete_stream("S").await.unwrap(),
            1 => {
                client.purge_stream("S", Purge::default()).await.unwrap();
            }
            _ => {
                let by_filter = Purge::default().filter("s.x");
                client.purge_stream("S", by_filter).await.unwrap();
            }
        }
    }

    // Each kind of removal alone has taken six rounds.
    let rounds = bytes_under(&cluster.data_dir(1)) as f64 / ROUND_BYTES as f64;
    assert!(rounds < 6.0, "{rounds}");
}
