//! The released binary and this one, in one cluster and across links. `scripts/check-upgrade`
//! builds the released one, and names it in `TALLY_RELEASED`.

use std::{fs, path::PathBuf};

use serde_json::{Value, json};
use tallystream_client::{AddOptions, CounterMode, StreamConfig, StreamSource, kv::BucketConfig};

use crate::{
    harness::{
        Cluster, TINY, Writers, counter_stream, eventually, first_line, isolated, tally,
        until_value,
    },
    levels::{assert_command_line_is_refused, assert_level_2_is_refused},
};

/// The path of the released binary.
fn released() -> PathBuf {
    std::env::var_os("TALLY_RELEASED")
        .expect("scripts/check-upgrade sets TALLY_RELEASED")
        .into()
}

#[derive(Clone, Copy, PartialEq)]
enum Build {
    Released,
    Present,
}

/// Chooses the build that a node runs from its next start on.
fn install(cluster: &mut Cluster, id: u64, build: Build) {
    match build {
        Build::Released => cluster.programs.insert(id, released()),
        Build::Present => cluster.programs.remove(&id),
    };
}

/// Starts one founder for each of `builds`.
async fn start(builds: &[Build], spares: u64, flags: &[&str]) -> Cluster {
    let mut cluster = Cluster::planned_with_spares(builds.len() as u64, spares, flags).await;
    for (id, build) in (1..).zip(builds) {
        install(&mut cluster, id, *build);
    }

    cluster.run_all().await;
    cluster
}

/// Runs a command with the released command line.
async fn released_command(cluster: &Cluster, arguments: &[&str]) -> Result<Value, String> {
    cluster
        .command_at(isolated(released()), &[1, 2, 3], arguments)
        .await
}

/// A cluster of three under retrying writers, and the increments with ids that it has been sent
/// beside theirs.
struct Load {
    cluster: Cluster,
    writers: Writers,
    /// How many increments have been sent with each kind of id.
    ids: u64,
}

impl Load {
    async fn restart_on(&mut self, id: u64, build: Build) {
        self.cluster.terminate(id).await;
        install(&mut self.cluster, id, build);
        self.cluster.run_all().await;
        self.cluster.until_connected(&[1, 2, 3]).await;
        self.lead_and_count(id).await;
    }

    /// Makes the node lead, and checks there that every id so far is still known, whichever build
    /// has stored it.
    async fn lead_and_count(&mut self, id: u64) {
        let client = self.cluster.client_from(id);
        client.step_down("C", Some(id)).await.unwrap();

        self.ids += 1;
        for nth in 1..=self.ids {
            let by_id = AddOptions::default().msg_id(nth.to_string());
            let by_txn = AddOptions::default().txn_id(nth.to_string());
            for (subject, options) in [("c.ids", by_id), ("c.txns", by_txn)] {
                let added = client
                    .counters()
                    .add_with(subject, 1, options)
                    .await
                    .unwrap();
                assert_eq!(added.val, nth.into());
                assert_eq!(added.duplicate, nth < self.ids);
                assert!(!added.mismatch);
            }
        }
        let headers = [
            ("Nats-Incr", "1"),
            ("Nats-Msg-Id", &format!("nats-{}", self.ids)),
        ];
        let ack = self
            .cluster
            .wire(id)
            .await
            .request("c.nats", &headers, "")
            .await
            .json();
        assert_eq!(ack["val"], self.ids.to_string(), "{ack}");
        self.writers.progress(500).await;
    }

