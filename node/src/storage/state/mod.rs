//! The rows of every group on this node.
//!
//! Applying an entry only changes memory. A checkpoint later writes the changes to the backend,
//! which is sled or, for memory storage, a map. A reader sees the rows as of exactly one log index,
//! or nothing while a replay has yet to make them whole. The stored rows never get ahead of what
//! this node's log has made durable.
//!
//! - `store` holds all groups, and is the way in.
//! - `group_state` applies one group's entries and serves its reads.
//! - `pins` keeps earlier states for the reads that take many steps.
//! - `buffer` counts the memory that awaits a checkpoint.
//! - `writer` is the one thread that writes to the `backend`.
//! - `pages` packs rows into the backend's values.
//! - `snapshot` copies a group's rows to another node.
//!
//! The layer above decides when a checkpoint is due, in `raft/compaction.rs`, and replays the log
//! after a restart.

pub(super) mod backend;
mod buffer;
pub(super) mod group_state;
pub(super) mod pages;
mod pins;
pub(super) mod snapshot;
pub(super) mod store;
pub(super) mod writer;
