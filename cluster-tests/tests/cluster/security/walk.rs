//! Walks every RPC in the descriptors and every HTTP route, with no token, with too weak a one, and
//! with the right one.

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

/// What a caller needs for an RPC.
#[derive(Clone, Copy)]
enum Needs {
    AnyToken,
    /// Any token will do, but the RPC lists only what the caller may read.
    Listing,
    OnStream(Right),
    OnCluster,
}

/// The RPCs that need the right to read a stream.
const READ_METHODS: &str = "GetStream ListSubjects DigestReplica GetMessage ListMessages \
    GetCounter ListCounters WatchCounters RecountCounter GetConsumer ListConsumers Fetch \
    Subscribe Acknowledge WatchConsumerEvents GetBucket GetKey BatchGetKeys GetKeyRange ListKeys \
    GetKeyHistory WatchKeys Follow DryRun GetHold ListHolds GetCounterAt SumCounters \
    DeclareFollowers";
/// The RPCs that need the right to write to a stream.
const WRITE_METHODS: &str = "Publish PublishBatches OpenProducer Increment ResetCounter \
    DeleteCounter PutKey DeleteKey CreateConsumer UpdateConsumer DeleteConsumer PublishAtomic \
    IncrementAtomic RenewKey WriteKeysAtomic DeleteKeyRange ChangeHold ChangeHolds SetCounter \
    ImportCounters PauseConsumer";
/// The RPCs that need the right to administer a stream.
const ADMIN_METHODS: &str = "CreateStream UpdateStream PurgeStream DeleteStream StepDown \
    DeleteMessage CreateBucket DeleteBucket Backup ClosePeriod Redrive ForgetFollower";
/// The RPCs that need the right to administer every stream.
const CLUSTER_METHODS: &str = "AddNode RemoveNode UpgradeCluster CreateLink ListLinks DeleteLink \
    CreateToken ListTokens RevokeToken Restore";

fn needs(method: &str) -> Needs {
    let is_among = |names: &str| names.split_whitespace().any(|name| name == method);
    match method {
        "GetNode" => Needs::AnyToken,
        "ListStreams" | "ListBuckets" => Needs::Listing,
        _ if is_among(READ_METHODS) => Needs::OnStream(Right::Read),
        _ if is_among(WRITE_METHODS) => Needs::OnStream(Right::Write),
        _ if is_among(ADMIN_METHODS) => Needs::OnStream(Right::Admin),
        _ if is_among(CLUSTER_METHODS) => Needs::OnCluster,
        _ => panic!("nobody has said what right {method} needs"),
    }
}

