//! The other nodes, and how to call a group on one of them.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use anyhow::Context;
use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::{
    peer::{
        Answer, Command, Outcome, Query, peer_service_client::PeerServiceClient, request, response,
    },
    v1::Reason,
};
use tokio::{
    sync::watch,
    time::{timeout, timeout_at},
};
use tonic::{
    Request,
    transport::{Channel, ClientTlsConfig},
};

use super::{MESSAGE_BYTES_MAX, STALL, TARGET_KEY, multiplexer::Multiplexer, target};
use crate::{
    environment::Environment,
    raft::{CallError, NodeId, RaftId, Release, parking::Pulses},
    storage::GroupId,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// A connection that is silent for the first of these is pinged, and dropped after the second.
const PING_AFTER: Duration = Duration::from_millis(500);
const PING_TIMEOUT: Duration = Duration::from_secs(2);
const WINDOW_BYTES: u32 = 4 << 20;

/// How this node connects to peer ports: in plain text, or with mutual TLS.
#[derive(Clone)]
pub struct Connector {
    network: Arc<dyn crate::environment::Network>,
    tls: Option<ClientTlsConfig>,
}

impl Connector {
    pub fn new(env: &Environment, tls: Option<ClientTlsConfig>) -> Self {
        Self {
            network: Arc::clone(&env.network),
            tls,
        }
    }
    pub async fn connect(&self, address: &str) -> anyhow::Result<Channel> {
        let endpoint = tallystream_client::endpoint(address, self.tls.as_ref())
            .context("it is not of the form HOST:PORT")?;
        let endpoint = endpoint
            .connect_timeout(CONNECT_TIMEOUT)
            .http2_keep_alive_interval(PING_AFTER)
            .keep_alive_timeout(PING_TIMEOUT)
            .initial_stream_window_size(WINDOW_BYTES)
            .initial_connection_window_size(WINDOW_BYTES);
        // The endpoint's own limit leaves out the TLS handshake.
        Ok(timeout(STALL, self.network.connect(endpoint)).await??)
    }
}

/// Where a peer is, and who is expected there.
#[derive(Clone)]
pub struct Dialer {
    pub id: RaftId,
    pub address: String,
    target: String,
    connector: Connector,
}

impl Dialer {
    pub async fn channel(&self) -> anyhow::Result<Channel> {
        self.connector.connect(&self.address).await
    }

    pub(super) async fn client(&self) -> anyhow::Result<PeerServiceClient<Channel>> {
        Ok(PeerServiceClient::new(self.channel().await?)
            .max_decoding_message_size(MESSAGE_BYTES_MAX))
    }

    pub fn request<T>(&self, message: T) -> anyhow::Result<Request<T>> {
        let mut request = Request::new(message);
        request
            .metadata_mut()
            .insert(TARGET_KEY, self.target.parse()?);
        Ok(request)
    }
}

pub struct Peer {
    pub dialer: Dialer,
    /// Heartbeats and votes, which must not queue behind data.
    pub(in crate::raft) control: Multiplexer,
    pub(in crate::raft) log: Multiplexer,
    calls: Multiplexer,
    /// As it last said.
    pub(in crate::raft) is_disk_full: AtomicBool,
    pub(in crate::raft) is_memory_full: AtomicBool,
    pub(in crate::raft) pulses: Mutex<Pulses>,
}

impl Peer {
    pub fn is_online(&self) -> bool {
        self.control.is_connected()
    }

    /// Returns once it is online, or has been offline for `duration`.
    pub async fn online_or_gone_for(&self, duration: Duration) {
        let _ = timeout_at(self.control.lost_at() + duration, self.control.connected()).await;
    }

    /// The build that it ran when it was last reached.
    pub fn release(&self) -> Option<Release> {
        self.control.release()
    }

    pub fn is_full(&self, in_memory: bool) -> bool {
        (if in_memory {
            &self.is_memory_full
        } else {
            &self.is_disk_full
        })
        .load(Ordering::Relaxed)
    }

    /// Sends `command` at once, behind those sent before.
    pub fn submit(
        &self,
        group: GroupId,
        command: &Command,
    ) -> impl Future<Output = Result<Outcome, CallError>> + use<> {
        let call = self.calls.call(
            group,
            None,
            request::Kind::Command(command.encode_to_vec().into()),
        );
        let node = self.dialer.id.node;
        async move {
            match call.map_err(|_| CallError::NotLeader(None))?.await {
                Some(response::Kind::Outcome(outcome)) => Ok(*outcome),
                other => Err(call_error(other).unwrap_or_else(|| {
                    let message = format!(
                        "the connection to the leader, node {node}, broke before it answered"
                    );
                    CallError::Failed(Reason::OutcomeUnknown.because(message))
                })),
            }
        }
    }

    pub async fn step_down(&self, group: GroupId, to: NodeId) -> Result<NodeId, CallError> {
        let call = self.calls.call(group, None, request::Kind::StepDown(to));
        match call.map_err(|_| CallError::NotLeader(None))?.await {
            Some(response::Kind::Leader(leader)) => Ok(leader),
            other => Err(call_error(other).unwrap_or(CallError::NotLeader(None))),
        }
    }

    pub async fn read(&self, group: GroupId, query: &Query) -> Result<Answer, CallError> {
        let call = self.calls.call(
            group,
            None,
            request::Kind::Query(query.encode_to_vec().into()),
        );
        match call.map_err(|_| CallError::NotLeader(None))?.await {
            Some(response::Kind::Answer(answer)) => Ok(*answer),
            other => Err(call_error(other).unwrap_or(CallError::NotLeader(None))),
        }
    }
}

fn call_error(response: Option<response::Kind>) -> Option<CallError> {
    match response? {
        response::Kind::NotLeader(hint) => {
            Some(CallError::NotLeader(Some(hint).filter(|hint| *hint != 0)))
        }
        response::Kind::Failure(_) => Some(CallError::NotLeader(None)),
        response::Kind::Error(error) => Some(CallError::Failed(error)),
        _ => None,
    }
}

type ByNode = BTreeMap<NodeId, Arc<Peer>>;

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

    /// From now on keeps connecting to each of `others`, and to nobody else.
    pub fn set(&self, others: impl IntoIterator<Item = (RaftId, String)>) {
        let peer = |(id, address): (RaftId, String)| {
            let known = self
                .get(id.node)
                .filter(|peer| peer.dialer.id == id && peer.dialer.address == address);
            let new = || {
                let dialer = Dialer {
                    id,
                    address,
                    target: target(self.cluster_id, id),
                    connector: self.connector.clone(),
                };
                // One link speaks for all three in the log.
                let [control, log, calls] =
                    [true, false, false].map(|reports| Multiplexer::new(dialer.clone(), reports));
                Arc::new(Peer {
                    dialer,
                    control,
                    log,
                    calls,
                    is_disk_full: false.into(),
                    is_memory_full: false.into(),
                    pulses: Mutex::default(),
                })
            };
            (id.node, known.unwrap_or_else(new))
        };
        let by_node = others.into_iter().map(peer).collect();
        self.by_node.send_replace(by_node);
    }

    pub fn all(&self) -> watch::Receiver<ByNode> {
        self.by_node.subscribe()
    }

    pub fn get(&self, node: NodeId) -> Option<Arc<Peer>> {
        self.by_node.borrow().get(&node).cloned()
    }
}
