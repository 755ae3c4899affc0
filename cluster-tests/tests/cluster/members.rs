//! Adding, removing, replacing and restarting nodes, while clients write.

use std::{
    fs,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use tallystream_client::{CounterMode, Reason, StreamConfig, kv::BucketConfig};

use crate::harness::{
    Cluster, TINY, Writers, counter_stream, eventually, plain_stream, publish_many, until_value,
};

fn with_replicas(name: &str, num_replicas: u32) -> StreamConfig {
    StreamConfig {
        num_replicas,
        ..counter_stream(name)
    }
}

/// A column of the nodes in `cluster status`.
async fn column(cluster: &Cluster, name: &str) -> Vec<u64> {
    let status = cluster.command(&["cluster", "status"]).await.unwrap();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|node| node[name].as_u64().unwrap())
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn three_nodes_grow_to_five_and_back_under_load() {
    let mut cluster = Cluster::start_with_spares(3, 2, &TINY).await;
    let client = cluster.client();
    for name in ["A", "B", "C", "D"] {
        client.create_stream(counter_stream(name)).await.unwrap();
    }

    // This stream is too long for the log, and so has to move as a snapshot.
    client.create_stream(plain_stream("M")).await.unwrap();
    publish_many(&client, "m.x", 1000, 1000).await;
    let writers = Writers::start(&[cluster.client_from(1), cluster.client_from(3)], "c.hot");

    cluster.add_spare(4).await;
    cluster.add_spare(5).await;
    assert_eq!(column(&cluster, "replicas").await, [3; 5]);
    let leads = column(&cluster, "leads").await;
    assert!(leads.iter().all(|leads| *leads <= 2), "{leads:?}");
    assert!(leads[3] + leads[4] > 0, "{leads:?}");
    writers.progress(200).await;

    for id in [1, 2] {
        cluster
            .command(&["cluster", "remove", &id.to_string()])
            .await
            .unwrap();
        assert!(cluster.exit_of(id).await.success());
        writers.progress(200).await;
    }

    cluster.at_rest(&[3, 4, 5]).await;
    assert_eq!(column(&cluster, "replicas").await, [5; 3]);
    let total = writers.finish().await;
    cluster.assert_replicas_agree("C").await;
    cluster.assert_replicas_agree("M").await;

    // The two that came last are a quorum by themselves, with addresses that no flag gives them.
    for id in [3, 4, 5] {
        cluster.kill(id);
    }

    for id in [4, 5] {
        cluster.run(id);
    }

    assert_eq!(client.counters().load("c.hot").await.unwrap(), total);
    let info = client.stream_info("M").await.unwrap();
    assert_eq!(info.state.unwrap().messages, 1000);
    cluster.run(1);
    let message = cluster.failure_of(1).await;
    assert!(message.contains("has been removed from its cluster"));
}

#[tokio::test(flavor = "multi_thread")]
async fn one_node_grows_to_three_and_replicas_are_edited() {
    let mut cluster = Cluster::start_with_spares(1, 2, &[]).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();

    let writers = Writers::start(&[cluster.client()], "c.hot");
    let error = client
        .update_stream(with_replicas("C", 3))
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::NotEnoughNodes);

    cluster.add_spare(2).await;
    cluster.add_spare(3).await;

    // A node gets a replica back that it has deleted before.
    for count in [3, 1, 3] {
        cluster
            .command(&["stream", "edit", "C", "--replicas", &count.to_string()])
            .await
            .unwrap();
        cluster.at_rest(&[1, 2, 3]).await;
        assert_eq!(cluster.nodes_of("C").await.len(), count);
        writers.progress(200).await;
    }

    // The first node still lists only itself, and must not take the loss of its disk for a first
    // start.
    cluster.kill(1);
    fs::remove_dir_all(cluster.data_dir(1)).unwrap();
    cluster.run(1);
    cluster
        .until_logged(1, "a cluster expects a member at its address")
        .await;
    writers.progress(200).await;
    let total = writers.finish().await;
    assert_eq!(total, client.counters().load("c.hot").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_node_is_replaced_by_a_new_one_and_a_lost_disk_by_an_empty_one() {
    let mut cluster = Cluster::start_with_spares(3, 1, &TINY).await;
    cluster.create_stream(counter_stream("C")).await;
    let writers = Writers::start(&[cluster.client()], "c.hot");
    writers.progress(500).await;

    cluster.kill(3);
    cluster.add_spare(4).await;
    cluster.command(&["cluster", "remove", "3"]).await.unwrap();
    assert_eq!(cluster.nodes_of("C").await, [1, 2, 4]);

    // The removed node comes back, and learns that it is no longer a member.
    cluster.run(3);
    assert!(cluster.exit_of(3).await.success());
    assert!(cluster.log(3).contains("no member any more"));

    // Node 1 loses its disk. Once it is filled again, it makes a quorum with node 4.
    cluster.kill(1);
    fs::remove_dir_all(cluster.data_dir(1)).unwrap();
    cluster.run(1);
    cluster.at_rest(&[1, 2, 4]).await;
    cluster.kill(2);
    writers.progress(500).await;
    let total = writers.finish().await;
    assert_eq!(
        total,
        cluster
            .client_at(&[1])
            .counters()
            .load("c.hot")
            .await
            .unwrap()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_founder_and_a_wiped_newcomer_wait_for_the_members_although_their_lists_differ() {
    let mut cluster = Cluster::start_with_spares(3, 2, &[]).await;
    cluster.add_spare(4).await;
    cluster.add_spare(5).await;
    cluster.create_stream(with_replicas("C", 5)).await;
    cluster.client().counters().add("c.hot", 7).await.unwrap();
    cluster.at_rest(&[1, 2, 3, 4, 5]).await;

    cluster.kill_all();
    for id in [3, 5] {
        fs::remove_dir_all(cluster.data_dir(id)).unwrap();
        cluster.run(id);
    }

    cluster
        .until_logged(
            5,
            "if it is new, --peers must list the same nodes everywhere",
        )
        .await;
    for id in [1, 2, 4] {
        cluster.run(id);
    }

    cluster.at_rest(&[1, 2, 3, 4, 5]).await;
    until_value(&cluster.client_at(&[5]).stale().counters(), "c.hot", 7).await;
}

/// Checks that a change of nodes was refused, with `words` in the explanation.
#[track_caller]
fn assert_refused(result: tallystream_client::Result<()>, words: &str) {
    let error = result.unwrap_err();
    assert_eq!(error.reason(), Reason::NodeChangeRefused, "{error}");
    assert!(error.to_string().contains(words), "{error}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_change_that_would_lose_a_quorum_is_refused() {
    let mut cluster = Cluster::start_with_spares(3, 1, &[]).await;
    let client = cluster.client();

    client.create_stream(counter_stream("C")).await.unwrap();
    assert_refused(
        client.remove_node(2).await,
        "stream C has 3 replicas, and only 2 nodes",
    );
    assert_refused(
        client.add_node(4, &cluster.peer_address(2)).await,
        "is node 2, and not node 4",
    );
    assert_refused(
        client.add_node(4, &cluster.address(2)).await,
        "is not a peer port",
    );
    let error = client.remove_node(9).await.unwrap_err();
    assert_eq!(error.reason(), Reason::NodeNotFound);

    let silent = cluster
        .hasty_client_at(1)
        .add_node(4, &cluster.peer_address(4))
        .await
        .unwrap_err();
    assert!(
        silent.to_string().contains("cannot reach node 4"),
        "{silent}"
    );

    cluster.run_with(4, &[("--peers", &format!("4={}", cluster.peer_address(4)))]);
    cluster.at_rest(&[4]).await;
    assert_refused(
        client.add_node(4, &cluster.peer_address(4)).await,
        "has a cluster of its own",
    );
    cluster.kill(4);
    client.delete_stream("C").await.unwrap();

    // The only replica of a stream is on a node that dies.
    let lone_node = client
        .create_stream(with_replicas("LONE", 1))
        .await
        .unwrap()
        .leader;
    cluster.kill(lone_node);
    let alive = cluster.others(lone_node)[0];
    let client = cluster.client_at(&[alive]);
    eventually("the dead node is missed", async || {
        let node = client.node_info().await.ok()?;
        node.members.into_iter().find(|member| !member.online)
    })
    .await;
    assert_refused(
        client.remove_node(alive).await,
        "the cluster would have no quorum",
    );
    assert_refused(
        client.remove_node(lone_node).await,
        "stream LONE has no quorum without the data",
    );

    // Nor does an empty disk take the place of the only copy, until that is given up.
    fs::remove_dir_all(cluster.data_dir(lone_node)).unwrap();
    cluster.run(lone_node);
    cluster
        .until_logged(lone_node, "tally stream rm --force LONE")
        .await;
    client.force_delete_stream("LONE").await.unwrap();
    cluster.at_rest(&[1, 2, 3]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_member_is_removed_during_kills_and_a_partition() {
    let mut cluster = Cluster::start_with(5, &TINY).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    let writers = Writers::start(&[cluster.client()], "c.hot");
    writers.progress(500).await;
    let leaver = cluster.leader("C").await;
    let nodes = cluster.nodes_of("C").await;
    let others: Vec<_> = nodes.into_iter().filter(|node| *node != leaver).collect();

    cluster.isolate(others[0]);
    client.remove_node(leaver).await.unwrap();
    for id in [others[1], leaver] {
        cluster.kill(id);
        cluster.run(id);
        cluster.heal();
        writers.progress(200).await;
    }

    cluster.at_rest(&cluster.others(leaver)).await;
    let total = writers.finish().await;
    assert_eq!(total, client.counters().load("c.hot").await.unwrap());
    assert!(!cluster.nodes_of("C").await.contains(&leaver));
    cluster.assert_replicas_agree("C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_leaves_passes_its_portion_on() {
    let mut cluster = Cluster::start_with_spares(3, 1, &[]).await;
    let config = StreamConfig {
        counter_mode: CounterMode::PerNode.into(),
        ..counter_stream("P")
    };
    cluster.create_stream(config).await;

    cluster.add_spare(4).await;
    cluster
        .client_at(&[4])
        .counters()
        .add("p.a", 4)
        .await
        .unwrap();
    let info = cluster.client().stream_info("P").await.unwrap();
    assert_eq!(info.config.unwrap().num_replicas, 4);

    cluster
        .command(&["stream", "edit", "P", "--description", "on four nodes"])
        .await
        .unwrap();

    // A client keeps counting at node 2 while that node is removed.
    let counters = cluster.client_from(2).counters();
    let is_gone = AtomicBool::new(false);
    let mut total = 4;
    let write = async {
        while !is_gone.load(Relaxed) {
            counters.add("p.a", 1).await.unwrap();
            total += 1;
        }
    };
    let remove = async {
        cluster.command(&["cluster", "remove", "2"]).await.unwrap();
        is_gone.store(true, Relaxed);
    };
    tokio::join!(write, remove);

    assert!(cluster.exit_of(2).await.success());
    for id in [1, 3, 4] {
        until_value(&cluster.client_at(&[id]).counters(), "p.a", total).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_fails_no_call_and_the_leaders_spread_again() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    for name in ["C", "D"] {
        client.create_stream(counter_stream(name)).await.unwrap();
    }

    let bucket = client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();

    let writers = Writers::start(&[cluster.client_from(1), cluster.client_from(2)], "c.hot");
    let is_over = AtomicBool::new(false);
    let read_and_write = async {
        let mut revision = bucket.create("k", "0").await.unwrap();
        while !is_over.load(Relaxed) {
            revision = bucket.update("k", "1", revision).await.unwrap();
            assert_eq!(bucket.get("k").await.unwrap().revision, revision);
            assert_eq!(client.list_streams().await.unwrap().len(), 3);
        }
    };
    let restart = async {
        for id in 1..=3 {
            writers.progress(200).await;
            cluster.terminate(id).await;
            cluster.run_all().await;
        }
        is_over.store(true, Relaxed);
    };
    tokio::join!(read_and_write, restart);

    let total = writers.finish().await;
    assert_eq!(total, client.counters().load("c.hot").await.unwrap());
    eventually("each node leads one", async || {
        (column(&cluster, "leads").await == [1; 3]).then_some(())
    })
    .await;
    let has_no_lag = async || {
        let status = cluster.command(&["cluster", "status"]).await.unwrap();
        (status["streams"][1]["cluster"]["replicas"][0]["lag"] == 0).then_some(())
    };
    eventually("a replica shows no lag", has_no_lag).await;
}
