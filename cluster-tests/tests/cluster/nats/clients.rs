//! Published NATS clients, unchanged. Each knows one node at first, and that node is killed midway.

use std::{collections::BTreeSet, fmt::Display, time::Duration};

use async_nats::jetstream::{
    self, Context,
    consumer::{AckPolicy, pull, push},
    kv,
    message::PublishMessage,
    stream,
};
use futures_util::{Stream, StreamExt, TryStreamExt};
use nats_counters::CounterExt;
use tokio::time::timeout;

use crate::harness::{Cluster, PATIENCE, eventually};

const HALF: u64 = 100;

/// Tries until it works, as a program would while its node is replaced.
async fn persist<T, E: Display>(mut call: impl AsyncFnMut() -> Result<T, E>) -> T {
    eventually("a call works", async || {
        call().await.inspect_err(|error| eprintln!("{error}")).ok()
    })
    .await
}

/// Clients report a lost connection or heartbeat as an item, and go on.
async fn next<T, E: Display>(items: &mut (impl Stream<Item = Result<T, E>> + Unpin)) -> T {
    persist(async || timeout(PATIENCE, items.next()).await.unwrap().unwrap()).await
}

async fn connect(cluster: &Cluster, id: u64) -> Context {
    cluster.until_relayed().await;
    jetstream::new(async_nats::connect(cluster.nats_address(id)).await.unwrap())
}

/// Makes the node that the client is at lead `stream` too, and kills it.
async fn kill_first(cluster: &mut Cluster, stream: &str) {
    persist(async || cluster.client().step_down(stream, Some(1)).await).await;
    cluster.kill(1);
}

/// Each message holds its sequence.
async fn publish(context: &Context, sequences: impl Iterator<Item = u64>) {
    for seq in sequences {
        let message = || {
            PublishMessage::build()
                .payload(seq.to_string().into())
                .message_id(seq.to_string())
        };
        assert_eq!(
            persist(async || context.send_publish("s.x", message()).await?.await)
                .await
                .sequence,
            seq
        );
    }
}

async fn half_filled(cluster: &Cluster) -> (Context, stream::Stream) {
    let context = connect(cluster, 1).await;
    let config = stream::Config {
        name: "S".into(),
        subjects: vec!["s.*".into()],
        allow_direct: true,
        ..Default::default()
    };
    let stream = context.create_stream(config).await.unwrap();
    publish(&context, 1..=HALF).await;
    (context, stream)
}

