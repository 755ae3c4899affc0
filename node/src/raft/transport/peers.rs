//! The other nodes, and how to call a group on one of them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::{
    peer::{Answer, Command, Outcome, Pulse, Query, request, response},
    v1::Reason,
};
use tokio::{sync::watch, time::timeout_at};

use super::{Connector, Dialer, multiplexer::Multiplexer, pulses::Pulses};
use crate::{
    raft::{CallError, NodeId, RaftId, Release},
    storage::GroupId,
};

/// Another member of the cluster, and this node's connections to it.
pub struct Peer {
    pub dialer: Dialer,
    /// Carries heartbeats, votes and pulses, which must not queue behind data.
    pub(in crate::raft) control: Multiplexer,
    /// Carries entries.
    pub(in crate::raft) log: Multiplexer,
    /// Carries the calls that are forwarded to a leader.
    calls: Multiplexer,
    is_disk_full: AtomicBool,
    is_memory_full: AtomicBool,
    pulses: Mutex<Pulses>,
}

impl Peer {
    fn new(dialer: Dialer) -> Self {
        Self {
            // One report of a lost peer is enough, so only the first of the three logs it.
            control: Multiplexer::new(dialer.clone(), true),
            log: Multiplexer::new(dialer.clone(), false),
            calls: Multiplexer::new(dialer.clone(), false),
            dialer,
            is_disk_full: AtomicBool::new(false),
            is_memory_full: AtomicBool::new(false),
            pulses: Mutex::default(),
        }
    }

    pub fn is_online(&self) -> bool {
        self.control.is_connected()
    }

    /// Returns once the peer is online, or has been offline for `duration`.
    pub async fn wait_online_unless_gone_for(&self, duration: Duration) {
        let _ = timeout_at(self.control.lost_at() + duration, self.control.connected()).await;
    }

    /// The build that the peer ran when it was last reached.
    pub fn release(&self) -> Option<Release> {
        self.control.release()
    }

    /// Whether the peer last said that its memory storage, or else its disk, is full.
    pub fn is_full(&self, in_memory: bool) -> bool {
        if in_memory {
            self.is_memory_full.load(Ordering::Relaxed)
        } else {
            self.is_disk_full.load(Ordering::Relaxed)
        }
    }

    pub(super) fn set_disk_full(&self, is_full: bool) {
        self.is_disk_full.store(is_full, Ordering::Relaxed);
    }

    pub(in crate::raft) fn send_pulse(&self, pulse: Pulse) {
        // A pulse is for no particular group, and has no answer.
        let _ = self
            .control
            .call(GroupId(0), None, request::Kind::Pulse(pulse));
    }

    /// Takes in a pulse that has come from the peer.
    pub(super) fn note_pulse(&self, pulse: Pulse) {
        self.pulses.lock().note(pulse.life);
        self.set_disk_full(pulse.is_disk_full);
        self.is_memory_full
            .store(pulse.is_memory_full, Ordering::Relaxed);
    }

    /// Counts a tick since the peer's last pulse. Says whether the peer has just died: its pulses
    /// have just stopped, and its connection is closed too.
    pub(in crate::raft) fn count_tick(&self) -> bool {
        let mut pulses = self.pulses.lock();
        pulses.count_tick();
        pulses.have_just_stopped() && !self.is_online()
    }

    /// The life of the peer whose pulses are coming in, if any are.
    pub(in crate::raft) fn life(&self) -> Option<u64> {
        self.pulses.lock().life()
    }

    /// Sends `command` to the peer's replica of `group` at once, behind those sent before.
    pub fn submit(
        &self,
        group: GroupId,
        command: &Command,
    ) -> impl Future<Output = Result<Outcome, CallError>> + use<> {
        let request = request::Kind::Command(command.encode_to_vec().into());
        let sent = self.forward(group, request);
        let node = self.dialer.id.node;

        async move {
            match sent?.await {
                Some(response::Kind::Outcome(outcome)) => Ok(*outcome),
                other => Err(call_error(other).unwrap_or_else(|| outcome_unknown(node))),
            }
        }
    }

    /// Asks the peer's replica of `group` to pass its lead on. Gives the new leader.
    pub async fn step_down(&self, group: GroupId, to: NodeId) -> Result<NodeId, CallError> {
        match self.forward(group, request::Kind::StepDown(to.0))?.await {
            Some(response::Kind::Leader(leader)) => Ok(NodeId(leader)),
            other => Err(call_error(other).unwrap_or(CallError::NotLeader(None))),
        }
    }

    /// Has the peer's replica of `group` answer `query`.
    pub async fn read(&self, group: GroupId, query: &Query) -> Result<Answer, CallError> {
        let request = request::Kind::Query(query.encode_to_vec().into());
        match self.forward(group, request)?.await {
            Some(response::Kind::Answer(answer)) => Ok(*answer),
            other => Err(call_error(other).unwrap_or(CallError::NotLeader(None))),
        }
    }

    /// Sends a call at once. If it cannot leave this node, the caller may try another replica.
    fn forward(
        &self,
        group: GroupId,
        request: request::Kind,
    ) -> Result<impl Future<Output = Option<response::Kind>> + use<>, CallError> {
        let sent = self.calls.call(group, None, request);
        sent.map_err(|_| CallError::NotLeader(None))
    }
}

/// The error that `response` reports, if it reports one.
fn call_error(response: Option<response::Kind>) -> Option<CallError> {
    match response? {
        response::Kind::NotLeader(0) | response::Kind::Failure(_) => {
            Some(CallError::NotLeader(None))
        }
        response::Kind::NotLeader(leader) => Some(CallError::NotLeader(Some(NodeId(leader)))),
        response::Kind::Error(error) => Some(CallError::Failed(error)),
        _ => None,
    }
}

/// The error for a command that was sent to `node` and not answered.
fn outcome_unknown(node: NodeId) -> CallError {
    let message = format!("the connection to the leader, node {node}, broke before it answered");
    CallError::Failed(Reason::OutcomeUnknown.because(message))
}

type ByNode = BTreeMap<NodeId, Arc<Peer>>;

/// All the other members of the cluster.
pub struct Peers {
    pub cluster_id: u64,
    pub connector: Connector,
    by_node: watch::Sender<ByNode>,
}

impl Peers {
    pub fn new(cluster_id: u64, connector: Connector) -> Self {
        Self {
            cluster_id,
            connector,
            by_node: watch::Sender::default(),
        }
    }

    /// From now on keeps connecting to each of `others`, and to nobody else. A peer whose id and
    /// address stay the same keeps its connections.
    pub fn set(&self, others: impl IntoIterator<Item = (RaftId, String)>) {
        let mut by_node = ByNode::new();
        for (id, address) in others {
            let peer = match self.get(id.node) {
                Some(peer) if peer.dialer.id == id && peer.dialer.address == address => peer,
                _ => {
                    let dialer = Dialer::new(self.cluster_id, id, address, self.connector.clone());
                    Arc::new(Peer::new(dialer))
                }
            };
            by_node.insert(id.node, peer);
        }
        self.by_node.send_replace(by_node);
    }

    /// Follows the set of peers.
    pub fn all(&self) -> watch::Receiver<ByNode> {
        self.by_node.subscribe()
    }

    pub fn get(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.by_node.borrow().get(&node).cloned()
    }

    /// Whether `node` is a peer, and is connected.
    pub(in crate::raft) fn is_online(&self, node: NodeId) -> bool {
        self.get(node).is_some_and(|peer| peer.is_online())
    }
}
