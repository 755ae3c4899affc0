//! Answers each kind of request that a peer can make of one group.

use std::{fmt::Display, future::ready, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{FutureExt, Stream, StreamExt, future::BoxFuture, stream};
use openraft::raft::{
    AppendEntriesRequest, StreamAppendError, TransferLeaderRequest, VoteRequest, VoteResponse,
};
use tallystream_core::machine::{Damage, encoding::strict};
use tallystream_proto::peer::{
    self, Append, Appended, Ballot, Command, Nothing, Park, Query, Transfer, request, response,
};
use tokio::time::sleep;

use crate::{
    raft::{
        CallError, Group, NodeId,
        machine::Raft,
        types::{Types, Wire, required},
    },
    storage::StorageError,
};

/// How long the answer to a heartbeat waits for the disk.
const HEARTBEAT_SYNC_WAIT: Duration = Duration::from_millis(10);

/// A response that may still have to be worked out.
pub type PendingResponse = BoxFuture<'static, response::Kind>;

/// The response to a request that this node could not act on.
pub fn failure(why: impl Display) -> response::Kind {
    response::Kind::Failure(why.to_string())
}

/// Begins work on a request that has exactly one response. A command is queued before this returns,
/// so that commands keep their order.
pub fn begin(group: Arc<Group>, request: request::Kind) -> PendingResponse {
    match request {
        request::Kind::Command(encoded) => submit(&group, encoded),
        other => answer(group, other).boxed(),
    }
}

fn submit(group: &Group, encoded: Bytes) -> PendingResponse {
    match strict::decode::<Command>(encoded) {
        Ok(command) => {
            let outcome = group.submit(command.into());
            outcome
                .map(|result| call_response(result, response::Kind::Outcome))
                .boxed()
        }
        Err(damage) => ready(undecodable(damage)).boxed(),
    }
}

async fn answer(group: Arc<Group>, request: request::Kind) -> response::Kind {
    match request {
        request::Kind::Query(encoded) => read(&group, encoded).await,
        request::Kind::StepDown(to) => {
            let new_leader = group.step_down(NodeId(to)).await;
            call_response(new_leader.map(|node| node.0), response::Kind::Leader)
        }
        request::Kind::Heartbeat(append) => heartbeat(&group, append).await,
        request::Kind::Vote(ballot) => vote(&group, ballot).await,
        request::Kind::PreVote(ballot) => pre_vote(&group, ballot).await,
        request::Kind::Park(request) => park(&group, request),
        request::Kind::Transfer(transfer) => transfer_lead(&group, transfer).await,
        _ => failure("the request does not stand alone"),
    }
}

async fn read(group: &Group, encoded: Bytes) -> response::Kind {
    match strict::decode::<Query>(encoded) {
        Ok(query) => call_response(group.read(&query).await, response::Kind::Answer),
        Err(damage) => undecodable(damage),
    }
}

/// The response to a forwarded call. `success` makes it if the call has succeeded.
fn call_response<T: Into<U>, U>(
    result: Result<T, CallError>,
    success: fn(U) -> response::Kind,
) -> response::Kind {
    match result {
        Ok(value) => success(value.into()),
        Err(CallError::NotLeader(hint)) => response::Kind::NotLeader(hint.unwrap_or_default().0),
        Err(CallError::Failed(error)) => response::Kind::Error(error),
    }
}

/// The refusal of a call that cannot be decoded whole. What is unknown is refused with an error,
/// which reaches the client. A failure only makes the calling node look for another leader.
fn undecodable(damage: Damage) -> response::Kind {
    if damage.is_unknown() {
        response::Kind::Error(damage.into_refusal())
    } else {
        failure(damage)
    }
}

/// Hands `appends` to openraft, and gives the responses in their order.
pub fn append_all<S>(raft: &Raft, appends: S) -> impl Stream<Item = response::Kind>
where
    S: Stream<Item = AppendEntriesRequest<Types>> + Send + 'static,
{
    raft.stream_append(appends).map(|result| {
        let mut appended = Appended::default();
        match result {
            Ok(Ok(matched)) => appended.matched = matched.encoded(),
            Ok(Err(StreamAppendError::Conflict(conflict))) => {
                appended.conflict = Some(conflict.encoded());
            }
            Ok(Err(StreamAppendError::HigherVote(vote))) => {
                appended.higher_vote = Some(vote.encoded());
            }
            Err(fatal) => return failure(fatal),
        }
        response::Kind::Appended(appended)
    })
}

/// Answers a heartbeat. It names the last entry that this replica has confirmed to its sender, so
/// if that entry is missing, the log is damaged and the node halts.
async fn heartbeat(group: &Group, append: Append) -> response::Kind {
    let response = answer_promptly(&group.raft, Wire::decoded(append)).await;

    if let response::Kind::Appended(appended) = &response
        && let Some(lost) = appended.conflict
    {
        let damage = Damage::new(format!(
            "the log has lost entry {} of group {}, which was synced",
            lost.index, group.id
        ));
        group.storage.halt.raise(&StorageError::Damaged(damage));
    }
    response
}

/// Gives openraft's answer to a heartbeat or, if that is slow to come, one of our own.
///
/// openraft answers a heartbeat only once the entries before it are synced, and the leader drops an
/// answer that takes longer than the interval. On a slow disk under steady writes it could then
/// confirm no read. All that the answer has to say is that this replica has not voted for another,
/// and for that its memory is proof enough.
async fn answer_promptly(raft: &Raft, heartbeat: AppendEntriesRequest<Types>) -> response::Kind {
    let vote = heartbeat.vote;
    let matched = heartbeat.prev_log_id.encoded();
    let mut responses = pin!(append_all(raft, stream::iter([heartbeat])));

    let still_follows = async {
        sleep(HEARTBEAT_SYNC_WAIT).await;
        raft.with_raft_state(move |state| *state.vote_ref() == vote)
            .await
    };
    tokio::select! {
        biased;
        response = responses.next() => response.unwrap_or_else(|| failure("the group has stopped")),
        Ok(true) = still_follows => response::Kind::Appended(Appended {
            matched,
            ..Appended::default()
        }),
    }
}

async fn vote(group: &Group, ballot: Ballot) -> response::Kind {
    let voted = group.raft.vote(vote_request(ballot)).await;
    voted.map_or_else(failure, vote_response)
}

async fn pre_vote(group: &Group, ballot: Ballot) -> response::Kind {
    let request = vote_request(ballot);
    let candidate = request.vote.leader_id.node_id.node;
    if !group.may_hear_pre_vote(candidate).await {
        return failure("the group is parked, and its leader lives");
    }
    let voted = group.raft.pre_vote(request).await;
    voted.map_or_else(failure, vote_response)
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

fn vote_response(response: VoteResponse<Types>) -> response::Kind {
    response::Kind::Ballot(Ballot {
        vote: Some(response.vote.encoded()),
        last_log_id: response.last_log_id.encoded(),
        granted: response.vote_granted,
        leadership_transfer: false,
    })
}

fn park(group: &Group, request: Park) -> response::Kind {
    if group.park_as_follower(request) {
        response::Kind::Done(Nothing {})
    } else {
        failure("the replica is not level with that leader")
    }
}

async fn transfer_lead(group: &Group, transfer: Transfer) -> response::Kind {
    group.parking.wake();
    let request = TransferLeaderRequest::new(
        required(transfer.from),
        required(transfer.to),
        Wire::decoded(transfer.last_log_id),
    );
    match group.raft.handle_transfer_leader(request).await {
        Ok(Ok(())) => response::Kind::Done(Nothing {}),
        Ok(Err(refusal)) => failure(refusal),
        Err(fatal) => failure(fatal),
    }
}
