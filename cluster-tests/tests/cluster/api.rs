//! The gRPC API as a client in any language meets it.

use futures_util::{StreamExt, TryStreamExt, stream};
use tallystream_proto::v1::{
    counter_service_client::CounterServiceClient, message_service_client::MessageServiceClient, *,
};
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};
use tonic_types::StatusExt;

use crate::harness::{Cluster, counter_stream, wait_until};

/// A write that adds `amount` to a counter. The amount is sent as it is, valid or not.
pub fn increment(subject: &str, amount: &str) -> Write {
    Write {
        subject: subject.into(),
        incr: amount.into(),
        ..Write::default()
    }
}

/// Sends all batches to the node `id` without waiting. Returns the results in the writes' order.
pub async fn pipeline(
    cluster: &Cluster,
    id: u64,
    batches: Vec<Vec<Write>>,
) -> Vec<Result<Ack, Error>> {
    let requests = (0..)
        .zip(batches)
        .map(|(id, writes)| PublishBatchesRequest {
            id,
            writes,
            producer: None,
        });
    let mut client =
        MessageServiceClient::new(cluster.channel(id)).max_decoding_message_size(usize::MAX);
    let call = client
        .publish_batches(stream::iter(requests))
        .await
        .unwrap();
    let mut responses: Vec<_> = call.into_inner().try_collect().await.unwrap();

    responses.sort_by_key(|response| response.id);
    responses
        .into_iter()
        .flat_map(|response| response.results)
        .map(WriteResult::into_result)
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_refusal_has_a_status_code_and_details_for_machines() {
    let cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    let mut client = CounterServiceClient::new(cluster.channel(1));

    for (subject, amount, code, reason, err_code) in [
        (
            "c.x",
            "1.5",
            Code::InvalidArgument,
            "INCREMENT_INVALID",
            Some("10171"),
        ),
        (
            "c.x",
            "",
            Code::InvalidArgument,
            "INCREMENT_MISSING",
            Some("10169"),
        ),
        (
            "c..x",
            "1",
            Code::InvalidArgument,
            "BAD_REQUEST",
            Some("10003"),
        ),
        (
            "elsewhere",
            "1",
            Code::NotFound,
            "NO_STREAM_FOR_SUBJECT",
            None,
        ),
    ] {
        let request = IncrementRequest {
            subject: subject.into(),
            amount: amount.into(),
            ..Default::default()
        };
        let status = client.increment(request).await.unwrap_err();
        let info = status.get_details_error_info().unwrap();
        assert_eq!(status.code(), code);
        assert_eq!(info.reason, reason);
        assert_eq!(info.domain, "tallystream");
        assert_eq!(info.metadata.get("err_code").map(String::as_str), err_code);
        assert_eq!(info.metadata["outcome"], "not_applied");
    }

    assert_eq!(cluster.message_count("C").await, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn pipelined_writes_keep_their_order_through_any_node() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("A")).await;
    let unreplicated = StreamConfig {
        num_replicas: 1,
        ..counter_stream("B")
    };
    cluster.create_stream(unreplicated).await;

    for id in cluster.ids() {
        let in_a = format!("a.{id}");
        let in_b = format!("b.{id}");
        let batch = vec![
            increment(&in_a, "1"),
            increment("nowhere", "1"),
            increment(&in_b, "-1"),
            increment(&in_a, "x"),
        ];
        let results = pipeline(&cluster, id, vec![batch; 100]).await;

        let results: Vec<_> = results
            .into_iter()
            .map(|result| {
                result
                    .map(|ack| (ack.stream, ack.val))
                    .map_err(|error| error.reason())
            })
            .collect();
        let expected = (1..=100).flat_map(|nth: i32| {
            [
                Ok(("A".into(), nth.to_string())),
                Err(Reason::NoStreamForSubject),
                Ok(("B".into(), (-nth).to_string())),
                Err(Reason::IncrementInvalid),
            ]
        });
        assert_eq!(results, expected.collect::<Vec<_>>());
    }

    let oversized = pipeline(&cluster, 1, vec![vec![increment("a.x", "1"); 1025]]).await;
    assert_eq!(oversized.len(), 1025);
    assert!(oversized.iter().all(Result::is_err));
}

#[tokio::test(flavor = "multi_thread")]
async fn an_answer_over_four_mebibytes_passes_between_nodes() {
    let cluster = Cluster::start(3).await;
    cluster.create_stream(counter_stream("C")).await;
    let long_value = "9".repeat(20_000);
    let follower = cluster.others(cluster.leader("C").await)[0];
    let mut wire = cluster.wire(follower).await;
    let headers = [("Nats-Incr", long_value.as_str()), ("Nats-Msg-Id", "same")];
    wire.request("c.x", &headers, "").await;

    // Each repeat is answered with the long value. The NATS port gathers the repeats into one
    // batch, whose acks need not fit in one response to a client.
    let mut inbox = wire.inbox().await;
    let repeat = format!(
        "HPUB c.x {} 45 45\r\nNATS/1.0\r\nNats-Incr: 1\r\nNats-Msg-Id: same\r\n\r\n\r\n",
        inbox.subject
    );
    wire.send(repeat.repeat(300)).await;
    for ack in inbox.take(300).await {
        assert_eq!(ack.json()["val"], long_value);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn reflection_lists_the_public_services_only() {
    let cluster = Cluster::start(1).await;

    // The two versions of the reflection API have the same shape but different types.
    macro_rules! services {
        ($version:ident) => {{
            use tonic_reflection::pb::$version::{
                ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
                server_reflection_request::MessageRequest,
                server_reflection_response::MessageResponse,
            };
            let request = ServerReflectionRequest {
                host: String::new(),
                message_request: Some(MessageRequest::ListServices(String::new())),
            };
            let responses = ServerReflectionClient::new(cluster.channel(1))
                .server_reflection_info(stream::iter([request]))
                .await;
            let response = responses
                .unwrap()
                .into_inner()
                .next()
                .await
                .unwrap()
                .unwrap();
            let Some(MessageResponse::ListServicesResponse(list)) = response.message_response
            else {
                panic!("{response:?}")
            };
            let names = list.service.into_iter().map(|service| service.name);
            names
                .filter(|name| !name.starts_with("grpc.reflection"))
                .collect::<std::collections::BTreeSet<_>>()
        }};
    }

    let public = [
        "Backup", "Cluster", "Consumer", "Counter", "Hold", "KeyValue", "Link", "Message",
        "Stream", "Token",
    ]
    .map(|name| format!("tally.v1.{name}Service"));
    let expected = public
        .into_iter()
        .chain(["grpc.health.v1.Health".to_owned()])
        .collect();

    assert_eq!(services!(v1), expected);
    assert_eq!(services!(v1alpha), expected);
}

#[tokio::test(flavor = "multi_thread")]
async fn health_follows_the_quorum() {
    let mut cluster = Cluster::start(3).await;
    let mut health = HealthClient::new(cluster.channel(1));
    let mut until = async |service: &str, wanted| {
        let request = HealthCheckRequest {
            service: service.into(),
        };
        let has_changed = async || {
            let response = health.check(request.clone()).await.unwrap();
            response.into_inner().status() == wanted
        };
        wait_until("health changes", has_changed).await;
    };

    until("", ServingStatus::Serving).await;

    cluster.kill(2);
    cluster.kill(3);
    until("tally.v1.CounterService", ServingStatus::NotServing).await;
}
