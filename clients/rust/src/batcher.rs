//! Lets concurrent calls share a request. There is no timer: what comes while the requests in flight are unanswered
//! goes into the next.

use std::sync::Arc;

use tallystream_proto::BATCH_WRITES_MAX;
use tokio::{
    sync::{Semaphore, mpsc, oneshot},
    time::Instant,
};

use crate::{Error, Result};

/// Callers wait their turn while this many are queued.
const QUEUED_MAX: usize = 4 * BATCH_WRITES_MAX;

type Reply<R> = oneshot::Sender<Result<R>>;

pub struct Batcher<Q, R> {
    inbox: mpsc::Sender<(Q, Instant, Option<Reply<R>>)>,
}

impl<Q: Send + 'static, R: Send + 'static> Batcher<Q, R> {
    /// `send` makes one request, by a deadline, and gives an answer for each item. With one flight, items keep their
    /// order. It runs until the batcher is dropped and all that was queued has been sent.
    pub fn start<F>(
        flights: usize,
        items_max: usize,
        send: impl Fn(Vec<Q>, Instant) -> F + Send + 'static,
    ) -> Self
    where
        F: Future<Output = Result<Vec<R>>> + Send + 'static,
    {
        let (inbox, mut queued) = mpsc::channel::<(Q, Instant, Option<Reply<R>>)>(QUEUED_MAX);
        tokio::spawn(async move {
            let (flights, mut batch) = (Arc::new(Semaphore::new(flights)), Vec::new());
            while let Ok(flight) = Arc::clone(&flights).acquire_owned().await
                && queued.recv_many(&mut batch, items_max).await > 0
            {
                let deadline = batch[batch.len() - 1].1;
                let (items, replies): (_, Vec<_>) = batch
                    .drain(..)
                    .map(|(item, _, reply)| (item, reply))
                    .unzip();
                let sending = send(items, deadline);
                tokio::spawn(async move {
                    let answers = sending.await;
                    drop(flight);
                    // A caller that has gone needs no answer.
                    match answers {
                        Ok(answers) => {
                            let awaited = replies
                                .into_iter()
                                .zip(answers)
                                .filter_map(|(reply, answer)| Some((reply?, answer)));
                            awaited.for_each(|(reply, answer)| drop(reply.send(Ok(answer))));
                        }
                        Err(error) => replies
                            .into_iter()
                            .flatten()
                            .for_each(|reply| drop(reply.send(Err(error.clone())))),
                    }
                });
            }
        });
        Self { inbox }
    }

    /// Returns once the item is queued. Nobody learns what becomes of it.
    pub async fn queue(&self, item: Q, deadline: Instant) {
        let _ = self.inbox.send((item, deadline, None)).await;
    }

    pub async fn call(&self, item: Q, deadline: Instant) -> Result<R> {
        let (reply, answer) = oneshot::channel();
        // If the task is gone, so is `reply`.
        let _ = self.inbox.send((item, deadline, Some(reply))).await;
        answer.await.unwrap_or_else(|_| Err(Error::stopped()))
    }
}
