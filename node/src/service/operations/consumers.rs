//! Creating, inspecting, updating and deleting consumers, and following their events.

use std::{sync::Arc, time::Duration};

use futures_util::{future::join_all, stream};
use tallystream_core::stream::{
    calls::{ConsumerPut, ConsumerReport, DeleteConsumer},
    settings,
};
use tallystream_proto::{
    peer::{ConsumerNames, ConsumerState, Info, PutConsumer},
    v1::*,
};
use tokio::time::Instant;

use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
};

/// The most consumers in a page of a listing.
const PAGE_CONSUMERS_MAX: u32 = 64;
/// The longest that a consumer can outlast a caller who may only read.
const READERS_THRESHOLD_MAX: Duration = Duration::from_secs(3600);
/// How long a consumer's backlog is counted. It is well within the time that a client gives a call.
const COUNT_TIME_MAX: Duration = Duration::from_secs(2);

impl Service {
    pub async fn create_consumer(
        &self,
        request: CreateConsumerRequest,
    ) -> Result<CreateConsumerResponse, Error> {
        let put = PutConsumer {
            config: request.config,
            may_create: true,
            may_update: false,
        };
        let info = self.put_consumer(&request.stream, put).await?;
        Ok(CreateConsumerResponse { info: Some(info) })
    }

    pub async fn update_consumer(
        &self,
        request: UpdateConsumerRequest,
    ) -> Result<UpdateConsumerResponse, Error> {
        let put = PutConsumer {
            config: request.config,
            may_create: request.allow_missing,
            may_update: true,
        };
        let info = self.put_consumer(&request.stream, put).await?;
        Ok(UpdateConsumerResponse { info: Some(info) })
    }

    /// Creates or updates a consumer of the stream `name`.
    async fn put_consumer(&self, name: &str, mut put: PutConsumer) -> Result<ConsumerInfo, Error> {
        if let Some(config) = &mut put.config {
            self.check_may_configure_consumer(config).await?;
            config.check_level(self.router.groups.levels.pledged())?;
            if !self.may_send_level_two() {
                // The leader may not know those settings, and none of them can be in use.
                settings::drop_named_defaults(config);
            }
        }

        // A caller who may only read may create a short-lived consumer, and change none.
        let is_for_reading = put.may_create && put.config.as_ref().is_some_and(is_short_lived);
        let right = if is_for_reading {
            Right::Read
        } else {
            Right::Write
        };
        put.may_update &= self.caller.may(Right::Write, name);
        let (stream, stored) = self.change(right, Target::Name(name), None, put).await?;
        self.consumer_info_after_change(&stream, stored).await
    }

    /// Pauses a consumer, or ends its pause. A repeat changes nothing, so this needs no producer.
    pub async fn pause_consumer(
        &self,
        request: PauseConsumerRequest,
    ) -> Result<PauseConsumerResponse, Error> {
        self.require_level_two("pausing a consumer")?;
        let name = request.consumer.clone().unwrap_or_default().stream;
        let (stream, stored) = self
            .change(Right::Write, Target::Name(&name), None, request)
            .await?;
        let info = self.consumer_info_after_change(&stream, stored).await?;
        Ok(PauseConsumerResponse { info: Some(info) })
    }

    /// The change has been made, so no failure from here on may say otherwise.
    async fn consumer_info_after_change(
        &self,
        stream: &Stream,
        stored: ConsumerPut,
    ) -> Result<ConsumerInfo, Error> {
        let consumer = ConsumerRef {
            stream: stream.name().to_owned(),
            name: stored.name,
            id: stored.id.0,
        };
        self.consumer_info(stream, consumer, false)
            .await
            .map_err(|error| Reason::OutcomeUnknown.because(error.message))
    }

    pub async fn get_consumer(
        &self,
        request: GetConsumerRequest,
    ) -> Result<GetConsumerResponse, Error> {
        let stale = request.stale;
        let consumer = &request.consumer.unwrap_or_default();
        let target = Target::Name(&consumer.stream);
        let work = |stream: Arc<Stream>| async move {
            self.consumer_info(&stream, consumer.clone(), stale).await
        };
        let info = self.on_stream(Right::Read, target, work).await?;
        Ok(GetConsumerResponse { info: Some(info) })
    }

    /// As [`Self::get_consumer`], without the cost of `num_pending`.
    pub async fn consumer_outline(&self, consumer: ConsumerRef) -> Result<ConsumerInfo, Error> {
        let state = ConsumerState {
            consumer: Some(consumer.clone()),
            count_from: Some(u64::MAX),
        };
        let (_, report) = self
            .ask(Target::Name(&consumer.stream), false, state)
            .await?;
        Ok(report.info)
    }

