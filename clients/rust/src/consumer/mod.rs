//! Consumers: positions in a stream that the cluster keeps, and that any number of workers can share.

mod delivery;
mod events;
mod subscription;

use std::{
    num::NonZero,
    sync::{
        Arc, Mutex, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

pub use delivery::Delivery;
pub use events::Events;
pub use subscription::Subscription;
pub use tallystream_proto::v1::{
    AckPolicy, ConsumerConfig, ConsumerEvent, ConsumerEventKind, ConsumerInfo, DeliverPolicy,
    ReplayPolicy, SequencePair,
};
use tallystream_proto::{
    BATCH_WRITES_MAX, RESPONSE_BYTES_MAX,
    v1::{consumer_service_client::ConsumerServiceClient, *},
};
use tokio::time::Instant;

use crate::{
    Client, Error, Result,
    batcher::Batcher,
    servers::{Repeat, rpc},
};

/// A long wait is made of calls of this length, so that a failure late in it still has its time to be ridden out.
const CALL_WAIT_MAX: Duration = Duration::from_secs(5);

/// A handle to one consumer. If that is deleted, the handle does not pass to another of the same name.
///
/// Clones are cheap, and their acknowledgements share batches.
#[derive(Clone)]
pub struct Consumer(Arc<Shared>);

struct Shared {
    client: Client,
    reference: ConsumerRef,
    opened: ConsumerInfo,
    /// `None` only waits for those before it.
    acks: Batcher<Option<Acknowledgement>, ()>,
    /// The first failure to send acknowledgements since the last flush.
    ack_failure: Arc<Mutex<Option<Error>>>,
}

fn new_reader() -> Reader {
    Reader {
        id: NonZero::new(fastrand::u32(..)).map_or(1, NonZero::get),
        received: Some(0),
    }
}

fn reference(stream: &str, name: &str) -> Option<ConsumerRef> {
    Some(ConsumerRef {
        stream: stream.to_owned(),
        name: name.to_owned(),
        id: 0,
    })
}

impl Client {
    /// Succeeds too if the consumer exists with the same settings, so each worker can call it.
    pub async fn create_consumer(&self, stream: &str, config: ConsumerConfig) -> Result<Consumer> {
        let request = CreateConsumerRequest {
            stream: stream.to_owned(),
            config: Some(config),
        };
        Consumer::new(
            self,
            rpc!(
                self.servers,
                Idempotent,
                ConsumerServiceClient::create_consumer,
                request
            )
            .await?
            .info,
        )
    }

    /// Replaces all settings of the consumer that `config` names, and keeps its position.
    pub async fn update_consumer(&self, stream: &str, config: ConsumerConfig) -> Result<Consumer> {
        let request = UpdateConsumerRequest {
            stream: stream.to_owned(),
            config: Some(config),
            allow_missing: false,
        };
        Consumer::new(
            self,
            rpc!(
                self.servers,
                Idempotent,
                ConsumerServiceClient::update_consumer,
                request
            )
            .await?
            .info,
        )
    }

    /// A consumer that exists.
    pub async fn consumer(&self, stream: &str, name: &str) -> Result<Consumer> {
        Consumer::new(
            self,
            Some(self.consumer_info(reference(stream, name)).await?),
        )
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

    /// All consumers of a stream, by name.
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

    pub async fn delete_consumer(&self, stream: &str, name: &str) -> Result<()> {
        let call = |producer, deadline| {
            let request = DeleteConsumerRequest {
                consumer: reference(stream, name),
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
        self.producers.numbered(stream, "", call).await.map(drop)
    }
}

impl Consumer {
    fn new(client: &Client, info: Option<ConsumerInfo>) -> Result<Self> {
        let opened = info.ok_or_else(|| Error::malformed("consumer"))?;
        let name = opened
            .config
            .as_ref()
            .map(|config| config.name.clone())
            .unwrap_or_default();
        let reference = ConsumerRef {
            stream: opened.stream.clone(),
            name,
            id: opened.id,
        };
        let ack_failure = Arc::<Mutex<Option<Error>>>::default();
        let (servers, consumer, failure) = (
            Arc::clone(&client.servers),
            reference.clone(),
            Arc::clone(&ack_failure),
        );
        let acks = Batcher::start(
            1,
            BATCH_WRITES_MAX,
            move |items: Vec<Option<Acknowledgement>>, deadline| {
                let (servers, consumer, failure) = (
                    Arc::clone(&servers),
                    Some(consumer.clone()),
                    Arc::clone(&failure),
                );
                async move {
                    let answers = vec![(); items.len()];
                    let request = AcknowledgeRequest {
                        consumer,
                        acks: items.into_iter().flatten().collect(),
                        reader: None,
                    };
                    if !request.acks.is_empty()
                        && let Err(error) = rpc!(
                            servers,
                            Idempotent,
                            deadline,
                            ConsumerServiceClient::acknowledge,
                            request
                        )
                        .await
                    {
                        failure
                            .lock()
                            .unwrap_or_else(PoisonError::into_inner)
                            .get_or_insert(error.clone());
                        return Err(error);
                    }
                    Ok(answers)
                }
            },
        );
        Ok(Self(Arc::new(Shared {
            client: client.clone(),
            reference,
            opened,
            acks,
            ack_failure,
        })))
    }

    /// The name that it was given, by its creator or by the server.
    pub fn name(&self) -> &str {
        &self.0.reference.name
    }

    /// The consumer as it was when this handle was made.
    pub fn cached_info(&self) -> &ConsumerInfo {
        &self.0.opened
    }

    pub async fn info(&self) -> Result<ConsumerInfo> {
        self.0.client.consumer_info(self.reference()).await
    }

    /// Pulls up to `batch` deliveries. It returns as soon as there are any, or with none after `wait`.
    pub async fn fetch(&self, batch: u32, wait: Duration) -> Result<Vec<Delivery>> {
        self.fetch_after(Vec::new(), batch, wait).await
    }

    async fn fetch_after(
        &self,
        acks: Vec<Acknowledgement>,
        batch: u32,
        wait: Duration,
    ) -> Result<Vec<Delivery>> {
        let (servers, reader, started) = (&self.0.client.servers, new_reader(), Instant::now());
        let call_wait = || wait.saturating_sub(started.elapsed()).min(CALL_WAIT_MAX);
        let mut request = FetchRequest {
            consumer: self.reference(),
            batch,
            acks,
            ..FetchRequest::default()
        };
        loop {
            let is_retry = AtomicBool::new(false);
            let attempt = |channel, mut request: tonic::Request<FetchRequest>| {
                // Only a retry has anything to take back.
                let received = reader.received.filter(|_| is_retry.swap(true, Relaxed));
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
            let fetched = servers
                .call(
                    repeat,
                    servers.deadline() + call_wait(),
                    request.clone(),
                    attempt,
                )
                .await?;
            if !fetched.deliveries.is_empty() || started.elapsed() >= wait {
                return Ok(fetched
                    .deliveries
                    .into_iter()
                    .map(|delivery| Delivery::new(self, delivery))
                    .collect());
            }
            request.acks.clear();
        }
    }

    /// Has deliveries pushed, with at most `window` of them sent and not yet taken.
    ///
    /// Their `ack_wait` runs meanwhile, so a slow worker should choose a small window.
    pub async fn subscribe(&self, window: u32) -> Result<Subscription> {
        Subscription::start(self.clone(), window.max(1)).await
    }

    /// Follows the ack samples, and the notices of messages that run out of deliveries, from now on.
    pub async fn events(&self) -> Result<Events> {
        Events::start(self).await
    }

    /// Waits for the acknowledgements that [`Delivery::ack`] has queued. It fails if any since the last flush did.
    pub async fn flush(&self) -> Result<()> {
        let flushed = self
            .0
            .acks
            .call(None, self.0.client.servers.deadline())
            .await;
        self.0
            .ack_failure
            .lock()
            .unwrap_or_else(PoisonError::into_inner)
            .take()
            .map_or(flushed, Err)
    }

    fn reference(&self) -> Option<ConsumerRef> {
        Some(self.0.reference.clone())
    }
}
