//! `multi_site` and `per_node` counters, while their sides are cut off, restarted and replaced.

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

async fn portions(counters: &Counters) -> Vec<(String, BigInt)> {
    counters
        .get_entry("c.x")
        .await
        .unwrap()
        .portions
        .into_iter()
        .map(|portion| (portion.label, portion.val))
        .collect()
}

async fn until_all(sides: &[Counters], expected: i64) {
    join_all(
        sides
            .iter()
            .map(|counters| until_value(counters, "c.x", expected)),
    )
    .await;
}

/// A cluster with a `per_node` stream, and each node's own view of it.
async fn nodes() -> (Cluster, [Counters; 3]) {
    let cluster = Cluster::start(3).await;
    cluster.client().create_stream(per_node()).await.unwrap();
    let sides = [1, 2, 3].map(|id| cluster.client_at(&[id]).counters());
    (cluster, sides)
}

#[tokio::test(flavor = "multi_thread")]
async fn an_increment_that_a_delete_had_not_seen_survives_it() {
    let (a, b) = (Cluster::start(1).await, Cluster::start(1).await);
    let links = [a.link_to("other", &b).await, b.link_to("other", &a).await];
    for site in [&a, &b] {
        site.client()
            .create_stream(multi_site(&["other"]))
            .await
            .unwrap();
    }
    let sides = [a.client().counters(), b.client().counters()];
    sides[0].add("c.x", 10).await.unwrap();
    sides[1].add("c.x", 20).await.unwrap();
    until_all(&sides, 30).await;
    links.iter().flatten().for_each(Proxy::cut);
    assert_eq!(sides[1].add("c.x", 4).await.unwrap(), 34.into());
    sides[0].delete("c.x").await.unwrap();
    assert_eq!(sides[0].add("c.x", 1).await.unwrap(), 1.into());
    links.iter().flatten().for_each(Proxy::heal);
    until_all(&sides, 5).await;

    // A stream that is made again has a new portion, and gets its old one back from the other site.
    a.client().delete_stream("C").await.unwrap();
    a.client()
        .create_stream(multi_site(&["other"]))
        .await
        .unwrap();
    sides[0].add("c.x", 100).await.unwrap();
    until_all(&sides, 105).await;
    assert_eq!(portions(&sides[1]).await.len(), 3);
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
        site.client()
            .create_stream(multi_site(&["next"]))
            .await
            .unwrap();
    }
    let sides = sites.each_ref().map(|site| site.client().counters());
    let writing = join_all(
        sides
            .iter()
            .map(|counters| for_each(10_000, async |_| counters.add("c.x", 1).await)),
    );
    let restart = async {
        let is_midway = async || {
            sites[2]
                .client()
                .stream_info("C")
                .await
                .ok()?
                .state
                .filter(|state| state.messages > 3000)
        };
        eventually("a site is midway", is_midway).await;
        sites[2].kill_all();
        sites[2].run_all().await;
    };
    tokio::join!(writing, restart);
    until_all(&sides, 30_000).await;
    assert!(sides[0].recount("c.x").await.unwrap().consistent);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_is_cut_off_counts_alone_also_after_a_restart() {
    let (mut cluster, sides) = nodes().await;
    for (side, amount) in sides.iter().zip([42, 28, 10]) {
        side.add("c.x", amount).await.unwrap();
    }
    until_all(&sides, 80).await;
    cluster.isolate(2);
    assert_eq!(sides[1].add("c.x", 4).await.unwrap(), 84.into());
    cluster.kill(2);
    cluster.run(2);
    let alone = eventually("the node serves", async || {
        let counters = cluster.client_at(&[2]).counters();
        counters.load("c.x").await.ok().map(|_| counters)
    })
    .await;
    assert_eq!(alone.add("c.x", 1).await.unwrap(), 85.into());
    assert_eq!(alone.load_many(["c.*"]).await.unwrap()["c.x"], 85.into());
    assert_eq!(sides[2].add("c.x", 2).await.unwrap(), 82.into());
    cluster.heal();
    until_all(&sides, 87).await;
    assert_eq!(
        portions(&sides[0]).await,
        [("tally/1", 42), ("tally/2", 33), ("tally/3", 12)]
            .map(|(label, val)| (label.into(), val.into()))
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_transaction_that_is_retried_on_another_node_counts_once_after_they_meet() {
    let (cluster, sides) = nodes().await;
    sides[0].add("c.x", 1).await.unwrap();
    until_all(&sides, 1).await;
    cluster.isolate(1);
    for side in &sides[..2] {
        assert!(
            !side
                .add_with("c.x", 100, AddOptions::default().txn_id("t"))
                .await
                .unwrap()
                .duplicate
        );
    }
    // These show when the merges have come through.
    for side in &sides[..2] {
        side.add("c.x", 1).await.unwrap();
    }
    cluster.heal();
    until_all(&sides, 103).await;
    assert!(
        sides[2]
            .add_with("c.x", 100, AddOptions::default().txn_id("t"))
            .await
            .unwrap()
            .duplicate
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_client_retries_only_on_the_node_that_it_first_tried() {
    let (mut cluster, sides) = nodes().await;
    // The answer is lost, and the retry reaches the first node through the second.
    let proxy = Proxy::to(cluster.address(1)).await;
    let counters = client_of([proxy.address.clone(), cluster.address(2)], PATIENCE).counters();
    counters.add("c.x", 1).await.unwrap();
    proxy.lose_answers();
    assert_eq!(counters.add("c.x", 10).await.unwrap(), 11.into());
    until_all(&sides, 11).await;

    // Now the first node cannot be reached at all: the write stays unknown, and later ones go elsewhere.
    proxy.heal();
    let options = Options::default().timeout(Duration::from_secs(8));
    let counters = Client::with_options([&proxy.address, &cluster.address(2)], &options)
        .unwrap()
        .counters();
    counters.add("c.x", 0).await.unwrap();
    proxy.lose_answers();
    cluster.isolate(1);
    let die = async {
        until_value(&sides[0], "c.x", 111).await;
        cluster.kill(1);
    };
    assert!(
        tokio::join!(counters.add("c.x", 100), die)
            .0
            .unwrap_err()
            .is_outcome_unknown()
    );
    assert_eq!(counters.add("c.x", 1000).await.unwrap(), 1011.into());
    cluster.heal();
    cluster.run_all().await;
    until_all(&sides, 1111).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_edit_and_a_delete_reach_every_node_and_what_cannot_work_is_refused() {
    let (mut cluster, sides) = nodes().await;
    sides[2].add("c.x", 1).await.unwrap();
    cluster.kill(3);
    let (client, edited) = (
        cluster.client(),
        StreamConfig {
            subjects: vec!["d.*".into()],
            ..per_node()
        },
    );
    assert_eq!(
        client
            .update_stream(edited)
            .await
            .unwrap()
            .config
            .unwrap()
            .subjects,
        ["d.*"]
    );
    assert_eq!(
        client
            .update_stream(counter_stream("C"))
            .await
            .unwrap_err()
            .reason(),
        Reason::InvalidStreamConfig
    );
    cluster.run_all().await;
    eventually("the third node has the edit", async || {
        sides[2].add("d.x", 5).await.ok()
    })
    .await;
    until_value(&sides[0], "d.x", 5).await;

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
    assert!(
        client
            .create_stream(lone)
            .await
            .unwrap_err()
            .to_string()
            .contains("every node")
    );
    client.delete_stream("C").await.unwrap();
    for side in &sides {
        eventually("the stream is gone", async || {
            side.load("d.x")
                .await
                .err()
                .filter(|error| error.reason() == Reason::NoStreamForSubject)
        })
        .await;
    }
}
