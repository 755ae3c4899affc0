//! JetStream's API, where the conformance cases do not reach.

use serde_json::{Value, json};
use tallystream_client::{Header, Write, kv::BucketConfig};

use crate::harness::{
    Cluster, counter_stream, plain_stream,
    wire::{Msg, Wire},
};

/// The stream sequences of the answers to a direct get.
fn sequences(messages: &[Msg]) -> Vec<u64> {
    messages
        .iter()
        .map(|message| message.header("Nats-Sequence").parse().unwrap())
        .collect()
}

/// Makes a call that must fail, and returns the error's code and description.
async fn refusal(wire: &mut Wire, call: &str, request: Value) -> (u64, String) {
    let error = wire.try_api(call, request.clone()).await["error"].take();
    let err_code = error["err_code"]
        .as_u64()
        .unwrap_or_else(|| panic!("{call} accepts {request}"));
    (err_code, error["description"].as_str().unwrap().to_owned())
}

#[tokio::test(flavor = "multi_thread")]
async fn both_front_ends_show_the_same() {
    let cluster = Cluster::start(3).await;
    let client = cluster.client_at(&[1]);
    let mut wire = cluster.wire(2).await;
    let config = json!({
        "subjects": ["c.>"],
        "allow_msg_counter": true,
        "allow_direct": true,
        "txn_history": 3,
    });
    wire.api("STREAM.CREATE.C", config).await;
    let info = client.stream_info("C").await.unwrap();
    assert_eq!(info.config.unwrap().txn_history, 3);

    // Both front ends share the counters and the message ids.
    let big = "123456789012345678901234567890";
    let increment = [("Nats-Incr", big), ("Nats-Msg-Id", "once")];
    let answer = wire.request("c.x", &increment, "").await;
    assert_eq!(
        answer.json(),
        json!({ "stream": "C", "seq": 1, "val": big })
    );

    let headers = increment
        .map(|(name, value)| Header::new(name, value))
        .to_vec();
    let write = Write {
        subject: "c.x".into(),
        headers,
        ..Write::default()
    };
    let repeat = client.publish(write).await.unwrap();
    assert!(repeat.duplicate, "{repeat:?}");
    assert_eq!(repeat.val, big, "{repeat:?}");

    let sum = client.counters().add("c.x", 10).await.unwrap();
    let answer = wire.request("$JS.API.DIRECT.GET.C.c.x", &[], "").await;
    assert_eq!(answer.json(), json!({ "val": sum.to_string() }));

    // Headers and bodies pass unchanged in both directions.
    client
        .create_stream(tallystream_client::StreamConfig {
            allow_direct: true,
            ..plain_stream("P")
        })
        .await
        .unwrap();
    let headers = [("B", "1"), ("A", "é: x"), ("B", "")];
    wire.request("p.x", &headers, [0, 255, 13, 10]).await;
    let stored = client.get_message("P", 1).await.unwrap();
    assert_eq!(
        stored.headers,
        headers.map(|(name, value)| Header::new(name, value))
    );

    let copy = Write {
        subject: stored.subject,
        headers: stored.headers,
        body: stored.body,
        ..Write::default()
    };
    client.publish(copy).await.unwrap();
    let got = wire
        .ask_api("DIRECT.GET.P", json!({ "seq": 2 }))
        .await
        .next()
        .await;
    assert_eq!(
        got.headers[..3],
        headers.map(|(name, value)| (name.to_owned(), value.to_owned()))
    );
    assert_eq!(got.body, [0, 255, 13, 10]);

    // Both front ends see the same keys.
    let bucket = client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("there", "1").await.unwrap();
    let answer = wire
        .request("$JS.API.DIRECT.GET.KV_B.$KV.B.there", &[], "")
        .await;
    assert_eq!(answer.text(), "1");

    wire.request("$KV.B.here", &[], "2").await;
    wire.request("$KV.B.there", &[("KV-Operation", "DEL")], "")
        .await;
    assert_eq!(bucket.keys("").await.unwrap(), ["here"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_not_supported_is_refused_by_name_and_its_default_is_accepted() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let defaults = json!({
        "sealed": false,
        "compression": "none",
        "first_seq": 0,
        "consumer_limits": {},
        "placement": null,
    });
    wire.api("STREAM.CREATE.S", defaults).await;

    for (name, value) in [
        ("placement", json!({ "tags": ["ssd"] })),
        ("allow_msg_schedules", json!(true)),
    ] {
        for call in ["STREAM.CREATE.T", "STREAM.UPDATE.S"] {
            let (err_code, description) = refusal(&mut wire, call, json!({ name: value })).await;
            assert_eq!(err_code, 10052, "{description}");
            assert!(description.contains(name), "{description}");
        }
    }

    for (name, value) in [
        ("rate_limit_bps", json!(9)),
        ("priority_groups", json!(["a"])),
    ] {
        let (err_code, description) = refusal(
            &mut wire,
            "CONSUMER.CREATE.S",
            json!({ "config": { name: value } }),
        )
        .await;
        assert_eq!(err_code, 10012, "{description}");
        assert!(description.contains(name), "{description}");
    }

    let cases = [
        (
            "STREAM.INFO.S",
            json!({ "lost_details": true }),
            10025,
            "lost_details",
        ),
        (
            "STREAM.CREATE.T",
            json!({ "name": "U" }),
            10056,
            "stream name",
        ),
        ("STREAM.SNAPSHOT.S", Value::Null, 10003, "STREAM.SNAPSHOT.S"),
        (
            "CONSUMER.CREATE.S",
            json!({ "config": { "flow_control": true } }),
            10089,
            "flow control",
        ),
        (
            "CONSUMER.CREATE.S.A",
            json!({ "config": { "name": "B" } }),
            10017,
            "name",
        ),
        (
            "CONSUMER.CREATE.S.A.x",
            json!({ "config": { "filter_subject": "S" } }),
            10131,
            "filter",
        ),
        (
            "CONSUMER.CREATE.S.A",
            json!({ "config": { "name": "A" }, "action": "update" }),
            10149,
            "does not exist",
        ),
    ];
    for (call, request, expected_code, cause) in cases {
        let (err_code, description) = refusal(&mut wire, call, request).await;
        assert_eq!(err_code, expected_code, "{description}");
        assert!(description.contains(cause), "{description}");
    }

    let error = wire
        .request("S", &[("Nats-Schedule", "@at 2040")], "")
        .await
        .json()["error"]
        .take();
    let description = error["description"].as_str().unwrap();
    assert!(description.contains("schedules"), "{error}");

    let too_new = wire
        .request("$JS.API.INFO", &[("Nats-Required-Api-Level", "99")], "")
        .await
        .json();
    assert_eq!(too_new["error"]["err_code"], 10185);
}

#[tokio::test(flavor = "multi_thread")]
async fn streams_and_consumers_are_listed_and_an_update_keeps_our_own_settings() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let config = json!({ "subjects": ["a.>"], "allow_msg_counter": true });
    let mut with_txn_history = config.clone();
    with_txn_history["txn_history"] = 3.into();
    let created = wire.api("STREAM.CREATE.A", with_txn_history).await;
    assert_eq!(created["cluster"]["leader"], "node-1");

    let answer = wire.api("STREAM.UPDATE.A", config).await;
    assert_eq!(answer["config"], created["config"]);
    let answer = wire.api("STREAM.UPDATE.A", created["config"].clone()).await;
    assert_eq!(answer["config"], created["config"]);

    wire.api("STREAM.CREATE.B", json!({ "subjects": ["b.*"] }))
        .await;
    let answer = wire.api("STREAM.NAMES", json!({ "subject": "b.x" })).await;
    assert_eq!(answer["streams"], json!(["B"]));

    let page = wire.api("STREAM.LIST", json!({ "offset": 1 })).await;
    assert_eq!(page["total"], json!(2));
    assert_eq!(page["streams"][0]["config"]["name"], json!("B"));

    for (call, config) in [
        (
            "CONSUMER.DURABLE.CREATE.B.OLD",
            json!({ "durable_name": "OLD" }),
        ),
        (
            "CONSUMER.CREATE.B.NAMED",
            json!({ "name": "NAMED", "inactive_threshold": 600_000_000_000_u64 }),
        ),
        (
            "CONSUMER.CREATE.B.FILTERED.b.*",
            json!({ "durable_name": "FILTERED", "filter_subject": "b.*" }),
        ),
    ] {
        let created = wire
            .api(call, json!({ "stream_name": "B", "config": config }))
            .await;
        for (name, value) in config.as_object().unwrap() {
            assert_eq!(created["config"][name], *value, "{created}");
        }
        let again = wire
            .api(
                call,
                json!({ "config": created["config"], "action": "create" }),
            )
            .await;
        assert_eq!(again["created"], created["created"]);
    }

    wire.api("CONSUMER.DELETE.B.OLD", Value::Null).await;
    let answer = wire.api("CONSUMER.NAMES.B", Value::Null).await;
    assert_eq!(answer["consumers"], json!(["FILTERED", "NAMED"]));
    let answer = wire.api("CONSUMER.LIST.B", Value::Null).await;
    assert_eq!(answer["consumers"][1]["name"], "NAMED");

    let account = wire.api("INFO", Value::Null).await;
    assert_eq!(account["streams"], 2);
    assert_eq!(account["consumers"], 2);
    assert_eq!(account["api"]["level"], 2);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_steps_down_when_asked() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    for id in cluster.ids() {
        cluster.caught_up(id, "C").await;
    }

    let mut wire = cluster.wire(1).await;
    let first = cluster.leader("C").await;
    wire.api("STREAM.LEADER.STEPDOWN.C", Value::Null).await;
    assert_ne!(cluster.leader("C").await, first);

    wire.api(
        "STREAM.LEADER.STEPDOWN.C",
        json!({ "placement": { "preferred": format!("node-{first}") } }),
    )
    .await;
    let answer = wire.api("STREAM.INFO.C", Value::Null).await;
    assert_eq!(answer["cluster"]["leader"], format!("node-{first}"));

    let answer = wire.request("c.x", &[("Nats-Incr", "+1")], "").await;
    assert_eq!(answer.json()["val"], "1");
    let (_, cause) = refusal(
        &mut wire,
        "STREAM.LEADER.STEPDOWN.C",
        json!({ "placement": { "preferred": "node-9" } }),
    )
    .await;
    assert!(cause.contains("no replica"), "{cause}");
}

#[tokio::test(flavor = "multi_thread")]
async fn direct_gets_come_in_batches_and_as_the_last_of_many() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    wire.api(
        "STREAM.CREATE.S",
        json!({ "subjects": ["s.*"], "allow_direct": true }),
    )
    .await;
    for subject in ["s.a", "s.b", "s.a", "s.c", "s.a", "s.b"] {
        wire.publish(subject, "", &[], "body").await;
    }

    // Each case is a request, the sequences it gets, its final status, and the number left pending.
    let cases = [
        (
            json!({ "seq": 2, "batch": 3 }),
            vec![2, 3, 4],
            "204 EOB",
            "2",
        ),
        (
            json!({ "next_by_subj": "s.a", "batch": 9 }),
            vec![1, 3, 5],
            "204 EOB",
            "0",
        ),
        (
            json!({ "seq": 1, "batch": 9, "max_bytes": 1 }),
            vec![1],
            "204 EOB",
            "5",
        ),
        (
            json!({ "multi_last": ["s.*"] }),
            vec![4, 5, 6],
            "204 EOB",
            "0",
        ),
        (
            json!({ "multi_last": ["s.a", "s.b"], "up_to_seq": 4 }),
            vec![2, 3],
            "204 EOB",
            "0",
        ),
        (
            json!({ "multi_last": ["s.*"], "batch": 1 }),
            vec![4],
            "204 EOB",
            "2",
        ),
        (
            json!({ "multi_last": ["s.z"] }),
            vec![],
            "404 No Results",
            "",
        ),
        (json!({ "seq": 7 }), vec![], "404 Message Not Found", ""),
        (json!({}), vec![], "408 Empty Request", ""),
    ];
    for (request, expected, status, pending) in cases {
        let (messages, end) = wire
            .ask_api("DIRECT.GET.S", request.clone())
            .await
            .until_status()
            .await;
        assert_eq!(sequences(&messages), expected, "{request}");
        assert_eq!(end.status, status, "{request}");
        assert_eq!(end.header("Nats-Num-Pending"), pending, "{request}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_serves_no_old_value_and_a_new_consumer_misses_no_write() {
    let cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("key", "old").await.unwrap();
    let leader = cluster.leader("KV_B").await;

    let mut at_old_leader = cluster.wire(leader).await;
    let mut at_follower = cluster.wire(cluster.others(leader)[0]).await;
    let get = "$JS.API.DIRECT.GET.KV_B.$KV.B.key";
    assert_eq!(at_old_leader.request(get, &[], "").await.text(), "old");

    cluster.isolate(leader);
    cluster
        .client_at(&cluster.others(leader))
        .bucket("B")
        .await
        .unwrap()
        .put("key", "new")
        .await
        .unwrap();
    let answer = at_old_leader.request(get, &[], "").await;
    assert!(answer.status.starts_with("503 "));

    cluster.heal();
    assert_eq!(at_old_leader.request(get, &[], "").await.text(), "new");
    for count in 2..30 {
        at_follower
            .request(&format!("$KV.B.{count}"), &[], "")
            .await;
        let answer = at_old_leader
            .api("CONSUMER.CREATE.KV_B", json!({ "config": {} }))
            .await;
        assert_eq!(answer["num_pending"], count);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn what_is_missing_is_described_in_the_words_that_clients_compare() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    wire.api("STREAM.CREATE.S", json!({})).await;

    let cases = [
        ("STREAM.INFO.ABSENT", Value::Null, 10059, "stream not found"),
        (
            "STREAM.DELETE.ABSENT",
            Value::Null,
            10059,
            "stream not found",
        ),
        (
            "CONSUMER.INFO.ABSENT.C",
            Value::Null,
            10059,
            "stream not found",
        ),
        (
            "CONSUMER.INFO.S.ABSENT",
            Value::Null,
            10014,
            "consumer not found",
        ),
        (
            "STREAM.MSG.GET.S",
            json!({ "seq": 7 }),
            10037,
            "no message found",
        ),
    ];
    for (call, request, err_code, description) in cases {
        assert_eq!(
            refusal(&mut wire, call, request).await,
            (err_code, description.to_owned()),
            "{call}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn an_update_keeps_the_settings_whose_loss_would_miscount() {
    const WEEK: u64 = 7 * 24 * 3600 * 1_000_000_000;
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let config = json!({
        "subjects": ["c.>"],
        "allow_msg_counter": true,
        "duplicate_window": WEEK,
        "strict_ids": true,
    });
    wire.api("STREAM.CREATE.C", config).await;
    wire.request("c.x", &[("Nats-Incr", "1"), ("Nats-Msg-Id", "m")], "")
        .await;

    let kept = |info: Value| {
        ["allow_msg_counter", "duplicate_window", "strict_ids"]
            .map(|name| info["config"][name].clone())
    };
    for update in [
        json!({ "subjects": ["c.>"] }),
        json!({ "allow_msg_counter": null, "duplicate_window": 0 }),
    ] {
        assert_eq!(
            kept(wire.api("STREAM.UPDATE.C", update).await),
            [json!(true), json!(WEEK), json!(true)]
        );
    }

    let (_, description) = refusal(&mut wire, "STREAM.UPDATE.C", json!({ "max_age": 5000 })).await;
    assert!(description.contains("duplicate_window"));
    let explicit =
        json!({ "allow_msg_counter": false, "duplicate_window": 5000, "strict_ids": false });
    assert_eq!(
        kept(wire.api("STREAM.UPDATE.C", explicit).await),
        [json!(false), json!(5000), Value::Null]
    );
}
