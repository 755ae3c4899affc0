//! Sources and mirrors of interest streams and work queues.

use futures_util::future::try_join_all;

use crate::harness::{Cluster, PATIENCE, Proxy, publish_many, wait_until};

/// Has the consumer `W` of `JOBS` do `count` jobs, as fast as it can.
async fn do_jobs(cluster: &Cluster, mut count: usize) {
    let consumer = cluster.client().consumer("JOBS", "W").await.unwrap();
    while count > 0 {
        let jobs = consumer.fetch(50, PATIENCE).await.unwrap();
        try_join_all(jobs.iter().map(|job| job.double_ack()))
            .await
            .unwrap();
        count -= jobs.len();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_source_gets_all_of_an_interest_stream_that_has_no_consumer() {
    let cluster = Cluster::start(3).await;
    // One follower is made before the stream, and one after it.
    for line in [
        "stream add EARLY --source A",
        "stream add A --subjects a --retention interest",
        "stream add LATE --source A",
    ] {
        cluster.must_command(line).await;
    }
    publish_many(&cluster.client(), "a", 10, 1).await;
    for (stream, count) in [("EARLY", 10), ("LATE", 10), ("A", 0)] {
        cluster.until_message_count(stream, count).await;
    }

    let refusal = cluster
        .client()
        .forget_follower("A", "EARLY")
        .await
        .unwrap_err();
    assert!(refusal.to_string().contains("still follows"), "{refusal}");

    let backup = cluster.dir.path().join("a.backup");
    cluster
        .must_command(&format!("backup A {}", backup.display()))
        .await;
    cluster.must_command("stream rm EARLY").await;
    cluster.must_command("stream edit LATE --sealed").await;
    publish_many(&cluster.client(), "a", 10, 1).await;
    cluster.until_message_count("A", 0).await;
    assert_eq!(cluster.message_count("LATE").await, 10);

    // The backup still has both followers.
    cluster.must_command("stream rm A").await;
    cluster
        .must_command(&format!("restore {}", backup.display()))
        .await;
    assert_eq!(
        cluster.client().stream_info("A").await.unwrap().followers,
        []
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_mirror_gets_every_job_of_a_fast_worker_while_leaders_are_killed() {
    let mut cluster = Cluster::start(3).await;
    for line in [
        "stream add JOBS --subjects jobs --retention workqueue",
        "consumer add JOBS W",
        "stream add COPY --mirror JOBS",
    ] {
        cluster.must_command(line).await;
    }

    let client = cluster.client();
    for victim in ["COPY", "JOBS"] {
        let leader = cluster.leader(victim).await;
        tokio::join!(
            publish_many(&client, "jobs", 500, 1),
            do_jobs(&cluster, 500)
        );
        cluster.kill(leader);
        cluster.run_all().await;
    }
    cluster.until_message_count("COPY", 1000).await;

    // Following does no job.
    publish_many(&client, "jobs", 3, 1).await;
    wait_until("the queue knows that the mirror has all", async || {
        client.stream_info("JOBS").await.unwrap().followers[0].seq == 1003
    })
    .await;
    assert_eq!(cluster.message_count("JOBS").await, 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_behind_a_link_is_waited_for_until_it_is_removed_or_forgotten() {
    let home = Cluster::start(1).await;
    let mut far = Cluster::start(1).await;
    let link = far.link_to("home", &home).await;
    home.must_command("stream add JOBS --subjects jobs --retention workqueue")
        .await;
    home.must_command("consumer add JOBS W").await;

    let client = home.client();
    let follow = async |far: &Cluster| {
        far.must_command("stream add COPY --source home/JOBS").await;
        wait_until("the queue knows its follower", async || {
            !client
                .stream_info("JOBS")
                .await
                .unwrap()
                .followers
                .is_empty()
        })
        .await;
    };
    let work_while_cut_off = async || {
        link.iter().for_each(Proxy::cut);
        publish_many(&client, "jobs", 50, 1).await;
        do_jobs(&home, 50).await;
        assert_eq!(home.message_count("JOBS").await, 50);
    };

    follow(&far).await;
    work_while_cut_off().await;
    link.iter().for_each(Proxy::heal);
    far.until_message_count("COPY", 50).await;
    home.until_message_count("JOBS", 0).await;

    // The news of a removal outlasts a broken link and a restart.
    work_while_cut_off().await;
    far.must_command("stream rm COPY").await;
    far.kill_all();
    link.iter().for_each(Proxy::heal);
    far.run_all().await;
    home.until_message_count("JOBS", 0).await;

    follow(&far).await;
    work_while_cut_off().await;
    far.kill_all();
    let follower = client
        .stream_info("JOBS")
        .await
        .unwrap()
        .followers
        .remove(0);
    client
        .forget_follower("JOBS", &follower.name)
        .await
        .unwrap();
    assert_eq!(home.message_count("JOBS").await, 0);
}
