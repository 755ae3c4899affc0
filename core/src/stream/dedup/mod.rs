//! What makes a write count once, however often it is sent.
//!
//! There are three ways to recognize a repeat, and each remembers the first answer:
//!
//! - [`producers`]: a client numbers its requests. This covers every command, and is the cheapest.
//! - [`message_ids`]: a write has a `Nats-Msg-Id`, which is remembered for the duplicate window.
//! - [`transactions`]: an increment has a `Tally-Txn-Id`, and each counter remembers its last few.
//!
//! All three are rows that change in the same log entry as the write itself, so they survive a
//! change of leader, and none of them goes when its message is purged. From level 2 on each also
//! keeps a [`fingerprint`] of the request, which tells a retry from another request under the same
//! id.
//!
//! A window may hold far more message ids than fit in memory. [`id_index`] says how they are found.
//!
//! This folder only remembers and recalls. `plan` decides what a repeat or a mismatch means.

mod filters;
pub mod fingerprint;
mod hints;
pub mod id_index;
mod id_row;
pub mod message_ids;
pub mod producers;
mod run;
pub mod session;
mod spill;
pub mod transactions;
