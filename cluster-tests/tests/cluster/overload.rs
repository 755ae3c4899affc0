//! Far more writes than a cluster can serve.

use std::{cell::Cell, time::Duration};

use futures_util::future::join_all;
use tallystream_client::StreamConfig;
use tallystream_proto::v1::{
    Error, PublishRequest, Reason, Write, message_service_client::MessageServiceClient,
};

use crate::{
    harness::{Cluster, PATIENCE, counter_stream, eventually, plain_stream},
    limits::MEMORY_CAP,
};

/// Together they keep ten times as much on offer as a stream's queue holds.
const CONNECTIONS: usize = 10;
const CALLS_EACH: usize = 128;
const BODY_BYTES: usize = 256 << 10;
const RESIDENT_BYTES_MAX: u64 = 1 << 30;

#[tokio::test(flavor = "multi_thread")]
async fn a_flooded_node_pushes_back_keeps_its_leaders_and_serves_the_others() {
    let cluster = Cluster::start_alone(3).await;
    let client = cluster.client();
    let leader = client
        .create_stream(StreamConfig {
            max_msgs: 100,
            ..plain_stream("BUSY")
        })
        .await
        .unwrap()
        .leader;
    client.create_stream(counter_stream("QUIET")).await.unwrap();
    cluster
        .ids()
        .for_each(|id| cluster.cap_memory(id, MEMORY_CAP));
    let elections = async || {
        join_all(
            cluster
                .ids()
                .map(|id| cluster.metric(id, "tally_elections_total")),
        )
        .await
    };
    let elections_before = elections().await;

    let (stored, refused, is_over) = (Cell::new(0), Cell::new(0), Cell::new(false));
    let write = Write {
        subject: "busy.x".into(),
        body: vec![b'.'; BODY_BYTES].into(),
        ..Write::default()
    };
    let flood = async |channel| {
        let mut client = MessageServiceClient::new(channel);
        while !is_over.get() {
            match client
                .publish(PublishRequest {
                    write: Some(write.clone()),
                    producer: None,
                })
                .await
            {
                Ok(_) => stored.set(stored.get() + 1),
                Err(status) => {
                    assert_eq!(
                        Error::from_status(&status).map(|it| it.reason()),
                        Some(Reason::Overloaded),
                        "{status}"
                    );
                    refused.set(refused.get() + 1);
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
    };
    let channels = (0..CONNECTIONS).flat_map(|_| vec![cluster.channel(leader); CALLS_EACH]);
    let others = async {
        eventually("writes are refused", async || {
            (refused.get() > 0).then_some(())
        })
        .await;
        let (counters, mut total) = (cluster.client_at(&[leader]).counters(), 0);
        while total < 20 || stored.get() < 500 || refused.get() < 5000 {
            total += 1;
            assert_eq!(counters.add("quiet.x", 1).await.unwrap(), total.into());
        }
        is_over.set(true);
    };
    let both = futures_util::future::join(join_all(channels.map(flood)), others);
    tokio::time::timeout(2 * PATIENCE, both)
        .await
        .expect("the flood ends");

    assert_eq!(
        client
            .stream_info("BUSY")
            .await
            .unwrap()
            .state
            .unwrap()
            .last_seq,
        stored.get()
    );
    assert_eq!(elections().await, elections_before);
    cluster.ids().for_each(|id| {
        assert!(
            cluster.peak_memory(id) < RESIDENT_BYTES_MAX,
            "{}",
            cluster.peak_memory(id)
        )
    });
}
