//! Creating, inspecting, updating and deleting consumers, and following their events.

use std::{sync::Arc, time::Duration};

use futures_util::{future::join_all, stream};
use tallystream_core::stream::calls::{ConsumerReport, DeleteConsumer};
use tallystream_proto::{
    peer::{ConsumerNames, ConsumerState, Info, PutConsumer},
    v1::*,
};
use tokio::time::Instant;

use crate::{
    cluster::{Question, routing::catalog::Stream},
    service::{Service, Target},
};

const PAGE_CONSUMERS_MAX: u32 = 64;
/// The longest that a consumer can outlast a caller who may only read.
const READERS_THRESHOLD_MAX: Duration = Duration::from_secs(3600);
/// Well within the time that a client gives a call.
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
        Ok(CreateConsumerResponse {
            info: Some(self.put_consumer(&request.stream, put).await?),
        })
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
        Ok(UpdateConsumerResponse {
            info: Some(self.put_consumer(&request.stream, put).await?),
        })
    }

    async fn put_consumer(&self, name: &str, mut put: PutConsumer) -> Result<ConsumerInfo, Error> {
        // A reader may make an ephemeral consumer, and change none.
        let is_brief = |config: &ConsumerConfig| {
            config.ephemeral && config.inactive_threshold <= READERS_THRESHOLD_MAX.as_nanos() as i64
        };
        let is_for_reading = put.may_create && put.config.as_ref().is_some_and(is_brief);
        let pushes_to = put
            .config
            .as_ref()
            .and_then(|config| Some(&config.nats.as_ref()?.deliver_subject));
        if let Some(other) = pushes_to
            .filter(|to| !to.is_empty())
            .and_then(|to| self.catalog().covering(to).cloned())
        {
            self.caller.check(Right::Write, other.name())?;
        }
        put.may_update &= self.caller.may(Right::Write, name);
        let right = if is_for_reading {
            Right::Read
        } else {
            Right::Write
        };
        let (stream, made) = self.change(right, Target::Name(name), None, put).await?;
        let consumer = ConsumerRef {
            stream: name.to_owned(),
            name: made.name,
            id: made.id.0,
        };
        // The change has been made, so no failure from here on may say otherwise.
        self.consumer_info(&stream, consumer, false)
            .await
            .map_err(|error| Reason::OutcomeUnknown.because(error.message))
    }

    pub async fn get_consumer(
        &self,
        request: GetConsumerRequest,
    ) -> Result<GetConsumerResponse, Error> {
        let (consumer, stale) = (&request.consumer.unwrap_or_default(), request.stale);
        let work = |stream: Arc<Stream>| async move {
            self.consumer_info(&stream, consumer.clone(), stale).await
        };
        Ok(GetConsumerResponse {
            info: Some(
                self.on_stream(Right::Read, Target::Name(&consumer.stream), work)
                    .await?,
            ),
        })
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

    pub async fn consumer_names(&self, stream: &str) -> Result<Vec<String>, Error> {
        let (mut names, mut next) = (Vec::new(), Some(String::new()));
        while let Some(after) = next {
            let (_, page) = self
                .ask(
                    Target::Name(stream),
                    false,
                    ConsumerNames { after, limit: 0 },
                )
                .await?;
            names.extend(page.names);
            next = page.next_after;
        }
        Ok(names)
    }

    /// A long backlog that no reader has counted yet is counted in stretches, so that writes can go
    /// on.
    async fn consumer_info(
        &self,
        stream: &Stream,
        consumer: ConsumerRef,
        stale: bool,
    ) -> Result<ConsumerInfo, Error> {
        let stretch = |count_from| {
            Question::new(ConsumerState {
                consumer: Some(consumer.clone()),
                count_from,
            })
            .stale(stale)
        };
        let ConsumerReport {
            mut info,
            mut next_seq,
            last_seq,
        } = self.read(stream, &stretch(None)).await?;
        let started = Instant::now();
        while let Some(from) = next_seq.filter(|from| *from <= last_seq) {
            if started.elapsed() > COUNT_TIME_MAX {
                return Ok(ConsumerInfo {
                    num_pending_is_partial: true,
                    ..info
                });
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
        let limit = if request.page_size == 0 {
            PAGE_CONSUMERS_MAX
        } else {
            request.page_size.min(PAGE_CONSUMERS_MAX)
        };
        let page = ConsumerNames {
            after: request.page_token,
            limit,
        };
        let (stream, answer) = self
            .ask(Target::Name(&request.stream), request.stale, page)
            .await?;
        let info = |name| {
            self.consumer_info(
                &stream,
                ConsumerRef {
                    name,
                    ..ConsumerRef::default()
                },
                request.stale,
            )
        };
        let mut infos = join_all(answer.names.into_iter().map(info)).await;
        infos.retain(|info| {
            !info
                .as_ref()
                .is_err_and(|error| error.reason() == Reason::ConsumerNotFound)
        });
        let consumers = infos.into_iter().collect::<Result<_, _>>()?;
        Ok(ListConsumersResponse {
            consumers,
            next_page_token: answer.next_after.unwrap_or_default(),
        })
    }

    pub async fn delete_consumer(
        &self,
        request: DeleteConsumerRequest,
    ) -> Result<DeleteConsumerResponse, Error> {
        let (mut consumer, mut right) = (request.consumer.unwrap_or_default(), Right::Write);
        if !self.caller.may(right, &consumer.stream) {
            let info = self.consumer_outline(consumer.clone()).await?;
            if info.config.is_some_and(|config| config.ephemeral) && request.producer.is_none() {
                (consumer.id, right) = (info.id, Right::Read);
            }
        }
        let delete = DeleteConsumer {
            consumer: consumer.clone(),
        };
        self.change(
            right,
            Target::Name(&consumer.stream),
            request.producer,
            delete,
        )
        .await?;
        Ok(DeleteConsumerResponse {})
    }

    pub async fn watch_consumer_events(
        &self,
        request: WatchConsumerEventsRequest,
    ) -> Result<
        impl futures_util::Stream<Item = Result<WatchConsumerEventsResponse, Error>> + use<>,
        Error,
    > {
        let name = request
            .consumer
            .as_ref()
            .map_or("", |consumer| &consumer.stream);
        let (stream, _) = self.ask(Target::Name(name), false, Info::default()).await?;
        Ok(stream::try_unfold(
            (self.clone(), stream, request, Duration::ZERO),
            |(service, stream, mut request, wait)| async move {
                loop {
                    let page = service
                        .read(&stream, &Question::new(request.clone()).waiting(wait))
                        .await?
                        .page;
                    request.after = Some(page.after);
                    if wait.is_zero() || !page.events.is_empty() {
                        return Ok(Some((page, (service, stream, request, Duration::MAX))));
                    }
                }
            },
        ))
    }
}
