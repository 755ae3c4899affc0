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

/// Half of the messages or increments of a test. The node is killed between the halves.
const HALF: u64 = 100;

/// Tries until it works, as a program would while its node is replaced.
async fn retry<T, E: Display>(mut call: impl AsyncFnMut() -> Result<T, E>) -> T {
    eventually("a call works", async || {
        call().await.inspect_err(|error| eprintln!("{error}")).ok()
    })
    .await
}

/// The next item that is not an error. Clients report a lost connection or heartbeat as an item,
/// and go on.
async fn next<T, E: Display>(items: &mut (impl Stream<Item = Result<T, E>> + Unpin)) -> T {
    retry(async || timeout(PATIENCE, items.next()).await.unwrap().unwrap()).await
}

async fn connect(cluster: &Cluster, id: u64) -> Context {
    cluster.until_relayed().await;
    jetstream::new(async_nats::connect(cluster.nats_address(id)).await.unwrap())
}

/// Makes node 1, to which the client is connected, the leader of `stream`, and kills it.
async fn kill_connected_leader(cluster: &mut Cluster, stream: &str) {
    retry(async || cluster.client().step_down(stream, Some(1)).await).await;
    cluster.kill(1);
}

/// Publishes one message for each sequence, with that sequence as its body and its id.
async fn publish(context: &Context, sequences: impl Iterator<Item = u64>) {
    for seq in sequences {
        let message = || {
            PublishMessage::build()
                .payload(seq.to_string().into())
                .message_id(seq.to_string())
        };
        let ack = retry(async || context.send_publish("s.x", message()).await?.await).await;
        assert_eq!(ack.sequence, seq);
    }
}

/// A connection to node 1, and the stream `S` with the first half of its messages.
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

