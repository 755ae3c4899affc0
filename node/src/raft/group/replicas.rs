//! What one replica knows about the condition of all the replicas of its group.

use std::time::Duration;

use openraft::{Instant as _, RaftMetrics, async_runtime::WatchReceiver};
use tallystream_core::machine::{GroupStatus, ReplicaStatus};

use super::Group;
use crate::{
    raft::types::{RaftId, Types},
    storage::LogIndex,
};

/// A replica that has not answered for this long counts as offline.
const OFFLINE_AFTER: Duration = Duration::from_secs(1);

/// One replica, as this one sees it. Only a leader knows how far the others have come.
pub struct Replica {
    pub id: RaftId,
    pub status: ReplicaStatus,
    /// The last index that it has confirmed.
    pub matched: Option<LogIndex>,
}

impl Group {
    /// The group's leader and replicas, as the rules put them into an answer.
    pub(super) fn status(&self) -> GroupStatus {
        let replicas = self.replicas().into_iter();
        GroupStatus {
            replicas: replicas.map(|replica| replica.status).collect(),
            leader: self.known_leader(),
        }
    }

    /// All voters and learners, this replica included.
    pub(in crate::raft) fn replicas(&self) -> Vec<Replica> {
        let is_quiet = self.parking.is_quiet();
        let metrics = self.raft.metrics();
        let metrics = metrics.borrow_watched();

        let nodes = metrics.membership_config.nodes();
        nodes
            .map(|(id, _)| self.describe(*id, &metrics, is_quiet))
            .collect()
    }

    /// Reads the condition of the replica `id` from openraft's `metrics`.
    fn describe(&self, id: RaftId, metrics: &RaftMetrics<Types>, is_quiet: bool) -> Replica {
        let is_me = id == metrics.id;

        let mut matched = None;
        let mut lag = 0;
        if let Some(replication) = &metrics.replication {
            let last_confirmed = replication.get(&id).copied().flatten();
            matched = last_confirmed.map(|log_id| LogIndex(log_id.index));
            if !is_me {
                let committed = metrics.local_committed.map_or(0, |log_id| log_id.index);
                lag = LogIndex(committed).distance_from(matched.unwrap_or_default());
            }
        }

        // A quiet leader has sent no heartbeats, so it goes by the connection.
        let heartbeats = metrics.heartbeat.as_ref();
        let heard_at = heartbeats.and_then(|all| all.get(&id).copied().flatten());
        let online = is_me
            || heard_at.is_some_and(|at| at.elapsed() < OFFLINE_AFTER)
            || (is_quiet && self.peers.is_online(id.node));

        let mut voters = metrics.membership_config.voter_ids();
        let status = ReplicaStatus {
            node: id.node,
            online,
            lag,
            joining: voters.all(|voter| voter != id),
        };
        Replica {
            id,
            status,
            matched,
        }
    }
}
