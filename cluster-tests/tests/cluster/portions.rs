//! `multi_site` and `per_node` counters, while their contributors are cut off, restarted and
//! replaced.

use std::time::Duration;

use futures_util::future::join_all;
use tallystream_client::{
    AddOptions, BigInt, Client, CounterMode, Counters, Options, Reason, StreamConfig,
};

use crate::harness::{
    Cluster, PATIENCE, Proxy, client_of, counter_stream, eventually, for_each, until_value,
};

fn multi_site(sites: &[&str]) -> StreamConfig {
    let sites = sites.iter().map(ToString::to_string).collect();
    StreamConfig {
        counter_mode: CounterMode::MultiSite.into(),
        sites,
        ..counter_stream("C")
    }
}

fn per_node() -> StreamConfig {
    StreamConfig {
        counter_mode: CounterMode::PerNode.into(),
        ..counter_stream("C")
    }
}

/// The label and the value of each contributor's portion of `c.x`.
async fn portions(counters: &Counters) -> Vec<(String, BigInt)> {
    let entry = counters.get_entry("c.x").await.unwrap();
    entry
        .portions
        .into_iter()
        .map(|portion| (portion.label, portion.val))
        .collect()
}

/// Waits until every contributor sees `c.x` at `expected`.
async fn until_all(contributors: &[Counters], expected: i64) {
    join_all(
        contributors
            .iter()
            .map(|counters| until_value(counters, "c.x", expected)),
    )
    .await;
}

