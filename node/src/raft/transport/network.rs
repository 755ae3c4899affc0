//! The sending side of Raft's messages, for one group.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Display,
    sync::{Arc, Weak, atomic::Ordering},
};

use futures_util::{
    FutureExt, Stream, StreamExt,
    future::BoxFuture,
    stream::{
        BoxStream, {self},
    },
};
use openraft::{
    EmptyNode, RaftNetworkFactory,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::{
        Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
    },
    raft::{
        AppendEntriesRequest, SnapshotResponse, StreamAppendError, StreamAppendResult,
        TransferLeaderRequest, TransferLeaderResponse, VoteRequest, VoteResponse,
    },
};
use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::peer::{Append, Ballot, Transfer, request, response};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::{
    PIPELINE_APPENDS_MAX, Peer, Peers, RECONNECT_PAUSE, STALL,
    multiplexer::Exchange,
    pace::{Pace, Progress},
    snapshot,
};
use crate::{
    raft::{
        NodeId, RaftId,
        machine::{Snapshot, SnapshotData},
        types::{LogId, Types, Vote, Wire, required},
    },
    storage::{GroupId, Halt},
};

/// A pipeline sends nothing more while this much is unanswered.
const PIPELINE_BYTES_MAX: usize = 4 << 20;

type Rpc<T> = Result<T, RPCError<Types>>;

fn unreachable(why: impl Display) -> Unreachable<Types> {
    Unreachable::from_string(why)
}

fn unexpected(response: Option<response::Kind>) -> RPCError<Types> {
    match response {
        Some(response::Kind::Failure(why)) => unreachable(why),
        Some(_) => unreachable("the peer's response does not fit the request"),
        None => unreachable("the connection ended"),
    }
    .into()
}

#[derive(Clone)]
pub struct Network {
    group: GroupId,
    peers: Arc<Peers>,
    transfers: Weak<()>,
    halt: Halt,
    confirmed: Arc<Confirmed>,
    progress: Arc<Progress>,
}

/// The last entry that each follower has confirmed, and to which leader.
///
/// A follower that denies one of those has lost what it had synced. It learns that from the next
/// heartbeat, and rebuilds itself. openraft must not hear of it, or this node would go down too.
#[derive(Default)]
struct Confirmed(Mutex<BTreeMap<NodeId, (RaftId, Vote, LogId)>>);

impl Confirmed {
    fn note(&self, follower: RaftId, leader: Vote, matched: Option<LogId>) {
        self.0
            .lock()
            .extend(matched.map(|matched| (follower.node, (follower, leader, matched))));
    }

    fn covers(&self, follower: RaftId, leader: Vote, denied: LogId) -> bool {
        let known = self.0.lock().get(&follower.node).copied();
        known.is_some_and(|known| {
            (known.0, known.1) == (follower, leader) && denied.index <= known.2.index
        })
    }
}

impl Network {
    /// `transfers` is upgraded for as long as a snapshot is being sent.
    pub fn new(
        group: GroupId,
        peers: Arc<Peers>,
        transfers: Weak<()>,
        halt: Halt,
        progress: Arc<Progress>,
    ) -> Self {
        Self {
            group,
            peers,
            transfers,
            halt,
            progress,
            confirmed: Arc::default(),
        }
    }
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Client;

    async fn new_client(&mut self, target: RaftId, _: &EmptyNode) -> Client {
        Client {
            network: self.clone(),
            target,
            is_for_heartbeats: false,
        }
    }

    async fn new_heartbeat_client(&mut self, target: RaftId, _: &EmptyNode) -> Client {
        Client {
            network: self.clone(),
            target,
            is_for_heartbeats: true,
        }
    }
}

pub struct Client {
    network: Network,
    target: RaftId,
    is_for_heartbeats: bool,
}

impl Client {
    fn peer(&self) -> Result<Arc<Peer>, Unreachable<Types>> {
        let peer = self
            .network
            .peers
            .get(self.target.node)
            .filter(|peer| peer.dialer.id == self.target.host());
        peer.ok_or_else(|| unreachable("the node is no member"))
    }

    async fn call(&self, kind: request::Kind, option: &RPCOption) -> Rpc<Option<response::Kind>> {
        let call = self
            .peer()?
            .control
            .call(self.network.group, Some(self.target.generation), kind)
            .map_err(unreachable)?;
        Ok(timeout(option.hard_ttl(), call)
            .await
            .map_err(unreachable)?)
    }

