//! Pull requests and push consumers, where the conformance cases do not reach.

use serde_json::{Value, json};

use crate::harness::{
    Cluster, eventually, plain_stream, publish_many,
    wire::{Inbox, Msg, Wire},
};

/// Durations in JetStream's API are in nanoseconds.
const MILLISECOND: u64 = 1_000_000;
const HOUR: u64 = 3_600_000 * MILLISECOND;

/// The stream `S` with messages of `bytes` each, and a connection to a node that does not lead it,
/// if there is one.
async fn filled(cluster: &Cluster, count: u64, bytes: usize) -> Wire {
    cluster.create_stream(plain_stream("S")).await;
    publish_many(&cluster.client(), "s.x", count, bytes).await;
    cluster.until_relayed().await;
    let leader = cluster.leader("S").await;
    let node = cluster.others(leader).pop().unwrap_or(1);
    cluster.wire(node).await
}

/// Creates the durable consumer `C` on the stream `S`.
async fn create_consumer(wire: &mut Wire, mut config: Value) {
    config["durable_name"] = "C".into();
    wire.api("CONSUMER.CREATE.S.C", json!({ "config": config }))
        .await;
}

/// Sends a pull request to the consumer `C`, and returns the inbox of its answers.
async fn pull(wire: &mut Wire, request: Value) -> Inbox {
    wire.ask_api("CONSUMER.MSG.NEXT.S.C", request).await
}

