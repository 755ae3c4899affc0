//! Backups while writes go on, and restores of whole and of damaged files.

use std::{fs, time::Duration};

use futures_util::{StreamExt, stream};
use tallystream_client::{
    AddOptions, Bytes, CounterMode, Purge, Reason, StreamConfig, StreamSource, Write,
    consumer::ConsumerConfig,
};

use crate::harness::{
    Cluster, TINY, Writers, counter_stream, eventually, for_each, plain_stream, publish_many,
    until_value,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_under_load_restores_with_consumers_ids_and_sources() {
    let (cluster, other) = (Cluster::start(3).await, Cluster::start(1).await);
    let (client, counters) = (cluster.client(), cluster.client().counters());
    client.create_stream(counter_stream("UP")).await.unwrap();
    let sources = vec![StreamSource {
        name: "UP".into(),
        ..Default::default()
    }];
    client
        .create_stream(StreamConfig {
            sources,
            ..counter_stream("C")
        })
        .await
        .unwrap();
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
    let consumer = client
        .create_consumer(
            "C",
            ConsumerConfig {
                name: "K".into(),
                ..Default::default()
            },
        )
        .await
        .unwrap();
    consumer.fetch(2, Duration::ZERO).await.unwrap()[0]
        .double_ack()
        .await
        .unwrap();
    let padding = "p".repeat(900);
    for_each(3000, async |nth| {
        counters.add(&format!("c.{nth}.{padding}"), 1).await
    })
    .await;

    let writers = Writers::start(&[cluster.client()], "c.hot");
    writers.progress(100).await;
    let before = writers.acknowledged();
    assert!(
        cluster.command(&["backup", "C", "c.backup"]).await.unwrap()["bytes"].as_u64()
            > Some(2 << 20)
    );
    writers.finish().await;
    assert!(
        cluster
            .command(&["backup", "C", "c.backup"])
            .await
            .unwrap_err()
            .contains("--force replaces it")
    );

    let file = cluster.dir.path().join("c.backup").display().to_string();
    let restored = other.command(&["restore", &file]).await.unwrap();
    assert!(
        restored["replicas_lowered_from"] == 3 && restored["config"]["description"] == "edited",
        "{restored}"
    );
    let (client, counters) = (other.client(), other.client().counters());
    let hot = counters.recount("c.hot").await.unwrap();
    assert!(
        hot.consistent && hot.val >= before.into() && hot.val == hot.increments.into(),
        "{hot:?}"
    );
    assert_eq!(restored["state"]["last_seq"], 3003 + hot.increments);
    for (options, first) in ids().into_iter().zip(1..) {
        assert_eq!(
            counters.add_with("c.once", 1, options).await.unwrap().val,
            first.into()
        );
    }
    let position = client
        .consumer("C", "K")
        .await
        .unwrap()
        .info()
        .await
        .unwrap();
    assert_eq!(
        (
            position.ack_floor.unwrap().stream_seq,
            position.num_ack_pending
        ),
        (1, 1)
    );
    // It remembers what its source had, and so adds only the difference.
    client.create_stream(counter_stream("UP")).await.unwrap();
    counters.add("up.x", 9).await.unwrap();
    until_value(&counters.in_stream("C"), "up.x", 9).await;
    other
        .command(&["stream", "edit", "C", "--description", "again"])
        .await
        .unwrap();
    assert!(
        other
            .command(&["restore", &file])
            .await
            .unwrap_err()
            .contains("stream C exists")
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_is_of_one_moment_though_rows_change_and_the_leader_dies() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let leader = cluster
        .client()
        .create_stream(StreamConfig {
            max_msgs_per_subject: 1,
            ..plain_stream("M")
        })
        .await
        .unwrap()
        .leader;
    let client = cluster.client_at(&cluster.others(leader));
    let write = |nth: u64| Write {
        subject: format!("m.{}", nth % 300),
        body: vec![nth as u8; 40_000].into(),
        ..Write::default()
    };
    for_each(300, async |nth| client.publish(write(nth)).await).await;
    let (mut backup, mut chunks) = (client.backup("M").await.unwrap(), Vec::new());
    while let Some(chunk) = backup.next().await.unwrap() {
        chunks.push(chunk);
        match chunks.len() {
            2 => cluster.kill(leader),
            4 => drop(
                client
                    .purge_stream("M", Purge::default().filter("m.299"))
                    .await
                    .unwrap(),
            ),
            _ => {}
        }
        // Each of these replaces a message that has been read already, or one that has not.
        for nth in [chunks.len(), 290 - chunks.len()] {
            client.publish(write(nth as u64)).await.unwrap();
        }
    }
    let other = Cluster::start(3).await;
    let state = other
        .client()
        .restore(stream::iter(chunks), None)
        .await
        .unwrap()
        .info
        .unwrap()
        .state
        .unwrap();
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
    assert!(
        state.last_seq > 300 && messages.len() as u64 == state.messages,
        "{state:?}"
    );
    let mut newest: Vec<_> = subjects
        .iter()
        .map(|it| (it.last_seq, &it.subject))
        .collect();
    newest.sort();
    assert_eq!(
        newest,
        Vec::from_iter(messages.iter().map(|it| (it.seq, &it.subject)))
    );
    assert!(
        messages
            .iter()
            .all(|it| it.body == write(it.subject[2..].parse().unwrap()).body)
    );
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
    let replicas = async |cluster: &Cluster| {
        cluster.client_at(&[2]).node_info().await.unwrap().members[1].replicas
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
        assert_eq!(
            (
                cluster.client_at(&[2]).list_streams().await.unwrap().len(),
                replicas(&cluster).await
            ),
            (0, 0)
        );
    }

    // The node that it goes through dies halfway.
    let half =
        stream::iter([Bytes::copy_from_slice(&whole[..whole.len() / 2])]).chain(stream::pending());
    let first = cluster.client_at(&[1]);
    let restoring = tokio::spawn(async move { first.restore(half, None).await });
    eventually("it has begun", async || {
        (replicas(&cluster).await == 1).then_some(())
    })
    .await;
    assert_eq!(
        client.stream_info("M").await.unwrap_err().reason(),
        Reason::StreamNotFound
    );
    assert!(
        client
            .create_stream(plain_stream("M"))
            .await
            .unwrap_err()
            .to_string()
            .contains("is being restored")
    );
    cluster.kill(1);
    restoring.await.unwrap().unwrap_err();
    eventually("it is cleared away", async || {
        (replicas(&cluster).await == 0).then_some(())
    })
    .await;
    assert_eq!(
        cluster.command(&["restore", "whole"]).await.unwrap()["state"]["messages"],
        100
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restored_side_starts_a_new_portion() {
    let (one, three) = (Cluster::start(1).await, Cluster::start(3).await);
    one.client()
        .create_stream(StreamConfig {
            counter_mode: CounterMode::PerNode.into(),
            ..counter_stream("P")
        })
        .await
        .unwrap();
    one.client().counters().add("p.x", 5).await.unwrap();
    let file = one.dir.path().join("p").display().to_string();
    one.command(&["backup", "P", &file]).await.unwrap();
    three.command(&["restore", &file]).await.unwrap();
    three
        .client_at(&[1])
        .counters()
        .add("p.x", 1)
        .await
        .unwrap();
    until_value(&three.client_at(&[3]).counters(), "p.x", 6).await;
    assert_eq!(
        three
            .client_at(&[3])
            .counters()
            .get_entry("p.x")
            .await
            .unwrap()
            .portions
            .len(),
        2
    );
}
