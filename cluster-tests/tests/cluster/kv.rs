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

/// The next key entry of a watch, or `None` at the marker that ends its initial data.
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

    // A follower misses a write, and is asked as soon as it restarts.
    let follower = cluster.others(cluster.leader("KV_B").await)[0];
    let at_follower = cluster.client_at(&[follower]).bucket("B").await.unwrap();
    cluster.caught_up(follower, "KV_B").await;
    cluster.terminate(follower).await;
    bucket.put("k", "v2").await.unwrap();
    cluster.run(follower);
    assert_eq!(at_follower.get("k").await.unwrap().value, "v2");

    // The leader is cut off, and the others take a write without it.
    let leader = cluster.leader("KV_B").await;
    let at_old_leader = cluster.hasty_client_at(leader).bucket("B").await.unwrap();
    cluster.isolate(leader);
    cluster
        .client_at(&cluster.others(leader))
        .bucket("B")
        .await
        .unwrap()
        .put("k", "v3")
        .await
        .unwrap();
    let (get, history, keys) = tokio::join!(
        at_old_leader.get("k"),
        at_old_leader.history("k"),
        at_old_leader.keys("")
    );
    for error in [get.unwrap_err(), history.unwrap_err(), keys.unwrap_err()] {
        assert_eq!(error.reason(), Reason::Unavailable);
    }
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
        let at_leader = cluster.client_from(leader).bucket("B").await.unwrap();
        let mut watch = at_leader
            .watch("k.*", WatchOptions::default())
            .await
            .unwrap();

        let mut keys = BTreeSet::new();
        let mut last_revision = 0;
        while let Some(entry) = next_entry(&mut watch).await {
            assert!(last_revision < entry.revision);
            last_revision = entry.revision;
            keys.insert(entry.key);
        }
        assert_eq!(keys.len() as u64, KEYS);

        for nth in 1..=3000 {
            assert_eq!(
                next_entry(&mut watch).await.unwrap().revision,
                last_revision + nth
            );
            if nth == 1000 {
                cluster.kill(leader);
            }
        }
    };

    tokio::select! {
        _ = join_all((0..20).map(write)) => panic!("the watch never caught up"),
        () = read => {}
    }

    assert_eq!(bucket.keys("k.>").await.unwrap().len() as u64, KEYS);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_says_when_a_revision_is_gone_and_goes_on() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let options = WatchOptions::default().start_revision(1);
    let bucket = client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket.put("k", "1").await.unwrap();
    client.purge_stream("KV_B", Purge::default()).await.unwrap();
    bucket.put("k", "2").await.unwrap();

    let mut watch = bucket.watch("", options).await.unwrap();
    assert_eq!(next_entry(&mut watch).await, None);
    let error = watch.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::RevisionGone);
    assert_eq!(next_entry(&mut watch).await.unwrap().revision, 2);

    // A new bucket of the same name is not the one that was watched.
    bucket.destroy().await.unwrap();
    client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let error = watch.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::StreamNotFound);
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
    assert_eq!(created.iter().filter(|result| result.is_ok()).count(), 1);

    // Each of the six clients adds 1 ten times, by compare-and-set.
    join_all(buckets.iter().map(async |bucket| {
        let mut added = 0;
        while added < 10 {
            let entry = bucket.get("n").await.unwrap();
            let count: u64 = str::from_utf8(&entry.value).unwrap().parse().unwrap();
            let next = count + 1;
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
    let client = cluster.client();
    let place = BucketRef {
        stream: "SETTINGS".into(),
        prefix: "app.eu".into(),
        .."B".into()
    };
    client.create_stream(plain_stream("OTHER")).await.unwrap();
    let config = BucketConfig {
        bucket: Some(place.clone()),
        history: 9,
        ..Default::default()
    };
    client.create_bucket(config).await.unwrap();
    let location = BucketRef {
        stream: "SETTINGS".into(),
        ..Default::default()
    };
    let bucket = client.bucket(location).await.unwrap();
    assert_eq!(bucket.location(), &place);
    assert_eq!(client.list_buckets().await.unwrap().len(), 1);

    let location = BucketRef {
        prefix: "app.us".into(),
        ..place
    };
    let elsewhere = client.bucket(location).await;
    assert_eq!(elsewhere.err().unwrap().reason(), Reason::InvalidBucket);

    for (stream, prefix) in [("SETTINGS", "app.eu.part"), ("OTHER", "other")] {
        let location = BucketRef {
            stream: stream.into(),
            prefix: prefix.into(),
            ..Default::default()
        };
        let part = client.bucket(location).await;
        let error = part.unwrap().destroy().await.unwrap_err();
        assert_eq!(error.reason(), Reason::InvalidBucket);
    }

    // The history of this key is too large for one response.
    for nth in 0..9 {
        bucket.put("big", vec![nth; 600_000]).await.unwrap();
    }

    let message = client
        .get_last_message("SETTINGS", "app.eu.big")
        .await
        .unwrap();
    assert_eq!(message.seq, 9);

    let history = bucket.history("big").await.unwrap();
    let values_and_deltas = history.iter().map(|entry| (entry.value[0], entry.delta));
    assert!(values_and_deltas.eq((0..9).zip((0..9).rev())));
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
    let next_page = bucket.keys_page("", 1, page.next).await.unwrap();
    assert_eq!(page.keys, ["a"]);
    assert_eq!(next_page.keys, ["big"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_unary_calls_have_the_same_rules() {
    let cluster = Cluster::start(1).await;
    cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let mut client = KeyValueServiceClient::new(cluster.channel(1));
    let bucket = Some(BucketRef::from("B"));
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

    let stored = client
        .put_key(put("k", Some(Condition::IfAbsent(true))))
        .await
        .unwrap();
    assert_eq!(stored.into_inner().revision, 1);

    let error = client
        .put_key(put("k", Some(Condition::Revision(0))))
        .await
        .unwrap_err();
    assert_eq!(error.code(), Code::Aborted);

    let error = client.put_key(put("_kv", None)).await.unwrap_err();
    assert_eq!(error.code(), Code::InvalidArgument);
    let found = client.get_key(get.clone()).await.unwrap();
    assert_eq!(found.into_inner().entry.unwrap().revision, 1);

    let delete = DeleteKeyRequest {
        bucket: bucket.clone(),
        key: "k".into(),
        condition: Some(delete_key_request::Condition::Revision(1)),
        ..Default::default()
    };
    let deleted = client.delete_key(delete).await.unwrap();
    assert_eq!(deleted.into_inner().revision, 2);

    let error = client.get_key(get).await.unwrap_err();
    assert_eq!(error.code(), Code::NotFound);
    client
        .delete_bucket(DeleteBucketRequest { bucket })
        .await
        .unwrap();
    assert_eq!(cluster.client().list_streams().await.unwrap(), []);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_that_stops_again_and_again_past_compaction_ends_with_the_same_rows() {
    let mut cluster = Cluster::start_with(3, &TINY).await;
    let config = BucketConfig {
        history: 2,
        ..BucketConfig::named("B")
    };
    let bucket = cluster.client().create_bucket(config).await.unwrap();

    let client = cluster.client();
    let writes = Cell::new(0);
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

    tokio::select! {
        _ = join_all((0..16).map(write)) => {}
        () = disturb => {}
    }

    cluster.assert_replicas_agree("KV_B").await;
}
