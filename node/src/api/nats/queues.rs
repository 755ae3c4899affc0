//! The lanes that all connections of a node share, so that their requests share commands and reads.

use super::{
    consumers::{acks::QueuedAck, pull_request::Pull},
    gets::QueuedGet,
    writes::AckResponder,
};
use crate::service::{Lanes, OrderedWrites, Service};

/// The lanes for each kind of request.
pub struct Queues {
    /// Each stream has a lane.
    pub writes: OrderedWrites<AckResponder>,
    /// Each stream has a lane.
    pub gets: Lanes<String, QueuedGet>,
    /// Each consumer has a lane, named `STREAM.CONSUMER`.
    pub acks: Lanes<String, QueuedAck>,
    /// Each consumer has a lane, named `STREAM.CONSUMER`.
    pub pulls: Lanes<String, Pull>,
}

impl Queues {
    pub fn new(service: &Service) -> Self {
        Self {
            writes: OrderedWrites::new(service),
            gets: Lanes::default(),
            acks: Lanes::default(),
            pulls: Lanes::default(),
        }
    }
}
