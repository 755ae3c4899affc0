//! Backups while writes go on, and restores of whole and of damaged files.

use std::{fs, time::Duration};

use futures_util::{StreamExt, stream};
use tallystream_client::{
    AddOptions, Bytes, CounterMode, Purge, Reason, StreamConfig, StreamSource, Write,
    consumer::ConsumerConfig,
};

use crate::harness::{
    Cluster, TINY, Writers, counter_stream, for_each, plain_stream, publish_many, until_value,
    wait_until,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_with_consumers_ids_and_sources() {
    let cluster = Cluster::start(3).await;
    let other = Cluster::start(1).await;
    let client = cluster.client();
    let counters = cluster.client().counters();

    // The stream gets a source, an edited setting, remembered ids and a consumer that has read.
    client.create_stream(counter_stream("UP")).await.unwrap();
    let sources = vec![StreamSource {
        name: "UP".into(),
        ..Default::default()
    }];
    let aggregate = StreamConfig {
        sources,
        ..counter_stream("C")
    };
    client.create_stream(aggregate).await.unwrap();
    cluster
        .command(&["stream", "edit", "C", "--description", "edited"])
        .await
        .unwrap();
    counters.add("up.x", 7).await.unwrap();
    until_value(&counters.in_stream("C"), "up.x", 7).await;

    let ids = || {
        [
            AddOptions::default().msg_id("m"),
            AddOptions::default().txn_id("t"),
        ]
    };
    for options in ids() {
        counters.add_with("c.once", 1, options).await.unwrap();
    }

    let config = ConsumerConfig {
        name: "K".into(),
        ..Default::default()
    };
    let consumer = client.create_consumer("C", config).await.unwrap();
    let deliveries = consumer.fetch(2, Duration::ZERO).await.unwrap();
    deliveries[0].double_ack().await.unwrap();

    let padding = "p".repeat(900);
    for_each(3000, async |nth| {
        counters.add(&format!("c.{nth}.{padding}"), 1).await
    })
    .await;

    // The backup is taken while writers are at work.
    let writers = Writers::start(&[cluster.client()], "c.hot");
    writers.progress(100).await;
    let acknowledged_before = writers.acknowledged();
    let backup = cluster.command(&["backup", "C", "c.backup"]).await.unwrap();
    assert!(backup["bytes"].as_u64() > Some(2 << 20));
    writers.finish().await;
    let second_backup = cluster.command(&["backup", "C", "c.backup"]).await;
    assert!(second_backup.unwrap_err().contains("--force replaces it"));

    let file = cluster.dir.path().join("c.backup").display().to_string();
    let restored = other.command(&["restore", &file]).await.unwrap();
    assert_eq!(restored["replicas_lowered_from"], 3, "{restored}");
    assert_eq!(restored["config"]["description"], "edited", "{restored}");

    let client = other.client();
    let counters = other.client().counters();
    let hot = counters.recount("c.hot").await.unwrap();
    assert!(hot.consistent, "{hot:?}");
    assert!(hot.val >= acknowledged_before.into(), "{hot:?}");
    assert_eq!(hot.val, hot.increments.into(), "{hot:?}");
    assert_eq!(restored["state"]["last_seq"], 3003 + hot.increments);

    // Each id is still known, so a repeat gets the value of its first use.
    for (options, first_value) in ids().into_iter().zip(1..) {
        let repeat = counters.add_with("c.once", 1, options).await.unwrap();
        assert_eq!(repeat.val, first_value.into());
    }

    let restored_consumer = client.consumer("C", "K").await.unwrap();
    let position = restored_consumer.info().await.unwrap();
    assert_eq!(position.ack_floor.unwrap().stream_seq, 1);
    assert_eq!(position.num_ack_pending, 1);

    // The stream remembers what its source had, and so adds only the difference.

    client.create_stream(counter_stream("UP")).await.unwrap();
    counters.add("up.x", 9).await.unwrap();
    until_value(&counters.in_stream("C"), "up.x", 9).await;

    other
        .command(&["stream", "edit", "C", "--description", "again"])
        .await
        .unwrap();
    let refusal = other.command(&["restore", &file]).await.unwrap_err();
    assert!(refusal.contains("stream C exists"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_is_of_one_moment_though_rows_change_and_the_leader_dies() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let config = StreamConfig {
        max_msgs_per_subject: 1,
        ..plain_stream("M")
    };
    let leader = cluster.create_stream(config).await.leader;
    let client = cluster.client_at(&cluster.others(leader));
    let write = |nth: u64| Write {
        subject: format!("m.{}", nth % 300),
        body: vec![nth as u8; 40_000].into(),
        ..Write::default()
    };
    for_each(300, async |nth| client.publish(write(nth)).await).await;

    let mut backup = client.backup("M").await.unwrap();
    let mut chunks = Vec::new();
    while let Some(chunk) = backup.next().await.unwrap() {
        chunks.push(chunk);
        match chunks.len() {
            2 => cluster.kill(leader),
            4 => {
                let purge = Purge::default().filter("m.299");
                client.purge_stream("M", purge).await.unwrap();
            }
            _ => {}
        }
        // Each of these replaces a message that has been read already, or one that has not.
        for nth in [chunks.len(), 290 - chunks.len()] {
            client.publish(write(nth as u64)).await.unwrap();
        }
    }

    let other = Cluster::start(3).await;
    let restored = other.client().restore(stream::iter(chunks), None).await;
    let state = restored.unwrap().info.unwrap().state.unwrap();
    let messages = other
        .client()
        .list_messages("M", ">", 1, 1000)
        .await
        .unwrap();
    let subjects = other
        .client()
        .list_subjects("M", [">"], false)
        .await
        .unwrap();
    assert!(state.last_seq > 300, "{state:?}");
    assert_eq!(messages.len() as u64, state.messages, "{state:?}");

    // The index of subjects agrees with the messages, and each message has its subject's body.
    let mut indexed: Vec<_> = subjects
        .iter()
        .map(|info| (info.last_seq, &info.subject))
        .collect();
    indexed.sort();
    let stored: Vec<_> = messages
        .iter()
        .map(|message| (message.seq, &message.subject))
        .collect();
    assert_eq!(indexed, stored);
    for message in &messages {
        let nth = message.subject[2..].parse().unwrap();
        assert!(message.body == write(nth).body, "{}", message.subject);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_or_abandoned_restore_leaves_nothing_behind() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    client.create_stream(plain_stream("M")).await.unwrap();
    publish_many(&client, "m.x", 100, 30_000).await;
    cluster.command(&["backup", "M", "whole"]).await.unwrap();
    client.delete_stream("M").await.unwrap();

    let whole = fs::read(cluster.dir.path().join("whole")).unwrap();
    let mut flipped = whole.clone();
    flipped[whole.len() - 100] ^= 1;
    let replicas_on_node_2 = async |cluster: &Cluster| {
        let node = cluster.client_at(&[2]).node_info().await.unwrap();
        node.members[1].replicas
    };
    for (file, cause) in [
        (flipped, "is damaged"),
        (whole[..whole.len() - 1].to_vec(), "cut short"),
        ([&whole[..], b"more"].concat(), "is damaged"),
        (vec![b'{'; 100], "not a Tallystream backup"),
        (Vec::new(), "cut short"),
    ] {
        fs::write(cluster.dir.path().join("bad"), file).unwrap();
        let refusal = cluster.command(&["restore", "bad"]).await.unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
        let streams = cluster.client_at(&[2]).list_streams().await.unwrap();
        assert_eq!(streams.len(), 0);
        assert_eq!(replicas_on_node_2(&cluster).await, 0);
    }

    // This restore stalls halfway, and then the node that it goes through dies.
    let first_half = Bytes::copy_from_slice(&whole[..whole.len() / 2]);
    let stalling = stream::iter([first_half]).chain(stream::pending());
    let at_node_1 = cluster.client_at(&[1]);
    let restoring = tokio::spawn(async move { at_node_1.restore(stalling, None).await });
    let has_begun = async || replicas_on_node_2(&cluster).await == 1;
    wait_until("the restore has begun", has_begun).await;

    let missing = client.stream_info("M").await.unwrap_err();
    assert_eq!(missing.reason(), Reason::StreamNotFound);
    let refusal = client.create_stream(plain_stream("M")).await.unwrap_err();
    assert!(refusal.to_string().contains("is being restored"));

    cluster.kill(1);
    restoring.await.unwrap().unwrap_err();
    let is_cleared_away = async || replicas_on_node_2(&cluster).await == 0;
    wait_until("the restore is cleared away", is_cleared_away).await;

    let restored = cluster.command(&["restore", "whole"]).await.unwrap();
    assert_eq!(restored["state"]["messages"], 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_contributor_starts_a_new_portion() {
    let original = Cluster::start(1).await;
    let restored = Cluster::start(3).await;
    let config = StreamConfig {
        counter_mode: CounterMode::PerNode.into(),
        ..counter_stream("P")
    };
    original.create_stream(config).await;
    original.client().counters().add("p.x", 5).await.unwrap();

    let file = original.dir.path().join("p").display().to_string();
    original.command(&["backup", "P", &file]).await.unwrap();
    restored.command(&["restore", &file]).await.unwrap();

    let counters_at = |id| restored.client_at(&[id]).counters();
    counters_at(1).add("p.x", 1).await.unwrap();
    until_value(&counters_at(3), "p.x", 6).await;
    let entry = counters_at(3).get_entry("p.x").await.unwrap();
    assert_eq!(entry.portions.len(), 2);
}
