//! Opens and keeps the producers that make a client's writes count once.
//!
//! Single writes go through a [`Lane`], of which there is one for each stream. Any other call that
//! changes a stream, such as an atomic batch or a purge, has a producer to itself while it lasts.
//! Afterwards that producer is kept for a later call.

use std::{
    collections::VecDeque,
    sync::{Arc, PoisonError, RwLock},
    time::Duration,
};

use prost::Message;
use tallystream_proto::{
    MESSAGE_BYTES_MAX, REQUEST_BYTES_MAX, subject,
    v1::{
        Ack, OpenProducerRequest, OpenProducerResponse, Producer, PublishAtomicRequest, Reason,
        Write, message_service_client::MessageServiceClient,
    },
};
use tokio::{
    sync::Mutex,
    time::{Instant, timeout_at},
};

use crate::{
    Error, Result,
    lane::{Lane, Outcome},
    servers::{Servers, rpc},
};

/// A write fails once this many lanes have handed it back as misrouted.
const MISROUTINGS_MAX: usize = 3;
/// This limit only keeps out writes that would not fit in a request. Below it, the server decides
/// what is too large.
const WRITE_BYTES_MAX: usize = REQUEST_BYTES_MAX / 2;
/// The most idle producers that are kept.
const IDLE_PRODUCERS_MAX: usize = 1024;
/// A producer that has been idle for this long is not used again. A stream remembers it for much
/// longer.
const IDLE_TIME_MAX: Duration = Duration::from_secs(60);

/// All producers of one client.
///
/// The methods take a `stream` and a subject. If `stream` is empty, they use the stream that covers
/// the subject.
pub struct Producers {
    servers: Arc<Servers>,
    /// There is one lane for each stream that has been written to.
    lanes: RwLock<Vec<Arc<Lane>>>,
    /// Is held while a lane is opened, so that a burst of first writes opens only one producer.
    opening: Mutex<()>,
    /// The most recently used producer comes first.
    idle: std::sync::Mutex<VecDeque<IdleProducer>>,
}

/// A producer that [`Producers::numbered`] has used, and can use again.
struct IdleProducer {
    opened: OpenProducerResponse,
    next_sequence: u64,
    used_at: Instant,
}

impl IdleProducer {
    /// Whether the producer is recent enough, and belongs to the right stream.
    fn is_usable_for(&self, stream: &str, subject: &str) -> bool {
        if self.used_at.elapsed() >= IDLE_TIME_MAX {
            return false;
        }
        if stream.is_empty() {
            let mut filters = self.opened.subjects.iter();
            filters.any(|filter| subject::matches(filter, subject))
        } else {
            self.opened.stream == stream
        }
    }
}

impl Producers {
    pub fn new(servers: Arc<Servers>) -> Self {
        Self {
            servers,
            lanes: RwLock::default(),
            opening: Mutex::default(),
            idle: Default::default(),
        }
    }

    /// Stores one write through its stream's lane. If `stream` is not empty, the write is refused
    /// unless that stream covers its subject.
    pub async fn publish(&self, stream: &str, mut write: Write) -> Result<Ack> {
        let bytes = write.encoded_len();
        if bytes > WRITE_BYTES_MAX {
            let message =
                format!("the message has {bytes} bytes, and the limit is {MESSAGE_BYTES_MAX}");
            return Err(Error::NotApplied(Reason::MessageTooLarge.because(message)));
        }

        self.servers.check_level_of(&write).await?;

        let deadline = self.servers.deadline();
        let mut misroutings = 0;
        loop {
            let lane = match self.find_lane(stream, &write.subject) {
                Some(lane) => lane,
                None => Box::pin(self.add_lane(stream, &write.subject, deadline)).await?,
            };
            write = match lane.send(write, bytes, deadline).await {
                Outcome::Answered(result) => {
                    // The acks of a producer's batch do not name the stream.
                    let mut ack = result?;
                    ack.stream = lane.stream.clone();
                    return Ok(ack);
                }
                Outcome::Misrouted(write, _) if misroutings + 1 < MISROUTINGS_MAX => {
                    misroutings += 1;
                    write
                }
                Outcome::Stranded(write, _) if self.servers.has_time(deadline) => write,
                Outcome::Misrouted(_, cause) | Outcome::Stranded(_, cause) => {
                    return Err(Error::NotApplied(cause));
                }
            };
            // The lane has handed the write back, so the next attempt needs another producer.
            self.remove_lane(&lane);
        }
    }

    fn find_lane(&self, stream: &str, subject: &str) -> Option<Arc<Lane>> {
        let lanes = self.lanes.read().unwrap_or_else(PoisonError::into_inner);
        let lane = if stream.is_empty() {
            lanes.iter().find(|lane| lane.covers(subject))
        } else {
            lanes.iter().find(|lane| lane.stream == stream)
        };
        lane.cloned()
    }

