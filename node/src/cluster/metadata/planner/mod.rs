//! Carries out the commands of the metadata group.
//!
//! Each file adds the commands of one subject to the [`Planner`]. A command changes the decoded
//! records and the rows together, so the next command of the same plan sees what it did. Nothing
//! here does I/O: which nodes are offline, for example, comes with the command.

mod founders;
mod links;
mod losses;
mod members;
mod moves;
mod streams;
#[cfg(test)]
mod tests;
mod tokens;

use tallystream_core::machine::{Layer, Timestamp};

use super::records::Records;

/// The state of one plan.
pub struct Planner {
    /// The metadata, with the changes of this plan so far.
    pub records: Records,
    /// The rows that this plan has changed.
    pub changes: Layer,
    pub now: Timestamp,
}
