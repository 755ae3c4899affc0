//! The cluster's level, beginning from a data directory of level 1. `upgrade.rs` has the tests that
//! need the old binary.

use std::{fs, path::Path, process::Command};

use serde_json::json;
use tallystream_client::{AddOptions, Reason, StreamConfig};
use tallystream_proto::v1::{
    ChangeHoldRequest, CreateStreamRequest, DryRunRequest, Error, ImportCountersRequest,
    IncrementAtomicRequest, IncrementRequest, PublishBatchesRequest, SetCounterRequest,
    SumCountersRequest, UpdateStreamRequest, Write, counter_service_client::CounterServiceClient,
    hold_service_client::HoldServiceClient, message_service_client::MessageServiceClient,
    stream_service_client::StreamServiceClient,
};

use crate::harness::{Cluster, counter_stream, first_line, tally};

/// One node, which runs on the directory that the first release has left, and two spares.
async fn at_level_1() -> Cluster {
    let mut cluster = Cluster::planned_with_spares(1, 2, &[]).await;
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("released/1/data.tar.gz");
    fs::create_dir_all(cluster.data_dir(1)).unwrap();
    let unpacked = Command::new("tar")
        .arg("-xzf")
        .arg(archive)
        .arg("-C")
        .arg(cluster.data_dir(1))
        .status()
        .unwrap();
    assert!(unpacked.success());

    cluster.run_all().await;
    cluster
}

/// Checks that no front end of the node `id` takes anything of level 2, for a new stream or for the
/// stream `existing`.
pub async fn assert_level_2_is_refused(cluster: &Cluster, id: u64, existing: &str) {
    let strict = |name| {
        Some(StreamConfig {
            strict_ids: Some(true),
            ..counter_stream(name)
        })
    };

    let mut grpc = StreamServiceClient::new(cluster.channel(id));
    let request = CreateStreamRequest {
        config: strict("STRICT"),
    };
    let created = grpc.create_stream(request).await.unwrap_err();
    let request = UpdateStreamRequest {
        config: strict(existing),
    };
    let updated = grpc.update_stream(request).await.unwrap_err();
    for status in [created, updated] {
        assert_eq!(
            Error::from_status(&status).unwrap().reason(),
            Reason::UpgradeRequired
        );
    }

    let mut wire = cluster.wire(id).await;
    let partitions = json!({ "src": "*", "dest": "{{partition(2,1)}}" });
    for (call, request) in [
        (
            "STREAM.CREATE.STRICT".to_owned(),
            json!({ "strict_ids": true }),
        ),
        (
            "STREAM.CREATE.TTL".to_owned(),
            json!({ "allow_msg_ttl": true }),
        ),
        (
            "STREAM.CREATE.PARTS".to_owned(),
            json!({ "subject_transform": partitions }),
        ),
        (
            format!("CONSUMER.CREATE.{existing}"),
            json!({ "config": { "backoff": [1] } }),
        ),
        (format!("CONSUMER.PAUSE.{existing}.ANY"), json!({})),
    ] {
        let refusal = wire.try_api(&call, request).await;
        let description = refusal["error"]["description"].to_string();
        assert!(
            description.contains("tally cluster upgrade"),
            "{call}: {refusal}"
        );
    }
    assert_command_line_is_refused(cluster, id, existing).await;
    assert_metering_is_refused(cluster, id, existing).await;
}

