//! Malformed requests, and those that a browser sends for another site.

use std::time::Duration;

use tallystream_proto::REQUEST_BYTES_MAX;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

use super::cluster_of;
use crate::harness::Cluster;

const INCREMENT: &str = "POST /v1/counters/c.a";

#[tokio::test(flavor = "multi_thread")]
async fn a_flawed_request_names_its_flaw_and_counts_nothing() {
    let cluster = cluster_of(1).await;
    let long_name = format!(r#"{{"{}": 1}}"#, "x".repeat(1 << 20));
    let long_list = format!(r#"{{"limits": [{}""]}}"#, r#""","#.repeat(1024));
    let deep = format!(r#"{{"amount": {}}}"#, "[".repeat(100_000));
    for (line, body, flaw) in [
        (INCREMENT, r#"{"amount": 1"#, "EOF while parsing"),
        (INCREMENT, r#"{} {}"#, "trailing characters"),
        (INCREMENT, r#"[5]"#, "expected an object"),
        (INCREMENT, r#"null"#, "expected an object"),
        (INCREMENT, r#"{"amout": 1}"#, "unknown field `amout`"),
        (
            INCREMENT,
            r#"{"amount": 1, "amount": 2}"#,
            "duplicate field `amount`",
        ),
        (INCREMENT, r#"{"amount": 1.5}"#, "smallest unit"),
        (INCREMENT, r#"{"amount": 1e3}"#, "decimal digits"),
        (
            INCREMENT,
            r#"{"amount": null}"#,
            "amount: expected a whole number",
        ),
        (INCREMENT, r#"{"max": ""}"#, "max: expected a whole number"),
        (INCREMENT, r#"{"max": 0.5}"#, "0.5"),
        (INCREMENT, r#"{"time": ""}"#, "time: it is empty"),
        (INCREMENT, r#"{"limits": "5/day"}"#, "limits: invalid type"),
        (INCREMENT, r#"{"limits": [""]}"#, "invalid limit"),
        (
            INCREMENT,
            r#"{"max": null}"#,
            "max: expected a whole number",
        ),
        (
            INCREMENT,
            r#"{"txn_id": null}"#,
            "txn_id: invalid type: null",
        ),
        (
            "PUT /v1/counters/c.a",
            r#"{"value": 1, "if_value": null}"#,
            "if_value: expected",
        ),
        (
            "POST /v1/kv/B",
            r#"{"writes": [{"key": "k", "if_revision": null}]}"#,
            "if_revision",
        ),
        ("PUT /v1/kv/B/k?ttl=0s", "", "more than 0"),
        (
            "POST /v1/streams",
            r#"{"name": "D", "duplicate_window": 3600}"#,
            "as in \"3600s\"",
        ),
        (
            "POST /v1/streams",
            r#"{"name": "D", "windows": [{"keep": 60}]}"#,
            "as in \"60s\"",
        ),
        (
            "POST /v1/consumers/C",
            r#"{"ack_wait": 30}"#,
            "as in \"30s\"",
        ),
        (INCREMENT, &long_name, "xxx..."),
        (INCREMENT, &long_list, "at most 1024 items"),
        (INCREMENT, &deep, "invalid JSON"),
        (
            "POST /v1/counters/c.a?amount=5",
            "",
            "unknown field `amount`",
        ),
        ("POST /v1/counters/c.*", "", "wildcard"),
        ("POST /v1/counters/c.%FF", "", "UTF-8"),
        (
            "POST /v1/batches",
            r#"{"increments": [["c.a"]]}"#,
            "increments[0]",
        ),
        (
            "POST /v1/holds",
            r#"{"id": "h", "increments": [], "ttl": 60}"#,
            "with its unit",
        ),
        (
            "POST /v1/holds/C/h/release",
            r#"{"amount": 1}"#,
            "unknown field `amount`",
        ),
        (
            "POST /v1/streams",
            r#"{"name": "D", "subject": "d"}"#,
            "the nearest is \"subjects\"",
        ),
        (
            "POST /v1/messages/c.a",
            r#"{"body": "", "body_base64": ""}"#,
            "not both",
        ),
        ("GET /v1/sums?filter=c.a&from=", "", "\"from\" has no value"),
        ("GET /v1/sums?filter=c.%FF", "", "not UTF-8"),
        ("GET /v1/sums?filter=c.a&filter=c.b", "", "duplicate field"),
        (
            "GET /v1/sums?filter=c.a&group_by=customer",
            "",
            "positions of tokens",
        ),
    ] {
        cluster
            .http(1, line)
            .json(body)
            .send()
            .await
            .assert_refused(400, flaw);
    }

    let increment = || cluster.http(1, INCREMENT);
    for (request, status, flaw) in [
        (increment().header("if-match", "1"), 400, "only a key"),
        (
            increment().header("tally-limit", "0/day"),
            400,
            "in the body",
        ),
        (
            increment().header("nats-msg-id", "a"),
            400,
            "Idempotency-Key",
        ),
        (increment().body("{}"), 415, "it is none"),
        (
            increment().header("content-type", "text/plain").body("{}"),
            415,
            "text/plain",
        ),
        (
            increment().header("content-type", "multipart/form-data"),
            415,
            "multipart",
        ),
        (
            increment().json("{}").header("content-encoding", "gzip"),
            415,
            "Content-Encoding",
        ),
        (
            increment()
                .header("idempotency-key", "a")
                .header("idempotency-key", "b"),
            400,
            "twice",
        ),
        (
            increment().header("tally-producer", "1:2"),
            400,
            "PRODUCER:SEQUENCE:FLOOR",
        ),
        (
            cluster.http(1, "PUT /v1/kv/B/k").body(vec![0; 2 << 20]),
            413,
            "MESSAGE_TOO_LARGE",
        ),
        (cluster.http(1, "PATCH /v1/counters/c.a"), 405, "PATCH"),
        (cluster.http(1, "POST /v1/counters/c.a/b"), 404, "%2F"),
    ] {
        request.send().await.assert_refused(status, flaw);
    }
    assert_eq!(cluster.message_count("C").await, 0);
}

/// Sends all of `request` before it reads, as simple clients do, and returns the response.
async fn send_whole(cluster: &Cluster, request: &[u8]) -> String {
    let mut socket = TcpStream::connect(cluster.http_address(1)).await.unwrap();
    socket.write_all(request).await.unwrap();
    let mut response = String::new();
    let reading = socket.read_to_string(&mut response);
    // A node that waited for the rest of a body would give up only after 30 s.
    timeout(Duration::from_secs(25), reading)
        .await
        .unwrap()
        .unwrap();
    response
}

#[tokio::test(flavor = "multi_thread")]
async fn an_oversized_body_is_refused_however_it_is_sent() {
    let cluster = cluster_of(1).await;
    let head = format!("{INCREMENT} HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json");
    let length = 4 * REQUEST_BYTES_MAX;
    let body = " ".repeat(length);

    for request in [
        format!("{head}\r\ncontent-length: {length}\r\n\r\n"),
        format!("{head}\r\ncontent-length: {length}\r\n\r\n{body}"),
        format!("{head}\r\ntransfer-encoding: chunked\r\n\r\n{length:x}\r\n{body}\r\n0\r\n\r\n"),
    ] {
        let response = send_whole(&cluster, request.as_bytes()).await;
        assert!(response.starts_with("HTTP/1.1 413"), "{response}");
        assert!(response.contains("larger than 4194304 bytes"), "{response}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_of_another_site_can_neither_write_nor_read() {
    let mut cluster = cluster_of(1).await;
    for origin in ["https://shop.example", "null", "http://127.0.0.1:1"] {
        for line in [INCREMENT, "PUT /v1/kv/B/k"] {
            let request = cluster.http(1, line).header("origin", origin);
            request
                .send()
                .await
                .assert_refused(403, "may not call this node");
        }
    }
    let preflight = cluster
        .http(1, "OPTIONS /v1/counters/c.a")
        .header("origin", "https://shop.example");
    assert!(
        !preflight
            .send()
            .await
            .headers
            .contains_key("access-control-allow-origin")
    );

    // After DNS rebinding, the browser takes the node for the page's own site.
    for host in [
        "shop.example:7620",
        "localhost.shop.example",
        "127.0.0.1.shop.example",
    ] {
        for line in [INCREMENT, "GET /v1/counters"] {
            let request = cluster
                .http(1, line)
                .header("host", host)
                .header("origin", format!("http://{host}"));
            request.send().await.assert_refused(403, "--http-hosts");
        }
    }
    assert_eq!(cluster.message_count("C").await, 0);

    cluster.terminate(1).await;
    cluster.run_with(1, &[("--http-hosts", "tally, Counts.Example")]);
    cluster.leader("C").await;
    for host in [
        "localhost:80",
        "[::1]:7620",
        "10.1.2.3",
        "counts.example:7620",
    ] {
        let request = cluster.http(1, INCREMENT).header("host", host);
        request
            .header("origin", format!("http://{host}"))
            .ok()
            .await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_port_is_read_only_unless_the_api_is_asked_for() {
    let cluster = Cluster::start_with(1, &["--http-api=false"]).await;
    for line in [INCREMENT, "GET /v1/openapi.json"] {
        cluster
            .http(1, line)
            .send()
            .await
            .assert_refused(404, "--http-api");
    }
    assert_eq!(cluster.http(1, "GET /metrics").send().await.status, 200);
}
