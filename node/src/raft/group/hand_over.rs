//! Passes the lead of a group to another replica, without an election's wait and without failing a
//! write.
//!
//! The proposer is paused until its entries are answered. Then openraft tells the heir to stand for
//! election. From that moment the leader takes no writes and sends no heartbeats, and openraft has
//! no way back. It also sends its message only once, and parked followers would never notice that
//! it was lost. So it is sent again until somebody has taken over.

use std::{sync::Arc, time::Duration};

use tallystream_proto::{peer::Query, v1::Reason};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use super::{Group, proposer::Message, replicas::Replica};
use crate::raft::{CallError, NodeId, RaftId, types::Vote};

/// In the place of a node's number, this leaves the choice of the heir to the leader.
pub const ANY_NODE: NodeId = NodeId(0);
/// How long the caller waits for the new leader.
const HAND_OVER_WAIT: Duration = Duration::from_secs(2);
/// The pause before a hand-over is sent again. It leaves the heir the time for an election.
const RESEND_PAUSE: Duration = Duration::from_millis(250);
/// After this many messages to one heir, the next replica is tried.
const SENDS_PER_HEIR: usize = 3;

impl Group {
    /// Makes this replica stand for no more elections. If it leads, it hands over once the writes
    /// in flight are answered. Says whether it has handed over.
    pub(in crate::raft) async fn retire(self: &Arc<Self>) -> bool {
        self.raft.runtime_config().elect(false);
        // If this fails, the others hold an ordinary election.
        self.hand_over(ANY_NODE).await.is_some()
    }

    /// Passes the lead to the node `to`, or to any other if that is 0. Gives the node that leads
    /// afterwards.
    pub async fn step_down(self: Arc<Self>, to: NodeId) -> Result<NodeId, CallError> {
        // The read fails unless this replica leads.
        self.read(&Query::default()).await?;

        let me = self.me().node;
        let voters = self.voters();
        let is_only_voter = voters.iter().all(|id| id.node == me);
        if to == me || (to == ANY_NODE && is_only_voter) {
            return Ok(me);
        }
        if to != ANY_NODE && voters.iter().all(|id| id.node != to) {
            let message = format!("node {to} has no replica of the stream");
            return Err(CallError::Failed(Reason::BadRequest.because(message)));
        }

        // This is a task of its own, since the pause has to end even if the caller goes away.
        let handing_over = tokio::spawn(async move {
            let leader = self.hand_over(to).await;
            let _ = self.inbox.send(Message::Resume);
            leader
        });
        let Ok(Some(leader)) = handing_over.await else {
            let message = "no fitting replica is there to take the lead";
            return Err(CallError::Failed(Reason::Unavailable.because(message)));
        };
        Ok(leader)
    }

    /// Gives the new leader, if one takes over in time. It leaves the proposer paused.
    async fn hand_over(self: &Arc<Self>, to: NodeId) -> Option<NodeId> {
        let me = self.me();
        let (pauser, drained) = oneshot::channel();
        self.inbox.send(Message::Pause(pauser)).ok()?;

        let hand_over = async {
            drained.await.ok()?;
            self.parking.wake();

            let vote = self.vote();
            let is_leader = vote.committed && vote.leader_id.node_id == me;
            if !is_leader {
                return None;
            }
            let heir = self.choose_heir(to)?;
            // The transfer goes on after the caller has stopped waiting, since the group is of no
            // use until it is done.
            tokio::spawn(Arc::clone(self).transfer_until_taken(vote, heir));

            let mut leader = self.leader();
            let is_another = |leader: &Option<NodeId>| leader.is_some_and(|node| node != me.node);
            let new_leader = leader.wait_for(is_another).await.ok()?;
            *new_leader
        };
        timeout(HAND_OVER_WAIT, hand_over).await.ok()?
    }

    /// Chooses among the other voters that are online: the one on the node `to`, or with
    /// [`ANY_NODE`] the one that has most of the log.
    fn choose_heir(&self, to: NodeId) -> Option<RaftId> {
        let is_fit = |replica: &Replica| {
            replica.id != self.me()
                && replica.status.online
                && !replica.status.joining
                && (to == ANY_NODE || to == replica.id.node)
        };
        let candidates = self.replicas().into_iter().filter(is_fit);

        let heir = candidates.max_by_key(|replica| {
            // Among equals the choice follows the group's id, so that one node does not inherit
            // every group.
            let tie_breaker = (replica.id.incarnation ^ self.id.0).count_ones();
            (replica.matched, tie_breaker)
        })?;
        Some(heir.id)
    }

    /// Offers the lead that this replica has under `vote` to `heir`, and then to the other voters
    /// in turn, until the vote changes or the group stops.
    async fn transfer_until_taken(self: Arc<Self>, vote: Vote, mut heir: RaftId) {
        let mut sends = 0;
        while self.vote() == vote {
            if sends == SENDS_PER_HEIR {
                heir = self.next_connected_voter(heir).unwrap_or(heir);
                sends = 0;
            }
            self.parking.wake();
            if self.raft.trigger().transfer_leader(heir).await.is_err() {
                return;
            }
            sends += 1;
            sleep(RESEND_PAUSE).await;
        }
    }

    /// The connected voter that comes after `previous`. After the last comes the first.
    fn next_connected_voter(&self, previous: RaftId) -> Option<RaftId> {
        let mut connected = self.voters();
        connected.retain(|id| self.peers.is_online(id.node));

        let next = connected.iter().find(|id| **id > previous);
        next.or(connected.first()).copied()
    }
}
