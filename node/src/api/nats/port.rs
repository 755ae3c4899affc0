//! What the connections of one node share, and what each request holds until it is answered.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use crate::{
    api::tls::Tls,
    service::{Bus, Node, Service},
};

/// Clients wait 5 s for an answer by default, so one that says "no leader" has to come sooner.
pub const LEADER_WAIT: Duration = Duration::from_secs(3);
/// The pause before a step that failed for the moment is tried again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(25);

pub struct Port {
    pub node: Arc<Node>,
    /// It has every right, so what a client asks for is checked before it joins a lane.
    pub service: Service,
    pub tls: Option<Tls>,
    pub bus: Arc<Bus>,
    pub id: u64,
    pub cluster_name: String,
    /// How many pull requests wait at this node, by `STREAM.CONSUMER`.
    pub waiting_pulls: Mutex<HashMap<String, usize>>,
    pub api_calls: AtomicU64,
    pub api_errors: AtomicU64,
}

/// The name by which NATS clients know a node.
pub fn node_name(id: u64) -> String {
    format!("node-{id}")
}

/// A request's claim on its connection, held until the request is answered.
pub struct Ticket {
    /// Its part of what the connection may have unanswered.
    pub _room: Option<OwnedSemaphorePermit>,
    /// Holds up the connection's later requests, if this one asked for no answer.
    pub _unconfirmed: Option<watch::Receiver<()>>,
}
