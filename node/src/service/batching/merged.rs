//! Merges single writes whose callers each wait for their answer.
//!
//! A shared command is tried once. If it is turned away as a whole, each caller sends its own write
//! alone. So nobody is refused for what another has sent, and a write whose caller has left is not
//! kept alive by the others while they wait for a leader.

use std::{sync::Arc, time::Duration};

use futures_util::{StreamExt, stream::FuturesUnordered};
use prost::Message;
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    peer::Writes,
    v1::{Ack, Error, Reason, Write},
};
use tokio::{
    sync::oneshot,
    time::{Instant, sleep_until},
};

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
/// Once this many commands are unanswered, further writes wait to share the next.
const MERGE_FROM_COMMANDS: usize = 2;
/// They wait no longer than this, so a slow leader adds little to a caller's wait.
const MERGE_WAIT_MAX: Duration = Duration::from_millis(5);

/// A write in a lane, with the way back to its caller.
struct Queued {
    write: Write,
    route: Arc<Route>,
    reply: oneshot::Sender<Shared>,
}

/// What has become of a write in a shared command.
enum Shared {
    Answered(Result<Ack, Error>),
    /// Nothing of the command was applied, and this write may yet succeed by itself.
    TurnedAway,
}

/// A lane for each stream.
#[derive(Default)]
pub struct MergedWrites(Lanes<GroupId, Queued>);

impl MergedWrites {
    /// Takes `write` to the stream behind `route`. Dropping the future withdraws the write, unless
    /// it is already on its way to a leader.
    pub async fn publish(
        &self,
        router: &Arc<Router>,
        route: &Arc<Route>,
        patience: Duration,
        write: Write,
    ) -> Result<Ack, Error> {
        let (reply, answer) = oneshot::channel();
        let queued = Queued {
            write: write.clone(),
            route: Arc::clone(route),
            reply,
        };
        self.0
            .push(&route.group(), queued, |lane| run(Arc::clone(router), lane));

        match answer.await {
            Ok(Shared::Answered(result)) => result,
            Ok(Shared::TurnedAway) => {
                let alone = Writes {
                    writes: vec![write],
                };
                let written = router.call(route, alone, patience).await;
                results_of(1, written).swap_remove(0).into_result()
            }
            Err(_) => Err(Reason::OutcomeUnknown.because("the node is stopping")),
        }
    }
}

/// The task of one lane.
async fn run(router: Arc<Router>, mut lane: Lane<GroupId, Queued>) {
    let mut in_flight = FuturesUnordered::new();
    let mut last_sent_at = Instant::now();
    loop {
        let first = if in_flight.is_empty() {
            lane.next(LINGER).await
        } else {
            let should_wait = in_flight.len() >= MERGE_FROM_COMMANDS;
            let next_write = async {
                if should_wait {
                    sleep_until(last_sent_at + MERGE_WAIT_MAX).await;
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
        in_flight.push(send(&router, gather(first, &mut lane)));
        last_sent_at = Instant::now();
    }
}

/// `first`, and as many of the writes behind it as fit in one command.
fn gather(first: Queued, lane: &mut Lane<GroupId, Queued>) -> Vec<Queued> {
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
async fn send(router: &Arc<Router>, mut batch: Vec<Queued>) {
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
        written = router.call(&route, Writes { writes }, Duration::ZERO) => written,
        () = all_have_left => return,
    };

    if written.as_ref().is_err_and(may_pass_alone) {
        for reply in replies {
            let _ = reply.send(Shared::TurnedAway);
        }
        return;
    }
    for (result, reply) in results_of(replies.len(), written).into_iter().zip(replies) {
        let _ = reply.send(Shared::Answered(result.into_result()));
    }
}

/// Whether a write may succeed although a command that it shared has failed with `error`. It may
/// wait for a leader, it may be small enough to be queued, and it may free space.
fn may_pass_alone(error: &Error) -> bool {
    matches!(
        error.reason(),
        Reason::Unavailable | Reason::Overloaded | Reason::DiskFull | Reason::MemoryFull
    )
}
