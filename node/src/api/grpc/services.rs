//! Maps each call of `tally.v1` to the service.

use std::{sync::Arc, time::Duration};

use axum::http::HeaderMap;
use futures_util::{Stream, StreamExt, stream::BoxStream};
use tallystream_proto::{
    LEADER_WAIT_KEY,
    v1::{
        backup_service_server::BackupService, cluster_service_server::ClusterService,
        consumer_service_server::ConsumerService, counter_service_server::CounterService,
        key_value_service_server::KeyValueService, link_service_server::LinkService,
        message_service_server::MessageService, stream_service_server::StreamService,
        token_service_server::TokenService, *,
    },
};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tonic::{Request, Response, Status, Streaming};

use super::{admission, batches};
use crate::{
    api::bearer_token,
    service::{Node, Service, rights::Caller},
};

const LEADER_WAIT_DEFAULT: Duration = Duration::from_secs(3);
const LEADER_WAIT_MAX: Duration = Duration::from_secs(60);
/// Watches, subscriptions, fetches and feeds on one node. Each holds a page or two at most.
const WATCHES_MAX: usize = 4096;

type Reply<T> = Result<Response<T>, Status>;
type Responses<T> = BoxStream<'static, Result<T, Status>>;

fn stopping() -> Error {
    Reason::Unavailable.because("the node is stopping")
}

fn patience(headers: &HeaderMap) -> Result<Duration, Error> {
    let Some(value) = headers.get(LEADER_WAIT_KEY) else {
        return Ok(LEADER_WAIT_DEFAULT);
    };
    let millis = value.to_str().ok().and_then(|text| text.parse().ok());
    let malformed =
        || Reason::BadRequest.because(format!("{LEADER_WAIT_KEY} must be a whole number"));
    Ok(Duration::from_millis(millis.ok_or_else(malformed)?).min(LEADER_WAIT_MAX))
}

pub async fn identify(node: &Node, headers: &HeaderMap) -> Result<Caller, Error> {
    node.identify(bearer_token(headers), patience(headers)?)
        .await
}

pub struct Api {
    node: Arc<Node>,
    watches: Arc<Semaphore>,
}

impl Api {
    pub fn new(node: Arc<Node>) -> Self {
        Self {
            node,
            watches: Arc::new(Semaphore::new(WATCHES_MAX)),
        }
    }

    async fn open<T>(&self, request: Request<T>) -> Result<(Service, T), Error> {
        let (metadata, _, request) = request.into_parts();
        Ok((
            self.node
                .service(
                    bearer_token(metadata.as_ref()),
                    patience(metadata.as_ref())?,
                )
                .await?,
            request,
        ))
    }

    fn seat(&self) -> Result<OwnedSemaphorePermit, Error> {
        let full = |_| {
            Reason::Overloaded.because(format!(
                "this node has {WATCHES_MAX} watches and readers already"
            ))
        };
        Arc::clone(&self.watches).try_acquire_owned().map_err(full)
    }

    /// Serves a stream of responses until it ends or the node stops.
    async fn stream<T, R, S, F>(
        &self,
        request: Request<T>,
        method: impl FnOnce(Service, T) -> F,
    ) -> Reply<Responses<R>>
    where
        R: Send + 'static,
        S: Stream<Item = Result<R, Error>> + Send + 'static,
        F: Future<Output = Result<S, Error>>,
    {
        let (service, request) = self.open(request).await?;
        let (seat, node) = (self.seat()?, Arc::clone(&self.node));
        let responses = method(service, request).await?.take_until(async move {
            node.retired().await;
            drop(seat);
        });
        let node = Arc::clone(&self.node);
        let end = futures_util::stream::iter(
            std::iter::once_with(move || node.is_retired().then(stopping)).flatten(),
        );
        Ok(responses
            .chain(end.map(Err))
            .map(|response| response.map_err(Status::from))
            .boxed()
            .into())
    }

    async fn call<T, R, F>(
        &self,
        request: Request<T>,
        method: impl FnOnce(Service, T) -> F,
    ) -> Reply<R>
    where
        F: Future<Output = Result<R, Error>>,
    {
        let (service, request) = self.open(request).await?;
        Ok(method(service, request).await?.into())
    }
}

