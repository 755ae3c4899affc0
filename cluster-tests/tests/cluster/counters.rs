//! Counters through the Rust client: reading, deleting, resetting, recounting and watching them.

use futures_util::future::try_join_all;
use tallystream_client::{AddOptions, BigInt, Header, Reason, StreamConfig};

use crate::harness::{Cluster, TINY, Writers, counter_stream, for_each};

#[tokio::test(flavor = "multi_thread")]
async fn counters_are_read_by_name_by_wildcard_and_in_pages() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let counters = cluster.client().counters();
    for name in ["A", "B"] {
        client.create_stream(counter_stream(name)).await.unwrap();
    }
    let additions = (0..2500).map(async |nth| {
        let subject = format!("a.{}.{nth:04}", nth % 2);
        counters.add(&subject, nth).await
    });
    try_join_all(additions).await.unwrap();
    let huge = -BigInt::from(10).pow(10_000);
    let with_header = AddOptions::default().header("Who", "me");
    counters
        .add_with("b.0.huge", huge.clone(), with_header)
        .await
        .unwrap();

    let entry = counters.get_entry("b.0.huge").await.unwrap();
    assert_eq!(entry.stream, "B");
    assert_eq!(entry.seq, 1);
    assert_eq!(entry.val, huge);
    assert_eq!(entry.incr, huge);
    assert_eq!(entry.headers[1], Header::new("Who", "me"));

    assert_eq!(counters.load_many([">"]).await.unwrap().len(), 2501);
    let named = counters
        .load_many(["a.1.0007", "a.1.missing", "nowhere", "a.*.0008"])
        .await
        .unwrap();
    assert_eq!(
        Vec::from_iter(named),
        [("a.0.0008".into(), 8.into()), ("a.1.0007".into(), 7.into())]
    );

    let mut paged = Vec::new();
    let mut token = None;
    loop {
        let page = counters.entries_page(["*.0.*"], 400, token).await.unwrap();
        assert!(page.entries.len() <= 400);
        paged.extend(page.entries);
        let Some(next) = page.next else { break };
        token = Some(next);
    }
    assert_eq!(paged.len(), 1251);
    assert_eq!(paged, counters.get_entries(["*.0.*"]).await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_counter_that_is_deleted_and_added_to_again_starts_from_zero_for_good() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let counters = cluster.client().counters();
    counters.add("c.x", 6).await.unwrap();

    assert_eq!(counters.delete("c.x").await.unwrap(), 1);
    let already_deleted = counters.delete("c.x").await.unwrap_err();
    assert_eq!(already_deleted.reason(), Reason::CounterNotFound);
    let wildcard = counters.delete("c.*").await.unwrap_err();
    assert_eq!(wildcard.reason(), Reason::BadRequest);

    assert_eq!(counters.add("c.x", 6).await.unwrap(), 6.into());
    cluster.kill_all();
    cluster.run_all().await;
    assert_eq!(counters.load("c.x").await.unwrap(), 6.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn resets_among_writers_lose_no_increment() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let counters = cluster.client().counters();
    counters.add("c.x", 0).await.unwrap();

    let write = async |_| {
        for _ in 0..50 {
            counters.add("c.x", 1).await?;
        }
        Ok::<_, tallystream_client::Error>(())
    };
    let reset = async {
        let mut taken = BigInt::ZERO;
        for _ in 0..8 {
            taken += counters.reset("c.x").await?.previous;
        }
        Ok(taken)
    };
    let (_, taken) = tokio::try_join!(try_join_all((0..20).map(write)), reset).unwrap();

    let recount = counters.recount("c.x").await.unwrap();
    assert_eq!(taken + &recount.val, 1000.into());
    assert!(recount.consistent);
    assert!(recount.trimmed > 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recount_reports_trimmed_history_and_holes() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let counters = cluster.client().counters();
    let config = StreamConfig {
        max_msgs_per_subject: 3,
        ..counter_stream("C")
    };
    client.create_stream(config).await.unwrap();
    for amount in [1, 10, 100, 1000] {
        counters.add("c.x", amount).await.unwrap();
    }

    // The limit has trimmed the first increment, which the opening value accounts for.
    let recount = counters.recount("c.x").await.unwrap();
    assert_eq!(recount.sum, 1110.into());
    assert_eq!(recount.opening, 1.into());
    assert_eq!(recount.trimmed, 1);
    assert!(recount.consistent);

    // Deleting a message from the middle leaves a hole.
    client.delete_message("C", 3).await.unwrap();
    let recount = counters.recount("c.x").await.unwrap();
    assert_eq!(recount.val, 1111.into());
    assert_eq!(recount.trimmed, 2);
    assert!(!recount.consistent);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_sees_every_value_once_across_the_death_of_its_node() {
    let mut cluster = Cluster::start(3).await;
    let client = cluster.client();
    client.create_stream(counter_stream("C")).await.unwrap();
    client.counters().add("c.before", 9).await.unwrap();
    client.counters().add("c.not.watched", 1).await.unwrap();

    let leader = cluster.leader("C").await;
    let mut watch = cluster
        .client_from(leader)
        .counters()
        .watch("c.*")
        .await
        .unwrap();
    let writers = Writers::start(std::slice::from_ref(&client), "c.hot");

    assert_eq!(watch.next().await.unwrap().val, 9.into());
    for value in 1..=200 {
        assert_eq!(watch.next().await.unwrap().val, value.into());
    }

    cluster.kill(leader);
    writers.progress(200).await;
    let last_value = u64::try_from(writers.finish().await).unwrap();
    for value in 201..=last_value {
        assert_eq!(watch.next().await.unwrap().val, value.into());
    }

    client.delete_stream("C").await.unwrap();
    let error = watch.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::StreamNotFound);
}

#[tokio::test(flavor = "multi_thread")]
async fn ids_that_have_spilled_to_disk_survive_a_snapshot_a_new_leader_and_a_restart() {
    // With the tiny write buffer, this is several times as many ids as stay in memory.
    const IDS: u64 = 40_000;
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let config = StreamConfig {
        duplicate_window: 35 * 86_400 * 1_000_000_000,
        ..counter_stream("C")
    };
    cluster.create_stream(config).await;
    let counters = cluster.client().counters();
    let send_all = async |are_repeats| {
        let send = async |nth: u64| {
            let options = AddOptions::default().msg_id(format!("event-{nth}"));
            let added = counters.add_with("c.x", 1, options).await;
            added.map(|added| assert_eq!(added.duplicate, are_repeats, "{nth}"))
        };
        for_each(IDS, send).await;
    };

    let absent = cluster.others(cluster.leader("C").await)[0];
    cluster.kill(absent);
    send_all(false).await;
    let writers = Writers::start(&[cluster.client()], "c.other");
    cluster.until_left_behind(absent).await;
    writers.finish().await;
    cluster.run(absent);
    cluster.until_snapshot_received(absent, "C").await;
    cluster.caught_up(absent, "C").await;
    cluster.client().step_down("C", Some(absent)).await.unwrap();
    send_all(true).await;

    cluster.kill_all();
    cluster.run_all().await;
    send_all(true).await;
    assert_eq!(counters.load("c.x").await.unwrap(), IDS.into());
    cluster.assert_replicas_agree("C").await;
}
