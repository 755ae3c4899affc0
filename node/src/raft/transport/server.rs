//! The receiving end: admits a peer's calls, and hands each of its requests to its group.

use std::{collections::HashMap, fmt::Display, future::ready, pin::pin, sync::Arc};

use bytes::Bytes;
use futures_util::{FutureExt, StreamExt};
use tallystream_core::machine::{Damage, encoding::strict};
use tallystream_proto::peer::{
    self, Append, Request, Response, SnapshotPart,
    peer_service_server::{PeerService, PeerServiceServer},
    request, response,
};
use tokio::sync::{Semaphore, SetOnce, mpsc};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::{
    MESSAGE_BYTES_MAX, PIPELINE_APPENDS_MAX, TARGET_KEY,
    handlers::{self, PendingResponse},
    receive_snapshot::receive_snapshot,
    target,
};
use crate::{
    raft::{
        Group, Groups, NodeId, Release,
        machine::Raft,
        types::{LogId, Wire, required},
    },
    storage::{GroupId, Space},
};

/// How many requests of one gRPC stream are worked on at once. The stream is not read while there
/// are this many.
const REQUESTS_MAX: usize = 16 << 10;
/// How many responses of one gRPC stream may wait for the network.
const RESPONSES_QUEUED_MAX: usize = 256;
/// How many snapshots a node receives at once. More are refused.
const SNAPSHOTS_MAX: usize = 4;

/// The refusal of an append that no leader could have sent.
const OUT_OF_ORDER: &str = "the entries are out of order";

/// Where peers' calls come in.
#[derive(Default)]
pub struct PeerGate {
    /// It is set when this node is in a cluster.
    pub groups: SetOnce<Arc<Groups>>,
    /// It is set if a node of a cluster has called before that, and so expects a member at this
    /// address.
    pub is_expected: SetOnce<()>,
}

impl PeerGate {
    /// Lets a peer's call in if this node is in a cluster, and the call is meant for it.
    pub fn admit<T>(&self, request: tonic::Request<T>) -> Result<(Arc<Groups>, T), Status> {
        let wanted = request.metadata().get(TARGET_KEY);
        let Some(groups) = self.groups.get() else {
            if wanted.is_some() {
                let _ = self.is_expected.set(());
            }
            return Err(Status::unavailable("this node is starting"));
        };

        let cluster = groups.peers.cluster_id;
        if wanted.is_none_or(|wanted| wanted != target(cluster, groups.me).as_str()) {
            let message = format!("this is node {} of cluster {cluster:016x}", groups.me.node);
            return Err(Status::failed_precondition(message));
        }
        Ok((Arc::clone(groups), request.into_inner()))
    }
}

/// The gRPC service that peers call.
pub struct PeerServer {
    gate: Arc<PeerGate>,
    snapshots: Semaphore,
}

impl PeerServer {
    pub fn service(gate: Arc<PeerGate>) -> PeerServiceServer<Self> {
        let server = Self {
            gate,
            snapshots: Semaphore::new(SNAPSHOTS_MAX),
        };
        PeerServiceServer::new(server).max_decoding_message_size(MESSAGE_BYTES_MAX)
    }
}

#[tonic::async_trait]
impl PeerService for PeerServer {
    type ExchangeStream = ReceiverStream<Result<Response, Status>>;

    async fn exchange(
        &self,
        request: tonic::Request<Streaming<Request>>,
    ) -> Result<tonic::Response<Self::ExchangeStream>, Status> {
        let (groups, requests) = self.gate.admit(request)?;

        let (sender, outgoing) = mpsc::channel(RESPONSES_QUEUED_MAX);
        let responses = Responses {
            sender,
            space: Arc::clone(&groups.storage.space),
        };
        tokio::spawn(Dispatcher::new(groups, responses).run(requests));

        let mut response = tonic::Response::new(ReceiverStream::new(outgoing));
        Release::announce(response.metadata_mut());
        Ok(response)
    }

    async fn install_snapshot(
        &self,
        request: tonic::Request<Streaming<SnapshotPart>>,
    ) -> Result<tonic::Response<peer::Vote>, Status> {
        let (groups, parts) = self.gate.admit(request)?;
        let _turn = self
            .snapshots
            .try_acquire()
            .map_err(|_| Status::resource_exhausted("busy with other snapshots"))?;
        let vote = receive_snapshot(&groups, parts)
            .await
            .map_err(|error| Status::aborted(error.to_string()))?;
        Ok(vote.encoded().into())
    }
}

/// The way back to the peer.
#[derive(Clone)]
struct Responses {
    sender: mpsc::Sender<Result<Response, Status>>,
    space: Arc<Space>,
}

impl Responses {
    /// Answers the request `id`. The answer to an append also says whether the disk is full.
    async fn send(&self, id: u64, mut kind: response::Kind) {
        if let response::Kind::Appended(appended) = &mut kind {
            appended.is_disk_full = self.space.is_full();
        }
        let response = Response {
            id,
            kind: Some(kind),
        };
        // A peer that has gone needs no answer.
        let _ = self.sender.send(Ok(response)).await;
    }
}

