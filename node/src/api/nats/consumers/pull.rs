//! Pull requests. Those of one node for one consumer wait in one lane, which is one reader, and
//! take turns.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tallystream_core::machine::calls::READ_WAIT;
use tallystream_proto::{
    peer::ByteBudget,
    v1::{Delivery, Error, NatsDelivery},
};
use tokio::time::{Instant, sleep};

use crate::api::nats::{
    Port, RETRY_PAUSE, consumers::acks::consumer_at, consumers::delivery::DeliveryEncoder,
    jetstream, port::Ticket, replies::Inbox,
};
use crate::service::{Lane, Lanes, PushFormat, Reading};

/// What comes between the API's prefix and `STREAM.CONSUMER`.
pub const CALL: &str = "CONSUMER.MSG.NEXT.";
const LINGER: Duration = Duration::from_secs(5);
/// A new request is held to settings that are no older than this.
const SETTINGS_FRESH: Duration = Duration::from_millis(250);
const HEARTBEAT_MIN: Duration = Duration::from_millis(10);
/// A longer wait is as good as none, and an instant can hold this one.
const WAIT_MAX: Duration = Duration::from_secs(365 * 24 * 3600);

/// The statuses for a request that finds no consumer, and for one whose consumer goes while it
/// waits.
const NO_CONSUMER: &str = "503";
const CONSUMER_DELETED: &str = "409 Consumer Deleted";

#[derive(Default, serde::Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Request {
    batch: u64,
    expires: u64,
    no_wait: bool,
    max_bytes: u64,
    idle_heartbeat: u64,
}

pub struct Pull {
    reply: Inbox,
    request: Request,
    messages_left: u64,
    bytes_left: Option<u64>,
    expires_at: Option<Instant>,
    heartbeat_at: Option<Instant>,
    /// Kept until a fetch has found the consumer. From then on, that bounds the requests which
    /// wait.
    ticket: Option<Ticket>,
}

fn after(nanos: u64) -> Option<Instant> {
    (nanos > 0).then(|| Instant::now() + Duration::from_nanos(nanos).min(WAIT_MAX))
}

impl Pull {
    /// The body is empty, a number of messages, or JSON.
    pub fn read(reply: Inbox, body: &[u8]) -> Result<Self, String> {
        let request = match str::from_utf8(body)
            .ok()
            .and_then(|text| text.trim().parse().ok())
        {
            Some(batch) => Request {
                batch,
                ..Request::default()
            },
            None => jetstream::read(body).map_err(|error| error.message)?,
        };
        if request.expires > 0 && request.idle_heartbeat > request.expires / 2 {
            return Err("heartbeat value too large".to_owned());
        }
        if (1..HEARTBEAT_MIN.as_nanos() as u64).contains(&request.idle_heartbeat) {
            return Err(format!("idle_heartbeat must be at least {HEARTBEAT_MIN:?}"));
        }
        Ok(Self {
            reply,
            messages_left: request.batch.max(1),
            bytes_left: Some(request.max_bytes).filter(|bytes| *bytes > 0),
            expires_at: after(request.expires),
            heartbeat_at: after(request.idle_heartbeat),
            request,
            ticket: None,
        })
    }

    /// Why a consumer with `waiting` requests does not take it.
    fn refusal(&self, limits: &NatsDelivery, waiting: usize) -> Option<String> {
        let Request {
            batch,
            expires,
            max_bytes,
            ..
        } = self.request;
        let exceeds = |asked: u64, most: u64| most > 0 && asked > most;
        Some(if !limits.deliver_subject.is_empty() {
            "409 Consumer is push based".to_owned()
        } else if exceeds(batch, limits.max_batch) {
            format!("409 Exceeded MaxRequestBatch of {}", limits.max_batch)
        } else if exceeds(expires, limits.max_expires) {
            format!(
                "409 Exceeded MaxRequestExpires of {:?}",
                Duration::from_nanos(limits.max_expires)
            )
        } else if exceeds(max_bytes, limits.max_bytes) {
            format!("409 Exceeded MaxRequestMaxBytes of {}", limits.max_bytes)
        } else if waiting as u64 >= limits.waiting_pulls_max() {
            "409 Exceeded MaxWaiting".to_owned()
        } else {
            return None;
        })
    }

    /// Ends it, and says what it did not get, unless the consumer is gone. A client asks again at
    /// once for what it did not get, so it would never stop asking a consumer that does not
    /// exist.
    fn end(&self, port: &Port, status: &str) {
        if matches!(status, NO_CONSUMER | CONSUMER_DELETED) {
            return port.status(&self.reply, status, &[]);
        }
        let [messages, bytes] =
            [self.messages_left, self.bytes_left.unwrap_or(0)].map(|left| left.to_string());
        port.status(
            &self.reply,
            status,
            &[
                ("Nats-Pending-Messages", &messages),
                ("Nats-Pending-Bytes", &bytes),
            ],
        );
    }
}

