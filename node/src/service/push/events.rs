//! Posts the events of one consumer: its sampled acks, and the messages that it has given up on.

use std::pin::pin;

use futures_util::TryStreamExt;
use tallystream_proto::{
    BATCH_WRITES_MAX,
    v1::{ConsumerEvent, ConsumerRef, Error, WatchConsumerEventsRequest, Write},
};
use tokio::time::sleep;

use super::{PushFormat, RETRY_PAUSE, pusher::post_for};
use crate::service::{Post, Service};

/// Posts the events after the number `after`, or with `None` those from now on, until the consumer
/// is gone.
pub async fn report<F: PushFormat>(
    service: Service,
    consumer: ConsumerRef,
    mut after: Option<u64>,
) {
    while let Err(error) = follow::<F>(&service, &consumer, &mut after).await
        && error.reason().is_transient()
    {
        sleep(RETRY_PAUSE).await;
    }
}

/// Posts events until the watch on them fails, and keeps `after` at the last one.
async fn follow<F: PushFormat>(
    service: &Service,
    consumer: &ConsumerRef,
    after: &mut Option<u64>,
) -> Result<(), Error> {
    let request = WatchConsumerEventsRequest {
        consumer: Some(consumer.clone()),
        after: *after,
    };
    let mut pages = pin!(service.watch_consumer_events(request).await?);
    while let Some(page) = pages.try_next().await? {
        *after = Some(page.after);
        post::<F>(service, consumer, &page.events).await;
    }
    Ok(())
}

/// A stream that covers the events' subject stores them too, which is how a queue of dead letters
/// is made.
async fn post<F: PushFormat>(service: &Service, consumer: &ConsumerRef, events: &[ConsumerEvent]) {
    let catalog = service.catalog();
    let mut writes = Vec::new();
    for (subject, body) in events.iter().filter_map(|event| F::event(consumer, event)) {
        service.bus().post(&Post {
            body: body.as_bytes(),
            ..post_for(consumer, &subject)
        });
        if catalog.covering(&subject).is_some() {
            writes.push(Write {
                subject,
                body: body.into(),
                ..Write::default()
            });
        }
    }
    for batch in writes.chunks(BATCH_WRITES_MAX) {
        let published = service.publish(batch.to_vec(), None).await;
        published.await;
    }
}
