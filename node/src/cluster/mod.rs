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

pub use crate::service::bus::Bus;
pub use crate::service::bus::Post;
pub use crate::service::bus::Sink;
pub use crate::service::bus::Subscription;
pub use self::routing::catalog::Catalog;
pub use self::routing::catalog::Stream;
pub use metadata::STREAMS_MAX;
pub use crate::service::node::Node;
pub use crate::service::node::Settings;
pub use self::routing::question::Indexed;
pub use self::routing::question::Question;
pub use self::routing::router::Router;
pub use crate::service::Reading;
pub use crate::service::Roster;
pub use crate::service::Sequencer;
pub use crate::service::Service;
pub use crate::service::vitals::ReplicaVitals;
pub use crate::service::vitals::Vitals;

/// The Raft group that holds the catalog.
const METADATA_GROUP: crate::storage::GroupId = 0;
