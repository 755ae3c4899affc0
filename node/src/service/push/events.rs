//! Posts the events of one consumer: its sampled acks, and the messages that it has given up on.

use std::pin::pin;

use futures_util::TryStreamExt;
use tallystream_proto::v1::{ConsumerEvent, ConsumerRef, Error, WatchConsumerEventsRequest};
use tokio::time::sleep;

use super::{PushFormat, RETRY_PAUSE, notices};
use crate::service::Service;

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

async fn post<F: PushFormat>(service: &Service, consumer: &ConsumerRef, events: &[ConsumerEvent]) {
    let events = events.iter().filter_map(|event| F::event(consumer, event));
    let writes = events.map(notices::write_of).collect();
    notices::post::<F>(service, &consumer.stream, writes).await;
}
