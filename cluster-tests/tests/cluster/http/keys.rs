//! Keys, with their revisions in `ETag`.

use serde_json::json;

use super::cluster_of;

#[tokio::test(flavor = "multi_thread")]
async fn conditions_go_by_the_etag() {
    let cluster = cluster_of(3).await;
    let put = |condition, tag| {
        cluster
            .http(2, "PUT /v1/kv/B/a/b.c")
            .header(condition, tag)
            .body([0xff, 0])
    };
    let get = || cluster.http(3, "GET /v1/kv/B/a%2Fb.c");

    let created = put("if-none-match", "*").send().await;
    assert_eq!(
        created.json(),
        json!({ "bucket": "B", "key": "a/b.c", "revision": 1 })
    );
    assert_eq!(created.headers["etag"], r#""1""#);
    put("if-none-match", "*")
        .send()
        .await
        .assert_refused(412, "WRONG_LAST_SEQUENCE");
    assert_eq!(put("if-match", r#""1""#).ok().await["revision"], 2);
    put("if-match", r#""1""#)
        .send()
        .await
        .assert_refused(412, "WRONG_LAST_SEQUENCE");
    put("if-match", "*")
        .send()
        .await
        .assert_refused(400, "one revision");
    put("if-none-match", r#""1""#)
        .send()
        .await
        .assert_refused(400, "must be *");

    let value = get().header("if-none-match", r#""1""#).send().await;
    assert_eq!(value.body, [0xff, 0]);
    assert_eq!(value.headers["etag"], r#""2""#);
    assert_eq!(value.headers["content-type"], "application/octet-stream");
    assert_eq!(
        get()
            .header("if-none-match", r#""1", W/"2""#)
            .send()
            .await
            .status,
        304
    );
    get()
        .header("if-match", r#""1""#)
        .send()
        .await
        .assert_refused(412, "is 2");

    let delete = |tag| {
        cluster
            .http(1, "DELETE /v1/kv/B/a/b.c")
            .header("if-match", tag)
    };
    delete(r#""1""#)
        .send()
        .await
        .assert_refused(412, "WRONG_LAST_SEQUENCE");
    assert_eq!(delete(r#""2""#).ok().await["revision"], 3);
    get().send().await.assert_refused(404, "KEY_NOT_FOUND");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_repeated_put_gets_its_first_revision() {
    let cluster = cluster_of(1).await;
    let put = |value| {
        cluster
            .http(1, "PUT /v1/kv/B/k")
            .header("idempotency-key", "p")
            .header("if-none-match", "*")
            .body(value)
    };
    assert_eq!(put("one").ok().await["revision"], 1);
    assert_eq!(put("one").ok().await["revision"], 1);
    put("two").send().await.assert_refused(422, "ID_REUSED");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_is_written_only_under_its_fence() {
    let cluster = cluster_of(1).await;
    cluster
        .http(1, "PUT /v1/kv/B/lock?ttl=1h")
        .body("me")
        .ok()
        .await;
    let batch = |fence: u64| {
        let writes = json!([
            { "key": "lock", "action": "renew", "if_fence": fence },
            { "key": "job", "value_base64": "/w==" },
        ]);
        cluster
            .http(1, "POST /v1/kv/B")
            .json(json!({ "writes": writes }))
    };
    batch(7).send().await.assert_refused(412, "WRONG_FENCE");
    assert_eq!(batch(1).ok().await[1]["revision"], 3);

    let entries = &cluster.http(1, "GET /v1/kv/B").ok().await["entries"];
    assert_eq!(entries[0]["value_base64"], "/w==");
    assert_eq!(entries[1]["value"], "me");
    assert!(entries[1]["expires"].is_string());
}
