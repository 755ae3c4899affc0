//! How a call to a group fails.

use tallystream_core::machine::Damage;
use tallystream_proto::v1::{Error, Reason};

use super::types::NodeId;
use crate::storage::{GroupId, Storage};

/// Why a replica, on this node or on a peer, has not answered a command or a query.
#[derive(Debug, Clone)]
pub enum CallError {
    /// Nothing was done, so the call may be made again. It names the node that the replica takes
    /// to be the leader, which may be its own.
    NotLeader(Option<NodeId>),
    /// The call has failed. The error's reason says whether it may have taken effect.
    Failed(Error),
}

impl CallError {
    /// The error for a call that has met rows which make no sense, or which only a later release
    /// understands. It also marks the group as suspect, to be compared with its other replicas.
    pub(super) fn of_damage(storage: &Storage, group: GroupId, damage: &Damage) -> Self {
        // A wrong row can look like one of a later release, so both are suspect. The comparison
        // rebuilds only a replica that is outvoted.
        storage.report_suspect(group, damage);

        if damage.is_unknown() {
            return Self::Failed(damage.clone().into_refusal());
        }
        let message = format!("a replica is being checked for damage: {damage}");
        Self::Failed(Reason::Unavailable.because(message))
    }
}
