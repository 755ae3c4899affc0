//! Reading a bucket through mirrors, caches and codecs.

use std::time::Duration;

use tallystream_client::{
    Reason,
    kv::{
        Bucket, BucketConfig, CacheOptions, KeyWrite, WatchEvent, WatchOptions,
        codec::{Base64Keys, Encryption},
    },
};
use tallystream_proto::v1::{PutKeyRequest, key_value_service_client::KeyValueServiceClient};

use crate::harness::{Cluster, Proxy, eventually};

/// Waits until `key` has `value`, or until it is absent if that is `None`.
async fn until_value(bucket: &Bucket, key: &str, value: Option<&str>) {
    let has_it = async || match bucket.get(key).await {
        Ok(entry) => (Some(&entry.value[..]) == value.map(str::as_bytes)).then_some(()),
        Err(error) => (error.reason() == Reason::KeyNotFound && value.is_none()).then_some(()),
    };
    eventually("the mirror has it", has_it).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_finds_the_mirror_in_its_own_cluster_and_learns_how_stale_it_is() {
    let home = Cluster::start(1).await;
    let edge = Cluster::start(3).await;
    let link = edge.link_to("home", &home).await;
    let origin = home
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    origin.put("k", "v1").await.unwrap();

    // A mirror takes no writes, and its refusal names the origin.
    let error = home
        .client()
        .mirror("B")
        .await
        .unwrap()
        .put("k", "")
        .await
        .unwrap_err();
    assert_eq!(error.reason(), Reason::ReadOnly);

    let config = BucketConfig {
        mirror: "home/B".into(),
        ..BucketConfig::named("NEAR")
    };
    let mirror = edge.client().create_bucket(config).await.unwrap();
    let error = mirror.put("k", "").await.unwrap_err();
    assert_eq!(error.reason(), Reason::ReadOnly);

    let put = PutKeyRequest {
        bucket: Some("NEAR".into()),
        key: "k".into(),
        ..PutKeyRequest::default()
    };
    let error = KeyValueServiceClient::new(edge.channel(1))
        .put_key(put)
        .await
        .unwrap_err();
    assert!(error.message().contains("home/B"));

    // This handle writes to the origin and reads from the mirror.
    let near = origin.reading_near(&edge.client(), "home").await.unwrap();
    assert_eq!(near.location().name, "NEAR");
    let found = edge.client().mirror("B").await.unwrap();
    assert_eq!(found.location().name, "NEAR");

    near.write(KeyWrite::put("brief", "v").ttl(Duration::from_millis(300)))
        .await
        .unwrap();
    near.put("k", "v2").await.unwrap();
    until_value(&near, "k", Some("v2")).await;
    until_value(&near, "brief", None).await;

    // While the link is cut, the mirror serves its old value and says how stale it is.
    link.iter().for_each(Proxy::cut);
    let staleness = async || {
        let status = near.status().await.unwrap();
        status.staleness.map(Duration::from_nanos)
    };
    origin.put("k", "v3").await.unwrap();
    eventually("the mirror says that it is stale", async || {
        staleness().await.filter(|age| age.as_secs() >= 3)
    })
    .await;
    assert_eq!(near.get("k").await.unwrap().value, "v2");

    link.iter().for_each(Proxy::heal);
    until_value(&near, "k", Some("v3")).await;
    eventually("the mirror is fresh again", async || {
        staleness().await.filter(|age| age.as_secs() < 3)
    })
    .await;

    // A bucket at the edge with the origin's name is another bucket, and has no mirror.
    edge.client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    assert!(edge.client().list_mirrors("B").await.unwrap().is_empty());
    assert_eq!(edge.client().list_mirrors("home/B").await.unwrap().len(), 1);
    mirror.destroy().await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cache_answers_alone_while_it_is_fresh_and_never_after() {
    let mut cluster = Cluster::start(1).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    bucket
        .write_atomic([
            KeyWrite::put("k", "v1"),
            KeyWrite::put("gone", ""),
            KeyWrite::put("large", vec![0; 9000]),
        ])
        .await
        .unwrap();

    let limit = Duration::from_secs(4);
    let hasty = cluster.hasty_client_at(1).bucket("B").await.unwrap();
    let options = CacheOptions::default().max_staleness(limit);
    let full_cache = hasty.cache(options);
    let small_cache = hasty.cache(options.max_bytes(1000));
    eventually("both caches are loaded", async || {
        full_cache.staleness().and(small_cache.staleness())
    })
    .await;
    assert_eq!(small_cache.get("large").await.unwrap().value.len(), 9000);

    bucket
        .write_atomic([KeyWrite::delete("gone"), KeyWrite::put("k", "v2")])
        .await
        .unwrap();
    eventually("the watch brings it", async || {
        let entry = full_cache.get("k").await.ok()?;
        (entry.value == "v2").then_some(())
    })
    .await;

    // With the node dead, the cache answers until it is older than its limit.
    eventually("the cache has just been confirmed", async || {
        full_cache.staleness().filter(|age| *age < limit / 8)
    })
    .await;
    cluster.kill(1);
    assert_eq!(full_cache.get("k").await.unwrap().value, "v2");

    let error = full_cache.get("gone").await.unwrap_err();
    assert_eq!(error.reason(), Reason::KeyNotFound);
    eventually("the cache is too old", async || {
        full_cache
            .staleness()
            .is_none_or(|age| age > limit)
            .then_some(())
    })
    .await;
    let error = full_cache.get("k").await.unwrap_err();
    assert_eq!(error.reason(), Reason::Unavailable);

    cluster.run_all().await;
    cluster
        .client()
        .purge_stream("KV_B", Default::default())
        .await
        .unwrap();
    let is_gone = async || {
        full_cache
            .staleness()
            .filter(|age| *age < limit)
            .and(full_cache.get("k").await.err())
    };
    let error = eventually("the cache learns of the purge", is_gone).await;
    assert_eq!(error.reason(), Reason::KeyNotFound);
}

#[tokio::test(flavor = "multi_thread")]
async fn codecs_apply_to_every_operation_and_the_server_sees_nothing_plain() {
    let cluster = Cluster::start(1).await;
    let config = BucketConfig {
        history: 5,
        ..BucketConfig::named("B")
    };
    let raw = cluster.client().create_bucket(config).await.unwrap();
    let secret = Encryption::new(&Encryption::new_secret().unwrap()).unwrap();
    let bucket = raw.with_codec(secret.with_keys()).with_codec(Base64Keys);
    let key = "users.Zoë Müller";
    let mut watch = bucket
        .watch("users.*", WatchOptions::default().updates_only(true))
        .await
        .unwrap();

    bucket.put(key, "plain text").await.unwrap();
    bucket.renew(key, Duration::from_secs(3600)).await.unwrap();
    assert_eq!(watch.next().await.unwrap(), WatchEvent::EndOfInitialData);
    let WatchEvent::Entry(entry) = watch.next().await.unwrap() else {
        panic!("the watch gave a second marker")
    };
    assert_eq!(entry.key, key);
    assert_eq!(entry.value, "plain text");
    assert_eq!(bucket.keys("").await.unwrap(), [key]);
    assert_eq!(bucket.history(key).await.unwrap()[1].value, "plain text");

    let entries = bucket.get_range("users.>").await.unwrap();
    assert_eq!(entries, [bucket.get(key).await.unwrap()]);
    let error = bucket.get_range("a".."z").await.unwrap_err();
    assert_eq!(error.reason(), Reason::BadRequest);

    let stored = raw.get_range("").await.unwrap().remove(0);
    assert!(!stored.key.contains("users"));
    assert!(!stored.value.windows(5).any(|bytes| bytes == b"plain"));

    // A value that is copied to another key cannot be decrypted there.
    bucket.put("other", "").await.unwrap();
    let other = raw.keys("*").await.unwrap().remove(0);
    raw.put(&other, stored.value).await.unwrap();
    let error = bucket.get("other").await.unwrap_err();
    assert_eq!(error.reason(), Reason::Undecodable);
    assert_eq!(bucket.delete_range("users.*").await.unwrap(), 1);
    assert_eq!(bucket.keys("").await.unwrap(), ["other"]);
}
