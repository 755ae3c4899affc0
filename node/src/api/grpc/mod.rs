//! The two gRPC ports: `tally.v1` with health and reflection for clients, and `tally.peer.v1` for
//! other nodes.

mod admission;
mod batches;
mod connections;
mod deadline;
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
        backup_service_server::{
            BackupServiceServer, {self},
        },
        cluster_service_server::{
            ClusterServiceServer, {self},
        },
        consumer_service_server::{
            ConsumerServiceServer, {self},
        },
        counter_service_server::{
            CounterServiceServer, {self},
        },
        key_value_service_server::{
            KeyValueServiceServer, {self},
        },
        link_service_server::{
            LinkServiceServer, {self},
        },
        message_service_server::{
            MessageServiceServer, {self},
        },
        stream_service_server::{
            StreamServiceServer, {self},
        },
        token_service_server::{
            TokenServiceServer, {self},
        },
    },
};
use tokio::net::TcpListener;
use tonic::{
    Status,
    codec::CompressionEncoding::{Deflate, Gzip},
    service::Routes,
    transport::{Server, ServerTlsConfig, server::TcpIncoming},
};
use tonic_health::{ServingStatus, server::HealthReporter};
use tower::util::MapRequestLayer;

use self::services::Api;
use super::tls::Tls;
use crate::service::Node;

/// Calls at once on one connection.
const CONCURRENT_CALLS_MAX: u32 = 1024;
/// What a connection can have sent that nobody has looked at.
const PEER_WINDOW_BYTES: u32 = 4 << 20;
const CLIENT_WINDOW_BYTES: u32 = 1 << 20;
/// A client that has vanished is found by pings, which frees its watches.
const PING_INTERVAL: Duration = Duration::from_secs(10);
const HEALTH_INTERVAL: Duration = Duration::from_millis(500);

fn server(tls: Option<ServerTlsConfig>, window_bytes: u32) -> anyhow::Result<Server> {
    let server = Server::builder()
        .max_concurrent_streams(CONCURRENT_CALLS_MAX)
        .initial_stream_window_size(window_bytes)
        .initial_connection_window_size(window_bytes)
        .http2_keepalive_interval(Some(PING_INTERVAL));
    Ok(if let Some(tls) = tls {
        server.tls_config(tls)?
    } else {
        server
    })
}

/// The server's own `tcp_nodelay` does not reach a listener that it is handed.
pub(crate) fn incoming(listener: TcpListener) -> TcpIncoming {
    TcpIncoming::from(listener).with_nodelay(Some(true))
}

pub async fn serve_peers(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
) -> anyhow::Result<()> {
    Ok(server(tls.as_ref().map(Tls::for_peers), PEER_WINDOW_BYTES)?
        .add_routes(peers::routes(&node))
        .serve_with_incoming(incoming(listener))
        .await?)
}

/// Serves until the node has retired and the calls under way are answered.
pub async fn serve_clients(
    node: Arc<Node>,
    listener: TcpListener,
    tls: Option<Tls>,
) -> anyhow::Result<()> {
    let api = Arc::new(Api::new(Arc::clone(&node)));
    let (reporter, health) = tonic_health::server::health_reporter();
    report(&reporter, ServingStatus::NotServing).await;
    let reflection = || {
        tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(PUBLIC_DESCRIPTORS)
            .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
            // Tools look up the type of an error's details here.
            .register_encoded_file_descriptor_set(tonic_types::pb::FILE_DESCRIPTOR_SET)
    };
    let mut routes = Routes::default()
        .add_service(
            StreamServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            MessageServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            CounterServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            ConsumerServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            KeyValueServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            LinkServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(
            BackupServiceServer::from_arc(Arc::clone(&api))
                .max_decoding_message_size(REQUEST_BYTES_MAX),
        )
        .add_service(TokenServiceServer::from_arc(Arc::clone(&api)))
        .add_service(ClusterServiceServer::from_arc(api));
    if node.asks_for_tokens() {
        routes = routes
            .into_axum_router()
            .route_layer(from_fn_with_state(Arc::clone(&node), keep_out_strangers))
            .into();
    }
    let serving = server(tls.as_ref().map(Tls::for_clients), CLIENT_WINDOW_BYTES)?
        .layer(MapRequestLayer::new(deadline::stamp))
        .add_routes(
            routes
                .into_axum_router()
                .route_layer(from_fn(admission::admit))
                .into(),
        )
        .add_service(health.accept_compressed(Gzip).accept_compressed(Deflate))
        .add_service(
            reflection()
                .build_v1()?
                .accept_compressed(Gzip)
                .accept_compressed(Deflate),
        )
        .add_service(
            reflection()
                .build_v1alpha()?
                .accept_compressed(Gzip)
                .accept_compressed(Deflate),
        )
        .serve_with_incoming_shutdown(connections::accept(listener), node.retired());
    tokio::select! {
        served = serving => Ok(served?),
        () = follow_health(&node, &reporter) => Ok(()),
    }
}

/// A request is decoded before its method runs, and somebody with no token must not get that much
/// memory.
async fn keep_out_strangers(
    State(node): State<Arc<Node>>,
    request: Request,
    next: Next,
) -> Response {
    let (head, body) = request.into_parts();
    match services::identify(&node, &head.headers).await {
        Ok(_) => next.run(Request::from_parts(head, body)).await,
        Err(denial) => Status::from(denial).into_http(),
    }
}

async fn follow_health(node: &Node, reporter: &HealthReporter) {
    let mut was_ready = false;
    loop {
        let is_ready = node.check_ready().await.is_ok();
        if is_ready != std::mem::replace(&mut was_ready, is_ready) {
            report(
                reporter,
                if is_ready {
                    ServingStatus::Serving
                } else {
                    ServingStatus::NotServing
                },
            )
            .await;
        }
        tokio::time::sleep(HEALTH_INTERVAL).await;
    }
}

async fn report(reporter: &HealthReporter, status: ServingStatus) {
    let whole_server = "";
    for service in [
        whole_server,
        stream_service_server::SERVICE_NAME,
        message_service_server::SERVICE_NAME,
        counter_service_server::SERVICE_NAME,
        consumer_service_server::SERVICE_NAME,
        key_value_service_server::SERVICE_NAME,
        link_service_server::SERVICE_NAME,
        cluster_service_server::SERVICE_NAME,
        token_service_server::SERVICE_NAME,
        backup_service_server::SERVICE_NAME,
    ] {
        reporter.set_service_status(service, status).await;
    }
}