    /// The names of all consumers of `stream`.
    pub async fn consumer_names(&self, stream: &str) -> Result<Vec<String>, Error> {
        let mut names = Vec::new();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let query = ConsumerNames { after, limit: 0 };
            let (_, page) = self.ask(Target::Name(stream), false, query).await?;
            names.extend(page.names);
            next = page.next_after;
        }
        Ok(names)
    }

    /// A consumer's info, with its backlog. A long backlog that no reader has counted yet is
    /// counted in stretches, so that writes can go on, and for no longer than
    /// [`COUNT_TIME_MAX`].
    async fn consumer_info(
        &self,
        stream: &Stream,
        consumer: ConsumerRef,
        stale: bool,
    ) -> Result<ConsumerInfo, Error> {
        let stretch = |count_from| {
            let query = ConsumerState {
                consumer: Some(consumer.clone()),
                count_from,
            };
            Question::new(query).stale(stale)
        };
        let ConsumerReport {
            mut info,
            mut next_seq,
            last_seq,
        } = self.read(stream, &stretch(None)).await?;

        let started = Instant::now();
        while let Some(from) = next_seq
            && from <= last_seq
        {
            if started.elapsed() > COUNT_TIME_MAX {
                info.num_pending_is_partial = true;
                break;
            }
            let rest = self.read(stream, &stretch(Some(from.0))).await?;
            info.num_pending += rest.info.num_pending;
            next_seq = rest.next_seq;
        }
        Ok(info)
    }

    pub async fn list_consumers(
        &self,
        request: ListConsumersRequest,
    ) -> Result<ListConsumersResponse, Error> {
        let limit = match request.page_size {
            0 => PAGE_CONSUMERS_MAX,
            size => size.min(PAGE_CONSUMERS_MAX),
        };
        let target = Target::Name(&request.stream);
        let query = ConsumerNames {
            after: request.page_token,
            limit,
        };
        let (stream, page) = self.ask(target, request.stale, query).await?;

        let info_of = |name| {
            let consumer = ConsumerRef {
                name,
                ..ConsumerRef::default()
            };
            self.consumer_info(&stream, consumer, request.stale)
        };
        let mut consumers = Vec::new();
        for info in join_all(page.names.into_iter().map(info_of)).await {
            match info {
                Ok(info) => consumers.push(info),
                // The consumer has been deleted since its name was read.
                Err(error) if error.reason() == Reason::ConsumerNotFound => {}
                Err(error) => return Err(error),
            }
        }
        Ok(ListConsumersResponse {
            consumers,
            next_page_token: page.next_after.unwrap_or_default(),
        })
    }

    pub async fn delete_consumer(
        &self,
        request: DeleteConsumerRequest,
    ) -> Result<DeleteConsumerResponse, Error> {
        let mut consumer = request.consumer.unwrap_or_default();

        // A caller who may only read may delete an ephemeral consumer. The id makes sure that the
        // deletion hits the consumer that was looked at, and no later one of that name.
        let mut right = Right::Write;
        if !self.caller.may(Right::Write, &consumer.stream) {
            let info = self.consumer_outline(consumer.clone()).await?;
            if info.config.is_some_and(|config| config.ephemeral) && request.producer.is_none() {
                consumer.id = info.id;
                right = Right::Read;
            }
        }

        let target = Target::Name(&consumer.stream);
        let delete = DeleteConsumer {
            consumer: consumer.clone(),
        };
        self.change(right, target, request.producer, delete).await?;
        Ok(DeleteConsumerResponse {})
    }

    pub async fn watch_consumer_events(
        &self,
        request: WatchConsumerEventsRequest,
    ) -> Result<
        impl futures_util::Stream<Item = Result<WatchConsumerEventsResponse, Error>> + use<>,
        Error,
    > {
        let consumer = request.consumer.as_ref();
        let name = consumer.map_or("", |consumer| &consumer.stream);
        let (stream, _) = self.ask(Target::Name(name), false, Info::default()).await?;

        let watch = EventWatch {
            service: self.clone(),
            stream,
            request,
            has_responded: false,
        };
        Ok(stream::try_unfold(watch, |mut watch| async move {
            let page = watch.next().await?;
            Ok(Some((page, watch)))
        }))
    }
}

/// Whether a consumer with these settings is gone soon after its last reader.
fn is_short_lived(config: &ConsumerConfig) -> bool {
    config.ephemeral
        && config.pause_until_unix_nanos() == 0
        && config.inactive_threshold <= READERS_THRESHOLD_MAX.as_nanos() as i64
}

/// One watch on the events of a consumer.
struct EventWatch {
    service: Service,
    stream: Arc<Stream>,
    /// The query for the next page, which has the watch's position.
    request: WatchConsumerEventsRequest,
    has_responded: bool,
}

impl EventWatch {
    /// The first page comes at once, even if it is empty. Each later one waits for an event.
    async fn next(&mut self) -> Result<WatchConsumerEventsResponse, Error> {
        let wait = if self.has_responded {
            Duration::MAX
        } else {
            Duration::ZERO
        };
        loop {
            let question = Question::new(self.request.clone()).waiting(wait);
            let page = self.service.read(&self.stream, &question).await?.page;
            self.request.after = Some(page.after);

            if !self.has_responded || !page.events.is_empty() {
                self.has_responded = true;
                return Ok(page);
            }
        }
    }
}
