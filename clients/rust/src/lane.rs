//! The writes of one client to one stream: numbered, batched, pipelined, and sent again until they are answered.
//!
//! A lane talks to one server at a time. When that fails, or turns out not to be the leader, the lane waits for the
//! answers that it is owed, moves on, and sends everything that is still unanswered.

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

/// A lane takes no more writes while this many, or this much, await their answers. Callers then wait their turn.
const WRITES_MAX: usize = 8192;
const BYTES_MAX: usize = 8 << 20;
const INBOX_WRITES_MAX: usize = 1024;
/// Smaller than the server allows, so that a full pipeline is several batches, which are worked on side by side.
const BATCH_WRITES_MAX: usize = 512;
const BATCH_BYTES: usize = 512 << 10;
/// With this many batches unanswered, writes gather for the next. Each batch costs the server as much as many writes.
const SMALL_BATCHES_MAX: usize = 2;
/// How often deadlines are checked.
const TICK: Duration = Duration::from_millis(25);
/// The pause between two searches for the leader among the servers.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);

/// A server that owes answers and gives none for this long is left, even if it answers pings.
const SILENCE: Duration = Duration::from_secs(3);

pub enum Verdict {
    Answered(Result<Ack>),
    /// The write was not applied, and belongs to another stream or producer.
    Misrouted(Write, v1::Error),
    /// The write was not applied, and its producer is on one node that does not serve. Any other could take it.
    Stranded(Write, v1::Error),
}

struct Slot {
    write: Write,
    bytes: usize,
    deadline: Instant,
    reply: oneshot::Sender<Verdict>,
    /// A server has it, and has not answered.
    is_sent: bool,
    /// An earlier copy may have been applied.
    is_unknown: bool,
}

pub struct Lane {
    pub stream: String,
    subjects: Vec<String>,
    inbox: mpsc::Sender<Slot>,
}

impl Lane {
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
            bytes: 0,
            trouble: None,
            searched_at: None,
        };
        tokio::spawn(driver.run());
        Self {
            stream: opened.stream,
            subjects: opened.subjects,
            inbox: sender,
        }
    }

    pub fn covers(&self, subject: &str) -> bool {
        self.subjects
            .iter()
            .any(|filter| subject::matches(filter, subject))
    }

    pub async fn send(&self, write: Write, bytes: usize, deadline: Instant) -> Verdict {
        let (reply, verdict) = oneshot::channel();
        // If the driver is gone, so is `reply`.
        let _ = self
            .inbox
            .send(Slot {
                write,
                bytes,
                deadline,
                reply,
                is_sent: false,
                is_unknown: false,
            })
            .await;
        verdict
            .await
            .unwrap_or_else(|_| Verdict::Answered(Err(Error::stopped())))
    }
}

struct Driver {
    servers: Arc<Servers>,
    inbox: mpsc::Receiver<Slot>,
    /// Its floor is the sequence of the first slot.
    producer: Producer,
    /// `None` where a write has its answer.
    slots: VecDeque<Option<Slot>>,
    bytes: usize,
    /// What has kept writes from being answered since the last was.
    trouble: Option<v1::Error>,
    searched_at: Option<Instant>,
}

/// One stream of batches to one server.
struct Session {
    /// Bounded by the slots.
    requests: mpsc::UnboundedSender<PublishBatchesRequest>,
    /// The sequence from which nothing has been sent here.
    next: u64,
    unanswered: usize,
    /// The server to turn to once all is answered.
    successor: Option<usize>,
}

impl Driver {
    /// Runs until the lane is dropped and has no write left.
    async fn run(mut self) {
        let mut server = self.servers.preferred();
        loop {
            if self.slots.is_empty() {
                let Some(slot) = self.inbox.recv().await else {
                    return;
                };
                self.trouble = None;
                self.take(slot);
            }
            server = match self.converse(server).await {
                Ok(Some(successor)) => successor,
                Ok(None) => return,
                Err(cause) if cause.reason().is_denial() => {
                    for index in 0..self.slots.len() {
                        self.answer(index, |(_, is_unknown)| {
                            Verdict::Answered(Err(Error::new(cause.clone(), is_unknown)))
                        });
                    }
                    self.raise_floor();
                    server
                }
                Err(cause) => {
                    // What a server said tells more than that another could not be reached.
                    self.trouble.get_or_insert(cause);
                    self.servers.after(server)
                }
            };
            for slot in self.slots.iter_mut().flatten() {
                slot.is_unknown |= std::mem::take(&mut slot.is_sent);
            }
            if self.trouble.is_some() {
                self.release_stranded();
                sleep(RETRY_PAUSE).await;
                self.take_waiting();
                self.expire(server);
            }
        }
    }

