//! What the functions that answer requests work with.

use std::sync::Arc;

use crate::{api::nats::port::Port, service::Service};

/// The level of JetStream's API that this server reports. It is the one that has counters.
pub const LEVEL: u64 = 2;

/// The port and the service, as one client may use them.
pub struct ApiHandler {
    pub port: Arc<Port>,
    /// This service has the client's rights.
    pub service: Service,
}
