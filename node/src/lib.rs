//! A node of Tallystream, and the `tally` command.
//!
//! The rules of streams are in the crate `tallystream-core`. This crate stores their rows,
//! replicates them, and serves them. Each folder uses only those above it in this table:
//!
//! | Folder | Job |
//! |---|---|
//! | `environment` | The clock, randomness, network and threads that a node is handed |
//! | `storage` | The write-ahead log, and the rows behind it |
//! | `raft` | Replication: groups, their proposers, and the traffic between nodes |
//! | `cluster` | The metadata, the way to a stream's leader, the members, and placing replicas |
//! | `service` | Every operation once, with rights, batching, push delivery, the bus and feeds |
//! | [`api`] | The gRPC, NATS and HTTP front ends, which only translate |
//! | `server` | Starting and stopping a node |
//! | [`cli`] | The `tally` command |
//!
//! `budget`, `metrics` and `sabotage` are small helpers that any of them may use.
//! `docs/internals/architecture.md` follows a write through the layers.

// The futures of a request nest deeper than the compiler expects by default.
#![recursion_limit = "256"]

pub mod api;
mod budget;
pub mod cli;
mod cluster;
mod environment;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod metrics;
mod raft;
mod sabotage;
mod server;
mod service;
mod storage;
