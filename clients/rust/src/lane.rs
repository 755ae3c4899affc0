//! A lane carries one client's writes to one stream. It numbers them, sends them in pipelined
//! batches, and sends them again until they are answered.
//!
//! Callers hold a [`Lane`], and a background task, the [`Driver`], does the work. The driver talks
//! to one server at a time. If that server fails, or turns out not to be the leader, the driver
//! waits for the answers that it is owed, moves to another server, and sends everything that is
//! still unanswered. A write keeps its sequence, so the stream applies it only once.

use std::{collections::VecDeque, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::Fuse};
use tallystream_proto::{
    RESPONSE_BYTES_MAX, subject,
    v1::{
        self, Ack, OpenProducerResponse, Producer, PublishBatchesRequest, PublishBatchesResponse,
        Reason, Write, message_service_client::MessageServiceClient,
    },
};
use tokio::{
    sync::{mpsc, oneshot},
    time::{Instant, MissedTickBehavior, interval, sleep, timeout_at},
};
use tokio_stream::wrappers::UnboundedReceiverStream;

use crate::{
    Error, Result,
    servers::{RETRY_PAUSE, Servers},
};

/// The driver takes no more writes from its inbox while it has this many slots.
const PENDING_WRITES_MAX: usize = 8192;
/// The driver takes no more writes from its inbox while this many bytes await their answers.
const PENDING_BYTES_MAX: usize = 8 << 20;
/// Callers wait their turn while this many writes are in the inbox.
const INBOX_WRITES_MAX: usize = 1024;
/// The most writes in one batch. This is less than the server allows, so that a full pipeline
/// consists of several batches, which the server works on side by side.
const BATCH_WRITES_MAX: usize = 512;
/// A batch ends with the write that takes it to this size.
const BATCH_BYTES: usize = 512 << 10;
/// While this many batches are unanswered, writes are held back until they fill half a batch,
/// because each batch costs the server as much as many writes do.
const SMALL_BATCHES_MAX: usize = 2;
/// How often deadlines are checked.
const TICK: Duration = Duration::from_millis(25);
/// The least time between two searches for the leader among the servers.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
/// The driver leaves a server that owes answers and gives none for this long, even if the server
/// answers pings.
const SILENCE_MAX: Duration = Duration::from_secs(3);

/// What became of a write that was given to a lane.
pub enum Outcome {
    /// The write has its final answer.
    Answered(Result<Ack>),
    /// The write was not applied, and belongs to another stream or producer.
    Misrouted(Write, v1::Error),
    /// The write was not applied, because the one node that knows its producer is not serving.
    /// A new producer on any other node could take it.
    Stranded(Write, v1::Error),
}

impl Outcome {
    /// The outcome of a write that the server has refused for a reason that is not transient.
    fn of_refusal(write: Write, cause: v1::Error, may_have_applied: bool) -> Self {
        match cause.reason() {
            // The stream has dropped its answers, so it cannot say what became of the earlier copy.
            Reason::ProducerExpired if may_have_applied => {
                Self::Answered(Err(Error::OutcomeUnknown(cause)))
            }
            Reason::ProducerExpired | Reason::NoStreamForSubject => Self::Misrouted(write, cause),
            reason => {
                // A stream that has seen this copy gives the answer to the first one.
                let is_outcome_unknown = may_have_applied && reason.is_unseen();
                Self::Answered(Err(Error::new(cause, is_outcome_unknown)))
            }
        }
    }
}

/// A write that awaits its answer.
struct PendingWrite {
    write: Write,
    /// The encoded size of `write`.
    bytes: usize,
    deadline: Instant,
    reply: oneshot::Sender<Outcome>,
    /// The current server has been sent the write, and has not answered it.
    is_in_flight: bool,
    /// An earlier copy of the write may have been applied.
    may_have_applied: bool,
}

/// The callers' handle to a lane. Dropping it ends the driver.
pub struct Lane {
    /// The name of the stream.
    pub stream: String,
    /// The subjects that the stream covered when the producer was opened.
    subjects: Vec<String>,
    inbox: mpsc::Sender<PendingWrite>,
}

