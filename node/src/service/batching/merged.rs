//! Merges single writes whose callers each wait for their answer.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use prost::Message;
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    peer::Writes,
    v1::{Ack, Error, Reason, Write},
};
use tokio::{sync::oneshot, time::sleep};

use super::{
    COMMAND_WRITES_MAX,
    lanes::{Lane, Lanes},
};
use crate::{
    cluster::{Router, routing::router::Route},
    service::operations::publish::results_of,
    storage::GroupId,
};

/// An idle lane ends after this long.
const LINGER: Duration = Duration::from_secs(1);
/// While this many commands are unanswered, further writes wait to share the next.
const COMMANDS_IN_FLIGHT: usize = 2;
/// They wait no longer than this, so a slow or absent leader adds little to a caller's wait.
const MERGE_WAIT_MAX: Duration = Duration::from_millis(5);

/// A write in a lane, with the way back to its caller.
struct Queued {
    write: Write,
    route: Arc<Route>,
    reply: oneshot::Sender<Result<Ack, Error>>,
}

/// Writes share a lane if they go to one stream, and may wait equally long for its leader.
#[derive(Default)]
pub struct MergedWrites(Lanes<(GroupId, Duration), Queued>);

impl MergedWrites {
    /// Takes `write` to the stream behind `route`. Dropping the future withdraws a write that has
    /// not been sent yet.
    pub async fn publish(
        &self,
        router: &Arc<Router>,
        route: &Arc<Route>,
        patience: Duration,
        write: Write,
    ) -> Result<Ack, Error> {
        let (reply, answer) = oneshot::channel();
        let queued = Queued {
            write,
            route: Arc::clone(route),
            reply,
        };
        self.0.push(&(route.group(), patience), queued, |lane| {
            run(Arc::clone(router), patience, lane)
        });
        answer
            .await
            .unwrap_or_else(|_| Err(Reason::OutcomeUnknown.because("the node is stopping")))
    }
}

/// The task of one lane.
async fn run(router: Arc<Router>, patience: Duration, mut lane: Lane<(GroupId, Duration), Queued>) {
    let mut in_flight = FuturesUnordered::new();
    loop {
        let first = if in_flight.is_empty() {
            lane.next(LINGER).await
        } else {
            let is_full = in_flight.len() >= COMMANDS_IN_FLIGHT;
            let next_write = async {
                if is_full {
                    sleep(MERGE_WAIT_MAX).await;
                }
                lane.items.recv().await
            };
            tokio::select! {
                biased;
                _ = in_flight.next() => continue,
                queued = next_write => queued,
            }
        };
        let Some(first) = first else { return };
        in_flight.push(send(&router, patience, gather(first, &mut lane)));
    }
}

/// `first`, and as many of the writes behind it as fit in one command.
fn gather(first: Queued, lane: &mut Lane<(GroupId, Duration), Queued>) -> Vec<Queued> {
    let mut bytes = first.write.encoded_len();
    let mut batch = vec![first];
    while batch.len() < COMMAND_WRITES_MAX
        && bytes < REQUEST_BYTES_MAX
        && let Ok(queued) = lane.items.try_recv()
    {
        bytes += queued.write.encoded_len();
        batch.push(queued);
    }
    batch
}

/// Sends `batch` as one command, and answers each caller. It gives up when all of them have left.
async fn send(router: &Arc<Router>, patience: Duration, mut batch: Vec<Queued>) {
    batch.retain(|queued| !queued.reply.is_closed());
    // In `per_node` mode a stream's route can change, and the last write has seen the newest.
    let Some(route) = batch.last().map(|queued| Arc::clone(&queued.route)) else {
        return;
    };
    let (writes, mut replies): (Vec<_>, Vec<_>) = batch
        .into_iter()
        .map(|queued| (queued.write, queued.reply))
        .unzip();

    let all_have_left = async {
        for reply in &mut replies {
            reply.closed().await;
        }
    };
    let written = tokio::select! {
        biased;
        written = router.call(&route, Writes { writes }, patience) => written,
        () = all_have_left => return,
    };
    for (result, reply) in results_of(replies.len(), written).into_iter().zip(replies) {
        let _ = reply.send(result.into_result());
    }
}
