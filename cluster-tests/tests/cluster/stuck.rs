//! Hand-overs and changes of nodes that a fault catches half way. None of them may leave the
//! cluster stuck.

use serde_json::{Value, json};
use tallystream_client::{CounterMode, MemberState, StreamConfig};

use crate::harness::{Cluster, Writers, counter_stream, eventually, tally, until_value};

/// Runs a `tally` command against node 1 alone.
async fn at_node_1(cluster: &Cluster, arguments: &[&str]) -> Result<Value, String> {
    cluster.command_at(tally(), &[1], arguments).await
}

/// Four nodes that each have replicas. Node 4 is dead, and node 3 is leaving, with nowhere to move
/// its replicas to.
async fn with_stuck_removal() -> Cluster {
    let mut cluster = Cluster::start_with_spares(3, 1, &[]).await;
    let client = cluster.client();
    for name in ["A", "B", "C", "D"] {
        client.create_stream(counter_stream(name)).await.unwrap();
    }

    client
        .create_stream(StreamConfig {
            counter_mode: CounterMode::PerNode.into(),
            ..counter_stream("P")
        })
        .await
        .unwrap();
    cluster
        .client_at(&[3])
        .counters()
        .add("p.x", 5)
        .await
        .unwrap();

    cluster.add_spare(4).await;
    cluster.kill(4);
    cluster.until_missed(1, 4).await;
    at_node_1(&cluster, &["cluster", "remove", "3", "--no-wait"])
        .await
        .unwrap();
    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hand_over_that_is_lost_on_its_way_is_sent_again() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client();
    let info = client.create_stream(counter_stream("C")).await.unwrap();
    client.counters().add("c.x", 1).await.unwrap();

    // Parked followers hold no election for as long as the leader's node lives.
    for id in cluster.ids() {
        let is_parked =
            async || (cluster.metric(id, "tally_parked_groups").await == Some(2)).then_some(());
        eventually("both groups are parked", is_parked).await;
    }

    // In a peer's request, the number of the group is followed by the tag of its kind.
    let mut transfer = Vec::new();
    prost::encoding::uint64::encode(2, &info.id, &mut transfer);
    prost::encoding::encode_key(8, prost::encoding::WireType::LengthDelimited, &mut transfer);

    let leader = cluster.leader("C").await;
    let proxies = Vec::from_iter(
        cluster
            .others(leader)
            .into_iter()
            .map(|id| cluster.proxy(leader, id)),
    );
    for proxy in &proxies {
        proxy.break_at(transfer.clone());
    }

    assert_ne!(client.step_down("C", None).await.unwrap(), leader);
    assert!(proxies.iter().all(|proxy| proxy.has_broken()));
    assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 2.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_node_is_removed_while_another_is_leaving_and_that_one_stays() {
    let cluster = with_stuck_removal().await;
    let writers = Writers::start(&[cluster.client()], "c.hot");
    let refusal = at_node_1(&cluster, &["cluster", "remove", "2"])
        .await
        .unwrap_err();
    assert!(
        refusal.contains("abandon it with `tally cluster add 3 ADDR`"),
        "{refusal}"
    );

    at_node_1(&cluster, &["cluster", "remove", "4"])
        .await
        .unwrap();
    cluster.at_rest(&[1, 2, 3]).await;
    for name in ["A", "B", "C", "D"] {
        assert_eq!(cluster.nodes_of(name).await, [1, 2, 3]);
    }

    writers.progress(100).await;
    let total = writers.finish().await;
    assert_eq!(
        total,
        cluster.client().counters().load("c.hot").await.unwrap()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_removal_is_abandoned_by_adding_the_node_again() {
    let mut cluster = with_stuck_removal().await;
    let elsewhere = at_node_1(&cluster, &["cluster", "add", "3", &cluster.peer_address(2)])
        .await
        .unwrap_err();
    assert!(elsewhere.contains("node 3 is a member at"), "{elsewhere}");

    let waiting = at_node_1(&cluster, &["cluster", "remove", "3"]);
    let abandon = async {
        // The waiting command begins the removal anew, at a time that nothing shows. So this is
        // done until it ends.
        let add_again = async || {
            at_node_1(
                &cluster,
                &["cluster", "add", "3", &cluster.peer_address(3), "--no-wait"],
            )
            .await
            .unwrap();
            None::<()>
        };
        eventually("the waiting command ends", add_again).await;
    };
    tokio::select! {
        waited = waiting => assert!(waited.unwrap_err().contains("has been abandoned")),
        () = abandon => {}
    }

    let node = cluster.client().current_node_info().await.unwrap();
    assert_eq!(node.members[2].state(), MemberState::Active);

    cluster.run(4);
    cluster.at_rest(&[1, 2, 3, 4]).await;

    // Node 3 has kept its portion all along.
    cluster
        .client_at(&[3])
        .counters()
        .add("p.x", 1)
        .await
        .unwrap();
    for id in cluster.ids() {
        until_value(&cluster.client_at(&[id]).counters(), "p.x", 6).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_dies_while_it_joins_costs_no_quorum_and_dead_nodes_can_be_removed() {
    let mut cluster = Cluster::start_with_spares(3, 2, &[]).await;
    let client = cluster.client_at(&[1, 2]);
    client.create_stream(counter_stream("C")).await.unwrap();

    cluster.kill(3);
    for id in [1, 2] {
        cluster.until_missed(id, 3).await;
    }

    cluster.add_spare(4).await;
    cluster.kill(4);
    cluster.until_missed(1, 4).await;

    let status = at_node_1(&cluster, &["cluster", "status"]).await.unwrap();
    let nodes = status["nodes"].as_array().unwrap();
    let voters = Value::from_iter(nodes.iter().map(|node| node["voter"].clone()));
    assert_eq!(voters, json!([true, true, true, false]));
    assert_eq!(status["streams"][0]["name"], json!("C"));

    let config = StreamConfig {
        num_replicas: 1,
        ..counter_stream("D")
    };
    client.create_stream(config).await.unwrap();

    // Removing node 3 does not wait for node 4, which is dead too, to take its replica.
    for id in ["3", "4"] {
        at_node_1(&cluster, &["cluster", "remove", id])
            .await
            .unwrap();
    }

    cluster.at_rest(&[1, 2]).await;
    assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 1.into());
    let edited = at_node_1(
        &cluster,
        &["stream", "edit", "C", "--description", "short of a node"],
    )
    .await
    .unwrap();
    let warning = edited["warnings"][0].as_str().unwrap();
    assert!(warning.contains("only 2 nodes"), "{edited}");

    cluster.add_spare(5).await;
    assert_eq!(cluster.nodes_of("C").await, [1, 2, 5]);
    assert_eq!(client.stream_info("C").await.unwrap().warnings, [""; 0]);
}