fn seq_of(message: &jetstream::Message) -> u64 {
    let seq = message.info().unwrap().stream_sequence;
    assert_eq!(message.payload, seq.to_string());
    seq
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_manages_streams() {
    let mut cluster = Cluster::start(3).await;
    let (context, mut stream) = half_filled(&cluster).await;
    kill_first(&mut cluster, "S").await;
    publish(&context, HALF..=2 * HALF).await;

    let info = stream.info().await.unwrap().clone();
    assert!(
        info.state.messages == 2 * HALF && info.config.num_replicas == 3,
        "{info:?}"
    );
    assert!(matches!(
        info.cluster.unwrap().leader.as_deref(),
        Some("node-2" | "node-3")
    ));
    let config = stream::Config {
        max_messages: 150,
        ..info.config
    };
    assert_eq!(context.update_stream(&config).await.unwrap().config, config);
    assert_eq!(
        stream
            .direct_get_last_for_subject("s.x")
            .await
            .unwrap()
            .payload,
        "200"
    );
    assert_eq!(stream.get_raw_message(51).await.unwrap().payload, "51");
    assert!(stream.delete_message(51).await.unwrap());
    assert_eq!(stream.purge().keep(9).await.unwrap().purged, 140);
    assert_eq!(context.stream_by_subject("s.x").await.unwrap(), "S");
    assert_eq!(
        context.streams().try_collect::<Vec<_>>().await.unwrap()[0]
            .state
            .messages,
        9
    );
    assert_eq!(context.query_account().await.unwrap().streams, 1);
    assert!(context.delete_stream("S").await.unwrap().success);
    assert!(
        context
            .stream_names()
            .try_collect::<Vec<_>>()
            .await
            .unwrap()
            .is_empty()
    );
}

/// Acknowledges until every message up to `last` is among `confirmed`.
async fn work_off<E: Display>(
    messages: &mut (impl Stream<Item = Result<jetstream::Message, E>> + Unpin),
    confirmed: &mut BTreeSet<u64>,
    last: u64,
) {
    while (confirmed.len() as u64) < last {
        let message = next(messages).await;
        persist(async || message.double_ack().await).await;
        confirmed.insert(seq_of(&message));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_reads_durable_consumers_by_pull_and_by_push() {
    let mut cluster = Cluster::start(3).await;
    let (context, stream) = half_filled(&cluster).await;
    let (ack_policy, ack_wait) = (AckPolicy::Explicit, Duration::from_secs(5));
    let config = pull::Config {
        durable_name: Some("PULL".into()),
        ack_policy,
        ack_wait,
        ..Default::default()
    };
    let puller = stream.create_consumer(config).await.unwrap();
    let config = push::Config {
        durable_name: Some("PUSH".into()),
        deliver_subject: "pushed".into(),
        flow_control: true,
        idle_heartbeat: Duration::from_secs(1),
        ack_policy,
        ack_wait,
        ..Default::default()
    };
    let pusher = stream.create_consumer(config).await.unwrap();
    let (mut pulled, mut pushed) = (BTreeSet::new(), BTreeSet::new());
    work_off(
        &mut puller.fetch().max_messages(10).messages().await.unwrap(),
        &mut pulled,
        10,
    )
    .await;
    let (mut pulls, mut pushes) = (
        puller.messages().await.unwrap(),
        pusher.messages().await.unwrap(),
    );
    work_off(&mut pulls, &mut pulled, HALF).await;
    work_off(&mut pushes, &mut pushed, HALF).await;

    kill_first(&mut cluster, "S").await;
    publish(&context, HALF + 1..=2 * HALF).await;
    work_off(&mut pulls, &mut pulled, 2 * HALF).await;
    work_off(&mut pushes, &mut pushed, 2 * HALF).await;
    let infos: Vec<_> = stream.consumers().try_collect().await.unwrap();
    let places: BTreeSet<_> = infos
        .iter()
        .map(|info| {
            (
                &*info.name,
                info.ack_floor.stream_sequence,
                info.num_pending,
            )
        })
        .collect();
    assert_eq!(
        places,
        [("PULL", 2 * HALF, 0), ("PUSH", 2 * HALF, 0)].into()
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_reads_ordered_consumers_without_a_gap() {
    let mut cluster = Cluster::start(3).await;
    let (context, stream) = half_filled(&cluster).await;
    let mut pulls = stream
        .create_consumer(pull::OrderedConfig::default())
        .await
        .unwrap()
        .messages()
        .await
        .unwrap();
    let config = push::OrderedConfig {
        deliver_subject: "pushed".into(),
        ..Default::default()
    };
    let mut pushes = stream
        .create_consumer(config)
        .await
        .unwrap()
        .messages()
        .await
        .unwrap();
    for seq in 1..=2 * HALF {
        if seq == HALF / 2 {
            kill_first(&mut cluster, "S").await;
            publish(&context, HALF + 1..=2 * HALF).await;
        }
        assert_eq!(
            [
                seq_of(&next(&mut pulls).await),
                seq_of(&next(&mut pushes).await)
            ],
            [seq, seq]
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_keeps_and_watches_keys() {
    let mut cluster = Cluster::start(3).await;
    let config = kv::Config {
        bucket: "B".into(),
        history: 5,
        num_replicas: 3,
        ..Default::default()
    };
    let bucket = connect(&cluster, 1)
        .await
        .create_key_value(config)
        .await
        .unwrap();
    let mut watch = bucket.watch_all().await.unwrap();
    assert_eq!(bucket.create("a", "1".into()).await.unwrap(), 1);
    assert!(
        bucket.create("a", "2".into()).await.is_err()
            && bucket.update("a", "2".into(), 7).await.is_err()
    );
    assert_eq!(bucket.put("b", "1".into()).await.unwrap(), 2);
    assert_eq!(
        [next(&mut watch).await.key, next(&mut watch).await.key],
        ["a", "b"]
    );

    kill_first(&mut cluster, "KV_B").await;
    assert_eq!(persist(async || bucket.get("a").await).await.unwrap(), "1");
    assert_eq!(bucket.update("a", "2".into(), 1).await.unwrap(), 3);
    bucket.delete("b").await.unwrap();
    for expected in [(3, kv::Operation::Put), (4, kv::Operation::Delete)] {
        let entry = next(&mut watch).await;
        assert_eq!((entry.revision, entry.operation), expected);
    }
    let history: Vec<_> = bucket
        .history("a")
        .await
        .unwrap()
        .map_ok(|entry| entry.value)
        .try_collect()
        .await
        .unwrap();
    assert_eq!(history, ["1", "2"]);
    assert_eq!(
        bucket
            .keys()
            .await
            .unwrap()
            .try_collect::<Vec<_>>()
            .await
            .unwrap(),
        ["a"]
    );
    bucket.purge("a").await.unwrap();
    assert_eq!(bucket.get("a").await.unwrap(), None);
    assert_eq!(
        cluster
            .client()
            .bucket("B")
            .await
            .unwrap()
            .history("b")
            .await
            .unwrap()
            .len(),
        2
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_counters_counts() {
    use async_nats_for_counters::{connect, jetstream};

    let mut cluster = Cluster::start(3).await;
    cluster.until_relayed().await;
    let context = jetstream::new(connect(cluster.nats_address(1)).await.unwrap());
    let config = jetstream::stream::Config {
        name: "C".into(),
        subjects: vec!["c.*".into()],
        allow_message_counter: true,
        allow_direct: true,
        ..Default::default()
    };
    context.create_stream(config).await.unwrap();
    let counter = context.get_counter("C").await.unwrap();
    for count in 1..=2 * HALF {
        if count == HALF {
            kill_first(&mut cluster, "C").await;
            // The crate sends no id, so an increment cannot be sent again. A read can.
            assert_eq!(
                persist(async || counter.load("c.a").await).await,
                (HALF - 1).into()
            );
        }
        assert_eq!(counter.increment("c.a").await.unwrap(), count.into());
    }
    assert_eq!(
        counter.add("c.b", i128::MIN).await.unwrap(),
        i128::MIN.into()
    );
    let below = counter.decrement("c.b").await.unwrap();
    assert_eq!(
        counter.get("c.b").await.unwrap().increment,
        Some((-1).into())
    );
    let entries = counter.get_multiple(vec!["c.*".into()]).await.unwrap();
    assert_eq!(
        entries
            .map_ok(|entry| entry.value)
            .try_collect::<Vec<_>>()
            .await
            .unwrap(),
        [(2 * HALF).into(), below]
    );
    assert_eq!(
        cluster
            .client()
            .counters()
            .load("c.b")
            .await
            .unwrap()
            .to_string(),
        "-170141183460469231731687303715884105729"
    );
}