pub fn queue(
    port: &Arc<Port>,
    lanes: &Lanes<String, Pull>,
    consumer: &str,
    pull: Pull,
    ticket: Ticket,
) {
    lanes.push(
        consumer,
        Pull {
            ticket: Some(ticket),
            ..pull
        },
        |lane| run(Arc::clone(port), lane),
    );
}

/// The consumer as it was last seen, and this node's reader of it.
struct Source {
    id: u64,
    limits: NatsDelivery,
    seen_at: Instant,
    reading: Reading,
    /// The last consumer sequence that was passed on.
    posted: u64,
}

struct Server {
    port: Arc<Port>,
    lane: Lane<String, Pull>,
    encoder: DeliveryEncoder,
    source: Option<Source>,
    waiting: VecDeque<Pull>,
}

async fn run(port: Arc<Port>, lane: Lane<String, Pull>) {
    let encoder = DeliveryEncoder::new(&consumer_at(&lane.name));
    let mut server = Server {
        port,
        lane,
        encoder,
        source: None,
        waiting: VecDeque::new(),
    };
    let mut arrival = None;
    loop {
        let more = std::iter::from_fn(|| server.lane.items.try_recv().ok());
        let arrivals = arrival.take().into_iter().chain(more).collect();
        server.admit(arrivals).await;
        if let Err(error) = server.serve().await {
            server.fail(&error).await;
        }
        server.tend();
        if !server.waiting.is_empty() {
            arrival = server.wait().await;
        } else if !server
            .source
            .as_ref()
            .is_some_and(|source| source.reading.has_to_give_back())
        {
            let linger = if server.source.is_some() {
                LINGER
            } else {
                Duration::ZERO
            };
            let Some(pull) = server.lane.next(linger).await else {
                return;
            };
            arrival = Some(pull);
        }
    }
}

impl Server {
    async fn admit(&mut self, arrivals: Vec<Pull>) {
        if arrivals.is_empty() {
            return;
        }
        if let Err(error) = self.look_up().await {
            let status = if error.reason().is_transient() {
                "409 Leadership Change"
            } else {
                NO_CONSUMER
            };
            arrivals
                .iter()
                .for_each(|pull| pull.end(&self.port, status));
            return self.fail(&error).await;
        }
        self.waiting
            .retain(|pull| self.port.bus.is_heard(&pull.reply.post()));
        for pull in arrivals {
            match self
                .source
                .as_ref()
                .and_then(|source| pull.refusal(&source.limits, self.waiting.len()))
            {
                Some(refusal) => self.port.status(&pull.reply, &refusal, &[]),
                None => self.waiting.push_back(pull),
            }
        }
    }

    async fn look_up(&mut self) -> Result<(), Error> {
        if self
            .source
            .as_ref()
            .is_some_and(|source| source.seen_at.elapsed() < SETTINGS_FRESH)
        {
            return Ok(());
        }
        let mut consumer = consumer_at(&self.lane.name);
        let info = self.port.service.consumer_outline(consumer.clone()).await?;
        let (limits, seen_at) = (
            info.config
                .and_then(|config| config.nats)
                .unwrap_or_default(),
            Instant::now(),
        );
        match &mut self.source {
            Some(source) if source.id == info.id => {
                (source.limits, source.seen_at) = (limits, seen_at)
            }
            _ => {
                self.end_where(CONSUMER_DELETED, |_| true);
                consumer.id = info.id;
                let reading = Reading::of(&self.port.service, consumer);
                self.source = Some(Source {
                    id: info.id,
                    limits,
                    seen_at,
                    reading,
                    posted: 0,
                });
            }
        }
        Ok(())
    }

