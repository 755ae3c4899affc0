//! Maps each call of `tally.v1` to the service.

use std::sync::Arc;

use futures_util::{Stream, StreamExt};
use tallystream_proto::v1::{
    backup_service_server::BackupService, cluster_service_server::ClusterService,
    consumer_service_server::ConsumerService, counter_service_server::CounterService,
    hold_service_server::HoldService, key_value_service_server::KeyValueService,
    link_service_server::LinkService, message_service_server::MessageService,
    stream_service_server::StreamService, token_service_server::TokenService, *,
};
use tonic::{Request, Streaming};

use super::{
    batches,
    calls::{Api, Reply, Responses, identify},
};
use crate::api::{calls::fetch_until_retired, capacity::overloaded};

/// A client's requests, which end where its stream fails.
fn until_failure<T>(requests: Streaming<T>) -> impl Stream<Item = T> {
    tokio_stream::StreamExt::map_while(requests, Result::ok)
}

/// Implements a gRPC service. The calls in brackets go straight to the service's method of the same
/// name.
macro_rules! implement {
    ($service:ident [$($method:ident($request:ty) -> $response:ty;)*] $($rest:tt)*) => {
        #[tonic::async_trait]
        impl $service for Api {
            $(async fn $method(&self, request: Request<$request>) -> Reply<$response> {
                self.call(request, |service, request| async move {
                    service.$method(request).await
                })
                .await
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
        close_period(ClosePeriodRequest) -> ClosePeriodResponse;
        redrive(RedriveRequest) -> RedriveResponse;
        forget_follower(ForgetFollowerRequest) -> ForgetFollowerResponse;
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
        let write = request.write.unwrap_or_default();
        let ack = service.publish_one(write, request.producer).await?;
        Ok(PublishResponse { ack: Some(ack) }.into())
    }

    type PublishBatchesStream = Responses<PublishBatchesResponse>;

    async fn publish_batches(
        &self,
        request: Request<Streaming<PublishBatchesRequest>>,
    ) -> Reply<Self::PublishBatchesStream> {
        let account = request.extensions().get().cloned().ok_or_else(overloaded)?;
        let (service, requests) = self.open(request).await?;
        let responses = batches::serve(Arc::clone(&self.node), service, account, requests);
        Ok(responses.boxed().into())
    }
}

implement! {
    CounterService [
        increment(IncrementRequest) -> IncrementResponse;
        increment_atomic(IncrementAtomicRequest) -> IncrementAtomicResponse;
        dry_run(DryRunRequest) -> DryRunResponse;
        get_counter(GetCounterRequest) -> GetCounterResponse;
        get_counter_at(GetCounterAtRequest) -> GetCounterResponse;
        list_counters(ListCountersRequest) -> ListCountersResponse;
        recount_counter(RecountCounterRequest) -> RecountCounterResponse;
        set_counter(SetCounterRequest) -> SetCounterResponse;
        import_counters(ImportCountersRequest) -> ImportCountersResponse;
        reset_counter(ResetCounterRequest) -> ResetCounterResponse;
        delete_counter(DeleteCounterRequest) -> DeleteCounterResponse;
    ]

    type SumCountersStream = Responses<SumCountersResponse>;

    async fn sum_counters(
        &self,
        request: Request<SumCountersRequest>,
    ) -> Reply<Self::SumCountersStream> {
        self.stream(request, |service, request| async move {
            service.sum_counters(request).await
        })
        .await
    }

    type WatchCountersStream = Responses<WatchCountersResponse>;

    async fn watch_counters(
        &self,
        request: Request<WatchCountersRequest>,
    ) -> Reply<Self::WatchCountersStream> {
        self.stream(request, |service, request| async move {
            service.watch_counters(request).await
        })
        .await
    }
}

implement! {
    HoldService [
        change_hold(ChangeHoldRequest) -> ChangeHoldResponse;
        change_holds(ChangeHoldsRequest) -> ChangeHoldsResponse;
        get_hold(GetHoldRequest) -> GetHoldResponse;
        list_holds(ListHoldsRequest) -> ListHoldsResponse;
    ]
}

implement! {
    ConsumerService [
        create_consumer(CreateConsumerRequest) -> CreateConsumerResponse;
        update_consumer(UpdateConsumerRequest) -> UpdateConsumerResponse;
        pause_consumer(PauseConsumerRequest) -> PauseConsumerResponse;
        get_consumer(GetConsumerRequest) -> GetConsumerResponse;
        list_consumers(ListConsumersRequest) -> ListConsumersResponse;
        delete_consumer(DeleteConsumerRequest) -> DeleteConsumerResponse;
        acknowledge(AcknowledgeRequest) -> AcknowledgeResponse;
    ]

    async fn fetch(&self, request: Request<FetchRequest>) -> Reply<FetchResponse> {
        let (service, request) = self.open(request).await?;
        let _permit = self.capacity.watch_permit()?;
        Ok(fetch_until_retired(&self.node, &service, request).await?.into())
    }

    type SubscribeStream = Responses<SubscribeResponse>;

    async fn subscribe(
        &self,
        request: Request<Streaming<SubscribeRequest>>,
    ) -> Reply<Self::SubscribeStream> {
        self.stream(request, |service, requests| async move {
            service.subscribe(until_failure(requests)).await
        })
        .await
    }

    type WatchConsumerEventsStream = Responses<WatchConsumerEventsResponse>;

    async fn watch_consumer_events(
        &self,
        request: Request<WatchConsumerEventsRequest>,
    ) -> Reply<Self::WatchConsumerEventsStream> {
        self.stream(request, |service, request| async move {
            service.watch_consumer_events(request).await
        })
        .await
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
        self.stream(request, |service, request| async move {
            service.watch_keys(request).await
        })
        .await
    }
}

implement! {
    LinkService [
        create_link(CreateLinkRequest) -> CreateLinkResponse;
        list_links(ListLinksRequest) -> ListLinksResponse;
        delete_link(DeleteLinkRequest) -> DeleteLinkResponse;
        declare_followers(DeclareFollowersRequest) -> DeclareFollowersResponse;
    ]

    type FollowStream = Responses<FollowResponse>;

    async fn follow(&self, request: Request<FollowRequest>) -> Reply<Self::FollowStream> {
        self.stream(request, |service, request| async move {
            service.follow(request).await
        })
        .await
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
            service.restore(until_failure(requests)).await
        })
        .await
    }
}
