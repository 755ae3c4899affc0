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

/// Together, these connections offer ten times as much as a stream's queue holds.
const CONNECTIONS: usize = 10;
/// How many calls are in flight on each connection.
const CALLS_EACH: usize = 128;
const BODY_BYTES: usize = 256 << 10;
/// No node's resident memory may reach this during the flood.
const RESIDENT_BYTES_MAX: u64 = 1 << 30;

#[tokio::test(flavor = "multi_thread")]
async fn a_flooded_node_pushes_back_keeps_its_leaders_and_serves_the_others() {
    let cluster = Cluster::start_alone(3).await;
    let client = cluster.client();
    let config = StreamConfig {
        max_msgs: 100,
        ..plain_stream("BUSY")
    };
    let leader = client.create_stream(config).await.unwrap().leader;
    client.create_stream(counter_stream("QUIET")).await.unwrap();
    for id in cluster.ids() {
        cluster.cap_memory(id, MEMORY_CAP);
    }

    let elections = async || {
        join_all(
            cluster
                .ids()
                .map(|id| cluster.metric(id, "tally_elections_total")),
        )
        .await
    };
    let elections_before = elections().await;

    let stored = Cell::new(0);
    let refused = Cell::new(0);
    let is_over = Cell::new(false);
    let write = Write {
        subject: "busy.x".into(),
        body: vec![b'.'; BODY_BYTES].into(),
        ..Write::default()
    };

    let flood = async |channel| {
        let mut client = MessageServiceClient::new(channel);
        while !is_over.get() {
            let request = PublishRequest {
                write: Some(write.clone()),
                producer: None,
            };
            match client.publish(request).await {
                Ok(_) => stored.set(stored.get() + 1),
                Err(status) => {
                    let reason = Error::from_status(&status).map(|error| error.reason());
                    assert_eq!(reason, Some(Reason::Overloaded), "{status}");
                    refused.set(refused.get() + 1);
                    tokio::time::sleep(Duration::from_millis(10)).await;
                }
            }
        }
    };
    let channels = (0..CONNECTIONS).flat_map(|_| vec![cluster.channel(leader); CALLS_EACH]);

    // Meanwhile, the flooded node serves every increment of another stream.
    let count_quietly = async {
        eventually("writes are refused", async || {
            (refused.get() > 0).then_some(())
        })
        .await;
        let counters = cluster.client_at(&[leader]).counters();
        let mut total = 0;
        while total < 20 || stored.get() < 500 || refused.get() < 5000 {
            total += 1;
            assert_eq!(counters.add("quiet.x", 1).await.unwrap(), total.into());
        }
        is_over.set(true);
    };

    let both = futures_util::future::join(join_all(channels.map(flood)), count_quietly);
    tokio::time::timeout(2 * PATIENCE, both)
        .await
        .expect("the flood ends");

    let info = client.stream_info("BUSY").await.unwrap();
    assert_eq!(info.state.unwrap().last_seq, stored.get());
    assert_eq!(elections().await, elections_before);
    for id in cluster.ids() {
        let peak_bytes = cluster.peak_memory(id);
        assert!(peak_bytes < RESIDENT_BYTES_MAX, "{peak_bytes}");
    }
}