/// Checks that the node `id` takes no limit and no hold over gRPC or NATS, whichever release leads
/// the stream `existing`.
async fn assert_metering_is_refused(cluster: &Cluster, id: u64, existing: &str) {
    let subject = format!("{}.metered", existing.to_lowercase());
    let increment = IncrementRequest {
        subject: subject.clone(),
        amount: "1".into(),
        rates: vec!["1/1s".into()],
        ..Default::default()
    };
    let increments = vec![increment.clone()];
    let atomic = IncrementAtomicRequest {
        increments: increments.clone(),
        ..Default::default()
    };
    let dry_run = DryRunRequest {
        increments,
        ..Default::default()
    };
    let change = ChangeHoldRequest {
        stream: existing.into(),
        ..Default::default()
    };

    let mut counters = CounterServiceClient::new(cluster.channel(id));
    let mut holds = HoldServiceClient::new(cluster.channel(id));
    for status in [
        counters.increment(increment.clone()).await.unwrap_err(),
        counters.increment_atomic(atomic).await.unwrap_err(),
        counters.dry_run(dry_run).await.unwrap_err(),
        holds.change_hold(change).await.unwrap_err(),
        counters
            .sum_counters(SumCountersRequest::default())
            .await
            .unwrap_err(),
        counters
            .set_counter(SetCounterRequest::default())
            .await
            .unwrap_err(),
        counters
            .import_counters(ImportCountersRequest::default())
            .await
            .unwrap_err(),
    ] {
        assert_eq!(
            Error::from_status(&status).unwrap().reason(),
            Reason::UpgradeRequired
        );
    }

    // In a batch, only the write with the rate is refused for its level.
    let plain = Write {
        subject: "covered.by.no.stream".into(),
        ..Write::default()
    };
    let batch = PublishBatchesRequest {
        writes: vec![plain, increment.into()],
        ..Default::default()
    };
    let mut messages = MessageServiceClient::new(cluster.channel(id));
    let responses = messages
        .publish_batches(futures_util::stream::iter([batch]))
        .await;
    let response = responses
        .unwrap()
        .into_inner()
        .message()
        .await
        .unwrap()
        .unwrap();
    let reasons = response
        .results
        .into_iter()
        .map(|result| result.into_result().unwrap_err().reason());
    assert_eq!(
        Vec::from_iter(reasons),
        [Reason::NoStreamForSubject, Reason::UpgradeRequired]
    );

    let headers = [("Nats-Incr", "1"), ("Tally-Time", "2020-01-01T00:00:00Z")];
    let refusal = cluster.wire(id).await.request(&subject, &headers, "").await;
    assert!(
        refusal.text().contains("tally cluster upgrade"),
        "{}",
        refusal.text()
    );
}

