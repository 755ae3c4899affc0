//! One delivery, and the ways to answer it.

use std::{fmt, time::Duration};

use tallystream_proto::v1::{self, AckKind, Acknowledgement, Message};

use super::Consumer;
use crate::Result;

/// A message that a consumer has handed to this worker. Every answer but [`Self::ack`] returns once it is committed.
#[derive(Clone)]
pub struct Delivery {
    pub message: Message,
    /// Numbers the consumer's deliveries, repeats included.
    pub consumer_seq: u64,
    /// How often the message has been delivered: 1 the first time.
    pub deliveries: u64,
    /// Messages not yet delivered. While a long backlog is being counted it can be too low, but is then never 0.
    pub pending: u64,
    consumer: Consumer,
}

impl fmt::Debug for Delivery {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Delivery")
            .field("message", &self.message)
            .field("consumer_seq", &self.consumer_seq)
            .field("deliveries", &self.deliveries)
            .finish_non_exhaustive()
    }
}

impl Delivery {
    pub(super) fn new(consumer: &Consumer, delivery: v1::Delivery) -> Self {
        let v1::Delivery {
            message,
            consumer_seq,
            deliveries,
            pending,
        } = delivery;
        Self {
            message: message.unwrap_or_default(),
            consumer_seq,
            deliveries,
            pending,
            consumer: consumer.clone(),
        }
    }

    fn answer(&self, kind: AckKind, delay: Duration) -> Acknowledgement {
        let delay = delay.as_nanos().try_into().unwrap_or(u64::MAX);
        let (stream_seq, consumer_seq) = (self.message.seq, self.consumer_seq);
        Acknowledgement {
            stream_seq,
            kind: kind.into(),
            consumer_seq,
            delay,
            time_unix_nanos: 0,
        }
    }

    async fn confirm(&self, kind: AckKind, delay: Duration) -> Result<()> {
        let shared = &self.consumer.0;
        shared
            .acks
            .call(
                Some(self.answer(kind, delay)),
                shared.client.servers.deadline(),
            )
            .await
    }

    /// Queues an ack, and does not wait for it. If it is lost, the message comes again. See [`Consumer::flush`].
    pub async fn ack(&self) {
        let shared = &self.consumer.0;
        shared
            .acks
            .queue(
                Some(self.answer(AckKind::Ack, Duration::ZERO)),
                shared.client.servers.deadline(),
            )
            .await;
    }

    /// Once this has succeeded, the message is never delivered again.
    pub async fn double_ack(&self) -> Result<()> {
        self.confirm(AckKind::Ack, Duration::ZERO).await
    }

    /// Has the message delivered again after `delay`, which may be zero.
    pub async fn nak(&self, delay: Duration) -> Result<()> {
        self.confirm(AckKind::Nak, delay).await
    }

    /// Starts the `ack_wait` again.
    pub async fn progress(&self) -> Result<()> {
        self.confirm(AckKind::Progress, Duration::ZERO).await
    }

    /// Gives the message up for good.
    pub async fn term(&self) -> Result<()> {
        self.confirm(AckKind::Term, Duration::ZERO).await
    }

    /// [`Self::double_ack`] and [`Consumer::fetch`] in one call.
    pub async fn ack_and_fetch(&self, batch: u32, wait: Duration) -> Result<Vec<Self>> {
        self.consumer
            .fetch_after(vec![self.answer(AckKind::Ack, Duration::ZERO)], batch, wait)
            .await
    }
}
