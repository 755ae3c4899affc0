//! Serves pull requests. Those of one node for one consumer wait in one lane and take turns. To the
//! consumer, the lane is a single reader.

use std::{collections::VecDeque, sync::Arc, time::Duration};

use tallystream_core::machine::calls::READ_WAIT;
use tallystream_proto::v1::{Delivery, Error, NatsDelivery};
use tokio::time::{Instant, sleep};

use super::{
    consumer_at,
    delivery::DeliveryEncoder,
    pull_request::{CONSUMER_DELETED, NO_CONSUMER, Pull},
};
use crate::{
    api::nats::port::{Port, RETRY_PAUSE},
    service::{Bus, ConsumerReader, Lane, Lanes, PushFormat},
};

/// An idle lane keeps its reader for this long.
const LINGER: Duration = Duration::from_secs(5);
/// A new request is checked against settings that are no older than this.
const SETTINGS_AGE_MAX: Duration = Duration::from_millis(250);

/// The status for a request that ends because of a transient error.
const LEADERSHIP_CHANGE: &str = "409 Leadership Change";
/// The status for a request that has waited as long as it wanted to.
const REQUEST_TIMEOUT: &str = "408 Request Timeout";

/// Puts `pull` into the lane of `consumer`, which is `STREAM.CONSUMER`.
pub fn queue(port: &Arc<Port>, lanes: &Lanes<String, Pull>, consumer: &str, pull: Pull) {
    lanes.push(consumer, pull, |lane| run_lane(Arc::clone(port), lane));
}

async fn run_lane(port: Arc<Port>, lane: Lane<String, Pull>) {
    let mut server = PullServer {
        encoder: DeliveryEncoder::new(&consumer_at(&lane.name)),
        port,
        lane,
        consumer: None,
        waiting: VecDeque::new(),
    };
    server.run().await;
}

/// The consumer as it was last seen, and this node's reader of it.
struct OpenConsumer {
    id: u64,
    limits: NatsDelivery,
    seen_at: Instant,
    reading: ConsumerReader,
    /// The last consumer sequence that was passed on to a client.
    last_posted: u64,
}

/// The task of one lane.
struct PullServer {
    port: Arc<Port>,
    lane: Lane<String, Pull>,
    encoder: DeliveryEncoder,
    consumer: Option<OpenConsumer>,
    /// The admitted requests. It is the turn of the first.
    waiting: VecDeque<Pull>,
}

impl PullServer {
    async fn run(&mut self) {
        let mut arrival = None;
        loop {
            let mut arrivals = Vec::from_iter(arrival.take());
            while let Ok(pull) = self.lane.items.try_recv() {
                arrivals.push(pull);
            }
            self.admit(arrivals).await;

            if let Err(error) = self.fetch_once().await {
                self.handle_failure(&error).await;
            }
            self.run_timers();
            self.report_waiting();

            if !self.waiting.is_empty() {
                arrival = self.wait().await;
            } else if !self.has_to_give_back() {
                let linger = if self.consumer.is_some() {
                    LINGER
                } else {
                    Duration::ZERO
                };
                let Some(pull) = self.lane.next(linger).await else {
                    return;
                };
                arrival = Some(pull);
            }
        }
    }

    /// Whether the reader holds deliveries that no client got. The next fetch returns them.
    fn has_to_give_back(&self) -> bool {
        self.consumer
            .as_ref()
            .is_some_and(|consumer| consumer.reading.has_to_give_back())
    }

    /// Adds new requests to those that wait, or refuses them.
    async fn admit(&mut self, arrivals: Vec<Pull>) {
        if arrivals.is_empty() {
            return;
        }
        if let Err(error) = self.look_up_consumer().await {
            let status = if error.reason().is_transient() {
                LEADERSHIP_CHANGE
            } else {
                NO_CONSUMER
            };
            for pull in &arrivals {
                pull.end(&self.port, status);
            }
            return self.handle_failure(&error).await;
        }

        self.drop_abandoned();
        for pull in arrivals {
            if let Some(consumer) = &self.consumer
                && let Some(refusal) = pull.refusal(&consumer.limits, self.waiting.len())
            {
                self.port.send_status(&pull.reply, &refusal, &[]);
            } else {
                self.waiting.push_back(pull);
            }
        }
    }

