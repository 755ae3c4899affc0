//! The settings that NATS tools send, and what they read back.

use serde_json::{Value, json};

use crate::harness::{Cluster, publish_many};

#[tokio::test(flavor = "multi_thread")]
async fn what_this_port_shows_is_accepted_again_by_it_and_by_the_command_line() {
    let cluster = Cluster::start(1).await;
    let mut wire = cluster.wire(1).await;
    let stream = json!({
        "subjects": ["s.>"],
        "compression": "s2",
        "first_seq": 100,
        "allow_msg_ttl": true,
        "persist_mode": "async",
        "placement": { "cluster": "east" },
        "republish": { "src": "s.>", "dest": "seen.>", "headers_only": true },
        "consumer_limits": { "max_ack_pending": 50 },
        "subject_transform": { "src": "s.*", "dest": "s.{{partition(3,1)}}.{{wildcard(1)}}" },
    });
    let consumer = json!({
        "durable_name": "C",
        "ack_policy": "explicit",
        "backoff": [1_000_000_000u64, 3_000_000_000u64],
        "dead_letter": "failed",
        "pause_until": "2100-01-01T00:00:00.000000000Z",
    });

    for (call, given, add) in [
        ("STREAM.CREATE.S", &stream, "stream add"),
        ("STREAM.CREATE.PLAIN", &json!({}), "stream add"),
        ("CONSUMER.CREATE.S.C", &consumer, "consumer add S"),
    ] {
        let request_for = |config: &Value| match add {
            "stream add" => config.clone(),
            _ => json!({ "config": config }),
        };
        let info = wire.api(call, request_for(given)).await;
        for (name, value) in given.as_object().unwrap() {
            assert_eq!(&info["config"][name], value, "{name}");
        }

        // Creating is accepted again only if the settings are the same.
        wire.api(call, request_for(&info["config"])).await;
        let file = cluster.dir.path().join("exported.json");
        for exported in [&info, &info["config"]] {
            std::fs::write(&file, exported.to_string()).unwrap();
            cluster
                .must_command(&format!("{add} --config {}", file.display()))
                .await;
        }
    }

    let info = wire.api("STREAM.INFO.S", Value::Null).await;
    assert_eq!(info["config"]["metadata"]["_nats.req.level"], "2");
    let info = wire.api("CONSUMER.INFO.S.C", Value::Null).await;
    assert_eq!(info["config"].get("inactive_threshold"), None);

    // An update removes a setting by naming it, also with its zero value.
    let mut plainer = stream;
    plainer["republish"] = Value::Null;
    plainer["compression"] = "none".into();
    plainer["pedantic"] = true.into();
    let info = wire.api("STREAM.UPDATE.S", plainer).await;
    assert_eq!(info["config"].get("republish"), None);
    assert_eq!(info["config"]["compression"], "none");
}

#[tokio::test(flavor = "multi_thread")]
async fn info_lists_deleted_sequences_and_the_copies_of_a_stream() {
    let cluster = Cluster::start(3).await;
    let mut wire = cluster.wire(1).await;
    wire.api("STREAM.CREATE.S", json!({})).await;
    publish_many(&cluster.client(), "S", 6, 1).await;
    for seq in [1, 3, 4] {
        wire.api("STREAM.MSG.DELETE.S", json!({ "seq": seq })).await;
    }
    let info = wire
        .api("STREAM.INFO.S", json!({ "deleted_details": true }))
        .await;
    assert_eq!(info["state"]["deleted"], json!([3, 4]));
    assert_eq!(info.get("alternates"), None);
    let info = cluster
        .must_command("stream info S --deleted-details")
        .await;
    assert_eq!(info["deleted"], json!([3, 4]));

    wire.api("STREAM.CREATE.COPY", json!({ "mirror": { "name": "S" } }))
        .await;
    for call in ["STREAM.INFO.S", "STREAM.INFO.COPY"] {
        let info = wire.api(call, Value::Null).await;
        let names = info["alternates"]
            .as_array()
            .unwrap()
            .iter()
            .map(|copy| &copy["name"]);
        assert_eq!(Vec::from_iter(names), ["S", "COPY"]);
        assert_eq!(info["state"].get("deleted"), None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mirror_answers_direct_gets_for_an_origin_in_another_cluster_if_it_is_asked_to() {
    let home = Cluster::start(1).await;
    let far = Cluster::start(1).await;
    let _link = far.link_to("home", &home).await;
    home.must_command("stream add S").await;
    home.must_command("pub S hello").await;

    let mut wire = far.wire(1).await;
    let mut config = json!({ "mirror": { "name": "S", "link": "home" }, "allow_direct": true });
    wire.api("STREAM.CREATE.COPY", config.clone()).await;
    far.until_message_count("COPY", 1).await;
    assert_eq!(
        wire.request("$JS.API.DIRECT.GET.S.S", &[], "").await.status,
        "503"
    );

    config["mirror_direct"] = true.into();
    let info = wire.api("STREAM.UPDATE.COPY", config).await;
    assert_eq!(info["config"]["mirror_direct"], true);
    assert_eq!(
        wire.request("$JS.API.DIRECT.GET.S.S", &[], "").await.text(),
        "hello"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn odd_subjects_and_keys_stay_within_reach_and_a_batch_stays_in_its_stream() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let mut wire = cluster.wire(1).await;
    for line in [
        "stream add S --subjects s.>",
        "stream add C --subjects c.> --counter",
        "kv add B",
    ] {
        cluster.must_command(line).await;
    }

    wire.request("s.*", &[], "").await;
    let stored = client.get_message("S", 1).await.unwrap();
    assert_eq!(
        stored.subject,
        format!("s.{}", tallystream_client::escape("*"))
    );
    let refusal = wire.request("c.*", &[("Nats-Incr", "1")], "").await;
    assert!(refusal.text().contains("wildcard"), "{refusal:?}");

    wire.request("$KV.B.config:key", &[], "on").await;
    assert_eq!(
        cluster.must_command("kv get B config:key").await["value"],
        "on"
    );
    cluster.must_command("kv del B config:key").await;
    assert_eq!(
        client.bucket("B").await.unwrap().keys("").await.unwrap(),
        [""; 0]
    );

    let place = |sequence| [("Nats-Batch-Id", "b"), ("Nats-Batch-Sequence", sequence)];
    assert_eq!(wire.request("s.a", &place("1"), "").await.text(), "");
    let refusal = wire.request("$KV.B.a", &place("2"), "").await.json();
    assert_eq!(refusal["error"]["err_code"], 10176);
}
