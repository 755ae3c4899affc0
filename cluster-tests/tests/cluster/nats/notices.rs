//! What plain subscribers are told: advisories, requests to the API, and republished messages.

use serde_json::{Value, json};

use crate::harness::{
    Cluster,
    wire::{Inbox, Wire},
};

/// Three nodes, and a connection to the last whose subscriptions the others hear of in time.
async fn listen_to(subject: &str) -> (Cluster, Wire, Inbox) {
    let cluster = Cluster::start(3).await;
    let mut wire = cluster.wire(3).await;
    let inbox = wire.subscribe(subject, "").await;
    wire.flush().await;
    cluster.until_relayed().await;
    (cluster, wire, inbox)
}

#[tokio::test(flavor = "multi_thread")]
async fn changes_of_a_stream_and_terminated_messages_are_announced() {
    let (cluster, mut wire, mut events) = listen_to("$JS.EVENT.ADVISORY.>").await;
    let mut expect = async |topic: &str| {
        let event = events.next().await;
        assert_eq!(event.subject, format!("$JS.EVENT.ADVISORY.{topic}"));
        event.json()
    };

    cluster.must_command("stream add S").await;
    assert_eq!(expect("STREAM.CREATED.S").await["action"], "create");
    cluster.must_command("stream edit S --max-msgs 5").await;
    assert_eq!(expect("STREAM.UPDATED.S").await["action"], "modify");

    cluster.must_command("consumer add S C").await;
    let long = "é".repeat(600);
    for (seq, given, shown) in [
        (1, "", Value::Null),
        (2, " no\nuse", json!("no use")),
        (
            3,
            &format!(" {long}"),
            json!(format!("{}...", "é".repeat(510))),
        ),
    ] {
        wire.request("S", &[], "").await;
        let job = wire
            .ask_api("CONSUMER.MSG.NEXT.S.C", Value::Null)
            .await
            .next()
            .await;
        wire.request(&job.reply, &[], format!("+TERM{given}")).await;
        let event = expect("CONSUMER.MSG_TERMINATED.S.C").await;
        assert_eq!(event["type"], "io.nats.jetstream.advisory.v1.terminated");
        assert_eq!(
            (&event["stream_seq"], &event["reason"]),
            (&json!(seq), &shown)
        );
    }

    cluster.must_command("stream rm S").await;
    assert_eq!(expect("STREAM.DELETED.S").await["action"], "delete");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_subscriber_sees_requests_to_the_api() {
    let (cluster, _wire, mut requests) = listen_to("$JS.API.>").await;
    cluster
        .wire(1)
        .await
        .api("STREAM.NAMES", json!({ "offset": 0 }))
        .await;
    let request = requests.next().await;
    assert_eq!(request.subject, "$JS.API.STREAM.NAMES");
    assert_eq!(request.json(), json!({ "offset": 0 }));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_republished_message_reaches_subscribers_and_a_stream_though_its_own_drops_it() {
    let (cluster, mut wire, mut copies) = listen_to("seen.>").await;
    cluster
        .must_command("stream add SEEN --subjects seen.>")
        .await;
    let republish = json!({ "src": "s.>", "dest": "seen.>" });
    let config = json!({ "subjects": ["s.>"], "retention": "interest", "republish": republish });
    wire.api("STREAM.CREATE.S", config).await;

    let headers = [("Color", "red"), ("Nats-Expected-Stream", "S")];
    wire.request("s.a", &headers, "body").await;
    let copy = copies.next().await;
    assert_eq!((copy.subject.as_str(), copy.text()), ("seen.a", "body"));
    let names = [
        "Color",
        "Nats-Stream",
        "Nats-Subject",
        "Nats-Sequence",
        "Nats-Last-Sequence",
    ];
    assert_eq!(
        names.map(|name| copy.header(name)),
        ["red", "S", "s.a", "1", "0"]
    );

    cluster.until_message_count("SEEN", 1).await;
    assert_eq!(cluster.message_count("S").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_copy_that_would_go_round_for_ever_or_has_no_valid_subject_is_dropped_with_a_warning() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let mut copies = wire.subscribe("out.>", "").await;
    for (name, src, dest) in [
        ("A", "a", "b"),
        ("B", "b", "a"),
        ("C", "c.*", "out.{{left(1,1)}}"),
    ] {
        let config = json!({ "subjects": [src], "republish": { "src": src, "dest": dest } });
        wire.api(&format!("STREAM.CREATE.{name}"), config).await;
    }

    wire.request("a", &[], "").await;
    cluster.until_logged(1, "form a cycle").await;
    assert_eq!(cluster.message_count("A").await, 2);
    assert_eq!(cluster.message_count("B").await, 1);

    for subject in ["c.>x", "c.ok"] {
        wire.request(subject, &[], "").await;
    }
    assert_eq!(copies.next().await.subject, "out.o");
    cluster.until_logged(1, "stream C has lost").await;
}