/// A cluster with a `per_node` stream, and each node's own view of it.
async fn per_node_cluster() -> (Cluster, [Counters; 3]) {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(per_node()).await;
    let contributors = [1, 2, 3].map(|id| cluster.client_at(&[id]).counters());
    (cluster, contributors)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_increment_that_a_delete_had_not_seen_survives_it() {
    let east = Cluster::start(1).await;
    let west = Cluster::start(1).await;
    let links = [
        east.link_to("other", &west).await,
        west.link_to("other", &east).await,
    ];
    for site in [&east, &west] {
        site.create_stream(multi_site(&["other"])).await;
    }

    let contributors = [east.client().counters(), west.client().counters()];
    contributors[0].add("c.x", 10).await.unwrap();
    contributors[1].add("c.x", 20).await.unwrap();
    until_all(&contributors, 30).await;

    // The first site deletes the 30 that it has seen. The 4 and the 1 survive.
    links.iter().flatten().for_each(Proxy::cut);
    assert_eq!(contributors[1].add("c.x", 4).await.unwrap(), 34.into());
    contributors[0].delete("c.x").await.unwrap();
    assert_eq!(contributors[0].add("c.x", 1).await.unwrap(), 1.into());

    links.iter().flatten().for_each(Proxy::heal);
    until_all(&contributors, 5).await;

    // A stream that is made again has a new portion, and gets its old one back from the other site.
    east.client().delete_stream("C").await.unwrap();
    east.create_stream(multi_site(&["other"])).await;
    contributors[0].add("c.x", 100).await.unwrap();
    until_all(&contributors, 105).await;
    assert_eq!(portions(&contributors[1]).await.len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn three_sites_in_a_ring_reach_the_exact_total_though_one_restarts() {
    let mut sites = [
        Cluster::start(1).await,
        Cluster::start(1).await,
        Cluster::start(3).await,
    ];
    for (site, next) in sites.iter().zip(sites.iter().cycle().skip(1)) {
        site.link_to("next", next).await;
        site.create_stream(multi_site(&["next"])).await;
    }

    let contributors = sites.each_ref().map(|site| site.client().counters());
    let writing = join_all(
        contributors
            .iter()
            .map(|counters| for_each(10_000, async |_| counters.add("c.x", 1).await)),
    );
    let restart = async {
        let is_midway = async || {
            let info = sites[2].client().stream_info("C").await.ok()?;
            info.state.filter(|state| state.messages > 3000)
        };
        eventually("a site is midway", is_midway).await;
        sites[2].kill_all();
        sites[2].run_all().await;
    };
    tokio::join!(writing, restart);

    until_all(&contributors, 30_000).await;
    assert!(contributors[0].recount("c.x").await.unwrap().consistent);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_counts_alone_also_after_a_restart() {
    let (mut cluster, contributors) = per_node_cluster().await;
    for (contributor, amount) in contributors.iter().zip([42, 28, 10]) {
        contributor.add("c.x", amount).await.unwrap();
    }

    until_all(&contributors, 80).await;

    cluster.isolate(2);
    assert_eq!(contributors[1].add("c.x", 4).await.unwrap(), 84.into());
    cluster.kill(2);
    cluster.run(2);
    let alone = eventually("the node serves", async || {
        let counters = cluster.client_at(&[2]).counters();
        counters.load("c.x").await.ok().map(|_| counters)
    })
    .await;
    assert_eq!(alone.add("c.x", 1).await.unwrap(), 85.into());
    assert_eq!(alone.load_many(["c.*"]).await.unwrap()["c.x"], 85.into());
    assert_eq!(contributors[2].add("c.x", 2).await.unwrap(), 82.into());

    cluster.heal();
    until_all(&contributors, 87).await;
    assert_eq!(
        portions(&contributors[0]).await,
        [("tally/1", 42), ("tally/2", 33), ("tally/3", 12)]
            .map(|(label, val)| (label.into(), val.into()))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_is_retried_on_another_node_counts_once_after_they_meet() {
    let (cluster, contributors) = per_node_cluster().await;
    contributors[0].add("c.x", 1).await.unwrap();
    until_all(&contributors, 1).await;

    cluster.isolate(1);
    for contributor in &contributors[..2] {
        let added = contributor
            .add_with("c.x", 100, AddOptions::default().txn_id("t"))
            .await
            .unwrap();
        assert!(!added.duplicate);
    }

    // These increments show when the merges have come through.
    for contributor in &contributors[..2] {
        contributor.add("c.x", 1).await.unwrap();
    }

    cluster.heal();
    until_all(&contributors, 103).await;
    let added = contributors[2]
        .add_with("c.x", 100, AddOptions::default().txn_id("t"))
        .await
        .unwrap();
    assert!(added.duplicate);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_retries_only_on_the_node_that_it_first_tried() {
    let (mut cluster, contributors) = per_node_cluster().await;

    // The answer is lost, and the retry reaches the first node through the second.
    let proxy = Proxy::to(cluster.address(1)).await;
    let counters = client_of([proxy.address.clone(), cluster.address(2)], PATIENCE).counters();
    counters.add("c.x", 1).await.unwrap();
    proxy.lose_answers();
    assert_eq!(counters.add("c.x", 10).await.unwrap(), 11.into());
    until_all(&contributors, 11).await;

    // This time the first node cannot be reached at all: the write stays unknown, and later ones go
    // elsewhere.
    proxy.heal();
    let options = Options::default().timeout(Duration::from_secs(8));
    let counters = Client::with_options([&proxy.address, &cluster.address(2)], &options)
        .unwrap()
        .counters();
    counters.add("c.x", 0).await.unwrap();
    proxy.lose_answers();
    cluster.isolate(1);
    let die = async {
        until_value(&contributors[0], "c.x", 111).await;
        cluster.kill(1);
    };
    let (unanswered, ()) = tokio::join!(counters.add("c.x", 100), die);
    assert!(unanswered.unwrap_err().is_outcome_unknown());
    assert_eq!(counters.add("c.x", 1000).await.unwrap(), 1011.into());

    cluster.heal();
    cluster.run_all().await;
    until_all(&contributors, 1111).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_and_a_delete_reach_every_node_and_what_cannot_work_is_refused() {
    let (mut cluster, contributors) = per_node_cluster().await;
    contributors[2].add("c.x", 1).await.unwrap();
    cluster.kill(3);

    let client = cluster.client();
    let edited = StreamConfig {
        subjects: vec!["d.*".into()],
        ..per_node()
    };
    let updated = client.update_stream(edited).await.unwrap();
    assert_eq!(updated.config.unwrap().subjects, ["d.*"]);

    let error = client.update_stream(counter_stream("C")).await.unwrap_err();
    assert_eq!(error.reason(), Reason::InvalidStreamConfig);
    cluster.run_all().await;
    eventually("the third node has the edit", async || {
        contributors[2].add("d.x", 5).await.ok()
    })
    .await;
    until_value(&contributors[0], "d.x", 5).await;

    let refusal = client
        .create_consumer("C", Default::default())
        .await
        .err()
        .unwrap();
    assert_eq!(refusal.reason(), Reason::WrongCounterMode);

    let lone = StreamConfig {
        name: "LONE".into(),
        num_replicas: 1,
        ..per_node()
    };
    let error = client.create_stream(lone).await.unwrap_err();
    assert!(error.to_string().contains("every node"));

    client.delete_stream("C").await.unwrap();
    for contributor in &contributors {
        eventually("the stream is gone", async || {
            let error = contributor.load("d.x").await.err()?;
            (error.reason() == Reason::NoStreamForSubject).then_some(())
        })
        .await;
    }
}
