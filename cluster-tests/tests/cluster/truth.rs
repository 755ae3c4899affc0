//! Inputs that could be miscounted, dropped or misreported without a word, as each front end meets
//! them.

use std::fs::{self, File};

use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
use serde_json::{Value, json};
use tallystream_client::{AddOptions, Reason, StreamConfig};
use tallystream_proto::v1::{
    Error, IncrementAtomicRequest, IncrementRequest, OpenProducerRequest, Producer,
    counter_service_client::CounterServiceClient, message_service_client::MessageServiceClient,
};

use crate::{
    cli::{command, fails, json, run, text},
    harness::{Cluster, counter_stream, plain_stream, publish_many, until_value},
};

/// One second, in nanoseconds.
const SECOND: u64 = 1_000_000_000;

fn increment(subject: &str, amount: &str) -> IncrementRequest {
    IncrementRequest {
        subject: subject.into(),
        amount: amount.into(),
        ..IncrementRequest::default()
    }
}

fn reason_in(status: tonic::Status) -> Reason {
    Error::from_status(&status).unwrap().reason()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_reused_id_shows_in_every_front_end() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    let follower = cluster.others(cluster.leader("C").await)[0];
    let server = &cluster.address(follower);
    text(server, "counter incr c.a 5 --msg-id m --txn t").await;

    let expected =
        json!({ "stream": "C", "seq": 1, "val": "5", "duplicate": true, "mismatch": true });
    for line in [
        "counter incr c.b 7 --msg-id m",
        "counter incr c.a 7 --txn t",
        "pub c.b -H Nats-Incr:5 -H Nats-Msg-Id:m",
    ] {
        let ran = run(command(server, &format!("--json {line}"))).await;
        assert_eq!(serde_json::from_str::<Value>(&ran.out).unwrap(), expected);
        assert_eq!(ran.status, Some(0), "{}", ran.err);
        assert!(
            ran.err.starts_with(r#"{"warning":"the id was first used"#),
            "{}",
            ran.err
        );
    }

    let through_nats = cluster
        .wire(follower)
        .await
        .request("c.b", &[("Nats-Incr", "7"), ("Nats-Msg-Id", "m")], "")
        .await;
    assert_eq!(through_nats.json(), expected);

    let added = client
        .counters()
        .add_with("c.b", 7, AddOptions::default().msg_id("m"))
        .await
        .unwrap();
    assert!(added.mismatch);

    let info = client.stream_info("C").await.unwrap();
    assert_eq!(info.state.unwrap().messages, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn strict_ids_holds_at_every_node_and_front_end() {
    let cluster = Cluster::start(3).await;
    let server = &cluster.address(1);
    text(server, "stream add C --subjects c.> --counter --strict-ids").await;
    text(server, "counter incr c.a 5 --msg-id m").await;
    for id in cluster.ids() {
        let mut grpc = CounterServiceClient::new(cluster.channel(id));
        let status = grpc.increment(increment("c.a", "1")).await.unwrap_err();
        assert_eq!(reason_in(status), Reason::IdRequired);

        let reused = IncrementRequest {
            msg_id: "m".into(),
            ..increment("c.a", "6")
        };
        let status = grpc.increment(reused).await.unwrap_err();
        assert_eq!(reason_in(status), Reason::IdReused);

        let refusal = cluster
            .wire(id)
            .await
            .request("c.a", &[("Nats-Incr", "1")], "")
            .await
            .json();
        let description = refusal["error"]["description"].as_str().unwrap();
        assert!(description.contains("strict_ids"), "{refusal}");

        fails(
            &cluster.address(id),
            "--json counter incr c.b 5 --msg-id m",
            "ID_REUSED",
        )
        .await;
    }

    // The Rust client needs no id, because it writes under a producer.
    let client = cluster.client();
    assert_eq!(client.counters().add("c.a", 1).await.unwrap(), 6.into());

    // An update by a client that does not know the setting keeps it.
    let updated = client.update_stream(counter_stream("C")).await.unwrap();
    assert_eq!(updated.config.unwrap().strict_ids, Some(true));
    let output = json(server, "stream edit C --strict-ids=false").await;
    assert_eq!(output["config"].get("strict_ids"), None);

    CounterServiceClient::new(cluster.channel(1))
        .increment(increment("c.a", "1"))
        .await
        .unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_producer_without_sequences_gets_an_error_and_not_the_first_ack() {
    let cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    let open = OpenProducerRequest {
        stream: "C".into(),
        ..OpenProducerRequest::default()
    };
    let opened = MessageServiceClient::new(cluster.channel(1))
        .open_producer(open)
        .await
        .unwrap()
        .into_inner();
    let producer = Some(Producer {
        stream_id: opened.stream_id,
        id: opened.id,
        ..Producer::default()
    });

    let mut grpc = CounterServiceClient::new(cluster.channel(1));
    let request = IncrementRequest {
        producer,
        ..increment("c.a", "5")
    };
    grpc.increment(request).await.unwrap();
    let second = IncrementRequest {
        producer,
        ..increment("c.b", "7")
    };
    let status = grpc.increment(second.clone()).await.unwrap_err();
    assert_eq!(reason_in(status), Reason::BadRequest);

    let batch = IncrementAtomicRequest {
        increments: vec![second],
        ..IncrementAtomicRequest::default()
    };
    let status = grpc.increment_atomic(batch).await.unwrap_err();
    assert_eq!(reason_in(status), Reason::BadRequest);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_chosen_window_is_never_shortened_and_a_default_one_follows_max_age() {
    let cluster = Cluster::start(1).await;
    let server = &cluster.address(1);
    let window_seconds = async |line: &str| {
        let info = json(server, line).await;
        info["config"]["duplicate_window"].as_u64().unwrap() / SECOND
    };

    // The window of SAME counts as chosen, although it equals the default.
    for (name, chosen, seconds) in [("WEEK", "7d", 7 * 24 * 3600), ("SAME", "2m", 120)] {
        text(
            server,
            &format!("stream add {name} --counter --dupe-window {chosen}"),
        )
        .await;
        fails(
            server,
            &format!("stream edit {name} --max-age 2s"),
            "Give a shorter --dupe-window too",
        )
        .await;
        assert_eq!(
            window_seconds(&format!("stream edit {name} --max-age 0")).await,
            seconds
        );
    }

    text(server, "stream add SAME --counter").await;

    text(server, "stream add USUAL --counter").await;
    assert_eq!(
        window_seconds("stream edit USUAL --description edited").await,
        120
    );
    assert_eq!(window_seconds("stream edit USUAL --max-age 2s").await, 2);
    assert_eq!(window_seconds("stream edit USUAL --max-age 0").await, 120);
    assert_eq!(
        window_seconds("stream edit USUAL --dupe-window 2m").await,
        120
    );

    fails(
        server,
        "stream edit USUAL --max-age 2s",
        "duplicate_window cannot exceed max_age",
    )
    .await;
    assert_eq!(
        window_seconds("stream edit USUAL --max-age 2s --dupe-window 0").await,
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_command_line_says_what_is_true_and_all_of_it() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let server = &cluster.address(1);
    let config = StreamConfig {
        txn_history: -1,
        description: "old".into(),
        ..counter_stream("USAGE")
    };
    client.create_stream(config).await.unwrap();
    client.create_stream(counter_stream("C")).await.unwrap();

    fails(
        server,
        "counter incr c.e --stream USAGE",
        r#"USAGE does not cover the subject "c.e"; stream C does"#,
    )
    .await;
    fails(
        server,
        "counter batch c.e=1 c.e=2 --txn fresh",
        "has the same id as write 1",
    )
    .await;
    fails(
        server,
        "counter incr c.e -H tally-max:0",
        "the right spelling is Tally-Max",
    )
    .await;

    let info = text(server, "stream info USAGE").await;
    assert!(info.contains("txn_history -1"), "{info}");
    assert!(info.contains("description old"), "{info}");

    client.create_stream(plain_stream("S")).await.unwrap();
    publish_many(&client, "s.a", 101, 1).await;
    let truncated = run(command(server, "--json stream view S")).await;
    assert!(
        truncated.err.contains("more than 100 messages"),
        "{}",
        truncated.err
    );
    assert!(truncated.err.contains("--from 101"), "{}", truncated.err);

    let output = json(server, "stream view S --limit 101").await;
    assert_eq!(output.as_array().unwrap().len(), 101);

    let file = cluster.dir.path().join("consumer.json");
    let add = |rest: &str| format!("consumer add S {rest} --config {}", file.display());
    fs::write(&file, r#"{"filter_subject": "s.a", "filter_subjects": []}"#).unwrap();
    let output = json(server, &add("A")).await;
    assert_eq!(output["config"]["filter_subjects"], json!(["s.a"]));

    let output = json(server, &add("B --filter s.b")).await;
    assert_eq!(output["config"]["filter_subjects"], json!(["s.b"]));
    let output = text(server, &add("D --max-ack-pending -1")).await;
    assert!(output.contains("max_ack_pending -1"));

    fs::write(
        &file,
        r#"{"filter_subject": "s.a", "filter_subjects": ["s.b"]}"#,
    )
    .unwrap();
    fails(server, &add("E"), "their values differ").await;
    fs::write(&file, r#"{"filter_subject": "s.a", "filter_subject": ""}"#).unwrap();
    fails(server, &add("E"), "is given twice").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_aggregate_stays_as_it_is_when_its_source_is_restored() {
    let cluster = Cluster::start(3).await;
    let server = &cluster.address(1);
    let backup = cluster.dir.path().join("src.backup").display().to_string();
    text(server, "stream add SRC --subjects src.> --counter").await;
    text(server, "stream add AGG --counter --source SRC").await;

    for _ in 0..3 {
        text(server, "counter incr src.a 100").await;
    }

    let total = cluster.client().counters().in_stream("AGG");
    until_value(&total, "src.a", 300).await;
    for line in [
        format!("backup SRC {backup}"),
        "stream rm SRC".into(),
        format!("restore {backup}"),
    ] {
        cluster
            .command(&Vec::from_iter(line.split(' ')))
            .await
            .unwrap();
    }

    text(server, "counter incr src.a 1").await;
    until_value(&total, "src.a", 301).await;
    assert_eq!(total.recount("src.a").await.unwrap().increments, 4);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copied_state_is_made_synchronous_again_or_the_node_warns() {
    let mut cluster = Cluster::start(1).await;
    cluster.terminate(1).await;

    let files =
        ["state", "state/db"].map(|name| File::open(cluster.data_dir(1).join(name)).unwrap());
    let is_synchronous =
        |file: &File| ioctl_getflags(file).is_ok_and(|flags| flags.contains(IFlags::SYNC));
    let is_supported = files.iter().all(is_synchronous);
    if is_supported {
        // This imitates `cp -a`, which does not keep the flag.
        for file in &files {
            ioctl_setflags(file, ioctl_getflags(file).unwrap() - IFlags::SYNC).unwrap();
        }
    }

    cluster.run_all().await;
    assert_eq!(files.iter().all(is_synchronous), is_supported);
    assert_eq!(
        cluster.log(1).contains("cannot set `chattr +S`"),
        !is_supported
    );
}
