//! Publishing, fetching and acknowledging.

use serde_json::json;

use crate::harness::Cluster;

#[tokio::test(flavor = "multi_thread")]
async fn a_job_is_delivered_until_it_is_acknowledged() {
    let mut cluster = Cluster::start(3).await;
    let post = |path: &str| cluster.http(2, &format!("POST /v1/{path}"));
    let queue = json!({ "name": "JOBS", "subjects": ["jobs.*"], "retention": "workqueue" });
    post("streams").json(queue).ok().await;
    post("consumers/JOBS")
        .json(json!({ "name": "W", "ack_wait": "1h" }))
        .ok()
        .await;
    assert_eq!(post("consumers/JOBS/W/fetch").ok().await, json!([]));

    let fetch = || post("consumers/JOBS/W/fetch").json(json!({ "batch": 5, "wait": "1h" }));
    let job = r#"{"body": "print", "headers": {"To": "ann", "To": ["bob"]}}"#;
    let (first, _) = tokio::join!(fetch().ok(), post("messages/jobs.a").json(job).ok());
    assert_eq!(first[0]["body"], "print");
    assert_eq!(first[0]["headers"], json!({ "To": ["ann", "bob"] }));

    let answer = |ack| {
        post("consumers/JOBS/W/ack")
            .json(json!({ "acks": [ack] }))
            .send()
    };
    assert_eq!(
        answer(json!({ "receipt": first[0]["receipt"], "kind": "nak" }))
            .await
            .status,
        204
    );
    let second = fetch().ok().await;
    assert_eq!(second[0]["deliveries"], 2);
    answer(json!({ "receipt": "1" }))
        .await
        .assert_refused(400, "not the receipt");
    assert_eq!(
        answer(json!({ "receipt": second[0]["receipt"] }))
            .await
            .status,
        204
    );

    cluster.kill(2);
    let read = |line| {
        cluster
            .http(1, line)
            .header("tally-leader-wait-ms", "60000")
            .ok()
    };
    assert_eq!(read("GET /v1/consumers/JOBS/W").await["num_ack_pending"], 0);
    assert_eq!(read("GET /v1/streams/JOBS").await["state"]["messages"], 0);
}
