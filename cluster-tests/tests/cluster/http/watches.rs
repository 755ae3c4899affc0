//! Watches as server-sent events.

use serde_json::json;

use super::cluster_of;
use crate::harness::{Cluster, http::Event};

/// Resumes the watch after each of `events`, at the nodes in turn, and expects all the later ones.
async fn assert_resumes_anywhere(cluster: &Cluster, line: &str, events: &[Event]) {
    for (place, last) in events.iter().enumerate() {
        let request = cluster.http(1 + place as u64 % 3, line);
        let mut watch = request.header("last-event-id", &last.id).watch().await;
        // A watch that resumes among the present values may meet new ones before `ready`.
        for expected in events[place + 1..]
            .iter()
            .filter(|event| event.name != "ready")
        {
            let mut event = watch.next().await;
            if event.name == "ready" {
                event = watch.next().await;
            }
            assert_eq!(event.data, expected.data, "after event {place}");
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn counters_resume_after_any_event_with_no_gap_and_no_repeat() {
    let cluster = cluster_of(3).await;
    let add = async |subjects: [&str; 3]| {
        let increments = subjects.map(|subject| json!({ "subject": subject }));
        cluster
            .http(1, "POST /v1/batches")
            .json(json!({ "increments": increments }))
            .ok()
            .await;
    };
    add(["c.b", "c.a", "c.other.a"]).await;

    let line = "GET /v1/watch/counters?filter=c.*";
    let mut watch = cluster.http(2, line).watch().await;
    add(["c.y", "c.x", "c.y"]).await;
    let mut events = Vec::new();
    for _ in 0..6 {
        events.push(watch.next().await);
    }

    let shown = |event: &Event| {
        format!(
            "{} {} {}",
            event.name, event.data["subject"], event.data["val"]
        )
    };
    assert_eq!(
        Vec::from_iter(events.iter().map(shown)),
        [
            r#" "c.a" "1""#,
            r#" "c.b" "1""#,
            "ready null null",
            r#" "c.y" "1""#,
            r#" "c.x" "1""#,
            r#" "c.y" "2""#
        ]
    );
    assert_resumes_anywhere(&cluster, line, &events).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_resume_after_any_event_with_no_gap_and_no_repeat() {
    let cluster = cluster_of(3).await;
    let put = async |keys: [&str; 3]| {
        let writes = keys.map(|key| json!({ "key": key, "value": "line\n\nid: 1" }));
        cluster
            .http(1, "POST /v1/kv/B")
            .json(json!({ "writes": writes }))
            .ok()
            .await;
    };
    put(["a", "b", "a"]).await;

    let line = "GET /v1/watch/kv/B";
    let mut watch = cluster.http(2, line).watch().await;
    let mut events = Vec::new();
    for place in 0..6 {
        if place == 3 {
            put(["c", "d", "e"]).await;
        }
        events.push(watch.next().await);
    }

    let revisions = Vec::from_iter(events.iter().map(|event| &event.data["revision"]));
    assert_eq!(json!(revisions), json!([2, 3, null, 4, 5, 6]));
    assert_eq!(events[0].data["value"], "line\n\nid: 1");
    assert_resumes_anywhere(&cluster, line, &events).await;

    let forged = cluster.http(1, line).header("last-event-id", "7");
    forged.send().await.assert_refused(400, "Last-Event-ID");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_says_why_it_ends() {
    let mut cluster = cluster_of(1).await;
    let mut counters = cluster.http(1, "GET /v1/watch/counters").watch().await;
    let mut keys = cluster.http(1, "GET /v1/watch/kv/B").watch().await;
    assert_eq!(counters.next().await.name, "ready");
    assert_eq!(keys.next().await.name, "ready");

    cluster.client().delete_stream("C").await.unwrap();
    let deleted = counters.next().await;
    assert_eq!(deleted.name, "problem");
    assert_eq!(deleted.data["reason"], "STREAM_NOT_FOUND");
    let refused = cluster
        .http(1, "GET /v1/watch/counters?stream=C")
        .send()
        .await;
    refused.assert_refused(404, "STREAM_NOT_FOUND");

    cluster.terminate(1).await;
    assert_eq!(keys.next().await.data["reason"], "UNAVAILABLE");
}