/// A message of the type `name` that is about the stream C, its consumer C, or the bucket B.
fn sample(files: &FileDescriptorSet, name: &str) -> Vec<u8> {
    let mut messages = files.file.iter().flat_map(|file| &file.message_type);
    let message = messages
        .find(|message| name == format!(".tally.v1.{}", message.name()))
        .unwrap();
    let mut out = Vec::new();
    for field in &message.field {
        let value = match (message.name(), field.name(), field.r#type()) {
            ("BucketRef", "name", _) => "B".into(),
            ("BucketRef", ..) => continue,
            (_, "stream" | "name" | "link", Type::String) => "C".into(),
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

/// A codec that passes the bytes of a message through, so that one client can make any call.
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

/// The first response, or the code of the failure. On the wire, every kind of call is a stream each
/// way.
async fn call(
    cluster: &Cluster,
    path: &str,
    message: &[u8],
    token: Option<&str>,
) -> Result<Vec<u8>, Code> {
    let mut grpc = Grpc::new(cluster.channel(1));
    let mut request = Request::new(stream::iter([message.to_vec()]));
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

    // A batch is refused inside its response, which has a result for each write.
    if String::from_utf8_lossy(&first).contains("lacks the right") {
        Err(Code::PermissionDenied)
    } else {
        Ok(first)
    }
}

/// Makes sure that the stream C, its consumer C and the bucket B exist, whatever the last call did.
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

/// Tokens in order of strength: one with no right to C and KV_B, and then one with each right. All
/// are admins of something else.
async fn tokens(cluster: &Cluster) -> Vec<String> {
    let mut tokens = vec![cluster.token("outsider", [Right::Admin.on("OTHER*")]).await];
    for right in [Right::Read, Right::Write, Right::Admin] {
        let grants = [right.on("C"), right.on("KV_*"), Right::Admin.on("OTHER*")];
        tokens.push(cluster.token(&right.name(), grants).await);
    }

    tokens
}

#[tokio::test(flavor = "multi_thread")]
async fn every_rpc_refuses_a_caller_without_the_right() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    let files = FileDescriptorSet::decode(PUBLIC_DESCRIPTORS).unwrap();
    let mut tokens = tokens(&cluster).await;
    let mut walked = 0;
    tokens.push(cluster.token("operator", [Right::Admin.on("*")]).await);

    for service in files.file.iter().flat_map(|file| &file.service) {
        for method in &service.method {
            set_up(&cluster).await;
            let path = format!("/tally.v1.{}/{}", service.name(), method.name());
            let request = sample(&files, method.input_type());
            let call_with = async |token| call(&cluster, &path, &request, token).await;
            for token in [None, Some("tally_guess")] {
                assert_eq!(call_with(token).await, Err(Code::Unauthenticated), "{path}");
            }

            // This is the index in `tokens` of the weakest one that may make the call.
            let weakest_allowed = match needs(method.name()) {
                Needs::AnyToken => 0,
                Needs::Listing => {
                    assert_eq!(call_with(Some(&tokens[0])).await, Ok(Vec::new()), "{path}");
                    assert_ne!(
                        call_with(Some(&tokens[1])).await.unwrap(),
                        Vec::<u8>::new(),
                        "{path}"
                    );
                    0
                }
                Needs::OnStream(right) => right as usize,
                Needs::OnCluster => 4,
            };
            for weak in &tokens[..weakest_allowed] {
                assert_eq!(
                    call_with(Some(weak)).await,
                    Err(Code::PermissionDenied),
                    "{path}"
                );
            }
            let allowed = call_with(Some(&tokens[weakest_allowed])).await;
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

    // The calls between peers are not served on the clients' port.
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
    let tokens = tokens(&cluster).await;
    let monitor = cluster.token("monitor", [Right::Read.on("*")]).await;
    for path in tallystream::api::http::paths() {
        let stream = if path.ends_with("keys") { "KV_B" } else { "C" };
        let get = async |token| {
            cluster
                .http_get(1, &format!("{path}?stream={stream}&by=day"), token)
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
            let response = get(token).await;
            statuses.push(response[9..12].parse::<u16>().unwrap());
        }
        let expected = match path {
            "/healthz" | "/readyz" | "/" | "/style.css" | "/icon.svg" => [200; 5],
            _ if path.ends_with(".js") => [200; 5],
            // The stream has no windows, which only those who may read it are told.
            "/dashboard/totals" => [401, 401, 403, 400, 400],
            "/dashboard/cluster" => [401, 401, 200, 200, 200],
            "/metrics" | "/dashboard/nodes" => [401, 401, 403, 403, 200],
            _ => [401, 401, 403, 200, 200],
        };
        assert_eq!(statuses, expected, "{path}");
        assert!(!get(Some(&tokens[0])).await.contains("c.>"), "{path}");
    }
}

/// The right that an operation of the HTTP API needs, and a body with which it gets that far.
fn needs_over_http(operation: &str) -> (Right, &'static str) {
    match operation {
        "get_counter" | "list_counters" | "sum_counters" | "watch_counters" | "get_hold"
        | "list_holds" | "get_key" | "list_keys" | "watch_keys" | "get_stream" | "get_bucket"
        | "get_consumer" | "fetch" => (Right::Read, ""),
        "acknowledge" => (Right::Read, r#"{"acks": []}"#),
        "increment" | "reset_counter" | "delete_counter" | "settle_hold" | "release_hold"
        | "put_key" | "delete_key" | "publish" => (Right::Write, ""),
        "set_counter" => (Right::Write, r#"{"value": 1}"#),
        "increment_batch" => (Right::Write, r#"{"increments": [{"subject": "c.x"}]}"#),
        "add_hold" => (
            Right::Write,
            r#"{"id": "h", "ttl": "1s", "increments": [{"subject": "c.y"}]}"#,
        ),
        "extend_hold" => (Right::Write, r#"{"ttl": "1s"}"#),
        "write_keys" => (Right::Write, r#"{"writes": [{"key": "k"}]}"#),
        "open_producer" => (Right::Write, r#"{"stream": "C"}"#),
        "create_consumer" => (Right::Write, r#"{"name": "C"}"#),
        "pause_consumer" => (Right::Write, r#"{"until": "2025-01-01T00:00:00Z"}"#),
        "create_stream" => (Right::Admin, r#"{"name": "C"}"#),
        "create_bucket" => (Right::Admin, r#"{"name": "B"}"#),
        "close_period" => (Right::Admin, r#"{"before": "2025-01-01"}"#),
        _ => panic!("nobody has said what right {operation} needs"),
    }
}

/// The request for a path of the OpenAPI document, about the stream C or the bucket B.
fn sample_line(method: &str, path: &str) -> String {
    let mut target = path.to_owned();
    for (name, value) in [
        ("subject", "c.x"),
        ("stream", "C"),
        ("name", "C"),
        ("id", "h"),
        ("bucket", "B"),
        ("key", "k"),
    ] {
        target = target.replace(&format!("{{{name}}}"), value);
    }
    // Without a stream, these look only at those that the caller may read.
    if matches!(path, "/v1/counters" | "/v1/sums" | "/v1/watch/counters") {
        target += "?stream=C&filter=c.x";
    }
    format!("{} {target}", method.to_uppercase())
}

#[tokio::test(flavor = "multi_thread")]
async fn every_route_of_the_api_refuses_a_caller_without_the_right() {
    let cluster = Cluster::start_guarded(1, Guard::Tokens).await;
    set_up(&cluster).await;
    let tokens = tokens(&cluster).await;
    let mut document = cluster.http(1, "GET /v1/openapi.json").ok().await;
    let paths = document["paths"].as_object_mut().unwrap();
    paths.remove("/v1/openapi.json");
    let mut walked = 0;

    for (path, operations) in paths {
        for (method, operation) in operations.as_object().unwrap() {
            let (right, body) = needs_over_http(operation["operationId"].as_str().unwrap());
            let line = sample_line(method, path);
            let request = || cluster.http(1, &line).json(body);
            let status_with = async |token: &str| {
                let request = request().header("authorization", format!("Bearer {token}"));
                request.open().await.status().as_u16()
            };

            request()
                .send()
                .await
                .assert_refused(401, "UNAUTHENTICATED");
            assert_eq!(status_with("tally_guess").await, 401, "{line}");
            for weak in &tokens[..right as usize] {
                assert_eq!(status_with(weak).await, 403, "{line}");
            }
            let allowed = status_with(&tokens[right as usize]).await;
            assert!(!matches!(allowed, 401 | 403 | 500..), "{line}: {allowed}");
            walked += 1;
        }
    }
    assert!(walked > 30);
}
