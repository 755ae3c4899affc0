//! The deterministic core: everything that a stream decides.
//!
//! A stream's state is an ordered set of rows. The core reads them through [`Rows`], is told the time, and turns a
//! batch of commands into the rows that change. It has no sockets, tasks, clock or randomness. Only a leader runs it
//! for writes; replicas just store the rows, so they cannot disagree about a count.
//!
//! Work is metered. When a plan has read and written [`bounds::PLAN_BYTES`], it ends, and the next one goes on from
//! there.

mod atomic;
pub mod backup;
mod block;
pub mod bounds;
pub mod codec;
pub mod config;
mod consumer;
pub mod digest;
mod draft;
mod expectations;
mod fingerprint;
mod head;
mod headers;
mod history;
mod id_index;
mod ids;
mod jobs;
mod keys;
pub mod kv;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
mod layer;
mod log;
pub mod names;
pub mod number;
mod plan;
mod portions;
mod producers;
mod publish;
mod query;
mod record;
mod retention;
pub mod rows;
pub mod rules;
mod selection;
pub mod sourcing;
mod span;
mod state;
mod store;
pub mod strict;
mod subjects;
mod transform;
mod txns;

#[cfg(test)]
mod tests;

pub use id_index::IdIndex;
pub use keys::garbage;
pub use plan::{Home, StreamRules};
pub use rows::{Damage, Rows};

/// Nanoseconds since 1970, as a leader stamped them.
pub type Timestamp = u64;
/// A message's place in its stream, from 1.
pub type Seq = u64;
