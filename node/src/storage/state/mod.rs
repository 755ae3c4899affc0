//! The rows of every group on this node.

pub(super) mod backend;
pub(super) mod group_state;
pub(super) mod pages;
pub(super) mod snapshot;
pub(super) mod store;
