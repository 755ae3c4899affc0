//! Replication: one openraft group for each stream, over the node's shared storage and connections.
//!
//! A [`Group`] is this node's replica of one group. It takes commands and queries. On the leader,
//! its proposer runs the group's [`Rules`](tallystream_core::machine::Rules) and replicates the
//! rows that change. Followers only copy those rows, so replicas cannot disagree about a result.
//!
//! A command succeeds only when a quorum has synced its entry or, if it changed nothing, has
//! confirmed the leader. A query that is not stale waits for such a confirmation too. When a call
//! fails, its [`CallError`] says whether another replica may be asked.
//!
//! | Part | Job |
//! |---|---|
//! | `group` | One replica. To follow a write, start at `group/proposer` |
//! | `groups` | Starts, finds and stops the replicas of this node |
//! | [`transport`] | Carries messages and snapshots between nodes |
//! | `log_store`, `machine`, `types` | Present our log, rows and encodings to openraft |
//! | `rounds` | Makes the groups of a busy node propose together |
//! | `pulse` | Stands in for the heartbeats of parked groups |
//! | `compaction` | Decides when to checkpoint, and how much of the log to delete |
//! | `levels` | Knows the cluster's level, and the releases of the peers |
//!
//! What the rows mean is left to the rules. Which groups exist, where their replicas belong, and
//! how a call finds the leader are left to `cluster`.

mod compaction;
mod error;
mod group;
mod groups;
mod levels;
mod log_store;
mod machine;
mod pulse;
mod rounds;
pub mod transport;
mod types;

#[cfg(test)]
mod tests;

pub use error::CallError;
pub use group::{CAUGHT_UP_ENTRIES, Group, Shape};
pub use groups::Groups;
pub use levels::{Levels, Release};
pub use rounds::LARGE_WRITES_MIN;
#[cfg(any(test, feature = "fuzz"))]
pub use types::snapshot_meta;
pub use types::{NodeId, RaftId, Wire};
