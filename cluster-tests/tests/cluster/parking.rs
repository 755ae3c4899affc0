//! Idle streams stop their timers, and are none the worse for it.

use rustix::process::Signal;

use crate::harness::{Cluster, counter_stream, eventually};

/// Waits until the stream and the metadata are both parked on `ids`.
async fn until_parked(cluster: &Cluster, ids: &[u64]) {
    for id in ids {
        let is_parked =
            async || (cluster.metric(*id, "tally_parked_groups").await == Some(2)).then_some(());
        eventually(&format!("node {id} has parked its groups"), is_parked).await;
    }
}

/// Waits until another node says that the stream `C` has a leader other than `old_leader`.
async fn until_succeeded(cluster: &Cluster, old_leader: u64) {
    // A stale read asks no leader.
    let witness = cluster.client_at(&cluster.others(old_leader)[..1]).stale();
    let has_new_leader = async || {
        let leader = witness.stream_info("C").await.ok()?.leader;
        (leader != 0 && leader != old_leader).then_some(())
    };
    eventually("another node leads", has_new_leader).await;
}

/// A cluster whose stream `C` is parked with `c.x` at 1, and the leader of that stream.
async fn parked_at_one() -> (Cluster, u64) {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    cluster.client().counters().add("c.x", 1).await.unwrap();
    until_parked(&cluster, &[1, 2, 3]).await;
    let leader = cluster.leader("C").await;
    (cluster, leader)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parked_stream_takes_reads_and_writes_and_parks_again() {
    let (cluster, _) = parked_at_one().await;
    let counters = cluster.client().counters();
    assert_eq!(counters.load("c.x").await.unwrap(), 1.into());

    let info = cluster.client().stream_info("C").await.unwrap();
    assert!(
        info.replicas.iter().all(|replica| replica.online),
        "{info:?}"
    );
    assert_eq!(counters.add("c.x", 1).await.unwrap(), 2.into());

    until_parked(&cluster, &[1, 2, 3]).await;
    cluster.assert_replicas_agree("C").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_parked_stream_elects_a_leader_unasked_when_its_own_dies_or_hangs() {
    let (mut cluster, first) = parked_at_one().await;

    cluster.kill(first);
    until_succeeded(&cluster, first).await;
    let value = cluster.client().counters().add("c.x", 1).await.unwrap();
    assert_eq!(value, 2.into());
    until_parked(&cluster, &cluster.others(first)).await;

    cluster.run(first);
    cluster.caught_up(first, "C").await;
    cluster.at_rest(&[1, 2, 3]).await;
    until_parked(&cluster, &[1, 2, 3]).await;
    let second = cluster.leader("C").await;
    cluster.signal(second, Signal::STOP);
    until_succeeded(&cluster, second).await;
    let value = cluster
        .client_at(&cluster.others(second))
        .counters()
        .add("c.x", 1)
        .await
        .unwrap();
    assert_eq!(value, 3.into());

    // The frozen node wakes up as a parked leader, and must not serve its old value.
    cluster.signal(second, Signal::CONT);
    let value = cluster
        .client_at(&[second])
        .counters()
        .load("c.x")
        .await
        .unwrap();
    assert_eq!(value, 3.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_leader_rests_while_a_follower_that_lacks_entries_is_down() {
    let mut cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let leader = cluster.leader("C").await;
    cluster.kill(cluster.others(leader)[0]);
    cluster.client().counters().add("c.x", 1).await.unwrap();

    let is_resting = async || {
        let mut busy_samples = 0;
        for _ in 0..50 {
            busy_samples += usize::from(cluster.is_busy(leader));
            tokio::time::sleep(std::time::Duration::from_millis(10)).await;
        }
        (busy_samples < 20).then_some(())
    };
    eventually("the leader is mostly asleep", is_resting).await;
}
