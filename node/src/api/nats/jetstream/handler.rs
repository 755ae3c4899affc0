//! What the functions that answer requests work with.

use std::sync::Arc;

use tallystream_core::stream::error_codes::TOO_MANY_REPLICAS;
use tallystream_proto::v1::{Error, Reason};

use crate::{
    api::nats::{port::Port, replies::replicas_need_cluster},
    service::Service,
};

/// The level of JetStream's API that this server reports. It is the one that has counters.
pub const LEVEL: u64 = 2;

/// The port and the service, as one client may use them.
pub struct ApiHandler {
    pub port: Arc<Port>,
    /// This service has the client's rights.
    pub service: Service,
}

impl ApiHandler {
    /// nats-server has an error of its own for too many replicas where there is no cluster.
    pub fn reword_for_single_node(&self, error: Error) -> Error {
        let asks_for_more =
            error.reason() == Reason::NotEnoughNodes || error.err_code == TOO_MANY_REPLICAS;
        if asks_for_more && self.port.node.describe().members.len() == 1 {
            replicas_need_cluster()
        } else {
            error
        }
    }
}
