//! Keeps gRPC's health service in step with the node's readiness.

use std::time::Duration;

use tallystream_proto::v1;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::service::Node;

/// How often the node's readiness is checked.
const CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// The name under which a client asks about the server as a whole.
const WHOLE_SERVER: &str = "";
/// The names that a client can ask about. All have the same status.
const SERVICE_NAMES: [&str; 10] = [
    WHOLE_SERVER,
    v1::stream_service_server::SERVICE_NAME,
    v1::message_service_server::SERVICE_NAME,
    v1::counter_service_server::SERVICE_NAME,
    v1::consumer_service_server::SERVICE_NAME,
    v1::key_value_service_server::SERVICE_NAME,
    v1::link_service_server::SERVICE_NAME,
    v1::cluster_service_server::SERVICE_NAME,
    v1::token_service_server::SERVICE_NAME,
    v1::backup_service_server::SERVICE_NAME,
];

/// Reports each change of the node's readiness, starting from not ready. It never returns.
pub async fn follow(node: &Node, reporter: &HealthReporter) {
    let mut was_ready = false;
    loop {
        let is_ready = node.check_ready().await.is_ok();
        if is_ready != was_ready {
            report(reporter, is_ready).await;
            was_ready = is_ready;
        }
        tokio::time::sleep(CHECK_INTERVAL).await;
    }
}

/// Sets the status of every service.
pub async fn report(reporter: &HealthReporter, is_ready: bool) {
    let status = if is_ready {
        ServingStatus::Serving
    } else {
        ServingStatus::NotServing
    };
    for name in SERVICE_NAMES {
        reporter.set_service_status(name, status).await;
    }
}
