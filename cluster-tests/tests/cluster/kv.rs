//! Buckets among writers, failures and restarts.

use std::{cell::Cell, collections::BTreeSet};

use futures_util::future::{join_all, try_join_all};
use tallystream_client::{
    Purge, Reason,
    kv::{BucketConfig, BucketRef, KeyEntry, KeyWatch, WatchEvent, WatchOptions},
};
use tallystream_proto::v1::{
    DeleteBucketRequest, DeleteKeyRequest, GetKeyRequest, PutKeyRequest, delete_key_request,
    key_value_service_client::KeyValueServiceClient, put_key_request::Condition,
};
use tonic::Code;

use crate::harness::{Cluster, TINY, for_each, plain_stream};

async fn next_entry(watch: &mut KeyWatch) -> Option<KeyEntry> {
    match watch.next().await.unwrap() {
        WatchEvent::Entry(entry) => Some(entry),
        WatchEvent::EndOfInitialData => None,
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn neither_a_restarted_node_nor_a_cut_off_leader_serves_an_old_value() {
    let mut cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("k", "v1").await.unwrap();
    let follower = cluster.others(cluster.leader("KV_B").await)[0];
    let there = cluster.client_at(&[follower]).bucket("B").await.unwrap();
    cluster.caught_up(follower, "KV_B").await;
    cluster.terminate(follower).await;
    bucket.put("k", "v2").await.unwrap();
    cluster.run(follower);
    assert_eq!(there.get("k").await.unwrap().value, "v2");

    let leader = cluster.leader("KV_B").await;
    let there = cluster.hasty_client_at(leader).bucket("B").await.unwrap();
    cluster.isolate(leader);
    cluster
        .client_at(&cluster.others(leader))
        .bucket("B")
        .await
        .unwrap()
        .put("k", "v3")
        .await
        .unwrap();
    let (get, history, keys) = tokio::join!(there.get("k"), there.history("k"), there.keys(""));
    assert_eq!(
        [get.unwrap_err(), history.unwrap_err(), keys.unwrap_err()].map(|error| error.reason()),
        [Reason::Unavailable; 3]
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn every_live_key_comes_before_the_marker_and_no_revision_is_missed_across_a_death() {
    const KEYS: u64 = 30_000;
    let mut cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    for_each(KEYS, async |nth| {
        bucket.put(&format!("k.{nth}"), "first").await
    })
    .await;
    // With a history of 1, a revision of the hot key is removed as soon as the next is written.
    let write = async |writer: u64| {
        for nth in (writer..1_000_000).step_by(20) {
            let key = if writer.is_multiple_of(2) {
                0
            } else {
                nth * 7919 % KEYS
            };
            bucket.put(&format!("k.{key}"), "later").await.unwrap();
        }
    };
    let read = async {
        let leader = cluster.leader("KV_B").await;
        let there = cluster.client_from(leader).bucket("B").await.unwrap();
        let (mut watch, mut keys, mut last) = (
            there.watch("k.*", WatchOptions::default()).await.unwrap(),
            BTreeSet::new(),
            0,
        );
        while let Some(entry) = next_entry(&mut watch).await {
            assert!(std::mem::replace(&mut last, entry.revision) < entry.revision);
            keys.insert(entry.key);
        }
        assert_eq!(keys.len() as u64, KEYS);
        for nth in 1..=3000 {
            assert_eq!(next_entry(&mut watch).await.unwrap().revision, last + nth);
            if nth == 1000 {
                cluster.kill(leader);
            }
        }
    };
    tokio::select! { _ = join_all((0..20).map(write)) => panic!("the watch never caught up"), () = read => {} }
    assert_eq!(bucket.keys("k.>").await.unwrap().len() as u64, KEYS);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_says_when_a_revision_is_gone_and_goes_on() {
    let cluster = Cluster::start(1).await;
    let (client, options) = (cluster.client(), WatchOptions::default().start_revision(1));
    let bucket = client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("k", "1").await.unwrap();
    client.purge_stream("KV_B", Purge::default()).await.unwrap();
    bucket.put("k", "2").await.unwrap();
    let mut watch = bucket.watch("", options).await.unwrap();
    assert_eq!(next_entry(&mut watch).await, None);
    assert_eq!(
        watch.next().await.unwrap_err().reason(),
        Reason::RevisionGone
    );
    assert_eq!(next_entry(&mut watch).await.unwrap().revision, 2);
    bucket.destroy().await.unwrap();
    client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    assert_eq!(
        watch.next().await.unwrap_err().reason(),
        Reason::StreamNotFound
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn racing_creates_have_one_winner_and_racing_updates_lose_nothing() {
    let cluster = Cluster::start(3).await;
    cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap()
        .delete("n")
        .await
        .unwrap();
    let buckets =
        try_join_all([1, 2, 3, 1, 2, 3].map(async |id| cluster.client_at(&[id]).bucket("B").await))
            .await
            .unwrap();
    let created = join_all(buckets.iter().map(|bucket| bucket.create("n", "0"))).await;
    assert_eq!(created.iter().filter(|created| created.is_ok()).count(), 1);
    join_all(buckets.iter().map(async |bucket| {
        let mut added = 0;
        while added < 10 {
            let entry = bucket.get("n").await.unwrap();
            let next = str::from_utf8(&entry.value)
                .unwrap()
                .parse::<u64>()
                .unwrap()
                + 1;
            match bucket.update("n", next.to_string(), entry.revision).await {
                Ok(_) => added += 1,
                Err(error) => assert_eq!(error.reason(), Reason::WrongLastSequence),
            }
        }
    }))
    .await;
    assert_eq!(buckets[0].get("n").await.unwrap().value, "60");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_bucket_opens_by_its_own_stream_and_prefix_and_pages_large_answers() {
    let cluster = Cluster::start(1).await;
    let (client, place) = (
        cluster.client(),
        BucketRef {
            stream: "SETTINGS".into(),
            prefix: "app.eu".into(),
            .."B".into()
        },
    );
    client.create_stream(plain_stream("OTHER")).await.unwrap();
    client
        .create_bucket(BucketConfig {
            bucket: Some(place.clone()),
            history: 9,
            ..Default::default()
        })
        .await
        .unwrap();
    let bucket = client
        .bucket(BucketRef {
            stream: "SETTINGS".into(),
            ..Default::default()
        })
        .await
        .unwrap();
    assert_eq!(
        (
            bucket.location(),
            client.list_buckets().await.unwrap().len()
        ),
        (&place, 1)
    );
    let elsewhere = client
        .bucket(BucketRef {
            prefix: "app.us".into(),
            ..place
        })
        .await;
    assert_eq!(elsewhere.err().unwrap().reason(), Reason::InvalidBucket);
    for (stream, prefix) in [("SETTINGS", "app.eu.part"), ("OTHER", "other")] {
        let part = client
            .bucket(BucketRef {
                stream: stream.into(),
                prefix: prefix.into(),
                ..Default::default()
            })
            .await;
        assert_eq!(
            part.unwrap().destroy().await.unwrap_err().reason(),
            Reason::InvalidBucket
        );
    }

    for nth in 0..9 {
        bucket.put("big", vec![nth; 600_000]).await.unwrap();
    }
    assert_eq!(
        client
            .get_last_message("SETTINGS", "app.eu.big")
            .await
            .unwrap()
            .seq,
        9
    );
    let history = bucket.history("big").await.unwrap();
    assert!(
        history
            .iter()
            .map(|entry| (entry.value[0], entry.delta))
            .eq((0..9).zip((0..9).rev()))
    );
    let gets =
        join_all(["big", "big", "none", "big", "bad key", "big"].map(|key| bucket.get(key))).await;
    let gets = gets.into_iter().map(|get| {
        get.map(|entry| entry.revision)
            .map_err(|error| error.reason())
    });
    assert!(gets.eq([
        Ok(9),
        Ok(9),
        Err(Reason::KeyNotFound),
        Ok(9),
        Err(Reason::InvalidKey),
        Ok(9)
    ]));
    bucket.put("a", "").await.unwrap();
    let page = bucket.keys_page("", 1, None).await.unwrap();
    assert_eq!(
        (
            page.keys,
            bucket.keys_page("", 1, page.next).await.unwrap().keys
        ),
        (vec!["a".into()], vec!["big".into()])
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn the_unary_calls_have_the_same_rules() {
    let cluster = Cluster::start(1).await;
    cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let (mut client, bucket) = (
        KeyValueServiceClient::new(cluster.channel(1)),
        Some(BucketRef::from("B")),
    );
    let put = |key: &str, condition| PutKeyRequest {
        bucket: bucket.clone(),
        key: key.into(),
        condition,
        ..Default::default()
    };
    let get = GetKeyRequest {
        bucket: bucket.clone(),
        key: "k".into(),
        stale: false,
    };
    assert_eq!(
        client
            .put_key(put("k", Some(Condition::IfAbsent(true))))
            .await
            .unwrap()
            .into_inner()
            .revision,
        1
    );
    assert_eq!(
        client
            .put_key(put("k", Some(Condition::Revision(0))))
            .await
            .unwrap_err()
            .code(),
        Code::Aborted
    );
    assert_eq!(
        client.put_key(put("_kv", None)).await.unwrap_err().code(),
        Code::InvalidArgument
    );
    assert_eq!(
        client
            .get_key(get.clone())
            .await
            .unwrap()
            .into_inner()
            .entry
            .unwrap()
            .revision,
        1
    );
    let delete = DeleteKeyRequest {
        bucket: bucket.clone(),
        key: "k".into(),
        condition: Some(delete_key_request::Condition::Revision(1)),
        ..Default::default()
    };
    assert_eq!(
        client
            .delete_key(delete)
            .await
            .unwrap()
            .into_inner()
            .revision,
        2
    );
    assert_eq!(
        client.get_key(get).await.unwrap_err().code(),
        Code::NotFound
    );
    client
        .delete_bucket(DeleteBucketRequest { bucket })
        .await
        .unwrap();
    assert_eq!(cluster.client().list_streams().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_that_stops_again_and_again_past_compaction_ends_with_the_same_rows() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig {
            history: 2,
            ..BucketConfig::named("B")
        })
        .await
        .unwrap();
    let (client, writes) = (cluster.client(), Cell::new(0));
    let write = async |_| loop {
        let nth: u64 = writes.replace(writes.get() + 1);
        let key = format!("k{}", nth % 97);
        match nth % 11 {
            _ if nth % 1500 == 1499 => client.purge_stream("KV_B", Purge::default()).await,
            0 => bucket.delete(&key).await,
            1 => bucket.purge(&key).await,
            _ => bucket.put(&key, vec![nth as u8; 1500]).await,
        }
        .unwrap();
    };
    let disturb = async {
        for round in 0..4 {
            let follower = cluster.others(cluster.leader("KV_B").await)[0];
            if round % 2 == 0 {
                cluster.kill(follower)
            } else {
                cluster.terminate(follower).await
            }
            cluster.until_left_behind(follower).await;
            cluster.run_all().await;
            if round == 3 {
                cluster.until_snapshot_received(follower, "KV_B").await;
            }
        }
    };
    tokio::select! { _ = join_all((0..16).map(write)) => {}, () = disturb => {} }
    cluster.assert_replicas_agree("KV_B").await;
}