    fn assert_formats(&self, format: u32) {
        for id in 1..=3 {
            assert_eq!(
                self.cluster.format_line(id),
                format!("tallystream format {format}")
            );
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_is_upgraded_rolled_back_and_upgraded_for_good_under_load() {
    let cluster = start(&[Build::Released; 3], 1, &TINY).await;
    let client = cluster.client();
    let hour = 3600 * 1_000_000_000;
    let config = StreamConfig {
        duplicate_window: hour,
        txn_history: -1,
        ..counter_stream("C")
    };
    client.create_stream(config).await.unwrap();
    let bucket = client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("written", "by the release").await.unwrap();

    let writers = Writers::start(&[1, 2, 3].map(|id| cluster.client_from(id)), "c.hot");
    let mut load = Load {
        cluster,
        writers,
        ids: 0,
    };
    load.lead_and_count(1).await;

    eprintln!("A new feature is refused at every node while one old node is left.");
    for id in [1, 2] {
        load.restart_on(id, Build::Present).await;
    }

    for id in [1, 2] {
        assert_level_2_is_refused(&load.cluster, id, "C").await;
    }

    assert_command_line_is_refused(&load.cluster, 3, "C").await;
    let at_old_node = load
        .cluster
        .wire(3)
        .await
        .try_api("STREAM.CREATE.STRICT", json!({ "strict_ids": true }))
        .await;
    let description = at_old_node["error"]["description"].as_str().unwrap();
    assert!(description.contains("strict_ids"), "{at_old_node}");

    for id in 1..=3 {
        let refusal = load
            .cluster
            .command_at(tally(), &[id], &["cluster", "upgrade"])
            .await
            .unwrap_err();
        assert!(
            refusal.contains("node 3 runs 0.1.0, which supports level 1"),
            "{refusal}"
        );
    }

    let status = load.cluster.command(&["cluster", "status"]).await.unwrap();
    let levels = Value::from_iter((0..3).map(|place| status["nodes"][place]["level"].clone()));
    assert_eq!(status["level"], json!(1));
    assert_eq!(levels, json!([2, 2, 1]));
    assert_eq!(status["nodes"][2]["version"], json!("0.1.0"));

    eprintln!("Each build fills a wiped node of the other from a snapshot.");
    for (wiped, leader) in [(3, 1), (2, 3)] {
        load.lead_and_count(leader).await;
        load.cluster.kill(wiped);
        load.cluster.until_left_behind(wiped).await;
        fs::remove_dir_all(load.cluster.data_dir(wiped)).unwrap();
        load.cluster.run_all().await;
        load.cluster.at_rest(&[1, 2, 3]).await;
        load.cluster.until_snapshot_received(wiped, "C").await;
        load.lead_and_count(wiped).await;
    }

    eprintln!("Until `cluster upgrade`, every node can go back.");
    load.restart_on(3, Build::Present).await;
    bucket.put("written", "by the new build").await.unwrap();
    load.cluster
        .command(&["stream", "add", "D", "--counter", "--dupe-window", "2m"])
        .await
        .unwrap();
    load.cluster
        .command(&["backup", "C", "level-1.backup"])
        .await
        .unwrap();
    assert_eq!(
        first_line(&load.cluster.dir.path().join("level-1.backup")),
        "tallystream backup 1"
    );

    load.assert_formats(1);
    for id in 1..=3 {
        load.restart_on(id, Build::Released).await;
    }

    let entry = bucket.get("written").await.unwrap();
    assert_eq!(entry.value, "by the new build");

    eprintln!("A rolling upgrade, and then `cluster upgrade`.");
    for id in 1..=3 {
        load.restart_on(id, Build::Present).await;
    }

    let output = load.cluster.command(&["cluster", "upgrade"]).await.unwrap();
    assert_eq!(output, json!({ "level": 2, "previous_level": 1 }));
    load.assert_formats(2);
    load.cluster
        .command(&["stream", "edit", "C", "--strict-ids"])
        .await
        .unwrap();
    load.lead_and_count(1).await;

    eprintln!("An edit by the released command line keeps the new settings.");
    released_command(
        &load.cluster,
        &["stream", "edit", "C", "--description", "edited by 0.1"],
    )
    .await
    .unwrap();
    let config = client.stream_info("C").await.unwrap().config.unwrap();
    assert_eq!(config.description, "edited by 0.1");
    assert_eq!(config.strict_ids, Some(true));

    let refusal = released_command(
        &load.cluster,
        &[
            "counter",
            "incr",
            "c.ids",
            "9",
            "--msg-id",
            &load.ids.to_string(),
        ],
    )
    .await;
    assert!(
        refusal
            .unwrap_err()
            .contains("first used for another write")
    );

    eprintln!(
        "The old binary is refused: on its old directory, on an empty one, and as a new node."
    );
    load.cluster.terminate(3).await;
    install(&mut load.cluster, 3, Build::Released);
    load.cluster.run(3);
    let message = load.cluster.failure_of(3).await;
    assert!(message.contains("has format 2, and this build reads up to 1"));

    fs::remove_dir_all(load.cluster.data_dir(3)).unwrap();
    load.cluster.run(3);
    load.cluster
        .until_logged(3, "supports level 1, and the cluster has level 2")
        .await;
    load.cluster.kill(3);
    install(&mut load.cluster, 3, Build::Present);
    load.cluster.run_all().await;

    install(&mut load.cluster, 4, Build::Released);
    load.cluster.run(4);
    let refusal = load
        .cluster
        .command(&["cluster", "add", "4", &load.cluster.peer_address(4)])
        .await
        .unwrap_err();
    assert!(
        refusal.contains("supports level 1, and the cluster has level 2"),
        "{refusal}"
    );

    load.cluster.at_rest(&[1, 2, 3]).await;
    load.lead_and_count(3).await;
    load.assert_formats(2);

    let Load {
        cluster, writers, ..
    } = load;
    let total = writers.finish().await;
    assert_eq!(client.counters().load("c.hot").await.unwrap(), total);
    assert!(client.counters().recount("c.hot").await.unwrap().consistent);

    cluster.assert_replicas_agree("C").await;
    eprintln!("The total is exact: {total}.");
}

#[tokio::test(flavor = "multi_thread")]
async fn founders_of_both_builds_begin_at_level_1() {
    // The first node records the cluster, so it is tried with either build.
    for builds in [
        [Build::Present, Build::Present, Build::Released],
        [Build::Released, Build::Present, Build::Present],
    ] {
        let cluster = start(&builds, 0, &[]).await;
        assert!(
            cluster
                .ids()
                .all(|id| cluster.format_line(id) == "tallystream format 1")
        );

        cluster.create_stream(counter_stream("C")).await;
        assert_level_2_is_refused(&cluster, 2, "C").await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn links_between_the_releases_work_in_both_directions() {
    let old = start(&[Build::Released], 0, &["--cluster-name", "old"]).await;
    let new = start(&[Build::Present], 0, &["--cluster-name", "new"]).await;
    let _proxies = (
        old.link_to("other", &new).await,
        new.link_to("other", &old).await,
    );
    let source = |name: &str| StreamSource {
        name: name.into(),
        link: "other".into(),
        ..StreamSource::default()
    };
    for (cluster, amount) in [(&old, 1), (&new, 10)] {
        let client = cluster.client();
        let sites = vec!["other".into()];
        let shared = StreamConfig {
            counter_mode: CounterMode::MultiSite.into(),
            sites,
            ..counter_stream("SHARED")
        };
        let total = StreamConfig {
            sources: vec![source("OWN")],
            ..counter_stream("TOTAL")
        };
        let local = StreamConfig {
            strict_ids: (amount == 10).then_some(true),
            ..counter_stream("OWN")
        };
        for config in [local, shared, total] {
            client.create_stream(config).await.unwrap();
        }

        client
            .create_bucket(BucketConfig::named("B"))
            .await
            .unwrap()
            .put("k", amount.to_string())
            .await
            .unwrap();
        let mirror = StreamConfig {
            name: "COPY".into(),
            mirror: Some(source("KV_B")),
            ..StreamConfig::default()
        };
        client.create_stream(mirror).await.unwrap();

        for (subject, id) in [("own.x", "a"), ("own.x", "b"), ("shared.x", "c")] {
            let options = AddOptions::default()
                .msg_id(id)
                .txn_id(format!("{id}{amount}"));
            client
                .counters()
                .add_with(subject, amount, options)
                .await
                .unwrap();
        }
    }

    for (cluster, other_amount) in [(&old, 10), (&new, 1)] {
        let client = cluster.client();
        until_value(&client.counters(), "shared.x", 11).await;
        until_value(
            &client.counters().in_stream("TOTAL"),
            "own.x",
            2 * other_amount,
        )
        .await;
        let is_copied = async || client.get_message("COPY", 1).await.ok();
        let copied = eventually("the key is mirrored", is_copied).await;
        assert_eq!(copied.body, other_amount.to_string());
    }

    // Each cluster's aggregate also follows a source that is restored at the other.
    for (cluster, follower, amount) in [(&old, &new, 1), (&new, &old, 10)] {
        for arguments in [
            &["backup", "OWN", "own.backup"][..],
            &["stream", "rm", "OWN"],
            &["restore", "own.backup"],
        ] {
            cluster.command(arguments).await.unwrap();
        }
        cluster
            .client()
            .counters()
            .add("own.x", 1000)
            .await
            .unwrap();
        until_value(
            &follower.client().counters().in_stream("TOTAL"),
            "own.x",
            1000 + 2 * amount,
        )
        .await;
    }
}
