//! TTLs of keys, locks, elections and sets of members.

use std::time::Duration;

use tallystream_client::{
    Reason,
    kv::{BucketConfig, KeyOperation, KeyWrite, Members, WatchEvent, WatchOptions},
};
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, eventually};

const BRIEF: Duration = Duration::from_millis(200);
/// Outlasts every test.
const LONG: Duration = Duration::from_secs(3600);

#[tokio::test(flavor = "multi_thread")]
async fn a_key_whose_purge_marker_has_expired_stays_absent_after_a_kill() {
    let mut cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig {
            history: 10,
            ..BucketConfig::named("B")
        })
        .await
        .unwrap();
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
    assert_eq!(
        (
            bucket.get("k").await.unwrap_err().reason(),
            bucket.status().await.unwrap().values
        ),
        (Reason::KeyNotFound, 0)
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watched_key_expires_once_when_the_leader_changes() {
    let mut cluster = Cluster::start(3).await;
    let bucket = cluster
        .client()
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
    let (leader, mut watch) = (
        cluster.leader("KV_B").await,
        bucket.watch("", WatchOptions::default()).await.unwrap(),
    );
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
    let (put, marker) = (next().await, next().await);
    assert!(
        marker.operation() == KeyOperation::Expired
            && marker.created_unix_nanos >= put.expires_unix_nanos
    );
    cluster.run_all().await;
    assert_eq!(
        (bucket.put("last", "").await.unwrap(), next().await.revision),
        (3, 3)
    );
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
    assert_eq!(
        eventually("it is renewed", is_renewed).await.fence,
        first.fence()
    );
    assert!(
        first.is_held()
            && far
                .try_lock("boss", "second", LONG)
                .await
                .unwrap()
                .is_none()
    );

    cluster.isolate(leader);
    let election = far.election("boss");
    let (second, observed) = tokio::join!(
        election.campaign("second", LONG),
        election.leader_after(first.fence())
    );
    let (second, observed) = (second.unwrap(), observed.unwrap());
    assert!(!first.is_held() && second.fence() > first.fence());
    assert_eq!(
        (observed.fence, observed.value),
        (second.fence(), "second".into())
    );
    first.lost().await;

    cluster.heal();
    let late = near
        .write_atomic([first.guard(), KeyWrite::put("data", "late")])
        .await;
    assert_eq!(
        [
            late.unwrap_err().reason(),
            first.release().await.unwrap_err().reason()
        ],
        [Reason::WrongFence; 2]
    );
    far.write_atomic([second.guard(), KeyWrite::put("data", "in time")])
        .await
        .unwrap();
    let (third, released) = tokio::join!(near.lock("boss", "third", LONG), second.release());
    released.and(third.unwrap().release().await).unwrap();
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
    let (a, mut watch) = (set.join("a", "10.0.0.1", LONG).await.unwrap(), set.watch());
    let mut names = async || {
        Vec::from_iter(
            timeout(PATIENCE, watch.next())
                .await
                .unwrap()
                .unwrap()
                .into_keys(),
        )
    };
    assert_eq!(names().await, ["a"]);
    assert_eq!(
        set.list().await.unwrap(),
        Members::from([("a".into(), "10.0.0.1".into())])
    );
    drop(
        set.join("b", "10.0.0.2", Duration::from_secs(2))
            .await
            .unwrap(),
    );
    assert_eq!(names().await, ["a", "b"]);
    assert_eq!(names().await, ["a"]);
    a.release().await.unwrap();
    assert!(names().await.is_empty());
}
