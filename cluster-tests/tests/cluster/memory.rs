//! Streams with memory storage: what they survive, and what they do not.

use std::process::Command;

use tallystream_client::{Purge, Reason, Storage, StreamConfig, Write};

use crate::harness::{
    Cluster, TINY, Writers, counter_stream, eventually, plain_stream, publish_many,
};

fn in_memory(config: StreamConfig) -> StreamConfig {
    StreamConfig {
        storage: Storage::Memory.into(),
        ..config
    }
}

/// Waits until the stream has three voters, and the one on `node` has data of its own.
async fn until_replaced(cluster: &Cluster, node: u64) {
    eventually("the replica is back", async || {
        cluster.client_at(&[node]).digest_replica("C").await.ok()
    })
    .await;
    cluster.at_rest(&[1, 2, 3]).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn it_survives_the_loss_of_each_node_in_turn_and_begins_anew_after_that_of_two() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let first = cluster
        .client()
        .create_stream(in_memory(counter_stream("C")))
        .await
        .unwrap();
    let writers = Writers::start(&[cluster.client()], "c.never-on-a-disk");
    for node in [1, 2, 3, 1] {
        writers.progress(500).await;
        cluster.kill(node);
        writers.progress(500).await;
        cluster.run_all().await;
        until_replaced(&cluster, node).await;
    }
    let total = writers.finish().await;
    assert_eq!(
        cluster
            .client()
            .counters()
            .load("c.never-on-a-disk")
            .await
            .unwrap(),
        total
    );
    cluster.assert_replicas_agree("C").await;
    let grep = |text| {
        Command::new("grep")
            .args(["-rqa", text])
            .arg(cluster.data_dir(1))
            .status()
            .unwrap()
            .code()
    };
    assert_eq!(
        [grep("never-on-a-disk"), grep("tallystream format")],
        [Some(1), Some(0)]
    );

    cluster.kill(1);
    cluster.kill(2);
    cluster.run_all().await;
    let is_new = async || {
        cluster
            .client()
            .stream_info("C")
            .await
            .ok()
            .filter(|info| info.id != first.id)
    };
    assert_eq!(
        eventually("it is made again", is_new).await.config,
        first.config
    );
    assert_eq!(
        cluster
            .client()
            .counters()
            .add("c.never-on-a-disk", 1)
            .await
            .unwrap(),
        1.into()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn full_memory_refuses_only_its_own_streams_until_a_purge() {
    let cluster = Cluster::start_with(3, &["--memory-storage", "2MiB"]).await;
    let client = cluster.client();
    client
        .create_stream(in_memory(plain_stream("M")))
        .await
        .unwrap();
    client.create_stream(plain_stream("F")).await.unwrap();
    let write = Write {
        subject: "m.x".into(),
        body: vec![1; 300_000].into(),
        ..Write::default()
    };
    let refusal = eventually("it is full", async || {
        client.publish(write.clone()).await.err()
    })
    .await;
    assert_eq!(refusal.reason(), Reason::MemoryFull);
    assert!(client.stream_info("M").await.unwrap().state.unwrap().bytes < 3 << 20);
    publish_many(&client, "f.x", 10, 300_000).await;
    client.purge_stream("M", Purge::default()).await.unwrap();
    eventually("it has room again", async || {
        client.publish(write.clone()).await.ok()
    })
    .await;
}
