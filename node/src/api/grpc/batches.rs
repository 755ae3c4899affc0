//! The bidirectional stream of pipelined writes.

use std::{pin::pin, sync::Arc};

use futures_util::{Stream, StreamExt};
use tallystream_core::stream::calls::memory_of;
use tallystream_proto::{
    BATCH_WRITES_MAX, REQUEST_BYTES_MAX,
    v1::{PublishBatchesRequest, PublishBatchesResponse, Reason},
};
use tokio::sync::{Semaphore, mpsc};
use tokio_stream::wrappers::UnboundedReceiverStream;
use tonic::{Status, Streaming};

use super::admission::{CALL_OVERHEAD_BYTES, overloaded};
use crate::{
    budget::Account,
    service::{Node, Service},
};

/// The stream is not read while this much awaits its answers or their sending.
const IN_FLIGHT_BYTES_MAX: usize = 2 * REQUEST_BYTES_MAX;
/// A batch that is too long gets an error for each write. Beyond this length, that would take too
/// much memory.
const ANSWERED_WRITES_MAX: usize = 4 * BATCH_WRITES_MAX;

pub fn serve(
    node: Arc<Node>,
    service: Service,
    share: Arc<Account>,
    requests: Streaming<PublishBatchesRequest>,
) -> impl Stream<Item = Result<PublishBatchesResponse, Status>> {
    // Bounded by the permits that travel with the responses.
    let (responses, outgoing) = mpsc::unbounded_channel();
    tokio::spawn(async move {
        let room = Arc::new(Semaphore::new(IN_FLIGHT_BYTES_MAX));
        let mut requests = pin!(requests.take_until(node.retired()));
        let end = loop {
            let batch = match requests.next().await {
                Some(Ok(batch)) if batch.writes.len() > ANSWERED_WRITES_MAX => {
                    break Reason::BadRequest
                        .because(format!("a batch holds at most {BATCH_WRITES_MAX} writes"))
                        .into();
                }
                Some(Ok(batch)) => batch,
                Some(Err(status)) => break status,
                None if !node.is_retired() => return,
                None => {
                    break Reason::Unavailable
                        .because("the node is stopping, and read no more batches")
                        .into();
                }
            };
            let bytes = memory_of(&batch, &batch.writes) + CALL_OVERHEAD_BYTES;
            let permit = Arc::clone(&room)
                .acquire_many_owned(bytes.min(IN_FLIGHT_BYTES_MAX) as u32)
                .await
                .ok();
            // Ending the call costs far less than an error for each write.
            let Some(loan) = share.take(bytes) else {
                break overloaded().into();
            };
            let (id, responses) = (batch.id, responses.clone());
            let published = service.publish(batch.writes, batch.producer).await;
            tokio::spawn(async move {
                let published = published.await;
                let response = PublishBatchesResponse {
                    id,
                    results: published.results,
                    forwarded_to: published.forwarded_to,
                };
                // A client that has gone needs no answer.
                let _ = responses.send((Ok(response), Some((permit, loan))));
            });
        };
        // The status ends the stream, so every batch that was read gets its answer first.
        let _all_answered = room.acquire_many(IN_FLIGHT_BYTES_MAX as u32).await;
        let _ = responses.send((Err(end), None));
    });
    UnboundedReceiverStream::new(outgoing).map(|(response, _room)| response)
}
