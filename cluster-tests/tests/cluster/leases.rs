//! TTLs of keys, locks, elections and sets of members.

use std::time::Duration;

use tallystream_client::{
    Reason,
    kv::{BucketConfig, KeyOperation, KeyWrite, Members, WatchEvent, WatchOptions},
};
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, eventually};

/// A TTL that a test can wait out.
const BRIEF: Duration = Duration::from_millis(200);
/// A TTL that outlasts every test.
const LONG: Duration = Duration::from_secs(3600);

#[tokio::test(flavor = "multi_thread")]
async fn a_key_whose_purge_marker_has_expired_stays_absent_after_a_kill() {
    let mut cluster = Cluster::start(3).await;
    let config = BucketConfig {
        history: 10,
        ..BucketConfig::named("B")
    };
    let bucket = cluster.client().create_bucket(config).await.unwrap();
    for value in ["1", "2", "3", "4"] {
        bucket.put("k", value).await.unwrap();
    }

    bucket.write(KeyWrite::purge("k").ttl(BRIEF)).await.unwrap();
    eventually("the marker has expired", async || {
        bucket.history("k").await.unwrap().is_empty().then_some(())
    })
    .await;

    cluster.kill_all();
    cluster.run_all().await;
    let error = bucket.get("k").await.unwrap_err();
    assert_eq!(error.reason(), Reason::KeyNotFound);
    assert_eq!(bucket.status().await.unwrap().values, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watched_key_expires_once_when_the_leader_changes() {
    let mut cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let leader = cluster.leader("KV_B").await;
    let mut watch = bucket.watch("", WatchOptions::default()).await.unwrap();

    cluster
        .wire(leader)
        .await
        .request("$KV.B.k", &[("Nats-TTL", "5")], "v")
        .await;
    cluster.kill(leader);

    let mut next = async || loop {
        if let WatchEvent::Entry(entry) = timeout(PATIENCE, watch.next()).await.unwrap().unwrap() {
            return entry;
        }
    };
    let put = next().await;
    let marker = next().await;
    assert_eq!(marker.operation(), KeyOperation::Expired);
    assert!(marker.created_unix_nanos >= put.expires_unix_nanos);

    cluster.run_all().await;
    assert_eq!(bucket.put("last", "").await.unwrap(), 3);
    assert_eq!(next().await.revision, 3);
    cluster.assert_replicas_agree("KV_B").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_holder_that_is_cut_off_loses_its_lock_to_one_with_a_higher_fence() {
    let cluster = Cluster::start(3).await;
    cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let leader = cluster.leader("KV_B").await;
    let near = cluster.client_at(&[leader]).bucket("B").await.unwrap();
    let far = cluster
        .client_at(&cluster.others(leader))
        .bucket("B")
        .await
        .unwrap();

    // The first holder reaches only the bucket's leader. Renewals keep its fence.
    let first = near
        .election("boss")
        .campaign("first", Duration::from_secs(5))
        .await
        .unwrap();
    let is_renewed = async || {
        far.get("boss")
            .await
            .ok()
            .filter(|entry| entry.revision > first.fence())
    };
    let renewed = eventually("the lease is renewed", is_renewed).await;
    assert_eq!(renewed.fence, first.fence());
    assert!(first.is_held());

    let attempt = far.try_lock("boss", "second", LONG).await.unwrap();
    assert!(attempt.is_none());

    // Cut off, the first holder cannot renew, and a second one wins.
    cluster.isolate(leader);
    let election = far.election("boss");
    let (second, observed) = tokio::join!(
        election.campaign("second", LONG),
        election.leader_after(first.fence())
    );
    let second = second.unwrap();
    let observed = observed.unwrap();
    assert!(!first.is_held());
    assert!(second.fence() > first.fence());
    assert_eq!(observed.fence, second.fence());
    assert_eq!(observed.value, "second");
    first.lost().await;

    // The old fence no longer lets the first holder write or release.
    cluster.heal();
    let late = near
        .write_atomic([first.guard(), KeyWrite::put("data", "late")])
        .await;
    assert_eq!(late.unwrap_err().reason(), Reason::WrongFence);

    let error = first.release().await.unwrap_err();
    assert_eq!(error.reason(), Reason::WrongFence);
    far.write_atomic([second.guard(), KeyWrite::put("data", "in time")])
        .await
        .unwrap();

    let (third, released) = tokio::join!(near.lock("boss", "third", LONG), second.release());
    third.unwrap().release().await.unwrap();
    released.unwrap();
    assert_eq!(election.leader().await.unwrap(), None);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_set_shows_members_that_join_leave_and_die() {
    let cluster = Cluster::start(3).await;
    let set = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap()
        .member_set("web");
    let member_a = set.join("a", "10.0.0.1", LONG).await.unwrap();
    let mut watch = set.watch();
    let mut names = async || {
        let members = timeout(PATIENCE, watch.next()).await.unwrap().unwrap();
        Vec::from_iter(members.into_keys())
    };
    assert_eq!(names().await, ["a"]);
    assert_eq!(
        set.list().await.unwrap(),
        Members::from([("a".into(), "10.0.0.1".into())])
    );

    // The second member dies without leaving, so its lease has to expire.
    let member_b = set
        .join("b", "10.0.0.2", Duration::from_secs(2))
        .await
        .unwrap();
    drop(member_b);
    assert_eq!(names().await, ["a", "b"]);
    assert_eq!(names().await, ["a"]);

    member_a.release().await.unwrap();
    assert!(names().await.is_empty());
}
