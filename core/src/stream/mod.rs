//! The state machine of one stream.
//!
//! A stream is a log of messages on subjects. Depending on its [`StreamKind`], each subject is also
//! a counter or a key. All that the stream knows is in its rows, so any replica can take over as
//! leader, and a backup is a copy of the rows.
//!
//! [`StreamRules`] is the way in. For each plan or query it opens the rows as a `Stream`, which is
//! made of *parts*. Each part keeps its state private, and has a folder of its own:
//!
//! | Folder | Owns |
//! |---|---|
//! | [`settings`] | What each setting means, and which settings go together |
//! | `messages` | The stored messages, by sequence and by subject |
//! | [`notices`] | What is told to listeners and never stored: republished messages, advisories |
//! | `dedup` | The message ids, transaction ids and producers that make a write count once |
//! | `consumers` | What each consumer has delivered, and what awaits an acknowledgement |
//! | `meters` | Each counter's totals by window, its token buckets, and what holds may undo |
//! | `retention` | Storing and removing a message, with every limit, TTL and purge |
//! | [`counters`] | Adding to, setting, resetting and recounting a counter |
//! | [`sums`] | Adding up many counters, at one point in time |
//! | `holds` | Increments that are undone unless they are settled in time |
//! | [`kv`] | Subjects read as the keys of a bucket |
//! | [`sourcing`] | Following other streams, and being followed |
//!
//! A folder uses only those above it in this table. `plan` takes each command to the parts that it
//! concerns, and `query` does the same for reads. [`calls`] lists every command and query with the
//! type of its reply, and `tables` lists the rows.
//!
//! Every operation makes all of its checks before its first change. So a refusal leaves no trace,
//! and nothing ever has to be undone.

pub mod backup;
pub mod bounds;
mod calendar;
pub mod calls;
mod consumers;
mod context;
pub mod counters;
mod dedup;
pub mod error_codes;
mod head;
mod holds;
mod ids;
pub mod kv;
#[cfg(any(test, feature = "testing"))]
pub mod laws;
mod messages;
mod meters;
pub mod names;
pub mod notices;
pub mod number;
mod plan;
mod query;
mod retention;
mod rules;
pub mod settings;
pub mod sourcing;
mod state;
pub mod sums;
mod tables;

#[cfg(test)]
mod tests;

pub use self::{
    consumers::dead_letters::take_back_dead_letter,
    context::Home,
    dedup::id_index::new_index,
    ids::{ConsumerId, ConsumerSeq, Incarnation, ProducerId, Seq, WindowId},
    meters::limit::quota_of,
    rules::StreamRules,
    settings::kind::StreamKind,
};
