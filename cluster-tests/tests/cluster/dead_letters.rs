//! Dead letters on their way to another stream and back, while leaders fail.

use std::{cell::Cell, ops::Range, time::Duration};

use futures_util::future::try_join_all;
use tallystream_client::{Client, Message, Reason, Right, Write, consumer::Consumer};
use tallystream_proto::{
    header,
    v1::{RedriveRequest, stream_service_client::StreamServiceClient},
};

use crate::harness::{Cluster, Guard, PATIENCE, eventually, wait_until};

/// Creates the work queue `JOBS` and its consumer `W`, which tries each job once.
async fn queue(cluster: &Cluster) -> Consumer {
    for line in [
        "stream add JOBS --subjects jobs.> --retention workqueue",
        "consumer add JOBS W --max-deliver 1 --wait 1s --dead-letter failed.jobs",
    ] {
        cluster.must_command(line).await;
    }
    cluster.client().consumer("JOBS", "W").await.unwrap()
}

/// Adds jobs, each with its number as its body.
async fn add_jobs(client: &Client, numbers: Range<u64>) {
    let job = |number: u64| Write {
        subject: format!("jobs.{}", number % 3),
        body: number.to_string().into(),
        ..Write::default()
    };
    try_join_all(numbers.map(|number| client.publish(job(number))))
        .await
        .unwrap();
}

/// Fails jobs, a few at a time, until none is left to deliver. Every tenth runs out of deliveries,
/// and the others are terminated.
async fn fail_all(consumer: &Consumer) {
    while consumer.info().await.unwrap().num_pending > 0 {
        let deliveries = consumer.fetch(20, Duration::ZERO).await.unwrap();
        let hopeless = deliveries.iter().filter(|job| job.message.seq % 10 != 0);
        try_join_all(hopeless.map(|job| job.term())).await.unwrap();
    }
}

/// Checks that `stream` holds each of the first `count` jobs once, and returns its messages.
async fn assert_has_each_job_once(cluster: &Cluster, stream: &str, count: u64) -> Vec<Message> {
    let client = cluster.client();
    let messages: Vec<_> = client
        .list_messages(stream, ">", 1, usize::MAX)
        .await
        .unwrap();
    let number_of = |message: &Message| str::from_utf8(&message.body).unwrap().parse().unwrap();
    let mut numbers: Vec<u64> = messages.iter().map(number_of).collect();
    numbers.sort();
    assert_eq!(numbers, Vec::from_iter(0..count));
    messages
}

