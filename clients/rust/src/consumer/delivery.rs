//! One delivery, and the ways to answer it.

use std::{fmt, time::Duration};

use tallystream_proto::v1::{
    self, AckKind, AcknowledgeRequest, Acknowledgement, Message,
    consumer_service_client::ConsumerServiceClient,
};

use super::Consumer;
use crate::{Result, nanos::nanos_of, servers::rpc};

/// A message that a consumer has handed to this worker.
///
/// Each way to answer it returns once the answer is committed, except for [`Self::ack`].
#[derive(Clone)]
pub struct Delivery {
    /// The message, as it is stored in the stream.
    pub message: Message,
    /// The number of this delivery among all of the consumer's deliveries, repeats included.
    pub consumer_seq: u64,
    /// How often the message has been delivered. This is 1 the first time.
    pub deliveries: u64,
    /// How many messages the consumer has not delivered yet. While a long backlog is being counted
    /// this can be too low, but it is then never 0.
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

    /// Builds the acknowledgement of this delivery. `delay` matters only for a nak.
    fn acknowledgement(&self, kind: AckKind, delay: Duration) -> Acknowledgement {
        Acknowledgement {
            stream_seq: self.message.seq,
            kind: kind.into(),
            consumer_seq: self.consumer_seq,
            delay: nanos_of(delay),
            time_unix_nanos: 0,
        }
    }

    /// Sends an acknowledgement, and waits until it is committed.
    async fn confirm(&self, kind: AckKind, delay: Duration) -> Result<()> {
        let shared = &self.consumer.0;
        let ack = self.acknowledgement(kind, delay);
        let deadline = shared.client.servers.deadline();
        shared.acks.call(Some(ack), deadline).await
    }

    /// Acknowledges the message, without waiting for the server. If the ack is lost, the message is
    /// delivered again. [`Consumer::flush`] waits for the acks that are queued.
    pub async fn ack(&self) {
        let shared = &self.consumer.0;
        let ack = self.acknowledgement(AckKind::Ack, Duration::ZERO);
        let deadline = shared.client.servers.deadline();
        shared.acks.queue(Some(ack), deadline).await;
    }

    /// Acknowledges the message, and waits for the server. Once this has succeeded, the message is
    /// never delivered again.
    pub async fn double_ack(&self) -> Result<()> {
        self.confirm(AckKind::Ack, Duration::ZERO).await
    }

    /// Asks for the message to be delivered again after `delay`, which may be zero.
    pub async fn nak(&self, delay: Duration) -> Result<()> {
        self.confirm(AckKind::Nak, delay).await
    }

    /// Reports that work on the message goes on, which starts its `ack_wait` again.
    pub async fn progress(&self) -> Result<()> {
        self.confirm(AckKind::Progress, Duration::ZERO).await
    }

    /// Gives up on the message, so that it is never delivered again.
    pub async fn term(&self) -> Result<()> {
        self.confirm(AckKind::Term, Duration::ZERO).await
    }

    /// Like [`Self::term`], with a `reason` that goes into the message's dead letter. It is one
    /// line of at most 1,024 bytes.
    pub async fn term_because(&self, reason: &str) -> Result<()> {
        let servers = &self.consumer.0.client.servers;
        servers.require_level_two("a reason for a term").await?;
        // It is sent alone, so that a reason which is refused fails no other ack.
        let request = AcknowledgeRequest {
            consumer: self.consumer.reference(),
            acks: vec![self.acknowledgement(AckKind::Term, Duration::ZERO)],
            reader: None,
            term_reasons: [(self.message.seq, reason.to_owned())].into(),
        };
        rpc!(
            servers,
            Idempotent,
            ConsumerServiceClient::acknowledge,
            request
        )
        .await?;
        Ok(())
    }

    /// Does [`Self::double_ack`] and then [`Consumer::fetch`], in one call to the server.
    pub async fn ack_and_fetch(&self, batch: u32, wait: Duration) -> Result<Vec<Self>> {
        let ack = self.acknowledgement(AckKind::Ack, Duration::ZERO);
        self.consumer.fetch_with_acks(vec![ack], batch, wait).await
    }
}
