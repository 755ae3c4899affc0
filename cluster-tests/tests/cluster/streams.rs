//! Streams across a cluster: placement, forwarding, edits and deletion.

use futures_util::future::try_join_all;
use tallystream_client::{Purge, Reason, StreamConfig, Write};

use crate::harness::{Cluster, counter_stream, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn leaders_are_spread_and_any_node_serves_any_stream() {
    let cluster = Cluster::start(3).await;
    let mut leaders = Vec::new();
    for name in ["A", "B", "C"] {
        let info = cluster
            .client()
            .create_stream(StreamConfig {
                num_replicas: 1,
                ..counter_stream(name)
            })
            .await
            .unwrap();
        leaders.push(info.leader);
    }
    leaders.sort();
    assert_eq!(leaders, [1, 2, 3]);
    for id in cluster.ids() {
        let client = cluster.client_at(&[id]);
        for subject in ["a.x", "b.x", "c.x"] {
            assert_eq!(client.counters().add(subject, 1).await.unwrap(), id.into());
            assert_eq!(client.counters().load(subject).await.unwrap(), id.into());
            assert_eq!(
                client.stale().counters().load(subject).await.unwrap(),
                id.into()
            );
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
    let info = cluster
        .client()
        .create_stream(counter_stream("C"))
        .await
        .unwrap();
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
        assert_eq!(
            reader.load("c.x").await.unwrap_err().reason(),
            Reason::CounterNotFound
        );
        assert_eq!(client.counters().add("c.x", 5).await.unwrap(), 5.into());
        client.delete_stream("C").await.unwrap();
        assert_eq!(
            reader.load("c.x").await.unwrap_err().reason(),
            Reason::NoStreamForSubject
        );
    }

    // Nor on a node that slept through the deletion.
    client.create_stream(counter_stream("C")).await.unwrap();
    client.counters().add("c.x", 5).await.unwrap();
    cluster.caught_up(3, "C").await;
    cluster.terminate(3).await;
    client.delete_stream("C").await.unwrap();
    client.create_stream(counter_stream("C")).await.unwrap();
    cluster.run(3);
    let answer = async || {
        cluster
            .client_at(&[3])
            .counters()
            .load("c.x")
            .await
            .map_or_else(
                |error| Some(error.reason()).filter(|reason| !reason.is_transient()),
                |value| panic!("{value}"),
            )
    };
    assert_eq!(
        eventually("node 3 answers", answer).await,
        Reason::CounterNotFound
    );
    assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 1.into());
    cluster.caught_up(3, "C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subject_that_moves_to_another_stream_takes_its_writers_along() {
    let cluster = Cluster::start(3).await;
    let (admin, counters) = (cluster.client_at(&[1]), cluster.client_at(&[3]).counters());
    let covering = |name, subjects: &[&str]| StreamConfig {
        subjects: subjects.iter().map(|s| s.to_string()).collect(),
        ..counter_stream(name)
    };
    admin
        .create_stream(covering("A", &["a", "moving"]))
        .await
        .unwrap();
    admin.create_stream(covering("B", &["b"])).await.unwrap();
    counters.add("moving", 5).await.unwrap();
    assert_eq!(
        admin
            .update_stream(covering("B", &["b", "moving"]))
            .await
            .unwrap_err()
            .reason(),
        Reason::SubjectsOverlap
    );

    // An edit that the stream refuses gives back the subjects that it had reserved.
    let refused = admin
        .update_stream(StreamConfig {
            counter_mode: tallystream_client::CounterMode::MultiSite.into(),
            ..covering("A", &["a", "moving", "spare"])
        })
        .await;
    assert_eq!(refused.unwrap_err().reason(), Reason::InvalidStreamConfig);
    admin.update_stream(covering("A", &["a"])).await.unwrap();
    admin
        .update_stream(covering("B", &["b", "moving", "spare"]))
        .await
        .unwrap();
    assert_eq!(counters.add("moving", 1).await.unwrap(), 1.into());
    assert_eq!(
        (
            counters.load("moving").await.unwrap(),
            counters.in_stream("A").load("moving").await.unwrap()
        ),
        (1.into(), 5.into())
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn of_racing_creations_that_overlap_one_wins() {
    let cluster = Cluster::start(3).await;
    let create = async |id| {
        let config = StreamConfig {
            subjects: vec!["shared".into()],
            ..counter_stream(&format!("S{id}"))
        };
        cluster
            .client_at(&[id])
            .create_stream(config)
            .await
            .err()
            .map(|error| error.reason())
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
    let home = cluster
        .client()
        .create_stream(StreamConfig {
            num_replicas: 1,
            ..counter_stream("C")
        })
        .await
        .unwrap()
        .leader;
    cluster.kill(home);
    let other = cluster.others(home)[0];
    let (client, hasty) = (cluster.client_at(&[other]), cluster.hasty_client_at(other));
    let listed = client.list_streams().await.unwrap().remove(0);
    assert_eq!(
        (listed.state, listed.error.unwrap().reason()),
        (None, Reason::Unavailable)
    );
    let (deleted, purged) = tokio::join!(
        hasty.delete_stream("C"),
        hasty.purge_stream("C", Purge::default())
    );
    assert!(
        !deleted.unwrap_err().is_outcome_unknown() && !purged.unwrap_err().is_outcome_unknown()
    );
    client.force_delete_stream("C").await.unwrap();
    assert_eq!(client.list_streams().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn many_streams_are_listed_in_pages_and_come_back_after_a_restart() {
    let mut cluster = Cluster::start(1).await;
    let (client, names) = (
        cluster.client(),
        Vec::from_iter((10..50).map(|nth| format!("S{nth}"))),
    );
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
    assert_eq!(
        listed
            .into_iter()
            .map(|info| info.config.unwrap().name)
            .collect::<Vec<_>>(),
        names
    );
    assert_eq!(client.counters().load("s49.x").await.unwrap(), 3.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_largest_messages_replicate_and_a_larger_one_is_refused() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client();
    client
        .create_stream(StreamConfig {
            name: "big".into(),
            ..StreamConfig::default()
        })
        .await
        .unwrap();
    let write = |bytes: usize| Write {
        subject: "big".into(),
        body: vec![7; bytes].into(),
        ..Write::default()
    };
    try_join_all((0..12).map(|_| client.publish(write(1 << 20))))
        .await
        .unwrap();
    for bytes in [(1 << 20) + 1, 10 << 20] {
        assert_eq!(
            client.publish(write(bytes)).await.unwrap_err().reason(),
            Reason::MessageTooLarge
        );
    }
    for id in cluster.ids() {
        cluster.caught_up(id, "big").await;
        assert!(
            cluster
                .client_at(&[id])
                .stale()
                .get_message("big", 12)
                .await
                .unwrap()
                .body
                == write(1 << 20).body
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn removed_messages_give_their_space_back_for_reuse() {
    const ROUND_BYTES: u64 = 16 << 20;
    let cluster = Cluster::start_with(1, &["--log-retain", "4MiB", "--write-buffer", "4MiB"]).await;
    let client = cluster.client();
    fn size(path: &std::path::Path) -> u64 {
        match std::fs::read_dir(path) {
            Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
            // It is kept empty, for when the disk is full.
            Err(_) if path.ends_with("reserve") => 0,
            Err(_) => path.metadata().map_or(0, |file| file.len()),
        }
    }
    for round in 0..18 {
        client
            .create_stream(crate::harness::plain_stream("S"))
            .await
            .unwrap();
        crate::harness::publish_many(&client, "s.x", ROUND_BYTES / 4096, 4096).await;
        match round % 3 {
            0 => client.delete_stream("S").await.unwrap(),
            1 => drop(
                client
                    .purge_stream("S", tallystream_client::Purge::default())
                    .await
                    .unwrap(),
            ),
            _ => drop(
                client
                    .purge_stream("S", tallystream_client::Purge::default().filter("s.x"))
                    .await
                    .unwrap(),
            ),
        }
    }
    // Each kind of removal alone has taken six rounds.
    let rounds = size(&cluster.data_dir(1)) as f64 / ROUND_BYTES as f64;
    assert!(rounds < 6.0, "{rounds}");
}
