//! A consumer's ack samples and notices.

use std::collections::VecDeque;

use tallystream_proto::v1::{
    ConsumerEvent, WatchConsumerEventsRequest, WatchConsumerEventsResponse,
    consumer_service_client::ConsumerServiceClient,
};

use super::Consumer;
use crate::{
    Result,
    resumable::{ResumableCall, opener},
};

/// See [`Consumer::events`]. After a failure it goes on elsewhere, from the same place.
pub struct Events {
    feed: ResumableCall<WatchConsumerEventsRequest, WatchConsumerEventsResponse>,
    ready: VecDeque<ConsumerEvent>,
}

impl Events {
    pub(super) async fn start(consumer: &Consumer) -> Result<Self> {
        let request = WatchConsumerEventsRequest {
            consumer: consumer.reference(),
            after: None,
        };
        let mut feed: ResumableCall<_, WatchConsumerEventsResponse> = ResumableCall::new(
            &consumer.0.client.servers,
            request,
            opener!(ConsumerServiceClient::watch_consumer_events),
        );
        feed.request.after = Some(feed.receive().await?.after);
        Ok(Self {
            feed,
            ready: VecDeque::new(),
        })
    }

    pub async fn next(&mut self) -> Result<ConsumerEvent> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let response = self.feed.receive().await?;
            (self.feed.request.after, self.ready) = (Some(response.after), response.events.into());
        }
    }
}
