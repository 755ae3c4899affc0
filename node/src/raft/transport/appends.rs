//! Sends a leader's appends to one follower, without waiting for the answer to each.
//!
//! An *append* is Raft's AppendEntries. A heartbeat is one that has no entries, and goes through a
//! pipeline of its own.

use std::{
    collections::{BTreeMap, VecDeque},
    fmt::Display,
    sync::{Arc, Weak},
};

use futures_util::{Stream, StreamExt, stream};
use openraft::{
    errors::{RPCError, Unreachable},
    raft::{AppendEntriesRequest, StreamAppendError, StreamAppendResult},
};
use parking_lot::Mutex;
use prost::Message;
use tallystream_proto::peer::{Append, Appended, request, response};
use tokio::time::{Instant, sleep_until};

use super::{PIPELINE_APPENDS_MAX, Peer, STALL_TIMEOUT, multiplexer::Exchange, pace::Pace};
use crate::{
    raft::types::{LogId, NodeId, RaftId, Types, Vote, Wire},
    storage::LogIndex,
};

/// A pipeline sends nothing more while this much is unanswered.
const PIPELINE_BYTES_MAX: usize = 4 << 20;

/// The result of a call to a peer, as openraft takes it.
pub type Rpc<T> = Result<T, RPCError<Types>>;

/// The one error that openraft is given for any call that fails.
pub fn unreachable(why: impl Display) -> Unreachable<Types> {
    Unreachable::from_string(why)
}

/// The error for a response that is missing, or is not of the kind that the request calls for.
pub fn unexpected(response: Option<response::Kind>) -> RPCError<Types> {
    let error = match response {
        Some(response::Kind::Failure(why)) => unreachable(why),
        Some(_) => unreachable("the peer's response does not fit the request"),
        None => unreachable("the connection ended"),
    };
    error.into()
}

/// The last entry that each follower of a group has confirmed, and to which leader.
///
/// A follower that denies one of those has lost what it had synced. It learns that from the next
/// heartbeat, and rebuilds itself. openraft must not hear of it, or this node would go down too.
#[derive(Default)]
pub struct Confirmations(Mutex<BTreeMap<NodeId, Confirmation>>);

#[derive(Clone, Copy)]
struct Confirmation {
    follower: RaftId,
    leader: Vote,
    matched: LogId,
}

impl Confirmations {
    pub fn note(&self, follower: RaftId, leader: Vote, matched: LogId) {
        let confirmation = Confirmation {
            follower,
            leader,
            matched,
        };
        self.0.lock().insert(follower.node, confirmation);
    }

    /// Whether `follower` has confirmed the entry `denied` to this same leader.
    fn covers(&self, follower: RaftId, leader: Vote, denied: LogId) -> bool {
        let Some(last) = self.0.lock().get(&follower.node).copied() else {
            return false;
        };
        last.follower == follower && last.leader == leader && denied.index <= last.matched.index
    }
}

/// What a pipeline carries.
pub enum Traffic {
    Heartbeats,
    /// Entries, which are sent at this pace.
    Entries(Pace),
}

/// An append that has been sent and not answered.
struct Unanswered {
    bytes: usize,
    has_entries: bool,
}

/// One run of appends to one follower. The answers come in the order of the appends.
pub struct AppendPipeline<'a, S> {
    follower: RaftId,
    confirmations: &'a Confirmations,
    peer: Weak<Peer>,
    /// The leader's vote in the last append.
    vote: Option<Vote>,
    exchange: Exchange,
    /// What openraft wants sent. It is `None` once that has ended.
    appends: Option<S>,
    traffic: Traffic,
    /// The oldest is first.
    unanswered: VecDeque<Unanswered>,
    /// When the wait for the next answer began.
    waiting_since: Instant,
}

impl<'a, S: Stream<Item = AppendEntriesRequest<Types>> + Unpin> AppendPipeline<'a, S> {
    pub fn new(
        follower: RaftId,
        peer: &Arc<Peer>,
        confirmations: &'a Confirmations,
        exchange: Exchange,
        traffic: Traffic,
        appends: S,
    ) -> Self {
        Self {
            follower,
            confirmations,
            peer: Arc::downgrade(peer),
            vote: None,
            exchange,
            appends: Some(appends),
            traffic,
            unanswered: VecDeque::new(),
            waiting_since: Instant::now(),
        }
    }

    /// Gives the results of the appends. They end with the first that is not a success.
    pub fn into_results(self) -> impl Stream<Item = Rpc<StreamAppendResult<Types>>> {
        stream::unfold(Some(self), |pipeline| async move {
            let mut pipeline = pipeline?;
            let result = pipeline.next_result().await?;
            if matches!(result, Ok(Ok(_))) {
                Some((result, Some(pipeline)))
            } else {
                Some((result, None))
            }
        })
    }

