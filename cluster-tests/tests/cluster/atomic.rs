//! Bounded increments and atomic batches, among racing clients and failing leaders.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::json;
use tallystream_client::{
    AddOptions, BigInt, Reason,
    kv::{BucketConfig, KeyWrite},
};
use tallystream_proto::v1::{
    IncrementAtomicRequest, IncrementRequest, counter_service_client::CounterServiceClient,
};
use tonic_types::StatusExt;

use crate::{
    api::increment,
    harness::{Cluster, counter_stream, for_each, wait_until},
};

#[tokio::test(flavor = "multi_thread")]
async fn of_a_thousand_takers_of_a_hundred_units_a_hundred_succeed_across_a_failover() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    cluster
        .client()
        .counters()
        .add("c.stock", 100)
        .await
        .unwrap();
    let leader = cluster.leader("C").await;
    let answered = &Cell::new(0);
    let clients = Vec::from_iter(cluster.ids().map(|id| cluster.client_from(id).counters()));

    // The first 40 takers go at once. The others set out just before the leader is killed.
    let (killing, is_killing) = tokio::sync::watch::channel(false);
    let takers = clients
        .iter()
        .cycle()
        .zip(0..1000)
        .map(async |(counters, nth)| {
            if nth >= 40 {
                is_killing.clone().wait_for(|begun| *begun).await.unwrap();
            }
            let taken = counters
                .add_with("c.stock", -1, AddOptions::default().min(0))
                .await;
            answered.update(|count| count + 1);
            taken
        });
    let killer = async {
        wait_until("the first have theirs", async || answered.get() == 40).await;
        killing.send_replace(true);
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        cluster.kill(leader);
    };
    let (results, ()) = tokio::join!(join_all(takers), killer);

    // Each taker that succeeded left a different number of units behind.
    let mut left = Vec::from_iter(results.iter().flatten().map(|added| added.val.clone()));
    left.sort();
    assert_eq!(left, Vec::from_iter((0..100).map(BigInt::from)));
    for refusal in results.iter().filter_map(|result| result.as_ref().err()) {
        assert_eq!(refusal.reason(), Reason::OutOfBounds, "{refusal}");
        assert_eq!(refusal.val(), Some(0.into()), "{refusal}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_with_an_invalid_entry_leaves_no_trace() {
    for size in [1, 3] {
        let cluster = Cluster::start(size).await;
        let client = cluster.client();
        for name in ["C", "D"] {
            client.create_stream(counter_stream(name)).await.unwrap();
        }
        client.counters().add("c.x", 2).await.unwrap();

        for (bad, reason) in [
            (increment("c.x", "one"), Reason::IncrementInvalid),
            (increment("d.x", "1"), Reason::BadRequest),
        ] {
            let batch = [increment("c.x", "+3"), bad];
            let refusal = client.publish_atomic(batch).await.unwrap_err();
            assert_eq!(refusal.reason(), reason);
        }
        assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 3.into());
        cluster.assert_replicas_agree("C").await;

        // The client still holds a spare producer, which belongs to the deleted stream.
        client.delete_stream("C").await.unwrap();
        client.create_stream(counter_stream("C")).await.unwrap();
        let batch = [increment("c.x", "+3")];
        let acks = client.publish_atomic(batch).await.unwrap();
        assert_eq!(acks[0].val, "3");

        // A batch that crosses a bound is refused with the counter's value.
        let take = IncrementRequest {
            subject: "c.x".into(),
            amount: "-4".into(),
            min: "0".into(),
            ..Default::default()
        };
        let request = IncrementAtomicRequest {
            increments: vec![take],
            ..Default::default()
        };
        let status = CounterServiceClient::new(cluster.channel(1))
            .increment_atomic(request)
            .await
            .unwrap_err();
        let details = status.get_details_error_info().unwrap();
        assert_eq!(details.metadata["val"], "3");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_count_once_and_a_read_of_several_pages_sees_their_sum_unchanged() {
    const ACCOUNTS: u64 = 2500;
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let counters = &cluster.client().counters();
    let account = |number| format!("c.{number:04}");
    for_each(ACCOUNTS, async |number| {
        counters.add(&account(number), 1_000_000).await
    })
    .await;

    let is_over = &Cell::new(false);
    let moved = &Cell::new(0);
    let movers = (0..8).map(async |number| {
        while !is_over.get() {
            let from = account(number);
            let to = account(ACCOUNTS - 1);
            let no_overdraft = AddOptions::default().min(0);
            counters
                .transfer(&from, &to, 1, no_overdraft)
                .await
                .unwrap();
            moved.update(|moved| moved + 1);
        }
    });
    let auditor = async {
        for round in 0..6 {
            let before = moved.get();
            wait_until("transfers go on", async || moved.get() > before).await;
            if round == 3 {
                cluster.kill(cluster.leader("C").await);
            }
            let balances = counters.load_many(["c.*"]).await.unwrap();
            let total: BigInt = balances.into_values().sum();
            assert_eq!(total, (ACCOUNTS * 1_000_000).into());
        }
        is_over.set(true);
    };
    tokio::join!(join_all(movers), auditor);

    let received = counters.load(&account(ACCOUNTS - 1)).await.unwrap();
    assert_eq!(received, (1_000_000 + moved.get()).into());
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_change_together_and_a_range_of_several_pages_shows_one_moment() {
    let cluster = Cluster::start(3).await;
    let bucket = &cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    for_each(2500, async |number| {
        bucket.put(&format!("m{number}"), "").await
    })
    .await;

    // The keys `a` and `z` are always written together, and 2,500 keys lie between them.
    let put_both = |value: u64, revisions: &[u64]| {
        [("a", revisions[0]), ("z", revisions[1])]
            .map(|(key, revision)| KeyWrite::put(key, value.to_string()).if_revision(revision))
    };
    let mut revisions = bucket.write_atomic(put_both(0, &[0, 0])).await.unwrap();
    let one_outdated = put_both(9, &[revisions[0], 1]);
    let refusal = bucket.write_atomic(one_outdated).await.unwrap_err();
    assert_eq!(refusal.reason(), Reason::WrongLastSequence);

    let is_over = &Cell::new(false);
    let writer = async {
        for value in (1..).take_while(|_| !is_over.get()) {
            let writes = put_both(value, &revisions);
            revisions = bucket.write_atomic(writes).await.unwrap();
        }
    };
    let reader = async {
        for _ in 0..5 {
            let all = bucket.get_range("").await.unwrap();
            assert_eq!(all.len(), 2502);
            assert_eq!(all[0].value, all[2501].value);
        }
        is_over.set(true);
    };
    tokio::join!(writer, reader);

    assert_eq!(bucket.delete_range("m".."n").await.unwrap(), 2500);
    assert_eq!(bucket.keys("").await.unwrap().len(), 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_nats_port_takes_bounds_and_batches_in_headers() {
    let cluster = Cluster::start(3).await;
    let mut wire = cluster.wire(2).await;
    wire.api(
        "STREAM.CREATE.C",
        json!({ "subjects": ["c.>"], "allow_msg_counter": true, "allow_atomic": true }),
    )
    .await;

    // These build the headers of a write in a batch, and of the write that commits the batch.
    let part = |id, place, incr| {
        vec![
            ("Nats-Batch-Id", id),
            ("Nats-Batch-Sequence", place),
            ("Nats-Incr", incr),
        ]
    };
    let last = |id, place, incr| {
        [
            part(id, place, incr),
            vec![("Nats-Batch-Commit", "1"), ("Tally-Min", "0")],
        ]
        .concat()
    };

    // The batch stays within its bound only thanks to the write before it, which is not awaited.
    wire.publish("c.a", "", &[("Nats-Incr", "5")], "").await;
    wire.publish("c.b", "", &part("x", "1", "3"), "").await;
    let ack = wire.request("c.a", &last("x", "2", "-3"), "").await.json();
    assert_eq!(
        ack,
        json!({ "stream": "C", "seq": 3, "val": "2", "batch": "x", "count": 2 })
    );

    // This batch would take `c.a` below 0, so the answer has the unchanged value.
    let staged = wire.request("c.b", &part("y", "1", "3"), "").await;
    assert_eq!(staged.text(), "");
    let refusal = wire.request("c.a", &last("y", "2", "-3"), "").await.json();
    assert_eq!(refusal["val"], "2");

    // This batch lacks its second write.
    wire.publish("c.b", "", &part("z", "1", "1"), "").await;
    let refusal = wire.request("c.a", &last("z", "3", "-1"), "").await.json();
    assert_eq!(refusal["error"]["err_code"], 10176);

    // A single write can have a bound too.
    let refusal = wire
        .request("c.b", &[("Nats-Incr", "1"), ("Tally-Max", "3")], "")
        .await
        .json();
    assert!(refusal["error"].is_object(), "{refusal}");
    assert_eq!(refusal["val"], "3", "{refusal}");

    let info = wire.api("STREAM.INFO.C", json!({})).await;
    assert_eq!(info["state"]["last_seq"], 3);
}
