//! Numbers the writes of callers that cannot number their own, so that the writes keep their order
//! and count once across a change of leader.
//!
//! The node is the producer here. It sends its oldest batch again until it knows the outcome. A
//! later batch may be on its way already, but the stream takes that only behind the one before.

use std::{collections::VecDeque, pin::Pin, sync::Arc, time::Duration};

use futures_util::{
    FutureExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use tallystream_core::{
    machine::calls::Reply,
    stream::calls::{WriteResults, writes_of},
};
use tallystream_proto::{
    peer::{Command, Outcome},
    v1::{Ack, Error, OpenProducerRequest, Producer, Reason, Write, WriteResult},
};
use tokio::time::Instant;

use crate::{
    cluster::routing::router::Route,
    raft::LARGE_WRITES_MIN,
    service::{
        Service, Target,
        operations::publish::{command_of, is_misrouted, results_of},
        rights::Caller,
    },
    storage::GroupId,
};

/// A batch is not sent again after this long. Its writers have stopped waiting by then.
const RETRY_TIME_MAX: Duration = Duration::from_secs(5);

/// Sends batches of writes to one stream, and gives their results in the same order.
pub struct Sequencer {
    service: Service,
    stream: String,
    /// The producer and the route to its stream, if one is open. Its sequence is that of the first
    /// write that has no result.
    producer: Option<(Producer, Arc<Route>)>,
    /// The batches that have no results yet, the oldest first.
    batches: VecDeque<Batch>,
}

/// One sending of a command, which keeps its answer until that is taken.
type Attempt = MaybeDone<BoxFuture<'static, Result<Outcome, Error>>>;

struct Batch {
    command: Arc<Command>,
    /// Its first attempt, and the route that this took. It is `None` if there was no producer to
    /// send the batch under when it began.
    sent: Option<(Attempt, Arc<Route>)>,
}

fn failed_with(reason: Reason, result: &Result<Ack, Error>) -> bool {
    result.as_ref().is_err_and(|error| error.reason() == reason)
}

/// Whether `result` says that the stream no longer knows the producer, or is gone itself.
fn is_forgotten(result: &Result<Ack, Error>) -> bool {
    failed_with(Reason::ProducerExpired, result) || failed_with(Reason::StreamNotFound, result)
}

impl Sequencer {
    pub fn new(service: Service, stream: String) -> Self {
        Self {
            service,
            stream,
            producer: None,
            batches: VecDeque::new(),
        }
    }

    /// Waits until a batch of `writes` writes would be proposed at once. A small batch would
    /// otherwise wait for the next round in its stream, where no more writes could join it.
    pub async fn wait_for_turn(&mut self, writes: usize) {
        if self.batches.is_empty() && writes < LARGE_WRITES_MIN {
            self.service.router.groups.rounds.wait_until_open().await;
        }
    }

    /// Whether a batch of `writes` writes should begin now. Only a large one goes before the one
    /// ahead of it has finished.
    pub fn has_room_for(&self, writes: usize) -> bool {
        match self.batches.len() {
            0 => true,
            1 => writes >= LARGE_WRITES_MIN,
            _ => false,
        }
    }

    /// Sends `writes` behind those that have no results yet. If there is no producer to number them
    /// under, they wait for [`Self::finish`].
    pub fn begin(&mut self, writes: Vec<Write>) {
        let writes_ahead: usize = self
            .batches
            .iter()
            .map(|batch| writes_of(&batch.command).len())
            .sum();
        let (producer, route) = self.producer_behind(writes_ahead).unzip();
        let command = Arc::new(Command {
            keeps_order: writes_ahead > 0,
            is_numbered_by_node: self.service.may_send_level_two(),
            ..command_of(writes, producer)
        });

        let mut sent = None;
        if let Some(route) = route {
            let attempt = maybe_done(self.submit(&route, &command).boxed());
            sent = Some((attempt, route));
        }
        self.batches.push_back(Batch { command, sent });
    }

    /// The producer and the route for a batch that follows `writes_ahead` writes. There are none
    /// unless all batches ahead were sent under the present producer.
    fn producer_behind(&self, writes_ahead: usize) -> Option<(Producer, Arc<Route>)> {
        let (producer, route) = self.producer.as_ref()?;
        let has_same_producer = |batch: &Batch| {
            let sender = batch.command.producer;
            sender.is_some_and(|sender| sender.id == producer.id)
        };
        if !self.batches.iter().all(has_same_producer) {
            return None;
        }

        let next = Producer {
            sequence: producer.sequence + writes_ahead as u64,
            ..*producer
        };
        Some((next, Arc::clone(route)))
    }

    /// Returns when the oldest batch is through its first attempt. It is safe to cancel.
    pub async fn first_attempt_ended(&mut self) {
        if let Some(oldest) = self.batches.front_mut()
            && let Some((attempt, _)) = &mut oldest.sent
        {
            attempt.await;
        }
    }

    /// Gives a result for each write of the oldest batch. An ack names its stream only if that is
    /// not this one.
    ///
    /// The writers' rights to this stream must have been checked before. `writer` says who sent the
    /// write at an index, and is asked only about writes that have to go to another stream.
    pub async fn finish(&mut self, writer: impl Fn(usize) -> Caller) -> Vec<Result<Ack, Error>> {
        self.first_attempt_ended().await;
        let Some(Batch { mut command, sent }) = self.batches.pop_front() else {
            return Vec::new();
        };
        let first_attempt = sent.and_then(|(mut attempt, route)| {
            let answer = Pin::new(&mut attempt).take_output()?;
            Some((answer, route))
        });

        let mut results = self.attempt(&mut command, first_attempt).await;
        let has_expired = results
            .iter()
            .all(|result| failed_with(Reason::ProducerExpired, result));
        if has_expired {
            results = self.attempt(&mut command, None).await;
        }

        self.resend_misrouted(&command, &mut results, writer).await;
        results
    }

    /// Publishes again, with their writers' own rights, the writes that an outdated catalog sent to
    /// this stream. Their new results replace those in `results`.
    async fn resend_misrouted(
        &mut self,
        command: &Command,
        results: &mut [Result<Ack, Error>],
        writer: impl Fn(usize) -> Caller,
    ) {
        let misrouted: Vec<_> = (0..results.len())
            .filter(|place| results[*place].as_ref().is_err_and(is_misrouted))
            .collect();
        if misrouted.is_empty() {
            return;
        }
        let _ = self.service.refresh().await;

        // Neighbours that were sent with the same token stay in one batch.
        for places in misrouted.chunk_by(|a, b| writer(*a).audience() == writer(*b).audience()) {
            let writes = places
                .iter()
                .map(|place| writes_of(command)[*place].clone())
                .collect();
            let service = self.service.with_caller(writer(places[0]));
            let in_flight = service.publish(writes, None).await;
            let published = in_flight.await;
            for (place, result) in places.iter().zip(published.results) {
                results[*place] = result.into_result();
            }
        }
    }

    /// Opens a new producer, and returns it with the route to its stream.
    async fn open(&mut self) -> Result<(Producer, Arc<Route>), Error> {
        let request = OpenProducerRequest {
            stream: self.stream.clone(),
            subject: String::new(),
        };
        let opened = self.service.open_producer(request).await?;
        let target = Target::Producer(GroupId(opened.stream_id));
        let stream = target
            .find(&self.service.catalog())
            .ok_or_else(|| target.missing())?;
        let producer = Producer {
            stream_id: opened.stream_id,
            id: opened.id,
            node: opened.node,
            ..Producer::default()
        };
        Ok((producer, stream.route_for(Some(producer))))
    }

    fn submit(
        &self,
        route: &Arc<Route>,
        command: &Arc<Command>,
    ) -> impl Future<Output = Result<Outcome, Error>> + use<> {
        self.service
            .router
            .submit(route, Arc::clone(command), self.service.patience)
            .map(|answer| Ok(answer?.0))
    }

    /// Gets the results of `command` under one producer, which it gives up if the stream no longer
    /// knows it. `first_attempt` is the answer and the route, if the command has been sent before.
    async fn attempt(
        &mut self,
        command: &mut Arc<Command>,
        first_attempt: Option<(Result<Outcome, Error>, Arc<Route>)>,
    ) -> Vec<Result<Ack, Error>> {
        let count = writes_of(command).len();
        let started = Instant::now();
        let (mut first_answer, first_route) = first_attempt.unzip();

        // A command that has been sent keeps the producer that it was sent under.
        let sent_under = command.producer.zip(first_route);
        let present = self.producer.take();
        let (mut producer, route) = match sent_under.or(present) {
            Some(existing) => existing,
            None => match self.open().await {
                Ok(opened) => opened,
                Err(error) => return vec![Err(error); count],
            },
        };
        producer.floor = producer.sequence;

        // This is the last "outcome unknown". After one, no error may say "not applied".
        let mut doubt = None;
        let outcome = loop {
            let answer = match first_answer.take() {
                // The batch reached the stream before its turn, which has come now.
                Some(Ok(outcome)) if outcome.refusal.is_some() => continue,
                Some(answer) => answer,
                None => {
                    Arc::make_mut(command).producer = Some(producer);
                    self.submit(&route, command).await
                }
            };
            match answer {
                Ok(outcome) => break Ok(outcome),
                Err(error) if error.reason() == Reason::OutcomeUnknown => doubt = Some(error),
                Err(error) if error.reason() == Reason::Unavailable && doubt.is_some() => {}
                Err(error) => break Err(doubt.clone().unwrap_or(error)),
            }
            if let Some(doubt) = &doubt
                && started.elapsed() > RETRY_TIME_MAX
            {
                break Err(doubt.clone());
            }
        };

        let reply = outcome.map(|mut outcome| WriteResults::take_from(&mut outcome));
        let mut results: Vec<_> = results_of(count, reply)
            .into_iter()
            .map(WriteResult::into_result)
            .collect();

        // In `per_node` mode a producer belongs to one node, which may have left.
        let is_stranded = producer.node != 0
            && results
                .iter()
                .all(|result| failed_with(Reason::Unavailable, result));
        if !results.iter().any(is_forgotten) && !is_stranded {
            // The floor keeps a delayed copy of this batch from landing behind the next.
            producer.sequence += count as u64;
            producer.floor = producer.sequence;
            self.producer = Some((producer, route));
        } else if let Some(doubt) = doubt {
            for result in results.iter_mut().filter(|result| is_forgotten(result)) {
                *result = Err(doubt.clone());
            }
        }
        results
    }
}
