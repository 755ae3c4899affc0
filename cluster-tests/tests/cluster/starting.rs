//! Forming a cluster, and the mistakes that can be made on the way.

use crate::harness::{Cluster, counter_stream, eventually};

/// Waits until a node's `/readyz` answers with the HTTP `status`, and contains `text`.
async fn until_ready_says(cluster: &Cluster, id: u64, status: &str, text: &str) {
    let fits = |response: &String| {
        response.starts_with(&format!("HTTP/1.0 {status}")) && response.contains(text)
    };
    eventually(&format!("/readyz says {text}"), async || {
        cluster.http_get(id, "/readyz", None).await.filter(fits)
    })
    .await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_form_a_cluster_in_any_order_and_say_when_they_are_ready() {
    for [first, second, last] in [[3, 2, 1], [2, 1, 3]] {
        let mut cluster = Cluster::planned(3, &[]).await;
        cluster.run(first);
        cluster.run(second);
        let waiting = format!("waiting for the nodes [{last}]");
        until_ready_says(&cluster, first, "503", &waiting).await;
        let response = cluster.http_get(first, "/healthz", None).await.unwrap();
        assert!(response.starts_with("HTTP/1.0 200"));

        cluster.run(last);
        until_ready_says(&cluster, first, "200", "ready").await;
        cluster.run_all().await;

        cluster.kill(second);
        cluster.kill(last);
        until_ready_says(&cluster, first, "503", "no quorum").await;

        // Once the cluster has formed, a quorum is enough.
        cluster.run(second);
        let created = cluster.create_stream(counter_stream("C")).await;
        assert_eq!(created.replicas.len(), 3);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_logs_only_its_start_and_its_end_while_all_is_well() {
    let mut cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    cluster.client().counters().add("c.hot", 1).await.unwrap();
    cluster
        .client()
        .counters()
        .load("c.missing")
        .await
        .unwrap_err();
    cluster.terminate(1).await;
    assert_eq!(cluster.log(1).lines().count(), 2, "{}", cluster.log(1));
}

#[tokio::test(flavor = "multi_thread")]
async fn wrong_flags_are_named_before_anything_is_written() {
    let mut cluster = Cluster::planned(3, &[]).await;
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = listener.local_addr().unwrap().to_string();
    let [a, b, c] = [1, 2, 3].map(|id| cluster.peer_address(id));
    let mistakes = [
        (
            "--listen",
            taken.clone(),
            "already in use; stop what listens there, or choose another --listen",
        ),
        ("--peer-listen", taken, "another --peer-listen"),
        ("--listen", "7420".into(), "not of the form HOST:PORT"),
        (
            "--peers",
            format!("{a},{b},{c}"),
            "not of the form ID=HOST:PORT",
        ),
        (
            "--peers",
            format!("1={a},2={b},3=localhost"),
            "not of the form HOST:PORT",
        ),
        (
            "--peers",
            format!("1={a},2={b},2={c}"),
            "node 2 is listed twice",
        ),
        ("--peers", format!("1={a},2={b},3={b}"), "is listed twice"),
        (
            "--peers",
            format!("4={a},2={b},3={c}"),
            "does not list this node",
        ),
        (
            "--cluster-name",
            "two words".into(),
            "invalid --cluster-name",
        ),
    ];
    for (flag, value, cause) in mistakes {
        cluster.run_with(1, &[(flag, &value)]);
        let message = cluster.failure_of(1).await;
        assert!(message.contains(cause), "{message}");
        assert!(!cluster.data_dir(1).exists());
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn peers_that_are_not_what_the_list_says_are_named_and_the_mistake_can_be_mended() {
    let mut cluster = Cluster::planned(3, &[]).await;
    cluster.run(2);
    until_ready_says(&cluster, 2, "503", "waiting").await;

    // Node 2 is kept from asking back, or it would find the same mistakes and stop too.
    cluster.isolate(2);
    let [a, b, c] = [1, 2, 3].map(|id| cluster.peer_address(id));
    let unused = cluster.address(3);
    let mistakes = [
        (format!("1={a},2={c},3={b}"), "but node 2 is there"),
        (
            format!("1={a},2={},3={c}", cluster.address(2)),
            "--peers lists the --peer-listen addresses",
        ),
        (
            format!("1={a},2={b}"),
            "must list the same nodes everywhere",
        ),
        (
            format!("1={unused},2={b},3={c}"),
            "but it does not listen there",
        ),
    ];
    for (peers, cause) in mistakes {
        cluster.run_with(1, &[("--peers", &peers)]);
        let message = cluster.failure_of(1).await;
        assert!(message.contains(cause), "{message}");
    }

    cluster.heal();
    cluster.run_all().await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_even_number_of_nodes_forms_no_cluster() {
    let mut cluster = Cluster::planned(2, &[]).await;
    cluster.run(2);
    until_ready_says(&cluster, 2, "503", "waiting").await;
    cluster.isolate(2);

    let peers = format!(
        "1={},2={}",
        cluster.peer_address(1),
        cluster.peer_address(2)
    );
    cluster.run_with(1, &[("--peers", &peers)]);
    let message = cluster.failure_of(1).await;
    assert!(message.contains("a new cluster has 1, 3 or 5 nodes"));
}
