//! A node among others: forming the cluster and changing its members, the catalog of streams, routing, and the [`Service`] that every front
//! end calls.

pub mod access;
pub mod backup_file;
mod bus;
mod catalog;
mod filters;
mod formation;
mod identity;
mod membership;
mod metadata;
mod mover;
mod node;
mod node_service;
mod placement;
mod question;
mod reconcile;
pub mod remains;
mod router;
mod scrub;
mod service;
mod status;
mod steward;
mod vitals;
mod voters;

pub use bus::{Bus, Post, Sink, Subscription};
pub use catalog::{Catalog, Stream};
pub use metadata::STREAMS_MAX;
pub use node::{Node, Settings};
pub use question::{Indexed, Question};
pub use router::Router;
pub use service::{Reading, Roster, Sequencer, Service};
pub use vitals::{ReplicaVitals, Vitals};

/// The Raft group that holds the catalog.
const METADATA_GROUP: crate::storage::GroupId = 0;