/// Implements a gRPC service. The calls in brackets go straight to the service's method of the same
/// name.
macro_rules! implement {
    ($service:ident [$($method:ident($request:ty) -> $response:ty;)*] $($rest:tt)*) => {
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(&self, request: Request<$request>) -> Reply<$response> {
                self.call(request, |service, request| async move { service.$method(request).await }).await
            })*
            $($rest)*
        }
    };
}

implement! {
    StreamService [
        create_stream(CreateStreamRequest) -> CreateStreamResponse;
        get_stream(GetStreamRequest) -> GetStreamResponse;
        list_streams(ListStreamsRequest) -> ListStreamsResponse;
        update_stream(UpdateStreamRequest) -> UpdateStreamResponse;
        purge_stream(PurgeStreamRequest) -> PurgeStreamResponse;
        delete_stream(DeleteStreamRequest) -> DeleteStreamResponse;
        list_subjects(ListSubjectsRequest) -> ListSubjectsResponse;
        digest_replica(DigestReplicaRequest) -> DigestReplicaResponse;
        step_down(StepDownRequest) -> StepDownResponse;
    ]
}

implement! {
    MessageService [
        publish_atomic(PublishAtomicRequest) -> PublishAtomicResponse;
        open_producer(OpenProducerRequest) -> OpenProducerResponse;
        get_message(GetMessageRequest) -> GetMessageResponse;
        list_messages(ListMessagesRequest) -> ListMessagesResponse;
        delete_message(DeleteMessageRequest) -> DeleteMessageResponse;
    ]

    async fn publish(&self, request: Request<PublishRequest>) -> Reply<PublishResponse> {
        let (service, request) = self.open(request).await?;
        let ack = service.publish_one(request.write.unwrap_or_default(), request.producer).await?;
        Ok(PublishResponse { ack: Some(ack) }.into())
    }

    type PublishBatchesStream = Responses<PublishBatchesResponse>;

    async fn publish_batches(
        &self,
        request: Request<Streaming<PublishBatchesRequest>>,
    ) -> Reply<Self::PublishBatchesStream> {
        let share = request.extensions().get().cloned().ok_or_else(admission::overloaded)?;
        let (service, requests) = self.open(request).await?;
        Ok(batches::serve(Arc::clone(&self.node), service, share, requests).boxed().into())
    }
}

implement! {
    CounterService [
        increment(IncrementRequest) -> IncrementResponse;
        increment_atomic(IncrementAtomicRequest) -> IncrementAtomicResponse;
        get_counter(GetCounterRequest) -> GetCounterResponse;
        list_counters(ListCountersRequest) -> ListCountersResponse;
        recount_counter(RecountCounterRequest) -> RecountCounterResponse;
        reset_counter(ResetCounterRequest) -> ResetCounterResponse;
        delete_counter(DeleteCounterRequest) -> DeleteCounterResponse;
    ]

    type WatchCountersStream = Responses<WatchCountersResponse>;

    async fn watch_counters(&self, request: Request<WatchCountersRequest>) -> Reply<Self::WatchCountersStream> {
        self.stream(request, |service, request| async move { service.watch_counters(request).await }).await
    }
}

implement! {
    ConsumerService [
        create_consumer(CreateConsumerRequest) -> CreateConsumerResponse;
        update_consumer(UpdateConsumerRequest) -> UpdateConsumerResponse;
        get_consumer(GetConsumerRequest) -> GetConsumerResponse;
        list_consumers(ListConsumersRequest) -> ListConsumersResponse;
        delete_consumer(DeleteConsumerRequest) -> DeleteConsumerResponse;
        acknowledge(AcknowledgeRequest) -> AcknowledgeResponse;
    ]

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchResponse> {
        let (service, request) = self.open(request).await?;
        let _seat = self.seat()?;
        tokio::select! {
            fetched = service.fetch(request) => Ok(fetched?.into()),
            () = self.node.retired() => Err(Reason::OutcomeUnknown.because(stopping().message).into()),
        }
    }

    type SubscribeStream = Responses<SubscribeResponse>;

    async fn subscribe(&self, request: Request<Streaming<SubscribeRequest>>) -> Reply<Self::SubscribeStream> {
        self.stream(request, |service, requests| async move {
            service.subscribe(tokio_stream::StreamExt::map_while(requests, Result::ok)).await
        })
        .await
    }

    type WatchConsumerEventsStream = Responses<WatchConsumerEventsResponse>;

    async fn watch_consumer_events(
        &self,
        request: Request<WatchConsumerEventsRequest>,
    ) -> Reply<Self::WatchConsumerEventsStream> {
        self.stream(request, |service, request| async move { service.watch_consumer_events(request).await }).await
    }
}

