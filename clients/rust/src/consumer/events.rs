//! A watch of a consumer's events: ack samples, and notices of messages that ran out of deliveries.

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

/// The events of a consumer, from [`Consumer::events`].
///
/// If its server fails, it goes on at another one from the same place.
pub struct Events {
    call: ResumableCall<WatchConsumerEventsRequest, WatchConsumerEventsResponse>,
    /// Events that have arrived, and that the caller has not taken yet.
    ready: VecDeque<ConsumerEvent>,
}

impl Events {
    pub(super) async fn start(consumer: &Consumer) -> Result<Self> {
        let request = WatchConsumerEventsRequest {
            consumer: consumer.reference(),
            after: None,
        };
        let mut call: ResumableCall<_, WatchConsumerEventsResponse> = ResumableCall::new(
            &consumer.0.client.servers,
            request,
            opener!(ConsumerServiceClient::watch_consumer_events),
        );

        // The first response fixes the position from which the events are given.
        let first = call.receive().await?;
        call.request.after = Some(first.after);
        Ok(Self {
            call,
            ready: VecDeque::new(),
        })
    }

    /// Waits for the next event.
    pub async fn next(&mut self) -> Result<ConsumerEvent> {
        loop {
            if let Some(event) = self.ready.pop_front() {
                return Ok(event);
            }
            let response = self.call.receive().await?;
            self.call.request.after = Some(response.after);
            self.ready = response.events.into();
        }
    }
}