    async fn ballot(
        &self,
        kind: fn(Ballot) -> request::Kind,
        request: VoteRequest<Types>,
        option: &RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        let ballot = Ballot {
            vote: Some(request.vote.encoded()),
            last_log_id: request.last_log_id.encoded(),
            leadership_transfer: request.leadership_transfer,
            granted: false,
        };
        match self.call(kind(ballot), option).await? {
            Some(response::Kind::Ballot(ballot)) => Ok(VoteResponse::new(
                required::<Vote>(ballot.vote),
                Wire::decoded(ballot.last_log_id),
                ballot.granted,
            )),
            other => Err(unexpected(other)),
        }
    }
}

impl NetBackoff<Types> for Client {
    fn backoff(&self) -> Option<Backoff> {
        None
    }
}

impl NetVote<Types> for Client {
    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.ballot(request::Kind::Vote, request, &option).await
    }

    /// The default grants every pre-vote without asking, so a node that was cut off would unseat
    /// the leader.
    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.ballot(request::Kind::PreVote, request, &option).await
    }
}

impl NetTransferLeader<Types> for Client {
    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Rpc<TransferLeaderResponse<Types>> {
        let transfer = Transfer {
            from: Some(request.from_leader().encoded()),
            to: Some(request.to_node_id().encoded()),
            last_log_id: request.last_log_id().copied().encoded(),
        };
        match self
            .call(request::Kind::Transfer(transfer), &option)
            .await?
        {
            Some(response::Kind::Done(_)) => Ok(Ok(())),
            other => Err(unexpected(other)),
        }
    }
}

impl NetSnapshot<Types> for Client {
    type SnapshotData = SnapshotData;

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let SnapshotData::Source(source) = snapshot.snapshot else {
            return Err(unreachable("only a checkpoint can be sent").into());
        };
        let peer = self.peer()?;
        if !peer.is_online() {
            return Err(unreachable("the peer is not connected").into());
        }
        let Network {
            group,
            transfers,
            halt,
            confirmed,
            ..
        } = &self.network;
        let _holds_the_log = transfers.upgrade();
        tokio::select! {
            closed = cancel => Err(closed.into()),
            sent = snapshot::send(&peer.dialer, *group, self.target.generation, vote, *source, halt) => match sent {
                Ok(answer) => {
                    confirmed.note(self.target, answer, snapshot.meta.last_log_id.filter(|_| answer == vote));
                    Ok(SnapshotResponse::new(answer))
                }
                Err(error) => Err(unreachable(error).into()),
            },
        }
    }
}

impl NetStreamAppend<Types> for Client {
    /// The default waits for each answer before it sends the next append.
    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Rpc<BoxStream<'s, Rpc<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        async move {
            // openraft backs off only while it hands out an append. Told at once, it would try
            // again at once, for ever.
            if !self.is_for_heartbeats && !self.peer().is_ok_and(|peer| peer.log.is_connected()) {
                let back = self.peer().map_or_else(
                    |_| sleep(RECONNECT_PAUSE).boxed(),
                    |peer| peer.log.connected().boxed(),
                );
                return Ok(timeout(STALL, back)
                    .map(|_| Err(unreachable("the peer is not connected").into()))
                    .into_stream()
                    .boxed());
            }
            let peer = self.peer()?;
            let (link, kind): (_, fn(_) -> _) = match self.is_for_heartbeats {
                true => (&peer.control, request::Kind::Heartbeat),
                false => (&peer.log, |append: Append| {
                    request::Kind::Append(append.encode_to_vec().into())
                }),
            };
            let exchange = link
                .open(self.network.group, Some(self.target.generation))
                .map_err(unreachable)?;
            let pipeline = Pipeline {
                client: self,
                peer: Arc::downgrade(&peer),
                vote: None,
                exchange,
                kind,
                appends: Some(appends),
                pace: (!self.is_for_heartbeats).then(|| self.network.progress.pace()),
                unanswered: VecDeque::new(),
                heard_at: Instant::now(),
            };
            let results = stream::unfold(Some(pipeline), |pipeline| async move {
                let mut pipeline = pipeline?;
                let result = pipeline.next().await?;
                let goes_on = matches!(result, Ok(Ok(_)));
                Some((result, goes_on.then_some(pipeline)))
            });
            Ok(results.boxed())
        }
        .boxed()
    }
}

