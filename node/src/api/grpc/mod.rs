//! The two gRPC ports: `tally.v1` with health and reflection for clients, and `tally.peer.v1` for
//! other nodes.
//!
//! A client's call passes through these steps, so that it is charged for its memory before it is
//! decoded:
//!
//! 1. [`connections`] accepts the connection, and gives it an account of memory.
//! 2. [`deadline`] notes when the call has to be answered.
//! 3. [`admission`] charges the account for each message, which [`inflate`] has decompressed.
//! 4. If the node asks for tokens, a call without a valid one is refused.
//! 5. [`services`] passes the call to the service, in one of the ways that [`calls`] has. The
//!    pipelined writes of `PublishBatches` go through [`batches`].
//!
//! The port for other nodes has none of these steps. Its services are in [`peers`].

mod admission;
mod batches;
mod calls;
mod connections;
mod deadline;
mod health;
mod inflate;
mod peers;
mod services;

use std::{sync::Arc, time::Duration};

use axum::{
    extract::{Request, State},
    middleware::{Next, from_fn, from_fn_with_state},
    response::Response,
};
use tallystream_proto::{
    PUBLIC_DESCRIPTORS, REQUEST_BYTES_MAX,
    v1::{
        backup_service_server::BackupServiceServer, cluster_service_server::ClusterServiceServer,
        consumer_service_server::ConsumerServiceServer,
        counter_service_server::CounterServiceServer, hold_service_server::HoldServiceServer,
        key_value_service_server::KeyValueServiceServer, link_service_server::LinkServiceServer,
        message_service_server::MessageServiceServer, stream_service_server::StreamServiceServer,
        token_service_server::TokenServiceServer,
    },
};
use tokio::net::TcpListener;
use tonic::{
    Status,
    codec::CompressionEncoding::{Deflate, Gzip},
    service::Routes,
    transport::{Server, ServerTlsConfig},
};
use tower::util::MapRequestLayer;

use self::calls::Api;
pub(crate) use self::connections::incoming;
use super::{capacity::Capacity, tls::Tls};
use crate::service::Node;

/// The most calls at once on one connection.
const CONCURRENT_CALLS_MAX: u32 = 1024;
/// How much a peer can have sent on a connection that nobody has looked at.
const PEER_WINDOW_BYTES: u32 = 4 << 20;
/// The same for a client.
const CLIENT_WINDOW_BYTES: u32 = 1 << 20;
/// A client that has vanished is found by pings, which frees its watches.
const PING_INTERVAL: Duration = Duration::from_secs(10);

/// Serves the port for other nodes. It returns only if that fails.
pub async fn serve_peers(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
) -> anyhow::Result<()> {
    let tls = tls.as_ref().map(Tls::for_peers);
    new_server(tls, PEER_WINDOW_BYTES)?
        .add_routes(peers::routes(&node))
        .serve_with_incoming(incoming(listener))
        .await?;
    Ok(())
}

/// Serves the port for clients, until the node has retired and the calls under way are answered.
pub async fn serve_clients(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
    capacity: Capacity,
) -> anyhow::Result<()> {
    let (reporter, health_service) = tonic_health::server::health_reporter();
    health::report(&reporter, false).await;

    // These three do not pass through admission, so tonic decompresses their requests.
    let health_service = health_service
        .accept_compressed(Gzip)
        .accept_compressed(Deflate);
    let reflection_v1 = reflection()
        .build_v1()?
        .accept_compressed(Gzip)
        .accept_compressed(Deflate);
    let reflection_v1alpha = reflection()
        .build_v1alpha()?
        .accept_compressed(Gzip)
        .accept_compressed(Deflate);

    let tls = tls.as_ref().map(Tls::for_clients);
    let serving = new_server(tls, CLIENT_WINDOW_BYTES)?
        .layer(MapRequestLayer::new(deadline::stamp))
        .add_routes(guarded(&node, client_routes(&node, &capacity)))
        .add_service(health_service)
        .add_service(reflection_v1)
        .add_service(reflection_v1alpha)
        .serve_with_incoming_shutdown(connections::accept(listener, capacity), node.retired());
    tokio::select! {
        served = serving => Ok(served?),
        () = health::follow(&node, &reporter) => Ok(()),
    }
}

fn new_server(tls: Option<ServerTlsConfig>, window_bytes: u32) -> anyhow::Result<Server> {
    let server = Server::builder()
        .max_concurrent_streams(CONCURRENT_CALLS_MAX)
        .initial_stream_window_size(window_bytes)
        .initial_connection_window_size(window_bytes)
        .http2_keepalive_interval(Some(PING_INTERVAL));
    match tls {
        Some(tls) => Ok(server.tls_config(tls)?),
        None => Ok(server),
    }
}

/// The services of `tally.v1`.
fn client_routes(node: &Arc<Node>, capacity: &Capacity) -> Routes {
    let shared_api = Arc::new(Api {
        node: Arc::clone(node),
        capacity: capacity.clone(),
    });
    let api = || Arc::clone(&shared_api);
    let limit = REQUEST_BYTES_MAX;

    Routes::default()
        .add_service(StreamServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(MessageServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(CounterServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(HoldServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(ConsumerServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(KeyValueServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(LinkServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(BackupServiceServer::from_arc(api()).max_decoding_message_size(limit))
        .add_service(TokenServiceServer::from_arc(api()))
        .add_service(ClusterServiceServer::from_arc(api()))
}

/// Puts admission and then the check for a token in front of `routes`.
fn guarded(node: &Arc<Node>, routes: Routes) -> Routes {
    // The layer that is added last runs first.
    let mut router = routes.into_axum_router();
    if node.asks_for_tokens() {
        router = router.route_layer(from_fn_with_state(Arc::clone(node), require_token));
    }
    router.route_layer(from_fn(admission::admit)).into()
}

/// Refuses a call that has no valid token. A request is decoded before its method runs, and
/// somebody with no token must not get that much memory.
async fn require_token(State(node): State<Arc<Node>>, request: Request, next: Next) -> Response {
    let (head, body) = request.into_parts();
    match calls::identify(&node, &head.headers).await {
        Ok(_) => next.run(Request::from_parts(head, body)).await,
        Err(denial) => Status::from(denial).into_http(),
    }
}

/// The reflection service, for either version of its protocol.
fn reflection() -> tonic_reflection::server::Builder<'static> {
    tonic_reflection::server::Builder::configure()
        .register_encoded_file_descriptor_set(PUBLIC_DESCRIPTORS)
        .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        // Tools look up the type of an error's details here.
        .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
}

#[cfg(test)]
mod tests {
    use futures_util::StreamExt;
    use tokio::net::TcpStream;

    use super::*;

    #[tokio::test]
    async fn accepted_connections_do_not_delay_small_writes() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let _client = TcpStream::connect(address).await.unwrap();

        let accepted = incoming(listener).next().await.unwrap().unwrap();
        assert!(accepted.nodelay().unwrap());
    }
}
