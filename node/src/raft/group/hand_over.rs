//! Passes the lead of a group to another replica, without an election's wait and without failing a
//! write.
//!
//! The proposer is held until its entries are answered. Then openraft tells the heir to stand for
//! election. From that moment the leader takes no writes and sends no heartbeats, and openraft has
//! no way back. It also sends its message only once, and parked followers would never notice that
//! it was lost. So it is sent again until somebody has taken over.

use std::{sync::Arc, time::Duration};

use openraft::async_runtime::WatchReceiver;
use tallystream_core::machine::ReplicaStatus;
use tallystream_proto::{peer::Query, v1::Reason};
use tokio::{
    sync::oneshot,
    time::{sleep, timeout},
};

use crate::raft::{CallError, Group, NodeId, RaftId, proposer::Message, types::Vote};

/// How long the caller waits for the new leader.
const HAND_OVER_WAIT: Duration = Duration::from_secs(2);
/// The pause before a hand-over is sent again. It leaves the heir the time for an election.
const RESEND_PAUSE: Duration = Duration::from_millis(250);
/// After this many messages to one heir, the next replica is tried.
const SENDS_PER_HEIR: usize = 3;

impl Group {
    /// Stands for no more elections, and if it leads, passes that on once the writes in flight are
    /// answered. Says whether it did.
    pub(in crate::raft) async fn retire(self: &Arc<Self>) -> bool {
        self.raft.runtime_config().elect(false);
        // If this fails, the others hold an ordinary election.
        self.hand_over(0).await.is_some()
    }

    /// Passes the lead to the node `to`, or with 0 to any other, and gives the node that has it
    /// then.
    pub async fn step_down(self: Arc<Self>, to: NodeId) -> Result<NodeId, CallError> {
        self.read(&Query::default()).await?;
        let me = self.me().node;
        let voters = self.voters();
        if to == me || to == 0 && voters.iter().all(|id| id.node == me) {
            return Ok(me);
        }
        if to != 0 && voters.iter().all(|id| id.node != to) {
            return Err(CallError::Failed(
                Reason::BadRequest.because(format!("node {to} has no replica of the stream")),
            ));
        }
        // The hold has to end even if the caller goes away.
        let handing_over = tokio::spawn(async move {
            let leader = self.hand_over(to).await;
            let _ = self.inbox.send(Message::Release);
            leader
        });
        let failed = || {
            CallError::Failed(
                Reason::Unavailable.because("no fitting replica is there to take the lead"),
            )
        };
        handing_over.await.ok().flatten().ok_or_else(failed)
    }

    /// Gives the new leader. It leaves a hold on the proposer.
    async fn hand_over(self: &Arc<Self>, to: NodeId) -> Option<NodeId> {
        let me = self.me();
        let (drained, is_drained) = oneshot::channel();
        self.inbox.send(Message::Hold(drained)).ok()?;
        let hand_over = async {
            is_drained.await.ok()?;
            self.parking.wake();
            let vote =
                Some(self.vote()).filter(|vote| vote.committed && vote.leader_id.node_id == me)?;
            let heir = self.choose_heir(to)?;
            // It goes on after the caller has stopped waiting, since the group is of no use until
            // it is done.
            tokio::spawn(Arc::clone(self).transfer_until_taken(vote, heir));
            *self
                .leader()
                .wait_for(|leader| leader.is_some_and(|leader| leader != me.node))
                .await
                .ok()?
        };
        timeout(HAND_OVER_WAIT, hand_over).await.ok()?
    }

    /// The voter on the node `to`, or with 0 the one that has most of the log, if it answers its
    /// leader.
    fn choose_heir(&self, to: NodeId) -> Option<RaftId> {
        let is_fit = |id: RaftId, replica: &ReplicaStatus| {
            id != self.me() && replica.online && !replica.joining && (to == 0 || to == id.node)
        };
        let others = self
            .replicas()
            .into_iter()
            .filter(|(id, replica, _)| is_fit(*id, replica));
        // Among equals the choice follows the group's id, so that one node does not inherit every
        // group.
        let (heir, ..) = others
            .max_by_key(|(id, _, matched)| (*matched, (id.incarnation ^ self.id).count_ones()))?;
        Some(heir)
    }

    fn vote(&self) -> Vote {
        self.raft.server_metrics().borrow_watched().vote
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

    /// The other voter that follows `previous`, counting round.
    fn next_connected_voter(&self, previous: RaftId) -> Option<RaftId> {
        let mut others = self.voters();
        others.retain(|id| self.peers.get(id.node).is_some_and(|peer| peer.is_online()));
        others
            .iter()
            .find(|id| **id > previous)
            .or(others.first())
            .copied()
    }
}
