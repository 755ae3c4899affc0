//! Consumers, which deliver a stream's messages to workers.
//!
//! A consumer is a position in a stream that the cluster keeps. Any number of workers can share it,
//! and each delivery goes to one of them. A worker gets a [`Consumer`] from
//! [`Client::create_consumer`], and then either pulls with [`Consumer::fetch`] or has messages
//! pushed to a [`Subscription`]. It answers each [`Delivery`]; one that it does not acknowledge
//! within the consumer's `ack_wait` is made again.
//!
//! All of a consumer's state is in the cluster. The client only batches acknowledgements, and asks
//! again for the deliveries that a failed call has lost.

mod delivery;
mod events;
mod subscription;

use std::{
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

pub use delivery::Delivery;
pub use events::Events;
pub use subscription::Subscription;
pub use tallystream_proto::v1::{
    AckPolicy, Backoff, ConsumerConfig, ConsumerEvent, ConsumerEventKind, ConsumerInfo,
    DeliverPolicy, ReplayPolicy, SequencePair,
};
use tallystream_proto::{
    BATCH_WRITES_MAX, Level, RESPONSE_BYTES_MAX,
    v1::{consumer_service_client::ConsumerServiceClient, *},
};
use tokio::time::Instant;

use crate::{
    Client, Error, Result,
    batcher::Batcher,
    nanos::nanos_of,
    servers::{Repeat, Servers, rpc},
};

/// A fetch with a long wait is split into calls of at most this length. Each call has its own
/// deadline, so a failure late in the wait still leaves time for retries.
const CALL_WAIT_MAX: Duration = Duration::from_secs(5);

/// A handle to one consumer. If the consumer is deleted, the handle does not pass to a new one of
/// the same name.
///
/// Clones are cheap, and their acknowledgements share batches.
#[derive(Clone)]
pub struct Consumer(Arc<Shared>);

/// What the clones of a [`Consumer`] share.
struct Shared {
    client: Client,
    reference: ConsumerRef,
    cached_info: ConsumerInfo,
    /// The queue of acknowledgements. A flush queues `None`, which sends nothing but is answered
    /// only after the items before it.
    acks: Batcher<Option<Acknowledgement>, ()>,
    /// The first failure to send acknowledgements since the last flush.
    ack_failure: Arc<Mutex<Option<Error>>>,
}

/// Makes a reader with a random id, which has received nothing yet.
fn new_reader() -> Reader {
    Reader {
        // An id must not be 0.
        id: fastrand::u32(..).max(1),
        received: Some(0),
    }
}

/// Refers to whichever consumer has this name, whatever its id.
fn reference_by_name(stream: &str, name: &str) -> Option<ConsumerRef> {
    Some(ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    })
}

impl Client {
    /// Creates a consumer of `stream`. This also succeeds if the consumer exists with the same
    /// settings, so each worker can call it.
    pub async fn create_consumer(&self, stream: &str, config: ConsumerConfig) -> Result<Consumer> {
        self.check_level_for_consumer(&config).await?;
        let request = CreateConsumerRequest {
            stream: stream.to_owned(),
            config: Some(config),
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            ConsumerServiceClient::create_consumer,
            request
        )
        .await?;
        Consumer::new(self, response.info)
    }

    /// Replaces the settings of the consumer that `config` names, and keeps its position. A setting
    /// of level 2 that is `None` stays as it is.
    pub async fn update_consumer(&self, stream: &str, config: ConsumerConfig) -> Result<Consumer> {
        self.check_level_for_consumer(&config).await?;
        let request = UpdateConsumerRequest {
            stream: stream.to_owned(),
            config: Some(config),
            allow_missing: false,
        };
        let response = rpc!(
            self.servers,
            Idempotent,
            ConsumerServiceClient::update_consumer,
            request
        )
        .await?;
        Consumer::new(self, response.info)
    }

    /// Refuses settings that a node of level 1 would silently drop, if the cluster has that level.
    async fn check_level_for_consumer(&self, config: &ConsumerConfig) -> Result<()> {
        if config.check_level(Level::ONE).is_err() {
            config.check_level(self.servers.level().await?)?;
        }
        Ok(())
    }

    /// Returns a handle to a consumer that exists.
    pub async fn consumer(&self, stream: &str, name: &str) -> Result<Consumer> {
        let info = self.consumer_info(reference_by_name(stream, name)).await?;
        Consumer::new(self, Some(info))
    }