    /// Drops the requests whose reply subjects have no subscriber any more.
    fn drop_abandoned(&mut self) {
        let bus = &self.port.bus;
        self.waiting
            .retain(|pull| bus.has_subscriber(&pull.reply.post()));
    }

    /// Reads the consumer's settings, unless they are fresh. If the name belongs to another
    /// consumer than before, the requests for the old one end.
    async fn look_up_consumer(&mut self) -> Result<(), Error> {
        if let Some(consumer) = &self.consumer
            && consumer.seen_at.elapsed() < SETTINGS_AGE_MAX
        {
            return Ok(());
        }

        let mut reference = consumer_at(&self.lane.name);
        let info = self
            .port
            .service
            .consumer_outline(reference.clone())
            .await?;
        let limits = info
            .config
            .and_then(|config| config.nats)
            .unwrap_or_default();
        let seen_at = Instant::now();

        match &mut self.consumer {
            Some(consumer) if consumer.id == info.id => {
                consumer.limits = limits;
                consumer.seen_at = seen_at;
            }
            _ => {
                self.end_where(CONSUMER_DELETED, |_| true);
                reference.id = info.id;
                self.consumer = Some(OpenConsumer {
                    id: info.id,
                    limits,
                    seen_at,
                    reading: ConsumerReader::of(&self.port.service, reference),
                    last_posted: 0,
                });
            }
        }
        Ok(())
    }

    /// Makes one fetch for the requests whose turn it is, and hands out what it brings.
    async fn fetch_once(&mut self) -> Result<(), Error> {
        self.drop_abandoned();
        let Some(consumer) = &mut self.consumer else {
            return Ok(());
        };

        let bus = &self.port.bus;
        let first_ready = self.waiting.iter().position(|pull| is_ready(bus, pull));
        if first_ready.is_none() && !consumer.reading.has_to_give_back() {
            if !self.waiting.is_empty() {
                sleep(RETRY_PAUSE).await;
            }
            return Ok(());
        }
        self.waiting.rotate_left(first_ready.unwrap_or(0));

        let demand = Demand::of(&self.waiting, bus);
        let counts_digits = self.port.service.may_send_level_two();
        let budget = demand
            .bytes
            .map(|bytes| self.encoder.budget(bytes, counts_digits));
        let outcome = consumer
            .reading
            .fetch_within(demand.messages, budget)
            .await?;
        let is_drained = consumer.reading.is_drained();
        for pull in &mut self.waiting {
            pull.ticket = None;
        }

        let mut takers: VecDeque<_> = self.waiting.drain(..demand.pulls).collect();
        self.hand_out(&outcome.deliveries, &mut takers);
        if outcome.is_over_budget {
            for pull in takers.drain(..) {
                pull.end(&self.port, "409 Message Size Exceeds MaxBytes");
            }
        }
        self.waiting.append(&mut takers);

        if is_drained {
            self.end_where("404 No Messages", Pull::never_waits);
            self.end_where(REQUEST_TIMEOUT, Pull::is_done_waiting);
        }
        Ok(())
    }

    /// Gives `takers` one delivery each in turn, and leaves in it those that want more.
    fn hand_out(&mut self, mut deliveries: &[Delivery], takers: &mut VecDeque<Pull>) {
        let Some(consumer) = &mut self.consumer else {
            return;
        };
        while let Some((delivery, later_deliveries)) = deliveries.split_first() {
            let Some(mut pull) = takers.pop_front() else {
                return consumer.reading.give_back_after(consumer.last_posted);
            };
            let Some(bytes) = self
                .encoder
                .post(&self.port.bus, pull.reply.post(), delivery)
            else {
                // The client has gone, so the delivery goes to the next request.
                continue;
            };
            consumer.last_posted = delivery.consumer_seq;
            deliveries = later_deliveries;

            pull.count_delivery(bytes);
            match (pull.messages_left, pull.bytes_left) {
                (0, None) | (_, Some(0)) => {}
                (0, Some(_)) => pull.end(&self.port, "409 Batch Completed"),
                _ => takers.push_back(pull),
            }
        }
    }

