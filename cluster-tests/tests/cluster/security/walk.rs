//! Walks every RPC in the descriptors and every HTTP route, with no token, with too weak a one, and with the right one.

use futures_util::stream;
use prost::{
    Message,
    bytes::{Buf, BufMut},
    encoding,
};
use prost_types::{FileDescriptorSet, field_descriptor_proto::Type};
use tallystream_client::{Right, consumer::ConsumerConfig, kv::BucketConfig};
use tallystream_proto::{AUTHORIZATION_KEY, PUBLIC_DESCRIPTORS, bearer};
use tonic::{
    Code, Request, Status,
    client::Grpc,
    codec::{Codec, DecodeBuf, Decoder, EncodeBuf, Encoder},
};

use crate::harness::{Cluster, Guard, counter_stream};

#[derive(Clone, Copy)]
enum Needs {
    AnyToken,
    /// It lists only what the caller may read.
    Listing,
    OnStream(Right),
    OnCluster,
}

fn needs(method: &str) -> Needs {
    let is_among = |names: &str| names.split_whitespace().any(|name| name == method);
    match method {
        "GetNode" => Needs::AnyToken,
        "ListStreams" | "ListBuckets" => Needs::Listing,
        _ if is_among(
            "GetStream ListSubjects DigestReplica GetMessage ListMessages GetCounter ListCounters WatchCounters \
             RecountCounter GetConsumer ListConsumers Fetch Subscribe Acknowledge WatchConsumerEvents GetBucket GetKey \
             BatchGetKeys GetKeyRange ListKeys GetKeyHistory WatchKeys Follow",
        ) =>
        {
            Needs::OnStream(Right::Read)
        }
        _ if is_among(
            "Publish PublishBatches OpenProducer Increment ResetCounter DeleteCounter PutKey DeleteKey CreateConsumer \
             UpdateConsumer DeleteConsumer PublishAtomic IncrementAtomic RenewKey WriteKeysAtomic DeleteKeyRange",
        ) =>
        {
            Needs::OnStream(Right::Write)
        }
        _ if is_among(
            "CreateStream UpdateStream PurgeStream DeleteStream StepDown DeleteMessage CreateBucket DeleteBucket Backup",
        ) =>
        {
            Needs::OnStream(Right::Admin)
        }
        _ if is_among(
            "AddNode RemoveNode UpgradeCluster CreateLink ListLinks DeleteLink CreateToken ListTokens RevokeToken Restore",
        ) =>
        {
            Needs::OnCluster
        }
        _ => panic!("nobody has said what right {method} needs"),
    }
}

/// A message of the type `name` that is about the stream C, its consumer C, or the bucket B.
fn sample(files: &FileDescriptorSet, name: &str) -> Vec<u8> {
    let mut messages = files.file.iter().flat_map(|file| &file.message_type);
    let (message, mut out) = (
        messages
            .find(|it| name == format!(".tally.v1.{}", it.name()))
            .unwrap(),
        Vec::new(),
    );
    for field in &message.field {
        let value = match (message.name(), field.name(), field.r#type()) {
            ("BucketRef", "name", _) => "B".into(),
            ("BucketRef", ..) => continue,
            (_, "stream" | "name", Type::String) => "C".into(),
            (_, "subject" | "last_by_subject", Type::String) => "c.x".into(),
            (_, "amount" | "incr" | "key" | "keys", Type::String) => "1".into(),
            (
                _,
                "config" | "bucket" | "consumer" | "write" | "writes" | "increments",
                Type::Message,
            ) => sample(files, field.type_name()),
            _ => continue,
        };
        encoding::bytes::encode(field.number() as u32, &value, &mut out);
    }
    out
}

#[derive(Clone, Copy)]
struct Raw;

impl Codec for Raw {
    type Encode = Vec<u8>;
    type Decode = Vec<u8>;
    type Encoder = Self;
    type Decoder = Self;

    fn encoder(&mut self) -> Self {
        Self
    }

    fn decoder(&mut self) -> Self {
        Self
    }
}

impl Encoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn encode(&mut self, item: Vec<u8>, out: &mut EncodeBuf<'_>) -> Result<(), Status> {
        out.put_slice(&item);
        Ok(())
    }
}

impl Decoder for Raw {
    type Item = Vec<u8>;
    type Error = Status;

    fn decode(&mut self, input: &mut DecodeBuf<'_>) -> Result<Option<Vec<u8>>, Status> {
        Ok(Some(input.copy_to_bytes(input.remaining()).into()))
    }
}

