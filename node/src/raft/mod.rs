//! Replication: one openraft group for each stream, over the node's shared storage and connections.
//!
//! A [`Group`] takes commands and queries. Its proposer runs the group's
//! [`Rules`](tallystream_core::machine::Rules) on the leader and replicates the rows that change.

mod compaction;

mod group;
mod groups;
mod levels;
mod log_store;
mod machine;
mod rounds;
pub mod transport;
mod types;

#[cfg(test)]
mod tests;

pub use group::{CAUGHT_UP_ENTRIES, CallError, Group, Shape};
use group::{clock, parking, proposer};
pub use groups::Groups;
pub use levels::{Levels, Release};
pub use rounds::LARGE_WRITES_MIN;
#[cfg(any(test, feature = "fuzz"))]
pub use types::snapshot_meta;
pub use types::{NodeId, RaftId, Wire};