    /// Pauses after a transient error. After any other, the consumer counts as deleted.
    async fn handle_failure(&mut self, error: &Error) {
        if let Some(consumer) = &mut self.consumer
            && error.reason().is_transient()
        {
            consumer.reading.give_back_after(consumer.last_posted);
            self.end_where(LEADERSHIP_CHANGE, Pull::never_waits);
            sleep(RETRY_PAUSE).await;
            return;
        }

        self.consumer = None;
        // Requests that came since the consumer was last seen may be for a new one of its name.
        let (recent, older): (VecDeque<_>, VecDeque<_>) = self
            .waiting
            .drain(..)
            .partition(|pull| pull.ticket.is_some());
        self.waiting = older;
        self.end_where(CONSUMER_DELETED, |_| true);
        Box::pin(self.admit(recent.into())).await;
    }

    /// Ends with `status` each waiting request for which `is_over` holds.
    fn end_where(&mut self, status: &str, is_over: impl Fn(&Pull) -> bool) {
        for pull in &self.waiting {
            if is_over(pull) {
                pull.end(&self.port, status);
            }
        }
        self.waiting.retain(|pull| !is_over(pull));
    }

    /// Ends the requests that have expired, and sends the heartbeats that are due.
    fn run_timers(&mut self) {
        let now = Instant::now();
        let is_due = |at: Option<Instant>| at.is_some_and(|at| at <= now);

        self.end_where(REQUEST_TIMEOUT, |pull| is_due(pull.expires_at));
        for pull in &mut self.waiting {
            if is_due(pull.heartbeat_at) {
                self.port
                    .send_status(&pull.reply, "100 Idle Heartbeat", &[]);
                pull.restart_heartbeat();
            }
        }
    }

    /// Notes how many requests wait, for the consumer's info.
    fn report_waiting(&self) {
        let mut counts = self.port.waiting_pulls.lock();
        if self.waiting.is_empty() {
            counts.remove(&self.lane.name);
        } else {
            counts.insert(self.lane.name.clone(), self.waiting.len());
        }
    }

    /// Waits for something to deliver, for a timer, or for a new request, which it returns.
    async fn wait(&mut self) -> Option<Pull> {
        let next_timer = self
            .waiting
            .iter()
            .flat_map(|pull| [pull.expires_at, pull.heartbeat_at])
            .flatten()
            .min();
        let longest_wait = next_timer.map_or(READ_WAIT, |at| at - Instant::now());
        let consumer = self.consumer.as_ref()?;

        tokio::select! {
            arrival = self.lane.items.recv() => arrival,
            // If this fails, so does the next fetch.
            _ = consumer.reading.wait(longest_wait) => None,
        }
    }
}

/// Whether the request's client keeps up with what it is sent.
fn is_ready(bus: &Bus, pull: &Pull) -> bool {
    !bus.is_congested(&pull.reply.post())
}

/// What one fetch asks for.
struct Demand {
    /// How many requests, from the front of the queue, share the fetch.
    pulls: usize,
    messages: u32,
    bytes: Option<u64>,
}

impl Demand {
    /// Adds up the ready requests at the front of `waiting`. If any waiting request counts bytes,
    /// the fetch is only for the first.
    fn of(waiting: &VecDeque<Pull>, bus: &Bus) -> Self {
        let counts_bytes = waiting.iter().any(|pull| pull.bytes_left.is_some());
        let pulls_max = if counts_bytes { 1 } else { usize::MAX };

        let mut pulls = 0;
        let mut messages = 0_u64;
        for pull in waiting.iter().take(pulls_max) {
            if !is_ready(bus, pull) {
                break;
            }
            pulls += 1;
            messages = messages.saturating_add(pull.messages_left);
        }

        Self {
            pulls,
            messages: messages.try_into().unwrap_or(u32::MAX),
            bytes: waiting.front().and_then(|pull| pull.bytes_left),
        }
    }
}