impl Lane {
    /// Spawns the driver for a producer that has just been opened.
    pub fn start(servers: Arc<Servers>, opened: OpenProducerResponse) -> Self {
        let (sender, inbox) = mpsc::channel(INBOX_WRITES_MAX);
        let producer = Producer {
            stream_id: opened.stream_id,
            id: opened.id,
            node: opened.node,
            sequence: 0,
            floor: 0,
        };
        let driver = Driver {
            servers,
            inbox,
            producer,
            slots: VecDeque::new(),
            pending_bytes: 0,
            failure: None,
            searched_at: None,
        };
        tokio::spawn(driver.run());

        Self {
            stream: opened.stream,
            subjects: opened.subjects,
            inbox: sender,
        }
    }

    /// Whether a write to `subject` belongs to this lane's stream.
    pub fn covers(&self, subject: &str) -> bool {
        self.subjects
            .iter()
            .any(|filter| subject::matches(filter, subject))
    }

    /// Hands the driver a write whose encoded size is `bytes`, and waits for its outcome.
    pub async fn send(&self, write: Write, bytes: usize, deadline: Instant) -> Outcome {
        let (reply, outcome) = oneshot::channel();
        let pending = PendingWrite {
            write,
            bytes,
            deadline,
            reply,
            is_in_flight: false,
            may_have_applied: false,
        };
        // If the driver is gone, this drops `reply`, and the wait below fails.
        let _ = self.inbox.send(pending).await;
        outcome
            .await
            .unwrap_or_else(|_| Outcome::Answered(Err(Error::stopped())))
    }
}

/// The task that sends a lane's writes and hands out their answers.
struct Driver {
    servers: Arc<Servers>,
    inbox: mpsc::Receiver<PendingWrite>,
    /// The producer's `floor` is the sequence of the first slot.
    producer: Producer,
    /// One slot for each sequence from the floor on. A slot is `None` once its write is answered.
    slots: VecDeque<Option<PendingWrite>>,
    /// The total size of the writes in `slots`.
    pending_bytes: usize,
    /// The error that keeps writes from being answered. A response that has only final answers
    /// clears it.
    failure: Option<v1::Error>,
    /// When the last search for the leader began.
    searched_at: Option<Instant>,
}

/// The state of one `PublishBatches` call to one server.
struct Session {
    /// This queue needs no bound of its own, because the number of slots is bounded.
    requests: mpsc::UnboundedSender<PublishBatchesRequest>,
    /// Nothing from this sequence on has been sent in this session.
    next_sequence: u64,
    unanswered_batches: usize,
    /// The server to move to once every batch is answered. While it is set, nothing more is sent.
    next_server: Option<usize>,
}

impl Driver {
    /// Runs one session after another, until the lane is dropped.
    async fn run(mut self) {
        let mut server = self.servers.preferred();
        loop {
            if self.slots.is_empty() {
                let Some(pending) = self.inbox.recv().await else {
                    return;
                };
                self.failure = None;
                self.admit(pending);
            }

            server = match self.run_session(server).await {
                Ok(Some(next_server)) => next_server,
                Ok(None) => return,
                Err(cause) if cause.reason().is_denial() => {
                    self.fail_all(&cause);
                    server
                }
                Err(cause) => {
                    // The earlier error is kept: what one server has said tells the caller more
                    // than that another could not be reached.
                    self.failure.get_or_insert(cause);
                    self.servers.fail_over(server)
                }
            };

            // The session has ended, so the writes that were in flight will get no answer from it.
            for pending in self.slots.iter_mut().flatten() {
                pending.may_have_applied |= pending.is_in_flight;
                pending.is_in_flight = false;
            }

            if self.failure.is_some() {
                self.release_stranded();
                sleep(RETRY_PAUSE).await;
                self.admit_waiting();
                self.expire(server);
            }
        }
    }

