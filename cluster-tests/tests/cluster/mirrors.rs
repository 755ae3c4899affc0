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

async fn until_value(bucket: &Bucket, key: &str, value: Option<&str>) {
    let has_it = async || match bucket.get(key).await {
        Ok(entry) => (Some(&entry.value[..]) == value.map(str::as_bytes)).then_some(()),
        Err(error) => (error.reason() == Reason::KeyNotFound && value.is_none()).then_some(()),
    };
    eventually("the mirror has it", has_it).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_finds_the_mirror_in_its_own_cluster_and_learns_how_stale_it_is() {
    let (home, edge) = (Cluster::start(1).await, Cluster::start(3).await);
    let (link, origin) = (
        edge.link_to("home", &home).await,
        home.client()
            .create_bucket(BucketConfig::named("B"))
            .await
            .unwrap(),
    );
    origin.put("k", "v1").await.unwrap();
    assert_eq!(
        home.client()
            .mirror("B")
            .await
            .unwrap()
            .put("k", "")
            .await
            .unwrap_err()
            .reason(),
        Reason::ReadOnly
    );
    let mirror = edge
        .client()
        .create_bucket(BucketConfig {
            mirror: "home/B".into(),
            ..BucketConfig::named("NEAR")
        })
        .await
        .unwrap();
    assert_eq!(
        mirror.put("k", "").await.unwrap_err().reason(),
        Reason::ReadOnly
    );
    let put = PutKeyRequest {
        bucket: Some("NEAR".into()),
        key: "k".into(),
        ..PutKeyRequest::default()
    };
    assert!(
        KeyValueServiceClient::new(edge.channel(1))
            .put_key(put)
            .await
            .unwrap_err()
            .message()
            .contains("home/B")
    );

    let both = origin.reading_near(&edge.client(), "home").await.unwrap();
    assert_eq!(
        (
            &*both.location().name,
            &*edge.client().mirror("B").await.unwrap().location().name
        ),
        ("NEAR", "NEAR")
    );
    both.write(KeyWrite::put("brief", "v").ttl(Duration::from_millis(300)))
        .await
        .unwrap();
    both.put("k", "v2").await.unwrap();
    until_value(&both, "k", Some("v2")).await;
    until_value(&both, "brief", None).await;

    link.iter().for_each(Proxy::cut);
    let staleness = async || {
        both.status()
            .await
            .unwrap()
            .staleness
            .map(Duration::from_nanos)
    };
    origin.put("k", "v3").await.unwrap();
    eventually("it says that it is stale", async || {
        staleness().await.filter(|age| age.as_secs() >= 3)
    })
    .await;
    assert_eq!(both.get("k").await.unwrap().value, "v2");
    link.iter().for_each(Proxy::heal);
    until_value(&both, "k", Some("v3")).await;
    eventually("it is fresh again", async || {
        staleness().await.filter(|age| age.as_secs() < 3)
    })
    .await;

    // A bucket of the same name here is another bucket.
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
    let (limit, hasty) = (
        Duration::from_secs(4),
        cluster.hasty_client_at(1).bucket("B").await.unwrap(),
    );
    let options = CacheOptions::default().max_staleness(limit);
    let (whole, small) = (hasty.cache(options), hasty.cache(options.max_bytes(1000)));
    eventually("they are loaded", async || {
        whole.staleness().and(small.staleness())
    })
    .await;
    assert_eq!(small.get("large").await.unwrap().value.len(), 9000);
    bucket
        .write_atomic([KeyWrite::delete("gone"), KeyWrite::put("k", "v2")])
        .await
        .unwrap();
    eventually("the watch brings it", async || {
        whole
            .get("k")
            .await
            .ok()
            .filter(|entry| entry.value == "v2")
    })
    .await;

    eventually("it has just been confirmed", async || {
        whole.staleness().filter(|age| *age < limit / 8)
    })
    .await;
    cluster.kill(1);
    assert_eq!(whole.get("k").await.unwrap().value, "v2");
    assert_eq!(
        whole.get("gone").await.unwrap_err().reason(),
        Reason::KeyNotFound
    );
    eventually("it is too old", async || {
        whole
            .staleness()
            .is_none_or(|age| age > limit)
            .then_some(())
    })
    .await;
    assert_eq!(
        whole.get("k").await.unwrap_err().reason(),
        Reason::Unavailable
    );

    cluster.run_all().await;
    cluster
        .client()
        .purge_stream("KV_B", Default::default())
        .await
        .unwrap();
    let is_gone = async || {
        whole
            .staleness()
            .filter(|age| *age < limit)
            .and(whole.get("k").await.err())
    };
    assert_eq!(
        eventually("it learns of the purge", is_gone).await.reason(),
        Reason::KeyNotFound
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn codecs_apply_to_every_operation_and_the_server_sees_nothing_plain() {
    let cluster = Cluster::start(1).await;
    let raw = cluster
        .client()
        .create_bucket(BucketConfig {
            history: 5,
            ..BucketConfig::named("B")
        })
        .await
        .unwrap();
    let secret = Encryption::new(&Encryption::new_secret().unwrap()).unwrap();
    let (bucket, key) = (
        raw.with_codec(secret.with_keys()).with_codec(Base64Keys),
        "users.Zoë Müller",
    );
    let mut watch = bucket
        .watch("users.*", WatchOptions::default().updates_only(true))
        .await
        .unwrap();
    bucket.put(key, "plain text").await.unwrap();
    bucket.renew(key, Duration::from_secs(3600)).await.unwrap();
    assert_eq!(watch.next().await.unwrap(), WatchEvent::EndOfInitialData);
    assert!(
        matches!(watch.next().await.unwrap(), WatchEvent::Entry(it) if it.key == key && it.value == "plain text")
    );
    assert_eq!(bucket.keys("").await.unwrap(), [key]);
    assert_eq!(bucket.history(key).await.unwrap()[1].value, "plain text");
    assert_eq!(
        bucket.get_range("users.>").await.unwrap(),
        [bucket.get(key).await.unwrap()]
    );
    assert_eq!(
        bucket.get_range("a".."z").await.unwrap_err().reason(),
        Reason::BadRequest
    );

    let stored = raw.get_range("").await.unwrap().remove(0);
    assert!(
        !stored.key.contains("users") && !stored.value.windows(5).any(|bytes| bytes == b"plain")
    );
    bucket.put("other", "").await.unwrap();
    let other = raw.keys("*").await.unwrap().remove(0);
    raw.put(&other, stored.value).await.unwrap();
    assert_eq!(
        bucket.get("other").await.unwrap_err().reason(),
        Reason::Undecodable
    );
    assert_eq!(
        (
            bucket.delete_range("users.*").await.unwrap(),
            bucket.keys("").await.unwrap()
        ),
        (1, vec!["other".into()])
    );
}