/// The part of [`assert_level_2_is_refused`] that uses the command line.
pub async fn assert_command_line_is_refused(cluster: &Cluster, id: u64, existing: &str) {
    let counter = format!("{}.metered", existing.to_lowercase());
    for line in [
        "stream add STRICT --strict-ids".to_owned(),
        format!("stream edit {existing} --strict-ids"),
        format!("stream edit {existing} --window day"),
        format!("counter incr {counter} --rate 1/1s"),
        format!("counter incr {counter} --dry-run"),
        format!("counter batch {counter}=1 --limit 1/day"),
        format!("hold add h {counter}=1 --ttl 1m"),
        format!("hold release {existing} h"),
        format!("counter sum {counter}"),
        format!("counter export {counter}"),
        format!("counter get {counter} --at 2020-01-01"),
        format!("counter set {counter} 1"),
        format!("stream close {existing} --before 2020-01-01"),
        "stream add PACKED --compression s2".to_owned(),
        format!("stream edit {existing} --sealed"),
        format!("stream info {existing} --deleted-details"),
        format!("stream redrive {existing}"),
        format!("stream forget-follower {existing} F"),
        format!("consumer add {existing} LATER --backoff 1s"),
        format!("consumer add {existing} LATER --dead-letter failed"),
    ] {
        let refusal = cluster
            .command_at(tally(), &[id], &Vec::from_iter(line.split(' ')))
            .await
            .unwrap_err();
        let error = &serde_json::from_str::<serde_json::Value>(&refusal).unwrap()["error"];
        assert_eq!(error["reason"], "UPGRADE_REQUIRED", "{line}");
        assert!(error["hint"].to_string().contains("tally cluster upgrade"));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_stays_at_level_1_until_all_of_its_nodes_have_pledged_to_level_2() {
    let mut cluster = at_level_1().await;
    for id in [2, 3] {
        cluster.add_spare(id).await;
    }

    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    let add = async |amount, id| {
        client
            .counters()
            .add_with("c.x", amount, AddOptions::default().msg_id(id))
            .await
    };
    add(1, "before").await.unwrap();
    for id in cluster.ids() {
        assert_level_2_is_refused(&cluster, id, "C").await;
        assert_eq!(cluster.metric(id, "tally_cluster_level").await, Some(1));
    }

    // The upgrade is refused while a member is offline, and no node changes its format.
    cluster.kill(3);
    cluster.until_missed(1, 3).await;
    let refusal = cluster.client_at(&[1]).upgrade_cluster().await.unwrap_err();
    assert!(
        refusal.to_string().contains("node 3 is offline"),
        "{refusal}"
    );
    assert!(
        cluster
            .ids()
            .all(|id| cluster.format_line(id) == "tallystream format 1")
    );

    // With all members online it succeeds, and a second one changes nothing.
    cluster.run(3);
    cluster.until_connected(&[1, 2, 3]).await;
    let output = cluster.command(&["cluster", "upgrade"]).await.unwrap();
    assert_eq!(output, json!({ "level": 2, "previous_level": 1 }));
    assert!(
        cluster
            .ids()
            .all(|id| cluster.format_line(id) == "tallystream format 2")
    );

    let output = cluster.command(&["cluster", "upgrade"]).await.unwrap();
    assert_eq!(output, json!({ "level": 2, "previous_level": 2 }));

    // Only an id that was stored at level 2 can be found to be reused for another write.
    cluster
        .command(&["stream", "edit", "C", "--strict-ids"])
        .await
        .unwrap();
    add(1, "after").await.unwrap();
    cluster.kill_all();
    for id in cluster.ids() {
        cluster.run(id);
    }

    let repeat = add(9, "before").await.unwrap();
    assert!(repeat.duplicate);
    assert!(!repeat.mismatch);
    let error = add(9, "after").await.unwrap_err();
    assert_eq!(error.reason(), Reason::IdReused);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_new_cluster_has_the_latest_level_and_shows_it() {
    let mut cluster = Cluster::start(3).await;

    // The level also reaches a node that has lost its disk.
    cluster.kill(2);
    fs::remove_dir_all(cluster.data_dir(2)).unwrap();
    cluster.run_all().await;
    cluster.until_connected(&[1, 2, 3]).await;

    let version = env!("CARGO_PKG_VERSION");
    for id in cluster.ids() {
        let status = cluster
            .command_at(tally(), &[id], &["cluster", "status"])
            .await
            .unwrap();
        let nodes = status["nodes"].as_array().unwrap();
        assert_eq!(status["level"], 2, "{status}");
        assert!(
            nodes
                .iter()
                .all(|node| node["version"] == version && node["level"] == 2),
            "{status}"
        );

        for series in [
            "tally_cluster_level",
            "tally_node_level",
            &format!("tally_member_level{{member=\"3\",version=\"{version}\"}}"),
        ] {
            assert_eq!(cluster.metric(id, series).await, Some(2), "{series}");
        }
        assert_eq!(cluster.format_line(id), "tallystream format 2");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_says_which_level_it_needs_and_a_lower_cluster_refuses_it() {
    let old = at_level_1().await;
    let new = Cluster::start(1).await;
    let file = |name: &str| new.dir.path().join(name).display().to_string();
    let client = new.client();
    client.create_stream(counter_stream("EMPTY")).await.unwrap();
    let config = StreamConfig {
        strict_ids: Some(true),
        ..counter_stream("STRICT")
    };
    client.create_stream(config).await.unwrap();
    client.create_stream(counter_stream("IDS")).await.unwrap();
    let with_id = || AddOptions::default().msg_id("m");
    client
        .counters()
        .add_with("ids.x", 1, with_id())
        .await
        .unwrap();

    for (name, level) in [("EMPTY", 1), ("STRICT", 2), ("IDS", 2)] {
        new.command(&["backup", name, &file(name)]).await.unwrap();
        assert_eq!(
            first_line(file(name).as_ref()),
            format!("tallystream backup {level}")
        );

        let restored = old.command(&["restore", &file(name)]).await;
        if level == 2 {
            assert!(restored.unwrap_err().contains("UPGRADE_REQUIRED"));
        } else {
            restored.unwrap();
        }
    }

    old.command(&["backup", "EMPTY", &file("again")])
        .await
        .unwrap();
    assert_eq!(first_line(file("again").as_ref()), "tallystream backup 1");

    // Once it is upgraded, the old cluster takes the backups of level 2.
    old.command(&["cluster", "upgrade"]).await.unwrap();
    let output = old.command(&["restore", &file("STRICT")]).await.unwrap();
    assert_eq!(output["config"]["strict_ids"], true);

    old.command(&["restore", &file("IDS")]).await.unwrap();
    let added = old
        .client()
        .counters()
        .add_with("ids.x", 2, with_id())
        .await
        .unwrap();
    assert!(added.mismatch);
}
