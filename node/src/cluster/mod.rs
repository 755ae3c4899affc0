//! Makes one cluster of several nodes: what they agree on, how a call finds its stream, and where
//! the replicas live.
//!
//! Each folder here uses only those above it:
//!
//! - [`metadata`] has the rules of the Raft group that knows the streams, links, tokens and
//!   members.
//! - [`routing`] keeps this node's copy of the metadata, and takes a call to a group's leader.
//! - [`membership`] forms the cluster, and keeps this node's knowledge of the members current.
//! - [`placement`] decides where replicas live, and starts, moves and removes them.
//!
//! [`scrub`] compares this node's replicas with the others, and [`status`] describes the cluster.
//! What clients can ask for, and who may, is left to the service.

pub mod membership;
pub mod metadata;
pub mod placement;
pub mod routing;
pub mod scrub;
pub mod status;

pub use self::{
    metadata::{METADATA_GROUP, STREAMS_MAX},
    routing::{
        catalog::{Catalog, Stream},
        question::{Indexed, Question},
        router::Router,
    },
};