/// Kills the leaders of `streams` in turn, each as soon as `growing` has gained another message or
/// has the `most` that it can get, and starts them again.
async fn kill_leaders(cluster: &mut Cluster, streams: &[&str], growing: &str, most: u64) {
    for stream in streams {
        let leader = cluster.leader(stream).await;
        let before = cluster.message_count(growing).await;
        wait_until("messages move", async || {
            let count = cluster.message_count(growing).await;
            count > before || count == most
        })
        .await;
        cluster.kill(leader);
        cluster.run_all().await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn letters_go_and_come_back_once_while_the_leaders_of_both_streams_are_killed() {
    let mut cluster = Cluster::start(3).await;
    // No duplicate window could hide a repeat here.
    let add = "stream add FAILED --subjects failed.> --dupe-window 1ms";
    cluster.must_command(add).await;
    let consumer = queue(&cluster).await;
    let client = cluster.client();

    let is_over = Cell::new(false);
    let failing = async {
        let mut count = 0;
        while !is_over.get() {
            add_jobs(&client, count..count + 100).await;
            fail_all(&consumer).await;
            count += 100;
        }
        count
    };
    let killing = async {
        let victims = ["JOBS", "FAILED", "FAILED", "JOBS"];
        kill_leaders(&mut cluster, &victims, "FAILED", u64::MAX).await;
        is_over.set(true);
    };
    let (count, ()) = tokio::join!(failing, killing);
    cluster.until_message_count("JOBS", 0).await;
    assert_has_each_job_once(&cluster, "FAILED", count).await;

    let (sent, ()) = tokio::join!(
        client.redrive("FAILED", ""),
        kill_leaders(&mut cluster, &["FAILED", "JOBS"], "JOBS", count)
    );
    sent.unwrap();
    assert_eq!(cluster.message_count("FAILED").await, 0);
    for job in assert_has_each_job_once(&cluster, "JOBS", count).await {
        assert!(
            job.subject.starts_with("jobs.") && job.headers.is_empty(),
            "{job:?}"
        );
    }
    for stream in ["JOBS", "FAILED"] {
        cluster.assert_replicas_agree(stream).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn letters_wait_through_a_restart_until_a_stream_takes_them_and_go_back_as_far_as_they_fit() {
    let mut cluster = Cluster::start(1).await;
    let consumer = queue(&cluster).await;
    add_jobs(&cluster.client(), 0..5).await;
    fail_all(&consumer).await;
    let info = eventually("the consumer says why its letters wait", async || {
        Some(consumer.info().await.unwrap()).filter(|info| !info.dead_letter_error.is_empty())
    })
    .await;
    assert!(
        info.dead_letter_error.contains("no stream covers"),
        "{info:?}"
    );
    assert_eq!(info.num_dead_letters_waiting, 5);

    cluster.kill_all();
    cluster.run_all().await;
    assert_eq!(cluster.message_count("JOBS").await, 5);
    cluster
        .must_command("stream add FAILED --subjects failed.>")
        .await;
    cluster.until_message_count("JOBS", 0).await;
    assert_eq!(consumer.info().await.unwrap().dead_letter_error, "");

    // Neither a copy of the letters nor a page from elsewhere may send any back.
    cluster
        .must_command("stream add COPY --mirror FAILED")
        .await;
    let refusal = cluster.client().redrive("COPY", "").await.unwrap_err();
    assert_eq!(refusal.reason(), Reason::ReadOnly);
    let skipping = RedriveRequest {
        name: "FAILED".into(),
        filter: String::new(),
        page_token: "0-3-3".into(),
    };
    let refusal = StreamServiceClient::new(cluster.channel(1))
        .redrive(skipping)
        .await;
    assert!(refusal.unwrap_err().message().contains("page token"));

    // A message that is no letter stays where it is.
    cluster.must_command("pub failed.jobs note").await;
    cluster
        .must_command("stream edit JOBS --max-msgs 2 --discard new")
        .await;
    let refusal = cluster.client().redrive("FAILED", "").await.unwrap_err();
    let text = refusal.to_string();
    assert!(
        text.contains("message 3 cannot go back") && text.contains("2 others"),
        "{text}"
    );

    cluster.must_command("stream edit JOBS --max-msgs 9").await;
    assert_eq!(
        cluster.must_command("stream redrive FAILED").await["sent"],
        3
    );
    assert_eq!(cluster.message_count("FAILED").await, 1);
    assert_has_each_job_once(&cluster, "JOBS", 5).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nobody_sends_to_a_stream_or_takes_from_one_beyond_their_rights() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    let consumer = queue(&cluster).await;
    cluster
        .must_command("stream add FAILED --subjects failed.>")
        .await;
    let config = consumer.cached_info().config.clone().unwrap();
    let client_with = async |name, grants: &[_]| {
        cluster.client_with(1, &cluster.token(name, grants.to_vec()).await)
    };
    let denied = Reason::PermissionDenied;

    let queue_owner = client_with("queue", &[Right::Admin.on("JOBS")]).await;
    let refusal = queue_owner.update_consumer("JOBS", config.clone()).await;
    assert_eq!(refusal.err().unwrap().reason(), denied);

    // A stream that somebody else makes later could cover this subject.
    let both = client_with(
        "both",
        &[Right::Admin.on("JOBS"), Right::Admin.on("FAILED")],
    )
    .await;
    let mut uncovered = config.clone();
    uncovered.dead_letter = Some("nowhere".into());
    let refusal = both.update_consumer("JOBS", uncovered).await;
    assert_eq!(refusal.err().unwrap().reason(), denied);
    both.update_consumer("JOBS", config).await.unwrap();

    add_jobs(&both, 0..1).await;
    let job = consumer.fetch(1, PATIENCE).await.unwrap().remove(0);
    job.term_because("no address").await.unwrap();
    cluster.until_message_count("JOBS", 0).await;
    let letter = both.get_message("FAILED", 1).await.unwrap();
    assert_eq!(
        letter.header(header::DEAD_LETTER_REASON),
        Some("no address")
    );

    let letters_owner = client_with("letters", &[Right::Admin.on("FAILED")]).await;
    for client in [queue_owner, letters_owner] {
        assert_eq!(
            client.redrive("FAILED", "").await.unwrap_err().reason(),
            denied
        );
    }
    assert_eq!(both.redrive("FAILED", "").await.unwrap(), 1);
}
