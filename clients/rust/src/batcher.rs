//! Lets concurrent calls share a request.
//!
//! There is no timer. An item is sent at once if another request may be in flight, and otherwise
//! it goes into the next request with whatever else has arrived meanwhile.

use std::sync::Arc;

use tallystream_proto::BATCH_WRITES_MAX;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::Instant,
};

use crate::{Error, Result};

/// Callers wait their turn while this many items are queued.
const QUEUED_MAX: usize = 4 * BATCH_WRITES_MAX;

/// Where an item's answer goes, or `None` if nobody waits for it.
type Reply<Answer> = Option<oneshot::Sender<Result<Answer>>>;

/// An item that waits for a request.
struct Queued<Item, Answer> {
    item: Item,
    deadline: Instant,
    reply: Reply<Answer>,
}

/// A handle to the task that gathers items into requests.
pub struct Batcher<Item, Answer> {
    inbox: mpsc::Sender<Queued<Item, Answer>>,
}

impl<Item: Send + 'static, Answer: Send + 'static> Batcher<Item, Answer> {
    /// Spawns the task, which runs until the batcher is dropped and all that was queued is sent.
    ///
    /// `send` makes one request of up to `items_max` items by a deadline, and returns an answer for
    /// each item. If `in_flight_max` is 1, the items keep their order.
    pub fn start<F>(
        in_flight_max: usize,
        items_max: usize,
        send: impl Fn(Vec<Item>, Instant) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<Answer>>> + Send + 'static,
    {
        let (inbox, mut queue) = mpsc::channel::<Queued<Item, Answer>>(QUEUED_MAX);
        tokio::spawn(async move {
            let permits = Arc::new(Semaphore::new(in_flight_max));
            let mut batch = Vec::new();
            while let Ok(permit) = Arc::clone(&permits).acquire_owned().await
                && queue.recv_many(&mut batch, items_max).await > 0
            {
                // The request gets the deadline of its newest item.
                let deadline = batch[batch.len() - 1].deadline;
                let (items, replies) = batch
                    .drain(..)
                    .map(|queued| (queued.item, queued.reply))
                    .unzip();

                let sending = send(items, deadline);
                tokio::spawn(async move {
                    let answers = sending.await;
                    drop(permit);
                    hand_out(replies, answers);
                });
            }
        });
        Self { inbox }
    }

    /// Queues an item, and returns without waiting for its answer.
    pub async fn queue(&self, item: Item, deadline: Instant) {
        let queued = Queued {
            item,
            deadline,
            reply: None,
        };
        let _ = self.inbox.send(queued).await;
    }

    /// Queues an item, and waits for its answer.
    pub async fn call(&self, item: Item, deadline: Instant) -> Result<Answer> {
        let (reply, answer) = oneshot::channel();
        let queued = Queued {
            item,
            deadline,
            reply: Some(reply),
        };
        // If the task is gone, this drops `reply`, and the wait below fails.
        let _ = self.inbox.send(queued).await;
        answer.await.unwrap_or_else(|_| Err(Error::stopped()))
    }
}

/// Gives each caller its answer, or all of them the request's error. Callers that have gone are
/// skipped.
fn hand_out<Answer>(replies: Vec<Reply<Answer>>, answers: Result<Vec<Answer>>) {
    match answers {
        Ok(answers) => {
            for (reply, answer) in replies.into_iter().zip(answers) {
                if let Some(reply) = reply {
                    let _ = reply.send(Ok(answer));
                }
            }
        }
        Err(error) => {
            for reply in replies.into_iter().flatten() {
                let _ = reply.send(Err(error.clone()));
            }
        }
    }
}
