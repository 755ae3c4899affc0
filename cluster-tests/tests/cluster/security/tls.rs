//! TLS on every port, and who is kept from the peers.

use std::{fs, path::Path, time::Duration};

use tallystream_client::{
    Client, Options, Reason, Right, StreamConfig, StreamSource, endpoint, trusting,
};
use tallystream_proto::peer::{Nothing, node_service_client::NodeServiceClient};
use tonic::transport::Identity;

use crate::harness::{Cluster, Guard, counter_stream, eventually, until_value};

/// Whether a file, or any file below a directory, contains `text`.
fn holds(path: &Path, text: &str) -> bool {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().any(|entry| holds(&entry.path(), text)),
        Err(_) => fs::read(path).is_ok_and(|bytes| String::from_utf8_lossy(&bytes).contains(text)),
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn clients_and_links_work_over_tls_and_no_secret_is_logged_or_stored() {
    let mut cluster = Cluster::start_guarded(3, Guard::TokensAndTls).await;
    let hub = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    let secret = cluster.token("app", [Right::Write.on("C")]).await;
    let value = cluster
        .client_with(2, &secret)
        .counters()
        .add("c.x", 1)
        .await
        .unwrap();
    assert_eq!(value, 1.into());

    let options = async_nats::ConnectOptions::with_token(secret.clone())
        .add_root_certificates(cluster.secret_path("ca.pem").into());
    let nats = options
        .require_tls(true)
        .connect(cluster.nats_address(3))
        .await
        .unwrap();
    let mut headers = async_nats::HeaderMap::new();
    headers.insert("Nats-Incr", "+1");
    let ack = nats
        .request_with_headers("c.x", headers, "".into())
        .await
        .unwrap();
    assert!(ack.payload.ends_with(br#""val":"2"}"#), "{ack:?}");

    // Nothing is served without TLS.
    let hasty = |options: Options| {
        Client::with_options(
            [cluster.address(1)],
            &options.timeout(Duration::from_secs(1)),
        )
        .unwrap()
    };
    let error = hasty(Options::default().token(&secret))
        .node_info()
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::Unavailable);

    let response = cluster.http_get(1, "/healthz", None).await;
    assert!(response.is_none_or(|response| !response.contains("200 OK")));
    cluster.command(&["ping"]).await.unwrap();

    // A link works over TLS for as long as it has a valid token.
    let ca = cluster.secret_path("ca.pem");
    let file = hub.dir.path().join("link.token");
    let link = [
        "link",
        "add",
        "r",
        "--replace",
        "--to",
        &cluster.address(1),
        "--remote-ca",
        &ca,
    ];
    hub.command(&link).await.unwrap();
    let sources = vec![StreamSource {
        name: "C".into(),
        link: "r".into(),
        ..Default::default()
    }];
    let config = StreamConfig {
        sources,
        ..counter_stream("ALL")
    };
    hub.create_stream(config).await;
    let until_error = async |words: &str| {
        let has_error = async || {
            let mut info = hub.client().stream_info("ALL").await.unwrap();
            info.sources
                .pop()
                .filter(|source| source.error.contains(words))
        };
        eventually(words, has_error).await;
    };
    until_error("asks for a token").await;

    fs::write(&file, &secret).unwrap();
    hub.command(&[&link[..], &["--remote-token-file", "link.token"]].concat())
        .await
        .unwrap();
    until_value(&hub.client().counters().in_stream("ALL"), "c.x", 2).await;
    assert!(!format!("{:?}", hub.client().list_links().await.unwrap()).contains(&secret));

    cluster.client().revoke_token("app").await.unwrap();
    until_error("revoked").await;
    hub.until_logged(1, "cannot follow").await;

    let admin_token = cluster.secret("admin.token");
    let node_key = cluster.secret("node-1.key");
    let line_of_key = node_key.lines().nth(1).unwrap().to_owned();
    let secrets = [secret, admin_token, line_of_key];
    cluster.terminate(1).await;
    for secret in secrets {
        assert!(cluster.ids().all(|id| !cluster.log(id).contains(&secret)));
        assert!(!hub.log(1).contains(&secret));
        assert!(!holds(&cluster.data_dir(1), &secret));
    }

    assert!(holds(&cluster.data_dir(1), "c.>"));
}

#[tokio::test(flavor = "multi_thread")]
async fn only_a_node_with_the_clusters_certificate_reaches_the_peer_port() {
    let cluster = Cluster::start_guarded(1, Guard::TokensAndTls).await;
    let mut other = Cluster::planned_guarded(2, Guard::TokensAndTls).await;
    let trust = trusting(&cluster.secret("ca.pem")).unwrap();
    let as_node_of = |owner: &Cluster| {
        let identity = Identity::from_pem(owner.secret("node-1.pem"), owner.secret("node-1.key"));
        Some(trust.clone().identity(identity))
    };
    for (tls, is_let_in) in [
        (None, false),
        (Some(trust.clone()), false),
        (as_node_of(&other), false),
        (as_node_of(&cluster), true),
    ] {
        let channel = endpoint(&cluster.peer_address(1), tls.as_ref())
            .unwrap()
            .connect_lazy();
        let answer = NodeServiceClient::new(channel).hello(Nothing {}).await;
        assert_eq!(answer.is_ok(), is_let_in);
    }

    // A node of another cluster can neither join nor be added.
    let peers = format!("1={},2={}", cluster.peer_address(1), other.peer_address(2));
    other.run_with(2, &[("--peers", &peers)]);
    other.until_logged(2, "invalid peer certificate").await;
    let refusal = cluster
        .command(&[
            "--timeout=2s",
            "cluster",
            "add",
            "2",
            &other.peer_address(2),
        ])
        .await
        .unwrap_err();
    assert!(refusal.contains("invalid peer certificate"), "{refusal}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_does_not_start_exposed_or_with_files_that_do_not_fit() {
    let mut cluster = Cluster::planned_guarded(3, Guard::TokensAndTls).await;
    let mut open = Cluster::planned(1, &[]).await;
    let token = cluster.secret_path("admin.token");
    let key = cluster.secret_path("node-2.key");

    for flag in [
        "--listen",
        "--peer-listen",
        "--http-listen",
        "--nats-listen",
    ] {
        open.run_with(1, &[(flag, "0.0.0.0:0")]);
        let message = open.failure_of(1).await;
        assert!(message.contains("needs TLS (--tls-cert) and tokens (--admin-token-file)"));
    }

    open.run_with(
        1,
        &[
            ("--http-listen", "0.0.0.0:0"),
            ("--admin-token-file", &token),
        ],
    );
    assert!(open.failure_of(1).await.contains("needs TLS (--tls-cert);"));
    assert!(!open.data_dir(1).exists());

    open.run_with(1, &[("--http-listen", "0.0.0.0:0"), ("--insecure", "true")]);
    open.run_all().await;

    let foreign = Cluster::planned_guarded(1, Guard::TokensAndTls).await;
    for ((flag, file), cause) in [
        (
            ("--tls-key", &key),
            "--tls-key is not the key of --tls-cert",
        ),
        (("--tls-key", &token), "--tls-key holds no private key"),
        (("--tls-cert", &key), "--tls-cert holds no certificate"),
        (
            ("--tls-ca", &foreign.secret_path("ca.pem")),
            "other nodes would not accept --tls-cert",
        ),
        (
            ("--admin-token-file", &key),
            "must hold a token, and nothing else",
        ),
    ] {
        cluster.run_with(1, &[(flag, file)]);
        let message = cluster.failure_of(1).await;
        assert!(message.contains(cause), "{message}");
        assert!(!message.contains("tally_"), "{message}");
        assert!(!message.contains("BEGIN"), "{message}");
    }
}