    /// Gives the server to turn to next, or `None` if there is nothing more to do.
    async fn converse(&mut self, server: usize) -> Result<Option<usize>, v1::Error> {
        let servers = Arc::clone(&self.servers);
        let (requests, outgoing) = mpsc::unbounded_channel();
        let mut client = MessageServiceClient::new(servers.channel(server))
            .max_decoding_message_size(RESPONSE_BYTES_MAX);
        let opening =
            client.publish_batches(servers.request(UnboundedReceiverStream::new(outgoing)));
        let deadline = self
            .slots
            .iter()
            .flatten()
            .map(|slot| slot.deadline)
            .min()
            .unwrap_or_else(|| servers.deadline());
        let opened = timeout_at(deadline, opening)
            .await
            .map_err(|_| servers.silence(server))?;
        let mut responses = opened
            .map_err(|status| servers.cause(server, &status))?
            .into_inner();

        let mut session = Session {
            requests,
            next: self.producer.floor,
            unanswered: 0,
            successor: None,
        };
        let mut search = pin!(Fuse::terminated());
        let (mut ticks, mut heard_at) = (interval(TICK), Instant::now());
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            if session.unanswered == 0 {
                heard_at = Instant::now();
            }
            match session.successor {
                Some(successor) if session.unanswered == 0 || self.slots.is_empty() => {
                    return Ok(Some(successor));
                }
                Some(_) => {}
                None => self.send_new(&mut session),
            }
            let (has_room, is_idle) = (self.has_room(), self.slots.is_empty());
            tokio::select! {
                biased;
                _ = ticks.tick(), if !is_idle => {
                    self.expire(server);
                    if heard_at.elapsed() > SILENCE {
                        return Err(servers.silence(server));
                    }
                }
                response = responses.message() => {
                    let response = response.map_err(|status| servers.cause(server, &status))?;
                    let response = response.ok_or_else(|| servers.silence(server))?;
                    if response.forwarded_to != 0 && self.searched_at.is_none_or(|at| at.elapsed() > SEARCH_INTERVAL) {
                        self.searched_at = Some(Instant::now());
                        search.set(servers.find_node(response.forwarded_to).fuse());
                    }
                    (session.unanswered, heard_at) = (session.unanswered.saturating_sub(1), Instant::now());
                    if !self.settle(response) && session.successor.is_none() {
                        session.successor = Some(servers.after(server));
                    }
                }
                leader = &mut search => session.successor = session.successor.or(leader.filter(|leader| *leader != server)),
                // Whoever waits for a write holds the lane, so when it is gone, nobody is owed an answer.
                slot = self.inbox.recv(), if has_room => match slot {
                    Some(slot) => self.take(slot),
                    None => return Ok(None),
                },
            }
            self.take_waiting();
        }
    }

    fn has_room(&self) -> bool {
        self.slots.len() < WRITES_MAX && self.bytes < BYTES_MAX
    }

    fn take(&mut self, slot: Slot) {
        self.bytes += slot.bytes;
        self.slots.push_back(Some(slot));
    }

    fn take_waiting(&mut self) {
        while self.has_room()
            && let Ok(slot) = self.inbox.try_recv()
        {
            self.take(slot);
        }
    }

    /// Sends the slots that this session has not, in batches of consecutive sequences.
    fn send_new(&mut self, session: &mut Session) {
        let floor = self.producer.floor;
        let mut index = session.next.saturating_sub(floor) as usize;
        while index < self.slots.len() {
            if session.unanswered >= SMALL_BATCHES_MAX
                && self.slots.len() - index < BATCH_WRITES_MAX / 2
            {
                break;
            }
            let (sequence, mut bytes) = (floor + index as u64, 0);
            let mut writes = Vec::with_capacity((self.slots.len() - index).min(BATCH_WRITES_MAX));
            for slot in self
                .slots
                .range_mut(index..)
                .take(BATCH_WRITES_MAX)
                .map_while(Option::as_mut)
            {
                slot.is_sent = true;
                writes.push(slot.write.clone());
                bytes += slot.bytes;
                if bytes >= BATCH_BYTES {
                    break;
                }
            }
            index += writes.len().max(1);
            if !writes.is_empty() {
                let producer = Some(Producer {
                    sequence,
                    ..self.producer
                });
                // If the stream has ended, its responses say why.
                let _ = session.requests.send(PublishBatchesRequest {
                    id: sequence,
                    writes,
                    producer,
                });
                session.unanswered += 1;
            }
        }
        session.next = floor + index as u64;
    }

    /// Hands out the final answers in `response`, and says whether all were final.
    fn settle(&mut self, response: PublishBatchesResponse) -> bool {
        let mut trouble = None;
        for (sequence, result) in (response.id..=u64::MAX).zip(response.results) {
            let Some(index) = sequence
                .checked_sub(self.producer.floor)
                .map(|index| index as usize)
            else {
                continue;
            };
            let Some(Some(slot)) = self.slots.get_mut(index) else {
                continue;
            };
            match result.into_result() {
                Ok(ack) => self.answer(index, |_| Verdict::Answered(Ok(ack))),
                Err(cause) if cause.reason().is_transient() => {
                    slot.is_sent = false;
                    slot.is_unknown |= cause.reason() == Reason::OutcomeUnknown;
                    trouble = Some(cause);
                }
                Err(cause) => self.answer(index, |(write, is_unknown)| match cause.reason() {
                    // With its answers gone, the stream cannot say what became of the earlier copy.
                    Reason::ProducerExpired if is_unknown => {
                        Verdict::Answered(Err(Error::OutcomeUnknown(cause)))
                    }
                    Reason::ProducerExpired | Reason::NoStreamForSubject => {
                        Verdict::Misrouted(write, cause)
                    }
                    reason => {
                        Verdict::Answered(Err(Error::new(cause, is_unknown && reason.is_unseen())))
                    }
                }),
            }
        }
        self.raise_floor();
        self.trouble = trouble;
        self.trouble.is_none()
    }

    /// In `per_node` mode, lets go of the writes that are known not to have been applied. The others can only wait for
    /// the producer's node, since no other can tell whether it has counted them.
    fn release_stranded(&mut self) {
        let Some(cause) = self.trouble.clone().filter(|_| self.producer.node != 0) else {
            return;
        };
        for index in 0..self.slots.len() {
            if self.slots[index]
                .as_ref()
                .is_some_and(|slot| !slot.is_unknown)
            {
                self.answer(index, |(write, _)| {
                    Verdict::Stranded(write, Reason::Unavailable.because(&cause.message))
                });
            }
        }
        self.raise_floor();
    }

    /// Gives up the writes whose time is over, and those that could only be sent too late to be answered.
    fn expire(&mut self, server: usize) {
        let now = Instant::now();
        for index in 0..self.slots.len() {
            let Some(slot) = &self.slots[index] else {
                continue;
            };
            let is_hopeless =
                !slot.is_sent && self.trouble.is_some() && !self.servers.has_time(slot.deadline);
            if is_hopeless || slot.deadline <= now {
                let cause = self
                    .trouble
                    .clone()
                    .unwrap_or_else(|| self.servers.silence(server));
                let error = match slot.is_sent || slot.is_unknown {
                    true => Error::OutcomeUnknown(cause),
                    false if cause.reason() == Reason::OutcomeUnknown => {
                        Error::NotApplied(Reason::Unavailable.because(cause.message))
                    }
                    false => Error::NotApplied(cause),
                };
                self.answer(index, |_| Verdict::Answered(Err(error)));
            }
        }
        self.raise_floor();
    }

    /// `verdict` gets the write, and whether an earlier copy of it may have been applied.
    fn answer(&mut self, index: usize, verdict: impl FnOnce((Write, bool)) -> Verdict) {
        if let Some(slot) = self.slots[index].take() {
            self.bytes -= slot.bytes;
            // A caller that has gone needs no answer.
            let _ = slot.reply.send(verdict((slot.write, slot.is_unknown)));
        }
    }

    fn raise_floor(&mut self) {
        while self.slots.pop_front_if(|slot| slot.is_none()).is_some() {
            self.producer.floor += 1;
        }
    }
}
