//! A node of Tallystream, and the `tally` command.
//!
//! Dependencies point one way: [`cli`] and [`api`] → `cluster` and `links` → `raft` → `storage` → `stream`.
//! `docs/internals/architecture.md` follows a write through them.

// The futures of a request nest deeper than the compiler expects by default.
#![recursion_limit = "256"]

pub mod api;
mod budget;
pub mod cli;
mod cluster;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
mod links;
mod metrics;
mod raft;
mod sabotage;
mod storage;