    /// Sends writes to `server` for as long as it serves them. Returns the server to move to, or
    /// `None` if the lane has been dropped.
    async fn run_session(&mut self, server: usize) -> Result<Option<usize>, v1::Error> {
        let servers = Arc::clone(&self.servers);
        let (requests, outgoing) = mpsc::unbounded_channel();
        let mut client = MessageServiceClient::new(servers.channel(server))
            .max_decoding_message_size(RESPONSE_BYTES_MAX);
        let opening =
            client.publish_batches(servers.request(UnboundedReceiverStream::new(outgoing)));
        let mut responses = match timeout_at(self.earliest_deadline(), opening).await {
            Ok(Ok(opened)) => opened.into_inner(),
            Ok(Err(status)) => return Err(servers.cause(server, &status)),
            Err(_) => return Err(servers.no_answer(server)),
        };

        let mut session = Session {
            requests,
            next_sequence: self.producer.floor,
            unanswered_batches: 0,
            next_server: None,
        };
        let mut leader_search = pin!(Fuse::terminated());
        let mut ticks = interval(TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut silent_since = Instant::now();

        loop {
            // Silence counts only while the server owes an answer.
            if session.unanswered_batches == 0 {
                silent_since = Instant::now();
            }
            match session.next_server {
                Some(next_server) if session.unanswered_batches == 0 || self.slots.is_empty() => {
                    return Ok(Some(next_server));
                }
                Some(_) => {}
                None => self.send_unsent(&mut session),
            }

            let has_room = self.has_room();
            let is_idle = self.slots.is_empty();
            tokio::select! {
                biased;

                _ = ticks.tick(), if !is_idle => {
                    self.expire(server);
                    if silent_since.elapsed() > SILENCE_MAX {
                        return Err(servers.no_answer(server));
                    }
                }

                response = responses.message() => {
                    let response = response.map_err(|status| servers.cause(server, &status))?;
                    let response = response.ok_or_else(|| servers.no_answer(server))?;

                    // The server has forwarded the batch. Calling the leader would save a hop.
                    if response.forwarded_to != 0 && self.is_search_due() {
                        self.searched_at = Some(Instant::now());
                        leader_search.set(servers.find_node(response.forwarded_to).fuse());
                    }

                    session.unanswered_batches = session.unanswered_batches.saturating_sub(1);
                    silent_since = Instant::now();
                    self.handle_response(response);
                    if self.failure.is_some() && session.next_server.is_none() {
                        session.next_server = Some(servers.fail_over(server));
                    }
                }

                leader = &mut leader_search => {
                    if session.next_server.is_none() && leader != Some(server) {
                        session.next_server = leader;
                    }
                }

                pending = self.inbox.recv(), if has_room => match pending {
                    Some(pending) => self.admit(pending),
                    // A caller holds the lane while it waits, so nobody is owed an answer.
                    None => return Ok(None),
                },
            }
            self.admit_waiting();
        }
    }

    /// The first deadline among the pending writes, or that of a new call if there are none.
    fn earliest_deadline(&self) -> Instant {
        let deadlines = self.slots.iter().flatten().map(|pending| pending.deadline);
        deadlines.min().unwrap_or_else(|| self.servers.deadline())
    }

    fn is_search_due(&self) -> bool {
        self.searched_at
            .is_none_or(|searched_at| searched_at.elapsed() > SEARCH_INTERVAL)
    }

    fn has_room(&self) -> bool {
        self.slots.len() < PENDING_WRITES_MAX && self.pending_bytes < PENDING_BYTES_MAX
    }

    /// Gives a write the next slot, and with it the next sequence.
    fn admit(&mut self, pending: PendingWrite) {
        self.pending_bytes += pending.bytes;
        self.slots.push_back(Some(pending));
    }

    /// Admits the writes that are in the inbox, as far as there is room.
    fn admit_waiting(&mut self) {
        while self.has_room()
            && let Ok(pending) = self.inbox.try_recv()
        {
            self.admit(pending);
        }
    }

    /// Sends the writes that this session has not sent yet, in batches of consecutive sequences.
    fn send_unsent(&mut self, session: &mut Session) {
        let floor = self.producer.floor;
        let mut index = session.next_sequence.saturating_sub(floor) as usize;
        while index < self.slots.len() {
            let is_small_batch = self.slots.len() - index < BATCH_WRITES_MAX / 2;
            if is_small_batch && session.unanswered_batches >= SMALL_BATCHES_MAX {
                break;
            }

            let sequence = floor + index as u64;
            let writes = self.begin_batch(index);
            if writes.is_empty() {
                // The write in this slot has its answer already.
                index += 1;
                continue;
            }
            index += writes.len();

            let request = PublishBatchesRequest {
                id: sequence,
                writes,
                producer: Some(Producer {
                    sequence,
                    ..self.producer
                }),
            };
            // If the call has ended, its responses say why.
            let _ = session.requests.send(request);
            session.unanswered_batches += 1;
        }
        session.next_sequence = floor + index as u64;
    }

    /// Copies the writes from slot `first` on into a batch, and marks them as in flight. The batch
    /// ends when it is full, or at a slot that is already answered.
    fn begin_batch(&mut self, first: usize) -> Vec<Write> {
        let mut writes = Vec::with_capacity((self.slots.len() - first).min(BATCH_WRITES_MAX));
        let mut bytes = 0;
        for slot in self.slots.range_mut(first..).take(BATCH_WRITES_MAX) {
            let Some(pending) = slot else {
                break;
            };
            pending.is_in_flight = true;
            writes.push(pending.write.clone());
            bytes += pending.bytes;
            if bytes >= BATCH_BYTES {
                break;
            }
        }
        writes
    }

    /// Hands out the final answers in `response`. A write with a transient error stays pending,
    /// and that error becomes [`Self::failure`].
    fn handle_response(&mut self, response: PublishBatchesResponse) {
        let mut failure = None;
        // A batch's id is the sequence of its first write.
        for (sequence, result) in (response.id..=u64::MAX).zip(response.results) {
            // The write may have expired while it was in flight.
            let Some(index) = sequence.checked_sub(self.producer.floor) else {
                continue;
            };
            let index = index as usize;
            let Some(Some(pending)) = self.slots.get_mut(index) else {
                continue;
            };

            match result.into_result() {
                Ok(ack) => self.answer(index, |_, _| Outcome::Answered(Ok(ack))),
                Err(cause) if cause.reason().is_transient() => {
                    pending.is_in_flight = false;
                    pending.may_have_applied |= cause.reason() == Reason::OutcomeUnknown;
                    failure = Some(cause);
                }
                Err(cause) => self.answer(index, |write, may_have_applied| {
                    Outcome::of_refusal(write, cause, may_have_applied)
                }),
            }
        }
        self.raise_floor();
        self.failure = failure;
    }

    /// Answers every pending write with `cause`.
    fn fail_all(&mut self, cause: &v1::Error) {
        for index in 0..self.slots.len() {
            self.answer(index, |_, may_have_applied| {
                Outcome::Answered(Err(Error::new(cause.clone(), may_have_applied)))
            });
        }
        self.raise_floor();
    }

    /// In `per_node` mode, hands back the writes that are known not to have been applied. The
    /// others have to wait for the producer's node, because no other node can tell whether it has
    /// counted them.
    fn release_stranded(&mut self) {
        let is_per_node = self.producer.node != 0;
        if !is_per_node {
            return;
        }
        let Some(cause) = self.failure.clone() else {
            return;
        };

        for index in 0..self.slots.len() {
            if let Some(pending) = &self.slots[index]
                && !pending.may_have_applied
            {
                self.answer(index, |write, _| {
                    Outcome::Stranded(write, Reason::Unavailable.because(&cause.message))
                });
            }
        }
        self.raise_floor();
    }

    /// Fails the writes whose deadline has passed. After a failure, it also fails those that would
    /// be sent too late to be answered in time.
    fn expire(&mut self, server: usize) {
        let now = Instant::now();
        for index in 0..self.slots.len() {
            let Some(pending) = &self.slots[index] else {
                continue;
            };
            let is_too_late_to_send = !pending.is_in_flight
                && self.failure.is_some()
                && !self.servers.has_time(pending.deadline);
            if is_too_late_to_send || pending.deadline <= now {
                let cause = match &self.failure {
                    Some(failure) => failure.clone(),
                    None => self.servers.no_answer(server),
                };
                let error = Error::gave_up(cause, pending.is_in_flight || pending.may_have_applied);
                self.answer(index, |_, _| Outcome::Answered(Err(error)));
            }
        }
        self.raise_floor();
    }

    /// Empties a slot and answers its caller. `outcome` is given the write, and whether an earlier
    /// copy of it may have been applied.
    fn answer(&mut self, index: usize, outcome: impl FnOnce(Write, bool) -> Outcome) {
        if let Some(pending) = self.slots[index].take() {
            self.pending_bytes -= pending.bytes;
            let outcome = outcome(pending.write, pending.may_have_applied);
            // A caller that has gone needs no answer.
            let _ = pending.reply.send(outcome);
        }
    }

    /// Drops the answered slots at the front. The next batch then tells the stream that it may
    /// forget their answers.
    fn raise_floor(&mut self) {
        while let Some(None) = self.slots.front() {
            self.slots.pop_front();
            self.producer.floor += 1;
        }
    }
}
