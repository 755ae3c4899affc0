//! Changes which replicas a group has. A new one catches up as a learner, and gets its vote through joint consensus.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use openraft::{ChangeMembers, EmptyNode, Precondition, ReadPolicy};
use tokio::time::timeout;

use super::{
    Group, RaftId,
    types::{LeaderId, Membership, Wire},
};

/// A replica that is no more entries behind than this has caught up.
pub const CAUGHT_UP_ENTRIES: u64 = 64;
const STEP_WAIT: Duration = Duration::from_secs(3);

/// Shows that a quorum had confirmed this replica as the leader. It is good only for that term.
#[derive(Clone, Copy)]
pub struct Lead(LeaderId);

fn is_exactly(membership: &Membership, target: &BTreeSet<RaftId>) -> bool {
    membership.get_joint_config().iter().eq([target]) && membership.nodes().count() == target.len()
}

impl Group {
    pub async fn confirm_lead(&self) -> Option<Lead> {
        self.parking.wake();
        let confirmed = timeout(STEP_WAIT, self.raft.ensure_linearizable(ReadPolicy::ReadIndex)).await;
        Some(Lead(*confirmed.ok()?.ok()?.committed_leader_id()))
    }

    /// Whether, by what this replica has applied, the group has the voters `target` and no learner.
    pub fn has_shape(&self, target: &BTreeSet<RaftId>) -> bool {
        self.state.position().membership.is_some_and(|applied| is_exactly(&Membership::decoded(applied), target))
    }

    /// Goes toward `target` as far as can be done now, and says whether the group is there.
    ///
    /// `target` must have been read after `lead` was confirmed. Then no leader can act on an older one later.
    pub async fn reshape(self: &Arc<Self>, lead: Lead, target: &BTreeSet<RaftId>) -> bool {
        loop {
            let effective = self.raft.with_raft_state(|state| state.membership_state.effective().clone()).await;
            let Ok(effective) = effective else { return false };
            if is_exactly(effective.membership(), target) {
                // A leader that has been deposed may know only a shape that the group has left since.
                let is_committed = self.state.position().membership_at == effective.log_id().encoded();
                return is_committed && self.confirm_lead().await.is_some_and(|now| now.0 == lead.0);
            }
            // A leader that has to go stays a voter until it has handed over. The next one removes it.
            let kept: BTreeSet<_> = target.iter().copied().chain([self.me()]).collect();
            if is_exactly(effective.membership(), &kept) {
                let _ = Arc::clone(self).step_down(0).await;
                return false;
            }
            let Some(change) = self.next_change(effective.membership(), kept) else { return false };
            let same_lead = Precondition::CommittedLeaderId { committed_leader_id: lead.0 };
            if !matches!(
                timeout(STEP_WAIT, self.raft.change_membership_if(change, false, [same_lead])).await,
                Ok(Ok(_))
            ) {
                return false;
            }
        }
    }

    fn next_change(&self, present: &Membership, wanted: BTreeSet<RaftId>) -> Option<ChangeMembers<RaftId, EmptyNode>> {
        let missing = wanted.iter().filter(|id| present.get_node(id).is_none());
        if missing.clone().next().is_some() {
            return Some(ChangeMembers::AddNodes(missing.map(|id| (*id, EmptyNode {})).collect()));
        }
        let unwanted: BTreeSet<_> = present.learner_ids().filter(|id| !wanted.contains(id)).collect();
        if !unwanted.is_empty() {
            return Some(ChangeMembers::RemoveNodes(unwanted));
        }
        let mut ready = self.replicas();
        ready.retain(|(id, replica, matched)| {
            let keeps_up = replica.online && matched.is_some() && replica.lag <= CAUGHT_UP_ENTRIES;
            wanted.contains(id) && (*id == self.me() || keeps_up)
        });
        let have_caught_up = present.learner_ids().all(|learner| ready.iter().any(|(id, ..)| *id == learner));
        (have_caught_up && 2 * ready.len() > wanted.len()).then_some(ChangeMembers::ReplaceAllVoters(wanted))
    }
}
