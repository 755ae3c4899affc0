//! Changes which replicas a group has. A new one catches up as a learner, and gets its vote through
//! joint consensus.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use openraft::{ChangeMembers, EmptyNode, Precondition, ReadPolicy, async_runtime::WatchReceiver};
use tokio::time::timeout;

use super::{Group, hand_over::ANY_NODE, replicas::Replica};
use crate::{
    raft::types::{LeaderId, Membership, RaftId, Wire},
    storage::LogIndex,
};

/// A replica that is no more entries behind than this has caught up.
pub const CAUGHT_UP_ENTRIES: u64 = 64;
/// How long a confirmation of the leader, or one change of membership, may take.
const STEP_WAIT: Duration = Duration::from_secs(3);

/// Shows that a quorum had confirmed this replica as the leader. It is good only for that term.
#[derive(Clone, Copy)]
pub struct Lead(LeaderId);

/// The replicas that a group should have.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Shape {
    pub voters: BTreeSet<RaftId>,
    /// These get the log, and have no vote.
    pub learners: BTreeSet<RaftId>,
}

impl Shape {
    fn nodes(&self) -> impl Iterator<Item = RaftId> {
        self.voters.union(&self.learners).copied()
    }

    /// Whether `membership` is exactly this shape, with no change of voters under way.
    fn describes(&self, membership: &Membership) -> bool {
        let has_same_voters = membership.get_joint_config().iter().eq([&self.voters]);
        let nodes = membership.nodes().map(|(id, _)| *id);
        has_same_voters && nodes.eq(self.nodes())
    }

    fn with_voter(&self, id: RaftId) -> Self {
        let mut shape = self.clone();
        shape.learners.remove(&id);
        shape.voters.insert(id);
        shape
    }
}

impl Group {
    /// Wakes the group, and has a quorum confirm that this replica leads it.
    pub async fn confirm_lead(&self) -> Option<Lead> {
        self.parking.wake();
        let confirmation = self.raft.ensure_linearizable(ReadPolicy::ReadIndex);
        let Ok(Ok(read)) = timeout(STEP_WAIT, confirmation).await else {
            return None;
        };
        Some(Lead(*read.committed_leader_id()))
    }

    /// Whether the group has the shape `target`, by what this replica has applied.
    pub fn has_shape(&self, target: &Shape) -> bool {
        let applied = self.state.position().membership;
        applied.is_some_and(|applied| target.describes(&Membership::decoded(applied)))
    }

    /// The shape that the group has by the latest entry that this replica has. During a change, the
    /// old voters and the new ones both count.
    pub fn shape(&self) -> Shape {
        let metrics = self.raft.server_metrics();
        let metrics = metrics.borrow_watched();
        let membership = metrics.membership_config.membership();
        Shape {
            voters: membership.voter_ids().collect(),
            learners: membership.learner_ids().collect(),
        }
    }

    /// Goes toward `target` as far as can be done now, and says whether the group is there.
    ///
    /// `target` must have been read after `lead` was confirmed. Then no leader can act on an older
    /// one later.
    pub async fn reshape(self: &Arc<Self>, lead: Lead, target: &Shape) -> bool {
        loop {
            let effective = self
                .raft
                .with_raft_state(|state| state.membership_state.effective().clone())
                .await;
            let Ok(effective) = effective else {
                return false;
            };

            if target.describes(effective.membership()) {
                let is_committed =
                    self.state.position().membership_at == effective.log_id().encoded();
                // A leader that has been deposed may know only a shape that the group has left
                // since.
                return is_committed && self.still_has(lead).await;
            }

            // A leader that has to go stays a voter until it has handed over. The next leader
            // removes it.
            let wanted = target.with_voter(self.me());
            if wanted.describes(effective.membership()) {
                let _ = Arc::clone(self).step_down(ANY_NODE).await;
                return false;
            }

            let changed_at = effective.log_id().map(|id| LogIndex(id.index));
            let Some(change) = self.next_change(effective.membership(), changed_at, wanted) else {
                return false;
            };
            let same_lead = Precondition::CommittedLeaderId {
                committed_leader_id: lead.0,
            };
            let changing = self.raft.change_membership_if(change, false, [same_lead]);
            let Ok(Ok(_)) = timeout(STEP_WAIT, changing).await else {
                return false;
            };
        }
    }

    /// Whether a quorum confirms that this replica has led without a break since `lead`.
    async fn still_has(&self, lead: Lead) -> bool {
        let present = self.confirm_lead().await;
        present.is_some_and(|present| present.0 == lead.0)
    }

    /// The next step from `present` toward `wanted`, or `None` if that step has to wait.
    /// `changed_at` is the index of the entry that brought `present`.
    fn next_change(
        &self,
        present: &Membership,
        changed_at: Option<LogIndex>,
        wanted: Shape,
    ) -> Option<ChangeMembers<RaftId, EmptyNode>> {
        let missing: BTreeMap<_, _> = wanted
            .nodes()
            .filter(|id| present.get_node(id).is_none())
            .map(|id| (id, EmptyNode {}))
            .collect();
        if !missing.is_empty() {
            return Some(ChangeMembers::AddNodes(missing));
        }

        let unwanted: BTreeSet<_> = present
            .learner_ids()
            .filter(|id| wanted.nodes().all(|kept| kept != *id))
            .collect();
        if !unwanted.is_empty() {
            return Some(ChangeMembers::RemoveNodes(unwanted));
        }

        let mut ready = self.replicas();
        ready.retain(|replica| {
            let is_ready = replica.id == self.me() || keeps_up(replica, changed_at);
            is_ready && wanted.voters.contains(&replica.id)
        });
        let have_learners_caught_up = present
            .learner_ids()
            .filter(|learner| wanted.voters.contains(learner))
            .all(|learner| ready.iter().any(|replica| replica.id == learner));
        let has_quorum = 2 * ready.len() > wanted.voters.len();
        if !have_learners_caught_up || !has_quorum {
            return None;
        }
        Some(ChangeMembers::ReplaceAllVoters(wanted.voters))
    }
}

/// Whether `replica` is online, and close enough to its leader to be relied on as a voter.
fn keeps_up(replica: &Replica, changed_at: Option<LogIndex>) -> bool {
    let Replica {
        status, matched, ..
    } = replica;
    // In a short log any lag is small, so a learner must also have come as far as the entry that
    // added it.
    let has_joined = matched.is_some() && (!status.joining || *matched >= changed_at);
    status.online && has_joined && status.lag <= CAUGHT_UP_ENTRIES
}
