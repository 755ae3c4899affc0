//! Each stated limit, just below and just above, on a node whose memory is capped.

use futures_util::{StreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tallystream_proto::v1::{
    counter_service_client::CounterServiceClient, stream_service_client::StreamServiceClient, *,
};
use tonic::{Code, transport::Channel};

use crate::{
    api::{increment, pipeline},
    harness::{Cluster, counter_stream, eventually, plain_stream},
};

/// A node under test dies if it allocates more bytes than this.
pub const MEMORY_CAP: u64 = 2 << 30;
/// How many connections a node serves at once.
const CONNECTIONS: usize = 4096;
/// How many watches a node serves at once.
const WATCHES: usize = 4096;

/// One node with capped memory, the counter stream `C` and the plain stream `M`.
async fn capped_node() -> Cluster {
    let cluster = Cluster::start(1).await;
    cluster.cap_memory(1, MEMORY_CAP);
    for config in [counter_stream("C"), plain_stream("M")] {
        cluster.create_stream(config).await;
    }

    cluster
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_is_taken_at_each_limit_and_refused_above_it() {
    let cluster = capped_node().await;
    let plain = Write {
        subject: "m.x".into(),
        ..Write::default()
    };
    let framing = "NATS/1.0\r\nH: \r\n\r\n".len();

    // Each limit comes with a function that makes a batch of a given size. They are the limits on a
    // body, on headers, on a subject, on the digits of an amount, and on the writes in a batch.
    type OfSize<'a> = &'a dyn Fn(usize) -> Vec<Write>;
    let sized: [(usize, OfSize<'_>); 5] = [
        (1 << 20, &|bytes| {
            vec![Write {
                body: vec![0; bytes].into(),
                ..plain.clone()
            }]
        }),
        (64 << 10, &|bytes| {
            vec![Write {
                headers: vec![Header::new("H", "v".repeat(bytes - framing))],
                ..plain.clone()
            }]
        }),
        (1024, &|bytes| {
            vec![increment(&format!("c.{}", "s".repeat(bytes - 2)), "1")]
        }),
        (20_000, &|digits| {
            vec![increment(&format!("c.{digits}"), &"9".repeat(digits))]
        }),
        (1024, &|writes| vec![plain.clone(); writes]),
    ];

    for (limit, batch) in sized {
        let results = pipeline(&cluster, 1, vec![batch(limit)]).await;
        assert_eq!(results.into_iter().find_map(Result::err), None);
        for result in pipeline(&cluster, 1, vec![batch(limit + 1)]).await {
            let refusal = result.unwrap_err();
            assert!(!refusal.reason().is_transient(), "{refusal}");
            assert!(refusal.message.contains(&limit.to_string()), "{refusal}");
        }
    }

    let streams = cluster.client().list_streams().await.unwrap();
    let message_counts: Vec<_> = streams
        .into_iter()
        .map(|info| info.state.unwrap().messages)
        .collect();
    assert_eq!(message_counts, [2, 1026]);
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_are_served_up_to_their_limit() {
    let files = getrlimit(Resource::Nofile);
    let raised = Rlimit {
        current: files.maximum,
        ..files
    };
    setrlimit(Resource::Nofile, raised).unwrap();
    let _alone = crate::harness::turns::take(true).await;
    let cluster = capped_node().await;
    let connect = async || -> Result<Channel, tonic::Status> {
        let channel = cluster.channel(1);
        StreamServiceClient::new(channel.clone())
            .list_streams(ListStreamsRequest::default())
            .await
            .map(|_| channel)
    };

    // The clients that set the node up may take a moment to be gone.
    let connecting = stream::iter(0..CONNECTIONS)
        .map(|_| eventually("a connection is served", async || connect().await.ok()));
    let mut channels: Vec<_> = connecting.buffer_unordered(64).collect().await;

    let refusal = connect().await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
    assert!(refusal.message().contains("4096 connections"), "{refusal}");
    channels.pop();
    eventually("a connection is served again", async || {
        connect().await.ok()
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn watchers_are_served_up_to_their_limit() {
    let cluster = capped_node().await;
    let channels = [(); 8].map(|()| cluster.channel(1));
    let watch = async |nth: usize| {
        let mut request = tonic::Request::new(WatchCountersRequest {
            filter: "c.>".into(),
            ..Default::default()
        });
        let leader_wait_millis = crate::harness::PATIENCE.as_millis() as u64;
        request.metadata_mut().insert(
            tallystream_proto::LEADER_WAIT_KEY,
            leader_wait_millis.into(),
        );
        CounterServiceClient::new(channels[nth % channels.len()].clone())
            .watch_counters(request)
            .await
    };

    let opened = stream::iter(0..WATCHES).map(&watch).buffer_unordered(64);
    let mut watches: Vec<_> = opened
        .map(|opened| opened.unwrap().into_inner())
        .collect()
        .await;

    let refusal = watch(0).await.unwrap_err();
    assert_eq!(refusal.code(), Code::ResourceExhausted, "{refusal}");
    assert!(refusal.message().contains("4096"), "{refusal}");

    // Every open watch still gets an update.
    cluster.client().counters().add("c.x", 1).await.unwrap();
    for watch in &mut watches {
        while watch.message().await.unwrap().unwrap().counters.is_empty() {}
    }

    watches.pop();
    eventually("a watch is served again", async || watch(0).await.ok()).await;
}
