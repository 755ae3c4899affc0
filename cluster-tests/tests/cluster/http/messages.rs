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

#[tokio::test(flavor = "multi_thread")]
async fn a_consumer_pauses_and_a_term_gives_its_reason_to_the_dead_letter() {
    let cluster = Cluster::start(1).await;
    let post = |path: &str| cluster.http(1, &format!("POST /v1/{path}"));
    for name in ["JOBS", "FAILED"] {
        post("streams").json(json!({ "name": name })).ok().await;
    }
    let consumer = json!({ "name": "W", "backoff": ["1h", "2h"], "dead_letter": "FAILED" });
    post("consumers/JOBS").json(consumer).ok().await;
    post("messages/JOBS")
        .json(json!({ "body": "print" }))
        .ok()
        .await;

    let pause = |until| post("consumers/JOBS/W/pause").json(json!({ "until": until }));
    pause("later")
        .send()
        .await
        .assert_refused(400, "until must be a time");
    assert_eq!(pause("2100-01-01T00:00:00Z").ok().await["paused"], true);
    assert_eq!(post("consumers/JOBS/W/fetch").ok().await, json!([]));
    assert_eq!(pause("2000-01-01T00:00:00Z").ok().await["paused"], false);

    let jobs = post("consumers/JOBS/W/fetch").ok().await;
    let answer = |kind| {
        let ack = json!({ "receipt": jobs[0]["receipt"], "kind": kind, "reason": "no paper" });
        post("consumers/JOBS/W/ack")
            .json(json!({ "acks": [ack] }))
            .send()
    };
    answer("nak")
        .await
        .assert_refused(400, "only a term has a reason");
    assert_eq!(answer("term").await.status, 204);

    cluster.until_message_count("FAILED", 1).await;
    let letter = cluster.client().get_message("FAILED", 1).await.unwrap();
    assert_eq!(letter.header("Tally-Dead-Letter-Reason"), Some("no paper"));
}
