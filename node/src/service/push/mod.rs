//! Delivery that nobody asks for message by message: push consumers, events, and republished
//! messages.
//!
//! The node that leads a stream does this work for all of the stream's consumers, and posts to the
//! bus, which reaches a subscriber at any node. This file keeps one [`pusher`] and one reporter of
//! `events` running for each consumer that needs them. `notices` posts what the stream tells
//! without storing it, and `stream_actions` what happens to the streams themselves.
//!
//! How a delivery, a heartbeat or an event is written is left to a front end's [`PushFormat`].

mod events;
mod notices;
pub mod pusher;
mod stream_actions;

use std::{collections::BTreeMap, convert::Infallible, time::Duration};

use tallystream_core::{machine::Timestamp, stream::notices::Termination};
use tallystream_proto::v1::{
    AckPolicy, ConsumerEvent, ConsumerInfo, ConsumerRef, Delivery, Header, NatsDelivery,
    SequencePair,
};
use tokio::task::JoinSet;

pub use self::stream_actions::StreamAction;
use super::{Bus, Post, Service, leading::Roster};

/// The pause before a step that failed for the moment is tried again.
const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// How a front end writes what is pushed for one consumer.
pub trait PushFormat: Send + Sync + 'static {
    fn new(consumer: &ConsumerRef) -> Self;

    /// Posts `delivery` to the address in `to`. Gives its size as the subscriber counts it, or
    /// `None` if nobody was there.
    fn post(&mut self, bus: &Bus, to: Post<'_>, delivery: &Delivery) -> Option<u64>;

    /// The headers of a post that asks the subscriber to say when it has come this far.
    fn flow_control_request() -> Vec<u8>;

    /// The headers of a heartbeat. `unanswered` is the flow control request that awaits its answer.
    fn heartbeat(last_delivered: SequencePair, unanswered: Option<&str>) -> Vec<u8>;

    /// The subject and the body for `event`, unless it is of a kind that is not posted.
    fn event(consumer: &ConsumerRef, event: &ConsumerEvent) -> Option<(String, String)>;

    /// The subject and the body that tell of a terminated message.
    fn termination(termination: &Termination) -> (String, String);

    /// The subject and the body that tell of what has happened to `stream` at `time`.
    fn stream_action(stream: &str, action: StreamAction, time: Timestamp) -> (String, String);

    /// A message's headers as a post has them.
    fn headers(headers: &[Header]) -> Vec<u8>;
}

impl Service {
    /// Does all of this folder's work.
    pub async fn run_push_delivery<F: PushFormat>(&self) -> Infallible {
        // Another stream may store notices, so they are needed even without a NATS port.
        let posting = self.for_each_replica(|group| notices::post_all::<F>(self.clone(), group));
        tokio::select! {
            never = posting => never,
            never = stream_actions::post_all::<F>(self) => never,
            never = self.serve_consumers::<F>() => never,
        }
    }

    /// Serves the consumers of every stream that this node leads. It begins when any node is known
    /// to have a NATS port, since until then there can be no subscriber.
    async fn serve_consumers<F: PushFormat>(&self) -> Infallible {
        let mut addresses = self.bus().nats_addresses();
        drop(
            addresses
                .wait_for(|addresses| addresses.values().any(|address| !address.is_empty()))
                .await,
        );
        let service = self.clone();
        self.while_leading(move |roster| supervise::<F>(service.clone(), roster))
            .await
    }
}

/// The tasks for one consumer. They end when they are dropped.
#[derive(Default)]
struct ConsumerTasks {
    /// With the settings that it was started with.
    pusher: Option<(NatsDelivery, JoinSet<()>)>,
    reporter: Option<JoinSet<()>>,
}

/// Keeps the tasks of one stream's consumers in line with their settings.
async fn supervise<F: PushFormat>(service: Service, mut roster: Roster) -> Infallible {
    let mut running: BTreeMap<u64, ConsumerTasks> = BTreeMap::new();
    let mut is_first_roster = true;
    loop {
        let consumers = roster.next(Duration::ZERO).await;
        let mut previous = std::mem::take(&mut running);
        for info in consumers {
            let tasks = previous.remove(&info.id);
            // The events from before this node's lead are not posted again.
            let is_new_consumer = tasks.is_none() && !is_first_roster;
            let mut tasks = tasks.unwrap_or_default();
            let id = info.id;
            tasks.update::<F>(&service, info, is_new_consumer);
            running.insert(id, tasks);
        }
        is_first_roster = false;
    }
}

impl ConsumerTasks {
    fn update<F: PushFormat>(
        &mut self,
        service: &Service,
        info: ConsumerInfo,
        is_new_consumer: bool,
    ) {
        let config = info.config.unwrap_or_default();
        let consumer = ConsumerRef {
            stream: info.stream,
            name: config.name.clone(),
            id: info.id,
        };

        let has_events = config.ack_policy() != AckPolicy::None
            && (config.sample_percent > 0 || config.max_deliver > 0);
        if !has_events {
            self.reporter = None;
        } else if self.reporter.is_none() {
            let after = if is_new_consumer { Some(0) } else { None };
            self.reporter = Some(JoinSet::from_iter([events::report::<F>(
                service.clone(),
                consumer.clone(),
                after,
            )]));
        }

        let settings = config.nats.unwrap_or_default();
        if settings.deliver_subject.is_empty() {
            self.pusher = None;
        } else if self
            .pusher
            .as_ref()
            .is_none_or(|(started_with, _)| *started_with != settings)
        {
            let task = pusher::run::<F>(service.clone(), consumer, settings.clone());
            self.pusher = Some((settings, JoinSet::from_iter([task])));
        }
    }
}