    /// Sends appends as they come, until there is a result.
    async fn next_result(&mut self) -> Option<Rpc<StreamAppendResult<Types>>> {
        while self.appends.is_some() || !self.unanswered.is_empty() {
            let may_send = self.appends.is_some() && self.has_room();
            let is_all_answered = self.unanswered.is_empty();
            let next_append = async {
                let last_index = match &mut self.traffic {
                    Traffic::Entries(pace) => pace.due(is_all_answered).await,
                    Traffic::Heartbeats => LogIndex::ZERO,
                };
                let append = self.appends.as_mut()?.next().await?;
                Some((append.encoded(), last_index))
            };

            tokio::select! {
                biased;
                response = self.exchange.receive() => {
                    let result = self.take_response(response);
                    // If the next append has no entries, a success is held back. openraft would
                    // take it for the answer to that one too, and so confirm a read too early.
                    let next = self.unanswered.front();
                    let is_next_empty = next.is_some_and(|next| !next.has_entries);
                    let is_held_back = is_next_empty && matches!(result, Ok(Ok(_)));
                    if !is_held_back {
                        return Some(result);
                    }
                }
                next = next_append, if may_send => match next {
                    Some((append, last_index)) => {
                        if let Err(error) = self.send(append, last_index) {
                            return Some(Err(error.into()));
                        }
                    }
                    None => self.appends = None,
                },
                // openraft itself would wait for ever on a follower that takes appends and never
                // answers.
                () = sleep_until(self.waiting_since + STALL_TIMEOUT), if !is_all_answered => {
                    return Some(Err(unreachable("the follower has stopped answering").into()));
                }
            }
        }
        None
    }

    fn has_room(&self) -> bool {
        let sizes = self.unanswered.iter().map(|append| append.bytes);
        self.unanswered.len() < PIPELINE_APPENDS_MAX && sizes.sum::<usize>() < PIPELINE_BYTES_MAX
    }

    /// `last_index` is where the log ended when the append fell due.
    fn send(&mut self, append: Append, last_index: LogIndex) -> Result<(), Unreachable<Types>> {
        if self.unanswered.is_empty() {
            self.waiting_since = Instant::now();
        }
        self.vote = Wire::decoded(append.vote);
        let has_entries = !append.entries.is_empty();

        let request = match &mut self.traffic {
            Traffic::Heartbeats => request::Kind::Heartbeat(append),
            Traffic::Entries(pace) => {
                pace.note_sent(&append, last_index);
                request::Kind::Append(append.encode_to_vec().into())
            }
        };
        let bytes = self.exchange.send(request).map_err(unreachable)?;
        self.unanswered.push_back(Unanswered { bytes, has_entries });
        Ok(())
    }

    /// Takes `response` as the answer to the oldest append.
    fn take_response(
        &mut self,
        response: Option<response::Kind>,
    ) -> Rpc<StreamAppendResult<Types>> {
        self.waiting_since = Instant::now();
        let oldest = self.unanswered.pop_front();
        match (oldest, self.vote, response) {
            (Some(_), Some(vote), Some(response::Kind::Appended(appended))) => {
                self.take_appended(vote, appended)
            }
            (_, _, other) => Err(unexpected(other)),
        }
    }

    /// Notes what the follower has said to the leader `vote`, and puts it in openraft's terms.
    fn take_appended(&mut self, vote: Vote, appended: Appended) -> Rpc<StreamAppendResult<Types>> {
        if let Some(peer) = self.peer.upgrade() {
            peer.set_disk_full(appended.is_disk_full);
        }

        if let Some(higher_vote) = Wire::decoded(appended.higher_vote) {
            return Ok(Err(StreamAppendError::HigherVote(higher_vote)));
        }

        if let Some(denied) = Wire::decoded(appended.conflict) {
            // A heartbeat names only an entry that the follower has confirmed.
            let was_confirmed = matches!(self.traffic, Traffic::Heartbeats)
                || self.confirmations.covers(self.follower, vote, denied);
            if was_confirmed {
                let message = "the follower has lost entries that it had confirmed";
                return Err(unreachable(message).into());
            }
            return Ok(Err(StreamAppendError::Conflict(denied)));
        }

        let matched: Option<LogId> = Wire::decoded(appended.matched);
        if let Traffic::Entries(pace) = &mut self.traffic
            && let Some(matched) = matched
        {
            pace.note_confirmed(LogIndex(matched.index));
            self.confirmations.note(self.follower, vote, matched);
        }
        Ok(Ok(matched))
    }
}
