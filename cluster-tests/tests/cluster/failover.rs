//! Nodes die, freeze and are cut off, and the count stays exact.

use std::time::Duration;

use rustix::process::Signal;
use tallystream_client::{AddOptions, BigInt, Client, Error, Reason};
use tallystream_proto::v1::{IncrementRequest, counter_service_client::CounterServiceClient};

use crate::harness::{
    Cluster, PATIENCE, Proxy, TINY, Writers, client_of, counter_stream, eventually,
};

/// A client for each node, which tries that node first.
fn clients(cluster: &Cluster) -> Vec<Client> {
    cluster.ids().map(|id| cluster.client_from(id)).collect()
}

/// Checks that the value of `c.hot`, the sum of its increments and their number all equal `total`.
async fn assert_total(cluster: &Cluster, total: &BigInt) {
    let recount = cluster.client().counters().recount("c.hot").await.unwrap();
    assert_eq!(recount.val, *total);
    assert_eq!(recount.sum, *total);
    assert_eq!(BigInt::from(recount.increments), *total);
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_retry_while_leaders_are_killed() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    cluster.create_stream(counter_stream("C")).await;

    let writers = Writers::start(&clients(&cluster), "c.hot");
    for _ in 0..5 {
        writers.progress(1000).await;
        let leader = cluster.leader("C").await;
        cluster.kill(leader);
        writers.progress(1000).await;
        cluster.run(leader);
    }

    let total = writers.finish().await;
    assert_total(&cluster, &total).await;
    for id in cluster.ids() {
        cluster.caught_up(id, "C").await;
        let value = cluster
            .client_at(&[id])
            .stale()
            .counters()
            .load("c.hot")
            .await
            .unwrap();
        assert_eq!(value, total);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn writers_ride_out_leaders_that_freeze_or_are_cut_off() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;

    let writers = Writers::start(&clients(&cluster), "c.hot");
    for _ in 0..2 {
        writers.progress(500).await;
        let leader = cluster.leader("C").await;
        cluster.signal(leader, Signal::STOP);
        writers.progress(500).await;
        cluster.signal(leader, Signal::CONT);
        writers.progress(500).await;
        cluster.isolate(cluster.leader("C").await);
        writers.progress(500).await;
        cluster.heal();
    }

    assert_total(&cluster, &writers.finish().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn killing_all_nodes_loses_no_acknowledged_write() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    cluster.create_stream(counter_stream("C")).await;

    for subject in ["c.first", "c.second", "c.third"] {
        let writers = Writers::start(&clients(&cluster), subject);
        writers.progress(3000).await;
        cluster.kill_all();
        let (acknowledged, at_most) = writers.abandon().await;
        cluster.run_all().await;
        let recount = cluster.client().counters().recount(subject).await.unwrap();
        assert!(recount.consistent, "{recount:?}");
        assert!(
            (acknowledged..=at_most).contains(&recount.val),
            "{recount:?}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn five_nodes_survive_the_loss_of_two_and_refuse_after_a_third() {
    let mut cluster = Cluster::start(5).await;
    let config = tallystream_client::StreamConfig {
        num_replicas: 5,
        ..counter_stream("C")
    };
    cluster.create_stream(config).await;
    let writers = Writers::start(&clients(&cluster), "c.hot");
    let mut alive = Vec::from_iter(cluster.ids());
    for _ in 0..2 {
        writers.progress(300).await;
        let leader = cluster.leader("C").await;
        cluster.kill(leader);
        alive.retain(|id| *id != leader);
    }

    writers.progress(300).await;
    let total = writers.finish().await;
    assert_total(&cluster, &total).await;

    cluster.kill(alive[0]);
    let refused = cluster
        .hasty_client_at(alive[1])
        .counters()
        .add("c.hot", 1)
        .await
        .unwrap_err();
    assert!(
        matches!(&refused, Error::NotApplied(cause) if cause.message.contains("no quorum")),
        "{refused}"
    );

    cluster.run_all().await;
    assert_total(&cluster, &total).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cut_off_leader_acknowledges_nothing_and_serves_no_old_value() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let old_leader = cluster.leader("C").await;
    let cut_off = cluster.hasty_client_at(old_leader);
    let majority = cluster.client_at(&cluster.others(old_leader));
    assert_eq!(cut_off.counters().add("c.hot", 1).await.unwrap(), 1.into());

    // Both halves of the cluster get a write, and only the majority acknowledges its own.
    cluster.isolate(old_leader);
    let cut_off_counters = cut_off.counters();
    let counters = majority.counters();
    let retried = || AddOptions::default().msg_id("retried");

    let (unacknowledged, acknowledged) = tokio::join!(
        cut_off_counters.add_with("c.hot", 100, retried()),
        counters.add("c.hot", 10)
    );
    assert!(unacknowledged.unwrap_err().reason().is_transient());
    assert_eq!(acknowledged.unwrap(), 11.into());
    counters.add("c.new", 1).await.unwrap();

    // The old leader reports neither the old value nor that something does not exist.
    let (old, new, stream) = tokio::join!(
        cut_off_counters.load("c.hot"),
        cut_off_counters.load("c.new"),
        cut_off.stream_info("OTHER")
    );
    for error in [old.unwrap_err(), new.unwrap_err(), stream.unwrap_err()] {
        assert!(
            matches!(&error, Error::NotApplied(cause) if cause.reason() == Reason::Unavailable),
            "{error}"
        );
    }

    let value = cut_off.stale().counters().load("c.hot").await.unwrap();
    assert_eq!(value, 1.into());

    // The write that could not commit has not used up its id.
    let stored = counters.add_with("c.hot", 100, retried()).await.unwrap();
    assert_eq!(stored.val, 111.into());
    assert!(!stored.duplicate);

    cluster.heal();
    cluster.caught_up(old_leader, "C").await;
    let repeat = cluster
        .client_at(&[old_leader])
        .counters()
        .add_with("c.hot", 100, retried())
        .await
        .unwrap();
    assert_eq!(repeat.val, 111.into());
    assert!(repeat.duplicate);
}

#[tokio::test(flavor = "multi_thread")]
async fn an_increment_whose_answer_is_lost_with_its_leader_counts_once() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let leader = cluster.leader("C").await;
    let survivors = cluster.others(leader);
    let proxy = Proxy::to(cluster.address(leader)).await;
    let options = tallystream_client::Options::default()
        .timeout(PATIENCE)
        .ping_timeout(PATIENCE);
    let client = Client::with_options(
        [proxy.address.clone(), cluster.address(survivors[0])],
        &options,
    )
    .unwrap();
    client.counters().add("c.other", 0).await.unwrap();

    // The first increment is identified by the client's producer. It commits, and its answer is
    // lost.
    proxy.lose_answers();
    let by_producer = tokio::spawn(async move {
        client
            .counters()
            .add_with("c.hot", 5, AddOptions::default())
            .await
    });
    let reader = cluster.client_at(&survivors).counters();
    eventually("the increment has committed", async || {
        reader.load("c.hot").await.ok()
    })
    .await;

    // Two more are identified by a message id and by a transaction id.
    let by_ids = [
        IncrementRequest {
            subject: "c.msg".into(),
            amount: "5".into(),
            msg_id: "id".into(),
            ..Default::default()
        },
        IncrementRequest {
            subject: "c.txn".into(),
            amount: "5".into(),
            txn_id: "id".into(),
            ..Default::default()
        },
    ];
    let mut first_answers = Vec::new();
    for request in by_ids.clone() {
        let answer = CounterServiceClient::new(cluster.channel(leader))
            .increment(request)
            .await;
        first_answers.push(answer.unwrap().into_inner().ack.unwrap());
    }

    assert!(!by_producer.is_finished());
    cluster.kill(leader);
    drop(proxy);

    // Each of the three is sent again to a survivor, which recognizes it.
    let added = by_producer.await.unwrap().unwrap();
    assert_eq!(added.seq, 2);
    assert_eq!(added.val, 5.into());

    for (request, first) in by_ids.into_iter().zip(first_answers) {
        let mut survivor = CounterServiceClient::new(cluster.channel(survivors[1]));
        let again = eventually("a survivor answers", async || {
            survivor.increment(request.clone()).await.ok()
        })
        .await;
        let expected = tallystream_client::Ack {
            duplicate: true,
            ..first
        };
        assert_eq!(again.into_inner().ack.unwrap(), expected);
    }

    let values = reader.load_many(["c.hot", "c.msg", "c.txn"]).await.unwrap();
    assert_eq!(values.into_values().collect::<Vec<_>>(), vec![5.into(); 3]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_that_is_never_answered_has_an_unknown_outcome() {
    let cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    let proxy = Proxy::to(cluster.address(1)).await;
    let counters = client_of([proxy.address.clone()], Duration::from_secs(3)).counters();
    counters.add("c.hot", 1).await.unwrap();

    proxy.lose_answers();
    let error = counters.add("c.hot", 1).await.unwrap_err();
    assert!(error.is_outcome_unknown());
    proxy.heal();
    assert_eq!(counters.add("c.hot", 1).await.unwrap(), 3.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_server_that_answers_pings_but_no_writes_is_left() {
    // This server accepts every call and never sends a response message.
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let mute = listener.local_addr().unwrap().to_string();
    let silence = async || {
        let never = futures_util::stream::pending::<std::io::Result<Vec<u8>>>();
        (
            [("content-type", "application/grpc")],
            axum::body::Body::from_stream(never),
        )
    };
    let server = tonic::transport::Server::builder()
        .add_routes(axum::Router::new().fallback(silence).into());
    tokio::spawn(server.serve_with_incoming(tonic::transport::server::TcpIncoming::from(listener)));

    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let leader = cluster.leader("C").await;
    let addresses = [
        cluster.address(leader),
        mute,
        cluster.address(cluster.others(leader)[0]),
    ];
    let counters = client_of(addresses, PATIENCE).counters();
    counters.add("c.hot", 1).await.unwrap();
    cluster.kill(leader);
    assert_eq!(counters.add("c.hot", 1).await.unwrap(), 2.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn sigterm_hands_over_the_lead_and_exits_cleanly() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let writers = Writers::start(&clients(&cluster), "c.hot");
    for _ in 0..3 {
        writers.progress(300).await;
        let leader = cluster.leader("C").await;
        let logged_bytes = cluster.log(leader).len();
        cluster.terminate(leader).await;
        assert!(cluster.log(leader)[logged_bytes..].contains("handed over the lead of"));

        // No election has had time to begin, and already the others follow a new leader.
        let mut leaders = Vec::new();
        for id in cluster.others(leader) {
            let client = cluster.client_at(&[id]).stale();
            leaders.push(client.stream_info("C").await.unwrap().leader);
        }
        assert!(
            leaders.iter().any(|id| ![0, leader].contains(id)),
            "{leaders:?}"
        );
        cluster.run_all().await;
    }

    assert_total(&cluster, &writers.finish().await).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_catches_up_by_snapshot_while_writes_go_on() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    let counters = client.counters();
    let with_ids = || AddOptions::default().msg_id("once").txn_id("once");
    counters.add("c.again", 6).await.unwrap();
    let follower = cluster.others(cluster.leader("C").await)[0];
    cluster.caught_up(follower, "C").await;
    cluster.kill(follower);

    // The follower misses so much that only a snapshot can bring it up to date.
    counters.delete("c.again").await.unwrap();
    assert_eq!(counters.add("c.again", 6).await.unwrap(), 6.into());
    counters.add_with("c.once", 7, with_ids()).await.unwrap();
    let writers = Writers::start(std::slice::from_ref(&client), "c.hot");
    cluster.until_left_behind(follower).await;
    cluster.run(follower);
    cluster.until_snapshot_received(follower, "C").await;
    writers.progress(500).await;
    let total = writers.finish().await;
    cluster.caught_up(follower, "C").await;

    // Alone, and after a restart, it can answer only from what it has on its own disk.
    cluster.terminate(follower).await;
    for id in cluster.others(follower) {
        cluster.kill(id);
    }

    cluster.run(follower);
    let local_counters = cluster
        .client_at(&[follower])
        .stale()
        .counters()
        .in_stream("C");
    let values = eventually("the follower serves", async || {
        local_counters.load_many([">"]).await.ok()
    })
    .await;
    assert_eq!(
        values.into_values().collect::<Vec<_>>(),
        [6.into(), total.clone(), 7.into()]
    );

    // The follower has to become the leader, as the only running node that has the last write.
    let ahead = cluster.others(follower)[0];
    let behind = cluster.others(follower)[1];
    cluster.run(ahead);
    counters.add("c.last", 1).await.unwrap();
    cluster.kill(ahead);
    cluster.run(behind);
    assert_eq!(cluster.leader("C").await, follower);

    let added = counters.add_with("c.other", 7, with_ids()).await.unwrap();
    assert!(added.duplicate);
    assert_eq!(counters.load("c.again").await.unwrap(), 6.into());
    assert_total(&cluster, &total).await;
}
