//! Batches the writes of callers that do not wait for each answer, and keeps them in their order.

use std::{collections::VecDeque, time::Duration};

use tallystream_proto::{
    REQUEST_BYTES_MAX,
    v1::{Ack, Error, PublishAtomicRequest, Reason, Write},
};
use tokio::time::Instant;

use super::{
    COMMAND_WRITES_MAX,
    lanes::{Lane, Lanes},
    sequencer::Sequencer,
};
use crate::service::{Service, Writable, rights::Caller};

/// An idle lane keeps its producer for this long.
const LINGER: Duration = Duration::from_secs(300);
/// A write that has waited this long for its turn is refused, since its caller may have given up on
/// it.
const QUEUE_WAIT: Duration = Duration::from_secs(5);

/// How a front end answers the writes of one lane.
pub trait Responder: Send + 'static {
    /// What the front end keeps with a write until it is answered.
    type Waiter: Send + Sync + 'static;

    fn new(service: &Service, stream: &str) -> Self;

    /// Who has sent the write.
    fn caller(waiter: &Self::Waiter) -> &Caller;

    /// The ack of a single write names its stream only if that is not the lane's. The ack of an
    /// atomic batch is that of its last write.
    fn respond(&mut self, waiter: Self::Waiter, result: Result<Ack, Error>);
}

/// What a caller can queue: one write, or an atomic batch.
pub enum Submission {
    Single(Write),
    Atomic(Vec<Write>),
}

/// A submission in a lane, with the time at which it was queued.
struct Queued<W> {
    submission: Submission,
    bytes: usize,
    since: Instant,
    waiter: W,
}

impl<W> Queued<W> {
    fn is_atomic(&self) -> bool {
        matches!(self.submission, Submission::Atomic(_))
    }
}

/// The lanes of one front end, by the names of their streams.
pub struct OrderedWrites<R: Responder> {
    /// It has every right. Only a [`Writable`] gets a write into a lane.
    service: Service,
    lanes: Lanes<String, Queued<R::Waiter>>,
}

impl<R: Responder> OrderedWrites<R> {
    pub fn new(service: &Service) -> Self {
        Self {
            service: service.with_caller(Caller::Trusted),
            lanes: Lanes::default(),
        }
    }

    /// Queues `submission`, which takes about `bytes` of memory, behind all that was queued before.
    pub fn push(
        &self,
        stream: &Writable<'_>,
        submission: Submission,
        bytes: usize,
        waiter: R::Waiter,
    ) {
        let queued = Queued {
            submission,
            bytes,
            since: Instant::now(),
            waiter,
        };
        self.lanes.push(stream.name(), queued, |lane| {
            Writer::<R>::new(self.service.clone(), lane).run()
        });
    }
}

/// The task of one lane.
struct Writer<R: Responder> {
    service: Service,
    lane: Lane<String, Queued<R::Waiter>>,
    responder: R,
    sequencer: Sequencer,
    /// Taken from the lane, and not sent yet.
    waiting: Vec<Queued<R::Waiter>>,
    /// The waiters of each batch that the sequencer has, the oldest first.
    in_flight: VecDeque<Vec<R::Waiter>>,
}

impl<R: Responder> Writer<R> {
    fn new(service: Service, lane: Lane<String, Queued<R::Waiter>>) -> Self {
        Self {
            responder: R::new(&service, &lane.name),
            sequencer: Sequencer::new(service.clone(), lane.name.clone()),
            service,
            lane,
            waiting: Vec::new(),
            in_flight: VecDeque::new(),
        }
    }

    async fn run(mut self) {
        loop {
            if self.in_flight.is_empty() && self.waiting.is_empty() {
                let Some(first) = self.lane.next(LINGER).await else {
                    return;
                };
                self.waiting.push(first);
            }
            self.sequencer
                .wait_for_turn(self.waiting.len() + self.lane.items.len())
                .await;
            while self.waiting.len() < COMMAND_WRITES_MAX
                && let Ok(queued) = self.lane.items.try_recv()
            {
                self.waiting.push(queued);
            }

            let is_atomic_next = self.waiting.first().is_some_and(Queued::is_atomic);
            if is_atomic_next && self.in_flight.is_empty() {
                // An atomic batch keeps its place by going alone.
                self.send_atomic().await;
            } else if !is_atomic_next && self.sequencer.has_room_for(self.waiting.len()) {
                self.send_singles();
            } else {
                self.await_answer_or_write().await;
            }
        }
    }

    /// Sends the single writes at the front of the queue as one batch.
    fn send_singles(&mut self) {
        let mut count = 0;
        let mut bytes = 0;
        while bytes < REQUEST_BYTES_MAX
            && let Some(queued) = self.waiting.get(count)
            && !queued.is_atomic()
        {
            bytes += queued.bytes;
            count += 1;
        }

        let now = Instant::now();
        let mut writes = Vec::with_capacity(count);
        let mut waiters = Vec::with_capacity(count);
        for queued in self.waiting.drain(..count) {
            if now.duration_since(queued.since) > QUEUE_WAIT {
                self.responder.respond(queued.waiter, Err(too_late()));
            } else if let Submission::Single(write) = queued.submission {
                writes.push(write);
                waiters.push(queued.waiter);
            }
        }
        if !writes.is_empty() {
            self.sequencer.begin(writes);
            self.in_flight.push_back(waiters);
        }
    }

    async fn send_atomic(&mut self) {
        let Queued {
            submission: Submission::Atomic(writes),
            since,
            waiter,
            ..
        } = self.waiting.remove(0)
        else {
            return;
        };
        if since.elapsed() > QUEUE_WAIT {
            return self.responder.respond(waiter, Err(too_late()));
        }
        let request = PublishAtomicRequest {
            writes,
            ..PublishAtomicRequest::default()
        };
        let published = self
            .service
            .with_caller(R::caller(&waiter).clone())
            .publish_atomic(request)
            .await;
        if let Some(result) = published
            .map(|mut response| response.acks.pop())
            .transpose()
        {
            self.responder.respond(waiter, result);
        }
    }

    /// Answers the oldest batch when it lands. A write that comes before then may make the next
    /// batch large enough to go early, and so ends the wait.
    async fn await_answer_or_write(&mut self) {
        let has_room = self.in_flight.len() == 1 && self.waiting.len() < COMMAND_WRITES_MAX;
        tokio::select! {
            biased;
            () = self.sequencer.first_attempt_ended() => {}
            Some(queued) = self.lane.items.recv(), if has_room => return self.waiting.push(queued),
        }
        let waiters = self.in_flight.pop_front().unwrap_or_default();
        let results = self
            .sequencer
            .finish(|place| R::caller(&waiters[place]).clone())
            .await;
        for (waiter, result) in waiters.into_iter().zip(results) {
            self.responder.respond(waiter, result);
        }
    }
}

fn too_late() -> Error {
    Reason::Unavailable.because("the stream did not get to the write in time")
}