/// The stream sequence of a delivery, which is part of its reply subject.
fn stream_seq(delivery: &Msg) -> u64 {
    delivery.reply.split('.').nth(5).unwrap().parse().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pull_request_ends_with_the_status_that_clients_expect() {
    let cluster = Cluster::start(1).await;
    let mut wire = filled(&cluster, 5, 1000).await;

    // With Nats-Pending-* headers, a client would pull again at once, and for ever.
    let absent = pull(&mut wire, Value::Null).await.next().await;
    assert_eq!(absent.status, "503");
    assert_eq!(absent.headers, []);

    let config = json!({ "ack_policy": "none", "max_batch": 10, "max_waiting": 1 });
    create_consumer(&mut wire, config).await;

    // Each case is a request, the messages it gets, its final status, and the messages it still
    // lacks.
    let cases = [
        (
            json!({ "batch": 11 }),
            0,
            "409 Exceeded MaxRequestBatch of 10",
            "",
        ),
        (
            json!({ "group": "g" }),
            0,
            "400 Bad Request - invalid request: unknown field `group`",
            "",
        ),
        (
            json!({ "batch": 9, "max_bytes": 2500 }),
            2,
            "409 Message Size Exceeds MaxBytes",
            "7",
        ),
        (
            json!({ "batch": 1, "max_bytes": 2500 }),
            1,
            "409 Batch Completed",
            "0",
        ),
        (
            json!({ "batch": 9, "no_wait": true }),
            2,
            "404 No Messages",
            "7",
        ),
        (
            json!({ "batch": 3, "expires": 20 * MILLISECOND }),
            0,
            "408 Request Timeout",
            "3",
        ),
    ];
    for (request, count, status, missing) in cases {
        let (messages, end) = pull(&mut wire, request.clone()).await.until_status().await;
        assert!(end.status.starts_with(status), "{request}: {end:?}");
        assert_eq!(messages.len(), count, "{request}");
        assert_eq!(end.header("Nats-Pending-Messages"), missing, "{request}");
    }

    let mut waiting = pull(
        &mut wire,
        json!({ "expires": HOUR, "idle_heartbeat": 50 * MILLISECOND }),
    )
    .await;
    assert_eq!(waiting.next().await.status, "100 Idle Heartbeat");

    let answer = wire.api("CONSUMER.INFO.S.C", Value::Null).await;
    assert_eq!(answer["num_waiting"], 1);
    assert_eq!(
        pull(&mut wire, Value::Null).await.next().await.status,
        "409 Exceeded MaxWaiting"
    );

    wire.api("CONSUMER.DELETE.S.C", Value::Null).await;
    let final_status = async || {
        let message = waiting.next().await;
        (!message.status.starts_with("100")).then_some(message)
    };
    let end = eventually("the request ends", final_status).await;
    assert_eq!(end.status, "409 Consumer Deleted");
    assert_eq!(end.headers, []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pull_request_outlives_its_leader_and_one_that_is_given_up_takes_nothing() {
    let mut cluster = Cluster::start(3).await;
    let mut wire = filled(&cluster, 1, 0).await;
    let config = json!({ "ack_policy": "explicit", "ack_wait": HOUR });
    create_consumer(&mut wire, config).await;
    let mut abandoned = pull(&mut wire, json!(9)).await;
    let mut waiting = pull(&mut wire, json!(9)).await;
    assert_eq!(stream_seq(&abandoned.next().await), 1);

    wire.unsubscribe(&abandoned).await;
    wire.flush().await;

    cluster.kill(cluster.leader("S").await);
    publish_many(&cluster.client(), "s.x", 4, 0).await;
    let deliveries = waiting.take(4).await;
    assert_eq!(
        deliveries.iter().map(stream_seq).collect::<Vec<_>>(),
        [2, 3, 4, 5]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn flow_control_holds_a_push_consumer_until_it_is_answered() {
    const COUNT: u64 = 80;
    let cluster = Cluster::start(3).await;
    let mut wire = filled(&cluster, COUNT, 100_000).await;
    let mut pushes = wire.inbox().await;
    let config = json!({
        "deliver_subject": pushes.subject,
        "flow_control": true,
        "idle_heartbeat": 100 * MILLISECOND,
    });
    create_consumer(&mut wire, config).await;

    let mut seen = Vec::new();
    let mut request = None;

    // A heartbeat comes only after a silence, and here only flow control can cause one.
    let heartbeat = loop {
        match pushes.next().await {
            delivery if delivery.status.is_empty() => seen.push(stream_seq(&delivery)),
            control if control.status == "100 FlowControl Request" => request = Some(control.reply),
            heartbeat if !heartbeat.header("Nats-Consumer-Stalled").is_empty() => break heartbeat,
            _ => {}
        }
    };
    assert_eq!(
        Some(heartbeat.header("Nats-Consumer-Stalled")),
        request.as_deref()
    );
    assert!(seen.len() < 50, "{seen:?}");
    assert!(
        heartbeat.header("Nats-Last-Consumer") == seen.len().to_string(),
        "{seen:?}"
    );

    // Once flow control is answered, the rest arrives.
    wire.publish(&request.unwrap(), "", &[], "").await;
    while seen.len() < COUNT as usize {
        match pushes.next().await {
            delivery if delivery.status.is_empty() => seen.push(stream_seq(&delivery)),
            control if !control.reply.is_empty() => wire.publish(&control.reply, "", &[], "").await,
            _ => {}
        }
    }

    assert!(seen.into_iter().eq(1..=COUNT));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_push_consumer_waits_for_its_queue_group_and_moves_with_the_lead() {
    let mut cluster = Cluster::start(3).await;
    let mut wire = filled(&cluster, 50, 0).await;
    let config = json!({
        "deliver_subject": "jobs",
        "deliver_group": "g",
        "ack_policy": "explicit",
        "ack_wait": HOUR,
    });
    create_consumer(&mut wire, config).await;
    let info = wire.api("CONSUMER.INFO.S.C", Value::Null).await;
    assert_eq!(info["push_bound"], json!(false));
    assert_eq!(info["num_pending"], json!(50));

    let mut members = [
        wire.subscribe("jobs", "g").await,
        wire.subscribe("jobs", "g").await,
    ];
    let mut seen = Vec::new();
    for count in [50, 100] {
        let all_have_come = async || {
            for member in &mut members {
                seen.extend(member.drain().iter().map(stream_seq));
            }
            (seen.len() >= count).then_some(())
        };
        eventually("all are delivered", all_have_come).await;
        if count == 50 {
            cluster.kill(cluster.leader("S").await);
            publish_many(&cluster.client(), "s.x", 50, 0).await;
        }
    }

    seen.sort_unstable();
    assert!(seen.into_iter().eq(1..=100));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stream_can_keep_the_notices_of_messages_that_were_given_up() {
    let cluster = Cluster::start(1).await;
    let mut wire = filled(&cluster, 1, 0).await;
    wire.api(
        "STREAM.CREATE.DEAD",
        json!({ "subjects": ["$JS.EVENT.ADVISORY.CONSUMER.MAX_DELIVERIES.>"] }),
    )
    .await;
    let config =
        json!({ "ack_policy": "explicit", "max_deliver": 1, "ack_wait": 100 * MILLISECOND });
    create_consumer(&mut wire, config).await;

    pull(&mut wire, Value::Null).await.next().await;
    let notice = eventually("the notice is stored", async || {
        cluster.client().get_message("DEAD", 1).await.ok()
    })
    .await;
    let notice: Value = serde_json::from_slice(&notice.body).unwrap();
    assert_eq!(notice["consumer"], json!("C"));
    assert_eq!(notice["stream_seq"], json!(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pull_request_waits_through_a_pause() {
    let cluster = Cluster::start(3).await;
    let mut wire = filled(&cluster, 1, 10).await;
    create_consumer(&mut wire, json!({})).await;

    let until = json!({ "pause_until": "2100-01-01T00:00:00Z" });
    let paused = wire.api("CONSUMER.PAUSE.S.C", until).await;
    assert_eq!(paused["paused"], true);
    assert!(paused["pause_remaining"].as_u64().unwrap() > HOUR);
    assert_eq!(
        wire.api("CONSUMER.INFO.S.C", Value::Null).await["paused"],
        true
    );
    let mut refused = pull(&mut wire, json!({ "batch": 1, "no_wait": true })).await;
    assert_eq!(refused.next().await.status, "404 No Messages");

    let mut waiting = pull(&mut wire, json!({ "batch": 1, "expires": HOUR })).await;
    let resumed = wire.api("CONSUMER.PAUSE.S.C", Value::Null).await;
    assert_eq!(resumed["paused"], false);
    assert_eq!(stream_seq(&waiting.next().await), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn bytes_are_counted_as_clients_count_them_and_nobody_confirms_a_needless_ack() {
    let cluster = Cluster::start(1).await;
    let mut wire = filled(&cluster, 12, 10).await;
    create_consumer(&mut wire, json!({ "ack_policy": "none" })).await;

    let request = json!({ "batch": 100, "max_bytes": 5000, "no_wait": true });
    let (messages, status) = pull(&mut wire, request).await.until_status().await;
    let size = |message: &Msg| message.subject.len() + message.reply.len() + message.body.len();
    let left = 5000 - messages.iter().map(size).sum::<usize>();
    assert_eq!(status.header("Nats-Pending-Bytes"), left.to_string());

    assert_eq!(
        wire.request(&messages[0].reply, &[], "+ACK").await.status,
        "503"
    );
}