    /// Opens a producer and starts a lane for it, unless another write has just done so.
    async fn add_lane(&self, stream: &str, subject: &str, deadline: Instant) -> Result<Arc<Lane>> {
        // A write waits for the lock for a quarter of its time. Then it goes on without the lock,
        // so that its own attempt tells it what is wrong.
        let lock_deadline = Instant::now() + (deadline - Instant::now()) / 4;
        let _opening = timeout_at(lock_deadline, self.opening.lock()).await;
        if let Some(lane) = self.find_lane(stream, subject) {
            return Ok(lane);
        }

        let opened = self.open(stream, subject, deadline).await?;
        let lane = Arc::new(Lane::start(Arc::clone(&self.servers), opened));

        let mut lanes = self.lanes.write().unwrap_or_else(PoisonError::into_inner);
        lanes.retain(|other| other.stream != lane.stream);
        lanes.push(Arc::clone(&lane));
        Ok(lane)
    }

    fn remove_lane(&self, lane: &Arc<Lane>) {
        let mut lanes = self.lanes.write().unwrap_or_else(PoisonError::into_inner);
        lanes.retain(|other| !Arc::ptr_eq(other, lane));
    }

    /// Asks the stream for a new producer.
    pub async fn open(
        &self,
        stream: &str,
        subject: &str,
        deadline: Instant,
    ) -> Result<OpenProducerResponse> {
        let request = OpenProducerRequest {
            stream: stream.to_owned(),
            subject: subject.to_owned(),
        };
        rpc!(
            self.servers,
            Harmless,
            deadline,
            MessageServiceClient::open_producer,
            request
        )
        .await
    }

    /// Makes a call that changes a stream, but is not a single write.
    ///
    /// `call` is given a deadline, and the next sequence of a producer that no other call uses
    /// meanwhile. If a reused producer turns out to be outdated, `call` runs again with a new one.
    pub async fn numbered<T, F>(
        &self,
        stream: &str,
        subject: &str,
        call: impl Fn(Option<Producer>, Instant) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let deadline = self.servers.deadline();
        let mut idle = self.take_idle(stream, subject);
        loop {
            let is_reused = idle.is_some();
            let (opened, sequence) = match idle.take() {
                Some(idle) => (idle.opened, idle.next_sequence),
                None => (self.open(stream, subject, deadline).await?, 0),
            };
            let producer = Producer {
                stream_id: opened.stream_id,
                id: opened.id,
                node: opened.node,
                sequence,
                floor: sequence,
            };

            let result = call(Some(producer), deadline).await;
            let is_outdated = result.as_ref().is_err_and(shows_outdated_producer);
            if is_outdated && is_reused && matches!(result, Err(Error::NotApplied(_))) {
                continue;
            }

            // A `per_node` producer is not kept, because its node may be down by the next call.
            let is_per_node = opened.node != 0;
            if !is_outdated && !is_per_node {
                self.keep_idle(opened, sequence + 1);
            }
            return result;
        }
    }

    fn take_idle(&self, stream: &str, subject: &str) -> Option<IdleProducer> {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        let index = idle
            .iter()
            .position(|producer| producer.is_usable_for(stream, subject))?;
        idle.remove(index)
    }

    fn keep_idle(&self, opened: OpenProducerResponse, next_sequence: u64) {
        let mut idle = self.idle.lock().unwrap_or_else(PoisonError::into_inner);
        idle.truncate(IDLE_PRODUCERS_MAX - 1);
        idle.push_front(IdleProducer {
            opened,
            next_sequence,
            used_at: Instant::now(),
        });
    }

    /// Stores all of the writes or none. If `stream` is not empty, the batch is refused unless that
    /// stream covers its subjects.
    pub async fn publish_atomic(&self, stream: &str, writes: Vec<Write>) -> Result<Vec<Ack>> {
        let Some(first) = writes.first() else {
            return Err(Error::bad_request("an atomic batch needs a write"));
        };
        for write in &writes {
            self.servers.check_level_of(write).await?;
        }

        let call = |producer, deadline| {
            let request = PublishAtomicRequest {
                writes: writes.clone(),
                msg_id: String::new(),
                producer,
            };
            rpc!(
                self.servers,
                Numbered,
                deadline,
                MessageServiceClient::publish_atomic,
                request
            )
        };
        let acks = self.numbered(stream, &first.subject, call).await?.acks;
        if acks.len() != writes.len() {
            return Err(Error::malformed("acks"));
        }
        Ok(acks)
    }
}

/// Whether `error` means that the producer has expired, or that its stream has changed or is gone.
fn shows_outdated_producer(error: &Error) -> bool {
    matches!(
        error.reason(),
        Reason::ProducerExpired | Reason::StreamNotFound | Reason::NoStreamForSubject
    )
}
