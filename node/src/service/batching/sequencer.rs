//! Writes for callers that cannot number their own: they keep their order, and count once, across a
//! change of leader.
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
        operations::publish::{command_of, results_of},
        rights::Caller,
    },
};

/// A batch is not sent again after this long. Its writers have stopped waiting by then.
const RETRY_TIME_MAX: Duration = Duration::from_secs(5);

pub struct Sequencer {
    service: Service,
    stream: String,
    /// With the sequence of the first write that has no result.
    producer: Option<(Producer, Arc<Route>)>,
    batches: VecDeque<Batch>,
}

type Attempt = MaybeDone<BoxFuture<'static, Result<Outcome, Error>>>;

struct Batch {
    command: Arc<Command>,
    /// Its first attempt, and the way that took, if there was a producer for it.
    sent: Option<(Attempt, Arc<Route>)>,
}

fn is(reason: Reason, result: &Result<Ack, Error>) -> bool {
    result.as_ref().is_err_and(|error| error.reason() == reason)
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

    /// Returns when a batch of `writes` would not have to wait for a round in its stream, where no
    /// more could join it.
    pub async fn turn(&mut self, writes: usize) {
        if self.batches.is_empty() && writes < LARGE_WRITES_MIN {
            self.service.router.groups.rounds.opening().await;
        }
    }

    /// Whether a batch of `writes` should begin now. Only a large one goes before the one ahead of
    /// it has finished.
    pub fn takes(&self, writes: usize) -> bool {
        self.batches.is_empty() || self.batches.len() == 1 && writes >= LARGE_WRITES_MIN
    }

    /// Sends `writes` behind those that have no results yet.
    pub fn begin(&mut self, writes: Vec<Write>) {
        let is_sent_by = |producer: &Producer, batch: &Batch| {
            batch
                .command
                .producer
                .is_some_and(|it| it.id == producer.id)
        };
        let known = self
            .producer
            .clone()
            .filter(|(producer, _)| self.batches.iter().all(|it| is_sent_by(producer, it)));
        let ahead: usize = self
            .batches
            .iter()
            .map(|batch| writes_of(&batch.command).len())
            .sum();
        let producer = known.as_ref().map(|(it, _)| Producer {
            sequence: it.sequence + ahead as u64,
            ..*it
        });
        let is_numbered_by_node = self.service.may_send_level_two();
        let command = Arc::new(Command {
            keeps_order: ahead > 0,
            is_numbered_by_node,
            ..command_of(writes, producer)
        });
        let sent =
            known.map(|(_, route)| (maybe_done(self.submit(&route, &command).boxed()), route));
        self.batches.push_back(Batch { command, sent });
    }

    /// Returns when the oldest batch is through its first attempt. It is safe to cancel.
    pub async fn landing(&mut self) {
        if let Some(Batch {
            sent: Some((attempt, _)),
            ..
        }) = self.batches.front_mut()
        {
            attempt.await;
        }
    }

    /// Gives a result for each write of the oldest batch. An ack names its stream only if that is
    /// not this one, and only then is the write's place given to `writer`, whose rights to this
    /// stream have to be checked before.
    pub async fn finish(&mut self, writer: impl Fn(usize) -> Caller) -> Vec<Result<Ack, Error>> {
        self.landing().await;
        let Some(Batch { mut command, sent }) = self.batches.pop_front() else {
            return Vec::new();
        };
        let first = sent
            .and_then(|(mut attempt, route)| Some((Pin::new(&mut attempt).take_output()?, route)));
        let mut results = self.attempt(&mut command, first).await;
        if results
            .iter()
            .all(|result| is(Reason::ProducerExpired, result))
        {
            results = self.attempt(&mut command, None).await;
        }
        // An outdated catalog has sent these to a stream that is gone, or has given up their
        // subjects.
        let is_astray = |result: &Result<Ack, Error>| {
            is(Reason::StreamNotFound, result) || is(Reason::NoStreamForSubject, result)
        };
        let astray: Vec<_> = (0..results.len())
            .filter(|place| is_astray(&results[*place]))
            .collect();
        if !astray.is_empty() {
            let _ = self.service.refresh().await;
        }
        for places in astray.chunk_by(|a, b| writer(*a).audience() == writer(*b).audience()) {
            let writes = places
                .iter()
                .map(|place| writes_of(&command)[*place].clone())
                .collect();
            let published = self
                .service
                .serving(writer(places[0]))
                .publish(writes, None)
                .await
                .await;
            places
                .iter()
                .zip(published.results)
                .for_each(|(place, result)| results[*place] = result.into_result());
        }
        results
    }

    async fn open(&mut self) -> Result<(Producer, Arc<Route>), Error> {
        let request = OpenProducerRequest {
            stream: self.stream.clone(),
            subject: String::new(),
        };
        let opened = self.service.open_producer(request).await?;
        let target = Target::Producer(opened.stream_id);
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

    /// Sends `command` under one producer, which it gives up if the stream no longer knows it.
    async fn attempt(
        &mut self,
        command: &mut Arc<Command>,
        first: Option<(Result<Outcome, Error>, Arc<Route>)>,
    ) -> Vec<Result<Ack, Error>> {
        let (count, started, (mut first, route)) =
            (writes_of(command).len(), Instant::now(), first.unzip());
        let present = self.producer.take();
        let (mut producer, route) = match command.producer.zip(route).or(present) {
            Some(known) => known,
            None => match self.open().await {
                Ok(opened) => opened,
                Err(error) => return vec![Err(error); count],
            },
        };
        producer.floor = producer.sequence;
        let mut doubt = None;
        let outcome = loop {
            let answer = match first.take() {
                // It came before its turn, which has come now.
                Some(Ok(Outcome {
                    refusal: Some(_), ..
                })) => continue,
                Some(answer) => answer,
                None => {
                    Arc::make_mut(command).producer = Some(producer);
                    self.submit(&route, command).await
                }
            };
            match answer {
                Err(error) if error.reason() == Reason::OutcomeUnknown => doubt = Some(error),
                Err(error) if error.reason() == Reason::Unavailable && doubt.is_some() => {}
                answer => break answer.map_err(|error| doubt.clone().unwrap_or(error)),
            }
            if let Some(doubt) = doubt
                .as_ref()
                .filter(|_| started.elapsed() > RETRY_TIME_MAX)
            {
                break Err(doubt.clone());
            }
        };
        let mut results: Vec<_> = results_of(
            count,
            outcome.map(|mut outcome| WriteResults::take_from(&mut outcome)),
        )
        .into_iter()
        .map(WriteResult::into_result)
        .collect();
        let is_forgotten = |result: &Result<Ack, Error>| {
            is(Reason::ProducerExpired, result) || is(Reason::StreamNotFound, result)
        };
        // In `per_node` mode its node may have left.
        let is_stranded =
            producer.node != 0 && results.iter().all(|result| is(Reason::Unavailable, result));
        if !results.iter().any(is_forgotten) && !is_stranded {
            // The floor keeps a delayed copy of this batch from landing behind the next.
            let sequence = producer.sequence + count as u64;
            self.producer = Some((
                Producer {
                    sequence,
                    floor: sequence,
                    ..producer
                },
                route,
            ));
        } else if let Some(doubt) = doubt {
            results
                .iter_mut()
                .filter(|result| is_forgotten(result))
                .for_each(|result| *result = Err(doubt.clone()));
        }
        results
    }
}
