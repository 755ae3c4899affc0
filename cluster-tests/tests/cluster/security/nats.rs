//! Tokens on the NATS port, where anybody can subscribe to everything.

use serde_json::json;
use tallystream_client::Right;

use crate::harness::{Cluster, Guard, eventually, plain_stream, wire::Wire};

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
        assert_eq!(
            (wire.line().await.as_deref(), wire.line().await),
            (Some("-ERR 'Authorization Violation'"), None)
        );
    }
    let secret = cluster.token("app", [Right::Read.on("*")]).await;
    let mut wire = Wire::connect(
        &cluster.nats_address(1),
        json!({ "user": "any", "pass": secret }),
    )
    .await;
    wire.flush().await;
    cluster.client().revoke_token("app").await.unwrap();
    assert_eq!(
        (wire.line().await.as_deref(), wire.line().await),
        (Some("-ERR 'User Authentication Revoked'"), None)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_of_a_stream_reaches_or_comes_from_a_token_without_the_right() {
    let cluster = Cluster::start_guarded(3, Guard::Tokens).await;
    let config = tallystream_client::StreamConfig {
        allow_direct: true,
        ..plain_stream("S")
    };
    cluster.client().create_stream(config).await.unwrap();
    let mut secrets = Vec::new();
    for (name, grant) in [
        ("writer", Right::Write.on("S")),
        ("reader", Right::Read.on("S")),
        ("outsider", Right::Admin.on("X")),
    ] {
        secrets.push(cluster.token(name, [grant]).await);
    }
    let (mut writer, mut reader) = (
        wire(&cluster, 1, &secrets[0]).await,
        wire(&cluster, 2, &secrets[1]).await,
    );
    let mut outsiders = [
        wire(&cluster, 1, &secrets[2]).await,
        wire(&cluster, 3, &secrets[2]).await,
    ];
    let mut read = reader.subscribe("s.*", "").await;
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
    assert_eq!(
        writer
            .request("$JS.API.DIRECT.GET.S.s.a", &[], "")
            .await
            .text(),
        "secret"
    );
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
    assert_eq!([pulled.text(), pushed.next().await.text()], ["secret"; 2]);
    let published = read.next().await;
    assert_eq!((published.text(), &*published.reply), ("secret", ""));
    writer.publish("last", "", &[], "").await;
    for inbox in &mut everything {
        loop {
            match inbox.next().await {
                message if message.subject == "last" => break,
                message => assert_eq!(message.subject, "open", "{message:?}"),
            }
        }
    }

    let [_, outsider] = &mut outsiders;
    assert_eq!(
        outsider.try_api("STREAM.INFO.S", json!(null)).await["error"]["code"],
        403
    );
    assert_eq!(outsider.api("STREAM.NAMES", json!(null)).await["total"], 0);
    for subject in ["$JS.API.DIRECT.GET.S.s.a", "$JS.API.CONSUMER.MSG.NEXT.S.K"] {
        assert!(
            outsider
                .request(subject, &[], "")
                .await
                .status
                .starts_with("403"),
            "{subject}"
        );
    }
    outsider.subscribe("s.a", "").await;
    assert!(
        outsider
            .line()
            .await
            .unwrap()
            .contains("Permissions Violation for Subscription")
    );
    outsider.publish(&pulled.reply, "", &[], "+ACK").await;
    assert!(
        outsider
            .line()
            .await
            .unwrap()
            .contains("Permissions Violation for Publish")
    );
    // Whoever answers these would do so with their own rights.
    let with_status = "HPUB open 16 16\r\nNATS/1.0 100\r\n\r\n\r\n";
    for line in [
        "PUB open $JS.API.STREAM.DELETE.S 0\r\n\r\n",
        "PUB open s.a 0\r\n\r\n",
        "PUB $JS.FC.S.K.1 0\r\n\r\n",
        with_status,
    ] {
        outsider.send(line).await;
        assert!(
            outsider
                .line()
                .await
                .unwrap()
                .contains("Permissions Violation for Publish"),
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
    for config in [
        json!({ "deliver_subject": "s.b" }),
        json!({ "inactive_threshold": "2h" }),
    ] {
        assert_eq!(
            reader
                .try_api("CONSUMER.CREATE.S", json!({ "config": config }))
                .await["error"]["code"],
            403
        );
    }
    assert_eq!(
        reader.request("s.a", &[], "forged").await.json()["error"]["code"],
        403
    );
    assert_eq!(
        writer.api("CONSUMER.INFO.S.K", json!(null)).await["num_ack_pending"],
        1
    );
    assert_eq!(
        (
            writer.api("STREAM.INFO.S", json!(null)).await["state"]["messages"].take(),
            read.drain().len()
        ),
        (json!(1), 0)
    );
}