/// The first response, or the code of the failure. On the wire, every kind of call is a stream each way.
async fn call(
    cluster: &Cluster,
    path: &str,
    message: &[u8],
    token: Option<&str>,
) -> Result<Vec<u8>, Code> {
    let (mut grpc, mut request) = (
        Grpc::new(cluster.channel(1)),
        Request::new(stream::iter([message.to_vec()])),
    );
    if let Some(token) = token {
        request
            .metadata_mut()
            .insert(AUTHORIZATION_KEY, bearer(token).unwrap());
    }
    grpc.ready().await.unwrap();
    let first = async {
        grpc.streaming(request, path.parse().unwrap(), Raw)
            .await?
            .into_inner()
            .message()
            .await
    };
    let first = first
        .await
        .map_err(|status| status.code())?
        .unwrap_or_default();
    // A batch has a result for each write.
    if String::from_utf8_lossy(&first).contains("lacks the right") {
        Err(Code::PermissionDenied)
    } else {
        Ok(first)
    }
}

async fn set_up(cluster: &Cluster) {
    let client = cluster.client();
    if client.create_stream(counter_stream("C")).await.is_err() {
        client.delete_stream("C").await.unwrap();
        client.create_stream(counter_stream("C")).await.unwrap();
    }
    client
        .create_consumer(
            "C",
            ConsumerConfig {
                name: "C".into(),
                ..Default::default()
            },
        )
        .await
        .unwrap();
    client
        .create_bucket(BucketConfig::named("B"))
        .await
        .unwrap();
}

/// One with no right to C and KV_B, and then one with each right. All are admins of something else.
async fn tokens(cluster: &Cluster) -> Vec<String> {
    let mut tokens = vec![cluster.token("outsider", [Right::Admin.on("OTHER*")]).await];
    for right in [Right::Read, Right::Write, Right::Admin] {
        tokens.push(
            cluster
                .token(
                    &right.name(),
                    [right.on("C"), right.on("KV_*"), Right::Admin.on("OTHER*")],
                )
                .await,
        );
    }
    tokens
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rpc_refuses_a_caller_without_the_right() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    let (files, mut tokens, mut walked) = (
        FileDescriptorSet::decode(PUBLIC_DESCRIPTORS).unwrap(),
        tokens(&cluster).await,
        0,
    );
    tokens.push(cluster.token("operator", [Right::Admin.on("*")]).await);
    for service in files.file.iter().flat_map(|file| &file.service) {
        for method in &service.method {
            set_up(&cluster).await;
            let (path, request) = (
                format!("/tally.v1.{}/{}", service.name(), method.name()),
                sample(&files, method.input_type()),
            );
            let with = async |token| call(&cluster, &path, &request, token).await;
            for token in [None, Some("tally_guess")] {
                assert_eq!(with(token).await, Err(Code::Unauthenticated), "{path}");
            }
            let least = match needs(method.name()) {
                Needs::AnyToken => 0,
                Needs::Listing => {
                    assert_eq!(with(Some(&tokens[0])).await, Ok(Vec::new()), "{path}");
                    assert_ne!(
                        with(Some(&tokens[1])).await.unwrap(),
                        Vec::<u8>::new(),
                        "{path}"
                    );
                    0
                }
                Needs::OnStream(right) => right as usize,
                Needs::OnCluster => 4,
            };
            for weak in &tokens[..least] {
                assert_eq!(
                    with(Some(weak)).await,
                    Err(Code::PermissionDenied),
                    "{path}"
                );
            }
            let allowed = with(Some(&tokens[least])).await;
            assert!(
                !matches!(
                    allowed,
                    Err(Code::PermissionDenied | Code::Unauthenticated | Code::Unimplemented)
                ),
                "{path}"
            );
            walked += 1;
        }
    }
    assert!(walked > 50);
    for peer_call in [
        "PeerService/Exchange",
        "NodeService/Hello",
        "RelayService/Relay",
    ] {
        let path = format!("/tally.peer.v1.{peer_call}");
        assert_eq!(
            call(&cluster, &path, b"", Some(&tokens[4])).await,
            Err(Code::Unimplemented)
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_with_data_refuses_a_caller_without_the_right() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    set_up(&cluster).await;
    let (tokens, monitor) = (
        tokens(&cluster).await,
        cluster.token("monitor", [Right::Read.on("*")]).await,
    );
    for path in tallystream::api::http::paths() {
        let stream = if path.ends_with("keys") { "KV_B" } else { "C" };
        let get = async |token| {
            cluster
                .http_get(1, &format!("{path}?stream={stream}"), token)
                .await
                .unwrap()
        };
        let mut statuses = Vec::new();
        for token in [
            None,
            Some("tally_guess"),
            Some(&*tokens[0]),
            Some(&tokens[1]),
            Some(&monitor),
        ] {
            statuses.push(get(token).await[9..12].parse::<u16>().unwrap());
        }
        let expected = match path {
            "/healthz" | "/readyz" | "/" | "/app.js" | "/elements.js" | "/style.css"
            | "/icon.svg" => [200; 5],
            "/dashboard/cluster" => [401, 401, 200, 200, 200],
            "/metrics" => [401, 401, 403, 403, 200],
            _ => [401, 401, 403, 200, 200],
        };
        assert_eq!(statuses, expected, "{path}");
        assert!(!get(Some(&tokens[0])).await.contains("c.>"), "{path}");
    }
}
