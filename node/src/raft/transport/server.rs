//! The receiving side: hands each request from a peer to its group.

use std::{collections::HashMap, fmt::Display, pin::pin, sync::Arc, time::Duration};

use futures_util::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use openraft::raft::{
    AppendEntriesRequest, StreamAppendError, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use tallystream_core::machine::{Damage, encoding::strict};
use tallystream_proto::peer::{
    Append, Appended, Ballot, Command, Nothing, Query, Request, Response, SnapshotPart,
    peer_service_server::{PeerService, PeerServiceServer},
    request, response, {self},
};
use tokio::{
    sync::{Semaphore, SetOnce, mpsc},
    time::sleep,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::{MESSAGE_BYTES_MAX, PIPELINE_APPENDS_MAX, TARGET_KEY, snapshot, target};
use crate::{
    raft::{
        CallError, Group, Groups, Release,
        types::{LogId, Raft, Types, Wire, required},
    },
    storage::{Space, StorageError},
};

/// Requests of one stream that are being worked on. The stream is not read while there are this
/// many.
const REQUESTS_MAX: usize = 16 << 10;
const RESPONSES_QUEUED_MAX: usize = 256;
/// Snapshots that a node receives at once. Others wait.
const SNAPSHOTS_MAX: usize = 4;
/// How long the answer to a heartbeat waits for the disk.
const HEARTBEAT_SYNC_WAIT: Duration = Duration::from_millis(10);

const OUT_OF_ORDER: &str = "the entries are out of order";

/// Where peers' calls come in.
#[derive(Default)]
pub struct PeerGate {
    /// Set when this node is in a cluster.
    pub groups: SetOnce<Arc<Groups>>,
    /// Set if the node of a cluster has called before that, and so expects a member at this
    /// address.
    pub is_sought: SetOnce<()>,
}

impl PeerGate {
    /// Lets a peer's call in if this node is in a cluster, and the call is meant for it.
    pub fn admit<T>(&self, request: tonic::Request<T>) -> Result<(Arc<Groups>, T), Status> {
        let wanted = request.metadata().get(TARGET_KEY);
        let Some(groups) = self.groups.get() else {
            let _ = wanted.map(|_| self.is_sought.set(()));
            return Err(Status::unavailable("this node is starting"));
        };
        if wanted.is_none_or(|wanted| wanted != target(groups.peers.cluster_id, groups.me).as_str())
        {
            let (node, cluster) = (groups.me.node, groups.peers.cluster_id);
            return Err(Status::failed_precondition(format!(
                "this is node {node} of cluster {cluster:016x}"
            )));
        }
        Ok((Arc::clone(groups), request.into_inner()))
    }
}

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
        let (responses, outgoing) = mpsc::channel(RESPONSES_QUEUED_MAX);
        let responses = Responses {
            sender: responses,
            space: Arc::clone(&groups.storage.space),
        };
        tokio::spawn(serve(groups, requests, responses));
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
        let vote = snapshot::receive(&groups, parts)
            .await
            .map_err(|error| Status::aborted(error.to_string()))?;
        Ok(vote.encoded().into())
    }
}

#[derive(Clone)]
struct Responses {
    sender: mpsc::Sender<Result<Response, Status>>,
    space: Arc<Space>,
}

async fn respond(responses: &Responses, id: u64, mut kind: response::Kind) {
    if let response::Kind::Appended(appended) = &mut kind {
        appended.is_disk_full = responses.space.is_full();
    }
    // A peer that has gone needs no answer.
    let _ = responses
        .sender
        .send(Ok(Response {
            id,
            kind: Some(kind),
        }))
        .await;
}

fn failure(why: impl Display) -> response::Kind {
    response::Kind::Failure(why.to_string())
}

/// The refusal of a call that cannot be decoded whole. What is unknown is refused with an error,
/// which reaches the client. A failure only makes the calling node look for another leader.
fn undecodable(flaw: Damage) -> response::Kind {
    if flaw.is_unknown() {
        response::Kind::Error(flaw.into_refusal())
    } else {
        failure(flaw)
    }
}

