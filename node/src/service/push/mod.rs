//! On a stream's leader: runs its push consumers, and posts its consumers' events.

use std::{collections::BTreeMap, convert::Infallible, pin::pin, sync::Arc};

use futures_util::TryStreamExt;
use serde_json::json;
use tallystream_proto::v1::{
    AckPolicy, ConsumerEvent, ConsumerEventKind, ConsumerRef, Error, NatsDelivery, WatchConsumerEventsRequest, Write,
};
use tokio::{task::JoinSet, time::sleep};

use crate::api::nats::Front;
use crate::api::nats::RETRY_PAUSE;
use self::pusher;
use crate::api::time;
use super::Post;
use super::Roster;
use super::rights::Audience;

/// Begins when any node is known to have a NATS port.
pub async fn run(front: &Arc<Front>) -> Infallible {
    let mut addresses = front.bus.nats_addresses();
    drop(addresses.wait_for(|addresses| addresses.values().any(|address| !address.is_empty())).await);
    let shared = Arc::clone(front);
    front.service.while_leading(move |roster| tend(Arc::clone(&shared), roster)).await
}

/// The tasks for one consumer. They end when they are dropped.
#[derive(Default)]
struct Errands {
    pusher: Option<(NatsDelivery, JoinSet<()>)>,
    reporter: Option<JoinSet<()>>,
}

async fn tend(front: Arc<Front>, mut roster: Roster) -> Infallible {
    let mut running: Option<BTreeMap<u64, Errands>> = None;
    loop {
        let consumers = roster.next().await;
        let (is_first, mut before) = (running.is_none(), running.replace(BTreeMap::new()).unwrap_or_default());
        for info in consumers {
            let (config, known) = (info.config.unwrap_or_default(), before.remove(&info.id));
            let consumer = || ConsumerRef { stream: info.stream.clone(), name: config.name.clone(), id: info.id };
            // The events from before this node's time are not posted again.
            let after = (known.is_none() && !is_first).then_some(0);
            let Errands { pusher, reporter } = known.unwrap_or_default();

            let settings = config.nats.clone().filter(|nats| !nats.deliver_subject.is_empty());
            let pusher = settings.map(|settings| {
                pusher.filter(|(own, _)| *own == settings).unwrap_or_else(|| {
                    (settings.clone(), JoinSet::from_iter([pusher::run(Arc::clone(&front), consumer(), settings)]))
                })
            });
            let has_events =
                config.ack_policy() != AckPolicy::None && (config.sample_percent > 0 || config.max_deliver > 0);
            let start = || JoinSet::from_iter([report(Arc::clone(&front), consumer(), after)]);
            let reporter = has_events.then(|| reporter.unwrap_or_else(start));
            running.get_or_insert_default().insert(info.id, Errands { pusher, reporter });
        }
    }
}

async fn report(front: Arc<Front>, consumer: ConsumerRef, mut after: Option<u64>) {
    loop {
        let follow = async {
            let request = WatchConsumerEventsRequest { consumer: Some(consumer.clone()), after };
            let mut pages = pin!(front.service.watch_consumer_events(request).await?);
            while let Some(page) = pages.try_next().await? {
                after = Some(page.after);
                post_events(&front, &consumer, &page.events).await;
            }
            Ok(())
        };
        if !follow.await.is_err_and(|error: Error| error.reason().is_transient()) {
            return;
        }
        sleep(RETRY_PAUSE).await;
    }
}

/// A stream that covers their subject stores them too, which is how a queue of dead letters is made.
async fn post_events(front: &Front, consumer: &ConsumerRef, events: &[ConsumerEvent]) {
    let (catalog, mut writes) = (front.service.catalog(), Vec::new());
    for event in events {
        let (kind, topic) = match event.kind() {
            ConsumerEventKind::AckSample => ("metric.v1.consumer_ack", "METRIC.CONSUMER.ACK"),
            ConsumerEventKind::MaxDeliveries => ("advisory.v1.max_deliver", "ADVISORY.CONSUMER.MAX_DELIVERIES"),
            ConsumerEventKind::Unspecified => continue,
        };
        let mut body = json!({
            "type": format!("io.nats.jetstream.{kind}"),
            "id": format!("{:x}-{}", consumer.id, event.number),
            "timestamp": time::format(event.time_unix_nanos),
            "stream": consumer.stream,
            "consumer": consumer.name,
            "stream_seq": event.stream_seq,
            "deliveries": event.deliveries,
        });
        if event.kind() == ConsumerEventKind::AckSample {
            (body["consumer_seq"], body["ack_time"]) = (event.consumer_seq.into(), event.elapsed.into());
        }
        let (subject, body) = (format!("$JS.EVENT.{topic}.{}.{}", consumer.stream, consumer.name), body.to_string());
        front.bus.post(&Post {
            to: &subject,
            body: body.as_bytes(),
            audience: Audience::Readers(&consumer.stream),
            ..Post::default()
        });
        if catalog.covering(&subject).is_some() {
            writes.push(Write { subject, body: body.into(), ..Write::default() });
        }
    }
    for batch in writes.chunks(tallystream_proto::BATCH_WRITES_MAX) {
        front.service.publish(batch.to_vec(), None).await.await;
    }
}
