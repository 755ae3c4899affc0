//! Consumers among workers, failures and restarts.

use std::{cell::RefCell, collections::BTreeSet, time::Duration};

use futures_util::future::{join_all, try_join_all};
use tallystream_client::{
    Client, Options, Reason, Retention, StreamConfig,
    consumer::{Consumer, ConsumerConfig, ConsumerEventKind, Delivery},
};

use crate::harness::{
    Cluster, PATIENCE, Proxy, eventually, plain_stream, publish_many, wait_until,
};

const HOUR_NANOS: i64 = 3_600_000_000_000;

/// The settings of the consumer `W`, whose deliveries do not time out during a test.
fn worker() -> ConsumerConfig {
    ConsumerConfig {
        name: "W".into(),
        ack_wait: HOUR_NANOS,
        ..ConsumerConfig::default()
    }
}

/// Creates the stream `S` with `messages` messages in it, and a consumer of it.
async fn set_up(
    cluster: &Cluster,
    retention: Retention,
    messages: u64,
    config: ConsumerConfig,
) -> Consumer {
    let client = cluster.client();
    let stream = StreamConfig {
        retention: retention.into(),
        ..plain_stream("S")
    };
    client.create_stream(stream).await.unwrap();
    publish_many(&client, "s.job", messages, 10).await;
    client.create_consumer("S", config).await.unwrap()
}

/// The stream sequences of the delivered messages.
fn seqs(deliveries: &[Delivery]) -> Vec<u64> {
    deliveries
        .iter()
        .map(|delivery| delivery.message.seq)
        .collect()
}

/// The stream sequence up to which the consumer's messages are acknowledged.
async fn ack_floor(consumer: &Consumer) -> u64 {
    let info = consumer.info().await.unwrap();
    info.ack_floor.unwrap().stream_seq
}

#[tokio::test(flavor = "multi_thread")]
async fn a_work_queue_keeps_the_jobs_that_ran_out_of_deliveries() {
    let cluster = Cluster::start(3).await;
    let config = ConsumerConfig {
        max_deliver: 3,
        ack_wait: 200_000_000,
        ..worker()
    };
    let consumer = set_up(&cluster, Retention::Workqueue, 200, config).await;
    let client = cluster.client();
    let mut events = consumer.events().await.unwrap();
    let mut subscription = consumer.subscribe(50).await.unwrap();

    // The worker never acknowledges every tenth job.
    let tenths: BTreeSet<_> = (10..=200).step_by(10).collect();
    let work = async {
        loop {
            let delivery = subscription.next().await.unwrap();
            if !tenths.contains(&delivery.message.seq) {
                delivery.ack().await;
            }
        }
    };
    let check = async {
        let mut unnoticed = tenths.clone();
        while !unnoticed.is_empty() {
            let event = events.next().await.unwrap();
            assert_eq!(event.kind(), ConsumerEventKind::MaxDeliveries);
            assert_eq!(event.deliveries, 3);
            unnoticed.remove(&event.stream_seq);
        }
        let is_drained = async || {
            let info = client.stream_info("S").await.unwrap();
            info.state.is_some_and(|state| state.messages <= 20)
        };
        wait_until("the other jobs are done", is_drained).await;
    };
    tokio::select! {
        () = work => {}
        () = check => {}
    }

    let stored = client.list_messages("S", "", 0, 999).await.unwrap();
    let kept: BTreeSet<_> = stored.iter().map(|message| message.seq).collect();
    assert_eq!(kept, tenths);
}

