//! The deterministic core: everything that a stream decides.
//!
//! A stream's state is an ordered set of rows. The core reads them through [`Rows`], is told the time, and turns a
//! batch of commands into the rows that change. It has no sockets, tasks, clock or randomness. Only a leader runs it
//! for writes; replicas just store the rows, so they cannot disagree about a count.
//!
//! Work is metered. When a plan has read and written [`bounds::PLAN_BYTES`], it ends, and the next one goes on from
//! there.

#[path = "plan/atomic.rs"]
mod atomic;
pub mod backup;
#[path = "messages/block.rs"]
mod block;
pub mod bounds;
#[path = "../machine/encoding/packed.rs"]
pub mod codec;
#[path = "settings/mod.rs"]
pub mod config;
#[path = "consumers/mod.rs"]
mod consumer;
#[path = "../machine/digest.rs"]
pub mod digest;
#[path = "../machine/draft.rs"]
mod draft;
#[path = "plan/expectations.rs"]
mod expectations;
#[path = "dedup/fingerprint.rs"]
mod fingerprint;
mod head;
#[path = "messages/headers.rs"]
mod headers;
#[path = "messages/history.rs"]
mod history;
#[path = "dedup/id_index.rs"]
mod id_index;
#[path = "dedup/message_ids.rs"]
mod ids;
#[path = "retention/purge.rs"]
mod jobs;
#[path = "tables.rs"]
mod keys;
pub mod kv;
#[cfg(any(test, feature = "fuzz"))]
pub mod laws;
#[path = "../machine/layer.rs"]
mod layer;
#[path = "messages/log.rs"]
mod log;
pub mod names;
#[path = "counters/number.rs"]
pub mod number;
#[path = "plan/mod.rs"]
mod plan;
#[path = "counters/portions.rs"]
mod portions;
#[path = "dedup/producers.rs"]
mod producers;
#[path = "plan/publish.rs"]
mod publish;
mod query;
#[path = "messages/record.rs"]
mod record;
#[path = "retention/limits.rs"]
mod retention;
#[path = "../machine/rows.rs"]
pub mod rows;
#[path = "../machine/rules.rs"]
pub mod rules;
#[path = "messages/selection.rs"]
mod selection;
pub mod sourcing;
#[path = "messages/span.rs"]
mod span;
mod state;
#[path = "retention/mod.rs"]
mod store;
#[path = "../machine/encoding/strict.rs"]
pub mod strict;
#[path = "messages/subjects.rs"]
mod subjects;
#[path = "settings/transform.rs"]
mod transform;
#[path = "dedup/transactions.rs"]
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