/// The sequence of a message, after checking that its body says the same.
fn seq_of(message: &jetstream::Message) -> u64 {
    let seq = message.info().unwrap().stream_sequence;
    assert_eq!(message.payload, seq.to_string());
    seq
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_manages_streams() {
    let mut cluster = Cluster::start(3).await;
    let (context, mut stream) = half_filled(&cluster).await;
    kill_connected_leader(&mut cluster, "S").await;
    publish(&context, HALF..=2 * HALF).await;

    let info = stream.info().await.unwrap().clone();
    assert_eq!(info.state.messages, 2 * HALF, "{info:?}");
    assert_eq!(info.config.num_replicas, 3, "{info:?}");
    assert!(matches!(
        info.cluster.unwrap().leader.as_deref(),
        Some("node-2" | "node-3")
    ));

    let config = stream::Config {
        max_messages: 150,
        ..info.config
    };
    assert_eq!(context.update_stream(&config).await.unwrap().config, config);

    let last = stream.direct_get_last_for_subject("s.x").await.unwrap();
    assert_eq!(last.payload, "200");
    assert_eq!(stream.get_raw_message(51).await.unwrap().payload, "51");
    assert!(stream.delete_message(51).await.unwrap());
    assert_eq!(stream.purge().keep(9).await.unwrap().purged, 140);
    assert_eq!(context.stream_by_subject("s.x").await.unwrap(), "S");

    let streams: Vec<_> = context.streams().try_collect().await.unwrap();
    assert_eq!(streams[0].state.messages, 9);
    assert_eq!(context.query_account().await.unwrap().streams, 1);
    assert!(context.delete_stream("S").await.unwrap().success);

    let names: Vec<_> = context.stream_names().try_collect().await.unwrap();
    assert!(names.is_empty());
}

/// Acknowledges until every message up to `last` is among `confirmed`.
async fn work_off<E: Display>(
    messages: &mut (impl Stream<Item = Result<jetstream::Message, E>> + Unpin),
    confirmed: &mut BTreeSet<u64>,
    last: u64,
) {
    while (confirmed.len() as u64) < last {
        let message = next(messages).await;
        retry(async || message.double_ack().await).await;
        confirmed.insert(seq_of(&message));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn async_nats_reads_durable_consumers_by_pull_and_by_push() {
    let mut cluster = Cluster::start(3).await;
    let (context, stream) = half_filled(&cluster).await;
    let ack_policy = AckPolicy::Explicit;
    let ack_wait = Duration::from_secs(5);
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

    let mut pulled = BTreeSet::new();
    let mut pushed = BTreeSet::new();
    work_off(
        &mut puller.fetch().max_messages(10).messages().await.unwrap(),
        &mut pulled,
        10,
    )
    .await;
    let mut pulls = puller.messages().await.unwrap();
    let mut pushes = pusher.messages().await.unwrap();
    work_off(&mut pulls, &mut pulled, HALF).await;
    work_off(&mut pushes, &mut pushed, HALF).await;

    kill_connected_leader(&mut cluster, "S").await;
    publish(&context, HALF + 1..=2 * HALF).await;
    work_off(&mut pulls, &mut pulled, 2 * HALF).await;
    work_off(&mut pushes, &mut pushed, 2 * HALF).await;

    let infos: Vec<_> = stream.consumers().try_collect().await.unwrap();
    let positions: BTreeSet<_> = infos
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
        positions,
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
            kill_connected_leader(&mut cluster, "S").await;
            publish(&context, HALF + 1..=2 * HALF).await;
        }
        assert_eq!(seq_of(&next(&mut pulls).await), seq);
        assert_eq!(seq_of(&next(&mut pushes).await), seq);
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
    assert!(bucket.create("a", "2".into()).await.is_err());
    assert!(bucket.update("a", "2".into(), 7).await.is_err());
    assert_eq!(bucket.put("b", "1".into()).await.unwrap(), 2);
    assert_eq!(next(&mut watch).await.key, "a");
    assert_eq!(next(&mut watch).await.key, "b");

    kill_connected_leader(&mut cluster, "KV_B").await;
    assert_eq!(retry(async || bucket.get("a").await).await.unwrap(), "1");
    assert_eq!(bucket.update("a", "2".into(), 1).await.unwrap(), 3);
    bucket.delete("b").await.unwrap();
    for (revision, operation) in [(3, kv::Operation::Put), (4, kv::Operation::Delete)] {
        let entry = next(&mut watch).await;
        assert_eq!(entry.revision, revision);
        assert_eq!(entry.operation, operation);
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

    let keys: Vec<_> = bucket.keys().await.unwrap().try_collect().await.unwrap();
    assert_eq!(keys, ["a"]);
    bucket.purge("a").await.unwrap();
    assert_eq!(bucket.get("a").await.unwrap(), None);

    let history = cluster
        .client()
        .bucket("B")
        .await
        .unwrap()
        .history("b")
        .await
        .unwrap();
    assert_eq!(history.len(), 2);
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
            kill_connected_leader(&mut cluster, "C").await;

            // The crate sends no id, so an increment cannot be sent again. A read can.
            let value = retry(async || counter.load("c.a").await).await;
            assert_eq!(value, (HALF - 1).into());
        }
        assert_eq!(counter.increment("c.a").await.unwrap(), count.into());
    }

    let value = counter.add("c.b", i128::MIN).await.unwrap();
    assert_eq!(value, i128::MIN.into());
    let below_i128 = counter.decrement("c.b").await.unwrap();
    let entry = counter.get("c.b").await.unwrap();
    assert_eq!(entry.increment, Some((-1).into()));

    let entries = counter.get_multiple(vec!["c.*".into()]).await.unwrap();
    let values: Vec<_> = entries
        .map_ok(|entry| entry.value)
        .try_collect()
        .await
        .unwrap();
    assert_eq!(values, [(2 * HALF).into(), below_i128]);

    let value = cluster.client().counters().load("c.b").await.unwrap();
    assert_eq!(
        value.to_string(),
        "-170141183460469231731687303715884105729"
    );
}
