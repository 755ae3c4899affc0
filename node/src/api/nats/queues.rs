//! The lanes that all connections of a node share, so that their requests share commands and reads.

use super::{
    consumers::{acks, pull},
    gets,
    writes::AckResponder,
};
use crate::service::{Lanes, OrderedWrites, Service};

pub struct Queues {
    /// By stream.
    pub writes: OrderedWrites<AckResponder>,
    /// By stream.
    pub gets: Lanes<String, gets::Queued>,
    /// By `STREAM.CONSUMER`.
    pub acks: Lanes<String, acks::Queued>,
    /// By `STREAM.CONSUMER`.
    pub pulls: Lanes<String, pull::Pull>,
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