async fn serve(groups: Arc<Groups>, mut requests: Streaming<Request>, responses: Responses) {
    let mut pipelines: HashMap<u64, Pipeline> = HashMap::new();
    let room = Arc::new(Semaphore::new(REQUESTS_MAX));
    let mut has_refused_entries = false;
    while let Ok(Some(Request {
        id,
        group,
        stay: generation,
        kind,
    })) = requests.message().await
    {
        let group = groups.get(group).filter(|group| {
            generation.is_none_or(|generation| generation == group.me().generation)
        });
        let response = match (kind, group) {
            (Some(request::Kind::EndAppends(_)), _) => {
                pipelines.remove(&id);
                continue;
            }
            (Some(request::Kind::Pulse(pulse)), _) => {
                groups
                    .peers
                    .get(pulse.node)
                    .inspect(|peer| peer.feel(pulse));
                continue;
            }
            (Some(request::Kind::Heartbeat(heartbeat)), _) if !is_sound(&heartbeat) => {
                std::future::ready(failure(OUT_OF_ORDER)).boxed()
            }
            (Some(request::Kind::Append(encoded)), Some(group)) => match strict::decode(encoded) {
                Ok(append) if is_sound(&append) => {
                    group.parking.wake();
                    let open = || open_pipeline(group.raft.clone(), id, responses.clone());
                    // It is full only if the leader overran its window, and closed after an error
                    // that the leader gets.
                    let _ = pipelines
                        .entry(id)
                        .or_insert_with(open)
                        .try_send(Box::new(append));
                    continue;
                }
                Ok(_) => std::future::ready(failure(OUT_OF_ORDER)).boxed(),
                Err(flaw) => {
                    // The leader tries again and again, and the first line says it all.
                    if !std::mem::replace(&mut has_refused_entries, true) {
                        tracing::error!("refusing entries of group {}: {flaw}", group.id);
                    }
                    std::future::ready(failure(flaw)).boxed()
                }
            },
            (Some(kind), Some(group)) => begin(group, kind),
            (None, _) => {
                std::future::ready(failure(Damage::unknown("the kind of the request"))).boxed()
            }
            (_, None) => std::future::ready(failure("the group does not run here")).boxed(),
        };
        let (turn, responses) = (Arc::clone(&room).acquire_owned().await, responses.clone());
        tokio::spawn(async move {
            respond(&responses, id, response.await).await;
            drop(turn);
        });
    }
}

/// Whether an append is one that a leader could have sent. openraft asserts this, and would panic.
fn is_sound(append: &Append) -> bool {
    let vote = append.vote.unwrap_or_default();
    let mut previous: Option<LogId> = Wire::decoded(append.previous);
    vote.committed
        && append
            .entries
            .iter()
            .map(|entry| required::<LogId>(entry.id))
            .all(|id| {
                let follows = Some(id.index)
                    == previous.map_or(Some(0), |previous| previous.index.checked_add(1));
                follows && previous.replace(id) < Some(id) && id.leader_id.term <= vote.term
            })
}

/// Its slots are small, since it stays open while its group is parked.
type Pipeline = mpsc::Sender<Box<Append>>;

fn open_pipeline(raft: Raft, id: u64, responses: Responses) -> Pipeline {
    let (sender, appends): (Pipeline, _) = mpsc::channel(PIPELINE_APPENDS_MAX);
    tokio::spawn(async move {
        let mut results = pin!(append(
            &raft,
            ReceiverStream::new(appends).map(|append| Wire::decoded(*append))
        ));
        while let Some(result) = results.next().await {
            respond(&responses, id, result).await;
        }
    });
    sender
}

fn append<S>(raft: &Raft, appends: S) -> impl Stream<Item = response::Kind>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + 'static,
{
    raft.stream_append(appends).map(|result| {
        let mut appended = Appended::default();
        match result {
            Ok(Ok(matched)) => appended.matched = matched.encoded(),
            Ok(Err(StreamAppendError::Conflict(conflict))) => {
                appended.conflict = Some(conflict.encoded())
            }
            Ok(Err(StreamAppendError::HigherVote(vote))) => {
                appended.higher_vote = Some(vote.encoded())
            }
            Err(fatal) => return failure(fatal),
        }
        response::Kind::Appended(appended)
    })
}