implement! {
    KeyValueService [
        create_bucket(CreateBucketRequest) -> CreateBucketResponse;
        get_bucket(GetBucketRequest) -> GetBucketResponse;
        list_buckets(ListBucketsRequest) -> ListBucketsResponse;
        delete_bucket(DeleteBucketRequest) -> DeleteBucketResponse;
        put_key(PutKeyRequest) -> PutKeyResponse;
        delete_key(DeleteKeyRequest) -> DeleteKeyResponse;
        renew_key(RenewKeyRequest) -> RenewKeyResponse;
        write_keys_atomic(WriteKeysAtomicRequest) -> WriteKeysAtomicResponse;
        delete_key_range(DeleteKeyRangeRequest) -> DeleteKeyRangeResponse;
        get_key_range(GetKeyRangeRequest) -> GetKeyRangeResponse;
        get_key(GetKeyRequest) -> GetKeyResponse;
        batch_get_keys(BatchGetKeysRequest) -> BatchGetKeysResponse;
        list_keys(ListKeysRequest) -> ListKeysResponse;
        get_key_history(GetKeyHistoryRequest) -> GetKeyHistoryResponse;
    ]

    type WatchKeysStream = Responses<WatchKeysResponse>;

    async fn watch_keys(&self, request: Request<WatchKeysRequest>) -> Reply<Self::WatchKeysStream> {
        self.stream(request, |service, request| async move { service.watch_keys(request).await }).await
    }
}

implement! {
    LinkService [
        create_link(CreateLinkRequest) -> CreateLinkResponse;
        list_links(ListLinksRequest) -> ListLinksResponse;
        delete_link(DeleteLinkRequest) -> DeleteLinkResponse;
    ]

    type FollowStream = Responses<FollowResponse>;

    async fn follow(&self, request: Request<FollowRequest>) -> Reply<Self::FollowStream> {
        self.stream(request, |service, request| async move { service.follow(request).await }).await
    }
}

implement! {
    ClusterService [
        add_node(AddNodeRequest) -> AddNodeResponse;
        remove_node(RemoveNodeRequest) -> RemoveNodeResponse;
        upgrade_cluster(UpgradeClusterRequest) -> UpgradeClusterResponse;
    ]

    async fn get_node(&self, request: Request<GetNodeRequest>) -> Reply<GetNodeResponse> {
        if request.get_ref().current {
            let (service, _) = self.open(request).await?;
            service.refresh().await?;
        } else {
            identify(&self.node, request.metadata().as_ref()).await?;
        }
        Ok(self.node.describe().into())
    }
}

implement! {
    TokenService [
        create_token(CreateTokenRequest) -> CreateTokenResponse;
        list_tokens(ListTokensRequest) -> ListTokensResponse;
        revoke_token(RevokeTokenRequest) -> RevokeTokenResponse;
    ]
}

#[tonic::async_trait]
impl BackupService for Api {
    type BackupStream = Responses<BackupResponse>;

    async fn backup(&self, request: Request<BackupRequest>) -> Reply<Self::BackupStream> {
        self.stream(request, |service, request| async move {
            service.backup(request).await
        })
        .await
    }

    async fn restore(&self, request: Request<Streaming<RestoreRequest>>) -> Reply<RestoreResponse> {
        self.call(request, |service, requests| async move {
            service
                .restore(tokio_stream::StreamExt::map_while(requests, Result::ok))
                .await
        })
        .await
    }
}
