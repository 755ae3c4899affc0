//! The bidirectional stream of pipelined writes.

use std::{pin::pin, sync::Arc};

use futures_util::{Stream, StreamExt};
use tallystream_core::stream::calls::memory_of;
use tallystream_proto::{
    BATCH_WRITES_MAX, REQUEST_BYTES_MAX,
    v1::{Error, PublishBatchesRequest, PublishBatchesResponse, Reason},
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use crate::{
    api::capacity::{CALL_OVERHEAD_BYTES, overloaded},
    budget::{Account, Loan},
    service::{Node, Service},
};

/// The stream is not read while this much awaits its answers or their sending.
const IN_FLIGHT_BYTES_MAX: usize = 2 * REQUEST_BYTES_MAX;
/// A batch that is too long gets an error for each write. Beyond this length, that would take too
/// much memory.
const ANSWERED_WRITES_MAX: usize = 4 * BATCH_WRITES_MAX;

/// A response or the final status, on its way to the client.
struct Outgoing {
    response: Result<PublishBatchesResponse, Status>,
    /// The batch's part of [`IN_FLIGHT_BYTES_MAX`].
    _permit: Option<OwnedSemaphorePermit>,
    /// The batch's part of its connection's memory.
    _loan: Option<Loan>,
}

/// Starts a task that publishes each batch in `requests`. The responses come as they are ready.
pub fn serve(
    node: Arc<Node>,
    service: Service,
    account: Arc<Account>,
    requests: Streaming<PublishBatchesRequest>,
) -> impl Stream<Item = Result<PublishBatchesResponse, Status>> {
    // The permits that travel with the responses bound this channel.
    let (responses, outgoing) = mpsc::unbounded_channel();
    let pipeline = Pipeline {
        node,
        service,
        account,
        room: Arc::new(Semaphore::new(IN_FLIGHT_BYTES_MAX)),
        responses,
    };
    tokio::spawn(pipeline.run(requests));
    UnboundedReceiverStream::new(outgoing).map(|outgoing| outgoing.response)
}

/// The task of one call.
struct Pipeline {
    node: Arc<Node>,
    service: Service,
    account: Arc<Account>,
    /// Has a permit for each further byte that may be in flight.
    room: Arc<Semaphore>,
    responses: mpsc::UnboundedSender<Outgoing>,
}

impl Pipeline {
    async fn run(self, requests: Streaming<PublishBatchesRequest>) {
        let mut requests = pin!(requests.take_until(self.node.retired()));
        let status = loop {
            let batch = match requests.next().await {
                Some(Ok(batch)) => batch,
                Some(Err(status)) => break status,
                None if self.node.is_retired() => {
                    let message = "the node is stopping, and read no more batches";
                    break Reason::Unavailable.because(message).into();
                }
                None => return,
            };
            if let Err(error) = self.start_batch(batch).await {
                break error.into();
            }
        };

        // The status ends the stream, so every batch that was read gets its answer first.
        let _all_answered = self.room.acquire_many(IN_FLIGHT_BYTES_MAX as u32).await;
        let _ = self.responses.send(Outgoing {
            response: Err(status),
            _permit: None,
            _loan: None,
        });
    }

    /// Waits for room, and hands `batch` to the service. An error ends the call.
    async fn start_batch(&self, batch: PublishBatchesRequest) -> Result<(), Error> {
        if batch.writes.len() > ANSWERED_WRITES_MAX {
            let message = format!("a batch holds at most {BATCH_WRITES_MAX} writes");
            return Err(Reason::BadRequest.because(message));
        }

        let bytes = memory_of(&batch, &batch.writes) + CALL_OVERHEAD_BYTES;
        let permits = bytes.min(IN_FLIGHT_BYTES_MAX) as u32;
        let permit = Arc::clone(&self.room)
            .acquire_many_owned(permits)
            .await
            .ok();
        // Ending the call costs far less than an error for each write.
        let loan = self.account.lend(bytes).ok_or_else(overloaded)?;

        let id = batch.id;
        let responses = self.responses.clone();
        let publishing = self.service.publish(batch.writes, batch.producer).await;
        tokio::spawn(async move {
            let published = publishing.await;
            let response = PublishBatchesResponse {
                id,
                results: published.results,
                forwarded_to: published.forwarded_to.0,
            };
            // A client that has gone needs no answer.
            let _ = responses.send(Outgoing {
                response: Ok(response),
                _permit: permit,
                _loan: Some(loan),
            });
        });
        Ok(())
    }
}