    async fn consumer_info(&self, consumer: Option<ConsumerRef>) -> Result<ConsumerInfo> {
        let request = GetConsumerRequest {
            consumer,
            stale: self.stale,
        };
        let response = rpc!(
            self.servers,
            Harmless,
            ConsumerServiceClient::get_consumer,
            request
        )
        .await?;
        response.info.ok_or_else(|| Error::malformed("consumer"))
    }

    /// Returns all consumers of a stream, ordered by name.
    pub async fn list_consumers(&self, stream: &str) -> Result<Vec<ConsumerInfo>> {
        let mut request = ListConsumersRequest {
            stream: stream.to_owned(),
            stale: self.stale,
            ..Default::default()
        };
        let mut consumers = Vec::new();
        loop {
            let page = rpc!(
                self.servers,
                Harmless,
                ConsumerServiceClient::list_consumers,
                request.clone()
            )
            .await?;
            consumers.extend(page.consumers);
            if page.next_page_token.is_empty() {
                return Ok(consumers);
            }
            request.page_token = page.next_page_token;
        }
    }

    /// Deletes a consumer of `stream`.
    pub async fn delete_consumer(&self, stream: &str, name: &str) -> Result<()> {
        let call = |producer, deadline| {
            let request = DeleteConsumerRequest {
                consumer: reference_by_name(stream, name),
                producer,
            };
            rpc!(
                self.servers,
                Numbered,
                deadline,
                ConsumerServiceClient::delete_consumer,
                request
            )
        };
        self.producers.numbered(stream, "", call).await?;
        Ok(())
    }
}

/// Sends the acknowledgements of one consumer. Each batch gets a clone.
#[derive(Clone)]
struct AckSender {
    servers: Arc<Servers>,
    consumer: ConsumerRef,
    /// The same cell as [`Shared::ack_failure`].
    failure: Arc<Mutex<Option<Error>>>,
}

impl AckSender {
    /// Sends one batch, and returns an empty answer for each item, as the [`Batcher`] expects.
    async fn send(self, items: Vec<Option<Acknowledgement>>, deadline: Instant) -> Result<Vec<()>> {
        let answers = vec![(); items.len()];
        let request = AcknowledgeRequest {
            consumer: Some(self.consumer),
            acks: items.into_iter().flatten().collect(),
            ..AcknowledgeRequest::default()
        };
        if request.acks.is_empty() {
            return Ok(answers);
        }

        let result = rpc!(
            self.servers,
            Idempotent,
            deadline,
            ConsumerServiceClient::acknowledge,
            request
        )
        .await;
        if let Err(error) = result {
            let mut failure = self.failure.lock().unwrap_or_else(PoisonError::into_inner);
            failure.get_or_insert(error.clone());
            return Err(error);
        }
        Ok(answers)
    }
}

impl Consumer {
    fn new(client: &Client, info: Option<ConsumerInfo>) -> Result<Self> {
        let info = info.ok_or_else(|| Error::malformed("consumer"))?;
        let name = info.config.as_ref().map(|config| config.name.clone());
        let reference = ConsumerRef {
            stream: info.stream.clone(),
            name: name.unwrap_or_default(),
            id: info.id,
        };

        let ack_failure = Arc::default();
        let sender = AckSender {
            servers: Arc::clone(&client.servers),
            consumer: reference.clone(),
            failure: Arc::clone(&ack_failure),
        };
        // Only one request is in flight, so the acknowledgements keep their order.
        let acks = Batcher::start(1, BATCH_WRITES_MAX, move |items, deadline| {
            sender.clone().send(items, deadline)
        });

        Ok(Self(Arc::new(Shared {
            client: client.clone(),
            reference,
            cached_info: info,
            acks,
            ack_failure,
        })))
    }

    /// The consumer's name, which its creator or the server has chosen.
    pub fn name(&self) -> &str {
        &self.0.reference.name
    }

    /// The consumer's settings and state as they were when this handle was made.
    pub fn cached_info(&self) -> &ConsumerInfo {
        &self.0.cached_info
    }

    /// Asks the cluster for the consumer's current settings and state.
    pub async fn info(&self) -> Result<ConsumerInfo> {
        self.0.client.consumer_info(self.reference()).await
    }