#[tokio::test(flavor = "multi_thread")]
async fn confirmed_acks_outlast_a_rolling_restart_and_the_death_of_all_nodes() {
    let mut cluster = Cluster::start(3).await;
    let config = ConsumerConfig {
        ack_wait: 1,
        ..worker()
    };
    let consumer = set_up(&cluster, Retention::Limits, 2000, config).await;
    let fetch_and_ack = async |expected: std::ops::RangeInclusive<u64>| {
        let deliveries = consumer.fetch(1000, PATIENCE).await.unwrap();
        assert_eq!(seqs(&deliveries), Vec::from_iter(expected));
        let acks = deliveries.iter().map(Delivery::double_ack);
        try_join_all(acks).await.unwrap();
    };

    fetch_and_ack(1..=1000).await;
    for id in cluster.ids() {
        cluster.terminate(id).await;
        cluster.run_all().await;
        assert_eq!(ack_floor(&consumer).await, 1000);
    }

    fetch_and_ack(1001..=2000).await;
    cluster.kill_all();
    cluster.run_all().await;
    assert_eq!(ack_floor(&consumer).await, 2000);
    assert!(consumer.fetch(1, Duration::ZERO).await.unwrap().is_empty());
}

#[tokio::test(flavor = "multi_thread")]
async fn nothing_is_delivered_without_a_quorum_and_the_next_leader_repeats_the_unacked() {
    let mut cluster = Cluster::start(3).await;
    let config = ConsumerConfig {
        ack_wait: 500_000_000,
        ..worker()
    };
    let consumer = set_up(&cluster, Retention::Limits, 2, config).await;
    let leader = cluster.leader("S").await;
    let at_leader = cluster
        .hasty_client_at(leader)
        .consumer("S", "W")
        .await
        .unwrap();

    cluster.isolate(leader);
    for id in cluster.others(leader) {
        cluster.kill(id);
    }
    let refusal = at_leader.fetch(2, Duration::ZERO).await.unwrap_err();
    assert!(refusal.reason().is_transient());

    cluster.heal();
    cluster.run_all().await;
    let deliveries = consumer.fetch(2, PATIENCE).await.unwrap();
    assert_eq!(seqs(&deliveries), [1, 2]);
    deliveries[1].double_ack().await.unwrap();

    cluster.kill(cluster.leader("S").await);
    for _ in 0..2 {
        assert_eq!(seqs(&consumer.fetch(2, PATIENCE).await.unwrap()), [1]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn workers_share_a_queue_while_leaders_are_killed_and_each_job_is_done_once() {
    const JOBS: usize = 6000;
    let mut cluster = Cluster::start(3).await;
    let consumer = set_up(&cluster, Retention::Workqueue, JOBS as u64, worker()).await;
    let done = RefCell::new(Vec::new());
    let clients = [1, 2, 3, 1].map(|id| cluster.client_from(id));

    // Two of the workers subscribe, and two fetch.
    let work = async |(nth, client): (usize, &Client)| {
        let consumer = client.consumer("S", "W").await.unwrap();
        let mut subscription = if nth % 2 == 0 {
            Some(consumer.subscribe(40).await.unwrap())
        } else {
            None
        };
        loop {
            let deliveries = match &mut subscription {
                Some(subscription) => vec![subscription.next().await.unwrap()],
                None => consumer.fetch(10, PATIENCE).await.unwrap(),
            };
            for delivery in deliveries {
                done.borrow_mut().push((delivery.message.seq, nth));
                delivery.ack().await;
            }
        }
    };
    let disturb = async {
        for goal in [JOBS / 4, JOBS / 2] {
            wait_until("jobs are done", async || done.borrow().len() >= goal).await;
            cluster.kill(cluster.leader("S").await);
            cluster.run_all().await;
        }
        let are_all_acked = async || ack_floor(&consumer).await == JOBS as u64;
        wait_until("all jobs are acked", are_all_acked).await;
    };
    tokio::select! {
        _ = join_all(clients.iter().enumerate().map(work)) => {}
        () = disturb => {}
    }

    let (mut jobs, workers): (Vec<_>, BTreeSet<_>) = done.into_inner().into_iter().unzip();
    jobs.sort_unstable();
    assert!(jobs.into_iter().eq(1..=JOBS as u64));
    assert_eq!(workers.len(), 4);
    assert_eq!(cluster.message_count("S").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn deliveries_whose_answer_is_lost_come_again_without_waiting_for_their_timeout() {
    let cluster = Cluster::start(1).await;
    let config = ConsumerConfig {
        max_deliver: 1,
        ..worker()
    };
    let direct = set_up(&cluster, Retention::Limits, 3, config).await;

    // The client reaches the node through the proxy first, and directly when that fails.
    let proxy = Proxy::to(cluster.address(1)).await;
    let client = Client::with_options(
        [&proxy.address, &cluster.address(1)],
        &Options::default().timeout(PATIENCE),
    );
    let consumer = client.unwrap().consumer("S", "W").await.unwrap();

    proxy.lose_answers();
    let deliveries = consumer.fetch(3, Duration::ZERO).await.unwrap();
    assert_eq!(seqs(&deliveries), [1, 2, 3]);
    assert_eq!(deliveries[0].deliveries, 1);
    let delivered = direct.info().await.unwrap().delivered.unwrap();
    assert_eq!(delivered.consumer_seq, 6);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_subscriber_gets_only_its_window_stays_present_and_returns_the_rest() {
    let cluster = Cluster::start_alone(1).await;
    let config = ConsumerConfig {
        max_ack_pending: -1,
        inactive_threshold: 1_000_000,
        ..worker()
    };
    let consumer = set_up(&cluster, Retention::Limits, 0, config.clone()).await;
    let client = cluster.client();

    let mut subscription = consumer.subscribe(40).await.unwrap();
    publish_many(&client, "s.job", 3000, 10).await;
    subscription
        .next()
        .await
        .unwrap()
        .double_ack()
        .await
        .unwrap();

    // Once a younger consumer without a reader is removed, the inactive threshold has passed.
    let unread = ConsumerConfig {
        name: "UNREAD".into(),
        ..config
    };
    client.create_consumer("S", unread).await.unwrap();
    eventually("an unread consumer is removed", async || {
        client.consumer("S", "UNREAD").await.err()
    })
    .await;
    let delivered = consumer.info().await.unwrap().delivered.unwrap();
    assert_eq!(delivered.consumer_seq, 40);

    subscription.close().await.unwrap();
    let rest = consumer.fetch(1000, Duration::ZERO).await.unwrap();
    assert!(seqs(&rest).into_iter().eq(2..=1001));
    assert!(rest.iter().all(|delivery| delivery.deliveries == 1));
}

#[tokio::test(flavor = "multi_thread")]
async fn consumers_are_listed_in_pages_and_their_readers_learn_of_their_end() {
    let cluster = Cluster::start(1).await;
    let consumer = set_up(&cluster, Retention::Limits, 0, worker()).await;
    let client = cluster.client();
    let names: Vec<_> = (100..250).map(|nth| format!("C{nth}")).collect();
    let create = |name: &String| {
        let config = ConsumerConfig {
            name: name.clone(),
            ..worker()
        };
        client.create_consumer("S", config)
    };
    let others = try_join_all(names.iter().map(create)).await.unwrap();

    let infos = client.list_consumers("S").await.unwrap();
    let listed = infos.into_iter().map(|info| info.config.unwrap().name);
    assert!(listed.eq(names.into_iter().chain(["W".into()])));

    let mut first = consumer.subscribe(1).await.unwrap();
    let mut second = others[0].subscribe(1).await.unwrap();

    // A new consumer of the same name does not take over the readers of the deleted one.
    client.delete_consumer("S", "W").await.unwrap();
    client.create_consumer("S", worker()).await.unwrap();
    let error = first.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::ConsumerNotFound);

    client.delete_stream("S").await.unwrap();
    let error = second.next().await.unwrap_err();
    assert_eq!(error.reason(), Reason::StreamNotFound);
}

#[tokio::test(flavor = "multi_thread")]
async fn deliveries_that_wait_to_be_read_do_not_hold_up_acks() {
    let cluster = Cluster::start(1).await;
    let consumer = set_up(&cluster, Retention::Limits, 0, worker()).await;
    publish_many(&cluster.client(), "s.job", 100, 200_000).await;

    let mut subscription = consumer.subscribe(100).await.unwrap();
    let first = subscription.next().await.unwrap();
    let is_backed_up = async || consumer.info().await.unwrap().num_ack_pending > 15;
    wait_until("a window is full", is_backed_up).await;

    first.double_ack().await.unwrap();
    assert_eq!(ack_floor(&consumer).await, 1);
}
