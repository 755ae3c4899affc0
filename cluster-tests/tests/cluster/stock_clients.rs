//! What gRPC libraries and tools do with their default settings: deadlines, compression, reflection
//! and sizes.

use futures_util::{StreamExt, TryStreamExt, stream};
use prost::Message;
use rustix::process::Signal;
use tallystream_proto::{
    REQUEST_BYTES_MAX,
    v1::{message_service_client::MessageServiceClient, *},
};
use tonic::{Code, codec::CompressionEncoding, codegen::http};
use tonic_health::pb::{HealthCheckRequest, health_client::HealthClient};
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest, server_reflection_response::MessageResponse,
};

use crate::{
    api::increment,
    harness::{Cluster, counter_stream, for_each},
};

/// Makes an increment over plain HTTP/2. tonic's channel has a timer of its own, which would hide
/// the server's answer.
async fn call_with_timeout(
    cluster: &Cluster,
    id: u64,
    message: &impl Message,
    timeout: &str,
) -> tonic::Status {
    let connection = tokio::net::TcpStream::connect(cluster.address(id))
        .await
        .unwrap();
    let (mut client, connection) = h2::client::handshake(connection).await.unwrap();
    tokio::spawn(connection);

    let url = format!(
        "http://{}/tally.v1.CounterService/Increment",
        cluster.address(id)
    );
    let request = http::Request::post(url)
        .header("content-type", "application/grpc")
        .header("grpc-timeout", timeout)
        .body(())
        .unwrap();
    let (response, mut body) = client.send_request(request, false).unwrap();

    // A gRPC frame is a flag for compression, the length of the message, and the message.
    let length = (message.encoded_len() as u32).to_be_bytes();
    let frame = [&[0], &length[..], &message.encode_to_vec()].concat();
    body.send_data(frame.into(), true).unwrap();
    tonic::Status::from_header_map(response.await.unwrap().headers()).unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_deadline_that_passes_at_the_server_is_exceeded_and_leaves_the_outcome_unknown() {
    let cluster = Cluster::start(3).await;
    let leader = cluster
        .client()
        .create_stream(counter_stream("C"))
        .await
        .unwrap()
        .leader;

    // With both followers frozen, no write can commit.
    for id in cluster.others(leader) {
        cluster.signal(id, Signal::STOP);
    }

    let request = IncrementRequest {
        subject: "c.x".into(),
        amount: "1".into(),
        ..Default::default()
    };
    for timeout in ["1n", "900u", "3m", "20m", "50m"] {
        let status = call_with_timeout(&cluster, leader, &request, timeout).await;
        assert_eq!(status.code(), Code::DeadlineExceeded, "{timeout}: {status}");
        assert_eq!(
            Error::from_status(&status).unwrap().reason(),
            Reason::OutcomeUnknown
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn compressed_requests_are_taken_within_the_same_bounds() {
    let cluster = Cluster::start(1).await;
    cluster.create_stream(counter_stream("C")).await;
    for encoding in [CompressionEncoding::Gzip, CompressionEncoding::Deflate] {
        let mut client = MessageServiceClient::new(cluster.channel(1)).send_compressed(encoding);
        let request = PublishRequest {
            write: Some(increment("c.x", "1")),
            producer: None,
        };
        client.publish(request).await.unwrap();

        let batches = (0..50).map(|id| PublishBatchesRequest {
            id,
            writes: vec![increment("c.x", "1"); 100],
            producer: None,
        });
        let responses = client
            .publish_batches(stream::iter(batches))
            .await
            .unwrap()
            .into_inner();
        assert_eq!(responses.try_collect::<Vec<_>>().await.unwrap().len(), 50);

        // This write is small once compressed, and too large once it is unpacked.
        let oversized = Write {
            body: vec![0; 2 * REQUEST_BYTES_MAX].into(),
            ..increment("c.x", "1")
        };
        let request = PublishRequest {
            write: Some(oversized),
            producer: None,
        };
        let status = client.publish(request).await.unwrap_err();
        assert_eq!(
            Error::from_status(&status).unwrap().reason(),
            Reason::MessageTooLarge
        );

        HealthClient::new(cluster.channel(1))
            .send_compressed(encoding)
            .check(HealthCheckRequest::default())
            .await
            .unwrap();
    }

    let value = cluster.client().counters().load("c.x").await.unwrap();
    assert_eq!(value, 10_002.into());
}

#[tokio::test(flavor = "multi_thread")]
async fn reflection_has_the_type_of_an_errors_details_and_all_that_it_imports() {
    let cluster = Cluster::start(1).await;
    let mut wanted = vec![MessageRequest::FileContainingSymbol(
        "google.rpc.ErrorInfo".into(),
    )];
    while let Some(request) = wanted.pop() {
        let asked = ServerReflectionRequest {
            host: String::new(),
            message_request: Some(request.clone()),
        };
        let mut responses = ServerReflectionClient::new(cluster.channel(1))
            .server_reflection_info(stream::iter([asked]))
            .await
            .unwrap()
            .into_inner();
        let response = responses
            .next()
            .await
            .unwrap()
            .map(|response| response.message_response);
        let Ok(Some(MessageResponse::FileDescriptorResponse(found))) = response else {
            panic!("{request:?}: {response:?}")
        };

        let file =
            prost_types::FileDescriptorProto::decode(&found.file_descriptor_proto[0][..]).unwrap();
        wanted.extend(
            file.dependency
                .into_iter()
                .map(MessageRequest::FileByFilename),
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_batch_of_long_values_gets_an_answer_that_fits_and_that_accounts_for_every_write() {
    let cluster = Cluster::start(1).await;
    let client = cluster.client();
    let start: tallystream_client::BigInt = "1".repeat(20_000).parse().unwrap();
    for name in ["A", "B"] {
        client.create_stream(counter_stream(name)).await.unwrap();
        client
            .counters()
            .add(&format!("{}.x", name.to_lowercase()), start.clone())
            .await
            .unwrap();
    }

    let writes = Vec::from_iter(
        ["a.x", "b.x"]
            .into_iter()
            .cycle()
            .take(400)
            .map(|subject| increment(subject, "1")),
    );
    let batch = PublishBatchesRequest {
        id: 1,
        writes,
        producer: None,
    };

    let mut grpc = MessageServiceClient::new(cluster.channel(1));
    let response = grpc
        .publish_batches(stream::iter([batch]))
        .await
        .unwrap()
        .into_inner()
        .next()
        .await
        .unwrap()
        .unwrap();

    let (acks, errors): (Vec<_>, Vec<_>) = response
        .results
        .into_iter()
        .map(WriteResult::into_result)
        .partition(Result::is_ok);
    assert!(acks.len() > 100);
    assert!(acks.len() + errors.len() == 400);
    assert!(
        errors
            .into_iter()
            .all(|error| error.unwrap_err().reason() == Reason::Overloaded)
    );

    let total = async || {
        client.counters().load("a.x").await.unwrap() + client.counters().load("b.x").await.unwrap()
    };
    assert_eq!(total().await, &start * 2 + acks.len());

    // The Rust client sends the rest again by itself.
    for_each(400, async |_| client.counters().add("a.x", 1).await).await;
    assert_eq!(total().await, &start * 2 + acks.len() + 400);
}
