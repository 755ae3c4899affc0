//! The rows of every group on this node.

pub(super) mod backend;
mod buffer;
pub(super) mod group_state;
pub(super) mod pages;
pub(super) mod snapshot;
pub(super) mod store;
mod writer;