    /// Stops the consumer's deliveries, to every worker, until a time. Acks are still taken.
    pub async fn pause_until(&self, time: SystemTime) -> Result<ConsumerInfo> {
        let since_1970 = time
            .duration_since(SystemTime::UNIX_EPOCH)
            .unwrap_or_default();
        let servers = &self.0.client.servers;
        servers.require_level_two("pausing a consumer").await?;
        let request = PauseConsumerRequest {
            consumer: self.reference(),
            until_unix_nanos: nanos_of(since_1970),
        };
        let response = rpc!(
            servers,
            Idempotent,
            ConsumerServiceClient::pause_consumer,
            request
        )
        .await?;
        response.info.ok_or_else(|| Error::malformed("consumer"))
    }

    /// Ends a pause.
    pub async fn resume(&self) -> Result<ConsumerInfo> {
        self.pause_until(SystemTime::UNIX_EPOCH).await
    }

    /// Pulls up to `batch` deliveries. It returns as soon as there are any, or with none once
    /// `wait` has passed.
    pub async fn fetch(&self, batch: u32, wait: Duration) -> Result<Vec<Delivery>> {
        self.fetch_with_acks(Vec::new(), batch, wait).await
    }

    /// Fetches, and has the server commit `acks` before it delivers anything.
    async fn fetch_with_acks(
        &self,
        acks: Vec<Acknowledgement>,
        batch: u32,
        wait: Duration,
    ) -> Result<Vec<Delivery>> {
        let servers = &self.0.client.servers;
        let reader = new_reader();
        let started = Instant::now();
        let call_wait = || wait.saturating_sub(started.elapsed()).min(CALL_WAIT_MAX);
        let mut request = FetchRequest {
            consumer: self.reference(),
            batch,
            acks,
            ..FetchRequest::default()
        };

        loop {
            let has_attempted = AtomicBool::new(false);
            let attempt = |channel, mut request: tonic::Request<FetchRequest>| {
                // A retry says that nothing has arrived, so the server takes back whatever it has
                // delivered to the failed attempt.
                let is_retry = has_attempted.swap(true, Relaxed);
                let received = if is_retry { reader.received } else { None };
                request.get_mut().reader = Some(Reader { received, ..reader });
                request.get_mut().wait = call_wait().as_nanos() as u64;

                let mut client = ConsumerServiceClient::new(channel)
                    .max_decoding_message_size(RESPONSE_BYTES_MAX);
                async move { client.fetch(request).await }
            };

            let repeat = if request.acks.is_empty() {
                Repeat::Harmless
            } else {
                Repeat::Idempotent
            };
            let deadline = servers.deadline() + call_wait();
            let response = servers
                .call(repeat, deadline, request.clone(), attempt)
                .await?;

            if !response.deliveries.is_empty() || started.elapsed() >= wait {
                let deliveries = response.deliveries.into_iter();
                return Ok(deliveries
                    .map(|delivery| Delivery::new(self, delivery))
                    .collect());
            }
            // The acks are committed, so the calls for the rest of the wait go without them.
            request.acks.clear();
        }
    }

    /// Asks the server to push deliveries. At most `window` of them are sent ahead of those that
    /// the caller has taken.
    ///
    /// Their `ack_wait` runs while they wait to be taken, so a slow worker should choose a small
    /// window.
    pub async fn subscribe(&self, window: u32) -> Result<Subscription> {
        Subscription::start(self.clone(), window.max(1)).await
    }

    /// Watches the consumer's events from now on: ack samples, and notices of messages that run out
    /// of deliveries.
    pub async fn events(&self) -> Result<Events> {
        Events::start(self).await
    }

    /// Waits for the acknowledgements that [`Delivery::ack`] has queued. It fails if any
    /// acknowledgement has failed since the last flush.
    pub async fn flush(&self) -> Result<()> {
        let shared = &self.0;
        let deadline = shared.client.servers.deadline();
        let flushed = shared.acks.call(None, deadline).await;

        let mut failure = shared
            .ack_failure
            .lock()
            .unwrap_or_else(PoisonError::into_inner);
        match failure.take() {
            Some(error) => Err(error),
            None => flushed,
        }
    }

    fn reference(&self) -> Option<ConsumerRef> {
        Some(self.0.reference.clone())
    }
}
