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

pub const MEMORY_CAP: u64 = 2 << 30;
const CONNECTIONS: usize = 4096;
const WATCHES: usize = 4096;

async fn capped_node() -> Cluster {
    let cluster = Cluster::start(1).await;
    cluster.cap_memory(1, MEMORY_CAP);
    for config in [counter_stream("C"), plain_stream("M")] {
        cluster.client().create_stream(config).await.unwrap();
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
        assert_eq!(
            pipeline(&cluster, 1, vec![batch(limit)])
                .await
                .into_iter()
                .find_map(Result::err),
            None
        );
        for result in pipeline(&cluster, 1, vec![batch(limit + 1)]).await {
            let refusal = result.unwrap_err();
            assert!(
                !refusal.reason().is_transient() && refusal.message.contains(&limit.to_string()),
                "{refusal}"
            );
        }
    }
    let stored = cluster
        .client()
        .list_streams()
        .await
        .unwrap()
        .into_iter()
        .map(|info| info.state.unwrap().messages);
    assert_eq!(stored.collect::<Vec<_>>(), [2, 1026]);
}

#[tokio::test(flavor = "multi_thread")]
async fn connections_are_served_up_to_their_limit() {
    let files = getrlimit(Resource::Nofile);
    setrlimit(
        Resource::Nofile,
        Rlimit {
            current: files.maximum,
            ..files
        },
    )
    .unwrap();
    let _alone = crate::harness::turns::take(true).await;
    let cluster = capped_node().await;
    let served = async || -> Result<Channel, tonic::Status> {
        let channel = cluster.channel(1);
        StreamServiceClient::new(channel.clone())
            .list_streams(ListStreamsRequest::default())
            .await
            .map(|_| channel)
    };
    // The clients that set the node up may take a moment to be gone.
    let connecting = stream::iter(0..CONNECTIONS)
        .map(|_| eventually("it is served", async || served().await.ok()));
    let mut channels: Vec<_> = connecting.buffer_unordered(64).collect().await;
    let refusal = served().await.unwrap_err();
    assert!(
        refusal.code() == Code::ResourceExhausted && refusal.message().contains("4096 connections"),
        "{refusal}"
    );
    channels.pop();
    eventually("a seat is free again", async || served().await.ok()).await;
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
        request.metadata_mut().insert(
            tallystream_proto::LEADER_WAIT_KEY,
            (crate::harness::PATIENCE.as_millis() as u64).into(),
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
    assert!(
        refusal.code() == Code::ResourceExhausted && refusal.message().contains("4096"),
        "{refusal}"
    );
    cluster.client().counters().add("c.x", 1).await.unwrap();
    for watch in &mut watches {
        while watch.message().await.unwrap().unwrap().counters.is_empty() {}
    }
    watches.pop();
    eventually("a place is free again", async || watch(0).await.ok()).await;
}