/// The way into one pipeline of appends. They are boxed to keep its slots small, since it stays
/// open while its group is parked.
type Pipeline = mpsc::Sender<Box<Append>>;

/// The task that reads one gRPC stream of a peer.
struct Dispatcher {
    groups: Arc<Groups>,
    responses: Responses,
    /// The open pipelines, by the id that their appends share.
    pipelines: HashMap<u64, Pipeline>,
    has_logged_refusal: bool,
}

impl Dispatcher {
    fn new(groups: Arc<Groups>, responses: Responses) -> Self {
        Self {
            groups,
            responses,
            pipelines: HashMap::new(),
            has_logged_refusal: false,
        }
    }

    /// Begins the requests in their order, and leaves each to a task of its own to finish.
    async fn run(mut self, mut requests: Streaming<Request>) {
        let permits = Arc::new(Semaphore::new(REQUESTS_MAX));
        while let Ok(Some(request)) = requests.message().await {
            let id = request.id;
            let Some(response) = self.dispatch(request) else {
                continue;
            };

            let permit = Arc::clone(&permits).acquire_owned().await;
            let responses = self.responses.clone();
            tokio::spawn(async move {
                responses.send(id, response.await).await;
                drop(permit);
            });
        }
    }

    /// Begins `request`. Gives `None` if it has no response, or if a pipeline will send that.
    fn dispatch(&mut self, request: Request) -> Option<PendingResponse> {
        let Request {
            id,
            group,
            stay: generation,
            kind,
        } = request;
        let group = self.groups.get(GroupId(group)).filter(|group| {
            generation.is_none_or(|generation| generation == group.me().generation)
        });

        match (kind, group) {
            (Some(request::Kind::EndAppends(_)), _) => {
                self.pipelines.remove(&id);
                None
            }
            (Some(request::Kind::Pulse(pulse)), _) => {
                if let Some(peer) = self.groups.peers.get(NodeId(pulse.node)) {
                    peer.note_pulse(pulse);
                }
                None
            }
            (Some(request::Kind::Heartbeat(heartbeat)), _) if !is_sound(&heartbeat) => {
                Some(refusal(OUT_OF_ORDER))
            }
            (Some(request::Kind::Append(encoded)), Some(group)) => self.append(id, &group, encoded),
            (Some(kind), Some(group)) => Some(handlers::begin(group, kind)),
            (None, _) => Some(refusal(Damage::unknown("the kind of the request"))),
            (_, None) => Some(refusal("the group does not run here")),
        }
    }

    /// Passes an append to the pipeline `id`, which the first one opens. Gives a response only if
    /// the append is refused.
    fn append(&mut self, id: u64, group: &Group, encoded: Bytes) -> Option<PendingResponse> {
        let append: Append = match strict::decode(encoded) {
            Ok(append) => append,
            Err(damage) => {
                // The leader tries again and again, and the first line says it all.
                if !self.has_logged_refusal {
                    self.has_logged_refusal = true;
                    tracing::error!("refusing entries of group {}: {damage}", group.id);
                }
                return Some(refusal(damage));
            }
        };
        if !is_sound(&append) {
            return Some(refusal(OUT_OF_ORDER));
        }

        group.parking.wake();
        let open = || open_pipeline(group.raft.clone(), id, self.responses.clone());
        let pipeline = self.pipelines.entry(id).or_insert_with(open);
        // The pipeline is full only if the leader overran its window, and closed only after an
        // error that the leader gets.
        let _ = pipeline.try_send(Box::new(append));
        None
    }
}

fn refusal(why: impl Display) -> PendingResponse {
    ready(handlers::failure(why)).boxed()
}

/// Whether an append is one that a leader could have sent. openraft asserts this, and would panic.
fn is_sound(append: &Append) -> bool {
    let vote = append.vote.unwrap_or_default();
    if !vote.committed {
        return false;
    }

    let mut previous: Option<LogId> = Wire::decoded(append.previous);
    for entry in &append.entries {
        let id: LogId = required(entry.id);
        let follows = match previous {
            Some(previous) => previous.index.checked_add(1) == Some(id.index) && previous < id,
            None => id.index == 0,
        };
        if !follows || id.leader_id.term > vote.term {
            return false;
        }
        previous = Some(id);
    }
    true
}

/// Starts the task that hands the appends of the pipeline `id` to openraft, and answers them.
fn open_pipeline(raft: Raft, id: u64, responses: Responses) -> Pipeline {
    let (pipeline, appends) = mpsc::channel::<Box<Append>>(PIPELINE_APPENDS_MAX);
    tokio::spawn(async move {
        let appends = ReceiverStream::new(appends).map(|append| Wire::decoded(*append));
        let mut results = pin!(handlers::append_all(&raft, appends));
        while let Some(result) = results.next().await {
            responses.send(id, result).await;
        }
    });
    pipeline
}
