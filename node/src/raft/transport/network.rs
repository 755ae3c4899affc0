//! Sends the messages that openraft asks for, on behalf of one group.

use std::sync::{Arc, Weak};

use futures_util::{FutureExt, Stream, StreamExt, future::BoxFuture, stream::BoxStream};
use openraft::{
    EmptyNode, RaftNetworkFactory,
    errors::{ReplicationClosed, StreamingError, Unreachable},
    network::{
        Backoff, NetBackoff, NetSnapshot, NetStreamAppend, NetTransferLeader, NetVote, RPCOption,
    },
    raft::{
        AppendEntriesRequest, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
        TransferLeaderResponse, VoteRequest, VoteResponse,
    },
};
use tallystream_proto::peer::{Ballot, Transfer, request, response};
use tokio::time::{sleep, timeout};

use super::{
    Peer, Peers, RECONNECT_PAUSE, STALL_TIMEOUT,
    appends::{AppendPipeline, Confirmations, Rpc, Traffic, unexpected, unreachable},
    pace::Progress,
    send_snapshot::send_snapshot,
};
use crate::{
    raft::{
        RaftId,
        machine::{Snapshot, SnapshotData},
        types::{Types, Vote, Wire, required},
    },
    storage::{GroupId, Halt},
};

/// The results of one pipeline of appends.
type AppendResults<'a> = BoxStream<'a, Rpc<StreamAppendResult<Types>>>;

/// Makes a [`Client`] for each replica that openraft wants to talk to.
#[derive(Clone)]
pub struct Network {
    group: GroupId,
    peers: Arc<Peers>,
    transfers: Weak<()>,
    halt: Halt,
    confirmations: Arc<Confirmations>,
    progress: Arc<Progress>,
}

impl Network {
    /// `transfers` is upgraded for as long as a snapshot is being sent, so that compaction keeps
    /// the log.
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
            confirmations: Arc::default(),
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

/// Sends one group's messages to one other replica.
pub struct Client {
    network: Network,
    target: RaftId,
    is_for_heartbeats: bool,
}

impl Client {
    /// The node of the target, unless it has left the cluster or started over.
    fn peer(&self) -> Result<Arc<Peer>, Unreachable<Types>> {
        match self.network.peers.get(self.target.node) {
            Some(peer) if peer.dialer.id == self.target.host() => Ok(peer),
            _ => Err(unreachable("the node is no member")),
        }
    }

    /// Sends one request, and waits for its response for as long as openraft allows.
    async fn call(&self, kind: request::Kind, option: &RPCOption) -> Rpc<Option<response::Kind>> {
        let call = self
            .peer()?
            .control
            .call(self.network.group, Some(self.target.generation), kind)
            .map_err(unreachable)?;
        let response = timeout(option.hard_ttl(), call).await;
        Ok(response.map_err(unreachable)?)
    }

    /// Opens a pipeline that sends `appends` to the target.
    fn open_pipeline<S>(&self, appends: S) -> Rpc<AppendResults<'_>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let peer = self.peer()?;
        let multiplexer = if self.is_for_heartbeats {
            &peer.control
        } else {
            &peer.log
        };
        let exchange = multiplexer
            .open(self.network.group, Some(self.target.generation))
            .map_err(unreachable)?;

        let traffic = if self.is_for_heartbeats {
            Traffic::Heartbeats
        } else {
            Traffic::Entries(self.network.progress.pace())
        };
        let confirmations = &self.network.confirmations;
        let pipeline = AppendPipeline::new(
            self.target,
            &peer,
            confirmations,
            exchange,
            traffic,
            appends,
        );
        Ok(pipeline.into_results().boxed())
    }

    /// Gives one error, but only when the peer is back or some time has passed.
    ///
    /// openraft backs off only while it hands out an append. If it were told at once, it would try
    /// again at once, for ever.
    fn fail_after_waiting(&self) -> AppendResults<'static> {
        let wait = match self.peer() {
            Ok(peer) => peer.log.connected().boxed(),
            Err(_) => sleep(RECONNECT_PAUSE).boxed(),
        };
        timeout(STALL_TIMEOUT, wait)
            .map(|_| Err(unreachable("the peer is not connected").into()))
            .into_stream()
            .boxed()
    }

    /// Asks for a vote or a pre-vote, as `kind` says.
    async fn ask_for_vote(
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
        self.ask_for_vote(request::Kind::Vote, request, &option)
            .await
    }

    /// The default grants every pre-vote without asking, so a node that was cut off would unseat
    /// the leader.
    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Rpc<VoteResponse<Types>> {
        self.ask_for_vote(request::Kind::PreVote, request, &option)
            .await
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
        let request = request::Kind::Transfer(transfer);
        match self.call(request, &option).await? {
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

        let network = &self.network;
        let _holds_the_log = network.transfers.upgrade();
        let sending = send_snapshot(
            &peer.dialer,
            network.group,
            self.target.generation,
            vote,
            *source,
            &network.halt,
        );
        let follower_vote = tokio::select! {
            closed = cancel => return Err(closed.into()),
            sent = sending => sent.map_err(unreachable)?,
        };

        if follower_vote == vote
            && let Some(last) = snapshot.meta.last_log_id
        {
            network.confirmations.note(self.target, vote, last);
        }
        Ok(SnapshotResponse::new(follower_vote))
    }
}

impl NetStreamAppend<Types> for Client {
    /// The default waits for each answer before it sends the next append.
    fn stream_append<'s, S>(
        &'s mut self,
        appends: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Rpc<AppendResults<'s>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        async move {
            if !self.is_for_heartbeats && !self.peer().is_ok_and(|peer| peer.log.is_connected()) {
                return Ok(self.fail_after_waiting());
            }
            self.open_pipeline(appends)
        }
        .boxed()
    }
}