    /// Makes one fetch: for all requests, or if any counts bytes, for the one whose turn it is.
    async fn serve(&mut self) -> Result<(), Error> {
        self.waiting
            .retain(|pull| self.port.bus.is_heard(&pull.reply.post()));
        let Some(source) = &mut self.source else {
            return Ok(());
        };
        let is_ready = |pull: &Pull| !self.port.bus.is_congested(&pull.reply.post());
        let turn = self.waiting.iter().position(is_ready);
        if turn.is_none() && !source.reading.has_to_give_back() {
            if !self.waiting.is_empty() {
                sleep(RETRY_PAUSE).await;
            }
            return Ok(());
        }
        self.waiting.rotate_left(turn.unwrap_or(0));
        let is_alone = self.waiting.iter().any(|pull| pull.bytes_left.is_some());
        let most = if is_alone { 1 } else { usize::MAX };
        let takers = self
            .waiting
            .iter()
            .take_while(|pull| is_ready(pull))
            .take(most);
        let (count, batch) = takers.fold((0, 0_u64), |(count, batch), pull| {
            (count + 1, batch.saturating_add(pull.messages_left))
        });
        let bytes = self.waiting.front().and_then(|pull| pull.bytes_left);
        let budget = bytes.map(|bytes| ByteBudget {
            bytes,
            overhead: self.encoder.overhead(),
        });
        let outcome = source
            .reading
            .fetch_within(batch.try_into().unwrap_or(u32::MAX), budget)
            .await?;
        let is_drained = source.reading.is_drained();
        self.waiting.iter_mut().for_each(|pull| pull.ticket = None);

        let mut takers: VecDeque<_> = self.waiting.drain(..count).collect();
        self.hand_out(&outcome.deliveries, &mut takers);
        if outcome.is_over_budget {
            takers
                .drain(..)
                .for_each(|pull| pull.end(&self.port, "409 Message Size Exceeds MaxBytes"));
        }
        self.waiting.append(&mut takers);
        if is_drained {
            self.end_where("404 No Messages", |pull| {
                pull.request.no_wait && pull.expires_at.is_none()
            });
            self.end_where("408 Request Timeout", |pull| {
                pull.request.no_wait && pull.messages_left < pull.request.batch
            });
        }
        Ok(())
    }

    /// Gives `takers` one delivery each in turn, and leaves those that want more.
    fn hand_out(&mut self, mut deliveries: &[Delivery], takers: &mut VecDeque<Pull>) {
        let Some(source) = &mut self.source else {
            return;
        };
        while let Some(delivery) = deliveries.first() {
            let Some(mut pull) = takers.pop_front() else {
                return source.reading.give_back_after(source.posted);
            };
            let Some(bytes) = self
                .encoder
                .post(&self.port.bus, pull.reply.post(), delivery)
            else {
                continue;
            };
            (source.posted, deliveries) = (delivery.consumer_seq, &deliveries[1..]);
            pull.messages_left -= 1;
            pull.bytes_left = pull.bytes_left.map(|left| left.saturating_sub(bytes));
            pull.heartbeat_at = after(pull.request.idle_heartbeat);
            match (pull.messages_left, pull.bytes_left) {
                (0, None) | (_, Some(0)) => {}
                (0, Some(_)) => pull.end(&self.port, "409 Batch Completed"),
                _ => takers.push_back(pull),
            }
        }
    }

    async fn fail(&mut self, error: &Error) {
        match &mut self.source {
            Some(source) if error.reason().is_transient() => {
                source.reading.give_back_after(source.posted);
                self.end_where("409 Leadership Change", |pull| {
                    pull.request.no_wait && pull.expires_at.is_none()
                });
                sleep(RETRY_PAUSE).await;
            }
            _ => {
                self.source = None;
                // Those that came since the consumer was last seen may be meant for a new one of
                // its name.
                let fresh;
                (fresh, self.waiting) = self
                    .waiting
                    .drain(..)
                    .partition::<VecDeque<_>, _>(|pull| pull.ticket.is_some());
                self.end_where(CONSUMER_DELETED, |_| true);
                Box::pin(self.admit(fresh.into())).await;
            }
        }
    }

    fn end_where(&mut self, status: &str, is_over: impl Fn(&Pull) -> bool) {
        self.waiting
            .iter()
            .filter(|pull| is_over(pull))
            .for_each(|pull| pull.end(&self.port, status));
        self.waiting.retain(|pull| !is_over(pull));
    }

    /// Sees to what has fallen due, and tells the node how many wait.
    fn tend(&mut self) {
        let now = Instant::now();
        self.end_where("408 Request Timeout", |pull| {
            pull.expires_at.is_some_and(|at| at <= now)
        });
        for pull in self
            .waiting
            .iter_mut()
            .filter(|pull| pull.heartbeat_at.is_some_and(|at| at <= now))
        {
            self.port.status(&pull.reply, "100 Idle Heartbeat", &[]);
            pull.heartbeat_at = after(pull.request.idle_heartbeat);
        }
        let mut counts = self.port.waiting_pulls.lock();
        match self.waiting.len() {
            0 => counts.remove(&self.lane.name),
            count => counts.insert(self.lane.name.clone(), count),
        };
    }

    /// Waits for something to deliver or to fall due, or for a new request, which it gives.
    async fn wait(&mut self) -> Option<Pull> {
        let due = self
            .waiting
            .iter()
            .flat_map(|pull| [pull.expires_at, pull.heartbeat_at])
            .flatten()
            .min();
        let most = due.map_or(READ_WAIT, |due| due - Instant::now());
        tokio::select! {
            arrival = self.lane.items.recv() => arrival,
            // If it fails, so does the next fetch.
            _ = self.source.as_ref()?.reading.wait(most) => None,
        }
    }
}
