//! One reader of one consumer.
//!
//! It holds no queue. It asks the stream for a batch when it has room for one, and while there is
//! nothing to deliver it waits in a read, which costs the stream no entry.

use std::{sync::Arc, time::Duration};

use tallystream_core::stream::calls::{AwaitDeliveries, Fetched};
use tallystream_proto::{
    peer::{ByteBudget, Fetch},
    v1::{ConsumerRef, Delivery, Error, Reader, Right},
};

use super::{Service, Target};
use crate::cluster::{Question, routing::catalog::Stream};

/// The state of one reader between its fetches.
pub struct ConsumerReader {
    service: Service,
    consumer: ConsumerRef,
    reader: Reader,
    /// The consumer's stream, which is known from the first fetch on.
    stream: Option<Arc<Stream>>,
    is_drained: bool,
}

impl ConsumerReader {
    /// A reader as a client's request describes it.
    pub fn new(service: &Service, consumer: Option<ConsumerRef>, reader: Option<Reader>) -> Self {
        Self {
            service: service.clone(),
            consumer: consumer.unwrap_or_default(),
            reader: reader.unwrap_or_default(),
            stream: None,
            is_drained: false,
        }
    }

    /// A reader with an id of its own, which can give deliveries back.
    pub fn of(service: &Service, consumer: ConsumerRef) -> Self {
        let id = service.env().random().u32(1..);
        Self::new(service, Some(consumer), Some(Reader { id, received: None }))
    }

    /// Whether the last fetch left nothing to deliver.
    pub fn is_drained(&self) -> bool {
        self.is_drained
    }

    /// Has the next fetch take back this reader's deliveries after the consumer sequence
    /// `received`.
    pub fn give_back_after(&mut self, received: u64) {
        self.reader.received = Some(received);
        self.is_drained = false;
    }

    pub fn has_to_give_back(&self) -> bool {
        self.reader.received.is_some()
    }

    /// Takes up to `batch` deliveries, without waiting for any. A fetch of 0 still shows the
    /// stream that the reader is there, and gives deliveries back.
    pub async fn fetch(&mut self, batch: u32) -> Result<Vec<Delivery>, Error> {
        Ok(self.fetch_within(batch, None).await?.deliveries)
    }

    /// As [`Self::fetch`], with a limit on the bytes too.
    pub async fn fetch_within(
        &mut self,
        batch: u32,
        budget: Option<ByteBudget>,
    ) -> Result<Fetched, Error> {
        let fetch = Fetch {
            consumer: Some(self.consumer.clone()),
            batch,
            reader: Some(self.reader),
            budget,
        };
        let fetched = match &self.stream {
            Some(stream) => self.service.submit(&stream.route, fetch).await?,
            None => {
                let target = Target::Name(&self.consumer.stream);
                let (stream, fetched) = self
                    .service
                    .change(Right::Read, target, None, fetch)
                    .await?;
                self.stream = Some(stream);
                fetched
            }
        };

        self.reader.received = None;
        self.is_drained = batch > 0 && !fetched.has_more;
        Ok(fetched)
    }

    /// Returns when a fetch is worth making, or after `wait_max`, or when it is time to show that
    /// the reader is there.
    pub async fn wait(&self, wait_max: Duration) -> Result<(), Error> {
        if self.is_drained
            && let Some(stream) = &self.stream
        {
            let consumer = self.consumer.clone();
            let question = Question::new(AwaitDeliveries { consumer }).waiting(wait_max);
            self.service.read(stream, &question).await?;
        }
        Ok(())
    }
}
