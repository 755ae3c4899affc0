//! Reading consumers, by pull or by push, and acknowledging.

use std::{pin::pin, time::Duration};

use futures_util::StreamExt;
use tallystream_core::machine::calls::READ_WAIT;
use tallystream_proto::v1::*;
use tokio::{
    sync::{mpsc, watch},
    time::{Instant, timeout},
};
use tokio_stream::wrappers::ReceiverStream;

use crate::service::{Reading, Service, Target};

impl Reading {
    /// Sends deliveries while the sum of `credits` is above the number sent, and until they end.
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
            let place = match timeout(READ_WAIT, room).await {
                Ok(Some(place)) => place,
                Ok(None) => break,
                // A reader that is slow is still there.
                Err(_) => {
                    self.fetch(0).await?;
                    continue;
                }
            };
            tokio::select! {
                waited = self.wait(Duration::MAX) => waited?,
                () = async { drop(credits.wait_for(|_| false).await) } => break,
            }
            let credit = *credits.borrow() - sent;
            let deliveries = self.fetch(credit.try_into().unwrap_or(u32::MAX)).await?;
            sent += deliveries.len() as u64;
            if !deliveries.is_empty() {
                place.send(Ok(SubscribeResponse { deliveries }));
            }
        }
        Ok(())
    }
}

type Responses = mpsc::Sender<Result<SubscribeResponse, Error>>;

impl Service {
    pub async fn acknowledge(
        &self,
        request: AcknowledgeRequest,
    ) -> Result<AcknowledgeResponse, Error> {
        let name = request
            .consumer
            .as_ref()
            .map(|consumer| consumer.stream.clone())
            .unwrap_or_default();
        self.change(Right::Read, Target::Name(&name), None, request)
            .await?;
        Ok(AcknowledgeResponse {})
    }

    pub async fn fetch(&self, request: FetchRequest) -> Result<FetchResponse, Error> {
        let has_acks = !request.acks.is_empty();
        if has_acks {
            self.acknowledge(AcknowledgeRequest {
                consumer: request.consumer.clone(),
                acks: request.acks,
                reader: None,
            })
            .await?;
        }
        let (started, wait) = (Instant::now(), Duration::from_nanos(request.wait));
        let mut reading = Reading::new(self, request.consumer, request.reader);
        let fetched = async {
            loop {
                let deliveries = reading.fetch(request.batch.max(1)).await?;
                if !deliveries.is_empty() || reading.is_drained() && started.elapsed() >= wait {
                    return Ok(FetchResponse { deliveries });
                }
                reading.wait(wait.saturating_sub(started.elapsed())).await?;
            }
        };
        fetched.await.map_err(|error| {
            if has_acks {
                crate::service::unfinished(error)
            } else {
                error
            }
        })
    }

    /// The first of `requests` names the consumer. The subscription ends when they do.
    pub async fn subscribe<R>(
        &self,
        mut requests: R,
    ) -> Result<impl futures_util::Stream<Item = Result<SubscribeResponse, Error>> + use<R>, Error>
    where
        R: futures_util::Stream<Item = SubscribeRequest> + Send + Unpin + 'static,
    {
        let first = requests.next().await.unwrap_or_default();
        let mut reading = Reading::new(self, first.consumer, first.reader);
        reading.fetch(0).await?;
        let (responses, outgoing) = mpsc::channel(1);
        let _ = responses.try_send(Ok(SubscribeResponse::default()));
        let (granted, credits) = watch::channel(u64::from(first.credit));
        tokio::spawn(async move {
            let grant = async move {
                while let Some(request) = requests.next().await {
                    granted.send_modify(|credit| {
                        *credit = credit.saturating_add(request.credit.into())
                    });
                }
            };
            // A fetch that is under way when the requests end is still sent, for the reader to give
            // back.
            let mut pushing = pin!(reading.push(credits, &responses));
            let ended = tokio::select! {
                ended = &mut pushing => ended,
                () = grant => pushing.await,
            };
            if let Err(error) = ended {
                let _ = responses.send(Err(error)).await;
            }
        });
        Ok(ReceiverStream::new(outgoing))
    }
}
