//! Groups whose rows pass their checksums, and yet make no sense.
//!
//! Either this disk has lost a row, or every replica has the same flaw. Rebuilding for the second
//! would take down one node after another, so the scrub is asked to find out which it is.

use std::collections::BTreeSet;

use parking_lot::Mutex;
use tallystream_core::machine::Damage;
use tokio::sync::Notify;

use super::GroupId;

/// The groups that wait for the scrub to check them.
#[derive(Default)]
pub struct SuspectGroups {
    groups: Mutex<BTreeSet<GroupId>>,
    raised: Notify,
}

impl SuspectGroups {
    /// Adds `group`. The flaw is logged only if the group was not waiting already.
    pub(super) fn raise(&self, group: GroupId, flaw: &Damage) {
        if self.groups.lock().insert(group) {
            tracing::error!(
                "the rows of group {group} do not fit together, and will be checked: {flaw}"
            );
            self.raised.notify_one();
        }
    }

    /// Returns when there may be something to take.
    pub async fn wait(&self) {
        self.raised.notified().await;
    }

    /// Removes and returns the waiting groups.
    pub fn take(&self) -> BTreeSet<GroupId> {
        std::mem::take(&mut self.groups.lock())
    }
}
