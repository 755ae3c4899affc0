//! Taking deliveries from a consumer, by fetching or by subscribing, and acknowledging them.

use std::{pin::pin, time::Duration};

use futures_util::StreamExt;
use tallystream_core::machine::calls::READ_WAIT;
use tallystream_proto::v1::*;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use crate::service::{ConsumerReader, Service, Target, unfinished};

/// The way to a subscriber.
type Responses = mpsc::Sender<Result<SubscribeResponse, Error>>;

impl ConsumerReader {
    /// Sends deliveries to a subscriber, until it stops granting credit or goes away. `credits` is
    /// the number of deliveries that it has asked for in all.
    async fn push(
        mut self,
        mut credits: watch::Receiver<u64>,
        responses: &Responses,
    ) -> Result<(), Error> {
        let mut sent = 0;
        while credits.has_changed().is_ok() {
            let room = async {
                credits.wait_for(|credit| *credit > sent).await.ok()?;
                responses.reserve().await.ok()
            };
            let permit = match timeout(READ_WAIT, room).await {
                Ok(Some(permit)) => permit,
                Ok(None) => break,
                // An empty fetch shows the stream that this slow reader is still there.
                Err(_) => {
                    self.fetch(0).await?;
                    continue;
                }
            };

            let credits_end = async { drop(credits.wait_for(|_| false).await) };
            tokio::select! {
                waited = self.wait(Duration::MAX) => waited?,
                () = credits_end => break,
            }

            let credit = *credits.borrow() - sent;
            let deliveries = self.fetch(credit.try_into().unwrap_or(u32::MAX)).await?;
            sent += deliveries.len() as u64;
            if !deliveries.is_empty() {
                permit.send(Ok(SubscribeResponse { deliveries }));
            }
        }
        Ok(())
    }

    /// Fetches up to `batch` deliveries. If there are none, it waits up to `wait` for some.
    async fn fetch_or_wait(&mut self, batch: u32, wait: Duration) -> Result<Vec<Delivery>, Error> {
        let started = Instant::now();
        loop {
            let deliveries = self.fetch(batch).await?;
            if !deliveries.is_empty() || (self.is_drained() && started.elapsed() >= wait) {
                return Ok(deliveries);
            }
            self.wait(wait.saturating_sub(started.elapsed())).await?;
        }
    }
}

impl Service {
    pub async fn acknowledge(
        &self,
        request: AcknowledgeRequest,
    ) -> Result<AcknowledgeResponse, Error> {
        if !request.term_reasons.is_empty() {
            self.require_level_two("a reason for a term")?;
        }
        let name = request
            .consumer
            .as_ref()
            .map(|consumer| consumer.stream.clone())
            .unwrap_or_default();
        self.change(Right::Read, Target::Name(&name), None, request)
            .await?;
        Ok(AcknowledgeResponse {})
    }

    /// Makes the request's acks, and then fetches deliveries.
    pub async fn fetch(&self, request: FetchRequest) -> Result<FetchResponse, Error> {
        let has_acks = !request.acks.is_empty();
        if has_acks {
            let acknowledge = AcknowledgeRequest {
                consumer: request.consumer.clone(),
                acks: request.acks,
                ..AcknowledgeRequest::default()
            };
            self.acknowledge(acknowledge).await?;
        }

        let wait = Duration::from_nanos(request.wait);
        let mut reading = ConsumerReader::new(self, request.consumer, request.reader);
        match reading.fetch_or_wait(request.batch.max(1), wait).await {
            Ok(deliveries) => Ok(FetchResponse { deliveries }),
            // The acks have taken effect, so the error must not say that nothing has.
            Err(error) if has_acks => Err(unfinished(error)),
            Err(error) => Err(error),
        }
    }

    /// Sends a consumer's deliveries as far as `requests` grant credit for them. The first request
    /// names the consumer, and the subscription ends when the requests do.
    pub async fn subscribe<R>(
        &self,
        mut requests: R,
    ) -> Result<impl futures_util::Stream<Item = Result<SubscribeResponse, Error>> + use<R>, Error>
    where
        R: futures_util::Stream<Item = SubscribeRequest> + Send + Unpin + 'static,
    {
        let first = requests.next().await.unwrap_or_default();
        let mut reading = ConsumerReader::new(self, first.consumer, first.reader);
        reading.fetch(0).await?;

        // An empty first response shows that the subscription is served.
        let (responses, outgoing) = mpsc::channel(1);
        let _ = responses.try_send(Ok(SubscribeResponse::default()));

        let (granted, credits) = watch::channel(u64::from(first.credit));
        tokio::spawn(async move {
            let granting = async move {
                while let Some(request) = requests.next().await {
                    let more = u64::from(request.credit);
                    granted.send_modify(|credit| *credit = credit.saturating_add(more));
                }
            };

            // A fetch that is under way when the requests end is still sent, for the reader to give
            // back.
            let mut pushing = pin!(reading.push(credits, &responses));
            let ended = tokio::select! {
                ended = &mut pushing => ended,
                () = granting => pushing.await,
            };
            if let Err(error) = ended {
                let _ = responses.send(Err(error)).await;
            }
        });
        Ok(ReceiverStream::new(outgoing))
    }
}
