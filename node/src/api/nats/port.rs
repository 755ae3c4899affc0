//! What the connections of one node share, and what each request holds until it is answered.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicU64},
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, watch};

use super::replies::{Inbox, NO_RESPONDERS};
use crate::{
    api::tls::Tls,
    raft::NodeId,
    service::{Bus, Node, Service},
};

/// How long a request waits for a leader. Clients wait 5 s for an answer by default, so one that
/// says "no leader" has to come sooner.
pub const LEADER_WAIT: Duration = Duration::from_secs(3);
/// The pause before a step that failed for the moment is tried again.
pub const RETRY_PAUSE: Duration = Duration::from_millis(25);

/// The state of one node's NATS port.
pub struct Port {
    pub node: Arc<Node>,
    /// This service has every right, so what a client asks for is checked before it joins a lane.
    pub service: Service,
    pub tls: Option<Tls>,
    pub bus: Arc<Bus>,
    pub node_id: NodeId,
    pub cluster_name: String,
    /// How many pull requests wait at this node, by `STREAM.CONSUMER`.
    pub waiting_pulls: Mutex<HashMap<String, usize>>,
    /// The number of API requests so far, which the account's info reports.
    pub api_calls: AtomicU64,
    /// The number of those that have failed.
    pub api_errors: AtomicU64,
}

impl Port {
    pub fn reply(&self, to: &Inbox, body: &[u8]) {
        to.send(&self.bus, body);
    }

    /// Answers with a status, which is a code and its words, and with no body.
    pub fn send_status(&self, to: &Inbox, status: &str, headers: &[(&str, &str)]) {
        to.send_status(&self.bus, status, headers);
    }

    /// Tells a client that nobody listens on `subject`.
    pub fn send_no_responders(&self, to: &Inbox, subject: &str) {
        self.send_status(to, NO_RESPONDERS, &[("Nats-Subject", subject)]);
    }
}

/// The name by which NATS clients know a node.
pub fn node_name(id: NodeId) -> String {
    format!("node-{id}")
}

/// A request's claim on its connection, held until the request is answered.
pub struct Ticket {
    /// The request's part of the bytes that the connection may have unanswered.
    pub _room: Option<OwnedSemaphorePermit>,
    /// Holds up the connection's later requests, if this one asked for no answer.
    pub _unconfirmed: Option<watch::Receiver<()>>,
}