/// openraft answers a heartbeat only once the entries before it are synced, and the leader drops an
/// answer that takes longer than the interval. On a slow disk under steady writes it could then
/// confirm no read. All that the answer has to say is that this replica has not voted for another,
/// and for that its memory is proof enough.
async fn answer_heartbeat(raft: &Raft, heartbeat: AppendEntriesRequest<Types>) -> response::Kind {
    let (vote, matched) = (heartbeat.vote, heartbeat.prev_log_id.encoded());
    let mut results = pin!(append(raft, stream::iter([heartbeat])));
    let still_follows = async {
        sleep(HEARTBEAT_SYNC_WAIT).await;
        raft.with_raft_state(move |state| *state.vote_ref() == vote)
            .await
            .ok()?
            .then_some(())
    };
    tokio::select! {
        biased;
        result = results.next() => result.unwrap_or_else(|| failure("the group has stopped")),
        Some(()) = still_follows => response::Kind::Appended(Appended { matched, ..Appended::default() }),
    }
}

/// A command is queued before this returns, so that commands keep their order.
fn begin(group: Arc<Group>, kind: request::Kind) -> BoxFuture<'static, response::Kind> {
    if let request::Kind::Command(command) = kind {
        return match strict::decode::<Command>(command) {
            Ok(command) => group
                .submit(command.into())
                .map(|result| called(result, response::Kind::Outcome))
                .boxed(),
            Err(flaw) => std::future::ready(undecodable(flaw)).boxed(),
        };
    }
    async move {
        let raft = &group.raft;
        match kind {
            request::Kind::Query(query) => match strict::decode::<Query>(query) {
                Ok(query) => called(group.read(&query).await, response::Kind::Answer),
                Err(flaw) => undecodable(flaw),
            },
            request::Kind::StepDown(to) => called(
                Arc::clone(&group).step_down(to).await,
                response::Kind::Leader,
            ),
            request::Kind::Heartbeat(heartbeat) => {
                let answer = answer_heartbeat(raft, Wire::decoded(heartbeat)).await;
                // A heartbeat names the last entry that this replica has confirmed to its sender.
                if let response::Kind::Appended(Appended {
                    conflict: Some(lost),
                    ..
                }) = answer
                {
                    let flaw = format!(
                        "the log has lost entry {} of group {}, which was synced",
                        lost.index, group.id
                    );
                    group
                        .storage
                        .halt
                        .raise(&StorageError::Damaged(Damage::new(flaw)));
                }
                answer
            }
            request::Kind::Vote(ballot) => raft
                .vote(vote_request(ballot))
                .await
                .map_or_else(failure, cast),
            request::Kind::PreVote(ballot) => {
                let request = vote_request(ballot);
                match group
                    .may_hear_pre_vote(request.vote.leader_id.node_id.node)
                    .await
                {
                    true => raft.pre_vote(request).await.map_or_else(failure, cast),
                    false => failure("the group is parked, and its leader lives"),
                }
            }
            request::Kind::Park(park) if group.park_under(park) => response::Kind::Done(Nothing {}),
            request::Kind::Park(_) => failure("the replica is not level with that leader"),
            request::Kind::Transfer(transfer) => {
                group.parking.wake();
                let (from, to) = (required(transfer.from), required(transfer.to));
                match raft
                    .handle_transfer_leader(TransferLeaderRequest::new(
                        from,
                        to,
                        Wire::decoded(transfer.last_log_id),
                    ))
                    .await
                {
                    Ok(Ok(())) => response::Kind::Done(Nothing {}),
                    Ok(Err(refusal)) => failure(refusal),
                    Err(fatal) => failure(fatal),
                }
            }
            _ => failure("the request does not stand alone"),
        }
    }
    .boxed()
}

fn called<T: Into<U>, U>(
    result: Result<T, CallError>,
    kind: fn(U) -> response::Kind,
) -> response::Kind {
    match result {
        Ok(value) => kind(value.into()),
        Err(CallError::NotLeader(hint)) => response::Kind::NotLeader(hint.unwrap_or(0)),
        Err(CallError::Failed(error)) => response::Kind::Error(error),
    }
}

fn vote_request(ballot: Ballot) -> VoteRequest<Types> {
    // Only a quorum can commit a vote, whatever the candidate says.
    let vote = Wire::decoded(peer::Vote {
        committed: false,
        ..ballot.vote.unwrap_or_default()
    });
    VoteRequest {
        vote,
        last_log_id: Wire::decoded(ballot.last_log_id),
        leadership_transfer: ballot.leadership_transfer,
    }
}

fn cast(response: VoteResponse<Types>) -> response::Kind {
    response::Kind::Ballot(Ballot {
        vote: Some(response.vote.encoded()),
        last_log_id: response.last_log_id.encoded(),
        granted: response.vote_granted,
        leadership_transfer: false,
    })
}
