//! The errors that clients compare with nats-server's, letter for letter.

use serde_json::{Value, json};

use crate::harness::Cluster;

/// An error as `STATUS NUMBER DESCRIPTION`.
fn summary(answer: &Value) -> String {
    let error = &answer["error"];
    let description = error["description"].as_str().unwrap_or("(accepted)");
    format!("{} {} {description}", error["code"], error["err_code"])
}

/// Each row is a call, its request, and the error.
const REQUESTS: &str = r#"
STREAM.INFO.NONE | {} | 404 10059 stream not found
STREAM.CREATE.T | {"num_replicas":3} | 500 10074 replicas > 1 not supported in non-clustered mode
STREAM.CREATE.T | {"sealed":true} | 500 10052 stream configuration for create can not be sealed
STREAM.CREATE.T | {"discard_new_per_subject":true} | 500 10052 discard new per subject requires discard new policy to be set
STREAM.CREATE.T | {"republish":{"src":"T","dest":"T"}} | 500 10052 stream configuration for republish destination forms a cycle
STREAM.CREATE.T | {"mirror":{"name":"S"},"first_seq":2} | 400 10143 stream mirrors can not have first sequence configured
STREAM.CREATE.T | {"pedantic":true,"max_age":1000000000} | 400 10157 pedantic mode: duplicate window cannot be bigger than max age
STREAM.CREATE.T | {"mirror_direct":true} | 500 10052 stream has no mirror but does have mirror direct
STREAM.CREATE.T | {"sources":[{"name":"S","subject_transforms":[{"src":"a"},{"src":"*"}]}]} | 400 10147 source filters can not overlap
STREAM.MSG.GET.S | {"last_by_subj":"a."} | 404 10037 no message found
STREAM.UPDATE.TTL | {} | 500 10052 message TTL status can not be disabled
STREAM.UPDATE.TTL | {"allow_msg_ttl":true,"persist_mode":"async"} | 500 10052 stream configuration update can not change persist mode
STREAM.UPDATE.TTL | {"allow_msg_ttl":true,"storage":"memory"} | 500 10052 stream configuration update can not change storage type
STREAM.UPDATE.SEALED | {"sealed":false} | 500 10052 stream configuration update can not unseal a sealed stream
STREAM.PURGE.SEALED | {} | 400 10109 invalid operation on sealed stream
STREAM.PURGE.S | {} | 500 10110 stream purge not permitted
STREAM.MSG.DELETE.S | {"seq":1} | 500 10057 message delete not permitted
CONSUMER.CREATE.S | {"config":{"num_replicas":3}} | 500 10074 replicas > 1 not supported in non-clustered mode
CONSUMER.CREATE.S.A | {"config":{"name":"A","durable_name":"B"}} | 400 10017 consumer name in subject does not match durable name in request
CONSUMER.CREATE.S | {"config":{"filter_subject":"S","filter_subjects":["S"]}} | 400 10136 consumer cannot have both FilterSubject and FilterSubjects specified
CONSUMER.CREATE.S | {"config":{"max_ack_pending":11}} | 400 10121 consumer max ack pending exceeds system limit of 10
CONSUMER.CREATE.S | {"config":{"inactive_threshold":31000000000}} | 400 10153 consumer inactive threshold exceeds system limit of 30s
CONSUMER.CREATE.S | {"pedantic":true,"config":{}} | 400 10157 pedantic mode: max_ack_pending must be set if it's configured in stream limits
CONSUMER.CREATE.S | {"config":{"backoff":[1,2],"max_deliver":1}} | 400 10116 max deliver is required to be > length of backoff values
CONSUMER.CREATE.S.A | {"action":"update","config":{"name":"A"}} | 400 10149 consumer does not exist
CONSUMER.CREATE.TTL.C | {"config":{"durable_name":"C","deliver_policy":"new"}} | 500 10012 deliver policy can not be updated
CONSUMER.CREATE.TTL.C | {"config":{"durable_name":"C","ack_policy":"all"}} | 500 10012 ack policy can not be updated
CONSUMER.CREATE.TTL.C | {"config":{"durable_name":"C","replay_policy":"original"}} | 500 10012 replay policy can not be updated
"#;

/// Each row is a subject, a header, its value, and the error.
const PUBLISHES: &str = "
S | Nats-Expected-Stream | X | 400 10060 expected stream does not match
S | Nats-Expected-Last-Msg-Id | b | 400 10070 wrong last msg ID: a
S | Nats-Expected-Last-Sequence | 7 | 400 10071 wrong last sequence: 1
S | Nats-Rollup | sub | 500 10111 rollup not permitted
S | Nats-TTL | 5 | 400 10166 per-message TTL is disabled
S | Any | any | 503 10077 maximum messages exceeded
TTL | Nats-TTL | soon | 400 10165 invalid per-message TTL
SEALED | Any | any | 400 10109 invalid operation on sealed stream
";

fn rows<const COLUMNS: usize>(table: &str) -> impl Iterator<Item = [&str; COLUMNS]> {
    let split = |row| Vec::from_iter(str::split(row, " | ")).try_into().unwrap();
    table.trim().lines().map(split)
}

#[tokio::test(flavor = "multi_thread")]
async fn errors_have_the_status_the_number_and_the_words_of_nats_server() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let strict = json!({
        "deny_delete": true,
        "deny_purge": true,
        "max_msgs": 1,
        "discard": "new",
        "consumer_limits": { "max_ack_pending": 10, "inactive_threshold": 30_000_000_000u64 },
    });
    for (call, request) in [
        ("STREAM.CREATE.S", strict),
        ("STREAM.CREATE.TTL", json!({ "allow_msg_ttl": true })),
        (
            "CONSUMER.CREATE.TTL.C",
            json!({ "config": { "durable_name": "C" } }),
        ),
        ("STREAM.CREATE.SEALED", json!({})),
        ("STREAM.UPDATE.SEALED", json!({ "sealed": true })),
    ] {
        wire.api(call, request).await;
    }
    wire.request("S", &[("Nats-Msg-Id", "a")], "").await;

    for [call, request, expected] in rows(REQUESTS) {
        let answer = wire.try_api(call, request.parse().unwrap()).await;
        assert_eq!(summary(&answer), expected, "{call} {request}");
    }
    for [subject, name, value, expected] in rows(PUBLISHES) {
        let answer = wire.request(subject, &[(name, value)], "").await.json();
        assert_eq!(summary(&answer), expected, "{subject} {name}");
    }

    // The other front ends say more.
    let refusal = cluster
        .command(&["stream", "purge", "S"])
        .await
        .unwrap_err();
    assert!(refusal.contains("deny_purge"), "{refusal}");
}
