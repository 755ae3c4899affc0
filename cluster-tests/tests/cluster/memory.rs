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
    let original = cluster.create_stream(in_memory(counter_stream("C"))).await;

    let writers = Writers::start(&[cluster.client()], "c.never-on-a-disk");
    for node in [1, 2, 3, 1] {
        writers.progress(500).await;
        cluster.kill(node);
        writers.progress(500).await;
        cluster.run_all().await;
        until_replaced(&cluster, node).await;
    }

    let total = writers.finish().await;
    let value = cluster
        .client()
        .counters()
        .load("c.never-on-a-disk")
        .await
        .unwrap();
    assert_eq!(value, total);
    cluster.assert_replicas_agree("C").await;

    // The subject is in none of the node's files. The second search shows that `grep` can find what
    // is there.
    let grep = |text| {
        Command::new("grep")
            .args(["-rqa", text])
            .arg(cluster.data_dir(1))
            .status()
            .unwrap()
            .code()
    };
    assert_eq!(grep("never-on-a-disk"), Some(1));
    assert_eq!(grep("tallystream format"), Some(0));

    // With two of its three replicas lost, the stream begins again, empty and with the same
    // settings.
    cluster.kill(1);
    cluster.kill(2);
    cluster.run_all().await;
    let is_new = async || {
        let info = cluster.client().stream_info("C").await.ok()?;
        (info.id != original.id).then_some(info)
    };
    let recreated = eventually("the stream is made again", is_new).await;
    assert_eq!(recreated.config, original.config);

    let value = cluster
        .client()
        .counters()
        .add("c.never-on-a-disk", 1)
        .await
        .unwrap();
    assert_eq!(value, 1.into());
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
    let refusal = eventually("the memory is full", async || {
        client.publish(write.clone()).await.err()
    })
    .await;
    assert_eq!(refusal.reason(), Reason::MemoryFull);
    assert!(client.stream_info("M").await.unwrap().state.unwrap().bytes < 3 << 20);

    publish_many(&client, "f.x", 10, 300_000).await;
    client.purge_stream("M", Purge::default()).await.unwrap();
    eventually("the memory has room again", async || {
        client.publish(write.clone()).await.ok()
    })
    .await;
}
