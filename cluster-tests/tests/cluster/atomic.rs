//! Bounded increments and atomic batches, among racing clients and failing leaders.

use std::cell::Cell;

use futures_util::future::join_all;
use serde_json::json;
use tallystream_client::{
    AddOptions, BigInt, Reason, Write,
    kv::{BucketConfig, KeyWrite},
};
use tallystream_proto::v1::{
    IncrementAtomicRequest, IncrementRequest, counter_service_client::CounterServiceClient,
};
use tonic_types::StatusExt;

use crate::harness::{Cluster, counter_stream, eventually, for_each};

#[tokio::test(flavor = "multi_thread")]
async fn of_a_thousand_takers_of_a_hundred_units_a_hundred_succeed_across_a_failover() {
    let mut cluster = Cluster::start(3).await;
    cluster
        .client()
        .create_stream(counter_stream("C"))
        .await
        .unwrap();
    cluster
        .client()
        .counters()
        .add("c.stock", 100)
        .await
        .unwrap();
    let (leader, answered) = (cluster.leader("C").await, &Cell::new(0));
    let clients = Vec::from_iter(cluster.ids().map(|id| cluster.client_from(id).counters()));
    let (killing, is_killing) = tokio::sync::watch::channel(false);
    let takers = clients
        .iter()
        .cycle()
        .zip(0..1000)
        .map(async |(counters, nth)| {
            if nth >= 40 {
                is_killing.clone().wait_for(|is| *is).await.unwrap();
            }
            let taken = counters
                .add_with("c.stock", -1, AddOptions::default().min(0))
                .await;
            answered.update(|count| count + 1);
            taken
        });
    let killer = async {
        eventually("the first have theirs", async || {
            (answered.get() == 40).then_some(())
        })
        .await;
        killing.send_replace(true);
        for _ in 0..3 {
            tokio::task::yield_now().await;
        }
        cluster.kill(leader);
    };
    let (results, ()) = tokio::join!(join_all(takers), killer);
    let mut left = Vec::from_iter(results.iter().flatten().map(|added| added.val.clone()));
    left.sort();
    assert_eq!(left, Vec::from_iter((0..100).map(BigInt::from)));
    for refusal in results.iter().filter_map(|result| result.as_ref().err()) {
        assert_eq!(
            (refusal.reason(), refusal.val()),
            (Reason::OutOfBounds, Some(0.into())),
            "{refusal}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_with_an_invalid_entry_leaves_no_trace() {
    for size in [1, 3] {
        let cluster = Cluster::start(size).await;
        let (client, incr) = (cluster.client(), |subject: &str, incr: &str| Write {
            subject: subject.into(),
            incr: incr.into(),
            ..Write::default()
        });
        for name in ["C", "D"] {
            client.create_stream(counter_stream(name)).await.unwrap();
        }
        client.counters().add("c.x", 2).await.unwrap();
        for (bad, reason) in [
            (incr("c.x", "one"), Reason::IncrementInvalid),
            (incr("d.x", "1"), Reason::BadRequest),
        ] {
            assert_eq!(
                client
                    .publish_atomic([incr("c.x", "+3"), bad])
                    .await
                    .unwrap_err()
                    .reason(),
                reason
            );
        }
        assert_eq!(client.counters().add("c.x", 1).await.unwrap(), 3.into());
        cluster.assert_replicas_agree("C").await;

        // Its spare producer belongs to the stream that is gone.
        client.delete_stream("C").await.unwrap();
        client.create_stream(counter_stream("C")).await.unwrap();
        assert_eq!(
            client.publish_atomic([incr("c.x", "+3")]).await.unwrap()[0].val,
            "3"
        );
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
        assert_eq!(
            status.get_details_error_info().unwrap().metadata["val"],
            "3"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn transfers_count_once_and_a_read_of_several_pages_sees_their_sum_unchanged() {
    const ACCOUNTS: u64 = 2500;
    let mut cluster = Cluster::start(3).await;
    cluster
        .client()
        .create_stream(counter_stream("C"))
        .await
        .unwrap();
    let (counters, account) = (&cluster.client().counters(), |number| {
        format!("c.{number:04}")
    });
    for_each(ACCOUNTS, async |number| {
        counters.add(&account(number), 1_000_000).await
    })
    .await;
    let (is_over, moved) = (&Cell::new(false), &Cell::new(0));
    let movers = (0..8).map(async |number| {
        while !is_over.get() {
            counters
                .transfer(
                    &account(number),
                    &account(ACCOUNTS - 1),
                    1,
                    AddOptions::default().min(0),
                )
                .await
                .unwrap();
            moved.update(|moved| moved + 1);
        }
    });
    let auditor = async {
        for round in 0..6 {
            let before = moved.get();
            eventually("transfers go on", async || {
                (moved.get() > before).then_some(())
            })
            .await;
            if round == 3 {
                cluster.kill(cluster.leader("C").await);
            }
            assert_eq!(
                counters
                    .load_many(["c.*"])
                    .await
                    .unwrap()
                    .into_values()
                    .sum::<BigInt>(),
                (ACCOUNTS * 1_000_000).into()
            );
        }
        is_over.set(true);
    };
    tokio::join!(join_all(movers), auditor);
    assert_eq!(
        counters.load(&account(ACCOUNTS - 1)).await.unwrap(),
        (1_000_000 + moved.get()).into()
    );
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
    let is_over = &Cell::new(false);
    let both = |value: u64, at: &[u64]| {
        [("a", at[0]), ("z", at[1])]
            .map(|(key, revision)| KeyWrite::put(key, value.to_string()).if_revision(revision))
    };
    let mut at = bucket.write_atomic(both(0, &[0, 0])).await.unwrap();
    assert_eq!(
        bucket
            .write_atomic(both(9, &[at[0], 1]))
            .await
            .unwrap_err()
            .reason(),
        Reason::WrongLastSequence
    );
    let writer = async {
        for value in (1..).take_while(|_| !is_over.get()) {
            at = bucket.write_atomic(both(value, &at)).await.unwrap();
        }
    };
    let reader = async {
        for _ in 0..5 {
            let all = bucket.get_range("").await.unwrap();
            assert_eq!((all.len(), &all[0].value), (2502, &all[2501].value));
        }
        is_over.set(true);
    };
    tokio::join!(writer, reader);
    assert_eq!(
        (
            bucket.delete_range("m".."n").await.unwrap(),
            bucket.keys("").await.unwrap().len()
        ),
        (2500, 2)
    );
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

    // The batch needs the write before it, for which nobody waits.
    wire.publish("c.a", "", &[("Nats-Incr", "5")], "").await;
    wire.publish("c.b", "", &part("x", "1", "3"), "").await;
    let ack = wire.request("c.a", &last("x", "2", "-3"), "").await.json();
    assert_eq!(
        ack,
        json!({ "stream": "C", "seq": 3, "val": "2", "batch": "x", "count": 2 })
    );

    assert_eq!(
        wire.request("c.b", &part("y", "1", "3"), "").await.text(),
        ""
    );
    assert_eq!(
        wire.request("c.a", &last("y", "2", "-3"), "").await.json()["val"],
        "2"
    );
    wire.publish("c.b", "", &part("z", "1", "1"), "").await;
    assert_eq!(
        wire.request("c.a", &last("z", "3", "-1"), "").await.json()["error"]["err_code"],
        10176
    );
    let refusal = wire
        .request("c.b", &[("Nats-Incr", "1"), ("Tally-Max", "3")], "")
        .await
        .json();
    assert!(
        refusal["error"].is_object() && refusal["val"] == "3",
        "{refusal}"
    );
    assert_eq!(
        wire.api("STREAM.INFO.C", json!({})).await["state"]["last_seq"],
        3
    );
}
