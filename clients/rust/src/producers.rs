//! Finds the [`Lane`] for a write, and opens the producers that make writes count once.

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
    lane::{Lane, Verdict},
    servers::{Servers, rpc},
};

/// A write is routed this often, when its stream turns out to have changed, before that counts as its answer.
const ROUTINGS_MAX: usize = 3;
/// The server decides what is too large. This only keeps out what would not even fit in a request.
const WRITE_BYTES_MAX: usize = REQUEST_BYTES_MAX / 2;
/// Producers that wait for another call. They are given up long before a stream forgets them.
const SPARES_MAX: usize = 1024;
const SPARE_AGE_MAX: Duration = Duration::from_secs(60);

pub struct Producers {
    servers: Arc<Servers>,
    /// One for each stream that has been written to.
    lanes: RwLock<Vec<Arc<Lane>>>,
    /// Keeps a burst of first writes from opening a producer each.
    opening: Mutex<()>,
    /// Each with its next sequence and its last use, the latest first.
    spares: std::sync::Mutex<VecDeque<(OpenProducerResponse, u64, Instant)>>,
}

impl Producers {
    pub fn new(servers: Arc<Servers>) -> Self {
        Self {
            servers,
            lanes: RwLock::default(),
            opening: Mutex::default(),
            spares: Default::default(),
        }
    }

    /// With a `stream`, the write is refused unless that stream covers its subject.
    pub async fn publish(&self, stream: &str, mut write: Write) -> Result<Ack> {
        let bytes = write.encoded_len();
        if bytes > WRITE_BYTES_MAX {
            let message =
                format!("the message has {bytes} bytes, and the limit is {MESSAGE_BYTES_MAX}");
            return Err(Error::NotApplied(Reason::MessageTooLarge.because(message)));
        }
        let (deadline, mut routings) = (self.servers.deadline(), 0);
        loop {
            let lane = match self.find(stream, &write.subject) {
                Some(lane) => lane,
                None => Box::pin(self.add_lane(stream, &write.subject, deadline)).await?,
            };
            write = match lane.send(write, bytes, deadline).await {
                Verdict::Answered(result) => {
                    return result.map(|ack| Ack {
                        stream: lane.stream.clone(),
                        ..ack
                    });
                }
                Verdict::Misrouted(again, _) if routings + 1 < ROUTINGS_MAX => {
                    routings += 1;
                    again
                }
                Verdict::Stranded(again, _) if self.servers.has_time(deadline) => again,
                Verdict::Misrouted(_, cause) | Verdict::Stranded(_, cause) => {
                    return Err(Error::NotApplied(cause));
                }
            };
            self.lanes
                .write()
                .unwrap_or_else(PoisonError::into_inner)
                .retain(|other| !Arc::ptr_eq(other, &lane));
        }
    }

    fn find(&self, stream: &str, subject: &str) -> Option<Arc<Lane>> {
        let lanes = self.lanes.read().unwrap_or_else(PoisonError::into_inner);
        lanes
            .iter()
            .find(|lane| {
                if stream.is_empty() {
                    lane.covers(subject)
                } else {
                    lane.stream == stream
                }
            })
            .cloned()
    }

    async fn add_lane(&self, stream: &str, subject: &str, deadline: Instant) -> Result<Arc<Lane>> {
        // A write that has waited too long for its turn makes its own attempt, to learn what is wrong.
        let _turn = timeout_at(
            Instant::now() + (deadline - Instant::now()) / 4,
            self.opening.lock(),
        )
        .await;
        if let Some(lane) = self.find(stream, subject) {
            return Ok(lane);
        }
        let lane = Arc::new(Lane::start(
            Arc::clone(&self.servers),
            self.open(stream, subject, deadline).await?,
        ));
        let mut lanes = self.lanes.write().unwrap_or_else(PoisonError::into_inner);
        lanes.retain(|other| other.stream != lane.stream);
        lanes.push(Arc::clone(&lane));
        Ok(lane)
    }

    async fn open(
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

    /// Makes a `call` that is no single write, with a producer that no other call uses meanwhile, and a deadline.
    pub async fn numbered<T, F>(
        &self,
        stream: &str,
        subject: &str,
        call: impl Fn(Option<Producer>, Instant) -> F,
    ) -> Result<T>
    where
        F: Future<Output = Result<T>>,
    {
        let (deadline, mut spare) = (self.servers.deadline(), self.take_spare(stream, subject));
        loop {
            let (is_new, (opened, sequence)) = match spare.take() {
                Some(spare) => (false, spare),
                None => (true, (self.open(stream, subject, deadline).await?, 0)),
            };
            let OpenProducerResponse {
                stream_id,
                id,
                node,
                ..
            } = opened;
            let result = call(
                Some(Producer {
                    stream_id,
                    id,
                    node,
                    sequence,
                    floor: sequence,
                }),
                deadline,
            )
            .await;
            match &result {
                Err(Error::NotApplied(cause)) if is_outdated(cause.reason()) && !is_new => continue,
                // In `per_node` mode, its node may be down by the next call.
                _ if node != 0 => {}
                Err(error) if is_outdated(error.reason()) => {}
                _ => {
                    let mut spares = self.spares.lock().unwrap_or_else(PoisonError::into_inner);
                    spares.truncate(SPARES_MAX - 1);
                    spares.push_front((opened, sequence + 1, Instant::now()));
                }
            }
            return result;
        }
    }

    fn take_spare(&self, stream: &str, subject: &str) -> Option<(OpenProducerResponse, u64)> {
        let fits = |opened: &OpenProducerResponse| match stream {
            "" => opened
                .subjects
                .iter()
                .any(|filter| subject::matches(filter, subject)),
            _ => opened.stream == stream,
        };
        let mut spares = self.spares.lock().unwrap_or_else(PoisonError::into_inner);
        let place = spares
            .iter()
            .position(|(opened, _, used)| used.elapsed() < SPARE_AGE_MAX && fits(opened))?;
        spares
            .remove(place)
            .map(|(opened, sequence, _)| (opened, sequence))
    }

    /// With a `stream`, the batch is refused unless that stream covers its subjects.
    pub async fn publish_atomic(&self, stream: &str, writes: Vec<Write>) -> Result<Vec<Ack>> {
        let first = writes
            .first()
            .ok_or_else(|| Error::bad_request("an atomic batch needs a write"))?;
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
        if acks.len() == writes.len() {
            Ok(acks)
        } else {
            Err(Error::malformed("acks"))
        }
    }
}

fn is_outdated(reason: Reason) -> bool {
    matches!(
        reason,
        Reason::ProducerExpired | Reason::StreamNotFound | Reason::NoStreamForSubject
    )
}
