//! The rules of the metadata group: which streams exist, what they cover and where they live, and
//! the cluster's links, tokens and members.
//!
//! Every member has a replica of this group. All changes go through its one log, so two streams can
//! never get the same name or overlapping subjects.
//!
//! - `tables` lays the metadata out in rows, and `records` decodes those into [`Records`].
//! - [`calls`] lists the commands. `rules` hands each to the `planner`, which carries it out, and
//!   `checks` says whether a stream's settings fit the rest of the cluster.
//! - [`members`] answers questions about members and replicas, for all layers above.
//!
//! This folder only records decisions. Starting and moving the replicas is left to `placement`, and
//! keeping a copy for lookups to `routing`.

use crate::storage::GroupId;
pub mod calls;
mod checks;
mod decoded;
pub mod members;
mod planner;
mod records;
mod rules;
mod tables;

pub use self::{
    decoded::Decoded,
    records::{Records, configs, name_of, users_of},
    rules::MetadataRules,
};

/// The Raft group that holds the metadata.
pub const METADATA_GROUP: GroupId = GroupId(0);

/// The most streams that a cluster holds.
pub const STREAMS_MAX: usize = 4096;
