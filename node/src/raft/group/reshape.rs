//! Changes which replicas a group has. A new one catches up as a learner, and gets its vote through
//! joint consensus.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
    time::Duration,
};

use openraft::{ChangeMembers, EmptyNode, Precondition, ReadPolicy, async_runtime::WatchReceiver};
use tokio::time::timeout;

use crate::raft::{
    Group, RaftId,
    types::{LeaderId, Membership, Wire},
};

/// A replica that is no more entries behind than this has caught up.
pub const CAUGHT_UP_ENTRIES: u64 = 64;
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

    fn describes(&self, membership: &Membership) -> bool {
        let nodes = membership.nodes().map(|(id, _)| *id);
        membership.get_joint_config().iter().eq([&self.voters]) && nodes.eq(self.nodes())
    }

    fn with_voter(&self, id: RaftId) -> Self {
        let mut shape = self.clone();
        shape.learners.remove(&id);
        shape.voters.insert(id);
        shape
    }
}

impl Group {
    pub async fn confirm_lead(&self) -> Option<Lead> {
        self.parking.wake();
        let confirmed = timeout(
            STEP_WAIT,
            self.raft.ensure_linearizable(ReadPolicy::ReadIndex),
        )
        .await;
        Some(Lead(*confirmed.ok()?.ok()?.committed_leader_id()))
    }

    /// Whether, by what this replica has applied, the group has the shape `target`.
    pub fn has_shape(&self, target: &Shape) -> bool {
        self.state
            .position()
            .membership
            .is_some_and(|applied| target.describes(&Membership::decoded(applied)))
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
                // A leader that has been deposed may know only a shape that the group has left
                // since.
                let is_committed =
                    self.state.position().membership_at == effective.log_id().encoded();
                return is_committed
                    && self.confirm_lead().await.is_some_and(|now| now.0 == lead.0);
            }
            // A leader that has to go stays a voter until it has handed over. The next one removes
            // it.
            let kept = target.with_voter(self.me());
            if kept.describes(effective.membership()) {
                let _ = Arc::clone(self).step_down(0).await;
                return false;
            }
            let changed_at = effective.log_id().map(|id| id.index);
            let Some(change) = self.next_change(effective.membership(), changed_at, kept) else {
                return false;
            };
            let same_lead = Precondition::CommittedLeaderId {
                committed_leader_id: lead.0,
            };
            if !matches!(
                timeout(
                    STEP_WAIT,
                    self.raft.change_membership_if(change, false, [same_lead])
                )
                .await,
                Ok(Ok(_))
            ) {
                return false;
            }
        }
    }

    /// The next step from `present`, which the entry `changed_at` brought, unless that has to wait.
    fn next_change(
        &self,
        present: &Membership,
        changed_at: Option<u64>,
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
        ready.retain(|(id, replica, matched)| {
            // In a short log any lag is small, so a learner must also have come as far as the entry
            // that added it.
            let has_joined = matched.is_some() && (!replica.joining || *matched >= changed_at);
            let keeps_up = replica.online && has_joined && replica.lag <= CAUGHT_UP_ENTRIES;
            wanted.voters.contains(id) && (*id == self.me() || keeps_up)
        });
        let mut promoted = present
            .learner_ids()
            .filter(|learner| wanted.voters.contains(learner));
        let have_caught_up = promoted.all(|learner| ready.iter().any(|(id, ..)| *id == learner));
        let has_quorum = 2 * ready.len() > wanted.voters.len();
        (have_caught_up && has_quorum).then_some(ChangeMembers::ReplaceAllVoters(wanted.voters))
    }
}
