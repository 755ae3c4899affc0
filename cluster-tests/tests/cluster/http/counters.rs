//! Counters, limits, batches, holds and sums.

use serde_json::{Value, json};

use super::cluster_of;
use crate::harness::{Cluster, for_each};

async fn value_of(cluster: &Cluster, subject: &str) -> Value {
    let line = format!("GET /v1/counters/{subject}");
    cluster.http(1, &line).ok().await["val"].take()
}

#[tokio::test(flavor = "multi_thread")]
async fn amounts_of_any_size_stay_exact() {
    let cluster = cluster_of(3).await;
    let add = |id| cluster.http(id, "POST /v1/counters/c.a");

    assert_eq!(
        add(1).ok().await,
        json!({ "stream": "C", "seq": 1, "val": "1" })
    );
    assert_eq!(
        add(2).json(r#"{"amount": 9007199254740993}"#).ok().await["val"],
        "9007199254740994"
    );
    assert_eq!(
        add(3).json(r#"{"amount": "-9007199254740994"}"#).ok().await["val"],
        "0"
    );

    let huge = "7".repeat(20_000);
    let ack = add(1)
        .json(format!(r#"{{"amount": {huge}, "max": {huge}}}"#))
        .ok()
        .await;
    assert_eq!(ack["val"], huge);
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_give_the_json_of_the_command_line() {
    let cluster = cluster_of(1).await;
    for (subject, day) in [("c.ann.api", 1), ("c.ann.api", 2), ("c.bob.api", 2)] {
        let body = json!({ "amount": "+07", "time": format!("2025-01-0{day}T10:00:00Z") });
        cluster
            .http(1, &format!("POST /v1/counters/{subject}"))
            .json(body)
            .ok()
            .await;
    }
    let increments = [json!({ "subject": "c.ann.api", "amount": -2 })];
    let hold = json!({ "id": "h/1", "ttl": "1h", "increments": increments });
    cluster.http(1, "POST /v1/holds").json(hold).ok().await;

    for (target, command) in [
        ("counters/c.ann.api", "counter get c.ann.api"),
        ("counters/c.bob.api", "counter get c.bob.api"),
        ("holds/C/h%2F1", "hold info C h/1"),
        ("streams/C", "stream info C"),
        ("buckets/B", "kv info B"),
        ("sums?filter=c.>", "counter sum c.>"),
        (
            "sums?filter=c.>&group_by=subject&top=1",
            "counter sum c.> --group-by subject --top 1",
        ),
        (
            "sums?filter=c.*.api&from=2025-01-01T01:00:00+01:00&to=2025-02-01&by=day&group_by=2,3",
            "counter sum c.*.api --from 2025-01-01 --to 2025-02-01 --by day --group-by 2,3",
        ),
    ] {
        let line = format!("GET /v1/{}", target.replace('>', "%3E"));
        let printed = cluster.command(&Vec::from_iter(command.split(' '))).await;
        assert_eq!(
            cluster.http(1, &line).ok().await,
            printed.unwrap(),
            "{line}"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_counts_once_and_cannot_be_reused() {
    let cluster = cluster_of(3).await;
    let add = |id, key, amount: u32| {
        cluster
            .http(id, "POST /v1/counters/c.a")
            .header("idempotency-key", key)
            .json(json!({ "amount": amount }))
    };
    add(1, "k", 5).ok().await;
    let repeat = json!({ "stream": "C", "seq": 1, "val": "5", "duplicate": true });
    assert_eq!(add(2, "k", 5).ok().await, repeat);
    assert_eq!(add(3, r#""k""#, 5).ok().await, repeat);
    add(1, "k", 6).send().await.assert_refused(422, "ID_REUSED");
    add(1, "", 6).send().await.assert_refused(400, "is empty");

    let batch = |count| {
        let increments = vec![json!({ "subject": "c.a" }); count];
        cluster
            .http(1, "POST /v1/batches")
            .header("idempotency-key", "b")
            .json(json!({ "increments": increments }))
    };
    assert_eq!(
        batch(2).ok().await[1],
        json!({ "stream": "C", "seq": 3, "val": "7", "subject": "c.a" })
    );
    assert_eq!(batch(2).ok().await[1]["duplicate"], true);
    for count in [1, 3] {
        batch(count).send().await.assert_refused(422, "ID_REUSED");
    }

    let reset = cluster
        .http(1, "POST /v1/counters/c.a/reset")
        .header("idempotency-key", "r");
    reset.send().await.assert_refused(400, "twice");
    assert_eq!(value_of(&cluster, "c.a").await, "7");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_producer_gives_a_late_copy_the_first_refusal() {
    let cluster = cluster_of(1).await;
    let opened = cluster
        .http(1, "POST /v1/producers")
        .json(json!({ "subject": "c.a" }))
        .ok()
        .await;
    let numbered = |line, sequence: u64| {
        let name = opened["producer"].as_str().unwrap();
        cluster
            .http(1, line)
            .header("tally-producer", format!("{name}:{sequence}:0"))
    };
    let take = || numbered("POST /v1/counters/c.a", 0).json(json!({ "amount": -1, "min": 0 }));
    let set = || numbered("PUT /v1/counters/c.a", 1).json(json!({ "value": 9, "if_value": 0 }));

    take().send().await.assert_refused(409, "OUT_OF_BOUNDS");
    assert_eq!(set().ok().await["previous"], "0");
    assert_eq!(set().ok().await["previous"], "0");
    take().send().await.assert_refused(409, "OUT_OF_BOUNDS");
    assert_eq!(value_of(&cluster, "c.a").await, "9");
}

#[tokio::test(flavor = "multi_thread")]
async fn limited_calls_say_what_is_left_and_when_to_come_back() {
    let cluster = cluster_of(1).await;
    let add = |query: &str, amount: u32| {
        let body =
            json!({ "amount": amount, "limits": ["90/since:2025-01-01"], "rates": ["5/1000h"] });
        cluster
            .http(1, &format!("POST /v1/counters/c.a{query}"))
            .json(body)
            .send()
    };

    assert_eq!(
        add("?dry_run=true", 5).await.headers["ratelimit-remaining"],
        "0"
    );
    let passed = add("", 3).await;
    assert_eq!(
        passed.headers["ratelimit-policy"],
        r#""5/1000h";q=5, "90/since:2025-01-01";q=90"#
    );
    let states = passed.headers["ratelimit"].to_str().unwrap();
    assert!(states.starts_with(r#""5/1000h";r=2;t=21"#), "{states}");
    assert_eq!(passed.json()["limits"][0]["remaining"], "87");

    let refused = add("", 3).await;
    refused.assert_refused(429, "LIMIT_EXCEEDED");
    let wait_seconds = refused.json()["retry_after_ms"]
        .as_u64()
        .unwrap()
        .div_ceil(1000);
    assert_eq!(refused.headers["retry-after"], wait_seconds.to_string());
    assert_eq!(refused.headers["ratelimit-remaining"], "2");
    assert_eq!(refused.json()["subject"], "c.a");

    let hopeless = add("", 6).await;
    hopeless.assert_refused(429, "waiting will not help");
    assert!(!hopeless.headers.contains_key("retry-after"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hold_is_extended_and_ends_once() {
    let cluster = cluster_of(1).await;
    let post = |path: &str| cluster.http(1, &format!("POST /v1/{path}"));
    let hold = |id, amount: i32| {
        let increments = [json!({ "subject": "c.a", "amount": amount, "min": 0 })];
        post("holds").json(json!({ "id": id, "ttl": "1h", "increments": increments }))
    };
    post("counters/c.a")
        .json(json!({ "amount": 10 }))
        .ok()
        .await;

    let first = hold("one", -6).ok().await;
    let too_much = hold("two", -5).send().await;
    too_much.assert_refused(409, "OUT_OF_BOUNDS");
    assert_eq!(too_much.json()["val"], "4");
    hold("two", -4).ok().await;

    let extended = post("holds/C/one/extend")
        .json(json!({ "ttl": "2h" }))
        .ok()
        .await;
    assert!(extended["expires_at"].as_str() > first["expires_at"].as_str());
    let page = cluster.http(1, "GET /v1/holds/C?page_size=1").ok().await;
    assert_eq!(page["holds"][0]["id"], "two");
    assert!(page["next_page_token"].is_string());

    let amounts = json!({ "amounts": [{ "subject": "c.a", "amount": -1 }] });
    assert_eq!(
        post("holds/C/one/settle").json(amounts).ok().await["state"],
        "settled"
    );
    assert_eq!(post("holds/C/two/release").ok().await["state"], "released");
    let late = post("holds/C/two/settle").send().await;
    late.assert_refused(409, "HOLD_ENDED");
    assert_eq!(late.json()["state"], "released");
    assert_eq!(value_of(&cluster, "c.a").await, "9");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sum_that_takes_many_responses_arrives_whole() {
    let cluster = cluster_of(1).await;
    let counters = cluster.client().counters();
    let padding = "x".repeat(1000);
    for_each(3000, async |n| {
        counters.add(&format!("c.{n}.{padding}"), 2).await
    })
    .await;

    let sum = cluster
        .http(1, "GET /v1/sums?filter=c.*.*&group_by=subject")
        .ok()
        .await;
    assert_eq!(sum["rows"].as_array().unwrap().len(), 3000);
    assert_eq!(sum["total"], "6000");

    let off_edge = cluster.http(1, "GET /v1/sums?filter=c.*.*&from=2025-01-01T10:00:00Z");
    off_edge
        .send()
        .await
        .assert_refused(400, "2025-01-01T00:00:00Z");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_closed_period_takes_no_increment() {
    let cluster = cluster_of(1).await;
    let close = cluster
        .http(1, "POST /v1/streams/C/close")
        .json(json!({ "before": "2025-02-01" }));
    assert_eq!(close.ok().await["closed_before"], "2025-02-01T00:00:00Z");

    let late = cluster
        .http(1, "POST /v1/counters/c.a")
        .json(json!({ "time": "2025-01-31T10:00:00Z" }));
    late.send().await.assert_refused(409, "PERIOD_CLOSED");
}
