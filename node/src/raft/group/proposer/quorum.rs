//! Checks that a leader still has its quorum. A leader that is cut off is not told so.

use std::time::Duration;

use openraft::ReadPolicy;
use tokio::time::{sleep, timeout};

use crate::raft::{machine::Raft, types::LeaderId};

/// While the proposer waits for an entry, it checks this often that it still has a quorum.
const CHECK_INTERVAL: Duration = Duration::from_millis(400);
/// A check that takes this long has failed.
const CHECK_WAIT: Duration = Duration::from_secs(2);

/// Has a quorum confirm that this replica leads, by Raft's ReadIndex, and gives the id under which
/// it does. This also renews the lease without which openraft refuses writes.
pub async fn confirm_leader(raft: &Raft) -> Option<LeaderId> {
    let read = raft.ensure_linearizable(ReadPolicy::ReadIndex).await.ok()?;
    Some(*read.committed_leader_id())
}

/// Gives the result of `work`, or `false` if `leader` loses its quorum first.
pub async fn while_leading(
    raft: &Raft,
    leader: LeaderId,
    work: impl Future<Output = bool>,
) -> bool {
    tokio::select! {
        biased;
        has_succeeded = work => has_succeeded,
        () = quorum_lost(raft, leader) => false,
    }
}

/// Returns when a check finds that `leader` has no quorum.
async fn quorum_lost(raft: &Raft, leader: LeaderId) {
    loop {
        sleep(CHECK_INTERVAL).await;

        let check = raft.get_read_linearizer(ReadPolicy::ReadIndex);
        let Ok(Ok(read)) = timeout(CHECK_WAIT, check).await else {
            return;
        };
        if *read.read_log_id().committed_leader_id() != leader {
            return;
        }
    }
}
