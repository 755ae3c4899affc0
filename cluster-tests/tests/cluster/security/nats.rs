//! Tokens on the NATS port, where anybody can subscribe to everything.

use serde_json::json;
use tallystream_client::Right;

use crate::harness::{Cluster, Guard, eventually, plain_stream, wire::Wire};

/// A connection to a node's NATS port that has been accepted with `token`.
async fn wire(cluster: &Cluster, id: u64, token: &str) -> Wire {
    let mut wire = Wire::connect(&cluster.nats_address(id), json!({ "auth_token": token })).await;
    wire.flush().await;
    wire
}

#[tokio::test(flavor = "multi_thread")]
async fn a_connection_lasts_only_with_a_token() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    for options in [json!({}), json!({ "auth_token": "tally_guess" })] {
        let mut wire = Wire::connect(&cluster.nats_address(1), options).await;
        assert_eq!(wire.info["auth_required"], true);

        let complaint = wire.line().await;
        assert_eq!(complaint.as_deref(), Some("-ERR 'Authorization Violation'"));
        assert_eq!(wire.line().await, None);
    }

    let secret = cluster.token("app", [Right::Read.on("*")]).await;
    let mut wire = Wire::connect(
        &cluster.nats_address(1),
        json!({ "user": "any", "pass": secret }),
    )
    .await;
    wire.flush().await;
    cluster.client().revoke_token("app").await.unwrap();
    let complaint = wire.line().await;
    assert_eq!(
        complaint.as_deref(),
        Some("-ERR 'User Authentication Revoked'")
    );
    assert_eq!(wire.line().await, None);
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_of_a_stream_reaches_or_comes_from_a_token_without_the_right() {
    let cluster = Cluster::start_guarded(3, Guard::Tokens).await;
    let config = tallystream_client::StreamConfig {
        allow_direct: true,
        ..plain_stream("S")
    };
    cluster.create_stream(config).await;
    let writer_token = cluster.token("writer", [Right::Write.on("S")]).await;
    let reader_token = cluster.token("reader", [Right::Read.on("S")]).await;
    let outsider_token = cluster.token("outsider", [Right::Admin.on("X")]).await;

    let mut writer = wire(&cluster, 1, &writer_token).await;
    let mut reader = wire(&cluster, 2, &reader_token).await;
    let mut outsiders = [
        wire(&cluster, 1, &outsider_token).await,
        wire(&cluster, 3, &outsider_token).await,
    ];

    let mut stream_inbox = reader.subscribe("s.*", "").await;
    let mut everything = [
        outsiders[0].subscribe(">", "").await,
        outsiders[1].subscribe(">", "").await,
    ];
    for inbox in everything
        .iter_mut()
        .chain([&mut reader.subscribe("open", "").await])
    {
        eventually("a plain message arrives", async || {
            writer.publish("open", "", &[], "").await;
            inbox.drain().pop()
        })
        .await;
    }

    // All of this is posted to subjects that `>` covers.
    assert_eq!(writer.request("s.a", &[], "secret").await.json()["seq"], 1);
    let answer = writer.request("$JS.API.DIRECT.GET.S.s.a", &[], "").await;
    assert_eq!(answer.text(), "secret");

    writer
        .api(
            "CONSUMER.CREATE.S.K",
            json!({ "config": { "durable_name": "K", "ack_policy": "explicit" } }),
        )
        .await;
    let pulled = writer
        .request("$JS.API.CONSUMER.MSG.NEXT.S.K", &[], "1")
        .await;
    let mut pushed = reader.subscribe("deliveries", "").await;
    reader
        .api(
            "CONSUMER.CREATE.S",
            json!({ "config": { "deliver_subject": "deliveries" } }),
        )
        .await;
    assert_eq!(pulled.text(), "secret");
    assert_eq!(pushed.next().await.text(), "secret");

    let published = stream_inbox.next().await;
    assert_eq!(published.text(), "secret");
    assert_eq!(published.reply, "");

    // The outsiders have seen none of it, only the plain messages.
    writer.publish("last", "", &[], "").await;
    for inbox in &mut everything {
        loop {
            match inbox.next().await {
                message if message.subject == "last" => break,
                message => assert_eq!(message.subject, "open", "{message:?}"),
            }
        }
    }

    // Nor can an outsider ask for anything of the stream.
    let [_, outsider] = &mut outsiders;
    let answer = outsider.try_api("STREAM.INFO.S", json!(null)).await;
    assert_eq!(answer["error"]["code"], 403);
    assert_eq!(outsider.api("STREAM.NAMES", json!(null)).await["total"], 0);

    for subject in ["$JS.API.DIRECT.GET.S.s.a", "$JS.API.CONSUMER.MSG.NEXT.S.K"] {
        let answer = outsider.request(subject, &[], "").await;
        assert!(answer.status.starts_with("403"), "{subject}");
    }

    outsider.subscribe("s.a", "").await;
    let complaint = outsider.line().await.unwrap();
    assert!(complaint.contains("Permissions Violation for Subscription"));
    outsider.publish(&pulled.reply, "", &[], "+ACK").await;
    let complaint = outsider.line().await.unwrap();
    assert!(complaint.contains("Permissions Violation for Publish"));

    // Whoever answers these would do so with their own rights.
    let with_status = "HPUB open 16 16\r\nNATS/1.0 100\r\n\r\n\r\n";
    for line in [
        "PUB open $JS.API.STREAM.DELETE.S 0\r\n\r\n",
        "PUB open s.a 0\r\n\r\n",
        "PUB $JS.FC.S.K.1 0\r\n\r\n",
        with_status,
    ] {
        outsider.send(line).await;
        let complaint = outsider.line().await.unwrap();
        assert!(
            complaint.contains("Permissions Violation for Publish"),
            "{line}"
        );
    }

    // A subscriber who may not see a consumer's deliveries does not start them either.
    outsider.subscribe("away", "").await;
    outsider.flush().await;
    let away = writer
        .api(
            "CONSUMER.CREATE.S.AWAY",
            json!({ "config": { "durable_name": "AWAY", "deliver_subject": "away" } }),
        )
        .await;
    assert_eq!(away["push_bound"], false);
    assert_eq!(
        reader.subscribe("away", "").await.next().await.text(),
        "secret"
    );

    // A reader can neither write nor create these consumers.
    for config in [
        json!({ "deliver_subject": "s.b" }),
        json!({ "inactive_threshold": "2h" }),
    ] {
        let answer = reader
            .try_api("CONSUMER.CREATE.S", json!({ "config": config }))
            .await;
        assert_eq!(answer["error"]["code"], 403);
    }

    let answer = reader.request("s.a", &[], "forged").await;
    assert_eq!(answer.json()["error"]["code"], 403);

    // None of the refused calls has had any effect.
    let answer = writer.api("CONSUMER.INFO.S.K", json!(null)).await;
    assert_eq!(answer["num_ack_pending"], 1);
    let answer = writer.api("STREAM.INFO.S", json!(null)).await;
    assert_eq!(answer["state"]["messages"], json!(1));
    assert_eq!(stream_inbox.drain().len(), 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn republishing_and_tracing_show_nobody_more_than_their_token_may_read() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    let outsider_token = cluster.token("outsider", [Right::Admin.on("X")]).await;
    let mut outsider = wire(&cluster, 1, &outsider_token).await;
    let mut everything = outsider.subscribe(">", "").await;
    outsider.flush().await;

    let mut admin = wire(&cluster, 1, &cluster.admin_token().unwrap()).await;
    let mut copies = admin.subscribe("seen", "").await;
    admin
        .api(
            "STREAM.CREATE.S",
            json!({ "republish": { "src": "S", "dest": "seen" } }),
        )
        .await;
    admin.request("S", &[], "secret").await;
    assert_eq!(copies.next().await.text(), "secret");
    outsider.flush().await;
    assert!(everything.drain().is_empty());

    // Nor can it catch the copies in a stream of its own, or send copies to somebody else's.
    for config in [
        json!({ "subjects": ["seen"] }),
        json!({ "republish": { "src": "X", "dest": "S" } }),
    ] {
        let refusal = outsider.try_api("STREAM.CREATE.X", config).await;
        assert_eq!(refusal["error"]["code"], 403, "{refusal}");
    }
}