struct Pipeline<'a, S> {
    client: &'a Client,
    peer: Weak<Peer>,
    /// That of the appends.
    vote: Option<Vote>,
    exchange: Exchange,
    kind: fn(Append) -> request::Kind,
    appends: Option<S>,
    pace: Option<Pace>,
    /// The size of each, and whether it has entries.
    unanswered: VecDeque<(usize, bool)>,
    heard_at: Instant,
}

impl<S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> Pipeline<'_, S> {
    /// Sends appends as they come, until there is a result.
    async fn next(&mut self) -> Option<Rpc<StreamAppendResult<Types>>> {
        while self.appends.is_some() || !self.unanswered.is_empty() {
            let has_room = self.appends.is_some()
                && self.unanswered.len() < PIPELINE_APPENDS_MAX
                && self
                    .unanswered
                    .iter()
                    .map(|(bytes, _)| bytes)
                    .sum::<usize>()
                    < PIPELINE_BYTES_MAX;
            let next_append = async {
                let last = if let Some(pace) = &mut self.pace {
                    pace.due(self.unanswered.is_empty()).await
                } else {
                    0
                };
                Some((self.appends.as_mut()?.next().await?.encoded(), last))
            };
            tokio::select! {
                biased;
                response = self.exchange.receive() => match self.result(response) {
                    // openraft would take this for the answer to the next append too, and by that confirm a read too early.
                    Ok(Ok(_)) if matches!(self.unanswered.front(), Some((_, false))) => {}
                    result => return Some(result),
                },
                append = next_append, if has_room => {
                    if let Err(error) = self.send(append) {
                        return Some(Err(error.into()));
                    }
                }
                // openraft itself would wait for ever on a follower that takes appends and never answers.
                () = sleep_until(self.heard_at + STALL), if !self.unanswered.is_empty() => {
                    return Some(Err(unreachable("the follower has stopped answering").into()));
                }
            }
        }
        None
    }

    fn send(&mut self, append: Option<(Append, u64)>) -> Result<(), Unreachable<Types>> {
        let Some((append, last)) = append else {
            self.appends = None;
            return Ok(());
        };
        if self.unanswered.is_empty() {
            self.heard_at = Instant::now();
        }
        self.vote = Wire::decoded(append.vote);
        self.pace
            .iter_mut()
            .for_each(|pace| pace.note_sent(&append, last));
        let has_entries = !append.entries.is_empty();
        self.unanswered.push_back((
            self.exchange
                .send((self.kind)(append))
                .map_err(unreachable)?,
            has_entries,
        ));
        Ok(())
    }

    fn result(&mut self, response: Option<response::Kind>) -> Rpc<StreamAppendResult<Types>> {
        self.heard_at = Instant::now();
        let Client {
            network: Network { confirmed, .. },
            target,
            is_for_heartbeats,
        } = self.client;
        match (self.unanswered.pop_front().and(self.vote), response) {
            (Some(vote), Some(response::Kind::Appended(appended))) => {
                self.peer.upgrade().inspect(|peer| {
                    peer.is_disk_full
                        .store(appended.is_disk_full, Ordering::Relaxed)
                });
                match (appended.higher_vote, appended.conflict.map(LogId::decoded)) {
                    (Some(higher), _) => {
                        Ok(Err(StreamAppendError::HigherVote(Wire::decoded(higher))))
                    }
                    (_, Some(denied))
                        if *is_for_heartbeats || confirmed.covers(*target, vote, denied) =>
                    {
                        Err(
                            unreachable("the follower has lost entries that it had confirmed")
                                .into(),
                        )
                    }
                    (_, Some(denied)) => Ok(Err(StreamAppendError::Conflict(denied))),
                    _ => {
                        self.pace
                            .iter_mut()
                            .zip(appended.matched)
                            .for_each(|(pace, matched)| pace.note_confirmed(matched.index));
                        let matched = Wire::decoded(appended.matched);
                        confirmed.note(
                            *target,
                            vote,
                            Option::filter(matched, |_| !is_for_heartbeats),
                        );
                        Ok(Ok(matched))
                    }
                }
            }
            (_, other) => Err(unexpected(other)),
        }
    }
}
