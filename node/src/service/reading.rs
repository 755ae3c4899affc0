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

pub struct Reading {
    service: Service,
    consumer: ConsumerRef,
    reader: Reader,
    /// Known from the first fetch on.
    stream: Option<Arc<Stream>>,
    is_drained: bool,
}

impl Reading {
    pub fn new(service: &Service, consumer: Option<ConsumerRef>, reader: Option<Reader>) -> Self {
        let (consumer, reader) = (consumer.unwrap_or_default(), reader.unwrap_or_default());
        Self {
            service: service.clone(),
            consumer,
            reader,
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
        (self.reader.received, self.is_drained) = (Some(received), false);
    }

    pub fn has_to_give_back(&self) -> bool {
        self.reader.received.is_some()
    }

    pub async fn fetch(&mut self, batch: u32) -> Result<Vec<Delivery>, Error> {
        Ok(self.fetch_within(batch, None).await?.deliveries)
    }

    pub async fn fetch_within(
        &mut self,
        batch: u32,
        budget: Option<ByteBudget>,
    ) -> Result<Fetched, Error> {
        let (consumer, reader) = (Some(self.consumer.clone()), Some(self.reader));
        let fetch = Fetch {
            consumer,
            batch,
            reader,
            budget,
        };
        let outcome = match &self.stream {
            Some(stream) => self.service.submit(&stream.route, fetch).await?,
            None => {
                let (stream, outcome) = self
                    .service
                    .change(
                        Right::Read,
                        Target::Name(&self.consumer.stream),
                        None,
                        fetch,
                    )
                    .await?;
                self.stream = Some(stream);
                outcome
            }
        };
        (self.reader.received, self.is_drained) = (None, batch > 0 && !outcome.has_more);
        Ok(outcome)
    }

    /// Returns when a fetch is worth making, or after `most`, or when it is time to show that the
    /// reader is there.
    pub async fn wait(&self, most: Duration) -> Result<(), Error> {
        if let Some(stream) = self.stream.as_ref().filter(|_| self.is_drained) {
            self.service
                .read(
                    stream,
                    &Question::new(AwaitDeliveries {
                        consumer: self.consumer.clone(),
                    })
                    .waiting(most),
                )
                .await?;
        }
        Ok(())
    }
}
